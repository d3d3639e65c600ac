import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score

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
