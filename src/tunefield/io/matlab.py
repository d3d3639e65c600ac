"""MATLAB files: version 5 to 7 through SciPy, and 7.3, which is HDF5."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from tunefield._util.files import optional_library, reading
from tunefield.io.hdf5 import as_text, dataset_array, open_hdf5
from tunefield.io.trees import CellArray, Tree, require_shallow, too_deep

_NUMERIC = (
    "double",
    "single",
    "logical",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
)


def load_matlab(path: Path, *, objects: bool = False) -> Tree:
    """Return a file's variables with MATLAB's shapes.

    Structs are dicts, and cell and struct arrays are lists in MATLAB's linear order. Objects
    (tables, strings, dates) are None. If objects is true, mat-io reads them, a table as a dict.
    """
    import h5py
    import scipy.io

    with reading(path, "a MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects, and complex numbers
        with path.open("rb") as file:
            is_hdf5 = file.read(10) == b"MATLAB 7.3"
        try:
            if is_hdf5 or h5py.is_hdf5(path):
                with open_hdf5(path, "a MATLAB file") as file:
                    has_objects = "#subsystem#" in file
                    tree = {n: _from_hdf5(file[n]) for n in file if not n.startswith("#")}
            else:
                variables = scipy.io.loadmat(path)
                has_objects = "__function_workspace__" in variables
                tree = {n: _from_v5(node) for n, node in variables.items() if n[:2] != "__"}
        except RecursionError:
            raise too_deep(path) from None
        if objects and has_objects:
            matio = optional_library("matio")
            with suppress(Exception):  # an object that it cannot read need not be the one wanted
                variables = matio.load_from_mat(path)
                tree = {n: _from_v5(node) for n, node in variables.items() if n[:2] != "__"}
    require_shallow(tree, path)
    return tree


def _from_v5(node: Any) -> Any:
    if sparse.issparse(node):
        return sparse.csc_array(node)
    if hasattr(node, "columns"):  # a table, which mat-io gives as a DataFrame
        return {str(name): _from_v5(node[name].to_numpy(object)) for name in node.columns}
    if isinstance(node, str | int | float | np.generic):
        return node
    if type(node) is not np.ndarray:
        return None
    if node.dtype.names:
        items = [{n: _from_v5(item[n]) for n in node.dtype.names} for item in node.ravel("F")]
        return items[0] if len(items) == 1 else items
    if node.dtype.kind == "O":
        return CellArray(map(_from_v5, node.ravel("F")), len(np.atleast_1d(node)))
    if node.dtype.kind in "UT":
        texts = node.ravel("F").tolist()
        return texts if len(texts) > 1 else "".join(texts)
    return node


def _from_hdf5(node: Any) -> Any:
    import h5py

    kind = as_text(node.attrs.get("MATLAB_class", ""))
    if isinstance(node, h5py.Group):
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            if "data" not in node:
                return sparse.csc_array(shape)
            parts = node["data"][()], node["ir"][()].astype(int), node["jc"][()].astype(int)
            return checked_sparse(parts, shape)
        fields = {name: _from_hdf5(node[name]) for name in node}
        # In a struct array, each field is a list of references with no class of its own.
        if fields and all(
            isinstance(fields[n], list) and "MATLAB_class" not in node[n].attrs for n in node
        ):
            return [
                dict(zip(fields, item, strict=True)) for item in zip(*fields.values(), strict=True)
            ]
        return fields
    if node.attrs.get("MATLAB_empty", 0):
        return "" if kind == "char" else np.empty((0, 0))
    if h5py.check_ref_dtype(node.dtype):
        items = [_from_hdf5(node.file[reference]) for reference in node[()].ravel()]
        return CellArray(items, node.shape[-1] if node.shape else 1)
    if kind == "char":
        rows = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in node[()].T]
        return rows[0] if len(rows) == 1 else rows
    if kind and kind not in _NUMERIC:
        return None
    if node.dtype.names == ("real", "imag"):
        return (node["real"] + 1j * node["imag"]).T
    array = dataset_array(node, reverse=True)
    return np.asarray(array).astype(bool) if kind == "logical" else array


def checked_sparse(parts: tuple[Any, Any, Any], shape: tuple[int, ...]) -> sparse.csc_array:
    """Return a CSC matrix from a file's arrays, refusing indices that point outside it."""
    matrix = sparse.csc_array(parts, shape=shape)
    matrix.check_format(full_check=True)
    return matrix
