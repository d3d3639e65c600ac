"""Files that could mean two things are read rightly, or with a word on what was assumed."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from lab_files import write_bold, write_frames, write_plane, write_table
from numpy.testing import assert_allclose, assert_array_equal

import tunefield as tf
from tunefield.workflow import Settings, prepare

pytestmark = pytest.mark.filterwarnings("error::tunefield.FitWarning")
TRACES = np.random.default_rng(0).normal(size=(5, 200)).round(3)
ONSETS, ANGLES, FLAGS = 1.0 + 2 * np.arange(8), 22.5 * np.arange(8), np.array([1, 1, 0, 1] * 2)
PLACES = np.array([[30.5, 7], [2, 19], [11, 40], [25, 3], [8, 8]])
SHUFFLED = np.array([3, 0, 4, 1, 2])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("frames.npy", TRACES)
    np.save("trials.npy", TRACES[:, :8])


def trials(input, **settings):
    return prepare(Settings(input=input, chain=True, **settings)).recording


@pytest.mark.parametrize("name", ["spks.npy", "Fneu.npy", "F.npy", "dff.npy"])
def test_a_lone_array_of_suite2p(tmp_path, name):
    plane = write_plane(tmp_path / "plane0", TRACES, [1, 0, 1, 0, 1])
    np.save(plane / name, TRACES)
    if name == "F.npy":
        assert_array_equal(tf.io.read(plane / name).cell_ids, [0, 2, 4])
        (plane / "stat.npy").unlink()
    with pytest.warns(tf.FitWarning, match=r"2 ROIs that iscell.npy rejects.*folder .*plane0"):
        assert_array_equal(tf.io.read(plane / name).responses, TRACES)
    assert tf.io.read(plane / name, all_cells=True).shape == TRACES.shape
    np.save(plane / "accepted.npy", TRACES[::2])
    assert tf.io.read(plane / "accepted.npy").shape == (3, 200)


@pytest.mark.parametrize(
    "names", ["A1_01 A2_01", "x_B02 x_B03", "WellD1_t1 WellD2_t1", "K1_1 K2_1", "r01c01 r02c01"]
)
def test_wells_are_no_runs(tmp_path, names):
    files = [write_frames(tmp_path / f"{n}.tif", [k] * 5) for k, n in enumerate(names.split())]
    with pytest.raises(tf.InputError, match="differ in well"):
        tf.io.read(tmp_path)
    with pytest.warns(tf.FitWarning, match="differ in well"):
        tf.io.read(files)
    assert_array_equal(tf.io.read(tmp_path, select=files[1].stem).responses[0], [1] * 5)


def test_the_parts_of_one_well_are_joined(tmp_path):
    for k, name in enumerate(["A1_01", "A1_02", "B1_01"]):
        write_frames(tmp_path / f"{name}.tif", [k] * 5)
    assert_array_equal(tf.io.read(tmp_path, select="A1").responses[0], np.repeat([0, 1], 5))
    with pytest.warns(tf.FitWarning, match="wells A1, B1"):
        tf.io.read(["A1_01.tif", "B1_01.tif"])


def multi_measure(headings, rows=slice(None), label="m.tif:roi{}:{}", **more):
    slices, rois = np.divmod(np.arange(60), 5)
    columns = {
        " ": np.arange(60) + 1,
        "Label": np.array([label.format(r, s + 1) for r, s in zip(rois, slices, strict=True)]),
        "Area": 20 + rois,
        "Mean": TRACES[rois, slices],
        "X": PLACES[rois, 1],
        "Y": PLACES[rois, 0],
        "Slice": slices + 1,
    }
    columns = {name: columns[name] for name in (" ", "Area", "Mean", *headings.split())} | more
    return write_table("Results.csv", **{name: values[rows] for name, values in columns.items()})


@pytest.mark.parametrize("headings", ["Label X Y Slice", "Label", "Slice", "X Y Slice", "X Y"])
@pytest.mark.parametrize("label", ["m.tif:roi{}:{}", "m.tif:roi{}:c:1/2 t:{}/12 - m", "m:roi{}"])
def test_long_multi_measure(headings, label):
    recording = tf.io.read(multi_measure(headings, label=label))
    assert recording.is_frames
    assert_array_equal(recording.responses, TRACES[:, :12])
    assert recording.cell_ids[1] == ("roi1" if "Label" in headings else 2)
    if "X" in headings:
        assert_allclose(recording.positions, PLACES)


def test_an_unheaded_column_need_not_be_first():
    path = multi_measure("Label Slice")
    rows = [line.split(",")[::-1] for line in path.read_text().splitlines()]
    path.write_text("".join(",".join(row) + "\n" for row in rows))
    assert_array_equal(tf.io.read(path).responses, TRACES[:, :12])


def test_long_multi_measure_that_is_sorted_or_no_movie():
    backwards = slice(None, None, -1)
    assert_array_equal(
        tf.io.read(multi_measure("Label", backwards)).responses[::-1], TRACES[:, :12]
    )
    for headings, rows, more, why in [
        ("Slice", backwards, {}, "was sorted"),
        ("Label X Y", slice(5), {}, "each slice of a movie"),
        ("Label Slice", slice(58), {}, "cut short"),
        ("Label", slice(None), {"Ch": np.arange(60) // 5 % 2}, "several channels"),
    ]:
        with pytest.raises(tf.InputError, match=why):
            tf.io.read(multi_measure(headings, rows, **more))


@pytest.mark.parametrize(("column", "first"), [(0, 0), (0, 1), (2, 1)])
@pytest.mark.parametrize("order", [np.arange(5), SHUFFLED])
def test_ids_among_positions(column, first, order):
    array = np.insert(PLACES, column, np.arange(5) + first, axis=1)[order]
    np.save("p.npy", array)
    np.savez("r.npz", responses=TRACES[order], positions=array, cell_ids=order + first)
    for given in (array, "p.npy"):
        with pytest.warns(tf.FitWarning, match="taken for the cells' ids"):
            assert_array_equal(tf.io.read("frames.npy", positions=given).positions, PLACES)
    with pytest.warns(tf.FitWarning, match="taken for the cells' ids"):
        assert_array_equal(tf.io.read("r.npz").positions, PLACES[order])


def test_planes_are_no_ids():
    array = np.column_stack([[0, 1, 2, 3, 3], PLACES])
    assert_array_equal(tf.io.read("frames.npy", positions=array).positions, array)


def test_the_log_of_psychopy():
    Path("s.log").write_text("1.0021 \tEXP \tNew trial (rep=0, index=0): {'ori': 0}\n" * 3)
    for input, stimuli in (("trials.npy", "s.log"), ("s.log", None)):
        with pytest.raises(tf.InputError, match=r"PsychoPy's log.*s\.csv"):
            trials(input, stimuli=stimuli)
    write_table("plain.log", "\t", ori_deg=ANGLES, onset=ONSETS)
    assert_array_equal(trials("trials.npy", stimuli="plain.log").stimuli["ori_deg"], ANGLES)


@pytest.mark.parametrize("name", ["stim", "log"])
def test_a_cell_array_with_headings(name):
    rows = [["onset", "ori_deg", "eye"], *zip(ONSETS, ANGLES, "LR" * 4, strict=True)]
    cells = np.array(rows, object)
    for array in (cells, cells.T):
        scipy.io.savemat("s.mat", {name: array, "rate": 10})
        scipy.io.savemat("r.mat", {name: array, "dff": TRACES[:, :8]})
        for input, log in (
            ("trials.npy", "s.mat"),
            ("trials.npy", f"s.mat:{name}"),
            ("r.mat", None),
        ):
            assert_array_equal(trials(input, stimuli=log).stimuli["ori_deg"], ANGLES)
    with pytest.raises(tf.InputError, match="writecell"):
        tf.io.read("s.mat")
    scipy.io.savemat("s.mat", {name: cells[1:]})
    with pytest.raises(tf.InputError, match="first row must hold a different heading"):
        trials("trials.npy", stimuli="s.mat")


@pytest.mark.parametrize("heading", ["valid", "Accepted", "is_valid", "valid_trial", "rejected"])
def test_behaviour_drops_no_trials(heading):
    write_table("s.csv", onset=ONSETS, ori_deg=ANGLES, **{heading: FLAGS})
    tiled = {"trial": [*range(8)] * 5, "ori_deg": [*ANGLES] * 5, heading: [*FLAGS] * 5}
    write_table("long.csv", cell=np.repeat(range(5), 8), dff=TRACES[:, :8].ravel(), **tiled)
    for input, settings in [
        ("trials.npy", {"stimuli": "s.csv"}),
        ("frames.npy", {"stimuli": "s.csv", "window": (0, 1), "frame_rate": 10}),
        ("long.csv", {}),
    ]:
        with pytest.warns(tf.FitWarning, match=f"Kept the . trials that '{heading}'") as said:
            recording = trials(input, **settings)
        assert len(said) == 1
        assert np.isfinite(recording.responses).sum() == 40


def test_invalid_cues_are_fmri_events(tmp_path):
    run = write_bold(tmp_path / "sub-1_task-a_bold.nii")
    write_table("sub-1_task-a_events.tsv", "\t", onset=[4, 40], duration=[4, 4], valid=[0, 1])
    with pytest.warns(tf.FitWarning, match="Kept the 1 trial"):
        assert prepare(Settings(input=run)).design.matrix[:20, 0].max() > 0.5
