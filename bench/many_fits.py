"""The resident memory of one process over 1,000 fits, which should stay flat."""

import argparse
import warnings

import psutil

import tunefield as tf

SOLVERS = ("sweep", "cholesky", "cg")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=1000)
    n_fits = parser.parse_args().fits
    warnings.simplefilter("ignore", tf.FitWarning)  # the chains are short on purpose
    process = psutil.Process()
    for done in range(1, n_fits + 1):
        sim = tf.simulate.orientation_map((30, 25 + done % 10), rng=done)
        run = {"solver": SOLVERS[done % 3], "draws": 10, "warmup": 2, "chains": 2, "rng": done}
        tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), **run)
        if done % max(n_fits // 10, 1) == 0:
            megabytes = process.memory_info().rss / 1e6
            print(f"after {done:5} fits: {megabytes:6.1f} MB, {process.num_threads()} threads")


if __name__ == "__main__":
    main()
