"""The form of the linear model: all that rule design knows of a grid."""

from dataclasses import dataclass

from scipy import sparse

from shared._types import Floats, Indices


@dataclass(frozen=True, eq=False)
class RegulatorModel:
    """The K regulators that follow their setpoints. With taps held, X is X - correction sensed."""

    places: Indices  # (K,) among all the feeder's regulators
    sensed: Floats  # (K, S) how q moves what each one senses, as a share of its setpoint
    correction: Floats  # (M, K) the change in v with which the taps cancel a unit of each
    half_band: Floats  # (K,) as a share of the setpoint


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Voltages at M nodes, and losses, from the net injections p, q of S sites, all per unit.

    v = v0 + R p + X q. The losses that depend on q are q' loss_qq q + 2 q' (loss_qp p + loss_q).
    """

    nodes: tuple[str, ...]
    v0: Floats  # (M,)
    v_target: Floats  # (M,) what the objective measures deviation from
    r: Floats  # (M, S)
    x: Floats  # (M, S)
    loss_qq: Floats  # (S, S)
    site_nodes: sparse.csr_array  # (S, M) averages the nodes that each site is connected to
    meter_nodes: sparse.csr_array  # (V, M) averages the nodes of each voltage meter's bus
    loss_qp: Floats | None = None  # (S, S)
    loss_q: Floats | None = None  # (S,)
    # (K, S) for K capacitors that switch on var flow. Inverters' output q costs |switching q|^2.
    switching: Floats | None = None
    regulators: RegulatorModel | None = None

    def voltages_pu(self, p_pu: Floats, q_pu: Floats) -> Floats:
        """v (T, M) = v0 + R p + X q, for injections (T, S)."""
        return self.v0 + p_pu @ self.r.T + q_pu @ self.x.T
