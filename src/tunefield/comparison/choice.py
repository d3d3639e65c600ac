"""model="auto": a calibrated stack of a few members, weighted by their estimated error.

There are four kinds of member: a stationary field, cells with private terms and gains, heavy-tailed
edges, and heavy-tailed second differences. Each has one setting, which walks along a ladder while
the error falls. docs/accuracy.md says what each is for.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations, product
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield.comparison import wording
from tunefield.comparison.count_choice import choose_count_model
from tunefield.comparison.risk import Risk
from tunefield.components import registry
from tunefield.components.priors.scale_mixture import Prior
from tunefield.data import residuals
from tunefield.data.identifiability import check_proper
from tunefield.data.sufficient import Statistics
from tunefield.errors import InputError
from tunefield.graphs.graph import Graph
from tunefield.mcmc.chain import Key
from tunefield.mcmc.plan import Effort
from tunefield.mcmc.problem import prior_graph
from tunefield.mcmc.stacking import Workspace
from tunefield.model import Model, members, stacked_model

_LEAST_CELLS = 8  # with fewer, differences between models are chance
# Rungs of (λ, tail), from weak to strong. A tail is a multiple of the least that the prior allows.
_EDGES = [
    (0.02, 2),
    (0.1, 2),
    (0.4, 1.6),
    (1.5, 1.5),
    (5, 1.4),
    (14, 1.35),
    (32, 1.3),
    (32, 1.6),
    (32, 2.2),
]
_CURVES = [(0.2, 1.6), (1, 1.6), (3.5, 1.5), (11, 1.42)]
_GAIN_SLOPES = [0.0, 0.5, 1.0, 1.5]
_GAIN, _NOISE_AREA = 0.6, 25.0
_PRICE = 0.01  # the share of the error that a member must gain, to be worth its chains
# Under a strong λ, a heavy tail is too sure of its borders. So gentle members should have a share
# of the weight, and a stack with none of it must gain this much of the error.
_GENTLE_SMOOTHING, _GENTLE_WEIGHT, _BOLD_PRICE = 6, 0.35, 0.25


def choose_model(space: Workspace, key: Key, effort: Effort) -> tuple[Model, dict[str, Any]]:
    """Return the model, and the record of the choice. key is that of the fit's first chain."""
    if space.observations.exposure is not None:
        return choose_count_model(space, key, effort)
    check_proper(space.plain, space.graph, smoothed=True)
    if obstacle := find_obstacle(space.plain, space.graph):
        model = Model(calibrated=not residuals.is_noise_free(space.plain))
        return model, wording.no_choice(model, obstacle)
    search = _Search(space, key, effort)
    weights = search.run()
    if not weights:
        model = Model(calibrated=True)
        return model, wording.no_choice(model, "no candidate could be fitted", search.dropped)
    model = stacked_model(weights)
    return model, wording.choice(model, search.risk, search.dropped)


def find_obstacle(statistics: Statistics, graph: Graph) -> str | None:
    """Return why there is nothing to choose between, or None."""
    if graph.rank == 0:
        return "no cell has a neighbour"
    if np.count_nonzero(statistics.rank) < _LEAST_CELLS:
        return f"fewer than {_LEAST_CELLS} cells have data"
    if residuals.is_noise_free(statistics):
        return "the responses have no noise"
    n_known = np.count_nonzero(statistics.rank == statistics.least_squares.shape[1])
    if not residuals.shows_noise(statistics) and 2 * n_known < np.count_nonzero(statistics.rank):
        return "the cells have too few trials each to measure the noise"
    return None


class _Search:
    def __init__(self, space: Workspace, key: Key, effort: Effort) -> None:
        self.space, self.effort, self.noise = space, effort, space.noise(True)
        self.is_proportional = self.noise.proportional is not None
        self.risk = Risk(space, key, effort)
        self._ranks: dict[Model, int] = {}
        self.errors: dict[Model, float] = {}
        self.dropped: dict[Model, InputError] = {}

    def run(self) -> dict[Model, float]:
        statistics, graph = self.noise.statistics_for("measured"), self.space.graph
        variances = statistics.noise_variances
        assert variances is not None
        is_uneven = bool(np.std(np.log(variances)) > 0.1)
        base = Model(noise="measured", metric=True)
        if self.is_proportional:
            self._error(Model(stationary=True))
            if is_uneven:
                self._error(Model(stationary=True, gain_slope=0.5))
            if is_uneven and self.noise.maps is not None:
                self._error(Model(stationary=True, noise_area=_NOISE_AREA))
            if is_uneven or self.effort.rungs:
                base = self._try_cells(base, is_uneven)
        self._ladders(base, graph, _EDGES, start=5)
        if self._allows_curves(statistics):
            curved = replace(base, order=2)
            try:
                self._ladders(curved, prior_graph(graph, curved), _CURVES, start=3)
            except InputError as error:
                self.dropped[curved] = error
        if not self.errors:
            return {}
        found = sorted(self.errors, key=self.errors.__getitem__)
        trials, baseline = self.risk.trials, self.risk.baseline
        scale = max(self.errors[found[0]], trials[found[0]].optimism / baseline / 2)
        size = math.sqrt(max(graph.n_cells / self.effort.pilot_cells, 1))
        prices = [_PRICE * (0.5 if each.stationary else size * each.order) for each in found]
        # The rank of each member's boldness, which is 0 for a gentle one.
        ranks = np.array([self._ranks.get(each, 0) for each in found])
        weights = _mixtures(len(found), self.effort.members)
        top = np.max((weights > 0) * ranks, axis=1, keepdims=True)
        gentle = np.einsum("wk,k->w", weights, ranks == 0)
        edges = np.einsum("wk,k->w", weights, [not each.stationary for each in found])
        # A field blurs borders, so it must not outweigh bold edges that have found some either.
        share = np.where(top[:, 0] > 0, np.minimum(gentle, edges), 1)
        lack = np.maximum(1 - share / _GENTLE_WEIGHT, 0)
        costs = np.einsum("wk,k->w", weights > 0, prices) + _BOLD_PRICE * lack**2
        if self.noise.maps is not None:  # shared noise makes false borders, so the share is a must
            costs += lack
        costs[~((weights > 0) & (ranks <= np.maximum(top - 2, 0))).any(axis=1)] = 1e6
        best = weights[np.argmin(self.risk.of_mixtures(found, weights) + scale * costs)]
        return {each: weight for each, weight in zip(found, best, strict=True) if weight}

    def _try_cells(self, base: Model, is_uneven: bool) -> Model:
        """Try cells that depart from a map whose λ is learned. Return the other kinds' base."""
        cells = replace(base, private=True, gain=_GAIN, smoothing="em")
        slopes = _GAIN_SLOPES if is_uneven else [0.0]
        best = self._walk([replace(cells, gain_slope=slope) for slope in slopes], start=1)
        if best is None:
            return base
        trials, errors = self.risk.trials, self.errors
        for each in [each for each in errors if each.smoothing == "em"]:
            fixed = replace(each, smoothing=2 ** (round(4 * math.log2(trials[each].smoothing)) / 4))
            trials[fixed], errors[fixed] = trials[each], errors.pop(each)
        return replace(base, private=trials[best].departures > 0.05)

    def _ladders(self, base: Model, operator: Graph, rungs: list[Any], start: int) -> None:
        """Walk each prior of the registry that offers itself along some rungs."""
        statistics = self.noise.statistics_for("measured")
        for prior in (entry for entry in registry.REGISTRY if issubclass(entry, Prior)):
            offers = cache(partial(prior.candidates, operator, statistics))
            ladder = [
                replace(base, smoothing=smoothing, **changes)
                for smoothing, lightness in rungs
                for changes in offers(lightness)
            ]
            bold = [each for each in ladder if each.smoothing > _GENTLE_SMOOTHING]  # type: ignore[operator]
            self._ranks |= {each: rank for rank, each in enumerate(bold, 1)}
            if ladder and self._walk(ladder, start) in bold and self.effort.rungs:
                self._error(ladder[-len(bold) - 1])

    def _allows_curves(self, statistics: Statistics) -> bool:
        """They gain little in a volume, on scattered cells or under shared noise.

        Across holes they swing wide."""
        graph = self.space.graph
        return (
            graph.edges is not None
            and graph.mask is not None
            and graph.mask.squeeze().ndim < 3
            and self.noise.maps is None
            and graph.n_cells <= self.effort.curved_cells
            and np.mean(statistics.rank < statistics.least_squares.shape[1]) <= 0.05
        )

    def _walk(self, ladder: Sequence[Model], start: int) -> Model | None:
        """Step up the ladder while the error falls, or else down it, and return the best rung."""
        best = start = min(start, len(ladder) - 1)
        for step in (1, -1):
            while 0 <= best + step < len(ladder) and abs(best - start) < self.effort.rungs:
                if not self._error(ladder[best]) > self._error(ladder[best + step]):
                    break
                best += step
            if best != start:
                break
        return ladder[best] if math.isfinite(self._error(ladder[best])) else None

    def _error(self, member: Model) -> float:
        if member not in self.errors and member not in self.dropped:
            try:
                self.errors[member] = self.risk.of(member)
            except InputError as error:
                self.dropped[member] = error
        return self.errors.get(member, math.inf)


def _mixtures(count: int, most: int) -> Floats:
    """Return (mixtures, count) every set of weights, in twentieths, on at most that many members.

    None is under 0.15, as a smaller one is mostly the noise of the estimate.
    """
    found = []
    for size in range(1, min(most, count) + 1):
        parts = [(*some, 20 - sum(some)) for some in product(range(3, 18), repeat=size - 1)]
        shares = np.array([some for some in parts if some[-1] >= 3]) / 20
        for chosen in combinations(range(count), size):
            found.append(np.zeros((len(shares), count)))
            found[-1][:, chosen] = shares
    return np.concatenate(found)


def plain_model(model: Model, statistics: Statistics) -> Model:
    """Return the nearest model that one exact chain can sample, as `Sampler` needs."""
    lead = next((each for _, each in members(model) if not each.stationary), Model())
    if lead.noise != "measured":
        return lead
    is_uneven = residuals.is_uneven(statistics)
    plain = Model(noise="per-cell" if is_uneven else "shared", edge=lead.edge, order=lead.order)
    if is_uneven:
        plain = replace(plain, noise_prior=residuals.holding_prior(statistics))
    if lead.private or not isinstance(lead.smoothing, float):
        return replace(plain, edge="laplace")
    gram = statistics.cell_grams()[statistics.rank > 0].mean(axis=0)
    unit = math.sqrt(np.trace(gram) / len(gram)) if lead.metric else 1
    return replace(plain, edge_tail=lead.edge_tail, smoothing=lead.smoothing * unit)
