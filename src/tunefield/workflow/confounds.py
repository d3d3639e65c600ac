"""Add fMRIPrep's confounds to a design, and censor the volumes that they mark."""

from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from tunefield._util.text import counted, listing
from tunefield.designs import Design
from tunefield.errors import InputError
from tunefield.io import bids
from tunefield.io.recording import Recording, doubt, noted
from tunefield.io.runs import run_edges
from tunefield.io.table import Table
from tunefield.io.table_files import read_table
from tunefield.workflow.settings import Settings

_MOTION = tuple(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
_MOST_CENSORED = 0.5


def with_confounds(
    recording: Recording, design: Design, settings: Settings
) -> tuple[Recording, Design]:
    """Return the recording with notes, and the design with each run's own confounds as nuisance.

    A censored volume gets a column of its own, which is exact under serial noise too.
    """
    if not settings.nuisance and settings.censor is None:
        if settings.confounds:
            raise InputError("Say which `confounds` to fit: set `nuisance`, as to motion or '*'.")
        if recording.files and bids.confounds_file(recording.files[0]):
            note = "The runs' confounds were not used. For that, set `nuisance` to motion."
            recording = noted(recording, note)
        return recording, design
    edges, n_filled, n_censored = run_edges(recording), 0, 0
    columns: dict[str, Any] = {}
    used: dict[str, None] = {}
    for run, table in enumerate(_tables(recording, settings), 1):
        rows, censored = slice(*edges[run - 1 : run + 1]), _censored(table, settings.censor)
        if censored.mean() > _MOST_CENSORED:
            text = f"{censored.mean():.0%} of the volumes of run {run} are censored."
            if censored.mean() > 0.9:
                raise InputError(f"{text} Leave that run out, or raise `censor`, which is in mm.")
            recording = noted(recording, doubt(text, "much-censored"))
        for name in _headings(table, settings.nuisance or ()):
            values, used[name] = table.numbers(name), None
            known = ~np.isnan(values)
            n_filled += int(np.count_nonzero(~known))
            if known.any() and np.ptp(values[known]):
                column = columns[f"run{run}_{name}"] = np.zeros(edges[-1])
                column[rows][known] = values[known] - values[known].mean()
        for volume in np.flatnonzero(censored):
            columns[f"run{run}_censored{volume}"] = np.arange(edges[-1]) == rows.start + volume
        n_censored += int(censored.sum())
    for pattern in filter(_is_pattern, settings.nuisance or ()):
        if not any(fnmatchcase(name, pattern) for name in used):
            raise InputError(f"No run has a confound that matches {pattern!r}.")
    notes = [f"Each run fits its own {listing(used, 12)}, from its confounds."] if used else []
    if n_filled:
        notes.append(f"The run's mean stands in for {counted(n_filled, 'missing value')}.")
    if n_censored or settings.censor is not None:
        moved = "" if settings.censor is None else f", or that moved over {settings.censor:g} mm"
        notes.append(
            f"Censored {counted(n_censored, 'volume')}: those before the steady state{moved}."
        )
    assert design.nuisance is not None
    return noted(recording, *notes), replace(
        design,
        nuisance=np.column_stack([design.nuisance, *columns.values()]),
        nuisance_names=(*design.nuisance_names, *columns),
        note=" ".join([design.note, *notes]),
    )


def _tables(recording: Recording, settings: Settings) -> list[Table]:
    lengths, tables = np.diff(run_edges(recording)), []
    files: list[Any] = [*(settings.confounds or map(bids.confounds_file, recording.files))]
    if len(files) != len(lengths) or None in files:
        lacking = recording.files[files.index(None)] if None in files else "each run"
        raise InputError(
            f"`nuisance` and `censor` need a *_desc-confounds_timeseries.tsv beside {lacking}, or "
            f"{counted(len(lengths), 'table')} as `confounds`."
        )
    for file, length in zip(files, lengths, strict=True):
        tables.append(table := read_table(file, decimal=settings.decimal))
        if table.n_rows != length:
            raise InputError(f"{file} has {table.n_rows} rows, but its run has {length} volumes.")
    return tables


def _is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def _headings(table: Table, names: tuple[str, ...]) -> list[str]:
    """Return the columns that names stand for. A pattern may match none in some runs."""
    found = []
    for name in names:
        if _is_pattern(name):
            found += [heading for heading in table if fnmatchcase(heading, name)]
        else:
            is_short = name.casefold() == "motion" and name not in table.columns
            found += map(table.named, _MOTION if is_short else [name])
    return list(dict.fromkeys(found))


def _censored(table: Table, most: float | None) -> Any:
    flagged = np.zeros(table.n_rows, bool)
    for name in _headings(table, ("non_steady_state_outlier*",)):
        flagged |= table.numbers(name) > 0
    if most is not None:
        flagged |= table.numbers(table.named("framewise_displacement")) > most
    return flagged
