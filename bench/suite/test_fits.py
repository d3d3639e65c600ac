"""Whole fits through the public functions, on one thread, with their set-up."""

import numpy as np
import pytest

import tunefield as tf

SMALL = tf.simulate.orientation_map(17, repeats=3, rng=0)
MEDIUM = tf.simulate.orientation_map(64, repeats=3, rng=0)
RUN = {"draws": 100, "warmup": 50, "chains": 1, "threads": 1, "rng": 0}
MODELS = {
    "plain": tf.Model(),
    "factors": tf.Model(factors=2),
    "autoregressive": tf.Model(autoregressive=True),
    "poisson": tf.Model(likelihood="poisson"),
    "negative-binomial": tf.Model(likelihood="negative-binomial"),
    "binomial": tf.Model(likelihood="binomial"),
}


def test_small_default_fit(measure):
    data = SMALL.responses, SMALL.design, SMALL.graph
    measure(tf.fit, *data, groups=SMALL.groups, conditions=SMALL.conditions, threads=1, rng=0)


@pytest.mark.parametrize("name", MODELS)
def test_fit(measure, name):
    responses = (
        MEDIUM.responses if MODELS[name].likelihood == "gaussian" else MEDIUM.responses > 0.3
    )
    measure(tf.fit, responses, MEDIUM.design, MEDIUM.graph, model=MODELS[name], **RUN)


@pytest.mark.parametrize("name", ["quadratic", "network_lasso"])
def test_baseline(measure, name):
    measure(getattr(tf.baselines, name), MEDIUM.responses, MEDIUM.design, MEDIUM.graph, 2.0)


def test_suggest(measure):
    sampler = tf.Sampler(MEDIUM.responses, MEDIUM.design, MEDIUM.graph, threads=1, rng=0)
    measure(lambda: (sampler.step(), sampler.suggest()))


def test_lattice(measure):
    measure(tf.graphs.lattice, (500, 500))


def test_nearest_neighbours(measure):
    measure(tf.graphs.knn, np.random.default_rng(0).random((30_000, 2)), 6)
