"""What the chains of a count model share: the table, the baselines' prior and the first map."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from tunefield._core.keys import Keys
from tunefield._util.arrays import Floats, Indices
from tunefield._util.linalg import unordered
from tunefield.components.likelihoods.counts.bounds import check_bounded
from tunefield.components.likelihoods.counts.dispersion import DispersionConditional
from tunefield.components.likelihoods.counts.regression import Regression
from tunefield.components.likelihoods.counts.state import CountState
from tunefield.components.likelihoods.counts.table import (
    solve_least_norm,
    tabulate,
    total_products,
    total_sums,
)
from tunefield.components.protocols import Arrays, Data, Fields
from tunefield.data.observations import Observations
from tunefield.data.sufficient import Statistics
from tunefield.graphs.graph import Graph

# The default prior always lets baselines differ by this much in log rate, or log odds.
_LEAST_BASELINE_SD = 1.0
_HOLDING_COUNTS = 20  # the worth of a prior that keeps one burst from passing for tuning


class CountData(Data):
    """Counts in the kernels' order. The k nuisance coefficients are held as α + slope·β.

    Attributes
    ----------
    mean_count
        The mean count of a trial; for the binomial, of an attempt.
    prior
        (2, k) the means and precisions of the nuisance coefficients.
    """

    diagonal = None
    slope: Floats

    def __init__(
        self,
        observations: Observations,
        statistics: Statistics,
        order: Indices,
        model: Fields,
        graph: Graph,
    ) -> None:
        self.model, self.order, self.design_scale = model, order, statistics.design_scale
        self.m = m = observations.n_coefficients
        table, constant, centre = tabulate(observations, model.likelihood, order, m)
        self.table, self.slope = table, np.outer(constant, centre)
        assert table.counts is not None
        exposure, is_binomial = table.total_exposure(), model.likelihood == "binomial"
        self._regression = Regression(table.design, table.counts, exposure, is_binomial)
        trials = exposure if table.repeats is None else table.repeats
        self.mean_count = float(table.counts.sum() / trials.sum())
        is_sampled = model.likelihood == "negative-binomial" and model.dispersion is None
        self.dispersion_conditional = DispersionConditional(observations) if is_sampled else None

        counts, totals = table.counts.sum(axis=0), exposure.sum(axis=0)
        level = float(self._level(counts.sum(), totals.sum()))
        own_levels = self._level(counts[totals > 0], totals[totals > 0])
        spread = math.sqrt(np.square(own_levels - level).mean())
        self.baseline_prior = model.baseline_prior or (level, max(spread, _LEAST_BASELINE_SD))
        products = total_products(table.design, exposure)
        sums, in_use = (total_sums(each, exposure) for each in (table.design, table.design != 0))
        # The mean square of each column where it is not 0, so an indicator's is 1.
        self._squares = np.where(in_use > 0, products.diagonal() / np.maximum(in_use, 1e-300), 1)
        self._flat_start = level * solve_least_norm(products, sums)
        mean, sd = self.baseline_prior
        self.prior = np.array([mean * constant, self._squares[m:] / sd**2])
        smoothed = model.smoothing != 0
        check_bounded(
            self._regression, self._flat_start, self.prior[1], graph, order, smoothed=smoothed
        )

        n_rows, width = table.design.shape[:2]
        self.cell_bytes = 8.0 * (1.4 * n_rows + 2 * width**2 + 4 * width)
        self.cell_seconds = (n_rows + 4) * (8e-9 + 5e-10 * width**2)
        self.cell_seconds *= 1 if model.likelihood == "poisson" else 6

    def default_priors(self) -> dict[str, Any]:
        return {"baseline_prior": self.baseline_prior}

    def start(self, keys: Keys, threads: int) -> CountState:
        return CountState(self, keys, threads)

    def temper(self, observations: Observations, factors: Floats) -> None:
        """Divide each cell's log likelihood by its factor, before any chain starts."""
        self.table = self.table.tempered(factors[self.order])
        if self.dispersion_conditional is not None:
            self.dispersion_conditional = DispersionConditional(observations, 1 / factors)

    def own_estimates(self) -> Floats:
        """Return (cells, m + k) finite estimates from each cell alone, of the user's columns."""
        state = self._shrunk_estimates(_HOLDING_COUNTS * self._squares[: self.m])
        state[self.m :] -= np.einsum("km,mc->kc", self.slope, state[: self.m])
        return unordered(state.T, self.order)

    @cached_property
    def first_state(self) -> Floats:
        """(m + k, cells) where chains start. A rough map is slow to flatten under a large λ."""
        smoothing = self.model.smoothing
        return self._shrunk_estimates((smoothing / 5) ** 2 if isinstance(smoothing, float) else 0)

    def _shrunk_estimates(self, precision: Floats | float) -> Floats:
        """Return each cell's own estimate, drawn towards that of all cells together."""
        everyone = np.zeros(len(self.order), np.int32)
        centre = self._regression.maximum(self._flat_start, self._squares, everyone)[0]
        centre = np.where(np.isnan(centre), self._flat_start, centre)
        precisions = self._squares.copy()
        precisions[: self.m] += precision
        estimates = self._regression.maximum(centre, precisions)
        return np.where(np.isnan(estimates), centre, estimates).T.copy()

    def least_squares(self) -> Floats:
        # A faint prior holds a nuisance that has no estimate, as when no blank trial has a spike.
        # If the map's coefficients lean on it, they move on when it is centred anew.
        precisions = np.r_[np.zeros(self.m), 1e-8 * self._squares[self.m :]]
        first = self._regression.maximum(self.first_state.T, precisions)
        estimates = self._regression.maximum(first, precisions)[:, : self.m]
        moved = (np.abs(estimates - first[:, : self.m]) * self.table.reach[: self.m]).max(axis=1)
        estimates[~(moved < 1e-3) | ~self._regression.counts.any(axis=0)] = np.nan
        return unordered(estimates, self.order)

    def nuisance(
        self, mean: Floats, noise_variances: Floats, means: Arrays
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the normal distribution that has the posterior's moments."""
        m, (width, n_cells) = self.m, self.table.score.shape
        if width == m:
            return np.empty((n_cells, 0)), np.empty((0, m)), np.empty((0, 0)), np.ones(n_cells)
        centres, moments = (unordered(means[key].T, self.order) for key in ("_state", "_products"))
        rows, columns = np.tril_indices(width)
        joint = np.empty((n_cells, width, width))
        joint[:, rows, columns] = joint[:, columns, rows] = moments
        joint -= centres[:, :, None] * centres[:, None]
        sizes = np.sqrt(self._squares[:m])  # so that the ridge follows the design's units
        ridge = 1e-12 * np.diag(sizes**-2)
        gains = np.linalg.solve(joint[:, :m, :m] + ridge, joint[:, :m, m:]).mT
        rest = joint[:, m:, m:] - gains @ joint[:, :m, m:]
        centre = centres[:, m:] - np.einsum("km,cm->ck", self.slope, mean)
        return centre, self.slope - gains, (rest + rest.mT) / 2, np.ones(n_cells)

    def _level(self, counts: Floats, exposure: Floats) -> Floats:
        """Return the log rate or log odds, with half a count added to keep it finite."""
        is_binomial = self._regression.is_binomial
        return np.log((counts + 0.5) / (exposure - counts + 0.5 if is_binomial else exposure))
