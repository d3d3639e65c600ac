"""Reduce frames to one response per trial, a chunk of frames at a time."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array, one_of
from tunefield._util.memory import require_memory
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io import stimuli as tables
from tunefield.io._movie import chunks
from tunefield.io.recording import Recording, noted, select_cells
from tunefield.io.runs import ARRAY_TRIALS, on_one_clock, place_onsets, run_edges
from tunefield.io.signs import question_sign, with_sign
from tunefield.io.stimuli import Stimuli
from tunefield.io.table import SECONDS, Table
from tunefield.io.verdicts import table_verdicts, without_frames

CHANGES = {"difference": "change", "fraction": "fractional change", "percent": "percent change"}
_DOUBLE_PRECISION_VALUES = 10_000_000

Windows = NDArray[np.intp]  # (trials, 2): the first frame, and the one after the last


def to_trials(
    recording: Recording,
    stimuli: Stimuli | None = None,
    *,
    window: tuple[float, float] | None = None,
    baseline: tuple[float, float] | None = None,
    window_unit: str = "s",
    onset_unit: str | None = None,
    first_frame: int = 0,
    change: str = "difference",
    counts: bool = False,
    onset: str | None = None,
    sign: str | None = None,
) -> Recording:
    """Return a Recording with each trial's mean response, and with the table as its stimuli.

    A movie is read once, in chunks, so it need not fit in memory. NaN frames are passed over.

    Parameters
    ----------
    recording
        Frames, as `read` gives them.
    stimuli
        A table with a row per trial and a column of onsets: a path, a path per run, a dict or a
        DataFrame. By default, the table that came with the recording. A file's rows that have no
        onset, or that it marks as rejected, are left out: take the stimuli from the result.
    window
        (start, stop) from each onset, the stop left out. By default, the trial's duration.
    baseline
        A second window, whose mean is subtracted.
    window_unit
        "s" or "frames", for both windows.
    onset_unit
        "s", "ms" or "frames", if the onsets' heading does not say. Else seconds.
    first_frame
        The number that the table gives the first frame, 0 or 1.
    change
        "fraction" (ΔF/F) and "percent" also divide by the baseline, or without one, measure the
        change from the mean of the trial's run.
    counts
        Sum the frames, for a count likelihood. The exposure is the number of frames, and a trial
        with a NaN frame is missing.
    onset
        The heading of the onsets, if it is not one of the usual ones.
    sign
        "negative" if the signal falls with activity, as in intrinsic imaging: responses are then
        multiplied by -1. Unless this or "positive" is given, a clear fall brings a warning.
    """
    if counts and (baseline is not None or change != "difference" or sign == "negative"):
        raise InputError(
            "Counts are fitted as they are. Leave `baseline`, `change` and `sign` out."
        )
    one_of("positive" if sign is None else sign, "`sign`", ("positive", "negative"))
    one_of(window_unit, "`window_unit`", ("s", "frames"))
    one_of(first_frame, "`first_frame`", (0, 1))
    one_of(change, "`change`", tuple(CHANGES))
    table = recording.stimuli if stimuli is None else tables.as_table(stimuli)
    if table is None:
        raise InputError("The recording has no table of trials. Give one as `stimuli`.")
    if stimuli is not None:
        recording = as_frames(recording)
    table = tables.with_onset(table, onset)
    # Rows that the caller holds in memory line up with the caller's other arrays, so all stay.
    if stimuli is None or isinstance(stimuli, Table | str | os.PathLike | Sequence):
        table, outside = tables.rows_in_loops(table)
        table, unplaced = tables.rows_with_onsets(table)
        table, rejected = tables.without_rows(table, *tables.rejected_rows(table))
        recording = noted(recording, *outside, *unplaced, *rejected, *tables.unheeded_flags(table))
    clock = Clock(recording, table, onset_unit, first_frame, window_unit)
    recording = clock.recording
    if window is not None:
        windows = [clock.frames(*_pair(window, "window"), window_unit, "window")]
    elif clock.lengths is not None:
        windows = [clock.frames(0, *clock.lengths, "window")]
    else:
        raise InputError(f"{table.origin} gives no durations. Set `window`, as in 0 to 2 seconds.")
    if baseline is not None:
        windows.append(clock.frames(*_pair(baseline, "baseline"), window_unit, "baseline"))
    elif change != "difference":
        windows.append(np.column_stack([clock.edges[:-1], clock.edges[1:]]))

    means, constant = window_means(recording, np.vstack(windows), sums=counts)
    responses, levels = means[: table.n_rows], means[table.n_rows :]
    if baseline is None and len(levels):
        levels = levels[clock.runs]
    verb = "Summed" if counts else "Averaged"
    notes = [f"{verb} {_span(windows[0])} for each of {table.n_rows} trials."]
    if len(levels):
        notes += change_from(responses, levels, change, constant)
        source = "the run's mean" if baseline is None else f"{_span(windows[1])} of baseline"
        notes.append(f"Responses are the {CHANGES[change]} from {source}.")
    group = table.find("group")
    groups = table.ids(group) if group else None
    if len(clock.edges) > 2 and (groups is None or len(set(groups)) == 1):
        groups = clock.runs
    trials = replace(
        recording,
        source=np.ascontiguousarray(responses.T),
        times=None if recording.times is None else recording.times[windows[0][:, 0]],
        design=None,
        nuisance=None,
        conditions=None,
        groups=None if groups is not None and len(set(groups)) == len(groups) else groups,
        stimuli=table,
        is_frames=False,
        file_frames=(),
        run_starts=None,
    )
    if not counts:
        trials = without_constant(noted(replace(trials, exposure=None), *notes), constant)
        if sign is None:
            return question_sign(trials) if len(levels) else trials
        return with_sign(trials, sign)
    exposure = np.broadcast_to(np.diff(windows[0]).T.astype(np.float64), trials.shape)
    if recording.exposure is not None:
        exposure = window_means(
            replace(recording, source=recording.exposure), windows[0], sums=True
        )[0].T
    return noted(replace(trials, exposure=exposure), *notes)  # a cell that never fires is data


def as_frames(recording: Recording) -> Recording:
    """Apply the runs and flags in a recording's own columns, before a table takes their place."""
    own = recording.stimuli
    if own is None or own.n_rows != recording.shape[1]:
        return recording
    return without_frames(on_one_clock(recording), table_verdicts(own))


class Clock:
    """Places a table's trials among a recording's frames."""

    def __init__(
        self, recording: Recording, table: Table, unit: str | None, first_frame: int, windows: str
    ) -> None:
        recording = on_one_clock(recording)
        self.table, self._times = table, recording.times
        name, stated = tables.onset_column(table)
        self._given = table.numbers(name, missing=False)
        if stated and unit and stated != unit:
            raise InputError(f"`onset_unit` is {unit!r}, but the column is headed {name!r}.")
        whole = (self._given % 1 == 0).all()
        if whole and windows == "frames" and not (stated or unit or name == "start_time"):
            raise InputError(
                f"{name!r} in {table.origin} could be in seconds or in frames. Set `onset_unit`."
            )
        self.unit = stated or unit or "s"
        one_of(self.unit, "`onset_unit`", (*SECONDS, "frames"))
        is_doubtful = whole and not stated
        self._hint = " If the onsets are in frames or ms, set `onset_unit`." if is_doubtful else ""
        if self.unit == "frames":
            if not whole:
                raise InputError(f"{name!r} in {table.origin} counts frames, but holds fractions.")
            onsets, words = (
                self._given - first_frame,
                f"frames, of which the first is {first_frame}",
            )
        else:
            onsets = self._given * SECONDS[self.unit]
            words = f"{self.unit}, where the first frame is at {self.times[0]:g} s"
        if table.origin != ARRAY_TRIALS:
            recording = noted(recording, f"Took onsets from {name!r}, in {words}.")
        self.recording, self.onsets, self.runs = place_onsets(
            recording, table, onsets, self.unit == "frames"
        )
        self.edges = run_edges(self.recording)

    @property
    def times(self) -> Floats:
        if self._times is None:
            raise InputError(
                "Times are given in seconds, but the recording does not state its frame rate. "
                "Set `frame_rate`, or give the onsets and windows in frames."
            )
        if len(self._times) < 2 or not (np.diff(self._times) > 0).all():
            raise InputError(
                "The recording's times do not rise from frame to frame. Set `frame_rate`."
            )
        return self._times

    @property
    def lengths(self) -> tuple[Floats, str] | None:
        return tables.durations(self.table, self._given, self.unit)

    def onset_times(self) -> Floats:
        """Return the onsets in seconds, on the recording's clock."""
        if self.unit != "frames":
            return self.onsets
        inside = np.clip(self.onsets, 0, len(self.times) - 1)
        return self.times[inside.astype(int)] + (self.onsets - inside) * self._step

    def frames(self, start: Any, stop: Any, unit: str, name: str) -> Windows:
        """Return each trial's frames from start to stop after its onset, all within its run."""
        if unit == "frames":
            if np.any(start % 1) or np.any(stop % 1):
                raise InputError(f"`{name}` is in frames, so it needs whole numbers.")
            onsets = self.onsets if self.unit == "frames" else self._frame_at(self.onsets)
            bounds = [onsets + start, onsets + stop]
        else:
            bounds = [self._frame_at(self.onset_times() + edge) for edge in (start, stop)]
        first, last = bounds
        begins, ends = self.edges[self.runs], self.edges[self.runs + 1]
        whole = "the recording" if len(self.edges) == 2 else "its run"
        for wrong, fault in (
            (last > ends, f"runs past the end of {whole}"),
            (first < begins, f"begins before the start of {whole}"),
            (last <= first, "holds no frame"),
        ):
            if wrong.any():
                k = int(np.argmax(wrong))
                size = f"{ends[k] - begins[k]} frames"
                if self._times is not None:
                    size += f", {self._times[begins[k]]:g} to {self._times[ends[k] - 1]:g} s"
                raise InputError(
                    f"{self.table.place(k)}: the {name} of the trial at {self._given[k]:g} "
                    f"{self.unit} {fault} ({size}); {wrong.sum()} of {len(wrong)} trials are like "
                    f"it. Check the frame rate and `{name}`, or remove those rows.{self._hint}"
                )
        return np.column_stack(bounds).astype(np.intp)

    @property
    def _step(self) -> float:
        return float(np.median(np.diff(self.times)))

    def _frame_at(self, seconds: Floats) -> Floats:
        """Return the first frame at or after each time, counting on past either end."""
        times, step = self.times, self._step
        seconds = seconds - 1e-3 * step  # a time that is rounded in a table still hits its frame
        before = np.minimum(np.ceil((seconds - times[0]) / step), 0)
        after = np.maximum(np.ceil((seconds - times[-1]) / step) - 1, 0)
        return np.searchsorted(times, seconds) + before + after


def _pair(window: Any, name: str) -> tuple[float, float]:
    ends = finite_array(window, f"`{name}`")
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise InputError(f"`{name}` must be a start and a later stop, not {ends.tolist()}.")
    return ends[0], ends[1]


def _span(windows: Windows) -> str:
    lengths = windows[:, 1] - windows[:, 0]
    counts = " to ".join(str(n) for n in sorted({lengths.min(), lengths.max()}))
    return f"{counts} {'frame' if counts == '1' else 'frames'}"


def window_means(
    recording: Recording, windows: Windows, *, sums: bool = False
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Return the (windows, cells) means or sums, and the cells that never change in them."""
    n_cells, n_frames = recording.shape
    size = len(windows) * n_cells
    dtype = np.dtype(np.float64 if size < _DOUBLE_PRECISION_VALUES else np.float32)
    require_memory(
        2.5 * size * dtype.itemsize,
        f"Holding {len(windows):,} windows of {n_cells:,} cells",
        "Give a `mask`, or bin the pixels.",
    )
    means = np.empty((len(windows), n_cells), dtype)
    wanted = np.zeros(n_frames, bool)
    for first, last in windows:
        wanted[first:last] = True
    least, most = np.full(n_cells, np.nan), np.full(n_cells, np.nan)
    unfinished: dict[int, tuple[Any, Any]] = {}
    for start, frames in chunks(recording.source, wanted):
        stop = start + len(frames)
        least = np.fmin(least, np.fmin.reduce(frames))
        most = np.fmax(most, np.fmax.reduce(frames))
        for k in np.flatnonzero((windows[:, 0] < stop) & (windows[:, 1] > start)).tolist():
            part = frames[max(windows[k, 0] - start, 0) : windows[k, 1] - start]
            with np.errstate(invalid="ignore"):
                total, count = part.sum(axis=0, dtype=np.float64), len(part)
                if not sums and np.isnan(total).any():
                    total, count = np.nansum(part, 0, np.float64), (~np.isnan(part)).sum(axis=0)
                earlier_total, earlier_count = unfinished.pop(k, (0.0, 0))
                total, count = total + earlier_total, count + earlier_count
                if windows[k, 1] > stop:
                    unfinished[k] = total, count
                else:
                    means[k] = total if sums else total / count
    return means, ~(most > least)


def change_from(responses: Any, levels: Any, change: str, constant: Any) -> list[str]:
    """Overwrite (trials, cells) responses with their change from levels, and return any note."""
    responses -= levels
    if change == "difference":
        return []
    unusable = levels <= 0
    share = unusable[:, ~constant].mean() if not constant.all() else 0.0
    if share > 0.25:
        raise InputError(
            f"{share:.0%} of the baselines are zero or negative, so they cannot be divided by. Are "
            "the traces already ΔF/F or demeaned? Set `change` to 'difference'."
        )
    np.divide(responses, levels, out=responses, where=~unusable)
    responses[unusable] = np.nan
    responses *= 100 if change == "percent" else 1
    note = f"{share:.2%} of responses are missing, as their baseline is not above zero."
    return [note] if share else []


def to_changes(recording: Recording, change: str) -> Recording:
    """Return every frame, as the change from its run's mean unless change is "difference"."""
    edges = run_edges(recording)
    responses = recording.responses
    constant = ~(np.fmax.reduce(responses, axis=1) > np.fmin.reduce(responses, axis=1))
    notes = []
    if change != "difference":
        small = responses.size < _DOUBLE_PRECISION_VALUES
        responses = responses.astype(np.float64 if small else np.float32)
        runs = np.column_stack([edges[:-1], edges[1:]])
        means = window_means(replace(recording, source=responses), runs)[0]
        for (first, last), level in zip(runs, means, strict=True):
            run = responses[:, first:last].T
            notes += change_from(run, np.broadcast_to(level, run.shape), change, constant)
        notes = [*notes[:1], f"Responses are the {CHANGES[change]} from the run's mean."]
    return without_constant(noted(replace(recording, source=responses), *notes), constant)


def without_constant(recording: Recording, constant: NDArray[np.bool_]) -> Recording:
    """Set aside cells whose trace never changes: they would pass for untuned and free of noise."""
    if constant.all():
        raise InputError("No cell's trace changes from frame to frame. Is it the right signal?")
    if not constant.any():
        return recording
    if recording.mask is not None or recording.cortex is not None:
        cells = "vertices" if recording.mask is None else "pixels"
        note = f"Left out {constant.sum():,} {cells} whose value never changes."
        return noted(select_cells(recording, ~constant), note)
    responses = np.where(constant[:, None], np.nan, recording.responses)
    names = listing(recording.cell_ids[constant])
    note = f"Cells whose trace never changes are filled in from their neighbours: {names}."
    return noted(replace(recording, source=responses), note)
