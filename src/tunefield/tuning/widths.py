"""How wide each cell's tuning curve is."""

from typing import Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield._util.linalg import chunks
from tunefield.designs.bases import Levels, Splines
from tunefield.errors import InputError
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import quantiles, tail_probabilities
from tunefield.tuning import estimates
from tunefield.tuning.curves import require_basis
from tunefield.tuning.estimates import Estimate

_DRAWS = 128


def width(fit: Fit, *, level: float = 0.95) -> Estimate:
    """Return the full width of each cell's highest peak, halfway down to the curve's lowest point.

    It is that of the posterior mean curve, in the stimulus's unit, or on a logarithmic axis in
    octaves. It stops at the limits of splines. With one harmonic it is always half the period.
    For counts the curve is that of the log rate or log odds.
    """
    basis, tails = require_basis(fit), tail_probabilities(level)
    if isinstance(basis, Levels):
        raise InputError("Categories have no order, and so no width.")
    grid, is_periodic = basis.grid(), basis.period is not None
    step = grid[1] - grid[0]
    if isinstance(basis, Splines) and basis.log:
        step = np.log2(grid[1] / grid[0])
    rows = basis.rows(grid[:-1] if is_periodic else grid).T.astype(np.float32)
    out = np.empty((3, len(fit.mean)))
    for part in chunks(len(fit.mean), _DRAWS * len(grid)):
        points = estimates.gaussian_points(fit.mean[part], fit.covariance[part], _DRAWS)
        drawn = _widths(points.mT.reshape(-1, len(rows)) @ rows, is_periodic)
        out[0, part] = _widths(fit.mean[part] @ rows, is_periodic)
        out[1:, part] = quantiles(drawn.reshape(-1, _DRAWS), tails)
    return Estimate(*step * out)


def _widths(curves: Any, is_periodic: bool) -> Floats:
    """Return the widths of (curves, points) curves, in steps between points."""
    count, rows = curves.shape[1], np.arange(len(curves))
    peaks = curves.argmax(axis=1)
    above = curves - (curves[rows, peaks] + curves.min(axis=1))[:, None] / 2
    total = np.zeros(len(curves))
    for side in (1, -1):
        places = peaks[:, None] + side * np.arange(count)
        onward = above[rows[:, None], places % count if is_periodic else places.clip(0, count - 1)]
        first = (onward < 0).argmax(axis=1)
        before, after = onward[rows, first - 1], onward[rows, first]
        crossing = first + after / np.where(first > 0, before - after, 1)
        total += np.where(first > 0, crossing, count - 1 - peaks if side > 0 else peaks)
    return total
