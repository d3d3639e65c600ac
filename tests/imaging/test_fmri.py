"""BIDS folders, confounds, and the options of a block design."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tunefield as tf
from tunefield.io.reader import files_behind

FUNC = Path("derivatives/fmriprep/sub-01/func")
AFFINE = np.diag([2.0, 2, 4, 1])
EVENTS = {"onset": [10, 50, 90], "duration": [12, 12, 12], "trial_type": ["a", "b", "a"]}


@pytest.fixture
def study(simulate):
    import nibabel

    def save(stem, signal):
        for space in ("T1w", "MNI152NLin2009cAsym"):
            volumes = np.float32(signal.T.reshape(4, 4, 3, -1))
            name = f"{stem}_space-{space}_desc"
            nibabel.Nifti1Image(volumes, AFFINE).to_filename(f"{name}-preproc_bold.nii.gz")
            brain = np.uint8(np.arange(48).reshape(4, 4, 3) > 2)
            nibabel.Nifti1Image(brain, AFFINE).to_filename(f"{name}-brain_mask.nii.gz")

    simulate.write_study(Path(), np.ones((48, 2)), tf.graphs.lattice((4, 4, 3)), save, 2, 80)


def test_a_study_is_chosen_by_its_labels(study):
    with pytest.raises(tf.InputError, match="Set `space` to one of: MNI152NLin2009cAsym, T1w"):
        tf.io.read(".")
    with pytest.raises(tf.InputError, match=r"No run has the `task` rest\. There are: faces"):
        tf.io.read(".", task="rest")
    for folder in (".", FUNC.parents[1], FUNC.parent, FUNC):
        runs = tf.io.read(folder, subject="sub-01", task="faces", space="T1w")
        assert runs.shape == (45, 160) and runs.stimuli is not None
    assert_array_equal(
        runs.graph().weights, tf.graphs.lattice(runs.mask, spacing=(2, 2, 4)).weights
    )
    behind = [file.name for file in files_behind(".", wanted={"space": "T1w"})]
    assert len(behind) == 9 and not any("MNI" in name for name in behind)


def test_raw_runs_are_questioned_and_sessions_are_asked_for(study):
    for session in "12":
        (func := Path(f"raw/sub-01/ses-{session}/func")).mkdir(parents=True)
        shutil.copy(next(FUNC.glob("*bold.nii.gz")), func / f"sub-01_ses-{session}_bold.nii.gz")
    with pytest.raises(tf.InputError, match="Set `session` to one or more of: 1, 2"):
        tf.io.read("raw")
    with pytest.warns(tf.FitWarning, match="raw run"):
        assert tf.io.read("raw", session=["1", "2"]).shape == (48, 160)


def test_images_read_as_their_files_do(study):
    import nibabel

    paths = sorted(FUNC.glob("*T1w*bold.nii.gz"))
    mask = nibabel.load(next(FUNC.glob("*mask.nii.gz")))
    wanted, loaded = tf.io.read(".", space="T1w"), list(map(nibabel.load, paths))
    held = [nibabel.Nifti1Image(image.get_fdata(), AFFINE) for image in loaded]
    for images in (loaded, held):
        runs = tf.io.read(images, mask=mask, frame_rate=0.5)
        assert_array_equal(runs.responses, wanted.responses)
    image = tf.io.to_image(runs, runs.responses[:, 0])
    assert_array_equal(image.get_fdata()[runs.mask], held[0].get_fdata()[runs.mask][:, 0])
    assert_array_equal(image.affine, AFFINE)


def test_confounds_and_censoring_equal_a_regression_on_the_kept_volumes(study, prepared):
    found = prepared(input=".", space="T1w", nuisance=["motion", "frame*"], censor=0.5, drift=0)
    tables = [tf.io.read_table(file) for file in sorted(FUNC.glob("*.tsv"))]
    values = np.array([[table.numbers(name) for name in table] for table in tables])
    kept = ~(values[:, -1] > 0.5).ravel()
    values = np.where(np.isnan(values), np.nanmean(values, axis=2, keepdims=True), values)
    own = [np.kron(np.eye(2)[:, [k]], np.c_[values[k].T, np.ones(80)]) for k in (0, 1)]
    responses, design = found.recording.responses.T.astype(float), found.design
    wanted = np.linalg.lstsq(np.hstack([design.matrix, *own])[kept], responses[kept])[0][:2]
    ours = np.linalg.lstsq(np.c_[design.matrix, design.nuisance], responses)[0][:2]
    assert (~kept).sum() == 4
    assert_allclose(ours, wanted, atol=1e-6)
    with pytest.raises(tf.InputError, match="censored"):
        prepared(input=".", space="T1w", censor=0.001)
    with pytest.raises(tf.InputError, match="matches 'csf"):
        prepared(input=".", space="T1w", nuisance="csf*")


def test_cosines_span_those_of_nilearn():
    theirs = pytest.importorskip("nilearn.signal").create_cosine_drift(0.01, 2.0 * np.arange(130))
    ours = tf.designs.blocks(EVENTS, volumes=130, tr=2, high_pass=0.01).nuisance
    assert ours.shape == theirs.shape
    assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-9)


def test_the_derivative_takes_up_a_late_response():
    late = tf.designs.blocks(EVENTS, volumes=70, tr=2, start=-1).matrix[:, 0]
    designs = [tf.designs.blocks(EVENTS, volumes=70, tr=2, derivative=on) for on in (False, True)]
    fits = [np.linalg.lstsq(np.c_[each.matrix, each.nuisance], late) for each in designs]
    assert fits[1][1] < 0.05 * fits[0][1]
    assert_allclose(fits[1][0][:2], fits[0][0][:2])


def test_fir_recovers_any_response():
    events, response = EVENTS | {"duration": [2, 2, 2]}, np.array([0, 3, -1, 2.0])
    design = tf.designs.blocks(events, volumes=70, tr=2, fir=4)
    signal = np.convolve(np.isin(np.arange(70), [5, 45]), response)[:70]
    assert design.names[:2] == ("a_lag0", "a_lag1")
    assert_allclose(design.matrix @ np.r_[response, 0 * response], signal)


def test_replacing_the_drift_warns_and_adding_columns_keeps_it():
    rng, design = np.random.default_rng(0), tf.designs.blocks(EVENTS, volumes=70, tr=2)
    motion = rng.normal(size=(70, 2))
    responses = 1000 + design.matrix @ [-0.9, 1] + motion[:, 0] + rng.normal(0, 0.05, (9, 70))
    options = dict(graph=tf.graphs.chain(9), model=tf.Model(), effort="quick", rng=0)
    with pytest.warns(tf.FitWarning) as caught:
        tf.fit(responses, design, nuisance=motion, **options)
    assert any("with_nuisance" in str(each.message) for each in caught)
    fit = tf.fit(responses, design.with_nuisance(motion), **options)
    assert_allclose(fit.mean[:, 0], -0.9, atol=0.1)
