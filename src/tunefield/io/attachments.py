"""Attach what other files say about a recording's cells: a mask, positions and a pixel's size."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import finite_array, numeric_array
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io.arrays import read_array, stored_variable
from tunefield.io.formats import LOADERS, file_and_variable, kind_of
from tunefield.io.nifti import load_nifti, require_same_space
from tunefield.io.positions import split_ids, table_positions, unnamed_first, variable_positions
from tunefield.io.recording import Recording, noted, select_cells
from tunefield.io.surfaces import with_vertex_mask
from tunefield.io.table import Table, squeezed
from tunefield.io.table_files import read_table
from tunefield.io.trees import contents, leaves
from tunefield.io.variable_tables import as_columns, as_vector
from tunefield.io.variables import as_mask
from tunefield.io.verdicts import keep_accepted, table_verdicts

_BARE = ("NumPy", "MATLAB", "HDF5", "table")  # formats whose rows need have no ids of their own
_OTHER_IDS = re.compile(
    r"(cell|roi|neuron|unit)?(ids|number|num|no|nr|index|idx|name|label|specimenid)"
)


def _transposed_hint(recording: Recording, count: int) -> str:
    if count == recording.shape[1]:
        return "The responses look transposed: set `axes`, as in 'trials,cells'."
    return "They must agree."


def with_mask(recording: Recording, given: Any) -> Recording:
    """Select among a movie's pixels, or place an array's rows in an image."""
    name = "`mask`"
    if hasattr(given, "dataobj"):
        if recording.format == "NIfTI":
            require_same_space(given, Path(name), recording.geometry)
        given = np.asarray(given.dataobj)
    if recording.cortex is not None:
        return with_vertex_mask(recording, given)
    if isinstance(given, str | os.PathLike):
        path, variable = file_and_variable(given)
        if kind_of(path) == "nifti" and recording.format == "NIfTI":
            require_same_space(load_nifti(path), path, recording.geometry)
        given, name = read_array(path, variable), f"The mask {path}"
    mask = as_mask(given, name)
    if recording.mask is None:
        if mask.sum() != recording.shape[0]:
            raise InputError(
                f"{name} holds {mask.sum()} pixels, but the recording has {recording.shape[0]} "
                f"cells. {_transposed_hint(recording, int(mask.sum()))}"
            )
        return replace(recording, mask=mask, positions=None)
    if mask.squeeze().shape != recording.mask.squeeze().shape:
        is_transposed = mask.squeeze().T.shape == recording.mask.squeeze().shape
        hint = " It looks transposed." if is_transposed else ""
        raise InputError(
            f"{name} has shape {mask.shape}, but a frame has {recording.mask.shape}.{hint}"
        )
    kept = mask.reshape(recording.mask.shape)[recording.mask]
    if not kept.any():
        raise InputError(f"{name} holds none of the recording's pixels.")
    return select_cells(recording, kept)


def with_positions(
    recording: Recording,
    given: Any,
    image_shape: Sequence[int] | None = None,
    decimal: str | None = None,
    all_cells: bool = False,
) -> Recording:
    """Place the cells by an array or a file, which may also have rows for the rejected ROIs."""
    name, n_cells, verdicts = "`positions`", recording.shape[0], {}
    is_kept = np.ones(n_cells, bool) if recording.rejected is None else ~recording.rejected
    if isinstance(given, str | os.PathLike):
        path, variable = file_and_variable(given)
        name = str(path)
        given = _stored_positions(path, variable, image_shape, decimal, [n_cells, len(is_kept)])
    if not isinstance(given, Table):
        given, ids, notes = split_ids(numeric_array(given, name), name)
        recording, own = noted(recording, *notes), _numbers_in(recording.cell_ids)
        if ids is not None and any((np.diff(n) < 0).any() for n in (ids, own) if n is not None):
            given = _with_ids(given, ids, name)
    if isinstance(given, Table):
        recording, rows = _matched(recording, given, is_kept)
        if len(rows) in (n_cells, len(is_kept)):
            rows = rows if len(rows) == n_cells else rows[is_kept]
            verdicts = {heading: kept[rows] for heading, kept in table_verdicts(given).items()}
        given = table_positions(given.take(rows))
    located = np.atleast_1d(numeric_array(given, name))
    located = finite_array(located[is_kept] if len(located) == len(is_kept) else located, name)
    located = located.reshape(len(located), -1)
    if len(located) != n_cells or located.shape[1] > 3:
        hint = _transposed_hint(recording, len(located))
        raise InputError(
            f"{name} gives positions of shape {located.shape}, but the recording is read as "
            f"{n_cells} cells by {recording.shape[1]} trials or frames. "
            + ("The positions look transposed." if located.shape[1] == n_cells else hint)
        )
    recording = replace(
        recording, positions=located.copy(), mask=None, in_planes=False, cortex=None
    )
    return keep_accepted(recording, verdicts, all_cells)


def _stored_positions(
    path: Path,
    variable: str | None,
    image_shape: Sequence[int] | None,
    decimal: str | None,
    counts: Sequence[int],
) -> Any:
    """Return a file's array of positions, or its table of them."""
    if kind_of(path) == "table":
        table = read_table(path, decimal=decimal, sheet=variable)
    else:
        node = stored_variable(path, variable)
        found = variable_positions(node, image_shape, counts, kind_of(path) == "matlab")
        if found is not None:
            return _with_stored_ids(found, path)
        if not (columns := as_columns(node)):
            held = contents(dict(leaves(node))) if isinstance(node, dict) else "no positions"
            raise InputError(
                f"{path} holds {held}. Name an array, footprints, or the result of bwconncomp "
                f"or regionprops, as in {path.name}:variable."
            )
        table = Table.from_columns(columns, str(path))
    if not table.find("x", "y", "z"):
        raise InputError(f"{table.origin} needs columns headed x and y, but has {listing(table)}.")
    return table


def _with_stored_ids(positions: Any, path: Path) -> Any:
    """Return an array of positions as a table, if its file has cell_ids for its rows."""
    load = LOADERS.get(kind_of(path) or "")
    ids = as_vector(load(path).get("cell_ids")) if load else None
    if ids is None or len(ids) != len(positions) or positions.shape[1] > 3:
        return positions
    return _with_ids(split_ids(positions, str(path))[0], ids, str(path))


def _with_ids(positions: Any, ids: Any, origin: str) -> Table:
    columns = dict(zip("xyz", positions.T[::-1], strict=False))
    return Table.from_columns({"cell_id": ids, **columns}, origin)


def _matched(
    recording: Recording, table: Table, is_kept: NDArray[np.bool_]
) -> tuple[Recording, NDArray[np.intp]]:
    """Return the table's row for each cell: by id where both sides have ids, else by row."""
    name, every = table.find("cell") or _other_ids(recording, table), np.arange(table.n_rows)
    if name is None:
        index = unnamed_first(table)
        _require_rising(table, index, _numbers_in(table.labels(index)) if index else None)
        return noted(recording, f"Matched {table.origin} to the cells by row."), every
    ids = table.ids(name)
    rows = {str(label): row for row, label in enumerate(ids)}
    if len(rows) < len(ids):
        raise InputError(f"{table.origin} lists a cell more than once. Give each one row.")
    own, numbers = recording.cell_ids, _numbers_in(ids)
    counts_rows = own.dtype.kind in "iu" and np.array_equal(own, np.flatnonzero(is_kept))
    is_bare = counts_rows and recording.format in _BARE
    first = None
    if counts_rows and numbers is not None:
        first = _first_number(own, numbers, len(is_kept), table)
    if numbers is not None and first is not None:
        found = _rows_of(own + first, numbers)
        recording = replace(recording, cell_ids=ids[found]) if is_bare else recording
        return noted(recording, f"Matched {table.origin} by {name!r}, counted from {first}."), found
    if is_bare:  # it takes the table's names, row by row
        _require_rising(table, name, numbers)
        if len(ids) in (len(own), len(is_kept)):
            recording = replace(recording, cell_ids=ids if len(ids) == len(own) else ids[is_kept])
        return noted(recording, f"Matched {table.origin} to the cells by row."), every
    absent = [label for label in own.astype(str).tolist() if label not in rows]
    own_numbers = _numbers_in(own)
    if not absent:
        found = np.array([rows[label] for label in own.astype(str).tolist()])
    elif own_numbers is not None and numbers is not None and set(own_numbers) == set(numbers):
        found = _rows_of(own_numbers, numbers)  # Mean3 is ROI 3
    else:
        raise InputError(
            f"{table.origin} has no position for {listing(absent)}. Add them, or if they are "
            "not cells, remove them from the responses."
        )
    return noted(recording, f"Matched {table.origin} by {name!r}."), found


def _other_ids(recording: Recording, table: Table) -> str | None:
    """Return a column such as label or cell_number, if matching by row would go against it."""
    own = set(recording.cell_ids.astype(str).tolist())
    for name in table:
        if _OTHER_IDS.fullmatch(squeezed(name)) and not table.is_missing(name).any():
            ids = table.ids(name)
            numbers = _numbers_in(ids)
            is_unsorted = numbers is not None and (np.diff(numbers) < 0).any()
            if is_unsorted or (own <= set(ids.astype(str).tolist()) and ids.dtype.kind == "U"):
                return name
    return None


def _numbers_in(ids: NDArray[Any]) -> NDArray[np.int64] | None:
    """Return the numbers of ids such as 3, 007 or cell_3, if nothing else tells them apart."""
    parts = [re.fullmatch(r"(\D*)([0-9]{1,18})", label) for label in ids.astype(str).tolist()]
    numbers = [int(match[2]) for match in parts if match]
    if len(set(numbers)) < len(ids) or len({match[1] for match in parts if match}) > 1:
        return None
    return np.array(numbers, np.int64)


def _first_number(own: Any, numbers: Any, n_rois: int, table: Table) -> int | None:
    """Return whether a table numbers the file's ROIs from 0 or from 1, or None if neither fits."""
    fitting = [
        first
        for first in (0, 1)
        if np.isin(own + first, numbers).all() and first <= numbers.min()
        if numbers.max() < n_rois + first
    ]
    if len(fitting) > 1:
        raise InputError(
            f"The ids in {table.origin} could count the {n_rois} ROIs from 0 or from 1. List every "
            "ROI, or only the accepted ones."
        )
    return fitting[0] if fitting else None


def _rows_of(wanted: Any, numbers: Any) -> NDArray[np.intp]:
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers, wanted, sorter=order)]


def _require_rising(table: Table, name: str | None, numbers: Any) -> None:
    """Refuse to match by row a table that was sorted by something other than its ids."""
    if numbers is not None and (back := np.diff(numbers) < 0).any():
        raise InputError(
            f"{table.place(int(back.argmax()) + 1)}: the rows are not in the order of {name!r}, "
            "and the responses have no such ids. Sort the rows as the responses are and remove "
            "that column, or save the ids with the responses as cell_ids."
        )


def with_spacing(recording: Recording, spacing: Any) -> Recording:
    """Multiply the positions by a pixel's size, or for an image, record it."""
    sizes = finite_array(spacing, "`spacing`").ravel()
    mask, positions = recording.mask, recording.positions
    if positions is None and mask is None:
        raise InputError("`spacing` scales positions, but this recording has none.")
    dims = getattr(mask, "ndim", 0) if positions is None else positions.shape[1]
    if len(sizes) not in (1, dims) or (sizes <= 0).any():
        raise InputError(f"`spacing` must be one positive size, or {dims}, as in ((z,) y, x).")
    if positions is None:
        stated = {"pixel_size": np.resize(sizes, dims).tolist(), "length_unit": None}
        return replace(recording, geometry=recording.geometry | stated)
    in_planes = recording.in_planes and len(sizes) == 1
    scales = np.where(np.arange(dims) == 0, 1, sizes) if in_planes else sizes
    return replace(recording, positions=positions * scales, in_planes=in_planes)
