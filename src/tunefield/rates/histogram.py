"""The usual rate map, blurred spikes over blurred time, as a pilot and as a yardstick."""

import math
from typing import NamedTuple

import numpy as np

from tunefield._util.arrays import Floats
from tunefield.rates.arena import Arena

_LEAST_WIDTH, _WIDTH_RATIO = 0.5, 1.25
_PRIOR_TIME = 0.015  # of a visited bin's, spent at the mean rate, so that no rate is 0
_PATIENCE = 4  # wider blurs that are tried after the best


class Pilot(NamedTuple):
    """What the best histogram shows.

    Attributes
    ----------
    width
        That of the least held-out squared error.
    gain
        The best held-out gain of any width. An endless one gives the flat map, whose gain is 0.
    typical_rate
        The mean rate at the unit's spikes, which is half the peak of a Gaussian field.
    """

    width: float
    gain: float
    typical_rate: float


def held_out_gain(counts: Floats, exposure: Floats, rates: Floats, flat: Floats) -> float:
    """Return the log likelihood of (bins, folds) rates, less that of (folds,) flat ones."""
    return float((counts * np.log(rates / flat) - exposure * (rates - flat)).sum())


def flat_rates(counts: Floats, exposure: Floats) -> Floats:
    """Return each fold's mean rate in the other folds. Half a spike keeps it above 0."""
    spikes, seconds = counts.sum(axis=0), exposure.sum(axis=0)
    return (spikes.sum() - spikes + 0.5) / np.maximum(seconds.sum() - seconds, 1e-9)


def tune_histogram(arena: Arena, counts: Floats, exposure: Floats) -> Pilot:
    """Try ever wider blurs on (bins, folds) counts and exposures."""
    flat, seconds = flat_rates(counts, exposure), exposure.sum(axis=1)
    prior = _PRIOR_TIME * seconds[seconds > 0].mean()
    training = np.stack([each.sum(axis=1, keepdims=True) - each for each in (counts, exposure)], 1)
    blurred, widths, width = training.reshape(len(counts), -1), [0.0], _LEAST_WIDTH
    errors: list[float] = []
    gains: list[float] = []
    while not errors or width < min(arena.diameter / 8, 100):
        blurred = arena.diffusion.blur(blurred, math.sqrt(width**2 - widths[-1] ** 2))
        spikes, times = np.hsplit(np.maximum(blurred, 0), 2)
        rates = (spikes + prior * flat) / (times + prior)
        errors.append((rates * (exposure * rates - 2 * counts)).sum())
        gains.append(held_out_gain(counts, exposure, rates, flat))
        widths.append(width)
        width *= _WIDTH_RATIO
        if len(errors) > _PATIENCE + max(np.argmin(errors), np.argmax(gains)):
            break
    typical = -min(errors) / max(counts.sum(), 1)  # the error estimates -Σ exposure·rate²
    return Pilot(widths[1 + np.argmin(errors)], max(*gains, 0), typical)
