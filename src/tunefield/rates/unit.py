"""One unit's map, from its spikes to its summaries."""

import math
from dataclasses import dataclass

import numpy as np

from tunefield._util.arrays import Floats
from tunefield.components.likelihoods.counts.overdispersion import block_dispersion
from tunefield.components.likelihoods.counts.softplus import SoftplusCounts, relative_rate
from tunefield.components.priors.band_pass import BandPass
from tunefield.gmrf.envelope import Factor
from tunefield.rates import fields, histogram
from tunefield.rates.arena import Arena
from tunefield.rates.averaging import Mixture, Thoroughness, average_spectra
from tunefield.rates.variational import approximate, draw_maps
from tunefield.rates.visits import N_BLOCKS, Visits

_FOLDS = 5
_LINK_SCALE = 1.5  # over the rate at a typical spike. More overshoots, and less flattens peaks.
_LOOSENESS = 2  # how much wider the prior is under which a peak gets its upper bound
_WAVENUMBER_BY_WIDTH = 0.6  # a first guess, from the histogram's best blur


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitMap:
    """A unit's share of `RateMaps`, on the arena's bins.

    Attributes
    ----------
    moments
        (2, bins) the mean and sd of the map, before the link.
    numbers
        Its row of the unit table, but for what has intervals.
    draws
        (2, draws) of the peak rate and the spatial information.
    fields
        As `find_fields` gives them.
    """

    rate: Floats
    moments: Floats
    link_scale: float
    numbers: dict[str, float]
    draws: Floats
    fields: Floats
    is_settled: bool


def fit_unit(
    arena: Arena, visits: Visits, effort: Thoroughness, rng: np.random.Generator
) -> UnitMap:
    """Return a unit's map."""
    plain = visits.tally()
    spikes, seconds = (each.sum(axis=1) for each in plain)
    mean_rate, folds = (spikes.sum() + 0.5) / seconds.sum(), _folds(plain)
    width, histogram_gain, typical_rate = histogram.tune_histogram(arena, *folds)
    scale = _LINK_SCALE * max(typical_rate, mean_rate)
    weights = visits.weights(width, block_dispersion(*plain, arena.diffusion, width))
    weighted = visits.tally(weights)
    least = float(np.average(weights**2, weights=visits.seconds))
    dispersion = max(block_dispersion(*weighted, arena.diffusion, width), least)

    def data(without: int | None = None) -> SoftplusCounts:
        counts, exposure = (
            each[:, np.arange(N_BLOCKS) % _FOLDS != without].sum(axis=1) for each in weighted
        )
        return SoftplusCounts(counts, exposure, mean_rate, scale, dispersion)

    factor = Factor(arena.priors.envelope)
    mixture = average_spectra(
        arena.priors,
        data(),
        factor,
        effort,
        first_wavenumber=_WAVENUMBER_BY_WIDTH / width,
        least_wavenumber=math.pi / arena.diameter,
    )
    members = mixture.members
    rate = mixture.average([each.rate for each in members])
    mean = mixture.average([each.mean for each in members])
    variance = mixture.average([each.variance + (each.mean - mean) ** 2 for each in members])

    best = BandPass(arena.priors, members[0].spectrum, factor)
    held_out = [
        approximate(best, data(without=fold), members[0], factor, effort.tolerance)[0].rate
        for fold in range(_FOLDS)
    ]
    predicted = np.maximum(np.transpose(held_out), 1e-9 * mean_rate)
    gain = histogram.held_out_gain(folds[0], folds[1], predicted, histogram.flat_rates(*folds))
    to_bits = 1 / (math.log(2) * spikes.sum()) if spikes.any() else math.nan

    spectrum = best.spectrum._replace(amplitude=_LOOSENESS * best.spectrum.amplitude)
    loose = BandPass(arena.priors, spectrum, factor)
    undersmoothed = approximate(loose, data(), members[0], factor, effort.tolerance)[0]
    draws = fields.Draws(
        rate,
        scale * relative_rate(_draw_mixture(arena, mixture, factor, effort.draws, rng)),
        scale * relative_rate(draw_maps(loose, undersmoothed, factor, effort.draws, rng)),
    )
    peaks = draws.peak(np.flatnonzero(seconds))[1]
    information = fields.spatial_information(draws.rates, seconds)
    wavenumber = np.exp(mixture.average([np.log(each.spectrum.wavenumber) for each in members]))
    return UnitMap(
        rate=rate,
        moments=np.array([mean, np.sqrt(variance)]),
        link_scale=scale,
        numbers={
            "spikes": spikes.sum(),
            "mean_rate": spikes.sum() / seconds.sum(),
            "peak_rate": peaks[0],
            "held_out_bits": gain * to_bits,
            "gain_over_histogram": (gain - histogram_gain) * to_bits,
            "dispersion": dispersion,
            "wavelength": 2 * math.pi * arena.bin_size / float(wavenumber),
        },
        draws=np.array([peaks[1:], information if spikes.any() else math.nan * information]),
        fields=fields.find_fields(arena, draws, seconds),
        is_settled=mixture.is_settled,
    )


def _folds(blocks: tuple[Floats, Floats]) -> list[Floats]:
    return [each.reshape(len(each), -1, _FOLDS).sum(axis=1) for each in blocks]


def _draw_mixture(
    arena: Arena, mixture: Mixture, factor: Factor, count: int, rng: np.random.Generator
) -> Floats:
    """Return (count, bins) draws of the map. They come eight at a time, as a factor gives them."""
    marks = (np.arange(count) // 8 + rng.random()) / math.ceil(count / 8)
    shares = np.bincount(np.searchsorted(np.cumsum(mixture.weights)[:-1], marks))
    return np.concatenate(
        [
            draw_maps(BandPass(arena.priors, member.spectrum, factor), member, factor, share, rng)
            for member, share in zip(mixture.members, shares, strict=False)
            if share
        ]
    )
