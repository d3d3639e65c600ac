"""The tutorials' commands and code run on the real recordings, with short chains."""

import re
import shlex
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import tunefield as tf
from tunefield.cli import main

DOCS = Path(__file__).parents[2] / "docs"
QUICK = "--model plain --draws 30 --warmup 20 --chains 1 --threads 1"


@pytest.mark.parametrize(
    ("page", "original", "prepared"),
    [("two-photon", "v4", "v4-prepared"), ("fmri", "haxby-blocks", "haxby-prepared")],
)
def test_tutorial(page, original, prepared, shared_data, tmp_path, monkeypatch, capsys):
    pytest.importorskip("pandas")
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    Path("data").symlink_to(shared_data)
    Path("docs").symlink_to(DOCS)
    text = (DOCS / f"tutorial-{page}.md").read_text(encoding="utf-8")
    printed = ""
    for language, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text):
        if language == "sh":
            for command in block.replace("\\\n", "").splitlines():
                assert main(shlex.split(f"{command} {QUICK}")[1:]) == 0
            printed += capsys.readouterr().out
        elif language == "py":
            exec(block, {})
        elif block.startswith("Read"):
            assert " ".join(block.split()) in " ".join(printed.split())
    one, other = tf.load(original), tf.load(prepared)
    assert_allclose(one.least_squares, other.least_squares, atol=1e-5)
    assert_allclose(one.mean, other.mean, atol=0.01 * one.sd.mean())
    assert Path(original, "report.html").exists()
