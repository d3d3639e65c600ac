"""Spectra, filters and the stationary field, against dense matrices."""

import numpy as np
import pytest

import tunefield as tf
from tunefield.components.stationary import learn_shrinkage
from tunefield.data.observations import check_observations
from tunefield.gmrf.spectra import spectrum_of
from tunefield.mcmc.stacking import Workspace

RNG = np.random.default_rng(0)
GRAPHS = {
    "lattice": tf.graphs.lattice((14, 11)),
    "volume": tf.graphs.lattice((5, 6, 4)),
    "mask": tf.graphs.lattice(RNG.random((14, 13)) < 0.85),
    "scattered": tf.graphs.knn(RNG.random((150, 2)) * 14),
    "thick slices": tf.graphs.lattice((5, 6, 4), spacing=(3, 1, 1.5)),
    "weighted": tf.graphs.lattice((9, 8), weights=np.random.default_rng(1).uniform(0.2, 1.8, 127)),
}
DESIGN = RNG.normal(size=(40, 2)) * [1, 30]


def dense(graph, spectrum, gains):
    """Return the matrix of a filter, or of the covariance that has this spectrum."""
    values, vectors = np.linalg.eigh((graph.operator.T @ graph.operator).toarray())
    order = np.argsort(spectrum.frequencies[1:]) + 1
    at_values = np.interp(np.sqrt(abs(values)), spectrum.frequencies[order], gains[order])
    centring = np.eye(len(values)) - 1 / len(values)
    return centring @ (vectors * at_values) @ vectors.T @ centring + gains[0] / len(values)


@pytest.mark.parametrize("name", GRAPHS)
def test_filters_and_band_powers_match_the_eigenbasis(name):
    graph = GRAPHS[name]
    spectrum, maps = (
        spectrum_of(graph, 2),
        np.random.default_rng(1).normal(size=(11, graph.n_cells)),
    )
    gains = 1 / (1 + 3 * spectrum.frequencies**2)
    np.testing.assert_allclose(
        spectrum.filter(gains, maps), maps @ dense(graph, spectrum, gains), atol=5e-3
    )
    powers = [np.diag(maps @ dense(graph, spectrum, band) @ maps.T) for band in spectrum.windows]
    np.testing.assert_allclose(spectrum.power(maps), np.transpose(powers), rtol=0.03, atol=0.05)
    assert spectrum.counts.sum() == pytest.approx(graph.n_cells, rel=0.05)


@pytest.mark.parametrize("noise", ["even", "uneven", "holes"])
@pytest.mark.parametrize("name", ["lattice", "mask", "scattered", "weighted"])
def test_the_posterior_is_that_of_the_dense_gaussian_process(name, noise):
    graph, rng = GRAPHS[name], np.random.default_rng(2)
    truth = np.sin(graph.coordinates[:, :2] / 2) / [2, 60]
    sds = np.where(rng.random((graph.n_cells, 1)) < (0.2 if noise == "uneven" else 0), 4, 1.0)
    responses = truth @ DESIGN.T + sds * rng.normal(size=(graph.n_cells, 40))
    responses[40 : 46 if noise == "holes" else 40] = np.nan
    model = tf.Model(stationary=True, gain_slope=0.3)
    field = Workspace(check_observations(responses, DESIGN), graph, 1).field(model, False)
    assert (field.excess is None) == (noise == "even")
    fit, gains = tf.fit(responses, DESIGN, graph, model=model, rng=0), field.frame.gains
    covariance = dense(graph, field.spectrum, field.noise)
    covariance += 0 if field.excess is None else np.diag(field.excess)
    inverse = np.linalg.inv(field.frame.basis)
    for axis, signal in enumerate(field.signal):
        prior = dense(graph, field.spectrum, signal)
        smoother = gains[:, None] * np.linalg.solve(prior + covariance, prior).T
        mean, sd = smoother @ (field.frame.centre[axis] / gains), np.diag(smoother @ covariance)
        sd = np.sqrt(gains * sd)
        assert np.abs((fit.mean @ inverse[axis] - mean) / sd).max() < 0.15
        for found in (
            np.sqrt(inverse[axis] @ fit.covariance @ inverse[axis]),
            (fit.draws() @ inverse[axis]).std(0),
        ):
            assert np.median(found / sd) == pytest.approx(1, abs=0.1)
            assert np.abs(np.log(found / sd)).max() < 0.4


def test_a_band_of_signal_is_found_and_the_rest_is_shrunk():
    signal, counts, noise = np.array([0, 0, 0, 9, 9, 0, 0, 0.0]), np.full(8, 400), np.arange(1, 9.0)
    shrinkage = 1 / (1 + np.exp(-learn_shrinkage(np.array([signal + noise, noise]), counts, noise)))
    np.testing.assert_allclose(shrinkage, [signal / (signal + noise), 0 * noise], atol=0.09)


def test_vessels_that_chance_to_follow_the_design_stay_out_of_the_map_with_a_noise_area():
    graph, rng = tf.graphs.lattice((48, 48)), np.random.default_rng(0)
    truth, design = np.sin(graph.coordinates / 7) / 4, rng.normal(size=(40, 2))
    across, along = np.tile(graph.coordinates, 2), np.tile(graph.coordinates[:, ::-1], 2)
    vessels = np.exp(-((across - [14, 14, 33, 33] - 6 * np.sin(along / 7)) ** 2))
    pulses = rng.normal(size=(4, 40)) + 0.3 * design.sum(axis=1)
    responses = truth @ design.T + rng.normal(size=(48**2, 40)) + 6 * vessels @ pulses
    models = (tf.Model(stationary=True, calibrated=True, noise_area=area) for area in (1, 25))
    errors = [np.std(tf.fit(responses, design, graph, model=m, rng=0).mean - truth) for m in models]
    assert errors[1] < 0.85 * errors[0]
