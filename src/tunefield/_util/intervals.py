"""Sets of times, as (intervals, 2) starts and stops that are in order and apart."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, numeric_array
from tunefield.errors import InputError


def check_intervals(intervals: Any, name: str) -> Floats:
    """Return the union of pairs of start and stop, or of a pynapple IntervalSet."""
    if hasattr(intervals, "start") and hasattr(intervals, "end"):
        intervals = np.column_stack([intervals.start, intervals.end])
    pairs = np.array(numeric_array(intervals, name), np.float64, ndmin=2)
    if not pairs.size:
        return np.empty((0, 2))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not (pairs[:, 0] <= pairs[:, 1]).all():
        raise InputError(f"`{name}` must be pairs of a start and a later stop, in seconds.")
    pairs = pairs[np.argsort(pairs[:, 0])]
    reach = np.maximum.accumulate(pairs[:, 1])
    is_first = np.r_[True, pairs[1:, 0] > reach[:-1]]
    return np.column_stack([pairs[is_first, 0], reach[np.roll(is_first, -1)]])


def within(intervals: Floats, times: Floats) -> NDArray[np.bool_]:
    """Return whether each time lies in an interval, whose stop is left out."""
    return np.searchsorted(intervals.ravel(), times, side="right") % 2 == 1


def elapsed(intervals: Floats, times: Floats) -> Floats:
    """Return how much of the intervals lies before each time."""
    if not len(intervals):
        return np.zeros(len(times))
    totals = np.repeat(np.r_[0, np.cumsum(intervals[:, 1] - intervals[:, 0])], 2)[1:-1]
    return np.interp(times, intervals.ravel(), totals)


def intersection(one: Floats, other: Floats) -> Floats:
    """Return the times that lie in both."""
    ends = np.unique(np.concatenate([one, other]))
    is_shared = within(one, ends[:-1]) & within(other, ends[:-1])
    return np.column_stack([ends[:-1], ends[1:]])[is_shared]
