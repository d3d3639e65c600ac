"""model="auto" for counts: a calibrated Poisson model, with its smoothing set by held-out error."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from tunefield.comparison import wording
from tunefield.comparison.budget import Budget
from tunefield.comparison.counts import as_rates
from tunefield.comparison.scoring import Scorer, make_scorer
from tunefield.components.likelihoods.counts.checks import completed
from tunefield.data.sufficient import summarize
from tunefield.errors import InputError
from tunefield.mcmc.chain import Key
from tunefield.mcmc.plan import Effort
from tunefield.mcmc.stacking import Workspace
from tunefield.model import Model

POISSON = Model(likelihood="poisson", calibrated=True)
_LEAST_CELLS = 8
_PRICE = 0.003  # the share of the error of least squares that a change must gain
_WORK_PER_CELL = 40  # of an effort's pilot cells
_MOST_CURVED = 2500  # coefficients in all. Second differences need a factor in each iteration.


def choose_count_model(space: Workspace, key: Key, effort: Effort) -> tuple[Model, dict[str, Any]]:
    """Return the model of counts with an exposure, and the record of the choice."""
    rates, graph = as_rates(completed(space.observations, "poisson")), space.graph
    if not effort.rungs:
        return POISSON, wording.count_choice(POISSON, "a quick fit tries no others")
    statistics = summarize(rates)
    if graph.rank == 0 or np.count_nonzero(statistics.rank) < _LEAST_CELLS:
        return POISSON, wording.count_choice(POISSON, "too few cells have data and neighbours")
    shared: Any = {"key": key, "threads": space.threads, "likelihood": "poisson"}
    budget = Budget(work=_WORK_PER_CELL * effort.pilot_cells)
    try:
        scorer = make_scorer(rates, statistics, graph, budget=budget, **shared)
        best = _smoothed(scorer, POISSON, effort.rungs)
    except InputError:  # if the whole has the same fault, its fit says so
        return POISSON, wording.count_choice(POISSON, "too few counts could be held out")
    if (
        graph.edges is not None
        and graph.mask is not None
        and graph.mask.squeeze().ndim < 3
        and statistics.least_squares.size <= _MOST_CURVED
        and np.mean(statistics.rank < rates.n_coefficients) <= 0.05  # across holes they swing wide
    ):
        with suppress(InputError):
            curved = _smoothed(scorer, replace(POISSON, order=2), effort.rungs)
            best = curved if _gains(scorer, curved, best, 3) else best
    return best, wording.count_choice(best, scorer, graph.n_cells)


def _smoothed(scorer: Scorer, sampled: Model, rungs: int) -> Model:
    """Return the model with a larger λ than it samples, if that predicts better."""
    rung, best = round(2 * math.log2(scorer.score(sampled).smoothing)), sampled
    # The shares of a count keep any noise that neighbours share, and so already favour a small λ.
    standard_errors = 0 if scorer.scoring == "split" else 1
    for step in range(1, rungs + 1):
        candidate = replace(sampled, smoothing=float(f"{2 ** ((rung + step) / 2):.2g}"))
        if not _gains(scorer, candidate, best, standard_errors):
            break
        best = candidate
    return best


def _gains(scorer: Scorer, model: Model, other: Model, standard_errors: float) -> bool:
    gain, error = scorer.score(model).gain_over(scorer.score(other))
    return gain > max(standard_errors * error, _PRICE * scorer.avoidable_error())
