from types import SimpleNamespace

import numpy as np
import pytest

from tunefield._core import summaries as kernels
from tunefield.graphs import chain
from tunefield.mcmc.summaries import Summaries, joint_capacity, joint_slot, traced_indices


def accumulate(draws, scales, threads):
    m, n_cells = draws.shape[1:]
    mean, products = np.zeros((m, n_cells)), np.zeros((m * (m + 1) // 2, n_cells), np.float32)
    for count, draw in enumerate(draws, 1):
        kernels.add_moments(draw, scales, count, mean, products, threads)
    return mean, products


@pytest.mark.parametrize("m", [1, 2, 3, 4, 5, 9])
def test_moments_match_dense_twin_on_any_threads(m):
    rng = np.random.default_rng(m)
    draws, scales = 1e6 + rng.normal(size=(12, m, 8707)), rng.uniform(1, 2, m)
    mean, products = accumulate(draws, scales, 1)
    gaps = (draws - draws.mean(axis=0)) * scales[:, None]
    dense = np.einsum("djc,dkc->jkc", gaps, gaps)[np.tril_indices(m)]
    np.testing.assert_allclose(mean, draws.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(products, dense, rtol=1e-5, atol=1e-4)
    for one, two in zip((mean, products), accumulate(draws, scales, 2), strict=True):
        np.testing.assert_array_equal(one, two)


def test_noise_means_match_dense_twin():
    rng = np.random.default_rng(0)
    variances, levels = rng.gamma(2, size=(7, 1030)), rng.gamma(2, size=7)
    means = np.zeros((2, 1030))
    for count, (variance, level) in enumerate(zip(variances, levels, strict=True), 1):
        kernels.add_noise(variance, level, count, means, 1)
    dense = np.sqrt(variances).mean(axis=0), levels @ variances / 7
    np.testing.assert_allclose(means, dense, rtol=1e-13)


def test_stored_draw_matches_dense_twin():
    draw, centre = np.random.default_rng(0).normal(size=(2, 3, 37))
    scales, out = np.array([1, 4, 0.5]), np.full((3, 37), np.nan, np.float32)
    kernels.store_draw(draw, centre, scales, out)
    np.testing.assert_allclose(out, (draw - centre) * scales[:, None], rtol=1e-7)


@pytest.mark.parametrize("capacity", [1, 7, 101])
def test_thinning_keeps_the_slots_full_and_spread_over_the_run(capacity):
    held = {}
    for number in range(40 * capacity):
        if (slot := joint_slot(number, capacity)) is not None:
            held[slot] = number
        assert sorted(held) == list(range(min(number + 1, capacity)))
        assert np.diff([*sorted(held.values()), number]).max() <= 2 * (number + 1) / len(held)


@pytest.mark.parametrize("chains", [1, 2, 3, 4, 16])
def test_joint_draws_stay_within_their_budget(chains):
    for n_values in (1, 600, 4240, 16_000):
        capacity = joint_capacity(n_values, chains)
        assert capacity % 2 == 1
        assert chains * capacity >= 990
        assert 4 * n_values * chains * capacity < 70e6
    for n_values in (20_000, 10**6):  # a few, for functions of the whole map
        assert 16 <= chains * joint_capacity(n_values, chains) <= min(120, 5e7 / n_values)
    assert joint_capacity(10**7, chains) == 0


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_long_runs_in_any_unit_keep_their_precision(unit):
    draws = unit * (1e5 + np.random.default_rng(0).normal(size=(9000, 1, 3)))
    source = iter(draws)
    chain = SimpleNamespace(cell_variances=None, traced=dict, averaged=dict)
    chain.likelihood = SimpleNamespace(reported=lambda coefficients: coefficients)
    chain.step = lambda **_: setattr(chain, "coefficients", next(source))
    problem = SimpleNamespace(n_cells=3, n_coefficients=1, prior_graph=SimpleNamespace(n_edges=2))
    summaries = Summaries(problem, chain, np.arange(3), capacity=0)
    summaries.reserve(len(draws))
    for _ in draws:
        summaries.step(chain, 1)
    kept = summaries.arrays
    variance = (kept["products"] + kept["carried"]) / kept["scales"] ** 2 / len(draws)
    np.testing.assert_allclose(variance, draws.var(axis=0), rtol=3e-6)


def test_watched_cells_include_empty_noisy_and_tightly_joined_ones():
    n_cells = 5000
    rank, residual = np.full(n_cells, 2), np.ones(n_cells)
    rank[1234], residual[4321] = 0, 9
    order = np.random.default_rng(0).permutation(n_cells)
    statistics = SimpleNamespace(rank=rank, residual=residual, degrees=np.full(n_cells, 20.0))
    problem = SimpleNamespace(n_cells=n_cells, n_coefficients=2, order=order, statistics=statistics)
    problem.graph = chain(n_cells, weights=np.where(np.arange(n_cells - 1) == 2222, 9, 1))
    places, n_watched = traced_indices(problem, np.array([7]))
    columns, cells = places // n_cells, order[places % n_cells]
    assert {1234, 2222, 4321} <= set(cells[:n_watched])
    assert set(columns[:n_watched]) == {0, 1}
    assert (cells[n_watched:].tolist(), columns[n_watched:].tolist()) == ([7, 7], [0, 1])
