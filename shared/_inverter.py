"""What an inverter can do, and what it does without a rule."""

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field

from shared._types import Floats

# IEEE 1547-2018 Category B default curve; vars are a share of the kVA rating.
VOLT_VAR_VOLTAGE_PU = (0.92, 0.98, 1.02, 1.08)
VOLT_VAR_SHARE = (0.44, 0.0, 0.0, -0.44)


class InverterLimits(BaseModel):
    """The kVA circle, optionally cut by a var limit each way and a minimum active power."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    kva: float = Field(gt=0)
    max_inject_kvar: float | None = Field(default=None, ge=0)
    max_absorb_kvar: float | None = Field(default=None, ge=0)
    min_active_kw: float = Field(default=0.0, ge=0)

    def headroom_kvar(self, pv_kw: ArrayLike) -> Floats:
        """sqrt(kva^2 - pv^2), and zero at or above the rating. The rule input `q_max_kvar`."""
        active_kw = np.minimum(np.abs(np.asarray(pv_kw, dtype=np.float64)), self.kva)
        return np.asarray(np.sqrt((self.kva - active_kw) * (self.kva + active_kw)))

    @property
    def capability_kvar(self) -> tuple[float, float]:
        """The most that it can ever absorb, and inject."""
        absorb = self.kva if self.max_absorb_kvar is None else self.max_absorb_kvar
        inject = self.kva if self.max_inject_kvar is None else self.max_inject_kvar
        return min(absorb, self.kva), min(inject, self.kva)

    def var_range_kvar(self, pv_kw: ArrayLike) -> tuple[Floats, Floats]:
        """-min(headroom, most absorbed) and min(headroom, most injected), shaped as `pv_kw`."""
        headroom = self.headroom_kvar(pv_kw)
        if self.min_active_kw > 0:
            headroom = np.where(np.asarray(pv_kw) >= self.min_active_kw, headroom, 0.0)
        absorb, inject = self.capability_kvar
        return -np.minimum(headroom, absorb), np.minimum(headroom, inject)

    def clip_kvar(self, q_kvar: ArrayLike, pv_kw: ArrayLike) -> Floats:
        lowest, highest = self.var_range_kvar(pv_kw)
        return np.asarray(np.minimum(np.maximum(q_kvar, lowest), highest))


def volt_var_kvar(voltage_pu: ArrayLike, kva: ArrayLike) -> Floats:
    """kva share(voltage_pu) on the default curve, before clipping. The arrays broadcast."""
    voltage = np.asarray(voltage_pu, dtype=np.float64)
    share = np.interp(voltage, VOLT_VAR_VOLTAGE_PU, VOLT_VAR_SHARE)
    return np.asarray(share * np.asarray(kva, dtype=np.float64))
