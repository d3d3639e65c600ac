"""Count models in a comparison, which holds counts as rates so that all methods share one scale.

References
----------
.. [1] Neufeld, Dharamshi, Gao and Witten (2024). Data thinning for convolution-closed
   distributions. Journal of Machine Learning Research 25.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats
from tunefield._util.memory import require_memory
from tunefield.data.observations import Observations
from tunefield.data.sufficient import summarize
from tunefield.graphs.graph import Graph
from tunefield.mcmc.chain import Key
from tunefield.mcmc.problem import Problem
from tunefield.mcmc.runner import fit_problem
from tunefield.noise.counts import among_neighbours, seen_counts
from tunefield.posterior.deviance import held_out_deviance
from tunefield.posterior.fit import Fit

_PIECES = 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Rates(Observations):
    """Counts per unit of exposure, with each row scaled so that least squares weighs by exposure.

    Attributes
    ----------
    counts
        The same data as they came.
    unit
        The exposure whose weight is 1.
    """

    counts: Observations
    unit: float

    def take(self, cells: Any) -> Observations:
        return as_rates(as_counts(self).take(cells), self.unit)

    def select(self, trials: Any) -> Observations:
        return as_rates(as_counts(self).select(trials), self.unit)


def as_rates(counts: Observations, unit: float | None = None) -> Observations:
    """Return the counts as `Rates`, if they have an exposure."""
    if (exposure := counts.exposure) is None:
        return counts
    is_seen = ~np.isnan(counts.responses) & (exposure > 0)
    unit = unit or float(exposure.mean(where=is_seen))
    longest = exposure.max(axis=0, where=is_seen, initial=0)
    is_shared = bool(np.all(exposure == longest, where=is_seen))
    if not is_shared:
        size = 8.0 * exposure.size * (counts.n_coefficients + counts.nuisance.shape[-1] + 2)
        require_memory(size, "Comparing counts of uneven exposure", "Compare on part of the map.")
    roots = np.sqrt((longest if is_shared else exposure) / unit)
    return Rates(
        counts.responses * roots / np.where(is_seen, exposure, np.nan),
        counts.design * roots[..., None],
        counts.nuisance * roots[..., None],
        counts.conditions,
        counts.groups,
        exposure,
        counts=counts,
        unit=unit,
    )


def as_counts(rates: Observations) -> Observations:
    """Undo `as_rates`. What a fold has made missing stays so."""
    if not isinstance(rates, Rates):
        return rates
    responses = np.where(np.isnan(rates.responses), np.nan, rates.counts.responses)
    return replace(rates.counts, responses=responses)


def split_counts(counts: Observations, graph: Graph, likelihood: str, key: Key) -> Observations:
    """Deal each count out among five groups of shorter trials, for when none can be spared.

    Poisson counts split at random into independent ones. Overdispersed ones are dealt in clumps,
    of the size that leaves the groups uncorrelated.
    """
    require_memory(40.0 * _PIECES * counts.responses.size, "Splitting counts", "Add trials.")
    rng, is_binomial = np.random.default_rng(key), likelihood == "binomial"
    factor = among_neighbours(counts, graph, likelihood if is_binomial else "poisson").factors[0]

    def dealt(values: Floats) -> Floats:
        left, pieces = values.astype(np.int64), []
        concentration = np.maximum(values - factor, 1e-2) / (factor - 1 + 1e-9) / _PIECES
        for later in range(_PIECES - 1, 0, -1):
            pieces.append(rng.binomial(left, rng.beta(concentration, later * concentration)))
            left -= pieces[-1]
        return np.hstack([*pieces, left]).astype(np.float64)

    values, exposure = seen_counts(counts)
    responses = dealt(values)
    exposure = (
        responses + dealt(exposure - values)
        if is_binomial
        else np.tile(exposure / _PIECES, _PIECES)
    )
    return replace(
        counts.select(np.tile(np.arange(counts.n_trials), _PIECES)),
        responses=np.where(exposure > 0, responses, np.nan),
        exposure=exposure,
        groups=np.repeat(np.arange(_PIECES, dtype=np.int32), counts.n_trials),
    )


def short_fit(problem: Problem, key: Key, length: int, threads: int) -> Fit:
    """Return the fit of one chain of length iterations."""
    rng, warmup = np.random.default_rng(key), length // 3
    return fit_problem(
        problem, draws=length - warmup, warmup=warmup, chains=1, threads=threads, rng=rng
    )


def predict_counts(fit: Fit, rates: Observations) -> tuple[Floats, float]:
    """Return (cells,) squared errors of held-out rates, less the nuisance, and mean deviance."""
    counts = as_counts(rates)
    expected = fit.predict(
        counts.design, nuisance=counts.nuisance if counts.nuisance.size else None
    )
    deviance = held_out_deviance(fit, counts)
    if isinstance(rates, Rates):
        assert rates.exposure is not None
        expected *= np.sqrt(rates.exposure / rates.unit)
    missed = summarize(replace(rates, responses=rates.responses - expected))
    squares = missed.residual + missed.quadratic_forms(missed.least_squares, missed.least_squares)
    return squares, float(np.nanmean(deviance))
