"""The variables of an .npz, MATLAB or plain HDF5 file, as a tree."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from scipy import sparse

from tunefield._util.text import listing
from tunefield.errors import InputError

# A tree is a dict of variables, each an array, a sparse matrix, text, a list or a tree.
Tree = dict[str, Any]
MOST_LEVELS = 50


class CellArray(list[Any]):
    """MATLAB's cell array: its items in linear order, and how many rows they fill."""

    def __init__(self, items: Iterable[Any], n_rows: int) -> None:
        super().__init__(items)
        self.n_rows = max(n_rows, 1)


def require_shallow(tree: Any, path: Path) -> None:
    """Refuse dicts and lists that nest too deeply to be walked, or that hold themselves."""
    level = [tree]
    for _ in range(MOST_LEVELS):
        children = (node.values() if isinstance(node, dict) else node for node in level)
        inner = {id(c): c for group in children for c in group if isinstance(c, dict | list)}
        if not (level := list(inner.values())):
            return
    raise too_deep(path)


def too_deep(path: Path) -> InputError:
    """Return the refusal of a file that nests too deeply."""
    text = f"{path} nests its contents more than {MOST_LEVELS} levels deep. Save them flatter."
    return InputError(text, path=path)


def look_up(tree: Tree, variable: str, path: Path) -> Any:
    """Return what a name such as dat.F_df{2} or group/data stands for. Braces count from 1."""
    node: Any = tree
    for part in (
        [variable] if variable in tree else re.findall(r"\{\d+\}|\(\d+\)|[^./{(]+", variable)
    ):
        if isinstance(node, list) and part[0] in "{(" and 0 < int(part[1:-1]) <= len(node):
            node = node[int(part[1:-1]) - 1]
        elif isinstance(node, dict) and part in node:
            node = node[part]
        else:
            raise InputError(f"{path} has no variable {variable!r}. It has: {contents(tree)}.")
    return node


def leaves(tree: Tree, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield every variable that is not itself a tree, with its full name."""
    for name, node in tree.items():
        if isinstance(node, dict):
            yield from leaves(node, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", node


def contents(tree: Tree) -> str:
    """Return the variables' names and shapes, for a message."""
    return listing(
        (f"{name} {getattr(node, 'shape', '')}".strip() for name, node in leaves(tree)), 12
    )


def is_numeric(node: Any) -> bool:
    """Return whether a variable is a dense array of real numbers."""
    return hasattr(node, "dtype") and not sparse.issparse(node) and node.dtype.kind in "biuf"
