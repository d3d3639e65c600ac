"""Operators that are not pairwise: second differences, the Laplacian, and the user's own."""

import math
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from tunefield._util.arrays import MAX_INDEX, Floats, Indices, finite_array, whole_number
from tunefield._util.memory import require_memory
from tunefield.errors import InputError
from tunefield.graphs.graph import (
    SURFACE,
    Graph,
    check_cell_count,
    check_graph,
    check_positions,
    components,
    edge_keys,
)
from tunefield.graphs.lattices import cell_numbers, edge_flags, stencil_cells
from tunefield.graphs.null_space import second_difference_null_basis

MAX_CELLS_FOR_RANK = 2000


def second_differences(graph: Graph) -> Graph:
    """Return the second differences of a chain or lattice, which favour piecewise linear maps.

    There is a row (1, -2, 1) wherever three cells lie along an axis, and a row √2·(1, -1, -1, 1)
    for each square of four. The rows come axis by axis, then plane by plane. With √2 their
    squares sum to the squared Frobenius norm of the Hessian, which no rotation changes. The rank
    and the null basis are exact under any mask.

    On a weighted lattice each row is multiplied by the squared geometric mean of the weights of its
    edges, which gives the Hessian of a lattice with unequal spacing.
    """
    if check_graph(graph).mask is None or graph.edges is None:
        raise InputError(
            "Second differences need a chain or a lattice. For scattered cells use "
            "tf.graphs.laplacian, and use an operator that is not pairwise as it is."
        )
    mask = np.asarray(graph.mask)
    task = f"Taking second differences of {graph.n_cells:,} cells"
    require_memory(100.0 * mask.ndim**2 * graph.n_cells, task, "Bin the pixels, or mask them.")
    numbers, units = cell_numbers(mask), np.eye(mask.ndim, dtype=int)
    straight = [_stencil_rows(numbers, [0 * a, a, 2 * a], [1, -2, 1]) for a in units]
    mixed = [
        _stencil_rows(numbers, [0 * a, b, a, a + b], [1, -1, -1, 1])
        for a, b in combinations(units, 2)
    ]
    null_basis = second_difference_null_basis(graph, straight + mixed)
    matrix = sparse.vstack(straight + [math.sqrt(2) * rows for rows in mixed])
    if graph.weights is not None:
        matrix = sparse.diags_array(_stencil_weights(graph)) @ matrix
    return Graph(
        n_cells=graph.n_cells,
        rank=graph.n_cells - null_basis.shape[1],
        matrix=_canonical(matrix),
        mask=mask,
        null_basis=null_basis,
    )


def laplacian(graph: Graph) -> Graph:
    """Return the Laplacian of a pairwise graph: each cell against its neighbours.

    Row i is the sum of w²·(βᵢ - βⱼ) over the neighbours j of cell i, where w is their edge's
    weight. A cell with none has no row.
    """
    edges = check_graph(graph).edges
    if edges is None:
        raise InputError("The Laplacian needs a pairwise graph: lattice, knn or from_edges.")
    differences = graph.operator
    matrix = sparse.csr_array(differences.T @ differences)
    return Graph(
        n_cells=graph.n_cells,
        rank=graph.rank,
        matrix=_canonical(matrix[matrix.diagonal() > 0]),
        positions=graph.positions,
        mask=graph.mask,
        null_basis=component_indicators(edges, graph.n_cells),
        **{name: getattr(graph, name) for name in SURFACE},
    )


def from_operator(
    matrix: Any, *, rank: int | None = None, positions: ArrayLike | None = None
) -> Graph:
    """Return the graph whose prior keeps the rows of matrix @ coefficients small.

    Parameters
    ----------
    matrix
        D, a sparse or dense (rows, cells) array. It is copied, and keeps its rows' order.
    rank
        The rank of D. It is found for up to 2,000 cells, and at any size if every row is a weighted
        difference of two cells. Otherwise state it.
    positions
        (cells, dims) positions, for pictures and for blurring.
    """
    operator = _check_operator(matrix)
    n_rows, n_cells = operator.shape
    located = None if positions is None else check_positions(positions, n_cells)
    stated = None if rank is None else whole_number(rank, "rank", minimum=0)
    pairs = _pairs(operator)
    if pairs is not None:
        null_basis = component_indicators(pairs, n_cells)
    elif n_cells <= MAX_CELLS_FOR_RANK:
        null_basis = _dense_null_basis(operator, stated)
    elif stated is None:
        raise InputError(
            f"The rank of an operator on more than {MAX_CELLS_FOR_RANK:,} cells is costly to find, "
            f"and this one has {n_cells:,}. State it with rank=: the number of cells, less the "
            "number of independent maps that the operator sends to zero."
        )
    elif not 1 <= stated <= min(n_rows, n_cells):
        raise InputError(
            f"rank is {stated}, but for a matrix of shape {operator.shape} it lies between 1 and "
            f"{min(n_rows, n_cells)}."
        )
    else:
        return Graph(n_cells=n_cells, rank=stated, matrix=operator, positions=located)
    found = n_cells - null_basis.shape[1]
    if stated not in (None, found):
        raise InputError(f"rank is {stated}, but the matrix has rank {found}. Leave rank out.")
    is_plain = operator.nnz == 2 * n_rows and (np.abs(operator.data) == 1).all()
    if pairs is not None and is_plain and _distinct(pairs, n_cells):
        return Graph(n_cells=n_cells, rank=found, edges=pairs, positions=located)
    return Graph(
        n_cells=n_cells, rank=found, matrix=operator, positions=located, null_basis=null_basis
    )


def component_indicators(edges: Indices, n_cells: int) -> sparse.csr_array:
    """Return (cells, components), with a 1 for each cell in its connected component."""
    count, labels = components(edges, n_cells)
    return sparse.csr_array((np.ones(n_cells), labels, np.arange(n_cells + 1)), (n_cells, count))


def _stencil_rows(numbers: Indices, offsets: list[Any], weights: list[int]) -> sparse.csr_array:
    cells = stencil_cells(numbers, offsets)
    values = np.tile(np.array(weights, float), len(cells))
    starts = np.arange(0, cells.size + 1, len(weights), dtype=np.int32)
    return sparse.csr_array((values, cells.ravel(), starts), (len(cells), numbers.max() + 1))


def _stencil_weights(graph: Graph) -> Floats:
    """Return the factor on each of a weighted lattice's second differences."""
    flags = edge_flags(np.asarray(graph.mask))
    images = np.zeros((len(flags), *flags[0].shape))  # each edge's weight, where it starts
    images[np.array(flags)] = graph.weights

    def with_next(axis: int, step: int) -> Floats:
        # No edge starts in the last cell of its axis, so nothing wraps round.
        return images[axis] * np.roll(images[axis], -1, step)

    axes = range(len(flags))
    factors = [with_next(a, a) for a in axes]
    factors += [np.sqrt(with_next(a, b) * with_next(b, a)) for a, b in combinations(axes, 2)]
    return np.concatenate([each[each > 0] for each in factors])


def _canonical(matrix: Any) -> sparse.csr_array:
    """Tidy a matrix of our own for the kernels: sorted 32-bit indices, no repeats, no zeros."""
    operator = sparse.csr_array(matrix, dtype=np.float64)
    operator.sum_duplicates()
    operator.eliminate_zeros()
    if max(operator.nnz, *operator.shape) > MAX_INDEX:
        raise InputError(f"An operator holds at most {MAX_INDEX:,} entries. Split the map.")
    operator.indices = operator.indices.astype(np.int32, copy=False)
    operator.indptr = operator.indptr.astype(np.int32, copy=False)
    return operator


def _check_operator(matrix: Any) -> sparse.csr_array:
    if not sparse.issparse(matrix):
        matrix = finite_array(matrix, "matrix")
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise InputError(f"matrix has shape {matrix.shape}, but it must be (rows, cells).")
    check_cell_count(matrix.shape[1], "The number of cells")
    operator = sparse.csr_array(matrix, copy=True)
    try:
        operator.check_format(full_check=True)  # SciPy's constructors do not, nor do our kernels
    except ValueError as error:
        raise InputError(f"matrix is not a valid sparse array: {error}.") from None
    operator.data = finite_array(operator.data, "matrix.data")
    return _canonical(operator)


def _pairs(operator: sparse.csr_array) -> Indices | None:
    """Return each row's (positive, negative) cells, if every row is a weighted difference."""
    if not np.isin(np.diff(operator.indptr), (0, 2)).all():
        return None
    weights, cells = operator.data.reshape(-1, 2), operator.indices.reshape(-1, 2)
    if (weights[:, 0] != -weights[:, 1]).any():
        return None
    return np.where(weights[:, :1] > 0, cells, cells[:, ::-1])


def _distinct(pairs: Indices, n_cells: int) -> bool:
    return bool(np.diff(np.sort(edge_keys(pairs[:, 0], pairs[:, 1], n_cells))).all())


def _dense_null_basis(operator: sparse.csr_array, stated: int | None) -> sparse.csr_array:
    """Return the null basis by singular values. A stated rank decides those in doubt."""
    n_cells = operator.shape[1]
    triangle: Floats = np.empty((0, n_cells))
    for start in range(0, operator.shape[0], 2 * MAX_CELLS_FOR_RANK):
        rows = operator[start : start + 2 * MAX_CELLS_FOR_RANK].toarray()
        sizes = np.abs(rows).max(axis=1)
        stacked = np.vstack([triangle, rows[sizes > 0] / sizes[sizes > 0, None]])
        triangle = linalg.qr(stacked, mode="r")[0][:n_cells]
    _, values, maps = linalg.svd(triangle)
    epsilon = np.finfo(float).eps
    least, rank, most = (
        np.count_nonzero(values > cut * values[0]) for cut in (1e-6, n_cells * epsilon, epsilon)
    )
    if stated is not None and least <= stated <= most:
        return sparse.csr_array(maps[stated:].T)
    return sparse.csr_array(maps[rank:].T)
