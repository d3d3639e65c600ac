"""Calibration: exchange the variance that white noise would cause for that of the real noise.

A posterior mean is nearly a linear smoother H of least squares. Its variance has a part that H
leaves out of the map, and a part H·noise. Smoothing the residual maps gives the second, as in a
sandwich estimate (White, 1980). The first stays as the model has it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from tunefield._util.arrays import Floats
from tunefield._util.linalg import stacked
from tunefield.components.stationary import StationaryField
from tunefield.mcmc.linearized import Linearized
from tunefield.mcmc.plan import Plan
from tunefield.mcmc.pooling import Snapshots
from tunefield.mcmc.problem import Problem
from tunefield.noise.levels import moderated
from tunefield.noise.measurement import Noise
from tunefield.noise.residual_maps import Singles
from tunefield.posterior.fit import Fit

_PROBE_VALUES, _MOST_PROBES = 2**21, 128
_PRIOR_DEGREES = 4  # behind the belief that runs differ no more than their residuals say


@dataclass(eq=False)
class Part:
    """A distribution of the map: mean + shrinkage·(a chain's deviation) + a Gaussian term.

    Attributes
    ----------
    basis
        (m, m), along whose columns the Gaussian term is independent.
    probes
        Pairs of an axis and (probes, cells) maps. A mix of them with N(0, 1) weights is a draw.
    """

    mean: Floats
    covariance: Floats
    shrinkage: Floats | None = None
    basis: Floats | None = None
    probes: list[tuple[int, Singles]] = field(default_factory=list)

    def add(self, axis: int, probes: Singles, variances: Floats) -> None:
        """Add a term with these variances along an axis, and the probes' correlation."""
        assert self.basis is not None
        squares = np.einsum("kc,kc->c", probes, probes, dtype=np.float64)
        factors = np.sqrt(np.divide(variances, squares, out=0 * squares, where=squares > 0))
        self.probes.append((axis, probes * factors.astype(np.float32)))
        self.covariance += variances[:, None, None] * np.outer(*[self.basis[:, axis]] * 2)

    def draws(self, count: int, rng: np.random.Generator) -> Callable[[Any, Any], Any]:
        """Return what gives (count, cells, m) deviations, from its chain's and the cells."""
        mixes = [rng.standard_normal((count, len(each)), np.float32) for _, each in self.probes]

        def some(own: Any, cells: Any) -> Any:
            if self.shrinkage is not None:
                own = np.tensordot(own, self.shrinkage, (2, 1))
            if self.basis is None:
                return own
            along = np.zeros((len(self.basis), count, len(self.mean[cells])), np.float32)
            for (axis, probes), mix in zip(self.probes, mixes, strict=True):
                along[axis] += mix @ probes[:, cells]
            return own + np.tensordot(along, self.basis, (0, 1))

        return some


def stationary_part(posterior: StationaryField, noise: Noise, plan: Plan) -> Part:
    """Return a stationary field's posterior, with the real noise if it is shared."""
    frame, (m, n_cells) = posterior.frame, posterior.mean.shape
    mean = np.einsum("jk,kc->cj", frame.basis, posterior.mean, order="C")
    part = Part(mean, np.zeros((n_cells, m, m)), basis=frame.basis)
    kinds = np.unique(np.hstack([posterior.signal, posterior.feared]), axis=0, return_inverse=True)[
        1
    ]
    cost = n_cells * (kinds.max() + 1) * (1 if posterior.excess is None else 4)
    count = int(np.clip(_PROBE_VALUES // cost, 8, _MOST_PROBES) * plan.effort.probes)
    sd = np.divide(1, np.sqrt(frame.precision), out=np.zeros(n_cells), where=frame.precision > 0)
    sd, seed = sd.astype(np.float32), plan.keys[0].tolist()
    for kind in range(kinds.max() + 1):
        axes = np.flatnonzero(kinds == kind).tolist()
        missed = posterior.missed(count, axes[0], [*seed, kind, 0])
        variances = moderated(_mean_squares(missed), count)
        maps = posterior.white(count, [*seed, kind, 1]) if noise.maps is None else noise.maps
        smoothed = posterior.smooth(maps[: max(count, int(32 * plan.effort.probes))] * sd, axes[0])
        for axis in axes:
            part.add(axis, missed, variances)
            between = None
            if noise.contrasts is not None:
                contrasts = np.einsum("bcj,j->bc", noise.contrasts, frame.axes[:, axis])
                between = posterior.smooth(contrasts * sd, axis)
            part.add(axis, smoothed, _noise_variances(smoothed, between, None, noise))
    return part


def chain_part(fit: Fit, problem: Problem, chains: Snapshots, noise: Noise, plan: Plan) -> Part:
    """Return a chain's posterior, with the real noise if it is shared."""
    if noise.maps is None:
        return Part(fit.mean, fit.covariance)
    m, n_cells = problem.n_coefficients, problem.n_cells
    basis = np.eye(m) if problem.rotation is None else problem.rotation
    inverse = np.linalg.inv(basis)
    variances = np.einsum("jk,cka,ja->jc", inverse, fit.covariance, inverse, optimize=False)
    smooth = Linearized(problem, chains, plan.threads)
    basis, inverse, variances = (
        basis * smooth.unit,
        inverse / smooth.unit,
        variances / smooth.unit**2,
    )
    assert noise.statistics.noise_variances is not None
    sd_ratios = np.sqrt(noise.statistics.noise_variances / fit._nuisance.scale).astype(np.float32)

    most = (32 if problem.model.order == 1 else 12) * plan.effort.probes
    maps = noise.maps[: int(np.clip(_PROBE_VALUES // n_cells, min(most, 12), most))]
    smoothed = smooth(np.stack([np.roll(maps, axis, 0) for axis in range(m)], 1) * sd_ratios)
    shape = int(np.clip(2**15 // n_cells, 1, 8)), m, n_cells
    white = smooth(np.random.default_rng(plan.keys[0]).standard_normal(shape, np.float32))
    between = None
    if noise.contrasts is not None:
        turn = basis.T @ np.linalg.cholesky(stacked(problem.statistics.gram).mean(axis=0))
        turn /= np.linalg.norm(turn, axis=1, keepdims=True)
        between = smooth(np.einsum("jk,bck->bjc", turn, noise.contrasts) * sd_ratios)

    shares = np.square(white, dtype=np.float64).mean(axis=(0, 2)) / (
        variances.mean(axis=1) + 1e-300
    )
    shrinkage = basis * np.sqrt(np.maximum(1 - shares, 0)) @ inverse
    covariance = np.einsum("cka,ja->ckj", fit.covariance, shrinkage)
    part = Part(fit.mean, np.einsum("ak,ckj->caj", shrinkage, covariance), shrinkage, basis)
    for axis in range(m):
        own = smoothed[:, axis], None if between is None else between[:, axis], variances[axis]
        part.add(axis, own[0], _noise_variances(*own, noise))
    return part


def _noise_variances(
    smoothed: Singles, between: Singles | None, targets: Floats | None, noise: Noise
) -> Floats:
    """Return (cells,) the variance of smoothed noise, allowing for how roughly that is known."""
    degrees = min(len(smoothed), noise.degrees)
    variances = moderated(_mean_squares(smoothed), degrees, targets)
    if noise.maps is None or not variances.any():
        return variances
    weights = 1 / (variances + 0.1 * variances.mean())
    totals = np.einsum("kc,kc,c->k", smoothed, smoothed, weights)
    # The independent patches in one map. Noise that all cells share has one.
    patches = max(2 * totals.mean() ** 2 / (totals.var() + 1e-300), 1) if len(totals) > 2 else 1
    factor = (special.stdtrit(max(patches * degrees, 2), 0.975) / special.ndtri(0.975)) ** 2
    if between is not None:
        ratio = np.einsum("kc,kc,c->", between, between, weights) / len(between) / totals.mean()
        share = patches * len(between) / (patches * len(between) + _PRIOR_DEGREES)
        factor *= 1 + share * max(ratio - 1, 0)
    return variances * factor


def _mean_squares(maps: Singles) -> Floats:
    return np.einsum("kc,kc->c", maps, maps, dtype=np.float64) / len(maps)
