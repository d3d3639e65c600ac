"""The bins, their graph, and all else that the units of a session share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from tunefield._util.arrays import Floats, Indices, real_number
from tunefield.components.priors.band_pass import BandPassFamily
from tunefield.errors import InputError, MemoryLimitError
from tunefield.gmrf.diffusion import Diffusion
from tunefield.gmrf.envelope import narrow_order
from tunefield.graphs.graph import components, pairwise_graph
from tunefield.graphs.lattices import lattice
from tunefield.rates.tracking import Tracking
from tunefield.rates.walls import check_walls, crosses

_MARGIN = 0.15  # of the arena's side. Bins this near to a visited one are in the model.
_LEAST_PART = 0.01  # of the bins. A part that walls cut off needs this many for a map of its own.
_MOST_BINS = 4_000_000  # of the bounding box
_MOST_MODELLED = 100_000
_ROUNDING = 1e-9  # of a bin, so that a position on an edge has the same bin in any unit


class Arena:
    """The part of the bounding box that is modelled. Its bins are in the order of the factor.

    Attributes
    ----------
    edges
        The bins' edges along each axis.
    occupancy
        (*shape) the seconds in each bin of the box.
    inside
        (*shape) whether each bin of the box is modelled.
    nearest
        (*shape) the modelled bin that is nearest to each.
    bins
        (samples,) the modelled bin of each tracked position.
    centres
        (bins, dims).
    is_explored
        (bins,) whether each was visited, or lies among visited ones.
    links
        (bins, bins) which are neighbours.
    diameter
        The edges between the two bins that are farthest apart.
    """

    def __init__(self, tracking: Tracking, bin_size: Any, walls: Any) -> None:
        from scipy.ndimage import distance_transform_edt

        self.tracking = tracking
        self.bin_size = real_number(bin_size, "bin_size", minimum=0, strict=True)
        self.edges = _bin_edges(tracking, self.bin_size)
        shape = tuple(len(edges) - 1 for edges in self.edges)
        boxed = locate(tracking.positions, self.edges, tracking.period)
        seconds: Any = np.bincount(boxed, tracking.seconds(), math.prod(shape))
        self.occupancy: Floats = seconds.reshape(shape)
        self.inside = _surroundings(self.occupancy > 0, self.bin_size)
        self.walls = check_walls(walls, tracking)

        pairs = self._neighbours()
        parts = components(pairs, int(self.inside.sum()))[1]
        sizes = np.bincount(parts)
        is_visited = np.bincount(parts, self.occupancy[self.inside]) > 0
        is_large = sizes >= _LEAST_PART * sizes[is_visited].max()
        self.inside[self.inside] = (is_visited & is_large)[parts]
        pairs = self._neighbours()
        operator = pairwise_graph(pairs, int(self.inside.sum()), None).operator
        laplacian = sparse.csr_array(operator.T @ operator)
        order = narrow_order(laplacian)
        laplacian = laplacian[order][:, order]
        self.links = sparse.csr_array(laplacian < 0)
        self.priors, self.diffusion = BandPassFamily(laplacian), Diffusion(laplacian)
        self.centres = self._centres()[order]
        self.is_explored = explored(self.occupancy > 0)[self.inside][order]

        numbers = np.zeros(shape, np.intp)
        numbers[self.inside] = np.argsort(order)
        sources = distance_transform_edt(~self.inside, return_distances=False, return_indices=True)
        self.nearest = numbers[tuple(sources)]
        self.bins = self.nearest.ravel()[boxed]
        far = self.nearest.flat[self.occupancy.argmax()]
        for _ in range(2):
            distances = np.nan_to_num(dijkstra(self.links, indices=far, unweighted=True), posinf=0)
            far = distances.argmax()
        self.diameter = max(float(distances.max()), 1)

    def _centres(self) -> Floats:
        return (np.argwhere(self.inside) + 0.5) * self.bin_size + [each[0] for each in self.edges]

    def _neighbours(self) -> Indices:
        """Return the pairs of adjacent bins that no wall parts, in C order."""
        pairs, centres, period = lattice(self.inside).edges, self._centres(), self.tracking.period
        assert pairs is not None
        if period is not None and self.inside[0] and self.inside[-1] and len(centres) > 2:
            pairs = np.vstack([pairs, np.array([len(centres) - 1, 0], np.int32)])
        origins, targets = centres[pairs[:, 0]], centres[pairs[:, 1]]
        is_open = np.ones(len(pairs), bool)
        for wall in self.walls:
            if period is None:
                is_open &= ~crosses(wall, origins, targets)
            else:
                is_open &= (wall[0] - origins[:, 0]) % period >= self.bin_size
        return pairs[is_open]


def locate(positions: Floats, edges: Sequence[Floats], period: float | None) -> NDArray[np.intp]:
    """Return the flat index of each position's bin, or of the nearest one."""
    indices = []
    for values, ends in zip(positions.T, edges, strict=True):
        n_bins = len(ends) - 1
        steps = np.floor((values - ends[0]) * (n_bins / (ends[-1] - ends[0])) + _ROUNDING)
        indices.append(steps.clip(0, n_bins - 1) if period is None else steps % n_bins)
    shape = [len(ends) - 1 for ends in edges]
    return np.asarray(np.ravel_multi_index(np.array(indices, np.intp), shape))


def explored(is_visited: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the visited bins, with the small gaps between them."""
    from scipy.ndimage import maximum_filter, minimum_filter

    reach = max(2, round(is_visited.sum() ** (1 / is_visited.ndim) / 25))
    grown = maximum_filter(np.pad(is_visited, reach), 2 * reach + 1, mode="constant")
    return minimum_filter(grown, 2 * reach + 1)[(slice(reach, -reach),) * is_visited.ndim]


def _bin_edges(tracking: Tracking, size: float) -> list[Floats]:
    low, high = tracking.positions.min(axis=0), tracking.positions.max(axis=0)
    spans = " by ".join(f"{a:.4g} to {b:.4g}" for a, b in zip(low, high, strict=True))
    if (period := tracking.period) is None:
        firsts = np.floor(low / size + _ROUNDING)
        counts = np.maximum(np.ceil(high / size - _ROUNDING) - firsts, 1)
    else:
        firsts, counts = np.zeros(1), np.array([round(period / size)])
        if abs(counts[0] * size - period) > 1e-3 * period:
            raise InputError(
                f"`bin_size` must divide `period`, {period:g}, but it is {size:g}. Try "
                f"{period / max(counts[0], 3):.6g}."
            )
        if period > 50 and np.abs([low, high]).max() < 6.3:
            raise InputError(
                f"`period` is {period:g}, but positions from {spans} look like radians."
            )
        if period < 6.3 and high[0] - low[0] > 50 and np.abs([low, high]).max() <= 360:
            raise InputError(
                f"`period` is {period:g}, but positions from {spans} look like degrees."
            )
        size = period / counts[0]
    if counts.prod() > _MOST_BINS:
        raise MemoryLimitError(
            f"The positions span {spans}, which makes {counts.prod():.3g} bins of {size:g}. Give "
            "`bin_size` in the positions' unit, and NaN for any stray positions."
        )
    if counts.max() < 3:
        raise InputError(
            f"The positions span {spans}, which is too little for bins of {size:g}. Give "
            "`bin_size` in the positions' unit."
        )
    return [
        (first + np.arange(count + 1)) * size for first, count in zip(firsts, counts, strict=True)
    ]


def _surroundings(is_visited: NDArray[np.bool_], size: float) -> NDArray[np.bool_]:
    """Return the bins to model. A margin about the path keeps the outline smooth."""
    from scipy.ndimage import distance_transform_edt

    inside = np.ones_like(is_visited)
    if is_visited.ndim > 1:
        margin = max(3, _MARGIN * math.sqrt(is_visited.sum()))
        inside = distance_transform_edt(~is_visited) <= margin
    if inside.sum() > _MOST_MODELLED:
        raise MemoryLimitError(
            f"The arena has {inside.sum():,} bins of {size:g}, and the most is "
            f"{_MOST_MODELLED:,}. Use a larger `bin_size`."
        )
    return inside
