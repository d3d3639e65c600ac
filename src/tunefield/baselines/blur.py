"""Gaussian blur, the smoothing that most labs use, as a yardstick for comparisons."""

import numpy as np
from scipy import sparse

from tunefield._util.arrays import Floats
from tunefield.data.sufficient import Statistics
from tunefield.errors import InputError
from tunefield.graphs.graph import Graph
from tunefield.graphs.lattices import axis_weights

_MOST_NEIGHBOURS, _MOST_PAIRS = 256, 20_000_000


class GaussianBlur:
    """Least squares on the trials of all cells, each weighted by a Gaussian of its distance.

    Where every cell has the same design, that is a plain blur of the least-squares map,
    renormalized at borders. Scattered cells reach their 256 nearest, or fewer on large maps.

    Attributes
    ----------
    typical_weight
        A width of the right order: the usual distance between neighbours.
    """

    def __init__(self, statistics: Statistics, graph: Graph) -> None:
        self._statistics, self._mask = statistics, graph.mask
        self.typical_weight = 1.0
        if graph.mask is not None:
            weights = axis_weights(graph)  # the inverse of any unequal spacing
            self._stretches = np.ones(graph.mask.ndim) if weights is None else weights
            return
        if graph.positions is None:
            raise InputError("A blur needs a lattice or positions. Give the graph positions.")
        from scipy.spatial import KDTree

        count = min(_MOST_NEIGHBOURS, graph.n_cells, max(_MOST_PAIRS // graph.n_cells, 8))
        ranks = np.arange(1, count + 1)
        self._distances, self._neighbours = KDTree(graph.positions).query(graph.positions, ranks)
        nearest = self._distances[:, 1:5]
        if nearest.any():
            self.typical_weight = float(np.median(nearest[nearest > 0]))

    def estimate(self, width: float) -> Floats:
        """Return the (cells, m) map for a standard deviation in pixels, or the positions' unit."""
        statistics = self._statistics
        centre, gram = statistics.least_squares, statistics.gram
        if gram.ndim == 2:
            multiples = statistics.multiplicity
            weights = np.ones((len(centre), 1)) if multiples is None else multiples[:, None]
            sums = self._spread(np.hstack([weights, weights * centre]), width)
            return sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1)
        linear_terms = np.einsum("ijk,ik->ij", gram, centre)
        sums = self._spread(np.hstack([linear_terms, gram.reshape(len(gram), -1)]), width)
        m = centre.shape[1]
        grams = sums[:, m:].reshape(gram.shape)
        # A faint ridge gives 0 along what no cell within reach has seen.
        sizes = np.einsum("ijj->ij", grams)
        sizes += np.where(sizes > 0, 1e-12 * sizes, 1)
        return np.linalg.solve(grams, sums[:, :m, None])[:, :, 0].astype(float, copy=False)

    def _spread(self, values: Floats, width: float) -> Floats:
        if self._mask is None:
            n_cells, count = self._neighbours.shape
            weights = np.exp(-0.5 * np.minimum(self._distances / width, 30).ravel() ** 2)
            entries = weights, self._neighbours.ravel(), np.arange(n_cells + 1) * count
            return sparse.csr_array(entries, (n_cells, n_cells)) @ values
        from scipy.ndimage import gaussian_filter1d

        image = np.zeros((*self._mask.shape, values.shape[1]))
        image[self._mask] = values
        for axis, sd in enumerate(width * self._stretches):
            radius = min(int(4 * sd) + 2, self._mask.shape[axis])
            image = gaussian_filter1d(image, sd, axis, mode="constant", radius=radius)
        return image[self._mask]
