"""One cell's tuning curve, and the chains' traces."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tunefield._util.arrays import Floats, numeric_array, whole_number
from tunefield._util.linalg import of_cells
from tunefield.designs.bases import Basis, Harmonics, Levels, Splines
from tunefield.errors import InputError
from tunefield.plot.canvas import INK, axes, keep_inside, literal, pyplot
from tunefield.plot.maps import with_unit
from tunefield.posterior.contents import coefficient_names
from tunefield.posterior.fit import Fit
from tunefield.tuning import curves
from tunefield.tuning.circular import baseline_weights
from tunefield.tuning.estimates import check_fit
from tunefield.tuning.table import is_gaussian

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OWN = "#c2571a"


def curve(
    fit: Fit,
    cell: int,
    *,
    responses: Any = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one cell's tuning curve and its band, beside least squares and its mean responses.

    For a plain design it draws the coefficients.

    Parameters
    ----------
    cell
        The cell's number, from 0. `fit.cell_numbers` finds it from an id.
    responses
        The (cells, trials) responses that were fitted, or this cell's row of them, to show the
        trials as dots.
    level
        The posterior probability of the band at each point.
    """
    check_fit(fit)
    cell = int(curves.check_cells(fit, whole_number(cell, "cell", minimum=0)))
    is_rate = not is_gaussian(fit) and curves.curve_basis(fit) is not None
    basis = curves.curve_basis(fit) or Levels(coefficient_names(fit), centred=False)
    stimuli = basis.grid()
    fitted = curves.basis_curve(
        fit, basis, stimuli, np.array([cell]), is_rate or is_gaussian(fit), level
    )
    value, low, high = fitted.value[0], fitted.low[0], fitted.high[0]
    gap = basis.rows(stimuli) @ (fit.least_squares[cell] - fit.mean[cell])
    own = _shifted_rates(fit, value, gap) if is_rate else value + gap
    ax = axes(ax)
    if responses is not None:
        ax.plot(*_trials(fit, basis, cell, responses), ".", color="0.7", ms=3, label="trials")
    if fit._means is not None:
        at, errors = curves.positions_on_curve(basis, fit._means.rows), fit._means.errors[cell]
        means = fit._means.means[cell] + _own_baseline(fit, cell)
        style: dict[str, Any] = {"color": _OWN, "ms": 3, "linewidth": 1}
        if isinstance(basis, Levels):  # where least squares is the mean
            ax.errorbar(at + 0.15, own[at.astype(int)], errors, fmt="none", **style)
        else:
            ax.errorbar(at, means, errors, fmt="o", label="mean ± s.e.", **style)
    if isinstance(basis, Levels):
        x = np.arange(len(stimuli))
        ax.vlines(x, low, high, color=INK)
        ax.plot(x, value, "o", color=INK, label="posterior")
        ax.plot(x + 0.15, own, "x", color=_OWN, label="least squares")
        labels = [literal(text if len(text) <= 20 else f"{text[:19]}…") for text in basis.labels]
        ax.set_xticks(x, labels, rotation=40, ha="right")
    else:
        ax.fill_between(stimuli, low, high, color=INK, alpha=0.2, linewidth=0)
        ax.plot(stimuli, value, color=INK, label="posterior")
        ax.plot(stimuli, own, "--", color=_OWN, label="least squares")
        subject = basis.subject if isinstance(basis, Harmonics) else "stimulus"
        subject = subject if isinstance(basis, Harmonics) else fit.metadata.get("feature", subject)
        ax.set_xlabel(with_unit(literal(subject), basis.period))
        if isinstance(basis, Splines) and basis.log:
            ax.set_xscale("log", base=2)
            ax.xaxis.set_major_formatter("{x:g}")
        if basis.period in (180, 360):
            ax.set_xticks(np.linspace(0, basis.period, 5))
    ax.set_title(literal(f"cell {fit.cell_ids[cell]}"))
    height = {"gaussian": "response", "binomial": "probability"}.get(fit.model.likelihood, "rate")
    ax.set_ylabel(height if curves.curve_basis(fit) else "coefficient")
    ax.legend(frameon=False, fontsize="small")
    return keep_inside(ax)


def traces(fit: Fit, *, cells: int = 2) -> "Figure":
    """Draw each chain's draws of the model's numbers, and of a coefficient of some kept cells.

    Chains that have converged overlap, with no drift.
    """
    check_fit(fit)
    series = {name.replace("_", " "): draws for name, draws in fit.trace.items() if draws.ndim == 2}
    name = literal(coefficient_names(fit)[0])
    count = min(whole_number(cells, "cells", minimum=0), len(fit.kept_cells))
    for k in np.linspace(0, len(fit.kept_cells) - 1, count).astype(int):
        cell = literal(str(fit.cell_ids[fit.kept_cells[k]]))
        series[f"cell {cell}\n{name}"] = fit.trace["coefficients"][:, :, k, 0]
    figure, panels = pyplot().subplots(
        len(series), sharex=True, figsize=(7, 1.4 * len(series) + 0.5), layout="constrained"
    )
    for ax, (label, draws) in zip(panels, series.items(), strict=True):
        ax.plot(draws.T, linewidth=0.6, alpha=0.8)
        ax.set_ylabel(label)
    panels[-1].set_xlabel("draw after warm-up")
    figure.align_ylabels()
    return figure


def _shifted_rates(fit: Fit, rates: Floats, shifts: Floats) -> Floats:
    """Return rates or probabilities, moved on the scale of their link."""
    moved = rates * np.exp(np.minimum(shifts, 300))
    return moved / (moved + 1 - rates) if fit.model.likelihood == "binomial" else moved


def _own_baseline(fit: Fit, cell: int) -> float:
    """Return the baseline that goes with a cell's least squares, or 0 if the design has none."""
    if (weights := baseline_weights(fit, None, subtract_blank=False)) is None:
        return 0.0
    gap = of_cells(fit._nuisance.slope, cell) @ (fit.least_squares[cell] - fit.mean[cell])
    return float(weights[fit.mean.shape[1] :] @ (fit.nuisance_mean[cell] - np.nan_to_num(gap)))


def _trials(fit: Fit, basis: Basis, cell: int, responses: Any) -> tuple[Floats, Floats]:
    """Return each trial's position on the curve's axis, and its response."""
    design = fit.design
    if design is None or baseline_weights(fit, None, False) is None or not is_gaussian(fit):
        raise InputError(
            "Trials can be drawn only for Gaussian responses to a design of one stimulus per "
            "trial, with no nuisance but its baseline. Leave responses out."
        )
    observed = numeric_array(responses, "responses")
    if observed.shape not in ((len(design),), (len(fit.mean), len(design))):
        raise InputError(
            f"responses has shape {observed.shape}, but the fit has {len(fit.mean)} cells and "
            f"{len(design)} trials."
        )
    shown = design.matrix.any(axis=1)  # not the blanks
    positions = curves.positions_on_curve(basis, design.matrix[shown])
    offset = 0.15 if isinstance(basis, Levels) else 0
    return positions - offset, (observed if observed.ndim == 1 else observed[cell])[shown]
