"""The time that users wait for tf.fit, in units of one run of total variation.

    python bench/whole_fits.py [CASE ...] [--threads N] [--processor] [--check]

A unit is 50 iterations of scikit-image's denoise_tv_chambolle on the least-squares map, in the same
run. Errors are RMSE. --check times `tunefield fit` instead, beside what `tunefield check` expects.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle
from timing import table

import tunefield as tf


def simulated(kind, side):
    """Return the responses, design, graph and true map, with 20 trials and noise sd 1."""
    make = tf.simulate.patch_map if kind == "patchy" else tf.simulate.orientation_map
    sim = make(side, noise_sd=1, rng=0)
    truth, noise = sim.truth, sim.responses - sim.truth @ sim.design.T
    if kind == "smooth":
        x, y = sim.graph.coordinates.T
        truth = np.column_stack([np.cos(x / 20 + y / 30), np.sin(x / 25 - y / 22)])
    elif kind == "untuned":
        truth = 0 * truth
    elif kind == "shared":
        images = np.random.default_rng(1).standard_normal((side, side, noise.shape[1]))
        noise += 5 * ndimage.gaussian_filter(images, (2, 2, 0)).reshape(noise.shape)
    return truth @ sim.design.T + noise, sim.design, sim.graph, truth


CASES = "pinwheels-710", "smooth-100", "smooth-1000", "patchy-1000", "untuned-1000", "shared-710"


def measure(case, options):
    kind, side = case.split("-")
    *data, truth = simulated(kind, int(side))
    image = tf.baselines.least_squares(*data[:2]).reshape(int(side), int(side), -1)
    clock = time.process_time if options.processor else time.perf_counter

    def timed(work):
        began = clock()
        return work(), clock() - began

    def total_variation(weight=0.3):
        return denoise_tv_chambolle(image, weight, eps=0, max_num_iter=50, channel_axis=-1)

    def error(estimate):
        return np.sqrt(np.mean((estimate.reshape(truth.shape) - truth) ** 2))

    peers = [timed(lambda w=weight: total_variation(w)) for weight in (0.3, 0.5, 0.8, 1.3, 2)]
    unit = np.median([seconds for _, seconds in peers])
    row = {"unit, s": unit, "error of TV": min(error(estimate) for estimate, _ in peers)}
    for effort in options.efforts:
        run = {"effort": effort, "threads": options.threads, "rng": 0}
        fit, seconds = timed(lambda run=run: tf.fit(*data, **run))
        row |= {f"{effort}, units": seconds / unit, f"{effort}, error": error(fit.mean)}
        print(case, fit, fit.metadata["choice"]["model"], flush=True)
    return row


def check(case, options):
    kind, side = case.split("-")
    responses, design, graph, _ = simulated(kind, int(side))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "map.npz")
        np.savez(path, responses=responses, design=design, mask=graph.mask)

        def command(*words):
            words = sys.executable, "-m", "tunefield", *words, f"--threads={options.threads}"
            return subprocess.run(words, capture_output=True, text=True, check=True).stdout

        number, unit = re.search(r"Time +About (\d+) (s|min|h)", command("check", path)).groups()
        began = time.perf_counter()
        command("fit", path, "--out", Path(folder, "fit"))
        taken = time.perf_counter() - began
    expected = int(number) * {"s": 1, "min": 60, "h": 3600}[unit]
    return {"expected, s": expected, "taken, s": taken, "ratio": expected / taken}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES, help="KIND-SIDE")
    parser.add_argument("--efforts", nargs="+", default=["standard", "quick"])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--processor", action="store_true", help="count processor time")
    parser.add_argument("--check", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", tf.FitWarning)
    table({case: (check if options.check else measure)(case, options) for case in options.cases})
