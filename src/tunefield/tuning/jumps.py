"""Borders: where neighbours differ in their coefficients, their preference or their strength."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from tunefield._util.arrays import Floats, Indices, one_of, real_number
from tunefield._util.linalg import chunks, lower_factors
from tunefield.errors import InputError
from tunefield.graphs.topology import neighbour_pairs
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import quantiles, tail_probabilities
from tunefield.tuning import estimates
from tunefield.tuning.circular import Pair, design_pairs, find_pair
from tunefield.tuning.estimates import Estimate

KINDS = ("coefficients", "preference", "strength")
_TUNED = 2.5  # posterior sds of strength, without which a cell has no preference to differ in
_MOST_DRAWS, _INDEPENDENT_DRAWS = 1000, 32


@dataclass(frozen=True, eq=False)
class Borders:
    """How far the map jumps between each pair of neighbours.

    Attributes
    ----------
    pairs
        (pairs, 2) neighbouring cells.
    jump
        (pairs,) how far the two cells' posterior means differ. The interval is that of their
        difference in that direction, so it holds 0 where they may be alike.
    probability
        (pairs,) posterior probabilities that this difference exceeds threshold.
    threshold
        The jump that counts as a border: an angle for preference, else in the coefficients' unit.
    exact
        False if the fit kept few joint draws, so that the intervals are approximate. If it kept
        none, neighbours are taken as independent, which widens them.
    """

    pairs: Indices
    jump: Estimate
    probability: Floats
    threshold: float
    exact: bool


def borders(
    fit: Fit,
    *,
    kind: str = "coefficients",
    of: str | None = None,
    threshold: float | None = None,
    level: float = 0.95,
) -> Borders:
    """Return the jump between each pair of neighbours, and the probability that it is a border.

    Parameters
    ----------
    fit
        A fit.
    kind
        "preference" is the difference in preferred angle, or for other designs the angle in degrees
        between the two cells' coefficients. It counts where both are clearly tuned. "strength" is
        the difference in the coefficients' length. "coefficients" is their distance, a mix of both.
    of
        Where the design has both, "orientation", the default, or "direction".
    threshold
        The least jump that is a border. For preference it is by default a sixth of the period: 30°
        of orientation. Otherwise it is half the root-mean-square distance of the cells from their
        average, or a typical cell's posterior standard deviation if that is more.
    level
        The posterior probability of each interval.
    """
    estimates.check_fit(fit)
    one_of(kind, "kind", KINDS)
    return find_borders(fit, kind, of, threshold, level, least=0)


def find_borders(
    fit: Fit, kind: str, of: str | None, threshold: float | None, level: float, least: float
) -> Borders:
    """Return `borders`, but only the pairs whose means differ by that share of the threshold."""
    tails, m = tail_probabilities(level), fit.mean.shape[1]
    pair = None if kind == "coefficients" and of is None else main_pair(fit, of)
    columns = list(range(m) if pair is None else pair.columns)
    if kind == "preference" and len(columns) < 2:
        raise InputError("A design of one column has a strength, but no preference.")
    mean, period = fit.mean[:, columns], 360 if pair is None else pair.period
    if threshold is None and kind == "preference":
        threshold = period / 6
    elif threshold is None:
        spread = np.sqrt(mean.var(axis=0).sum())
        threshold = max(spread / 2, np.median(np.linalg.norm(fit.sd[:, columns], axis=1)))
    threshold = real_number(threshold, "threshold", minimum=0)
    pairs, unit = neighbour_pairs(fit.graph), period / (2 * np.pi) if kind == "preference" else 1
    size = np.empty(len(pairs))
    for part in chunks(len(pairs), 2 * m):
        size[part] = unit * _compared(kind, *mean[pairs[part].T])[0]
    if least:
        pairs, size = pairs[size >= least * threshold], size[size >= least * threshold]

    exact = estimates.has_draws(fit)
    low, high, probability = np.empty((3, len(pairs)))
    for part in chunks(len(pairs), m * (_MOST_DRAWS if exact else _INDEPENDENT_DRAWS)):
        axes = _compared(kind, *mean[pairs[part].T])[1]
        one, other = (_draws(fit, cells)[:, :, columns] for cells in pairs[part].T)
        along = [
            np.einsum("dpm,pm->pd", draws, axis, order="C")
            for draws, own in zip((one, other), axes, strict=True)
            for axis in own
        ]
        if kind == "preference":
            x, y, u, v = along  # each cell's draws along and across its own mean
            turns = np.arctan2(x * v - y * u, x * u + y * v)
            jumps = size[part, None] + unit * turns
            is_apart = (jumps > threshold) & (jumps < period - threshold)
            for strength in (x, u):
                is_apart &= strength > _TUNED * strength.std(axis=1, keepdims=True)
            probability[part] = is_apart.mean(axis=1)
        else:
            jumps = along[0] - along[1]
            probability[part] = (jumps > threshold).mean(axis=1)
        if exact:
            low[part], high[part] = quantiles(jumps, tails)
            continue
        count = jumps.shape[1]
        sd = np.sqrt(np.mean((jumps - size[part, None]) ** 2, axis=1) + 1e-300)
        low[part], high[part] = size[part] + np.outer(stdtrit(count, tails), sd)
        if kind != "preference":
            probability[part] = stdtr(count, (size[part] - threshold) / sd)
    return Borders(pairs, Estimate(size, low, high), probability, threshold, exact)


def main_pair(fit: Fit, of: str | None = None) -> Pair | None:
    """Return the angle that is asked for, or else orientation, or else the design's first."""
    if of is not None:
        return find_pair(fit, of, None, None)
    return min(design_pairs(fit), key=lambda pair: pair.subject != "orientation", default=None)


def _compared(kind: str, one: Floats, other: Floats) -> tuple[Floats, Any]:
    """Return how far (pairs, m) means differ, and for each side the axes to take its draws on."""
    if kind == "coefficients":
        axis = _unit(one - other)
        return np.linalg.norm(one - other, axis=1), ([axis], [axis])
    first, second = _unit(one), _unit(other)
    if kind == "strength":
        gaps = np.linalg.norm(one, axis=1) - np.linalg.norm(other, axis=1)
        signs = np.where(gaps < 0, -1, 1)[:, None]
        return np.abs(gaps), ([signs * first], [signs * second])
    cosines = np.einsum("pm,pm->p", first, second).clip(-1, 1)[:, None]
    # Where the two are parallel, any direction across them will do.
    spare = np.eye(one.shape[1])[np.abs(first).argmin(axis=1)]
    toward = np.where(np.abs(cosines) > 1 - 1e-12, spare, second)
    across = _unit(toward - np.einsum("pm,pm->p", toward, first)[:, None] * first)
    onward = cosines * across - np.sqrt(1 - cosines**2) * first
    return np.arccos(cosines[:, 0]), ([first, across], [second, onward])


def _unit(vectors: Floats) -> Floats:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.where(lengths > 0, vectors / np.maximum(lengths, 1e-300), np.eye(vectors.shape[1])[0])


def _draws(fit: Fit, cells: Any) -> Floats:
    if estimates.has_joint_draws(fit):
        return fit.draws(cells, size=_MOST_DRAWS)
    shape = _INDEPENDENT_DRAWS, len(cells), fit.mean.shape[1]
    white = np.random.default_rng(cells[:4]).standard_normal(shape)
    return fit.mean[cells] + np.einsum("cjk,dck->dcj", lower_factors(fit.covariance[cells]), white)
