"""The parts of the rate maps' model, each against a dense or independent answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

import tunefield as tf
from tunefield.components.likelihoods.counts.overdispersion import block_dispersion
from tunefield.components.likelihoods.counts.softplus import SoftplusCounts, relative_rate
from tunefield.components.priors.band_pass import BandPass, BandPassFamily, Spectrum
from tunefield.gmrf.diffusion import Diffusion
from tunefield.gmrf.envelope import Envelope, Factor, narrow_order
from tunefield.rates.averaging import THOROUGHNESS, average_spectra
from tunefield.rates.variational import approximate, draw_maps


def laplacian(shape):
    operator = tf.graphs.lattice(shape).operator
    return sparse.csr_array(operator.T @ operator)


@pytest.mark.parametrize(
    "shape", [(1,), (8,), (7, 13), np.random.default_rng(0).random((15, 14)) < 0.8]
)
def test_an_envelope_factor_matches_dense_algebra(shape):
    rng, links = np.random.default_rng(0), laplacian(shape)
    order = narrow_order(links)
    square = links[order][:, order] @ links[order][:, order] + sparse.eye_array(len(order))
    lower, extra = sparse.tril(square, format="coo"), rng.random(len(order))
    factor = Factor(envelope := Envelope(square))
    slots, dense = envelope.slots(*lower.coords), square.toarray() + np.diag(extra)
    assert_allclose(factor.factorize(slots, lower.data, extra), np.linalg.slogdet(dense)[1])
    covariance = np.linalg.inv(dense)
    assert_allclose(factor.covariances(slots), covariance[lower.coords], atol=1e-12)
    assert_allclose(factor.solve(extra), covariance @ extra, atol=1e-12)
    white = np.random.default_rng(1).standard_normal((envelope.n_rows, 8))[: len(order), :5]
    expected = np.linalg.solve(np.linalg.cholesky(dense).T, white).T
    assert_allclose(factor.draw(5, np.random.default_rng(1)), expected, atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        factor.factorize(slots, -lower.data)


@pytest.mark.parametrize("width", [0.3, 2, 9])
def test_diffusion_is_the_heat_kernel(width):
    links, values = laplacian((6, 9)), np.random.default_rng(0).random((54, 2))
    expected = linalg.expm(-(width**2) / 2 * links.toarray()) @ values
    assert_allclose(Diffusion(links).blur(values, width), expected, atol=1e-6)


def test_expectations_match_a_fine_grid_and_its_differences():
    rng = np.random.default_rng(0)
    counts, seconds = rng.poisson(2, 600) * 1.0, rng.random(600)
    mean, sd = rng.normal(0, 8, 600), rng.random(600)
    scores = np.linspace(-8, 8, 401)[:, None]
    weights = stats.norm.pdf(scores[:, 0]) * 0.04

    def dense(shift):
        rates = 1.5 * np.logaddexp(0, (mean + shift + sd * scores) / 2) ** 2
        return weights @ (counts * np.log(rates / 1.5) - seconds * rates) / 2.5, weights @ rates

    found = SoftplusCounts(counts, seconds, 0.4, 3.0, 2.5).expect(mean, sd**2)
    below, middle, above = (dense(shift)[0] for shift in (-1e-3, 0, 1e-3))
    assert_allclose(found.log_likelihood, middle.sum())
    assert_allclose(found.slope, (above - below) / 2e-3, atol=1e-6)
    assert_allclose(found.curvature, (2 * middle - above - below) / 1e-6, atol=1e-6)
    assert_allclose(found.rate, dense(0)[1], rtol=1e-6)
    level = SoftplusCounts(counts, seconds, 0.4, 3.0, 2.5).level
    assert 3 * relative_rate(np.array(level)) == pytest.approx(0.4)


LEVEL = 2 * np.log(np.expm1(2**0.5))  # where the link gives its own scale


def dense_prior(links, spectrum):
    k, c, amplitude = spectrum
    links, identity = links.toarray(), np.eye(links.shape[0])
    covariance = np.linalg.inv(links @ links - 2 * c * k**2 * links + k**4 * identity)
    return amplitude**2 * covariance / np.median(covariance.diagonal()) + 2.0**2


def small_map():
    rng, links = np.random.default_rng(0), laplacian((4, 5))
    seconds = rng.uniform(0, 3, 20) * (np.arange(20) != 7)
    counts = rng.poisson(seconds * np.exp(1.3 * np.cos(np.arange(20) % 5)))
    family = BandPassFamily(links)
    return links, counts, seconds, family, Factor(family.envelope)


def log_likelihood(maps, counts, seconds):
    relative = relative_rate(maps)
    return (counts * np.log(2 * relative) - 2 * seconds * relative).sum(axis=1) / 1.5


def test_the_approximation_is_near_the_posterior_by_importance_sampling():
    links, counts, seconds, family, factor = small_map()
    prior = BandPass(family, spectrum := Spectrum(0.8, 0.9, 1.5), factor)
    data = SoftplusCounts(counts, seconds, 2.0, 2.0, 1.5)
    found, is_settled = approximate(prior, data, None, factor, 1e-6)
    covariance = dense_prior(links, spectrum)
    nearest = np.linalg.inv(np.linalg.inv(covariance) + np.diag(found.curvature))
    assert is_settled
    assert_allclose(found.variance, nearest.diagonal())
    drawn = draw_maps(prior, found, factor, 20_000, np.random.default_rng(0))
    assert_allclose(np.cov(drawn.T), nearest, atol=0.04 * nearest.max())

    proposal = stats.multivariate_t(found.mean, nearest, df=12, seed=0)
    maps = proposal.rvs(60_000)
    logs = stats.multivariate_normal(np.full(20, LEVEL), covariance).logpdf(maps)
    weights = np.exp(logs + log_likelihood(maps, counts, seconds) - proposal.logpdf(maps))
    assert 0 < np.log(weights.mean()) - found.bound < 0.1
    assert_allclose(found.rate, np.average(2 * relative_rate(maps), 0, weights), rtol=0.025)
    assert_allclose(found.variance, np.cov(maps.T, aweights=weights).diagonal(), rtol=0.06)


def test_the_average_over_spectra_matches_draws_from_the_whole_prior():
    links, counts, seconds, family, factor = small_map()
    counts, seconds = counts / 3, seconds / 3  # weak enough for the prior to be the proposal
    mixture = average_spectra(
        family, SoftplusCounts(counts, seconds, 2.0, 2.0, 1.5), factor, THOROUGHNESS["thorough"],
        first_wavenumber=1, least_wavenumber=0.45,
    )  # fmt: skip
    rng, maps = np.random.default_rng(0), []
    for _ in range(1500):
        spectrum = 1.1 ** (4 * rng.integers(-2, 3)), rng.choice([0, 0.9]), rng.exponential(3)
        root = np.linalg.cholesky(dense_prior(links, spectrum) + 1e-9 * np.eye(20))
        maps.append(LEVEL + rng.normal(size=(200, 20)) @ root.T)
    weights = np.exp(log_likelihood(maps := np.concatenate(maps), counts, seconds))
    expected = np.average(2 * relative_rate(maps), 0, weights)
    assert_allclose(mixture.average([each.rate for each in mixture.members]), expected, rtol=0.06)


@pytest.mark.parametrize("burst", [1, 4])
def test_the_dispersion_is_that_of_the_bursts_whatever_the_map(burst):
    rng, graph = np.random.default_rng(0), tf.graphs.lattice((30, 30))
    seconds = rng.exponential(0.3, (900, 20)) * (rng.random((900, 20)) < 0.3)
    rates = 3 * np.exp(np.cos(graph.coordinates / 3).sum(axis=1))[:, None]
    counts = burst * rng.poisson(rates * seconds / burst) * 1.0
    found = block_dispersion(counts, seconds, Diffusion(laplacian((30, 30))), 1.5)
    assert found == pytest.approx(burst, rel=0.12)
