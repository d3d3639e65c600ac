"""An estimator for pipelines, searches and cross-validation. It needs scikit-learn 1.6."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

from tunefield._util.arrays import Floats, Seed, numeric_array
from tunefield._util.labelled import axis_labels
from tunefield.components import registry
from tunefield.designs import Design
from tunefield.errors import InputError
from tunefield.fitting import fit
from tunefield.graphs import Graph, from_edges
from tunefield.model import Model

__all__ = ["TuningRegressor"]


class TuningRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`tf.fit` as a regression with one target per cell. Samples are trials, so y is transposed.

    Parameters
    ----------
    graph
        Which targets are neighbours; or a function of their number, such as `tf.graphs.chain`.
        With None, no target has a neighbour.
    model
        A `Model`, or "auto" to choose one from the training data. A search can set a Model's
        fields, as in `model__smoothing`.
    fit_intercept
        Whether each cell has a baseline of its own, which is not smoothed.
    effort, draws, warmup, chains, threads
        As for `tf.fit`.
    random_state
        A seed, a Generator or a RandomState.

    Attributes
    ----------
    coef_
        (cells, m) posterior mean of the coefficients.
    intercept_
        (cells,) posterior mean of the baselines, or zeros.
    posterior_
        The whole `Fit`.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if it had any.

    Examples
    --------
    >>> import tunefield as tf
    >>> from tunefield.estimator import TuningRegressor
    >>> sim = tf.simulate.orientation_map(6, rng=0)
    >>> regressor = TuningRegressor(sim.graph, effort="quick", random_state=0)
    >>> mean, sd = regressor.fit(sim.design, sim.responses.T).predict([[1, 0]], return_std=True)
    >>> sd.shape
    (1, 36)
    """

    # For estimators that were pickled before these existed.
    effort: Literal["quick", "standard", "thorough"] = "standard"
    _is_single = False

    def __init__(
        self,
        graph: Graph | Callable[[int], Graph] | None = None,
        *,
        model: Model | Literal["auto"] = "auto",
        fit_intercept: bool = True,
        effort: Literal["quick", "standard", "thorough"] = "standard",
        draws: int | None = None,
        warmup: int | None = None,
        chains: int | None = None,
        threads: int | None = None,
        random_state: Seed | np.random.RandomState = None,
    ) -> None:
        self.graph = graph
        self.model = model
        self.fit_intercept = fit_intercept
        self.effort = effort
        self.draws = draws
        self.warmup = warmup
        self.chains = chains
        self.threads = threads
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Fit the (trials, m) design X to the (trials, cells) responses y, NaN where missing.

        y may be (trials,) for one cell. groups is (trials,), each trial's repeat or run.
        """
        design, responses = self._checked(X, y)
        self._is_single = responses.ndim == 1
        responses = responses.reshape(len(design), -1)
        graph = from_edges([], responses.shape[1]) if self.graph is None else self.graph
        seed = self.random_state
        posterior = fit(
            responses.T,
            Design(design, names=tuple(getattr(self, "feature_names_in_", ()))),
            graph(responses.shape[1]) if callable(graph) else graph,
            nuisance=self._baseline(design),
            groups=groups,
            model=self.model,
            effort=self.effort,
            draws=self.draws,
            warmup=self.warmup,
            chains=self.chains,
            threads=self.threads,
            rng=int(seed.randint(2**31 - 1)) if isinstance(seed, np.random.RandomState) else seed,
            progress=False,
        )
        if posterior.stopped_early:
            raise KeyboardInterrupt  # or a search would go on, and score a partial fit
        if not self._is_single and (ids := axis_labels(y, 1)):
            posterior.metadata["cell_ids"] = ids
        self.posterior_ = posterior
        cells = 0 if self._is_single else slice(None)
        self.coef_ = posterior.mean[cells]
        self.intercept_ = posterior.nuisance_mean.sum(axis=1)[cells]  # of one column, or of none
        return self

    @overload
    def predict(self, X: ArrayLike, return_std: Literal[False] = False) -> Floats: ...
    @overload
    def predict(self, X: ArrayLike, return_std: Literal[True]) -> tuple[Floats, Floats]: ...
    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Return the (trials, cells) expected responses to the (trials, m) design X.

        With return_std, also return their posterior sd, which leaves out a new trial's own noise.
        """
        check_is_fitted(self)
        design = self._validated(X, reset=False, dtype=np.float64)
        cells = 0 if self._is_single else slice(None)
        expected = self.posterior_.predict(design, nuisance=self._baseline(design))[cells].T
        return (expected, self._sds(design)[cells].T) if return_std else expected

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R², averaged over cells. Each is scored on its responses that are not NaN."""
        responses, expected = numeric_array(y, "y"), self.predict(X)
        if responses.shape != expected.shape or not np.isnan(responses).any():
            return float(r2_score(responses, expected, sample_weight=sample_weight))
        weights = np.ones(len(expected)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            r2_score(own[seen], ours[seen], sample_weight=weights[seen])
            for own, ours in zip(*np.atleast_2d(responses.T, expected.T), strict=True)
            if np.count_nonzero(seen := ~np.isnan(own)) > 1
        ]
        return float(np.mean(scores))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, and if deep, a Model's fields as `model__FIELD`."""
        params = super().get_params(deep)
        if deep and isinstance(self.model, Model):
            params |= {f"model__{f.name}": getattr(self.model, f.name) for f in fields(Model)}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Any `model__FIELD` goes into a copy of the Model."""
        nested = [name for name in params if name.startswith("model__")]
        changes = {name.removeprefix("model__"): params.pop(name) for name in nested}
        super().set_params(**params)
        if unknown := changes.keys() - {field.name for field in fields(Model)}:
            raise InputError(f"A Model has no field {min(unknown)!r}.")
        if changes:
            if not isinstance(self.model, Model):
                raise InputError(f"{nested[0]} needs model=tf.Model(...), not {self.model!r}.")
            self.model = replace(self.model, **changes)
        return self

    def _validated(self, X: Any, *targets: Any, **options: Any) -> Any:
        if len({type(name) is str for name in getattr(X, "columns", ())}) > 1:
            X = numeric_array(X, "X")  # scikit-learn refuses headings that are partly text
        try:
            return validate_data(self, X, *targets, **options)
        except ValueError as error:
            raise InputError(str(error)) from None

    def _checked(self, X: Any, y: Any) -> tuple[Floats, Floats]:
        if isinstance(y, np.ma.MaskedArray):
            y = numeric_array(y, "y")
        of_design = {"dtype": np.float64, "ensure_min_samples": 1 + bool(self.fit_intercept)}
        of_responses = {"ensure_2d": False, "ensure_all_finite": "allow-nan", "dtype": "numeric"}
        design, responses = self._validated(X, y, validate_separately=(of_design, of_responses))
        if len(responses) != len(design):
            raise InputError(
                f"X has shape {design.shape} and y has {responses.shape}, but they must be "
                "(trials, m) and (trials, cells). Here, unlike in tf.fit, trials come first."
            )
        return design, responses

    def _sds(self, design: Floats) -> Floats:
        """Return (cells, trials) sds, for a linear predictor whose posterior is Gaussian."""
        mean, covariance = self.posterior_.joint_moments()
        rows = np.ones((len(design), mean.shape[1]))
        rows[:, : design.shape[1]] = design
        sds = np.sqrt(
            np.einsum("cjk,tjk->ct", covariance, rows[:, :, None] * rows[:, None]).clip(0)
        )
        family = registry.family(self.posterior_.model)
        if not family.is_counts:
            return sds
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        centre = mean @ rows.T
        middle = family.inverse_link(centre.copy())  # which overwrites its argument
        moments = np.zeros((2, *sds.shape))
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            gaps = family.inverse_link(centre + node * sds) - middle
            moments += weight * np.array([gaps, gaps**2])
        return np.sqrt((moments[1] - moments[0] ** 2).clip(0))

    def _baseline(self, design: Any) -> Floats | None:
        return np.ones((len(design), 1)) if self.fit_intercept else None
