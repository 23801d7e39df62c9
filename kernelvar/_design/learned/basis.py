"""The linear + Gaussian kernel on a few landmark scenarios, as features to train on."""

import numpy as np

from kernelvar._design.fit import Fit
from kernelvar._design.inputs import standardise
from kernelvar._design.learned.descent import Singles
from shared._kernel import Kernel
from shared._rule import FEEDBACK_INPUTS
from shared._types import Floats

_MAX_LANDMARKS = 24
# Landmarks give way to inputs, so that a rule and its companion stay within 8 kB gzipped.
_NUMBERS_IN_A_RULE = 1800
_NUMBERS_PER_INPUT = 5
_GAMMA_PER_INPUT = 2.0
# Rules bend with PV, which moves the limits, far more than with load.
_LOAD_STRETCH = 2.0
_CLUSTERED_SCENARIOS = 300
_CLUSTER_ROUNDS = 5
_JITTER = 1e-5
# So far out that the Gaussian is zero for any input, and only the linear kernel is left.
_FAR = 1e4
_BATCH = 64
_FEEDBACK_SCALE_PU = 0.01


class Basis:
    """Features (N, F, T) for N inverters: a constant, the d inputs, then one for each landmark.

    The landmarks' features are whitened (Nystroem), so their squared weights are the kernel's norm.
    """

    def __init__(self, names: list[list[str]], values: Floats, kva: Floats) -> None:
        _, offset, scale = standardise(values, kva, names)
        width = values.shape[2]
        for row, own in zip(scale, names, strict=True):
            row[: len(own)] *= [_LOAD_STRETCH if "load_k" in name else 1.0 for name in own]
        self._names, self._kva = names, kva
        self._offset, self._scale = _rounded(offset, 4), _rounded(scale, 3)
        self.linear_size = 1 + width
        affordable = _NUMBERS_IN_A_RULE // width - _NUMBERS_PER_INPUT if width else 0
        sample = self._standardised(values[:, :: 1 + values.shape[1] // _CLUSTERED_SCENARIOS])
        self._landmarks = _centres(sample, int(np.clip(affordable, 0, _MAX_LANDMARKS))).round(2)
        self.size = self.linear_size + self._landmarks.shape[1]
        self._gaussian = Kernel(type="gaussian", gamma=_GAMMA_PER_INPUT * max(width, 1))
        lengths, axes = np.linalg.eigh(self._gaussian.matrix(self._landmarks, self._landmarks))
        self._whitening = axes / np.sqrt(np.maximum(lengths, 0.0) + _JITTER)[:, None]

    def _standardised(self, values: Floats) -> Floats:
        return (values - self._offset[:, None]) / self._scale[:, None]

    def ridge(self, mu: float, *, gaussian: bool) -> Floats:
        """The price (F,) of each squared weight. The constant is free, and a slope nearly so."""
        ridge = np.full(self.size if gaussian else self.linear_size, mu)
        ridge[: self.linear_size] *= 0.01
        ridge[0] = 0.0
        return ridge

    def features(self, values: Floats) -> Singles:
        """From the inputs' values (N, T, d)."""
        inputs = self._standardised(values)
        features = np.ones((len(values), self.size, values.shape[1]), dtype=np.float32)
        features[:, 1 : self.linear_size] = inputs.mT
        for first in range(0, len(values), _BATCH):
            batch = slice(first, first + _BATCH)
            similarities = self._gaussian.matrix(self._landmarks[batch], inputs[batch])
            features[batch, self.linear_size :] = self._whitening[batch].mT @ similarities
        return features

    def fit(self, weights_kvar: Floats, mu: float, feedback: Floats | None = None) -> Fit:
        """The rules as (a, b, scenarios), for weights on the linear features or on all.

        `feedback` (N, 2) adds -gain (voltage_pu - 1) + memory q_kvar where the gain is positive.
        """
        slope = weights_kvar[:, 1 : self.linear_size]
        kernel, landmarks, a = Kernel(type="linear"), self._landmarks[:, :0], slope[:, :0]
        if weights_kvar.shape[1] > self.linear_size:
            kernel = Kernel(type="linear+gaussian", gamma=self._gaussian.gamma)
            landmarks = self._landmarks
            bell_weights = weights_kvar[:, self.linear_size :, None]
            a = _rounded((self._whitening @ bell_weights)[:, :, 0], 8)
        # One more scenario carries whatever slope the landmarks' linear terms leave over.
        slope = slope - np.einsum("nl,nld->nd", a, landmarks)
        names, offset, scale = self._names, self._offset, self._scale
        if feedback is not None:
            names = list(names)
            slope, offset, scale = (np.pad(x, ((0, 0), (0, 2))) for x in (slope, offset, scale))
            landmarks = np.pad(landmarks, ((0, 0), (0, 0), (0, 2)))
            for n in np.flatnonzero(feedback[:, 0] > 0).tolist():
                own = n, slice(len(names[n]), len(names[n]) + 2)
                names[n] = [*names[n], *FEEDBACK_INPUTS]
                offset[own], scale[own] = (1.0, 0.0), (_FEEDBACK_SCALE_PU, self._kva[n])
                slope[own] = feedback[n] * (-1, 1) * scale[own]
        length = np.linalg.norm(slope, axis=1, keepdims=True)
        far = (_FAR * np.divide(slope, length, out=np.ones_like(slope), where=length > 0)).round(4)
        scenarios = np.concatenate([landmarks, far[:, None]], axis=1)
        a = np.hstack([a, length / _FAR])
        return Fit(kernel, mu, names, offset, scale, scenarios, a, weights_kvar[:, 0])


def _centres(points: Floats, count: int) -> Floats:
    """k-means centres (N, count, d) of each inverter's points (N, T, d), all N at once."""
    if not count:
        return points[:, :0]
    centres = points[:, np.linspace(0, points.shape[1] - 1, count).astype(np.intp)]
    for _ in range(_CLUSTER_ROUNDS):
        distance = (centres**2).sum(axis=2)[:, None] - 2 * points @ centres.mT
        member = (distance.argmin(axis=2)[:, None] == np.arange(count)[:, None]).astype(float)
        members = member.sum(axis=2, keepdims=True)
        centres = np.where(members > 0, member @ points / np.maximum(members, 1), centres)
    return centres


def _rounded(values: Floats, digits: int) -> Floats:
    """Short in JSON: rounded through the decimal text itself."""
    return np.array([float(f"{value:.{digits}g}") for value in values.flat]).reshape(values.shape)
