"""The network lasso, by ADMM on the split z = Dβ.

Each row of D has its own stiffness ρ, renewed at doubling intervals: high where the map has
fused and low where it jumps. The β step is exact on small problems. On large ones it is one
symmetric Gauss-Seidel sweep, which keeps time and memory linear.
"""

import numpy as np

from tunefield._arrays import Floats
from tunefield._core.proximal import shrink
from tunefield.baselines.certificate import Certificate
from tunefield.baselines.solution import Solution
from tunefield.baselines.system import System
from tunefield.graphs.graph import Graph
from tunefield.sufficient import Statistics

_OVER_RELAXATION = 1.8
_CHECK_EVERY, _FIRST_RENEWAL = 10, 20
# Stiffness, in units of the system's balance.
_SOFTEST, _STIFFEST = 0.3, 1e8
# Sweeps are slow to flatten wide regions. After this many, a factorization is worth its cost.
_MOST_RELAXED = 640


class NetworkLasso:
    """Minimizes ‖y - Xβ‖² + γΣ‖Δ‖. Each solve starts from the last, so a path of γ is cheap.

    Attributes:
        typical_weight: A γ of the right order, at which a search may start.
    """

    def __init__(self, statistics: Statistics, graph: Graph) -> None:
        system = self._system = System(statistics, graph)
        self._certificate = Certificate(system)
        self._residual = float(statistics.residual.sum())
        self._coefficients = system.centre.copy()
        self._jumps = system.operator @ system.centre
        self._directions = np.zeros_like(self._jumps)  # the duals, over their bound γ/2
        lengths = np.linalg.norm(self._jumps, axis=1)
        self._typical_jump = float(lengths.mean()) if lengths.any() else 1.0
        self.typical_weight = 4 * system.balance * self._typical_jump
        self._is_warm = False

    def estimate(self, gamma: float) -> Floats:
        """Return the (cells, m) map, closely enough to compare weights."""
        return self.solve(gamma, tolerance=1e-4, max_iterations=300).coefficients

    def solve(self, gamma: float, *, tolerance: float, max_iterations: int) -> Solution:
        """Return the solution for a γ above 0, once the gap is within tolerance of the objective.

        The least-squares residual, which no map changes, is left out of that objective.
        """
        system, coefficients, threshold = self._system, self._coefficients, gamma / 2
        certify = self._certificate.measure
        duals, kept = threshold * self._directions, np.zeros(len(self._jumps))
        objective, gap, converged = certify(coefficients, duals, threshold, tolerance)
        iteration = renewal = 0
        while not converged and iteration < max_iterations:
            relaxation = _OVER_RELAXATION
            if iteration >= renewal:
                exact = system.factors_cheaply or iteration >= _MOST_RELAXED
                stiffness = self._stiffness(threshold, iteration, exact)
                step = system.stepper(stiffness, exact=exact)
                splits = self._jumps + duals / stiffness[:, None]
                renewal, relaxation = max(2 * iteration, _FIRST_RENEWAL), 0.0
            for _ in range(min(_CHECK_EVERY, max_iterations - iteration)):
                right = system.pull.copy()
                shrink(
                    system.operator,
                    coefficients,
                    stiffness,
                    threshold,
                    relaxation,
                    splits,
                    kept,
                    right,
                )
                step(right, coefficients)
                iteration, relaxation = iteration + 1, _OVER_RELAXATION
            self._jumps = splits * kept[:, None]
            duals = _bounded(splits * stiffness[:, None], threshold)
            objective, gap, converged = certify(coefficients, duals, threshold, tolerance)
            self._is_warm = True
        self._directions = duals / threshold
        return Solution(
            coefficients=system.to_user(coefficients),
            gamma=gamma,
            objective=self._residual + 2 * objective,
            gap=2 * gap,
            iterations=iteration,
            converged=converged,
        )

    def _stiffness(self, threshold: float, iteration: int, exact: bool) -> Floats:
        """Return the geometric mean of the data's curvature and each row's, threshold/‖Δ‖."""
        balance, jumps = self._system.balance, self._certificate.jumps
        if not self._is_warm:
            jumps = np.full(len(jumps), 2 * self._typical_jump)
        # One sweep cannot keep up with a stiff system, so there the cap rises slowly.
        most = _STIFFEST if exact and iteration else 2.0 * max(iteration, _FIRST_RENEWAL)
        curvatures = threshold / balance / np.maximum(jumps, 1e-30 * self._typical_jump)
        least = _SOFTEST * min(1.0, threshold / balance / self._typical_jump)
        return balance * np.clip(3 * np.sqrt(curvatures), least, most)


def _bounded(rows: Floats, bound: float) -> Floats:
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    rows *= (bound / np.maximum(lengths, bound))[:, None]
    return rows
