"""tf.compare: score models and baselines on the user's data, and blend their maps."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tunefield._arrays import Floats, Seed
from tunefield._memory import require_memory
from tunefield.baselines.blur import GaussianBlur
from tunefield.baselines.lasso import NetworkLasso
from tunefield.baselines.search import best_weight
from tunefield.comparison import residuals, wording
from tunefield.comparison.blending import blend_score, blend_weights
from tunefield.comparison.budget import Budget
from tunefield.comparison.choice import find_obstacle, pilot_key
from tunefield.comparison.counts import as_counts, as_rates, short_fit
from tunefield.comparison.patches import sample_map
from tunefield.comparison.pilots import run_pilot
from tunefield.comparison.result import Comparison
from tunefield.comparison.scoring import Judge, Score, trial_folds
from tunefield.comparison.search import Search
from tunefield.comparison.shuffling import shuffle
from tunefield.errors import InputError
from tunefield.graphs.graph import Graph, check_graph
from tunefield.model import Model
from tunefield.observations import Observations, check_observations
from tunefield.sampling.chain import chain_keys
from tunefield.sampling.problem import Problem, completed
from tunefield.sampling.threads import resolve_threads
from tunefield.sufficient import Statistics, check_proper, summarize

_BUDGET = Budget(work=8e6)
_BLEND_WORK, _BLEND_LENGTHS = 2e7, (300, 1200)  # a blend's chains: iterations times cells


@dataclass(frozen=True, eq=False)
class _Entry:
    """A method's score, and the way to its map of all the data."""

    method: str
    score: Score
    estimate: Callable[[], Floats] | None = None
    model: Model | None = None


def compare(
    responses: Any,
    design: Any,
    graph: Graph,
    *,
    nuisance: ArrayLike | None = None,
    conditions: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    models: Model | Iterable[Model] | None = None,
    blend: bool = True,
    threads: int | None = None,
    rng: Seed = None,
) -> Comparison:
    """Measure how well models and the usual baselines predict trials that they did not see.

    The baselines are least squares, a tuned Gaussian blur where cells have positions, a tuned
    network lasso, and the best model with the positions shuffled. Folds follow the groups, or else
    blocks of time. Where no trials can be spared, Stein's estimate stands in for them. A map of
    more than about 40,000 cells is scored on patches.

    Args:
        responses, design, graph, nuisance, conditions, groups, exposure: As for `tf.fit`.
        models: The candidates. By default they are searched for, as `model="auto"` does.
        blend: Whether to make the blend, which takes a short fit of each map in it.
        threads: The most threads to use. They never change the result.
        rng: A seed or a Generator.

    Raises:
        InputError: If the input is wrong, or a given model cannot be fitted or scored.
    """
    check_graph(graph)
    candidates = None if models is None else _check_models(models)
    if not isinstance(blend, bool | np.bool_):
        raise InputError(f"blend must be True or False, not {blend!r}.")
    key, n_threads = pilot_key(chain_keys(rng, 1)[0]), resolve_threads(threads)
    observations = check_observations(
        responses,
        design,
        nuisance=nuisance,
        conditions=conditions,
        groups=groups,
        exposure=exposure,
        n_cells=graph.n_cells,
    )
    observations = _on_one_scale(observations, candidates or [Model()])
    if blend:
        size = graph.n_cells * observations.n_coefficients
        needed = 160.0 * size + 48.0 * graph.n_edges * observations.n_coefficients
        require_memory(needed, f"Blending maps of {graph.n_cells:,} cells", "Give blend=False.")
    statistics = summarize(observations)
    check_proper(statistics, graph, smoothed=True)
    sample = sample_map(observations, statistics, graph, _BUDGET.cells(observations))
    n_cells = sample[2].n_cells
    folds = trial_folds(*sample, _BUDGET.folds(n_cells))
    correlations = residuals.correlations(*sample)
    judge = Judge(*sample, folds, key=key, budget=_BUDGET, threads=n_threads)

    obstacle = find_obstacle(statistics, graph)
    if candidates is None and not obstacle:
        Search(judge, statistics, graph, correlations).run()
        candidates = [model for model, score in judge.scores.items() if math.isfinite(score.total)]
    fit_all = partial(_posterior_mean, observations, graph, judge)
    entries = [
        _Entry(wording.describe(model), judge.score(model), partial(fit_all, model), model)
        for model in candidates or [Model()]
    ]
    are_counts = all(entry.score.deviance is not None for entry in entries)
    best = min(entries, key=lambda entry: entry.score.deviance if are_counts else entry.score.total)
    assert best.model is not None
    baselines = _baselines(judge, statistics, graph)
    entries += baselines.values()

    weights, blended = {}, None
    if blend:
        weights, score = _blend(judge, entries, best)
        blended = np.sum([w * entry.estimate() for entry, w in weights.items()], axis=0)  # type: ignore[misc]
        entries.append(_Entry("blend", score))
    shuffled = shuffle(judge, best.model)
    entries.append(_Entry("best model, positions shuffled", shuffled.score))

    if not obstacle and not folds and not correlations.is_white:
        obstacle = wording.CORRELATED
    rivals = {name: entry.score for name, entry in baselines.items()}
    table = [_row(judge, entry, best, weights.get(entry, 0.0)) for entry in entries]
    return Comparison(
        table=sorted(table, key=lambda row: row["error"]),
        best=best.model,
        blend=blended,
        has_map=shuffled.has_map and not obstacle,
        scoring=judge.scoring,
        statements=[
            *wording.gains(judge, best.score, rivals, graph.n_cells),
            wording.verdict(shuffled, obstacle),
            *wording.cautions(correlations),
        ],
    )


def _check_models(models: Any) -> list[Model]:
    listed = list(models) if isinstance(models, Iterable) else [models]
    if not listed or not all(isinstance(model, Model) for model in listed):
        raise InputError(f"models must be a list of one or more tf.Model, not {models!r}.")
    return list(dict.fromkeys(listed))


def _on_one_scale(observations: Observations, models: list[Model]) -> Observations:
    """Return the data that the baselines see: for count models, rates with a baseline column."""
    if all(model.likelihood != "gaussian" for model in models):
        return as_rates(completed(observations, models[0].likelihood))
    if observations.exposure is not None:
        raise InputError(
            "exposure is for counts, so every candidate needs a count likelihood, as in "
            'models=[tf.Model(likelihood="poisson")].'
        )
    return observations


def _baselines(judge: Judge, statistics: Statistics, graph: Graph) -> dict[str, _Entry]:
    """Return the entries of least squares and the tuned smoothers, by their names in a sentence."""
    plain = _Entry("least squares", judge.least_squares(), lambda: statistics.least_squares)
    entries = {"least squares": plain}
    if graph.mask is not None or graph.positions is not None:
        width, score = _tuned(judge, GaussianBlur)
        entries["the best Gaussian blur"] = _Entry(
            f"Gaussian blur, sd {width:.3g}",
            score,
            lambda: GaussianBlur(statistics, graph).estimate(width),
        )
    if judge.graph.rank:
        gamma, score = _tuned(judge, NetworkLasso)
        gamma /= math.sqrt(judge.training_share)  # the best γ follows the noise in Xᵀy
        entries["the best network lasso"] = _Entry(
            f"network lasso, γ = {gamma:.3g}",
            score,
            lambda: NetworkLasso(statistics, graph).estimate(gamma),
        )
    return entries


def _tuned(judge: Judge, method: Any) -> tuple[float, Score]:
    score, start = judge.baseline(method)
    score = cache(score)
    weight = best_weight(lambda weight: score(weight).total, start)
    return weight, score(weight)


def _blend(judge: Judge, entries: list[_Entry], best: _Entry) -> tuple[dict[_Entry, float], Score]:
    """Return the weights that are not 0, and the blend's score."""
    if not best.score.maps:  # a count model's coefficients are on a scale of their own
        return {best: 1.0}, best.score
    entries = [entry for entry in entries if entry.score.maps]
    scores = [entry.score for entry in entries]
    weights = blend_weights(judge, scores)
    used = {entry: float(weight) for entry, weight in zip(entries, weights, strict=True) if weight}
    return used, blend_score(judge, scores, weights)


def _posterior_mean(observations: Observations, graph: Graph, judge: Judge, model: Model) -> Floats:
    length = int(np.clip(_BLEND_WORK / graph.n_cells, *_BLEND_LENGTHS))
    if model.likelihood != "gaussian":
        problem = Problem(as_counts(observations), graph, model)
        return short_fit(problem, judge.key, length, judge.threads).mean
    problem = Problem(observations, graph, model, "sweep")
    return run_pilot(problem, judge.key, length, judge.threads).halves.mean(axis=0)


def _row(judge: Judge, entry: _Entry, best: _Entry, weight: float) -> dict[str, Any]:
    return {
        "method": entry.method,
        "error": judge.mean_error(entry.score),
        "standard_error": entry.score.gain_over(best.score)[1] / judge.n_predicted,
        "weight": weight,
        "deviance": entry.score.deviance,
        "model": entry.model,
    }
