"""Signals that darken, masks over vessels, and lengths in millimetres."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tunefield as tf
from tunefield.workflow import Settings, run_fit

TRIALS = dict(input="movie.tif", stimuli="gratings.csv", window=(2, 5), baseline=(-1, 1))


def codes(found):
    return [note.code for note in found.recording.notes if hasattr(note, "code")]


def test_a_darkening_movie_gives_the_map_and_its_spacing(simulate):
    truth = simulate.intrinsic(Path(), side=96)
    settings = dict(mask="cortex.tif", change="fraction", sign="negative", stationary=True)
    fit = run_fit(Settings(**TRIALS, **settings, calibrated=True, effort="quick"), "out")
    assert fit.graph.rank == fit.graph.n_cells - 1
    errors = np.angle((fit.mean @ [1, 1j]) / truth[fit.graph.mask], deg=True) / 2
    was_masked = np.isnan(fit.least_squares[:, 0])
    assert np.abs(errors[was_masked]).mean() < 20 and np.abs(errors).mean() < 15
    layout = tf.load("out").metadata["layout"]
    assert layout["Column spacing, mm"][1] < 0.8 < layout["Column spacing, mm"][2]
    area = np.prod(np.subtract(truth.shape, 1)) * 0.025**2
    assert_allclose(layout["Pinwheels per mm²"], np.divide(layout["Pinwheels"], area), rtol=0.05)
    assert "Pinwheels per mm²" in Path("out/report.html").read_text(encoding="utf-8")
    assert tf.io.read_array("out/maps/filled.tif")[fit.graph.mask].sum() == was_masked.sum()


def test_a_fall_is_questioned_unless_a_sign_is_given(simulate, prepared):
    simulate.intrinsic(Path(), side=24)
    assert codes(prepared(**TRIALS)) == ["negative-response"]
    up, down = (prepared(**TRIALS, sign=sign) for sign in ("positive", "negative"))
    assert codes(up) == codes(down) == []
    assert_array_equal(up.recording.responses, -down.recording.responses)
    with pytest.warns(tf.FitWarning, match="darkens"):
        tf.io.to_trials(tf.io.read("movie.tif"), "gratings.csv", window=(2, 5), baseline=(-1, 1))


@pytest.mark.parametrize(
    ("shown", "blank", "is_questioned"),
    [(99, 100, True), (-3, -4, False), (0, None, False), (-1, None, True)],
)
def test_the_fall_is_measured_from_blanks(shown, blank, is_questioned, prepared):
    rng = np.random.default_rng(0)
    angles = np.tile([0, 45, 90, 135 if blank is None else np.nan], 20)
    levels = np.where(np.isnan(angles), blank or 0, shown) + rng.normal(0, 0.5, 80)
    np.savez("a.npz", responses=levels + rng.normal(size=(50, 80)), orientation=angles)
    found = prepared(input="a.npz", unit="deg", chain=True)
    assert ("negative-response" in codes(found)) == is_questioned


@pytest.mark.parametrize(
    ("options", "size"),
    [
        (dict(imagej=True, resolution=(50, 25), metadata={"axes": "TYX", "unit": "mm"}), [40, 20]),
        (dict(ome=True, metadata=dict(axes="TYX", PhysicalSizeX=3, PhysicalSizeY=4)), [4, 3]),
        (dict(resolution=(500, 500), resolutionunit="CENTIMETER"), [20, 20]),
        (dict(resolution=(72, 72), resolutionunit="INCH"), None),
    ],
)
def test_the_pixel_size_is_the_files_or_the_flags(options, size):
    import tifffile

    tifffile.imwrite("a.tif", np.ones((6, 5, 7), np.uint16), **options)
    assert tf.io.read("a.tif").geometry.get("pixel_size") == size
    graph = tf.io.read("a.tif", spacing=(1, 2)).graph()
    assert_array_equal(graph.weights, tf.graphs.lattice((5, 7), spacing=(1, 2)).weights)
    assert tf.io.read("a.tif", spacing=3).graph().weights is None


def test_only_narrow_gaps_that_cut_the_map_are_filled():
    np.save("a.npy", np.random.default_rng(0).normal(size=(3, 40, 60)))
    mask = np.ones((40, 60), bool)
    mask[:, 40:] = mask[:30, 10:13] = False
    whole = tf.io.read("a.npy", axes="trials,y,x", mask=mask)
    assert tf.io.fill_gaps(whole) is whole
    mask[:, 10:13] = False
    cut = tf.io.read("a.npy", axes="trials,y,x", mask=mask)
    filled = tf.io.fill_gaps(cut)
    assert filled.mask[:, :40].all() and not filled.mask[:, 40:].any()
    assert_array_equal(filled.responses[~filled.filled], cut.responses)
    assert_array_equal(filled.cell_ids, np.flatnonzero(filled.mask))
    assert np.isnan(filled.responses[filled.filled]).all()


def test_a_checkpoint_of_the_plain_lattice_resumes(simulate):
    simulate.intrinsic(Path(), side=40, repeats=2)
    settings = dict(TRIALS, mask="cortex.tif", spacing=(1, 2), model="plain", warmup=5, chains=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tf.FitWarning)
        first = run_fit(Settings(**settings, draws=10, fill=0, weighted=False, report=False), "out")
        longer = run_fit(Settings(**settings, draws=20, report=False), "out", extend=True)
    assert_array_equal(longer.trace["noise_sd"][:, :10], first.trace["noise_sd"])
