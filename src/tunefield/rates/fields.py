"""What is reported of a map: its spatial information and its fields, in each draw.

References
----------
.. [1] Skaggs, McNaughton, Gothard and Markus (1993). An information-theoretic approach to
   deciphering the hippocampal code. NIPS 5.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from tunefield._util.arrays import Floats
from tunefield.rates.arena import Arena

_LEAST_PEAK = 0.2  # of the unit's
# By how many posterior sds the rate in a field must exceed the rate elsewhere. A flat map has
# bumps by chance, so the unit's best field has the higher bar.
_LEAST_SCORE, _LEAST_BEST_SCORE = 2.0, 3.3


class Draws(NamedTuple):
    """A map's mean rates, (draws, bins) draws, and as many under a looser prior."""

    mean: Floats
    rates: Floats
    loose: Floats

    def peak(self, bins: NDArray[np.intp]) -> tuple[np.intp, Floats]:
        """Return the highest of some bins, and its mean rate followed by values that bound it.

        The true peak is at least the rate in that bin, so those draws give the lower quantiles.
        Smoothing flattens a peak and may misplace it, so the upper ones are of the highest rate
        in each loose draw.
        """
        top, half = bins[self.mean[bins].argmax()], len(self.rates) // 2
        lower, upper = np.sort(self.rates[:, top]), np.sort(self.loose[:, bins].max(axis=1))
        return top, np.r_[self.mean[top], lower[:half], np.maximum(lower, upper)[half:]]


def spatial_information(rates: Floats, seconds: Floats) -> Floats:
    """Return the bits per spike of (draws, bins) rates."""
    shares = seconds / seconds.sum()
    relative = rates / np.einsum("db,b->d", rates, shares)[:, None]
    return np.einsum("db,b->d", relative * np.log2(relative), shares)


def find_fields(arena: Arena, draws: Draws, seconds: Floats) -> Floats:
    """Return (fields, 2 + dims, 1 + draws) peak rates, sizes and centres, highest field first.

    A field is the connected bins above half of a peak, if they hold no higher one. The first
    value of each is the mean map's.
    """
    rate, is_visited = draws.mean, seconds > 0
    summits = _summits(arena, rate)
    heights = np.zeros(len(rate))  # of each summit, the highest visited bin that climbs to it
    np.maximum.at(heights, summits[is_visited], rate[is_visited])
    expected = np.einsum("db,b->d", draws.rates, seconds)
    is_free, fields, best = np.ones(len(rate), bool), [], 0.0
    for summit in np.argsort(-heights, kind="stable"):
        if heights[summit] < _LEAST_PEAK * heights.max():
            break
        if not is_free[summit]:
            continue
        above = np.flatnonzero(rate > heights[summit] / 2)
        parts = connected_components(arena.links[above][:, above], directed=False)[1]
        field = above[parts == parts[np.searchsorted(above, summit)]]
        is_new, is_free[field] = is_free[field].all(), False
        share = seconds[field].sum() / seconds.sum()
        if not is_new or share > 0.999:
            continue
        within = np.einsum("db,b->d", draws.rates[:, field], seconds[field])
        excess = np.log(within / (share * expected))
        if (score := excess.mean() / excess.std()) >= _LEAST_SCORE:
            basin = np.flatnonzero(
                np.isin(summits, summits[field]) & (arena.is_explored | is_visited)
            )
            fields.append(_measure(arena, draws, basin, is_visited))
            best = max(best, score)
    shape = -1, 2 + arena.centres.shape[1], 1 + len(draws.rates)
    return np.reshape(fields if best >= _LEAST_BEST_SCORE else [], shape)


def _summits(arena: Arena, rate: Floats) -> NDArray[np.intp]:
    """Return the bin at which the steepest climb from each bin ends."""
    order = np.argsort(rate, kind="stable")
    ranks = np.argsort(order)
    best, (bins, neighbours) = ranks.copy(), arena.links.nonzero()
    np.maximum.at(best, bins, ranks[neighbours])
    summits = order[best]
    while (summits != summits[summits]).any():
        summits = summits[summits]
    return summits


def _measure(
    arena: Arena, draws: Draws, basin: NDArray[np.intp], is_visited: NDArray[np.bool_]
) -> Floats:
    """Return a field's peak, size and centre. Its basin is the bins that climb to it."""
    top, peaks = draws.peak(basin[is_visited[basin]])
    rates = np.vstack([draws.mean[basin], draws.rates[:, basin]])
    excess = np.maximum(rates - rates[:, basin == top] / 2, 0)
    offsets = arena.centres[basin] - arena.centres[top]
    if (period := arena.tracking.period) is not None:
        offsets -= period * np.round(offsets / period)
    shifts = np.einsum("db,bk->dk", excess, offsets) / excess.sum(axis=1, keepdims=True)
    centres = arena.centres[top] + shifts
    if period is not None:
        centres -= centres[0] // period * period
    sizes = np.count_nonzero(excess, axis=1) * arena.bin_size ** offsets.shape[1]
    return np.vstack([peaks, sizes, centres.T])
