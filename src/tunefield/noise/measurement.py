"""The noise as the residuals show it. Each residual map is a sample of it, correlation and all."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

from tunefield._util.arrays import Floats
from tunefield.data.identifiability import unidentified_cells
from tunefield.data.observations import Observations
from tunefield.data.residuals import freedom
from tunefield.data.sufficient import Statistics, summarize
from tunefield.errors import Caution
from tunefield.gmrf.factorization import one_thread
from tunefield.gmrf.spectra import Spectrum, spectrum_of
from tunefield.graphs.graph import Graph
from tunefield.graphs.topology import Cells
from tunefield.noise import levels, serial
from tunefield.noise.residual_maps import Residuals, Singles
from tunefield.noise.screening import screen
from tunefield.noise.whitening import whitened

_MAP_VALUES, _FEWEST_MAPS, _MOST_MAPS = 2**21, 16, 64
_MOST_WIDENING = 10
_SLIGHT, _CHANCE = 1.15, 1e-4  # a band's power over white noise's, and the chance of more


@dataclass(eq=False, repr=False)
class Noise:
    """Data that are ready to fit, and their noise. It follows from the data alone, with no seed.

    Attributes
    ----------
    observations
        The data, with any bad trials and values missing.
    least_squares
        (cells, m) the ordinary least squares of those.
    statistics
        Those to fit, with `noise_variances`: whitened in time, and without the cells set aside.
    own_cells, own
        The wild cells, which are no part of the map, and their statistics.
    source
        What the noise was measured on: "repeats" of conditions, "residuals", or where there are
        none, the differences between "neighbours".
    autocorrelations
        Those at lags 1 to 3 that were whitened away, or None.
    maps
        (maps, cells) samples of the noise in least squares, each cell's scaled to variance 1. None
        if cells share no noise.
    degrees
        How many independent maps those are worth.
    contrasts
        (contrasts, cells, m) differences between the groups' least squares, scaled so that they
        should be as large as the noise. They show what changes from run to run.
    unmoderated
        (cells,) each cell's own variance and its degrees, which noise_variances were made from.
    samples
        The maps, degrees and contrasts, even if they share too little for a fit to allow for. A
        test adds up many cells, so that little can still decide it.
    """

    observations: Observations
    graph: Graph
    threads: int
    least_squares: Floats
    statistics: Statistics
    own_cells: Cells
    own: Statistics
    source: Literal["repeats", "residuals", "neighbours"] = "residuals"
    autocorrelations: Floats | None = None
    maps: Singles | None = None
    degrees: float = np.inf
    contrasts: Singles | None = None
    cautions: list[Caution] = field(default_factory=list)
    unmoderated: tuple[Floats, Floats] | None = None
    samples: tuple[Singles, float, Singles | None] | None = None

    @cached_property
    def spectrum(self) -> Spectrum:
        return spectrum_of(self.graph, self.threads)

    @property
    def some_maps(self) -> Singles:
        """As many of the maps as their spectrum needs."""
        assert self.maps is not None
        return self.maps[: max(_MAP_VALUES // self.graph.n_cells, 4)]

    @cached_property
    def band_power(self) -> Floats:
        """(bands,) their mean power."""
        return self.spectrum.power(self.some_maps).mean(axis=0)

    @cached_property
    def widening(self) -> float:
        """Roughly by how much calibration will multiply the variance of a well-smoothed map.

        About half of that variance is noise, from the smoothest fiftieth of the spectrum.
        """
        if self.maps is None:
            return 1.0
        counts = self.spectrum.counts
        bands = np.searchsorted(np.cumsum(counts), max(counts.sum() / 50, 4)) + 1
        ratio = self.band_power[:bands].sum() / counts[:bands].sum()
        return float(np.clip((1 + ratio) / 2, 1, _MOST_WIDENING))

    @cached_property
    def proportional(self) -> Statistics | None:
        """The statistics with each precision a multiple of one matrix, if that loses little."""
        found = self.statistics.proportional()
        return None if found is None or unidentified_cells(found, self.graph).any() else found

    def statistics_for(self, noise: str) -> Statistics:
        """Return the statistics that a model with this kind of noise fits."""
        return self.proportional or self.statistics if noise == "measured" else self.statistics


def measure_noise(
    observations: Observations,
    graph: Graph,
    threads: int,
    statistics: Statistics | None = None,
    *,
    calibrated: bool = True,
) -> Noise:
    """Return each cell's noise level and, if calibrated, what is needed to allow for the rest."""
    statistics, cautions = statistics or summarize(observations), []
    wild = aside = np.empty(0, np.intp)
    if calibrated:
        found = screen(observations, statistics, graph)
        observations, statistics, cautions = found.observations, found.statistics, found.cautions
        wild, aside = found.wild, np.union1d(found.wild, found.constant)
    noise = Noise(
        observations, graph, threads, statistics.determined_least_squares(), statistics, wild,
        statistics.take(wild), cautions=cautions,
    )  # fmt: skip
    usable = freedom(statistics.without(aside)) * (statistics.residual > 0)
    if 4 * usable.sum() >= np.count_nonzero(statistics.rank) and usable.any():
        with one_thread():
            variances = _from_residuals(noise, usable > 0, calibrated)
    else:
        noise.source = "neighbours"
        measured = levels.neighbour_residuals(statistics.without(aside), graph)
        variances, noise.unmoderated = levels.noise_variances(*measured, graph), measured
    if not (variances > 0).all():  # nothing shows any noise
        variances = np.full(graph.n_cells, 1e-12 * (statistics.response_variance or 1))
    noise.own = noise.statistics.take(wild)
    noise.statistics = replace(noise.statistics.without(aside), noise_variances=variances)
    if noise.maps is not None:
        noise.samples = noise.maps, noise.degrees, noise.contrasts
        if not _is_shared(noise):
            noise.maps, noise.contrasts, noise.degrees = None, None, np.inf
    return noise


def _from_residuals(noise: Noise, is_usable: NDArray[np.bool_], calibrated: bool) -> Floats:
    """Return the variances, after whitening the statistics and making the maps."""
    data, plain = noise.observations, noise.statistics
    residuals = Residuals(data, plain, is_usable)
    noise.source = "repeats" if residuals.has_repeats else "residuals"
    series = contrasts = np.empty((data.n_trials, 0))
    if calibrated:
        found = serial.autocorrelations(residuals.sample(), residuals.basis, residuals.runs)
        if found is not None:
            noise.autocorrelations, whitener = found, residuals.runs.whitener(found)
            noise.statistics = summarize(whitened(data, plain, whitener))
            residuals.whiten(whitener)
        count = int(np.clip(_MAP_VALUES // data.n_cells, _FEWEST_MAPS, _MOST_MAPS))
        is_coloured, ratios = residuals.is_coloured(), residuals.unevenness()
        series = residuals.series(count, is_coloured, ratios is not None)
        contrasts = residuals.contrasts()

    maps, squares, n_missing = residuals.reduce(np.hstack([series, contrasts]))
    # The kernel's residual is exact for any gaps and designs, but knows no repeats.
    is_odd = (n_missing > 0.1 * residuals.degrees) | (data.design.ndim == 3)
    degrees = np.where(is_odd, freedom(noise.statistics), residuals.degrees - n_missing) * is_usable
    own = np.where(is_odd, noise.statistics.residual, squares) / np.maximum(degrees, 1)
    degrees = degrees * residuals.efficiency()
    variances = levels.noise_variances(own, degrees, noise.graph)
    noise.unmoderated = own, degrees
    if not calibrated:
        return variances

    count = series.shape[1]
    noise.degrees = float(np.sum(series**2) ** 2 / np.sum((series.T @ series) ** 2))
    if ratios is not None:
        _reshape(noise, residuals.design, ratios, maps, count)
    if is_coloured or ratios is not None:  # the noise that the design picks up is what counts
        shares = np.einsum("kc,kc->c", maps[:count], maps[:count]) / count
        noise.unmoderated = own * shares, np.minimum(degrees, noise.degrees)
        variances = levels.moderated(*noise.unmoderated, variances)
    maps *= np.sqrt(own / variances).astype(np.float32)
    # A cell without residuals is taken to share nothing.
    shape = len(maps), np.count_nonzero(degrees == 0)
    maps[:, degrees == 0] = np.random.default_rng(0).standard_normal(shape, np.float32)
    noise.maps = maps[:count]
    if len(maps) > count:
        noise.contrasts = maps[count:].reshape(-1, data.n_coefficients, data.n_cells).mT
    return variances


def _reshape(noise: Noise, design: Floats, ratios: Floats, maps: Singles, count: int) -> None:
    """Give least squares the precision that uneven noise leaves it, and scale the maps to match.

    The trials are not reweighted, as that would change what is estimated where the design is rough.
    """
    root, (values, axes) = np.linalg.cholesky(design.T @ design), np.linalg.eigh(ratios)
    change = root @ (axes / np.sqrt(values)) @ axes.T @ np.linalg.inv(root)
    noise.statistics = replace(noise.statistics, gram=change @ noise.statistics.gram @ change.T)
    maps[:count] /= np.sqrt(values.mean())
    turn = np.linalg.solve(root, np.linalg.cholesky(change @ root @ root.T @ change.T))
    contrasts = maps[count:].reshape(-1, len(root), maps.shape[1])
    contrasts[:] = turn.T @ contrasts


def _is_shared(noise: Noise) -> bool:
    """Return whether some band of the noise is stronger than if cells were independent."""
    maps = noise.some_maps
    level = float(np.mean(np.square(maps), dtype=np.float64))
    if noise.contrasts is not None:
        count = noise.contrasts.size
        most = max(_SLIGHT, special.chdtri(count, _CHANCE) / count)
        if np.mean(np.square(noise.contrasts), dtype=np.float64) > most * level:
            return True
    # Sums over the lowest bands catch noise that is weak, but shared widely.
    power, counts = noise.band_power / level, noise.spectrum.counts
    power, counts = (np.append(each, np.cumsum(each)) for each in (power, counts))
    ratios, degrees = power / (counts + 1e-9), counts * min(len(maps), noise.degrees)
    is_strong = ratios > np.maximum(_SLIGHT, special.chdtri(degrees, _CHANCE) / (degrees + 1e-9))
    return bool((is_strong & (counts > 0.5)).any())
