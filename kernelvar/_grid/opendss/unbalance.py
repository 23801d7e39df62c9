"""How a site's load is divided between the `loads` behind its meter."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from kernelvar._feeder import Site
from kernelvar._grid.opendss.engine import Phasors
from shared._types import Floats


class Unbalance:
    """A site's net injection s enters at its own connection, and its load l is moved from there:

        injections (I,) = [s; generators; 0] + per_load_kw (I, S) l

    in kW + j kvar. Each column sums to zero, so only the division between phases changes, and PV
    and vars stay where the inverter is. The rows of the sites' `loads` start at `first_load`.
    """

    def __init__(self, sites: Sequence[Site], first_load: int) -> None:
        owners = [column for column, site in enumerate(sites) for _ in site.loads]
        shares = np.array([share for site in sites for share in site.load_shares], dtype=complex)
        shape = (first_load + len(owners), len(sites))
        rows = np.array([*owners, *range(first_load, shape[0])], dtype=np.intp)
        entries = (np.r_[shares, -shares], (rows, np.array(owners * 2, dtype=np.intp)))
        self.per_load_kw = sparse.csr_array(entries, shape=shape)
        # A linear model sees only p. Without an inverter that is -l; with one, l is left unmoved.
        is_load = np.array([bool(site.loads) and not site.inverter for site in sites], dtype=float)
        self.load_only = np.flatnonzero(is_load)
        self.per_net_kw = sparse.eye_array(*shape) - self.per_load_kw * is_load

    def moved(self, p: Floats, load: Floats | None) -> Phasors:
        """(I, ...) for net injections and loads (S, ...). An unknown load is the net import."""
        return np.asarray(self.per_load_kw @ (np.maximum(-p, 0.0) if load is None else load))
