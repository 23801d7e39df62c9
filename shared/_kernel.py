"""Kernels on standardised inputs."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from shared._types import Floats

KernelType = Literal["linear", "polynomial", "gaussian", "linear+gaussian"]


class Kernel(BaseModel):
    """K(z, s), by `type`.

    linear           z's
    polynomial       (z's + gamma)^beta
    gaussian         exp(-|z - s|^2 / gamma)
    linear+gaussian  z's + gaussian_weight exp(-|z - s|^2 / gamma)
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    type: KernelType
    gamma: float = Field(default=1.0, gt=0)
    beta: int = Field(default=2, ge=1, le=8)
    gaussian_weight: float = Field(default=1.0, ge=0)

    def matrix(self, inputs: Floats, scenarios: Floats) -> Floats:
        """Kernel values (..., T, L) of inputs (..., T, d) against scenarios (..., L, d)."""
        inner: Floats = inputs @ np.swapaxes(scenarios, -1, -2)
        if self.type == "linear":
            return inner
        if self.type == "polynomial":
            return (inner + self.gamma) ** self.beta
        gaussian = 2.0 * inner
        gaussian -= np.einsum("...d,...d->...", inputs, inputs)[..., :, None]
        gaussian -= np.einsum("...d,...d->...", scenarios, scenarios)[..., None, :]
        gaussian /= self.gamma
        np.exp(np.minimum(gaussian, 0.0, out=gaussian), out=gaussian)
        if self.type == "linear+gaussian":
            gaussian *= self.gaussian_weight
            gaussian += inner
        return gaussian
