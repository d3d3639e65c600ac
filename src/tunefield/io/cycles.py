"""Reduce frames to one Fourier amplitude for each cycle of a stimulus, a chunk at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array, one_of, real_number, whole_number
from tunefield._util.memory import require_memory
from tunefield._util.text import counted
from tunefield.designs.drift import Drift
from tunefield.errors import InputError
from tunefield.io._movie import chunks
from tunefield.io.recording import Recording, noted
from tunefield.io.runs import on_one_clock, run_edges
from tunefield.io.trials import CHANGES, change_from


def to_cycles(
    recording: Recording,
    *,
    period: Any,
    onsets: Any = None,
    drift: int = 2,
    change: str = "difference",
) -> Recording:
    """Return a Recording whose responses are complex: an amplitude for each cell and cycle.

    An amplitude's angle is the phase of the response's peak. A movie is read once, in chunks, so it
    need not fit in memory. `tf.designs.sweeps` takes the responses.

    Parameters
    ----------
    recording
        Frames, as `read` gives them.
    period
        The seconds that a cycle takes, or with onsets, that each one takes.
    onsets
        When each cycle begins, on the recording's clock. By default the first begins with its run,
        the rest follow on, and a last part of one is left out.
    drift
        The degree of each run's polynomial, which is fitted with the cycles. It is lowered to one
        less than the run's cycles.
    change
        "fraction" and "percent" divide by the mean of the cycle's run.

    Examples
    --------
    >>> import numpy as np
    >>> import tunefield as tf
    >>> np.save("traces.npy", [np.cos(2 * np.pi * (np.arange(30) - 2) / 10)])
    >>> cycles = tf.io.to_cycles(tf.io.read("traces.npy", frame_rate=1), period=10)
    >>> np.angle(cycles.responses, deg=True).round().tolist()
    [[72.0, 72.0, 72.0]]
    """
    one_of(change, "`change`", tuple(CHANGES))
    drift = whole_number(drift, "`drift`", minimum=0)
    recording = on_one_clock(recording)
    times, edges = recording.times, run_edges(recording)
    if times is None or len(times) < 3 or (np.diff(times) <= 0).any():
        raise InputError("Cycles need frames whose times are known. Set `frame_rate`.")
    onsets, periods = _cycles(recording, times, period, onsets)
    step = np.median(np.diff(times))
    first, last = np.searchsorted(times, np.stack([onsets, onsets + periods]) - 1e-3 * step)
    runs = np.searchsorted(edges, first, "right").clip(1, len(edges) - 1) - 1
    is_cut = (last - first < np.maximum(periods / step - 1.5, 3)) | (last > edges[runs + 1])
    if is_cut.any():
        raise InputError(
            f"The cycle at {onsets[is_cut][0]:g} s leaves its run, or has under 3 frames. Check "
            "the frame rate and `period`."
        )
    n_cells = recording.shape[0]
    task = f"Holding {len(onsets):,} cycles of {n_cells:,} cells"
    require_memory(40.0 * n_cells * len(onsets), task, "Give a `mask`, or bin the pixels.")
    amplitudes = np.empty((n_cells, len(onsets)), np.complex64)
    constant, notes = np.ones(n_cells, bool), []
    for run in np.unique(runs).tolist():
        own = np.flatnonzero(runs == run)
        frames = np.arange(edges[run], edges[run + 1])
        inside = (frames[:, None] >= first[own]) & (frames[:, None] < last[own])
        phases = 2 * np.pi * (times[frames, None] - onsets[own]) / periods[own]
        weights = np.zeros((2 * len(own) + 1, len(times)))
        weights[:, frames] = _weights(times[frames], inside, phases, min(drift, len(own) - 1))
        sums, is_flat = _weighted_sums(recording, weights)
        constant &= is_flat
        if change != "difference":
            levels = np.broadcast_to(sums[-1], sums[:-1].shape)
            sums[:-1] += levels
            notes += change_from(sums[:-1], levels, change, is_flat)
        amplitudes[:, own] = (sums[: len(own)] + 1j * sums[len(own) : -1]).T
    amplitudes[constant] = complex(np.nan, np.nan)
    unset: Any = dict.fromkeys(("design", "nuisance", "conditions", "exposure", "stimuli"))
    reduced = replace(
        recording,
        source=amplitudes,
        times=onsets,
        groups=runs if runs.any() else None,
        is_frames=False,
        file_frames=(),
        run_starts=None,
        **unset,
    )
    note = f"Took the Fourier amplitude of each of {counted(len(onsets), 'cycle')}."
    return noted(reduced, note, *notes[:1])


def _cycles(recording: Recording, times: Floats, period: Any, onsets: Any) -> tuple[Floats, Floats]:
    """Return each cycle's onset and length."""
    if onsets is not None:
        onsets, periods = finite_array(onsets, "onsets").ravel(), finite_array(period, "`period`")
        if not len(onsets) or periods.size not in (1, len(onsets)) or periods.min() <= 0:
            raise InputError("`period` must be one positive number, or one for each onset.")
        periods, order = np.resize(periods, len(onsets)), np.argsort(onsets)
        if (np.diff(onsets[order]) < 0.9 * periods[order][:-1]).any():
            raise InputError("Some cycles begin before the last has ended. Check their length.")
        return onsets, periods
    period, edges = real_number(period, "`period`", minimum=0, strict=True), run_edges(recording)
    step = np.median(np.diff(times))
    starts = times[edges[:-1]] if recording.run_starts is None else recording.run_starts
    counts = ((times[edges[1:] - 1] + 1.5 * step - starts) // period).astype(int)
    if counts.min() < 1 or period < 3 * step:
        raise InputError(
            f"`period` is {period:g} s, and frames are {step:.3g} s apart. Each run needs a whole "
            "cycle, of 3 frames or more."
        )
    found = np.concatenate([s + period * np.arange(n) for s, n in zip(starts, counts, strict=True)])
    return found, np.full(len(found), period)


def _weights(times: Floats, inside: Any, phases: Floats, degree: int) -> Floats:
    """Return the rows that give each cycle's cosine, then its sine, then the mean.

    They are those of one regression, since drift that was left in would add the same false sine to
    every cycle, and pass for a response.
    """
    used = inside.any(axis=1)
    slow = Drift(degree).columns(times[used], np.zeros(used.sum(), int))[0]
    waves = np.hstack([inside * np.cos(phases), inside * np.sin(phases)])[used]
    weights = np.zeros((waves.shape[1] + 1, len(times)))
    weights[:-1, used] = np.linalg.pinv(np.hstack([waves, slow]))[: waves.shape[1]]
    weights[-1, used] = 1 / used.sum()
    return weights


def _weighted_sums(recording: Recording, weights: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the (rows, cells) sums, and the cells that never change.

    A cell's last known value stands in for a missing one, or at the start, its first.
    """
    n_cells, wanted = recording.shape[0], weights[-1] > 0
    sums, is_flat = np.zeros((len(weights), n_cells)), np.ones(n_cells, bool)
    origin, latest = np.full(n_cells, np.nan), np.zeros(n_cells)
    for start, frames in chunks(recording.source, wanted):
        used = start + np.flatnonzero(wanted[start : start + len(frames)])
        values = frames[used - start].astype(np.float64)
        for row in values:
            np.copyto(origin, row, where=np.isnan(origin))
            row -= origin
            np.copyto(row, latest, where=np.isnan(row))
            latest = row
        is_flat &= ~values.any(axis=0)
        sums += weights[:, used] @ values
    sums[-1] += np.nan_to_num(origin)
    return sums, is_flat
