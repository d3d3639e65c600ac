"""Kill a fit with SIGKILL at random moments, resume it each time, and compare its bits.

The killed runs ask for more draws than they can reach, so that every kill lands. They save as
often as they can, so that many kills land in the middle of a write.
"""

import argparse
import json
import signal
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np

import tunefield as tf

WARMUP = 50


def fit(arguments, draws, checkpoint):
    sim = tf.simulate.orientation_map(arguments.side, rng=0)
    print(end="\n" if arguments.victim else "", flush=True)
    return tf.fit(
        sim.responses,
        sim.design,
        sim.graph,
        model=tf.Model(noise="per-cell"),
        solver=arguments.solver,
        draws=draws,
        warmup=WARMUP,
        chains=2,
        keep=[0, 7],
        rng=1,
        checkpoint=checkpoint,
        checkpoint_seconds=0.005,
    )


def saved_iteration(path):
    if not path.exists():
        return -1
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))["iteration"]


def kill_once(path, delay, after_progress):
    """Start a run and kill it. Return whether it was writing its checkpoint."""
    before, litter = saved_iteration(path), set(path.parent.glob("*.partial"))
    command = [sys.executable, __file__, *sys.argv[1:], "--victim", path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as victim:
        try:
            victim.stdout.readline()
            while after_progress and saved_iteration(path) <= before and victim.poll() is None:
                time.sleep(0.005)
            time.sleep(delay)
        finally:
            victim.kill()
    if victim.returncode != -signal.SIGKILL:
        sys.exit("A run ended before it was killed.")
    return bool(set(path.parent.glob("*.partial")) - litter)


def bits(result):
    arrays = [result.mean, result.covariance, result.edge_scales, result.cell_noise_scales]
    return [array.tobytes() for array in (*arrays, *result.interval(), *result.trace.values())]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--side", type=int, default=60, help="of the square map")
    parser.add_argument("--solver", default="auto")
    parser.add_argument("--longest", type=float, default=0.5, help="seconds before a kill")
    parser.add_argument("--victim", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tf.FitWarning)
    if arguments.victim:
        fit(arguments, 200_000, arguments.victim)
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.checkpoint")
        delays = np.random.default_rng(0).uniform(0, arguments.longest, arguments.kills)
        for number, delay in enumerate(delays, 1):
            note = ", while writing" if kill_once(path, delay, number % 2) else ""
            print(f"kill {number}: iteration {saved_iteration(path)} is saved{note}")
        draws = max(saved_iteration(path) - WARMUP, 0) + 100
        resumed = fit(arguments, draws, path)
        if list(path.parent.iterdir()) != [path]:
            sys.exit("Partial files were left behind.")
    if bits(resumed) != bits(fit(arguments, draws, None)):
        sys.exit("The resumed fit differs from the unbroken one.")
    print(f"After {draws} draws, the resumed fit has the same bits as an unbroken one.")


if __name__ == "__main__":
    main()
