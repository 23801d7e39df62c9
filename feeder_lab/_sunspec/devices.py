"""An inverter and a load meter, as a Modbus client sees them."""

import math
import threading
from collections.abc import Callable, Sequence
from enum import StrEnum

from feeder_lab._sunspec.controls import Control123, Control704, VarControl
from feeder_lab._sunspec.registers import Model, model_chain
from feeder_lab._sunspec.volt_var import VoltVar705
from shared._curve import CURVE_STEP
from shared._inverter import InverterLimits

INVERTER_UNIT = 1
METER_UNIT = 2
NOMINAL_VOLTAGE_V = 277.0  # every device is shown behind an ideal 480 V service transformer

_FREQUENCY_HZ = 60.0
_SUB_METER_SHARE = 0.25
_RUNNING, _FAULT = 4, 7  # in models 103 and 113; 701 counts from zero
_PV, _THREE_PHASE, _FIXED_VAR, _VOLT_VAR = 4, 2, 1 << 2, 1 << 4


class ControlModel(StrEnum):
    """The SunSpec model that takes the setpoint."""

    IMMEDIATE = "123"
    DER = "704"


class NotWritableError(Exception):
    """A write touched a word that is read-only or not implemented, or only part of a point."""


class BadValueError(Exception):
    """A write gave a point a value that it does not take."""


class Device:
    """Registers that the simulation and the Modbus server use from different threads."""

    def __init__(self, model_ids: Sequence[int], product: str, site: str, unit: int) -> None:
        self.unit = unit
        self._lock = threading.Lock()
        self._words, (common, *self._models) = model_chain([1, *model_ids])
        common.update(Mn="Kernelvar lab", Md=product, Vr="1", SN=site, DA=unit)

    def __len__(self) -> int:
        return len(self._words)

    def read(self, index: int, count: int) -> list[int]:
        """Words counted from the base address."""
        with self._lock:
            return self._words[index : index + count]

    def write(self, index: int, words: Sequence[int]) -> None:
        raise NotWritableError


class Meter(Device):
    """Measures a site's load alone, consumption positive."""

    def __init__(self, site: str, *, is_second: bool = False) -> None:
        """With `is_second`, a meter of a part of the load comes first in the map."""
        model_ids = [213, 1, 213] if is_second else [213]
        product = "Simulated load meter"
        super().__init__(
            model_ids, "Simulated sub-meter" if is_second else product, site, METER_UNIT
        )
        if is_second:
            self._models.pop(1).update(Mn="Kernelvar lab", Md=product, SN=site, DA=METER_UNIT)

    def show(self, load_kw: float, load_kvar: float, voltage_pu: float) -> None:
        with self._lock:
            for model, share in zip(reversed(self._models), (1, _SUB_METER_SHARE), strict=False):
                values = _three_phase(share * load_kw, share * load_kvar, voltage_pu)
                model.update(**values, VAR=1000 * share * load_kvar, PhV=values["PhVphA"])


class SunSpecInverter(Device):
    """Measures in floats (113), or with `integers` in scaled integers (103 or 701)."""

    def __init__(
        self,
        site: str,
        limits: InverterLimits,
        control: ControlModel,
        integers: bool,
        seconds: Callable[[], float],
        *,
        swapped_floats: bool = False,
    ) -> None:
        """With `swapped_floats`, it has a model 113 whose words are swapped, and a sound 103."""
        older = control is ControlModel.IMMEDIATE
        measurements = 103 if swapped_floats else (103 if older else 701) if integers else 113
        model_ids = [measurements, 120, 121, 123] if older else [measurements, 702, 704, 705]
        model_ids = [113] * swapped_floats + model_ids
        super().__init__(model_ids, "Simulated inverter", site, INVERTER_UNIT)
        self._swapped = self._models.pop(0) if swapped_floats else None
        self._volt_var = None if older else VoltVar705(self._models.pop(), self._models[1])
        self._shown_kvar, self._shown_pu = 0.0, 1.0
        self._limits = limits
        self._seconds = seconds
        self._rate(older)
        self._control = (Control123 if older else Control704)(self._models[-1], self._models[-2])
        functions: list[VarControl | VoltVar705] = [self._control, *filter(None, [self._volt_var])]
        self._writable = {
            index: (function, name)
            for function in functions
            for name in function.accepts
            for index in function.model.indices(name)
        }

    def read(self, index: int, count: int) -> list[int]:
        with self._lock:
            self._control.run_timer(self._seconds())
        return super().read(index, count)

    def write(self, index: int, words: Sequence[int]) -> None:
        """Take all of the words or none."""
        span = slice(index, index + len(words))
        if not words or not self._writable.keys() >= set(range(span.start, span.stop)):
            raise NotWritableError
        function = self._writable[index][0]  # a model's header parts it from the next
        model, names = function.model, {self._writable[i][1] for i in range(index, span.stop)}
        if sum(len(model.indices(name)) for name in names) != len(words):
            raise NotWritableError
        with self._lock:
            now_s = self._seconds()
            self._control.run_timer(now_s)
            before, self._words[span] = self._words[span], words
            if any(int(model.raw(name)) not in function.accepts[name] for name in names):
                self._words[span] = before
                raise BadValueError
            function.written(names, now_s)

    def setpoint_kvar(self, pv_kw: float) -> float | None:
        """The setpoint in force, unclipped; else a step towards its own curve; else None."""
        with self._lock:
            self._control.run_timer(self._seconds())
            var = self._control.setpoint_var(1000 * float(self._limits.headroom_kvar(pv_kw)))
            own = self._volt_var.wanted_var(self._shown_pu) if self._volt_var else None
        if var is not None or own is None:
            return None if var is None else var / 1000
        miss_kvar = float(self._limits.clip_kvar(own / 1000, pv_kw)) - self._shown_kvar
        return self._shown_kvar + CURVE_STEP * miss_kvar

    def show(self, pv_kw: float, q_kvar: float, voltage_pu: float, running: bool) -> None:
        with self._lock:
            self._shown_kvar, self._shown_pu = q_kvar, voltage_pu
            show_inverter(self._models[0], pv_kw, q_kvar, voltage_pu, running)
            if self._swapped is not None:
                show_inverter(self._swapped, pv_kw, q_kvar, voltage_pu, running)
                self._swapped.swap_floats()

    def _rate(self, older: bool) -> None:
        limits = self._limits
        va = 1000 * limits.kva
        inject, absorb = (
            va if kvar is None else min(va, 1000 * kvar)
            for kvar in (limits.max_inject_kvar, limits.max_absorb_kvar)
        )
        volts = NOMINAL_VOLTAGE_V
        ratings: list[dict[str, float]]
        if older:
            self._models[1]["DERTyp"] = _PV
            ratings = [
                {"WRtg": va, "VARtg": va, "VArRtgQ1": inject, "VArRtgQ4": -absorb},
                {"WMax": va, "VAMax": va, "VArMaxQ1": inject, "VArMaxQ4": -absorb, "VRef": volts},
            ]
        else:
            self._models[1]["CtrlModes"] = _FIXED_VAR | _VOLT_VAR
            rated = {"WMax": va, "VAMax": va, "VarMaxInj": inject, "VarMaxAbs": absorb}
            rated["VNom"] = volts
            ratings = [rated | {f"{name}Rtg": value for name, value in rated.items()}]
        for model, values in zip(self._models[1:-1], ratings, strict=True):
            # The largest comes last, and so settles a scale factor that points share.
            for name in sorted(values, key=lambda name: abs(values[name])):
                model.fit(name, abs(values[name]))
            model.update(**values)
        largest = dict.fromkeys(("W", "VA", "VAr", "Var"), va)
        largest |= {"A": 2 * va / volts, "PhVphA": 2 * volts, "LNV": 2 * volts, "Hz": 70}
        for name in largest.keys() & self._models[0].points:
            self._models[0].fit(name, largest[name])


def show_inverter(
    model: Model, pv_kw: float, q_kvar: float, voltage_pu: float, running: bool
) -> None:
    values = _three_phase(pv_kw, q_kvar, voltage_pu)
    state = _RUNNING if running else _FAULT
    if model.id != 701:
        model.update(**values, VAr=1000 * q_kvar, St=state)
        return
    model.update(**dict.fromkeys(("LNV", "VL1", "VL2", "VL3"), values["PhVphA"]))
    model.update(W=values["W"], VA=values["VA"], Var=1000 * q_kvar, Hz=values["Hz"])
    model.update(ACType=_THREE_PHASE, St=running, ConnSt=running, InvSt=state - 1)


def _three_phase(kw: float, kvar: float, voltage_pu: float) -> dict[str, float]:
    volts = voltage_pu * NOMINAL_VOLTAGE_V
    va = 1000 * math.hypot(kw, kvar)
    amps = va / volts if volts else 0.0
    values = {"W": 1000 * kw, "VA": va, "A": amps, "Hz": _FREQUENCY_HZ}
    for phase in "ABC":
        values |= {f"PhVph{phase}": volts, f"Aph{phase}": amps / 3}
    return values
