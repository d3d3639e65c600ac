"""What a Fit holds. Its methods build on modules that need only this."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from tunefield._util.arrays import Floats
from tunefield.data.repeats import StimulusMeans
from tunefield.designs.design import Design, column_names
from tunefield.graphs import Graph
from tunefield.model import Model
from tunefield.noise.evidence import Evidence
from tunefield.posterior.diagnostics import Diagnostics
from tunefield.posterior.nuisance import NuisancePosterior

FEW_SCORES_UNIT = 1024


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Contents:
    """The fields that `Fit` documents."""

    mean: Floats
    covariance: Floats
    least_squares: Floats
    cell_noise_scales: Floats
    edge_scales: Floats
    trace: dict[str, Floats]
    kept_cells: NDArray[np.intp]
    averages: dict[str, Floats] = field(default_factory=dict)
    diagnostics: Diagnostics
    stopped_early: bool = False
    model: Model
    solver: str
    settings: dict[str, Any] = field(default_factory=dict)
    design: Design | None
    graph: Graph
    metadata: dict[str, Any] = field(default_factory=dict)
    _nuisance: NuisancePosterior
    # (draws, cells, m) joint draws as (draw - mean) / sd, which single precision holds well.
    _scores: NDArray[np.float32] | None = None
    # The same for a large map, which keeps too few for quantiles, times FEW_SCORES_UNIT.
    _few_scores: NDArray[np.int16] | None = None
    _evidence: Evidence | None = None
    _means: StimulusMeans | None = None

    @property
    def uncertainty(self) -> Literal["exact", "calibrated"]:
        """Whether it is a model's "exact" posterior, or "calibrated" to the residuals."""
        return "calibrated" if self.model.calibrated else "exact"

    @property
    def spatial_share(self) -> float | None:
        """The share of the map's variance over cells that neighbours have in common.

        It is near 0 in salt-and-pepper tissue. It is None if the cells differ no more than their
        noise makes them, or if the model does not measure its noise.
        """
        return self.settings.get("noise", {}).get("spatial_share")

    @cached_property
    def sd(self) -> Floats:
        """(cells, m) posterior standard deviation of the coefficients."""
        return standard_deviations(self.covariance)

    @property
    def nuisance_mean(self) -> Floats:
        """(cells, k) posterior mean of the nuisance coefficients, such as the baseline."""
        return self._nuisance.mean

    @property
    def interval_method(self) -> Literal["quantiles", "moments"]:
        """Where intervals come from: "quantiles" of draws, or on a large map "moments"."""
        return "moments" if self._scores is None else "quantiles"


def joint_slot(number: int, capacity: int) -> int | None:
    """Return the slot for a chain's draw, numbered from 0, or None if it is thinned out.

    Once the slots are full only every second draw is kept, later every fourth, and so on. The
    capacity is odd, so each lands on a draw that the new spacing drops: nothing is moved, the
    slots stay full, and what they hold depends on the number of draws alone.
    """
    spacing = 1 << (number // capacity).bit_length()
    return None if number % spacing else number % capacity


def standard_deviations(covariance: Floats) -> Floats:
    """Return the (cells, m) roots of the diagonals, which rounding may have left below zero."""
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))


def coefficient_names(fit: Contents) -> tuple[str, ...]:
    """Return the design's names, or numbered ones for a plain design."""
    return column_names(() if fit.design is None else fit.design.names, fit.mean.shape[1])
