"""Credible intervals of functions of each cell's coefficients.

A fit that kept every cell's draws is summarized from them. One that kept only moments is
summarized from the Gaussian with those moments, in closed form or at evenly spread points.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from tunefield._util.arrays import Floats, numeric_array
from tunefield._util.linalg import chunks, lower_factors
from tunefield.errors import InputError
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import quantiles, tail_probabilities

MOST_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Estimate:
    """Values with the two ends of their equal-tailed credible intervals, all of one shape.

    For an angle, period is set and value lies in [0, period). The arc runs from low up to high,
    which are not wrapped: 175° ± 10° is 165 to 185.
    """

    value: Floats
    low: Floats
    high: Floats
    period: float | None = None

    @property
    def width(self) -> Floats:
        """The length of each interval or arc."""
        return self.high - self.low

    def contains(self, values: Any) -> NDArray[np.bool_]:
        """Return whether each interval holds its value, round the circle for an angle."""
        above = numeric_array(values, "values") - self.low
        if self.period is not None:
            above = above % self.period
        return (above >= 0) & (above <= self.width)


def check_fit(fit: Any) -> None:
    """Refuse anything but a Fit."""
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be what tf.fit or tf.load returns, not {type(fit).__name__}.")


def has_draws(fit: Fit) -> bool:
    """Return whether the fit holds joint posterior draws of every cell."""
    return fit.interval_method == "quantiles"


def has_joint_draws(fit: Fit) -> bool:
    """Return whether it holds at least a few."""
    return fit._scores is not None or fit._few_scores is not None


def stored_draws(fit: Fit, cells: NDArray[np.integer], weights: Floats) -> Floats:
    """Return (cells, d, draws) draws of d weighted sums of each cell's coefficients.

    weights is (d, m), or (d, m + k) to take in the nuisance coefficients.
    """
    draws = fit.draws(cells, size=MOST_DRAWS, nuisance=weights.shape[1] > fit.mean.shape[1])
    return weights @ draws.transpose(1, 2, 0)


def moments(fit: Fit, cells: Any, weights: Floats) -> tuple[Floats, Floats]:
    """Return the (cells, d) means and (cells, d, d) covariances of the sums of stored_draws."""
    mean, covariance = _cell_moments(fit, cells, weights.shape[1])
    # W·Σ·W' for every cell as one product, which is far quicker than many tiny ones.
    flat = covariance.reshape(len(mean), -1) @ np.kron(weights, weights).T
    return mean @ weights.T, flat.reshape(-1, len(weights), len(weights))


def gaussian_points(mean: Floats, covariance: Floats, count: int) -> NDArray[np.float32]:
    """Return (cells, d, count) points that stand for each cell's Gaussian.

    They are a fixed quasi-random set, whose first axis is exactly stratified. For a quantile,
    512 of them do the work of many thousand random draws.
    """
    n_cells, dims = mean.shape
    affine = np.concatenate([lower_factors(covariance), mean[:, :, None]], axis=2)
    points = affine.reshape(-1, dims + 1).astype(np.float32) @ _standard_points(dims, count)
    return points.reshape(n_cells, dims, count)


def point_count(level: float) -> int:
    """Return how many points put about a dozen beyond each end of an interval."""
    return int(np.clip(2 ** np.ceil(np.log2(24 / (1 - level))), 512, 2**16))


def linear_estimate(
    fit: Fit, cells: NDArray[np.integer], weights: Floats, level: float
) -> Estimate:
    """Return (cells, d) posterior means and intervals of the sums of stored_draws."""
    tails = tail_probabilities(level)
    n_coefficients = fit.mean.shape[1]
    value = fit.mean[cells] @ weights[:, :n_coefficients].T
    if weights.shape[1] > n_coefficients:
        value += fit.nuisance_mean[cells] @ weights[:, n_coefficients:].T
    low, high = np.empty_like(value), np.empty_like(value)
    size = max(weights.shape) * (MOST_DRAWS if has_draws(fit) else weights.shape[1])
    for part in chunks(len(cells), size):
        if has_draws(fit):
            low[part], high[part] = quantiles(stored_draws(fit, cells[part], weights), tails)
        else:
            covariance = _cell_moments(fit, cells[part], weights.shape[1])[1]
            variance = np.einsum("ai,cia->ca", weights, covariance @ weights.T)
            reach = ndtri(tails[1]) * np.sqrt(np.maximum(variance, 0))
            low[part], high[part] = value[part] - reach, value[part] + reach
    return Estimate(value, low, high)


def wrap(angles: Any, period: float) -> Any:
    """Return angles in [0, period). A tiny negative angle would round to period itself."""
    return angles % period % period


def _cell_moments(fit: Fit, cells: Any, width: int) -> tuple[Floats, Floats]:
    if width > fit.mean.shape[1]:
        return fit.joint_moments(cells)
    return fit.mean[cells], fit.covariance[cells]


@lru_cache(maxsize=8)
def _standard_points(dims: int, count: int) -> NDArray[np.float32]:
    """Return (dims + 1, count) standard normal points, with a last row of ones."""
    from scipy.stats import qmc

    uniform = (qmc.Sobol(dims, scramble=False).random(count) + 0.5 / count).T
    return np.vstack([ndtri(uniform), np.ones(count)]).astype(np.float32)
