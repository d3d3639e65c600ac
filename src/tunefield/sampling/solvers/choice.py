"""Which solver to use, and what it will cost."""

from typing import TYPE_CHECKING

from tunefield.sampling.factorization import cholmod
from tunefield.sampling.solvers.base import Solver
from tunefield.sampling.solvers.cg import Gradients
from tunefield.sampling.solvers.cholesky import Cholesky
from tunefield.sampling.solvers.sweep import Sweep

if TYPE_CHECKING:
    from tunefield.sampling.problem import Problem

SOLVERS: dict[str, type[Solver]] = {
    "sweep": Sweep,
    "cg": Gradients,
    "cholesky": Cholesky,
    "splu": Cholesky,
}


def choose(solver: str, problem: "Problem") -> tuple[str, float, float]:
    """Return the solver's name, the bytes of one chain, and the seconds of one iteration."""
    if solver == "auto":
        solver = "sweep"
    if solver in ("cholesky", "splu"):
        solver = "cholesky" if cholmod() else "splu"
    size = problem.n_cells * problem.n_coefficients
    return solver, 32.0 * size + 16 * problem.layout.n_edges, 3e-5 + 8e-9 * size
