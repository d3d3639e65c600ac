import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest

import tunefield as tf
from tunefield.workflow import Settings, prepare


@pytest.fixture(scope="session")
def simulate():
    return SimpleNamespace(
        **runpy.run_path(Path(__file__).parents[2] / "examples/simulate_imaging.py")
    )


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    pytest.importorskip("nibabel")
    pytest.importorskip("tifffile")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def prepared():
    """Prepare some settings. The warnings are among the recording's notes."""

    def run(**settings):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tf.FitWarning)
            return prepare(Settings(**settings))

    return run
