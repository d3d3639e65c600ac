"""Which cells are tuned, exceed a contrast, or changed."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from tunefield._util.arrays import Floats, real_number
from tunefield._util.linalg import chunks, of_cells, stacked
from tunefield.data.residuals import orthonormal
from tunefield.designs.design import Design, column_names
from tunefield.errors import Caution, InputError, announce
from tunefield.inference import testing
from tunefield.inference.testing import Scores
from tunefield.noise.evidence import Evidence
from tunefield.posterior.contents import coefficient_names
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import tail_probabilities
from tunefield.tuning import circular, curves, estimates
from tunefield.tuning.estimates import Estimate
from tunefield.tuning.jumps import main_pair
from tunefield.tuning.table import cell_noise, is_gaussian

_MANY_DEGREES = 1e6
_DOUBTS = {
    "neighbours": "The design leaves no residuals, so the test takes the noise to be independent "
    "between cells, and its size from the differences between neighbours. Add repeats.",
    "model": "This fit holds no measurement of its noise, so the test takes the model's: white, "
    "with no missing trials. If that is wrong, it finds too much. Fit again, calibrated.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Discoveries:
    """The cells that a test finds, with each one's evidence. All arrays are (cells,).

    Attributes
    ----------
    found
        Whether the q value is at most the rate.
    p_value
        For the cell alone. It is 1 where the cell's own trials say nothing.
    q_value
        The p value adjusted for testing all the cells. For another rate, run the test again.
    rate
        The false discovery rate: the share of false finds to expect among those found.
    """

    found: NDArray[np.bool_]
    p_value: Floats
    q_value: Floats
    rate: float

    def __repr__(self) -> str:
        return (
            f"<{self.found.sum():,} of {len(self.found):,} cells found, at a false discovery "
            f"rate of {100 * self.rate:g}%>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Contrast(Discoveries):
    """`Discoveries` of cells whose contrast exceeds a threshold, with its posterior.

    Attributes
    ----------
    value, sd
        The contrast's posterior mean and standard deviation.
    probability
        The posterior probability that it exceeds the threshold. This trusts the map, so it can be
        high in a cell whose own trials are too few for it to be found.
    threshold
        As it was given.
    """

    value: Floats
    sd: Floats
    probability: Floats
    threshold: float


@dataclass(frozen=True, eq=False, repr=False)
class Change(Discoveries):
    """`Discoveries` of cells that differ between two conditions, with how they do.

    Attributes
    ----------
    difference
        After less before: (cells, m) for the coefficients, or as the weights make it.
    shift
        (cells,) how far the preferred angle turned, within half a period either way, and its arc.
        None unless the design has an angle. Where it has two, this is orientation by default.
    """

    difference: Estimate
    shift: Estimate | None


def tuned(fit: Fit, *, of: str | None = None, rate: float = 0.05) -> Discoveries:
    """Find the cells whose responses depend on the design: whose coefficients are not all 0.

    Each cell is tested on its own trials, so an untuned cell among tuned ones is not found. Its
    neighbours say where to look, which finds more than an F-test does wherever there is a map.

    Parameters
    ----------
    fit
        A fit, which may be a loaded one.
    of
        "direction" or "orientation", to test that part of the design alone.
    rate
        The false discovery rate.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, rng=0)
    >>> fit = tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), rng=0)
    >>> tf.inference.tuned(fit)
    <36 of 36 cells found, at a false discovery rate of 5%>
    """
    rate, evidence = check_rate(rate), _evidence(fit)
    if of is None:
        scores = _all_scores(evidence)
    else:
        columns = circular.find_pair(fit, of, None, None).columns
        scores = _scores(evidence, np.eye(fit.mean.shape[1])[list(columns)])
    return Discoveries(*_decided(*testing.any_direction(scores, fit.graph), rate))


def contrast(fit: Fit, weights: Any, *, threshold: float = 0, rate: float = 0.05) -> Contrast:
    """Find the cells in which a weighted sum of the coefficients exceeds a threshold.

    The test is one-sided. For the other side, negate the weights.

    Parameters
    ----------
    fit
        A fit, which may be a loaded one.
    weights
        (m,) weights, or a dict by category or column name: {"face": 1, "house": -1}.
    threshold
        In the responses' unit. For counts it must be 0.
    rate
        The false discovery rate.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, rng=0)
    >>> fit = tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), rng=0)
    >>> result = tf.inference.contrast(fit, [1, 0], threshold=0.2)
    >>> bool((result.value[result.found] > 0.2).all())
    True
    """
    rate, evidence = check_rate(rate), _evidence(fit)
    if not isinstance(threshold, int | float | np.number) or not math.isfinite(threshold):
        raise InputError(f"threshold must be a finite number, not {threshold!r}.")
    row = _rows(fit, weights)
    if len(row) != 1:
        raise InputError("weights must be one contrast: a weight for each coefficient.")
    if threshold and not is_gaussian(fit):
        raise InputError("Counts are tested on their rates, so threshold must be 0.")
    mean, covariance = estimates.moments(fit, slice(None), row)
    value, sd = mean[:, 0], np.sqrt(np.maximum(covariance[:, 0, 0], 0))
    probability = special.ndtr((value - threshold) / np.maximum(sd, 1e-150))
    p_values, priorities = testing.upward(_scores(evidence, row, threshold), fit.graph)
    # Raising a p value keeps it valid, and no find then contradicts the map.
    p_values = np.where(value > threshold, p_values, np.maximum(p_values, max(0.5, 1.01 * rate)))
    decided = _decided(p_values.clip(0, 1), priorities, rate)
    return Contrast(*decided, value, sd, probability, float(threshold))


def changed(
    before: Fit,
    after: Fit,
    weights: Any = None,
    *,
    of: str | None = None,
    period: float | None = None,
    rate: float = 0.05,
    level: float = 0.95,
) -> Change:
    """Find the cells whose tuning differs between two conditions.

    A change of strength counts as well as one of preference, so the responses must be in one unit.

    Parameters
    ----------
    before, after
        Fits of the same cells, with the same columns, to separate trials.
    weights
        One or more contrasts, as for `tf.tuning.contrast`, to test those alone.
    of
        "direction" or "orientation", to test that part of the design alone, and give its shift.
    period
        For the shift of a plain design of two columns, as for `tf.tuning.preferred_angle`.
    rate
        The false discovery rate.
    level
        The posterior probability of each interval and arc.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, trials=40, rng=0)
    >>> before, after = (
    ...     tf.fit(sim.responses[:, half], sim.design[half], sim.graph, model=tf.Model(), rng=0)
    ...     for half in (slice(0, None, 2), slice(1, None, 2))
    ... )
    >>> int(tf.inference.changed(before, after).found.sum())
    0
    """
    rate, tails = check_rate(rate), tail_probabilities(level)
    one, other = _evidence(before), _evidence(after)
    ids = after.cell_ids if "cell_ids" in after.metadata else None
    is_linear = is_gaussian(after)
    check_comparable(before, after.mean.shape, after.design, is_linear, ids, after.graph.mask)
    pair = main_pair(before, of) if period is None else circular.find_pair(before, of, None, period)
    shown = rows = np.eye(before.mean.shape[1])
    if weights is not None:
        if of is not None:
            raise InputError("weights and of each say what to test. Give one of them.")
        shown = _rows(before, weights)
        rows = orthonormal(shown.T).T  # the same hypothesis, with no row that repeats others
    elif of is not None and pair is not None:
        rows = rows[list(pair.columns)]
    p_values, priorities = testing.any_direction(_differences(one, other, rows), before.graph)

    value = (after.mean - before.mean) @ shown.T
    variances = np.einsum("dj,cjk,dk->cd", shown, before.covariance + after.covariance, shown)
    reach = special.ndtri(tails[1]) * np.sqrt(np.maximum(variances, 0))
    if weights is not None and np.ndim(weights) < 2:
        value, reach = value[:, 0], reach[:, 0]
    return Change(
        *_decided(p_values, priorities, rate),
        Estimate(value, value - reach, value + reach),
        None if pair is None else circular.shift(before, after, pair, level),
    )


def check_rate(rate: Any, name: str = "rate") -> float:
    """Return a false discovery rate, or refuse it."""
    if real_number(rate, name, minimum=0, strict=True) >= 1:
        raise InputError(f"{name} is a share such as 0.05, so it must be below 1, not {rate!r}.")
    return float(rate)


def doubts(evidence: Evidence) -> list[Caution]:
    """Return the warning that a test of this evidence needs, if any."""
    text = _DOUBTS.get(evidence.source)
    return [] if text is None else [Caution(text, "assumed-noise")]


def _decided(p_values: Floats, weights: Floats, rate: float) -> tuple[Any, Floats, Floats, float]:
    q_values = testing.q_values(p_values, weights, rate)
    return q_values <= rate, p_values, q_values, rate


def _evidence(fit: Fit) -> Evidence:
    estimates.check_fit(fit)
    evidence = fit._evidence or _from_model(fit)
    announce(doubts(evidence), stacklevel=3)
    return evidence


def _from_model(fit: Fit) -> Evidence:
    """Return what can be rebuilt of the evidence of a fit in format version 1."""
    noise, design = cell_noise(fit), fit.design
    if noise is None or design is None or fit.nuisance_mean.shape[1] != len(design.nuisance_names):
        raise InputError("This fit holds too little about its noise to be tested. Fit again.")
    others = np.empty((len(design), 0)) if design.nuisance is None else orthonormal(design.nuisance)
    columns = design.matrix - others @ (others.T @ design.matrix)
    degrees = len(design) - others.shape[1] - columns.shape[1]
    is_own = np.ptp(noise) > 0 and degrees > 0
    none = np.empty((0, len(noise)))
    return Evidence(
        np.nan_to_num(fit.least_squares),
        columns.T @ columns,
        np.where(np.isnan(fit.least_squares).any(axis=1), np.inf, noise**2),
        np.full(len(noise), degrees if is_own else _MANY_DEGREES),
        none,
        none,
        map_degrees=0,
        source="model",
    )


def _rows(fit: Fit, weights: Any) -> Floats:
    rows = np.atleast_2d(curves.contrast_rows(fit.design, fit.mean.shape[1], weights))
    if not len(rows) or not rows.any(axis=1).all():
        raise InputError("The weights of a contrast are all 0, so there is nothing to test.")
    return rows


def check_comparable(
    before: Fit, shape: tuple[int, ...], design: Design | None, is_linear: bool, ids: Any, mask: Any
) -> None:
    """Refuse to compare a fit with one of other cells, columns or responses."""
    if before.mean.shape != shape:
        raise InputError(
            "`before` has {:,} cells and {} coefficients, but the other fit has {:,} and {}. Fit "
            "the same cells, with the same columns.".format(*before.mean.shape, *shape)
        )
    bases = [getattr(each, "basis", None) for each in (before.design, design)]
    names = [coefficient_names(before), column_names(getattr(design, "names", ()), shape[1])]
    if bases[0] != bases[1] or names[0] != names[1]:
        meanings = names if names[0] != names[1] else bases
        raise InputError(
            f"The two designs' columns differ: {meanings[0]} and {meanings[1]}. Make both alike."
        )
    if is_gaussian(before) != is_linear:
        raise InputError("One fit is of counts and the other is not. Use one likelihood.")
    known = before.cell_ids if "cell_ids" in before.metadata else None
    labels = (known, ids), (before.graph.mask, mask)
    if any(a is not None and b is not None and not np.array_equal(a, b) for a, b in labels):
        raise InputError(
            "The two fits' cell ids or masks differ. Fit the same cells, in one order."
        )


def _all_scores(evidence: Evidence) -> Scores:
    """Return the scores of all that each cell's trials determine."""
    mean = stacked(evidence.gram).mean(axis=0)
    sizes = np.sqrt(np.where(mean.diagonal() > 0, mean.diagonal(), 1))
    values, ranks = np.empty_like(evidence.estimate), np.empty(len(evidence.estimate), np.intp)
    for part in chunks(len(values), mean.size):
        gram = of_cells(evidence.gram, part) / np.outer(sizes, sizes)
        values[part], ranks[part] = _times_power(gram, 0.5, evidence.estimate[part] * sizes)
    values /= np.sqrt(evidence.variances)[:, None]
    ranks *= np.isfinite(evidence.variances)
    return Scores(values, ranks, evidence.degrees, evidence.maps, evidence.map_degrees)


def _scores(evidence: Evidence, rows: Floats, threshold: float = 0) -> Scores:
    sums, covariance, variances = evidence.widened(rows, are_zero=not threshold)
    values = _times_power(covariance, -0.5, sums - threshold)[0] / np.sqrt(variances)[:, None]
    ranks = len(rows) * np.isfinite(variances)
    return Scores(values, ranks, evidence.degrees, evidence.maps, evidence.map_degrees)


def _differences(one: Evidence, other: Evidence, rows: Floats) -> Scores:
    """Return the scores of the difference between two independent estimates."""
    (first, spread, variances), (second, other_spread, other_variances) = (
        each.widened(rows) for each in (one, other)
    )
    is_known = np.isfinite(variances + other_variances)
    variances, other_variances = (np.where(is_known, v, 1) for v in (variances, other_variances))
    # In the frame that makes both diagonal, as far as the cells have the mean's design.
    frame = np.linalg.inv(np.linalg.cholesky(stacked(spread).mean(axis=0)))
    frame = np.linalg.eigh(frame @ stacked(other_spread).mean(axis=0) @ frame.T)[1].T @ frame
    spread, other_spread = frame @ spread @ frame.T, frame @ other_spread @ frame.T
    parts = [
        np.einsum("...jj->...j", matrices) * sizes[:, None]
        for matrices, sizes in ((spread, variances), (other_spread, other_variances))
    ]
    gaps = np.einsum("dj,cj->cd", frame, second - first) * is_known[:, None]
    if spread.ndim == other_spread.ndim == 2:
        values = gaps / np.sqrt(parts[0] + parts[1])
    else:
        total = spread * variances[:, None, None] + other_spread * other_variances[:, None, None]
        values = _times_power(total, -0.5, gaps)[0]
    share = np.mean(parts[0] / (parts[0] + parts[1]), axis=1)
    degrees = 1 / (share**2 / one.degrees + (1 - share) ** 2 / other.degrees)  # Satterthwaite's
    count = min(len(one.maps), len(other.maps))
    maps = np.sqrt(share, dtype=np.float32) * one.maps[:count]
    maps += np.sqrt(1 - share, dtype=np.float32) * other.maps[:count]
    map_degrees = min(one.map_degrees, other.map_degrees)
    return Scores(values, len(rows) * is_known, degrees, maps, map_degrees)


def _times_power(matrices: Floats, power: float, vectors: Floats) -> tuple[Floats, Any]:
    """Return (cells, d) vectors times a power of shared or per-cell matrices, and their ranks."""
    values, axes = np.linalg.eigh(matrices)
    is_seen = values > 1e-10 * values[..., -1:]
    gains = np.where(is_seen, values, 1) ** power * is_seen
    roots = (axes * gains[..., None, :]) @ axes.mT
    return np.einsum("...jk,...k->...j", roots, vectors), is_seen.sum(axis=-1)
