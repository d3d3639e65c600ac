"""Tables that are kept as variables: a struct of vectors, a struct array, or loose vectors."""

from pathlib import Path
from typing import Any

import numpy as np

from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io.table import STIMULUS_ROLES, Table, role_of
from tunefield.io.trees import CellArray, Tree, contents, is_numeric, leaves, look_up

_TELLING_ROLES = (*STIMULUS_ROLES, "onset", "cell", "x")


def tree_table(tree: Tree, name: str | None, path: Path) -> Table:
    """Return the table in the named variable, or the file's only one."""
    if name is not None:
        found = {name: as_columns(look_up(tree, name, path))}
    elif len(found := tables_in(tree)) != 1 and len(tree) == 1:
        found = {name: as_columns(node) for name, node in tree.items()}
    elif not found:
        found = {"": as_columns(tree)}
    if len(found) > 1:
        raise InputError(
            f"{path} holds the tables {listing(name or 'of its vectors' for name in found)}. "
            f"Name one, as in {path.name}:variable."
        )
    ((name, columns),) = found.items()
    if not columns:
        named = {name: look_up(tree, name, path)} if name else dict(leaves(tree))
        if grids := [n for n, node in named.items() if _is_grid(node)]:
            raise InputError(
                f"The cell array {listing(grids)} in {path} is not plainly a table. Its first row "
                "must hold a different heading for each column, such as onset and orientation, "
                "and each cell below it one number or name."
            )
        raise InputError(
            f"{path} holds {contents(tree)}. Name a table, a struct of vectors, a struct array or "
            f"a matrix, as in {path.name}:variable."
        )
    return Table.from_columns(columns, f"{name} in {path}" if name else str(path))


def tables_in(tree: Tree, prefix: str = "") -> dict[str, dict[str, Any]]:
    """Return the columns of each variable that has telling headings. "" is the top level."""
    found = {prefix.removesuffix("."): as_columns(tree)}
    for name, node in tree.items():
        if isinstance(node, dict):
            found |= tables_in(node, f"{prefix}{name}.")
        elif isinstance(node, list) or getattr(getattr(node, "dtype", None), "names", None):
            found[f"{prefix}{name}"] = as_columns(node)
    return {
        name: columns
        for name, columns in found.items()
        if any(role_of(heading) in _TELLING_ROLES for heading in columns)
    }


def as_columns(node: Any) -> dict[str, Any]:
    """Return the columns of one length in a variable. There are none if it is no table."""
    if isinstance(node, list) and node and all(isinstance(row, dict) for row in node):
        node = {name: [row.get(name) for row in node] for name in node[0]}
    elif isinstance(node, CellArray):
        return _headed_columns(node)
    elif isinstance(node, np.ndarray) and node.dtype.names:
        node = {name: node[name] for name in node.dtype.names}
    elif is_numeric(node) and len(node.shape) in (1, 2):
        matrix = np.asarray(node).reshape(node.shape[0], -1)
        matrix = matrix.T if len(matrix) == 1 else matrix
        node = {f"column {k}": column for k, column in enumerate(matrix.T, 1)}
    if not isinstance(node, dict):
        return {}
    if all(isinstance(node.get(name), list) for name in ("names", "onsets", "durations")):
        return _spm_conditions(node)
    vectors = {str(name): v for name, value in node.items() if (v := as_vector(value)) is not None}
    lengths = [len(v) for name, v in vectors.items() if role_of(name) in _TELLING_ROLES]
    lengths = lengths or [len(vector) for vector in vectors.values()]
    if len(set(lengths)) > 1:
        lengths = [len(v) for name, v in vectors.items() if role_of(name) == "onset"] or lengths
    length = max(lengths, key=lengths.count, default=0)
    return {name: vector for name, vector in vectors.items() if len(vector) == length}


def _is_grid(node: Any) -> bool:
    return isinstance(node, CellArray) and 1 < node.n_rows < len(node)


def _headed_columns(cells: CellArray) -> dict[str, Any]:
    """Return a cell array's columns, if its first row, or else its first column, is headings."""
    n_rows = cells.n_rows
    down = [cells[k : k + n_rows] for k in range(0, len(cells), n_rows)]
    for lines in (down, [cells[k::n_rows] for k in range(n_rows)]):
        if not lines or not all(line and isinstance(line[0], str) and line[0] for line in lines):
            continue
        # Below a heading is a cell for each value, or one cell with them all.
        found = {name: as_vector(rest[0] if len(rest) == 1 else rest) for name, *rest in lines}
        if len(found) < len(lines) or any(values is None for values in found.values()):
            continue
        # Names that only begin their columns, as face does, are no headings.
        is_known = any(role_of(n) in _TELLING_ROLES and n not in list(v) for n, v in found.items())
        tops_numbers = any(not any(isinstance(x, str) for x in v) for v in found.values())
        is_headed = (is_known and (len(lines) > 1 or tops_numbers)) or (
            tops_numbers and lines is down
        )
        if is_headed and len(set(map(len, found.values()))) == 1:
            return found
    return {}


def as_vector(node: Any) -> Any:
    """Return a variable's values if it is a row or column of several numbers or names."""
    if _is_grid(node) and len(set(map(type, node))) > 1:
        return None  # names and numbers in rows and columns are a table
    if isinstance(node, list):
        is_plain = all(
            item is None or isinstance(item, str | int | float) or _is_scalar(item) for item in node
        )
        if not is_plain or len(node) < 2:
            return None
        return [(item.item() if item.size else None) if _is_scalar(item) else item for item in node]
    is_plain = is_numeric(node) or (isinstance(node, np.ndarray) and node.dtype.kind in "USO")
    if not is_plain or sum(size > 1 for size in node.shape) != 1 or 0 in node.shape:
        return None
    values = np.asarray(node).ravel()
    is_text = values.dtype.kind == "O" and all(isinstance(value, bytes) for value in values)
    return as_vector(values.tolist()) if values.dtype.kind == "O" and not is_text else values


def _is_scalar(item: Any) -> bool:
    return isinstance(item, np.ndarray | np.generic) and item.size <= 1 and item.dtype.kind != "O"


def _spm_conditions(node: dict[str, Any]) -> dict[str, Any]:
    """Return SPM's "multiple conditions" as events. One duration can stand for all of a kind."""
    columns: dict[str, list[Any]] = {"onset": [], "duration": [], "trial_type": []}
    for name, onsets, lengths in zip(
        node["names"], node["onsets"], node["durations"], strict=False
    ):
        onsets, lengths = np.ravel(onsets), np.ravel(lengths)
        columns["onset"] += onsets.tolist()
        columns["duration"] += lengths.tolist() * (len(onsets) if len(lengths) == 1 else 1)
        columns["trial_type"] += [name] * len(onsets)
    return columns
