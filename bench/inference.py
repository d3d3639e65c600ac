"""Measure the power and the false finds of tf.inference, beside per-cell F-tests.

    python bench/inference.py [FOLDER] [--designs N]

FOLDER holds the recordings that docs/accuracy.md lists. Without it, only simulations are run.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from recordings import RECORDINGS, Recording
from scipy import ndimage, stats

import tunefield as tf

SIDE = 64
GRAPH = tf.graphs.lattice((SIDE, SIDE))
DESIGN = tf.designs.orientation(np.arange(20) * 9, unit="deg")
PATCH = np.hypot(*(np.indices((SIDE, SIDE)) - 28)).ravel() < 14


def fitted(graph, **data):
    """The tests do not depend on the posterior, so its chain can be short."""
    return tf.fit(graph=graph, model=tf.Model(), draws=10, warmup=10, chains=1, rng=0, **data)


def f_test(responses, design, nuisance, **_):
    def left(columns):
        return np.sum((responses - responses @ np.linalg.pinv(columns).T @ columns.T) ** 2, axis=1)

    both = np.c_[design, nuisance]
    m, degrees = design.shape[1], len(both) - np.linalg.matrix_rank(both)
    p_values = stats.f.sf((left(nuisance) / left(both) - 1) * degrees / m, m, degrees)
    return stats.false_discovery_control(p_values) <= 0.05


def smooth(width, count, rng):
    white = rng.standard_normal((SIDE, SIDE, count))
    fields = ndimage.gaussian_filter(white, (width, width, 0), mode="wrap")
    return (fields / fields.std()).reshape(-1, count)


def simulated(tuning, rng):
    """Half of the noise's variance is shared over a few cells."""
    noise = (rng.standard_normal((SIDE**2, 20)) + smooth(2, 20, rng)) / np.sqrt(2)
    return {"responses": np.c_[tuning.real, tuning.imag] @ DESIGN.matrix.T + noise}


def scores(found, is_real):
    return found[is_real].mean(), (found & ~is_real).sum() / max(found.sum(), 1)


def one_simulation(rng):
    """Yield each case, with the power and the share of false finds: ours, and the F-test's."""
    tuning = smooth(5, 2, rng) @ [1, 1j]
    tuning /= abs(tuning)
    for name, is_real in (("a patch", PATCH), ("a random half", rng.random(SIDE**2) < 0.5)):
        data = simulated(0.8 * tuning * is_real, rng)
        ours = tf.inference.tuned(fitted(GRAPH, design=DESIGN, **data)).found
        simple = f_test(data["responses"], DESIGN.matrix, DESIGN.nuisance)
        yield f"tuned, {name}", *scores(ours, is_real), *scores(simple, is_real)
    both = [simulated(1.3 * tuning * np.exp(turn * PATCH), rng) for turn in (0, 1j * np.pi / 3)]
    ours = tf.inference.changed(*(fitted(GRAPH, design=DESIGN, **each) for each in both)).found
    common = np.c_[np.kron(np.eye(2), DESIGN.nuisance), np.vstack([DESIGN.matrix] * 2)]
    responses = np.hstack([each["responses"] for each in both])
    simple = f_test(responses, np.kron([[1], [-1]], DESIGN.matrix), common)
    yield "changed, 30° in a patch", *scores(ours, PATCH), *scores(simple, PATCH)


def simulations(count):
    rows = [list(one_simulation(np.random.default_rng(seed))) for seed in range(count)]
    print(f"{'':26}   found   false  F-test   false")
    for case in zip(*rows, strict=True):
        means = np.mean([row[1:] for row in case], axis=0)
        print(f"{case[0][0]:26}" + "".join(f"{value:8.1%}" for value in means), flush=True)
    claims, covered = [], []
    for rng in map(np.random.default_rng, range(count)):
        unordered = 0.2 + 0.3 * rng.standard_normal((SIDE**2, 2)) @ [1, 1j]
        one, other = (
            tf.inference.map_test(**simulated(tuning, rng), design=DESIGN, graph=GRAPH, rng=0)
            for tuning in (unordered, 0.5 * smooth(3, 2, rng) @ [1, 1j])
        )
        claims.append(one.p_value < 0.05)
        covered.append(other.length.contains(np.sqrt(1 + 36 * np.log(2))))
    print(f"salt and pepper called a map: {sum(claims)} of {count}")
    print(f"intervals that hold a smooth map's length: {sum(covered)} of {count}", flush=True)


def recordings(folder, count):
    print(f"\n{'':22}   tuned  F-test   map p  | null designs with a find, and with a map")
    for name in RECORDINGS:
        recording = Recording(folder, name)
        graph, data = recording.graph, recording.part(recording.groups)
        found = tf.inference.tuned(fitted(graph, **data)).found.sum()
        p_value = tf.inference.map_test(graph=graph, **data, rng=0).p_value
        finds = maps = 0
        for seed in range(count):
            null = recording.null(np.random.default_rng(seed))
            finds += tf.inference.tuned(fitted(graph, **null)).found.any()
            maps += tf.inference.map_test(graph=graph, **null, rng=0).p_value < 0.05
        figures = f"{found:8}{f_test(**data).sum():8}{p_value:8.4f}"
        print(f"{name:22}{figures}  | {finds} and {maps} of {count}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--designs", type=int, default=40, help="simulations, and null designs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tf.FitWarning)
    simulations(arguments.designs)
    if arguments.folder:
        recordings(arguments.folder, arguments.designs)
