"""What every design method takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass

from kernelvar._design.qp.admm import solve_admm
from kernelvar._design.qp.osqp_solver import solve_osqp
from kernelvar._design.qp.problem import Solution
from kernelvar._feeder import Solver
from shared._kernel import Kernel
from shared._rule import Expansion
from shared._types import Floats

SOLVERS: dict[Solver, Callable[..., Solution]] = {"admm": solve_admm, "osqp": solve_osqp}


@dataclass(frozen=True, eq=False)
class Fit:
    """The rules of N inverters as arrays, in kvar. Inputs are padded to one width d."""

    kernel: Kernel
    mu: float
    names: list[list[str]]
    offset: Floats  # (N, d)
    scale: Floats  # (N, d)
    scenarios: Floats  # (N, L, d)
    a: Floats  # (N, L)
    b: Floats  # (N,)

    def expansions(self) -> list[Expansion]:
        return [
            Expansion(
                kernel=self.kernel,
                inputs=names,
                offset=self.offset[n, : len(names)].tolist(),
                scale=self.scale[n, : len(names)].tolist(),
                scenarios=self.scenarios[n, :, : len(names)].tolist(),
                a=self.a[n].tolist(),
                b=float(self.b[n]),
            )
            for n, names in enumerate(self.names)
        ]


def constant_expansion(q_kvar: float) -> Expansion:
    """Takes no input, and always gives `q_kvar`."""
    linear = Kernel(type="linear")
    return Expansion(
        kernel=linear, inputs=[], offset=[], scale=[], scenarios=[[]], a=[0.0], b=q_kvar
    )
