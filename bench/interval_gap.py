"""Compare 95% intervals from moments with the quantiles of the same draws."""

import numpy as np
from scipy.special import ndtri

import tunefield as tf

CASES = {
    "pinwheels, noise sd 0.4": (tf.simulate.orientation_map(20, wavelength=20, rng=0), tf.Model()),
    "pinwheels, noise sd 2": (
        tf.simulate.orientation_map(20, wavelength=20, noise_sd=2, rng=0),
        tf.Model(),
    ),
    "patches, Laplace edges": (tf.simulate.patch_map(20, rng=0), tf.Model()),
    "patches, Student edges": (tf.simulate.patch_map(20, rng=0), tf.Model(edge="student")),
}


def main():
    print(
        "| map | median gap | 99th percentile | draws inside: mean | least |\n|---|---|---|---|---|"
    )
    for name, (sim, model) in CASES.items():
        fit = tf.fit(sim.responses, sim.design, sim.graph, model=model, draws=16_000, rng=0)
        reach = ndtri(0.975) * fit.sd
        gaps = np.abs(np.array(fit.interval()) - [fit.mean - reach, fit.mean + reach]) / fit.sd
        inside = (np.abs(fit.draws() - fit.mean) <= reach).mean(axis=0)
        print(
            f"| {name} | {np.median(gaps):.2f} | {np.quantile(gaps, 0.99):.2f} "
            f"| {inside.mean():.1%} | {inside.min():.1%} |"
        )


if __name__ == "__main__":
    main()
