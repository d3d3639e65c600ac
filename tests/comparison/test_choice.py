"""model="auto"."""

import json
import re

import numpy as np
import pytest
from scipy import ndimage, sparse

import tunefield as tf
from tunefield.comparison.choice import choose_model
from tunefield.comparison.patches import representative_cells
from tunefield.comparison.risk import Risk
from tunefield.data.observations import check_observations
from tunefield.data.sufficient import summarize
from tunefield.mcmc.plan import EFFORTS
from tunefield.mcmc.stacking import Workspace
from tunefield.model import members

pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning", "error::RuntimeWarning")
SHORT = {"draws": 30, "warmup": 30, "chains": 1, "rng": 0}
SIM = tf.simulate.patch_map(10, patches=3, noise_sd=1, trials=8, repeats=2, rng=1)


def choose(responses, design, graph, **keywords):
    """Return the weight of each member, and the record."""
    space = Workspace(check_observations(responses, design, **keywords), graph, 1)
    model, record = choose_model(space, np.array([3, 4], np.uint64), EFFORTS["standard"])
    return {member: weight for weight, member in members(model)}, record


def weight_of(weights, **fields):
    return sum(w for m, w in weights.items() if all(getattr(m, k) == v for k, v in fields.items()))


def noise_like(responses):
    return np.random.default_rng(7).normal(size=responses.shape)


def test_patches_get_heavy_tails_and_beat_the_plain_model_with_honest_intervals():
    sim = tf.simulate.patch_map(24, patches=4, rng=2)
    data, run = (sim.responses, sim.design, sim.graph), {"draws": 300, "chains": 2, "rng": 0}
    fit, plain = tf.fit(*data, **run), tf.fit(*data, model=tf.Model(), **run)
    assert (fit.model.edge, fit.model.order) == ("student", 1)
    assert len(members(fit.model)) > 1  # a bold member never stands alone
    assert sim.rmse(fit.mean) < 0.5 * sim.rmse(plain.mean)
    low, high = fit.interval(0.95)
    assert np.mean((low < sim.truth) & (sim.truth < high)) > 0.92
    assert fit.sd.mean() < plain.sd.mean() and fit.spatial_share > 0.8
    choice = fit.metadata["choice"]
    assert choice["model"] in choice["statements"][0]
    assert {choice["model"], "least squares"} <= {row["method"] for row in choice["table"]}


def test_a_smooth_map_gets_a_stationary_field():
    graph = tf.graphs.lattice((32, 32))
    clean = np.cos((graph.coordinates + 0.5) * np.pi / 4) @ SIM.design.T
    assert weight_of(choose(clean + noise_like(clean), SIM.design, graph)[0], stationary=True) > 0.8


def test_slopes_between_borders_get_second_differences():
    graph = tf.graphs.lattice((24, 24))
    clean = (graph.coordinates % 12 / 3) @ SIM.design.T
    assert weight_of(choose(clean + 0.3 * noise_like(clean), SIM.design, graph)[0], order=2) > 0.6


def test_stray_cells_get_private_terms_and_are_pointed_out():
    sim, rng = tf.simulate.patch_map(24, patches=2, noise_sd=1, rng=0), np.random.default_rng(0)
    is_stray = rng.random(576) < 0.15
    responses = sim.responses + is_stray[:, None] * 2 * rng.normal(size=(576, 2)) @ sim.design.T
    fit = tf.fit(responses, sim.design, sim.graph, draws=100, chains=1, rng=0)
    departures = tf.tuning.cell_table(fit)["departure_probability"]
    assert departures[is_stray].mean() > 0.8 and departures[~is_stray].mean() < 0.1


@pytest.mark.parametrize("slope", [0, 1.5])
def test_gains_that_follow_the_noise_get_their_slope(slope):
    sim, rng = tf.simulate.patch_map(20, patches=3, noise_sd=0, rng=0), np.random.default_rng(0)
    sds, gains = np.exp(rng.normal(0, 0.5, (2, 400, 1)))
    responses = sim.responses * gains * sds**slope + 1.5 * sds * noise_like(sim.responses)
    weights = choose(responses, sim.design, sim.graph)[0]
    assert weight_of(weights, gain=0.6) > 0.6
    assert sum(w * member.gain_slope for member, w in weights.items()) == pytest.approx(
        slope, abs=0.55
    )


def test_the_stated_gain_is_the_true_one_under_shared_noise():
    sim = tf.simulate.patch_map(40, patches=6, noise_sd=0, rng=0)
    noise = noise_like(sim.responses)
    local = ndimage.gaussian_filter(noise[::-1].reshape(40, 40, -1), (1.5, 1.5, 0), mode="wrap")
    data = sim.responses + noise + 5 * local.reshape(1600, -1), sim.design, sim.graph
    fit = tf.fit(*data, draws=100, chains=1, rng=0)
    true = 1 - (sim.rmse(fit.mean) / sim.rmse(fit.least_squares)) ** 2
    assert fit.metadata["choice"]["gain"] == pytest.approx(true, abs=0.12)
    stated = re.search(
        r"removes about (\d+)%", repr(tf.compare(*data, models=fit.model, blend=False, rng=0))
    )
    assert int(stated[1]) / 100 == pytest.approx(true, abs=0.12)


def test_a_rare_border_in_a_large_map_is_among_the_patches():
    graph = tf.graphs.lattice((512, 512))
    detail = (graph.coordinates.T < 40).all(axis=0, keepdims=True).astype(float)
    statistics = summarize(check_observations(detail.T * [1, 1], np.ones((2, 1))))
    cells, weights = representative_cells(statistics, graph, 8192, detail)
    assert 6000 < len(cells) < 11_000 and 0 < detail[0, cells].mean() < 1
    assert np.average(detail[0, cells], weights=weights) < 0.02


def test_a_dropped_candidate_is_recorded(monkeypatch):
    def fail(*_):
        raise tf.NumericalError("It overflowed.")

    monkeypatch.setattr(Risk, "_try_chains", fail)
    weights, record = choose(SIM.responses, SIM.design, SIM.graph)
    assert weights == {tf.Model(stationary=True): 1}
    assert {(row["error"], row["reason"]) for row in record["dropped"]} == {
        ("NumericalError", "It overflowed.")
    }


def test_a_sampler_takes_the_nearest_plain_model():
    data = SIM.responses, SIM.design, SIM.graph
    for model in "auto", tf.fit(*data, **SHORT).model, tf.Model(stationary=True):
        sampler = tf.Sampler(*data, model=model, rng=0)
        assert sampler.model.noise == "shared" and np.isfinite(sampler.step().coefficients).all()


def test_a_random_map_is_no_worse_than_least_squares():
    sim = tf.simulate.random_map(16, noise_sd=0.2, rng=0)
    fit = tf.fit(sim.responses, sim.design, sim.graph, draws=300, chains=2, rng=0)
    assert sim.rmse(fit.mean) < 1.02 * sim.rmse(fit.least_squares)


def test_the_choice_follows_the_seed_but_not_threads_draws_or_units():
    def chosen(responses=SIM.responses, design=SIM.design, **run):
        return tf.fit(responses, design, SIM.graph, **SHORT | run)

    first = chosen(threads=1)
    assert chosen(threads=3, draws=40).metadata == first.metadata
    for scale in 1e-8, 1e8:
        assert chosen(SIM.responses * scale).model == first.model
        rescaled = chosen(design=SIM.design * [scale, 1])
        assert rescaled.model == first.model
        np.testing.assert_allclose(rescaled.mean * [scale, 1], first.mean, atol=1e-3)


def awkward_inputs():
    rng, graphs = np.random.default_rng(0), tf.graphs
    y, x, graph = SIM.responses, SIM.design, SIM.graph
    own = rng.normal(size=(100, 1, 2))
    return {
        "one cell": (y[:1], x, graphs.chain(1)),
        "no edges": (y, x, graphs.from_edges([], 100)),
        "isolated cells, no positions": (y, x, graphs.from_edges(graph.edges[::3], 100)),
        "missing trials": (np.where(rng.random(y.shape) < 0.9, np.nan, y), x, graph),
        "missing cells": (np.where(rng.random((100, 1)) < 0.3, np.nan, y), x, graph),
        "one observation": (np.einsum("ctm,cm->ct", own, SIM.truth), own, graph),
        "ragged": (
            [y[i, : 3 + i % 9] for i in range(100)],
            [x[: 3 + i % 9] for i in range(100)],
            graph,
        ),
        "cells identified in pairs": (
            y[:, :2],
            np.tile(np.eye(2), (50, 1))[:, None].repeat(2, axis=1),
            graphs.from_edges(np.arange(100).reshape(50, 2), 100),
        ),
        "operator": (y, x, graphs.from_operator(sparse.eye_array(100))),
        "ragged mask": (y[:60], x, graphs.lattice(rng.permutation(100).reshape(10, 10) < 60)),
        "flat": (0 * y + 3, x, graph),
        "noise-free": (SIM.truth @ x.T, x, graph),
        "silent cells": (y * (rng.random((100, 1)) < 0.7), x, graph),
    }


@pytest.mark.parametrize("name", awkward_inputs())
def test_awkward_input_is_fitted_and_compared(name):
    data = awkward_inputs()[name]
    fit = tf.fit(*data, **SHORT)
    assert np.isfinite(fit.mean).all() and fit.metadata["choice"]["statements"]
    comparison = tf.compare(*data, models=[fit.model], rng=0)
    comparison.record(fit)
    assert np.isfinite(comparison.blend).all()
    json.dumps(fit.metadata, allow_nan=False)


@pytest.mark.parametrize("name", ["v4/grating_a", "haxby/categories"])
def test_real_recordings_with_shuffled_or_shifted_designs_show_nothing(shared_data, name):
    file, shares = np.load(shared_data / f"{name}.npz"), []
    graph = tf.graphs.lattice(file["mask"]) if "mask" in file else tf.graphs.knn(file["positions"])
    trials = file["groups"] < 2
    responses, real = file["responses"][:, trials], file["design"][trials]
    nuisance = np.c_[file["nuisance"][trials], real, np.roll(real, 2, axis=0)]
    for seed in range(3):
        design = np.repeat(np.random.default_rng(seed).normal(size=(len(real), 2)), 4, axis=0)
        run = {"nuisance": nuisance, "groups": file["groups"][trials], "effort": "quick", "rng": 0}
        low, high = tf.fit(responses, design[: len(real)], graph, **run).interval()
        shares.append(np.mean((low > 0) | (high < 0)))
    assert np.mean(shares) < 0.06
