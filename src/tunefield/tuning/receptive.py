"""Where in the visual field each voxel responds, from a fit to a movie of apertures."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats
from tunefield._util.linalg import chunks, lower_factors
from tunefield.designs.fields import Field
from tunefield.errors import InputError
from tunefield.posterior.fit import Fit
from tunefield.posterior.intervals import tail_probabilities
from tunefield.tuning import estimates
from tunefield.tuning.estimates import Estimate

_COARSE, _FINE = 14, 5  # centres along a side, and those within each of them
_SIZES = (1 / 40, 1 / 16, 1 / 8, 1 / 4)  # sds, over the field's width
_DRAWS = 100


@dataclass(frozen=True, eq=False)
class ReceptiveFields:
    """The centre of the Gaussian receptive field that best matches each cell's coefficients.

    Lengths are in the unit of the design's field.

    Attributes
    ----------
    polar_angle
        In degrees, anticlockwise from the right: 90 is up.
    eccentricity
        The distance from the fixation point.
    x, y
        The distances to the right and upward.
    match
        (cells,) the share of the fitted response's variance that this field explains. It is low
        where a cell is suppressed by the stimulus, or responds in several places.
    """

    polar_angle: Estimate
    eccentricity: Estimate
    x: Estimate
    y: Estimate
    match: Floats


def receptive_fields(fit: Fit, *, level: float = 0.95) -> ReceptiveFields:
    """Return each cell's place in the visual field, with intervals.

    The values are those of the posterior mean, and the intervals those of the same match to each
    draw. Centres are sought where the apertures reached, in steps of 1/70 of their width.

    Parameters
    ----------
    fit
        A fit with a design from `tf.designs.apertures`.
    level
        The posterior probability of each interval.
    """
    estimates.check_fit(fit)
    basis = None if fit.design is None else fit.design.basis
    if not isinstance(basis, Field):
        raise InputError("Receptive fields need a fit with a design from tf.designs.apertures.")
    tails, search = tail_probabilities(level), _Search(basis)
    n_cells, m = fit.mean.shape
    centres, scores = search.best(fit.mean)
    values = _described(centres)
    rng = np.random.default_rng(0)
    white = rng.standard_normal((_DRAWS // 2, m))
    white = np.concatenate([white, -white])
    # A match stands for any place within its step of the grid.
    jitter = rng.uniform(-0.5, 0.5, (_DRAWS, 2)) @ [basis.width, 1j * basis.height] / search.count
    ends = np.empty((2, *values.shape))
    for part in chunks(n_cells, _DRAWS * m // 8):
        if estimates.has_draws(fit):
            draws = fit.draws(np.arange(n_cells)[part], size=_DRAWS).swapaxes(0, 1)
        else:
            draws = fit.mean[part, None] + white @ lower_factors(fit.covariance[part]).mT
        found = search.best(draws.reshape(-1, m))[0].reshape(len(draws), -1)
        gaps = _described(found + jitter[: found.shape[1]]) - values[:, part, None]
        gaps[0] = (gaps[0] + 180) % 360 - 180
        ends[:, :, part] = np.quantile(gaps, tails, axis=2, method="weibull")
    low, high = values + np.minimum(ends[0], 0), values + np.maximum(ends[1], 0)
    angle, distance, x, y = zip(values, low, high, strict=True)
    match = np.maximum(scores, 0) ** 2 / np.maximum(np.sum(fit.mean**2, axis=1), 1e-300)
    return ReceptiveFields(
        Estimate(*angle, 360.0), Estimate(*distance), Estimate(*x), Estimate(*y), match
    )


def _described(centres: NDArray[Any]) -> Floats:
    angles = estimates.wrap(np.angle(centres, deg=True), 360)
    return np.stack([angles, np.abs(centres), centres.real, centres.imag])


class _Search:
    """Finds the best field on a coarse grid, and then on a fine one around it."""

    def __init__(self, basis: Field) -> None:
        self.count = _COARSE * _FINE
        x, y = basis.centres(self.count)
        size = max(basis.width, basis.height)
        fields = np.stack([basis.gaussians(x, y, share * size) for share in _SIZES], axis=2)
        fields /= np.linalg.norm(fields, axis=3, keepdims=True) + 1e-300
        is_seen = basis.is_stimulated(x, y)
        centres = x + 1j * y[:, None]
        coarse, self._near = [], []
        for row, column in np.ndindex(_COARSE, _COARSE):
            own = np.s_[row * _FINE : (row + 1) * _FINE, column * _FINE : (column + 1) * _FINE]
            if not is_seen[own].any():
                continue
            gaps = np.abs(centres[own] - centres[own].mean())[is_seen[own]]
            coarse.append(fields[own][is_seen[own]][gaps.argmin()])
            near = tuple(slice(max(each.start - 3, 0), each.stop + 3) for each in own)
            candidates = fields[near][is_seen[near]].reshape(-1, fields.shape[3])
            places = np.repeat(centres[near][is_seen[near]], len(_SIZES))
            self._near.append((candidates.T.astype(np.float32), places))
        self._coarse = np.concatenate(coarse).T.astype(np.float32)

    def best(self, coefficients: Floats) -> tuple[NDArray[np.complex128], Floats]:
        """Return each row's centre as x + iy, and its length along that field's coefficients."""
        unit = np.abs(coefficients).max(axis=1) + 1e-300
        rows = (coefficients / unit[:, None]).astype(np.float32)
        parents = np.concatenate(
            [(rows[part] @ self._coarse).argmax(axis=1) for part in chunks(len(rows), 1000)]
        ) // len(_SIZES)
        centres, scores = np.empty(len(rows), complex), np.empty(len(rows))
        order = np.argsort(parents, kind="stable")
        starts = np.searchsorted(parents[order], np.arange(1, len(self._near)))
        for (candidates, places), own in zip(self._near, np.split(order, starts), strict=True):
            for some in (own[part] for part in chunks(len(own), len(places))):
                products = rows[some] @ candidates
                best = products.argmax(axis=1)
                centres[some], scores[some] = places[best], products[np.arange(len(some)), best]
        return centres, scores * unit
