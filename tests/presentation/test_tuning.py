"""Tuning summaries against simulated truth, from draws and from moments."""

from functools import cache

import numpy as np
import pytest
from example_fits import ANGLES, EXAMPLES, NAMES, example, from_moments, quick_fit
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import tunefield as tf

N_CELLS = 1200
both_ways = pytest.mark.parametrize(
    "kept", [lambda fit: fit, from_moments], ids=["draws", "moments"]
)


def unsmoothed(design, truth, baseline):
    """Without smoothing, a credible interval is a confidence interval: its coverage is known."""
    noise = np.random.default_rng(3).normal(0, 0.5, (len(truth), len(design)))
    responses = truth @ design.matrix.T + baseline + noise
    return quick_fit(responses, design, tf.graphs.chain(len(truth)), draws=300, smoothing=0)


@cache
def gratings():
    """Return a fit, with the true (direction, orientation) angles and strengths."""
    rng = np.random.default_rng(4)
    turns, strengths = rng.random((2, N_CELLS)), rng.uniform(0.7, 1.5, (2, N_CELLS))
    pairs = strengths * np.array([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
    truth = pairs.transpose(2, 1, 0).reshape(N_CELLS, 4)
    # Uneven angles correlate the coefficients with each other and with the baseline.
    angles = np.r_[ANGLES, np.full(12, 20.0), np.full(6, np.nan)]
    design = tf.designs.orientation_and_direction(angles, unit="deg")
    fit = unsmoothed(design, truth, design.nuisance @ [3, 1])
    return fit, truth, turns * [[360], [180]], strengths


def assert_covers(estimate, truth, level):
    assert estimate.contains(truth).mean() == pytest.approx(level, abs=0.035)


@both_ways
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_intervals_of_angles_cover_at_their_level(kept, level):
    fit, _, angles, strengths = gratings()
    fit = kept(fit)
    for k, of in enumerate(("direction", "orientation")):
        arc = tf.tuning.preferred_angle(fit, of=of, level=level)
        assert arc.period == 360 / (k + 1)
        assert_covers(arc, angles[k], level)
        assert_covers(tf.tuning.strength(fit, of=of, level=level), strengths[k], level)
        assert_covers(tf.tuning.selectivity(fit, of=of, level=level), strengths[k] / 4, level)
    from_zero = tf.tuning.selectivity(fit, subtract_blank=False, level=level)
    assert_covers(from_zero, strengths[0] / 6, level)


@both_ways
def test_curves_contrasts_and_peaks_cover(kept):
    fit, truth, *_ = gratings()
    fit = kept(fit)
    stimuli, curve = tf.tuning.curve(fit, stimuli=[20, 200], level=0.8)
    waves = [wave(k * np.deg2rad(stimuli)) for k in (1, 2) for wave in (np.cos, np.sin)]
    assert_covers(curve, truth @ waves + 3, 0.8)
    difference = tf.tuning.contrast(fit, {"cos1": 1, "sin2": -2}, level=0.8)
    assert_covers(difference, truth[:, 0] - 2 * truth[:, 3], 0.8)
    fine = np.arange(0, 360, 0.25)
    peaks = fine[(truth @ fit.design.basis.rows(fine).T).argmax(axis=1)]
    assert 0.94 < tf.tuning.peak(fit).contains(peaks).mean() < 0.995  # widened by the grid's step


def test_selectivity_is_one_minus_the_circular_variance():
    fit = gratings()[0]
    stimuli = np.arange(0, 360, 5)
    above_blank = tf.tuning.curve(fit, stimuli=stimuli)[1].value - fit.nuisance_mean[:, 1:]
    resultant = np.abs(above_blank @ np.exp(2j * np.deg2rad(stimuli))) / above_blank.sum(axis=1)
    assert_allclose(tf.tuning.selectivity(fit, of="orientation").value, resultant, atol=0.02)


@both_ways
def test_an_untuned_cell_has_a_wide_arc_and_a_silent_one_no_selectivity(kept):
    fit = kept(unsmoothed(tf.designs.orientation(ANGLES, unit="deg"), np.zeros((200, 2)), 0))
    assert np.median(tf.tuning.preferred_angle(fit).width) > 100
    assert np.isnan(tf.tuning.selectivity(fit).value).mean() > 0.93


@both_ways
def test_the_probability_of_the_best_category_is_calibrated(kept):
    design = tf.designs.categories(list("abc") * 4)
    truth = np.random.default_rng(5).normal(0, 1, (N_CELLS, 2))
    best, probability = tf.tuning.preferred_category(kept(unsmoothed(design, truth, 5)))
    right = best == np.array(list("abc"))[(truth @ design.matrix[:3].T).argmax(axis=1)]
    unsure = probability < 0.9
    assert right[unsure].mean() == pytest.approx(probability[unsure].mean(), abs=0.07)
    assert right[~unsure].mean() > 0.96


@both_ways
def test_borders_are_found_between_patches_and_nowhere_else(kept):
    graph, design = tf.graphs.lattice((16, 16)), tf.designs.orientation(ANGLES, unit="deg")
    side = graph.coordinates[:, 1] > 6
    noise = np.random.default_rng(6).normal(0, 0.5, (256, len(design)))
    found = tf.tuning.borders(kept(quick_fit(design.matrix.T[1 * side] + noise, design, graph)))
    across = np.ptp(1 * side[found.pairs], axis=1) > 0
    assert found.probability[across].min() > 0.9
    assert (found.probability[~across] > 0.5).mean() < 0.01
    assert found.jump.contains(0)[~across].mean() > 0.95
    assert_allclose(found.jump.value[across], np.sqrt(2), atol=0.5)


@cache
def pinwheel_lattice():
    """The field cos(kx) + i·cos(ky) has a pinwheel every half wavelength, with alternate signs."""
    graph, design = tf.graphs.lattice((48, 72)), tf.designs.orientation(ANGLES, unit="deg")
    truth = np.cos(2 * np.pi / 24 * (graph.coordinates[:, ::-1] + 0.3))
    noise = np.random.default_rng(7).normal(0, 0.7, (graph.n_cells, len(design)))
    rows, columns = np.indices((4, 6)).reshape(2, -1)
    centres = 5.7 + 12 * np.column_stack([rows, columns])
    return (
        quick_fit(truth @ design.matrix.T + noise, design, graph),
        centres,
        (-1) ** (rows + columns),
    )


@both_ways
def test_pinwheels_have_their_place_sign_and_density(kept):
    fit, centres, signs = pinwheel_lattice()
    found = tf.tuning.pinwheels(kept(fit), pixel_size=0.5, draws=60)
    distances, nearest = KDTree(found.centres).query(0.5 * centres)
    assert len(found.centres) == 24
    assert distances.max() < 0.25
    assert_array_equal(found.signs[nearest], signs)
    assert (distances < found.radius[nearest]).mean() > 0.7
    assert found.probability.min() > 0.95
    assert found.count.contains(24)
    assert found.spacing == pytest.approx(12, rel=0.05)
    assert found.density.value * 12**2 == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_cell_table_of_every_design_is_ordered_and_alike_both_ways(name):
    fit = example(name)[0]
    table, approximate = tf.tuning.cell_table(fit), tf.tuning.cell_table(from_moments(fit))
    assert list(table) == list(approximate)
    assert {values.shape for values in table.values()} == {(len(fit.mean),)}
    for stem in (column.removesuffix("_low") for column in table if column.endswith("_low")):
        value = table.get(stem, table.get(f"{stem}_mean"))
        low, high = table[f"{stem}_low"], table[f"{stem}_high"]
        known = np.isfinite(value)
        assert known.mean() > 0.9
        assert ((low <= value) & (value <= high))[known].all()
        widths = approximate[f"{stem}_high"] - approximate[f"{stem}_low"]
        assert np.nanmedian(widths / (high - low)) == pytest.approx(1, abs=0.2)


def test_contrasts_of_categories_do_not_depend_on_their_coding():
    fit = example("volume")[0]
    labels, curve = tf.tuning.curve(fit, 0)
    by_name = dict(zip(labels, curve.value, strict=True))
    difference = tf.tuning.contrast(fit, {NAMES[0]: 1, NAMES[2]: -1}).value[0]
    assert difference == pytest.approx(by_name[NAMES[0]] - by_name[NAMES[2]])


@pytest.mark.parametrize(
    ("name", "call", "message"),
    [
        ("volume", tf.tuning.preferred_angle, "columns="),
        ("volume", tf.tuning.peak, "preferred_category"),
        ("unplaced", tf.tuning.curve, "plain design"),
        ("unplaced", lambda fit: tf.tuning.preferred_angle(fit, columns=(0, 1)), "Give period"),
        ("scattered", tf.tuning.pinwheels, "2-D lattice"),
        ("image", lambda fit: tf.tuning.contrast(fit, [1, 2, 3]), "2 coefficients"),
        ("image", lambda fit: tf.tuning.strength(fit, level=95), "between 0 and 1"),
        ("image", lambda fit: tf.tuning.curve(fit, 10**6), "numbered 0 to"),
        ("image", lambda fit: tf.tuning.borders(fit.mean), "what tf.fit"),
    ],
)
def test_mistakes_are_named(name, call, message):
    with pytest.raises(tf.InputError, match=message):
        call(example(name)[0])
