"""Tables of stimuli: where they are kept, which rows are trials, and when each began."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield._util.text import counted, listing
from tunefield.errors import InputError
from tunefield.io.formats import LOADERS, PathLike, file_and_variable, kind_of
from tunefield.io.hdf5 import is_nwb
from tunefield.io.matlab import load_matlab
from tunefield.io.nwb_tables import read_nwb_table
from tunefield.io.recording import doubt
from tunefield.io.runs import join_runs
from tunefield.io.table import SECONDS, Table, split_heading
from tunefield.io.table_files import read_table
from tunefield.io.variable_tables import tree_table
from tunefield.io.verdicts import could_be_behaviour, read_verdicts, table_verdicts

Stimuli = PathLike | Sequence[PathLike] | Mapping[str, Any]
_ENDINGS = {"started": "stopped", "start": "stop|end", "onset": "offset", "on": "off"}


def as_table(stimuli: Stimuli, decimal: str | None = None) -> Table:
    """Return the table in a file, in a file per run, or in a dict or DataFrame."""
    if isinstance(stimuli, Table):
        return stimuli
    if isinstance(stimuli, str | os.PathLike):
        return named_table(stimuli, decimal)
    if isinstance(stimuli, Sequence):
        return join_runs([named_table(path, decimal) for path in stimuli])
    return Table.from_columns(stimuli, "the stimuli")


def named_table(given: PathLike, decimal: str | None = None) -> Table:
    """Return the table in FILE, or in its sheet, variable or NWB table named as FILE:name."""
    path, name = file_and_variable(given)
    kind = kind_of(path)
    if kind == "nwb" or (kind == "hdf5" and is_nwb(path)):
        return read_nwb_table(path, name)
    if kind in LOADERS:
        tree = load_matlab(path, objects=True) if kind == "matlab" else LOADERS[kind](path)
        return tree_table(tree, name, path)
    if path.suffix.lower() == ".psydat":
        raise InputError(f"{path} is PsychoPy's pickle. Give the .csv that it saved beside it.")
    return read_table(path, decimal=decimal, sheet=name)


def with_onset(table: Table, name: str | None) -> Table:
    """Return the table with its onsets in this column, or else in PsychoPy's one that varies."""
    if name is None and table.find("onset", "time", "frame") is None:
        started = [n for n in _started(table) if np.count_nonzero(~table.is_missing(n)) > 1]
        name = started[0] if len(started) == 1 else None
    if name is None:
        return table
    chosen = {"onset": (name := table.named(name))}
    for start, stop in _ENDINGS.items():  # grating.started goes with grating.stopped
        before, word, after = name.casefold().rpartition(start)
        partner = f"{re.escape(before)}({stop}){re.escape(after)}"
        if word and (ends := [n for n in table if re.fullmatch(partner, n.casefold())]):
            chosen |= {"offset": ends[0], "duration": ""}
            break
    return replace(table, chosen=table.chosen | chosen)


def _started(table: Table) -> list[str]:
    return [name for name in table if name.casefold().endswith(".started")]


def rows_in_loops(table: Table) -> tuple[Table, list[str]]:
    """Drop the rows that PsychoPy writes outside its loops, such as for instructions."""
    counters = [n for n in table if re.fullmatch(r"(?i)(.+\.)?this(Trial|Rep)?N", n)]
    if not counters:
        return table, []
    outside = np.all([table.is_missing(name) for name in counters], axis=0)
    return without_rows(table, outside, "outside PsychoPy's loops")


def rows_with_onsets(table: Table) -> tuple[Table, list[str]]:
    """Drop the rows that have no onset, and so cannot be placed."""
    name = onset_column(table)[0]
    return without_rows(table, table.is_missing(name), f"with no {name!r}")


def rejected_rows(table: Table) -> tuple[Any, str]:
    """Return which trials the table's own flags plainly reject, and a few words that say so."""
    verdicts = table_verdicts(
        replace(table, claimed=(*table.claimed, *filter(could_be_behaviour, table)))
    )
    against = {name: kept for name, kept in verdicts.items() if not kept.all()}
    kept = np.all([np.ones(table.n_rows, bool), *against.values()], axis=0)
    return ~kept, f"rejected by {listing(map(repr, against))}"


def unheeded_flags(table: Table, said: Sequence[str] = ()) -> list[str]:
    """Warn of trials kept against a flag that could describe the task, unless that was said."""
    notes: list[str] = []
    for name in (n for n in table if could_be_behaviour(n) and n not in table.claimed):
        with suppress(InputError):  # a third word, such as neutral, shows that it is no flag
            kept = read_verdicts({name: table.columns[name]}).get(name, np.ones(0, bool))
            text = (
                f"Kept the {counted((~kept).sum(), 'trial')} that {name!r} in {table.origin} "
                "would reject, as it could describe the task. To leave them out, mark them in a "
                "column headed exclude. If they belong, give it a heading such as cue or choice."
            )
            if not kept.all() and text not in said:
                notes.append(doubt(text, "unused-flags"))
    return notes


def without_rows(table: Table, dropped: Any, why: str) -> tuple[Table, list[str]]:
    """Return the table without some rows, and a note that counts them."""
    if not dropped.any():
        return table, []
    if dropped.all():
        raise InputError(f"{table.origin} has only rows {why}.")
    rows = listing((table.lines[row] for row in np.flatnonzero(dropped).tolist()), 3)
    note = f"Left out {counted(dropped.sum(), 'row')} of {table.origin} {why}: {rows}."
    return table.take(~dropped), [note]


def onset_column(table: Table) -> tuple[str, str | None]:
    """Return the heading of the onsets, and the unit that it states."""
    if name := table.find("onset", "time"):
        return name, split_heading(name)[1]
    if name := table.find("frame"):
        return name, "frames"
    raise InputError(
        f"{table.origin} has no column of onsets, only {listing(_started(table) or table, 20)}. "
        "Set `onset` to the one that holds them, or have it headed onset or onset_frame."
    )


def durations(table: Table, onsets: Floats, unit: str) -> tuple[Floats, str] | None:
    """Return how long each trial lasts and in "s" or "frames", given onsets in the table's unit."""
    name = table.find("duration", "offset")
    if name is None:
        return None
    values, stated = table.numbers(name, missing=False), split_heading(name)[1]
    is_duration = name == table.find("duration")
    understood = (*SECONDS, "frames") if is_duration else (unit,)
    if stated not in understood and (stated is not None or unit != "s"):
        raise InputError(
            f"In {table.origin} the onsets are in {unit}, but {name!r} is not said to be. End its "
            "heading with its unit (_s, _ms or _frames), or set `window`."
        )
    lengths = values if is_duration else values - onsets
    return (
        (lengths, "frames")
        if stated == "frames"
        else (lengths * SECONDS.get(stated or "s", 1), "s")
    )
