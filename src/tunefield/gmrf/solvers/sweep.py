"""The over-relaxed coloured sweep, with moves of whole aggregates where it would mix slowly.

References
----------
.. [1] Adler (1981). Over-relaxation method for the Monte Carlo evaluation of the partition function
   for multiquadratic actions. Physical Review D 23.
.. [2] Goodman and Sokal (1989). Multigrid Monte Carlo method: conceptual foundations. Physical
   Review D 40.
"""

from functools import cached_property
from itertools import islice

import numpy as np

from tunefield._core.clusters import Clusters
from tunefield._core.multigrid import Stage
from tunefield._util.arrays import Floats
from tunefield.gmrf.conditional import Conditional
from tunefield.gmrf.solvers.base import Solver

# Moving aggregates triples an iteration's cost. It pays below about this share of the data.
_LEAST_SHARE = 0.004
_LEAST_SHARE_OF_OPERATORS = 0.01
_SAMPLED_WEIGHTS = 4096
_MOST_CLUSTERED_CELLS = 8192  # in a larger map, aggregates fit within most patches
_TIGHT = 0.01  # of the mean coupling. Under a heavy tail, those across a border are far weaker


class Sweep(Solver):
    """settings holds each coefficient's over-relaxation α, and then the moves to add.

    Those are 0 for none, 1 for aggregates, and 2 for clusters too. They follow from the data's
    share of a cell's conditional precision. Where it is small, smooth changes to the map are slow
    under plain Gibbs updates: their time is the inverse of the share.
    """

    def __init__(self, conditional: Conditional) -> None:
        super().__init__(conditional)
        n_coefficients = len(conditional.term.score)
        self.settings = np.zeros(n_coefficients + 1)
        self._coarse_alphas = np.full(n_coefficients, -0.7)

    @cached_property
    def _stage(self) -> Stage | None:
        return self.conditional.stages(self.conditional.level)

    @cached_property
    def _clusters(self) -> Clusters | None:
        conditional = self.conditional
        if conditional.term.is_full or not conditional.layout.is_pairwise:
            return None
        return Clusters(conditional.level, *conditional.layout.ordering.pairs(), _TIGHT)

    def draw(self, coefficients: Floats, noise_sd: float) -> None:
        conditional = self.conditional
        self._shift(coefficients, noise_sd)
        conditional.level.relax(coefficients, self.settings[:-1], noise_sd, conditional.keys)

    def draw_and_measure(self, coefficients: Floats, noise_sd: float) -> float | None:
        conditional, alphas = self.conditional, self.settings[:-1]
        if conditional.term.is_full:
            return super().draw_and_measure(coefficients, noise_sd)
        self._shift(coefficients, noise_sd)
        return conditional.level.relax_and_measure(coefficients, alphas, noise_sd, conditional.keys)

    def _shift(self, coefficients: Floats, noise_sd: float) -> None:
        conditional = self.conditional
        if self.settings[-1] == 2 and self._clusters is not None:
            self._clusters.shift(coefficients, noise_sd, conditional.keys)
        if self.settings[-1] and self._stage is not None:
            self._stage.refresh(conditional.term.varies)
            self._stage.shift(coefficients, self._coarse_alphas, noise_sd, conditional.keys)

    def tune(self) -> None:
        is_pairwise = self.conditional.layout.is_pairwise
        least = _LEAST_SHARE if is_pairwise else _LEAST_SHARE_OF_OPERATORS
        typical, weakest = data_shares(self.conditional, least)
        if self.conditional.term.is_full:
            typical[:] = typical.min()
        # Young's factor suits fixed weights. Redrawing them damps the sweep, so it can take more,
        # up to where the squares of the coefficients and λ begin to mix worse.
        young = np.maximum(2 / (1 + np.sqrt(typical * (2 - typical))) - 1, 0)
        alphas = np.minimum(young + 0.5 * np.sqrt(young) * (1 - young), 0.88)
        moves = 0
        if weakest < least:
            alphas, moves = np.minimum(alphas, 0.55), 2 if self._has_borders() else 1
        self.settings = np.append(-alphas, moves)

    def _has_borders(self) -> bool:
        """Return whether some couplings are so weak that clusters could move apart."""
        couplings = self.conditional.couplings
        is_small = self.conditional.layout.n_cells <= _MOST_CLUSTERED_CELLS
        return is_small and len(couplings) > 0 and couplings.min() < _TIGHT * couplings.mean() / 10


def data_shares(conditional: Conditional, enough: float) -> tuple[Floats, float]:
    """Return the data's share of the precision: each coefficient's, and that of a weak region.

    The second is only a lower bound, once that is enough.
    """
    term, layout, weights = conditional.term, conditional.layout, conditional.weights
    stride = len(weights) // _SAMPLED_WEIGHTS | 1  # odd, so as not to fall in step with a lattice
    sample = weights[::stride]
    # A high quantile stands for the mean, which the weights of a single coefficient lack.
    prior = (_quantile(sample, 0.7) if len(sample) else 0) * layout.mean_stiffness + 1e-300
    diagonal, scale = term.diagonal(), np.ones(1) if term.weight is None else term.weight
    own = (diagonal * scale).mean(axis=1) if term.is_full else diagonal[:, 0] * scale.mean()
    regions = diagonal.min(axis=0) * scale
    weakest = regions.min()
    if weakest < enough * prior and np.ptp(regions) > 0:
        # A few weak cells are held by their neighbours. Only a region of them is slow.
        sums = np.stack([regions, np.ones_like(regions)])
        for coarsening in islice(layout.hierarchy, 2):
            sums, members = np.empty((2, coarsening.ordering.n_cells)), sums
            coarsening.members.multiply(members, sums, 1)
        weakest = _quantile(sums[0] / sums[1], 0.002)
    return own / (own + prior), float(weakest / (weakest + prior))


def _quantile(values: Floats, fraction: float) -> float:
    index = int(fraction * len(values))
    return float(np.partition(values, index)[index])
