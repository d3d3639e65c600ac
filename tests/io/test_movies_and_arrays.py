import json
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import tunefield as tf
from tunefield.io import _movie, reader

tifffile = pytest.importorskip("tifffile")
nibabel = pytest.importorskip("nibabel")

MOVIE = np.random.default_rng(0).integers(1, 4000, (12, 5, 7)).astype(np.uint16)


def pixels(movie):
    return movie.reshape(len(movie), -1).T


@pytest.fixture(autouse=True, params=[100, 4_000_000])
def chunk_size(request, monkeypatch):
    monkeypatch.setattr(_movie, "CHUNK_VALUES", request.param)


def write_pages(path, pages, **tags):
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for page in pages:
            file.write(page, metadata=None, **tags)


def write_nifti(path, movie=MOVIE, step=2.0, unit="sec", shift=0):
    affine = np.diag([2.0, 3, 4, 1]) + shift * np.eye(4, k=3)
    image = nibabel.Nifti1Image(np.moveaxis(movie, 0, -1)[:, :, None], affine)
    image.header.set_zooms((2, 3, 4, step))
    image.header.set_xyzt_units("mm", unit)
    image.to_filename(path)


def write_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = value.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "pages.tif": lambda path: write_pages(path, MOVIE),
    "shaped.tif": lambda path: tifffile.imwrite(path, MOVIE),
    "packed.tif": lambda path: tifffile.imwrite(path, MOVIE, compression="zlib"),
    "imagej.tif": lambda path: tifffile.imwrite(path, MOVIE, imagej=True, metadata={"axes": "TYX"}),
    "one_directory.tif": lambda path: tifffile.imwrite(
        path, MOVIE, imagej=True, truncate=True, byteorder=">", metadata={"axes": "ZYX"}
    ),
    "movie.ome.tif": lambda path: tifffile.imwrite(path, MOVIE, metadata={"axes": "TYX"}),
    "run.nii": write_nifti,
    "run.nii.gz": write_nifti,
    "a.npy": lambda path: np.save(path, pixels(MOVIE)),
    "a.npz": lambda path: np.savez_compressed(path, responses=pixels(MOVIE)),
    "v5.mat": lambda path: scipy.io.savemat(path, {"s": {"dff": pixels(MOVIE), "A": np.eye(2)}}),
    "v73.mat": lambda path: write_mat73(path, anything=pixels(MOVIE)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_whole_files_read_and_truncated_ones_are_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    assert_array_equal(tf.io.read(path).responses, pixels(MOVIE))
    whole = path.read_bytes()
    for length in range(0, len(whole), 53):
        path.write_bytes(whole[:length])
        try:
            recording = tf.io.read(path)
        except tf.InputError as error:
            assert "truncated" in str(error) or "empty" in str(error), length
        else:  # only trailing metadata was lost
            assert_array_equal(recording.responses, pixels(MOVIE))


def test_imagej_hyperstack_with_channels_and_slices(tmp_path):
    stack = MOVIE.reshape(2, 3, 2, 5, 7)
    about = {"axes": "TZCYX", "finterval": 0.5}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata=about)
    with pytest.raises(tf.InputError, match="channels numbered 1, 2"):
        tf.io.read(tmp_path / "a.tif")
    recording = tf.io.read(tmp_path / "a.tif", channel=2)
    assert recording.mask.shape == (3, 5, 7)
    assert_array_equal(recording.responses, pixels(stack[:, :, 1]))
    assert recording.times.tolist() == [0, 0.5]


def test_plain_stack_with_interleaved_channels(tmp_path):
    write_pages(tmp_path / "a.tif", MOVIE)
    recording = tf.io.read(tmp_path / "a.tif", channels=3, channel=2)
    assert_array_equal(recording.responses, pixels(MOVIE[1::3]))
    with pytest.raises(tf.InputError, match="part way"):
        tf.io.read(tmp_path / "a.tif", channels=5, channel=1)


def scanimage(**settings):
    settings = {"hChannels_channelSave": "[1;3]", "hRoiManager_scanFrameRate": 30} | settings
    return "\n".join(f"SI.{name.replace('_', '.')} = {value}" for name, value in settings.items())


def test_scanimage_channels_go_by_their_own_numbers(tmp_path):
    header = scanimage(
        hStackManager_enable="false", hStackManager_numSlices=9, hScan2D_logAverageFactor=3
    )
    write_pages(tmp_path / "a.tif", MOVIE, software=header)
    recording = tf.io.read(tmp_path / "a.tif", channel=3)
    assert_array_equal(recording.responses, pixels(MOVIE[1::2]))
    assert recording.times[1] == pytest.approx(0.1)
    with pytest.raises(tf.InputError, match="numbered 1, 3"):
        tf.io.read(tmp_path / "a.tif", channel=2)


def test_scanimage_volumes_lose_their_flyback_across_files(tmp_path):
    header = scanimage(
        hFastZ_enable="true",
        hStackManager_actualNumSlices=2,
        hStackManager_numFramesPerVolumeWithFlyback=3,
        hRoiManager_scanVolumeRate=10,
    )
    write_pages(tmp_path / "scan_9.tif", MOVIE[:8], software=header)
    write_pages(tmp_path / "scan_10.tif", MOVIE[8:], software=header)
    recording = tf.io.read(tmp_path, channel=1)
    assert_array_equal(recording.responses, pixels(MOVIE.reshape(2, 3, 2, 5, 7)[:, :2, 0]))
    assert recording.times[1] == pytest.approx(0.1)


def test_nifti_runs_with_mask_sidecar_and_events(tmp_path):
    for run in (1, 2):
        write_nifti(
            tmp_path / f"sub-1_run-{run}_desc-preproc_bold.nii.gz", MOVIE * run, 500, "msec"
        )
        events = f"onset\tduration\ttrial_type\n{run}\t1\tface\n"
        (tmp_path / f"sub-1_run-{run}_events.tsv").write_text(events)
    mask = MOVIE[0] > 2000
    nibabel.save(
        nibabel.Nifti1Image(mask[..., None] * 1.0, np.diag([2, 3, 4, 1])), tmp_path / "m.nii"
    )
    recording = tf.io.read(tmp_path, mask=tmp_path / "m.nii")
    assert_array_equal(recording.responses, np.vstack([MOVIE, 2 * MOVIE])[:, mask].T)
    assert_array_equal(recording.cell_ids, np.flatnonzero(mask))
    expected = [MOVIE[2:4, mask].mean(axis=0), 2 * MOVIE[4:6, mask].mean(axis=0)]
    assert_allclose(tf.io.to_trials(recording).responses.T, expected)

    (tmp_path / "sub-1_run-1_desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": 3}))
    assert tf.io.read(tmp_path).times[1] == 3
    nibabel.save(nibabel.Nifti1Image(mask[..., None] * 1.0, np.eye(4)), tmp_path / "m.nii")
    with pytest.raises(tf.InputError, match="another affine"):
        tf.io.read(tmp_path, mask=tmp_path / "m.nii")


def test_nifti_step_without_a_unit_is_not_taken_for_seconds(tmp_path):
    write_nifti(tmp_path / "a.nii", step=1, unit="unknown")
    assert tf.io.read(tmp_path / "a.nii").times is None


@pytest.mark.parametrize("name", ["big.tif", "big.npy", "big.nii", "big.mat"])
def test_a_large_movie_is_reduced_without_being_loaded(tmp_path, monkeypatch, name):
    monkeypatch.setattr(reader, "_LOADED_AT_ONCE", 1000)
    monkeypatch.setattr(_movie, "CHUNK_VALUES", 30_000)
    movie = np.random.default_rng(1).integers(1, 999, (1000, 50, 60)).astype(np.uint16)
    path, options = tmp_path / name, {}
    if name == "big.tif":
        tifffile.imwrite(path, movie, imagej=True, truncate=True)
    elif name == "big.nii":
        write_nifti(path, movie)
    elif name == "big.npy":
        np.save(path, movie)
        options["axes"] = "frames,y,x"
    else:
        write_mat73(path, movie=movie.transpose(1, 2, 0))
        options["axes"] = "y,x,frames"
    onsets = np.array([900, 15, 420])
    tracemalloc.start()
    trials = tf.io.to_trials(
        tf.io.read(path, **options), {"onset_frame": onsets}, window=(0, 95), window_unit="frames"
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < movie.nbytes / 3
    assert_allclose(trials.responses.T, [movie[k : k + 95].mean(axis=0).ravel() for k in onsets])


def test_axes_of_repeats_stimuli_and_frames(tmp_path):
    array = np.random.default_rng(2).normal(size=(4, 6, 3, 2))  # stimuli, frames, cells, repeats
    np.save(tmp_path / "a.npy", array)
    frames = tf.io.read(tmp_path / "a.npy", axes="stimuli,frames,cells,repeats")
    trials = tf.io.to_trials(frames, window=(2, 6), baseline=(0, 2), window_unit="frames")
    expected = array[:, 2:].mean(axis=1) - array[:, :2].mean(axis=1)
    assert_allclose(trials.responses, expected.transpose(1, 2, 0).reshape(3, 8))
    assert trials.groups.tolist() == [0] * 4 + [1] * 4
    with pytest.raises(tf.InputError, match="past the end of its run"):
        tf.io.to_trials(frames, window=(2, 7), window_unit="frames")


def test_transposed_arrays_are_named(tmp_path):
    np.savez(tmp_path / "a.npz", responses=np.ones((9, 4)), design=np.ones((9, 2)))
    with pytest.raises(tf.InputError, match="responses look transposed"):
        tf.io.read(tmp_path / "a.npz")
    assert tf.io.read(tmp_path / "a.npz", axes="trials,cells").shape == (4, 9)
    with pytest.raises(tf.InputError, match="positions look transposed"):
        tf.io.read(tmp_path / "a.npz", axes="trials,cells", positions=np.ones((2, 4)))
    np.save(tmp_path / "a.npy", np.ones((9, 4)))
    with pytest.raises(tf.InputError, match="responses look transposed"):
        tf.io.read(tmp_path / "a.npy", positions=np.ones((4, 2)))


def test_positions_from_matlab_regions(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((2, 5)))
    lists = np.array([np.array([1.0, 2.0]), np.array([12.0])], object)
    regions = np.array([([1.0, 1.5],), ([3.0, 4.0],)], [("Centroid", object)])
    scipy.io.savemat(
        tmp_path / "r.mat", {"cc": {"PixelIdxList": lists, "ImageSize": [4, 3]}, "props": regions}
    )
    for variable in ("cc", "props"):
        recording = tf.io.read(tmp_path / "a.npy", positions=f"{tmp_path / 'r.mat'}:{variable}")
        assert recording.positions.tolist() == [[0.5, 0], [3, 2]]


def test_an_option_of_another_format_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((2, 5)))
    with pytest.raises(tf.InputError, match="`neuropil` does not apply"):
        tf.io.read(tmp_path / "a.npy", neuropil=0.7)
