import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import tunefield as tf
from tunefield.estimator import TuningRegressor

pytestmark = pytest.mark.filterwarnings("ignore::tunefield.FitWarning")

SIM = tf.simulate.orientation_map((12, 12), noise_sd=1.0, rng=0)
X, Y = SIM.design, SIM.responses.T + np.arange(144)  # every cell has its own baseline


def regressor(**changes):
    settings = {"model": tf.Model(), "draws": 200, "warmup": 100, "chains": 1, "random_state": 0}
    return TuningRegressor(SIM.graph, **settings | changes)


@pytest.mark.parametrize("intercept", [True, False])
def test_without_smoothing_it_is_linear_regression(intercept):
    responses = Y if intercept else SIM.responses.T
    ours = regressor(model=tf.Model(smoothing=0), fit_intercept=intercept, draws=2000)
    theirs = LinearRegression(fit_intercept=intercept).fit(X, responses)
    ours.fit(X, responses)
    tolerance = 5 * ours.posterior_.sd.max() / np.sqrt(2000)  # Monte Carlo error
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=tolerance)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=tolerance)
    np.testing.assert_allclose(ours.predict(X[:3]), theirs.predict(X[:3]), atol=tolerance)


def test_a_grid_search_prefers_smoothing_on_a_smooth_map():
    models = [tf.Model(smoothing=0), tf.Model()]
    error = "neg_mean_squared_error"
    search = GridSearchCV(regressor(), {"model": models}, cv=2, scoring=error).fit(X, Y)
    assert search.best_params_["model"] == tf.Model()
    plain = cross_val_score(LinearRegression(), X, Y, cv=2, scoring=error).mean()
    assert search.best_score_ > plain


def test_misuse_is_explained():
    with pytest.raises(NotFittedError):
        regressor().predict(X)
    with pytest.raises(tf.InputError, match="trials come first"):
        regressor().fit(X, Y.T)


def test_scikit_learns_checks():
    estimator = regressor().set_params(graph=tf.graphs.chain, draws=20, warmup=20)
    results = check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) >= 50


def test_a_search_sets_the_fields_of_the_model():
    search = GridSearchCV(regressor(draws=30, warmup=30), {"model__smoothing": [0, 3, 1e4]}, cv=2)
    assert search.fit(X, Y).best_estimator_.posterior_.model == tf.Model(smoothing=3)
    with pytest.raises(tf.InputError, match=r"needs model=tf\.Model"):
        regressor(model="auto").set_params(model__edge="student")
    with pytest.raises(tf.InputError, match="no field 'edges'"):
        regressor().set_params(model__edges="student")


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_the_sd_is_that_of_the_posterior_draws(likelihood):
    counts = np.random.default_rng(0).poisson(3 * np.exp(X @ SIM.truth.T / 2))
    fitted = regressor(model=tf.Model(likelihood=likelihood), draws=1000).fit(X + 1, counts)
    draws = fitted.posterior_.draws(nuisance=True) @ np.column_stack([X[:3], np.ones(3)]).T
    expected = (np.exp(draws) if likelihood == "poisson" else draws).std(axis=0).T
    np.testing.assert_allclose(fitted.predict(X[:3], return_std=True)[1], expected, rtol=0.15)


def test_names_and_groups_reach_the_fit_through_a_search():
    design = pd.DataFrame(X, columns=["cos", "sin"])
    responses, runs = pd.DataFrame(Y).add_prefix("roi"), np.arange(len(X)) % 4
    with sklearn.config_context(enable_metadata_routing=True):
        asking = regressor(draws=20, warmup=5).set_fit_request(groups=True)
        search = GridSearchCV(asking, {"model__edge": ["laplace"]}, cv=GroupKFold(2))
        fitted = search.fit(design, responses, groups=runs).best_estimator_
    assert fitted.posterior_.design.names == tuple(fitted.feature_names_in_) == ("cos", "sin")
    assert fitted.posterior_.cell_ids[7] == "roi7"
    np.testing.assert_array_equal(fitted.posterior_.design.groups, runs)
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(design[["sin", "cos"]])


def test_missing_responses_are_not_scored():
    fitted, holed = regressor(draws=20).fit(X, Y), Y.copy()
    holed[:5] = np.nan
    assert fitted.score(X, holed) == pytest.approx(fitted.score(X[5:], Y[5:]))
