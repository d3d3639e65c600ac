"""A graph's operator D in the kernels' order, with all that solvers derive from its pattern."""

from functools import cached_property

import numpy as np
from scipy import sparse

from tunefield._core.links import Links
from tunefield._core.products import Sparse
from tunefield._util.arrays import MAX_INDEX, Indices
from tunefield._util.linalg import inverse
from tunefield._util.memory import require_memory
from tunefield.errors import InputError
from tunefield.gmrf.multigrid import Hierarchy
from tunefield.gmrf.ordering import Ordering, bind, order_cells
from tunefield.graphs.graph import Graph, edge_keys


class Layout:
    """Any D'ΓD is the Laplacian of couplings between pairs of cells, plus a diagonal grounding.

    Where D is pairwise the couplings are Γ, times the squares of any weights of the graph's own.
    Otherwise they are sums of Γ, of either sign, and only rows that do not sum to zero add any
    grounding. So solvers see only pairs.

    Attributes
    ----------
    ordering
        The order of cells and pairs.
    edge_order
        (edges,) the graph's row at each index.
    to_couplings, to_grounding
        The maps from edge weights, or None where none is needed.
    """

    def __init__(self, graph: Graph) -> None:
        self.n_cells, self.n_edges, self.rank = graph.n_cells, graph.n_edges, graph.rank
        self.is_pairwise = graph.edges is not None
        self.to_couplings: Sparse | None = None
        self.to_grounding: Sparse | None = None
        self._rows: Sparse | None = None
        if graph.edges is None:
            self._lay_out_rows(graph)
            return
        if 2 * self.n_edges > MAX_INDEX:
            raise InputError(f"A fit takes at most {MAX_INDEX // 2:,} edges. Split the map.")
        one, other = graph.edges.T
        self.ordering, self.edge_order = order_cells(one, other, graph.n_cells, graph.mask)
        if graph.weights is not None:
            weights, edges = graph.weights[self.edge_order], np.column_stack(self.ordering.pairs())
            ordered = Graph(n_cells=self.n_cells, rank=0, edges=edges, weights=weights)
            self._rows = bind(ordered.operator)
            self.to_couplings = bind(sparse.diags_array(weights**2, format="csr"))

    def _lay_out_rows(self, graph: Graph) -> None:
        operator, n_cells = graph.operator, graph.n_cells
        lengths = np.diff(operator.indptr).astype(np.int64)
        n_products = int((lengths * (lengths - 1) // 2).sum())
        task = f"An operator whose rows join {n_products:,} pairs of cells"
        require_memory(60.0 * n_products, task, "Use fewer cells, or shorter rows.")
        if 2 * n_products > MAX_INDEX:
            raise InputError(f"{task} is beyond the limit of {MAX_INDEX // 2:,}. Split the map.")

        pattern = sparse.triu(abs(operator).sign().T @ abs(operator).sign(), 1, format="coo")
        one, other = (np.asarray(end, np.int32) for end in pattern.coords)
        self.ordering = order_cells(one, other, n_cells, graph.mask)[0]
        cells = inverse(self.ordering.order)[operator.indices]
        operator = sparse.csr_array((operator.data.copy(), cells, operator.indptr), operator.shape)
        operator.sort_indices()
        first_cells = np.append(operator.indices, 0)[operator.indptr[:-1]]
        self.edge_order = np.lexsort((first_cells, lengths)).astype(np.int32)
        operator = operator[self.edge_order]
        self._rows = bind(operator)
        self.to_couplings = _coupling_map(operator, self.ordering)
        row_sums = operator.sum(axis=1)
        if row_sums.any():
            self.to_grounding = bind(sparse.csr_array(operator.T @ sparse.diags_array(row_sums)))

    def rows(self, threads: int) -> Links | Sparse:
        """Return D, for measuring jumps."""
        return self._rows or self.ordering.links_for(threads)

    def operator(self) -> sparse.csr_array:
        """Return D, with its rows and columns in the kernels' order."""
        if self._rows is not None:
            arrays = self._rows.entries, self._rows.indices, self._rows.indptr
            return sparse.csr_array(arrays, shape=(self.n_edges, self.n_cells))
        edges = np.column_stack(self.ordering.pairs())
        return Graph(n_cells=self.n_cells, rank=0, edges=edges).operator

    @cached_property
    def transposed(self) -> Sparse:
        """D', which carries noise from edges to cells."""
        return bind(sparse.csr_array(self.operator().T))

    @cached_property
    def mean_stiffness(self) -> float:
        """The mean diagonal entry of D'D."""
        is_plain = self.to_couplings is None
        squares = 2 * self.n_edges if is_plain else np.square(self.operator().data).sum()
        return float(squares / self.n_cells)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy(self.ordering)


def _coupling_map(operator: sparse.csr_array, ordering: Ordering) -> Sparse:
    """Return the (pairs, edges) matrix whose entry for cells i and j in row e is -D[e,i]·D[e,j]."""
    lengths = np.diff(operator.indptr)
    firsts: list[Indices] = [np.empty(0, np.int32)]
    seconds, rows = firsts.copy(), firsts.copy()
    for length in np.unique(lengths[lengths > 1]):
        chosen = np.flatnonzero(lengths == length).astype(np.int32)
        for entries, offsets in zip((firsts, seconds), np.triu_indices(length, 1), strict=True):
            entries.append((operator.indptr[chosen, None] + offsets.astype(np.int32)).ravel())
        rows.append(np.repeat(chosen, length * (length - 1) // 2))
    first, second, n_cells = np.concatenate(firsts), np.concatenate(seconds), ordering.n_cells
    known = edge_keys(*ordering.pairs(), n_cells)
    by_key = np.argsort(known).astype(np.int32)
    wanted = edge_keys(operator.indices[first], operator.indices[second], n_cells)
    pairs = by_key[np.searchsorted(known[by_key], wanted)]
    products = -operator.data[first] * operator.data[second]
    shape = ordering.n_pairs, operator.shape[0]
    return bind(sparse.csr_array((products, (pairs, np.concatenate(rows))), shape=shape))
