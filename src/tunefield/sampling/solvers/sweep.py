"""The over-relaxed coloured sweep, with moves of whole groups where it would mix slowly."""

import os
from functools import cached_property

import numpy as np

from tunefield._arrays import Floats
from tunefield._core.multigrid import Stage
from tunefield.sampling.conditional import Conditional
from tunefield.sampling.solvers.base import Solver

_STRONGEST_RELAXATION = float(os.environ.get("TF_A", 0.75))
_GROUP_RELAXATION = float(os.environ.get("TF_G", 0.3))
_LEAST_SHARE = float(os.environ.get("TF_S", 0.01))
_MG_A = float(os.environ.get("TF_M", 0.5))
_C = float(os.environ.get("TF_C", 2))


class Sweep(Solver):
    """settings holds each coefficient's over-relaxation α, and then 1 if groups are moved.

    Both follow from the data's share of a cell's conditional precision. Where it is small, smooth
    changes to the map are slow under plain Gibbs updates: their time is the inverse of the share.
    """

    def __init__(self, conditional: Conditional) -> None:
        super().__init__(conditional)
        n_coefficients = len(conditional.term.score)
        self.settings = np.zeros(n_coefficients + 1)
        self._group_alphas = np.full(n_coefficients, -_GROUP_RELAXATION)

    @cached_property
    def _stage(self) -> Stage | None:
        return self.conditional.stages(self.conditional.level)

    def draw(self, coefficients: Floats, noise_sd: float) -> None:
        conditional = self.conditional
        if self.settings[-1] and self._stage is not None:
            self._stage.refresh(conditional.term.varies)
            self._stage.shift(coefficients, self._group_alphas, noise_sd, conditional.keys)
        conditional.level.relax(coefficients, self.settings[:-1], noise_sd, conditional.keys)

    def tune(self) -> None:
        typical, weakest = data_shares(self.conditional)
        if self.conditional.term.is_full:
            typical[:] = typical.min()
        moves_groups = weakest < _LEAST_SHARE
        # Young's best factor, for a Jacobi iteration whose spectral radius is 1 - share.
        alphas = 2 / (1 + np.sqrt(typical * (2 - typical))) - 1
        alphas = np.minimum(alphas, _MG_A if moves_groups else _STRONGEST_RELAXATION)
        self.settings = np.append(-alphas, moves_groups)


def data_shares(conditional: Conditional) -> tuple[Floats, float]:
    """Return the data's share of the precision: each coefficient's, and that of a weak region."""
    term, layout, weights = conditional.term, conditional.layout, conditional.weights
    sample = weights[:: max(len(weights) // 4096, 1) | 1]
    # A high quantile stands for the mean, which the weights of a single coefficient lack.
    weight = np.quantile(sample, 0.7) if len(sample) else 0.0
    prior = weight * layout.mean_stiffness
    diagonal = term.diagonal()
    if not term.is_full and term.weight is None:
        typical = diagonal[:, 0] / (diagonal[:, 0] + prior + 1e-300)
        return typical, float(typical.min())
    scale = np.ones(1) if term.weight is None else term.weight
    own = (diagonal * scale).mean(axis=1) if term.is_full else diagonal[:, 0] * scale.mean()
    # A few weak cells are held by their neighbours. Only a region of them is slow.
    regions, sizes = (diagonal.min(axis=0) * scale)[None], np.ones((1, layout.n_cells))
    for depth in range(2):
        if regions.min() >= _LEAST_SHARE * prior * sizes.max() or not layout.coarsening(depth):
            break
        regions, sizes = (_sum_groups(layout, depth, array) for array in (regions, sizes))
    weakest = float(np.quantile(regions / sizes, 0.002))
    return own / (own + prior + 1e-300), weakest / (weakest + prior + 1e-300)


def _sum_groups(layout, depth, values):
    coarsening = layout.coarsening(depth)
    out = np.empty((len(values), coarsening.arrangement.n_cells))
    coarsening.members.multiply(values, out, 1)
    return out
