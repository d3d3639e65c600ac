"""What a cell's neighbours lead one to expect of it, made independent of its own noise.

A smoothed map is no test of one cell: an untuned cell among tuned ones looks tuned in it. But a
guess that is independent of the cell's noise may choose where a test of its own trials looks, and
how much it weighs, and the test stays valid whatever the neighbours' truth.
"""

from typing import Any

import numpy as np
from scipy import special

from tunefield._util.arrays import Floats
from tunefield.gmrf.spectra import Spectrum, spectrum_of
from tunefield.graphs.graph import Graph

_LEAST_CELLS = 30
_CHANCE = 1e-3  # that noise alone passes for signal in one band
_LARGEST = 4.0  # score of a cell in others' guesses, so that a few strong cells do not decide them


def expected_scores(scores: Floats, maps: Any, degrees: float, graph: Graph) -> Floats:
    """Return (cells, d) guesses of the means of scores, whose noise has variance 1.

    maps are samples of that noise that are worth so many degrees. Without any there is no guess.
    """
    if graph.n_cells < _LEAST_CELLS or not graph.rank or not len(maps):
        return np.zeros_like(scores)
    spectrum = spectrum_of(graph, 1)
    clipped = limited(scores).T.astype(np.float32, order="C")
    noise = maps.astype(np.float32)
    gains = _wiener_gains(spectrum, clipped, noise, degrees)
    if not gains.any():
        return np.zeros_like(scores)
    leak = _leak(noise, spectrum.filter(gains, noise))
    guesses = (spectrum.filter(gains, clipped) - leak * clipped).astype(np.float64)
    slope = np.sum(guesses * clipped) / (np.sum(guesses**2) + 1e-300)
    return guesses.T * np.clip(slope, 0, 4)


def limited(scores: Floats) -> Floats:
    """Return (cells, d) scores, with the large ones shortened to what a guess is made of."""
    sizes = np.sqrt(np.mean(scores**2, axis=1, keepdims=True))
    return scores * (_LARGEST / np.maximum(sizes, _LARGEST))


def _wiener_gains(spectrum: Spectrum, values: Any, noise: Any, degrees: float) -> Floats:
    """Return (nodes,) gains that pass the bands in which the values clearly exceed the noise."""
    power, samples = spectrum.power(values).mean(axis=0), spectrum.power(noise)
    level = samples.mean(axis=0) + 1e-9
    # A band that a few patterns fill varies more than its number of eigenvectors suggests.
    spread = samples.var(axis=0, ddof=1) if len(samples) > 3 else 2 * level**2
    counts = np.clip(2 * level**2 / (spread + 1e-300), 1, np.maximum(spectrum.counts, 1))
    most = special.fdtri(counts * len(values), counts * degrees, 1 - _CHANCE)
    signal = np.where(power > most * level, power - level, 0) / np.maximum(spectrum.counts, 1)
    # What even the finest bands hold is each cell's own, and says nothing of its neighbours.
    own = np.quantile(signal, 0.3, weights=spectrum.counts, method="inverted_cdf")
    total = signal + level / np.maximum(spectrum.counts, 1)
    return spectrum.at_nodes(np.maximum(signal - own, 0) / total)


def _leak(noise: Any, smoothed: Any) -> Floats:
    """Return (cells,) the regression of smoothed noise on each cell's own, by empirical Bayes."""
    squares = np.einsum("kc,kc->c", noise, noise, dtype=np.float64) + 1e-6
    products = np.einsum("kc,kc->c", noise, smoothed, dtype=np.float64)
    slopes, pooled = products / squares, products.sum() / squares.sum()
    left = np.einsum("kc,kc->c", smoothed, smoothed, dtype=np.float64) - slopes * products
    errors = left.mean() / max(len(noise) - 1, 1) / squares
    spread = max(np.average((slopes - pooled) ** 2 - errors, weights=squares**2), 0)
    return pooled + spread / (spread + errors + 1e-300) * (slopes - pooled)
