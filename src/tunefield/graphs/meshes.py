"""Surfaces made of triangles, such as the cortex."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tunefield._util.arrays import Floats, Indices, finite_array, numeric_array
from tunefield.errors import InputError
from tunefield.graphs.graph import Graph, edge_keys, pairwise_graph
from tunefield.graphs.weights import inverse_lengths


def mesh(vertices: ArrayLike, faces: ArrayLike, *, mask: ArrayLike | None = None) -> Graph:
    """Return the graph of a surface, whose edges are the sides of its triangles.

    Each edge is weighted by the inverse of its length. Plots and the report draw the surface.

    Parameters
    ----------
    vertices
        (vertices, 3) positions. For the cortex take the midthickness, white or pial surface, as an
        inflated one distorts lengths. Two hemispheres go end to end.
    faces
        (faces, 3) vertex numbers, from 0. The second hemisphere's follow on from the first's.
    mask
        (vertices,) True at those to keep, such as all but the medial wall. Cells come in the order
        of values[mask].

    Examples
    --------
    >>> import tunefield as tf
    >>> corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]
    >>> tf.graphs.mesh(corners, [[0, 1, 2], [1, 3, 2]])
    <Graph of 4 cells and 5 weighted edges, rank 3>
    """
    points, triangles = check_mesh(vertices, faces)
    kept = np.ones(len(points)) if mask is None else numeric_array(mask, "mask")
    if kept.shape != (len(points),) or not np.isin(kept, (0, 1)).all() or not kept.any():
        raise InputError(
            f"mask must be True or False for each of the {len(points):,} vertices, and True for "
            f"some. It has shape {kept.shape}."
        )
    cells = np.where(kept, np.cumsum(kept != 0) - 1, -1).astype(np.int32)
    return surface_graph(points, triangles, cells, points[kept != 0])


def check_mesh(vertices: Any, faces: Any) -> tuple[Floats, Indices]:
    """Return (vertices, 3) positions and (faces, 3) vertex numbers. A flat mesh gets z = 0."""
    points, triangles = finite_array(vertices, "vertices"), numeric_array(faces, "faces")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or len(points) < 3:
        raise InputError(f"vertices has shape {points.shape}, but it must be (vertices, 3).")
    if triangles.ndim != 2 or triangles.shape[1] != 3 or not len(triangles):
        raise InputError(f"faces has shape {triangles.shape}, but it must be (faces, 3).")
    if not np.isin(triangles, np.arange(len(points))).all():
        from_one = triangles.min() >= 1 and triangles.max() == len(points)
        raise InputError(
            f"faces must hold the numbers of vertices, from 0 to {len(points) - 1}."
            + " They seem to count from 1: subtract 1." * bool(from_one)
        )
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), triangles.astype(np.int32)


def sides(faces: Indices) -> Indices:
    """Return (3·faces, 2) the sides of the triangles."""
    return faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def surface_graph(
    vertices: Floats, faces: Indices, cells: Indices, positions: Floats, more: Any = ()
) -> Graph:
    """Return the graph, given each vertex's cell or -1, and more edges among any other cells."""
    pairs = np.vstack([cells[sides(faces)], np.reshape(more, (-1, 2)).astype(np.int32)])
    one, other = pairs[(pairs.min(axis=1) >= 0) & (pairs[:, 0] != pairs[:, 1])].T
    keys = np.unique(edge_keys(one, other, len(positions)))
    edges = np.column_stack(np.divmod(keys, len(positions))).astype(np.int32)
    graph = pairwise_graph(edges, len(positions), positions, inverse_lengths(positions, edges))
    return replace(graph, vertices=vertices, faces=faces, vertex_cells=cells)
