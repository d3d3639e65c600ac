"""Write simulated recordings as a lab would have them, for the tutorials and the benchmarks.

python examples/simulate_imaging.py intrinsic|sweeps|fmriprep FOLDER
"""

import argparse
import json
from pathlib import Path

import numpy as np
from scipy import ndimage

import tunefield as tf

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def patches(shape, width, rng):
    """Return (frames, rows, columns) noise of variance 1 that is smooth over width pixels."""
    noise = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), (0, width, width))
    return noise / noise.std()


def lingering(noise, correlation):
    """Return noise with this correlation from each frame to the next, and the same variance."""
    for frame in range(1, len(noise)):
        noise[frame] *= np.sqrt(1 - correlation**2)
        noise[frame] += correlation * noise[frame - 1]
    return noise


def vessels(side, count, rng):
    """Return (count, side, side) winding lines that cross the image."""
    y, x = np.mgrid[:side, :side] - side / 2
    angles, offsets, phases = rng.uniform(-1, 1, (3, count, 1, 1))
    along = x * np.cos(np.pi * angles) + y * np.sin(np.pi * angles)
    across = y * np.cos(np.pi * angles) - x * np.sin(np.pi * angles)
    return np.exp(
        -(((across + 0.4 * side * offsets + 4 * np.sin(along / 15 + 3 * phases)) / 1.5) ** 2)
    )


def intrinsic(folder, side=128, repeats=10, seed=0):
    """Write movie.tif, gratings.csv and cortex.tif. Return the true map, as a complex image.

    Columns repeat every 0.8 mm, or 32 pixels. Active cortex darkens by a few parts in a thousand.
    """
    import tifffile

    rng = np.random.default_rng(seed)
    waves = np.exp(2j * np.pi * rng.random((60, 1, 1))) * 2 * np.pi / 32
    places = np.arange(side) + 1j * np.arange(side)[:, None]
    truth = np.exp(1j * (waves.conj() * places).real + 2j * np.pi * rng.random((60, 1, 1))).sum(0)
    truth *= 1e-3 / np.sqrt(60)
    angles = np.concatenate([rng.permutation(8) for _ in range(repeats)]) * 22.5
    course = np.array([0, 0, 0.5, 1, 1, 0.4])[:, None, None]  # a trial's frames, 1 s each
    tuned = (truth * np.exp(-2j * np.deg2rad(angles))[:, None, None, None]).real
    change = -(course * (2e-3 + tuned)).reshape(-1, side, side)
    lines = vessels(side, 8, rng)
    change += lingering(1.5e-3 * patches(change.shape, 30, rng), 0.7)
    change += lingering(5e-4 * patches(change.shape, 3, rng), 0.7)
    change += np.tensordot(rng.normal(0, 1e-2, (len(change), len(lines))), lines, 1)
    change += rng.normal(0, 3e-3, change.shape)
    movie = np.rint(40_000 * (1 - 0.3 * lines.max(axis=0)) * (1 + change)).astype(np.uint16)
    about = {"axes": "TYX", "finterval": 1.0, "unit": "um"}
    tifffile.imwrite(
        folder / "movie.tif", movie, imagej=True, resolution=(0.04, 0.04), metadata=about
    )
    tifffile.imwrite(folder / "cortex.tif", np.uint8(lines.max(axis=0) < 0.05))
    rows = [f"{6 * trial + 1},{angle:g}\n" for trial, angle in enumerate(angles)]
    (folder / "gratings.csv").write_text("onset_s,orientation_deg\n" + "".join(rows))
    return truth


def sweep_movies(side=96, cycles=8, noise=1.0, areas=True, seed=0):
    """Return four movies, with cycles of 20 frames, and the true (2, side, side) phases.

    They are azimuth forward and reverse, then altitude. Mirrored areas lie side by side, or
    without areas, the phases wander at random.
    """
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:side, :side] / side + 0.025 * patches((2, side, side), side / 8, rng)
    phases = np.pi + np.stack([1.6 * np.cos(3.3 * np.pi * x), 1.4 * np.cos(1.5 * np.pi * y)])
    if not areas:
        phases = np.pi + 0.7 * patches((2, side, side), side / 10, rng)
    gain, delay = patches((2, side, side), side / 10, rng)
    stimulus = 2 * np.pi * np.arange(20 * cycles)[:, None, None] / 20
    movies = []
    for position in (phases[0], -phases[0], phases[1], -phases[1]):
        movie = 0.25 * np.exp(0.3 * gain + np.cos(stimulus - position - 0.9 - 0.15 * delay))
        shared = 0.6 * patches(movie.shape, side / 5, rng) + 0.4 * patches(movie.shape, 3, rng)
        movie += noise * (lingering(shared, 0.8) + rng.normal(0, 1.5, movie.shape))
        movies.append(np.float32(100 + movie - stimulus / stimulus.max()))
    return movies, phases


def sweeps(folder, **options):
    """Write a TIFF for each direction, with a cycle of 10 s. Return the true phases."""
    import tifffile

    movies, phases = sweep_movies(**options)
    names = [f"{axis}_{way}" for axis in ("azimuth", "altitude") for way in ("forward", "reverse")]
    for name, movie in zip(names, movies, strict=True):
        about = {"axes": "TYX", "finterval": 0.5}
        tifffile.imwrite(folder / f"{name}.tif", movie, imagej=True, metadata=about)
    return phases


def bold_run(truth, graph, volumes, tr, rng):
    """Return a run's (volumes, cells) signal, events and confounds. truth is face and house."""
    onsets = np.arange(10, volumes * tr - 20, 28.0)
    kinds = np.resize(rng.permutation(["face", "house"]), len(onsets))
    events = {"onset": onsets, "duration": 0 * onsets + 14, "trial_type": kinds}
    design = tf.designs.blocks(events, volumes=volumes, tr=tr).matrix
    motion = np.cumsum(rng.normal(0, 0.02, (volumes, 6)), axis=0) + 0.02 * design[:, :1]
    steps = np.append(np.nan, np.abs(np.diff(motion, axis=0)).sum(axis=1))
    jolts = rng.choice(np.arange(2, volumes), volumes // 40, replace=False)
    steps[jolts] += 1
    laplacian = (graph.operator.T @ graph.operator).astype(np.float32)
    laplacian /= 1.5 * laplacian.diagonal().max()

    def smooth(count):
        noise = rng.standard_normal((graph.n_cells, count), np.float32)
        for _ in range(4):
            noise -= laplacian @ noise
        return np.ascontiguousarray(noise.T) / noise.std()

    change = lingering(smooth(volumes), 0.5)
    change += rng.standard_normal(change.shape, np.float32)
    change += np.float32(np.c_[design, motion]) @ np.float32(np.r_[truth.T, 3 * smooth(6)])
    change[jolts] += 8 * smooth(len(jolts))
    confounds = dict(zip(MOTION, motion.T, strict=True)) | {"framewise_displacement": steps}
    return 1000 + 10 * change, events, confounds


def write_tsv(path, columns):
    rows = ["\t".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(["\t".join(columns), *rows]).replace("nan", "n/a") + "\n")


def write_study(folder, truth, graph, save, runs, volumes, tr=2.0, seed=0):
    """Write a BIDS data set with fMRIPrep's derivatives. save(stem, signal) writes one run."""
    rng, func = np.random.default_rng(seed), folder / "derivatives/fmriprep/sub-01/func"
    func.mkdir(parents=True, exist_ok=True)
    for top in (folder, func.parents[1]):
        (top / "dataset_description.json").write_text('{"Name": "faces", "BIDSVersion": "1.9.0"}')
    (func.parents[1] / "task-faces_bold.json").write_text(json.dumps({"RepetitionTime": tr}))
    for stem in (f"sub-01_task-faces_run-{run + 1}" for run in range(runs)):
        signal, events, confounds = bold_run(truth, graph, volumes, tr, rng)
        write_tsv(folder / f"sub-01/func/{stem}_events.tsv", events)
        write_tsv(func / f"{stem}_desc-confounds_timeseries.tsv", confounds)
        save(func / stem, signal)


def selective_patches(places):
    """Return (cells, 2) responses to faces and houses, in percent, at places in MNI space."""
    folded = np.c_[np.abs(places[:, 0]), places[:, 1:]]
    centres = [(42, -52, -18), (52, -55, 12), (26, -44, -10), (15, -92, 2)]
    fusiform, temporal, place, early = (np.linalg.norm(folded - c, axis=1) < 16 for c in centres)
    return np.c_[(fusiform | temporal) + 1.0 * early, place + 1.0 * early]


def write_gifti_run(path, signal):
    from nibabel import gifti

    arrays = [gifti.GiftiDataArray(row, "NIFTI_INTENT_TIME_SERIES") for row in np.float32(signal)]
    gifti.GiftiImage(darrays=arrays).to_filename(path)


def fmriprep(folder, runs=2, volumes=120, seed=0):
    """Write runs on the fsaverage5 surface that nilearn ships. Return the true map."""
    from nilearn.datasets import load_fsaverage

    left, right = load_fsaverage()["pial"].parts.values()
    places = np.r_[left.coordinates, right.coordinates]
    graph = tf.graphs.mesh(places, np.r_[left.faces, right.faces + len(left.coordinates)])

    def save(stem, signal):
        for side, half in zip("LR", np.split(signal, 2, axis=1), strict=True):
            write_gifti_run(f"{stem}_hemi-{side}_space-fsaverage5_bold.func.gii", half)

    truth = selective_patches(places)
    write_study(folder, truth, graph, save, runs, volumes, seed=seed)
    return truth


if __name__ == "__main__":
    writers = {writer.__name__: writer for writer in (intrinsic, sweeps, fmriprep)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=writers)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    writers[arguments.kind](arguments.folder)
