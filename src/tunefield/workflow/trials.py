"""Give a recording its table of stimuli, and one column of responses per row of that table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tunefield._util.text import listing, natural_order
from tunefield.errors import InputError
from tunefield.io import stimuli as tables
from tunefield.io.axes import parse_axes
from tunefield.io.positions import unnamed_first
from tunefield.io.recording import Recording, doubt, noted, select_columns
from tunefield.io.table import Table, as_ids, split_heading
from tunefield.io.trials import as_frames, to_changes, to_trials
from tunefield.workflow.settings import Settings

_WINDOW_SETTINGS = ("window", "baseline", "window_unit", "onset_unit", "first_frame")


def with_stimuli(recording: Recording, settings: Settings) -> tuple[Recording, Table | None]:
    """Return the recording and the table that the settings name, if any, as they read them."""
    table = recording.stimuli
    if settings.stimuli is not None:
        table = tables.as_table(settings.stimuli, settings.decimal)
    if table is None:
        return recording, None
    named = (settings.column, settings.nuisance, settings.conditions)
    plain = {split_heading(name)[0] for names in named for name in names or ()}
    table = replace(table, claimed=tuple(n for n in table if split_heading(n)[0] in plain))
    table, notes = tables.rows_in_loops(tables.with_onset(table, settings.onset))
    if settings.stimuli is None:
        return noted(replace(recording, stimuli=table), *notes), None
    logs = list(settings.stimuli)
    # A shell lists log10 before log2. Runs that were listed too are in the user's own order.
    is_unsorted = _are_numbered(logs) and logs != sorted(logs, key=natural_order)
    if is_unsorted and len(settings.input or ()) < 2:
        text = (
            f"The runs were given {listing(logs, 3)} as listed, not in the order of their numbers."
        )
        notes.append(doubt(text, "mixed-files"))
    return noted(recording, *notes), table


def _without_rejected(recording: Recording) -> Recording:
    """Drop the trials that the recording's stimuli mark as rejected."""
    if recording.stimuli is None or recording.stimuli.n_rows != recording.shape[1]:
        return recording
    rejected, why = tables.rejected_rows(recording.stimuli)
    notes = tables.without_rows(recording.stimuli, rejected, why)[1]
    notes += tables.unheeded_flags(recording.stimuli.take(~rejected), recording.notes)
    return noted(select_columns(recording, ~rejected), *notes)


def has_onsets(table: Table | None) -> bool:
    """Return whether a table says when its rows began."""
    return table is not None and table.find("onset", "time", "frame") is not None


def as_trials(recording: Recording, given: Table | None, settings: Settings) -> Recording:
    """Return the recording with a column per row of its stimuli, if it has any."""
    change = settings.change or "difference"
    is_timed = has_onsets(given) or has_onsets(recording.stimuli)
    if given is not None and not is_timed and (settings.window or settings.baseline):
        tables.onset_column(given)  # refuses it, and lists the columns that could be meant
    if has_onsets(given) and _needs_reducing(recording, given, settings):
        recording, given = replace(as_frames(recording), stimuli=given), None
    if has_onsets(recording.stimuli) and _needs_reducing(recording, recording.stimuli, settings):
        options = {n: v for n, v in settings.given("trials").items() if n in _WINDOW_SETTINGS}
        options["sign"] = "positive"  # it is judged once the blank trials are known
        recording = to_trials(recording, **options, change=change, counts=settings.are_counts)
    else:
        if windowed := [name for name in _WINDOW_SETTINGS if name in settings.given()]:
            raise InputError(
                f"`{windowed[0]}` turns frames into trials, which needs a table with a column "
                "headed onset or onset_frame. Give one as `stimuli`, or set `onset` to its heading."
            )
        own = recording.stimuli
        if given is None and own is not None and own.n_rows != recording.shape[1]:
            _described(recording, own, settings)  # refuses it, and says what it lacks
        if settings.are_counts and change != "difference":
            raise InputError("Counts are fitted as they are. Leave `change` out.")
        if (recording.is_frames or settings.change) and not settings.are_counts:
            if given is None and recording.stimuli is None and recording.design is None:
                return recording  # there is no design to make, so a movie need not be loaded
            if given is not None and given.n_rows != recording.shape[1]:
                _described(recording, given, settings)  # likewise, if the table does not fit
            recording = to_changes(recording, change)
    return _without_rejected(recording if given is None else _described(recording, given, settings))


def _needs_reducing(recording: Recording, table: Any, settings: Settings) -> bool:
    if settings.window or settings.baseline:
        return True
    # Responses that are already per trial often come with the trials' onsets.
    return table.n_rows != recording.shape[1] and bool(
        recording.is_frames or table.find("duration", "offset")
    )


def _described(recording: Recording, table: Table, settings: Settings) -> Recording:
    """Attach a table that has a row per trial, or a row per stimulus."""
    n_cells, n_trials = recording.shape
    if recording.stimuli is not None and recording.stimuli.n_rows != n_trials:
        recording = replace(recording, stimuli=None)
    own = recording.stimuli
    for role in ("trial", "condition"):
        labels, name = _own_labels(recording, role), table.find(role)
        if name and labels is not None and len(set(table.labels(name))) == table.n_rows:
            is_axis = role == "condition" and "stimuli" in parse_axes(settings.axes or "cells,t")
            if is_axis:
                labels = labels.astype(int) + _first_stimulus(table, name, labels, settings)
                numbers = table.numbers(name, missing=False).tolist()  # however they are spelled
                table = replace(table, columns=table.columns | {name: numbers})
            if role == "condition" or len(set(labels)) == n_trials:
                return _looked_up(recording, labels, table, name, partial=is_axis)
    if table.n_rows == n_trials:
        table, notes = _lined_up(recording, table)
        recording = noted(recording, *notes)
        return replace(recording, stimuli=table if own is None else _beside(table, own))
    if recording.is_frames or (has_onsets(table) and n_trials > 2 * table.n_rows):
        cure = (
            "To average frames into trials, set `window`."
            if has_onsets(table)
            else "To average frames into trials, it needs a column headed onset, or set `onset`."
        )
    elif table.n_rows == n_cells:
        cure = "The responses look transposed: set `axes` to trials,cells."
    else:
        cure = "Give a row per trial, or a row per stimulus with a column headed stimulus."
    columns = "frames" if recording.is_frames else "trials"
    raise InputError(
        f"{table.origin} has {table.n_rows:,} rows, but the recording is read as {n_cells:,} cells "
        f"by {n_trials:,} {columns}. {cure}"
    )


def _trial_keys(table: Table | None) -> list[str]:
    """Return the headings that tell the rows apart: the trial, after the run if it starts again."""
    if table is None or (name := table.find("trial")) is None:
        return []
    for keys in ([name], [table.find("run", "session") or name, name]):
        if table.codes(*keys).max() + 1 == table.n_rows:
            return keys
    return []


def _trial_order(table: Table, keys: list[str]) -> Any:
    """Return the rows by their keys. Names such as pre and post go in the order of the file."""
    in_file = np.arange(table.n_rows) if table.per_run else np.argsort(table.lines)
    ranks: list[Any] = []
    for name in keys:
        labels = table.labels(name).tolist()
        names = list(dict.fromkeys(labels[row] for row in in_file))
        if _are_numbered(names):
            names.sort(key=natural_order)
        rank = {label: k for k, label in enumerate(names)}
        ranks.append(table[name] if table.is_numeric(name) else [rank[label] for label in labels])
    return np.lexsort(ranks[::-1])


def _are_numbered(names: Sequence[str]) -> bool:
    return len({re.sub(r"\d+", "#", name) for name in names}) == 1


def _lined_up(recording: Recording, table: Table) -> tuple[Table, list[str]]:
    """Return a table of as many rows as trials in the responses' order, and notes on how."""
    own, keys, own_keys = recording.stimuli, _trial_keys(table), _trial_keys(recording.stimuli)
    order = _trial_order(table, keys) if keys else np.arange(table.n_rows)
    places = np.arange(table.n_rows)
    if own is not None and own_keys:
        own_order = _trial_order(own, own_keys)
        places = np.argsort(own_order)
        if len(keys) == len(own_keys) and all(
            np.array_equal(table.ids(name)[order], own.ids(other)[own_order])
            for name, other in zip(keys, own_keys, strict=True)
        ):
            return table.take(order[places]), [f"Matched {table.origin} by {listing(keys)}."]
        if (np.diff(own_order) < 0).any() and (np.diff(np.take(own.lines, own_order)) < 0).any():
            raise InputError(
                f"The rows of {own.origin} are not in the order of {listing(own_keys)}, and "
                f"{table.origin} does not number its trials alike. Give both the same columns."
            )
    if (back := np.diff(np.argsort(order)) < 0).any():
        raise InputError(
            f"{table.place(int(back.argmax()) + 1)}: the rows are not in the order of "
            f"{listing(map(repr, keys))}. Sort them so; or if they are in the responses' order, "
            f"remove {keys[-1]!r}."
        )
    return table.take(places), _order_notes(table)


def _order_notes(table: Table) -> list[str]:
    """Say that rows are matched by place, and doubt it if their onsets or index go back."""
    note = f"Matched the rows of {table.origin} to the trials in order."
    name = table.find("onset") or unnamed_first(table)
    if not name or not table.is_numeric(name) or table.find("group", "trial"):
        return [note]
    goes_back = (np.diff(table.numbers(name)) < 0).any()
    text = f"{note} But {name!r} goes back: was the table sorted?"
    return [doubt(text, "doubtful-timing") if goes_back else note]


def _own_labels(recording: Recording, role: str) -> Any:
    """Return what the recording itself calls each column's trial or stimulus, or None."""
    own = recording.stimuli
    if own is not None and (name := own.find(role)):
        return own.ids(name)
    return recording.conditions if role == "condition" else None


def _first_stimulus(table: Table, name: str, index: Any, settings: Settings) -> int:
    """Return the number that a table gives the first place along an array's axis of stimuli."""
    if settings.first_stimulus is not None:
        if settings.first_stimulus > 1:
            raise InputError(f"`first_stimulus` must be 0 or 1, not {settings.first_stimulus}.")
        return settings.first_stimulus
    numbers, count = table.numbers(name, missing=False), int(index.max()) + 1
    if (0 in numbers) == (count in numbers):
        raise InputError(
            f"{table.origin} numbers stimuli from {numbers.min():g} to {numbers.max():g}, and the "
            f"array has {count}. Set `first_stimulus` to say whether it counts from 0 or from 1."
        )
    return int(count in numbers)


def _looked_up(
    recording: Recording, labels: Any, table: Table, name: str, *, partial: bool
) -> Recording:
    """Give each trial the table's row of its label. If partial, drop the trials that have none."""
    rows = {str(label): row for row, label in enumerate(table.ids(name))}
    texts = as_ids(labels.astype(str)).astype(str)
    listed = np.isin(texts, list(rows))
    absent = listing(dict.fromkeys(texts[~listed]))
    unknown = [label for label in rows if label not in set(texts)] if partial else []
    if unknown or (not partial and absent):
        fault = f"has no row for {absent}" if not unknown else f"lists {listing(unknown)}"
        raise InputError(
            f"{name!r} in {table.origin} {fault}, but the recording has "
            f"{listing(dict.fromkeys(texts))}. Number them alike."
        )
    if absent:
        recording = select_columns(recording, listed)
        note = f"Left out the stimuli that {table.origin} does not list: {absent}."
        recording = noted(recording, note)
    table = table.take([rows[label] for label in texts[listed]])
    own = recording.stimuli
    return replace(recording, stimuli=table if own is None else _beside(table, own))


def _beside(table: Table, own: Table) -> Table:
    """Return the user's table with those of the recording's own columns that it lacks."""
    taken = {split_heading(name)[0] for name in table}
    extra = {name: own[name] for name in own if split_heading(name)[0] not in taken}
    if not extra:
        return table
    return replace(table, columns=table.columns | Table.from_columns(extra, own.origin).columns)
