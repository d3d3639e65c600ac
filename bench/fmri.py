"""fMRI beside nilearn: held-out error on Haxby's runs, and the cost from files to a report."""

import argparse
import os
import runpy
import sys
import time
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from nilearn import image, signal
from nilearn.glm import first_level
from scipy.spatial import ConvexHull

import tunefield as tf

SIMULATE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "simulate_imaging.py"))
SMOOTHINGS = (None, 3, 4, 5, 6, 8, 10, 14)
FLAGS = "--nuisance motion --censor 0.5 --high-pass 0.008 --change percent --overwrite"


def haxby(folder):
    """Print the error of face - house from six runs, over that of least squares."""
    files, mask = sorted(folder.glob("run*_bold.nii.gz")), folder / "mask.nii.gz"
    runs = np.split(tf.io.read(files, mask=mask).responses.astype(float), len(files), axis=1)
    runs = [100 * (run / run.mean(axis=1, keepdims=True) - 1) for run in runs]
    events = [pd.read_table(file) for file in sorted(folder.glob("run*_events.tsv"))]
    confounds = [signal.high_variance_confounds(run.T, 3, percentile=5) for run in runs]
    recording = tf.io.read(files[0], mask=mask)

    def design_of(chosen):
        design = tf.designs.blocks(
            [events[k] for k in chosen], volumes=121, tr=2.5, high_pass=0.004
        )
        own = np.eye(len(chosen))[:, :, None]
        columns = [np.kron(own[j], confounds[k]) for j, k in enumerate(chosen)]
        return design.with_nuisance(np.hstack(columns))

    weights = np.array([{"face": 1, "house": -1}.get(name, 0) for name in design_of([0]).names])

    def least_squares(chosen):
        design, responses = design_of(chosen), np.hstack([runs[k] for k in chosen])
        return weights @ np.linalg.lstsq(np.c_[design.matrix, design.nuisance], responses.T)[0][:8]

    def nilearn(chosen, fwhm):
        matrices = [pd.DataFrame(np.c_[d.matrix, d.nuisance]) for d in map(design_of, zip(chosen))]
        model = first_level.FirstLevelModel(mask_img=str(mask), smoothing_fwhm=fwhm)
        model.fit(
            [files[k] for k in chosen], design_matrices=[m.rename(columns=str) for m in matrices]
        )
        contrast = np.pad(weights, (0, matrices[0].shape[1] - 8))
        found = model.compute_contrast([contrast] * len(chosen), output_type="effect_size")
        return found.get_fdata().squeeze()[recording.mask]

    rows = []
    for train in map(np.array, (range(6), range(6, 12), range(0, 12, 2), range(1, 12, 2))):
        rest = np.setdiff1d(range(12), train)
        fit = tf.fit(
            np.hstack([runs[k] for k in train]), design_of(train), recording.graph(), rng=0
        )
        maps = {
            "least squares": least_squares(train),
            "all zero": 0,
            "tunefield": fit.mean @ weights,
        }
        maps |= {f"nilearn, {fwhm or 0} mm": nilearn(train, fwhm) for fwhm in SMOOTHINGS}
        a, b = least_squares(rest[::2]), least_squares(rest[1::2])
        rows.append({name: np.mean((each - a) * (each - b)) for name, each in maps.items()})
    table = pd.DataFrame(rows)
    table.loc["all"] = table.sum()
    print(table.div(table["least squares"], axis=0).T.round(2))


def write_surface_study(folder, runs, volumes):
    count = 32_492
    height, turn = np.linspace(-1, 1, count + 2)[1:-1], np.arange(count) * 2.39996
    ball = np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(turn), np.sin(turn)], height]
    faces = ConvexHull(ball).simplices.astype(np.int32)
    folded = ball * [32, 85, 55] * (1 + 0.06 * np.sin(14 * ball).sum(axis=1, keepdims=True))
    halves = [np.add(folded, [shift, -20, 10]) for shift in (-34, 34)]
    graph = tf.graphs.mesh(np.vstack(halves), np.r_[faces, faces + count])

    def save(stem, values):
        for side, half in zip("LR", np.split(values, 2, axis=1), strict=True):
            SIMULATE["write_gifti_run"](f"{stem}_hemi-{side}_space-fsnative_bold.func.gii", half)

    truth = SIMULATE["selective_patches"](graph.positions)
    SIMULATE["write_study"](folder, truth, graph, save, runs, volumes)
    (anat := folder / "derivatives/fmriprep/sub-01/anat").mkdir()
    for side, half in zip("LR", halves, strict=True):
        arrays = [(np.float32(half), "pointset"), (faces, "triangle")]
        mesh = nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(*each) for each in arrays])
        mesh.to_filename(anat / f"sub-01_hemi-{side}_midthickness.surf.gii")


def write_volume_study(folder, runs, volumes):
    offsets = np.moveaxis(np.mgrid[-36:37, -44:45, -32:33], 0, 3)
    mask, affine = np.linalg.norm(offsets / [35.5, 43, 31.3], axis=3) < 1, np.diag([2, 2, 2, 1.0])

    def save(stem, values):
        whole = np.zeros((*mask.shape, len(values)), np.int16, order="F")
        whole[mask] = np.rint(10 * values.T)
        name = f"{stem}_space-T1w_desc"
        nibabel.Nifti1Image(whole, affine).to_filename(f"{name}-preproc_bold.nii")
        nibabel.Nifti1Image(np.uint8(mask), affine).to_filename(f"{name}-brain_mask.nii")

    truth = SIMULATE["selective_patches"](2 * offsets[mask] + [0, -20, 10])
    SIMULATE["write_study"](folder, truth, tf.graphs.lattice(mask), save, runs, volumes)


def nilearn_report(folder):
    """Fit with AR(1) noise, and write a contrast and the report. A volume is blurred by 5 mm."""
    from nilearn.surface import SurfaceImage

    func, options = folder / "derivatives/fmriprep/sub-01/func", {}
    runs = sorted(func.glob("*_bold.nii"))
    if runs:
        options = {"mask_img": image.load_img(next(func.glob("*_mask.nii"))), "smoothing_fwhm": 5}
    else:
        sides = ("left", "right")
        mesh = dict(zip(sides, sorted(func.parent.glob("anat/*.gii")), strict=True))
        pairs = zip(*(sorted(func.glob(f"*hemi-{side}*.gii")) for side in "LR"), strict=True)
        runs = [SurfaceImage(mesh, dict(zip(sides, pair, strict=True))) for pair in pairs]
    events = [pd.read_table(file) for file in sorted(folder.glob("sub-01/func/*.tsv"))]
    motion = [pd.read_table(file)[SIMULATE["MOTION"]] for file in sorted(func.glob("*.tsv"))]
    model = first_level.FirstLevelModel(t_r=2, high_pass=0.008, **options)
    model.fit(runs, events, motion).generate_report("face - house").save_as_html(folder / "n.html")


def timed(label, *words):
    began = time.perf_counter()
    child = os.posix_spawn(sys.executable, [sys.executable, *map(str, words)], os.environ)
    _, status, used = os.wait4(child, 0)
    print(
        f"{label}: {used.ru_utime + used.ru_stime:.0f} s of CPU, {time.perf_counter() - began:.0f} "
        f"s by the clock, {used.ru_maxrss / 1e6:.2f} GB" + (", but it failed" if status else ""),
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("haxby", "surface", "volume", "nilearn"))
    parser.add_argument("folder", type=Path, help="Haxby's runs, or a place for simulated ones")
    arguments, flags = parser.parse_known_args()
    study, folder = arguments.study, arguments.folder
    warnings.simplefilter("ignore")
    if study in ("haxby", "nilearn"):
        (haxby if study == "haxby" else nilearn_report)(folder)
        sys.exit()
    if not folder.exists():
        (write_surface_study if study == "surface" else write_volume_study)(folder, 4, 300)
        os.execv(sys.executable, [sys.executable, *sys.argv])  # a child inherits the peak of memory
    command = ["-m", "tunefield", "fit", folder, "--out", folder / "out", *FLAGS.split(), *flags]
    timed("tunefield", *command)
    timed("nilearn", __file__, "nilearn", folder)
