"""Residuals as a sum of independent causes, whose variances are learnt."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from shared._types import Flags, Floats, Indices

_TAIL_DOF = 4.0  # of the Student t by which one member may differ from its group
_PRIOR_DOF = 2.0  # how many observations a group's assumed size is worth
_CHUNK_VALUES = 2_000_000


class Gaussian:
    """Rows e (N,) = noise + H a, with covariance diag(noise) + H diag(causes) H' = W^-1.

    A row may differ: of the columns of [I H], those `inflated` have the variance `extra` more,
    which is infinite for a sensor that is missing. Woodbury's identity gives its own W.
    """

    def __init__(self, patterns: Floats, variances: Floats) -> None:
        count = len(patterns)
        scaled = patterns * np.sqrt(variances[count:])
        covariance = scaled @ scaled.T + np.diag(variances[:count])
        self.patterns, self.precision = patterns, inverse(covariance)

    def weigh(
        self, rows: Floats, inflated: Flags, extra: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Each row times its own W (T, N), and the sum of those W by `weights` (N, N)."""
        weighed, total = rows @ self.precision, weights.sum() * self.precision
        used = np.flatnonzero(inflated.any(axis=0))
        if not used.size:
            return weighed, total
        columns = np.c_[np.eye(len(total)), self.patterns][:, used]
        reach = self.precision @ columns
        gram = columns.T @ reach + np.diag(1 / extra[used])
        pull, amounts = weighed @ columns, np.zeros((len(rows), used.size))
        lost = np.zeros(gram.size)
        for members, own in _alike(inflated[:, used]):
            block = own[:, :, None] * used.size + own[:, None, :]
            inverses = np.linalg.inv(gram.ravel()[block])
            cells = members[:, :, None], own[:, None, :]
            amounts[cells] = pull[cells] @ inverses
            shares = weights[members].sum(axis=1)[:, None, None] * inverses
            lost += np.bincount(block.ravel(), shares.ravel(), gram.size)
        return weighed - amounts @ reach.T, total - reach @ lost.reshape(gram.shape) @ reach.T


def _alike(inflated: Flags) -> Iterator[tuple[Indices, Indices]]:
    """Batches of column sets (b, m), each with the rows (b, r) that have just those inflated."""
    packed = np.ascontiguousarray(np.packbits(inflated, axis=1))
    kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    counts, sizes = np.bincount(kinds)[kinds], inflated.sum(axis=1)
    for kind in np.unique(kinds[(counts > 16) & (sizes > 0)]):
        members = np.flatnonzero(kinds == kind)
        yield members[None], np.flatnonzero(inflated[members[0]])[None]
    rare = (counts <= 16) & (sizes > 0)
    for size in np.unique(sizes[rare]):
        members = np.flatnonzero(rare & (sizes == size))
        for part in np.array_split(members, -(-len(members) * size**2 // _CHUNK_VALUES)):
            yield part[:, None], np.nonzero(inflated[part])[1].reshape(-1, size)


def resolution(precision: Floats, patterns: Floats) -> Floats:
    """(C,): h' W h for each pattern h, the inverse of the variance with which it is seen."""
    return np.asarray((patterns * (precision @ patterns)).sum(axis=0))


def inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix."""
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed:  # by round-off
        return np.asarray(np.linalg.pinv(matrix, hermitian=True))
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)


def pooled(squares: Floats, counts: Floats, assumed: Floats) -> Floats:
    """The variances (n,) of a group's members, from their sums of squares over `counts` values.

    Each is (squares + k s assumed) / (counts + k), with k = _TAIL_DOF and the group's learnt s.
    Counts are effective ones: the share of a value that the data, not the prior, determine.
    """
    squares, counts = squares / assumed, counts.clip(min=1e-12)
    scale = max(float(np.median(squares / counts)), 1e-12)
    for _ in range(8):
        weights = 1 / (squares + _TAIL_DOF * scale)
        scale = max(float(weights @ squares / (weights @ counts)), 1e-12)
    scale **= counts.sum() / (counts.sum() + _PRIOR_DOF)
    return np.asarray(assumed * (squares + _TAIL_DOF * scale) / (counts + _TAIL_DOF))
