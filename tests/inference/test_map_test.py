"""A map is claimed where there is one, and shared noise is not taken for one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared_noise import DESIGN, GRAPH, SIDE, responses, smooth

import tunefield as tf
from tunefield.inference import map_test
from tunefield.noise.similarity import Similarity

PLACES = np.argwhere(GRAPH.mask).astype(float)


def mapped(seed=0):
    rng = np.random.default_rng(seed)
    return responses(0.5 * smooth(2, 2, rng) @ [1, 1j], rng)


def test_salt_and_pepper_under_shared_noise_is_no_map(monkeypatch):
    def claims():
        tests = []
        for rng in map(np.random.default_rng, range(5)):
            tuning = 0.5 + 0.2 * rng.standard_normal((SIDE**2, 2)) @ [1, 1j]
            tests.append(map_test(responses(tuning, rng), DESIGN, GRAPH, rng=0))
        return tests, sum(test.p_value < 0.05 for test in tests)

    tests, count = claims()
    assert count <= 1
    assert np.mean([test.null.contains(test.similarity).mean() for test in tests]) > 0.85
    assert min(test.similarity[0] for test in tests) > 0.15  # what a shuffle would call a map
    quiet = max(tests, key=lambda test: test.p_value)
    assert np.isnan(quiet.length.value)
    assert str(quiet).startswith("No spatial map")
    monkeypatch.setattr(Similarity, "_noise_level", lambda self: np.zeros(9999))
    assert claims()[1] == 5


def test_the_length_is_the_maps():
    tests = [map_test(mapped(seed), DESIGN, GRAPH, rng=0) for seed in range(5)]
    half = np.sqrt(1 + (1.665 * 2) ** 2)  # where exp(-d² / 16) is half of its value at 1
    assert max(test.p_value for test in tests) < 0.01
    assert np.mean([test.length.value for test in tests]) == pytest.approx(half, rel=0.15)
    assert sum(test.length.contains(half) for test in tests) >= 4


def test_lengths_are_in_the_users_unit_on_any_graph():
    data = mapped()
    pixels = map_test(data, DESIGN, GRAPH, rng=0)
    scaled = map_test(data, DESIGN, GRAPH, pixel_size=16, length_unit="um", rng=0)
    assert_allclose(scaled.length.value, 16 * pixels.length.value)
    assert "µm" in str(scaled)
    scattered = map_test(data, DESIGN, tf.graphs.knn(16 * PLACES, k=4), rng=0)
    assert scattered.length.value == pytest.approx(scaled.length.value, rel=0.1)
    bare = map_test(data, DESIGN, tf.graphs.from_edges(GRAPH.edges, SIDE**2), rng=0)
    assert bare.unit == "steps"
    assert 1 < bare.length.value / pixels.length.value < 1.5


def test_gaps_dead_cells_and_wild_cells_change_little():
    data, rng = mapped(), np.random.default_rng(1)
    clean = map_test(data, DESIGN, GRAPH, rng=0)
    data[rng.random(data.shape) < 0.05] = np.nan
    data[:40], data[100], data[500] = np.nan, 0, data[500] * 1e4
    assert map_test(data, DESIGN, GRAPH, rng=0).length.contains(clean.length.value)


@pytest.mark.filterwarnings("ignore::tunefield.FitWarning")
def test_cells_that_are_all_the_same_are_no_map():
    for data in (np.zeros((SIDE**2, len(DESIGN))), np.tile(mapped()[0], (SIDE**2, 1))):
        assert map_test(data, DESIGN, GRAPH, rng=0).p_value == 1


def test_without_residuals_it_warns():
    with pytest.warns(tf.FitWarning, match="no residuals"):
        map_test(mapped()[:, [0, 2]], np.eye(2), GRAPH, rng=0)


def test_bad_input_is_named():
    data = mapped()
    with pytest.raises(tf.InputError, match="pairs of neighbours"):
        map_test(data[:2], DESIGN, tf.graphs.chain(2))
    with pytest.raises(tf.InputError, match="pixel_size"):
        map_test(data, DESIGN, GRAPH, pixel_size=-1)
    with pytest.raises(tf.InputError, match="responses"):
        map_test(data.T, DESIGN, GRAPH)
