"""Preferred angle, strength and selectivity: the polar form of a cosine and sine pair."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from tunefield._util.arrays import Floats, one_of, real_number, whole_number
from tunefield._util.linalg import chunks, lower_factors
from tunefield.designs.bases import FULL_TURN, Harmonics, Product
from tunefield.designs.fields import Sweeps
from tunefield.errors import InputError
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import quantiles, tail_probabilities
from tunefield.tuning import estimates
from tunefield.tuning.estimates import Estimate

Columns = Sequence[int] | None


class Pair(NamedTuple):
    """Two columns that hold the cosine and sine of 2π · angle / period."""

    subject: str
    columns: tuple[int, int]
    period: float

    def angles(self, coefficients: Floats) -> Floats:
        """Return the (cells,) preferred angles of a map."""
        cosine, sine = coefficients[:, self.columns].T
        return estimates.wrap(np.arctan2(sine, cosine) * (self.period / (2 * np.pi)), self.period)


def preferred_angle(
    fit: Fit,
    *,
    of: str | None = None,
    columns: Columns = None,
    period: float | None = None,
    level: float = 0.95,
) -> Estimate:
    """Return each cell's preferred angle, that of its posterior mean, with a credible arc.

    The arc of an untuned cell covers most of the circle.

    Parameters
    ----------
    fit
        A fit.
    of
        "direction" or "orientation", where the design has both. By default, its first.
    columns
        For a plain design, the cosine and sine columns. Not needed if it has only two.
    period
        For a plain design, the angle of one full cycle: 180 for cos 2θ, sin 2θ in degrees.
    level
        The posterior probability of each arc.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, rng=0)
    >>> fit = tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), rng=0)
    >>> angle = tf.tuning.preferred_angle(fit, period=180)
    >>> bool(angle.width.max() < 30)
    True
    """
    pair = find_pair(fit, of, columns, period)
    tails = tail_probabilities(level)
    weights = np.eye(fit.mean.shape[1])[list(pair.columns)]
    cells = np.arange(len(fit.mean))
    offsets = np.empty((2, len(cells)))
    if estimates.has_draws(fit):
        for part in chunks(len(cells), 2 * estimates.MOST_DRAWS):
            draws = _facing(fit.mean[part] @ weights.T, 2) @ estimates.stored_draws(
                fit, cells[part], weights
            )
            offsets[:, part] = quantiles(np.arctan2(draws[:, 1], draws[:, 0]), tails)
    else:
        for part in chunks(len(cells), 16):
            offsets[:, part] = _gaussian_arc(*_faced_moments(fit, cells[part], weights), level)
    value = pair.angles(fit.mean)
    low, high = value + offsets * (pair.period / (2 * np.pi))
    return Estimate(value, low, high, pair.period)


def strength(
    fit: Fit, *, of: str | None = None, columns: Columns = None, level: float = 0.95
) -> Estimate:
    """Return the posterior median and interval of each cell's tuning amplitude.

    This is the length of its cosine and sine pair, in the responses' unit: half the curve's height
    from trough to peak. For phases it is the mean resultant length. A length is never negative, so
    its interval excludes 0 even without tuning; the width of the preferred angle's arc tells
    whether there is any. The arguments are those of `preferred_angle`.
    """
    pair = find_pair(fit, of, columns, None, needs_period=False)
    return _length(fit, np.eye(fit.mean.shape[1])[list(pair.columns)], level)


def selectivity(
    fit: Fit,
    *,
    of: str | None = None,
    columns: Columns = None,
    baseline: int | None = None,
    subtract_blank: bool = True,
    level: float = 0.95,
) -> Estimate:
    """Return the posterior median and interval of each cell's vector selectivity.

    For orientation it is |∫R(θ)·exp(2iθ)| / ∫R(θ), or 1 - circular variance, and for direction
    the same with exp(iθ). That is the strength over twice the mean response. It exceeds 1 only
    if responses go negative, and is NaN where the mean response is not credibly above 0.

    Parameters
    ----------
    fit, of, columns
        As for `preferred_angle`.
    baseline
        For a plain design, the column of nuisance that is all ones.
    subtract_blank
        Whether responses count from the response to blank trials, if any.
    level
        As for `preferred_angle`.
    """
    pair = find_pair(fit, of, columns, None, needs_period=False)
    mean_response = baseline_weights(fit, baseline, subtract_blank)
    if mean_response is None:
        raise InputError(
            "Selectivity needs each cell's mean response. Fit with a design from tf.designs, or "
            "with a column of ones in nuisance, and give that column's number as baseline."
        )
    weights = np.vstack([np.eye(len(mean_response))[list(pair.columns)], 2 * mean_response])
    return _length(fit, weights, level)


def shift(before: Fit, after: Fit, pair: Pair, level: float) -> Estimate:
    """Return how far each cell's angle turned between two independent fits, with its arc."""
    tails, count = tail_probabilities(level), estimates.point_count(level)
    weights = np.eye(before.mean.shape[1])[list(pair.columns)]
    offsets = np.empty((2, len(before.mean)))
    for part in chunks(len(before.mean), count):
        mean = np.empty((part.stop - part.start, 4))
        covariance = np.zeros((len(mean), 4, 4))
        for fit, own in ((before, slice(0, 2)), (after, slice(2, 4))):
            centre, spread = _faced_moments(fit, part, weights)
            size = np.sqrt(centre[:, :1] ** 2 + spread[:, 0, :1] + spread[:, 1, 1:] + 1e-300)
            mean[:, own], covariance[:, own, own] = centre / size, spread / size[:, None] ** 2
        x, y, u, v = estimates.gaussian_points(mean, covariance, count).swapaxes(0, 1)
        offsets[:, part] = quantiles(np.arctan2(x * v - y * u, x * u + y * v), tails)
    half = pair.period / 2
    value = (pair.angles(after.mean) - pair.angles(before.mean) + half) % pair.period - half
    low, high = value + offsets * (half / np.pi)
    return Estimate(value, low, high, pair.period)


def design_pairs(fit: Fit) -> list[Pair]:
    """Return the cosine and sine pairs that the fit's design gives a meaning."""
    design = fit.design
    if design is None:
        return []
    basis = design.basis
    if isinstance(basis, Product):  # a second angle is its factor's alone
        basis = basis.factors[0]
    if isinstance(basis, Harmonics):
        subjects = {1: basis.subject, 2: "orientation"}
        return [
            Pair(subjects[multiple], (2 * k, 2 * k + 1), FULL_TURN[basis.unit] / multiple)
            for k, multiple in enumerate(basis.multiples)
            if multiple in subjects
        ]
    if isinstance(basis, Sweeps):
        return [Pair(axis, (2 * k, 2 * k + 1), basis.spans[k]) for k, axis in enumerate(basis.axes)]
    if basis is None and design.period is not None and len(design.names) == 2:
        return [Pair("angle", (0, 1), design.period)]
    return []


def find_pair(
    fit: Fit, of: str | None, columns: Columns, period: float | None, *, needs_period: bool = True
) -> Pair:
    """Return the pair that the user means, or say what is missing."""
    estimates.check_fit(fit)
    known = design_pairs(fit)
    if of is not None:
        if columns is not None or not known:
            raise InputError(
                f"of={of!r} picks an angle of a design from tf.designs. Otherwise leave it out, "
                "and give columns and period."
            )
        one_of(of, "of", tuple(pair.subject for pair in known))
        known = [pair for pair in known if pair.subject == of]
    n_coefficients = fit.mean.shape[1]
    if columns is None:
        plain = fit.design is None or fit.design.basis is None
        if not known and not (plain and n_coefficients == 2):
            raise InputError(
                "The design does not say which of its columns are the cosine and sine of an angle. "
                "Give them as columns=(cosine, sine), or use tf.designs.orientation or direction."
            )
        columns = known[0].columns if known else (0, 1)
    given = tuple(whole_number(c, "columns", minimum=0) for c in np.atleast_1d(columns))
    if len(given) != 2 or given[0] == given[1] or max(given) >= n_coefficients:
        raise InputError(
            f"columns must be two of the design's {n_coefficients} columns, counted from 0, not "
            f"{columns!r}."
        )
    pair = next((p for p in known if p.columns == given), Pair("angle", (given[0], given[1]), 0))
    if period is not None:
        return pair._replace(period=real_number(period, "period", minimum=0, strict=True))
    if needs_period and not pair.period:
        raise InputError(
            "The design does not say what angle its columns hold. Give period: 180 for cos 2θ and "
            "sin 2θ, or 360 for cos θ and sin θ (π or 2π for radians)."
        )
    return pair


def baseline_weights(fit: Fit, baseline: int | None, subtract_blank: bool) -> Floats | None:
    """Return the (m + k,) weights that give a cell's mean response, or None if there are none."""
    n_coefficients, n_nuisance = fit.mean.shape[1], fit.nuisance_mean.shape[1]
    names = [] if fit.design is None else list(fit.design.nuisance_names)
    if baseline is None:
        # A drift that was fitted beside the baseline may have taken any share of it.
        if "baseline" not in names or len(names) != n_nuisance:
            return None
        baseline = names.index("baseline")
    elif whole_number(baseline, "baseline", minimum=0) >= n_nuisance:
        raise InputError(f"baseline is {baseline}, but the fit has {n_nuisance} nuisance columns.")
    weights = np.zeros(n_coefficients + n_nuisance)
    weights[n_coefficients + baseline] = 1
    if subtract_blank and "blank" in names:
        weights[n_coefficients + names.index("blank")] -= 1
    return weights


def _length(fit: Fit, weights: Floats, level: float) -> Estimate:
    """Summarize the length of the first two weighted sums, divided by the third if there is one."""
    low, high = tail_probabilities(level)
    cells = np.arange(len(fit.mean))
    count = estimates.point_count(level)
    out = np.empty((3, len(cells)))
    if estimates.has_draws(fit):
        for part in chunks(len(cells), 3 * estimates.MOST_DRAWS):
            draws = estimates.stored_draws(fit, cells[part], weights)
            out[:, part] = quantiles(_lengths(draws), (0.5, low, high))
    else:
        for part in chunks(len(cells), count):
            mean, covariance = _faced_moments(fit, cells[part], weights)
            # In units of each cell's own size, so that squares fit in single precision.
            size = np.sqrt(mean[:, 0] ** 2 + covariance[:, 0, 0] + covariance[:, 1, 1])
            size[size == 0] = 1
            points = estimates.gaussian_points(
                mean / size[:, None], covariance / size[:, None, None] ** 2, count
            )
            ends = quantiles(_lengths(points), (0.5, low, high))
            out[:, part] = ends * size if len(weights) == 2 else ends
    out[:, ~np.isfinite(out[2])] = np.nan
    return Estimate(out[0], out[1], out[2])


def _lengths(draws: NDArray[Any]) -> NDArray[Any]:
    lengths = np.sqrt(draws[:, 0] ** 2 + draws[:, 1] ** 2)
    if draws.shape[1] == 3:
        with np.errstate(divide="ignore", invalid="ignore"):
            lengths /= np.maximum(draws[:, 2], 0)
    return lengths


def _facing(mean: Floats, dims: int) -> Floats:
    """Return (cells, dims, dims) rotations that take each mean pair onto the first axis."""
    heading = np.arctan2(mean[:, 1], mean[:, 0])
    rotations = np.tile(np.eye(dims), (len(mean), 1, 1))
    rotations[:, 0, 0] = rotations[:, 1, 1] = np.cos(heading)
    rotations[:, 0, 1] = np.sin(heading)
    rotations[:, 1, 0] = -rotations[:, 0, 1]
    return rotations


def _faced_moments(fit: Fit, cells: Any, weights: Floats) -> tuple[Floats, Floats]:
    mean, covariance = estimates.moments(fit, cells, weights)
    rotation = _facing(mean, len(weights))
    return np.einsum("cij,cj->ci", rotation, mean), rotation @ covariance @ rotation.mT


def _gaussian_arc(mean: Floats, covariance: Floats, level: float) -> Floats:
    """Return the (2, cells) ends, in radians, of the arcs of Gaussians centred on the first axis.

    Whitening keeps wedges wedges, and leaves a distribution of angle that depends on one number:
    the whitened length of the mean. An upper-triangular factor whitens without turning the mean.
    """
    factors = lower_factors(covariance[:, ::-1, ::-1])
    across, shear, along = factors[:, 0, 0], factors[:, 1, 0], factors[:, 1, 1]
    along = np.maximum(along, 1e-9 * np.abs(mean[:, 0]) + 1e-300)
    distance = mean[:, 0] / along
    distances, half_widths = _half_widths(level)
    far = np.arcsin(ndtri((1 + level) / 2) / np.maximum(distance, distances[-1]))
    half = np.where(distance < distances[-1], np.interp(distance, distances, half_widths), far)
    ends = np.stack([-half, half])
    return np.arctan2(across * np.sin(ends), along * np.cos(ends) + shear * np.sin(ends))


@lru_cache(maxsize=8)
def _half_widths(level: float) -> tuple[Floats, Floats]:
    """Tabulate the half-width of the arc of a unit Gaussian against its distance from the origin.

    Beyond the table no mass lies behind the origin, and the half-width is arcsin(z / distance).
    """
    distances = np.linspace(0, ndtri((1 + level) / 2) + 5, 400)
    edges = np.linspace(0, np.pi, 2001)
    middles = (edges[1:] + edges[:-1]) / 2
    ahead, aside = np.outer(distances, np.cos(middles)), np.outer(distances, np.sin(middles))
    density = np.exp(-(aside**2) / 2) * (
        np.exp(-(ahead**2) / 2) + np.sqrt(2 * np.pi) * ahead * ndtr(ahead)
    )
    mass = np.pad(density.cumsum(axis=1), ((0, 0), (1, 0)))
    return distances, np.array([np.interp(level * row[-1], row, edges) for row in mass])
