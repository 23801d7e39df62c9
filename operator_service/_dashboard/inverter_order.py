"""Which inverters to show first."""

from datetime import datetime

from operator_service._monitoring import RANK, FeederHealth, heard_since
from operator_service._records import InverterStatus
from operator_service._service import Operator
from operator_service._store import FeederState, voltage_range


def current_voltage(
    inverter: InverterStatus, band: tuple[float, float], since: datetime
) -> float | None:
    """That of the phase which is furthest from the band's centre."""
    tick = inverter.telemetry
    if tick is None or inverter.state == "offline" or tick.time < since:
        return None
    phases = voltage_range(tick) or ()
    return max(phases, key=lambda voltage: abs(voltage - sum(band) / 2), default=None)


def inverters_worst_first(
    operator: Operator, feeder: FeederState, health: FeederHealth
) -> list[InverterStatus]:
    """By how far the voltage is outside the band, and then by the worst alert at the site."""
    (low, high), since = health.band, heard_since(operator, health.now)
    ranks = {
        place.name: RANK[alert.kind]
        for alert in reversed(health.alerts)
        for place in alert.where
        if place.kind == "site"
    }

    def goodness(inverter: InverterStatus) -> tuple[float, int]:
        voltage = current_voltage(inverter, health.band, since)
        room = 0 if voltage is None else min(0, voltage - low, high - voltage)
        return room, ranks.get(inverter.site, len(RANK))

    return sorted(operator.status.inverters(feeder), key=goodness)
