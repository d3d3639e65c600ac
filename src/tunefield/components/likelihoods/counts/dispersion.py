"""The update of the negative binomial's dispersion φ, in variance = mean + φ·mean²."""

import math

import numpy as np
from scipy.special import gammaln

from tunefield._core.counts import Counts
from tunefield._core.keys import Keys
from tunefield._util.arrays import Floats
from tunefield._util.linalg import chunks
from tunefield.components.slice_sampling import slice_step
from tunefield.data.observations import Observations

# Up to this count, log Γ(y + 1/φ) is summed term by term, which stays accurate as φ goes to 0.
_SUMMED = 1024
DISPERSION_RANGE = (1e-9, 1e4)


class DispersionConditional:
    """The conditional of φ given the rates, under an exponential prior with mean 1."""

    def __init__(self, observations: Observations, powers: Floats | None = None) -> None:
        """powers are (cells,) those to which the cells' likelihoods are raised."""
        powers = np.ones(observations.n_cells) if powers is None else powers
        frequencies, large, weights = np.zeros(_SUMMED + 1), [], []
        for part in chunks(observations.n_cells, observations.n_trials):
            counts = observations.responses[part].astype(np.float64)
            counts, own = counts[counts > 0], powers[part][np.nonzero(counts > 0)[0]]
            capped = np.minimum(counts, _SUMMED).astype(np.intp)
            frequencies += np.bincount(capped, own, minlength=_SUMMED + 1)
            large.append(counts[counts > _SUMMED])
            weights.append(own[counts > _SUMMED])
        self._above = np.trim_zeros(np.cumsum(frequencies[::-1])[::-1][1:], "b")  # counts above j
        self._large, labels = np.unique(np.concatenate(large), return_inverse=True)
        self._frequencies = np.bincount(labels, np.concatenate(weights))

    def count_term(self, dispersion: float) -> float:
        """Return Σ log(1 + jφ), over j below each count. Less the cost, it is the likelihood."""
        size = 1 / dispersion
        total = (self._above * np.log1p(dispersion * np.arange(len(self._above)))).sum()
        if len(self._large):
            rest = gammaln(self._large + size) - gammaln(_SUMMED + size)
            rest -= (self._large - _SUMMED) * math.log(size)
            total += (self._frequencies * rest).sum()
        return float(total)

    def draw(self, counts: Counts, width: float, keys: Keys) -> float:
        """Update the dispersion of counts, and return how far its logarithm moved."""

        def log_density(log: float) -> float:
            if not math.log(DISPERSION_RANGE[0]) <= log <= math.log(DISPERSION_RANGE[1]):
                return -math.inf
            counts.dispersion = dispersion = math.exp(log)
            return self.count_term(dispersion) - counts.cost() + log - dispersion

        before = math.log(counts.dispersion)
        after = slice_step(log_density, before, width, np.random.default_rng(keys.take()))
        counts.dispersion = math.exp(after)
        return abs(after - before)
