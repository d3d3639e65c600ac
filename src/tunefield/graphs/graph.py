"""The Graph type, and graphs from lists of edges."""

from dataclasses import KW_ONLY, dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tunefield._util.arrays import (
    MAX_INDEX,
    Floats,
    Indices,
    finite_array,
    numeric_array,
    whole_number,
)
from tunefield.errors import InputError
from tunefield.graphs.weights import check_weights, unless_equal

SURFACE = ("vertices", "faces", "vertex_cells")


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """An operator D whose rows are the differences that the prior keeps small.

    Make one with the functions of `tunefield.graphs`; this constructor checks nothing.

    Attributes
    ----------
    n_cells
        The columns of D.
    rank
        The rank of D. For a pairwise graph, the cells less the connected components.
    edges
        (edges, 2) pairs of cells, or None if D is not pairwise. Row e of D has +w at edges[e, 0]
        and -w at edges[e, 1], where w is the edge's weight.
    weights
        (edges,) each edge's w, or None if all are 1. The prior expects jumps in proportion to 1/w.
    matrix
        D, if it is not pairwise. `operator` gives D in either case.
    positions
        (cells, dims) positions of scattered cells, or None.
    mask
        For a lattice, True at its cells, which are numbered in C order. Otherwise None.
    null_basis
        A sparse (cells, cells - rank) basis of the maps that D sends to zero, if D is not pairwise
        and they are known. Otherwise None.
    vertices, faces, vertex_cells
        For a surface, all its vertices and triangles, and each vertex's cell, or -1 if masked.
    """

    _: KW_ONLY
    n_cells: int
    rank: int
    edges: Indices | None = None
    weights: Floats | None = None
    matrix: sparse.csr_array | None = None
    positions: Floats | None = None
    mask: NDArray[np.bool_] | None = None
    null_basis: sparse.sparray | None = None
    vertices: Floats | None = None
    faces: Indices | None = None
    vertex_cells: Indices | None = None

    def __post_init__(self) -> None:
        dtypes = {"edges": np.int32, "weights": float, "positions": float, "mask": bool}
        dtypes |= {"vertices": float, "faces": np.int32, "vertex_cells": np.int32}
        for name, dtype in dtypes.items():
            if getattr(self, name) is not None:
                view = np.ascontiguousarray(getattr(self, name), dtype=dtype).view()
                view.flags.writeable = False
                object.__setattr__(self, name, view)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that the copy's arrays are read-only too.
        return partial(Graph, **{item.name: getattr(self, item.name) for item in fields(self)}), ()

    def __repr__(self) -> str:
        rows = "edges" if self.weights is None else "weighted edges"
        rows = "rows" if self.edges is None else rows
        return f"<Graph of {self.n_cells:,} cells and {self.n_edges:,} {rows}, rank {self.rank:,}>"

    @property
    def n_edges(self) -> int:
        """The rows of D."""
        return len(self.edges) if self.edges is not None else self.operator.shape[0]

    @property
    def operator(self) -> sparse.csr_array:
        """D, as a sparse (edges, cells) array. A pairwise graph builds it anew each time."""
        if self.edges is None:
            return self.matrix
        n_edges = len(self.edges)
        index = np.int32 if 2 * n_edges <= MAX_INDEX else np.int64
        starts = np.arange(0, 2 * n_edges + 1, 2, dtype=index)
        values = np.tile([1.0, -1.0], n_edges)
        if self.weights is not None:
            values *= np.repeat(self.weights, 2)
        entries = values, self.edges.ravel().astype(index), starts
        operator = sparse.csr_array(entries, shape=(n_edges, self.n_cells))
        operator.sort_indices()
        return operator

    @property
    def coordinates(self) -> Floats | None:
        """(cells, dims) positions or lattice indices, or None if the graph has neither."""
        if self.mask is not None:
            return np.ascontiguousarray(np.argwhere(self.mask), dtype=np.float64)
        return self.positions


def from_edges(
    pairs: ArrayLike,
    n: int,
    *,
    weights: ArrayLike | None = None,
    positions: ArrayLike | None = None,
) -> Graph:
    """Return the graph that joins the given pairs of cells.

    Parameters
    ----------
    pairs
        (edges, 2) cell numbers, from 0. The edges keep their order. A repeated edge counts once,
        whichever way round it is given, and an edge from a cell to itself is dropped.
    n
        The number of cells, including any that have no edge.
    weights
        (edges,) how alike each pair should be: twice the weight expects half the jump. Only their
        ratios matter, as they are divided by their median. None may be over 100 times that, and
        an edge with 0, or under a millionth of it, is dropped.
    positions
        (cells, dims) positions, for pictures and for blurring.

    Examples
    --------
    >>> import tunefield as tf
    >>> tf.graphs.from_edges([(0, 1), (1, 2)], n=4)
    <Graph of 4 cells and 2 edges, rank 2>
    >>> tf.graphs.from_edges([(0, 1), (1, 2), (2, 3)], n=4, weights=[4, 4, 1]).weights.tolist()
    [1.0, 1.0, 0.25]
    """
    n_cells = check_cell_count(n, "n")
    edges = _check_pairs(pairs, n_cells)
    keys = edge_keys(edges[:, 0], edges[:, 1], n_cells)
    first = np.sort(np.unique(keys, return_index=True)[1])
    kept = first[edges[first, 0] != edges[first, 1]]
    located = None if positions is None else check_positions(positions, n_cells)
    if weights is None:
        return pairwise_graph(edges[kept], n_cells, located)
    relative = check_weights(weights, len(edges), counted=kept)
    _check_repeats(edges, keys, relative)
    kept = kept[relative[kept] > 0]
    return pairwise_graph(edges[kept], n_cells, located, unless_equal(relative[kept]))


def pairwise_graph(
    edges: Indices, n_cells: int, positions: Floats | None, weights: Floats | None = None
) -> Graph:
    """Return the graph of edges and weights that are known to be valid and distinct."""
    rank = n_cells - components(edges, n_cells)[0]
    return Graph(n_cells=n_cells, rank=rank, edges=edges, weights=weights, positions=positions)


def components(edges: NDArray[np.integer], n_cells: int) -> tuple[int, Indices]:
    """Return the number of connected components, and each cell's component."""
    links = sparse.coo_array((np.ones(len(edges), bool), edges.T), shape=(n_cells, n_cells))
    count, labels = connected_components(links, directed=False)
    return int(count), labels


def edge_keys(one: NDArray[Any], other: NDArray[Any], n_cells: int) -> NDArray[np.int64]:
    """Return one number per edge that ignores its direction: low * n_cells + high."""
    keys = np.minimum(one, other).astype(np.int64)
    keys *= n_cells
    keys += np.maximum(one, other)
    return keys


def check_graph(graph: Any) -> Graph:
    """Refuse anything but a Graph."""
    if not isinstance(graph, Graph):
        raise InputError(
            f"graph must be a Graph, not {type(graph).__name__}. Make one with tf.graphs.lattice, "
            "knn, from_edges or from_operator."
        )
    return graph


def check_cell_count(value: Any, name: str) -> int:
    """Return a number of cells that 32-bit indices can hold."""
    count = whole_number(value, name, minimum=1)
    if count > MAX_INDEX:
        raise InputError(f"A graph holds at most {MAX_INDEX:,} cells, not {count:,}. Split it.")
    return count


def check_positions(positions: ArrayLike, n_cells: int | None = None) -> Floats:
    """Return a (cells, dims) copy of positions. A vector is read as points on a line."""
    points = finite_array(positions, "positions").copy()
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.size == 0 or n_cells not in (None, len(points)):
        raise InputError(
            f"positions has shape {np.shape(positions)}, but it must be "
            f"({n_cells or 'cells'}, dims), with one row for each cell."
        )
    return points


def _check_repeats(edges: Indices, keys: NDArray[np.int64], weights: Floats) -> None:
    order = np.argsort(keys, kind="stable")
    one, other = order[:-1], order[1:]
    is_repeat = (keys[one] == keys[other]) & (edges[one, 0] != edges[one, 1])
    if (clashes := np.flatnonzero(is_repeat & ~np.isclose(weights[one], weights[other]))).size:
        one, other = one[clashes[0]], other[clashes[0]]
        raise InputError(
            f"Edges {one} and {other} both join cells {edges[one, 0]} and {edges[one, 1]}, but "
            "with different weights. An edge has no direction: give each pair one weight."
        )


def _check_pairs(pairs: ArrayLike, n_cells: int) -> Indices:
    array = numeric_array(pairs, "pairs")
    if array.size == 0:
        return np.empty((0, 2), np.int32)
    if array.ndim != 2 or array.shape[1] != 2 or array.dtype.kind == "b":
        hint = " Try pairs.T." if array.ndim == 2 and len(array) == 2 != array.shape[1] else ""
        raise InputError(
            f"pairs has shape {array.shape} and type {array.dtype}, but it must be (edges, 2) "
            f"cell numbers.{hint} For an adjacency matrix A, give np.transpose(A.nonzero())."
        )
    exists = (array >= 0) & (array < n_cells)
    if array.dtype.kind == "f":
        exists &= array == np.floor(array)
    if not exists.all():
        edge, end = np.argwhere(~exists)[0]
        from_one = array.min() >= 1 and array.max() == n_cells
        raise InputError(
            f"Edge {edge} joins cell {array[edge, end]}, which does not exist: the {n_cells} cells "
            f"are numbered 0 to {n_cells - 1}. "
            + ("If pairs counts from 1, subtract 1." if from_one else "Check pairs and n.")
        )
    return array.astype(np.int32)
