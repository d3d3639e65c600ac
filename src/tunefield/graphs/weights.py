"""Weights on edges. An edge of weight w has the row w·(βᵢ - βⱼ), so it expects jumps of 1/w."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tunefield._util.arrays import Floats, Indices, finite_array
from tunefield.errors import InputError

# Beside the median. The cells of a heavier edge would barely move in a sweep, and the square of a
# lighter one is lost in rounding.
_HEAVIEST, _LIGHTEST = 100.0, 1e-6
_SHORTEST = 0.5  # of the median length


def check_weights(weights: ArrayLike, n_edges: int, counted: Any = slice(None)) -> Floats:
    """Return (edges,) weights over the median of the counted ones above 0. Negligible becomes 0."""
    values = finite_array(weights, "weights")
    if values.shape != (n_edges,):
        raise InputError(
            f"weights has shape {values.shape}, but there are {n_edges:,} edges. Give one weight "
            "for each."
        )
    if (negative := np.flatnonzero(values < 0)).size:
        raise InputError(
            f"Edge {negative[0]} has the weight {values[negative[0]]:g}. A weight is 0 or more: "
            "the larger, the more alike the two cells."
        )
    if not (own := values[counted]).any():
        return values
    values = values / np.median(own[own > 0])
    heaviest = np.arange(n_edges)[counted][own.argmax()]
    if values[heaviest] > _HEAVIEST:
        raise InputError(
            f"Edge {heaviest} has {values[heaviest]:.3g} times the median weight, and the limit is "
            f"{_HEAVIEST:g}: its cells would barely move in a chain. Cap the weights with "
            "np.minimum, set those that are negligible to 0, or merge such cells."
        )
    return np.where(values < _LIGHTEST, 0, values)


def inverse_lengths(points: Floats, edges: Indices) -> Floats | None:
    """Return weights that turn jumps into slopes, or None if they are all equal.

    An edge counts as at least half the median length, since cells that touch still differ.
    """
    lengths = np.hypot.reduce(points[edges[:, 0]] - points[edges[:, 1]], axis=1, initial=0)
    if not lengths.any():
        return None
    relative = lengths / np.median(lengths[lengths > 0])
    return unless_equal(1 / np.clip(relative, _SHORTEST, 1 / _LIGHTEST))


def unless_equal(weights: Floats) -> Floats | None:
    """Return the weights, or None if they differ by no more than rounding."""
    return weights if len(weights) and np.ptp(weights) > 1e-6 * weights.max() else None
