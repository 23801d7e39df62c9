"""What an inverter delivers for a given sun, voltage and setpoint."""

from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple, Protocol

from feeder_lab._errors import LabError
from shared._inverter import InverterLimits

_CATEGORY_B_VAR_SHARE = 0.44
_CATEGORY_B_MIN_ACTIVE_SHARE = 0.05


class Output(NamedTuple):
    pv_kw: float
    q_kvar: float
    running: bool = True


class InverterModel(Protocol):
    limits: InverterLimits  # what its nameplate says

    def step(
        self, sun_kw: float, voltage_pu: float, setpoint_kvar: float | None, step_s: float
    ) -> Output: ...


class Behaviour(StrEnum):
    IDEAL = "ideal"
    OPENDER = "opender"


class IdealInverter:
    """Follows a setpoint at once, within its limits. Active power comes first."""

    def __init__(self, limits: InverterLimits) -> None:
        self.limits = limits

    def step(
        self, sun_kw: float, voltage_pu: float, setpoint_kvar: float | None, step_s: float
    ) -> Output:
        return Output(sun_kw, float(self.limits.clip_kvar(setpoint_kvar or 0.0, sun_kw)))


class OpenDerInverter:
    """EPRI's OpenDER with its IEEE 1547 Category B defaults: response time, capability, trips."""

    def __init__(self, limits: InverterLimits) -> None:
        try:
            import opender
        except ImportError:
            raise LabError(
                "the opender inverter model needs an extra: pip install 'kernelvar[opender]'"
            ) from None
        self.limits = category_b(limits)
        # OpenDER works in per unit of its default nameplate, which we scale to ours.
        self._der = opender.DER_PV()
        self._every_der = opender.DER

    def step(
        self, sun_kw: float, voltage_pu: float, setpoint_kvar: float | None, step_s: float
    ) -> Output:
        der, kva = self._der, self.limits.kva
        self._every_der.t_s = step_s
        der.der_file.CONST_Q_MODE_ENABLE = setpoint_kvar is not None
        der.der_file.CONST_Q = float(self.limits.clip_kvar(setpoint_kvar or 0.0, kva / 2)) / kva
        der.update_der_input(p_dc_pu=max(sun_kw, 0.0) / kva, v_pu=voltage_pu, f=60.0)
        der.run()
        return Output(der.p_out_pu * kva, der.q_out_pu * kva, der.der_status != "Trip")


def category_b(limits: InverterLimits) -> InverterLimits:
    """The limits cut to the least that IEEE 1547 Category B asks for, as in OpenDER."""
    most_kvar = _CATEGORY_B_VAR_SHARE * limits.kva
    cut: dict[str, float] = {
        name: most_kvar if (kvar := getattr(limits, name)) is None else min(kvar, most_kvar)
        for name in ("max_inject_kvar", "max_absorb_kvar")
    }
    cut["min_active_kw"] = max(limits.min_active_kw, _CATEGORY_B_MIN_ACTIVE_SHARE * limits.kva)
    return limits.model_copy(update=cut)


INVERTER_MODELS: dict[Behaviour, Callable[[InverterLimits], InverterModel]] = {
    Behaviour.IDEAL: IdealInverter,
    Behaviour.OPENDER: OpenDerInverter,
}
