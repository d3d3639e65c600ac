"""Power spectra of maps, and filters, in the eigenbasis of a graph's Laplacian.

A frequency is the root of an eigenvalue. On a full lattice with one weight for each axis, the basis
is the cosine transform. On any other graph, filters are Chebyshev polynomials (Hammond,
Vandergheynst and Gribonval, 2011), and spectra come from their moments (Weisse et al., 2006). Both
cost time in proportion to the cells.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse

from tunefield._core.chebyshev import MAPS, recur
from tunefield._util.arrays import Floats
from tunefield._util.linalg import inner
from tunefield._util.threads import side_by_side
from tunefield.gmrf.ordering import bind
from tunefield.graphs.graph import Graph
from tunefield.graphs.lattices import axis_weights
from tunefield.graphs.topology import neighbour_links

Maps = NDArray[Any]  # (maps, cells), in single or double precision

_BAND = 0.2  # the width of a band in log frequency, but for the lowest, which are evenly spaced
_WINDOW = 0.6  # the sd of a band's Gaussian window, in bands
_NODES = 512
_HIGHEST_DEGREE = 128
_TRUNCATION = 1e-4  # of a polynomial, relative to its filter's largest gain


class Spectrum(ABC):
    """A filter is given by its gain at each node. Node 0, and band 0, are the mean over cells.

    Attributes
    ----------
    windows
        (bands, nodes) weights, which sum to nearly 1 over the bands.
    batch
        How many maps are best filtered at once.
    """

    batch = 1

    def __init__(self, n_cells: int, frequencies: Floats, spacing: float, threads: int) -> None:
        """frequencies are those of nodes 1 onward, and spacing is that of the lowest bands."""
        self.n_cells, self.threads, self.frequencies = n_cells, threads, np.append(0, frequencies)
        warped = np.arcsinh(frequencies * _BAND / spacing) / _BAND
        centres = np.arange(0.5, warped.max() + 1)[:, None]
        # Mirrored, so that each is a smooth function of the eigenvalue at 0 too.
        bells = sum(np.exp(-0.5 * ((warped - side * centres) / _WINDOW) ** 2) for side in (1, -1))
        self.windows = np.pad(bells / (_WINDOW * math.sqrt(2 * math.pi)), ((1, 0), (1, 0)))
        self.windows[0, 0] = 1

    def at_nodes(self, values: Floats) -> Floats:
        """Return the smooth curves through (..., bands) values."""
        return np.einsum("...b,bn->...n", values, self.windows / self.windows.sum(axis=0))

    def power(self, maps: Maps) -> Floats:
        """Return (maps, bands) the sum of each map's squared coordinates in each band."""
        found = side_by_side(lambda part: self._power(maps[part]), self._parts(maps), self.threads)
        return np.maximum(inner(np.concatenate(found), self.windows), 0)

    def filter(self, gains: Floats, maps: Maps) -> Maps:
        """Return the maps under (nodes,) or (maps, nodes) gains."""
        out, gains = np.empty_like(maps), np.broadcast_to(gains, (len(maps), gains.shape[-1]))

        def work(part: slice) -> None:
            out[part] = self._filter(gains[part], maps[part])

        side_by_side(work, self._parts(maps), self.threads)
        return out

    @cached_property
    def counts(self) -> Floats:
        """(bands,) the eigenvectors in each band, which is the power of white noise."""
        return np.maximum(inner(self.density[None], self.windows)[0], 0)

    @property
    @abstractmethod
    def density(self) -> Floats:
        """(nodes,) the eigenvectors at each node."""

    @abstractmethod
    def _power(self, maps: Maps) -> Floats: ...

    @abstractmethod
    def _filter(self, gains: Floats, maps: Maps) -> Maps: ...

    def _parts(self, maps: Maps) -> list[slice]:
        return [slice(start, start + self.batch) for start in range(0, len(maps), self.batch)]


class Cosines(Spectrum):
    """A full lattice. Each eigenvector takes the gain of the nearest node."""

    def __init__(self, shape: tuple[int, ...], weights: Floats, threads: int) -> None:
        self._shape, self._axes = shape, tuple(range(1, len(shape) + 1))
        axes = list(zip(shape, weights.tolist(), strict=True))
        each = [w**2 * (2 - 2 * np.cos(np.pi * np.arange(size) / size)) for size, w in axes]
        eigenvalues = reduce(np.add.outer, each).ravel()
        lowest = math.pi / max(size / w for size, w in axes)
        warped = np.arcsinh(np.sqrt(eigenvalues, dtype=np.float32) * np.float32(_BAND / lowest))
        step = max(float(warped.max()), _BAND) / (_NODES - 1)
        self._nodes = np.rint(warped / step).astype(np.intp)
        frequencies = np.sinh(step * np.arange(1, _NODES)) * lowest / _BAND
        super().__init__(len(eigenvalues), frequencies, lowest, threads)
        self.batch = max(2**17 // self.n_cells, 1)

    @cached_property
    def density(self) -> Floats:
        return np.bincount(self._nodes, minlength=_NODES).astype(float)

    def _power(self, maps: Maps) -> Floats:
        return np.array([np.bincount(self._nodes, row**2, _NODES) for row in self._forward(maps)])

    def _filter(self, gains: Floats, maps: Maps) -> Maps:
        coordinates = self._forward(maps)
        coordinates *= gains.astype(maps.dtype).take(self._nodes, axis=1)
        images = coordinates.reshape(-1, *self._shape)
        return fft.idctn(images, axes=self._axes, norm="ortho", overwrite_x=True).reshape(
            maps.shape
        )

    def _forward(self, maps: Maps) -> Maps:
        images = maps.reshape(-1, *self._shape)
        return fft.dctn(images, axes=self._axes, norm="ortho").reshape(maps.shape)


class Polynomials(Spectrum):
    """Any graph. A filter reaches as many edges as its degree, so it respects walls and masks."""

    batch = MAPS

    def __init__(self, graph: Graph, threads: int) -> None:
        links, n_cells = _couplings(graph), graph.n_cells
        degrees = links.sum(axis=1)
        # Merris's bound on the eigenvalues.
        top = max((degrees + links @ degrees / np.maximum(degrees, 1e-300)).max(), 1.0)
        self._matrix = bind(
            sparse.csr_array(sparse.diags_array(2 * degrees / top - 1) - 2 / top * links)
        )
        dims = 2 if graph.mask is None else min(graph.mask.squeeze().ndim, 3)
        self._degree = int(np.clip(3 * n_cells ** (1 / max(dims, 1)), 32, _HIGHEST_DEGREE))
        if graph.weights is not None and links.nnz:  # heavy edges widen the spectrum
            self._degree = int(self._degree * np.clip(math.sqrt(links.max()), 1, 1.99))
        angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
        spacing = 2.3 * math.sqrt(top) / self._degree  # the finest that the degree resolves
        super().__init__(n_cells, math.sqrt(top) * np.cos(angles / 2), spacing, threads)

    @cached_property
    def density(self) -> Floats:
        count = MAPS * int(np.clip(2**13 // self.n_cells, 1, 16))
        signs = np.random.default_rng(0).integers(2, size=(count, self.n_cells)) * 2.0 - 1
        found = side_by_side(
            lambda part: self._power(signs[part]), self._parts(signs), self.threads
        )
        return np.append(1, np.concatenate(found).mean(axis=0)[1:])

    def _power(self, maps: Maps) -> Floats:
        means, centred = self._centred(maps)
        zeroth, products = (
            np.einsum("ck,ck->k", centred, centred),
            np.empty((self._degree, 2 * MAPS)),
        )
        recur(self._matrix, centred, None, None, products)
        moments = np.zeros((_NODES, MAPS))
        moments[0] = zeroth
        moments[1 : 2 * self._degree : 2] = 2 * products[:, :MAPS] - products[0, :MAPS]
        moments[2 : 2 * self._degree + 1 : 2] = 2 * products[:, MAPS:] - zeroth
        nodes = fft.dct(moments[:, : len(maps)].T, 3) / _NODES
        return np.column_stack([self.n_cells * means**2, nodes])

    def _filter(self, gains: Floats, maps: Maps) -> Maps:
        means, centred = self._centred(maps)
        weights = np.zeros((self._degree + 1, MAPS))
        weights[:, : len(maps)] = fft.dct(gains[:, 1:]).T[: len(weights)] / _NODES
        sizes = np.abs(weights[:, : len(maps)]) / (np.abs(gains[:, 1:]).max(axis=1) + 1e-300)
        degree = np.count_nonzero(np.cumsum(sizes.max(axis=1)[::-1]) > _TRUNCATION)
        total = centred * (weights[0] / 2)
        recur(self._matrix, centred, weights[1 : max(degree, 2)], total, None)
        return total.T[: len(maps)] + (gains[:, 0] * means)[:, None]

    def _centred(self, maps: Maps) -> tuple[Floats, Floats]:
        means, centred = maps.mean(axis=1, dtype=np.float64), np.zeros((self.n_cells, MAPS))
        np.subtract(maps.T, means, out=centred[:, : len(maps)])
        return means, centred


def _couplings(graph: Graph) -> sparse.csr_array:
    """Return the Laplacian's entries between cells, negated."""
    if graph.edges is None or graph.weights is None or not graph.n_edges:
        return neighbour_links(graph).astype(np.float64)
    # A few heavy edges would stretch the spectrum, until no polynomial resolved its low end.
    weights = np.minimum(graph.weights, max(np.quantile(graph.weights, 0.9), 2))
    one_way = sparse.csr_array((weights**2, graph.edges.T), (graph.n_cells, graph.n_cells))
    return one_way + one_way.T


def spectrum_of(graph: Graph, threads: int) -> Spectrum:
    """Return the transform that suits a graph."""
    if graph.mask is not None and graph.mask.all() and (weights := axis_weights(graph)) is not None:
        return Cosines(graph.mask.shape, weights, threads)
    return Polynomials(graph, threads)
