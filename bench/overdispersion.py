"""Error and coverage of count maps under noise that Poisson counts lack.

python bench/overdispersion.py [--seeds 4]
"""

import argparse
import warnings

import numpy as np
from scipy import ndimage, signal

import tunefield as tf

SIDE, TRIALS, SECONDS, RATE = 20, 96, 0.5, 3.0


def lognormal(noise, sd):
    return np.exp(sd * noise / noise.std() - sd**2 / 2)


def spikes(kind, means, rng):
    """Return counts of these means, under one kind of noise."""
    white = rng.normal(size=means.shape)
    if kind == "bursts of 3":
        events = rng.poisson(means / 3)
        return events + rng.poisson(2 * events)
    if kind == "a third of cells burst":
        sizes = np.where(rng.random((len(means), 1)) < 1 / 3, 6, 1)
        return sizes * rng.poisson(means / sizes)
    if kind == "gain shared nearby":
        near = ndimage.gaussian_filter(white.reshape(SIDE, SIDE, -1), (2, 2, 0), mode="wrap")
        means = means * lognormal(near.reshape(means.shape), 0.5)
    if kind == "gain shared by all":
        means = means * lognormal(white[:1], 0.3)
    if kind == "gain that lingers":
        means = means * lognormal(signal.lfilter([1], [1, -0.7], white), 0.6)
    return rng.poisson(means)


def scores(kind, is_tuned, model, seed):
    rng = np.random.default_rng(seed)
    sim = tf.simulate.orientation_map(SIDE, wavelength=16, double_angle=True, rng=seed)
    truth = 0.5 * is_tuned * sim.truth / np.linalg.norm(sim.truth, axis=1).mean()
    angles = np.repeat(rng.permutation(TRIALS // 3) % 8 * 22.5, 3)  # in runs of three
    design = tf.designs.orientation(angles, unit="deg")
    means = SECONDS * RATE * np.exp(truth @ design.matrix.T + rng.normal(0, 0.4, (SIDE**2, 1)))
    fit = tf.fit(
        spikes(kind, means, rng), design, sim.graph, exposure=SECONDS, model=model,
        warmup=150, draws=300, chains=1, threads=1, rng=0,
    )  # fmt: skip
    low, high = fit.interval()
    factor = np.mean(fit.averages.get("overdispersion", 1))
    return (
        np.sqrt(np.mean((fit.mean - truth) ** 2)),
        np.mean((low < truth) & (truth < high)),
        factor,
    )


KINDS = ["Poisson", "bursts of 3", "a third of cells burst", "gain that lingers"]
KINDS += ["gain shared nearby", "gain shared by all"]
MODELS = {
    "Poisson": tf.Model(likelihood="poisson"),
    "calibrated": tf.Model(likelihood="poisson", calibrated=True),
    "auto": "auto",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    given = parser.parse_args()
    warnings.simplefilter("ignore", tf.FitWarning)
    print("RMSE, the share that 95% intervals cover, and the mean overdispersion")
    print("| noise | map | " + " | ".join(given.models) + " |")
    for kind in KINDS:
        for is_tuned in (True, False):
            rows = [
                np.mean([scores(kind, is_tuned, MODELS[name], s) for s in range(given.seeds)], 0)
                for name in given.models
            ]
            cells = " | ".join("{:.3f}, {:.0%}, {:.1f}".format(*row) for row in rows)
            print(f"| {kind} | {'pinwheels' if is_tuned else 'none'} | {cells} |", flush=True)
