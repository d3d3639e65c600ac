"""The Gaussian that is nearest to a map's posterior, for one prior.

Its precision is the prior's plus a diagonal, the expected curvature of the likelihood [1].

References
----------
.. [1] Opper and Archambeau (2009). The variational Gaussian approximation revisited. Neural
   Computation 21.
"""

import math
from dataclasses import dataclass

import numpy as np

from tunefield._util.arrays import Floats
from tunefield.components.likelihoods.counts.softplus import SoftplusCounts
from tunefield.components.priors.band_pass import BandPass, Spectrum
from tunefield.gmrf.envelope import Factor

_MOST_STEPS = 60
_LEAST_STEP = 0.02


@dataclass(frozen=True, eq=False)
class Approximation:
    """A Gaussian over the map, with each bin's moments and mean rate.

    Attributes
    ----------
    bound
        The lower bound on the log evidence.
    curvature
        What the data add to the diagonal of the precision.
    """

    spectrum: Spectrum
    bound: float
    mean: Floats
    variance: Floats
    curvature: Floats
    rate: Floats


class _Covariance:
    """That of a prior and a curvature, until the factor is used again. The level adds rank one."""

    def __init__(self, prior: BandPass, curvature: Floats, factor: Factor) -> None:
        self._factor = factor
        log_determinant = factor.factorize(prior.family.slots, prior.entries, curvature)
        response = 1 - factor.solve(curvature)
        precision = (curvature * response).sum() + prior.level_sd**-2
        self._level = response / math.sqrt(precision)
        self.log_ratio = (
            log_determinant - prior.log_determinant + math.log(precision * prior.level_sd**2)
        )

    def times(self, vector: Floats) -> Floats:
        return self._factor.solve(vector) + self._level * (self._level * vector).sum()

    def diagonal(self) -> Floats:
        return self._factor.covariances(self._factor.envelope.diagonal) + self._level**2

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self._factor.draw(count, rng) + rng.standard_normal((count, 1)) * self._level


def approximate(
    prior: BandPass,
    data: SoftplusCounts,
    start: Approximation | None,
    factor: Factor,
    tolerance: float,
    needed: float = -math.inf,
) -> tuple[Approximation, bool]:
    """Raise the bound until it settles or plainly falls short of needed, and say if it did."""
    if start is None:
        mean = np.full(prior.family.n_cells, data.level)
        curvature = data.expect(mean, np.zeros_like(mean)).curvature
    else:
        mean, curvature = start.mean, start.curvature
    best, target = _step(prior, data, mean, curvature, factor)
    length = 1.0
    for _ in range(_MOST_STEPS):
        curvature = best.curvature + length * (target - best.curvature)
        trial, trial_target = _step(prior, data, best.mean, curvature, factor)
        gain = (trial.bound - best.bound) / length
        if gain > 0:
            best, target = trial, trial_target
        if abs(gain) < tolerance or (gain > 0 and best.bound + 3 * gain < needed):
            return best, True
        length = min(1.25 * length, 1) if gain > 0 else length / 3
        if length < _LEAST_STEP:  # what is left is the error of the quadrature
            return best, True
    return best, False


def _step(
    prior: BandPass, data: SoftplusCounts, mean: Floats, curvature: Floats, factor: Factor
) -> tuple[Approximation, Floats]:
    """Return the Gaussian of this curvature after Newton steps of its mean, and a new curvature."""
    covariance = _Covariance(prior, curvature, factor)
    variance = covariance.diagonal()
    expected = data.expect(mean, variance)
    height = expected.log_likelihood - prior.quadratic_form(mean - data.level) / 2
    for _ in range(2):
        move = (
            data.level + covariance.times(expected.slope + curvature * (mean - data.level)) - mean
        )
        for length in 0.4 ** np.arange(6):
            moved = mean + length * move
            trial = data.expect(moved, variance)
            reached = trial.log_likelihood - prior.quadratic_form(moved - data.level) / 2
            if reached > height - 1e-9:
                mean, expected, height = moved, trial, reached
                break
    bound = height + ((curvature * variance).sum() - covariance.log_ratio) / 2
    found = Approximation(prior.spectrum, bound, mean, variance, curvature, expected.rate)
    return found, expected.curvature


def draw_maps(
    prior: BandPass, found: Approximation, factor: Factor, count: int, rng: np.random.Generator
) -> Floats:
    """Return (count, bins) joint draws of the map."""
    return found.mean + _Covariance(prior, found.curvature, factor).draw(count, rng)
