"""tf.compare: score models and baselines on the user's data, and blend their maps."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tunefield._util.arrays import Seed
from tunefield._util.memory import require_memory
from tunefield._util.threads import resolve_threads
from tunefield.comparison import wording
from tunefield.comparison.blending import blend_score, blend_weights
from tunefield.comparison.budget import Budget
from tunefield.comparison.choice import choose_model, find_obstacle
from tunefield.comparison.count_choice import POISSON
from tunefield.comparison.counts import as_rates
from tunefield.comparison.entries import Entry, baseline_entries, model_entry
from tunefield.comparison.result import Comparison
from tunefield.comparison.risk import Risk
from tunefield.comparison.scoring import Score, Scorer, make_scorer
from tunefield.comparison.shuffling import shuffle
from tunefield.components.likelihoods.counts.checks import completed
from tunefield.components.registry import is_plain
from tunefield.data import residuals
from tunefield.data.identifiability import check_proper
from tunefield.data.observations import Observations, check_observations
from tunefield.errors import InputError, announce
from tunefield.graphs.graph import Graph, check_graph
from tunefield.mcmc.chain import Key, chain_keys
from tunefield.mcmc.plan import EFFORTS
from tunefield.mcmc.stacking import Workspace
from tunefield.model import Model, members
from tunefield.posterior.checks import correlated_noise

_BUDGET = Budget(work=8e6)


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
    blocks of time. Where no trials can be spared, Stein's estimate stands in for them, or a random
    share of each count is held out. A map of more than about 40,000 cells is scored on patches.

    Parameters
    ----------
    responses, design, graph, nuisance, conditions, groups, exposure
        As for `tf.fit`.
    models
        The candidates. By default they are searched for, as `model="auto"` does.
    blend
        Whether to make the blend, which takes a short fit of each map in it.
    threads
        The most threads to use. They never change the result.
    rng
        A seed or a Generator.

    Raises
    ------
    InputError
        If the input is wrong, or a given model cannot be fitted or scored.

    References
    ----------
    .. [1] Stein (1981). Estimation of the mean of a multivariate normal distribution. Annals of
       Statistics 9.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, rng=0)
    >>> comparison = tf.compare(sim.responses, sim.design, sim.graph, models=[tf.Model()], rng=0)
    >>> errors = {row["method"]: row["error"] for row in comparison.table}
    >>> errors["blend"] < errors["least squares"]
    True
    """
    check_graph(graph)
    candidates = None if models is None else _check_models(models)
    if not isinstance(blend, bool | np.bool_):
        raise InputError(f"blend must be True or False, not {blend!r}.")
    key, n_threads = chain_keys(rng, 1)[0], resolve_threads(threads)
    observations = check_observations(
        responses,
        design,
        nuisance=nuisance,
        conditions=conditions,
        groups=groups,
        exposure=exposure,
        n_cells=graph.n_cells,
    )
    announce(observations.cautions)
    given = Workspace(observations, graph, n_threads)
    default = Model() if observations.exposure is None else POISSON
    observations, likelihood = _on_one_scale(observations, candidates or [default])
    if blend:
        size = graph.n_cells * observations.n_coefficients
        needed = 160.0 * size + 48.0 * graph.n_edges * observations.n_coefficients
        require_memory(needed, f"Blending maps of {graph.n_cells:,} cells", "Give blend=False.")
    space = given if likelihood == "gaussian" else Workspace(observations, graph, n_threads)
    statistics = space.plain
    check_proper(statistics, graph, smoothed=True)
    shared: Any = {"key": key, "budget": _BUDGET, "threads": n_threads}
    scorer = guide = make_scorer(observations, statistics, graph, likelihood=likelihood, **shared)
    sample, folds = (scorer.observations, scorer.statistics, scorer.graph), scorer.folds
    correlations = residuals.correlations(*sample)
    is_white = residuals.looks_white(correlations, sample[1], folds)
    if folds and is_white and all(map(is_plain, candidates or [])):
        # The folds report, but Stein's estimate weighs: it sees all trials at once.
        guide = Scorer(*sample, [], **shared)

    obstacle = find_obstacle(scorer.statistics if scorer.scoring == "split" else statistics, graph)
    if candidates is None:
        chosen = choose_model(given, key, EFFORTS["standard"])[0]
        others = [each for _, each in members(chosen)] if default == Model() else [default]
        found = dict.fromkeys([chosen, *others, Model(likelihood=default.likelihood)])
        candidates = [model for model in found if _can_score(scorer, model)] or [default]
    entries = [model_entry(model, observations, graph, scorer) for model in candidates]
    deviances = [each.score.deviance for each in entries if each.score.deviance is not None]
    errors = deviances if len(deviances) == len(entries) else [each.score.total for each in entries]
    best = entries[int(np.argmin(errors))]
    assert best.model is not None
    baselines = baseline_entries(statistics, graph, scorer)
    entries += baselines.values()
    shuffled = shuffle(scorer, best.model)

    weights: dict[Entry, float] = {}
    blended = None
    rows = [("best model, positions shuffled", shuffled.score)]
    if blend:
        weights, score = _blend(scorer, guide, entries, best)
        blended = np.asarray(sum(weight * entry.estimate() for entry, weight in weights.items()))
        rows.append(("blend", score))
    row = partial(_row, scorer, best.score)
    table = [row(each.method, each.score, each.model, weights.get(each, 0.0)) for each in entries]
    table += [row(method, score, None, 0.0) for method, score in rows]

    if not (obstacle or folds or is_white):
        obstacle = wording.CORRELATED
    peers = {name: entry.score for name, entry in baselines.items()}
    announce(cautions := [] if best.model.calibrated else list(correlated_noise(correlations)))
    return Comparison(
        table=sorted(table, key=lambda row: row["error"]),
        best=best.model,
        blend=blended,
        has_map=shuffled.has_map and not obstacle,
        scoring=scorer.scoring,
        statements=[
            wording.gains(scorer, best.score, peers, graph.n_cells),
            *_removed(space, key, best, scorer, is_white),
            wording.verdict(shuffled, obstacle),
            *cautions,
        ],
    )


def _can_score(scorer: Scorer, model: Model) -> bool:
    try:
        return bool(np.isfinite(scorer.score(model).total))
    except InputError:  # a fold may lack what the whole has
        return False


def _removed(space: Workspace, key: Key, best: Entry, scorer: Scorer, is_white: bool) -> list[str]:
    """Return how much of least squares' error the best model removes, where that can be told."""
    assert best.model is not None
    if best.model.calibrated and all(each.noise == "measured" for _, each in members(best.model)):
        return [wording.removed(Risk(space, key, EFFORTS["standard"]).gain(best.model))]
    gain, error = best.score.gain_over(scorer.least_squares())
    if is_white and gain > 2 * error and (avoidable := scorer.avoidable_error()) > 0:
        return [wording.removed(gain / avoidable)]
    return []


def _check_models(models: Any) -> list[Model]:
    listed = list(models) if isinstance(models, Iterable) else [models]
    if not listed or not all(isinstance(model, Model) for model in listed):
        raise InputError(f"models must be a list of one or more tf.Model, not {models!r}.")
    return list(dict.fromkeys(listed))


def _on_one_scale(observations: Observations, models: list[Model]) -> tuple[Observations, str]:
    """Return the data that the baselines see, and their likelihood. Counts become rates."""
    if all(model.likelihood != "gaussian" for model in models):
        return as_rates(completed(observations, models[0].likelihood)), models[0].likelihood
    if observations.exposure is not None:
        raise InputError(
            "exposure is for counts, so every candidate needs a count likelihood, as in "
            'models=[tf.Model(likelihood="poisson")].'
        )
    return observations, "gaussian"


def _blend(
    scorer: Scorer, guide: Scorer, entries: list[Entry], best: Entry
) -> tuple[dict[Entry, float], Score]:
    """Return the guide's weights, where they are not 0, and the scorer's score of their blend."""
    if not best.score.maps:  # a count model's coefficients are on a scale of their own
        return {best: 1.0}, best.score
    entries = [entry for entry in entries if entry.score.maps]
    scores = [entry.score for entry in entries]
    guided = scores if guide is scorer else [entry.rescore(guide) for entry in entries]
    weights = blend_weights(guide, guided)
    used = {entry: float(weight) for entry, weight in zip(entries, weights, strict=True) if weight}
    return used, blend_score(scorer, scores, weights)


def _row(
    scorer: Scorer, best: Score, method: str, score: Score, model: Model | None, weight: float
) -> dict[str, Any]:
    return {
        "method": method,
        "error": scorer.mean_error(score),
        "standard_error": score.gain_over(best)[1] / scorer.n_predicted,
        "weight": weight,
        "deviance": score.deviance,
        "model": model,
    }
