"""How alike pairs of cells are in least squares, and how alike they would be without a map.

Without a map, least squares is tuning that has no order in space, plus noise. The noise's part of
a mean product is a quadratic form, whose weights the residual maps give. The rest is nearly
Gaussian, with the moments that flipping each cell's sign would give it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tunefield._util.arrays import Floats
from tunefield._util.linalg import stacked, stride
from tunefield.errors import InputError
from tunefield.gmrf.factorization import one_thread
from tunefield.graphs.distances import places_of, sample_pairs
from tunefield.graphs.graph import Graph
from tunefield.graphs.topology import neighbour_pairs
from tunefield.noise.evidence import Evidence

NULL_DRAWS = 9999
_MOST_PAIRS, _FEWEST_PAIRS = 200_000, 3
_STRANGERS, _FEWEST_STRANGERS = ((4, 8), (12, 24)), 200  # their distances, in neighbours'
_SHARPER = 0.7  # the most that their null may reach, beside that of all strangers
_ROUNDING = 1e-6
_LARGEST = 3.0  # times the usual cell's size, so that a few strong cells do not decide the test
_PRIOR_DEGREES = 4  # behind the belief that groups differ no more than their residuals say


@dataclass(frozen=True, eq=False)
class Products:
    """Some pairs' products, in units of the cells' mean square.

    Attributes
    ----------
    values
        (pairs,) those of least squares.
    expected
        (pairs,) what they would be on average without a map.
    null
        (draws,) their mean, without a map.
    """

    values: Floats
    expected: Floats
    null: Floats

    @property
    def reach(self) -> float:
        """How far chance takes the mean above its median."""
        return float(np.ptp(np.quantile(self.null, [0.5, 0.99])))


class Similarity:
    """Least squares about its mean over cells, in units of each cell's noise.

    Attributes
    ----------
    is_known
        (cells,) whether a cell has a least squares of its own. Pairs must be of those.
    neighbours
        (pairs, 2) the graph's such pairs, or on a large map a sample of them.
    places
        (cells, dims) positions as lengths, or None.
    spacing
        The neighbours' mean distance.
    pairs, gaps
        A sample of pairs at all distances, and those distances.
    """

    def __init__(
        self,
        evidence: Evidence,
        graph: Graph,
        rng: np.random.Generator,
        *,
        steps: Any = 1.0,
        columns: Any = slice(None),
    ) -> None:
        """steps are a lattice's pixel sizes, and columns the coefficients to compare."""
        sums, covariance, variances = evidence.of(np.eye(evidence.estimate.shape[1])[columns])
        self.is_known, self._d = np.isfinite(variances), sums.shape[1]
        pairs = neighbour_pairs(graph)
        pairs = pairs[self.is_known[pairs].all(axis=1)]
        self.neighbours = pairs[:: stride(len(pairs), _MOST_PAIRS)]
        if len(pairs) < _FEWEST_PAIRS:
            raise InputError(
                f"A test for a map needs at least {_FEWEST_PAIRS} pairs of neighbours that each "
                f"have enough trials for their own least squares, but there are {len(pairs)}."
            )
        self.places, self.spacing = places_of(graph, steps), 1.0
        if self.places is not None:
            ends = self.places[self.neighbours.T]
            self.spacing = float(np.linalg.norm(ends[0] - ends[1], axis=1).mean())
        self.pairs, self.gaps = sample_pairs(graph, self.places, np.flatnonzero(self.is_known), rng)

        typical = stacked(covariance)[self.is_known if covariance.ndim == 3 else 0]
        frame = np.linalg.inv(np.linalg.cholesky(stacked(typical).mean(axis=0)))
        sizes = np.einsum("jk,...kl,jl->...", frame, covariance, frame) / self._d
        scales = 1 / np.sqrt(variances * sizes)
        scores = np.einsum("jk,ck->cj", frame, sums) * scales[:, None]

        limits = np.ones(len(scores))
        for _ in range(2):  # about the mean, which the limits move
            lengths = np.sqrt(np.mean(_centred(scores, scales, limits) ** 2, axis=1))
            most = _LARGEST * max(np.median(lengths[self.is_known]), 1)
            limits = most / np.maximum(lengths, most)
        self._scores = _centred(scores, scales, limits) * limits[:, None]
        self._maps, self._contrasts = (
            _centred(each.T.astype(np.float32, order="C"), scales, limits)
            * (limits * self.is_known).astype(np.float32)[:, None]
            for each in (evidence.maps, evidence.contrasts)
        )
        self._squares = np.einsum("cj,cj->c", self._scores, self._scores)
        self._total = float(self._squares[self.is_known].mean()) or 1.0
        noise = self._d * np.mean(limits[self.is_known] ** 2)
        if len(evidence.maps):
            noise = self._d * _mean_square(self._maps) / self.is_known.mean()
        # The share of the cells' variance that is their own tuning. Without maps, white noise is.
        self._own = max(1 - noise / self._total, 0) if len(evidence.maps) else 1.0
        self._degrees, self._rng = evidence.map_degrees, rng
        self._chi_squares = rng.chisquare(self._d, (NULL_DRAWS, len(evidence.maps)))
        self._level = self._noise_level() if len(evidence.maps) else np.ones(NULL_DRAWS)

    def p_value(self) -> float:
        """Return that of "neighbours are no more alike than strangers".

        Noise that is shared over long distances lifts all but the farthest pairs alike. So where
        it helps, nearer strangers are tried too, with Bonferroni's correction.
        """
        if self._squares.max() < _ROUNDING:  # all the cells are the same
            return 1.0
        tests = [self.products(self.neighbours)]
        for low, high in _STRANGERS if self._maps.size else ():
            is_chosen = (self.gaps > low * self.spacing) & (self.gaps <= high * self.spacing)
            strangers = self.pairs[is_chosen]
            if len(strangers) >= _FEWEST_STRANGERS:
                counts = [len(self.neighbours), len(strangers)]
                signs = np.repeat([1, -counts[0] / counts[1]], counts) * sum(counts) / counts[0]
                test = self.products(np.vstack([self.neighbours, strangers]), signs)
                if test.reach < _SHARPER * tests[0].reach:
                    tests.append(test)
        beyond = min(np.count_nonzero(each.null >= each.values.mean()) for each in tests)
        return min((1 + len(tests) * int(beyond)) / (1 + NULL_DRAWS), 1.0)

    def products(self, pairs: Any, factors: Any = 1.0) -> Products:
        """Return the products of (pairs, 2) distinct pairs of cells, each times its factor."""
        factors = np.broadcast_to(factors, len(pairs))
        values = factors * np.einsum("pj,pj->p", *self._scores[pairs.T])
        cells, links = _links(pairs, factors.astype(np.float32))
        variance = self._own**2 * np.sum(values**2)
        signed = _links(pairs, values)[1]
        third = self._own**3 * (signed @ signed).multiply(signed).sum()  # from the triangles
        # Centring alone makes strangers unlike.
        expected = -factors * self._own * self._total / self.is_known.sum()
        null = np.full(NULL_DRAWS, expected.sum())
        if count := self._maps.shape[1]:
            maps, level = self._maps[cells], np.median(self._level)
            around = links @ maps
            spread = np.einsum("ck,ck->c", around, around) / count
            variance += level * self._own * np.sum(self._squares[cells] * spread)
            weights = _weights(maps, around)
            # The maps' mean product is itself an estimate, and counts once for each coefficient.
            variance += 2 * (level * self._d) ** 2 * np.sum(weights**2) / self._degrees
            null += self._level * np.einsum("dk,k->d", self._chi_squares, weights)
            shared = np.einsum("pk,pk->p", *self._maps[pairs.T]) / count
            expected += level * self._d * factors * shared
        shape = np.clip(4 * variance**3 / (max(third, 0) ** 2 + 1e-100), 1, 1e6)
        null += (self._rng.gamma(shape, size=NULL_DRAWS) - shape) * np.sqrt(variance / shape)
        return Products(
            values / self._total, expected / self._total, null / (len(pairs) * self._total)
        )

    def _noise_level(self) -> Floats:
        """Return (draws,) factors on the shared noise, for how roughly the maps measure it."""
        cells, links = _links(self.neighbours, np.ones(len(self.neighbours), np.float32))
        maps = self._maps[cells]
        weights = _weights(maps, links @ maps)
        count, total = len(weights), np.abs(weights).sum() + 1e-100
        # The independent patches in one map. Noise that all cells share has one.
        patches = 1 / np.clip(np.sum(weights**2) / total**2 - 1 / count, 1e-3, 1)
        degrees, factor = max(patches * self._degrees, 1), 1.0
        if extra := self._contrasts.shape[1]:
            between = np.einsum("pk,pk->p", *self._contrasts[self.neighbours.T]).sum() / extra
            share = patches * extra / (patches * extra + _PRIOR_DEGREES)
            factor += share * max(between - weights.sum(), 0) / total
        return factor * degrees / self._rng.chisquare(degrees, NULL_DRAWS)


def _centred(values: Any, scales: Floats, limits: Floats) -> Any:
    """Return (cells, d) scores less those of the one tuning that fits all the cells best."""
    weights = scales * limits**2 / np.sum((scales * limits) ** 2)
    level = np.einsum("c,cj->j", weights.astype(values.dtype), values)
    return values - scales.astype(values.dtype)[:, None] * level


def _mean_square(values: Any) -> float:
    return float(np.einsum("ck,ck->c", values, values).sum(dtype=np.float64) / values.size)


def _links(pairs: Any, values: Any) -> tuple[Any, sparse.csr_array]:
    """Return the cells of some pairs, and the symmetric matrix over those that holds the values."""
    cells, places = np.unique(pairs, return_inverse=True)
    half = sparse.csr_array((values, tuple(places.reshape(-1, 2).T)), shape=(len(cells),) * 2)
    return cells, half + half.T


def _weights(maps: Any, around: Any) -> Floats:
    """Return the weights on χ² variables of the summed products in a random mix of the maps."""
    with one_thread():
        return np.linalg.eigvalsh((maps.T @ around).astype(np.float64)) / (2 * maps.shape[1])
