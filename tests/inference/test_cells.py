"""Finds are true at the stated rate, and outnumber those of each cell's own F-test."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from shared_noise import DESIGN, GRAPH, PATCH, angles, brief_fit, responses

import tunefield as tf
from tunefield.inference import changed, contrast, testing, tuned

pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning")


def f_test(data, design, nuisance):
    def left(columns):
        return np.sum((data - data @ np.linalg.pinv(columns).T @ columns.T) ** 2, axis=1)

    both = np.c_[design, nuisance]
    m, degrees = design.shape[1], len(both) - np.linalg.matrix_rank(both)
    return stats.f.sf((left(nuisance) / left(both) - 1) * degrees / m, m, degrees)


def found_by(p_values):
    return stats.false_discovery_control(p_values) <= 0.05


def false_share(found, is_real):
    return (found & ~is_real).sum() / max(found.sum(), 1)


@pytest.mark.parametrize("layout", ["patch", "mingled"])
def test_untuned_cells_among_tuned_ones_are_not_found(layout):
    shares, gains, p_values = [], [], []
    for rng in map(np.random.default_rng, range(10, 18)):
        is_tuned = PATCH if layout == "patch" else rng.random(len(PATCH)) < 0.5
        data = responses(0.8 * angles(rng) * is_tuned, rng)
        result = tuned(brief_fit(data))
        simple = found_by(f_test(data, DESIGN.matrix, DESIGN.nuisance))
        shares.append(false_share(result.found, is_tuned))
        gains.append(result.found[is_tuned].mean() - simple[is_tuned].mean())
        p_values.append(result.p_value[~is_tuned])
        assert_array_equal(result.found, result.q_value <= 0.05)
    assert np.mean(shares) < 0.06
    assert np.mean(gains) > 0.05
    assert 0.025 < np.mean(np.concatenate(p_values) < 0.05) < 0.065


def test_shared_noise_alone_gives_no_finds():
    fits = [brief_fit(responses(0j * PATCH, np.random.default_rng(k))) for k in range(10, 20)]
    assert sum(tuned(fit).found.any() for fit in fits) <= 1
    assert sum(contrast(fit, [1, 0]).found.sum() for fit in fits) <= 10


def test_a_few_cells_get_nearly_the_f_test_even_with_gaps():
    rng = np.random.default_rng(0)
    design, ones = rng.normal(size=(400, 2)) * [1, 1e4], np.ones((400, 1))
    data = (rng.normal(size=(12, 400)) + 0.1 * design[:, 0]) * np.geomspace(1, 9, 12)[:, None]
    data[3, :150] = data[5] = np.nan
    result = tuned(brief_fit(data, design, tf.graphs.chain(12), nuisance=ones))
    assert result.p_value[5] == 1
    for cell in (0, 3, 11):
        seen = np.isfinite(data[cell])
        expected = f_test(data[[cell]][:, seen], design[seen], ones[seen])
        assert_allclose(np.log(result.p_value[cell]), np.log(expected), rtol=0.1)


def test_q_values_are_those_of_the_two_stage_procedure_but_for_lone_finds(monkeypatch):
    p = np.r_[1e-12, np.geomspace(1e-8, 1e-3, 29), np.linspace(0.1, 1, 70)]
    cautious = testing.q_values(p, np.ones(100), 0.05)
    monkeypatch.setattr(testing, "_LONE", 0)
    expected = np.maximum(stats.false_discovery_control(p) * 1.05 * 0.7, p)
    assert_allclose(testing.q_values(p, np.ones(100), 0.05), expected)
    assert_allclose(cautious[[0, 29]] / expected[[0, 29]], [3, 32 / 30])


def test_a_contrast_is_found_only_beyond_its_threshold():
    rng = np.random.default_rng(0)
    fit = brief_fit(responses(0.5 + PATCH + 0j, rng))
    result = contrast(fit, {"cos2": 1}, threshold=0.5)
    assert result.found[PATCH].mean() > 0.7
    assert false_share(result.found, PATCH) < 0.08
    assert_allclose([result.value, result.sd], [fit.mean[:, 0], fit.sd[:, 0]])
    assert_allclose(result.probability, stats.norm.sf(0.5, result.value, result.sd))
    assert not contrast(fit, [-1, 0]).found.any()


@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_rotated_patch_is_found_and_measured(has_gaps):
    ours, simple, turns = [], [], (1, np.exp(1j * np.pi / 3 * PATCH))
    for rng in map(np.random.default_rng, range(10, 16)):
        tuning = angles(rng)
        data = [responses(tuning * turn, rng, 0.75) for turn in turns]
        both = np.kron(np.eye(2), DESIGN.nuisance), np.vstack([DESIGN.matrix] * 2)
        found = found_by(f_test(np.hstack(data), np.kron([[1], [-1]], DESIGN.matrix), np.c_[both]))
        if has_gaps:
            data[1][rng.random(data[1].shape) < 0.05] = np.nan
        result = changed(*(brief_fit(each) for each in data))
        ours.append([result.found[PATCH].mean(), false_share(result.found, PATCH)])
        simple.append(found[PATCH].mean())
    power, rate = np.mean(ours, axis=0)
    assert power > np.mean(simple) + 0.1
    assert rate < 0.06
    assert np.median(result.shift.value[PATCH]) == pytest.approx(30, abs=7)
    assert result.shift.contains(30 * PATCH).mean() > 0.85
    assert result.difference.value.shape == (len(PATCH), 2)


def test_a_change_can_be_tested_along_some_weights():
    rng = np.random.default_rng(0)
    before, after = (brief_fit(responses(step * PATCH + 0j, rng, 0.5)) for step in (0, 1))
    along = changed(before, after, {"cos2": 1})
    assert along.found[PATCH].mean() > 0.9
    assert_allclose(along.difference.value, (after.mean - before.mean)[:, 0])
    assert not changed(before, after, [0, 1]).found.any()
    twice = changed(before, after, [[1, 0], [2, 0]])
    assert_allclose(twice.p_value, along.p_value, atol=1e-6)


def test_orientation_is_tested_apart_from_direction():
    design = tf.designs.orientation_and_direction(np.arange(24) * 45, unit="deg")
    data = np.random.default_rng(0).normal(size=(len(PATCH), 24)) + 2 * design.matrix[:, 2]
    fit = brief_fit(data, design)
    assert tuned(fit, of="orientation").found.mean() > 0.99
    assert not tuned(fit, of="direction").found.any()


def test_counts_are_tested_on_their_rates():
    rng = np.random.default_rng(0)
    exposure = np.where(DESIGN.matrix[:, 0] > 0, 3.0, 1.0)  # which alone would look like tuning
    counts = rng.poisson(4 * exposure * np.exp(0.6 * np.outer(PATCH, DESIGN.matrix[:, 1])))
    fit = brief_fit(counts, model=tf.Model(likelihood="poisson"), exposure=exposure)
    found = tuned(fit).found
    assert found[PATCH].mean() > 0.9
    assert false_share(found, PATCH) < 0.1
    with pytest.raises(tf.InputError, match="threshold must be 0"):
        contrast(fit, [1, 0], threshold=1)


def test_a_few_spikes_that_share_a_stimulus_are_no_tuning():
    rng, design = np.random.default_rng(0), tf.designs.categories(np.arange(48) % 12)
    counts = rng.poisson(0.05 * rng.lognormal(0, 0.7, (len(PATCH), 1)), (len(PATCH), 48))
    counts[:20, ::12] += 3
    found = tuned(brief_fit(counts, design)).found
    assert found[:20].mean() > 0.7
    assert found[20:].sum() <= 3


def test_a_loaded_fit_and_any_model_give_the_same_answer(tmp_path):
    rng = np.random.default_rng(0)
    data = responses(angles(rng) * PATCH, rng)
    fit = brief_fit(data, model=tf.Model(stationary=True, noise="measured", calibrated=True))
    fit.save(tmp_path / "fit.nc")
    for other in (tf.load(tmp_path / "fit.nc"), brief_fit(data)):
        assert_array_equal(tuned(other).q_value, tuned(fit).q_value)


def test_a_fit_of_the_first_format_is_tested_with_a_warning():
    with pytest.warns(tf.FitWarning, match="Fit again"):
        old = tuned(tf.load(Path(__file__).parents[1] / "formats" / "fit-1.nc"))
    assert np.isfinite(old.q_value).all()
    rng = np.random.default_rng(0)
    found = tuned(replace(brief_fit(responses(angles(rng) * PATCH, rng)), _evidence=None)).found
    assert found[PATCH].mean() > 0.7
    assert false_share(found, PATCH) < 0.1


def test_bad_input_is_named():
    data = responses(0j * PATCH, np.random.default_rng(0))
    fit = brief_fit(data)
    direction = brief_fit(data, tf.designs.direction(np.arange(24) * 45, unit="deg"))
    named = [replace(fit, metadata={"cell_ids": np.arange(len(PATCH)) + k}) for k in (0, 1)]
    for call, words in [
        (lambda: tuned(fit, rate=5), "below 1"),
        (lambda: tuned(fit, rate=0), "above 0"),
        (lambda: tuned(GRAPH), "tf.fit"),
        (lambda: contrast(fit, [0, 0]), "all 0"),
        (lambda: contrast(fit, np.eye(2)), "one contrast"),
        (lambda: contrast(fit, {"face": 1}), "face"),
        (lambda: contrast(fit, [1, 0], threshold=np.nan), "threshold"),
        (lambda: changed(fit, brief_fit(data[:9], graph=tf.graphs.chain(9))), "same cells"),
        (lambda: changed(fit, direction), "columns differ"),
        (lambda: changed(*named), "ids"),
    ]:
        with pytest.raises(tf.InputError, match=words):
            call()


@pytest.mark.parametrize("animal", "ab")
def test_more_v4_cells_are_found_than_by_an_f_test(animal, shared_data):
    data = np.load(shared_data / "v4" / f"grating_{animal}.npz")
    labels = {name: data[name] for name in ("nuisance", "conditions", "groups")}
    graph = tf.graphs.knn(data["positions"], k=6)
    fit = brief_fit(data["responses"], data["design"], graph, **labels)
    simple = found_by(f_test(data["responses"], data["design"], data["nuisance"]))
    assert tuned(fit).found.sum() >= simple.sum()
    test = tf.inference.map_test(data["responses"], data["design"], graph, **labels, rng=0)
    assert test.p_value < 0.01


def test_sharp_tuning_of_counts_is_not_taken_for_shared_noise():
    rng, graph = np.random.default_rng(0), tf.graphs.lattice((8, 8))
    rates, model = 30 * np.exp(DESIGN.matrix[:, 0]), tf.Model(likelihood="poisson")
    for gain, is_shared in (1, False), (rng.gamma(20, 1 / 20, len(rates)), True):
        fit = brief_fit(rng.poisson(rates * gain, (64, len(rates))), graph=graph, model=model)
        assert ("shared-noise" in [each.code for each in fit.diagnostics.warnings]) == is_shared


def test_a_cell_may_be_noisiest_on_the_stimuli_that_it_prefers(tmp_path):
    rng, design = np.random.default_rng(0), tf.designs.categories(list("abcdefgh") * 10)
    pairs = np.arange(256) // 64
    rates = np.where(np.arange(80) % 8 // 2 == pairs[:, None], 10, 1)
    raised = rates + 6 * (pairs[:, None] == 0) * (np.arange(80) % 8 == 0)
    one, same, other = (
        brief_fit(rng.poisson(each), design, tf.graphs.lattice((16, 16)))
        for each in (rates, rates, raised)
    )
    one.save(tmp_path / "fit.nc")
    assert not changed(tf.load(tmp_path), same).found.any()
    assert np.mean(contrast(same, {"a": 1, "b": -1}).p_value[pairs == 0] < 0.05) < 0.11
    found = changed(one, other).found
    assert found[pairs == 0].mean() > 0.7 and found[pairs > 0].sum() <= 2
