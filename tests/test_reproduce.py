import re

import pytest

from tunefield.cli import main
from tunefield.cli.commands.reproduce import NAMES
from tunefield.reproduce import EXPERIMENTS
from tunefield.reproduce.study import Study

pytest.importorskip("matplotlib")


class Small(Study):
    """The quick size, with one repetition of the chirp and the maps at half the width."""

    def sized(self, *, paper, quick):
        return {(3, 2000, 10_000): (1, 2000, 10_000), 120: 60}.get(quick or None, quick)


def results(name):
    study = Small(threads=1)
    EXPERIMENTS[name](study)
    for figure in study.figures.values():
        assert all(panel.has_data() for panel in figure.axes)
    return {row[0]: [float(x) for x in re.findall(r"[\d.]+", row[1])] for row in study.rows}


def test_the_command_offers_every_experiment():
    assert tuple(EXPERIMENTS) == NAMES


def test_per_cell_noise_halves_the_error_on_the_uneven_chirp():
    table = results("chirp")
    assert table["per-cell over shared, uneven noise"][0] < 0.5
    assert 0.7 < table["per-cell over shared, even noise"][0] < 1.4


def test_the_pinwheel_map_has_the_papers_levels_and_beats_the_best_smoother():
    table = results("orientation-map")
    assert table["σ"][0] == pytest.approx(0.403, abs=0.005)
    assert table["λ"][0] == pytest.approx(11.13, rel=0.25)
    errors = [
        table[f"RMSE and angle error: {name}"][0]
        for name in ("posterior mean", "quadratic smoother", "least squares")
    ]
    assert errors == sorted(errors)


def test_a_random_map_reverts_to_least_squares():
    assert results("random-map")["mean angle from least squares"][0] < 5


def test_six_neighbours_cut_the_error_of_one_phase():
    table = results("one-phase")
    raw, default = (
        table[f"700 cells: {name}"][0] for name in ("one phase", "default model, k = 6")
    )
    assert 35 < raw < 45
    assert default < raw - 10


def test_the_command_writes_a_table_and_its_figures_and_keeps_earlier_ones(tmp_path, capsys):
    command = ["reproduce", "phases", "--out", str(tmp_path / "new"), "--threads", "1"]
    assert main(command) == 0
    page = (tmp_path / "new" / "phases.md").read_text(encoding="utf-8")
    departures = [float(x) for x in re.findall(r"\| ([\d.]+)°, ", page)]
    assert len(departures) == 4 and departures == sorted(departures) and departures[0] < 1
    assert "5.26 ± 0.52" in capsys.readouterr().out
    (picture,) = re.findall(r"\((phases-\S+)\)", page)
    assert (tmp_path / "new" / picture).read_bytes().startswith(b"\x89PNG")
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [["figure-9"], ["phases", "--seed", "-1"]])
def test_bad_arguments_are_refused(arguments, tmp_path):
    assert main(["reproduce", *arguments, "--out", str(tmp_path)]) == 2
    assert not list(tmp_path.iterdir())
