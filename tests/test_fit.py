"""tf.fit and the Fit that it returns. That the chain samples the posterior is tested elsewhere."""

import gc
import pickle
import signal
import subprocess
import sys
import threading
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
from fits import assert_same, ctrl_c_at, quick_fit, recording

import tunefield as tf
from tunefield._util import memory as _memory
from tunefield.data.observations import check_observations
from tunefield.mcmc import plan as plans
from tunefield.mcmc import runner as run
from tunefield.mcmc import stacking, summaries
from tunefield.mcmc.chain import Chain
from tunefield.mcmc.problem import Problem
from tunefield.mcmc.runner import fit_problem

EVERY = slice(None)


@pytest.fixture(scope="module")
def long_fit():
    return quick_fit(draws=1500, warmup=100, keep=EVERY)


@pytest.mark.parametrize("solver", ["sweep", "cholesky"])
@pytest.mark.parametrize("missing", [False, True])
def test_summaries_are_those_of_the_draws(solver, missing, monkeypatch):
    monkeypatch.setattr(summaries, "_CARRY_EVERY", 16)
    responses, design, graph = recording()
    if missing:
        responses[3, :4] = responses[7] = np.nan
    fit = quick_fit(responses, design, graph, solver=solver, chains=3, keep=EVERY)
    assert fit.trace["coefficients"].shape == (3, 40, 30, 2)
    assert fit.trace["noise_sd"].shape == fit.trace["smoothing"].shape == (3, 40)
    draws = np.concatenate(fit.trace["coefficients"])
    covariance = [np.cov(cell.T) for cell in draws.swapaxes(0, 1)]
    np.testing.assert_allclose(fit.mean, draws.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(fit.covariance, covariance, atol=1e-7)
    np.testing.assert_allclose(fit.sd, draws.std(axis=0, ddof=1), rtol=1e-5)
    np.testing.assert_allclose(fit.draws(), draws, atol=1e-6)
    quantiles = np.quantile(draws, [0.1, 0.9], axis=0, method="hazen")
    np.testing.assert_allclose(fit.interval(0.8), quantiles, atol=1e-6)


def test_results_follow_the_users_cells_and_edges():
    rng = np.random.default_rng(0)
    along = rng.permutation(60)
    pairs = rng.permutation(np.column_stack([along[:-1], along[1:]]))
    truth, noise_sd = np.zeros(60), np.full(60, 0.1)
    truth[along[30:]], noise_sd[17] = 5, 1
    responses = truth[:, None] + noise_sd[:, None] * rng.normal(size=(60, 30))
    graph, model = tf.graphs.from_edges(pairs, 60), tf.Model(noise="per-cell")
    fit = quick_fit(responses, np.ones((30, 1)), graph, model=model, draws=200, keep=[41, 2])
    np.testing.assert_allclose(fit.mean[:, 0], truth, atol=0.5)
    np.testing.assert_allclose(fit.least_squares[:, 0], responses.mean(axis=1))
    np.testing.assert_allclose(fit.trace["coefficients"].mean(axis=(0, 1)), fit.mean[[41, 2]])
    assert fit.cell_noise_scales.argmax() == 17
    assert set(pairs[fit.edge_scales.argmax()]) == set(along[29:31])


def test_baseline_has_the_posterior_of_ordinary_regression_without_smoothing():
    responses, design, graph = recording()
    fit = quick_fit(responses, design, graph, model=tf.Model(smoothing=0), draws=1500)
    columns = np.hstack([design.matrix, design.nuisance])
    exact = np.mean(fit.trace["noise_sd"] ** 2) * np.linalg.inv(columns.T @ columns)
    mean, covariance = fit.joint_moments()
    np.testing.assert_allclose(mean, np.linalg.lstsq(columns, responses.T)[0].T, atol=0.03)
    np.testing.assert_allclose(covariance.mean(axis=0), exact, atol=0.002)
    draws = fit.draws(nuisance=True)
    np.testing.assert_allclose(np.cov((draws - mean).reshape(-1, 3).T), exact, atol=0.002)
    np.testing.assert_array_equal(fit.draws([9, 4], nuisance=True), draws[:, [9, 4]])


def test_a_large_map_has_intervals_from_moments_and_draws_of_kept_cells(long_fit, monkeypatch):
    monkeypatch.setattr(summaries, "_JOINT_VALUES", 1000)
    fit = quick_fit(draws=1500, warmup=100, keep=[8, 3])
    assert (fit.interval_method, long_fit.interval_method) == ("moments", "quantiles")
    gaps = (np.array(fit.interval()) - long_fit.interval()) / fit.sd
    assert 0 < np.abs(gaps).mean() < 0.15
    np.testing.assert_allclose(fit.draws([3], size=50), long_fit.draws([3], size=50), atol=1e-6)
    few = fit.draws()
    assert 16 <= len(few) <= 100
    assert np.median(few.std(axis=0) / fit.sd) == pytest.approx(1, abs=0.1)
    monkeypatch.setattr(summaries, "_JOINT_VALUES", 100)
    with pytest.raises(tf.InputError, match="keep"):
        quick_fit(keep=[8, 3]).draws([4])


def test_predictions_include_the_baseline_of_a_design_but_not_of_an_array(long_fit):
    responses, design, _ = recording()
    tuning = long_fit.mean @ design.matrix.T
    np.testing.assert_allclose(long_fit.predict(design.matrix), tuning)
    np.testing.assert_allclose(long_fit.predict(np.tile(design.matrix, (30, 1, 1))), tuning)
    np.testing.assert_allclose((responses - long_fit.predict(design)).mean(axis=1), 0, atol=1e-12)
    given = long_fit.predict(design.matrix, nuisance=np.ones(15))
    np.testing.assert_allclose(given, long_fit.predict(design))
    other = tf.designs.orientation(np.deg2rad([20, 45, 110]), unit="rad")
    np.testing.assert_allclose(long_fit.predict(other), given[:, [1, 2, 4]])


def test_predicted_rates_are_the_means_of_nearly_log_normal_ones(long_fit):
    counts = replace(long_fit, model=tf.Model(likelihood="poisson"))
    rows = np.hstack([long_fit.design.matrix, long_fit.design.nuisance])
    mean, covariance = long_fit.joint_moments()
    halves = np.einsum("tj,cjk,tk->ct", rows, covariance, rows) / 2
    for design in (long_fit.design, long_fit.design.matrix):
        excess = np.log(counts.predict(design)) - mean @ rows.T
        np.testing.assert_allclose(excess, halves, rtol=0.3)


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (np.ones((4, 3)), r"needs \(trials, 2\)"),
        (tf.designs.direction([0, 90, 200], unit="deg"), "as the fitted one was made"),
        (tf.designs.orientation([0, 45, 90, np.nan], unit="deg"), "'blank'"),
    ],
)
def test_predictions_refuse_other_columns(long_fit, design, words):
    with pytest.raises(tf.InputError, match=words):
        long_fit.predict(design)


def test_defaults_converge_in_silence_and_leave_the_process_alone(capfd):
    handler, threads = signal.getsignal(signal.SIGINT), threading.active_count()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = tf.fit(*recording(), model=tf.Model(), rng=0)
    assert fit.diagnostics.converged and not fit.stopped_early
    assert set(fit.diagnostics.ess) == {"noise_sd", "smoothing", "coefficients"}
    assert capfd.readouterr() == ("", "")
    assert (signal.getsignal(signal.SIGINT), threading.active_count()) == (handler, threads)


def test_default_draws_double_until_the_chains_converge(monkeypatch):
    short = replace(plans.EFFORTS["standard"], lengths=((500, 10),))
    monkeypatch.setitem(plans.EFFORTS, "standard", short)
    fit = quick_fit(draws=None)
    draws = fit.settings["draws"]
    assert fit.diagnostics.converged and draws in (80, 160, 320, 640, 1280)
    assert not quick_fit(draws=draws // 2).diagnostics.converged
    assert_same(fit, quick_fit(draws=draws))


@pytest.mark.parametrize("draws", [1, 20])
def test_a_short_fit_warns(draws):
    with pytest.warns(tf.FitWarning, match="more draws") as caught:
        fit = tf.fit(*recording(), model=tf.Model(), draws=draws, warmup=0, chains=1, rng=0)
    assert caught[0].filename == __file__
    assert not fit.diagnostics.converged
    assert np.isfinite(fit.interval()).all()


@pytest.mark.parametrize(
    ("model", "noise_sd", "collapses"),
    [
        (tf.Model(normalization="edges"), 20, True),
        (tf.Model.paper(), 2, True),  # its prior holds λ back, so the map is only half gone
        (tf.Model.paper(), 0.4, False),
        (tf.Model(), 2, False),
    ],
)
def test_a_collapse_is_named(model, noise_sd, collapses):
    sim = tf.simulate.orientation_map(30, wavelength=30, noise_sd=noise_sd, rng=0)
    fit = quick_fit(sim.responses, sim.design, sim.graph, model=model, warmup=300, chains=1)
    assert any("collapsed" in warning for warning in fit.diagnostics.warnings) == collapses


def test_progress_shows_when_asked_for(capsys):
    quick_fit(progress=True)
    assert "60/60" in capsys.readouterr().err


def test_the_recorded_seed_repeats_an_unseeded_fit():
    fit = quick_fit(rng=None)
    assert_same(fit, quick_fit(rng=fit.settings["seed"]))
    assert not np.array_equal(fit.mean, quick_fit(rng=None).mean)
    assert not np.array_equal(*fit.trace["noise_sd"])
    assert_same(fit, pickle.loads(pickle.dumps(fit)))


@pytest.mark.parametrize(("chains", "sharing"), [(2, (2, 1)), (3, (1, 2))])
def test_threads_change_no_bit_whether_between_chains_or_within(chains, sharing):
    data = recording((230, 230))
    options = {"chains": chains, "solver": "sweep", "draws": 8, "warmup": 3}
    assert_same(quick_fit(*data, **options, threads=1), quick_fit(*data, **options, threads=2))
    observations = check_observations(*data[:2])
    problem = Problem(observations, data[2], tf.Model(), solver="sweep")
    plan = plans.plan_run(observations, chains=chains, threads=2)
    assert run.share_threads(problem, plan) == sharing


def test_ctrl_c_returns_whole_draws():
    with ctrl_c_at(50), pytest.warns(tf.FitWarning) as caught:
        fit = tf.fit(*recording(), model=tf.Model(), draws=10**5, warmup=20, chains=2, rng=0)
    assert fit.stopped_early and "stopped early" in str(caught[0].message)
    assert 30 <= fit.settings["draws"] < 10**5
    whole = quick_fit(draws=fit.settings["draws"])
    assert_same(replace(fit, stopped_early=False, diagnostics=whole.diagnostics), whole)


def test_ctrl_c_is_raised_in_warmup_and_in_an_inner_fit():
    with ctrl_c_at(5), pytest.raises(KeyboardInterrupt):
        quick_fit(warmup=10**6)
    responses, design, graph = recording()
    problem = Problem(check_observations(responses, design), graph, tf.Model())
    with ctrl_c_at(5), pytest.raises(KeyboardInterrupt):
        fit_problem(problem, warmup=0, draws=10**5, rng=0)


def test_a_fit_in_a_thread_outlives_the_main_thread():
    script = """
import threading, tunefield as tf
sim = tf.simulate.orientation_map(120, rng=0)
def work():
    threading.main_thread().join()
    print(tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), solver="sweep", draws=9,
                 warmup=0, threads=2, rng=0))
threading.Thread(target=work).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert b"<Fit of 14,400 cells" in done.stdout, done.stderr


def test_a_chains_error_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(Chain, "step", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        quick_fit()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("draws", 0),
        ("draws", 10.5),
        ("warmup", -1),
        ("chains", 0),
        ("chains", 10**9),
        ("threads", 0),
        ("model", "shared"),
        ("solver", "fast"),
        ("keep", [30]),
        ("keep", [-1]),
        ("keep", [1.5]),
        ("keep", "some"),
        ("keep", True),
        ("keep", slice(0.5)),
        ("rng", -1),
        ("rng", "seed"),
        ("progress", "no"),
        ("checkpoint", True),
        ("checkpoint", "."),
        ("checkpoint_seconds", -1),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(tf.InputError, match=name):
        quick_fit(**{name: value})


@pytest.mark.parametrize(
    ("options", "way"),
    [({"draws": 10**6, "keep": EVERY}, "fewer cells in keep"), ({"chains": 900}, "chains=1")],
)
def test_a_fit_too_large_is_refused_before_it_is_set_up(monkeypatch, options, way):
    data = recording((200, 200))
    monkeypatch.setattr(_memory, "memory_limit", lambda: 1e9)
    monkeypatch.setattr(stacking, "set_up", None)
    with pytest.raises(tf.InputError, match=f"needs about [0-9,.]+ GB.*{way}"):
        quick_fit(*data, **options)


def peak_bytes(*data, **options):
    tracemalloc.start()
    try:
        quick_fit(*data, solver="sweep", **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_is_as_estimated_and_does_not_grow_with_draws():
    responses, design, graph = data = recording((300, 300))
    short, long = (peak_bytes(*data, draws=draws, warmup=0) for draws in (110, 160))
    assert long - short < 200_000  # one draw of the map is 1.4 MB
    observations = check_observations(responses, design)
    problem = Problem(observations, graph, tf.Model(), solver="sweep")
    plan = plans.plan_run(observations, draws=160, chains=2)
    estimate = sum(plans.memory_needs(observations, graph, plan, problem).values())
    assert 0.7 < estimate / (long + responses.nbytes) < 1.5


def test_fits_leave_nothing_behind():
    data = recording()
    quick_fit(*data)
    tracemalloc.start()
    gc.disable()  # a cycle would hold a large fit's chains until some later collection
    try:
        held = []
        for _ in range(12):
            quick_fit(*data, draws=10, warmup=0)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        gc.enable()
        tracemalloc.stop()
    assert held[-1] - held[1] < 200_000  # one fit allocates 4 MB


@pytest.mark.parametrize("scattered", [False, True])
def test_edge_scales_follow_the_graphs_edges_under_second_differences(scattered):
    graph = tf.graphs.lattice((6, 8))
    is_right = graph.coordinates[:, 1] >= 4
    graph = tf.graphs.from_edges(graph.edges, 48) if scattered else graph
    responses = 20 * is_right[:, None] + np.random.default_rng(0).normal(size=(48, 9))
    scales = quick_fit(responses, np.ones((9, 1)), graph, model=tf.Model(order=2)).edge_scales
    crosses = np.ptp(is_right[graph.edges] * 1, axis=1) == 1
    assert scales.shape == (graph.n_edges,)
    assert scales[crosses].mean() > 1.5 * scales[~crosses].mean()


@pytest.mark.parametrize(
    ("filler", "noise", "collapses"),
    [
        (0, "per-cell", True),
        (7, "per-cell", True),
        (np.nan, "per-cell", False),
        (0, "shared", False),
    ],
)
def test_noiseless_cells_that_collapse_the_noise_level_are_named(filler, noise, collapses):
    design = tf.designs.orientation(np.tile(np.arange(8) * 22.5, 10), unit="deg")
    responses = np.random.default_rng(0).normal(size=(36, 80))
    responses[5::6] = filler
    graph, model = tf.graphs.lattice((6, 6)), tf.Model(noise=noise)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tf.fit(responses, design, graph, model=model, draws=50, chains=1, rng=0)
    assert (fit.trace["noise_sd"].mean() < 1e-3) == collapses
    assert any("6 in all, the first in row 5" in str(w.message) for w in caught) == collapses


def test_the_default_model_is_not_collapsed_by_noiseless_cells():
    sim = tf.simulate.patch_map(10, patches=3, trials=80, rng=0)
    responses = sim.responses.copy()
    responses += np.random.default_rng(1).normal(size=(100, 80)) * np.linspace(0, 3, 100)[:, None]
    responses[::4] = 0
    with pytest.warns(tf.FitWarning, match="never vary"):
        fit = tf.fit(responses, sim.design, sim.graph, rng=0)
    assert 0.5 < fit.trace["noise_sd"].mean() < 3
    assert fit.diagnostics.converged and len(fit.diagnostics.warnings) == 1


def test_a_missing_baseline_is_pointed_out():
    responses, design, graph = recording()
    for offset, nuisance, warns in (
        (50, None, True),
        (-3, None, False),
        (50, design.nuisance, False),
    ):
        fit = quick_fit(responses + offset, design.matrix, graph, nuisance=nuisance, keep="all")
        assert any("no constant column" in text for text in fit.diagnostics.warnings) == warns
        assert fit.trace["coefficients"].shape[2] == graph.n_cells
