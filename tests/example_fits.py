"""Small fits of every layout and design, each made once, for the summaries, plots and page."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np

import tunefield as tf

ANGLES = np.tile(np.arange(0, 360, 30.0), 2)
NAMES = ("face", "<b>&amp;$x^$", "=1+1", "</script><img src=x onerror=alert(1)>")


def quick_fit(responses, design, graph, draws=200, **model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tf.FitWarning)
        options = {"draws": draws, "warmup": 100, "chains": 2, "threads": 1, "rng": 0, "keep": [0]}
        return tf.fit(responses, design, graph, model=tf.Model(**model), **options)


def from_moments(fit):
    """Return the fit as it would be on a map too large to keep draws of."""
    return replace(fit, _scores=None)


def simulated(design, graph, noise_sd=0.5, baseline=2.0):
    """Return responses, and a true map of waves with one border."""
    rng = np.random.default_rng(0)
    places = graph.coordinates if graph.coordinates is not None else np.c_[range(graph.n_cells)]
    places = (places - places.mean(axis=0)) / max(np.ptp(places), 1)
    n_coefficients = design.matrix.shape[1]
    truth = np.cos(6 * places @ rng.normal(size=(places.shape[1], n_coefficients)) + 1)
    truth[places[:, -1] > 0.2] += 1.5
    noise = rng.normal(0, noise_sd, (graph.n_cells, len(design)))
    return truth @ design.matrix.T + baseline * design.matrix.any(axis=1) + noise, truth


def _scatter(dims):
    return tf.graphs.knn(np.random.default_rng(1).uniform(0, 400, (120, dims)))


def _ball():
    z, y, x = np.ogrid[-2:3, -5:6, -5:6]
    return tf.graphs.lattice(3 * z**2 + y**2 + x**2 < 27)


_EXAMPLES = {
    "image": lambda: (tf.designs.orientation(ANGLES, unit="deg"), tf.graphs.lattice((24, 30))),
    "scattered": lambda: (
        tf.designs.orientation_and_direction([np.nan, *ANGLES, np.nan], unit="deg"),
        _scatter(2),
    ),
    "cloud": lambda: (tf.designs.direction(np.deg2rad(ANGLES), unit="rad"), _scatter(3)),
    "volume": lambda: (tf.designs.categories(NAMES * 5), _ball()),
    "chain": lambda: (tf.designs.splines(np.linspace(0, 30, 24), size=5), tf.graphs.chain(60)),
    "ring": lambda: (tf.designs.orientation(ANGLES, unit="deg"), tf.graphs.chain(40)),
    "unplaced": lambda: (
        tf.designs.Design(np.random.default_rng(2).normal(size=(12, 3))),
        tf.graphs.from_edges(tf.graphs.chain(20).edges, 20),
    ),
    "single": lambda: (tf.designs.orientation(ANGLES, unit="deg"), tf.graphs.chain(1)),
}
EXAMPLES = tuple(_EXAMPLES)


@cache
def example(name):
    """Return a fit, its responses and its truth. Cell 1 has no data."""
    if name == "pinwheel":  # one, off centre, where the tuning fades to nothing
        design, graph = _EXAMPLES["image"]()
        truth = (graph.coordinates[:, ::-1] - [20.2, 8.2]) / 10
        responses = truth @ design.matrix.T + np.random.default_rng(0).normal(0, 0.5, (720, 24))
        return quick_fit(responses, design, graph), responses, truth
    design, graph = _EXAMPLES[name]()
    responses, truth = simulated(design, graph, baseline=0 if design.nuisance is None else 2)
    responses[1:2] = np.nan
    noise = "per-cell" if name == "scattered" else "shared"
    return quick_fit(responses, design, graph, noise=noise), responses, truth
