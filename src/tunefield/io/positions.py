"""Where the cells are: from a table, an array, ROI footprints or MATLAB's region structs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from tunefield._util.arrays import Floats
from tunefield._util.text import listing
from tunefield.errors import InputError
from tunefield.io.recording import doubt
from tunefield.io.table import Table, split_heading
from tunefield.io.trees import is_numeric

_FOOTPRINTS_AT_ONCE = 32
_FEWEST_IDS = 4  # fewer cells may well lie in a plane each


def coordinate_columns(table: Table) -> list[str]:
    """Return the headings of a table's coordinates, in array order."""
    return [name for axis in "zyx" if (name := table.find(axis))]


def unnamed_first(table: Table) -> str | None:
    """Return the column of row names that pandas and R write under no heading."""
    first = next(iter(table))
    return first if table.has_header and first.startswith(("column ", "Unnamed: ")) else None


def table_positions(table: Table) -> Floats | None:
    """Return a table's (rows, dims) coordinates, if it has any."""
    names = coordinate_columns(table)
    if len({split_heading(name)[1] for name in names} - {None}) > 1:
        raise InputError(f"{table.origin} gives {listing(names)} in different units. Use one.")
    return np.column_stack([table.numbers(n, missing=False) for n in names]) if names else None


def split_ids(positions: Any, name: str) -> tuple[Any, Any, list[str]]:
    """Return an array's coordinates, any column beside them that numbers its rows, and notes."""
    if positions.ndim != 2 or positions.shape[1] not in (3, 4) or len(positions) < _FEWEST_IDS:
        return positions, None, []
    steps = np.sort(positions, axis=0) - np.arange(len(positions))[:, None]
    found = np.flatnonzero((steps == 0).all(axis=0) | (steps == 1).all(axis=0))
    if not len(found) or np.count_nonzero(np.ptp(positions, axis=0)) < 2:  # or cells on a line
        return positions, None, []
    text = f"In {name}, column {listing(found + 1)} of {positions.shape[1]} numbers the rows"
    cure = "give a table with the headings x, y and any of z and cell"
    if len(found) > 1:
        text += f". All were taken for coordinates. If one holds ids, {cure}."
        return positions, None, [doubt(text, "assumed-ids")]
    text += (
        ", so it was taken for the cells' ids, and the others for ((z,) y, x). To say otherwise, "
        f"{cure}."
    )
    ids = positions[:, found[0]].astype(np.int64)
    return np.delete(positions, found[0], axis=1), ids, [doubt(text, "assumed-ids")]


def centroid(coordinates: Sequence[Any], weights: Any = None) -> Floats:
    """Return the weighted mean of some pixels, or the plain mean if they have no weight."""
    pixels = np.array([np.ravel(axis) for axis in coordinates], np.float64)
    if pixels.shape[1] == 0:
        return np.full(len(pixels), np.nan)
    usable = weights is not None and np.sum(weights) > 0
    return np.average(pixels, axis=1, weights=np.ravel(weights) if usable else None)


def _column_major_centroid(pixels: Any, shape: Sequence[int], weights: Any = None) -> Floats:
    """Return the centroid of linear indices into a (y, x) or (y, x, z) image, as ((z,) y, x)."""
    centre = centroid(np.unravel_index(np.ravel(pixels).astype(int), shape, order="F"), weights)
    return centre[[2, 0, 1]] if len(shape) == 3 else centre


def footprint_centroids(footprints: Any, shape: Sequence[int]) -> Floats:
    """Return the centroids of (pixels, cells) footprints, whose pixels are in Fortran order."""
    matrix = sparse.csc_array(footprints)
    if matrix.shape[0] != np.prod(shape):
        raise InputError(
            f"The footprints have {matrix.shape[0]:,} pixels, which an image of shape "
            f"{tuple(shape)} does not. Check `image_shape`."
        )
    spans = [slice(a, b) for a, b in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)]
    return np.array(
        [_column_major_centroid(matrix.indices[s], shape, matrix.data[s]) for s in spans]
    )


def _stack_centroids(stack: Any, counts: Sequence[int], last: bool) -> Floats:
    """Return the centroids of a (y, x, cells) or (cells, y, x) stack, which may be on disk."""
    axes = [axis for axis in ((2, 0) if last else (0, 2)) if stack.shape[axis] in counts]
    if not axes:
        raise InputError(
            f"The footprints have shape {stack.shape}, but the recording has {counts[0]} cells. "
            "Give them as (y, x, cells) or (cells, y, x), and check `axes`."
        )
    centres = []
    for start in range(0, stack.shape[axes[0]], _FOOTPRINTS_AT_ONCE):
        index = (slice(None),) * axes[0] + (slice(start, start + _FOOTPRINTS_AT_ONCE),)
        for image in np.nan_to_num(np.moveaxis(stack[index], axes[0], 0)):
            centres.append(centroid(np.nonzero(image), image[image != 0]))
    return np.array(centres)


def variable_positions(
    node: Any, image_shape: Sequence[int] | None, counts: Sequence[int], is_matlab: bool
) -> Floats | None:
    """Return the positions that a variable describes, or None if it describes none.

    MATLAB counts pixels from 1; the positions count from 0, like those of every other format.
    counts are the numbers of cells that it could describe.
    """
    if isinstance(node, dict) and {"PixelIdxList", "ImageSize"} <= set(node):  # bwconncomp
        shape = np.ravel(node["ImageSize"]).astype(int).tolist()
        lists = [np.asarray(pixels, np.int64) - 1 for pixels in node["PixelIdxList"]]
        return np.array([_column_major_centroid(pixels, shape) for pixels in lists])
    if (
        isinstance(node, list)
        and node
        and all(isinstance(r, dict) and "Centroid" in r for r in node)
    ):
        return np.array(
            [np.ravel(region["Centroid"])[::-1] - 1.0 for region in node]
        )  # regionprops
    if sparse.issparse(node):
        if image_shape is None:
            raise InputError("Footprints need the size of the field. Set `image_shape`.")
        return footprint_centroids(node, image_shape)
    if is_numeric(node) and len(node.shape) == 3:
        return _stack_centroids(node, counts, last=is_matlab)
    if is_numeric(node) and len(node.shape) in (1, 2):
        if image_shape is not None and node.shape[0] == np.prod(image_shape) not in counts:
            return footprint_centroids(np.asarray(node), image_shape)
        return np.array(node, np.float64).reshape(node.shape[0], -1)
    return None


def struct_positions(
    struct: dict[str, Any], image_shape: Sequence[int] | None, n_cells: int
) -> tuple[Any, str]:
    """Return the positions kept beside EXTRACT's or CNMF's traces, or None, and a note on them."""
    weights: Any = struct.get("spatial_weights")
    if is_numeric(weights) and weights.shape[2:] == (n_cells,):
        return _stack_centroids(weights, [n_cells], True), "Positions are from spatial_weights."
    footprints, outlines = struct.get("A"), struct.get("Coor")
    if sparse.issparse(footprints):
        if image_shape is None and {"d1", "d2"} <= set(options := struct.get("options") or struct):
            image_shape = [int(np.asarray(options[name]).item()) for name in ("d1", "d2")]
        if image_shape is not None:
            return footprint_centroids(footprints, image_shape), "Positions are the centroids of A."
    if isinstance(outlines, list) and all(is_numeric(o) and o.shape[0] == 2 for o in outlines):
        # The median passes over the (level, count) columns that contour matrices hold.
        centres = np.array([np.median(outline, axis=1)[::-1] - 1.0 for outline in outlines])
        return centres, "Positions are the middles of Coor. For centroids of A, set `image_shape`."
    return None, ""
