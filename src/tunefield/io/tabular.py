"""Responses in a table: long (a row per cell and trial) or wide (a row per cell, or per trial)."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.memory import require_memory
from tunefield._util.text import listing, natural_order
from tunefield.errors import InputError
from tunefield.io._numbers import is_number
from tunefield.io.axes import parse_axes
from tunefield.io.fiji import MEASUREMENTS, SIGNALS, long_multi_measure
from tunefield.io.positions import coordinate_columns, table_positions, unnamed_first
from tunefield.io.recording import Recording, noted
from tunefield.io.table import (
    SECONDS,
    STIMULUS_ROLES,
    Cell,
    Table,
    as_ids,
    occurrence,
    role_of,
    spelling_key,
    split_heading,
)
from tunefield.io.table_files import read_table
from tunefield.io.verdicts import could_be_behaviour, keep_accepted, read_verdicts, table_verdicts

_TRIAL_ROLES = ("trial", "time", "frame", "onset", "offset", "duration", "group", *STIMULUS_ROLES)
# Fiji's Multi Measure heads each column with a measurement and the ROI's number or (name).
_MEASUREMENT = re.compile(rf"(?i)({MEASUREMENTS})(\d+|\(.+\))")

Judged = tuple[Recording, dict[str, NDArray[np.bool_]]]  # with the verdicts on its cells


def read_tabular(
    path: Path,
    *,
    variable: str | None = None,
    axes: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    covariates: Sequence[str] = (),
    all_cells: bool = False,
) -> Recording:
    """Read a table of responses. variable names a long table's column of responses."""
    table = read_table(path, decimal=decimal, sheet=sheet)
    recording, verdicts = _by_layout(table, variable, axes, covariates)
    return keep_accepted(recording, verdicts, all_cells)


def _by_layout(
    table: Table, variable: str | None, axes: str | None, covariates: Sequence[str]
) -> Judged:
    cell, order = table.find("cell"), axes and parse_axes(axes)
    if order and (len(order) != 2 or "cells" not in order):
        raise InputError("For a table, `axes` is 'cells,trials' or 'trials,cells'.")
    if not order and (traces := long_multi_measure(table, variable)):
        return _with_trials(*traces, list(traces[1])), {}
    is_by_cell = (
        order[0] == "cells" if order else bool(cell or {"x", "y"} & {*map(str.lower, table)})
    )
    if not is_by_cell and (measured := _multi_measure(table, variable)):
        return measured, {}
    is_by_cell = is_by_cell or (not order and bool(coordinate_columns(table)))
    response = table.named(variable) if variable else table.find("response")
    if order:
        return _row_per_cell(table) if is_by_cell else _row_per_trial(table, covariates)
    if response and is_by_cell:
        return _long(table, cell, response)
    if is_by_cell or not table.has_header:
        return _row_per_cell(table)
    if covariates or table.find(*_TRIAL_ROLES):
        return _row_per_trial(table, covariates)
    raise InputError(
        f"{table.origin} has the columns {listing(table)}, which do not say whether a row is a "
        "cell or a trial. Name a column 'cell' or 'trial', or set `axes` to 'cells,trials' or "
        "'trials,cells'."
    )


def _multi_measure(table: Table, variable: str | None) -> Recording | None:
    """Return the cells of Fiji's Multi Measure, or None if the table is another."""
    measured: dict[str, dict[str, str]] = {}
    described = []
    for name in table:
        if match := _MEASUREMENT.fullmatch(name):
            measured.setdefault(match[1].casefold(), {})[match[2]] = name
        elif name != unnamed_first(table):
            described.append(name)
    signals = [name for name in SIGNALS if name in measured]
    if not signals or len({frozenset(rois) for rois in measured.values()}) > 1:
        return None
    table.require_single(table)
    signal = signals[0] if variable is None else variable.casefold()
    if signal not in measured:
        raise InputError(f"{table.origin} measures {listing(measured)}. Set `variable` to one.")
    cells = measured[signal]
    responses = np.array([table.numbers(name) for name in cells.values()])
    recording = Recording(responses, np.array([*cells.values()]), "table", is_frames=True)
    for axes in (("y", "x"), ("ym", "xm")):
        if recording.positions is None and measured.keys() >= set(axes):
            places = [[table.numbers(measured[axis][roi]).mean() for axis in axes] for roi in cells]
            recording = replace(recording, positions=np.array(places))
    note = f"Read the {signal} of each ROI in Fiji's Multi Measure, with a row per frame."
    return noted(_with_trials(recording, table, described), note)


def _odd_ones(headings: list[str]) -> list[str]:
    """Return the few headings without a number among many such as t1, t2, or 1, 2, that count."""
    stems = [re.fullmatch(r"(\D*)\d+", heading) for heading in headings]
    counts = Counter(match and match[1] for match in stems)
    ((stem, count),) = counts.most_common(1) or [(None, 0)]
    # A lone 2 numbers nothing: r2, area_um2.
    squares = {
        match[0]
        for match in stems
        if match and counts[match[1]] == 1 and match[0] == f"{match[1]}2"
    }
    odd = [heading for heading in headings if heading in squares or not re.search(r"\d", heading)]
    if stem is None or count < max(3, 2 * len(odd)) or count + len(odd) < len(headings):
        return []
    numbers = [int(match[0]) for match in stems if match and not match[1]] if stem == "" else []
    return odd if not numbers or (np.diff(numbers) == 1).all() else []


def _row_per_cell(table: Table) -> Judged:
    name = table.find("cell") or unnamed_first(table)
    ids = table.ids(name) if name else np.arange(table.n_rows)
    first_rows = np.unique(ids, return_index=True)[1]
    if len(first_rows) < len(ids):
        row = int(np.setdiff1d(np.arange(len(ids)), first_rows)[0])
        raise InputError(
            f"{table.place(row)}: cell {ids[row]} appears again. If this is a long table, set "
            f"`variable` to its column of responses, one of: {listing(table)}."
        )
    verdicts = table_verdicts(table)
    not_trials = {name, unnamed_first(table), *coordinate_columns(table), *verdicts}
    trials = [name for name in table if name not in not_trials and not table.is_text(name)]
    odd = [name for name in _odd_ones(trials) if role_of(name) != "blank"]
    trials = [name for name in trials if name not in odd]
    stems = {
        match and match[1] for match in (re.fullmatch(r"(\D*[^\W\d]\D*)\d+", t) for t in trials)
    }
    if len(stems) == 1 and None not in stems:  # trial1, trial10, trial2, as a pivot sorts them
        trials.sort(key=natural_order)
    if not trials:
        raise InputError(f"{table.origin} has no columns of responses, only {listing(table)}.")
    responses = np.column_stack([table.numbers(heading) for heading in trials])
    recording = Recording(responses, ids, "table", positions=table_positions(table))
    # Headings such as 0, 45, 90 or face, house are stimuli; 1, 2, 3 and t1, t2 only count.
    headings = [re.sub(r" \(column \d+\)$", "", heading) for heading in trials]
    counts = headings in ([str(k + first) for k in range(len(trials))] for first in (0, 1))
    if table.has_header and not counts and (len(stems) > 1 or None in stems):
        columns: dict[str, list[Cell]] = {"heading": [*headings]}
        stimuli = Table(
            columns, f"the headings of {table.origin}", range(1, len(trials) + 1), table.decimal
        )
        recording = replace(recording, stimuli=stimuli)
    notes = [f"Read a row per cell, with trials {trials[0]!r} to {trials[-1]!r}."]
    notes += [f"These columns were not taken for trials: {listing(odd)}."] if odd else []
    return noted(recording, *notes), verdicts


def _row_per_trial(table: Table, covariates: Sequence[str]) -> Judged:
    table.require_single(name for name in table if not is_number(name))
    named = {*map(table.named, covariates), *table_verdicts(table)}
    described = [n for n in table if n in named or role_of(n) in _TRIAL_ROLES or table.is_text(n)]
    not_cells = {*described, unnamed_first(table)}
    odd = [] if table.statuses else _odd_ones([name for name in table if name not in not_cells])
    described += odd
    cells = [name for name in table if name not in not_cells and name not in odd]
    if not cells:
        raise InputError(
            f"{table.origin} has no column of responses, only {listing(table)}. If it describes "
            "the trials, give it as `stimuli`."
        )
    responses = np.array([table.numbers(name) for name in cells])
    ids = as_ids(np.array(cells)) if table.has_header else np.arange(len(cells))
    recording = _with_trials(Recording(responses, ids, "table"), table, described)
    notes = [f"Read a column per cell, from {cells[0]!r} to {cells[-1]!r}."]
    notes += [f"These columns were not taken for cells: {listing(odd)}."] if odd else []
    statuses = [table.statuses.get(name, "") for name in cells]
    return noted(recording, *notes), read_verdicts({"status": statuses})


def _with_trials(recording: Recording, table: Table, described: list[str]) -> Recording:
    """Attach the columns that describe each trial, and the times if the rows are frames."""
    if not described:
        return recording
    stimuli = replace(table.take(slice(None)), columns={n: table.columns[n] for n in described})
    time = stimuli.find("time")
    scale = SECONDS.get(split_heading(time or "")[1] or "s")
    run = stimuli.find("run", "session")
    runs = stimuli.ids(run) if run and not stimuli.is_missing(run).any() else None
    only_clock = all(
        role_of(name) in ("time", "frame", "trial") for name in described if name != run
    )
    if time and scale and stimuli.is_numeric(time) and not stimuli.find("trial"):
        times = stimuli.numbers(time, missing=False) * scale
        restarts = np.diff(times) <= 0
        if runs is not None and (restarts.any() or stimuli.find("run")):
            restarts &= runs[1:] == runs[:-1]
            recording = replace(recording, groups=None if restarts.any() else runs)
        if not restarts.any() or (only_clock and run is None and restarts.mean() < 0.1):
            recording = replace(recording, times=times, is_frames=True)
    elif runs is not None and stimuli.find("frame") and only_clock:
        recording = replace(recording, groups=runs, is_frames=True)
    only_clock &= run is None or recording.groups is not None
    if (trial := stimuli.find("trial")) and len(set(ids := stimuli.labels(trial))) == len(ids):
        # Unless they only count the rows, the trials' ids are needed to match the stimuli.
        only_clock &= stimuli.is_numeric(trial) and bool((np.diff(stimuli[trial]) == 1).all())
    return recording if only_clock else replace(recording, stimuli=stimuli)


def _is_constant_within(values: NDArray[Any], codes: NDArray[Any]) -> bool:
    return bool((values == values[np.unique(codes, return_index=True)[1]][codes]).all())


def _long(table: Table, cell: str | None, response: str) -> Judged:
    coordinates = coordinate_columns(table)
    names = table.ids(cell) if cell else table.codes(*coordinates)
    _, first_rows, cells = np.unique(names, return_index=True, return_inverse=True)
    for name in coordinates:
        values = table.numbers(name, missing=False)
        if (moved := values != values[first_rows][cells]).any():
            row = int(np.argmax(moved))
            raise InputError(
                f"{table.place(row)}: cell {names[row]} has another {name!r} than in row "
                f"{table.lines[first_rows[cells[row]]]}. Give each cell its own id."
            )

    verdicts = table_verdicts(replace(table, claimed=(response,)))
    ignored = (cell, response, unnamed_first(table), *coordinates, *verdicts)
    others = {name: table.codes(name) for name in table if name not in ignored}
    of_trial = [name for name in others if role_of(name) in _TRIAL_ROLES]
    if counter := table.find("trial", "time", "frame"):
        group = table.find("group")
        key = list(dict.fromkeys([*([group] if group else []), counter, *of_trial]))
        trials = table.codes(*key)
    else:
        key = [n for n in others if n in of_trial or not _is_constant_within(others[n], cells)]
        stimulus = table.codes(*key) if key else np.zeros(table.n_rows, np.int64)
        pairs = np.array([occurrence(cells * (stimulus.max() + 1) + stimulus), stimulus])
        trials = np.unique(pairs, axis=1, return_inverse=True)[1].ravel()
    n_cells, n_trials = len(first_rows), int(trials.max()) + 1
    if (repeated := occurrence(cells * n_trials + trials) > 0).any():
        row = int(np.argmax(repeated))
        raise InputError(
            f"{table.place(row)}: cell {names[row]} already has a response for this "
            f"{listing(key)}. Remove the repeated row, or number the trials without repeats."
        )

    require_memory(8.0 * n_cells * n_trials, f"Arranging {table.origin}", "Add a 'trial' column.")
    responses = np.full((n_cells, n_trials), np.nan)
    responses[cells, trials] = table.numbers(response)
    is_observed = ~np.isnan(responses)
    of_cells = {n: kept for n, kept in verdicts.items() if _is_constant_within(kept, cells)}
    for name in filter(could_be_behaviour, verdicts):
        if name not in of_cells and _is_constant_within(verdicts[name], trials):
            others[name] = table.codes(name)  # it describes the trials, as in a table of stimuli
    notes = []
    for name in verdicts.keys() - of_cells.keys() - others.keys():
        rejected = ~verdicts[name]
        responses[cells[rejected], trials[rejected]] = np.nan
        notes.append(f"Left out {rejected.sum():,} responses rejected by {name!r}, as missing.")
    order = np.argsort(first_rows)  # cells stay in the file's order
    rows = first_rows[order]
    ids = names[rows] if cell else np.arange(n_cells)
    recording = Recording(responses[order], ids, "table", table_positions(table.take(rows)))
    described = [name for name, codes in others.items() if _is_constant_within(codes, trials)]
    recording = _with_trials(
        recording, table.take(np.unique(trials, return_index=True)[1]), described
    )
    note = f"Read a long table, with responses in {response!r}."
    if absent := responses.size - table.n_rows:
        note += f" {absent:,} of {responses.size:,} pairs of a cell and a trial have no row."
        _refuse_split_cells(table, names[first_rows], first_rows, is_observed)
        if _stops_short(cells, trials):
            if table.ends_mid_line:
                raise InputError(
                    f"{table.place(-1)}: the file stops in this row, {absent:,} rows short of a "
                    "full table, so it looks truncated. If it is whole, end it with a line break."
                )
            note += " All would be at its end: is the file truncated?"
    return noted(recording, note, *sorted(notes)), {n: kept[rows] for n, kept in of_cells.items()}


def _stops_short(cells: NDArray[Any], trials: NDArray[Any]) -> bool:
    """Return whether the only rows absent are the last of the last cell, or of the last trial."""
    for outer, inner in ((cells, trials), (trials, cells)):
        counts = np.bincount(outer)
        rows = np.flatnonzero(outer == outer[-1])
        in_blocks = np.count_nonzero(np.diff(outer)) == len(counts) - 1
        others_full = (np.delete(counts, outer[-1]) == inner.max() + 1).all()
        if in_blocks and others_full and (inner[rows] == inner[: len(rows)]).all():
            return True
    return False


def _refuse_split_cells(table: Table, ids: Any, first_rows: Any, observed: Any) -> None:
    """Refuse two spellings of one id, which would make two cells that each lack some trials."""
    seen: dict[str, int] = {}
    for cell, name in enumerate(ids.tolist()):
        other = seen.setdefault(spelling_key(str(name)), cell)
        if other != cell and not (observed[cell] & observed[other]).any():
            raise InputError(
                f"{table.place(first_rows[cell])}: cell {name!r} is also spelled "
                f"{str(ids[other])!r}. Spell it one way."
            )
