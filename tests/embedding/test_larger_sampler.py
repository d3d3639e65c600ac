import runpy
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.special import log_ndtr

import tunefield as tf

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "censored.py"


def test_the_censored_example_matches_quadrature():
    ceiling, smoothing, (shape, scale) = 1.0, 1.5, (4.0, 1.5)
    recorded = np.array([[1.0, 1.0, 0.7, 1.0], [0.2, -0.3, 1.0, 0.1]])
    model = tf.Model(smoothing=smoothing, noise_prior=(shape, scale))
    states = runpy.run_path(EXAMPLE)["states"]
    chain = states(recorded, ceiling, np.ones((4, 1)), tf.graphs.chain(2), model=model)
    draws = np.array([[*s.coefficients[:, 0], s.noise_sd] for s in islice(chain, 50, 1550)])

    axes = np.linspace(-2, 4, 81), np.linspace(-2, 4, 81), np.linspace(0.1, 2.5, 49)
    *maps, sd = grid = np.meshgrid(*axes, indexing="ij")
    log_density = -(2 * shape + 1) * np.log(sd) - scale / sd**2
    log_density -= np.log(sd) + smoothing / sd * abs(maps[0] - maps[1])
    for mean, responses in zip(maps, recorded, strict=True):
        for response in responses:
            z = (mean - response) / sd
            log_density += log_ndtr(z) if response == ceiling else -np.log(sd) - z**2 / 2
    exact = [np.average(values, weights=np.exp(log_density)) for values in grid]
    np.testing.assert_allclose(draws.mean(axis=0), exact, atol=0.05)
