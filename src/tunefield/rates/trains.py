"""Spike trains, checked against the clock of the tracking."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array
from tunefield._util.intervals import check_intervals
from tunefield._util.text import listing
from tunefield.errors import Caution, InputError
from tunefield.rates.tracking import Tracking

_ENOUGH_SPIKES = 100  # for their first and last to show when the recording ran


@dataclass(frozen=True, eq=False)
class Trains:
    """Each unit's sorted spike times, name, label, and the intervals in which it was observed."""

    times: list[Floats]
    ids: NDArray[Any]
    quality: NDArray[np.str_]
    observed: list[Floats | None]


def check_trains(spike_times: Any) -> Trains:
    """Take a list of arrays, a dict of them, one array, `tf.io.Units` or a pynapple TsGroup."""
    if isinstance(spike_times, str) or not hasattr(spike_times, "__len__"):
        raise InputError(
            f"spike_times must hold one array of seconds for each unit, not {spike_times!r}. "
            "tf.io.read_units reads them from a file."
        )
    if isinstance(spike_times, Mapping):
        names, trains = list(spike_times), list(spike_times.values())
    else:
        is_one = hasattr(spike_times, "t") or isinstance(next(iter(spike_times), None), Real)
        is_one = is_one or (isinstance(spike_times, np.ndarray) and spike_times.shape == (0,))
        trains = [spike_times] if is_one else list(spike_times)
        names = list(range(len(trains)))
        if getattr(spike_times, "shape", ())[1:] == (1,) and spike_times.dtype.kind != "O":
            names, trains = [0], [spike_times]  # MATLAB's column
    if not trains:
        raise InputError("spike_times holds no unit.")
    times = []
    for name, train in zip(names, trains, strict=True):
        spikes = finite_array(getattr(train, "t", train), f"spike_times[{name!r}]")
        if sum(size > 1 for size in spikes.shape) > 1:
            raise InputError(
                f"spike_times[{name!r}] has shape {spikes.shape}, but it must be (spikes,)."
            )
        times.append(np.sort(spikes, axis=None))
    is_numbered = all(isinstance(name, int | np.integer) for name in names)
    quality = getattr(spike_times, "quality", None)
    observed = getattr(spike_times, "observed", None) or [None] * len(names)
    return Trains(
        times,
        np.array(names if is_numbered else [str(name) for name in names]),
        np.array([""] * len(names) if quality is None else quality, str),
        [None if each is None else check_intervals(each, "observed") for each in observed],
    )


def check_clocks(trains: Trains, tracking: Tracking) -> None:
    """Refuse spikes that cannot be in seconds on the tracking's clock."""
    fired = [times for times in trains.times if len(times)]
    if not fired:
        return
    (start, stop), n_spikes = tracking.span, sum(map(len, fired))
    first, last = min(times[0] for times in fired), max(times[-1] for times in fired)
    spans = f"Spikes run from {first:g} to {last:g}, and tracking from {start:g} to {stop:g}"
    inside = sum(np.diff(np.searchsorted(times, tracking.span))[0] for times in fired)
    are_whole = all((times % 1 == 0).all() for times in fired)
    ratio = (last - first) / (stop - start)
    if (are_whole and last - start > 5 * (stop - start)) or (
        ratio > 300 and inside < n_spikes / 100
    ):
        raise InputError(
            f"{spans} s. The spike times look like samples or milliseconds: divide them by their "
            "sampling rate, to give seconds."
        )
    if are_whole and n_spikes >= _ENOUGH_SPIKES and tracking.step < 0.5:
        raise InputError(
            "Every spike time is a whole number, so they look like samples or counts. Give the "
            "time of each spike in seconds."
        )
    if tracking.step > 2 or (tracking.step >= 1 and (are_whole or ratio < 0.2) and n_spikes > 1):
        raise InputError(
            f"{spans}, in steps of {tracking.step:g}. The times look like frames, samples or "
            "milliseconds: give both in seconds."
        )
    if not inside:
        raise InputError(f"{spans} s, so the clocks do not overlap. Put both on one, in seconds.")


def _misses(times: Floats, tracking: Tracking) -> bool:
    inside = np.diff(np.searchsorted(times, tracking.span))[0]
    return len(times) >= _ENOUGH_SPIKES and inside < len(times) / 200


def uncovered_tracking(trains: Trains, tracking: Tracking) -> Iterator[Caution]:
    """Warn of units that miss the tracking, and if much of it lies outside all the spikes."""
    if rows := [row for row, times in enumerate(trains.times) if _misses(times, tracking)]:
        yield Caution(
            "These units fire almost only outside the tracked time, so their maps are nearly 0: "
            f"{listing(trains.ids[rows])}. Check that they are in seconds, on the same clock.",
            "clocks-differ",
            rows,
        )
    fired = [times for times in trains.times if len(times)]
    if sum(map(len, fired)) < _ENOUGH_SPIKES or all(each is not None for each in trains.observed):
        return
    span = np.array([[min(times[0] for times in fired), max(times[-1] for times in fired)]])
    share = 1 - tracking.seconds(span).sum() / tracking.seconds().sum()
    if share > (0.25 if len(fired) < 5 else 0.05):
        yield Caution(
            f"No unit fires before {span[0, 0]:g} s or after {span[0, 1]:g} s, which is "
            f"{share:.0%} of the tracked time. Check that the clocks agree. If spikes were not "
            "recorded then, leave that time out with `epochs`, or the rates are too low.",
            "clocks-differ",
        )
