"""Chains, and lattices of pixels or voxels under a mask."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tunefield._util.arrays import Floats, Indices, finite_array, numeric_array, whole_number
from tunefield._util.memory import require_memory
from tunefield.errors import InputError
from tunefield.graphs.graph import Graph, check_cell_count
from tunefield.graphs.weights import check_weights, unless_equal

Mask = NDArray[np.bool_]
MAX_DIMS = 3
_MOST_ELONGATED = 100


def chain(n: int, *, weights: ArrayLike | None = None) -> Graph:
    """Return n cells in a row, each joined to the next, with (n - 1,) weights as in `lattice`."""
    return lattice((check_cell_count(n, "n"),), weights=weights)


def lattice(
    shape: int | Sequence[int] | ArrayLike,
    *,
    spacing: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Graph:
    """Return the lattice that joins each cell to its 2, 4 or 6 nearest, in 1, 2 or 3 dimensions.

    Cells are numbered in C order, as `image[mask]` gives them. Edges come axis by axis: first all
    those along axis 0, in C order of their first cell, then those along axis 1, and so on.

    Parameters
    ----------
    shape
        The lattice's shape, such as (rows, columns); or a mask, an array that is True (or 1) at the
        cells to keep and False (or 0) elsewhere.
    spacing
        The distance between cells along each axis, in any one unit. Each edge is then weighted by
        the inverse of its length, so that the prior sees slopes.
    weights
        (edges,) weights as in `from_edges`, but none may be 0. They multiply those of spacing.

    Examples
    --------
    >>> import tunefield as tf
    >>> tf.graphs.lattice((3, 4))
    <Graph of 12 cells and 17 edges, rank 11>
    >>> tf.graphs.lattice((2, 3), spacing=(4, 1)).weights.tolist()
    [0.25, 0.25, 0.25, 1.0, 1.0, 1.0, 1.0]
    """
    from scipy import ndimage

    mask = _check_mask(shape)
    numbers = cell_numbers(mask)
    steps = [((0,) * mask.ndim, tuple(unit)) for unit in np.eye(mask.ndim, dtype=int)]
    edges = np.concatenate([stencil_cells(numbers, offsets) for offsets in steps])
    n_cells = int(np.count_nonzero(mask))
    n_components = 1 if n_cells == mask.size else ndimage.label(mask)[1]
    graph = Graph(n_cells=n_cells, rank=n_cells - int(n_components), edges=edges, mask=mask)
    if spacing is None and weights is None:
        return graph
    return replace(graph, weights=_lattice_weights(mask, spacing, weights))


def edge_flags(mask: Mask) -> list[Mask]:
    """Return, for each axis, an array of the mask's shape that is True where an edge starts."""
    flags = [np.zeros_like(mask) for _ in mask.shape]
    for axis, starts in enumerate(flags):
        along = np.moveaxis(mask, axis, 0)
        np.moveaxis(starts, axis, 0)[:-1] = along[:-1] & along[1:]
    return flags


def axis_weights(graph: Graph) -> Floats | None:
    """Return a lattice's (dims,) weights, or None unless each axis has just one."""
    if graph.mask is None:
        return None
    if graph.weights is None:
        return np.ones(graph.mask.ndim)
    parts = np.split(graph.weights, np.cumsum(_edge_counts(graph.mask))[:-1])
    if any(unless_equal(part) is not None for part in parts):
        return None
    return np.array([part[0] if len(part) else 1.0 for part in parts])


def cell_numbers(mask: Mask) -> Indices:
    """Return an array of the mask's shape that holds each cell's number, and -1 outside."""
    numbers = np.full(mask.shape, -1, np.int32)
    numbers[mask] = np.arange(np.count_nonzero(mask), dtype=np.int32)
    return numbers


def stencil_cells(numbers: Indices, offsets: Sequence[Sequence[int]]) -> Indices:
    """Return (placements, offsets): the cells under a stencil, wherever all of it fits."""
    room = np.maximum(numbers.shape - np.max(offsets, axis=0), 0)
    views = [
        numbers[tuple(slice(start, start + size) for start, size in zip(offset, room, strict=True))]
        for offset in offsets
    ]
    fits = np.logical_and.reduce([view >= 0 for view in views])
    cells = np.empty((np.count_nonzero(fits), len(views)), np.int32)
    for column, view in enumerate(views):
        cells[:, column] = view[fits]
    return cells


def _check_mask(shape: Any) -> Mask:
    array = numeric_array([shape] if isinstance(shape, Integral) else shape, "shape")
    is_shape = array.ndim <= 1 and array.size <= MAX_DIMS and array.dtype.kind != "b"
    dims = array.size if is_shape else array.ndim
    if not 1 <= dims <= MAX_DIMS:
        raise InputError(f"A lattice has 1, 2 or 3 dimensions, not {dims}. Give a shape or a mask.")
    if is_shape:
        sizes = [whole_number(size, "Each size in shape", minimum=1) for size in array.ravel()]
        _require_room(check_cell_count(math.prod(sizes), "shape"), dims)
        return np.ones(sizes, bool)
    mask = np.array(array, dtype=bool, order="C")
    if array.dtype.kind != "b" and (mask != array).any():
        raise InputError(
            f"A mask holds only True and False, or 1 and 0, but this one holds "
            f"{array[mask != array][0]}. Compare first, as in lattice(image > 0). "
            "If it is a shape, a lattice has 1, 2 or 3 dimensions."
        )
    if not mask.any():
        raise InputError("The mask is False everywhere. It must be True at the cells to keep.")
    _require_room(check_cell_count(np.count_nonzero(mask), "mask"), dims)
    return mask


def _edge_counts(mask: Mask) -> list[int]:
    return [int(np.count_nonzero(starts)) for starts in edge_flags(mask)]


def _lattice_weights(mask: Mask, spacing: Any, weights: Any) -> Floats | None:
    counts = _edge_counts(mask)
    values = np.ones(sum(counts)) if weights is None else check_weights(weights, sum(counts))
    if spacing is not None:
        steps = np.atleast_1d(finite_array(spacing, "spacing"))
        if steps.shape != (mask.ndim,) or (steps <= 0).any():
            raise InputError(
                f"spacing is {steps.tolist()}, but it must be a distance above 0 for each axis of "
                f"the lattice, whose shape is {mask.shape}."
            )
        used = steps[np.flatnonzero(counts)]
        if len(used) and used.max() > _MOST_ELONGATED * used.min():
            raise InputError(
                f"spacing is {steps.tolist()}, and its distances may differ by a factor of at most "
                f"{_MOST_ELONGATED}. Give them in one unit, or fit each slice alone."
            )
        values = check_weights(values / np.repeat(steps, counts), len(values))
    if not values.all():
        raise InputError(
            f"Edge {values.argmin()} has a weight of 0, or under a millionth of the median, but a "
            "lattice keeps all its edges. Give it a small weight, or cut it with from_edges."
        )
    return unless_equal(values)


def _require_room(n_cells: int, dims: int) -> None:
    needed = n_cells * (8 + 16 * dims)
    require_memory(needed, f"A lattice of {n_cells:,} cells", "Bin the pixels, or mask them.")
