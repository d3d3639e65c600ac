"""Patches that stand for a large map. They keep neighbours together, as scattered cells cannot."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from tunefield._arrays import Indices
from tunefield.graphs.graph import Graph, pairwise_graph
from tunefield.graphs.lattices import lattice
from tunefield.observations import Observations
from tunefield.propriety import unsettled_cells
from tunefield.sampling.arrangement import adjacency
from tunefield.sufficient import Statistics, summarize

Cells = NDArray[np.intp]
_PATCHES, _LEAST_PATCH = 16, 1024


def sample_map(
    observations: Observations, statistics: Statistics, graph: Graph, size: int
) -> tuple[Observations, Statistics, Graph]:
    """Return patches of about size cells in all, or the whole map if it is not much larger.

    The patches depend on the graph alone. Cells that their cut leaves unsettled are dropped.
    """
    if graph.n_cells <= 1.25 * size:
        return observations, statistics, graph
    patch = max(size // _PATCHES, _LEAST_PATCH)
    has_data = statistics.rank > 0
    if graph.mask is not None and graph.edges is not None:
        cells = _tiles(graph.mask, has_data, size, patch)
    else:
        cells = _balls(graph, has_data, size, patch)
    while len(cells):
        taken, part = take_cells(observations, cells), subgraph(graph, cells)
        summary = summarize(taken)
        loose = unsettled_cells(summary, part)
        if not loose.any():
            return taken, summary, part
        cells = cells[~loose]
    return observations, statistics, graph


def take_cells(observations: Observations, cells: Any) -> Observations:
    """Return the observations of some cells, in the given order."""
    design, nuisance, exposure = observations.design, observations.nuisance, observations.exposure
    return replace(
        observations,
        responses=observations.responses[cells],
        design=design[cells] if design.ndim == 3 else design,
        nuisance=nuisance[cells] if nuisance.ndim == 3 else nuisance,
        exposure=None if exposure is None else exposure[cells],
    )


def neighbour_pairs(graph: Graph) -> Indices:
    """Return (pairs, 2) cells: the edges, or those that follow each other in an operator's rows."""
    if graph.edges is not None:
        return graph.edges
    operator = graph.operator
    rows = np.repeat(np.arange(graph.n_edges), np.diff(operator.indptr))
    pairs = np.column_stack([operator.indices[:-1], operator.indices[1:]])
    return pairs[rows[:-1] == rows[1:]]


def neighbour_links(graph: Graph) -> sparse.csr_array:
    """Return the symmetric (cells, cells) pattern of those pairs."""
    pairs = neighbour_pairs(graph)
    return adjacency(pairs[:, 0], pairs[:, 1], graph.n_cells)


def subgraph(graph: Graph, cells: Cells) -> Graph:
    """Return the graph of some cells, in rising order, with the rows that touch no others."""
    is_kept = np.zeros(graph.n_cells, bool)
    is_kept[cells] = True
    positions = None if graph.positions is None else graph.positions[cells]
    mask = None
    if graph.mask is not None:
        mask = graph.mask.copy()
        mask[graph.mask] = is_kept
    if graph.edges is None:
        operator = graph.operator
        matrix = operator[np.flatnonzero(abs(operator) @ ~is_kept == 0)][:, cells]
        # The true rank is costly to find, and a pilot needs it only roughly.
        rank = min(matrix.shape[0], graph.rank * len(cells) // graph.n_cells)
        return Graph(n_cells=len(cells), rank=rank, matrix=matrix, positions=positions, mask=mask)
    if mask is not None:
        return lattice(mask)
    numbers = np.cumsum(is_kept, dtype=np.int32) - 1
    edges = graph.edges[is_kept[graph.edges].all(axis=1)]
    return pairwise_graph(numbers[edges], len(cells), positions)


def _tiles(mask: NDArray[np.bool_], has_data: NDArray[np.bool_], size: int, patch: int) -> Cells:
    """Return the cells of boxes that are spread over a lattice."""
    sides, room = np.ones(mask.ndim, int), float(patch)
    for done, axis in enumerate(np.argsort(mask.shape, kind="stable")):
        sides[axis] = min(mask.shape[axis], round(room ** (1 / (mask.ndim - done))))
        room /= sides[axis]
    counts = np.maximum(np.round(mask.shape / sides), 1).astype(int)
    strides = np.cumprod([1, *counts[:-1]])
    steps = zip(mask.shape, counts, strides, strict=True)
    axes = np.ix_(
        *((np.arange(n) * count // n * stride).astype(np.int32) for n, count, stride in steps)
    )
    tiles = sum(axes)[mask]  # type: ignore[index]
    useful = np.flatnonzero(np.bincount(tiles[has_data]))
    order = np.random.default_rng(0).permutation(useful)
    enough = np.searchsorted(np.cumsum(np.bincount(tiles)[order]), 0.95 * size)
    return np.flatnonzero(np.isin(tiles, order[: enough + 1]))


def _balls(graph: Graph, has_data: NDArray[np.bool_], size: int, patch: int) -> Cells:
    """Return the cells that are the fewest steps from some seeds."""
    links = neighbour_links(graph)
    seeds = np.random.default_rng(0).permutation(np.flatnonzero(has_data))
    count = max(size // patch, 1)
    while True:
        steps = dijkstra(links, indices=seeds[:count], unweighted=True, min_only=True)
        reached = np.count_nonzero(np.isfinite(steps))
        if reached >= 0.95 * size or count >= len(seeds):
            return np.sort(np.argsort(steps, kind="stable")[: min(size, reached)])
        count = math.ceil(count * size / reached)  # the components are small
