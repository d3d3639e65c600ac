"""Samples of pairs of cells at every distance, from neighbours to the width of the map."""

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from tunefield._util.arrays import Floats
from tunefield.graphs.graph import Graph
from tunefield.graphs.topology import Cells, neighbour_links

_ALL_PAIRS = 600  # cells, up to which every pair is used
_ANCHORS, _NEAREST, _THINNING = 3000, 12, 3
_SEARCHED = 2**22


def places_of(graph: Graph, steps: Floats) -> Floats | None:
    """Return the cells' (cells, dims) positions as lengths, if the graph has any."""
    if graph.mask is not None:
        return np.asarray(np.argwhere(graph.mask) * steps)
    is_spread = graph.positions is not None and np.ptp(graph.positions, axis=0).any()
    return graph.positions if is_spread else None


def sample_pairs(
    graph: Graph, places: Floats | None, cells: Cells, rng: np.random.Generator
) -> tuple[Any, Floats]:
    """Return (pairs, 2) distinct pairs of some cells, and their distances, or else their steps.

    Parts that the graph does not join, such as imaging planes, are not paired.
    """
    if places is None:
        return _by_steps(graph, cells, rng)
    parts = np.zeros(graph.n_cells, np.intp)
    if graph.n_cells - graph.rank > 1:
        parts = csgraph.connected_components(neighbour_links(graph), directed=False)[1]
    if len(cells) <= _ALL_PAIRS:
        pairs = cells[np.column_stack(np.triu_indices(len(cells), 1))]
    else:
        pairs = _at_all_scales(places, parts, cells, rng)
    pairs = pairs[parts[pairs[:, 0]] == parts[pairs[:, 1]]]
    return pairs, np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1)


def _at_all_scales(places: Floats, parts: Cells, cells: Cells, rng: np.random.Generator) -> Any:
    """Return nearest neighbours within ever sparser random sets of the cells."""
    from scipy.spatial import KDTree

    found, size, apart = [], len(cells), 4 * np.ptp(places, axis=0).max() + 1
    while size > _NEAREST // 2:
        some = rng.permutation(cells)[: max(size, _ANCHORS)]
        sets = np.arange(len(some)) // size * (parts.max() + 1) + parts[some]
        points = np.column_stack([places[some], sets * apart])
        tree = KDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)
        nearest = tree.query(points[:_ANCHORS], _NEAREST + 1)[1]
        found.append(np.stack(np.broadcast_arrays(some[:_ANCHORS, None], some[nearest]), axis=2))
        size //= _THINNING
    return _distinct(np.concatenate(found).reshape(-1, 2), len(places))[0]


def _by_steps(graph: Graph, cells: Cells, rng: np.random.Generator) -> tuple[Any, Floats]:
    anchors = rng.permutation(cells)[: max(_SEARCHED // graph.n_cells, 8)]
    links = neighbour_links(graph)
    steps = csgraph.dijkstra(links, indices=anchors, unweighted=True)[:, cells]
    one, other = np.nonzero(np.isfinite(steps))
    steps = steps[one, other]
    counts = np.bincount(steps.astype(np.intp))[steps.astype(np.intp)]
    is_kept = rng.random(len(steps)) * counts * np.maximum(steps / 4, 1) < _ANCHORS * _NEAREST
    pairs = np.column_stack([anchors[one], cells[other]])[is_kept]
    pairs, firsts = _distinct(pairs, graph.n_cells)
    return pairs, steps[is_kept][firsts]


def _distinct(pairs: Any, n_cells: int) -> tuple[Any, Cells]:
    """Return each pair of two different cells once, and where it was."""
    low, high = np.sort(pairs, axis=1).astype(np.int64).T
    firsts = np.unique(low * n_cells + high, return_index=True)[1]
    firsts = firsts[low[firsts] != high[firsts]]
    return pairs[firsts], firsts
