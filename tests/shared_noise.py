"""Orientation maps under noise that neighbours share, and fits that are just enough to test."""

import numpy as np
from scipy import ndimage

import tunefield as tf

SIDE = 32
GRAPH = tf.graphs.lattice((SIDE, SIDE))
DESIGN = tf.designs.orientation(np.tile(np.arange(8) * 22.5, 3), unit="deg")
PATCH = np.hypot(*(np.indices((SIDE, SIDE)) - 12)).ravel() < 8


def smooth(width, count, rng):
    """(cells, count) fields of variance 1, whose correlation halves at 1.665 widths."""
    white = rng.standard_normal((SIDE, SIDE, count))
    fields = ndimage.gaussian_filter(white, (width, width, 0), mode="wrap")
    return (fields / fields.std()).reshape(-1, count)


def angles(rng):
    """(cells,) complex tuning of strength 1."""
    return np.exp(1j * np.angle(smooth(4, 2, rng) @ [1, 1j]))


def responses(tuning, rng, sd=1.0):
    noise = rng.standard_normal((SIDE**2, len(DESIGN))) + smooth(2, len(DESIGN), rng)
    return np.c_[tuning.real, tuning.imag] @ DESIGN.matrix.T + sd * noise / np.sqrt(2)


def brief_fit(data, design=DESIGN, graph=GRAPH, model=None, **keywords):
    """The tests do not depend on the posterior, so its chain can be short."""
    run = {"draws": 30, "warmup": 20, "chains": 1, "threads": 1, "rng": 0}
    return tf.fit(data, design, graph, model=model or tf.Model(), **run | keywords)
