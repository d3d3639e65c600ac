import itertools
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import tunefield as tf
from tunefield import graphs


def dense_rank(graph):
    return np.linalg.matrix_rank(graph.operator.toarray()) if graph.n_edges else 0


def edge_set(graph):
    return {tuple(sorted(edge)) for edge in graph.edges.tolist()}


def random_masks(shape, count):
    rng = np.random.default_rng(len(shape))
    masks = (rng.random(shape) < fill for fill in rng.uniform(0.35, 0.95, count))
    return [mask for mask in masks if mask.any()]


def assert_null_basis(graph):
    basis = graph.null_basis.toarray()
    assert graph.rank == dense_rank(graph)
    assert basis.shape == (graph.n_cells, graph.n_cells - graph.rank)
    assert np.linalg.matrix_rank(basis) == basis.shape[1]
    np.testing.assert_allclose(graph.operator @ basis, 0, atol=1e-11)


@pytest.mark.parametrize("shape", [(9,), (6, 7), (1, 5), (3, 4, 5)])
def test_lattice_joins_cells_one_step_apart(shape):
    for mask in random_masks(shape, 10):
        graph = graphs.lattice(mask)
        steps = cdist(np.argwhere(mask), np.argwhere(mask), "cityblock")
        assert sorted(graph.edges.tolist()) == np.argwhere(np.triu(steps == 1)).tolist()
        assert graph.rank == dense_rank(graph)
        np.testing.assert_array_equal(graph.coordinates, np.argwhere(mask))


def test_lattice_edges_come_axis_by_axis():
    edges = [[0, 3], [1, 4], [2, 5], [0, 1], [1, 2], [3, 4], [4, 5]]
    assert graphs.lattice((2, 3)).edges.tolist() == edges


def test_lattice_reads_shapes_and_masks_as_people_give_them():
    mask = np.array([[1, 1, 0], [0, 1, 1]])
    for same in (mask, mask * 1.0, mask.tolist(), np.asfortranarray(mask == 1)):
        assert graphs.lattice(same).edges.tolist() == [[1, 2], [0, 1], [2, 3]]
    assert graphs.lattice(np.array([2, 3])).n_cells == graphs.lattice(6).n_cells == 6
    assert graphs.lattice([True, False, True]).n_cells == 2


@pytest.mark.parametrize("k, radius", [(1, None), (6, None), (6, 0.15), (100, None)])
def test_knn_matches_brute_force(k, radius):
    points = np.random.default_rng(0).random((60, 3))
    distances = cdist(points, points)
    expected = {
        (min(i, j), max(i, j))
        for i in range(60)
        for j in np.argsort(distances[i])[1 : k + 1]
        if distances[i, j] <= (radius or np.inf)
    }
    graph = graphs.knn(points, k=k, radius=radius)
    assert graph.edges.tolist() == [list(edge) for edge in sorted(expected)]
    assert graph.rank == dense_rank(graph)


def test_radius_includes_its_bound():
    assert graphs.knn([0, 1, 2, 4], radius=1).edges.tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_knn_ignores_the_unit(scale):
    points = np.random.default_rng(0).random((30, 2))
    assert edge_set(graphs.knn(points * scale)) == edge_set(graphs.knn(points))


def test_whitening_is_the_papers_and_ignores_a_flat_axis():
    points = np.random.default_rng(1).normal(size=(80, 2)) @ [[1e4, 0], [3e3, 1e-3]]
    white = (points - points.mean(0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(points.T))).T
    expected = edge_set(graphs.knn(white, k=3, radius=0.4))
    flat = np.column_stack([points, np.full(80, 0.1)])
    for positions in (points, flat):
        graph = graphs.knn(positions, k=3, radius=0.4, whiten=True)
        assert edge_set(graph) == expected
        np.testing.assert_array_equal(graph.positions, positions)


@pytest.mark.parametrize("copies", [2, 4, 5, 300])
def test_duplicate_positions_make_no_loops_and_no_hubs(copies):
    points = np.repeat(np.random.default_rng(0).random((5, 2)), copies, axis=0)
    graph = graphs.knn(np.vstack([points, [[9, 9]]]), k=3)
    degrees = np.bincount(graph.edges.ravel())
    assert (graph.edges[:, 0] < graph.edges[:, 1]).all()
    assert len(degrees) == 5 * copies + 1 and degrees.min() >= 3 and degrees.max() <= 10


def test_from_edges_keeps_first_appearances():
    graph = graphs.from_edges([[4, 2], [0, 1], [2, 4], [3, 3], [0, 1], [1, 2]], 6)
    assert graph.edges.tolist() == [[4, 2], [0, 1], [1, 2]]
    assert graph.rank == 3 and graph.coordinates is None
    assert graph.operator.toarray()[0].tolist() == [0, 0, -1, 0, 1, 0]


def test_a_single_cell_is_a_graph():
    chain = graphs.chain(1)
    made = [chain, graphs.knn([[1, 2]], whiten=True), graphs.from_edges([], 1)]
    made += [graphs.second_differences(chain), graphs.laplacian(chain)]
    for graph in [*made, graphs.from_operator(np.empty((0, 1)))]:
        assert (graph.n_cells, graph.n_edges, graph.rank) == (1, 0, 0)
        assert graph.operator.shape == (0, 1)


def test_graphs_are_immutable_and_leave_the_input_alone():
    points = np.random.default_rng(0).random((9, 2))
    graph = graphs.knn(points)
    points[:] = 0
    copy = pickle.loads(pickle.dumps(graph))
    assert copy.positions.all() and edge_set(copy) == edge_set(graph)
    with pytest.raises(ValueError, match="read-only"):
        copy.edges[0] = 0
    with pytest.raises(AttributeError):
        copy.rank = 0


def test_second_differences_of_a_chain():
    graph = graphs.second_differences(graphs.chain(7))
    np.testing.assert_array_equal(graph.operator.toarray(), np.diff(np.eye(7), 2, axis=0))
    assert graph.rank == 5 and graph.edges is None


@pytest.mark.parametrize("dims", [2, 3])
def test_second_differences_hold_the_hessians_norm(dims):
    hessian = np.random.default_rng(0).normal(size=(dims, dims))
    hessian += hessian.T
    graph = graphs.second_differences(graphs.lattice((3,) * dims))
    points = graph.coordinates
    rows = graph.operator @ np.sum(points @ hessian * points / 2, axis=1)
    one_of_each = np.unique(rows.round(10))
    assert len(one_of_each) == dims * (dims + 1) // 2
    assert np.sum(one_of_each**2) == pytest.approx(np.sum(hessian**2))
    assert graph.rank == graph.n_cells - dims - 1


@pytest.mark.parametrize("shape", [(20,), (12, 13), (2, 30), (5, 6, 5), (1, 8, 8)])
def test_second_differences_have_the_exact_null_space_under_ragged_masks(shape):
    for mask in random_masks(shape, 40):
        assert_null_basis(graphs.second_differences(graphs.lattice(mask)))


def test_second_differences_have_the_exact_rank_under_every_small_mask():
    for bits in itertools.product([False, True], repeat=8):
        assert_null_basis(graphs.second_differences(graphs.lattice(np.reshape([*bits, 1], (3, 3)))))


def test_a_thin_ring_can_twist():
    ring = np.pad(np.zeros((5, 7), bool), 1, constant_values=True)
    graph = graphs.second_differences(graphs.lattice(ring))
    assert graph.n_cells - graph.rank == 4  # its four corners are free


def test_laplacian_has_a_row_for_each_joined_cell():
    graph = graphs.laplacian(graphs.from_edges([[0, 1], [1, 3], [4, 5]], 6))
    assert graph.operator.toarray()[:3].tolist() == [
        [1, -1, 0, 0, 0, 0],
        [-1, 2, 0, -1, 0, 0],
        [0, -1, 0, 1, 0, 0],
    ]
    assert graph.n_edges == 5
    assert_null_basis(graph)


def test_from_operator_finds_a_small_rank_whatever_the_rows_sizes():
    third = np.diff(np.eye(12), 3, axis=0)
    matrix = np.vstack([third, third[0] + third[1], np.zeros(12)])
    assert_null_basis(graphs.from_operator(sparse.coo_matrix(matrix)))
    assert graphs.from_operator(matrix * np.logspace(-20, 20, 11)[:, None]).rank == 9
    assert graphs.from_operator(np.eye(3), rank=3).null_basis.shape == (3, 0)


def test_from_operator_recognizes_differences_at_any_size():
    lattice = graphs.lattice((60, 60))
    np.testing.assert_array_equal(graphs.from_operator(lattice.operator).edges, lattice.edges)
    for matrix in (lattice.operator * 2, sparse.vstack([lattice.operator] * 2)):
        graph = graphs.from_operator(matrix)
        assert graph.rank == 3599 and graph.edges is None and graph.n_edges == matrix.shape[0]


def test_from_operator_takes_a_large_rank_on_trust_and_copies():
    matrix = sparse.eye_array(2500, format="csr")
    graph = graphs.from_operator(matrix, rank=2500)
    matrix.data[:] = 7
    assert graph.rank == 2500 and graph.null_basis is None and graph.operator.sum() == 2500


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: graphs.lattice((3, 0)), "at least 1"),
        (lambda: graphs.lattice((2.5, 3)), "whole number"),
        (lambda: graphs.lattice((2, 2, 2, 2)), "1, 2 or 3 dimensions"),
        (lambda: graphs.lattice((10**6, 10**6)), "at most"),
        (lambda: graphs.lattice(np.zeros((3, 3), bool)), "False everywhere"),
        (lambda: graphs.lattice(np.full((3, 3), np.nan)), "Compare first"),
        (lambda: graphs.knn([[0, 1], [np.nan, 2]]), "finite"),
        (lambda: graphs.knn(np.ones((2, 50))), "positions.T"),
        (lambda: graphs.knn(np.ones((5, 2)), k=0), "k must"),
        (lambda: graphs.knn(np.ones((5, 2)), radius=-1), "radius must"),
        (lambda: graphs.from_edges([[0, 5]], 3), "cell 5, which does not exist"),
        (lambda: graphs.from_edges([[0, -1]], 3), "does not exist"),
        (lambda: graphs.from_edges([[0, 2**32]], 3), "does not exist"),
        (lambda: graphs.from_edges([[0, 1.5]], 3), "does not exist"),
        (lambda: graphs.from_edges([[1, 2], [2, 3]], 3), "subtract 1"),
        (lambda: graphs.from_edges([[0, 1, 2], [1, 2, 3]], 4), "pairs.T"),
        (lambda: graphs.from_edges([[0, 1]], 2, positions=np.ones((3, 2))), "one row"),
        (lambda: graphs.second_differences(graphs.knn(np.eye(5))), "chain or a lattice"),
        (lambda: graphs.second_differences(np.eye(3)), "must be a Graph"),
        (lambda: graphs.laplacian(graphs.laplacian(graphs.chain(4))), "pairwise"),
        (lambda: graphs.from_operator(sparse.eye_array(2500)), "State it"),
        (lambda: graphs.from_operator(sparse.eye_array(2500), rank=2501), "between 1 and"),
        (lambda: graphs.from_operator(np.eye(4), rank=3), "has rank 4"),
        (lambda: graphs.from_operator(sparse.eye_array(3) * np.inf), "finite"),
        (lambda: graphs.from_operator(sparse.eye_array(3) * 1j), "real numbers"),
        (lambda: graphs.from_operator(sparse.csr_array(([1], [9], [0, 1]), (1, 3))), "not a valid"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(tf.InputError, match=message):
        make()
