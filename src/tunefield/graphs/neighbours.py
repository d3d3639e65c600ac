"""Graphs that join scattered cells to their nearest neighbours."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tunefield._util.arrays import Floats, real_number, whole_number
from tunefield._util.memory import require_memory
from tunefield.errors import InputError
from tunefield.graphs.graph import Graph, check_positions, edge_keys, pairwise_graph
from tunefield.graphs.weights import inverse_lengths

_QUERY_CELLS = 1 << 16


def knn(
    positions: ArrayLike,
    k: int = 6,
    *,
    radius: float | None = None,
    whiten: bool = False,
    weighted: bool = False,
) -> Graph:
    """Return the graph that joins two cells when either is among the other's k nearest.

    Edges are sorted, each with its lower cell first. Cells at one position are each other's
    nearest neighbours.

    Parameters
    ----------
    positions
        (cells, dims) positions, with every axis in the same unit unless whitened.
    k
        The neighbours that each cell chooses. With fewer other cells, it takes them all.
    radius
        The longest edge allowed, in whitened units if whiten is set.
    whiten
        Measure distance after giving the positions unit covariance, as the paper does. An axis
        along which the cells do not spread is ignored.
    weighted
        Weight each edge by the inverse of its length, so that the prior sees slopes. An edge counts
        as at least half the median length.

    Examples
    --------
    >>> import tunefield as tf
    >>> tf.graphs.knn([[0, 0], [0, 1], [5, 0], [5, 2]], k=1).edges.tolist()
    [[0, 1], [2, 3]]
    """
    located = check_positions(positions)
    n_cells, dims = located.shape
    if n_cells <= 3 < dims:
        raise InputError(
            f"positions has shape {located.shape}, read as {n_cells} cells in {dims} dimensions. "
            "Give one row for each cell: try positions.T."
        )
    k = min(whole_number(k, "k", minimum=1), n_cells - 1)
    reach = np.inf if radius is None else real_number(radius, "radius", minimum=0, strict=True)
    require_memory(48.0 * n_cells * k, f"Joining {n_cells:,} cells to {k:,} each", "Lower k.")
    points = _whitened(located) if whiten else located
    keys = _neighbour_keys(points, k, reach) if k else np.empty(0, np.int64)
    keys.sort()
    keys = keys[np.diff(keys, prepend=-1) > 0]
    edges = np.empty((len(keys), 2), np.int32)
    edges[:, 0], edges[:, 1] = np.divmod(keys, n_cells)
    weights = inverse_lengths(points, edges) if weighted else None
    return pairwise_graph(edges, n_cells, located, weights)


def _whitened(points: Floats) -> Floats:
    # Columns are first brought to one size, so that their units cannot pass for flatness.
    centred = points - points[0]
    centred -= centred.mean(axis=0)
    sizes = np.abs(centred).max(axis=0)
    axes, spreads, _ = np.linalg.svd(centred / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return axes * (spreads > 1e-6 * spreads[0]) * np.sqrt(len(points) - 1)


def _neighbour_keys(points: Floats, k: int, reach: float) -> NDArray[np.int64]:
    """Return the key of the edge from each cell to each of its neighbours, with repeats."""
    from scipy.spatial import KDTree

    n_cells = len(points)
    # A power of two rounds nothing, and keeps squared distances from overflowing or vanishing.
    exponent = np.frexp(np.abs(points).max())[1]
    points, reach = np.ldexp(points, -exponent), np.ldexp(reach, -exponent)
    crowds = _crowds(points, k)
    asks, answers = np.ones(n_cells, bool), np.ones(n_cells, bool)
    keys = []
    for crowd in crowds:
        # A tree takes quadratic time on many cells at one spot, and would join all to a few hubs.
        asks[crowd], answers[crowd[k + 1 :]] = False, False
        keys += [edge_keys(crowd, np.roll(crowd, step), n_cells) for step in range(1, k + 1)]
    members = np.flatnonzero(answers)
    tree = KDTree(points[members], balanced_tree=False)
    asking = members[tree.indices]  # in the tree's order, which is kind to the cache
    asking = asking[asks[asking]]
    for start in range(0, len(asking), _QUERY_CELLS):
        cells = asking[start : start + _QUERY_CELLS, None]
        distances, found = tree.query(points[cells[:, 0]], k + 1)
        found = members[found]
        chosen = found != cells
        chosen[chosen.all(axis=1), -1] = False
        chosen &= distances <= reach
        keys.append(edge_keys(cells, found, n_cells)[chosen])
    return np.concatenate(keys)


def _crowds(points: Floats, k: int) -> list[NDArray[np.intp]]:
    """Return the groups of more than k + 1 cells that share a position."""
    first_axis = np.sort(points[:, 0])
    if not (first_axis[k + 1 :] == first_axis[: -k - 1]).any():
        return []
    order = np.lexsort(points.T)
    moves = np.diff(points[order], axis=0).any(axis=1)
    bounds = np.flatnonzero(np.concatenate([[True], moves, [True]]))
    return [order[bounds[i] : bounds[i + 1]] for i in np.flatnonzero(np.diff(bounds) > k + 1)]
