"""Anderson's acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

import numpy as np
from scipy.linalg import lapack

from shared._types import Floats

_MEMORY = 8


class Anderson:
    """Mixes the last few images, with weights that sum to 1 and make the mixed residual least."""

    def __init__(self, size: int) -> None:
        self._images = np.empty((_MEMORY, size))
        self._residuals = np.empty((_MEMORY, size))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._ones = np.ones(_MEMORY)
        self._count = 0

    def reset(self) -> None:
        self._count = 0

    def next(self, state: Floats, residual: Floats) -> Floats:
        """The next state, given that the plain iteration would go to `state + residual`."""
        size = float(residual @ residual)
        last = (self._count - 1) % _MEMORY
        if self._count > 1 and size > 4 * self._gram[last, last]:
            # The extrapolation crossed a kink and made things worse: take the plain step instead.
            self._count = 0
            return np.array(self._images[last])
        slot = self._count % _MEMORY
        self._count += 1
        held = min(self._count, _MEMORY)
        self._residuals[slot] = residual
        np.add(state, residual, out=self._images[slot])
        self._gram[slot, :held] = self._gram[:held, slot] = self._residuals[:held] @ residual
        self._gram[slot, slot] *= 1 + 1e-8
        _, mix, failed = lapack.dposv(self._gram[:held, :held], self._ones[:held])
        if failed:
            self._count = 0
            return state + residual
        return np.asarray((mix / mix.sum()) @ self._images[:held])
