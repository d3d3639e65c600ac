"""The reasons to distrust a finished fit, as records with codes. docs/fitting.md lists them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tunefield._util.arrays import Floats
from tunefield.components import registry
from tunefield.data import residuals
from tunefield.data.observations import Observations
from tunefield.data.sufficient import Statistics, summarize
from tunefield.errors import Caution
from tunefield.graphs.graph import Graph
from tunefield.model import Model
from tunefield.noise.counts import Overdispersion
from tunefield.posterior.fit import Fit

_COLLAPSED = 1e4  # a ν so large says that σ has sunk far below the noise that cells do have
_CELLS_CHECKED = 200
_OVERDISPERSED = 1.5


def review(
    fit: Fit, observations: Observations, statistics: Statistics, prior_graph: Graph
) -> Iterator[Caution]:
    """Yield each doubt about a fit, but for those about its input and its convergence."""
    if fit.stopped_early:
        draws = fit.settings["draws"]
        yield Caution(f"The fit was stopped early, after {draws:,} draws of each chain.", "stopped")
    if registry.family(fit.model).is_counts:
        if not fit.model.calibrated:
            yield from _shared_counts(observations, statistics, fit.graph)
        return
    if _has_collapsed(fit, statistics, prior_graph):
        yield Caution(
            "The map has collapsed towards a flat one, and its intervals may be far too narrow. "
            'With normalization="edges", the smoothing runs away on a graph with loops when the '
            'signal is weak. Use normalization="rank".',
            "collapsed",
        )
    cells = np.flatnonzero(statistics.is_noiseless())
    if len(cells) and fit.cell_noise_scales.max() >= _COLLAPSED:
        yield Caution(
            f"Some cells have no noise, as when their responses are all zero ({len(cells):,} in "
            f"all, the first in row {cells[0]}). They count as exact, and have drawn the noise "
            "level and the smoothing to nearly 0. If they were not measured, set them to NaN.",
            "noiseless-cells",
            cells,
        )
    if lacks_baseline := list(_missing_baseline(observations)):
        yield from lacks_baseline
    elif fit.model.calibrated:
        if fit.settings["noise"]["source"] == "neighbours":
            yield Caution(
                "The design leaves no residuals to learn the noise from. It was assumed to be "
                "independent between cells, and its size was taken from the differences between "
                "neighbours. If cells share noise, the intervals are too narrow. Add repeats.",
                "assumed-noise",
            )
    elif not residuals.is_noise_free(statistics):  # rounding errors may well be correlated
        plain = summarize(observations) if fit.model.noise == "repeats" else statistics
        found = residuals.correlations(observations, plain, fit.graph, sources=False)
        yield from correlated_noise(found, fit.model.factors > 0, fit.model.autoregressive)


def review_counts(model: Model, found: Overdispersion) -> Iterator[Caution]:
    """Say so if overdispersion is not allowed for, or could hardly be measured."""
    if not model.calibrated and (factor := found.factors.mean()) > _OVERDISPERSED:
        yield Caution(
            f"The counts vary about {factor:.1f} times as much as the likelihood allows. That can "
            "speckle the map, and make its intervals too narrow. calibrated=True allows for it.",
            "overdispersed",
        )
    elif model.calibrated and found.source != "blocks":
        outcome = "could not be measured, and was not allowed for"
        if found.source == "neighbours":
            outcome = "was taken from differences between neighbours, which miss noise they share"
        yield Caution(
            f"The design leaves no residuals, so the overdispersion {outcome}. The intervals may "
            "be too narrow. Give the counts of several blocks of time as trials, or for spikes and "
            "positions use tf.rate_maps.",
            "assumed-noise",
        )


def _shared_counts(
    observations: Observations, statistics: Statistics, graph: Graph
) -> Iterator[Caution]:
    """Count models take trials and cells as independent. statistics are those of the counts."""
    if not residuals.freedom(statistics).any():
        return
    exposure, labels = observations.exposure, residuals.stimulus_labels(observations)
    rates = observations.responses / (
        1.0 if exposure is None else np.where(exposure, exposure, np.nan)
    )
    # Rates are not linear in the design, and neighbours share what least squares misses of them.
    if 3 * (labels.max() + 1) <= len(labels):
        for label in range(labels.max() + 1):
            own = rates[:, labels == label]
            means = np.nansum(own, axis=1) / np.maximum(np.isfinite(own).sum(axis=1), 1)
            rates[:, labels == label] = own - means[:, None]
    observations = replace(observations, responses=rates)
    yield from correlated_noise(
        residuals.correlations(observations, summarize(observations), graph)
    )


def correlated_noise(
    found: residuals.Correlations, allows_shared: bool = False, allows_serial: bool = False
) -> Iterator[Caution]:
    """Yield the doubts that correlated residuals raise, unless the model allows for them."""
    if found.neighbours > 0 and not allows_shared:
        yield Caution(
            f"Neighbours' residuals are correlated (r = {found.neighbours:.2f}). Shared noise can "
            "look like a map, and it makes the intervals too narrow. "
            "calibrated=True allows for it.",
            "shared-noise",
        )
    if found.trials > 0 and not allows_serial:
        yield Caution(
            f"Residuals are correlated from one trial to the next (r = {found.trials:.2f}), which "
            "can make the intervals too narrow.",
            "serial-noise",
        )


def _missing_baseline(observations: Observations) -> Iterator[Caution]:
    """Say so if most of what passes for noise is a constant in each cell."""
    some = observations.take(slice(None, None, observations.n_cells // _CELLS_CHECKED + 1))
    nuisance = some.nuisance
    widened = np.concatenate([nuisance, np.ones((*nuisance.shape[:-1], 1))], axis=-1)
    parts = summarize(some), summarize(replace(some, nuisance=widened))
    before, after = ((part.degrees - part.rank).sum() for part in parts)
    if not 30 <= after < before or parts[0].is_noiseless().all():
        return
    if parts[0].residual.sum() / before <= 2 * parts[1].residual.sum() / after:
        return
    yield Caution(
        "The responses have a baseline, but the design has no constant column, so the baseline "
        "counts as noise. Give nuisance=np.ones((n_trials, 1)), or use a design from tf.designs.",
        "missing-baseline",
    )


def _has_collapsed(fit: Fit, statistics: Statistics, graph: Graph) -> bool:
    """Return whether a fit that learnt λ under normalization="edges" has lost its map.

    Either it has next to no degrees of freedom beyond a flat map's, or its draws vary from cell
    to cell less than half as much as the data say that the true map does. Variation is measured
    by Gᵢ/(σνᵢ)², in which noise adds 1 to each coefficient of least squares.
    """
    model, mean, covariance = fit.model, fit.mean, fit.covariance
    learnt = model.smoothing in (None, "em")
    if model.normalization != "edges" or graph.n_edges == graph.rank or not learnt:
        return False
    noise_variances = np.mean(fit.trace["noise_sd"] ** 2) * fit.cell_noise_scales**2
    grams, level, n_known = statistics.cell_grams(), mean.mean(axis=0), statistics.rank.sum()

    def variation(coefficients: Floats) -> float:
        gaps = (coefficients - level) / np.sqrt(noise_variances)[:, None]
        return np.einsum("cj,cjk,ck->", gaps, grams, gaps)

    degrees = np.einsum("cjk,cjk,c->", grams, covariance, 1 / noise_variances)
    flat_degrees = mean.shape[1] * (graph.n_cells - graph.rank)
    if degrees - flat_degrees < 0.01 * (n_known - flat_degrees):
        return True
    drawn, signal = variation(mean) + degrees, variation(statistics.least_squares) - n_known
    chance = np.sqrt(2 * n_known + 4 * drawn)  # the sd of signal, if the fit were right
    return bool(drawn < min(signal / 2, signal - 3 * chance))
