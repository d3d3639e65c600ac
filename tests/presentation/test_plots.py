"""Figures draw on every layout, and show the fit's values where the cells are."""

import numpy as np
import pytest
from example_fits import EXAMPLES, example
from numpy.testing import assert_allclose

import tunefield as tf
from tunefield.plot.colours import palette
from tunefield.plot.layout import lay_out

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    tf.plot.canvas.pyplot().close("all")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_figure_draws(name):
    fit = example(name)[0]
    drawers = [tf.plot.coefficient, tf.plot.uncertainty, tf.plot.noise, tf.plot.borders]
    drawers += [lambda fit, ax: tf.plot.curve(fit, min(1, len(fit.mean) - 1), ax=ax)]
    if "cos" in fit.design.names[0]:
        drawers += [tf.plot.angle, tf.plot.strength]
    figure, panels = tf.plot.canvas.pyplot().subplots(1, len(drawers), figsize=(14, 2), dpi=30)
    for draw, ax in zip(drawers, panels, strict=True):
        assert draw(fit, ax=ax).has_data()
    figure.canvas.draw()


def test_an_image_has_each_pixels_angle_in_the_cyclic_colours():
    fit = example("image")[0]
    shown = tf.plot.angle(fit, dim=False).images[0].get_array()
    steps = (tf.tuning.preferred_angle(fit).value / 180 * 256).astype(int)
    assert_allclose(shown[..., :3], palette("cyclic")[steps].reshape(24, 30, 3))


def test_unsure_angles_fade():
    fit = example("pinwheel")[0]
    vivid, faded = (
        np.ptp(tf.plot.angle(fit, dim=dim).images[0].get_array()[..., :3], axis=2).ravel()
        for dim in (False, True)
    )
    by_width = (faded / vivid)[np.argsort(tf.tuning.preferred_angle(fit).width)]
    assert by_width[0] > 0.9
    assert by_width[-1] < 0.3


def test_scattered_cells_are_drawn_at_x_and_y():
    fit = example("scattered")[0]
    ax = tf.plot.noise(fit)
    assert_allclose(ax.collections[0].get_offsets(), fit.graph.positions[:, ::-1])
    assert ax.yaxis_inverted()


@pytest.mark.parametrize("axis", [None, 1, 2])
def test_every_voxel_has_its_own_pixel(axis):
    graph = example("volume")[0].graph
    layout = lay_out(graph, axis)
    assert layout.image(np.ones(graph.n_cells), 0).sum() == graph.n_cells


def test_border_lines_lie_between_the_pixels_that_they_part():
    ax = tf.plot.borders(example("image")[0], threshold=1)
    middles = np.mean(ax.collections[0].get_segments(), axis=1)
    assert len(middles) > 10
    assert (middles[:, 0] == 20.5).all()


def test_a_curve_shows_each_trial_at_its_angle():
    fit, responses, _ = example("scattered")
    x, y = tf.plot.curve(fit, 5, responses=responses).lines[0].get_data()
    assert_allclose(x, np.tile(np.arange(0, 360, 30), 2), atol=0.2)
    assert_allclose(y, responses[5, 1:-1])


def test_traces_have_a_line_per_chain():
    fit = example("image")[0]
    panels = tf.plot.traces(fit).axes
    assert [len(ax.lines) for ax in panels] == [2, 2, 2]
    assert_allclose(panels[1].lines[1].get_ydata(), fit.trace["smoothing"][1])


def test_pinwheels_are_marked_at_x_and_y():
    fit = example("pinwheel")[0]
    found = tf.tuning.pinwheels(fit, pixel_size=2, draws=5)
    ax = tf.plot.pinwheels(found, pixel_size=2, ax=tf.plot.angle(fit))
    marks = np.vstack([marked.get_offsets() for marked in ax.collections])
    assert_allclose(marks, [[20.2, 8.2]], atol=0.5)
