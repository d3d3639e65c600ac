"""Gaussian noise at a measured level in each cell, and cells that depart from the map.

The reported coefficients are β = g·(u + v): the smoothed field u, a private term v, and a gain g.
The noise level is fixed, so the kernels work in units of σ. See _core/cells.h.
"""

from typing import Any

import numpy as np

from tunefield._core.cells import Cells
from tunefield._core.keys import Keys
from tunefield._util.arrays import Floats, Indices, real_number
from tunefield._util.linalg import stacked
from tunefield.components.likelihoods.gaussian import diagonalize, gaussian_nuisance
from tunefield.components.protocols import Arrays, Component, Data, Fields, Likelihood
from tunefield.components.standardized import Standardized
from tunefield.data.sufficient import Statistics
from tunefield.errors import InputError
from tunefield.gmrf.conditional import Term

# The variance of v in each class, over that of a typical cell's least squares.
PRIVATE_VARIANCES = np.array([0, 0.5, 2, 8, 32])


class Private(Component):
    switch = "private"
    examples = ({"noise": "measured", "private": True},)

    @classmethod
    def label(cls, model: Fields) -> str:
        return "private terms"

    @classmethod
    def methods(cls, model: Fields) -> str:
        return (
            "Each cell could depart from the map by a private term, from a learned scale mixture."
        )


class Gain(Component):
    switch = "gain"
    examples = (
        {"noise": "measured", "gain": 0.4},
        {"noise": "measured", "gain": 0.5, "gain_slope": 1, "private": True},
    )

    @classmethod
    def check(cls, model: Fields) -> dict[str, Any]:
        if real_number(model.gain, "gain", minimum=0) > 3:
            raise InputError(f"gain is the sd of log gains, and at most 3, not {model.gain!r}.")
        return {"gain": float(model.gain)}

    @classmethod
    def label(cls, model: Fields) -> str:
        return f"gains (sd {model.gain:g})"

    @classmethod
    def methods(cls, model: Fields) -> str:
        return f"Each cell scaled the map by a log-normal gain (sd {model.gain:g})."


class GainSlope(Component):
    switch = "gain_slope"
    examples = ({"noise": "measured", "gain_slope": 0.5},)

    @classmethod
    def check(cls, model: Fields) -> dict[str, Any]:
        if real_number(model.gain_slope, "gain_slope", minimum=-3) > 3:
            raise InputError(f"gain_slope must lie between -3 and 3, not {model.gain_slope!r}.")
        return {"gain_slope": float(model.gain_slope)}

    @classmethod
    def label(cls, model: Fields) -> str:
        return f"gain slope {model.gain_slope:g}"

    @classmethod
    def methods(cls, model: Fields) -> str:
        return f"Tuning was expected to scale as the noise sd to the power {model.gain_slope:g}."


class Metric(Component):
    switch = "metric"
    examples = ({"noise": "measured", "metric": True},)

    @classmethod
    def label(cls, model: Fields) -> str:
        return "learned metric"

    @classmethod
    def methods(cls, model: Fields) -> str:
        return "Jumps were measured along the map's principal axes, each at a learned scale."


class CellwiseData(Data):
    """Least squares, and how precise it is, in the kernels' order and basis."""

    def __init__(self, statistics: Statistics, order: Indices, model: Fields) -> None:
        self.statistics, self.model, self.order = statistics, model, order
        frame, m = Standardized(statistics, model.gain_slope), statistics.least_squares.shape[1]
        self.noise_sd, self.noise_variances = frame.noise_sd, statistics.noise_variances
        self.rotation, self.design_scale = frame.basis * frame.scales, 1.0
        if not model.metric:
            turn = diagonalize(stacked(statistics.gram).mean(axis=0))[1]
            self.rotation = frame.noise_sd * (np.eye(m) if turn is None else turn)
            self.design_scale = statistics.design_scale
        change = np.linalg.solve(self.rotation, frame.basis)
        self.centre = np.einsum("jk,kc->jc", change, frame.centre[:, order], order="C")
        self.precision, self.typical_gains = frame.precision[order], frame.gains[order]
        self.is_cellwise = bool(model.private or model.gain)
        self.private_variances = PRIVATE_VARIANCES[: None if model.private else 1]
        gram = np.linalg.inv(change @ change.T)
        if statistics.gram.ndim == 2 and np.allclose(
            gram * (1 - np.eye(m)), 0, atol=1e-6 * gram.diagonal().min()
        ):
            self.diagonal = self.gram = gram.diagonal().copy()
            self.score = self.centre * self.gram[:, None]
        elif self.is_cellwise:
            raise InputError(
                "private and gain need cells whose designs are alike, with columns of similar "
                "sizes or metric=True. Leave them out."
            )
        else:
            grams = np.einsum("cjk,ja->cak", statistics.cell_grams()[order], self.rotation)
            grams = np.einsum("cak,kb->cab", grams, self.rotation / frame.noise_sd**2)
            self.diagonal, self.gram = None, np.ascontiguousarray(grams[:, *np.tril_indices(m)].T)
            self.score = np.einsum("cjk,kc->jc", grams, self.centre, order="C")
            assert statistics.noise_variances is not None
            self.precision = (frame.noise_sd**2 / statistics.noise_variances)[order]
        self.cell_bytes = (16 * m + 80) * self.is_cellwise
        self.cell_seconds = (2e-8 + 3e-9 * m) * self.is_cellwise

    def start(self, keys: Keys, threads: int) -> "CellwiseNoise":
        return CellwiseNoise(self, keys, threads)

    def least_squares(self) -> Floats:
        return self.statistics.determined_least_squares()

    def nuisance(
        self, mean: Floats, noise_variances: Floats, means: Arrays
    ) -> tuple[Floats, Floats, Floats, Floats]:
        return gaussian_nuisance(self.statistics, mean, noise_variances)


class CellwiseNoise(Likelihood):
    """Each cell's gain and class, and the classes' shares, which have a uniform Dirichlet prior."""

    def __init__(self, data: CellwiseData, keys: Keys, threads: int) -> None:
        self.data, self.keys, gains = data, keys, data.typical_gains
        self._own = np.array([gains, np.zeros(len(gains))])
        weight = gains**2 * data.precision
        self._is_scaled = data.is_cellwise or bool(np.ptp(gains))
        if not self._is_scaled:
            self.term = Term(data.gram, data.score, None if (weight == 1).all() else weight)
            return
        # Each cell's weight, and then the parts that _core/cells.h describes.
        self._parts = np.vstack([weight, np.zeros((3 * data.is_cellwise, len(weight)))])
        self.term = Term(data.gram, data.score / gains, self._parts[0], varies=data.is_cellwise)
        self._reported = data.centre.copy()
        if data.is_cellwise:
            self._shares = np.ones(len(data.private_variances)) / len(data.private_variances)
            arrays = self._shares, self._own, self.term, self._parts[1:]
            self._cells = Cells(data, data.model.gain, *arrays, threads)

    def first_coefficients(self) -> Floats:
        data = self.data
        field = data.centre / data.typical_gains
        is_known = data.statistics.rank[data.order] == len(field)
        if is_known.any() and not is_known.all():
            field[:, ~is_known] = np.median(field[:, is_known], axis=1, keepdims=True)
        return field

    def update(self, coefficients: Floats, noise_sd: float) -> None:
        if self.data.is_cellwise:
            self._cells.draw(coefficients, self.keys, self._reported)
        elif self._is_scaled:
            np.multiply(coefficients, self.data.typical_gains, out=self._reported)

    def reported(self, coefficients: Floats) -> Floats:
        return self._reported if self._is_scaled else coefficients

    def averaged(self) -> Arrays:
        return {"_cells": self._parts} if self.data.is_cellwise else {}

    def snapshot(self) -> Arrays:
        if not self.data.is_cellwise:
            return {}
        term = np.vstack([self.term.weight, self.term.score])  # type: ignore[list-item]
        return {"own": self._own, "shares": self._shares, "term": term}

    def restore(self, snapshot: Arrays) -> None:
        if self.data.is_cellwise and self.term.weight is not None:
            self._own[:], self._shares[:] = snapshot["own"], snapshot["shares"]
            self.term.weight[:], self.term.score[:] = snapshot["term"][0], snapshot["term"][1:]
