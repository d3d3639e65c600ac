"""Independent answers for small posteriors, and a comparison of a chain with them."""

import numpy as np
from scipy import stats

import tunefield as tf

# Four cells and five edges: two loops, so the two normalizations differ.
LOOPY = tf.graphs.from_edges([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)], 4)


def integrate(log_density, start, statistics, *, size=1 << 16, seed=0):
    """Return the means of some statistics and their standard errors, by importance sampling.

    Both functions take (points, dimensions). The Student proposal is fitted in a few rounds.
    """
    rng = np.random.default_rng(seed)
    centre, spread = np.asarray(start, float), 0.3 * np.eye(len(start))
    for count in [size // 8] * 6 + [size]:
        proposal = stats.multivariate_t(centre, spread, df=6, seed=rng)
        points = proposal.rvs(count)
        with np.errstate(over="ignore", invalid="ignore"):
            logs = np.nan_to_num(log_density(points), nan=-np.inf) - proposal.logpdf(points)
        weights = np.exp(logs - logs.max())
        tempered = np.minimum(weights, np.sort(weights)[-100])
        centre = np.average(points, axis=0, weights=tempered)
        spread = np.cov(points.T, aweights=tempered)
    weights /= weights.sum()
    assert 1 / (weights @ weights) > size / 100, "the proposal does not cover the posterior"
    values = statistics(points)
    means = weights @ values
    return means, np.sqrt(weights**2 @ (values - means) ** 2)


def chain_means(values, batches=40):
    """Return the means of (draws, statistics), and their standard errors by batch means."""
    batched = values[: len(values) // batches * batches].reshape(batches, -1, values.shape[1])
    return batched.mean((0, 1)), batched.mean(1).std(0, ddof=1) / np.sqrt(batches)


def worst_gap(one, other):
    """Return the largest difference between two (means, errors), in standard errors."""
    return np.max(np.abs(one[0] - other[0]) / (np.hypot(one[1], other[1]) + 1e-12))
