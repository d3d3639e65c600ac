"""Input at the edges of what the model allows must give finite, sensible answers."""

import numpy as np
import pytest
from fits import quick_fit, recording

import tunefield as tf

pytestmark = pytest.mark.parametrize("solver", ["sweep", "cholesky", "cg"])
MODELS = [
    tf.Model(),
    tf.Model.paper(),
    tf.Model(noise="per-cell", edge="student"),
    tf.Model(smoothing="em", order=2),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=["plain", "paper", "student", "second"])


def fitted(solver, responses, design, graph, model=MODELS[0], draws=150, **options):
    before = np.array(responses, copy=True)
    result = quick_fit(
        responses,
        design,
        graph,
        model=model,
        solver=solver,
        chains=1,
        warmup=100,
        draws=draws,
        **options,
    )
    np.testing.assert_array_equal(responses, before)
    for values in result.mean, result.sd, *result.interval(0.95), result.cell_noise_scales:
        assert np.isfinite(values).all()
    return result


@every_model
@pytest.mark.parametrize("level", [0, 1, 1e8])
def test_a_flat_map_without_noise(solver, model, level):
    _, design, graph = recording()
    truth = np.tile([level, -2 * level], (graph.n_cells, 1))
    result = fitted(solver, truth @ design.matrix.T + level, design, graph, model)
    np.testing.assert_allclose(result.mean, truth, atol=1e-5 * (level or 1))


@every_model
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_new_units_only_rescale_the_answer(solver, model, scale):
    responses, design, graph = recording()
    plain = fitted(solver, responses, design, graph, model)
    scaled = fitted(solver, scale * responses, design, graph, model)
    assert np.abs(scaled.mean / scale - plain.mean).max() < 0.8 * plain.sd.max()
    assert scaled.trace["noise_sd"].mean() / scale == pytest.approx(
        plain.trace["noise_sd"].mean(), 0.1
    )


@every_model
def test_zero_cells_empty_cells_and_a_large_offset(solver, model):
    responses, design, graph = recording()
    responses[:3], responses[14] = 0, np.nan
    result = fitted(solver, responses + 1e7 * design.matrix[:, 0], design, graph, model)
    shift = result.mean - [1e7, 0]
    assert np.abs(shift[14] - shift[[8, 13, 15, 20]].mean(axis=0)).max() < 0.4
    assert result.sd[14].min() > np.median(result.sd, axis=0).min()
    assert np.abs(shift[20:] - np.cos(graph.coordinates[20:] / 3) * [1, -2]).max() < 0.6


@pytest.mark.parametrize("model", MODELS[:3], ids=["plain", "paper", "student"])
@pytest.mark.parametrize("n_cells", [1, 3])
def test_cells_without_neighbours_get_least_squares(solver, model, n_cells):
    responses, design, _ = recording()
    graph = tf.graphs.from_edges([], n_cells)
    result = fitted(solver, responses[:n_cells], design, graph, model, draws=400)
    assert (np.abs(result.mean - result.least_squares) < 0.25 * result.sd).all()


def test_no_smoothing_gives_least_squares(solver):
    result = fitted(solver, *recording(), tf.Model(smoothing=0), draws=400)
    assert (np.abs(result.mean - result.least_squares) < 0.25 * result.sd).all()
    assert result.trace["noise_sd"].mean() == pytest.approx(0.5, rel=0.08)


@pytest.mark.parametrize("kind", [np.float32, np.int16, np.uint8])
def test_other_number_types_and_duplicate_positions(solver, kind):
    responses, design, _ = recording()
    responses = np.rint(10 * responses + 30)
    graph = tf.graphs.knn(np.arange(30)[:, None] // 10 * [1, 1], 3)
    narrow = fitted(solver, responses.astype(kind), design, graph)
    np.testing.assert_array_equal(narrow.mean, fitted(solver, responses, design, graph).mean)


@pytest.mark.parametrize("smoothing", [100, 1e5])
def test_strong_smoothing_of_a_flat_map_gives_the_pooled_answer(solver, smoothing):
    _, design, graph = recording()
    responses = 5 * design.matrix[:, 0] + np.random.default_rng(0).normal(size=(30, len(design)))
    result = fitted(solver, responses, design, graph, tf.Model(smoothing=smoothing), draws=500)
    centred = design.matrix - design.matrix.mean(axis=0)
    pooled_sd = np.sqrt(np.linalg.inv(30 * centred.T @ centred).diagonal())
    assert (np.abs(result.mean - result.least_squares.mean(axis=0)) < 0.5 * pooled_sd).all()
    np.testing.assert_allclose(result.sd / pooled_sd, 1, atol=0.25)


def test_columns_on_wildly_different_scales(solver):
    """The prior then flattens one coefficient, with weights that dwarf its data."""
    responses, design, graph = recording()
    data = responses, design.matrix * [1e-4, 1e4], graph
    try:
        result = fitted(solver, *data, nuisance=design.nuisance, draws=600)
    except tf.InputError as error:
        assert solver != "sweep" and "similar sizes" in str(error)
    else:
        assert 0.4 < result.trace["noise_sd"].mean() < 0.7


def test_noise_that_the_data_cannot_tell_from_tuning_is_refused(solver):
    sim = tf.simulate.chirp(20, rng=0)
    with pytest.raises(tf.InputError, match="cannot tell noise from tuning"):
        tf.Sampler(sim.responses, sim.design, sim.graph, model=tf.Model(smoothing=0), solver=solver)
