"""Sampler.observe. test_correlated_exactness.py tests the posterior that follows it."""

import pickle

import numpy as np
import pytest

import tunefield as tf
from tunefield.errors import InputError

GRAPH = tf.graphs.lattice((3, 4))
N_CELLS, N_TRIALS, N_FIRST = 12, 14, 6
MODELS = {
    "shared": {},
    "per-cell": {"noise": "per-cell"},
    "repeats": {"noise": "repeats"},
    "factors": {"factors": 1, "autoregressive": True},
    "poisson": {"likelihood": "poisson"},
    "negative-binomial": {"likelihood": "negative-binomial"},
}


def experiment(kind):
    """Return the responses, design and nuisance of every trial."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(N_CELLS, N_TRIALS, 3) if kind == "own designs" else (N_TRIALS, 3))
    times = np.arange(N_TRIALS)
    nuisance = np.column_stack([np.ones(N_TRIALS), 100 + times])
    responses = 1e4 + rng.normal(size=(N_CELLS, N_TRIALS))
    if kind == "no nuisance":
        nuisance = nuisance[:, :0]
    elif kind == "new run":  # the first column is the sum of the others, and the last starts late
        nuisance = np.column_stack([np.ones(N_TRIALS), times < 9, times >= 9])
    elif kind == "empty cells":
        responses[[2, 7], :N_FIRST] = responses[7] = np.nan
    elif kind in ("holes", "own designs"):
        responses[1:][rng.random((N_CELLS - 1, N_TRIALS)) < 0.5] = np.nan
    elif kind == "later holes":
        responses[[3, 4], 9] = responses[:, 11] = np.nan
    return responses, design, nuisance


def held_by(sampler):
    """Return each cell's G, X'y, residual and degrees, in the user's order and basis."""
    problem = sampler._chain.problem
    data, turn = problem.data, np.eye(3) if problem.rotation is None else problem.rotation
    grams = np.zeros((N_CELLS, 3, 3))
    if data.gram.ndim == 1:
        grams[:] = np.diag(data.gram)
    else:
        rows, columns = np.tril_indices(3)
        grams[:, rows, columns] = grams[:, columns, rows] = data.gram.T
        np.testing.assert_allclose(
            np.einsum("cjk,kc->jc", grams, data.centre), data.score, atol=1e-6
        )
    arrays = turn @ grams @ turn.T, (turn @ data.score).T, data.residual, 2 * (data.shapes - 3)
    return [array[np.argsort(problem.order)] for array in arrays]


def dense_statistics(responses, design, nuisance):
    for values, columns in zip(
        responses, np.broadcast_to(design, (N_CELLS, N_TRIALS, 3)), strict=True
    ):
        seen = ~np.isnan(values)
        absorbed = nuisance[seen] @ np.linalg.pinv(nuisance[seen], rcond=1e-10)
        x, y = (array[seen] - absorbed @ array[seen] for array in (columns, values))
        errors = y - x @ np.linalg.pinv(x, rcond=1e-8) @ y
        yield x.T @ x, x.T @ y, errors @ errors, seen.sum() - np.trace(absorbed)


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize(
    "kind",
    ["plain", "no nuisance", "new run", "empty cells", "holes", "later holes", "own designs"],
)
def test_statistics_are_those_of_all_the_trials(kind, batch):
    responses, design, nuisance = experiment(kind)
    sampler = tf.Sampler(
        responses[:, :N_FIRST], design[..., :N_FIRST, :], GRAPH, nuisance=nuisance[:N_FIRST],
        model=tf.Model(noise="per-cell"), rng=0,
    )  # fmt: skip
    for start in range(N_FIRST, N_TRIALS, batch):
        new = slice(start, start + batch)
        sampler.observe(responses[:, new], design[..., new, :], nuisance=nuisance[new])
        sampler.step()
    expected = zip(*dense_statistics(responses, design, nuisance), strict=True)
    for found, wanted in zip(held_by(sampler), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-5)
    is_shared = kind in ("plain", "no nuisance", "new run")
    assert (sampler._chain.problem.data.gram.ndim == 1) == is_shared


def gratings(n_repeats=3, **settings):
    design = tf.designs.orientation(np.tile([0, 45, 90, 135], n_repeats), unit="deg")
    responses = np.random.default_rng(1).poisson(3, (N_CELLS, len(design))).astype(float)
    return responses, design, tf.Sampler(responses, design, GRAPH, rng=0, **settings)


def draws(sampler, count=3):
    return [sampler.step().coefficients for _ in range(count)]


@pytest.mark.parametrize("name", MODELS)
def test_new_trials_move_only_the_cells_that_got_them(name):
    sampler = gratings(model=tf.Model(smoothing=0.05, **MODELS[name]))[2]
    before = np.mean(draws(sampler, 60)[20:], axis=0)
    state = sampler.state
    angles = np.tile([0, 90, 45, 135], 25)
    tuned = np.random.default_rng(2).poisson(3 + 2.5 * np.cos(np.radians(2 * angles)))
    design = tf.designs.orientation(angles, unit="deg")
    sampler.observe(tuned, design, 5, conditions=angles // 45)
    assert sampler.state.iteration == 60
    np.testing.assert_allclose(sampler.state.coefficients, state.coefficients, atol=1e-12)
    after = np.mean(draws(sampler, 80)[40:], axis=0)
    assert after[5, 0] > (0.7 if "likelihood" in MODELS[name] else 2)
    assert np.median(np.abs(after - before)) < 0.25


@pytest.mark.parametrize("cells", [None, [7, 2]])
@pytest.mark.parametrize("name", MODELS)
def test_a_pickle_goes_on_bit_for_bit_though_the_rig_reuses_its_buffers(name, cells):
    responses, design, sampler = gratings(model=tf.Model(**MODELS[name]))
    twin = gratings(model=tf.Model(**MODELS[name]))[2]
    new = responses[: N_CELLS if cells is None else 2, 0].copy()
    responses[:] = np.nan
    for _ in range(2):
        twin.observe(new, design.matrix[1], cells, conditions=1)
        buffers = new.copy(), design.matrix[1].copy()
        sampler.observe(*buffers, cells, conditions=1)
        buffers[0][:] = buffers[1][:] = 0
        sampler = pickle.loads(pickle.dumps(sampler))
        np.testing.assert_array_equal(draws(sampler), draws(twin))


@pytest.mark.parametrize("solver", ["sweep", "cg", "cholesky"])
def test_every_solver_sees_trials_that_are_added_in_place(solver):
    sampler = gratings(model=tf.Model(smoothing=30.0), solver=solver)[2]
    for level in 0, 0, 4:
        draws(sampler, 5)
        design = np.tile([[1, 0], [-1, 0]], (5000 if level else 1, 1))
        sampler.observe(3 + level * design[:, 0], design, 0)
    assert abs(np.mean(draws(sampler, 60)[40:], axis=0)[0, 0] - 4) < 0.05


def test_replaced_responses_have_a_column_for_each_observed_trial():
    responses, design, sampler = gratings()
    sampler.observe([1, 2], design.matrix[1], [3, 4])
    with pytest.raises(InputError, match="13 trials"):
        sampler.replace_responses(responses)
    whole = np.vstack([design.matrix, design.matrix[1]])
    sampler.replace_responses(
        np.tile(whole @ [2, -1], (N_CELLS, 1)) + 1e-3 * responses[:, [0] * 6 + [1] * 7]
    )
    np.testing.assert_allclose(draws(sampler, 100)[-1], [[2, -1]] * N_CELLS, atol=0.02)


def test_groups_keep_their_labels_and_the_last_goes_on():
    design, model = np.arange(6.0) % 4, tf.Model(autoregressive=True)
    responses = np.random.default_rng(0).normal(size=(N_CELLS, 6))
    sampler = tf.Sampler(responses, design, GRAPH, groups=list("bbbaaa"), model=model)
    for groups in None, "b", "c", None:
        sampler.observe(responses[:, 0], 1.0, groups=groups)
    assert sampler._chain.problem.observations.groups.tolist() == [1, 1, 1, 0, 0, 0, 0, 1, 2, 2]


def test_a_design_of_shown_stimuli_follows_one_with_blanks():
    design = tf.designs.orientation([0, 45, 90, 135, np.nan, 20], unit="deg")
    responses = np.random.default_rng(0).normal(size=(N_CELLS, 6))
    named, spelled = (tf.Sampler(responses, design, GRAPH, rng=0) for _ in range(2))
    with pytest.raises(InputError, match="vary from trial to trial"):
        named.observe(responses[:, 0], design.matrix[1])
    named.observe(responses[:, 0], tf.designs.orientation([45], unit="deg"))
    spelled.observe(responses[:, 0], design.matrix[1], nuisance=[1, 0])
    np.testing.assert_array_equal(draws(named), draws(spelled))


def test_an_exposure_is_needed_once_there_has_been_one():
    sampler = gratings(model=tf.Model(likelihood="poisson"))[2]
    sampler.observe([1, 2], [1, 0], [3, 4], exposure=[0.5, 2])
    exposure = sampler._chain.problem.observations.exposure
    assert exposure[[3, 4], -1].tolist() == [0.5, 2] and (exposure[:, :-1] == 1).all()
    with pytest.raises(InputError, match="have an exposure"):
        gratings(model=tf.Model(likelihood="poisson"), exposure=2)[2].observe(1, [1, 0], 3)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("shared", {"responses": np.ones(5)}, "name them in cells"),
        ("shared", {"responses": np.ones((2, 12)), "design": np.eye(2)}, r"Try responses\.T"),
        ("shared", {"design": np.ones((12, 2))}, r"design\[:, None\]"),
        ("shared", {"design": [1, 0, 0]}, "a row of 2"),
        ("shared", {"design": [1, np.nan]}, "finite"),
        ("shared", {"design": tf.designs.direction([90], unit="deg")}, "same settings"),
        ("shared", {"responses": np.full(12, np.inf)}, "finite"),
        ("shared", {"responses": [1, 2], "cells": [3, 3]}, "cell 3 twice"),
        ("shared", {"responses": [1], "cells": [12]}, "numbered 0 to 11"),
        ("shared", {"nuisance": np.ones((1, 2))}, "a row of 1"),
        ("shared", {"exposure": 2}, "for counts"),
        ("repeats", {}, "needs conditions"),
        ("poisson", {"responses": np.full(12, -1)}, "-1"),
    ],
)
def test_refused_trials_change_nothing(name, arguments, message):
    sampler, twin = (gratings(model=tf.Model(**MODELS[name]))[2] for _ in range(2))
    with pytest.raises(InputError, match=message):
        sampler.observe(**{"responses": np.ones(12), "design": [1, 0]} | arguments)
    np.testing.assert_array_equal(draws(sampler), draws(twin))
