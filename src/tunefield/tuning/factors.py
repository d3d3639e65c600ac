"""One feature of a product design, as a fit of its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from tunefield._util.arrays import Floats, one_of
from tunefield._util.linalg import chunks
from tunefield.data.repeats import StimulusMeans
from tunefield.designs.bases import Product
from tunefield.designs.design import Design
from tunefield.errors import InputError
from tunefield.posterior.contents import standard_deviations
from tunefield.posterior.fit import Fit
from tunefield.posterior.nuisance import NuisancePosterior
from tunefield.tuning import estimates

_OF_THE_WHOLE = ("tests", "answers", "layout")  # metadata that does not hold for one feature


def factor(fit: Fit, name: str, *, at: Any = None) -> Fit:
    """Return the posterior of the tuning to one feature of a product design.

    Every summary, test and plot takes the result, as if that feature alone had been fitted.

    Parameters
    ----------
    fit
        A fit with a design from `tf.designs.product`.
    name
        The feature.
    at
        A value of the other feature. By default the tuning is averaged over that.

    Examples
    --------
    >>> import numpy as np
    >>> import tunefield as tf
    >>> angles = tf.designs.orientation([0, 60, 120] * 8, unit="deg")
    >>> sizes = tf.designs.categories(["small", "large"] * 12)
    >>> design = tf.designs.product(angles, sizes, names=["orientation", "size"])
    >>> responses = np.random.default_rng(0).normal(size=(9, 24))
    >>> fit = tf.fit(responses, design, tf.graphs.chain(9), model=tf.Model(), rng=0)
    >>> tf.tuning.factor(fit, "orientation", at="large").mean.shape
    (9, 2)
    """
    estimates.check_fit(fit)
    design = fit.design
    if design is None or not isinstance(basis := design.basis, Product):
        raise InputError("The fit has no features to pick from. Use tf.designs.product.")
    one_of(name, "name", basis.labels)
    own = basis.labels.index(name)
    other = np.zeros(len(basis.centres[1 - own]))
    if at is not None:
        if np.size(at) != 1:
            raise InputError(f"at must be one value of {basis.labels[1 - own]}, not {at!r}.")
        other = basis.factors[1 - own].rows(np.ravel(at))[0] - basis.centres[1 - own]
    rows, level = basis.section(own, other)
    matrix = design.matrix[:, basis.columns(own)] + basis.centres[own]
    chosen = basis.factors[own]
    covariance = rows @ fit.covariance @ rows.T
    evidence = fit._evidence
    if evidence is not None:
        sums, spread, variances = evidence.of(rows)
        gram: Any = np.linalg.inv(spread)
        evidence = replace(
            evidence, estimate=sums, gram=gram, variances=variances, slopes=np.empty(0)
        )
    sd = standard_deviations(covariance)
    return replace(
        fit,
        mean=fit.mean @ rows.T,
        covariance=covariance,
        least_squares=fit.least_squares @ rows.T,
        trace=fit.trace | {"coefficients": fit.trace["coefficients"] @ rows.T},
        design=replace(
            design,
            matrix=matrix * design.matrix.any(axis=1, keepdims=True),
            names=chosen.names,
            period=chosen.period,
            basis=chosen,
        ),
        metadata={key: each for key, each in fit.metadata.items() if key not in _OF_THE_WHOLE}
        | {"feature": name},
        _nuisance=_nuisance(fit, design, rows, level, covariance),
        _scores=_scores(fit._scores, fit.sd, rows, sd),
        _few_scores=_scores(fit._few_scores, fit.sd, rows, sd),
        _evidence=evidence,
        _means=_means(fit, basis, own, None if at is None else other, level),
    )


def features(fit: Fit) -> dict[str, Fit]:
    """Return the `factor` of each feature, or nothing if the design is no product."""
    basis = getattr(fit.design, "basis", None)
    return {name: factor(fit, name) for name in basis.labels} if isinstance(basis, Product) else {}


def _scores(scores: Any, old_sd: Floats, rows: Floats, sd: Floats) -> Any:
    if scores is None:
        return None
    out = np.empty((len(scores), *sd.shape), scores.dtype)
    for part in chunks(len(sd), scores[:, 0].size):
        found = (scores[:, part] * old_sd[part]) @ rows.T / np.maximum(sd[part], 1e-300)
        out[:, part] = found if out.dtype.kind == "f" else np.rint(found.clip(-32767, 32767))
    return out


def _nuisance(
    fit: Fit, design: Design, rows: Floats, level: Floats, covariance: Floats
) -> NuisancePosterior:
    """Return the nuisance given the feature's coefficients, with level·β added to the baseline."""
    old = fit._nuisance
    added = np.outer(np.array(design.nuisance_names) == "baseline", level)
    moves = added - old.slope
    cross = moves @ fit.covariance @ rows.T
    slope = cross @ np.linalg.pinv(covariance, hermitian=True)
    left = moves @ fit.covariance @ moves.mT - slope @ cross.mT
    left += old.scale[:, None, None] * old.covariance
    return NuisancePosterior(old.mean + fit.mean @ added.T, -slope, left, np.ones(len(left)))


def _means(
    fit: Fit, basis: Product, own: int, other: Floats | None, level: Floats
) -> StimulusMeans | None:
    """Return the means at each value of a feature: at one value of the other, or over all."""
    if (whole := fit._means) is None:
        return None
    is_used: Any = np.ones(len(whole.rows), bool)
    if other is not None:
        is_used = np.isclose(whole.rows[:, basis.columns(1 - own)], other).all(axis=1)
    if not is_used.any():
        return None
    rows = whole.rows[is_used][:, basis.columns(own)] + basis.centres[own]
    rows, labels = np.unique(rows.round(9), axis=0, return_inverse=True)
    shares = np.eye(len(rows))[labels.ravel()] / np.bincount(labels.ravel())
    means = whole.means[:, is_used] @ shares - np.nan_to_num(fit.least_squares @ level)[:, None]
    errors = np.sqrt(whole.errors[:, is_used] ** 2 @ shares**2)
    return StimulusMeans(rows, means.astype(np.float32), errors.astype(np.float32))
