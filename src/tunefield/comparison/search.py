"""The search among models: the noise first, then the edges, the smoothing and the order."""

import math
from dataclasses import replace

import numpy as np

from tunefield.comparison import residuals
from tunefield.comparison.scoring import Judge, Score
from tunefield.errors import InputError
from tunefield.graphs.graph import Graph
from tunefield.model import Model
from tunefield.sufficient import Statistics

# λ is tried at multiples of its posterior mean. Beyond the last of these the error hardly falls,
# and the intervals become too narrow.
_STRONGER = {1: (1.5, 2.25), 2: (1.6,)}
_WEAKER = (0.6, 0.35, 0.15, 0.05)
# The gains, as shares of the posterior variance, for which a model replaces a simpler one.
_MARGIN, _ORDER_MARGIN = 0.02, 0.1
_MOST_SECOND_ORDER_ROWS = 400_000  # beyond it, their time and memory outweigh their gain
_MOST_NEIGHBOURS = 24  # the Laplacian's cost grows as their square
_MOST_UNSETTLED = 0.05  # of the cells. Second differences swing wide across holes.


class Search:
    """Finds a good model for a whole map, with a judge that may see only patches of it.

    Attributes:
        is_uneven: Whether the noise differs clearly between cells.
    """

    def __init__(self, judge: Judge, statistics: Statistics, graph: Graph) -> None:
        self.judge, self._graph = judge, graph
        self.is_uneven = residuals.is_uneven(statistics)
        self._m = statistics.least_squares.shape[1]
        self._unsettled = np.flatnonzero(statistics.rank < self._m)

    def run(self) -> Model:
        """Return the choice. Raises InputError if not even the plainest model can be scored."""
        laplace = self._choose_noise()
        student = self._with_heavy_tail(laplace)
        kinds = [laplace] if self._score(student) is None else [laplace, student]
        best = self.tune(min(kinds, key=lambda model: self.judge.score(model).total))
        if self.judge.folds:  # real noise can favour either kind, once λ suits it
            best = self._better(*(self.tune(kind) for kind in kinds))
        if self._allows_second_order():
            curved = self._with_heavy_tail(replace(laplace, order=2))
            score, held = self._score(curved), self.judge.score(best)
            if score is not None and score.total < held.total + _ORDER_MARGIN * held.spread:
                best = self._better(best, self.tune(curved), _ORDER_MARGIN)
        return best

    def tune(self, model: Model) -> Model:
        """Return the model with λ fixed at a better value than its own, if there is one."""
        own, best = self.judge.score(model).smoothing, model
        for factors in (_STRONGER[model.order], _WEAKER):
            for factor in factors:
                rival = replace(model, smoothing=self._rounded(factor * own))
                if self._better(best, rival) is not rival:
                    break
                best = rival
            if best is not model:
                break
        return best

    def _choose_noise(self) -> Model:
        judge = self.judge
        models = [Model()]
        if self.is_uneven:
            models.insert(0, Model(noise="per-cell"))  # in a tie, its intervals are the truer
            if judge.folds and self._design_misses_tuning():
                models.insert(0, Model(noise="repeats"))
        elif not residuals.shows_noise(judge.statistics):
            models.append(Model(noise="per-cell"))
        judge.score(Model())
        models = [model for model in models if self._score(model) is not None]
        best = models[0]
        for rival in models[1:]:
            best = self._better(best, rival)
        return best

    def _design_misses_tuning(self) -> bool:
        try:
            both = self.judge.statistics, self.judge.pure
        except InputError:
            return False
        total, pure = (each.residual.sum() / residuals.freedom(each).sum() for each in both)
        return bool(total > 1.03 * pure)

    def _with_heavy_tail(self, model: Model) -> Model:
        """Return the model with Student edges, whose tail is well within what a prior allows."""
        graph, m = self._graph, self._m
        rows = graph.n_edges if model.order == 1 else self._second_order_rows()
        least = graph.rank * m / rows
        tail = max(1.5 * least, least + model.order / 2)
        if len(self._unsettled):
            # Only its edges hold a cell without data, and together they must give it a variance.
            degree = np.bincount(graph.operator.indices, minlength=graph.n_cells)
            tail = max(tail, (m + 3) / max(degree[self._unsettled].min(), 1))
        return replace(model, edge="student", edge_tail=round(float(tail), 1))

    def _second_order_rows(self) -> float:
        """Return about how many rows order=2 has."""
        graph = self._graph
        if graph.mask is None:
            return graph.n_cells
        dims = graph.n_edges / graph.n_cells
        return max(graph.n_edges * (dims + 1) / 2, graph.rank)

    def _allows_second_order(self) -> bool:
        graph = self._graph
        return (
            graph.edges is not None
            and self._second_order_rows() <= _MOST_SECOND_ORDER_ROWS
            and len(self._unsettled) <= _MOST_UNSETTLED * graph.n_cells
            and np.bincount(graph.edges.ravel()).max() <= _MOST_NEIGHBOURS
        )

    def _better(self, holder: Model, rival: Model, margin: float = _MARGIN) -> Model:
        """Return the rival if its error is clearly the lower, and otherwise the holder."""
        held, score = self.judge.score(holder), self._score(rival)
        if score is None:
            return holder
        gain, error = score.gain_over(held)
        return rival if gain > max(margin * held.spread, 0.5 * error) else holder

    def _score(self, model: Model) -> Score | None:
        try:
            score = self.judge.score(model)
        except InputError:
            return None
        return score if math.isfinite(score.total) else None

    def _rounded(self, smoothing: float) -> float:
        """Return λ on a grid that follows the design's units, so that rounding cannot move it."""
        unit = math.sqrt(self.judge.statistics.design_scale)
        return unit * 2 ** (round(8 * math.log2(smoothing / unit)) / 8)
