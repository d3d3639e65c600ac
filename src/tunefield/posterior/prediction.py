"""Expected responses to new trials."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, finite_array
from tunefield._util.labelled import column_labels
from tunefield._util.linalg import chunks, lower_factors
from tunefield._util.memory import require_memory
from tunefield.components import registry
from tunefield.designs import Design
from tunefield.designs.bases import Harmonics
from tunefield.errors import InputError
from tunefield.posterior.contents import Contents, coefficient_names

_DRAWS = 500
_NORMAL_PAIRS = 64
_WIDEST_NORMAL = 1.5  # the sd of a log rate beyond which its upper tail is much shorter than normal


def predict(fit: Contents, design: Any, nuisance: Any) -> Floats:
    """Return what `Fit.predict` describes."""
    n_given = fit.nuisance_mean.shape[1] - fit.settings.get("added_baseline", False)
    if isinstance(design, Design):
        _check_meaning(fit, design)
        if nuisance is None and design.nuisance is not None and n_given:
            nuisance = _matching_columns(fit, design.nuisance, design, n_given)
        labels, design = tuple(design.names), design.matrix
    else:
        labels = column_labels(design)
    if sorted(labels) == sorted(names := coefficient_names(fit)):
        design = finite_array(design, "design")[..., [labels.index(name) for name in names]]
    blocks = [_rows(fit.mean, design, "design")]
    n_cells, n_trials = len(fit.mean), blocks[0].shape[-2]
    task = f"Predicting {n_trials:,} trials of {n_cells:,} cells"
    require_memory(16.0 * n_cells * n_trials, task, "Predict fewer trials at a time.")
    if nuisance is not None:
        blocks.append(_rows(fit.nuisance_mean[:, :n_given], nuisance, "nuisance"))
        if blocks[1].shape[-2] != n_trials:
            raise InputError(
                f"nuisance has {blocks[1].shape[-2]} trials, but design has {n_trials}. Give one "
                "row of nuisance per trial."
            )
    if not registry.family(fit.model).is_counts:
        return np.asarray(sum(map(_product, (fit.mean, fit.nuisance_mean[:, :n_given]), blocks)))
    if nuisance is None:
        blocks.append(np.tile(_count_baseline(fit), (n_trials, 1)))
    elif n_given < fit.nuisance_mean.shape[1]:
        blocks.append(np.ones((n_trials, 1)))
    shape = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    rows = np.concatenate([np.broadcast_to(b, (*shape, b.shape[-1])) for b in blocks], axis=-1)
    if rows.ndim == 3:
        return mean_responses(fit, np.arange(n_cells), rows)
    rows, repeats = np.unique(rows, axis=0, return_inverse=True)
    return mean_responses(fit, np.arange(n_cells), rows)[:, repeats.ravel()]


def mean_responses(fit: Any, cells: NDArray[np.intp], rows: Floats) -> Floats:
    """Return a count Fit's (cells, trials) posterior mean rates, or probabilities.

    rows is (trials, m + k), or one such for each cell. The mean is over draws, because a rate
    that no spike bounds from below is far from log-normal. The known mean of the linear predictor
    is a control variate.
    """
    inverse_link = registry.family(fit.model).inverse_link
    result = np.empty((len(cells), rows.shape[-2]))
    for some in chunks(len(cells), _DRAWS * rows.shape[-1]):
        mean = np.hstack([fit.mean[cells[some]], fit.nuisance_mean[cells[some]]])
        draws = _deviations(fit, cells[some], mean)
        for part in chunks(rows.shape[-2], draws[:, 0].size):
            own = rows[part] if rows.ndim == 2 else rows[some, part]
            offsets = own @ draws
            if not _has_draws(fit):
                offsets *= _WIDEST_NORMAL / np.maximum(
                    offsets.std(2, keepdims=True), _WIDEST_NORMAL
                )
            values = inverse_link(np.minimum(offsets + _product(mean, own)[..., None], 300))
            error, plain = offsets.mean(axis=2), values.mean(axis=2)
            offsets -= error[..., None]
            squares = np.einsum("ctd,ctd->ct", offsets, offsets)
            slopes = np.einsum("ctd,ctd->ct", offsets, values) / np.maximum(squares, 1e-300)
            result[some, part] = np.clip(plain - slopes * error, values.min(2), values.max(2))
    return result


def _has_draws(fit: Contents) -> bool:
    return fit._scores is not None or fit._few_scores is not None


def _deviations(fit: Any, cells: NDArray[np.intp], mean: Floats) -> Floats:
    """Return (cells, m + k, draws) draws less their mean. A fit with none gets normal ones."""
    if _has_draws(fit):
        return (fit.draws(cells, size=_DRAWS, nuisance=True) - mean).transpose(1, 2, 0).copy()
    normal: Any = np.random.default_rng(0).standard_normal(
        (mean.shape[1], _NORMAL_PAIRS + mean.shape[1])
    )
    normal = np.linalg.solve(np.linalg.cholesky(normal @ normal.T / normal.shape[1]), normal)
    return lower_factors(fit.joint_moments(cells)[1]) @ np.hstack([normal, -normal])


def _rows(coefficients: Floats, columns: Any, name: str) -> Floats:
    n_cells, width = coefficients.shape
    rows = finite_array(columns, name)
    if rows.ndim == 1 and width == 1:
        rows = rows[:, None]
    if rows.ndim < 2 or rows.shape[-1] != width or rows.shape[:-2] not in ((), (n_cells,)):
        raise InputError(
            f"{name} has shape {rows.shape}, but this fit needs (trials, {width}), or "
            f"({n_cells}, trials, {width}) for one per cell."
        )
    return rows


def _product(coefficients: Floats, rows: Floats) -> Floats:
    return coefficients @ rows.T if rows.ndim == 2 else np.einsum("ctm,cm->ct", rows, coefficients)


def _check_meaning(fit: Contents, design: Design) -> None:
    """Refuse columns that stand for other stimuli than the fitted ones, such as other knots."""
    fitted = None if fit.design is None else fit.design.basis
    if fitted is None or design.basis is None:
        return
    same_harmonics = isinstance(fitted, Harmonics) and fitted.names == getattr(
        design.basis, "names", 0
    )
    if design.basis != fitted and not same_harmonics:
        raise InputError(
            f"The design's columns are {design.basis}, but the fit's are {fitted}. Make the design "
            "as the fitted one was made, or give the stimuli to tf.tuning.curve."
        )


def _matching_columns(fit: Contents, columns: Floats, design: Design, count: int) -> Floats:
    """Return a design's nuisance columns in the fit's order, with zeros for those it lacks."""
    names = () if fit.design is None else tuple(fit.design.nuisance_names)
    fitted, added = names[:count], names[count:]
    numbered = all(name.startswith("nuisance") for name in fitted)
    if numbered or len(fitted) != count:
        has_added = added and tuple(design.nuisance_names) == names
        return columns[:, :count] if has_added else columns
    matched = np.zeros((len(columns), len(fitted)))
    for name, column in zip(design.nuisance_names, columns.T, strict=True):
        if name in fitted:
            matched[:, fitted.index(name)] = column
        elif column.any() and name not in added:
            raise InputError(
                f"The design has the nuisance column {name!r}, which the fit has not seen. Give "
                "design.matrix to predict the tuning alone, or give nuisance yourself."
            )
    return matched


def _count_baseline(fit: Contents) -> Floats:
    """Return the (k,) nuisance row of a cell's baseline, without which a rate means nothing."""
    n_nuisance, design = fit.nuisance_mean.shape[1], fit.design
    if not n_nuisance or fit.settings.get("added_baseline", False):
        return (np.arange(n_nuisance) == n_nuisance - 1).astype(np.float64)
    if design is not None and design.nuisance is not None:
        if "baseline" in design.nuisance_names:
            return np.eye(n_nuisance)[design.nuisance_names.index("baseline")]
        if not np.ptp(design.nuisance, axis=0).any():
            return design.nuisance[0]
    raise InputError(
        f"A rate depends on the fit's {n_nuisance} nuisance columns too. Give their values on "
        "these trials as nuisance."
    )
