"""The command line's answers: tuned cells, a map, contrasts, changes, and the design's reach."""

import csv
import html
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import tunefield as tf
from tunefield.cli import main
from tunefield.workflow import Settings
from tunefield.workflow.questions import asked_tests

QUICK = "--model plain --draws 30 --warmup 20 --chains 1 --threads 1"
MASK, LEFT = np.ones((6, 8), bool), np.arange(48) % 8 < 4
DIRECTIONS = np.arange(32) * 45 % 360


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run_command(command, status=0):
        found, printed = main(shlex.split(f"{command} {QUICK}")), capsys.readouterr()
        assert found == status, printed.err
        return " ".join((printed.err if status else printed.out).split())

    return run_command


def save(name, signal, seed=0, **columns):
    noise = 0.3 * np.random.default_rng(seed).normal(size=(48, 32))
    np.savez(f"{name}.npz", responses=signal + noise, mask=MASK)
    rows = [columns, *zip(*columns.values(), strict=True)]
    Path("t.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return f"fit {name}.npz --stimuli t.csv --out {name}"


def column(folder, name):
    with open(f"{folder}/cells.csv", encoding="utf-8-sig", newline="") as file:
        return np.array([row[name] for row in csv.DictReader(file)])


def gratings(name, preferred, seed=0):
    signal = np.cos(np.radians(2 * (DIRECTIONS - preferred[:, None])))
    return save(name, signal, seed, direction_deg=DIRECTIONS)


def test_an_orientation_map_under_drifting_gratings_is_found_and_so_is_its_change(run):
    printed = run(gratings("a", 90 * LEFT) + " --mat")
    page = Path("a/report.html").read_text(encoding="utf-8")
    for text in (
        "48 of 48 cells are tuned",
        "0 to direction, 48 to orientation",
        "is a spatial map",
    ):
        assert text in printed
        assert html.escape(text) in page
    assert len(column("a", "preferred_direction")) == len(column("a", "cos1_mean")) == 48
    assert_array_equal(loadmat("a/fit.mat", simplify_cells=True)["cells"]["tuned"], 1)
    assert len(Path("a/preference_borders.csv").read_text().splitlines()) == 1 + 6
    assert len(Path("a/strength_borders.csv").read_text().splitlines()) <= 1

    later = gratings("b", 120 * LEFT, 1)
    assert "tuning changed in" in run(f"{later} --before a")
    assert np.mean(column("b", "changed").astype(int) != LEFT) < 0.07
    assert_allclose(column("b", "shift").astype(float), 30 * LEFT, atol=10)
    assert "columns differ" in run(f"{later}2 --before a --design orientation --harmonics 2", 2)
    assert "own input" in run(f"{later} --before b --overwrite", 2)


def test_a_stored_run_keeps_its_design_of_direction_alone(run):
    command = gratings("a", 90 * LEFT) + " --no-report"
    assert "--harmonics 2" in run(f"{command} --design direction")
    Path("a/finished.checkpoint").rename("a/unfinished.checkpoint")
    run(f"{command} --design orientation-and-direction", 2)
    assert "that design was kept" in run(command)
    assert tf.load("a").design.names == ("cos1", "sin1")
    assert 'design = "direction"' in Path("a/settings.toml").read_text()


def test_contrasts_reach_the_table_and_the_maps(run):
    tifffile = pytest.importorskip("tifffile")
    kinds = np.resize(["face", "house", "cat", "shoe"], 32)
    command = save("a", np.outer(LEFT, kinds == "face"), category=kinds)
    assert "cannot be read from" in run(f"{command} --contrast face-hose", 2)
    assert not Path("a").exists()
    run(f"{command} --contrast 'face - house' --contrast 'c=cat>shoe' --threshold 0.2 --rate 0.01")
    maps = {
        name: tifffile.imread(f"a/maps/contrast_face-house_{name}.tif").ravel()
        for name in ("value", "sd", "probability", "found")
    }
    again = tf.inference.contrast(tf.load("a"), {"face": 1, "house": -1}, threshold=0.2, rate=0.01)
    for name, values in maps.items():
        assert_allclose(values, getattr(again, name), atol=1e-6)
    assert_array_equal(maps["found"], LEFT)
    assert not column("a", "contrast_c_found").astype(int).any()


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("go-left - go", [-1, 1, 0]),
        ("go-go-left", [1, -1, 0]),
        ("2*go > go-left + 10", [2, -1, -1]),
        ("-0.5 * 10", [0, 0, -0.5]),
        ("1, 0, -1", [1, 0, -1]),
    ],
)
def test_a_contrast_is_read_whatever_its_names(text, weights):
    design = tf.designs.Design(np.eye(3), names=["go", "go-left", "10"])
    assert [*asked_tests(Settings(contrast=text), design)["contrasts"].values()] == [weights]


def test_a_second_feature_and_a_covariate_of_words(run):
    sizes = np.repeat([1, 2, 4, 8], 8)
    state = np.random.default_rng(0).choice(["run", "rest"], 32)
    signal = 3.0 * (sizes == 2) + 2 * (state == "run")
    command = save("a", signal, orientation_deg=DIRECTIONS, size=sizes, state=state)
    assert "0 to orientation, 48 to size" in run(f"{command} --by size --nuisance state")
    assert set(column("a", "preferred_size")) == {"2"}
    assert_allclose(column("a", "state_run_mean").astype(float).mean(), 2, atol=0.1)
    run(f"{command} --by size --by-scale log --nuisance state --overwrite")
    assert_allclose(column("a", "size_peak").astype(float), 1.8, atol=0.4)
