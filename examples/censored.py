"""Sampler.step() as one block of a larger Gibbs sampler.

A detector saturates, so a response at its ceiling says only that the true one was at least that
high. The sampler takes turns: tunefield draws the map given the true responses, and this file draws
the hidden responses given the map.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

import tunefield as tf


def states(recorded, ceiling, design, graph, *, model=None, seed=0) -> Iterator[tf.State]:
    """Yield draws of the map, without end, from (cells, trials) responses cut off at ceiling."""
    rng = np.random.default_rng(seed)
    sampler = tf.Sampler(recorded, design, graph, model=model, rng=rng)
    cells, trials = np.nonzero(recorded >= ceiling)
    while True:
        state = sampler.step()
        yield state
        mean = np.sum(state.coefficients[cells] * design[trials], axis=1)
        sd = state.noise_sd * state.cell_noise_scales[cells]
        # Inverting the normal's upper tail on the log scale is accurate far into it.
        log_tail = log_ndtr((mean - ceiling) / sd) - rng.exponential(size=len(cells))
        responses = recorded.copy()
        responses[cells, trials] = mean - sd * ndtri_exp(log_tail)
        sampler.replace_responses(responses)


def main() -> None:
    sim, ceiling = tf.simulate.orientation_map((30, 30), rng=0), 0.3
    recorded = np.minimum(sim.responses, ceiling)
    naive = tf.fit(recorded, sim.design, sim.graph, model=tf.Model(), rng=0)
    draws = islice(states(recorded, ceiling, sim.design, sim.graph), 200, 700)
    mean = np.mean([state.coefficients for state in draws], axis=0)
    print(f"{np.mean(recorded == ceiling):.0%} of the responses are at the ceiling.")
    print(f"Error: {sim.rmse(naive.mean):.3f} ignoring that, {sim.rmse(mean):.3f} modelling it.")


if __name__ == "__main__":
    main()
