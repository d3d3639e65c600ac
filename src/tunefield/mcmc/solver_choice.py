"""solver="auto". The choice depends on neither a clock nor the threads."""

from typing import Any

import numpy as np

from tunefield._util.arrays import one_of
from tunefield._util.memory import memory_limit
from tunefield.data.observations import Observations
from tunefield.gmrf.solvers import SOLVERS
from tunefield.gmrf.solvers.sweep import data_shares
from tunefield.graphs.graph import Graph
from tunefield.mcmc.chain import Chain
from tunefield.mcmc.costs import estimate
from tunefield.mcmc.problem import Problem
from tunefield.mcmc.runner import advance
from tunefield.model import Model

_LARGEST_UNASKED_FACTOR = 500e6  # bytes, for each chain
_PILOT_STEPS = 100


def set_up(
    observations: Observations, graph: Graph, model: Model, solver: str = "auto", **shared: Any
) -> Problem:
    """Return the problem, with the solver that was asked for or the one that should be fastest."""
    if solver not in SOLVERS:
        one_of(solver, "solver", ("auto", "cholesky", "sweep", "cg"))
    problem = Problem(observations, graph, model, "sweep" if solver == "auto" else solver, **shared)
    # A measured model has a fixed λ, and starts near its answer, so it stays in linear time.
    if solver == "auto" and model.noise != "measured" and _factor_pays(problem):
        problem.use_solver("cholesky")
    return problem


def _factor_pays(problem: Problem) -> bool:
    """Whether a factor should give more effective draws a second than sweeps.

    On a pairwise graph it never does: aggregate moves keep sweeps within a few times of independent
    draws, at a thirtieth of the cost or less. But aggregates move in steps, which higher
    differences resist. There it depends on the signal-to-noise, as a short run of sweeps reveals.
    """

    if problem.layout.is_pairwise:
        return False
    sizes = problem.layout, problem.data, problem.n_coefficients
    factor, sweep = estimate("cholesky", *sizes), estimate("sweep", *sizes)
    if factor.bytes > min(_LARGEST_UNASKED_FACTOR, memory_limit() / 16):
        return False
    pilot = Chain(problem, np.zeros(2, np.uint64))
    shares = []
    for _ in range(2):
        advance(pilot, _PILOT_STEPS // 2, warmup=_PILOT_STEPS)
        shares.append(data_shares(pilot.conditional, 1)[1] + 1e-300)
    share = shares[1] * min(shares[1] / shares[0], 1) ** 2  # λ may still be climbing
    # Measured on second differences: the sweep's slowest twentieth, relative to independent draws.
    efficiency = min(3.5 * share**0.62, 1)
    return efficiency / (3 * sweep.seconds) < 1 / factor.seconds
