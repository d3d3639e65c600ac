"""A fit as a MATLAB file."""

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.files import StrPath, check_destination, replacing
from tunefield.errors import InputError
from tunefield.posterior.contents import Contents
from tunefield.posterior.dataset import attributes, labelled_arrays

FORMAT_VERSION = 1
_MOST_BYTES = 2**31 - 2**20  # of one variable, in MATLAB's format 5
_COUNTING_FROM_0 = ("cell", "chain", "draw", "kept_cell")


def save(fit: Contents, path: StrPath, table: Mapping[str, Any] | None) -> None:
    """Do what `Fit.to_matlab` describes."""
    from scipy.io import savemat

    destination, graph = check_destination(path, "path"), fit.graph
    arrays = {name: values for name, (_, values) in labelled_arrays(fit).items()}
    arrays = {name: values for name, values in arrays.items() if name not in _COUNTING_FROM_0}
    arrays["kept_row"] = fit.kept_cells + 1.0
    if graph.edges is not None:
        arrays["edge_rows"] = graph.edges + 1.0
    if graph.mask is not None:
        indices = np.ravel_multi_index(graph.mask.nonzero(), graph.mask.shape, order="F")
        arrays |= {"mask": graph.mask, "pixel_index": indices + 1.0}
    columns = {str(name): np.asarray(table[name]) for name in table or ()}  # type: ignore[index]
    if odd := [name for name, values in columns.items() if values.shape != (len(fit.mean),)]:
        raise InputError(f"table's {odd[0]!r} must have a value for each of the fit's cells.")
    sizes = [sum(each.nbytes for each in columns.values()), *(v.nbytes for v in arrays.values())]
    if max(sizes) > _MOST_BYTES:
        raise InputError("The fit is too large for a .mat file. MATLAB's ncread opens a saved fit.")
    facts = attributes(fit) | {"format": "tunefield fit", "format_version": FORMAT_VERSION}
    del facts["coordinates"]
    # As a variable, mean would hide MATLAB's own function.
    contents = {"fit": _struct(arrays) | facts} | ({"cells": _struct(columns)} if columns else {})
    image = io.BytesIO()
    savemat(image, contents, long_field_names=True, oned_as="column")
    with replacing(destination) as file:
        file.write(image.getbuffer())


def _struct(arrays: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
    """Return arrays under names that MATLAB allows, with text in cell arrays."""
    fields: dict[str, Any] = {}
    for name, values in arrays.items():
        stem = re.sub(r"\W", "_", name, flags=re.ASCII)[:56]
        field = stem = stem if stem[:1].isalpha() else f"x{stem}"
        while field in fields:
            field = f"{stem}_{len(fields)}" if field == stem else f"{field}_"
        fields[field] = values.astype(object) if values.dtype.kind == "U" else values
    return fields
