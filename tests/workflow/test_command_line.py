"""The commands, as a user gives them."""

import contextlib
import csv
import errno
import html
import shlex
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from lab_files import write_plane, write_table
from numpy.testing import assert_allclose, assert_array_equal

import tunefield as tf
from tunefield import comparison
from tunefield.cli import main
from tunefield.workflow import is_finished, outputs

QUICK = "--model plain --draws 40 --warmup 20 --chains 2 --threads 1"
SIM = tf.simulate.orientation_map((5, 6), double_angle=True, trials=8, stimuli="even", rng=0)
FIT = f"fit a.npz --out out {QUICK} --no-report"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds a.npz. Return what it printed, or its error."""
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", responses=SIM.responses, design=SIM.design, mask=SIM.graph.mask)

    def run_command(command, status=0):
        found = main(shlex.split(command))
        printed = capsys.readouterr()
        assert found == status, printed.err
        if status == 2:
            assert printed.err.count("\n") == 1
        return printed.err if status == 2 else printed.out

    return run_command


def cells(folder="out"):
    with open(f"{folder}/cells.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, map(np.array, zip(*rows, strict=True)), strict=True))


def snapshot(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.filterwarnings("ignore::tunefield.FitWarning")
def test_the_result_is_the_librarys(run):
    tifffile = pytest.importorskip("tifffile")
    run(f"fit a.npz --out out {QUICK} --period 180 --seed 3 --noise per-cell --level 0.5")
    options = {"draws": 40, "warmup": 20, "chains": 2, "rng": 3}
    fit = tf.fit(SIM.responses, SIM.design, SIM.graph, model=tf.Model(noise="per-cell"), **options)
    assert_array_equal(tf.load("out/fit.nc").mean, fit.mean)
    table, arc = cells(), tf.tuning.preferred_angle(fit, period=180, level=0.5)
    assert_allclose(table["preferred_angle_high"].astype(float), arc.high, rtol=1e-6)
    assert [table[name][8] for name in ("cell_id", "y", "x")] == ["8", "1", "2"]
    image = tifffile.imread("out/maps/preferred_angle.tif")
    assert_allclose(image, arc.value.reshape(5, 6), rtol=1e-6)
    assert "up to date" in run("report out")


def test_nifti_maps_lie_in_the_inputs_space(run):
    nibabel = pytest.importorskip("nibabel")
    affine, mask = np.diag([-2.0, 3, 4, 1]), np.ones((4, 3, 2), np.uint8)
    mask[0, 1, 1] = 0
    bold = np.random.default_rng(0).normal(100, 0.1, (4, 3, 2, 30)).astype(np.float32)
    bold[3, 0, 1, 5:10] += 50
    nibabel.Nifti1Image(bold, affine).to_filename("r_bold.nii.gz")
    nibabel.Nifti1Image(mask, affine).to_filename("mask.nii")
    Path("r_events.tsv").write_text("onset\tduration\ttrial_type\n10\t10\t../up\n40\t10\t=b\n")
    run(f"fit r_bold.nii.gz --mask mask.nii --frame-rate 0.5 --no-hrf --out out {QUICK}")
    image = nibabel.load("out/maps/up_mean.nii.gz")
    assert_array_equal(image.affine, affine)
    assert_array_equal(np.isnan(image.get_fdata()), mask == 0)
    assert image.get_fdata()[3, 0, 1] == pytest.approx(50, abs=1)
    table = cells()
    row = table["../up_mean"].astype(float).argmax()
    assert [table[name][row] for name in ("i", "j", "k", "preferred_category")] == [*"301", "../up"]
    assert "'=b_mean" in table


def long_table(ids):
    rows = [
        f"{name},{k % 6},{k // 6},{t},{SIM.stimuli[t]},{SIM.responses[k, t]:.4f}\n"
        for k, name in enumerate(ids)
        for t in range(8)
    ]
    return "cell,x,y,trial,orientation,response\n" + "".join(rows)


def test_a_table_from_a_spreadsheet_gives_the_same_fit_and_keeps_its_ids(run):
    ids = ["=1+1", "007", "Zoë", *(f"c{k}" for k in range(27))]
    text = long_table(ids)
    Path("clean.csv").write_text(text, encoding="utf-8")
    header, body = text.replace(",", ";").replace(".", ",").split("\n", 1)
    messy = f"Mouse 3;;;;;\n\n{header.upper()}\n{body};;;;;\n".replace("\n", "\r\n")
    Path("messy.csv").write_bytes(messy.encode("utf-8-sig"))
    for name in ("clean", "messy"):
        run(f"fit {name}.csv --unit deg --out {name} {QUICK} --keep 007 --no-report")
    assert Path("messy/cells.csv").read_bytes() == Path("clean/cells.csv").read_bytes()
    assert cells("clean")["cell_id"].tolist() == ["'=1+1", *ids[1:]]
    assert tf.load("clean").kept_cells.tolist() == [1]


def test_errors_about_a_cell_give_its_id(run):
    responses = np.where(np.arange(30)[:, None] == 4, np.nan, SIM.responses)
    np.savez("a.npz", responses=responses, design=SIM.design, cell_ids=np.arange(30) + 700)
    for command in ("fit", "check"):
        assert "by id, that is 704" in run(f"{command} a.npz --chain --smoothing 0 --out out", 2)


def test_nothing_is_replaced_unless_asked(run):
    run(f"fit a.npz --out out {QUICK}")
    Path("out/maps/mine.tif").write_text("mine")
    before = snapshot()
    assert "--overwrite" in run(f"{FIT} --draws 80", 2)
    assert "--overwrite" in run("check a.npz --out out", 2)
    run(f"{FIT} --overwrite --mask absent.npy", 2)
    run(f"{FIT} --extend --draws 80 --seed 1", 2)
    assert snapshot() == before
    run(f"{FIT} --overwrite --period 180")
    assert {path.name for path in snapshot()} >= {"mine.tif", "cells.csv"}
    assert not any("coefficient0" in path.name or path.suffix == ".html" for path in snapshot())
    Path("out/report.html").write_text("mine")
    run("report out", 2)
    run("report out --out out/fit.nc --overwrite", 2)
    run("report out --overwrite")


def test_the_input_is_never_replaced(run):
    Path("cells.csv").write_text(long_table(range(30)))
    assert "its own input" in run("fit cells.csv --unit deg --out . --overwrite", 2)


def test_a_full_disk_leaves_the_old_result_and_the_new_draws(run, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(FIT)
    before = snapshot()
    with monkeypatch.context() as patch:
        patch.setattr(outputs, "write_cells", fail)
        assert "No space" in run(f"{FIT} --overwrite --seed 1", 2)
    assert before.items() < snapshot().items()
    assert "Resume" in run(f"{FIT} --seed 1")
    assert tf.load("out").settings["seed"] == 1


def test_overwrite_discards_the_checkpoint_of_another_run(run):
    run(FIT)
    Path("out/finished.checkpoint").rename("out/unfinished.checkpoint")
    assert "checkpoint" in run(f"{FIT} --seed 1", 2)
    run(f"{FIT} --seed 1 --overwrite")
    assert is_finished("out")


@pytest.mark.parametrize("error", [tf.InputError, tf.NumericalError, tf.MemoryLimitError])
def test_overwrite_keeps_the_checkpoint_through_any_other_error(run, monkeypatch, error):
    def fail(*arguments):
        raise error("It failed.")

    run(FIT)
    Path("out/finished.checkpoint").rename("out/unfinished.checkpoint")
    before = snapshot()
    monkeypatch.setattr(tf.fitting.Stack, "fit", fail)
    assert "It failed." in run(f"{FIT} --overwrite", 2)
    assert snapshot() == before


def test_a_warning_is_printed_once_and_reaches_a_batchs_summary(run):
    shared = np.random.default_rng(0).normal(size=8)
    np.savez("a.npz", responses=SIM.responses + shared, design=SIM.design, mask=SIM.graph.mask)
    assert run(f"{FIT} --compare").count("Neighbours' residuals are correlated") == 1
    Path("list.txt").write_text("a.npz")
    run(f"batch list.txt --out many --workers 1 {QUICK} --no-report")
    with open("many/summary.csv", encoding="utf-8-sig", newline="") as file:
        (row,) = csv.DictReader(file)
    assert "shared-noise" in row["warning_codes"].split()
    assert "Neighbours' residuals are correlated" in row["warnings"]


def test_borders_and_pinwheels_are_written_by_id_and_place(run):
    y, x = np.indices((24, 26)).reshape(2, -1)
    truth = np.column_stack([x - 8.3, y - 12.3]) / 8 + 3 * (x > 19)[:, None]
    responses = truth @ SIM.design.T + np.random.default_rng(0).normal(0, 0.05, (624, 8))
    np.savez(
        "a.npz",
        responses=responses,
        design=SIM.design,
        mask=np.ones((24, 26)),
        cell_ids=100 * y + x,
    )
    run(f"{FIT} --period 180")
    borders, pinwheels = (
        np.loadtxt(f"out/{name}.csv", delimiter=",", skiprows=1)
        for name in ("borders", "pinwheels")
    )
    assert borders[:, :2].tolist() == [[100 * row + 19, 100 * row + 20] for row in range(24)]
    assert_allclose(pinwheels[:4], [12.3, 8.3, 1, 1], atol=0.2)


def test_an_extended_fit_equals_one_that_ran_through(run):
    run(FIT)
    run(f"{FIT} --extend --draws 90")
    run(f"{FIT} --draws 90 --out whole")
    assert Path("out/cells.csv").read_bytes() == Path("whole/cells.csv").read_bytes()


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_stopped_fit_keeps_its_draws_and_resumes(run, name):
    command = f"{FIT} --warmup 0 --checkpoint-seconds 0.01"
    endless = [sys.executable, "-m", "tunefield", *command.split(), "--draws", "300000"]
    with subprocess.Popen(endless, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        while not Path("out/unfinished.checkpoint").exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.2)
        assert "Another fit" in run(command, 2)
        process.send_signal(getattr(signal, name))
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == 130
    stopped = tf.load("out")
    assert stopped.stopped_early
    assert not is_finished("out")
    draws = stopped.trace["noise_sd"].shape[1] + 300
    assert "Resume" in run(f"{command} --draws {draws}")
    run(f"{command} --draws {draws} --out whole --no-checkpoint")
    assert is_finished("out")
    assert_array_equal(tf.load("out").mean, tf.load("whole").mean)


@pytest.mark.parametrize(
    ("step", "name"),
    [("reading", "SIGTERM"), ("last draw", "SIGINT"), ("gain", "SIGTERM"), ("writing", "SIGINT")],
)
def test_a_stop_at_any_step_resumes_to_the_same_result(run, monkeypatch, step, name):
    module, function = {
        "reading": (tf.io, "read"),
        "last draw": (tf.fitting, "fit"),
        "gain": (comparison, "compare"),
        "writing": (outputs, "write_cells"),
    }[step]
    original, command = getattr(module, function), FIT + (" --compare" if step == "gain" else "")

    def stop(*arguments, **keywords):
        result = original(*arguments, **keywords)
        with (
            contextlib.suppress(KeyboardInterrupt)
            if step == "last draw"
            else contextlib.ExitStack()
        ):
            signal.raise_signal(getattr(signal, name))
        return result

    with monkeypatch.context() as patch:
        patch.setattr(module, function, stop)
        run(command, 130)
    assert not is_finished("out")
    assert ("Resume" in run(command)) == (step != "reading")
    run(f"{command} --out whole")
    assert Path("out/cells.csv").read_bytes() == Path("whole/cells.csv").read_bytes()
    assert tf.load("out").metadata.get("choice") == tf.load("whole").metadata.get("choice")


def test_replaced_files_keep_their_permissions(run):
    run(f"fit a.npz --out out {QUICK}")
    for path in snapshot():
        path.chmod(0o640)
    run(f"fit a.npz --out out {QUICK} --overwrite --seed 1")
    run("report out --overwrite")
    assert {path.stat().st_mode & 0o777 for path in snapshot()} == {0o640}


def test_check_says_what_it_joined_left_out_and_assumed(run):
    traces = np.random.default_rng(0).normal(size=(5, 200))
    write_plane(Path("plane0"), traces, iscell=[1, 0, 1, 1, 1], frames_per_folder=[100, 100])
    write_table("a.csv", onset=[1, 3, 5, "n/a"], ori_deg=[0, 60, 120, 0])
    write_table("b.csv", onset=[1, 3, 5, 7], ori_deg=[30, 90, 150, ""])
    command = f"plane0 --stimuli a.csv b.csv --window 0 1 --out out {QUICK}"
    printed = " ".join(run(f"check {command}").split())
    for fact in (
        "joined 2 folders",
        "left out 1 rejected by iscell",
        "with no 'onset': 5 of a.csv",
        "start of each of 2 runs",
        "Warning 1 trial with no 'ori_deg'",
    ):
        assert fact in printed
    assert run(f"fit {command}").count("counted as blank") == 1
    assert tf.load("out").diagnostics.warnings[0].code == "missing-stimulus"


def test_saved_settings_repeat_the_fit_from_anywhere(run, monkeypatch):
    run(f"{FIT} --period 180 --smoothing 2.5 --noise-prior 1 1e-7")
    monkeypatch.chdir("out/maps")
    run("fit --settings ../settings.toml --out ../../again")
    for name in ("cells.csv", "settings.toml"):
        assert Path("../../again", name).read_bytes() == Path("..", name).read_bytes()


def test_flags_win_over_a_files_section_which_wins_over_its_top(run):
    Path("lab").mkdir()
    Path("lab/s.toml").write_bytes(
        'input = "../a.npz"\r\ndraws = 5\r\nChains = 3\r\nwarmup = 7\r\nreport = false\r\n'
        'model = "plain"\r\n[fit]\r\nout = "out"\r\ndraws = 9\r\n[demo]\r\nsize = 3'.encode(
            "utf-16"
        )
    )
    assert "3 chains of 7 + 9" in run("check --settings lab/s.toml")
    run("fit --settings lab/s.toml --chains 1 --report")
    assert tf.load("lab/out").trace["noise_sd"].shape == (1, 9)
    assert Path("lab/out/report.html").exists()


def test_settings_of_format_1_are_read(run):
    file = Path(__file__).parent / "settings-format-1.toml"
    printed = run(f"check a.npz --settings {shlex.quote(str(file))}")
    assert "Student edges" in printed and "second order" in printed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("drws = 5", "Did you mean 'draws'"),
        ("draws = 2.5", "'draws' must be a whole number"),
        ("draws = true", "'draws' must be"),
        ("window = [1]", "needs 2 values"),
        ("smoothing = 2,5", "decimals with a point"),
        ('mask = "C:\\Users\\me.tif"', "Windows path"),
        ('mask = "data\\new.tif"', "Windows path"),
        ("all-cells = true\nall_cells = false", "twice"),
        ("[model]\nnoise = 1", "section"),
        ("format-version = 2", "Upgrade"),
    ],
)
def test_mistakes_in_settings_are_named(run, text, message):
    Path("s.toml").write_text(text)
    assert message in run("check a.npz --settings s.toml", 2)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit a.npz", "--out"),
        ("fit b.npz --out out", "b.npz does not exist"),
        ("fit cut.npz --out out", "truncated"),
        ("fit a.npz --out a.npz/out", "cannot be a folder"),
        ("fit a.npz --out out --axes trials,cells", "set --axes"),
        ("fit a.npz --out out --draws many", "--draws: must be a number"),
        ("fit a.npz --out out --draws 0", "at least 1"),
        ("fit a.npz --out out --edge-tail 3", "--edge student"),
        ("fit a.npz --out out --smoothing 1e300", "smoothing"),
        ("fit a.npz --out out --level 95", "between 0 and 1"),
        ("fit a.npz --out out --keep 99", "names 99"),
        ("fit a.npz --out out --extend", "no checkpoint"),
        ("check a.npz --draws 100000000000", "memory"),
        ("report .", "does not exist"),
        ("report a.npz", "not a saved fit"),
        ("fix a.npz", "invalid choice"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(run, command, message):
    Path("cut.npz").write_bytes(Path("a.npz").read_bytes()[:900])
    assert message in run(command, 2)
    assert not Path("out").exists()


def test_the_gain_is_printed_and_reported(run):
    printed = " ".join(
        run("fit a.npz --out out --draws 40 --warmup 20 --chains 1 --threads 1 --compare").split()
    )
    statements = tf.load("out").metadata["choice"]["statements"]
    assert any("least squares" in text for text in statements)
    assert any("shuffled" in text for text in statements)
    assert printed.count("spatial map") == 1
    for text in statements:
        assert text in printed
        assert html.escape(text) in Path("out/report.html").read_text(encoding="utf-8")
    assert "Gain" not in run(f"{FIT} --out plain")


def test_counts_are_fitted_on_the_log_scale(run):
    rates = 20 * np.exp(SIM.truth @ SIM.design.T)
    counts = np.random.default_rng(0).poisson(rates * 3)
    np.savez("a.npz", responses=counts, orientation_deg=SIM.stimuli, mask=SIM.graph.mask)
    run(f"fit a.npz --out out {QUICK} --likelihood poisson --exposure 3")
    assert_allclose(cells()["baseline"].astype(float), np.log(20), atol=0.2)
    assert SIM.rmse(tf.load("out").mean) < 0.1


def test_check_tells_and_writes_nothing(run):
    printed = run("check a.npz --out out")
    for fact in ("30 cells by 8 trials", "5 × 6 lattice", "49 edges", "Time", " MB"):
        assert fact in printed
    assert not Path("out").exists()


def test_the_demo_beats_least_squares_and_runs_twice(run, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(
        tf.fitting, "fit", partial(tf.fit, draws=300, warmup=100, chains=1, threads=1)
    )
    for _ in range(2):
        lines = run("demo --size 12").splitlines()
    own, ours = (float(line.split()[-2]) for line in lines if line.endswith("°"))
    assert ours < 0.6 * own
    assert len(list(Path().glob("tunefield-demo*.png"))) == 2
    assert "--overwrite" in run("demo --out tunefield-demo.png", 2)
