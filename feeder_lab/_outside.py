"""Inverters that the lab does not simulate, but whose output enters its power flow."""

import logging
from collections.abc import Collection
from datetime import datetime, timedelta

from feeder_lab._errors import LabError
from feeder_lab._inverter_models import Output
from feeder_lab._operator_client import OperatorClient
from inverter_agent import DeviceError, DriverConfig
from inverter_agent._drivers.sunspec import SunSpecDriver
from kernelvar._feeder import Feeder, select_inputs
from shared._errors import InputError
from shared._rule import POWER_INPUTS, voltage_input

_NOTHING = Output(0.0, 0.0)
_SILENCE = timedelta(minutes=3)

_log = logging.getLogger(__name__)


def without_feedback(feeder: Feeder, outside: Collection[str]) -> Feeder:
    """An outside inverter's sensor is not on the simulated feeder, so its rule must not take it."""
    remote = [voltage_input(bus) for bus in feeder.voltage_meters]
    sites = list(feeder.sites)
    for column, site in enumerate(sites):
        if site.id in outside and site.inverter is not None and site.inverter.agent:
            (names,) = select_inputs(feeder, [site.id], voltages={site.id: remote})
            inverter = site.inverter.model_copy(update={"inputs": tuple(names or POWER_INPUTS)})
            sites[column] = site.model_copy(update={"inverter": inverter})
    return feeder.model_copy(update={"sites": tuple(sites)})


class OutsideInverter:
    """`output` is what was last heard of it, and nothing after a long silence."""

    period = timedelta()

    def __init__(self, site: str) -> None:
        self.output = _NOTHING
        self._site = site
        self._asked_at: datetime | None = None
        self._heard_at: datetime | None = None
        self._failing = False

    def poll(self, now: datetime) -> None:
        if self._asked_at is not None and abs(now - self._asked_at) < self.period:
            return
        self._asked_at = now
        try:
            self.output, self._heard_at, self._failing = self._ask(now), now, False
        except (DeviceError, LabError) as error:
            if not self._failing:
                _log.warning("The output of %s is not known: %s", self._site, error)
            self._failing = True
            if self._heard_at is None or now - self._heard_at > _SILENCE:
                self.output = _NOTHING

    def close(self) -> None:
        pass

    def _ask(self, now: datetime) -> Output:
        raise LabError("give its address, or --operator-url to hear it from its agent")


class PolledInverter(OutsideInverter):
    """Read over SunSpec at `HOST:PORT[/UNIT]`, and never written to."""

    def __init__(self, site: str, address: str) -> None:
        super().__init__(site)
        device, slash, unit = address.partition("/")
        if slash and not (unit.isdecimal() and int(unit) < 256):
            raise InputError(f"an outside inverter's address is HOST:PORT[/UNIT], not {address}")
        self._driver = SunSpecDriver(DriverConfig(device=device, unit=int(unit or 1)))

    def close(self) -> None:
        self._driver.close()

    def _ask(self, now: datetime) -> Output:
        measured = self._driver.read()
        return Output(measured.pv_kw or 0.0, measured.q_kvar or 0.0)


class ReportedInverter(OutsideInverter):
    """Known from its agent's telemetry, so any driver will do, but a tick late."""

    period = timedelta(seconds=5)

    def __init__(self, site: str, operator: OperatorClient) -> None:
        super().__init__(site)
        self._operator = operator

    def _ask(self, now: datetime) -> Output:
        ticks = self._operator.telemetry(now - _SILENCE, self._site)
        if not ticks:
            return _NOTHING
        tick = ticks[-1]
        q_kvar = tick.get("q_kvar")
        if q_kvar is None and not tick.get("shadow"):
            q_kvar = tick.get("setpoint_kvar")
        return Output(tick.get("pv_kw") or 0.0, q_kvar or 0.0)
