"""The search among models: noise levels, edges and smoothing, correlated noise, and order."""

import math
from dataclasses import replace

import numpy as np

from tunefield.comparison import residuals
from tunefield.comparison.scoring import Judge, Score
from tunefield.errors import InputError
from tunefield.graphs.graph import Graph
from tunefield.model import Model, is_plain
from tunefield.sufficient import Statistics

# λ is tried at multiples of its posterior mean, by order. With white noise the error hardly falls
# beyond these, and the intervals become too narrow. Noise that lasts over trials calls for more.
_STRONGER, _STRONGEST = {1: (1.5, 2.25), 2: (1.6,)}, (3.4, 5.0)
_WEAKER = (0.6, 0.35, 0.15, 0.05)
# A rival must gain this share of the posterior variance, and this many standard errors. A model
# that is slower to fit must gain more.
_MARGIN, _WIDE_MARGIN = (0.02, 0.5), (0.1, 2.0)
_STICKIEST = 0.3  # a pilot that mixes worse than this underrates its own error
_MOST_SECOND_ORDER_ROWS = 400_000  # beyond it, their time and memory outweigh their gain
_LEAST_SECOND_ORDER_LENGTH = 100  # they do not settle in a shorter pilot
_MOST_UNSETTLED = 0.05  # of the cells. Second differences swing wide across holes.
_MOST_RESPONSES = 2_000_000  # for the models whose every iteration reads them all
_LEAST_AUTOCORRELATION, _MOST_FACTORS = 0.25, 16


class Search:
    """Finds a good model for a whole map, with a judge that may see only patches of it.

    Attributes:
        is_uneven: Whether the residuals' variance differs clearly between cells.
    """

    def __init__(
        self, judge: Judge, statistics: Statistics, graph: Graph, found: residuals.Correlations
    ) -> None:
        """statistics and graph are those of the whole map."""
        self.judge, self._graph, self._found = judge, graph, found
        self.is_uneven = residuals.is_uneven(statistics)
        self._noise_prior = residuals.holding_prior(statistics)
        self._m = statistics.least_squares.shape[1]
        self._unsettled = np.flatnonzero(statistics.rank < self._m)

    def run(self) -> Model:
        """Return the choice. Raises InputError if not even the plainest model can be scored."""
        judge = self.judge
        laplace = self._choose_noise()
        student = self._with_heavy_tail(laplace)
        if try_score(judge, student) is None:
            student = laplace
        if judge.folds:  # real noise can favour either kind of edge, once λ suits it
            is_bold = self._found.trials > 0
            best = _better(judge, tune(judge, laplace, is_bold), tune(judge, student, is_bold))
            best = self._try_correlated_noise(best, _better(judge, laplace, student))
        else:
            # Heavy tails gain more from a stronger λ, so they need only be level before it.
            is_level = _better(judge, student, laplace, _WIDE_MARGIN) is student
            best = _better(judge, laplace, tune(judge, student if is_level else laplace))
        if is_plain(best) and self._allows_second_order():
            best = self._try_second_order(best, self._with_heavy_tail(replace(laplace, order=2)))
        if not judge.folds and best.edge == "student" and best.smoothing is None:
            # A sampled λ mixes slowly under heavy tails, so it is held at its mean.
            fixed = replace(best, smoothing=_rounded(judge, judge.score(best).smoothing))
            judge.scores[fixed], best = judge.scores.pop(best), fixed
        return best

    def candidates(self) -> list[Model]:
        """Run the search, and return every model that it scored."""
        self.run()
        return [model for model, score in self.judge.scores.items() if math.isfinite(score.total)]

    def _choose_noise(self) -> Model:
        judge, prior = self.judge, self._noise_prior
        models = [Model()]
        if self.is_uneven:  # in a tie, the intervals of per-cell noise are the truer
            models.insert(0, Model(noise="per-cell", noise_prior=prior))
            if judge.folds and self._design_misses_tuning():
                models.insert(0, Model(noise="repeats", noise_prior=prior))
        elif not residuals.shows_noise(judge.statistics):
            models.append(Model(noise="per-cell"))
        judge.score(Model())
        best, *rivals = [model for model in models if try_score(judge, model) is not None] or [
            Model()
        ]
        for rival in rivals:
            best = _better(judge, best, rival)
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
            ends = graph.operator.indices if graph.edges is None else graph.edges.ravel()
            degree = np.bincount(ends, minlength=graph.n_cells)[self._unsettled].min()
            tail = max(tail, (m + 3) / max(degree, 1))
        return replace(model, edge="student", edge_tail=round(float(tail), 1))

    def _second_order_rows(self) -> float:
        """Return about how many second differences the lattice has."""
        graph = self._graph
        dims = graph.n_edges / graph.n_cells
        return max(graph.n_edges * (dims + 1) / 2, graph.rank)

    def _allows_second_order(self) -> bool:
        """The Laplacian of scattered cells is left out: it gains little, and covers badly."""
        graph = self._graph
        return (
            graph.edges is not None
            and graph.mask is not None
            and self.judge.length(Model()) >= _LEAST_SECOND_ORDER_LENGTH
            and self._second_order_rows() <= _MOST_SECOND_ORDER_ROWS
            and len(self._unsettled) <= _MOST_UNSETTLED * graph.n_cells
        )

    def _try_second_order(self, best: Model, curved: Model) -> Model:
        if not self.judge.affords(curved):
            return best
        score, held = try_score(self.judge, curved), self.judge.score(best)
        if (
            score is None
            or score.stickiness > _STICKIEST
            or score.total > held.total + 0.1 * held.spread
        ):
            return best
        return _better(self.judge, best, tune(self.judge, curved), _WIDE_MARGIN)

    def _try_correlated_noise(self, best: Model, base: Model) -> Model:
        """Add AR(1) noise and factors to a model that samples λ, if the residuals point to them."""
        if self._graph.n_cells * self.judge.observations.n_trials > _MOST_RESPONSES:
            return best
        if base.noise == "repeats":
            base = replace(base, noise="per-cell")
        if self._found.trials > _LEAST_AUTOCORRELATION:
            best = self._if_it_helps(best, replace(base, autoregressive=True))
        base = replace(base, autoregressive=best.autoregressive)
        count = min(self._found.sources, _MOST_FACTORS)
        while 0 < count <= _MOST_FACTORS:
            best = self._if_it_helps(best, replace(base, factors=count))
            count = count + max(count // 2, 1) if best.factors == count else 0
        return best

    def _if_it_helps(self, best: Model, rival: Model) -> Model:
        judge = self.judge
        helps = judge.affords(rival) and _better(judge, best, rival, _WIDE_MARGIN) is rival
        return tune(judge, rival) if helps else best


def tune(judge: Judge, model: Model, is_bold: bool = False) -> Model:
    """Return a model that samples λ, or the same with λ fixed at a value that predicts better."""
    own, best = judge.score(model).smoothing, model
    stronger = _STRONGER[model.order] + _STRONGEST * is_bold
    for factors in (stronger, _WEAKER):
        for factor in factors:
            rival = replace(model, smoothing=_rounded(judge, factor * own))
            margin = _WIDE_MARGIN if factor in _STRONGEST else _MARGIN
            if _better(judge, best, rival, margin) is not rival:
                break
            best = rival
        if best is not model:
            break
    return best


def _better(
    judge: Judge, holder: Model, rival: Model, margin: tuple[float, float] = _MARGIN
) -> Model:
    """Return the rival if its error is clearly the lower, and otherwise the holder."""
    held, score = judge.score(holder), try_score(judge, rival)
    if score is None or (rival.order == 2 and score.stickiness > _STICKIEST):
        return holder
    gain, error = score.gain_over(held)
    return rival if gain > max(margin[0] * held.spread, margin[1] * error) else holder


def try_score(judge: Judge, model: Model) -> Score | None:
    """Return a model's score, or None if these data do not allow it."""
    try:
        score = judge.score(model)
    except InputError:
        return None
    return score if math.isfinite(score.total) else None


def _rounded(judge: Judge, smoothing: float) -> float:
    """Return λ on a grid that follows the design's units, so that rounding cannot move it."""
    unit = math.sqrt(judge.statistics.design_scale)
    return unit * 2 ** (round(8 * math.log2(smoothing / unit)) / 8)
