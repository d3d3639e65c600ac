"""The tutorials' commands and code run on the real recordings, with short chains."""

import re
import shlex
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tunefield as tf
from tunefield.cli import main

DOCS = Path(__file__).parents[2] / "docs"
QUICK = "--model plain --draws 30 --warmup 20 --chains 1 --threads 1"


def run_page(page, shared_data, capsys, flags):
    """Run a page's commands and code in the current folder."""
    pytest.importorskip("pandas")
    pytest.importorskip("matplotlib").use("Agg")
    Path("data").symlink_to(shared_data)
    for name in ("docs", "examples"):
        Path(name).symlink_to(DOCS.with_name(name))
    text = (DOCS / f"tutorial-{page}.md").read_text(encoding="utf-8")
    printed, names = "", {}
    for language, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text):
        if language == "sh":
            for program, *words in map(shlex.split, block.replace("\\\n", "").splitlines()):
                if program == "python":
                    subprocess.run([sys.executable, *words], check=True)
                else:
                    assert main([*words, *flags.split()]) == 0
            printed += capsys.readouterr().out
        elif language == "py":
            exec(block, names)
        elif block.startswith("Read"):
            assert " ".join(block.split()) in " ".join(printed.split())


def assert_same_fit(original, prepared):
    one, other = tf.load(original), tf.load(prepared)
    assert_allclose(one.least_squares, other.least_squares, atol=1e-5)
    assert_allclose(one.mean, other.mean, atol=0.01 * one.sd.mean())
    assert Path(original, "report.html").exists()


def test_two_photon(shared_data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_page("two-photon", shared_data, capsys, QUICK)
    assert_same_fit("v4", "v4-prepared")


def test_haxbys_runs_equal_their_prepared_arrays(shared_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("haxby").symlink_to(shared_data / "haxby")
    for command in (
        "haxby/categories.npz --out prepared",
        "haxby --mask haxby/mask.nii.gz --change percent --no-hrf --no-weighted --out runs "
        "--categories face house shoe cat scissors scrambledpix bottle chair",
    ):
        assert main(f"fit {command} {QUICK}".split()) == 0
    assert_same_fit("runs", "prepared")


def test_imaging(shared_data, tmp_path, monkeypatch, capsys):
    nibabel = pytest.importorskip("nibabel")
    pytest.importorskip("nilearn")
    monkeypatch.chdir(tmp_path)
    field = tf.Model(stationary=True, calibrated=True)
    monkeypatch.setattr(tf, "fit", partial(tf.fit, model=field))
    run_page("imaging", shared_data, capsys, "--stationary --calibrated --effort quick --no-report")
    assert abs(tf.load("columns").metadata["layout"]["Column spacing, mm"][0] - 0.8) < 0.05
    v1 = np.s_[75:135, 60:110]
    assert (tf.io.read_array("mouse/maps/field_sign_patch.tif")[v1] == 1).mean() > 0.95
    # Each ball of voxels lies in one hemisphere, and so sees one side of the visual field.
    cells = tf.io.read_table("fields/cells.csv")
    is_sure = cells["polar_angle_high"] - cells["polar_angle_low"] < 90
    sides = (cells["i"] > 29)[is_sure], (cells["field_x"] > 0)[is_sure]
    assert is_sure.mean() > 0.15 and abs(np.corrcoef(*sides)[0, 1]) > 0.9
    (written,) = Path("faces/maps").glob("contrast_*_value_hemi-L.func.gii")
    both = [
        np.nan_to_num(nibabel.load(name).agg_data())
        for name in (written, "face-house_hemi-L.func.gii")
    ]
    assert both[0].max() > 0.5 and np.corrcoef(*both)[0, 1] > 0.7
