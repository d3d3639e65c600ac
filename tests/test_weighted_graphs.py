"""Weights on edges. Their exactness tests are in sampling/test_posterior.py."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import tunefield as tf
from tunefield import graphs
from tunefield.baselines.blur import GaussianBlur
from tunefield.data.observations import check_observations
from tunefield.data.sufficient import summarize
from tunefield.gmrf.spectra import Cosines, spectrum_of
from tunefield.graphs.topology import subgraph
from tunefield.mcmc.linearized import Linearized
from tunefield.mcmc.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning")
RNG = np.random.default_rng(0)
PLAIN = graphs.lattice((6, 7))
WEIGHTS = np.exp(RNG.normal(size=PLAIN.n_edges))
LATTICE = graphs.lattice((6, 7), weights=WEIGHTS)
LISTED = graphs.from_edges(PLAIN.edges, 42, weights=WEIGHTS)
DESIGN = RNG.normal(size=(12, 2))
SIGNAL = np.cos(PLAIN.coordinates / 2) @ DESIGN.T / 2
RESPONSES = SIGNAL + RNG.normal(size=SIGNAL.shape)


@pytest.mark.parametrize("graph", [LATTICE, LISTED])
def test_a_row_is_a_difference_times_its_weight_over_the_median(graph):
    rows = (WEIGHTS / np.median(WEIGHTS))[:, None] * PLAIN.operator.toarray()
    np.testing.assert_allclose(graph.operator.toarray(), rows)
    np.testing.assert_allclose(graphs.laplacian(graph).operator.toarray(), rows.T @ rows)
    assert "71 weighted edges" in repr(graph) and not graph.weights.flags.writeable


def test_equal_weights_are_none():
    assert graphs.lattice((3, 4), spacing=(0.1 + 0.2, 0.3)).weights is None
    assert graphs.lattice((1, 3, 4), spacing=(500, 1, 1)).weights is None
    assert graphs.chain(4, weights=[7, 7, 7]).weights is None
    assert graphs.knn(np.zeros((5, 2)), weighted=True).weights is None
    assert graphs.from_edges([], 2, weights=[]).weights is None


def test_repeats_loops_and_zeros_neither_stay_nor_set_the_scale():
    pairs = [(0, 1), (1, 0), (2, 2), (1, 2), (2, 3), (3, 4), (4, 5), (0, 1)]
    graph = graphs.from_edges(pairs, 6, weights=[8, 8, 1e9, 0, 4, 2, 0, 8])
    assert graph.edges.tolist() == [[0, 1], [2, 3], [3, 4]]
    assert graph.weights.tolist() == [2, 1, 0.5] and graph.rank == 3


def test_nearest_neighbours_are_weighted_by_inverse_length_up_to_a_limit():
    for unit in (1, 1e-200):
        graph = graphs.knn(unit * np.array([0, 0, 4, 4.1, 20, 22, 40, 48]), k=1, weighted=True)
        np.testing.assert_allclose(graph.weights, [2, 2, 1, 0.25])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: graphs.chain(4, weights=[1, 2]), "there are 3 edges"),
        (lambda: graphs.chain(4, weights=[1, -2, 1]), "Edge 1 has the weight -2"),
        (lambda: graphs.chain(4, weights=[1, np.inf, 1]), "must be finite"),
        (lambda: graphs.chain(4, weights=[1, 1, 500]), "Edge 2 has 500 times the median"),
        (lambda: graphs.chain(4, weights=[1, 0, 1]), "Edge 1 has a weight of 0"),
        (lambda: graphs.lattice((3, 3), spacing=(1, 1, 2)), "for each axis"),
        (lambda: graphs.lattice((3, 3), spacing=(1, 0)), "above 0"),
        (lambda: graphs.lattice((3, 3), spacing=(1, 1000)), "in one unit"),
        (lambda: graphs.from_edges([(0, 1), (1, 0)], 2, weights=[1, 2]), "Edges 0 and 1 both"),
    ],
)
def test_bad_weights_are_refused(make, message):
    with pytest.raises(tf.InputError, match=message):
        make()


def test_second_differences_under_unequal_spacing_are_the_hessian():
    spacing, mask = np.array([3.0, 1, 1]), np.random.default_rng(1).random((4, 5, 6)) < 0.9
    graph = graphs.second_differences(graphs.lattice(mask, spacing=spacing))
    points, hessian = np.argwhere(mask) * spacing, np.array([[1, 2, 3], [2, 4, 5], [3, 5, 6.0]])
    bends = graph.operator @ np.einsum("cj,jk,ck->c", points, hessian / 2, points)
    expected = [1, 4, 6, *np.sqrt(2) * np.array([2, 3, 5])]
    np.testing.assert_allclose(bends[np.abs(np.diff(bends, prepend=0)) > 1e-6], expected)
    np.testing.assert_allclose((graph.operator @ graph.null_basis).toarray(), 0, atol=1e-11)


def test_a_second_difference_takes_the_geometric_mean_of_its_edges():
    plain = graphs.second_differences(PLAIN).operator.toarray()
    spans = (plain != 0)[:, PLAIN.edges].all(axis=2)
    factors = np.exp(2 * spans @ np.log(LATTICE.weights) / spans.sum(axis=1))
    found = graphs.second_differences(LATTICE).operator.toarray()
    np.testing.assert_allclose(found, factors[:, None] * plain)


@pytest.mark.parametrize("graph", [LATTICE, LISTED])
def test_a_subgraph_keeps_its_rows(graph):
    cells, whole = np.flatnonzero(np.arange(42) % 5), graph.operator.toarray()
    rows = whole[~np.delete(whole, cells, axis=1).any(axis=1)][:, cells]
    np.testing.assert_array_equal(subgraph(graph, cells).operator.toarray(), rows)


def test_unequal_spacing_keeps_the_cosine_transform_and_stretches_the_blur():
    graph = graphs.lattice((6, 7), spacing=(2, 1))
    assert isinstance(spectrum_of(graph, 1), Cosines)
    statistics = summarize(check_observations(RESPONSES, DESIGN))
    images = np.dstack([statistics.least_squares.reshape(6, 7, 2), np.ones((6, 7))])
    sums = ndimage.gaussian_filter(images, (0.5, 1, 0), mode="constant", truncate=7).reshape(42, 3)
    found = GaussianBlur(statistics, graph).estimate(1.0)
    np.testing.assert_allclose(found, sums[:, :2] / sums[:, 2:], atol=1e-6)


@pytest.mark.parametrize(
    "changes",
    [{"likelihood": "poisson"}, {"factors": 1}],
    ids=str,
)
def test_other_likelihoods_agree_with_the_same_rows_as_an_operator(changes):
    rng = np.random.default_rng(1)
    responses = rng.poisson(np.exp(SIGNAL))
    if "factors" in changes:
        responses = RESPONSES + rng.normal(size=12)
    model = tf.Model(smoothing=4, **changes)
    run = {"draws": 400, "warmup": 100, "chains": 1, "solver": "sweep", "threads": 1, "rng": 0}
    rows = graphs.from_operator(LATTICE.operator, positions=PLAIN.coordinates)
    found, twin, unweighted = (
        tf.fit(responses, DESIGN, graph, model=model, **run) for graph in (LATTICE, rows, PLAIN)
    )
    gaps = [np.std((each.mean - twin.mean) / twin.sd) for each in (found, unweighted)]
    assert gaps[0] < gaps[1] / 2


def test_baselines_and_the_linearized_chain_solve_the_weighted_system():
    operator, data = LATTICE.operator.toarray(), check_observations(RESPONSES, DESIGN)
    for estimator in (tf.baselines.quadratic, tf.baselines.network_lasso):
        twin = estimator(RESPONSES, DESIGN, graphs.from_operator(operator))
        np.testing.assert_allclose(estimator(RESPONSES, DESIGN, LATTICE), twin, atol=1e-6)
    problem = Problem(data, LATTICE, tf.Model())
    scales, probes = np.linspace(0.2, 1, 71), np.random.default_rng(1).normal(size=(1, 2, 42))
    chain = {"numbers": np.ones((1, 1)), "edge_scales": scales[problem.edge_order]}
    penalty = operator.T @ (operator / scales[:, None] ** 2)
    expected = [
        np.linalg.solve(gram * np.eye(42) + penalty, np.sqrt(gram) * probe)
        for gram, probe in zip(problem.data.gram, probes[0], strict=True)
    ]
    found, unweighted = (
        Linearized(each, [chain], 1)(probes)[0]
        for each in (problem, Problem(data, PLAIN, tf.Model()))
    )
    # The solve stops within a small share of the posterior sd.
    assert np.abs(found - expected).max() < 0.007 < np.abs(unweighted - expected).max() / 5


def test_the_default_fit_gains_from_the_spacing_of_thick_slices():
    rng, shape, spacing = np.random.default_rng(0), (6, 16, 16), (5, 1, 1)
    fine = ndimage.gaussian_filter(rng.normal(size=(30, 16, 16, 2)), (2.5, 2.5, 2.5, 0))
    truth = fine[::5].reshape(-1, 2) / fine.std() / 3
    responses = truth @ DESIGN.T + rng.normal(size=(len(truth), 12))
    errors = [
        np.std(tf.fit(responses, DESIGN, graph, effort="quick", rng=0).mean - truth)
        for graph in (graphs.lattice(shape, spacing=spacing), graphs.lattice(shape))
    ]
    assert errors[0] < 0.9 * errors[1]


def test_files_and_pickles_keep_the_weights(tmp_path):
    run = {"model": tf.Model(order=2), "draws": 20, "warmup": 20, "checkpoint": tmp_path / "run"}
    fit = tf.fit(RESPONSES, DESIGN, LATTICE, rng=0, **run)
    assert len(np.unique(fit.edge_scales)) == 71
    fit.save(tmp_path / "fit.nc")
    for graph in (tf.load(tmp_path / "fit.nc").graph, pickle.loads(pickle.dumps(LATTICE))):
        np.testing.assert_array_equal(graph.weights, LATTICE.weights)
    for other in (PLAIN, replace(LATTICE, weights=LATTICE.weights[::-1])):
        with pytest.raises(tf.InputError, match="the graph changed"):
            tf.fit(RESPONSES, DESIGN, other, rng=0, **run)
    sampler = tf.Sampler(RESPONSES, DESIGN, LATTICE, rng=0)
    sampler.step()
    copied = pickle.loads(pickle.dumps(sampler))
    np.testing.assert_array_equal(copied.step().coefficients, sampler.step().coefficients)
    np.testing.assert_array_equal(copied.suggest(), sampler.suggest())
