"""calibrated=True, "auto" and tf.compare, for counts."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from fits import quick_fit
from scipy import special

import tunefield as tf
from tunefield.comparison.counts import as_counts, as_rates, split_counts
from tunefield.data.observations import check_observations
from tunefield.data.sufficient import summarize
from tunefield.mcmc.problem import Problem
from tunefield.noise.counts import Overdispersion

pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning")
GRAPH = tf.graphs.lattice((12, 12))
ANGLES = np.random.default_rng(0).permutation(80) % 8 * 22.5
DESIGN = tf.designs.orientation(ANGLES, unit="deg")
TRUTH = 0.5 * np.sin(GRAPH.coordinates / 3)
LOG_RATES = TRUTH @ DESIGN.matrix.T
CALIBRATED = tf.Model(likelihood="poisson", calibrated=True)


def factors(counts, design=DESIGN, likelihood="poisson", graph=GRAPH, **keywords):
    observations = check_observations(counts, design, **keywords)
    return Problem(observations, graph, tf.Model(likelihood=likelihood)).overdispersion.factors


def codes(fit):
    return {text.code for text in fit.diagnostics.warnings}


def place_field(rng, burst, side=12):
    """Return one count in each bin, the seconds there, and the true rates."""
    graph = tf.graphs.lattice((side, side))
    rates = 1 + 12 * np.exp(-np.square(graph.coordinates - 4).sum(axis=1, keepdims=True) / 18)
    seconds = rng.gamma(2, 1, rates.shape) * (rng.random(rates.shape) > 0.1)
    return burst * rng.poisson(rates * seconds / burst), seconds, rates


@pytest.mark.parametrize("level", [0.15, 1, 100])
@pytest.mark.parametrize("burst", [1, 4])
def test_bursts_are_measured_at_any_rate_with_trials_missing(level, burst):
    rng = np.random.default_rng(1)
    seconds = level * rng.uniform(0.5, 2, LOG_RATES.shape)
    counts = 1.0 * burst * rng.poisson(seconds * np.exp(LOG_RATES) / burst)
    counts[rng.random(counts.shape) < 0.1], counts[5] = np.nan, np.nan
    assert factors(counts, exposure=seconds).mean() == pytest.approx(burst, rel=0.25)


def test_each_likelihood_is_judged_by_its_own_variance():
    rng = np.random.default_rng(2)
    hits = rng.binomial(5, special.expit(LOG_RATES))
    assert factors(hits, likelihood="binomial", exposure=5).mean() < 1.2
    tripled = factors(3 * hits, likelihood="binomial", exposure=15)
    assert tripled.mean() == pytest.approx(3, rel=0.2)
    counts = rng.poisson(6 * np.exp(LOG_RATES) * rng.gamma(2, 0.5, LOG_RATES.shape))
    assert (
        factors(counts, likelihood="negative-binomial").mean() < 1.25 < 3 < factors(counts).mean()
    )


def test_cells_that_burst_are_told_from_those_that_do_not():
    sizes = np.where(np.arange(144) % 3, 1, 6)[:, None]
    found = factors(sizes * np.random.default_rng(3).poisson(5 * np.exp(LOG_RATES) / sizes))
    assert found[::3].mean() > 4.5 and found[1::3].mean() < 1.4


def test_noise_that_lingers_or_is_shared_counts_more_than_its_variance():
    rng, design = np.random.default_rng(4), tf.designs.orientation(np.repeat(ANGLES, 4), unit="deg")
    assert factors(np.repeat(rng.poisson(3 * np.exp(LOG_RATES)), 4, axis=1), design).mean() > 3
    assert factors(rng.poisson(3 * rng.gamma(25, 0.04, 80), (144, 80))).mean() > 4


def test_blocks_that_the_design_absorbs_are_not_used():
    labels = np.repeat(np.arange(20), 4)
    counts = 3 * np.random.default_rng(5).poisson(2, (144, 80))
    assert factors(counts, np.eye(20)[labels], groups=labels).mean() == pytest.approx(3, rel=0.2)


@pytest.mark.parametrize("burst", [1, 4])
def test_one_count_in_each_bin_is_judged_by_its_neighbours(burst):
    counts, seconds, _ = place_field(np.random.default_rng(6), burst, side=30)
    found = factors(counts, [[1]], graph=tf.graphs.lattice((30, 30)), exposure=seconds)
    assert found[0] == pytest.approx(burst, rel=0.2)


@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "binomial"])
def test_repeated_trials_under_a_factor_of_as_many_give_the_posterior_of_one(family, monkeypatch):
    graph, design = tf.graphs.lattice((2, 3)), DESIGN.matrix[:16]
    counts = np.random.default_rng(7).binomial(8, np.random.default_rng(8).beta(1, 2, (6, 16)))
    copies = np.array([1, 3, 3, 2, 1, 3])
    repeated = np.where(np.arange(48) // 16 < copies[:, None], np.tile(counts, 3), np.nan)
    found = Overdispersion(1.0 * copies, "blocks")
    monkeypatch.setattr("tunefield.mcmc.problem.measure_overdispersion", lambda *_: found)
    model = tf.Model(likelihood=family, smoothing=1, baseline_prior=(0, 10))
    run = {"exposure": 8, "draws": 1500, "warmup": 100, "chains": 1, "rng": 0}
    once = tf.fit(counts, design, graph, model=model, **run)
    model = replace(model, calibrated=True)
    tempered = tf.fit(repeated, np.tile(design, (3, 1)), graph, model=model, **run)
    assert np.abs((tempered.mean - once.mean) / once.sd).max() < 0.25
    np.testing.assert_allclose(tempered.sd, once.sd, rtol=0.15)
    if family == "negative-binomial":
        ours, theirs = (fit.trace["dispersion"] for fit in (tempered, once))
        assert (ours.mean(), ours.std()) == pytest.approx((theirs.mean(), theirs.std()), rel=0.15)


def test_calibration_mends_the_error_and_the_intervals_of_bursty_counts(tmp_path):
    counts = 5 * np.random.default_rng(9).poisson(2 * np.exp(LOG_RATES) / 5)
    plain, fit = (
        quick_fit(counts, DESIGN, GRAPH, model=model, warmup=100, draws=150)
        for model in (tf.Model(likelihood="poisson"), CALIBRATED)
    )
    errors = [np.abs(each.mean - TRUTH) for each in (plain, fit)]
    assert np.mean(errors[0] < 2 * plain.sd) < 0.85 and np.mean(errors[1] < 2 * fit.sd) > 0.93
    assert errors[1].mean() < 0.75 * errors[0].mean()
    assert "overdispersed" in codes(plain) - codes(fit) and not plain.averages
    fit.save(tmp_path / "fit.nc")
    loaded = tf.load(tmp_path / "fit.nc")
    assert loaded.uncertainty == "calibrated" and loaded.model == CALIBRATED
    np.testing.assert_array_equal(loaded.averages["overdispersion"], fit.averages["overdispersion"])


def test_a_calibrated_fit_resumes_and_its_sampler_pickles(tmp_path):
    counts = 3 * np.random.default_rng(10).poisson(np.exp(LOG_RATES))
    data, options = (counts, DESIGN, GRAPH), {"model": CALIBRATED}
    quick_fit(*data, **options, draws=10, checkpoint=tmp_path / "run")
    resumed = quick_fit(*data, **options, draws=20, checkpoint=tmp_path / "run", threads=2)
    np.testing.assert_array_equal(resumed.mean, quick_fit(*data, **options, draws=20).mean)
    sampler = tf.Sampler(*data, **options, warmup=10, rng=0)
    sampler.step()
    copy = pickle.loads(pickle.dumps(sampler))
    assert copy.model == CALIBRATED
    np.testing.assert_array_equal(copy.step().coefficients, sampler.step().coefficients)


def test_auto_and_compare_take_one_count_in_each_bin(monkeypatch):
    monkeypatch.setattr("tunefield.comparison.budget.MOST_FOLDS", 2)
    counts, seconds, rates = place_field(np.random.default_rng(11), burst=3)
    data = counts, [[1]], GRAPH
    fit = tf.fit(*data, exposure=seconds, draws=200, warmup=100, chains=1, rng=0)
    assert fit.model.likelihood == "poisson" and fit.model.calibrated
    assert fit.metadata["choice"]["scoring"] == "split" and "assumed-noise" in codes(fit)
    assert np.abs(fit.predict([[1]]) - rates).mean() < 0.4 * np.abs(rates - rates.mean()).mean()
    found = tf.compare(*data, exposure=seconds, models=[fit.model], blend=False, rng=0)
    errors = {row["method"]: row["error"] for row in found.table}
    assert found.has_map and errors["least squares"] > 1.05 * min(errors.values())
    flat = 3 * np.random.default_rng(12).poisson(seconds)
    assert not tf.compare(flat, *data[1:], exposure=seconds, models=CALIBRATED, rng=0).has_map


def test_auto_refuses_rates_in_place_of_counts():
    with pytest.raises(tf.InputError, match="whole numbers"):
        tf.fit(np.exp(LOG_RATES), DESIGN, GRAPH, exposure=2)


@pytest.mark.parametrize("burst", [1, 3])
def test_the_shares_of_a_count_sum_to_it_and_are_uncorrelated(burst):
    counts = burst * np.random.default_rng(13).poisson(20 / burst, (6400, 1))
    whole = check_observations(counts, [[1]], exposure=2.0)
    shares = split_counts(whole, tf.graphs.lattice((80, 80)), "poisson", np.ones(2, np.uint64))
    np.testing.assert_array_equal(shares.responses.sum(axis=1), counts[:, 0])
    np.testing.assert_allclose(shares.exposure.sum(axis=1), 2)
    np.testing.assert_allclose(np.cov(shares.responses.T) / (4 * burst), np.eye(5), atol=0.08)


def test_least_squares_of_rates_is_all_spikes_over_all_time():
    rng = np.random.default_rng(14)
    seconds = rng.gamma(0.5, 1, (6, 9))
    counts = check_observations(rng.poisson(4 * seconds), np.ones((9, 1)), exposure=seconds)
    part = as_rates(counts).take([4, 1]).select(slice(5))
    spikes = counts.responses[[4, 1], :5]
    expected = spikes.sum(axis=1) / seconds[[4, 1], :5].sum(axis=1)
    np.testing.assert_allclose(summarize(part).least_squares[:, 0], expected)
    np.testing.assert_array_equal(as_counts(part).responses, spikes)
