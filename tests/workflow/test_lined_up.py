"""Files that would line up wrongly, without a word, if they were taken in their stored order."""

import numpy as np
import pytest
import scipy.io
from lab_files import new_nwb, save_nwb, write_bold, write_frames, write_plane, write_table
from numpy.testing import assert_allclose, assert_array_equal

import tunefield as tf
from tunefield.workflow import Settings, prepare

pytestmark = pytest.mark.filterwarnings("error::tunefield.FitWarning")
ANGLES = 15.0 * np.array([3, 7, 0, 11, 5, 1, 9, 2, 10, 4, 8, 6])
RESPONSES = ANGLES + np.arange(5)[:, None]
RUNS, WITHIN, BY_ANGLE = np.arange(12) // 6 + 1, np.arange(12) % 6 + 1, np.argsort(ANGLES)
TRACES = np.random.default_rng(0).normal(size=(5, 200))
LOG = {"onset": 1.0 + 2 * np.arange(8), "ori_deg": 22.5 * np.arange(8)}
SHUFFLED = np.array([3, 0, 4, 1, 2])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trials(input, **settings):
    return prepare(Settings(input=input, chain=True, **settings)).recording


@pytest.mark.parametrize(
    ("columns", "in_both"),
    [
        ({"run": RUNS, "trial": WITHIN}, True),
        ({"trial": np.arange(12), "repeat": [1, 1, 2, 1, 2, 3, 2, 1, 3, 3, 2, 3]}, False),
        ({"run": np.repeat(["run9", "run10"], 6), "trial": WITHIN}, False),
        ({"session": np.repeat(["pre", "post"], 6), "trial": WITHIN}, False),
        ({"trial": [f"t{k}" for k in range(12)]}, False),
    ],
)
def test_a_long_table_meets_its_own_stimuli(columns, in_both):
    tiled = {name: np.tile(values, 5) for name, values in columns.items()}
    write_table("r.csv", cell=np.repeat(range(5), 12), **tiled, dff=RESPONSES.ravel())
    log = {name: values[BY_ANGLE] for name, values in columns.items()} if in_both else {}
    write_table("s.csv", **log, ori_deg=ANGLES[BY_ANGLE] if in_both else ANGLES)
    recording = trials("r.csv", stimuli="s.csv")
    assert_array_equal(recording.stimuli["ori_deg"], recording.responses[0])


@pytest.mark.parametrize("columns", [{"run": RUNS, "trial": WITHIN}, {"TrialNum": np.arange(12)}])
def test_one_side_sorted_by_stimulus_is_refused(columns):
    columns = {name: values[BY_ANGLE] for name, values in columns.items()}
    np.save("r.npy", RESPONSES)
    write_table("sorted.csv", **columns, ori_deg=ANGLES[BY_ANGLE])
    write_table("r.csv", **columns, **{f"c{k}": RESPONSES[k, BY_ANGLE] for k in range(5)})
    write_table("s.csv", ori_deg=ANGLES)
    for input, stimuli in (("r.npy", "sorted.csv"), ("r.csv", "s.csv")):
        with pytest.raises(tf.InputError, match="not in the order of"):
            trials(input, stimuli=stimuli)


def test_a_log_per_run(tmp_path):
    write_plane(tmp_path / "plane0", np.tile(TRACES, 2), frames_per_file=[200, 200])
    write_table("log2.csv", **LOG)
    write_table("log10.csv", **LOG, exclude=[0, 1] * 4)
    assert trials(".", stimuli=["log2.csv", "log10.csv"], window=(0, 1)).shape == (5, 12)
    with pytest.warns(tf.FitWarning, match="not in the order of their numbers"):
        trials(".", stimuli=["log10.csv", "log2.csv"], window=(0, 1))
    with pytest.warns(tf.FitWarning, match="in the first of 2 joined files"):
        trials(".", stimuli="log2.csv", window=(0, 1))
    write_table("a.csv", **LOG, run=[2] * 8)
    write_table("b.csv", **LOG, run=[1] * 8)
    with pytest.raises(tf.InputError, match="are the runs 2, 1"):
        trials(".", stimuli=["a.csv", "b.csv"], window=(0, 1))


def test_a_frame_rate_keeps_the_runs_of_times_that_start_again():
    write_table("r.csv", time=[0, 1, 2, 3, 4, 5, 6] * 2, a=range(14), b=range(14))
    assert_array_equal(tf.io.read("r.csv", frame_rate=2).groups, np.repeat([0, 1], 7))


def test_flagged_frames_are_missing():
    bad = np.isin(np.arange(200), range(10, 15))
    traces = np.where(bad, 999, TRACES)
    write_table("s.csv", **LOG)
    write_table("r.csv", valid=~bad, frame=range(200), **{f"c{k}": traces[k] for k in range(5)})
    scipy.io.savemat("r.mat", {"dff": traces, "badFrames": bad, "stim": LOG})
    for recording in (
        trials("r.csv", stimuli="s.csv", window=(0, 1), frame_rate=10),
        trials("r.mat", window=(0, 1), frame_rate=10),
        tf.io.to_trials(tf.io.read("r.csv", frame_rate=10), "s.csv", window=(0, 1)),
    ):
        assert_allclose(recording.responses[:, 0], TRACES[:, 15:20].mean(axis=1))
        assert "Left out 5 frames" in " ".join(recording.notes)


def test_flags_in_the_responses_struct_and_in_the_plural():
    flags = {"good_cells": SHUFFLED > 1, "bad_trials": np.arange(12) < 2, "bad_rois": [1, 3]}
    scipy.io.savemat("r.mat", {"data": {"dff": RESPONSES, **flags}, "ori_deg": ANGLES})
    recording = trials("r.mat")
    assert_array_equal(recording.responses, RESPONSES[SHUFFLED > 1, 2:])
    assert "Did not use bad_rois" in " ".join(recording.notes)


def test_excluded_fmri_events(tmp_path):
    run = write_bold(tmp_path / "sub-1_task-a_bold.nii")
    write_table("sub-1_task-a_events.tsv", "\t", onset=[4, 40], duration=[4, 4], exclude=[1, 0])
    regressor = prepare(Settings(input=run)).design.matrix[:, 0]
    assert not regressor[:20].any()
    assert regressor[20:].max() > 0.5


@pytest.mark.parametrize("heading", ["label", "CellNo", "roi_index", "cell_specimen_id"])
def test_positions_under_other_ids(heading):
    np.save("r.npy", RESPONSES)
    write_table("p.csv", **{heading: SHUFFLED + 1}, x=SHUFFLED, y=SHUFFLED)
    assert_array_equal(tf.io.read("r.npy", positions="p.csv").positions[:, 0], range(5))


def test_an_array_of_positions_with_ids():
    np.savez("r.npz", responses=RESPONSES, cell_ids=np.arange(5) + 11)
    np.savez("p.npz", centres=np.outer(SHUFFLED, [1, 2]), cell_ids=SHUFFLED + 11)
    positions = tf.io.read("r.npz", positions="p.npz:centres").positions
    assert_array_equal(positions, np.outer(range(5), [1, 2]))


def test_a_squared_measure_is_no_cell():
    cells = {f"roi{k}": range(9) for k in range(6)}
    write_table("r.csv", time=range(9), speed=range(9), pupil_mm2=range(9), **cells)
    assert tf.io.read("r.csv").cell_ids.tolist() == list(cells)


@pytest.mark.parametrize(
    "names", ["a_920nm a_921nm", "a_488 a_561", "a_v1 a_v2", "PMT1 PMT2", "ses1 ses2"]
)
def test_numbers_that_are_no_parts(tmp_path, names):
    files = [write_frames(tmp_path / f"{name}.tif", [1] * 5) for name in names.split()]
    with pytest.raises(tf.InputError, match=r"`select`|`channel`"):
        tf.io.read(tmp_path)
    if "ses" in names:
        assert_array_equal(tf.io.read(files).groups, np.repeat([0, 1], 5))


def test_responses_that_lack_a_trial_are_matched_by_id():
    kept = np.array([0, 1, 5, 3, 4, 7, 8, 9, 11])
    write_table("r.csv", trial=kept + 1, **{f"c{k}": RESPONSES[k, kept] for k in range(5)})
    write_table("s.csv", trial=range(1, 13), ori_deg=ANGLES)
    assert_array_equal(trials("r.csv", stimuli="s.csv").stimuli["ori_deg"], ANGLES[kept])


def test_parts_with_gaps_are_doubted(tmp_path):
    for name in ("a_1", "a_3"):
        write_frames(tmp_path / f"{name}.tif", [1] * 5)
    with pytest.warns(tf.FitWarning, match="not numbered one by one"):
        tf.io.read(tmp_path)


def test_nwb_features_at_a_steady_rate():
    nwb = new_nwb(TRACES)
    features = pytest.importorskip("pynwb").misc.AbstractFeatureSeries(
        name="gratings",
        features=["orientation"],
        feature_units=["degrees"],
        data=LOG["ori_deg"][:, None],
        starting_time=1.0,
        rate=0.5,
    )
    nwb.add_stimulus(features)
    assert_array_equal(tf.io.read(save_nwb(nwb, "r.nwb")).stimuli["start_time"], LOG["onset"])
