"""Time the baselines on the paper's map, in seconds of processor time.

Run: python bench/baselines.py [side of the map]
"""

import sys
import time
from functools import partial

import numpy as np

import tunefield as tf


def timed(call):
    start = time.process_time()
    return call(), time.process_time() - start


def main(side):
    sim = tf.simulate.orientation_map(side, rng=0)
    holed = np.where(
        np.random.default_rng(0).random(sim.responses.shape) < 0.1, np.nan, sim.responses
    )
    print(f"{side} x {side} cells, 20 trials")
    print(f"{'method':<36}{'seconds':>8}{'gamma':>8}{'steps':>7}{'RMSE':>8}{'gap':>9}")
    for name, responses in (
        ("least squares", sim.responses),
        ("least squares, 10% missing", holed),
    ):
        estimate, seconds = timed(partial(tf.baselines.least_squares, responses, sim.design))
        print(f"{name:<36}{seconds:8.2f}{'':15}{sim.rmse(estimate):8.4f}")
    for method in (tf.baselines.quadratic, tf.baselines.network_lasso):
        for gamma in (2.15, "cv"):
            call = partial(method, sim.responses, sim.design, sim.graph, gamma, full_output=True)
            found, seconds = timed(call)
            gap = "" if found.gap is None else f"{found.gap / found.objective:.0e}"
            print(
                f"{f'{method.__name__}, gamma={gamma}':<36}{seconds:8.2f}{found.gamma:8.2f}"
                f"{found.iterations:7}{sim.rmse(found.coefficients):8.4f}{gap:>9}"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 710)
