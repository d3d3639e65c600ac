"""The maps that have no second differences under a mask, found exactly.

On a solid block they are the planes. A ragged mask has more: a thin part can bend, unless a loop
holds it. So the mask is first cut into bodies, on each of which such a map must be one plane.
The few rows that join bodies are then solved in whole numbers, where no rank is in doubt.
"""

import heapq
import math
from collections import defaultdict

import numpy as np
from scipy import sparse

from tunefield.graphs.graph import Graph, components

Row = dict[int, int]  # an unknown's number, and its whole multiple


def second_difference_null_basis(graph: Graph, blocks: list[sparse.csr_array]) -> sparse.csr_array:
    """Return a (cells, nullity) basis, given a lattice and its unscaled second differences."""
    planes = _body_planes(graph)
    joints = sparse.vstack([block @ planes for block in blocks], format="csr")
    joints.eliminate_zeros()
    pivots = _eliminate(joints[np.diff(joints.indptr) > 0])
    basis = sparse.csr_array(planes @ _solutions(pivots, planes.shape[1]))
    sizes = np.zeros(basis.shape[1])
    np.maximum.at(sizes, basis.indices, np.abs(basis.data))
    basis.data /= sizes[basis.indices]
    basis.sort_indices()
    return basis


def _body_planes(graph: Graph) -> sparse.csr_array:
    """Return (cells, unknowns): each body's level, and its slope along each axis that it spans."""
    from scipy import ndimage

    mask, edges = np.asarray(graph.mask), np.asarray(graph.edges)
    # Each row says that two edges, end to end or side by side, have one slope. Neighbours whose
    # slopes are tied in this way along every axis lie in one plane.
    is_rigid = np.ones(len(edges), bool)
    for axis in range(mask.ndim):
        along = np.moveaxis(mask, axis, 0)
        slopes = np.zeros((len(along) + 1, *along.shape[1:]), np.int32)
        if len(along) > 1:
            slopes[1:-1] = ndimage.label(along[1:] & along[:-1])[0]
        cell_slopes = np.moveaxis(np.maximum(slopes[1:], slopes[:-1]), 0, axis)[mask]
        is_rigid &= cell_slopes[edges[:, 0]] == cell_slopes[edges[:, 1]]
    n_bodies, body = components(edges[is_rigid], graph.n_cells)

    points = np.argwhere(mask)
    origins = points[np.unique(body, return_index=True)[1]]
    values = np.column_stack([np.ones(graph.n_cells), points - origins[body]])
    cells, terms = np.nonzero(values)
    slots = body[cells].astype(np.int64) * values.shape[1] + terms
    is_used = np.bincount(slots, minlength=n_bodies) > 0
    unknowns = (np.cumsum(is_used) - 1)[slots]
    shape = graph.n_cells, np.count_nonzero(is_used)
    return sparse.csr_array((values[cells, terms], (cells, unknowns)), shape)


def _eliminate(joints: sparse.csr_array) -> list[tuple[int, Row]]:
    """Return (unknown, row) in order of elimination. No row holds an earlier row's unknown."""
    indices, values = joints.indices.tolist(), joints.data.astype(np.int64).tolist()
    spans = zip(joints.indptr[:-1].tolist(), joints.indptr[1:].tolist(), strict=True)
    rows = [dict(zip(indices[a:b], values[a:b], strict=True)) for a, b in spans]
    users: defaultdict[int, set[int]] = defaultdict(set)
    for number, row in enumerate(rows):
        for unknown in row:
            users[unknown].add(number)

    # The shortest row and its rarest unknown go first, which keeps the rows short.
    queue = [(len(row), number) for number, row in enumerate(rows)]
    heapq.heapify(queue)
    pivots = []
    while queue:
        length, number = heapq.heappop(queue)
        row = rows[number]
        if length != len(row):
            continue
        rows[number] = {}
        for unknown in row:
            users[unknown].discard(number)
        pivot = min(row, key=lambda unknown: (len(users[unknown]), abs(row[unknown])))
        pivots.append((pivot, row))
        for other in users.pop(pivot):
            reduced = rows[other] = _cancel(rows[other], row, pivot)
            for unknown in row:
                if unknown in reduced:
                    users[unknown].add(other)
                else:
                    users[unknown].discard(other)
            if reduced:
                heapq.heappush(queue, (len(reduced), other))
    return pivots


def _cancel(row: Row, pivot_row: Row, pivot: int) -> Row:
    """Return the combination of two rows that lacks the pivot, in lowest terms."""
    keep, take = pivot_row[pivot], row[pivot]
    combined = {unknown: keep * value for unknown, value in row.items()}
    for unknown, value in pivot_row.items():
        combined[unknown] = combined.get(unknown, 0) - take * value
    divisor = math.gcd(*combined.values())
    return {unknown: value // divisor for unknown, value in combined.items() if value}


def _solutions(pivots: list[tuple[int, Row]], n_unknowns: int) -> sparse.csr_array:
    """Return (unknowns, free unknowns): every unknown in terms of the free ones."""
    solved: dict[int, Row] = {}
    bound, free, values = [], [], []
    for pivot, row in reversed(pivots):
        for unknown in [unknown for unknown in row if unknown in solved]:
            row = _cancel(row, solved[unknown], unknown)
        solved[pivot] = row
        for unknown, value in row.items():
            if unknown != pivot:
                bound.append(pivot)
                free.append(unknown)
                values.append(-value / row[pivot])
    is_free = np.ones(n_unknowns, bool)
    is_free[list(solved)] = False
    entries = np.array(values), (np.array(bound, int), np.array(free, int))
    square = sparse.csr_array(entries, (n_unknowns, n_unknowns)) + sparse.eye_array(n_unknowns)
    return sparse.csr_array(square)[:, is_free]
