"""What each cell's own trials say, with no prior: all that a test needs, small enough to store."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats
from tunefield._util.linalg import chunks, stacked, stride
from tunefield.data.observations import Observations
from tunefield.data.residuals import freedom
from tunefield.data.sufficient import Statistics
from tunefield.gmrf.factorization import one_thread
from tunefield.graphs.graph import Graph
from tunefield.noise.growth import growth_of
from tunefield.noise.measurement import Noise, measure_noise

_SAMPLE, _SILENCE_SAMPLE = 50_000, 500
_LEAST_OWN_SHARE = 0.02  # of a moderated variance; a smaller one cannot be told from 0


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """Least squares and its noise: a cell's estimate has the covariance variance·gram⁻¹.

    Attributes
    ----------
    estimate
        (cells, m) least squares, after whitening in time.
    gram
        (m, m), or one for each cell, which may be singular.
    variances
        (cells,) infinite where a cell has no data.
    degrees
        (cells,) the freedom behind each variance.
    maps
        (maps, cells) samples of the noise at variance 1. There are none without residuals.
    contrasts
        (maps, cells) more samples, from the differences between groups of trials, if any.
    map_degrees
        How many independent maps the first kind is worth.
    source
        What the noise was measured on, as in `Noise`, or "model" if it was taken from a fit.
    slopes
        (cells,) the variance's relative rise for each unit of response. Empty if there is none.
    sandwiches
        (1 + m, m, m) the covariance under even noise, and its rise with each slope·coefficient.
    """

    estimate: Floats
    gram: Floats
    variances: NDArray[np.floating]
    degrees: NDArray[np.floating]
    maps: NDArray[np.floating]
    contrasts: NDArray[np.floating]
    map_degrees: float
    source: str
    slopes: Floats = field(default_factory=lambda: np.empty(0))
    sandwiches: Floats = field(default_factory=lambda: np.empty(0))

    def of(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """Return (cells, d) sums of coefficients, their covariance at variance 1, and variances.

        A variance is infinite where the cell's own trials do not determine the sums.
        """
        sizes = np.sqrt(stacked(self.gram).mean(axis=0).diagonal())
        sizes = np.where(sizes > 0, sizes, 1)
        values, vectors = np.linalg.eigh(self.gram / np.outer(sizes, sizes))
        is_seen, along = values > 1e-10 * values[..., -1:], (rows / sizes) @ vectors
        inverses = np.divide(1, values, out=np.zeros_like(values), where=is_seen)
        covariance = (along * inverses[..., None, :]) @ along.mT
        unseen = np.einsum("...dj,...j->...d", along**2, ~is_seen) / np.sum(along**2, axis=-1)
        is_known = (unseen < 1e-10).all(axis=-1)
        covariance = np.where(is_known[..., None, None], covariance, np.eye(len(rows)))
        sums = np.einsum("cj,dj->cd", self.estimate, rows)
        return sums, covariance, np.where(is_known, self.variances, np.inf)

    def widened(self, rows: Floats, are_zero: bool = False) -> tuple[Floats, Floats, Floats]:
        """Return what `of` does, but wider along the stimuli on which a cell is noisiest.

        are_zero takes the noise that the cell would have if the sums were 0, as in a score test.
        """
        sums, covariance, variances = self.of(rows)
        if not len(self.slopes):
            return sums, covariance, variances
        parts, estimate = rows @ self.sandwiches @ rows.T, self.estimate
        if are_zero:
            estimate = estimate - sums @ np.linalg.solve(parts[0], rows @ self.sandwiches[0])
        uneven = parts[0] + np.tensordot(self.slopes[:, None] * estimate, parts[1:], 1)
        roots = np.linalg.cholesky(covariance)
        # Measured against the fullest cell, as the sandwiches know of no gaps.
        fullest = np.einsum("cjj->c", stacked(covariance))
        if covariance.ndim == 3:
            fullest = np.where(np.isfinite(variances), fullest, np.inf)
        white = np.linalg.inv(stacked(roots)[fullest.argmin()])
        ratios, axes = np.linalg.eigh(white @ uneven @ white.T)
        roots = roots @ (axes * np.sqrt(np.maximum(ratios, 1))[:, None, :])
        return sums, roots @ roots.mT, variances


def measure_evidence(
    observations: Observations, graph: Graph, threads: int, statistics: Statistics | None = None
) -> Evidence:
    """Return the evidence in some data. With an exposure, it concerns the rates.

    statistics are those of data without an exposure, if they are at hand.
    """
    if (exposure := observations.exposure) is not None:
        # Weighted, since a short trial's rate is the noisier.
        weights = np.sqrt(exposure.mean(axis=0) / exposure.mean())
        observations = replace(
            observations,
            responses=observations.responses * weights / np.where(exposure, exposure, np.nan),
            design=observations.design * weights[:, None],
            nuisance=observations.nuisance * weights[:, None],
            conditions=observations.conditions if np.ptp(weights) == 0 else None,
            exposure=None,
        )
    return evidence_of(measure_noise(observations, graph, threads, statistics))


def evidence_of(noise: Noise) -> Evidence:
    """Return the evidence in measured noise. A wild cell has its own, though no part in the map."""
    statistics, own, wild = noise.statistics, noise.own, noise.own_cells
    assert statistics.noise_variances is not None and noise.unmoderated is not None
    estimate, gram = statistics.least_squares, statistics.gram
    with np.errstate(divide="ignore"):
        multiples = 1.0 if statistics.multiplicity is None else statistics.multiplicity
        variances = np.where(statistics.rank > 0, statistics.noise_variances / multiples, np.inf)
    degrees = _moderated_degrees(statistics.noise_variances, *noise.unmoderated)
    if len(wild) and (freedom(own) > 0).all() and own.residual.all():
        estimate, degrees[wild] = estimate.copy(), freedom(own)
        estimate[wild], variances[wild] = own.least_squares, own.residual / freedom(own)
        if gram.ndim == 3:
            gram = gram.copy()
            gram[wild] = own.gram
        elif own.multiplicity is not None:
            variances[wild] /= own.multiplicity
    none = np.empty((0, len(variances)), np.float32)
    maps, map_degrees, contrasts = noise.samples or (none, 0, None)
    between = none if contrasts is None else contrasts.mT.reshape(-1, len(variances))
    if (factors := _for_rare_events(noise)) is not None:
        variances, scales = variances * factors, 1 / np.sqrt(factors)
        maps, between = ((each * scales).astype(np.float32) for each in (maps, between))
    evidence = Evidence(
        estimate,
        gram,
        variances,
        degrees,
        maps.clip(-1e4, 1e4).astype(np.float16),
        between.clip(-1e4, 1e4).astype(np.float16),
        map_degrees=float(min(map_degrees, len(maps))),
        source=noise.source,
    )
    with one_thread():
        growth = growth_of(noise)
    return evidence if growth is None else replace(evidence, slopes=growth[0], sandwiches=growth[1])


def _for_rare_events(noise: Noise) -> Floats | None:
    """Return (cells,) factors on the variances of cells that are silent on most trials, if any are.

    A few events that happen to share a stimulus leave next to no residual. So such a cell's noise
    is at least all of its variance, as in a score test.
    """
    responses, statistics = noise.observations.responses, noise.statistics

    def is_rare(rows: Any) -> Any:
        ties = rows == np.fmin.reduce(rows, axis=1, keepdims=True)
        return ties.sum(axis=1) > np.maximum(np.isfinite(rows).sum(axis=1) / 2, 1)

    cells = np.flatnonzero(statistics.rank > 0)
    if not is_rare(responses[cells[:: stride(len(cells), _SILENCE_SAMPLE)]]).any():
        return None
    flags = np.concatenate([is_rare(responses[part]) for part in chunks(*responses.shape)])
    fitted = statistics.quadratic_forms(statistics.least_squares, statistics.least_squares)
    total = (statistics.residual + fitted) / np.maximum(statistics.degrees, 1)
    assert statistics.noise_variances is not None
    return np.maximum(flags * total / statistics.noise_variances, 1)


def _moderated_degrees(variances: Floats, own: Floats, degrees: Floats) -> NDArray[np.float32]:
    """Return (cells,) the freedom of moderated variances.

    With d degrees of its own and d₀ from the prior, own / moderated is a scaled beta variable of
    variance 2d₀ / (d·(d + d₀ + 2)). An error that all cells share adds nothing to that scatter, so
    it rightly earns no freedom.
    """
    cells = np.flatnonzero(degrees > 0)
    cells = cells[:: stride(len(cells), _SAMPLE)]
    if len(cells) < 2:
        return np.maximum(degrees, 1).astype(np.float32)
    ratios, counts = own[cells] / variances[cells], degrees[cells]
    scatter = np.mean(counts * (ratios - np.average(ratios, weights=counts)) ** 2) / 2
    share = max(1 - scatter, _LEAST_OWN_SHARE, 1 / len(cells))
    borrowed = (np.median(counts) + 2) * (1 / share - 1)
    return np.maximum(degrees + borrowed, 1).astype(np.float32)
