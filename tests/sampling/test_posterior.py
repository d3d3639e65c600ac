"""Whole chains against the posterior's density, written out with no auxiliary variable."""

from dataclasses import replace
from itertools import cycle, product

import numpy as np
import pytest
from exactness import LOOPY, chain_means, integrate, worst_gap
from scipy import special

import tunefield as tf
from tunefield.components import registry
from tunefield.components.likelihoods import cellwise
from tunefield.components.priors import scale_mixture as prior
from tunefield.components.standardized import Standardized
from tunefield.data.observations import check_observations
from tunefield.gmrf.solvers.sweep import Sweep
from tunefield.noise.measurement import measure_noise

BASE = tf.Model(noise_prior=(2, 1), smoothing_prior=(3, 1))
STRIP = tf.graphs.lattice((2, 3))
OWN = tf.graphs.from_operator([[1, -2, 1, 0], [0, 1, 1, 0], [0.5, 0, 0, 0], [0, 0, 1, -1.5]])
WEIGHTED = tf.graphs.from_edges(LOOPY.edges, 4, weights=[0.2, 1, 3, 0.5, 1.5])
LIMIT = 4.5
NOISES = np.random.default_rng(0).normal(size=(4, 6)) * [[0.3], [0.7], [1.5], [3]]


def recording(graph, m, missing=False):
    rng = np.random.default_rng(m)
    design = rng.normal(size=(6, m)) + 0.5
    responses = rng.normal(size=(graph.n_cells, m)) @ design.T / 2 + 3
    responses += rng.normal(size=responses.shape) * np.linspace(0.5, 1.5, graph.n_cells)[:, None]
    if missing:
        responses[0, :2] = responses[1, 2:] = responses[2] = np.nan
    return responses, design


def log_posterior(responses, design, graph, model):
    """Return the log density of (β, log σ, log λ). Each cell has a baseline, integrated out."""
    m, graph = design.shape[1], tf.graphs.second_differences(graph) if model.order == 2 else graph
    operator = graph.operator.toarray()
    power = m * (
        np.linalg.matrix_rank(operator) if model.normalization == "rank" else len(operator)
    )
    (kappa, epsilon), (r, delta) = model.noise_prior, model.smoothing_prior
    shape, scale = model.cell_noise_prior

    def density(points):
        beta = points[:, :-2].reshape(len(points), -1, m)
        sigma, sampled = np.exp(points[:, -2:].T)
        total = -2 * kappa * np.log(sigma) - epsilon / sigma**2
        total += 2 * r * np.log(sampled) - delta * sampled**2
        for cell, values in enumerate(responses):
            seen = ~np.isnan(values)
            if seen.any():
                errors = values[seen] - beta[:, cell] @ design[seen].T
                half = errors.var(axis=1) * seen.sum() / (2 * sigma**2)
                degrees = seen.sum() - 1
                total -= degrees * np.log(sigma)
                is_shared = model.noise == "shared"
                total -= half if is_shared else (shape + degrees / 2) * np.log(scale + half)
        if model.smoothing == 0:
            return total
        ratio = (sampled if model.smoothing is None else model.smoothing) / sigma
        jumps = ratio[:, None] * np.linalg.norm(operator @ beta, axis=2)
        edges = registry.prior(model).log_density(jumps, model, m)
        return total + power * np.log(ratio) + edges.sum(axis=1)

    return density


def gap(graph, m, model, solver, *, missing=False, draws=None):
    responses, design = recording(graph, m, missing)
    last = None if model.smoothing is None else -1

    def statistics(points):
        points = points[:, :last]
        neighbours = np.abs(points[:, m : 2 * m] - points[:, :m])
        return np.tanh(np.hstack([points, points**2, neighbours]) / 3)  # bounded, for heavy tails

    start = np.zeros(graph.n_cells * m + 2)
    answer = integrate(log_posterior(responses, design, graph, model), start, statistics)
    sampler = tf.Sampler(
        responses, design, graph, nuisance=np.ones((6, 1)), model=model, solver=solver, rng=1
    )
    states = [sampler.step() for _ in range(500 + (draws or (7000 if solver == "sweep" else 2000)))]
    points = [
        np.append(state.coefficients, np.log([state.noise_sd, state.smoothing or 1]))
        for state in states[500:]
    ]
    return worst_gap(answer, chain_means(statistics(np.array(points))))


def measured_gap(model, solver, *, missing=False, graph=LOOPY):
    """β = g·(u + v). The points are (u, log g, log λ); v and its classes are summed out."""
    responses, design = recording(LOOPY, 2)
    responses = np.hstack([responses, np.tile(responses.mean(1, keepdims=True), 6) + NOISES])
    design = np.vstack([design, np.tile(design.mean(0), (6, 1))])
    if missing:
        responses[0, 1:5] = np.nan
        responses[2] = np.nan
    run = {"draws": 3000 if solver == "sweep" else 1000, "keep": "all", "rng": 1, "solver": solver}
    data = check_observations(responses, design, nuisance=np.ones((12, 1)))
    fit = tf.fit(responses, design, graph, nuisance=data.nuisance, model=model, **run)
    own = measure_noise(data, graph, 1, calibrated=False).statistics_for("measured")
    sigma, nu = fit.trace["noise_sd"][0, 0], fit.cell_noise_scales
    frame = Standardized(own)
    metric = np.linalg.inv(frame.basis * frame.scales) if model.metric else np.eye(2) / sigma
    precisions = own.cell_grams() / (sigma * nu[:, None, None]) ** 2
    typical = np.where(own.rank > 0, nu, 1) ** model.gain_slope
    variances = np.array([0, 0.5, 2, 8, 32]) if model.private else np.zeros(1)
    sizes = np.equal.outer(np.indices([len(variances)] * 4), np.arange(len(variances))).sum(0)
    classes = special.factorial(sizes).prod(-1)  # Dirichlet-multinomial, but for a constant

    def parts(points):
        field, gains = (
            points[:, :8].reshape(-1, 4, 2),
            typical * np.exp(model.gain * points[:, 8:12]),
        )
        gaps = own.least_squares - gains[..., None] * field
        ratios = 1 + variances * (gains / nu)[..., None] ** 2
        squares = np.einsum("pcj,cjk,pck->pc", gaps, precisions, gaps)[..., None]
        likelihoods = np.exp(-squares / ratios / 2) / ratios + 1e-70
        joint = [
            np.einsum(
                f"abcd,pa,pb,pc,pd->p{k}", classes, *likelihoods.swapaxes(0, 1), optimize=True
            )
            for k in "abcd"
        ]
        return field, gaps, ratios, np.stack(joint, 1)

    def density(points):
        field, *_, joint = parts(points)
        smoothing = np.exp(points[:, 12])
        jumps = smoothing[:, None] * np.linalg.norm(
            graph.operator.toarray() @ field @ metric.T, axis=2
        )
        total = np.log(joint[:, 0].sum(1)) - (points[:, 8:12] ** 2).sum(1) / 2
        total += (2 * 3 + 2 * LOOPY.rank) * points[:, 12] - smoothing**2
        return total + registry.prior(model).log_density(jumps, model, 2).sum(1)

    def moments(points):
        _, gaps, ratios, joint = parts(points)
        chances = joint / joint.sum(2, keepdims=True)
        means = own.least_squares[:, None] - gaps[:, :, None] / ratios[..., None]
        noise = np.einsum("cjj->cj", np.linalg.pinv(precisions))[:, None]
        squares = means**2 + (1 - 1 / ratios[..., None]) * noise
        return np.einsum("pck,pckj->pcj", chances, np.concatenate([means, squares], 3)).reshape(
            -1, 16
        )

    draws = np.concatenate(fit.trace["coefficients"])
    found = chain_means(np.concatenate([draws, draws**2], 2).reshape(-1, 16))
    return worst_gap(integrate(density, np.zeros(13), moments, size=1 << 15), found)


@pytest.fixture
def aggregate_moves(monkeypatch):
    def tune(solver):
        solver.settings[:-1], solver.settings[-1] = -0.7, 2

    monkeypatch.setattr("tunefield.gmrf.solvers.sweep._TIGHT", 0.5)
    monkeypatch.setattr(Sweep, "tune", tune)


# A solver sees only the Gaussian conditional, and tests/kernels holds each to that on every kind of
# graph and term. So here the sweep meets every case, and the others take turns.
def with_solvers(cases):
    return [(case, "sweep") for case in cases] + list(zip(cases[::2], cycle(["cholesky", "cg"])))


SETTINGS = list(product(["rank", "edges"], [1, 2], ["shared", "per-cell"]))


@pytest.mark.parametrize(("settings", "solver"), with_solvers(SETTINGS), ids=str)
def test_laplace_edges(settings, solver):
    normalization, m, noise = settings
    assert gap(LOOPY, m, replace(BASE, noise=noise, normalization=normalization), solver) < LIMIT


EXAMPLES = [changes for entry in registry.REGISTRY for changes in entry.examples]


@pytest.mark.parametrize(
    ("changes", "solver"),
    with_solvers(EXAMPLES),
    ids=lambda each: " ".join(map(str, each.values())) if isinstance(each, dict) else each,
)
def test_each_component_of_the_registry(changes, solver):
    model = replace(BASE, **changes)
    is_measured = model.noise == "measured"
    assert (measured_gap(model, solver) if is_measured else gap(LOOPY, 2, model, solver)) < LIMIT


def test_no_component_goes_untested():
    """These have dense twins of their own: here, in tests/counts and in tests/noise."""
    untested = {entry.name or entry.switch for entry in registry.REGISTRY if not entry.examples}
    counts = {"poisson", "negative-binomial", "binomial"}
    assert untested == counts | {"factors", "autoregressive", "stationary"}


def test_measured_noise_with_missing_trials_and_heavy_tails():
    model = replace(BASE, gain_slope=1, metric=True, edge="student")
    assert measured_gap(model, "sweep", missing=True) < LIMIT


def test_measured_noise_on_weighted_edges():
    assert (
        measured_gap(replace(BASE, private=True, edge="student"), "sweep", graph=WEIGHTED) < LIMIT
    )


def test_the_comparison_notices_broken_private_terms(monkeypatch):
    monkeypatch.setattr(cellwise, "PRIVATE_VARIANCES", np.array([0, 0.1, 0.5, 2, 8]))
    assert measured_gap(replace(BASE, private=True), "sweep") > LIMIT


VARIANTS = {
    "student with a low tail": (LOOPY, 1, {"edge": "student", "edge_tail": 1.5}),
    "student per cell": (LOOPY, 1, {"edge": "student", "noise": "per-cell", "smoothing": 2}),
    "second order": (STRIP, 1, {"order": 2, "noise": "per-cell"}),
    "second order student": (STRIP, 2, {"order": 2, "edge": "student"}),
    "laplacian": (tf.graphs.laplacian(LOOPY), 2, {}),
    "own operator": (OWN, 2, {}),
    "weighted": (WEIGHTED, 2, {}),
    "fixed smoothing": (LOOPY, 2, {"smoothing": 3, "noise": "per-cell"}),
    "no smoothing": (LOOPY, 1, {"smoothing": 0, "noise": "per-cell"}),
}


@pytest.mark.parametrize(("variant", "solver"), with_solvers(list(VARIANTS)))
def test_other_priors(variant, solver, aggregate_moves):
    graph, m, changes = VARIANTS[variant]
    assert gap(graph, m, replace(BASE, **changes), solver) < LIMIT


@pytest.mark.parametrize(("m", "solver"), [(1, "sweep"), (2, "sweep"), (2, "cholesky"), (1, "cg")])
def test_missing_trials_and_a_cell_without_data(m, solver, aggregate_moves):
    assert gap(LOOPY, m, replace(BASE, noise="per-cell"), solver, missing=True) < LIMIT


@pytest.mark.parametrize(
    ("graph", "m", "changes", "missing"),
    [
        (LOOPY, 2, {"noise": "per-cell", "normalization": "edges"}, False),
        (LOOPY, 2, {"edge": "student"}, True),
        (STRIP, 1, {"order": 2}, False),
    ],
)
def test_stretching_the_map_against_the_smoothing(graph, m, changes, missing, monkeypatch):
    monkeypatch.setattr(prior.Prior, "adapt", lambda self, *_: setattr(self, "stretches", True))
    assert gap(graph, m, replace(BASE, **changes), "sweep", missing=missing) < LIMIT


@pytest.mark.parametrize("fault", ["power", "weights"])
def test_the_comparison_notices_a_broken_update(fault, monkeypatch):
    if fault == "power":
        make = prior.PriorSettings.of

        def broken(*given, **more):
            return replace(right := make(*given, **more), power=right.power + 1)

        monkeypatch.setattr(prior.PriorSettings, "of", broken)
    else:
        draw = prior.Prior.draw_weights
        broken = lambda self, noise_sd, *rest: draw(self, 1.3 * noise_sd, *rest)  # noqa: E731
        monkeypatch.setattr(prior.Prior, "draw_weights", broken)
    assert gap(LOOPY, 2, BASE, "sweep") > LIMIT


@pytest.mark.parametrize("edge", ["laplace", "student"])
def test_em_finds_the_peak_of_the_marginal_likelihood(edge):
    """With a prior that is flat in log λ, that peak is the mode of the sampled λ."""
    sim = tf.simulate.orientation_map((24, 24), rng=3)
    data = sim.responses, sim.design, sim.graph
    flat = tf.Model(edge=edge, smoothing_prior=(1e-6, 1e-9))
    sampled = tf.fit(*data, model=flat, draws=4000, rng=0).trace["smoothing"]
    em = replace(flat, smoothing="em")
    found = tf.fit(*data, model=em, warmup=2000, rng=0).trace["smoothing"]
    assert not np.ptp(found, axis=1).any()
    assert abs(found.mean() - np.median(sampled)) < 0.45 * sampled.std()
