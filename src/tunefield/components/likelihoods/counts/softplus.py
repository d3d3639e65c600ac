"""Overdispersed counts under a link that is exponential at low rates and quadratic at high ones.

With its knee within a unit's fields, they keep their height, and yet a place that was never
visited cannot get an absurd rate. The likelihood is log-concave [1].

References
----------
.. [1] Paninski (2004). Maximum likelihood estimation of cascade point-process neural encoding
   models. Network: Computation in Neural Systems 15.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from tunefield._core import softplus as kernel
from tunefield._util.arrays import Floats

_RULE = np.array(roots_hermitenorm(10))
_RULE[1] /= _RULE[1].sum()


def relative_rate(values: Floats) -> Floats:
    """Return the rates that values of the map stand for, over the link's scale."""
    half = np.maximum(values / 2, -100)
    return np.square(np.maximum(half, 0) + np.log1p(np.exp(-np.abs(half)))) / 2


class Expectation(NamedTuple):
    """The log likelihood, its first and minus its second derivatives, and the rates."""

    log_likelihood: float
    slope: Floats
    curvature: Floats
    rate: Floats


class SoftplusCounts:
    """A Poisson likelihood to the power 1 / dispersion, which is a quasi-likelihood.

    Attributes
    ----------
    level
        The value of the map that gives the mean rate.
    """

    def __init__(
        self, counts: Floats, exposure: Floats, mean_rate: float, scale: float, dispersion: float
    ) -> None:
        self._scale = scale / 2
        self.level = 2 * math.log(math.expm1(math.sqrt(mean_rate / self._scale)))
        self._data = np.array([counts, self._scale * exposure]) / dispersion

    def expect(self, mean: Floats, variance: Floats) -> Expectation:
        """Return the expectations where each cell's value is normal."""
        slope, curvature, rate = out = np.empty((3, len(mean)))
        total = kernel.expect(_RULE, self._data, mean, variance, out)
        return Expectation(total, slope, np.maximum(curvature, 0), self._scale * rate)
