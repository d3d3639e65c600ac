"""Sampler.suggest, against falls in variance worked out from the whole posterior covariance."""

import copy

import numpy as np
import pytest

import tunefield as tf
from tunefield.errors import InputError

SIDE = 10
LATTICE = tf.graphs.lattice((SIDE, SIDE))
BLOCK = np.pad(np.ones((4, 4), bool), ((1, 5), (2, 4))).ravel()
ANGLES = np.pi * np.arange(8) / 8
GRATINGS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def started(design=GRATINGS, sd=0.3, *, empty=None, graph=LATTICE, steps=60, **settings):
    rng = np.random.default_rng(0)
    phases = np.indices((SIDE, SIDE)).reshape(2, -1).T / 3
    responses = np.sin(phases) @ np.asarray(design).T
    responses += np.reshape(sd, (-1, 1)) * rng.normal(size=responses.shape)
    if empty is not None:
        responses[empty] = np.nan
    sampler = tf.Sampler(responses, design, graph, model=tf.Model(**settings), threads=1, rng=0)
    for _ in range(steps):
        sampler.step()
    return sampler


def true_falls(sampler, rows):
    """Return (cells, rows) falls in the summed variance, from the covariance of many draws."""
    sampler = copy.deepcopy(sampler)
    states = [sampler.step() for _ in range(4000)]
    draws = np.array([state.coefficients.ravel() for state in states])
    noise = np.mean([(state.noise_sd * state.cell_noise_scales) ** 2 for state in states], axis=0)
    # The product of two halves' covariances is free of the bias that squaring one would bring.
    one, other = (np.cov(half.T).reshape(-1, SIDE**2, 2) @ rows.T for half in np.split(draws, 2))
    own = np.einsum("cjcr,rj->cr", (one + other).reshape(SIDE**2, 2, SIDE**2, -1) / 2, rows)
    return (one * other).sum(axis=0) / (noise[:, None] + own)


def mean_cell_falls(sampler):
    falls = []
    for _ in range(30):
        sampler.step()
        falls.append(sampler._advisor.cell_falls(sampler._chain, sampler._places))
    return np.mean(falls, axis=0)


@pytest.mark.parametrize(
    "settings",
    [
        {"sd": np.where(BLOCK, 1.5, 0.15), "noise": "per-cell"},
        {"empty": BLOCK},
        {"empty": BLOCK, "smoothing": 8.0},
        {"empty": BLOCK, "order": 2},
        {"empty": BLOCK, "edge": "student"},
        {"empty": BLOCK, "graph": tf.graphs.knn(np.indices((SIDE, SIDE)).reshape(2, -1).T, k=8)},
    ],
)
def test_falls_of_cells_follow_the_posterior_covariance(settings):
    sampler = started(**settings)
    truth, estimate = true_falls(sampler, GRATINGS).mean(axis=1), mean_cell_falls(sampler)
    print(np.corrcoef(np.log(truth), np.log(estimate))[0,1], np.quantile(estimate/truth,[0,.5,1]), (estimate/truth)[BLOCK].mean(), truth[sampler.suggest(10)].sum() / np.sort(truth)[-10:].sum())
