"""Simulated sweeps under shared noise: phase error and field sign, beside a tuned blur."""

import argparse
import runpy
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage

import tunefield as tf

SIMULATE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "simulate_imaging.py"))
BLURS = np.geomspace(1, 12, 14)


def signs(phases):
    (a_down, a_across), (b_down, b_across) = (
        np.gradient(np.unwrap(np.unwrap(each), axis=0)) for each in phases
    )
    return np.sign(a_down * b_across - a_across * b_down)


def wrapped_signs(fields):
    """Return the same for complex images, whose phases need not unwrap."""
    (a_down, a_across), (b_down, b_across) = (
        (each.conj() * np.gradient(each)).imag for each in fields
    )
    return np.sign(a_down * b_across - a_across * b_down)


def error(fields, phases):
    return np.abs(np.angle(fields * np.exp(-1j * phases), deg=True)).mean()


def blurred(fields, width):
    return ndimage.gaussian_filter(fields, (0, width, width))


def fourier_peer(movies, phases):
    """Return the least error and most right signs, over blurs and two ways to drop the delay."""
    design = tf.designs.periodic(np.arange(len(movies[0])), period=20)
    rows = np.linalg.pinv(np.c_[design.matrix, design.nuisance])
    amplitudes = np.array([np.tensordot(rows[0] + 1j * rows[1], movie, 1) for movie in movies])
    candidates = []
    for width in BLURS:
        smooth = blurred(amplitudes, width)
        forward, reverse = smooth[::2], smooth[1::2]
        products = forward * reverse
        for doubled in (products, products.mean(axis=(1, 2), keepdims=True)):
            turn = np.exp(-0.5j * (np.angle(doubled * np.exp(-1.8j)) + 1.8))  # near the true delay
            candidates.append(forward * turn + (reverse * turn).conj())
    right = [np.mean(wrapped_signs(each) == signs(phases)) for each in candidates]
    return min(error(each, phases) for each in candidates), max(right)


def score(noise, seed):
    movies, phases = SIMULATE["sweep_movies"](noise=noise, seed=seed)
    shape, times = phases.shape[1:], np.arange(len(movies[0]), dtype=float)
    frames = (movie.reshape(len(movie), -1).T for movie in movies)
    cycles = [
        tf.io.to_cycles(tf.io.Recording(each, np.arange(len(each)), "", times=times), period=20)
        for each in frames
    ]
    amplitudes = [each.responses for each in cycles]
    responses, design = tf.designs.sweeps(azimuth=amplitudes[:2], altitude=amplitudes[2:])
    fit = tf.fit(responses, design, tf.graphs.lattice(shape), rng=seed)
    fields = (fit.mean[:, ::2] + 1j * fit.mean[:, 1::2]).T.reshape(phases.shape)
    found, truth = tf.tuning.field_sign(fit), signs(phases).ravel()
    arcs = [tf.tuning.preferred_angle(fit, of=axis) for axis in ("azimuth", "altitude")]
    covered = [arc.contains(np.rad2deg(own.ravel())) for arc, own in zip(arcs, phases, strict=True)]
    is_right, is_sure = np.sign(found.value) == truth, np.abs(found.probability - 0.5) > 0.45
    peer_error, peer_right = fourier_peer(movies, phases)
    shares = is_right.mean(), peer_right, np.mean(covered), is_sure.mean(), is_right[is_sure].mean()
    return error(fields, phases), peer_error, *np.multiply(shares, 100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tf.FitWarning)
    print("noise  error°  blur's  right signs %  blur's  arcs cover  sure signs  of which right")
    for noise in (0.5, 1, 2):
        seeds = arguments.first_seed + np.arange(arguments.seeds)
        row = np.mean([score(noise, int(seed)) for seed in seeds], axis=0)
        print(f"{noise:5}{row[0]:8.2f}{row[1]:8.2f}", *(f"{value:10.1f}" for value in row[2:]))
