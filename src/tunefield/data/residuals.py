"""What the least-squares residuals say about the noise."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats
from tunefield._util.linalg import lower_factors, of_cells, stride
from tunefield.data.folds import Fold
from tunefield.data.observations import Observations
from tunefield.data.sufficient import Statistics
from tunefield.graphs.graph import Graph
from tunefield.graphs.topology import Cells, neighbour_pairs

_MOST_PAIRS, _MOST_VALUES, _MOST_ROWS = 4000, 500_000, 200
_LARGE_SHARE = 0.08
_MOST_CONDITIONS = 500
# A departure from the simplest noise counts if it exceeds both this and its sampling error.
_SLIGHT, _STANDARD_ERRORS = 0.04, 3.5


@dataclass(frozen=True)
class Correlations:
    """Mean correlations of residuals. Each is 0 unless it is clearly more than chance gives.

    Attributes
    ----------
    neighbours
        Between neighbouring cells, on one trial.
    trials
        Between one trial and the next, in one cell.
    sources
        How many patterns over cells each hold a large share of the residuals' variance.
    """

    neighbours: float
    trials: float
    sources: int

    @property
    def is_white(self) -> bool:
        return not (self.neighbours or self.trials or self.sources)


def freedom(statistics: Statistics) -> Floats:
    """Return (cells,) the degrees of freedom of each cell's residual."""
    return statistics.degrees - statistics.rank


def shows_noise(statistics: Statistics) -> bool:
    """Return whether most cells with data have more trials than their own fit uses up."""
    return bool(2 * np.count_nonzero(freedom(statistics)) > np.count_nonzero(statistics.rank))


def is_noise_free(statistics: Statistics) -> bool:
    """Return whether the responses are all equal, or least squares fits them to rounding error."""
    total = statistics.response_variance * statistics.degrees.sum()
    return not total or (shows_noise(statistics) and statistics.residual.sum() < 1e-12 * total)


def holding_prior(statistics: Statistics) -> tuple[float, float] | None:
    """Return a prior that holds σ near the typical noise, if noiseless cells would draw it to 0."""
    is_noiseless, counts = statistics.is_noiseless(), freedom(statistics)
    is_noisy = ~is_noiseless & (counts > 0)
    if not (is_noiseless.any() and is_noisy.any()):
        return None
    shape = float(statistics.degrees[is_noiseless].sum()) / 2
    return shape, 2 * shape * float(np.median(statistics.residual[is_noisy] / counts[is_noisy]))


def is_uneven(statistics: Statistics) -> bool:
    """Return whether the cells' residual variances differ by more than chance."""
    counts = freedom(statistics)
    if not shows_noise(statistics) or not statistics.residual.any():
        return False
    pooled = statistics.residual.sum() / counts.sum()
    residual, counts = statistics.residual[counts > 0], counts[counts > 0]
    excess = np.mean((residual / counts / pooled - 1) ** 2 - 2 / counts)
    error = math.sqrt(np.mean(8 / counts**2 + 48 / counts**3) / len(counts))  # of χ² variables
    return _is_clear(excess, error)


def folds_disagree(statistics: Statistics, fold: Fold) -> bool:
    """Return whether two parts of the trials differ by more, or less, than white noise allows.

    Noise that drifts makes them differ by more. Tuning that the design misses swells the residuals
    alike in both, so they differ by less.
    """
    counts, parts = freedom(statistics), (fold.training, fold.test)
    spent = counts - sum(freedom(part) for part in parts)
    gained = statistics.residual - sum(part.residual for part in parts)
    is_used = (spent > 0) & (statistics.residual > 0)
    if not is_used.any():
        return False
    total = spent[is_used].sum()
    ratio = np.sum(gained[is_used] * counts[is_used] / statistics.residual[is_used]) / total
    return _is_clear(abs(ratio - 1), math.sqrt(2 / total))


def looks_white(found: Correlations, statistics: Statistics, folds: list[Fold]) -> bool:
    """Return whether the residuals look independent, as Stein's estimate needs."""
    return found.is_white and not (folds and folds_disagree(statistics, folds[0]))


def correlations(
    observations: Observations, statistics: Statistics, graph: Graph, *, sources: bool = True
) -> Correlations:
    """Measure the correlations on a sample of the graph's pairs of neighbours.

    Counting the sources takes most of the time. Without sources, their number is left at 0.
    """
    counts = freedom(statistics)
    is_usable = (counts > 0) & (statistics.residual > 0)
    pairs = neighbour_pairs(graph)
    if not is_usable.all():
        pairs = pairs[is_usable[pairs].all(axis=1)]
    if not len(pairs):
        return Correlations(0.0, 0.0, 0)
    size = min(len(pairs), _MOST_PAIRS, max(_MOST_VALUES // observations.n_trials, 16))
    cells, others = np.random.default_rng(0).choice(pairs, size, replace=False).T
    one, other = (unit_residuals(observations, statistics, each) for each in (cells, others))
    typical = counts[cells].mean()
    across = float(np.einsum("ct,ct->", one, other)) / size
    along = float(np.einsum("ct,ct->", one[:, 1:], one[:, :-1])) / size
    # The fit itself correlates successive residuals, by at most its share of the trials.
    share = 1 - typical / np.isfinite(observations.responses[cells]).sum(axis=1).mean()
    beyond_fit = abs(along) - share / (1 - share)
    firsts = np.sort(np.unique(cells, return_index=True)[1])
    return Correlations(
        across * _is_clear(abs(across), (size * typical) ** -0.5),
        along * _is_clear(beyond_fit, (len(firsts) * typical) ** -0.5),
        _count_sources(one[firsts[:_MOST_ROWS]], typical) if sources else 0,
    )


def _count_sources(rows: Floats, degrees: float) -> int:
    """Count the principal components of unit rows that stand well above those of white noise."""
    shares = np.linalg.eigvalsh(rows @ rows.T) / len(rows)
    edge = (len(rows) ** -0.5 + degrees**-0.5) ** 2  # of the Marchenko-Pastur distribution
    return int(np.count_nonzero(shares > 1.2 * edge + _LARGE_SHARE))


def unit_residuals(observations: Observations, statistics: Statistics, cells: Cells) -> Floats:
    """Return (cells, trials) residuals, of length 1 in each cell and 0 where missing."""
    residuals = np.nan_to_num(residual_rows(observations, statistics, cells))
    return residuals / np.sqrt(statistics.residual[cells])[:, None]


def residual_rows(observations: Observations, statistics: Statistics, cells: Any) -> Floats:
    """Return (cells, trials) the residuals of least squares, NaN where missing."""
    return observations.responses[cells] - fitted_rows(observations, statistics, cells)


def fitted_rows(observations: Observations, statistics: Statistics, cells: Any) -> Floats:
    """Return (cells, trials) the fitted values of least squares."""

    def times(matrices: Floats, values: Floats) -> Floats:
        return np.einsum("...tk,...k->...t", of_cells(matrices, cells), values)

    tuning = statistics.least_squares[cells]
    rest = statistics.nuisance_fit[cells] - times(statistics.nuisance_slope, tuning)
    return times(observations.design, tuning) + times(observations.nuisance, rest)


def orthonormal(columns: Floats) -> Floats:
    """Return an orthonormal basis of some columns, whatever their units."""
    sizes = np.linalg.norm(columns, axis=0)
    vectors, values, _ = np.linalg.svd(columns[:, sizes > 0] / sizes[sizes > 0], False)
    return vectors[:, values > 1e-9]


def stimulus_labels(observations: Observations) -> NDArray[np.intp]:
    """Return (trials,) numbers that are equal on repeats: of a condition, or of a design's row."""
    labels = observations.conditions
    if labels is None and observations.design.ndim == 3:
        return np.arange(observations.n_trials)
    rows = observations.design if labels is None else labels
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def fitted_basis(
    observations: Observations, is_seen: NDArray[np.bool_], cell: int, *, repeats: bool = False
) -> tuple[Floats, bool]:
    """Return an orthonormal basis of what a cell fits on the trials seen, and if it has repeats.

    With repeats, it takes in the conditions' means where enough is left. Tuning that the design
    misses is then no part of the residuals.
    """
    columns = [of_cells(array, cell) for array in (observations.design, observations.nuisance)]
    basis, labels = orthonormal(np.hstack(columns) * is_seen[:, None]), observations.conditions
    if repeats and labels is not None and labels.max() < _MOST_CONDITIONS:
        indicators = (labels[:, None] == np.arange(labels.max() + 1)) & is_seen[:, None]
        wider = orthonormal(np.hstack([basis, indicators]))
        if 4 * (is_seen.sum() - wider.shape[1]) >= max(is_seen.sum() - basis.shape[1], 16):
            return wider, wider.shape[1] > basis.shape[1]
    return basis, False


def spatial_share(statistics: Statistics, maps: NDArray[Any] | None, graph: Graph) -> float | None:
    """Return the share of the true map's variance that neighbours have in common, if there is any.

    It is their covariance in least squares over its variance, each less that of the noise.
    """
    pairs, variances = neighbour_pairs(graph), statistics.noise_variances
    m = statistics.least_squares.shape[1]
    pairs = pairs[:: stride(len(pairs), 100_000)]
    pairs = pairs[(statistics.rank[pairs] == m).all(axis=1)]
    if not len(pairs) or variances is None:
        return None
    some, cells = statistics.take(pairs.ravel()), pairs.ravel()
    precision = np.einsum("cjj->c", some.cell_grams()) / variances[cells]
    gaps = some.least_squares - np.average(some.least_squares, axis=0, weights=precision)
    white = np.einsum("cj,cjk->ck", gaps, lower_factors(np.array(some.cell_grams())))
    white /= np.sqrt(variances[cells])[:, None]
    own, common = np.mean(white**2) - 1, np.mean(white[::2] * white[1::2])
    if maps is not None:
        noise = maps[:, cells] - maps[:, cells].mean(axis=1, keepdims=True)
        own += 1 - np.mean(noise**2, dtype=np.float64)
        common -= np.mean(noise[:, ::2] * noise[:, 1::2], dtype=np.float64)
    chance = np.sqrt(2 / (m * len(np.unique(cells))))
    return round(float(np.clip(common / own, 0, 1)), 2) if own > 4 * chance else None


def _is_clear(departure: float, standard_error: float) -> bool:
    return bool(departure > max(_SLIGHT, _STANDARD_ERRORS * standard_error))
