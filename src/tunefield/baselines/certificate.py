"""The network lasso's duality gap: a proof of how far a map can be from the optimum."""

import numpy as np
from scipy import sparse

from tunefield._arrays import Floats
from tunefield._core.proximal import measure
from tunefield.baselines.system import System, factor, inner, multiply_blocks
from tunefield.graphs.graph import components


class Certificate:
    """Bounds ½(β - β̂)ᵀG(β - β̂) + tΣ‖Δ‖ from below, given duals u with every ‖u‖ ≤ t.

    With r = G(β - β̂) + Dᵀu, the gap is Σ(t‖Δ‖ - u·Δ) + ½rᵀG⁺r, in which no term is negative. It
    holds only if Dᵀu has no part that a cell's data cannot see, so duals are first made so.

    Attributes:
        jumps: (rows,) ‖Δ‖ of the map last measured.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self.jumps = np.empty(system.operator.shape[0])
        # What rounding leaves in the differences of a flat map, and in the data's term.
        largest = float(np.abs(system.centre).max())
        self._jump_rounding = 1e-15 * largest * float(np.abs(system.operator.data).sum())
        self._fit_rounding = 1e-26 * inner(system.centre, system.pull)
        m = system.centre.shape[1]
        short = np.flatnonzero(system.rank < m)
        blocks = system.curvature[short] * (np.eye(m) if system.is_diagonal else 1)
        values, vectors = np.linalg.eigh(blocks)
        is_unseen = np.arange(m) < m - system.rank[short, None]
        if system.is_diagonal:
            self._inverses = 1 / np.where(system.curvature > 0, system.curvature, np.inf)
        else:
            self._inverses = system.curvature.copy()
            self._inverses[short] = np.eye(m)
            self._inverses = np.linalg.inv(self._inverses)
            scaled = vectors / np.where(is_unseen, np.inf, values)[:, None, :]
            self._inverses[short] = np.einsum("ijl,ikl->ijk", scaled, vectors)
        self._repair = None
        if len(short):
            self._repair = _DualRepair(system.operator[:, short], vectors, is_unseen)

    def measure(
        self, coefficients: Floats, duals: Floats, threshold: float, tolerance: float
    ) -> tuple[float, float, bool]:
        """Return the objective, the gap, and whether the gap is within tolerance or rounding."""
        system = self._system
        if self._repair is not None:
            duals = self._repair.apply(duals, threshold)
        pull = np.empty_like(coefficients)
        work = measure(system.operator, coefficients, duals, self.jumps, pull)
        misfit = coefficients - system.centre
        slope = multiply_blocks(system.curvature, misfit)
        penalty = threshold * float(self.jumps.sum())
        pull += slope
        imbalance = inner(pull, multiply_blocks(self._inverses, pull)) / 2
        fit, slack = inner(misfit, slope) / 2, max(penalty - work, 0)
        noise = threshold * self._jump_rounding
        allowed = tolerance * (fit + max(penalty - noise, 0)) + self._fit_rounding
        return fit + penalty, slack + imbalance, max(slack - noise, 0) + imbalance <= allowed


class _DualRepair:
    """Makes duals feasible around the cells whose G is singular, and leaves the others alone."""

    def __init__(self, columns: sparse.csr_array, vectors: Floats, is_unseen: np.ndarray) -> None:
        n_short, m = is_unseen.shape
        self._rows = np.flatnonzero(np.diff(columns.indptr))
        columns = columns[self._rows]
        bases = sparse.bsr_array((vectors, np.arange(n_short), np.arange(n_short + 1))).tocsc()
        self._unseen = (
            sparse.kron(columns, sparse.eye_array(m), "csr") @ bases[:, is_unseen.ravel()]
        )
        self._solve = factor(self._unseen.T @ self._unseen)
        firsts = columns.indices[columns.indptr[:-1]]
        links = np.column_stack([np.repeat(firsts, np.diff(columns.indptr)), columns.indices])
        self._n_clusters, clusters = components(links, n_short)
        self._clusters = clusters[firsts]

    def apply(self, duals: Floats, threshold: float) -> Floats:
        near = duals[self._rows]
        near -= (self._unseen @ self._solve(self._unseen.T @ near.ravel())).reshape(near.shape)
        # Scaling a whole cluster of rows brings them within bounds and keeps the projection.
        longest = np.full(self._n_clusters, threshold)
        np.maximum.at(longest, self._clusters, np.linalg.norm(near, axis=1))
        repaired = duals.copy()
        repaired[self._rows] = near * (threshold / longest)[self._clusters, None]
        return repaired
