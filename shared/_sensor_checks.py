"""Which of a tick's readings can be believed."""

from collections.abc import Mapping
from typing import NamedTuple

from shared._frozen_voltage import FrozenVoltageWatch
from shared._guard import Phases
from shared._input_ranges import ABSURD, AbsurdInputWatch, InputRange
from shared._net_meter import DEAF, FROZEN, REVERSED_KVAR, REVERSED_KW, NetMeterWatch
from shared._rule import FEEDBACK_INPUTS

# An inverter soon trips outside the first, and a base that is off by √3 is outside the second.
PLAUSIBLE_VOLTAGE_PU = (0.7, 1.2)
_POSSIBLE_VOLTAGE_PU = (0.6, 1.4)
NO_VOLTAGE = "no usable voltage"
FROZEN_VOLTAGE = "the voltage reading is frozen"

_LOADS = ("load_kw", "load_kvar")
_VOLTAGES = ("voltage_pu", "lowest_phase_pu", "highest_phase_pu")
_ADVICE = {
    ABSURD: "the load is far beyond any that the rule knows: check the meter's units",
    FROZEN: f"{FROZEN}: its reading stays the same while the inverter's output moves",
    DEAF: f"{DEAF}: if the inverter is not behind it, set KERNELVAR_METER_KIND=load",
    REVERSED_KW: f"{REVERSED_KW}: if it is reversed, set KERNELVAR_INVERT=meter-kw,meter-kvar",
    REVERSED_KVAR: f"{REVERSED_KVAR}: if it is reversed, set KERNELVAR_INVERT=meter-kw,meter-kvar",
}


class CheckedInputs(NamedTuple):
    values: dict[str, float]
    distrusted: dict[str, str]  # the inputs that no rule may take, and why
    phases: Phases | None
    voltage_problem: str | None
    load_problem: str | None


class SensorChecks:
    def __init__(self) -> None:
        self.voltage = FrozenVoltageWatch()
        self.meter = NetMeterWatch()
        self._absurd = AbsurdInputWatch()
        self.withheld: frozenset[str] = frozenset()  # readings that must not reach the operator

    def check(
        self,
        inputs: Mapping[str, float],
        ranges: Mapping[str, InputRange],
        q_kvar: float,
        kva: float,
        at_s: float,
    ) -> CheckedInputs:
        """`q_kvar` is the output that moves the voltage."""
        values = dict(inputs)
        is_frozen = False
        if kva and "pv_kw" in values and "voltage_pu" in values:
            power = complex(values["pv_kw"], q_kvar) / kva
            is_frozen = self.voltage.is_frozen(values["voltage_pu"], power, at_s)
        phases = _phases(values, is_frozen)
        distrusted = dict.fromkeys(self._absurd.absurd(ranges, values), ABSURD)
        if is_frozen or "voltage_pu" not in values:
            values.pop("voltage_pu", None)
            why = FROZEN_VOLTAGE if is_frozen else NO_VOLTAGE
            distrusted |= dict.fromkeys(FEEDBACK_INPUTS, why)

        has_net_meter = self._watch_meter(values, q_kvar, kva, at_s)
        fault = self.meter.fault if has_net_meter else None
        if fault := fault or next((distrusted[n] for n in _LOADS if n in distrusted), None):
            distrusted |= dict.fromkeys(_LOADS, fault)  # one meter gives both
        doubted = _LOADS if fault or (has_net_meter and self.meter.is_suspect) else ()
        self.withheld = frozenset((*doubted, *(_VOLTAGES if is_frozen else ())))
        voltage_problem = FROZEN_VOLTAGE if is_frozen else None
        return CheckedInputs(values, distrusted, phases, voltage_problem, fault and _ADVICE[fault])

    def _watch_meter(
        self, values: dict[str, float], q_kvar: float, kva: float, at_s: float
    ) -> bool:
        """Also takes out of the load any move of ours that the meter has not shown yet."""
        self.meter.needs_step = False
        if not (kva and "pv_kw" in values and ("net_kw" in values or "net_kvar" in values)):
            return False
        net = complex(values.get("net_kw", 0.0), values.get("net_kvar", 0.0))
        own = complex(
            values["pv_kw"] if "net_kw" in values else 0.0,
            values.get("q_kvar", q_kvar) if "net_kvar" in values else 0.0,
        )
        self.meter.take(net / kva, own / kva, at_s)
        unseen = self.meter.unseen * kva
        for name, part in zip(_LOADS, (unseen.real, unseen.imag), strict=True):
            if name in values:
                values[name] -= part
        return True


def _phases(values: Mapping[str, float], is_frozen: bool) -> Phases | None:
    read = [values[name] for name in _VOLTAGES if name in values]
    possible = [pu for pu in read if _POSSIBLE_VOLTAGE_PU[0] <= pu <= _POSSIBLE_VOLTAGE_PU[1]]
    if not possible:
        return None
    lowest, highest = min(possible), max(possible)
    is_plausible = PLAUSIBLE_VOLTAGE_PU[0] <= lowest and highest <= PLAUSIBLE_VOLTAGE_PU[1]
    return Phases(lowest, highest, is_plausible and not is_frozen)
