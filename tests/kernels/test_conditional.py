"""The kernels of the Gaussian conditional, against P and h written out densely."""

import numpy as np
import pytest
from scipy import linalg, sparse, stats

import tunefield as tf
from tunefield._core import edges
from tunefield._core.clusters import Clusters
from tunefield._core.keys import Keys
from tunefield._core.residuals import Misfit
from tunefield._core.stretch import stretch, stretch_terms
from tunefield.gmrf import factorization
from tunefield.gmrf.conditional import Conditional, Term
from tunefield.gmrf.operator import Layout
from tunefield.gmrf.solvers import SOLVERS


def graphs():
    rng = np.random.default_rng(0)
    holed = tf.graphs.lattice(rng.random((7, 15)) < 0.95)
    sparse_rows = rng.normal(size=(50, 40)) * (rng.random((50, 40)) < 0.08)
    return {
        "lattice": holed,
        "volume": tf.graphs.lattice((3, 3, 10)),
        "chain": tf.graphs.chain(70),
        "scattered": tf.graphs.knn(rng.random((80, 2)), 4),
        "star": tf.graphs.from_edges([(0, k) for k in range(1, 30)], 32),
        "second": tf.graphs.second_differences(tf.graphs.lattice((3, 30))),
        "own": tf.graphs.from_operator(sparse_rows),
        "lone": tf.graphs.chain(1),
    }


GRAPHS = graphs()
TERMS = [("shared", 1), ("weighted", 2), ("shared", 3), ("full", 2), ("full", 3)]
every_graph = pytest.mark.parametrize("name", GRAPHS)
every_term = pytest.mark.parametrize(("kind", "m"), TERMS)


class Case:
    """A random conditional, and its dense twin over (coefficient, place)."""

    def __init__(self, graph, kind, m, threads=1):
        rng, n = np.random.default_rng(1), graph.n_cells
        self.layout = layout = Layout(graph)
        self.values, score = rng.normal(size=(2, m, n))
        weight = None if kind == "shared" else rng.uniform(0.2, 2, n)
        gram = np.array([0.3, 1.0, 1.0])[:m]
        self.grams = np.tile(np.diag(gram), (n, 1, 1))
        if kind == "full":
            roots = rng.normal(size=(n, m, m + 2))
            roots[1:-1:7, :, 1:] *= graph.mask is None or graph.edges is None  # rank 1 is ordinary
            self.grams = roots @ roots.transpose(0, 2, 1) / m
            gram = self.grams[:, *np.tril_indices(m)].T.copy()
        self.keys = Keys(5, 6)
        self.conditional = Conditional(layout, Term(gram, score, weight), self.keys, threads)
        self.conditional.weights[:] = rng.lognormal(1, 1, graph.n_edges)
        self.conditional.couple()
        self.scales = np.ones(n) if weight is None else weight
        self.linear = (score * self.scales).ravel()
        self.operator = graph.operator[layout.edge_order][:, layout.ordering.order]

    @property
    def precision(self):
        m, n = self.values.shape
        operator = self.operator.toarray()
        smooth = operator.T @ (self.conditional.weights[:, None] * operator)
        own = np.einsum("i,ijk,il->jikl", self.scales, self.grams, np.eye(n))
        return np.kron(np.eye(m), smooth) + own.reshape(m * n, m * n)


@every_graph
@every_term
def test_residual(name, kind, m):
    case = Case(GRAPHS[name], kind, m)
    out = np.full_like(case.values, np.nan)
    case.conditional.level.residual(case.values, out)
    expected = case.linear - case.precision @ case.values.ravel()
    np.testing.assert_allclose(out.ravel(), expected, atol=1e-11)


@every_graph
@every_term
def test_a_sweep_without_noise_is_successive_over_relaxation(name, kind, m):
    case = Case(GRAPHS[name], kind, m)
    precision, expected, n = case.precision, case.values.ravel().copy(), case.values.shape[1]
    for cell in range(n):
        own = cell + n * np.arange(m)
        residual = case.linear[own] - precision[own] @ expected
        expected[own] += 1.6 * np.linalg.solve(precision[np.ix_(own, own)], residual)
    case.conditional.level.relax(case.values, np.full(m, -0.6), 0, case.keys)
    np.testing.assert_allclose(case.values.ravel(), expected, atol=1e-10)


@every_graph
@every_term
@pytest.mark.parametrize("solver", ["cholesky", "splu", "cg"])
def test_direct_solvers_solve_the_perturbed_system(name, kind, m, solver, monkeypatch):
    if solver == "splu":
        monkeypatch.setattr(factorization, "cholmod", lambda: None)
    case = Case(GRAPHS[name], kind, m)
    right = np.empty_like(case.values)
    case.conditional.perturbed_residual(case.values, 0.7, right)
    expected = case.values.ravel() + np.linalg.solve(case.precision, right.ravel())
    case.keys.begin(0)
    SOLVERS[solver](case.conditional).draw(case.values, 0.7)
    error = case.values.ravel() - expected
    assert np.sqrt(error @ case.precision @ error / error.size) < 0.7 * 5e-6


@pytest.mark.parametrize("name", ["lattice", "scattered", "second", "own"])
@pytest.mark.parametrize(("kind", "m"), [("shared", 1), ("weighted", 2), ("full", 3)])
@pytest.mark.parametrize("solver", ["sweep", "aggregates", "cg"])
def test_an_update_leaves_the_conditional_invariant(name, kind, m, solver):
    """Start from exact draws. After one update, their whitened values must still be N(0, I)."""
    case, count = Case(GRAPHS[name], kind, m), 3000 if solver != "cg" else 600
    updater = SOLVERS["cg" if solver == "cg" else "sweep"](case.conditional)
    updater.settings = np.append(np.full(m, -0.6), solver == "aggregates")
    root, mean = linalg.cholesky(case.precision), np.linalg.solve(case.precision, case.linear)
    white = np.random.default_rng(2).normal(size=(len(mean), count))
    draws = (mean + 0.7 * linalg.solve_triangular(root, white).T).copy()
    for draw in draws:
        updater.draw(draw.reshape(case.values.shape), 0.7)
    after = root @ (draws - mean).T / 0.7
    assert not np.isclose(after, white).all(axis=1).any()
    assert np.abs(after.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    assert abs(after.var() - 1) < 4.5 * np.sqrt(2 / after.size)
    # Aggregate moves act along the smoothest directions, so look at those alone too.
    smooth = np.linalg.eigh(root @ root.T)[1][:, :4].T @ after
    assert stats.kstest(smooth.ravel(), "norm").pvalue > 1e-4
    edge = (1 + np.sqrt(len(mean) / count)) ** 2
    assert np.linalg.eigvalsh(after @ after.T / count)[-1] < 1.07 * edge


@pytest.mark.parametrize("name", ["lattice", "scattered", "star"])
@pytest.mark.parametrize(("kind", "m"), TERMS[:3])
def test_clusters_are_shifted_in_turn_by_their_conditionals(name, kind, m):
    case = Case(GRAPHS[name], kind, m)
    (one, other), n = case.layout.ordering.pairs(), case.layout.n_cells
    clusters = Clusters(case.conditional.level, one, other, 0.8)
    is_tight = case.conditional.weights > 0.8 * case.conditional.weights.mean()
    links = sparse.coo_array((is_tight[is_tight], (one[is_tight], other[is_tight])), (n, n))
    count, labels = sparse.csgraph.connected_components(links, directed=False)
    assert 1 < count < n
    precision, start = case.precision, case.values.copy()
    expected = start.ravel().copy()
    moves = [np.kron(np.eye(m), labels == label) for label in range(count)]
    for move in moves:
        residual = move @ (case.linear - precision @ expected)
        expected += np.linalg.solve(move @ precision @ move.T, residual) @ move
    clusters.shift(case.values, 0, case.keys)
    np.testing.assert_allclose(case.values.ravel(), expected, atol=1e-10)

    draws = np.tile(start, (4000, 1, 1))
    for draw in draws:
        clusters.shift(draw, 0.7, case.keys)
    variances = 0.7**2 / np.diag(moves[0] @ precision @ moves[0].T)
    np.testing.assert_allclose(draws[:, :, 0].var(axis=0), variances, rtol=0.1)


@pytest.mark.parametrize("name", [*GRAPHS, "many blocks"])
@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_jumps(name, m):
    case = Case(GRAPHS.get(name) or tf.graphs.lattice((130, 150)), "shared", 1)
    values = np.random.default_rng(3).normal(1e6, 1, (m, case.layout.n_cells))
    expected = 1.5 * np.linalg.norm(case.operator @ values.T, axis=1)
    jumps, weights = np.full(len(expected), np.nan, np.float32), case.conditional.weights
    arguments = jumps, np.empty(100), 2
    total = edges.measure_jumps(case.layout.rows(2), values, 1.5, None, *arguments)
    np.testing.assert_allclose(jumps, expected, rtol=3e-7, atol=1e-8)
    assert total == pytest.approx(expected.sum(), rel=1e-7)
    total = edges.measure_jumps(case.layout.rows(2), values, 1.5, weights, *arguments)
    assert total == pytest.approx(weights @ expected**2, rel=2e-7)


@every_term
def test_misfit_and_cell_variances(kind, m):
    case = Case(tf.graphs.chain(30_000), kind, m)
    term, rng = case.conditional.term, np.random.default_rng(4)
    centre = term.score if kind == "full" else term.score / term.gram[:, None]
    gaps = case.values - centre
    misfits = case.scales * np.einsum("ji,ijk,ki->i", gaps, case.grams, gaps)
    kernel = Misfit(term.gram, term.score, term.weight, 2)
    assert kernel.total(case.values) == pytest.approx(misfits.sum(), rel=1e-12)

    residual, shapes = rng.exponential(size=30_000), rng.choice([0.4, 1, 3.5, 700], 30_000)
    variances, weight = np.full((2, 30_000), np.nan)
    totals = kernel.draw_variances(case.values, residual, shapes, 2, 0.7, case.keys, variances)
    scales = 2 + (residual + misfits) / (2 * 0.7**2)
    for shape in np.unique(shapes):
        drawn = (scales / variances)[shapes == shape]
        assert stats.kstest(drawn, stats.gamma(shape).cdf).pvalue > 1e-4
    assert totals == pytest.approx([((residual + misfits) / variances).sum(), sum(1 / variances)])
    before = variances.copy()
    kernel.scale_variances(3, variances, weight)
    np.testing.assert_allclose([variances, weight], [3 * before, case.scales / (3 * before)])


@pytest.mark.parametrize(("kind", "m"), TERMS[:3])
def test_a_sweep_that_measures_its_misfit_is_the_same_sweep(kind, m):
    case = Case(tf.graphs.lattice((130, 150)), kind, m, threads=2)
    level, term, plain = case.conditional.level, case.conditional.term, case.values.copy()
    level.relax(plain, np.full(m, -0.6), 0.7, case.keys)
    case.keys.begin(0)
    misfit = level.relax_and_measure(case.values, np.full(m, -0.6), 0.7, case.keys)
    np.testing.assert_array_equal(case.values, plain)
    gaps = plain - term.score / term.gram[:, None]
    assert misfit == pytest.approx(term.gram @ gaps**2 @ case.scales, rel=1e-12)


@every_term
def test_stretch_terms_give_the_change_in_the_likelihood(kind, m):
    case, mean = Case(GRAPHS["scattered"], kind, m), np.empty(m)
    case.conditional.weights[:] = 0

    def log_likelihood():
        return case.values.ravel() @ (case.linear - case.precision @ case.values.ravel() / 2)

    square, linear = stretch_terms(case.conditional.level, case.values, mean, np.empty(2))
    before, spread = log_likelihood(), case.values.std(axis=1)
    stretch(case.conditional.level, mean, 3, case.values)
    np.testing.assert_allclose([case.values.mean(1), case.values.std(1)], [mean, 3 * spread])
    assert log_likelihood() - before == pytest.approx(2 * linear - 4 * square)


def test_nearly_all_of_a_lattice_is_stored_in_runs():
    for graph in (
        tf.graphs.lattice((90, 200)),
        tf.graphs.second_differences(tf.graphs.lattice((40, 300))),
    ):
        ordering = Layout(graph).ordering
        assert len(ordering.links.runs) < 0.15 * graph.n_cells


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("name", ["lattice", "second", "scattered", "random"])
def test_a_schedule_visits_each_block_after_its_earlier_neighbours(name, threads):
    rng, lattice = np.random.default_rng(0), tf.graphs.lattice((150, 300))
    graph = {
        "lattice": lambda: lattice,
        "second": lambda: tf.graphs.second_differences(lattice),
        "scattered": lambda: tf.graphs.knn(rng.random((45_000, 2)), 4),
        "random": lambda: tf.graphs.from_edges(rng.integers(45_000, size=(60_000, 2)), 45_000),
    }[name]()
    ordering = Layout(graph).ordering
    links = ordering.links_for(threads)
    assert sorted(links.visits) == list(range(len(links.starts) - 1))
    moments = np.argsort(links.visits)
    phases, lanes = np.divmod(np.searchsorted(links.stops, moments, "right") - 1, threads)
    assert lanes.max() == threads - 1
    first, second = (np.searchsorted(links.starts[:, 0], e, "right") - 1 for e in ordering.pairs())
    in_turn = (lanes[first] == lanes[second]) & (moments[first] < moments[second])
    assert (in_turn | (phases[first] < phases[second])).all()
