"""Simulated sessions for the tests of rate maps."""

import runpy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "place_field.py"
example = SimpleNamespace(**runpy.run_path(str(EXAMPLE)))


@cache
def box(minutes=10, has_wall=True):
    """Return the spikes, times and positions of a bursty place cell in a box of 100 cm."""
    rng = np.random.default_rng(1)
    times, positions = example.forage(rng, minutes, has_wall)
    return example.fire(rng, times, example.true_rate(*positions.T)), times, positions


def track(seconds=200, seed=0):
    """Return the same for laps of a 100 cm track, with a Poisson field of 12 Hz at 30 cm."""
    times = np.arange(0, seconds, 0.02)
    positions = np.abs((21.3 * times) % 200 - 100) * 0.9999
    rates = 0.5 + 12 * np.exp(-((positions - 30) ** 2) / 72)
    return example.fire(np.random.default_rng(seed), times, rates, 1, 0), times, positions
