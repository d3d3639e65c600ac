"""Tracked positions, checked, with the stretch of time that each sample stands for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array, numeric_array, real_number
from tunefield._util.intervals import check_intervals, elapsed, intersection, within
from tunefield.errors import InputError

_LONGEST_STEP = 2.5  # times the steps around it. A longer one is a gap.
_SPEED_SECONDS = 0.4  # over which speed is measured, so that jitter does not count as running


@dataclass(frozen=True, eq=False, kw_only=True)
class Tracking:
    """The samples that have a position, and lie in an epoch.

    Attributes
    ----------
    positions
        (samples, dims).
    starts, stops
        (samples,) the times that are nearest to each sample, short of any gap.
    is_moving
        (samples,) whether each passes the speed filter.
    epochs
        (epochs, 2) in order, and apart.
    span, step
        The first and last of all the times, and the usual time between two.
    """

    positions: Floats
    starts: Floats
    stops: Floats
    is_moving: NDArray[np.bool_]
    epochs: Floats
    span: tuple[float, float]
    step: float
    period: float | None

    def seconds(self, observed: Floats | None = None) -> Floats:
        """Return the time that counts at each sample, for a unit that was observed only then."""
        epochs = self.epochs if observed is None else intersection(self.epochs, observed)
        return self.is_moving * (elapsed(epochs, self.stops) - elapsed(epochs, self.starts))

    def samples_of(self, spikes: Floats, observed: Floats | None = None) -> NDArray[np.intp]:
        """Return the sample of each spike that counts."""
        spikes = spikes[within(self.epochs, spikes)]
        if observed is not None:
            spikes = spikes[within(observed, spikes)]
        samples = np.searchsorted(self.starts, spikes, side="right") - 1
        return samples[(samples >= 0) & (spikes < self.stops[samples]) & self.is_moving[samples]]


def check_tracking(
    times: Any, positions: Any, *, period: Any, epochs: Any, min_speed: Any, max_gap: Any
) -> Tracking:
    """Return the samples that count, or say why there are none."""
    if positions is None:
        if not (hasattr(times, "t") and hasattr(times, "values")):
            raise InputError("Give times and positions, or one pynapple Tsd or TsdFrame of both.")
        times, positions = times.t, times
    support = getattr(positions, "time_support", None)
    times = _check_times(getattr(times, "t", times))
    points = check_points(positions, period)
    if len(points) != len(times):
        raise InputError(
            f"There are {len(times):,} times, but {len(points):,} positions. Give one row of "
            "positions for each time."
        )
    period = None if period is None else real_number(period, "period", minimum=0, strict=True)
    max_gap = real_number(max_gap, "max_gap", minimum=0)
    starts, stops, step = _nearest_times(times, max_gap)
    allowed = np.array([[starts[0], stops[-1]]])
    for given in (support, epochs):
        if given is not None:
            allowed = intersection(allowed, check_intervals(given, "epochs"))
    is_tracked = ~np.isnan(points).any(axis=1)
    if not is_tracked.any():
        raise InputError("Every position is NaN, so no time is left for a map.")

    seen_times, path = times[is_tracked], points[is_tracked]
    if period is not None:
        path = np.unwrap(path, period=period, axis=0)
    after = np.searchsorted(seen_times, times).clip(1, max(len(path) - 1, 1)) % len(path)
    is_inside = (times > seen_times[0]) & (times < seen_times[-1])
    is_bridged = seen_times[after] - seen_times[after - 1] <= max_gap + 1.001 * step
    is_bridged &= is_inside & ~is_tracked & (max_gap > 0)
    points[is_bridged] = _interpolate(times[is_bridged], seen_times, path)

    keep = (is_tracked | is_bridged) & (elapsed(allowed, stops) > elapsed(allowed, starts))
    if not keep.any():
        raise InputError(
            f"No tracked position lies in `epochs`. Tracking runs from {seen_times[0]:g} to "
            f"{seen_times[-1]:g} s. Give the epochs in seconds, on that clock."
        )
    is_moving = np.ones(np.count_nonzero(keep), bool)
    if real_number(min_speed, "min_speed", minimum=0):
        speeds = _speeds(times[keep], seen_times, path, max(_SPEED_SECONDS, max_gap, 3 * step))
        if not (is_moving := speeds >= min_speed).any():
            raise InputError(
                f"`min_speed` is {min_speed:g}, but the top speed is {speeds.max():.3g}. Give it "
                "in the positions' unit per second."
            )
    return Tracking(
        positions=points[keep], starts=starts[keep], stops=stops[keep], is_moving=is_moving,
        epochs=allowed, span=(starts[0], stops[-1]), step=step, period=period,
    )  # fmt: skip


def check_points(positions: Any, period: float | None) -> Floats:
    """Return a (samples, dims) copy of positions, which may hold NaN."""
    points = np.array(numeric_array(positions, "positions"), np.float64, order="C")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] not in ((1, 2) if period is None else (1,)):
        needed = "(samples,) or (samples, 2)" if period is None else "(samples,) on a ring"
        hint = " Try positions.T." if points.ndim == 2 and len(points) <= 2 else ""
        raise InputError(f"positions has shape {points.shape}, but it must be {needed}.{hint}")
    if np.isinf(points).any():
        raise InputError("positions holds an infinity. Use NaN where the animal was not tracked.")
    return points


def _check_times(values: Any) -> Floats:
    times = finite_array(values, "times").squeeze()
    if times.ndim != 1 or len(times) < 2 or times[0] == times[-1]:
        raise InputError(
            f"times has shape {np.shape(values)}, but it must be (samples,): the time of each "
            "position in seconds, with at least two that differ."
        )
    if (backwards := np.flatnonzero(np.diff(times) < 0)).size:
        k = backwards[0]
        raise InputError(
            f"times goes back from {times[k]:g} to {times[k + 1]:g} at sample {k + 1}. If sessions "
            "were joined, put them on one clock, with their spikes."
        )
    return times


def _nearest_times(times: Floats, max_gap: float) -> tuple[Floats, Floats, float]:
    from scipy.ndimage import percentile_filter

    steps = np.diff(times)
    step = float(np.median(steps[steps > 0]))
    # Above the median, for clocks that stamp frames in bunches.
    usual = np.maximum(percentile_filter(steps, 70, size=15, mode="mirror"), step)
    is_gap = steps > np.maximum(_LONGEST_STEP * usual, max_gap + step)
    middles = times[:-1] + steps / 2
    starts = np.r_[times[0] - step / 2, np.where(is_gap, times[1:] - step / 2, middles)]
    stops = np.r_[np.where(is_gap, times[:-1] + step / 2, middles), times[-1] + step / 2]
    return starts, stops, step


def _interpolate(times: Floats, known_times: Floats, path: Floats) -> Floats:
    return np.column_stack([np.interp(times, known_times, axis) for axis in path.T])


def _speeds(times: Floats, known_times: Floats, path: Floats, longest_gap: float) -> Floats:
    """Return the speed about each time, within its stretch of unbroken tracking."""
    is_first = np.r_[True, np.diff(known_times) > longest_gap]
    firsts, lasts = known_times[is_first], known_times[np.roll(is_first, -1)]
    stretch = np.searchsorted(firsts, times, side="right") - 1
    before = np.maximum(times - _SPEED_SECONDS / 2, firsts[stretch])
    after = np.minimum(times + _SPEED_SECONDS / 2, lasts[stretch])
    moves = _interpolate(after, known_times, path) - _interpolate(before, known_times, path)
    return np.linalg.norm(moves, axis=1) / np.maximum(after - before, 1e-9)
