"""tf.fit: check the input, choose a model, and sample its posterior."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tunefield._util.arrays import Seed, one_of, real_number
from tunefield._util.files import StrPath, check_destination
from tunefield._util.labelled import axis_labels
from tunefield.comparison.choice import choose_model
from tunefield.components import registry
from tunefield.data.observations import check_observations
from tunefield.data.repeats import StimulusMeans, missed_tuning, stimulus_means
from tunefield.data.sufficient import summarize
from tunefield.errors import Caution, InputError, announce
from tunefield.gmrf.factorization import one_thread
from tunefield.graphs.graph import Graph, check_graph
from tunefield.mcmc.checkpoint import Checkpoint
from tunefield.mcmc.plan import plan_run, require_room
from tunefield.mcmc.stacking import Stack, Workspace
from tunefield.mcmc.warm_start import check_start
from tunefield.model import Model
from tunefield.noise.evidence import Evidence, evidence_of, measure_evidence
from tunefield.noise.screening import screen
from tunefield.posterior.checks import review, review_counts
from tunefield.posterior.diagnostics import Diagnostics
from tunefield.posterior.fit import Fit

_MOST_TESTED = 2**21  # cells of an uncalibrated fit; more would double its memory for the tests


def fit(
    responses: Any,
    design: Any,
    graph: Graph,
    *,
    nuisance: ArrayLike | None = None,
    conditions: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    model: Model | Literal["auto"] = "auto",
    effort: Literal["quick", "standard", "thorough"] = "standard",
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    solver: Literal["auto", "cholesky", "sweep", "cg"] = "auto",
    threads: int | None = None,
    rng: Seed = None,
    keep: Any = None,
    start: Fit | None = None,
    progress: bool | Callable[[str, int, int], object] | None = None,
    checkpoint: StrPath | None = None,
    checkpoint_seconds: float = 60.0,
) -> Fit:
    """Sample the posterior of a tuning map, in which neighbouring cells share what they know.

    Ctrl-C returns the draws so far, with `stopped_early` set. In warm-up there are none, and it
    is raised as usual. Each reason to distrust the result is given as a `FitWarning`.

    Parameters
    ----------
    responses
        (cells, trials), NaN where missing, or a list with one array per cell. The labels of a
        DataFrame's or DataArray's rows become `cell_ids`.
    design
        A `Design`, a (trials, m) array, or one array per cell. Labelled columns keep their names.
    graph
        Which cells are neighbours. See `tf.graphs`.
    nuisance
        (trials, k) columns that each cell fits alone, such as a baseline or drift.
    conditions
        (trials,) labels that are equal where the stimulus is.
    groups
        (trials,) each trial's repeat or run.
    exposure
        For counts, each trial's duration, or for "binomial" its number of tries.
    model
        A `Model`, or "auto" to choose one from the data. With an exposure it chooses among Poisson
        models that allow for overdispersion.
    effort
        "quick" gives a usable map with approximate intervals. "standard" samples until the Monte
        Carlo error is small beside the posterior sd. "thorough" goes on to an R-hat of 1.01 and
        400 effective draws.
    draws, warmup, chains
        The draws of each chain, the iterations discarded before them, and the number of chains.
        Each overrides what effort sets. Unless they are given, the draws grow while the chains
        have not converged, up to the limit of the effort.
    solver
        How the coefficients are drawn. All sample the same posterior.
    threads
        The most threads to use. They never change the result.
    rng
        A seed or a Generator. Without one, the seed that was used is in `settings`.
    keep
        The cells whose every draw goes in `trace["coefficients"]`: numbers, a slice, a flag per
        cell, or "all". By default, none.
    start
        An earlier fit of the same cells and columns, from whose draws the chains begin. To save
        time, also give its model and a shorter warmup.
    progress
        Whether to show a bar. By default only a long fit does, on a terminal or in a notebook.
        Or a function of (stage, done, total), which is called on this thread up to ten times a
        second. It may raise KeyboardInterrupt, to stop as Ctrl-C does.
    checkpoint
        A file in which to save the run as it goes. The same call resumes from it, and a call with
        more draws extends it.
    checkpoint_seconds
        The time between saves.

    Raises
    ------
    InputError
        If the input is wrong. Its subclasses are `MemoryLimitError`, if the fit would not fit in
        memory, and `NumericalError`.

    References
    ----------
    .. [1] Rahnama Rad, Machado and Paninski (2016). Robust and scalable Bayesian analysis of
       spatial neural tuning function data. arXiv:1606.07845.
    .. [2] Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and
       localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, rng=0)
    >>> fit = tf.fit(sim.responses, sim.design, sim.graph, rng=0)
    >>> fit.mean.shape
    (36, 2)
    >>> sim.rmse(fit.mean) < sim.rmse(fit.least_squares)
    True
    """
    check_graph(graph)
    if not isinstance(model, Model) and not (isinstance(model, str) and model == "auto"):
        raise InputError(f'model must be a tf.Model or "auto", not {model!r}.')
    one_of(solver, "solver", ("auto", "cholesky", "sweep", "cg"))
    if not (progress is None or callable(progress) or isinstance(progress, bool | np.bool_)):
        raise InputError(f"progress must be True, False, None or a function, not {progress!r}.")
    seconds = real_number(checkpoint_seconds, "checkpoint_seconds", minimum=0)
    path = None if checkpoint is None else check_destination(checkpoint, "checkpoint")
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
    lengths = {"draws": draws, "warmup": warmup, "chains": chains}
    plan = plan_run(observations, effort=effort, keep=keep, threads=threads, rng=rng, **lengths)
    require_room(observations, graph, plan)
    cell_ids = axis_labels(responses, 0)
    cell_ids = cell_ids if len(cell_ids or ()) == graph.n_cells else None  # or they name trials
    if start is not None:
        check_start(start, observations, cell_ids)
        plan = replace(plan, start=start)

    saved, metadata = None, {}
    chosen_model: Model | str = model
    chosen_solver: str = solver
    if path is not None:
        saved = Checkpoint(path, seconds, observations, graph, model, solver, plan)
        plan, metadata = saved.plan, saved.metadata
        chosen_model, chosen_solver = saved.model, saved.solver
    space = Workspace(observations, graph, plan.threads)
    if not isinstance(chosen_model, Model):
        if callable(progress):
            progress("choosing", 0, 0)
        chosen_model, metadata["choice"] = choose_model(space, plan.keys[0], plan.effort)
    if saved is not None:
        saved.choose(chosen_model)

    stack = Stack(space, chosen_model, chosen_solver)
    result = stack.fit(plan.for_model(chosen_model), progress, saved)
    result.metadata.update(metadata | ({"cell_ids": cell_ids} if cell_ids else {}))
    diagnostics = _reviewed(result, stack)
    means, missed = _repeats(stack)
    diagnostics = replace(diagnostics, warnings=[*diagnostics.warnings, *missed])
    announce(diagnostics.warnings[len(observations.cautions) :])
    return replace(result, diagnostics=diagnostics, _evidence=_evidence(stack), _means=means)


def _repeats(stack: Stack) -> tuple[StimulusMeans | None, list[Caution]]:
    """Return the mean response to each stimulus, and a warning if the design misses much of it."""
    space, noise = stack.space, stack.noise
    if registry.family(stack.model).is_counts:
        return None, []
    observations = space.observations if noise is None else noise.observations
    statistics = space.plain if observations is space.observations else summarize(observations)
    with one_thread():
        missed = missed_tuning(observations, statistics)
        return stimulus_means(observations, statistics), [missed] if missed else []


def _evidence(stack: Stack) -> Evidence | None:
    """Return what the tests of `tf.inference` need. It does not depend on the model."""
    if stack.noise is not None and stack.model.calibrated:
        return evidence_of(stack.noise)
    space = stack.space
    if space.graph.n_cells > _MOST_TESTED:
        return None
    try:
        if registry.family(stack.model).is_counts:
            return measure_evidence(stack.problems[0].completed, space.graph, space.threads)
        return measure_evidence(space.observations, space.graph, space.threads, space.plain)
    except InputError:  # such as a lack of memory, which must not cost the finished fit
        return None


def _reviewed(result: Fit, stack: Stack) -> Diagnostics:
    """Return the diagnostics with every warning, starting with those about the input."""
    observations, own = stack.space.observations, result.diagnostics
    improper = list(dict.fromkeys(text for each in stack.problems for text in each.cautions))
    warnings = [*observations.cautions]
    if stack.noise is not None and result.model.calibrated:
        warnings += stack.noise.cautions
    elif not registry.family(result.model).is_counts:
        warnings += screen(observations, stack.space.plain, result.graph, is_applied=False).cautions
    first = stack.problems[0] if stack.problems else None
    statistics = stack.space.plain if first is None or stack.noise else first.statistics
    if first is not None and registry.family(result.model).is_counts:
        observations = first.completed
        warnings += review_counts(result.model, first.overdispersion)
    operator = result.graph if first is None else first.prior_graph
    warnings += [*review(result, observations, statistics, operator), *improper]
    is_quick = result.settings["effort"] == "quick"
    warnings += [text for text in own.warnings if not (is_quick and text.code == "not-converged")]
    return replace(own, converged=own.converged and not improper, warnings=warnings)
