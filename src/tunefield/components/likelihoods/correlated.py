"""Gaussian noise that cells share on each trial, or that is AR(1) from trial to trial, or both.

Given the factors, their loadings and ρ, whitening makes the noise independent again. So the map, σ
and ν have their usual updates, with the nuisance integrated out. Only the updates of ρ and of the
factors see a draw of the nuisance, and of the noise on missing trials; both are then forgotten.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tunefield._core.keys import Keys
from tunefield._core.residuals import Misfit
from tunefield._core.whitening import Whitener
from tunefield._util.arrays import Floats, Indices
from tunefield._util.linalg import unordered
from tunefield.components.likelihoods.autoregression import (
    JointConditional,
    LagSums,
    whitened_nuisance,
)
from tunefield.components.likelihoods.factors import LatentFactors, leading_components
from tunefield.components.likelihoods.gaussian import GaussianData, GaussianNoise
from tunefield.components.likelihoods.series import arrange_series, own_nuisance_fit
from tunefield.components.likelihoods.trends import polynomial_trends
from tunefield.components.protocols import Arrays, Fields
from tunefield.components.scales import ScaleConditional
from tunefield.data.observations import Observations
from tunefield.data.sufficient import Statistics
from tunefield.errors import InputError
from tunefield.gmrf.conditional import Term
from tunefield.gmrf.solvers.base import Solver
from tunefield.graphs.graph import Graph


class CorrelatedData(GaussianData):
    """The statistics of independent noise, and the residuals that they leave on every trial."""

    def __init__(
        self,
        observations: Observations,
        statistics: Statistics,
        order: Indices,
        model: Fields,
        graph: Graph,
    ) -> None:
        _check_model(model, statistics)
        super().__init__(statistics, order, model, graph)
        self.nullity = graph.n_cells - graph.rank
        self.series = series = arrange_series(observations, statistics, order, self.rotation)
        if model.autoregressive and not series.follows.any():
            raise InputError(
                "autoregressive=True links each trial to the one before it in its group, but no "
                "group has two trials. Give groups the run of each trial, or leave groups out."
            )
        self.own_map = self.centre if self.diagonal is None else self.centre / self.gram[:, None]
        self.has_data = np.sign(series.observed.sum(axis=1), dtype=float)[series.patterns]
        weights = np.ones(len(order))
        if self.residual is not None:
            weights /= self.residual / (self.residual.mean() or 1) + 0.1
        self.first_factors = leading_components(series, weights, model.factors)
        self.trends = polynomial_trends(graph, order) if model.factors else np.empty((0, 0))
        self.cell_bytes += 24 * len(self.trends)
        width = len(self.own_map) + model.factors
        self.cell_bytes += 8 * (6 * width + 2 * series.nuisance.shape[1] + 12)
        self.cell_bytes += 8 * width**2 * (len(series.observed) / len(order) + model.autoregressive)
        set_ups = len(series.observed) / len(order) * (width + series.nuisance.shape[1]) * width
        self.cell_seconds = (1.5e-4 + 3e-4 * model.factors**0.5) / len(order) + 2e-8 * width
        self.cell_seconds += 4e-10 * model.factors * len(self.trends) ** 2
        self.cell_seconds += 3e-10 * len(series.trials) * (width + 6 + set_ups)

    def start(self, keys: Keys, threads: int) -> "CorrelatedNoise":
        return CorrelatedNoise(self, keys, threads)

    def nuisance(
        self, mean: Floats, noise_variances: Floats, means: Arrays
    ) -> tuple[Floats, Floats, Floats, Floats]:
        if "_nuisance" not in means:
            return super().nuisance(mean, noise_variances, means)
        cells, columns = np.argsort(self.order), np.argsort(self.series.nuisance_columns)
        slope, covariance = self.statistics.nuisance_slope, self.statistics.nuisance_covariance
        if self.model.autoregressive:
            slope, covariance = whitened_nuisance(self.series, float(means["_autocorrelation"][0]))
            if self.rotation is not None:
                slope = np.einsum("pkj,mj->pkm", slope, self.rotation)
            patterns = self.series.patterns[cells] if len(slope) > 1 else 0
            slope = slope[:, columns][patterns]
            covariance = covariance[:, columns][:, :, columns][patterns]
        # Shared noise that the nuisance absorbs is as uncertain as private noise that it absorbs.
        scale = noise_variances + means.get("shared_noise_variances", 0)
        centre = own_nuisance_fit(self.statistics) + means["_nuisance"][np.ix_(cells, columns)]
        return centre, slope, covariance, scale


class CorrelatedNoise(GaussianNoise):
    """The updates of ρ, the factors and their loadings, around those of σ and ν."""

    data: CorrelatedData

    def __init__(self, data: CorrelatedData, keys: Keys, threads: int) -> None:
        super().__init__(data, keys, threads)
        m, n_cells = data.own_map.shape
        self.autocorrelation = 0.0
        self.factors = data.first_factors[0].copy()
        # The coefficients of the residuals' columns [X F]: the map's gap from least squares, and u.
        self._values = np.concatenate([np.zeros((m, n_cells)), data.first_factors[1]])
        self.loadings = self._values[m:]
        self._whitener = Whitener(data.series, self.factors, threads)
        self._shared: LatentFactors | None = None
        self._nuisance = np.zeros((n_cells, data.series.nuisance.shape[1]))
        self._squares = np.empty(n_cells)
        # The squares are found whole, so the map adds no misfit to them.
        self.misfit = Misfit(np.zeros(1), self._values[:1], data.multiplicity, threads)
        self.term = replace(self.term, score=np.empty((m, n_cells)))
        if data.model.autoregressive:
            self.term = Term(data.gram.copy(), self.term.score, self.term.weight, varies=True)
        self._whitener.refresh(0.0)
        self._refresh_term()

    def draw_coefficients(self, coefficients: Floats, solver: Solver) -> None:
        solver.draw(coefficients, self.noise_sd)
        if len(self.factors) and self._shared is None:
            arrays = self.data.series, self.factors, self.loadings, self.data.trends
            self._shared = LatentFactors(*arrays, self.data.nullity, solver.conditional)
        self._rng = np.random.Generator(np.random.PCG64(self.keys.take()))
        if self._shared is not None:
            self._shared.trade_with_map(
                coefficients, self.noise_sd, self.autocorrelation, self._rng
            )

    def joint_conditionals(self, coefficients: Floats) -> Iterator[ScaleConditional]:
        data, shared, whitener, values = self.data, self._shared, self._whitener, self._values
        np.subtract(coefficients, data.own_map, out=values[: len(coefficients)])
        weights = data.has_data
        if self.cell_variances is not None:
            weights = weights / self.cell_variances
        if shared is not None:
            shared.draw_stiffness(self.noise_sd, self._rng)
        sums = whitener.sum_noise(
            self.autocorrelation, values, weights, self.noise_sd, self.keys, self._nuisance
        )
        self._sums, self._weights = sums, weights
        if data.model.autoregressive:
            yield (joint := self._autocorrelation_conditional(sums[-2], sums[-1]))
            self.autocorrelation = joint.autocorrelation

    def update(self, coefficients: Floats, noise_sd: float) -> None:
        shared, whitener, values = self._shared, self._whitener, self._values
        sums, weights = self._sums, self._weights
        if shared is not None:
            variance = self.noise_sd**2
            shared.draw_factors(
                sums[:-2] / variance, weights / variance, self.autocorrelation, self._rng
            )
            whitener.redraw_absorbed(self.autocorrelation, self.keys)
            shared.trade_with_loadings(self.autocorrelation, self._rng)
        whitener.refresh(self.autocorrelation)
        if shared is not None:
            shared.draw_loadings(whitener, values, weights, self.noise_sd, self._rng)
        whitener.squares(values, self._squares)
        self._draw_cell_variances(values[:1], self._squares, float(self._squares.sum()))

    def noise_conditionals(self) -> Iterator[ScaleConditional]:
        yield from super().noise_conditionals()
        self._refresh_term()

    def traced(self) -> dict[str, float]:
        numbers = {}
        if self.data.model.autoregressive:
            numbers["autocorrelation"] = self.autocorrelation
        if len(self.factors):
            total = np.einsum("jc,jc->", self.loadings, self.loadings)
            numbers["shared_noise_sd"] = math.sqrt(total / self.loadings.shape[1])
        return numbers

    def averaged(self) -> Arrays:
        data = self.data
        arrays: Arrays = {}
        if len(self.factors):
            variances = np.einsum("jc,jc->c", self.loadings, self.loadings)
            arrays["shared_noise_variances"] = unordered(variances, data.order)
        if self._nuisance.size:
            arrays["_nuisance"] = self._nuisance
            if data.model.autoregressive:
                arrays["_autocorrelation"] = np.array([self.autocorrelation])
        return arrays

    def snapshot(self) -> Arrays:
        factors = np.empty_like(self.factors)
        factors[:, self.data.series.trials] = self.factors
        return super().snapshot() | {
            "autocorrelation": np.array(self.autocorrelation),
            "factors": factors,
            "loadings": self.loadings,
        }

    def restore(self, snapshot: Arrays) -> None:
        """Trials that were added after the snapshot start with no shared noise."""
        super().restore(snapshot)
        self.autocorrelation = float(snapshot["autocorrelation"])
        added = self.factors.shape[1] - snapshot["factors"].shape[1]
        factors = np.pad(snapshot["factors"], ((0, 0), (0, added)))
        self.factors[:] = factors[:, self.data.series.trials]
        self.loadings[:] = snapshot["loadings"]
        self._whitener.refresh(self.autocorrelation)
        self._refresh_term()

    def _autocorrelation_conditional(self, squares: Floats, products: Floats) -> JointConditional:
        follows, factors = self.data.series.follows, self.factors
        lagged = np.append(0, np.einsum("jt,jt->t", factors[:, 1:], factors[:, :-1]))
        conditional = self._noise_prior()
        return JointConditional(
            conditional.slope,
            conditional.weights,
            noise=LagSums.of(int(self.data.has_data.sum()), squares, products, follows),
            factors=LagSums.of(
                len(factors), np.einsum("jt,jt->t", factors, factors), lagged, follows
            ),
            noise_sd=self.noise_sd,
            autocorrelation=self.autocorrelation,
            rng=self._rng,
        )

    def _noise_prior(self) -> ScaleConditional:
        conditional = super()._noise_prior()
        return conditional if self._shared is None else self._shared.add_noise_terms(conditional)

    def scale_noise(self, factor: float) -> None:
        super().scale_noise(factor)
        if self._shared is not None:
            self._shared.stiffness *= factor**2

    def _refresh_term(self) -> None:
        data, term = self.data, self.term
        grams = term.gram if data.model.autoregressive else None
        self._whitener.map_term(data.own_map, self.loadings, grams, term.score)
        if data.multiplicity is not None:  # the term's weight carries it
            np.divide(term.score, data.multiplicity, out=term.score, where=data.multiplicity > 0)


def _check_model(model: Fields, statistics: Statistics) -> None:
    if model.noise == "repeats":
        raise InputError(
            'noise="repeats" needs independent trials, so it cannot go with factors or '
            'autoregressive=True. Use noise="per-cell" or "shared".'
        )
    spare = int((statistics.degrees - statistics.rank).max())
    most = min(spare, int(np.count_nonzero(statistics.degrees))) - 1
    if model.factors > max(most, 0):
        raise InputError(
            f"factors is {model.factors}, but these data allow at most {max(most, 0)}: there must "
            f"be more cells than factors, and more spare trials. The design and the nuisance leave "
            f"{spare} spare. Use fewer factors, or add trials."
        )
