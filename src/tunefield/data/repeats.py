"""What the repeats of a stimulus show: each cell's means, and the tuning that a design misses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from tunefield._util.arrays import Floats
from tunefield._util.linalg import chunks, stride
from tunefield.data.observations import Observations
from tunefield.data.residuals import freedom, orthonormal, residual_rows
from tunefield.data.sufficient import Statistics
from tunefield.designs.bases import Harmonics, Splines
from tunefield.designs.design import Design
from tunefield.errors import Caution

_MOST_STIMULI, _MOST_CONDITIONS, _MOST_MEANS = 100, 300, 2**22
_SAMPLE_VALUES, _CHANCE = 500_000, 1e-4
# Missed tuning is worth a warning above these shares: of the stimulus's own, and of all.
_MUCH, _NEARLY_ALL = 1 / 3, 0.8


@dataclass(frozen=True, eq=False, repr=False)
class StimulusMeans:
    """Each cell's mean response to each distinct row of the design, about its own baseline.

    Attributes
    ----------
    rows
        (stimuli, m) those rows.
    means, errors
        (cells, stimuli) the means and their standard errors, NaN without enough trials.
    """

    rows: Floats
    means: NDArray[np.float32]
    errors: NDArray[np.float32]


def stimulus_means(observations: Observations, statistics: Statistics) -> StimulusMeans | None:
    """Return the means, if the design has a curve, its stimuli repeat, and there is room."""
    design, labels = observations.labelled, _stimuli(observations)
    if design is None or labels is None or (design.basis is None and design.period is None):
        return None
    if design.basis is not None and "baseline" not in design.nuisance_names:
        return None
    firsts = np.unique(labels, return_index=True)[1]
    firsts = firsts[design.matrix[firsts].any(axis=1)]  # not the blanks
    if observations.n_cells * len(firsts) > _MOST_MEANS:
        return None
    members, rows = 1.0 * (labels[:, None] == labels[firsts]), design.matrix[firsts]
    means, errors = np.empty((2, observations.n_cells, len(firsts)), np.float32)
    for part in chunks(observations.n_cells, observations.n_trials):
        left = residual_rows(observations, statistics, part)
        counts, left = np.isfinite(left) @ members, np.nan_to_num(left)
        mean = left @ members / np.where(counts, counts, np.nan)
        squares = np.maximum(left**2 @ members - counts * mean**2, 0)
        errors[part] = np.sqrt(squares / np.where(counts > 1, counts * (counts - 1), np.nan))
        means[part] = mean + statistics.least_squares[part] @ rows.T
    return StimulusMeans(rows, means, errors)


def missed_tuning(observations: Observations, statistics: Statistics) -> Caution | None:
    """Return a warning if repeats show much tuning that the design cannot hold.

    This is the test for lack of fit (Fisher, 1922), pooled over a sample of the cells.
    """
    stimuli, conditions = _stimuli(observations), observations.conditions
    cells = np.flatnonzero((freedom(statistics) > 0) & (statistics.residual > 0))
    if stimuli is None or observations.labelled is None or not len(cells):
        return None
    # In a series, noise that lingers would pass for a difference between blocks of one condition.
    if conditions is not None and np.mean(conditions[1:] == conditions[:-1]) > 0.5:
        conditions = None if observations.labelled.basis is None else conditions
    cells = cells[:: stride(len(cells), max(_SAMPLE_VALUES // observations.n_trials, 32))]
    left = np.nan_to_num(residual_rows(observations, statistics, cells))
    some = statistics.take(cells)
    held = some.quadratic_forms(some.least_squares, some.least_squares)
    left, held = left / np.sqrt(some.residual + held)[:, None], held / (some.residual + held)

    basis = orthonormal(np.hstack([observations.design, observations.nuisance]))
    finer = _beyond(basis, stimuli[:, None] == np.unique(stimuli))
    basis, other = np.hstack([basis, finer]), basis[:, :0]
    if conditions is not None and conditions.max() < _MOST_CONDITIONS:
        other = _beyond(basis, conditions[:, None] == np.unique(conditions))
    added = np.hstack([finer, other])
    degrees, pure = len(basis) - basis.shape[1] - other.shape[1], left - left @ added @ added.T
    if degrees < 4 or not added.size:
        return None
    gram = pure.T @ pure if len(pure) > pure.shape[1] else pure @ pure.T
    # The cells are worth fewer independent ones as they share their noise.
    concentration = np.sum(gram**2) / (np.trace(gram) ** 2 + 1e-300) - 1 / degrees
    worth, level = 1 / np.clip(concentration, 1 / len(cells), 1), np.trace(gram) / degrees

    def excess(columns: Floats) -> float:
        squares, count = float(np.sum((left @ columns) ** 2)), columns.shape[1]
        most = special.fdtri(worth * count, worth * degrees, 1 - _CHANCE) if count else np.inf
        return squares - count * level if count and squares > max(most, 1.25) * count * level else 0

    own = max(held.sum() - observations.n_coefficients * level, 0)
    missed, apart = excess(finer), excess(other)
    if missed > _MUCH * (own + missed):
        cure = _cure(observations.labelled, basis[:, : -finer.shape[1]], excess, own, missed)
        share, what = missed / (own + missed), "tuning to the stimulus"
    elif apart > _NEARLY_ALL * (own + missed + apart):
        share, what = (missed + apart) / (own + missed + apart), "tuning"
        cure = (
            "Conditions that it takes for one stimulus differ. If they are opposite directions, "
            "use the orientation-and-direction design; if another feature varied, a product design."
        )
    else:
        return None
    text = f"The design misses {share:.0%} of the {what} that the repeats show. {cure}"
    return Caution(text, "missed-tuning")


def _stimuli(observations: Observations) -> NDArray[np.intp] | None:
    """Return (trials,) labels of the design's distinct rows, if they repeat in separate trials."""
    if observations.design.ndim == 3 or observations.nuisance.ndim == 3:
        return None
    design = observations.design
    rows = np.round(design / np.abs(design).max(axis=0).clip(1e-300), 5) + 0.0
    labels = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    count = labels.max() + 1
    return labels if 2 <= count <= min(_MOST_STIMULI, len(labels) / 2) else None


def _beyond(basis: Floats, columns: Any) -> Floats:
    """Return an orthonormal basis of what some columns, of size near 1, add to a basis."""
    vectors, sizes, _ = np.linalg.svd(columns - basis @ (basis.T @ columns), full_matrices=False)
    return vectors[:, sizes > 1e-4]


def _cure(design: Design, basis: Floats, excess: Any, own: float, missed: float) -> str:
    if isinstance(design.basis, Splines):
        return "Use more splines."
    if not isinstance(design.basis, Harmonics) and design.period is None:
        return "Add columns, or take the stimuli as categories."
    phases = np.arctan2(design.matrix[:, 1], design.matrix[:, 0])[:, None]
    for count in range(design.matrix.shape[1] // 2 + 1, 9):
        angles = phases * np.arange(1, count + 1)
        waves = np.hstack([np.cos(angles), np.sin(angles)]) * design.matrix.any(
            axis=1, keepdims=True
        )
        added = _beyond(basis, waves)
        if design.matrix.shape[1] + added.shape[1] < 2 * count:
            break  # the stimuli are too few for so many
        if missed - excess(added) < _MUCH * (own + missed):
            if not isinstance(design.basis, Harmonics):
                return f"Use a design from tf.designs with {count} harmonics."
            if count == 2 and design.basis.subject == "direction":
                return "It is tuning to orientation. Use harmonics=2 to fit that too."
            return f"The curves are narrower than its own. Use harmonics={count} to hold them."
    return "Take the stimuli as categories."
