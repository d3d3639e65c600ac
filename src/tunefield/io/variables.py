"""Files of named arrays (.npz, MATLAB, plain HDF5): find the responses and what goes with them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from tunefield._util.arrays import numeric_array
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io.axes import order_cells
from tunefield.io.positions import split_ids
from tunefield.io.recording import PER_COLUMN, Recording, noted
from tunefield.io.table import STIMULUS_ROLES, Table, role_of
from tunefield.io.trees import CellArray, Tree, contents, is_numeric, leaves, look_up
from tunefield.io.variable_tables import as_vector, tables_in
from tunefield.io.verdicts import (
    first_column,
    is_verdict,
    keep_accepted,
    read_verdicts,
    without_frames,
)

_RESPONSE_NAMES = ("responses", "f_df", "f_dff", "c_df", "dff", "traces", "temporal_weights")
_COMPANIONS = (*PER_COLUMN, "positions", "mask", "cell_ids")
_AS_TABLE = (
    "Responses are not read from a cell array with headings: save it as a .csv with writecell, "
    "or its numbers alone with cell2mat."
)


def _could_be_responses(node: Any) -> bool:
    if isinstance(node, list):
        return bool(node) and all(is_numeric(part) and _could_be_responses(part) for part in node)
    return is_numeric(node) and sum(size > 1 for size in node.shape) > 1


def _response_name(tree: Tree, path: Path) -> str:
    if "responses" in tree:
        return "responses"
    names = [
        name
        for name, node in leaves(tree)
        if _could_be_responses(node) and name not in (*_COMPANIONS, "exposure")
    ]
    names = [name for name in names if name.split(".")[-1].lower() in _RESPONSE_NAMES] or names
    if len(names) != 1:
        has_cells = any(isinstance(node, CellArray) for _, node in leaves(tree))
        raise InputError(
            f"{path} does not say which variable holds the responses. Set `variable` to one of: "
            f"{contents(tree)}." + (f" {_AS_TABLE}" if has_cells and not names else "")
        )
    return names[0]


def read_tree(
    tree: Tree, path: Path, format: str, variable: str | None, axes: str | None, all_cells: bool
) -> Recording:
    """Return the Recording in a tree. Variables named as a Recording's fields go with it."""
    name = variable or _response_name(tree, path)
    node = look_up(tree, name, path)
    if axes is None and variable is None and name.endswith("temporal_weights"):  # EXTRACT's
        axes = "frames,cells"
    if isinstance(node, CellArray) and any(isinstance(item, str) for item in node):
        raise InputError(f"{name} in {path} is a cell array with text. {_AS_TABLE}")
    if sparse.issparse(node):
        node = node.toarray()
    if isinstance(node, list) and _could_be_responses(node):
        parts = [order_cells(part, axes, f"{name} in {path}", format) for part in node]
        if len({part.shape[0] for part in parts}) > 1:
            raise InputError(f"The parts of {name} in {path} differ in their number of cells.")
        recording = replace(
            parts[0],
            source=np.hstack([part.responses for part in parts]),
            groups=np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts]),
            conditions=None,
            stimuli=None,
            notes=(f"Joined the {len(parts)} parts of {name} end to end, as runs.",),
        )
    else:
        recording = order_cells(node, axes, f"{name} in {path}", format)
        if name != "responses":
            recording = noted(recording, f"Read {name}, of shape {tuple(node.shape)}.")
    flags = _flags(tree, name, path)
    recording = _with_stimuli(_with_companions(recording, tree, path), flags | tree, path)
    sizes = (*recording.shape, 1)
    if lists := [n for n, node in flags.items() if not set(sizes) >= {max(node.shape, default=1)}]:
        note = f"Did not use {listing(lists)}: a flag needs a true or false for each cell or trial."
        recording = noted(recording, note)
    return keep_accepted(recording, _verdicts(flags, recording), all_cells)


def _flags(tree: Tree, name: str, path: Path) -> Tree:
    """Return the arrays named as flags: those at the top, and in the responses' own struct."""
    struct = "" if name in tree else name.replace("/", ".").rpartition(".")[0]
    beside = look_up(tree, struct, path) if struct else {}
    nodes = tree | beside if isinstance(beside, dict) else tree
    return {n: node for n, node in nodes.items() if is_verdict(n) and isinstance(node, np.ndarray)}


def _verdicts(arrays: Tree, recording: Recording) -> dict[str, Any]:
    """Return the variables that flag each cell. One that could flag the trials is passed over."""
    n_cells, n_columns = recording.shape
    flags = {
        name: first_column(node, n_cells, name)
        for name, node in arrays.items()
        if not _flags_columns(name)
        if n_cells != n_columns or "cell" in name.casefold() or "roi" in name.casefold()
        if node.shape in ((n_cells,), (1, n_cells), (n_cells, 1), (n_cells, 2))
    }
    return read_verdicts(flags)


def _flags_columns(name: str) -> bool:
    return "trial" in name.casefold() or "frame" in name.casefold()


def _with_stimuli(recording: Recording, tree: Tree, path: Path) -> Recording:
    """Attach the vectors that describe each column, or else the file's one table of stimuli."""
    n_cells, n_columns = recording.shape
    described = {
        name: vector
        for name, node in tree.items()
        if name not in _COMPANIONS and role_of(name) not in ("cell", "x", "y", "z")
        if role_of(name) or (is_verdict(name) and (n_cells != n_columns or _flags_columns(name)))
        if (vector := as_vector(node)) is not None and len(vector) == n_columns
    }
    if recording.stimuli is None and not any(role_of(name) in STIMULUS_ROLES for name in described):
        found = {
            name: columns
            for name, columns in tables_in(tree).items()
            if any(role_of(heading) in STIMULUS_ROLES for heading in columns)
            if "onset" in map(role_of, columns) or len(next(iter(columns.values()))) == n_columns
        }
        if len(found) == 1 and recording.design is None:
            ((name, columns),) = found.items()
            flags = {n: vector for n, vector in described.items() if is_verdict(n)}
            if len(next(iter(columns.values()))) == n_columns:
                columns = flags | columns
            else:
                recording = without_frames(recording, read_verdicts(flags))
            table = Table.from_columns(columns, f"{name} in {path}" if name else str(path))
            runs = [vector for name, vector in described.items() if role_of(name) == "run"]
            if runs and recording.groups is None:
                recording = replace(recording, groups=np.asarray(runs[0]))
            note = f"Took the stimuli from {name or 'its vectors'}."
            return noted(replace(recording, stimuli=table), note)
    if not described:
        return recording
    return replace(recording, stimuli=Table.from_columns(described, str(path)))


def _with_companions(recording: Recording, tree: Tree, path: Path) -> Recording:
    n_cells, n_columns = recording.shape
    found: dict[str, Any] = {}
    for name in _COMPANIONS:
        if name not in tree or isinstance(tree[name], dict):
            continue
        value = np.asarray(tree[name])
        if name in ("conditions", "groups", "cell_ids"):
            value = value.ravel().astype(str) if value.dtype.kind in "SO" else value.ravel()
            value = value.astype(np.float64) if value.dtype.kind == "f" else value
            if value.dtype.kind == "f" and np.isfinite(value).all() and (value % 1 == 0).all():
                value = value.astype(np.int64)  # MATLAB keeps every number as a double
        elif name == "mask":
            value = as_mask(value, f"mask in {path}")
        else:
            value = np.array(numeric_array(value, f"{name} in {path}"), np.float64, ndmin=1)
            value = (
                value.ravel()
                if name == "times"
                else value.reshape(len(value), *value.shape[1:] or [1])
            )
        found[name] = value

    if "mask" in found and recording.mask is not None:
        found.pop("mask")  # it selects among a movie's pixels, which the caller does
    for name, value in found.items():
        per_cell = name not in PER_COLUMN
        count = len(value) if name != "mask" else int(value.sum())
        if name in ("design", "nuisance") and value.ndim == 3 and count == n_cells:
            count = value.shape[1]  # one per cell
        needed, other = (n_cells, n_columns) if per_cell else (n_columns, n_cells)
        if count != needed:
            hint = "They must agree."
            if count == other:
                hint = "The responses look transposed: set `axes` to 'trials,cells'."
            elif name != "mask" and value.ndim == 2 and value.shape[1] == needed:
                hint = f"{name} looks transposed."
            raise InputError(
                f"{path}: the responses are read as {n_cells} cells by {n_columns} trials, but "
                f"{name} has {count} {'cells' if per_cell else 'trials'}. {hint}"
            )
    if "positions" in found:
        found["positions"], ids, notes = split_ids(found["positions"], f"positions in {path}")
        recording = noted(recording, *notes)
        own = found.get("cell_ids", np.arange(n_cells))
        own = own if own.dtype.kind in "iu" else np.arange(n_cells)
        if ids is not None and not np.array_equal(np.argsort(ids), np.argsort(own)):
            raise InputError(
                f"positions in {path} has a column of ids in another order than the responses'. "
                "Sort its rows as the responses are, and remove that column."
            )
    if "mask" in found:
        found.setdefault("cell_ids", np.flatnonzero(found["mask"]))
    if is_numeric(tree.get("exposure")):
        found["exposure"] = _exposure(tree["exposure"], recording.shape, path)
    return replace(recording, **found)


def _exposure(stored: Any, shape: tuple[int, int], path: Path) -> Any:
    values = np.array(stored, np.float64)
    values = values if values.shape == shape else values.squeeze()
    if values.shape not in ((), shape[1:], shape):
        raise InputError(
            f"exposure in {path} has shape {values.shape}, but the responses have {shape}. Give "
            "one number, one per trial, or one per cell and trial."
        )
    return np.broadcast_to(values, shape)


def as_mask(values: Any, name: str) -> Any:
    """Return where an image is neither zero nor NaN."""
    image = numeric_array(values, name)
    mask = (image != 0) & ~np.isnan(image)
    if not mask.any():
        raise InputError(f"{name} is empty: it holds no pixel other than zero.")
    return mask
