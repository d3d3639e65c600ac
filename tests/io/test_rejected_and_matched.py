"""What a file rejects is left out and counted, and cells keep their own positions."""

import h5py
import numpy as np
import pytest
import scipy.io
from lab_files import new_nwb, nwb_intervals, save_nwb, write_plane, write_table
from numpy.testing import assert_allclose, assert_array_equal

import tunefield as tf

TRACES = np.random.default_rng(0).uniform(1, 2, (4, 50)).round(3)
KEPT = np.array([True, False, True, True])
X, Y = np.array([30, 10, 40, 20]), np.array([1, 2, 3, 4])
POSITIONS = np.column_stack([Y, X])
FLAGS = {
    "is_accepted": KEPT,
    "valid_roi": KEPT,
    "keep": KEPT.astype(int),
    "Rejected": ~KEPT,
    "status": np.array(["accepted", "rejected", "undecided", "accepted"]),
}


def in_nwb(folder, name, flags):
    return save_nwb(new_nwb(TRACES, {name: flags.tolist()}), folder / "a.nwb")


def in_wide_table(folder, name, flags):
    trials = {f"t{k}": column for k, column in enumerate(TRACES.T)}
    return write_table(folder / "a.csv", cell=range(4), **{name: flags}, **trials)


def in_long_table(folder, name, flags):
    cell, trial = np.indices(TRACES.shape).reshape(2, -1)
    columns = {"cell": cell, "trial": trial, "dff": TRACES.ravel(), name: flags[cell]}
    return write_table(folder / "a.csv", **columns)


def in_arrays(folder, name, flags):
    np.savez(folder / "a.npz", responses=TRACES, positions=POSITIONS, **{name: flags})
    return folder / "a.npz"


@pytest.mark.parametrize("write", [in_nwb, in_wide_table, in_long_table, in_arrays])
@pytest.mark.parametrize("name", FLAGS)
def test_rejected_cells_are_left_out_and_counted(tmp_path, write, name):
    path = write(tmp_path, name, FLAGS[name])
    recording = tf.io.read(path)
    assert recording.cell_ids.tolist() == [0, 2, 3]
    assert_array_equal(recording.responses, TRACES[KEPT])
    assert any(f"left out 1 rejected by {name}" in note for note in recording.notes)
    assert_array_equal(tf.io.read(path, all_cells=True).responses, TRACES)


def test_one_odd_flag_does_not_bring_the_rejected_back(tmp_path):
    path = in_wide_table(tmp_path, "Status", ["accepted", "rejected", "unsure", ""])
    assert tf.io.read(path).cell_ids.tolist() == [0, 2, 3]
    with pytest.raises(tf.InputError, match="'keep' holds 'maybe'"):
        tf.io.read(in_wide_table(tmp_path, "keep", [1, 0, 1, "maybe"]))


def test_rois_that_nobody_judged_are_kept(tmp_path):
    nwb = new_nwb(TRACES, {"Accepted": [0] * 4, "Rejected": [0] * 4})
    assert tf.io.read(save_nwb(nwb, tmp_path / "a.nwb")).shape[0] == 4


def test_suite2p_labels_of_the_combined_view_count(tmp_path):
    write_plane(tmp_path / "plane0", TRACES, iscell=KEPT)
    write_plane(tmp_path / "plane1", None)
    write_plane(tmp_path / "plane2", TRACES)
    write_plane(tmp_path / "combined", np.vstack([TRACES] * 2), iscell=np.arange(8) != 6)
    for folder, ids in (
        ("", ["plane0/0", "plane0/2", "plane0/3", "plane2/0", "plane2/1", "plane2/3"]),
        ("plane2", [0, 1, 3]),
        ("combined", [0, 2, 3, 4, 5, 7]),
    ):
        with pytest.warns(tf.FitWarning, match="disagree about"):
            assert tf.io.read(tmp_path / folder).cell_ids.tolist() == ids


def test_fall_mat_follows_later_labels(tmp_path):
    folder = write_plane(tmp_path / "plane0", TRACES, iscell=KEPT)
    stat = np.load(folder / "stat.npy", allow_pickle=True)
    settings = {"fs": 5.0, "dx": np.array([]), "extraction": {"neuropil_coefficient": 0.25}}
    variables = {"F": TRACES, "Fneu": TRACES, "stat": stat, "iscell": np.array([]), "ops": settings}
    scipy.io.savemat(folder / "Fall.mat", variables | {"redcell": np.array([])})
    with pytest.warns(tf.FitWarning, match="beside Fall.mat"):
        recording = tf.io.read(folder / "Fall.mat")
    assert_allclose(recording.responses, 0.75 * TRACES[KEPT])
    assert recording.times[1] == 0.2


def test_bad_frames_are_missing(tmp_path):
    bad = np.isin(np.arange(50), range(10, 25))
    nwb = new_nwb(TRACES, start=100.0)
    nwb.add_invalid_time_interval(start_time=101.0, stop_time=102.5)
    paths = save_nwb(nwb, tmp_path / "a.nwb"), write_plane(tmp_path / "p", TRACES, badframes=bad)
    for path in paths:
        for recording in (tf.io.read(path), tf.io.read(path, frame_rate=10)):
            assert_array_equal(recording.responses, np.where(bad, np.nan, TRACES))
            assert any("Left out 15 frames" in note for note in recording.notes)


def test_rejected_trials_are_left_out(tmp_path):
    nwb = new_nwb(TRACES)
    nwb.add_time_intervals(nwb_intervals("flashes", [1, 2, 99], keep=[True, True, False]))
    trials = tf.io.to_trials(tf.io.read(save_nwb(nwb, tmp_path / "a.nwb")))
    assert_allclose(trials.responses, TRACES[:, 10:30].reshape(4, 2, 10).mean(axis=2))


def test_caiman_components_rejected_by_hand(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["estimates/A"], file["dims"], file["estimates/rejected_list"] = np.eye(4), (2, 2), [1]
        file["estimates/C"], file["estimates/YrA"] = TRACES, 0 * TRACES
    assert tf.io.read(tmp_path / "a.hdf5").cell_ids.tolist() == [0, 2, 3]


def test_nwb_masks_are_x_then_y_in_the_planes_own_unit(tmp_path):
    images = np.zeros((4, 50, 5))
    images[range(4), X, Y] = 1
    pixels = [[(x, y, 1.0)] for x, y in zip(X, Y, strict=True)]
    grid = {"grid_spacing": [2e-6, 3e-6], "grid_spacing_unit": "meters"}
    for rois in ({"image_mask": images}, {"pixel_mask": pixels}):
        path = save_nwb(new_nwb(TRACES, rois, **grid), tmp_path / "a.nwb")
        assert_allclose(tf.io.read(path).positions, POSITIONS * [3, 2])
        assert_allclose(tf.io.read(path, spacing=5).positions, POSITIONS * 5)
    nwb = new_nwb(TRACES, {"pixel_mask": pixels}, description="suite2p output", **grid)
    assert_allclose(tf.io.read(save_nwb(nwb, path)).positions, POSITIONS[:, ::-1])
    voxels = [[(x, y, 2, 1.0)] for x, y in zip(X, Y, strict=True)]
    grid = {"grid_spacing": [2.0, 3.0, 30.0], "grid_spacing_unit": "micrometers"}
    recording = tf.io.read(save_nwb(new_nwb(TRACES, {"voxel_mask": voxels}, **grid), path))
    assert_allclose(recording.positions[0], [60, 3, 60])
    assert not recording.in_planes


def sorted_by_x(folder, ids, rows=range(4), heading="cell"):
    rows = sorted(rows, key=X.__getitem__)
    return write_table(folder / "p.csv", **{heading: np.array(ids)[rows]}, x=X[rows], y=Y[rows])


@pytest.mark.parametrize("ids", [range(4), range(1, 5), ["c1", "c2", "c3", "c4"]])
def test_positions_are_matched_from_0_or_from_1(tmp_path, ids):
    np.save(tmp_path / "a.npy", TRACES)
    recording = tf.io.read(tmp_path / "a.npy", positions=sorted_by_x(tmp_path, ids))
    assert_array_equal(recording.positions, POSITIONS)
    assert recording.cell_ids.tolist() == list(ids)
    folder = write_plane(tmp_path / "p", TRACES, iscell=[0, 1, 1, 1])
    for rows in (range(4), range(1, 4)):
        recording = tf.io.read(folder, positions=sorted_by_x(tmp_path, ids, rows))
        assert_array_equal(recording.positions, POSITIONS[1:])
    assert_array_equal(tf.io.read(folder, positions=POSITIONS).positions, POSITIONS[1:])


@pytest.mark.parametrize(("ids", "heading"), [([3, 7, 8, 20], "roi"), (range(4), "")])
def test_a_sorted_table_whose_ids_match_nothing_is_refused(tmp_path, ids, heading):
    np.save(tmp_path / "a.npy", TRACES)
    with pytest.raises(tf.InputError, match="not in the order"):
        tf.io.read(tmp_path / "a.npy", positions=sorted_by_x(tmp_path, ids, heading=heading))


def test_ids_that_could_count_from_either_are_refused(tmp_path):
    folder = write_plane(tmp_path / "p", TRACES, iscell=[0, 1, 1, 0])
    with pytest.raises(tf.InputError, match="from 0 or from 1"):
        tf.io.read(folder, positions=sorted_by_x(tmp_path, range(4), range(1, 4)))


@pytest.mark.parametrize("delimiter", [", ", ";", "\t"])
def test_inscopix(tmp_path, delimiter):
    names = ["C0", "C1", "C2", "C3"]
    rows = [["Mouse 3"], [" ", *names], ["Time(s)/Cell Status", *FLAGS["status"]]]
    rows += [[k / 20, *values] for k, values in enumerate(TRACES.T)]
    (tmp_path / "a.csv").write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    props = {"Name": names[::-1], "CentroidX": X[::-1], "CentroidY": Y[::-1], "Size": X}
    write_table(tmp_path / "a-props.csv", **props)
    recording = tf.io.read(tmp_path / "a.csv")
    assert_array_equal(recording.responses, TRACES[KEPT])
    assert_array_equal(recording.positions, POSITIONS[KEPT])
    assert_allclose(recording.times, np.arange(50) / 20)


@pytest.mark.parametrize("rois", [["1", "2", "3", "4"], ["(a)", "(b)", "(0012-0034)", "(d)"]])
def test_fiji_multi_measure(tmp_path, rois):
    columns = {" ": range(1, 51), "Label": ["a.tif"] * 50}
    for roi, trace, x, y in zip(rois, TRACES, X, Y, strict=True):
        measured = {"Area": 9, "Mean": trace, "Max": trace + 1, "X": x, "Y": y}
        columns |= {name + roi: np.broadcast_to(value, 50) for name, value in measured.items()}
    path = write_table(tmp_path / "Results.csv", **columns)
    assert_array_equal(tf.io.read(path).responses, TRACES)
    assert_array_equal(tf.io.read(path, variable="max").responses, TRACES + 1)
    assert_array_equal(tf.io.read(path).positions, POSITIONS)


def test_dense_footprints(tmp_path):
    footprints = np.zeros((5, 50, 4), np.float32)
    footprints[Y, X, range(4)] = 1
    output = {"spatial_weights": footprints, "temporal_weights": TRACES.T}
    scipy.io.savemat(tmp_path / "a.mat", {"output": output})
    recording = tf.io.read(tmp_path / "a.mat")
    assert_array_equal(recording.responses, TRACES)
    assert_array_equal(recording.positions, POSITIONS)
    np.save(tmp_path / "a.npy", TRACES)
    for stack in (np.moveaxis(footprints, 2, 0), footprints.reshape(-1, 4, order="F")):
        np.save(tmp_path / "f.npy", stack)
        found = tf.io.read(tmp_path / "a.npy", positions=tmp_path / "f.npy", image_shape=(5, 50))
        assert_array_equal(found.positions, POSITIONS)


def test_a_labs_own_column_is_neither_a_cell_nor_a_trial(tmp_path):
    cells = {f"cell{k}": trace for k, trace in enumerate(TRACES)}
    path = write_table(tmp_path / "a.csv", time=range(50), speed=range(50), **cells)
    assert_array_equal(tf.io.read(path).responses, TRACES)
    assert_array_equal(tf.io.read(in_wide_table(tmp_path, "snr", X)).responses, TRACES)
