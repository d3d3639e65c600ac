"""Tuning curves, their peaks, and contrasts."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array
from tunefield._util.linalg import chunks
from tunefield._util.memory import require_memory
from tunefield.components import registry
from tunefield.designs.bases import Basis, Harmonics, Levels, Product, label_text
from tunefield.designs.design import Design, column_names
from tunefield.designs.fields import Field, Sweeps
from tunefield.errors import InputError
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import quantiles, tail_probabilities
from tunefield.posterior.prediction import mean_responses
from tunefield.tuning import estimates
from tunefield.tuning.circular import baseline_weights, design_pairs
from tunefield.tuning.estimates import Estimate

_PEAK_POINTS = 128


def contrast(fit: Fit, weights: Any, *, level: float = 0.95) -> Estimate:
    """Return each cell's posterior mean and interval of a weighted sum of its coefficients.

    Parameters
    ----------
    fit
        A fit.
    weights
        (m,) weights, or a dict by category or column name: {"face": 1, "house": -1}. (contrasts, m)
        gives (cells, contrasts), and rows of a design give a curve.
    level
        The posterior probability of each interval.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, rng=0)
    >>> fit = tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), rng=0)
    >>> tf.tuning.contrast(fit, [1, -1]).value.shape
    (36,)
    """
    estimates.check_fit(fit)
    rows = contrast_rows(fit.design, fit.mean.shape[1], weights)
    result = _estimate(fit, np.arange(len(fit.mean)), np.atleast_2d(rows), level)
    return result if rows.ndim == 2 else _take(result, np.s_[:, 0])


def contrast_rows(design: Design | None, n_coefficients: int, weights: Any) -> Floats:
    """Return the (m,) or (contrasts, m) weights that `contrast` was given."""
    if isinstance(weights, Mapping):
        weights = _named_weights(design, n_coefficients, weights)
    rows = finite_array(weights, "weights")
    if rows.ndim not in (1, 2) or rows.shape[-1] != n_coefficients:
        raise InputError(
            f"weights has shape {rows.shape}, but the fit has {n_coefficients} coefficients. Give "
            "one weight for each."
        )
    return rows


def curve(
    fit: Fit,
    cells: Any = None,
    *,
    stimuli: Any = None,
    add_baseline: bool = True,
    level: float = 0.95,
) -> tuple[NDArray[Any], Estimate]:
    """Return stimuli, and the cells' mean responses to them with pointwise intervals.

    For counts they are rates per unit of exposure, or probabilities, as `Fit.predict` gives.
    For a plain design, pass the rows of the stimuli to `contrast`.

    Parameters
    ----------
    fit
        A fit with a design from `tf.designs`.
    cells
        One cell's number, which gives (stimuli,) arrays, or several, which give (cells, stimuli).
        By default, all.
    stimuli
        Angles, values or category labels. By default a fine grid, or every category.
    add_baseline
        Whether to add the cell's baseline and its uncertainty, where the design has one. Without
        it, the curve is the tuning about the baseline, which for counts is in log rate or log odds.
    level
        The posterior probability of each interval.
    """
    basis = require_basis(fit)
    stimuli = basis.grid() if stimuli is None else np.atleast_1d(stimuli)
    chosen = check_cells(fit, cells)
    result = basis_curve(fit, basis, stimuli, np.atleast_1d(chosen), add_baseline, level)
    return stimuli, result if chosen.ndim else _take(result, 0)


def basis_curve(
    fit: Fit, basis: Basis, stimuli: Any, cells: Any, add_baseline: bool, level: float
) -> Estimate:
    """Return the (cells, stimuli) responses of `curve`."""
    rows = basis.rows(stimuli)
    baseline = baseline_weights(fit, None, subtract_blank=False) if add_baseline else None
    family = registry.family(fit.model)
    is_rate = family.is_counts and add_baseline
    if is_rate and baseline is None and fit.nuisance_mean.size:
        assert fit.design is not None and fit.design.nuisance is not None
        baseline = np.r_[np.zeros(rows.shape[1]), fit.design.nuisance.mean(axis=0)]
    if baseline is not None:
        rows = np.pad(rows, ((0, 0), (0, len(baseline) - rows.shape[1]))) + baseline
    linear = _estimate(fit, cells, rows, level)
    if not is_rate:
        return linear
    low, high = (family.inverse_link(np.minimum(end, 300)) for end in (linear.low, linear.high))
    return Estimate(mean_responses(fit, cells, rows), low, high)


def peak(fit: Fit, *, level: float = 0.95) -> Estimate:
    """Return the stimulus at which each cell's mean curve is highest, with its interval or arc.

    This is for splines, and for several harmonics, where the highest point need not lie at the
    vector angle of `preferred_angle`. It is found on the grid of `curve`, and the interval reaches
    half a step beyond the grid's points.
    """
    basis = require_basis(fit)
    if isinstance(basis, Levels):
        raise InputError("Categories have no order. Use tf.tuning.preferred_category.")
    tails = tail_probabilities(level)
    grid = basis.grid()
    period = basis.period
    grid = grid if period is None else grid[:-1]
    value, ends = np.empty(len(fit.mean)), np.empty((2, len(fit.mean)))
    for part, best, winners in _winners(fit, basis.rows(grid)):
        value[part] = grid[best]
        offsets = grid[winners] - grid[best, None]
        if period is not None:
            offsets = (offsets + period / 2) % period - period / 2
        ends[:, part] = value[part] + quantiles(offsets, tails)
    low, high = ends + np.array([[-0.5], [0.5]]) * np.interp(ends, grid, np.gradient(grid))
    if period is None:
        return Estimate(value, np.maximum(low, grid[0]), np.minimum(high, grid[-1]))
    return Estimate(value, low, high, period)


def preferred_category(fit: Fit) -> tuple[NDArray[np.str_], Floats]:
    """Return each cell's best category, and the posterior probability that it is the best."""
    basis = require_basis(fit)
    if not isinstance(basis, Levels):
        raise InputError("The design has no categories. Use tf.tuning.preferred_angle or peak.")
    index, probability = best_levels(fit, basis)
    return basis.grid()[index], probability


def best_levels(fit: Fit, basis: Levels) -> tuple[NDArray[np.intp], Floats]:
    """Return preferred_category, with each category as its index among the labels."""
    index, probability = np.empty(len(fit.mean), np.intp), np.empty(len(fit.mean))
    for part, best, winners in _winners(fit, basis.rows(basis.grid())):
        index[part], probability[part] = best, (winners == best[:, None]).mean(axis=1)
    return index, probability


def curve_basis(fit: Fit) -> Basis | None:
    """Return how the fit's coefficients make a curve, if its design says."""
    if fit.design is None or isinstance(fit.design.basis, Product | Sweeps | Field):
        return None
    if fit.design.basis is None and design_pairs(fit):
        return Harmonics((1,), "deg", "angle", fit.design.period)
    return fit.design.basis


def require_basis(fit: Fit) -> Basis:
    """Return curve_basis, or say that there is none."""
    estimates.check_fit(fit)
    basis = curve_basis(fit)
    if isinstance(product := getattr(fit.design, "basis", None), Product):
        raise InputError(
            f"The design has two features. Pick one: tf.tuning.factor(fit, {product.labels[0]!r}) "
            f"or {product.labels[1]!r}."
        )
    if basis is None:
        raise InputError(
            "A plain design does not say how its columns follow from a stimulus. Use tf.designs, "
            "or pass the design's rows for the stimuli to tf.tuning.contrast."
        )
    return basis


def positions_on_curve(basis: Basis, rows: Floats) -> Floats:
    """Return the stimuli that rows of a design stand for, or for categories their indices."""
    from scipy.spatial import KDTree

    grid = basis.grid()
    if isinstance(basis, Levels):
        positions = np.arange(len(grid), dtype=np.float64)
    else:
        steps = np.linspace(0, len(grid) - 1, 1440, endpoint=basis.period is None)
        positions = grid = np.interp(steps, np.arange(len(grid)), grid)
    return positions[KDTree(basis.rows(grid)).query(rows)[1]]


def check_cells(fit: Fit, cells: Any) -> NDArray[np.intp]:
    """Return the numbers of the cells that one number, several, a mask or None picks."""
    numbers = np.arange(len(fit.mean))
    try:
        chosen = np.asarray(numbers if cells is None else numbers[cells])
    except IndexError as error:
        raise InputError(f"The fit's cells are numbered 0 to {numbers[-1]}: {error}.") from None
    if chosen.ndim > 1:
        raise InputError("cells must be one cell's number, a list of them, or a flag per cell.")
    return chosen


def _estimate(fit: Fit, cells: NDArray[np.intp], rows: Floats, level: float) -> Estimate:
    task = f"A table of {len(cells):,} cells by {len(rows):,} values"
    require_memory(32.0 * len(cells) * len(rows), task, "Ask for fewer cells or values.")
    return estimates.linear_estimate(fit, cells, rows, level)


def _take(estimate: Estimate, index: Any) -> Estimate:
    return Estimate(estimate.value[index], estimate.low[index], estimate.high[index])


def _named_weights(design: Design | None, count: int, weights: Mapping[Any, float]) -> Floats:
    names = column_names(() if design is None else design.names, count)
    rows = dict(zip(names, np.eye(len(names)), strict=True))
    if design is not None and isinstance(basis := design.basis, Levels):
        rows |= dict(zip(basis.labels, basis.rows(basis.grid()), strict=True))
    # Columns that took a table's labels still answer to their numbered names.
    known = dict(zip(column_names((), count), np.eye(count), strict=True)) | rows
    total = np.zeros(len(names))
    for name, weight in weights.items():
        if label_text(name) not in known:
            raise InputError(f"weights names {name!r}, but the design has only {list(rows)}.")
        total += finite_array(weight, f"The weight of {name!r}") * known[label_text(name)]
    return total


def _winners(fit: Fit, rows: Floats) -> Iterator[tuple[slice, Any, Any]]:
    """Yield chunks of cells, with the row that is highest in the mean, and in each draw."""
    cells, every = np.arange(len(fit.mean)), np.eye(fit.mean.shape[1])
    stored = estimates.has_draws(fit)
    rows32 = rows.T.astype(np.float32)
    count = estimates.MOST_DRAWS if stored else _PEAK_POINTS
    for part in chunks(len(cells), len(rows) * count):
        draws: NDArray[np.floating]
        if stored:
            draws = estimates.stored_draws(fit, cells[part], every)
        else:
            draws = estimates.gaussian_points(fit.mean[part], fit.covariance[part], _PEAK_POINTS)
        curves = draws.transpose(0, 2, 1).reshape(-1, len(every)).astype(np.float32) @ rows32
        winners = curves.argmax(axis=1).reshape(len(draws), -1)
        yield part, (fit.mean[part] @ rows.T).argmax(axis=1), winners
