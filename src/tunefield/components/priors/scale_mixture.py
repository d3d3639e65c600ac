"""Priors that are Gaussian given a weight for each edge: scale mixtures of normals.

References
----------
.. [1] Andrews and Mallows (1974). Scale mixtures of normal distributions. JRSS B 36.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from tunefield._core import edges
from tunefield._core.keys import BLOCK
from tunefield._core.scales import slice_factor
from tunefield._core.stretch import stretch, stretch_terms
from tunefield._util.arrays import Floats
from tunefield.components.protocols import Arrays, Block, Component, Fields
from tunefield.components.scales import ScaleConditional
from tunefield.data.sufficient import Statistics
from tunefield.errors import Caution
from tunefield.gmrf.conditional import Conditional
from tunefield.graphs.graph import Graph

ANNEALING = 50  # iterations


@dataclass(frozen=True)
class PriorSettings:
    """A model's prior on the map, with its defaults filled in.

    Attributes
    ----------
    smoothing
        A fixed λ, None to sample it, or "em".
    power
        R·m, the power of λ/σ.
    shape, rate
        The r and δ of λ² ~ Gamma(r, δ).
    unit
        The λ that follows the design's units, √mean(X²).
    can_stretch
        Whether the likelihood of the map is a fixed Gaussian.
    """

    model: Fields
    smoothing: float | str | None
    power: float
    shape: float
    rate: float
    unit: float
    can_stretch: bool

    @classmethod
    def of(
        cls, model: Fields, graph: Graph, m: int, design_scale: float, can_stretch: bool
    ) -> "PriorSettings":
        rank = graph.rank if model.normalization == "rank" else graph.n_edges
        design_scale = design_scale or 1.0
        shape, rate = model.smoothing_prior or (1.0, 1e-3 / design_scale)
        power = 0 if model.smoothing == 0 else rank * m
        return cls(model, model.smoothing, power, shape, rate, math.sqrt(design_scale), can_stretch)


class Prior(Component, Block):
    """The density t^power · Π f(t‖Δ‖) of the map, where t = λ/σ. A subclass gives f.

    f(u) is a mixture over g of exp(-g·u²/2), and an edge's weight is λ²g. The moves of σ and λ hold
    g, so the weights are stale after them.

    Attributes
    ----------
    degree
        The power of t in -log density: 2 given g, or 1 for Laplace edges without it.
    """

    switch = "edge"
    degree: ClassVar[int] = 2

    @classmethod
    def log_density(cls, jumps: Floats, model: Fields, m: int) -> Floats:
        """Return log f of jumps u = λ‖Δ‖/σ, but for a constant. The exactness tests use it."""
        raise NotImplementedError

    @classmethod
    def check_proper(cls, model: Fields, graph: Graph, statistics: Statistics) -> list[Caution]:
        """Raise InputError if f's tail leaves the posterior improper, and return lesser doubts."""
        return []

    @classmethod
    def candidates(
        cls, graph: Graph, statistics: Statistics, lightness: float
    ) -> list[dict[str, Any]]:
        """Return the changes to a model with which "auto" should try this prior.

        lightness is how light a tail it wants, as a multiple of the heaviest that is proper.
        """
        return []

    def draw_precisions(self, jumps: Floats, rng: np.random.Generator) -> Floats:
        """Return a draw of each edge's g, given its jump u."""
        raise NotImplementedError

    def typical_precisions(self, jumps: Floats) -> Floats:
        """Return roughly the geometric mean of g given u, which is how hard random edges hold."""
        rng = np.random.default_rng(0)
        return np.exp(np.mean([np.log(self.draw_precisions(jumps, rng)) for _ in range(8)], 0))

    def __init__(self, settings: PriorSettings, conditional: Conditional) -> None:
        self.settings, self._conditional = settings, conditional
        layout = conditional.layout
        self.smoothing = settings.smoothing if isinstance(settings.smoothing, float) else 1.0
        self.jump_scale = 1.0  # the t at which the jumps were measured
        self.history: list[float] = []  # of log λ, under EM
        self.stretches = False
        self.anneals = True
        self._is_measured = settings.model.noise == "measured"
        self._weights_smoothing = 1.0  # the λ that drew the weights
        self._mean = np.zeros(len(conditional.term.score))
        self._cost = 0.0
        self._jumps = np.zeros(layout.n_edges, np.float32)
        self._partials = np.zeros(2 * len(layout.ordering.links.starts) + layout.n_edges // BLOCK)

    def start(self, coefficients: Floats, noise_sd: float, scatter: float) -> None:
        """Measure the first map, and unless λ is fixed, start it at scatter times what suits it."""
        settings = self.settings
        if not isinstance(settings.smoothing, float):
            total = self._measure_jumps(coefficients, settings.unit / noise_sd, None)
            suited = min(settings.power / total, 30) if total > 0 and settings.power else 1
            self.smoothing = scatter * suited * settings.unit
        self._conditional.weights[:] = self.smoothing**2
        self._weights_smoothing = self.smoothing
        self._measure(coefficients, noise_sd)

    def draw_weights(
        self, noise_sd: float, scale_mean: NDArray[np.float32] | None, count: int
    ) -> None:
        """Draw every edge's weight, and fold its τ into scale_mean as draw number count."""
        self._weights_smoothing = self.smoothing
        if self.smoothing > 0:
            self._fill_weights(self._rescale(noise_sd), scale_mean, 1 / max(count, 1))
            self._conditional.couple()
        elif scale_mean is not None and count == 1:
            scale_mean[:] = np.inf

    def typical_weights(self, noise_sd: float, out: Floats) -> None:
        """Overwrite out with each edge's typical weight, given the map."""
        np.multiply(self._jumps, self._rescale(noise_sd), out=out)
        np.multiply(self.typical_precisions(out), self.smoothing**2, out=out)

    def update(self, coefficients: Floats, noise_sd: float) -> None:
        if self.stretches:
            self._stretch(coefficients, noise_sd)
        self._measure(coefficients, noise_sd)

    def add_noise_terms(self, conditional: ScaleConditional, noise_sd: float) -> ScaleConditional:
        """Add its terms to a move of σ. A sampled λ moves too, as the map identifies only t."""
        settings = self.settings
        if settings.smoothing is None:
            return conditional.add(2 * settings.shape, 2, settings.rate * self.smoothing**2)
        return conditional.add(-settings.power, -self.degree, self._cost_now(noise_sd))

    def scale_noise(self, factor: float) -> None:
        """Follow a move of σ."""
        if self.settings.smoothing is None:
            self.smoothing *= factor

    def smoothing_conditional(self, noise_sd: float) -> ScaleConditional:
        """Return the full conditional of a factor on λ."""
        settings = self.settings
        conditional = ScaleConditional().add(settings.power, self.degree, self._cost_now(noise_sd))
        return conditional.add(2 * settings.shape, 2, settings.rate * self.smoothing**2)

    def adapt(self, coefficients: Floats, noise_sd: float) -> None:
        """Enable the joint rescaling move when the likelihood is weak."""
        settings, conditional = self.settings, self._conditional
        if settings.can_stretch and settings.smoothing is None and conditional.grounding is None:
            square = stretch_terms(conditional.level, coefficients, self._mean, self._partials)[0]
            self.stretches = square / noise_sd**2 < settings.power

    def anneal(self, iteration: int) -> None:
        """Raise a fixed λ gradually in warm-up. At once, a heavy tail would freeze in noise."""
        target = self.settings.smoothing
        if self.anneals and self._is_measured and isinstance(target, float):
            start = min(self.settings.unit, target)
            self.smoothing = target * (start / (target or 1)) ** max(1 - iteration / ANNEALING, 0)

    def maximize_smoothing(self, noise_sd: float) -> None:
        """Take a step of stochastic EM, if λ is to be set by empirical Bayes.

        References
        ----------
        .. [1] Casella (2001). Empirical Bayes Gibbs sampling. Biostatistics 2.
        """
        settings = self.settings
        if settings.smoothing == "em" and settings.power:
            cost = max(self.degree * self._cost_now(noise_sd), 1e-300)
            best = self.smoothing * (settings.power / cost) ** (1 / self.degree)
            self.smoothing = min(best, 1e4 * settings.unit)  # a flat map would send it to infinity
            self.history.append(math.log(self.smoothing))

    def end_warmup(self) -> None:
        """End EM. Each of its steps saw one draw, so λ becomes the mean of their later half."""
        if isinstance(self.settings.smoothing, float):
            self.smoothing = self.settings.smoothing
        elif self.history:
            self.smoothing = math.exp(np.mean(self.history[len(self.history) // 2 :]))
            self.history = []

    def snapshot(self) -> Arrays:
        names = "smoothing", "jump_scale", "smoothing_history", "stretches"
        values = self.smoothing, self.jump_scale, self.history, self.stretches
        return dict(zip(names, map(np.array, values), strict=True))

    def restore(self, snapshot: Arrays) -> None:
        self.smoothing, self.stretches = float(snapshot["smoothing"]), bool(snapshot["stretches"])
        self.history = snapshot["smoothing_history"].tolist()
        coefficients = np.ascontiguousarray(snapshot["coefficients"])
        self._measure_jumps(coefficients, float(snapshot["jump_scale"]), None)

    def _fill_weights(
        self, rescale: float, scale_mean: NDArray[np.float32] | None, rate: float
    ) -> None:
        """Draw the weights, where u = rescale·jumps. A prior with a kernel overrides this."""
        weights, rng = self._conditional.weights, self._conditional.keys.take()
        jumps = rescale * self._jumps.astype(np.float64)
        weights[:] = self.smoothing**2 * self.draw_precisions(jumps, np.random.default_rng(rng))
        if scale_mean is not None:
            scale_mean += rate * (weights**-0.5 - scale_mean)

    def _fill_by_kernel(self, tail: float, rescale: float, scale_mean: Any, rate: float) -> None:
        field = self._conditional
        edges.draw_weights(
            self._jumps, rescale, self.smoothing, tail, field.keys, field.weights, scale_mean, rate,
            field.threads,
        )  # fmt: skip

    def _measure(self, coefficients: Floats, noise_sd: float) -> None:
        """Take the jumps and the cost of a new map."""
        if self.smoothing > 0:
            # With σ and λ both fixed, no update reads the cost.
            is_fixed = self._is_measured and isinstance(self.settings.smoothing, float)
            weights = self._conditional.weights if self.degree == 2 and not is_fixed else None
            total = self._measure_jumps(coefficients, self.smoothing / noise_sd, weights)
            self._cost = total if weights is None else total / (2 * self._weights_smoothing**2)

    def _measure_jumps(self, coefficients: Floats, scale: float, weights: Floats | None) -> float:
        self.jump_scale, conditional = scale, self._conditional
        arrays = weights, self._jumps, self._partials
        rows = conditional.layout.rows(conditional.threads)
        return edges.measure_jumps(rows, coefficients, scale, *arrays, conditional.threads)

    def _stretch(self, coefficients: Floats, noise_sd: float) -> None:
        """Stretch the map about its mean by c and divide λ by c, which keeps every λ‖Δ‖.

        On a nearly flat map, λ and the jumps are so strongly dependent that both mix slowly.

        References
        ----------
        .. [1] Liu and Sabatti (2000). Generalised Gibbs sampler and multigrid Monte Carlo for
           Bayesian computation. Biometrika 87.
        """
        settings, conditional = self.settings, self._conditional
        square, linear = stretch_terms(conditional.level, coefficients, self._mean, self._partials)
        freedom = coefficients.size - len(coefficients)
        move = ScaleConditional().add(freedom - settings.power, 2, square / (2 * noise_sd**2))
        move.add(0, 1, -linear / noise_sd**2)
        move.add(-2 * settings.shape, -2, settings.rate * self.smoothing**2)
        factor = slice_factor(move.slope, move.weights, conditional.keys)
        stretch(conditional.level, self._mean, factor, coefficients)
        self.smoothing /= factor

    def _rescale(self, noise_sd: float) -> float:
        return self.smoothing / noise_sd / self.jump_scale

    def _cost_now(self, noise_sd: float) -> float:
        return self._cost * self._rescale(noise_sd) ** self.degree
