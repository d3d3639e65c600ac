"""Whether chains have converged: rank-normalized split R-hat, and effective sample size.

References
----------
.. [1] Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and
   localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16.
.. [2] Geyer (1992). Practical Markov chain Monte Carlo. Statistical Science 7.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

from tunefield._util.arrays import Floats
from tunefield._util.text import in_words
from tunefield.errors import Caution

_LEAST_DRAWS = 8  # of each chain, for its halves to have a variance and an autocorrelation
_BATCH_VALUES = 2**15  # judged at once: few enough to stay in cache
_WORDS = {
    "noise_sd": "the noise level",
    "smoothing": "the smoothing",
    "coefficients": "some coefficients",
}


class Limits(NamedTuple):
    """What a converged fit must meet: in every watched coefficient, or in the median one."""

    rhat: float = 1.05
    ess: int = 100
    is_typical: bool = False


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """How far a fit's draws can be trusted. They do not say whether the model suits the data.

    Attributes
    ----------
    converged
        Whether every R-hat is at most 1.05, with at least 100 effective draws.
    rhat
        Rank-normalized split R-hat of "noise_sd", "smoothing" and any other traced number, and the
        worst over a spread of "coefficients". A number that is held fixed is absent.
    ess
        Effective draws over all chains, for the same keys: the lesser of those for the quantity and
        for its squared deviation.
    warnings
        Each reason to distrust the fit, in plain words. Each is a string that also has the `code`,
        `cells` and `trials` of its `FitWarning`.
    """

    converged: bool
    rhat: dict[str, float]
    ess: dict[str, float]
    warnings: list[Caution]


def diagnose(
    *members: Mapping[str, Floats],
    weights: Sequence[float] = (1.0,),
    limits: Limits = Limits(),  # noqa: B008 (it is immutable)
) -> Diagnostics:
    """Judge each member's named (chain, draw) or (chain, draw, several) arrays.

    A member holds at most its weight of a mixture's Monte Carlo variance, so it counts by that.
    """
    series = [
        (*item, share)
        for each, share in zip(members, weights, strict=True)
        for item in each.items()
    ]
    n_draws = series[0][1].shape[1] if series else _LEAST_DRAWS
    if broken := [name for name, draws, _ in series if not np.isfinite(draws).all()]:
        return _unjudged(
            f"The sampler broke down: draws of {_words(broken)} are not finite. Use the default "
            "priors, or rescale the responses and the design towards 1.",
            "not-finite",
        )
    if n_draws < _LEAST_DRAWS:
        return _unjudged(
            f"With only {n_draws} in each chain, there are too few draws to judge convergence or "
            "to give intervals. Run with more draws.",
            "too-few-draws",
        )
    rhat: dict[str, float] = {}
    ess: dict[str, float] = {}
    for name, draws, share in series:
        columns = np.moveaxis(np.atleast_3d(draws), 2, 0)
        # EM leaves each chain at a constant of its own, so constancy is judged chain by chain.
        moving = np.flatnonzero((columns != columns[:, :, :1]).any(axis=(1, 2)))
        if moving.size:
            batches = min(len(moving), 1 + columns.size // _BATCH_VALUES)
            figures = np.hstack([mixing(columns[part]) for part in np.array_split(moving, batches)])
            figures.sort(axis=1)
            rank = (len(moving) - 1) // 2 if limits.is_typical else 0
            worst = figures[0, -1 - rank]
            worst = worst if share == 1 else np.sqrt(1 + share * (worst**2 - 1))
            rhat[name] = max(float(worst), rhat.get(name, 0))
            ess[name] = min(float(figures[1, rank] / share), ess.get(name, np.inf))
    faults = []
    if apart := [name for name in rhat if rhat[name] > limits.rhat]:
        faults.append(
            f"the chains, or their halves, disagree about {_words(apart)} (R-hat "
            f"{max(rhat.values()):.2f}, where {limits.rhat} is the most to trust)"
        )
    if scarce := [name for name in ess if ess[name] < limits.ess]:
        faults.append(
            f"the draws of {_words(scarce)} are worth only {int(min(ess.values()))} independent "
            f"ones (at least {limits.ess} are needed)"
        )
    cure = "more draws and a longer warmup" if apart else "more draws"
    text = f"The fit has not converged: {', and '.join(faults)}. Run with {cure}."
    warning = Caution(text, "not-converged")
    return Diagnostics(
        converged=not faults, rhat=rhat, ess=ess, warnings=[warning] if faults else []
    )


def mixing(draws: Floats) -> tuple[Floats, Floats]:
    """Return R-hat and the effective size of (..., chain, draw) draws, each at its worst.

    Over-relaxation makes successive draws fall on opposite sides of the mean, which flatters the
    mean and does nothing for the spread. So the spread is judged too.
    """
    half = draws.shape[-1] // 2
    halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)
    scores = normal_scores(halves)
    folded = normal_scores(np.abs(halves - np.median(halves, axis=(-2, -1), keepdims=True)))
    rhat = np.maximum(scale_reduction(scores), scale_reduction(folded))
    return rhat, np.minimum(effective_size(scores), effective_size(scores**2))


def normal_scores(draws: Floats) -> Floats:
    """Replace (..., chain, draw) draws by the normal quantiles of their ranks over all chains."""
    size = draws.shape[-2] * draws.shape[-1]
    order = np.argsort(draws.reshape(-1, size))
    order += np.arange(0, draws.size, size)[:, None]
    ordered = draws.take(order)
    is_new = np.ones(order.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    table = _scores_by_half_rank(size)
    scores = np.empty(draws.size)
    if is_new.all():
        scores[order] = table[::2]
    else:  # ties share their mean rank
        starts = np.flatnonzero(is_new)
        lengths = np.diff(starts, append=draws.size)
        scores[order.ravel()] = np.repeat(table[2 * (starts % size) + lengths - 1], lengths)
    return scores.reshape(draws.shape)


def scale_reduction(draws: Floats) -> Floats:
    """Return R-hat of (..., chain, draw) draws as they are: the pooled spread over a chain's."""
    within, pooled = _variances(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(pooled > 0, np.sqrt(pooled / within), 1)


def effective_size(draws: Floats) -> Floats:
    """Return how many independent draws would give as exact a mean as (..., chain, draw) draws."""
    within, pooled = (variance[..., None] for variance in _variances(draws))
    n_draws = draws.shape[-1]
    total, length = draws.shape[-2] * n_draws, fft.next_fast_len(2 * n_draws, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=-1, keepdims=True), length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=-2)
    covariances = fft.irfft(power, length)[..., : n_draws - n_draws % 2] / n_draws
    correlations = 1 - (within - covariances) / np.where(pooled > 0, pooled, 1)
    correlations[..., 0] = 1
    # Geyer's rule: sums of adjacent lags are positive and falling, and what follows is noise.
    pairs = np.minimum.accumulate(correlations[..., ::2] + correlations[..., 1::2], axis=-1)
    return total / np.maximum(2 * np.maximum(pairs, 0).sum(axis=-1) - 1, 1 / np.log10(total))


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    n_chains, n_draws = draws.shape[-2:]
    within = draws.var(axis=-1, ddof=1).mean(axis=-1)
    between = draws.mean(axis=-1).var(axis=-1, ddof=1) if n_chains > 1 else 0
    return within, within * (n_draws - 1) / n_draws + between


@lru_cache(maxsize=1)
def _scores_by_half_rank(size: int) -> Floats:
    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _unjudged(text: str, code: str) -> Diagnostics:
    return Diagnostics(converged=False, rhat={}, ess={}, warnings=[Caution(text, code)])


def _words(names: list[str]) -> str:
    return in_words([_WORDS.get(name, f"the {name.replace('_', ' ')}") for name in names])
