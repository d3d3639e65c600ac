"""tf.compare."""

import pickle

import numpy as np
import pytest

import tunefield as tf

pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning", "error::RuntimeWarning")
SIM = tf.simulate.patch_map(16, patches=3, noise_sd=1, trials=10, repeats=2, rng=1)
DATA = SIM.responses, SIM.design, SIM.graph
QUICK = {"models": [tf.Model()], "blend": False, "rng": 0}


@pytest.fixture(scope="module")
def comparison():
    return tf.compare(*DATA, groups=SIM.groups, rng=0)


def test_the_table_ranks_models_baselines_and_the_shuffle(comparison):
    errors = {row["method"].split(",")[0]: row["error"] for row in comparison.table}
    assert errors["blend"] < errors["Gaussian blur"] < errors["least squares"]
    assert errors["network lasso"] < errors["best model"] <= errors["least squares"]
    assert errors["blend"] == pytest.approx(1, rel=0.1)  # the noise's variance
    assert comparison.best == next(row["model"] for row in comparison.table if row["model"])
    assert sum(row["weight"] for row in comparison.table) == pytest.approx(1)
    assert comparison.has_map and comparison.scoring == "groups"
    assert "there is a spatial map" in repr(pickle.loads(pickle.dumps(comparison)))


def test_the_blend_beats_the_plain_posterior_mean(comparison):
    plain = tf.fit(*DATA, model=tf.Model(), draws=200, warmup=100, chains=1, rng=0)
    assert SIM.rmse(comparison.blend) < 0.8 * SIM.rmse(plain.mean)


def test_shrinking_a_random_map_is_not_called_a_map():
    sim = tf.simulate.random_map(16, noise_sd=2, rng=0)
    found = tf.compare(sim.responses, sim.design, sim.graph, **QUICK)
    errors = {row["method"]: row["error"] for row in found.table}
    assert errors["best model, positions shuffled"] < 0.97 * errors["least squares"]
    assert not found.has_map
    assert found.statements[-1].startswith("No spatial map was found")


def test_a_map_that_the_model_cannot_use_is_neither_claimed_nor_denied():
    found = tf.compare(*DATA, groups=SIM.groups, **QUICK | {"models": tf.Model(smoothing=0)})
    assert not found.has_map
    assert "Neighbours' tuning is alike" in found.statements[-1]


def test_one_event_per_cell_is_scored_by_steins_estimate():
    sim = tf.simulate.phase_pools(200, events=1, rng=0)
    found = tf.compare(sim.responses, sim.design, sim.graph, **QUICK)
    assert found.scoring == "stein" and found.has_map
    with pytest.raises(tf.InputError, match="held-out"):
        tf.compare(sim.responses, sim.design, sim.graph, models=tf.Model(factors=1))


def test_no_map_is_claimed_from_correlated_noise_that_cannot_be_held_out():
    design = np.random.default_rng(0).normal(size=(5, 4))
    noise = np.random.default_rng(1).normal(size=(304, 5))
    noise = sum(noise[shift : 300 + shift] for shift in range(5))
    data = noise, design, tf.graphs.chain(300)
    found = tf.compare(*data, groups=[0, 0, 0, 1, 1], **QUICK)
    assert not found.has_map
    assert found.statements[-1].code == "shared-noise"


def test_factors_win_where_cells_share_noise():
    rng = np.random.default_rng(3)
    shared = 2 * np.sin(SIM.graph.coordinates[:, :1] / 8 - 1) * rng.normal(size=20)
    models = [tf.Model(), tf.Model(factors=1)]
    found = tf.compare(SIM.responses + shared, *DATA[1:], models=models, rng=0)
    assert found.best.factors == 1


def test_count_models_are_ranked_by_deviance():
    rng = np.random.default_rng(0)
    sim = tf.simulate.patch_map(6, patches=2, trials=20, repeats=2, rng=1)
    exposure = rng.uniform(1, 3, 40)
    counts = rng.poisson(exposure * np.exp(sim.truth @ sim.design.T) * rng.gamma(1, 1, (36, 40)))
    data, keywords = (counts, sim.design, sim.graph), {"exposure": exposure, "groups": sim.groups}
    models = [tf.Model(likelihood=name) for name in ("poisson", "negative-binomial")]
    found = tf.compare(*data, **keywords, models=models, rng=0)
    assert found.best.likelihood == "negative-binomial"
    assert sim.rmse(found.blend) < 0.25
    with pytest.raises(tf.InputError, match="count likelihood"):
        tf.compare(*data, **keywords, models=[tf.Model(), *models])


def test_findings_are_recorded_only_on_a_fit_of_their_model(tmp_path):
    fit = tf.fit(*DATA, draws=30, warmup=30, chains=1, rng=0)
    found = tf.compare(*DATA, groups=SIM.groups, **QUICK | {"models": [fit.model]})
    found.record(fit)
    found.record(fit)
    fit.save(tmp_path / "fit.nc")
    choice = tf.load(tmp_path / "fit.nc").metadata["choice"]
    assert choice["statements"] == choice["reasons"] + found.statements
    assert choice["has_map"] and choice["candidates"] != choice["table"]
    other = tf.fit(*DATA, model=tf.Model(smoothing=1), draws=30, warmup=0, chains=1, rng=0)
    with pytest.raises(tf.InputError, match="another model"):
        found.record(other)


@pytest.mark.parametrize(
    "keywords", [{"models": []}, {"models": "auto"}, {"blend": "no"}, {"rng": -1}]
)
def test_bad_options_are_refused(keywords):
    with pytest.raises(tf.InputError, match=next(iter(keywords))):
        tf.compare(*DATA, **keywords)
