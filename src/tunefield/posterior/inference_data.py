"""A fit's draws by chain and in order, as ArviZ takes them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats, cell_numbers
from tunefield.errors import InputError
from tunefield.posterior.contents import (
    FEW_SCORES_UNIT,
    Contents,
    coefficient_names,
    joint_slot,
)
from tunefield.posterior.labels import cell_ids


def to_arviz(fit: Contents, cells: Any) -> Any:
    """Return what `Fit.to_arviz` describes."""
    try:
        import arviz
        import xarray
    except ImportError:
        raise InputError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
    has_joint = fit._scores is not None or fit._few_scores is not None
    if cells is None and (len(fit.kept_cells) or not has_joint):
        cells = fit.kept_cells
    chosen = cell_numbers(cells, len(fit.mean), "cells")
    draws, coefficients = _ordered_draws(fit, chosen)
    variables = {"coefficients": (("chain", "draw", "cell", "coefficient"), coefficients)}
    variables = variables if len(chosen) else {}
    fixed = {}
    for name, values in fit.trace.items():
        if values.ndim == 2 and np.ptp(values, axis=1).any():
            variables[name] = (("chain", "draw"), values[:, draws])  # type: ignore[assignment]
        elif values.ndim == 2:  # it has no R-hat
            fixed[name] = (("chain",), values[:, 0]) if np.ptp(values) else ((), values[0, 0])
    coordinates = {
        "chain": np.arange(len(coefficients)),
        "draw": draws,
        "cell": cell_ids(fit)[chosen],
        "coefficient": list(coefficient_names(fit)),
    }
    facts = {"inference_library": "tunefield", "uncertainty": fit.uncertainty}
    groups = {"posterior": xarray.Dataset(variables, coordinates, facts)}
    if fixed:
        groups["constant_data"] = xarray.Dataset(fixed)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)  # type: ignore[arg-type, unused-ignore]
    return xarray.DataTree.from_dict(groups)


def _ordered_draws(fit: Contents, cells: NDArray[np.intp]) -> tuple[NDArray[np.intp], Floats]:
    """Return the numbers of the draws that these cells have, and (chain, draw, cells, m) values."""
    n_chains, n_draws = fit.trace["noise_sd"].shape
    if np.isin(cells, fit.kept_cells).all():
        order = np.argsort(fit.kept_cells)
        places = order[np.searchsorted(fit.kept_cells, cells, sorter=order)]
        return np.arange(n_draws), fit.trace["coefficients"][:, :, places]
    scores, unit = (fit._few_scores, FEW_SCORES_UNIT) if fit._scores is None else (fit._scores, 1)
    if scores is None:
        raise InputError(
            f"This map is too large to keep draws of all its {len(fit.mean):,} cells. Fit again, "
            "and name the cells that you need in keep."
        )
    capacity = len(scores) // n_chains
    held = {joint_slot(number, capacity): number for number in range(n_draws)}
    numbers = np.array([held[slot] for slot in range(capacity)])
    values = fit.mean[cells] + scores[:, cells] * (fit.sd[cells] / unit)
    return np.sort(numbers), values.reshape(n_chains, capacity, len(cells), -1)[
        :, numbers.argsort()
    ]
