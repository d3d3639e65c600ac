"""The overdispersion of counts on trials, by which calibrated=True divides their likelihood.

A cell's factor is its own scatter about its regression, times one that all cells share. That one
is measured between blocks of time and after a blur, so it holds noise that lingers, and noise that
neighbours share at the scale at which the map is estimated.

References
----------
.. [1] Wedderburn (1974). Quasi-likelihood functions, generalized linear models, and the
   Gauss-Newton method. Biometrika 61.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.special import expit

from tunefield._util.arrays import Floats, Indices
from tunefield._util.linalg import chunks, of_cells, stacked
from tunefield._util.memory import require_memory
from tunefield.data import residuals
from tunefield.data.observations import Observations
from tunefield.data.sufficient import Statistics
from tunefield.gmrf.diffusion import Diffusion
from tunefield.graphs.graph import Graph
from tunefield.graphs.topology import neighbour_links

_MOST_BLOCKS, _LEAST_GROUPS = 20, 6
_WIDTHS = 0.4 * 1.4 ** np.arange(13)
_LEAST_PRIOR_DEGREES = 4  # behind the belief that a cell is as dispersed as the others
_BORDER = 16  # a squared residual so many times the usual is more likely the map's than noise
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Overdispersion:
    """(cells,) variances of counts over their likelihood's, at least 1, and where they are from."""

    factors: Floats
    source: Literal["blocks", "neighbours", "none"]


def measure_overdispersion(
    counts: Observations,
    statistics: Statistics,
    graph: Graph,
    estimates: Floats,
    likelihood: str,
    dispersion: float | None = None,
) -> Overdispersion:
    """Return the overdispersion, given (cells, m + k) rough estimates from each cell alone."""
    if not residuals.shows_noise(statistics):
        return among_neighbours(counts, graph, likelihood)
    if likelihood == "negative-binomial" and dispersion is None:
        dispersion = _moment_dispersion(counts, statistics, estimates)
    for blocks in _blockings(counts):
        scores = _Scores(counts, statistics, estimates, blocks, likelihood, dispersion or 0)
        if scores.expected.sum() > 0.25 * scores.information.sum():
            break
    own = _moderated(scores.squares, scores.variances, residuals.freedom(statistics))
    return Overdispersion(np.maximum(own * _shared_factor(scores, own, graph), 1), "blocks")


def among_neighbours(counts: Observations, graph: Graph, likelihood: str) -> Overdispersion:
    """Return one factor, from how each count differs from its neighbours' on the same trial."""
    unknown = Overdispersion(np.ones(counts.n_cells), "none")
    if counts.design.ndim == 3 or counts.nuisance.size or likelihood == "negative-binomial":
        return unknown
    (own, exposure), links = seen_counts(counts), neighbour_links(graph).astype(float)
    total, span = own + links @ own, exposure + links @ exposure
    shares = exposure / np.maximum(span, _TINY)
    variances = total * shares * (1 - shares)  # given the total, a count is binomial
    if likelihood == "binomial":  # or hypergeometric
        variances *= (span - total) / np.maximum(span - 1, 1)
    if not variances.any():
        return unknown
    squares, factor = np.square(own - total * shares) / (variances + 1), 1.0
    expected = (variances / (variances + 1)).sum()
    for _ in range(20):
        factor = max(np.minimum(squares, _BORDER * factor).sum() / expected, 1)
    return Overdispersion(np.full(counts.n_cells, factor), "neighbours")


def seen_counts(counts: Observations, cells: Any = slice(None)) -> tuple[Floats, Floats]:
    """Return (cells, trials) counts and exposures, both 0 where a count is missing."""
    values = counts.responses[cells].astype(np.float64)
    exposure = 1.0 if counts.exposure is None else counts.exposure[cells]
    return np.nan_to_num(values), np.where(np.isnan(values), 0, exposure)


def _blockings(counts: Observations) -> list[Indices]:
    """Return each trial's block. The last way is for blocks whose mean the design would absorb."""
    trials = np.arange(counts.n_trials, dtype=np.int32)
    count = min(_MOST_BLOCKS, counts.n_trials)
    ways: list[Any] = [trials * np.int64(count) // counts.n_trials]
    if counts.groups is not None and counts.groups.max() + 1 >= _LEAST_GROUPS:
        ways.insert(0, counts.groups % _MOST_BLOCKS)
    return [*ways, np.random.default_rng(0).permutation(trials) % count]


def _columns(counts: Observations, cells: slice) -> Floats:
    """Return (cells, trials, m + k) the design beside the nuisance."""
    shape = counts.responses[cells].shape
    blocks = (of_cells(each, cells) for each in (counts.design, counts.nuisance))
    return np.concatenate([np.broadcast_to(b, (*shape, b.shape[-1])) for b in blocks], axis=-1)


def _moment_dispersion(counts: Observations, statistics: Statistics, estimates: Floats) -> float:
    """Return the negative binomial's φ that accounts for the sum of squared residuals."""
    excess = scale = 0.0
    freedom = residuals.freedom(statistics)
    for part in chunks(counts.n_cells, counts.n_trials * estimates.shape[1]):
        values, means = seen_counts(counts, part)
        left = freedom[part, None] / np.maximum(np.count_nonzero(means, 1, keepdims=True), 1)
        predictors = np.einsum("ctj,cj->ct", _columns(counts, part), estimates[part])
        means *= np.exp(np.minimum(predictors, 100))
        excess += ((np.square(values - means) - left * means) / (1 + means) ** 2).sum()
        scale += (left * np.square(means / (1 + means))).sum()
    return max(excess / max(scale, _TINY), 0)


class _Scores:
    """Each cell's regression, linearized, with the map's coefficients whitened alike in all cells.

    Attributes
    ----------
    blocks
        (cells, blocks, m) each block's term in the score of the coefficients, at their maximum.
    expected, information
        (cells,) what the sum of their squares should be, and what it would be at the truth.
    coefficients
        (cells, m) that maximum.
    squares, variances
        (cells,) the sum of the trials' squared residuals, and what it should be.
    """

    def __init__(
        self,
        counts: Observations,
        statistics: Statistics,
        estimates: Floats,
        blocks: Indices,
        likelihood: str,
        dispersion: float,
    ) -> None:
        n_cells, m, n_blocks = counts.n_cells, counts.n_coefficients, int(blocks.max()) + 1
        task = f"Measuring the overdispersion of {n_cells:,} cells"
        require_memory(48.0 * n_cells * n_blocks * m, task, "Fit the map in parts.")
        self.blocks, self.coefficients = np.empty((n_cells, n_blocks, m)), np.empty((n_cells, m))
        self.expected, self.information, self.squares, self.variances = np.zeros((4, n_cells))
        root = np.linalg.cholesky(stacked(statistics.gram).mean(axis=0))
        for part in chunks(n_cells, 4 * counts.n_trials * estimates.shape[1]):
            columns, (values, exposure) = _columns(counts, part), seen_counts(counts, part)
            predictors = np.minimum(np.einsum("ctj,cj->ct", columns, estimates[part]), 100)
            is_binomial = likelihood == "binomial"
            means = exposure * (expit if is_binomial else np.exp)(predictors)
            weights = means * expit(-predictors) if is_binomial else means
            weights, errors = np.array([weights, values - means]) / (1 + dispersion * means)

            inverse = _inverses(columns.mT @ (weights[..., None] * columns))
            step = inverse @ (columns.mT @ errors[..., None])
            errors -= weights * (columns @ step)[..., 0]
            self.coefficients[part] = (estimates[part] + step[..., 0])[:, :m] @ root
            leverages = weights * np.einsum("ctj,ctj->ct", columns @ inverse, columns)
            self.squares[part] = np.square(errors).sum(axis=1)
            self.variances[part] = (weights * np.maximum(1 - leverages, 0)).sum(axis=1)

            tuning, others = columns[..., :m] @ np.linalg.inv(root).T, columns[..., m:]
            weighted = (weights[..., None] * others).mT
            tuning -= others @ (_inverses(weighted @ others) @ (weighted @ tuning))
            self.information[part] = np.einsum("ct,ctj,ctj->c", weights, tuning, tuning)
            self.expected[part] = self.information[part]
            for block in range(n_blocks):
                own = blocks == block
                self.blocks[part, block] = np.einsum("ctj,ct->cj", tuning[:, own], errors[:, own])
                cross = (tuning[:, own] * weights[:, own, None]).mT @ columns[:, own]
                self.expected[part] -= np.einsum("cjk,cjk->c", cross @ inverse, cross)


def _inverses(products: Floats) -> Floats:
    """Return the pseudo-inverses of (cells, p, p) products, whatever their columns' units."""
    sizes = np.sqrt(np.einsum("cjj->cj", products))
    sizes = np.where(sizes > 0, sizes, 1)
    scales = sizes[:, :, None] * sizes[:, None]
    return np.linalg.pinv(products / scales, rtol=1e-10, hermitian=True) / scales


def _moderated(squares: Floats, variances: Floats, freedom: Floats) -> Floats:
    """Return (cells,) squares over variances, drawn towards their mean by empirical Bayes."""
    is_used = (freedom > 0) & (variances > 1e-6)
    if not is_used.any():
        return np.ones(len(squares))
    ratios = squares[is_used] / variances[is_used]
    # A few spikes, or a few bursts, say little however many the trials.
    degrees = 1 / (1 / freedom[is_used] + 1 / variances[is_used])
    mean = max(np.average(ratios, weights=degrees), 1)
    degrees = 1 / (1 / freedom[is_used] + mean / variances[is_used])
    spread = np.average(np.square(ratios / mean - 1) - 2 / degrees, weights=degrees**2)
    prior = max(2 / max(spread, 1e-6), _LEAST_PRIOR_DEGREES)
    result = np.full(len(squares), mean)
    result[is_used] = (degrees * ratios + prior * mean) / (degrees + prior)
    return np.maximum(result, 1)


def _shared_factor(scores: _Scores, own: Floats, graph: Graph) -> float:
    """Return the variance of blurred scores between blocks, over what the own factors allow."""
    expected, n_cells = (scores.expected / own).sum(), len(own)
    terms = scores.blocks / own[:, None, None]
    total = np.square(terms).sum()
    if not (total > 0 and expected > 1e-6 * (scores.information / own).sum()):
        return 1.0
    links = neighbour_links(graph).astype(float)
    diffusion = Diffusion(sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links))
    m = scores.coefficients.shape[1]
    weights = (scores.information / own / m)[:, None]
    noise = terms.reshape(n_cells, -1) * math.sqrt(m * weights.sum() / expected)

    # The blur with the least of Stein's estimate of the error, under the noise that there is.
    blurred = np.hstack([weights, weights * scores.coefficients, noise])
    best, reached, around, smoothed, floor = 0.0, 0.0, weights, noise, 1e-3 * weights.mean()
    least = 2 * (np.square(noise) / (weights + floor)).sum()
    for width in _WIDTHS:
        blurred, reached = diffusion.blur(blurred, math.sqrt(width**2 - reached**2)), width
        totals, sums, spread = np.hsplit(blurred, [1, 1 + m])
        misfit = (weights * np.square(sums / (totals + floor) - scores.coefficients)).sum()
        risk = misfit + 2 * (noise * spread / (totals + floor)).sum()
        if risk < least:
            least, best, around, smoothed = risk, width, totals, spread
        elif width > 1.5 * max(best, _WIDTHS[0]):
            break
    if not best:
        return float(total / expected)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], noise.shape)
    actual, unshared = (
        (np.square(each) / (around + floor)).sum()
        for each in (smoothed, diffusion.blur(signs * noise, best))
    )
    return float(total / expected * max(actual / unshared, 1))
