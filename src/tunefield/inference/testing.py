"""Each cell's p value, and control of the false discovery rate."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tunefield._util.arrays import Floats
from tunefield._util.linalg import stride
from tunefield.graphs.graph import Graph
from tunefield.graphs.topology import neighbour_pairs
from tunefield.inference.guidance import expected_scores, limited

_TINY = 1e-300
_UNGUIDED, _EVEN = 0.08, 0.25  # the shares of a test, and of the weight, that ignore the neighbours
# A lone find needs a third of the usual p value, as it rests on a far tail, where real noise is
# not Gaussian. Many finds hardly feel that.
_LONE = 2
# The guidance's filter is learned from the same data, and so favours cells with lucky neighbours.
# Weights shrink by this much for each unit of the neighbours' noise correlation.
_SLACK, _SAMPLE = 0.8, 5000
_MOST_SHIFT, _LEAST_SPREAD = 2.5, 0.3


class Scores(NamedTuple):
    """Estimates over their standard errors: for each cell, a t variable in d dimensions.

    Attributes
    ----------
    values
        (cells, d).
    ranks
        (cells,) the dimensions that a cell's trials determine. With none, it is not tested.
    degrees, maps, map_degrees
        As in `Evidence`.
    """

    values: Floats
    ranks: Any
    degrees: Any
    maps: Any
    map_degrees: float


def any_direction(scores: Scores, graph: Graph) -> tuple[Floats, Floats]:
    """Return (cells,) p values and weights for "the mean of a cell's scores is 0"."""
    values, ranks = scores.values, scores.ranks
    d, squares = values.shape[1], np.einsum("cj,cj->c", values, values)
    counts = np.maximum(ranks, 1)
    own = np.maximum(special.fdtrc(counts, scores.degrees, squares / counts), _TINY)
    # Stretched along their radius, the scores of an untuned cell are exactly Gaussian.
    radii = -2 * np.log(own) if d == 2 else special.chdtri(d, own)
    normal = values * np.sqrt(radii / (squares + _TINY))[:, None]
    expected = expected_scores(normal, scores.maps, scores.map_degrees, graph)
    sizes = np.sqrt(np.einsum("cj,cj->c", expected, expected))
    # The likelihood ratio against N(expected, (1 + spread)·I) rises with |scores + shift|.
    misses = np.sum((limited(normal) - expected) ** 2, axis=1)[ranks > 0]
    spread = np.median(misses) / special.chdtri(d, 0.5) - 1 if len(misses) else 0
    shift = expected / np.maximum(max(spread, _LEAST_SPREAD), sizes / _MOST_SHIFT)[:, None]
    cells, p_values = np.flatnonzero((sizes > 0) & (ranks == d)), own.copy()
    if len(cells):
        shift, moved = shift[cells], (normal + shift)[cells]
        guided = 1 + 1e-12 - special.chndtr(np.sum(moved**2, axis=1), d, np.sum(shift**2, axis=1))
        p_values[cells] = np.minimum(guided / (1 - _UNGUIDED), own[cells] / _UNGUIDED)
    return p_values.clip(_TINY, 1), _weights(sizes, scores, graph)


def upward(scores: Scores, graph: Graph) -> tuple[Floats, Floats]:
    """Return (cells,) p values and weights for "the mean of a cell's one score is at most 0"."""
    is_tested = scores.ranks > 0
    p_values = special.stdtr(scores.degrees, -scores.values[:, 0]).clip(_TINY, 1 - 1e-16)
    normal = -special.ndtri(p_values)[:, None]
    expected = expected_scores(normal, scores.maps, scores.map_degrees, graph)[:, 0]
    return np.where(is_tested, p_values, 1), _weights(np.maximum(expected, 0), scores, graph)


def _weights(sizes: Floats, scores: Scores, graph: Graph) -> Floats:
    """Return weights of mean at most 1, which are larger where the neighbours promise an effect."""
    is_tested = scores.ranks > 0
    promise = is_tested * sizes**4 / (1 + sizes**4)
    if not promise.any():
        return 1.0 * is_tested
    pairs = neighbour_pairs(graph)
    ends = scores.maps[:, pairs[:: stride(len(pairs), _SAMPLE)].T].astype(np.float64)
    shared = np.mean(ends[:, 0] * ends[:, 1]) - np.mean(ends.mean(axis=(1, 2)) ** 2)
    weights = is_tested * (_EVEN + (1 - _EVEN) * promise / promise[is_tested].mean())
    return weights / (1 + _SLACK * max(shared, 0))


def q_values(p_values: Floats, weights: Floats, rate: float) -> Floats:
    """Return those of the two-stage step-up procedure at this rate, with weighted hypotheses.

    The first stage estimates the weight on true nulls (Benjamini, Krieger and Yekutieli, 2006;
    Genovese, Roeder and Wasserman, 2006). No q value is below its p value.
    """
    q, cells = np.ones(len(p_values)), np.flatnonzero(weights)
    if not len(cells):
        return q
    weighted = p_values[cells] / weights[cells]
    order, ranks = np.argsort(weighted), np.arange(1.0, len(cells) + 1)
    cells, bounds = cells[order], weighted[order] * len(cells) * (ranks + _LONE) / ranks**2
    first = (1 + rate) * np.minimum.accumulate(bounds[::-1])[::-1]
    left = max(float(np.average(first > rate, weights=weights[cells])), rate)
    q[cells] = np.clip(first * left, p_values[cells], 1)
    return q
