"""Product designs, widths, covariates, kinds of border, and checks of the design."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from shared_noise import DESIGN, PATCH, SIDE, angles, brief_fit, responses

import tunefield as tf

pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning")
CHAIN = tf.graphs.chain(20)
ANGLES, OCTAVES = np.tile(np.indices((8, 5)).reshape(2, -1), 3) * [[22.5], [1]]


def noisy(curve, sd=0.1):
    return curve + sd * np.random.default_rng(0).normal(size=(20, np.shape(curve)[-1]))


def codes(fit):
    return {text.code: text for text in fit.diagnostics.warnings}


@pytest.fixture(scope="module")
def crossed():
    """The preferred orientation turns by 10° an octave, and the best frequency is 2."""
    design = tf.designs.product(
        tf.designs.orientation(ANGLES, unit="deg"),
        tf.designs.splines(0.5 * 2**OCTAVES, size=5, log=True),
        names=["orientation", "frequency"],
    )
    tuning = np.cos(np.radians(2 * (ANGLES - 40 - 10 * OCTAVES)))
    return brief_fit(noisy(3 + tuning - (OCTAVES - 2) ** 2 / 4), design, CHAIN, draws=200)


def test_each_feature_of_a_product_has_its_curve_peak_and_width(crossed, tmp_path):
    crossed.save(tmp_path / "fit.nc")
    fit = tf.load(tmp_path / "fit.nc")
    assert fit.design.basis == crossed.design.basis
    table = tf.tuning.cell_table(fit)
    assert_allclose(table["preferred_orientation"], 60, atol=2)
    assert_allclose(table["frequency_peak"], 2, rtol=0.15)
    assert_allclose(table["frequency_width"], 2 * np.sqrt(2), rtol=0.1)
    low = tf.tuning.factor(fit, "orientation", at=0.5)
    assert_allclose(tf.tuning.preferred_angle(low).value, 40, atol=3)
    assert_allclose(tf.tuning.curve(low, stimuli=[40, 130])[1].value - [3, 1], 0, atol=0.15)
    at_40 = tf.tuning.curve(tf.tuning.factor(fit, "frequency", at=40), stimuli=[0.5])[1]
    same = tf.tuning.curve(low, stimuli=[40])[1]
    assert_allclose(at_40.value, same.value)
    assert_allclose(at_40.width.mean(), same.width.mean(), rtol=0.1)
    assert tf.inference.tuned(low).found.all()
    with pytest.raises(tf.InputError, match="Pick one"):
        tf.tuning.peak(fit)


def test_a_product_must_be_crossed():
    one = tf.designs.orientation(ANGLES, unit="deg")
    with pytest.raises(tf.InputError, match="Cross"):
        tf.designs.product(one, tf.designs.categories(ANGLES))
    with pytest.raises(tf.InputError, match="trials"):
        tf.designs.product(one, tf.designs.categories([1, 2]))


def test_one_harmonic_is_half_a_period_wide_wherever_its_peak():
    tuning = np.cos(np.radians(2 * ANGLES - 18 * np.arange(20)[:, None]))
    fit = brief_fit(noisy(tuning), tf.designs.orientation(ANGLES, unit="deg"), CHAIN)
    assert_allclose(tf.tuning.width(fit).value, 90, atol=0.1)


def test_covariates_may_be_categories_and_reach_the_table():
    rng = np.random.default_rng(1)
    state, speed = rng.choice(["awake", "drowsy"], len(ANGLES)), rng.random(len(ANGLES))
    design = tf.designs.orientation(ANGLES, unit="deg")
    design = design.with_nuisance({"state": state, "speed": speed})
    table = tf.tuning.cell_table(brief_fit(noisy(2 * speed - (state == "drowsy")), design, CHAIN))
    assert_allclose(table["state_drowsy_mean"], -1, atol=0.08)
    assert np.mean((table["speed_low"] < 2) & (table["speed_high"] > 2)) > 0.7


def test_missed_tuning_is_named_with_its_cure():
    degrees = np.arange(120) * 30.0
    direction, wave = tf.designs.direction(degrees, unit="deg"), np.cos(np.radians(2 * degrees))
    assert "harmonics=2" in codes(brief_fit(noisy(wave, 1), direction, CHAIN))["missed-tuning"]
    orientation = tf.designs.orientation(degrees, unit="deg")
    assert "missed-tuning" not in codes(brief_fit(noisy(wave, 1), orientation, CHAIN))
    moving = brief_fit(noisy(np.cos(np.radians(degrees)), 1), orientation, CHAIN)
    assert "opposite directions" in codes(moving)["missed-tuning"]
    shared = noisy(np.random.default_rng(2).normal(size=120))  # twenty cells, but worth one
    assert "missed-tuning" not in codes(brief_fit(shared, direction, CHAIN))


def test_a_curve_shows_each_stimuluss_mean_and_error():
    pytest.importorskip("matplotlib").use("Agg")
    data = noisy(5 + (ANGLES == 45), 1)
    fit = brief_fit(data, tf.designs.orientation(ANGLES, unit="deg"), CHAIN)
    dots, _, (bars,) = tf.plot.curve(fit, 3).containers[0]
    trials = np.array([data[3, np.isclose(ANGLES, x, atol=0.2)] for x in dots.get_xdata()])
    assert_allclose(dots.get_ydata().astype(float), trials.mean(axis=1), rtol=1e-5)
    heights = np.ptp(np.array(bars.get_segments())[:, :, 1], axis=1)
    assert_allclose(heights / 2, trials.std(axis=1, ddof=1) / np.sqrt(15), rtol=1e-4)


@pytest.mark.parametrize("kept", ["all", "few", "none"])
def test_borders_in_preference_are_apart_from_those_in_strength(kept):
    row, column = np.indices((SIDE, SIDE)).reshape(2, -1)
    tuning = np.where(row < 16, 1, 3) * np.where(column < 16, 1, 1j) * (row >= 4)
    fit = brief_fit(responses(tuning, np.random.default_rng(0), 0.2))
    if kept != "all":
        few = np.rint(1024 * fit._scores[:16]).astype(np.int16) if kept == "few" else None
        fit = replace(fit, _scores=None, _few_scores=few)
    found = {kind: tf.tuning.borders(fit, kind=kind) for kind in ("preference", "strength")}
    one, other = tuning[found["strength"].pairs.T]
    is_turned = (one * other.conj()).imag != 0
    assert np.mean((found["preference"].probability > 0.5) != is_turned) < 0.003
    assert_allclose(found["preference"].jump.value[is_turned].mean(), 45, atol=3)
    strong = found["strength"].probability > 0.5
    assert strong[abs(abs(one) - abs(other)) == 2].all()
    assert not strong[abs(one) == abs(other)].any()


def test_noise_has_no_pinwheels_and_nor_has_an_unmapped_region():
    rng, model = np.random.default_rng(0), tf.Model(stationary=True, noise="measured")
    found = tf.tuning.pinwheels(brief_fit(responses(0j * PATCH, rng)), blur=1)
    assert (len(found.centres), found.count.high) == (0, 0)
    y, x = np.indices((SIDE, SIDE)).reshape(2, -1)
    wheel = 2 * np.exp(1j * np.arctan2(y - 11.5, x - 7.5)) * (x < 16)
    fit = brief_fit(responses(wheel, rng), model=replace(model, calibrated=True))
    centres = tf.tuning.pinwheels(fit, blur=1).centres
    assert_allclose(centres[abs(centres[:, 1] - 15.5) > 2], [[11.5, 7.5]], atol=1)  # edge aside


def test_any_function_of_a_map_gets_an_interval_even_from_few_draws():
    rng = np.random.default_rng(0)
    fit = brief_fit(responses(angles(rng), rng), draws=200)
    low, high = fit.interval()
    few = replace(fit, _scores=None, _few_scores=np.rint(1024 * fit._scores[::10]).astype(np.int16))
    for each in (fit, few):
        found = tf.tuning.estimate(each, lambda coefficients: coefficients[:, 0])
        assert found.width.mean() == pytest.approx((high - low)[:, 0].mean(), rel=0.15)
        assert found.contains(fit.mean[:, 0]).all()
    with pytest.raises(tf.InputError, match="shapes"):
        tf.tuning.estimate(fit, lambda coefficients: coefficients[coefficients > 0])


def test_a_mat_file_counts_from_1_and_has_legal_names(tmp_path):
    mask = np.arange(12).reshape(3, 4) != 1
    fit = brief_fit(
        responses(0j * PATCH, np.random.default_rng(0))[:11], DESIGN, tf.graphs.lattice(mask)
    )
    fit.to_matlab(tmp_path / "a.mat", {"2 é": fit.mean[:, 0], "2 ü": fit.cell_ids.astype(str)})
    stored = loadmat(tmp_path / "a.mat", simplify_cells=True)
    assert_allclose(stored["fit"]["mean"], fit.mean)
    image = np.zeros(12)
    image[stored["fit"]["pixel_index"].astype(int) - 1] = stored["cells"]["x2__"]
    assert_allclose(image.reshape(3, 4, order="F")[mask], fit.mean[:, 0])
    assert len(stored["cells"]) == 2
    first = loadmat(Path(__file__).parents[1] / "formats" / "fit-1.mat", simplify_cells=True)
    assert set(first["fit"]) <= set(stored["fit"])
