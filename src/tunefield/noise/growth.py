"""Noise that grows with the response, as that of spikes does.

Such a cell is noisiest on the stimuli that it prefers, and those differ from cell to cell. So its
variance on a trial is taken as its mean variance times 1 + slope·(fitted response less its mean).
"""

from dataclasses import replace

import numpy as np

from tunefield._util.arrays import Floats
from tunefield._util.linalg import chunks, stride
from tunefield.data.residuals import fitted_basis, orthonormal, residual_rows, stimulus_labels
from tunefield.noise.measurement import Noise

_MOST_COEFFICIENTS, _SAMPLE_VALUES = 40, 100_000
_SLIGHT, _CLEAR = 0.1, 4  # the variance's mean relative change, and its standard errors


def growth_of(noise: Noise) -> tuple[Floats, Floats] | None:
    """Return `Evidence.slopes` and `Evidence.sandwiches`, if the noise clearly grows."""
    data, statistics = noise.observations, noise.statistics
    cells = np.flatnonzero(statistics.rank == data.n_coefficients)
    is_shared = data.design.ndim == data.nuisance.ndim == 2
    is_white = noise.autocorrelations is None and noise.source != "neighbours"
    if not (is_shared and is_white and len(cells) > 1) or data.n_coefficients > _MOST_COEFFICIENTS:
        return None
    cells = cells[:: stride(len(cells), max(_SAMPLE_VALUES // data.n_trials, 64))]
    is_seen = np.isfinite(data.responses[cells]).any(axis=0)
    labelled = replace(data, conditions=stimulus_labels(data).astype(np.int32))
    basis = fitted_basis(labelled, is_seen, 0, repeats=True)[0]
    others, design = orthonormal(data.nuisance * is_seen[:, None]), data.design * is_seen[:, None]
    design = design - others @ (others.T @ design)
    room = np.maximum(1 - np.sum(basis**2, axis=1), 0) * is_seen

    def regress(part: slice | np.ndarray) -> tuple[Floats, Floats]:
        """Return the slopes of squared residuals on fitted responses, and the latter's sds."""
        left = residual_rows(data, statistics, part)
        weights, left = np.isfinite(left) * room, np.nan_to_num(left)
        squares = (left - left @ basis @ basis.T) ** 2 * (weights > 0)
        total = weights.sum(axis=1) + 1e-300
        fitted = statistics.least_squares[part] @ design.T
        fitted -= (np.sum(weights * fitted, axis=1) / total)[:, None]
        spread = np.sum(weights * fitted**2, axis=1) / total
        shares = squares / (squares.sum(axis=1, keepdims=True) + 1e-300)
        return np.sum(shares * fitted, axis=1) / np.where(spread, spread, np.inf), np.sqrt(spread)

    changes = np.multiply(*regress(cells))
    if not changes.mean() > max(_SLIGHT, _CLEAR * changes.std() / np.sqrt(len(cells))):
        return None
    slopes = np.concatenate([regress(part)[0] for part in chunks(*data.responses.shape)])
    sizes = np.linalg.norm(design, axis=0)
    solver = np.linalg.pinv(design / sizes) / sizes[:, None]
    weights = [is_seen, *(design - design[is_seen].mean(axis=0)).T]
    return np.maximum(slopes, 0), np.array([(solver * each) @ solver.T for each in weights])
