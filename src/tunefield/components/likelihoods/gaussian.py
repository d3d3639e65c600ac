"""Independent Gaussian noise, with one level for all cells or one for each."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tunefield._core.keys import Keys
from tunefield._core.residuals import Misfit
from tunefield._util.arrays import Floats, Indices
from tunefield.components.protocols import Arrays, Data, Fields, Likelihood
from tunefield.components.scales import ScaleConditional
from tunefield.data.sufficient import Statistics
from tunefield.errors import InputError
from tunefield.gmrf.conditional import Term
from tunefield.gmrf.solvers.base import Solver
from tunefield.graphs.graph import Graph

# Beyond this ratio of eigenvalues, rounding would blur the smallest in a rotation.
_WORST_CONDITION = 1e8
_SAMPLED_CELLS = 4096  # enough to find the size of the responses


class GaussianData(Data):
    """The sufficient statistics in the kernels' order, rotated to the eigenvectors of the mean Gᵢ.

    Where all Gᵢ are multiples of one matrix, that makes them diagonal.
    """

    def __init__(self, statistics: Statistics, order: Indices, model: Fields, graph: Graph) -> None:
        self.statistics, self.model = statistics, model
        self.design_scale = statistics.design_scale
        n_cells, m = statistics.least_squares.shape
        is_shared = statistics.gram.ndim == 2
        diagonal, self.rotation = diagonalize(
            statistics.gram if is_shared else statistics.gram.mean(0)
        )
        self.centre = _rotated(statistics.least_squares, self.rotation, order)
        # Under AR(1), the eigenvectors rotate with ρ.
        if is_shared and diagonal is not None and not model.autoregressive:
            self.diagonal = self.gram = diagonal
            self.centre *= self.gram[:, None]
            self.score = self.centre
            has_multiples = statistics.multiplicity is not None
            self.multiplicity = statistics.multiplicity[order] if has_multiples else None  # type: ignore[index]
        else:
            grams = statistics.cell_grams()[order]
            if self.rotation is not None:
                grams = np.einsum("cjk,ja->cak", grams, self.rotation)
                grams = np.einsum("cak,kb->cab", grams, self.rotation)
            self.gram = np.ascontiguousarray(grams[:, *np.tril_indices(m)].T)
            self.score = np.einsum("cjk,kc->jc", grams, self.centre, order="C")
            self.diagonal = self.multiplicity = None
        self.order = order
        self.total_residual = float(statistics.residual.sum())
        self.total_degrees = float(statistics.degrees.sum())
        self.noise_prior = _default_noise_prior(statistics, model)
        self.cell_bytes = 0 if model.noise == "shared" else 16
        self.residual: Floats | None = None
        if model.noise != "shared":
            self.residual = statistics.residual[order]
            self.shapes = model.cell_noise_prior[0] + statistics.degrees[order] / 2
        unsmoothed = n_cells if model.smoothing == 0 else n_cells - graph.rank
        if self.total_degrees + 2 * self.noise_prior[0] <= unsmoothed * m:
            raise InputError(
                f"The data cannot tell noise from tuning: {unsmoothed * m:,} coefficients are not "
                f"smoothed, and there are {self.total_degrees:,.0f} observations beyond the "
                "nuisance. Add trials or neighbours, or give Model a noise_prior."
            )

    def default_priors(self) -> dict[str, Any]:
        return {"noise_prior": self.noise_prior}

    def start(self, keys: Keys, threads: int) -> "GaussianNoise":
        return GaussianNoise(self, keys, threads)

    def least_squares(self) -> Floats:
        return self.statistics.determined_least_squares()

    def nuisance(
        self, mean: Floats, noise_variances: Floats, means: Arrays
    ) -> tuple[Floats, Floats, Floats, Floats]:
        return gaussian_nuisance(self.statistics, mean, noise_variances)


class GaussianNoise(Likelihood):
    """The updates of σ, and of each cell's ν."""

    def __init__(self, data: GaussianData, keys: Keys, threads: int) -> None:
        self.data, self.keys = data, keys
        self.misfit = Misfit(data.gram, data.centre, data.multiplicity, threads)
        self.term = Term(data.gram, data.score, data.multiplicity)
        if data.model.noise != "shared":
            self.cell_variances = np.ones(data.score.shape[1])
            self.term = Term(data.gram, data.score, np.empty_like(self.cell_variances), varies=True)
            self._scale_variances(1.0)

    def first_coefficients(self) -> Floats:
        data, statistics = self.data, self.data.statistics
        coefficients = data.centre.copy()
        if data.diagonal is not None:
            coefficients /= data.diagonal[:, None]
        is_unidentified = statistics.rank < len(coefficients)
        if is_unidentified.any() and not is_unidentified.all():
            is_unidentified = is_unidentified[data.order]
            middle = np.median(coefficients[:, ~is_unidentified], axis=1)
            coefficients[:, is_unidentified] = middle[:, None]
        freedom = data.total_degrees - statistics.rank.sum()
        variance = (
            data.total_residual / freedom if freedom > 0 else statistics.response_variance / 4
        )
        self.noise_sd = math.sqrt(variance + data.noise_prior[1] / max(data.total_degrees, 1))
        return coefficients

    def draw_coefficients(self, coefficients: Floats, solver: Solver) -> None:
        if self.cell_variances is None:
            self.known_misfit = solver.draw_and_measure(coefficients, self.noise_sd)
        else:
            solver.draw(coefficients, self.noise_sd)

    def update(self, coefficients: Floats, noise_sd: float) -> None:
        self._draw_cell_variances(coefficients, self.data.residual, self.data.total_residual)

    def _draw_cell_variances(
        self, coefficients: Floats, residual: Floats | None, total_residual: float
    ) -> None:
        """Draw ν. Each cell's squares are its residual plus the coefficients' misfit."""
        if self.cell_variances is None or residual is None:
            misfit, self.known_misfit = self.known_misfit, None
            self._total_squares = total_residual + (misfit or self.misfit.total(coefficients))
            return
        self._total_squares, self._total_precision = self.misfit.draw_variances(
            coefficients, residual, self.data.shapes, self.data.model.cell_noise_prior[1],
            self.noise_sd, self.keys, self.cell_variances,
        )  # fmt: skip

    def noise_conditionals(self) -> Iterator[ScaleConditional]:
        cost = self._total_squares / (2 * self.noise_sd**2)
        yield self._noise_prior().add(-self.data.total_degrees, -2, cost)
        if self.cell_variances is not None:
            # Only the priors tell σ from ν, so move σ once more with each cell's σν held.
            (shape, scale), n_cells = self.data.model.cell_noise_prior, len(self.cell_variances)
            held = self._noise_prior().add(2 * shape * n_cells, 2, scale * self._total_precision)
            yield held
            self._scale_variances(held.factor**-2)

    def snapshot(self) -> Arrays:
        return {} if self.cell_variances is None else {"cell_variances": self.cell_variances}

    def restore(self, snapshot: Arrays) -> None:
        if self.cell_variances is not None:
            self.cell_variances[:] = snapshot["cell_variances"]
            self._scale_variances(1.0)

    def _noise_prior(self) -> ScaleConditional:
        shape, scale = self.data.noise_prior
        return ScaleConditional().add(-2 * shape, -2, scale / self.noise_sd**2)

    def _scale_variances(self, factor: float) -> None:
        assert self.cell_variances is not None and self.term.weight is not None
        self.misfit.scale_variances(factor, self.cell_variances, self.term.weight)


def gaussian_nuisance(
    statistics: Statistics, mean: Floats, noise_variances: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return what `Data.nuisance` describes."""
    slope = statistics.nuisance_slope
    centre = statistics.nuisance_fit - np.einsum("...km,...m->...k", slope, mean)
    return centre, slope, statistics.nuisance_covariance, noise_variances


def diagonalize(gram: Floats) -> tuple[Floats | None, Floats | None]:
    """Return the eigenvalues and the rotation, if they are accurate and the rotation is needed."""
    values, vectors = np.linalg.eigh(gram)
    if not values[0] * _WORST_CONDITION > values[-1]:
        return None, None
    # Rounding must not pick the basis, or a checkpoint could not move to another machine.
    values, m = _merge_close(values), len(values)
    if values[0] == values[-1]:  # as with evenly spaced angles
        return values, np.eye(m) if m > 1 else None
    leading = (np.abs(vectors) > 0.51 * np.abs(vectors).max(axis=0)).argmax(axis=0)
    return values, vectors * np.sign(vectors[leading, np.arange(m)])


def _rotated(values: Floats, rotation: Floats | None, order: Indices) -> Floats:
    """Return (cells, m) values as (m, cells), in the kernels' order and basis."""
    ordered = values.take(order, axis=0)
    if rotation is None:
        return ordered.T.copy()
    return np.einsum("cj,jk->kc", ordered, rotation, order="C")  # BLAS's bits vary with its threads


def _merge_close(values: Floats) -> Floats:
    """Return sorted eigenvalues with rounding's differences removed, so they can share a factor."""
    merged = values.copy()
    for k in range(1, len(values)):
        if values[k] - merged[k - 1] < 1e-12 * values[k]:
            merged[k] = merged[k - 1]
    return merged


def _default_noise_prior(statistics: Statistics, model: Fields) -> tuple[float, float]:
    """Return κ and ε. A map that fits exactly sends σ to 0 at ε = 0, so ε has a floor."""
    own = statistics.least_squares[:: len(statistics.residual) // _SAMPLED_CELLS + 1]
    gram = statistics.gram.reshape(-1, own.shape[1], own.shape[1]).mean(axis=0)
    mean_square = (
        np.einsum("cj,jk,ck->", own, gram, own) / len(own) / max(statistics.degrees.max(), 1)
    )
    offsets = np.square(statistics.nuisance_fit[:_SAMPLED_CELLS]).sum(axis=1).mean()
    # Constant responses have no variance, but rounding still scatters them by their size.
    scale = max(statistics.response_variance, 1e-8 * mean_square, 1e-16 * offsets) or 1.0
    shape, given = model.noise_prior or (0.0, 1e-14 * scale)
    return shape, given or 1e-18 * scale
