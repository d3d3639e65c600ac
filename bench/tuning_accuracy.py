"""How often the tuning summaries hold the truth of simulated pinwheel maps.

    python bench/tuning_accuracy.py [SEEDS]

Each fit is summarized from its draws, and again from its moments alone, as a large map would be.
"""

import sys
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import tunefield as tf

SIZE, WAVELENGTH = 64, 32


def true_pinwheels(sim: tf.simulate.Simulation, blur: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the squares of pixels around which the true angle winds, and which way."""
    field = gaussian_filter((sim.truth @ [1, 1j]).reshape(SIZE, SIZE), blur, mode="constant")
    ring = np.array([field[:-1, :-1], field[:-1, 1:], field[1:, 1:], field[1:, :-1]])
    turns = np.rint(np.angle(np.roll(ring, -1, axis=0) / ring).sum(axis=0) / (2 * np.pi))
    return np.argwhere(turns) + 0.5, turns[turns != 0]


def scores(fit: tf.Fit, sim: tf.simulate.Simulation) -> dict[str, float]:
    centres, signs = true_pinwheels(sim)
    found = tf.tuning.pinwheels(fit)
    # The sign is a third coordinate, so that only pinwheels of one sign are near each other.
    true, fitted = np.c_[centres, 100 * signs], np.c_[found.centres, 100.0 * found.signs]
    misses = KDTree(true).query(fitted)[0]
    arc = tf.tuning.preferred_angle(fit)
    return {
        "arcs cover": arc.contains(sim.angles(sim.truth)).mean(),
        "arc width": np.median(arc.width),
        "strengths cover": tf.tuning.strength(fit).contains(1).mean(),
        "pinwheels": len(centres),
        "found within 3 px": (KDTree(fitted).query(true)[0] < 3).mean(),
        "real within 3 px": (misses < 3).mean(),
        "radii cover": (misses < found.radius + 0.5**0.5).mean(),  # truth is known to a square
        "count covers": float(found.count.contains(len(centres))),
        "count covers the blurred truth's": float(
            found.count.contains(len(true_pinwheels(sim, 2)[0]))
        ),
        "count / true": found.count.value / len(centres),
        "spacing": found.spacing,
    }


def main(n_seeds: int) -> None:
    for noise_sd in (0.4, 2):
        rows: dict[str, list[dict[str, float]]] = {"draws": [], "moments": []}
        for seed in range(n_seeds):
            sim = tf.simulate.orientation_map(
                SIZE, wavelength=WAVELENGTH, double_angle=True, noise_sd=noise_sd, rng=seed
            )
            design = tf.designs.Design(sim.design, period=180)
            fit = tf.fit(sim.responses, design, sim.graph, model=tf.Model(), chains=1, rng=seed)
            rows["draws"].append(scores(fit, sim))
            rows["moments"].append(scores(replace(fit, _scores=None), sim))
        for way, each in rows.items():
            means = (f"{name} {np.mean([row[name] for row in each]):.3f}" for name in each[0])
            print(f"noise sd {noise_sd}, from {way}: {', '.join(means)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
