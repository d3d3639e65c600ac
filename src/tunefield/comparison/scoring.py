"""One scale of error for every method: on held-out trials, or by Stein's estimate of them.

References
----------
.. [1] Stein (1981). Estimation of the mean of a multivariate normal distribution. Annals of
   Statistics 9.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, takewhile
from typing import Literal

import numpy as np

from tunefield._util.arrays import Floats
from tunefield.baselines.search import Estimator
from tunefield.comparison.budget import Budget
from tunefield.comparison.counts import as_counts, as_rates, predict_counts, short_fit, split_counts
from tunefield.comparison.patches import sample_map
from tunefield.comparison.pilots import Pilot, run_pilot
from tunefield.components.registry import is_plain
from tunefield.data import residuals
from tunefield.data.folds import Fold, make_folds
from tunefield.data.observations import Observations
from tunefield.data.sufficient import Statistics, summarize
from tunefield.errors import InputError
from tunefield.graphs.graph import Graph
from tunefield.graphs.topology import neighbour_links
from tunefield.mcmc.chain import Key
from tunefield.mcmc.plan import plan_run
from tunefield.mcmc.problem import Problem
from tunefield.mcmc.stacking import fit_quietly
from tunefield.model import Model, is_measured
from tunefield.posterior.fit import Fit

Scoring = Literal["groups", "time", "split", "stein"]
Method = Callable[[Statistics, Graph], Estimator]
_MOST_LOST = 0.1  # of the coefficients that cells identify alone, before a fold holds out too much
_PROBE_STEP, _PROBED_VALUES, _MOST_PROBES = 0.25, 8000, 4
_POOLING_STEPS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Score:
    """How well one method predicts new trials.

    Attributes
    ----------
    errors
        (cells,) squared errors, summed over the folds, less a part that all methods share.
    maps
        Its (cells, m) map in each fold. Empty where it is not on the responses' scale.
    spread
        For a model, its posterior variance on the scale of the total error.
    smoothing
        For a model, its mean λ.
    deviance
        For a count model, the mean deviance of a held-out count.
    """

    errors: Floats
    maps: list[Floats] = field(default_factory=list)
    spread: float = 0.0
    smoothing: float = 0.0
    deviance: float | None = None

    @cached_property
    def total(self) -> float:
        return float(self.errors.sum())

    def gain_over(self, other: "Score") -> tuple[float, float]:
        """Return how much lower this total is, and the standard error of that over cells."""
        return summed(other.errors - self.errors)


def summed(values: Floats) -> tuple[float, float]:
    """Return the sum of (cells,) values, and its standard error."""
    return float(values.sum()), float(values.std() * np.sqrt(len(values)))


def trial_folds(
    observations: Observations, statistics: Statistics, graph: Graph, count: int
) -> list[Fold]:
    """Return up to count folds of groups or time. There are none if no trials can be spared."""
    identified = (1 - _MOST_LOST) * statistics.rank.sum()
    unsmoothed = (graph.n_cells - graph.rank) * observations.n_coefficients

    def leaves_enough(fold: Fold) -> bool:
        return fold.training.rank.sum() >= identified and fold.training.degrees.sum() > unsmoothed

    try:
        folds = takewhile(lambda fold: fold.kind != "cells", make_folds(observations, graph))
        return list(islice(filter(leaves_enough, folds), count))
    except InputError:
        return []


class Scorer:
    """Scores methods on some folds, or without folds by Stein's estimate, which needs white noise.

    All pilots share one key, so that Monte Carlo error partly cancels between them.

    Attributes
    ----------
    scoring
        What is held out, or "stein".
    training, tests
        The statistics that are fitted, and those that are predicted, by fold.
    scores
        Those of the models so far.
    """

    def __init__(
        self,
        observations: Observations,
        statistics: Statistics,
        graph: Graph,
        folds: list[Fold],
        *,
        key: Key,
        budget: Budget,
        threads: int,
    ) -> None:
        self.observations, self.statistics, self.graph = observations, statistics, graph
        self.folds, self.key, self.budget, self.threads = folds, key, budget, threads
        self.scoring: Scoring = "stein"
        if folds:
            self.scoring = "groups" if folds[0].kind == "groups" else "time"
        self.training = [fold.training for fold in folds] or [statistics]
        self.tests = [fold.test for fold in folds] or [statistics]
        self.scores: dict[Model, Score] = {}
        self._lenders: dict[int, Problem] = {}  # of the layout, by order

    def score(self, model: Model) -> Score:
        """Return a model's score. Raises InputError if it cannot be fitted or scored here."""
        if model not in self.scores:
            if not self.folds and not is_plain(model):
                raise InputError(
                    "Counts, factors and autoregressive noise can only be scored on held-out "
                    "trials, and these data have too few to spare. Add trials, or leave them out."
                )
            if model.likelihood != "gaussian":
                self.scores[model] = self._score_counts(model)
            else:
                self.scores[model] = (self._score_fits if is_measured(model) else self._score_map)(
                    model
                )
        return self.scores[model]

    def length(self, model: Model) -> int:
        """Return the iterations of a model's pilot on one fold."""
        return self.budget.length(self.graph.n_cells, len(self.folds), not is_plain(model))

    def problem(self, model: Model, number: int = 0) -> Problem:
        """Return the problem of fitting a model to one fold's training trials."""
        observations, statistics = self.observations, self.training[number]
        if model.noise == "repeats":
            statistics = self._pure_training[number]
        if self.folds and not is_plain(model):  # a plain model reads only the statistics
            observations = self.folds[number].training_observations(observations)
        if model.likelihood != "gaussian":
            observations = as_counts(observations)
        lender = self._lenders.get(model.order)
        problem = Problem(
            observations, self.graph, model, "sweep", statistics=statistics, like=lender
        )
        self._lenders.setdefault(model.order, problem)
        return problem

    def least_squares(self) -> Score:
        """Return the score of each cell's own fit."""
        maps = [training.least_squares for training in self.training]
        optimism = 0 if self.folds else 2 * self.noise_variances * self.statistics.rank
        return Score(self.misfit(maps) + optimism, maps)

    def baseline(self, method: Method) -> tuple[Callable[[float], Score], float]:
        """Return the function from a baseline's weight to its score, and a typical weight."""
        estimators = [method(training, self.graph) for training in self.training]
        probed = [
            (probe, method(replace(self.statistics, least_squares=moved), self.graph))
            for probe in self._probes
            for moved in [self.statistics.least_squares + _PROBE_STEP * probe]
        ]

        def score(weight: float) -> Score:
            maps = [estimator.estimate(weight) for estimator in estimators]
            errors = self.misfit(maps)
            for probe, estimator in probed:
                slope = (estimator.estimate(weight) - maps[0]) / _PROBE_STEP
                errors += 2 * self.statistics.quadratic_forms(probe, slope) / len(probed)
            return Score(errors, maps)

        return score, estimators[0].typical_weight

    def misfit(self, maps: list[Floats]) -> Floats:
        """Return (cells,) squared errors of one map for each fold, beyond the tests' own fits."""
        gaps = (each - test.least_squares for each, test in zip(maps, self.tests, strict=True))
        products = (t.quadratic_forms(gap, gap) for t, gap in zip(self.tests, gaps, strict=True))
        return sum(products, np.zeros(self.graph.n_cells))

    def mean_error(self, score: Score) -> float:
        """Return a score as the mean squared error of predicting one new response."""
        shared = sum(test.residual.sum() for test in self.tests)
        return float((score.total + shared) / self.n_predicted)

    def avoidable_error(self) -> float:
        """Return about how much of least squares' total a perfect map would save."""
        if not self.folds:
            return float(np.sum(self.noise_variances * self.statistics.rank))
        # The gap between two least-squares maps is made of the errors of both.
        own = sum(
            np.sum(test.cell_grams() * np.linalg.pinv(training.cell_grams(), 1e-10, hermitian=True))
            for training, test in zip(self.training, self.tests, strict=True)
        )
        others = sum(test.rank.sum() for test in self.tests)
        return float(self.least_squares().total * own / (own + others))

    @cached_property
    def n_predicted(self) -> float:
        """The responses that are scored, less those that the nuisance uses up."""
        return float(sum(test.degrees.sum() for test in self.tests))

    @cached_property
    def training_share(self) -> float:
        """The share of the data that a fold is fitted to."""
        return float(np.mean([*map(_information, self.training)])) / _information(self.statistics)

    @cached_property
    def noise_variances(self) -> Floats:
        """(cells,) the variances that Stein's estimate needs."""
        statistics, counts = self.statistics, residuals.freedom(self.statistics)
        if not residuals.shows_noise(statistics):
            return self._variances_about_a_map()
        variances = np.full(len(counts), statistics.residual.sum() / counts.sum())
        if residuals.is_uneven(statistics):
            np.divide(statistics.residual, counts, out=variances, where=counts > 0)
        return variances

    def _score_map(self, model: Model) -> Score:
        pilots = [self._pilot(model, number) for number in range(len(self.training))]
        errors, spread = np.zeros(self.graph.n_cells), 0.0
        for pilot, training, test in zip(pilots, self.training, self.tests, strict=True):
            errors += test.quadratic_forms(*(pilot.halves - test.least_squares))
            spread += pilot.spread.sum() * _information(test) / _information(training)
        if not self.folds:
            errors += 2 * self.noise_variances * pilots[0].degrees
        return Score(
            errors,
            [pilot.halves.mean(axis=0) for pilot in pilots],
            spread,
            float(np.mean([pilot.smoothing for pilot in pilots])),
        )

    def _score_fits(self, model: Model) -> Score:
        """Score a model that measures its noise, by a short fit of each fold."""
        parts = [fold.training_observations(self.observations) for fold in self.folds]
        fits = [self.short_fit(each, self.graph, model) for each in parts or [self.observations]]
        maps = [fit.mean for fit in fits]
        spread = np.einsum("cjk,cjk->c", self.statistics.cell_grams(), fits[0].covariance)
        return Score(self.misfit(maps) + (0 if self.folds else 2 * spread), maps)

    def short_fit(self, observations: Observations, graph: Graph, model: Model) -> Fit:
        """Return a quick fit of such a model."""
        rng = np.random.default_rng(self.key)
        plan = plan_run(observations, effort="quick", draws=100, threads=self.threads, rng=rng)
        return fit_quietly(observations, graph, model, plan)

    def _score_counts(self, model: Model) -> Score:
        errors, deviances, smoothings = np.zeros(self.graph.n_cells), [], []
        for number, fold in enumerate(self.folds):
            problem = self.problem(model, number)
            fit = short_fit(problem, self.key, 3 * self.length(model), self.threads)
            squares, deviance = predict_counts(fit, fold.test_observations(self.observations))
            errors += squares - fold.test.residual
            deviances.append(deviance)
            smoothings.append(fit.trace["smoothing"].mean())
        smoothing, deviance = float(np.mean(smoothings)), float(np.mean(deviances))
        return Score(errors, smoothing=smoothing, deviance=deviance)

    def _variances_about_a_map(self) -> Floats:
        """Return the scatter about a smoothed map, pooled over each cell's surroundings."""
        statistics = self.statistics
        pilot = self._pilot(Model(noise="per-cell"), 0)
        squares = statistics.residual + self.misfit([pilot.halves.mean(axis=0)])
        sums = np.column_stack([squares, np.maximum(statistics.degrees - pilot.degrees, 0)])
        overall = sums.mean(axis=0)
        links = neighbour_links(self.graph).astype(float)
        counts = 1 + links.sum(axis=1)[:, None]
        for _ in range(_POOLING_STEPS):
            sums = (sums + links @ sums) / counts
        sums += 1e-3 * overall  # for cells with no neighbours
        return sums[:, 0] / np.maximum(sums[:, 1], 1e-6)

    @cached_property
    def _probes(self) -> list[Floats]:
        """Draws of the noise in least squares. A baseline's response to them gives its degrees."""
        if self.folds:
            return []
        statistics = self.statistics
        values, vectors = np.linalg.eigh(statistics.cell_grams())
        is_seen = values > 1e-12 * values[:, -1:]
        sds = is_seen * np.sqrt(self.noise_variances[:, None] / np.where(is_seen, values, 1))
        count = int(np.clip(_PROBED_VALUES // sds.size, 1, _MOST_PROBES))
        signs = np.random.default_rng(self.key).choice([-1, 1], (count, *sds.shape))
        return list(np.einsum("cjk,pck->pcj", vectors, signs * sds))

    @cached_property
    def _pure_training(self) -> list[Statistics]:
        """The training statistics with the scatter among repeats as their residual.

        One group may show each condition once. Then the noise levels, though not the tuning, come
        from all the trials.
        """
        pure = []
        for fold in self.folds:
            try:
                pure.append(
                    summarize(fold.training_observations(self.observations), pure_error=True)
                )
            except InputError:
                degrees = residuals.freedom(self.pure) + fold.training.rank
                pure.append(replace(fold.training, residual=self.pure.residual, degrees=degrees))
        return pure or [self.pure]

    @cached_property
    def pure(self) -> Statistics:
        """The statistics of all trials, with the scatter among repeats as their residual."""
        return summarize(self.observations, pure_error=True)

    def _pilot(self, model: Model, number: int) -> Pilot:
        problem, length = self.problem(model, number), self.length(model)
        return run_pilot(problem, self.key, length, self.threads)


def make_scorer(
    observations: Observations,
    statistics: Statistics,
    graph: Graph,
    *,
    key: Key,
    budget: Budget,
    threads: int,
    likelihood: str = "gaussian",
) -> Scorer:
    """Return the scorer of a map, or of patches of it. Counts are split if no trial is spare."""
    sample = sample_map(observations, statistics, graph, budget.cells(observations))
    count = budget.folds(sample[2].n_cells)
    folds = trial_folds(*sample, count)
    if is_split := not folds and likelihood != "gaussian":
        pieces = as_rates(split_counts(as_counts(sample[0]), sample[2], likelihood, key))
        sample = pieces, summarize(pieces), sample[2]
        folds = trial_folds(*sample, count)
    scorer = Scorer(*sample, folds, key=key, budget=budget, threads=threads)
    if is_split and folds:
        scorer.scoring = "split"
    return scorer


def _information(statistics: Statistics) -> float:
    return float(np.einsum("cjj->", statistics.cell_grams()))
