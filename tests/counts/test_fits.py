"""Count models as users meet them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from fits import assert_same, quick_fit
from scipy import optimize, special, stats

import tunefield as tf
from tunefield.data.observations import check_observations
from tunefield.posterior.deviance import count_deviance, held_out_deviance

FAMILIES = ["poisson", "negative-binomial", "binomial"]
POISSON = tf.Model(likelihood="poisson")


def spikes(family="poisson", shape=(6, 6), level=0.0, repeats=4, seed=0):
    """Return (counts, design, graph), the exposure, and the true (cells, trials) rates."""
    rng, graph = np.random.default_rng(seed), tf.graphs.lattice(shape)
    angles = np.tile([0, 0.7, 1.5, 2.2, 3.5], repeats)  # uneven, so the columns have a mean
    design = np.column_stack([np.cos(angles), np.sin(angles)])
    baselines = level + 0.5 * np.random.default_rng(9).normal(size=(graph.n_cells, 1))
    predictors = baselines + np.cos(graph.coordinates / 4 + [0, 1]) @ design.T
    exposure = rng.integers(1, 4, len(angles))
    if family == "binomial":
        rates = special.expit(predictors)
        return (rng.binomial(exposure, rates), design, graph), exposure, rates
    rates = np.exp(predictors)
    gains = 1 if family == "poisson" else rng.gamma(2.5, 0.4, rates.shape)
    return (rng.poisson(exposure * rates * gains), design, graph), exposure, rates


@pytest.mark.parametrize("family", FAMILIES)
def test_rates_and_baselines_are_recovered_with_honest_errors(family):
    data, exposure, rates = spikes(family, (10, 10), repeats=10)
    fit = quick_fit(*data, exposure=exposure, model=tf.Model(likelihood=family), draws=200)
    link = special.logit if family == "binomial" else np.log
    assert fit.design.nuisance_names == ("baseline",) and not fit.averages
    mean, covariance = fit.joint_moments()
    rows = np.column_stack([data[1][:5], np.ones(5)])
    inverse = special.expit if family == "binomial" else np.exp
    drawn = inverse(fit.draws(nuisance=True) @ rows.T).mean(axis=0)
    np.testing.assert_allclose(fit.predict(data[1][:5]), drawn, rtol=0.05)
    sd = np.sqrt(np.einsum("tj,cjk,tk->ct", rows, covariance, rows))
    assert 0.6 < np.std((mean @ rows.T - link(rates[:, :5])) / sd) < 1.15
    assert (fit.trace["noise_sd"] == 1).all()
    if family == "negative-binomial":
        assert abs(fit.trace["dispersion"].mean() - 0.4) < 3 * fit.trace["dispersion"].std() < 0.1


def test_the_baselines_distribution_has_the_moments_of_their_draws():
    data, exposure, _ = spikes(shape=(2, 3))
    options = {"exposure": exposure, "model": POISSON, "warmup": 20, "rng": 0, "threads": 1}
    fit = quick_fit(*data, **options, draws=300, chains=1)
    sampler = tf.Sampler(*data, **options)
    states = [sampler.step() for _ in range(320)]
    draws = [np.hstack([state.coefficients, state.nuisance]) for state in states]
    mean, covariance = fit.joint_moments()
    np.testing.assert_allclose(mean, np.mean(draws[20:], axis=0), atol=1e-5)
    expected = [np.cov(cell.T) for cell in np.swapaxes(draws[20:], 0, 1)]
    np.testing.assert_allclose(covariance, expected, rtol=0.01, atol=1e-4)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_least_squares_is_each_cells_own_regression(family):
    (counts, design, graph), exposure, _ = spikes(family, (2, 4), repeats=8)
    counts = counts.astype(float)
    counts[0] = 0
    counts[1] = np.arange(40) == 2  # one event: ever sharper tuning fits it ever better
    counts[2], counts[3, :7] = np.nan, np.nan
    is_blank = np.arange(40) >= 35
    counts[4, is_blank] = 0  # that nuisance has no estimate, but the tuning has
    design = design * ~is_blank[:, None]
    nuisance = np.column_stack([~is_blank, is_blank])
    model = tf.Model(likelihood=family)
    fit = quick_fit(counts, design, graph, nuisance=nuisance, exposure=exposure, model=model)
    assert np.isnan(fit.least_squares[:3]).all() and np.isfinite(fit.mean).all()
    rows = np.column_stack([design, np.ones(40)])
    for cell in range(3, 8):
        used = ~np.isnan(counts[cell]) & ~is_blank
        inverse_link = special.expit if family == "binomial" else np.exp

        def slope(theta, used=used, cell=cell, inverse_link=inverse_link):
            return (counts[cell] - exposure * inverse_link(rows @ theta))[used] @ rows[used]

        expected = optimize.root(slope, np.zeros(3)).x[:2]
        np.testing.assert_allclose(fit.least_squares[cell], expected, atol=1e-5)


@pytest.mark.parametrize("columns", ["constant", "indicators"])
def test_a_design_that_makes_a_constant_gets_no_baseline(columns):
    rng, graph = np.random.default_rng(0), tf.graphs.chain(30)
    design = np.ones((6, 1)) if columns == "constant" else np.tile(np.eye(2), (3, 1))
    speed = rng.uniform(1, 2, (6, 1))
    counts = rng.poisson(1e5 * np.exp(-6 + 0.5 * speed.T), (30, 6))
    fit = quick_fit(counts, design, graph, nuisance=speed, exposure=1e5, model=POISSON, warmup=200)
    assert fit.nuisance_mean.shape == (30, 1)
    assert abs(fit.mean.mean() + 6) < 0.1 and abs(fit.nuisance_mean.mean() - 0.5) < 0.07


def test_an_added_baseline_joins_the_users_nuisance_in_predictions():
    (counts, design, graph), exposure, _ = spikes()
    drift = np.linspace(-1, 1, 20)[:, None]
    named = tf.designs.Design(design, nuisance=drift, nuisance_names=["drift"])
    for given, options in (named, {}), (np.tile(design, (36, 1, 1)), {"nuisance": drift}):
        fit = quick_fit(counts, given, graph, exposure=exposure, model=POISSON, **options)
        expected = np.exp(fit.draws(nuisance=True) @ np.c_[design, drift, np.ones(20)].T).mean(0)
        np.testing.assert_allclose(fit.predict(given, **options), expected, rtol=0.2)
        if fit.design is not None:
            np.testing.assert_allclose(fit.predict(fit.design), fit.predict(given, **options))


def test_silent_cells_get_low_finite_baselines():
    (counts, design, graph), exposure, _ = spikes()
    counts[7] = 0
    fit = quick_fit(counts, design, graph, exposure=exposure, model=POISSON, draws=200)
    assert 0.1 < fit.predict(design)[7] @ exposure < 4 < 20 < np.median(counts.sum(axis=1))


@pytest.mark.parametrize("family", FAMILIES)
def test_no_exposure_is_missing_data(family):
    (counts, design, graph), exposure, _ = spikes(family)
    is_lost = np.random.default_rng(0).random(counts.shape) < 0.2
    is_lost[3] = True
    model, exposure = tf.Model(likelihood=family), exposure * ~is_lost
    zeros = quick_fit(counts * ~is_lost, design, graph, exposure=exposure, model=model)
    missing = np.where(is_lost, np.nan, counts)
    assert_same(zeros, quick_fit(missing, design, graph, exposure=exposure, model=model))


def test_units_of_exposure_and_design_only_rescale_the_answer():
    (counts, design, graph), exposure, _ = spikes()
    fit = quick_fit(counts, design, graph, exposure=exposure, model=POISSON, draws=500)
    other = quick_fit(
        counts, 1e-6 * design, graph, exposure=1e9 * exposure, model=POISSON, draws=500
    )
    assert np.abs((1e-6 * other.mean - fit.mean) / fit.sd).max() < 0.3
    np.testing.assert_allclose(1e9 * other.predict(1e-6 * design), fit.predict(design), rtol=0.1)
    np.testing.assert_allclose(1e-6 * other.least_squares, fit.least_squares, atol=1e-5)


@pytest.mark.parametrize("solver", ["sweep", "cholesky", "cg"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_resumed_fit_and_a_pickled_sampler_go_on_bit_for_bit(family, solver, tmp_path):
    data, exposure, _ = spikes(family, (4, 4), level=-1.5)
    options = {"exposure": exposure, "model": tf.Model(likelihood=family), "solver": solver}
    quick_fit(*data, **options, draws=7, checkpoint=tmp_path / "checkpoint")
    fit = quick_fit(*data, **options, checkpoint=tmp_path / "checkpoint")
    assert_same(fit, quick_fit(*data, **options))
    fit.save(tmp_path / "fit.nc")
    assert_same(fit.predict(data[1]), tf.load(tmp_path / "fit.nc").predict(data[1]))

    sampler, twin = (tf.Sampler(*data, **options, rng=0, threads=1) for _ in range(2))
    for step in range(40):
        if step in (0, 3, 7, 15, 31):  # the solver is about to tune itself
            twin = pickle.loads(pickle.dumps(twin))
        assert_same(sampler.step().coefficients, twin.step().coefficients)


@pytest.mark.parametrize(
    ("family", "level"), [("poisson", 0), ("negative-binomial", -3), ("binomial", 0)]
)
def test_threads_change_no_bit(family, level):
    data, exposure, _ = spikes(family, (130, 130), level, repeats=1)
    states = []
    for threads in 1, 2:
        model = tf.Model(likelihood=family)
        sampler = tf.Sampler(*data, exposure=exposure, model=model, rng=0, threads=threads)
        states.append([sampler.step().coefficients for _ in range(3)][-1])
    assert_same(*states)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_chain_follows_large_counts_that_change(family):
    graph, design = tf.graphs.lattice((5, 5)), np.array([[-1.0], [0], [1]])
    model = tf.Model(likelihood=family, dispersion=1e-8 if "negative" in family else None)
    first = np.tile([10**6, 10**6, 10**6], (25, 1))
    sampler = tf.Sampler(first, design, graph, exposure=10**8, model=model, rng=0)
    sampler.step()
    sampler.replace_responses(np.tile([10**3, 10**4, 10**5], (25, 1)))
    for _ in range(200):
        state = sampler.step()
    np.testing.assert_allclose(state.coefficients, np.log(10), atol=0.03)


def test_a_very_strong_smoothing_flattens_the_map_within_warm_up():
    fit = quick_fit(*spikes()[0], model=tf.Model(likelihood="poisson", smoothing=1e4))
    assert fit.mean.std(axis=0).max() < 3e-4 < 0.1 < np.abs(fit.mean).max()


def test_exposure_may_be_missing_where_the_count_is_and_flat_for_one_trial():
    counts, seconds, graph = [3, np.nan, 0, 1], np.array([2, np.nan, 1, 1]), tf.graphs.chain(4)
    fit = quick_fit(counts, [1], graph, exposure=seconds, model=POISSON)
    filled = np.nan_to_num(seconds)[:, None]
    assert_same(fit, quick_fit(np.nan_to_num(counts), [1], graph, exposure=filled, model=POISSON))
    with pytest.raises(tf.InputError, match="exposure holds nan"):
        quick_fit([3, 0, 0, 1], [1], graph, exposure=seconds, model=POISSON)


def test_a_chain_goes_on_when_more_trials_call_for_a_baseline():
    (counts, design, graph), _, _ = spikes(level=2, repeats=8)
    sampler = tf.Sampler(counts[:, :2], design[:2], graph, model=POISSON, rng=0)
    sampler.step()
    sampler.observe(counts[:, 2:], design[2:])
    draws = [sampler.step().coefficients for _ in range(200)]
    fit = quick_fit(counts, design, graph, model=POISSON, draws=200)
    assert np.abs((np.mean(draws[50:], axis=0) - fit.mean) / fit.sd).max() < 1


@pytest.mark.parametrize("mean_count", [0.5, 1e5])
def test_large_smooth_maps_with_holes_mix(mean_count):
    rng, graph = np.random.default_rng(0), tf.graphs.lattice((64, 64))
    is_visited = np.abs(graph.coordinates - 32).max(axis=1, keepdims=True) > 20
    counts = rng.poisson(mean_count * is_visited)
    model = tf.Model(likelihood="poisson", smoothing=30)
    sampler = tf.Sampler(counts, [[1]], graph, exposure=is_visited, model=model, rng=0, threads=1)
    draws = np.array([sampler.step().coefficients[:, 0] for _ in range(700)])[100:]
    assert sampler._chain.likelihood.acceptance > 0.85
    hole = draws[:, ~is_visited[:, 0]].mean(axis=1)
    assert np.corrcoef(hole[:-20], hole[20:])[0, 1] < 0.4  # sweeps alone give over 0.8


@pytest.mark.parametrize(
    ("family", "count", "exposure", "message"),
    [
        ("poisson", -1, None, "Cell 4 has the response -1 on trial 2, but counts cannot be neg"),
        ("negative-binomial", 0.5, None, "whole numbers. For rates, give the counts"),
        ("binomial", 0.5, 3, "whole numbers. Give the successes"),
        ("binomial", 2, None, "Give the numbers of attempts as exposure"),
        ("binomial", 4, 3, "response 4 on trial 2, but only 3 attempt"),
        ("binomial", 1, 2.5, "exposure is 2.5. Attempts must be whole"),
        ("poisson", 1, 0, "its exposure is 0"),
        ("poisson", 0, 0, "nothing to fit"),
        ("poisson", 1, 1e-40, "Rescale it"),
        ("poisson", 1e12, None, "at most 1e.09"),
        ("gaussian", 1, 2, "exposure is for counts"),
    ],
)
def test_impossible_counts_are_named(family, count, exposure, message):
    counts = np.zeros((6, 3))
    counts[4, 2] = count
    with pytest.raises(tf.InputError, match=message):
        model = tf.Model(likelihood=family)
        quick_fit(counts, [-1, 0, 1], tf.graphs.chain(6), exposure=exposure, model=model)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"likelihood": "poisson", "noise": "per-cell"}, 'noise.* needs likelihood="gaussian"'),
        ({"likelihood": "binomial", "factors": 1}, 'factors=1 needs likelihood="gaussian"'),
        ({"likelihood": "poisson", "dispersion": 1}, "needs likelihood"),
        ({"likelihood": "negative-binomial", "dispersion": 0}, 'use likelihood="poisson"'),
        ({"likelihood": "poisson", "baseline_prior": (0, 0)}, "baseline_prior must be"),
        ({"likelihood": "poisson", "baseline_prior": 1}, "baseline_prior must be"),
        ({"baseline_prior": (0, 1)}, 'needs likelihood="poisson" or "negative-binomial" or "bin'),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, message):
    with pytest.raises(tf.InputError, match=message):
        tf.Model(**settings)


@pytest.mark.parametrize(
    ("family", "last", "design", "smoothing", "message"),
    [
        ("poisson", [0, 0], [1, 1], None, "for cell 3: the counts are all 0"),
        ("binomial", [1, 1], [1, 1], None, "for cell 3: the counts are all failures or all succ"),
        ("binomial", [0, 1], [-1, 1], None, "for cell 3"),
        ("poisson", [1, 1], [1, 1], 0, "for cell 1:"),
        ("poisson", [1, 0], np.eye(2), None, "for cell 3"),
    ],
)
def test_parts_that_the_counts_do_not_bound_are_named(family, last, design, smoothing, message):
    counts, graph = [[1, 0], [0, 0], [0, 1], last], tf.graphs.from_edges([(0, 1), (1, 2)], 4)
    with pytest.raises(tf.InputError, match=message):
        quick_fit(counts, design, graph, model=tf.Model(likelihood=family, smoothing=smoothing))


def test_a_map_without_spikes_is_refused_only_if_it_sets_the_level():
    counts, graph = np.zeros((4, 2)), tf.graphs.chain(4)
    with pytest.raises(tf.InputError, match="over all cells, the counts are all 0"):
        quick_fit(counts, [1, 1], graph, model=POISSON)
    assert np.isfinite(quick_fit(counts, [-1, 1], graph, model=POISSON).mean).all()


def test_a_slope_that_second_differences_leave_free_is_caught():
    model = tf.Model(likelihood="poisson", order=2)
    with pytest.raises(tf.InputError, match="no proper posterior"):
        quick_fit([[5], [0], [0], [0], [0], [0]], [1], tf.graphs.chain(6), model=model)
    quick_fit(
        [[0], [5], [0], [0], [0], [0]], [1], tf.graphs.chain(6), model=model
    )  # a peak is bound
    mask = np.ones((150, 150), bool)
    mask[:, 3] = False
    counts = np.zeros((*mask.shape, 1))
    counts[70, 1], counts[149, 100] = 1, 1
    with pytest.raises(tf.InputError, match="no proper posterior for cells 3, 4, 5"):
        quick_fit(counts[mask], [1], tf.graphs.lattice(mask), model=model)


def test_deviance_is_log_probability_on_one_scale():
    counts, exposure = np.array([[0, 1, 4, np.nan, 0]]), np.array([2, 3, 4, 1, 0])
    observations, rates = (
        check_observations(counts, np.ones(5), exposure=exposure),
        np.full((1, 5), 0.3),
    )
    best, means = stats.poisson.logpmf(counts, counts), rates * exposure
    for family, dispersion, expected in [
        ("poisson", 0, best - stats.poisson.logpmf(counts, means)),
        ("negative-binomial", 0.5, best - stats.nbinom.logpmf(counts, 2, 2 / (2 + means))),
        (
            "binomial",
            0,
            np.subtract(
                *stats.binom.logpmf(counts, exposure, [counts / (exposure + 1e-99), rates])
            ),
        ),
    ]:
        expected[0, 4] = np.nan
        np.testing.assert_allclose(
            count_deviance(observations, rates, family, dispersion), 2 * expected
        )


def test_held_out_deviance_prefers_the_true_likelihood():
    data, exposure, _ = spikes("negative-binomial", level=1)
    (fresh, design, _), later, _ = spikes("negative-binomial", level=1, seed=1)
    held_out = check_observations(fresh, design, exposure=later)
    fits = (quick_fit(*data, exposure=exposure, model=tf.Model(likelihood=f)) for f in FAMILIES[:2])
    poisson, dispersed = (held_out_deviance(fit, held_out).mean() for fit in fits)
    assert dispersed < 0.7 * poisson


@pytest.mark.parametrize("order", [1, 2])
def test_predicted_rates_account_for_the_spikes_though_some_bins_are_silent(order):
    rng, graph = np.random.default_rng(0), tf.graphs.lattice((12, 12))
    seconds = rng.uniform(0.1, 1, (144, 1))
    field = 8 * np.exp(-np.square(graph.coordinates - 3).sum(axis=1, keepdims=True) / 6)
    counts = 3 * rng.poisson(field * seconds / 3)
    model = tf.Model(likelihood="poisson", order=order)
    fit = quick_fit(counts, [[1]], graph, exposure=seconds, model=model, warmup=200, draws=400)
    assert (np.exp(fit.mean) * seconds).sum() < 0.93 * counts.sum()
    assert (fit.predict([[1]]) * seconds).sum() == pytest.approx(counts.sum(), rel=0.02)
    without_draws = replace(fit, _scores=None).predict([[1]])
    assert (without_draws * seconds).sum() == pytest.approx(counts.sum(), rel=0.1)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_tuning_curve_of_counts_is_in_rates(family):
    angles = np.tile([0, 45, 90, 135], 80)
    design, graph = tf.designs.orientation(angles, unit="deg"), tf.graphs.lattice((4, 4))
    truth = (special.expit if family == "binomial" else np.exp)(np.cos(np.radians(2 * angles)) - 1)
    counts = np.random.default_rng(0).binomial(
        10, truth / (1 if family == "binomial" else 10), (16, 320)
    )
    exposure = 10 if family == "binomial" else 1
    fit = quick_fit(counts, design, graph, exposure=exposure, model=tf.Model(likelihood=family))
    curve = tf.tuning.curve(fit, stimuli=angles[:4])[1]
    np.testing.assert_allclose(curve.value, fit.predict(design)[:, :4])
    np.testing.assert_allclose(curve.value.mean(axis=0), truth[:4], rtol=0.1)
    assert (curve.low > 0).all() and curve.contains(truth[:4]).mean() > 0.75
    about = tf.tuning.curve(fit, stimuli=angles[:4], add_baseline=False)[1]
    np.testing.assert_allclose(about.value, fit.mean @ design.matrix[:4].T, atol=1e-9)
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    drawn = tf.plot.curve(fit, 0, ax=ax).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, tf.tuning.curve(fit, 0)[1].value)
