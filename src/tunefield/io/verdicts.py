"""What a file marks as rejected, among its cells or its trials."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.text import counted, listing
from tunefield.errors import InputError
from tunefield.io._numbers import is_number
from tunefield.io.recording import Recording, noted, select_cells
from tunefield.io.table import Table, as_cell, squeezed

_GOOD = ("cell", "accepted", "valid", "good", "keep", "include", "included", "status")
_BAD = ("rejected", "invalid", "bad", "exclude", "excluded")
# Whether a true flag keeps its row, under each spelling: iscell, valid_roi, is_bad_trial.
_KEEPS = {
    prefix + word + suffix: word in _GOOD
    for word in (*_GOOD, *_BAD)
    for prefix in ("", "is", "cell", "roi")
    for suffix in ("", "roi", "rois", "cell", "cells", "trial", "trials", "frame", "frames")
    if word != "cell" or prefix == "is"
}
_TRUTHS = {1.0: True, 0.0: False} | {
    word: word in ("1", "1.0", "1,0", "true", "yes", "y")
    for word in ("1", "1.0", "1,0", "true", "yes", "y", "0", "0.0", "0,0", "false", "no", "n")
}
_STATUSES = {"accepted": True, "undecided": True, "rejected": False}


def is_verdict(name: str) -> bool:
    """Return whether a heading is one under which files accept or reject their rows."""
    return squeezed(name) in _KEEPS


def could_be_behaviour(name: str) -> bool:
    """Return whether a flag on trials could tell of the task: a valid cue, an accepted offer."""
    pattern = r"(is)?((valid|invalid|accepted|status)(trials?)?|rejected)"
    return re.fullmatch(pattern, squeezed(name)) is not None


def read_verdicts(columns: Mapping[str, Any]) -> dict[str, NDArray[np.bool_]]:
    """Return which rows each column of flags keeps. A row that was not judged is kept."""
    found = {}
    for name in filter(is_verdict, columns):
        keeps = _KEEPS[squeezed(name)]
        meanings: dict[Any, bool] = {"": True, "n/a": True, "na": True, **_STATUSES}
        if "status" not in squeezed(name):  # a numbered status could mean anything
            meanings |= {word: truth == keeps for word, truth in _TRUTHS.items()}
        cells = [as_cell(value) for value in columns[name]]
        words = [cell.casefold() if isinstance(cell, str) else cell for cell in cells]
        if set(words) <= set(meanings):
            found[name] = np.array([meanings[word] for word in words], bool)
        elif "rejected" in words:
            found[name] = np.array([word != "rejected" for word in words], bool)
        elif odd := _odd_word(words, meanings):
            raise InputError(f"The flag {name!r} holds {odd!r} among true and false. Correct it.")
    if any(not _KEEPS[squeezed(name)] for name in found):
        # With lists of both kinds, an empty list of the accepted means that none was judged.
        found = {n: kept for n, kept in found.items() if kept.any() or not _KEEPS[squeezed(n)]}
    return found


def _odd_word(words: list[Any], meanings: Mapping[Any, bool]) -> str | None:
    """Return the first word that is no flag, in a column that is otherwise flags."""
    odd = [word for word in words if word not in meanings]
    n_flags = sum(word in _TRUTHS for word in words)
    is_slip = n_flags > len(odd) and 1.0 in meanings and not any(map(is_number, odd))
    return odd[0] if is_slip else None


def table_verdicts(table: Table) -> dict[str, NDArray[np.bool_]]:
    """Return which rows each of a table's columns of flags keeps."""
    return read_verdicts({n: cells for n, cells in table.columns.items() if n not in table.claimed})


def first_column(flags: Any, n_rois: int, name: str) -> NDArray[Any]:
    """Return a flag per ROI, from (ROIs,) or from suite2p's (ROIs, 2) of flag and probability."""
    values = np.asarray(flags)
    if values.size == n_rois or (n_rois == 1 and values.size == 2):
        values = values.reshape(n_rois, -1)
    if values.ndim != 2 or len(values) != n_rois:
        raise InputError(
            f"{name}, the list of accepted cells, has shape {np.shape(flags)}, but there are "
            f"{n_rois} ROIs. Are the files from one run of the pipeline?"
        )
    return values[:, 0]


def without_frames(recording: Recording, verdicts: Mapping[str, NDArray[np.bool_]]) -> Recording:
    """Make the frames that any of the verdicts rejects missing, and count them."""
    against = {name: kept for name, kept in verdicts.items() if not kept.all()}
    if not against:
        return recording
    kept = np.logical_and.reduce(list(against.values()))
    traces = np.where(kept, recording.responses, np.float32("nan"))
    note = f"Left out {counted((~kept).sum(), 'frame')} rejected by {listing(against)}, as missing."
    return noted(replace(recording, source=traces), note)


def keep_accepted(
    recording: Recording, verdicts: Mapping[str, NDArray[np.bool_]], all_cells: bool
) -> Recording:
    """Drop the cells that any of the verdicts rejects, and count them."""
    against = {name: kept for name, kept in verdicts.items() if not kept.all()}
    if not against:
        return recording
    accepted, n_rois = np.logical_and.reduce(list(against.values())), recording.shape[0]
    by = f"{n_rois - accepted.sum():,} rejected by {listing(against)}"
    if all_cells:
        return noted(recording, f"Kept all {n_rois:,} ROIs, with the {by}.")
    if not accepted.any():
        raise InputError(
            f"None of the {n_rois} ROIs is accepted as a cell by {listing(against)}. "
            "Set `all_cells`."
        )
    rejected = np.zeros(n_rois, bool) if recording.rejected is None else recording.rejected.copy()
    rejected[~rejected] = ~accepted
    note = f"Kept the {accepted.sum():,} accepted cells of {n_rois:,} ROIs, and left out {by}."
    return noted(replace(select_cells(recording, accepted), rejected=rejected), note)
