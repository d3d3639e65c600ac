"""Where a recording's runs begin, and in which of them each onset falls."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats
from tunefield._util.text import listing, natural_order
from tunefield.errors import InputError
from tunefield.io.recording import Recording, doubt, noted
from tunefield.io.table import STIMULUS_ROLES, Cell, Table, role_of, split_heading
from tunefield.io.verdicts import is_verdict

Indices = NDArray[np.intp]
ARRAY_TRIALS = "the array's trials"  # the origin of the table that an array's own axes make
_PAUSE_FRAMES = 10  # a longer step in time may lie between two runs
# What a run's table means by lacking a column that another's has.
_WHERE_ABSENT: dict[str, Cell] = {"modulation": 1.0, "blank": "", "category": ""}


def run_edges(recording: Recording) -> Indices:
    """Return the first frame of each run, and the number of frames at the end."""
    groups = recording.groups
    breaks: Any = [] if groups is None else np.flatnonzero(groups[1:] != groups[:-1]) + 1
    return np.array([0, *breaks, recording.shape[1]], np.intp)


def run_labels(lengths: Sequence[int] | Indices) -> Indices | None:
    """Return each frame's run, or None if there is only one."""
    return np.repeat(np.arange(len(lengths)), lengths) if np.count_nonzero(lengths) > 1 else None


def in_runs(recording: Recording, lengths: Sequence[int] | Indices) -> Recording:
    """Return the recording as runs of these numbers of frames."""
    if sum(lengths) != recording.shape[1] or min(lengths) < 1:
        raise InputError(
            f"`run_frames` must be the runs' lengths, which add up to the recording's "
            f"{recording.shape[1]:,} frames, not {listing(lengths)}."
        )
    return replace(recording, groups=run_labels(lengths), run_starts=None)


def on_one_clock(recording: Recording) -> Recording:
    """Return the recording in the runs that its columns state, with times that keep rising."""
    own, times = recording.stimuli, recording.times
    is_per_frame = own is not None and own.n_rows == recording.shape[1]
    if recording.groups is None and own is not None and is_per_frame and (name := own.find("run")):
        recording = replace(recording, groups=own.ids(name))
    if times is None or (steps := np.diff(times)).min(initial=1) > 0 or np.median(steps) <= 0:
        return recording
    restarts = np.flatnonzero(steps <= 0) + 1
    if recording.groups is None and np.ptp(times[[0, *restarts]]) < np.median(steps):
        recording = in_runs(recording, np.diff([0, *restarts, len(times)]))
    edges = run_edges(recording)
    if not np.isin(restarts, edges).all():
        return recording
    shifts = np.zeros(len(times))
    shifts[restarts] = np.median(steps) - steps[restarts - 1]
    shifts = np.cumsum(shifts)
    return replace(recording, times=times + shifts, run_starts=shifts[edges[:-1]])


def join_runs(tables: list[Table]) -> Table:
    """Return the columns that all the runs' tables have, with a column "run" counted from 1."""
    if len(tables) == 1:
        return tables[0]
    numbered = [(run, table) for run, table in enumerate(tables, 1) if table.n_rows]
    full = [table for _, table in numbered] or tables
    first, by_meaning = full[0], [{split_heading(name): name for name in table} for table in full]
    columns: dict[str, list[Cell]] = {}
    for name in first:
        headings = [
            name if name in table.columns else own.get(split_heading(name))
            for table, own in zip(full, by_meaning, strict=True)
        ]
        if None not in headings:
            pairs = zip(full, headings, strict=True)
            columns[name] = [cell for table, own in pairs for cell in table.columns[own or name]]
    for role, filler in _WHERE_ABSENT.items():
        found = [heading for table in full if (heading := table.find(role))]
        if found and not columns.keys() & found:
            columns[found[0]] = [
                cell
                for table in full
                for cell in table.columns.get(table.find(role) or "", [filler] * table.n_rows)
            ]
    for name in (name for table in full for name in table if is_verdict(name)):
        if name not in columns:  # the runs without it have rejected nothing
            columns[name] = [c for t in full for c in t.columns.get(name, [""] * t.n_rows)]
    stated = [t.numbers(own)[0] for t in full if (own := t.find("run")) and t.is_numeric(own)]
    if len(set(stated)) == len(full) and (np.diff(stated) < 0).any():
        raise InputError(
            f"{listing(table.origin for table in full)} say that they are the runs "
            f"{listing(f'{run:g}' for run in stated)}. List them in order, or remove that column."
        )
    columns["run"] = [float(run) for run, table in numbered for _ in table.lines]
    lines = [f"{line} of {table.origin}" for table in full for line in table.lines]
    joined = replace(first, columns=columns, origin="the runs' stimuli", lines=lines)
    return replace(joined, per_run=len(tables), chosen={"run": "run"})


def place_onsets(
    recording: Recording, table: Table, onsets: Floats, in_frames: bool
) -> tuple[Recording, Floats, Indices]:
    """Return the recording in the table's runs, the onsets on its clock, and each one's run.

    With a column of runs, onsets count from their own run's start, unless they can only be on the
    whole recording's clock.
    """
    name = _run_column(table, onsets)
    if name is None:
        return _without_runs(recording, table, onsets, in_frames)
    labels = table.labels(name)
    restart = _overlap(labels, onsets)
    n_named = table.per_run or len(set(labels))
    if n_named not in (1, len(run_edges(recording)) - 1):
        recording = _split(recording, table, name, onsets, in_frames, must=restart)
    begins, ends, origins = _spans(recording, in_frames)
    if len(begins) == 1:
        if restart:
            raise InputError(
                f"The onsets in {table.origin} start again in each of {n_named} runs, by "
                f"{name!r}, but the recording does not say where that many runs begin. Set "
                "`run_frames` to their lengths, or count all onsets from its first frame."
            )
        if n_named > 1:
            note = f"The recording is one run, so the onsets of all {n_named} count from its start."
            recording = noted(recording, note)
        return recording, onsets + origins[0], np.zeros(len(onsets), np.intp)

    runs = _run_numbers(recording, table, name)
    each, whole = onsets + origins[runs], onsets + origins[0]
    fits_whole = runs.any() and (_falls_in(begins, whole) == runs).all()
    fits_each = (each < ends[runs]).all()
    if fits_whole and fits_each and not table.per_run and not np.allclose(each, whole):
        raise InputError(
            f"The onsets in {table.origin} could count from the start of each run or of the whole "
            f"recording. For the first give a table per run; for the second remove {name!r}."
        )
    on_whole = fits_whole and not fits_each
    if table.origin != ARRAY_TRIALS:
        start = "the first" if on_whole else "each"
        recording = noted(
            recording, f"Onsets count from the start of {start} of {len(begins)} runs."
        )
    return recording, whole if on_whole else each, runs


def _run_column(table: Table, onsets: Floats) -> str | None:
    """Return the column of runs. Blocks and sessions are runs if the clock restarts with them."""
    if name := table.find("run"):
        return name
    name = table.find("session")
    if name is None:
        return None
    labels = table.labels(name)
    return name if _in_stretches(labels) and _overlap(labels, onsets) else None


def _in_stretches(labels: NDArray[np.str_]) -> bool:
    """Return whether there are several labels, and the rows of each lie together."""
    return 0 < int(np.count_nonzero(labels[1:] != labels[:-1])) == len(set(labels)) - 1


def _is_sorted_by_stimulus(table: Table) -> bool:
    return any(_in_stretches(table.labels(n)) for n in table if role_of(n) in STIMULUS_ROLES)


def _overlap(labels: NDArray[np.str_], onsets: Floats) -> bool:
    """Return whether the runs' onsets could not lie on one clock, one run after another."""
    runs = np.unique(labels, return_inverse=True)[1]
    first, last = np.full(runs.max() + 1, np.inf), np.full(runs.max() + 1, -np.inf)
    np.minimum.at(first, runs, onsets)
    np.maximum.at(last, runs, onsets)
    order = np.argsort(first)
    return bool((first[order][1:] <= last[order][:-1]).any())


def _spans(recording: Recording, in_frames: bool) -> tuple[Floats, Floats, Floats]:
    """Return when each run begins and ends, and when its own clock reads 0."""
    edges, times = run_edges(recording), recording.times
    if in_frames or times is None:
        begins = edges[:-1].astype(np.float64)
        return begins, edges[1:].astype(np.float64), begins
    begins, origins = times[edges[:-1]], recording.run_starts
    ends = times[edges[1:] - 1] + np.median(np.diff(times))
    return begins, ends, begins - begins[0] if origins is None else origins


def _falls_in(begins: Floats, onsets: Floats) -> Indices:
    return np.clip(np.searchsorted(begins, onsets + 1e-9, "right") - 1, 0, None)


def _split(
    recording: Recording, table: Table, name: str, onsets: Floats, in_frames: bool, must: bool
) -> Recording:
    """Take the joined files, or the pauses in time, for the runs if the table has as many."""
    ways = {"joined files": np.array(recording.file_frames, np.intp)}
    if recording.times is not None and recording.shape[1] > 2:
        steps = np.diff(recording.times)
        pauses = np.flatnonzero(steps > _PAUSE_FRAMES * np.median(steps)) + 1
        ways["stretches between pauses"] = np.diff([0, *pauses, recording.shape[1]])
    for way, lengths in ways.items():
        if len(lengths) == (table.per_run or len(set(table.labels(name)))):
            split = in_runs(recording, lengths)
            _, ends, origins = _spans(split, in_frames)
            runs = _run_numbers(split, table, name)
            if must or (onsets + origins[runs] < ends[runs]).all():
                return noted(split, f"Took the {len(lengths)} {way} for the stimuli's runs.")
    return recording


def _run_numbers(recording: Recording, table: Table, name: str) -> Indices:
    """Return each row's run: by the recording's own names, by their order, or counted from 1."""
    labels, edges = table.ids(name).astype(str), run_edges(recording)
    n_runs, named = len(edges) - 1, set(labels)
    if table.per_run not in (0, n_runs):
        raise InputError(
            f"There are {table.per_run} tables of stimuli, but the recording has {n_runs} runs. "
            "Give one for each run, or one table with a column headed run, counted from 1."
        )
    assert recording.groups is not None
    own = recording.groups[edges[:-1]].astype(str).tolist()
    counted = [str(run) for run in range(1, n_runs + 1)]
    ways = [sorted(named, key=natural_order), counted]
    if table.per_run:
        ways = [counted]
    elif own != [str(run) for run in range(n_runs)] or "0" in named:
        ways.insert(0, own)
    for names in ways:
        if len(set(names)) == n_runs and named <= set(names):
            index = {label: run for run, label in enumerate(names)}
            return np.array([index[label] for label in labels], np.intp)
    raise InputError(
        f"{table.origin} names the runs {listing(np.unique(labels))}, but the recording has "
        f"{n_runs}. Number them from 1."
    )


def _without_runs(
    recording: Recording, table: Table, onsets: Floats, in_frames: bool
) -> tuple[Recording, Floats, Indices]:
    """Place onsets on the whole recording's clock, unless they look like several runs' own."""
    begins, ends, origins = _spans(recording, in_frames)
    onsets = onsets + origins[0]
    runs = _falls_in(begins, onsets)
    stretches = np.cumsum([0, *(np.diff(onsets) < 0)])
    restarts = 0 < stretches[-1] < len(onsets) / 2 and table.chosen.get("run") != ""
    cure = "Add a column headed run, counted from 1, or give one table per run."
    if len(begins) > 1 and not runs.any():
        raise InputError(
            f"Every onset in {table.origin} falls in the first of {len(begins)} runs. {cure}"
        )
    # A table that was only sorted goes back too, but reaches beyond the length of one run.
    longest, files = np.ptp([begins[0], ends[-1]]) * 0.6, recording.file_frames
    if len(begins) > 1:
        longest = (ends - begins).max()
    elif files:
        longest = np.ptp([begins[0], ends[-1]]) * max(files) / sum(files)
    reach, share = onsets.max() - begins[0], files[0] / sum(files) if files else 0
    is_early = reach < longest
    n_repeated = len(set(zip(stretches, onsets, strict=True))) - len(set(onsets))
    row = table.lines[int(np.argmax(stretches > 0))]
    text = f"The onsets in {table.origin} start again in row {row}, as if for several runs."
    is_joined = len(begins) > 1 or bool(files)
    is_doubled = n_repeated >= len(onsets) / 3
    if restarts and not is_doubled and _is_sorted_by_stimulus(table):
        restarts = False
    if restarts and (is_doubled or (is_early and is_joined)):
        more = "" if is_joined else " Then set `run_frames` to the runs' lengths."
        raise InputError(f"{text} {cure}{more}")
    if restarts and is_early:
        note = doubt(f"{text} All were counted from the first frame.", "doubtful-timing")
        recording = noted(recording, note)
    elif len(onsets) > 2 and 0 < share < 0.6 and reach < share * (ends[-1] - begins[0]):
        text = f"Every onset in {table.origin} falls in the first of {len(files)} joined files."
        note = doubt(f"{text} If each file is a run, give one table per run.", "doubtful-timing")
        recording = noted(recording, note)
    elif is_joined:
        recording = noted(recording, "Onsets count from the start of the whole joined recording.")
    return recording, onsets, runs
