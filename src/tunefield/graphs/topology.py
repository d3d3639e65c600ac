"""Who neighbours whom under any operator, parts of a graph, and its fingerprint."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tunefield._util.arrays import Indices
from tunefield._util.linalg import digest_of
from tunefield.graphs.graph import Graph, pairwise_graph
from tunefield.graphs.lattices import lattice

Cells = NDArray[np.intp]


def neighbour_pairs(graph: Graph) -> Indices:
    """Return a graph's edges, or for another operator, the cells that are next to each other."""
    if graph.edges is not None:
        return graph.edges
    if graph.mask is not None:
        return neighbour_pairs(lattice(graph.mask))
    touched = abs(graph.operator)
    return np.column_stack(sparse.triu(touched.T @ touched, k=1).nonzero()).astype(np.int32)


def adjacency(one: Indices, other: Indices, n_cells: int) -> sparse.csr_array:
    """Return the symmetric pattern of some pairs."""
    ends = np.concatenate([one, other]), np.concatenate([other, one])
    return sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(n_cells, n_cells))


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
    if mask is not None and graph.weights is None:
        return lattice(mask)
    is_inside = is_kept[graph.edges].all(axis=1)
    weights = None if graph.weights is None else graph.weights[is_inside]  # λ keeps its meaning
    if mask is not None:
        return replace(lattice(mask), weights=weights)
    numbers = np.cumsum(is_kept, dtype=np.int32) - 1
    return pairwise_graph(numbers[graph.edges[is_inside]], len(cells), positions, weights)


def fingerprint(graph: Graph) -> dict[str, str]:
    """Return digests of the "graph" and of its "positions"."""
    parts = [np.array([graph.n_cells, graph.rank]), graph.edges, graph.mask]
    if graph.matrix is not None:
        parts += [graph.matrix.data, graph.matrix.indices, graph.matrix.indptr]
    if graph.weights is not None:
        parts.append(graph.weights)
    return {"graph": digest_of(*parts), "positions": digest_of(graph.positions)}
