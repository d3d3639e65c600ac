"""The simulations of accuracy.py."""

from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy import ndimage, signal

import tunefield as tf

NOISE_SDS = 0.4, 2
MAPS = {
    "paper's": tf.simulate.orientation_map,
    "double-angle": partial(tf.simulate.orientation_map, double_angle=True),
    "12 patches": tf.simulate.patch_map,
}


def other_simulations(seed, side):
    """Return cases with other graphs, numbers of coefficients and kinds of noise, by name."""
    rng = np.random.default_rng(seed)
    patches = tf.simulate.patch_map(side, rng=seed + 1)
    lattice, n_cells = patches.graph, side**2

    def smooth(width, count):
        white = rng.normal(size=(side, side, count))
        blurred = ndimage.gaussian_filter(white, (width, width, 0), mode="wrap")
        return blurred.reshape(n_cells, count) / blurred.std()

    def case(truth, graph, sd, trials=20, colour=None, design=None, groups=None):
        design = rng.normal(size=(trials, truth.shape[1])) if design is None else design
        noise = rng.normal(size=(len(truth), len(design)))
        responses = truth @ design.T + sd * (noise if colour is None else colour(noise))
        return SimpleNamespace(
            responses=responses, design=design, graph=graph, truth=truth, groups=groups
        )

    def with_shared(shared, noise):
        return (noise + shared) / np.sqrt(2)

    points = rng.random((600, 2))
    scattered = tf.graphs.knn(points, k=6)
    waves = np.column_stack([np.sin(6 * points[:, 0]), np.cos(5 * points.sum(axis=1))])
    blocks = (3 * points).astype(int) @ [1, 3]
    volume = tf.simulate.patch_map((side // 3 + 2,) * 3, patches=6, rng=seed + 1)
    steps = np.repeat(rng.normal(size=(10, 2)), 50, axis=0)
    local = partial(with_shared, smooth(2, 20))
    factor = partial(with_shared, smooth(side / 3, 1) * rng.normal(size=40))
    lasting = {
        "colour": partial(signal.lfilter, [0.7], [1, -0.7]),
        "design": np.repeat(rng.normal(size=(16, 2)), 6, axis=0),
        "groups": np.arange(96) // 24,
    }
    return {
        "smooth, m = 1": case(smooth(4, 1), lattice, 2),
        "smooth, m = 5": case(smooth(3, 5), lattice, 3),
        "rough": case(smooth(0.8, 2), lattice, 2),
        "smooth with scatter": case(smooth(4, 2) + rng.normal(0, 0.35, (n_cells, 2)), lattice, 2),
        "patches, m = 8": case(rng.normal(size=(12, 8))[patches.labels], lattice, 4, 40),
        "patches in 3-D": case(volume.truth, volume.graph, 3),
        "scattered cells, smooth": case(waves, scattered, 2),
        "scattered cells, patches": case(rng.normal(size=(9, 3))[blocks], scattered, 3),
        "steps on a chain": case(steps, tf.graphs.chain(500), 2),
        "chirp, even noise": tf.simulate.chirp(noise="even", rng=seed),
        "chirp, uneven noise": tf.simulate.chirp(rng=seed),
        "phases, one event": tf.simulate.phase_pools(events=1, rng=seed),
        "uneven noise": case(patches.truth, lattice, rng.lognormal(0, 0.8, (n_cells, 1))),
        "noise shared by neighbours": case(patches.truth, lattice, 1.5, colour=local),
        "one shared factor": case(patches.truth, lattice, 1.5, 40, colour=factor),
        "AR(1) noise": case(patches.truth, lattice, 2, **lasting),
    }
