"""Small recordings, mishaps, and the comparison of fits bit for bit."""

import _thread
import signal
import warnings
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from unittest.mock import patch

import numpy as np
import pytest
from scipy import sparse

import tunefield as tf
from tunefield.mcmc import runner as run
from tunefield.mcmc.chain import Chain


def recording(shape=(5, 6), seed=0):
    """Return responses about a baseline of 3, a design with unequal eigenvalues, and a lattice."""
    rng = np.random.default_rng(seed)
    graph = tf.graphs.lattice(shape)
    design = tf.designs.orientation(
        np.tile([0, 20, 45, 70, 110], 3), unit="deg", groups=np.repeat(["a", "b", "c"], 5)
    )
    truth = np.cos(graph.coordinates / 3) * [1, -2]
    noise = rng.normal(size=(graph.n_cells, len(design)))
    return 3 + truth @ design.matrix.T + 0.5 * noise, design, graph


def quick_fit(*data, **options):
    """Return a fit that is too short to converge, without the warning that says so."""
    defaults = {"model": tf.Model(), "draws": 40, "warmup": 20, "chains": 2, "rng": 0, "threads": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tf.FitWarning)
        return tf.fit(*(data or recording()), **defaults | options)


def assert_same(one, other, where="fit"):
    """Assert that two fits, or any parts of them, hold the same bits."""
    if is_dataclass(one):
        for field in fields(one):
            name = field.name
            assert_same(getattr(one, name), getattr(other, name), f"{where}.{name}")
    elif isinstance(one, dict):
        assert one.keys() == other.keys(), where
        for name in one:
            assert_same(one[name], other[name], f"{where}[{name!r}]")
    elif sparse.issparse(one):
        assert_same(one.toarray(), other.toarray(), where)
    elif isinstance(one, np.ndarray):
        np.testing.assert_array_equal(one, other, err_msg=where, strict=True)
    else:
        assert one == other, where


@contextmanager
def full_disk(size):
    """Make writes fail, as on a full disk, once a file would exceed size bytes."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@contextmanager
def ctrl_c_at(iteration):
    """Press Ctrl-C once, in the middle of a chain's step, and hold that step until it is heard."""
    step, shielded, stops = Chain.step, run.shielded, []

    def pressing(chain, *args, **options):
        step(chain, *args, **options)
        if chain.iteration == iteration and not stops[0].is_set():
            _thread.interrupt_main()
            assert stops[0].wait(60)

    def noting(work, stop, *report):
        stops.append(stop)
        return shielded(work, stop, *report)

    # A job that a shell starts in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with patch.object(Chain, "step", pressing), patch.object(run, "shielded", noting):
            yield
    finally:
        signal.signal(signal.SIGINT, handler)
