"""Programs and files of a release keep working. A release wrote each file in formats/."""

import gzip
import pickle
import pickletools
import shutil
from pathlib import Path

import numpy as np
import pytest
import released

import tunefield as tf

FORMATS = Path(__file__).parent / "formats"
pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning")


@pytest.mark.parametrize("file", sorted(FORMATS.glob("public-names-*")), ids=lambda file: file.name)
def test_no_public_name_parameter_or_flag_has_gone(file):
    promised = set(file.read_text(encoding="utf-8").splitlines())
    assert sorted(promised - set(released.surface())) == []


@pytest.mark.parametrize("file", sorted(FORMATS.glob("pickles-*")), ids=lambda file: file.name)
def test_pickles_go_on_as_they_would_have(file):
    stored = pickle.loads(gzip.decompress(file.read_bytes()))
    for sampler, expected in zip(stored["samplers"], stored["next"], strict=True):
        again = pickle.loads(pickle.dumps(sampler))
        # Vector instructions, and so the last bits, differ between processors.
        np.testing.assert_allclose(released.continuation(sampler), expected, atol=1e-4)
        np.testing.assert_allclose(released.continuation(again), expected, atol=1e-4)
    assert stored["state"].coefficients.shape == (6, 2)
    assert np.isfinite(tf.tuning.cell_table(stored["fit"])["baseline"]).all()


def test_a_saved_stack_opens_whole():
    fit = tf.load(FORMATS / "fit-2.nc")
    pickled = pickle.loads(gzip.decompress((FORMATS / "pickles-2.pkl.gz").read_bytes()))["fit"]
    assert fit.model == released.STACK and fit.uncertainty == "calibrated"
    np.testing.assert_array_equal(fit.draws(), pickled.draws())
    np.testing.assert_array_equal(fit.averages["departure"], pickled.averages["departure"])
    found, expected = (tf.inference.tuned(each) for each in (fit, pickled))
    np.testing.assert_array_equal(found.p_value, expected.p_value)


def test_a_pickled_sampler_names_no_other_class_of_ours():
    for sampler in released.samplers():
        words = {word for _, word, _ in pickletools.genops(pickle.dumps(sampler))}
        assert {w for w in words if str(w).startswith("tunefield")} == {"tunefield.online.sampler"}


def test_a_pickle_of_a_later_format_is_refused():
    sampler = next(released.samplers())
    with pytest.raises(tf.InputError, match="Upgrade"):
        sampler.__setstate__(sampler.__getstate__() | {"format": 99})


@pytest.mark.parametrize("file", sorted(FORMATS.glob("checkpoint-*-*")), ids=lambda file: file.name)
def test_checkpoints_resume(file, tmp_path):
    model = (released.MODELS | {"stack": released.STACK}).get(file.stem.split("-")[2], "auto")
    data, path = (released.COUNTS, released.DESIGN, released.GRAPH), shutil.copy(file, tmp_path)
    fit = tf.fit(*data, model=model, draws=9, warmup=5, chains=1, rng=0, checkpoint=path)
    assert fit.trace["smoothing"].shape == (1, 9)
    stored = np.load(file)["summaries0/numbers"]
    np.testing.assert_array_equal(fit.trace["smoothing"][0, :5], stored[:, 1])
