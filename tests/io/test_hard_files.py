"""Sound files are read whatever their size, and the rest are refused by name."""

import struct
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
from lab_files import write_bold, write_frames
from numpy.testing import assert_array_equal

import tunefield as tf
from tunefield.workflow import read_toml

TRACES = np.random.default_rng(0).normal(size=(3, 8000))


@pytest.mark.parametrize("delimiter", [",", "\t", ";", " "])
def test_thousands_of_columns(tmp_path, delimiter):
    np.savetxt(tmp_path / "a.csv", TRACES, delimiter=delimiter)
    assert_array_equal(tf.io.read(tmp_path / "a.csv").responses, TRACES)


def test_a_remark_in_another_code_page(tmp_path):
    (tmp_path / "a.csv").write_bytes("# マウス、\nonset,ori\n1,2\n".encode("shift_jis"))
    assert tf.io.read_table(tmp_path / "a.csv")["ori"].tolist() == [2]


def test_an_npz_with_a_dict_beside_the_responses(tmp_path):
    np.savez(tmp_path / "a.npz", responses=TRACES, notes={"mouse": 3})
    assert_array_equal(tf.io.read(tmp_path / "a.npz").responses, TRACES)


@pytest.mark.parametrize("name", ["a.npz", "a.h5"])
def test_extended_precision_is_read_as_double(tmp_path, name):
    values = TRACES.astype(np.longdouble)
    if name == "a.npz":
        np.savez(tmp_path / name, responses=values)
    else:
        with h5py.File(tmp_path / name, "w") as file:
            file["responses"] = values
    for axes in ("cells,trials", "cells,frames"):
        responses = tf.io.read(tmp_path / name, axes=axes).responses
        assert responses.dtype == np.float64
        assert_array_equal(responses, TRACES)


def test_a_compression_that_needs_a_package_is_not_called_damage(tmp_path):
    tifffile = pytest.importorskip("tifffile")
    if 5 in tifffile.TIFF.DECOMPRESSORS:
        pytest.skip("imagecodecs is installed")
    path = write_frames(tmp_path / "a.tif", [1])
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(5)
    with pytest.raises(tf.InputError, match=r"LZW.*imagecodecs"):
        tf.io.read(path)


def test_cifti_is_named(tmp_path):
    axes = pytest.importorskip("nibabel").cifti2
    header = axes.SeriesAxis(0, 1, 3), axes.BrainModelAxis.from_mask(np.ones(4), "CortexLeft")
    axes.Cifti2Image(np.ones((3, 4)), header).to_filename(tmp_path / "a.ptseries.nii")
    with pytest.raises(tf.InputError, match=r"a\.ptseries\.nii is CIFTI"):
        tf.io.read(tmp_path / "a.ptseries.nii")


@pytest.mark.parametrize("shape", [(-2, 2, 2, 40), (2, 2, 2, -40), (2, 2, 0, 40), (30000,) * 4])
def test_impossible_nifti_shapes(tmp_path, shape):
    path = write_bold(tmp_path / "a.nii")
    with path.open("r+b") as file:
        file.seek(42)
        file.write(struct.pack("=4h", *shape))
    for read in (tf.io.read, tf.io.read_array):
        with pytest.raises(tf.InputError, match=r"a\.nii is truncated or damaged"):
            read(path)


@pytest.mark.parametrize("text", ["a = " + "[" * 5000 + "]" * 5000, "a." * 900 + "a = 1"], ids=len)
def test_deep_toml(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(tf.InputError, match=r"a\.toml nests"):
        read_toml(tmp_path / "a.toml")


def test_deep_trees(tmp_path):
    for name in ("a.h5", "a.mat"):
        with h5py.File(tmp_path / name, "w") as file:
            file["g/" * 1100 + "x"] = np.eye(2)
    tree = {"x": 1}
    for _ in range(60):
        tree = {"g": tree}
    scipy.io.savemat(tmp_path / "b.mat", tree)
    np.save(tmp_path / "b.npy", tree)
    for name in ("a.h5", "a.mat", "b.mat", "b.npy"):
        with pytest.raises(tf.InputError, match=f"{name} nests"):
            tf.io.read(tmp_path / name)


def test_a_stray_cell_in_a_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["onset", "ori"], *([k, k] for k in range(200))]:
        book.active.append(row)
    book.active["XFD20000"] = 1
    book.save(tmp_path / "a.xlsx")
    tracemalloc.start()
    try:
        with pytest.raises(tf.InputError, match=r"a\.xlsx has a stray cell at XFD20000"):
            tf.io.read_table(tmp_path / "a.xlsx")
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()
