"""Intervals under noise that is shared or that lingers, and fits in spite of bad values."""

import warnings

import numpy as np
import pytest
from fits import assert_same
from scipy import ndimage, signal

import tunefield as tf
from tunefield.report.methods import methods

pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning", "error::RuntimeWarning")
GRAPH = tf.graphs.lattice((16, 16))
TRUTH = np.sin(GRAPH.coordinates / 4) / 2
TRIALS = 60
SHORT = {"draws": 100, "warmup": 60, "chains": 1}


def recording(kind, seed):
    rng = np.random.default_rng(seed)
    design = np.repeat(rng.normal(size=(TRIALS // 6, 2)), 6, axis=0)
    noise = rng.normal(size=(256, TRIALS))
    local = 6 * ndimage.gaussian_filter(rng.normal(size=(16, 16, TRIALS)), (2, 2, 0), mode="wrap")
    if kind == "global":
        noise += rng.normal(size=TRIALS)
    elif kind == "lingering":
        noise = signal.lfilter([0.7], [1, -0.7], noise)
    elif kind != "white":
        noise += local.reshape(256, -1)
    if kind == "missing":
        noise[rng.random(noise.shape) < 0.1] = np.nan
    if kind == "per-cell designs":
        design = design + 0.2 * rng.normal(size=(256, TRIALS, 2))
    return np.einsum("...tm,...m->...t", design, TRUTH) + noise, design, GRAPH


def squared_scores(kind, model, seeds=range(12)):
    fits = (tf.fit(*recording(kind, seed), model=model, rng=0, **SHORT) for seed in seeds)
    return np.mean([((fit.mean - TRUTH) / fit.sd) ** 2 for fit in fits])


@pytest.mark.parametrize("kind", ["local", "global", "lingering", "missing", "per-cell designs"])
def test_a_calibrated_model_is_honest_where_the_exact_one_is_not(kind):
    assert 0.5 < squared_scores(kind, tf.Model(calibrated=True)) < 1.4
    assert squared_scores(kind, tf.Model(), range(6)) > 1.8


@pytest.mark.parametrize("kind", ["local", "global"])
@pytest.mark.parametrize(
    "fields", [{"stationary": True}, {"private": True, "gain": 0.3, "metric": True}], ids=str
)
def test_so_is_each_kind_of_member(fields, kind):
    seeds = range(60 if "stationary" in fields else 12)  # one pattern of noise can hide this map
    assert 0.45 < squared_scores(kind, tf.Model(calibrated=True, **fields), seeds) < 1.5


def test_white_noise_leaves_the_posterior_as_it_is():
    exact, calibrated = (
        tf.fit(*recording("white", 0), model=tf.Model(calibrated=flag), rng=0, **SHORT)
        for flag in (False, True)
    )
    np.testing.assert_allclose(calibrated.covariance, exact.covariance, rtol=1e-12)
    assert (exact.uncertainty, calibrated.uncertainty) == ("exact", "calibrated")
    assert "exact posterior" in methods(exact) and "nothing was changed" in methods(calibrated)


def test_runs_that_differ_more_than_their_residuals_say_widen_the_intervals():
    rng, groups = np.random.default_rng(0), np.arange(80) // 20
    design = np.tile(rng.normal(size=(20, 2)), (4, 1))
    changing = (TRUTH[:, None] + 0.4 * rng.normal(size=(256, 4, 2)))[:, groups]
    responses = np.einsum("ctm,tm->ct", changing, design) + rng.normal(size=(256, 80))
    model = tf.Model(smoothing=0, calibrated=True)
    fit = tf.fit(responses, design, GRAPH, groups=groups, model=model, rng=0, **SHORT)
    assert np.mean(((fit.mean - TRUTH) / fit.sd) ** 2) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("side", [16, 100])
def test_draws_share_their_errors_as_the_noise_does(side):
    rng, graph = np.random.default_rng(0), tf.graphs.lattice((side, side))
    design = rng.normal(size=(40, 2))
    responses = rng.normal(size=(side**2, 40)) + rng.normal(size=40)
    stack = ((0.3, tf.Model(smoothing=1, metric=True)),)
    model = tf.Model(smoothing=3, calibrated=True, stack=stack)
    fit = tf.fit(responses, design, graph, model=model, keep=[3, 200], rng=0, **SHORT)
    draws, true = fit.draws(), np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(draws.mean(axis=1).std(axis=0), true, rtol=0.45)
    assert np.median(draws.std(axis=0) / fit.sd) == pytest.approx(1, abs=0.15)
    np.testing.assert_allclose(
        fit.trace["coefficients"].std(axis=(0, 1)), fit.sd[[3, 200]], rtol=0.3
    )


@pytest.mark.parametrize("kind", ["white", "missing"])
def test_the_default_repeats_resumes_and_is_saved_with_the_same_bits(kind, tmp_path):
    data, run = recording(kind, 1), SHORT | {"rng": 0, "keep": [5], "effort": "quick"}
    fit = tf.fit(*data, threads=1, **run)
    tf.fit(*data, checkpoint=tmp_path / "run", **run | {"draws": 20})
    assert_same(tf.fit(*data, checkpoint=tmp_path / "run", threads=2, **run), fit)
    fit.save(tmp_path / "fit.nc")
    assert_same(tf.load(tmp_path), fit)
    fit.metadata.clear()
    assert_same(tf.fit(*data, model=tf.load(tmp_path).model, **run), fit)


def test_a_stack_of_chains_resumes_with_the_same_bits(tmp_path):
    others = (0.3, tf.Model(stationary=True)), (0.2, tf.Model(metric=True, order=2, smoothing=2))
    model = tf.Model(private=True, gain=0.5, metric=True, calibrated=True, stack=others)
    data, run = recording("local", 0), {"model": model, "rng": 0, "warmup": 20, "chains": 2}
    tf.fit(*data, checkpoint=tmp_path / "run", draws=10, **run)
    resumed = tf.fit(*data, checkpoint=tmp_path / "run", draws=25, threads=2, **run)
    assert_same(resumed, tf.fit(*data, draws=25, threads=1, **run))


def spoil(responses, fault):
    """Return the warning's code, the cells and trials that it should name, and the cells spoilt."""
    dead = np.flatnonzero(np.random.default_rng(0).random(256) < 0.3)
    if fault == "wild cell":
        responses[137] *= 300
        return "wild-cells", (137,), ()
    if fault == "fill value":
        responses[[9, 70], [3, 8]] = 2**31, -9999
        return "bad-values", (9, 70), (3, 8)
    if fault == "zero cells":
        responses[dead] = 0
        return "constant-cells", tuple(dead), ()
    if fault == "zero trial":
        responses[:, 17] = 0
        return "bad-trials", (), (17,)
    responses[:, [2, 30, 31, 50]] *= [1.5, 3, 0.5, 1e6]
    return "bad-trials", (), (2, 30, 31, 50)


@pytest.mark.parametrize(
    "fault", ["wild cell", "fill value", "zero cells", "zero trial", "flashes"]
)
def test_bad_values_are_named_and_leave_the_rest_alone(fault):
    responses, design, _ = recording("white", 2)
    responses += 100
    run = {"nuisance": np.ones((TRIALS, 1)), "rng": 0, "effort": "quick"}
    clean = tf.fit(responses, design, GRAPH, **run)
    assert clean.diagnostics.warnings == []
    expected, before = spoil(responses, fault), responses.copy()
    for model in tf.Model(), "auto":
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = tf.fit(responses, design, GRAPH, model=model, **run)
        assert expected in [(w.message.code, w.message.cells, w.message.trials) for w in caught]
    np.testing.assert_array_equal(responses, before)
    errors = [np.delete(each.mean - TRUTH, expected[1], 0).std() for each in (fit, clean)]
    assert errors[0] < 1.35 * errors[1]
    if fault == "wild cell":
        np.testing.assert_allclose(fit.mean[137], fit.least_squares[137])
        assert (abs(fit.mean[137] - 300 * TRUTH[137]) < 4 * fit.sd[137]).all()
        assert fit.cell_noise_scales[137] == pytest.approx(300, rel=0.3)
        assert fit.joint_moments([137])[1][0, 2, 2] > 300**2 / TRIALS / 2


def test_strong_sparse_tuning_is_not_taken_for_bad_values():
    rng, conditions = np.random.default_rng(0), np.tile(np.arange(12), 3)
    responses = rng.normal(size=(256, 36))
    responses[:, conditions == 4] += 40  # a stimulus that drives every cell
    responses[:20, conditions == 7] += 300  # and a few cells that another drives hard
    fit = tf.fit(responses, tf.designs.categories(conditions), GRAPH, rng=0, effort="quick")
    assert not {"bad-trials", "bad-values"} & {text.code for text in fit.diagnostics.warnings}


@pytest.mark.parametrize("design", ["categories", "harmonics"])
@pytest.mark.parametrize("cells", [slice(None), 50])
def test_a_strong_response_that_repeats_is_kept(cells, design):
    labels = np.tile(np.arange(16), 3)
    responses = np.random.default_rng(0).normal(size=(256, 48))
    responses[cells, labels == 0] += 200
    columns = (
        tf.designs.categories(labels) if design == "categories" else np.cos(labels / 3)[:, None]
    )
    run = {"conditions": labels, "rng": 0, "effort": "quick"}
    fit = tf.fit(responses, columns, GRAPH, **run)
    plain = tf.baselines.least_squares(responses, columns)
    np.testing.assert_allclose(fit.least_squares, plain, atol=1e-9)
    assert fit.mean[50, 0] == pytest.approx(plain[50, 0], rel=0.1)


def test_fill_values_in_most_cells_are_set_aside():
    responses, design, _ = recording("white", 3)
    is_fill = np.random.default_rng(0).random(responses.shape) < 0.03
    filled, missing = (
        tf.fit(np.where(is_fill, value, responses), design, GRAPH, rng=0, effort="quick")
        for value in (-9999, np.nan)
    )
    np.testing.assert_allclose(filled.mean, missing.mean, atol=1e-6)
    assert [text.code for text in filled.diagnostics.warnings] == ["bad-values"]


def test_rare_events_get_honest_intervals():
    rng, angles = np.random.default_rng(0), np.arange(40) * np.pi / 4
    design, scores = np.column_stack([np.cos(angles), np.sin(angles)]), []
    for _ in range(4):
        events = rng.random((256, 40)) < 0.08 * (1 + TRUTH @ design.T)
        responses = events * rng.exponential(size=events.shape)
        fit = tf.fit(responses, design, GRAPH, nuisance=np.ones((40, 1)), rng=0, effort="quick")
        scores.append((fit.mean - 0.08 * TRUTH) / fit.sd)
    assert np.mean(np.abs(scores) < 1.96) > 0.88


@pytest.mark.parametrize("shared", [0, 1])
def test_a_noisy_stimulus_widens_its_own_coefficient(shared):
    rng, labels = np.random.default_rng(0), np.tile(np.arange(8), 10)
    model, scores = tf.Model(calibrated=True, smoothing=0.01), []
    for _ in range(12):
        noise = rng.normal(size=(256, 80)) + shared * rng.normal(size=80) * (labels == 0)
        noise[:, labels == 0] *= 3
        run = {"conditions": labels, "model": model, "rng": 0} | SHORT
        fit = tf.fit(noise, np.eye(8)[labels][:, :2], GRAPH, **run)
        scores.append(np.mean((fit.mean / fit.sd) ** 2, axis=0))
    np.testing.assert_allclose(np.log(np.mean(scores, axis=0)), 0, atol=0.5)


def test_a_few_precise_cells_keep_their_precision_in_a_stationary_field():
    rng, sds = np.random.default_rng(0), np.where(np.arange(256) % 25, 1, 0.05)
    design = rng.normal(size=(40, 2))
    responses = TRUTH @ design.T + sds[:, None] * rng.normal(size=(256, 40))
    fit = tf.fit(responses, design, GRAPH, model=tf.Model(stationary=True), rng=0)
    errors = [np.std((each - TRUTH)[::25]) for each in (fit.mean, fit.least_squares)]
    assert errors[0] < 1.1 * errors[1]
    assert np.std(((fit.mean - TRUTH) / fit.sd)[::25]) < 1.3


def test_counts_that_share_noise_are_warned_of():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(1 + np.zeros((256, 1)) + 0.5 * rng.normal(size=40)))
    fit = tf.fit(
        counts,
        rng.normal(size=(40, 1)),
        GRAPH,
        model=tf.Model(likelihood="poisson"),
        **SHORT,
        rng=0,
    )
    assert "shared-noise" in [text.code for text in fit.diagnostics.warnings]
