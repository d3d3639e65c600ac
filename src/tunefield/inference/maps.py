"""Whether there is a map, and how far its likeness reaches."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.special import ndtri, stdtrit

from tunefield._util.arrays import Floats, Seed, random_generator
from tunefield._util.linalg import stride
from tunefield.components.likelihoods.counts.checks import completed
from tunefield.data.observations import check_observations
from tunefield.errors import announce
from tunefield.graphs.graph import Graph, check_graph
from tunefield.graphs.topology import neighbour_links
from tunefield.inference.cells import doubts
from tunefield.noise.evidence import Evidence, measure_evidence
from tunefield.noise.similarity import NULL_DRAWS, Products, Similarity
from tunefield.posterior.intervals import tail_probabilities
from tunefield.posterior.labels import Scale
from tunefield.tuning.estimates import Estimate

SIGNIFICANT = 0.05
_BIN_RATIO, _MOST_PAIRS = 1.3, 12_000
_BLOCKS, _RESAMPLES = 8, 1000


@dataclass(frozen=True, eq=False, repr=False)
class MapTest:
    """The evidence for a map. Print it for a sentence, or draw it with `tf.plot.similarity`.

    Attributes
    ----------
    p_value
        For "neighbours' tuning is no more alike than strangers'". It is at least 0.0001.
    distance
        (bins,) the mean distance of the pairs in each bin. The first holds the graph's neighbours.
    similarity
        (bins,) the correlation of those pairs' least squares, taken about the mean over cells.
    null
        (bins,) its median and band if there were no map. Shared noise lifts them above 0.
    length
        The distance at which the similarity beyond the null's has fallen to half of the
        neighbours'. It is NaN unless p is below 0.05, and infinite if it lies beyond the last bin.
    unit
        Of the distances, or "" if it is the positions' own and was not named.
    level
        The probability of the band and of the length's interval.
    """

    p_value: float
    distance: Floats
    similarity: Floats
    null: Estimate
    length: Estimate
    unit: str
    level: float

    def __repr__(self) -> str:
        figures = (
            f"{self.similarity[0]:z.2f}, against {self.null.value[0]:z.2f} without a map; "
            f"{p_text(self.p_value)}"
        )
        if self.p_value >= SIGNIFICANT:
            return (
                "No spatial map was found: neighbours' tuning is not clearly more alike than "
                f"strangers' (correlation {figures})."
            )
        unit, last = f" {self.unit}".rstrip(), _rounded(self.distance[-1])
        value, low, high = (
            _rounded(each) if np.isfinite(each) else f"over {last}"
            for each in (self.length.value, self.length.low, self.length.high)
        )
        reach = f"halves within {value}{unit} ({100 * self.level:g}% interval {low} to {high})"
        if not np.isfinite(self.length.value):
            reach = f"does not halve within {last}{unit}"
        return (
            "There is a spatial map: neighbours' tuning is more alike than strangers' "
            f"(correlation {figures}). The excess {reach}."
        )


def map_test(
    responses: Any,
    design: Any,
    graph: Graph,
    *,
    nuisance: ArrayLike | None = None,
    conditions: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    pixel_size: Any = None,
    length_unit: str | None = None,
    level: float = 0.95,
    rng: Seed = None,
) -> MapTest:
    """Test whether neighbours' tuning is more alike than strangers', beyond their shared noise.

    It needs no fit and no model. A preference that all cells share is no map.

    Parameters
    ----------
    responses, design, graph, nuisance, conditions, groups, exposure
        As for `tf.fit`. With an exposure, the rates are tested.
    pixel_size
        For a lattice, one size or one for each axis. Scattered cells' positions are lengths.
    length_unit
        The name of the unit of those, such as "µm".
    level
        The probability of the null band and of the length's interval.
    rng
        A seed or a Generator.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(24, wavelength=12, double_angle=True, rng=0)
    >>> test = tf.inference.map_test(sim.responses, sim.design, sim.graph, rng=0)
    >>> test.p_value < 0.01, test.unit
    (True, 'pixels')
    """
    check_graph(graph)
    tail_probabilities(level)
    scale, generator = Scale.of(graph, pixel_size, length_unit), random_generator(rng)
    labels = {"nuisance": nuisance, "conditions": conditions, "groups": groups}
    observations = check_observations(
        responses, design, **labels, exposure=exposure, n_cells=graph.n_cells
    )
    if exposure is not None:
        observations = completed(observations, "poisson")
    evidence = measure_evidence(observations, graph, 1)
    announce([*observations.cautions, *doubts(evidence)])
    return judge_map(evidence, graph, scale, level, generator)


def judge_map(
    evidence: Evidence, graph: Graph, scale: Scale, level: float, rng: np.random.Generator
) -> MapTest:
    """Return what `map_test` does, from the evidence in the data."""
    similarity = Similarity(evidence, graph, rng, steps=scale.steps)
    tails, places, p_value = tail_probabilities(level), similarity.places, similarity.p_value()
    members = _bins(similarity.gaps, similarity.spacing)
    bins = [similarity.neighbours, *(similarity.pairs[each] for each in members)]
    distance = np.array([similarity.spacing, *(similarity.gaps[each].mean() for each in members)])
    found, length = [similarity.products(pairs) for pairs in bins], np.full(3, np.nan)
    if p_value < SIGNIFICANT:
        length = _length(distance, bins, found, _blocks(graph, places), tails, rng)
    return MapTest(
        p_value=p_value,
        distance=distance,
        similarity=np.array([each.values.mean() for each in found]),
        null=Estimate(*np.quantile([each.null for each in found], [0.5, *tails], axis=1)),
        length=Estimate(*length),
        unit="steps" if places is None else scale.unit,
        level=level,
    )


def _bins(gaps: Floats, first: float) -> list[Any]:
    """Return the pairs in each of a rising series of distances beyond the neighbours'."""
    beyond = np.flatnonzero(gaps > first * 1.1)
    if not len(beyond):
        return []
    beyond = beyond[gaps[beyond] <= max(0.6 * gaps.max(), gaps[beyond].min())]
    labels = np.log(gaps[beyond] / (1.1 * first or gaps[beyond].min())) // np.log(_BIN_RATIO)
    found = [beyond[labels == label] for label in np.unique(labels)]
    least = min(30, max(map(len, found)))
    return [each[:: stride(len(each), _MOST_PAIRS)] for each in found if len(each) >= least]


def _blocks(graph: Graph, places: Floats | None) -> Any:
    """Return (cells,) labels of compact regions with equally many cells."""
    labels = np.zeros(graph.n_cells, np.intp)
    if places is None:
        order = reverse_cuthill_mckee(neighbour_links(graph), symmetric_mode=True)
        places = np.argsort(order)[:, None].astype(np.float64)
    regions = [np.arange(graph.n_cells)]
    while len(regions) < _BLOCKS and min(map(len, regions)) >= 4:
        widest = [places[each, np.ptp(places[each], axis=0).argmax()] for each in regions]
        orders = [
            each[np.argsort(x, kind="stable")] for each, x in zip(regions, widest, strict=True)
        ]
        regions = [half for order in orders for half in np.array_split(order, 2)]
    for label, region in enumerate(regions):
        labels[region] = label
    return labels


def _length(
    distance: Floats,
    bins: list[Any],
    found: list[Products],
    blocks: Any,
    tails: tuple[float, float],
    rng: np.random.Generator,
) -> Floats:
    """Return the length and its interval, from a Bayesian bootstrap over regions of the map."""
    count = blocks.max() + 1
    weights = np.vstack([np.ones(count), rng.exponential(size=(_RESAMPLES, count))])
    excess = np.empty((len(weights), len(bins)))
    for k, (pairs, products) in enumerate(zip(bins, found, strict=True)):
        labels, values = blocks[pairs.min(axis=1)], products.values - products.expected
        sums, sizes = np.bincount(labels, values, count), np.bincount(labels, minlength=count)
        excess[:, k] = np.einsum("rb,b->r", weights, sums) / np.einsum("rb,b->r", weights, sizes)
    # So few regions show their own scatter only roughly, as in Student's interval.
    stretch = stdtrit(max(count - 1, 1), tails[1]) / ndtri(tails[1]) * np.sqrt(1 + 2 / count)
    excess += (stretch - 1) * (excess - excess[0])
    above = excess - excess[:, :1] / 2
    after, rows = (above <= 0).argmax(axis=1), np.arange(len(above))
    last, first = above[rows, after - 1], above[rows, after]
    steps = np.diff(distance, prepend=distance[0])[after]
    lengths = distance[after] + steps * first / np.where(after > 0, last - first, np.inf)
    lengths[(above > 0).all(axis=1)] = np.inf
    low = np.quantile(lengths, tails[0], method="lower")
    high = np.quantile(lengths, tails[1], method="higher")
    return np.array([lengths[0], min(low, lengths[0]), max(high, lengths[0])])


def p_text(p_value: float) -> str:
    """Return a p value of the test as it is reported."""
    return f"p = {p_value:.2g}" if p_value > 1.5 / NULL_DRAWS else "p ≤ 0.0001"


def _rounded(length: Any) -> str:
    return np.format_float_positional(length, 3 if length >= 100 else 2, fractional=False, trim="-")
