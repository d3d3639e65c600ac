"""Residuals, combined over the trials into maps that are samples of the noise in least squares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from tunefield._util.arrays import Floats
from tunefield._util.linalg import chunks, of_cells, stride
from tunefield._util.memory import require_memory
from tunefield.data.observations import Observations
from tunefield.data.residuals import fitted_basis, orthonormal, residual_rows, stimulus_labels
from tunefield.data.sufficient import Statistics
from tunefield.noise import serial

Singles = NDArray[np.float32]
_SAMPLE_VALUES = 500_000
_SLIGHT, _CHANCE = 1.25, 1e-3  # a ratio of variances, and the chance of so clear a difference
_MOST_CONTRASTS, _MOST_SERIES = 4, 256


class Residuals:
    """What the design, the nuisance and the conditions leave of the responses.

    Attributes
    ----------
    basis
        (trials, columns) orthonormal, of what is taken out.
    design
        (trials, m) a typical cell's, with the nuisance taken out.
    degrees
        The freedom of a cell that misses no more trials than all do.
    """

    def __init__(self, data: Observations, plain: Statistics, is_usable: NDArray[np.bool_]) -> None:
        self._data, self._plain, cells = data, plain, np.flatnonzero(is_usable)
        self._cells = cells[:: stride(len(cells), max(_SAMPLE_VALUES // data.n_trials, 32))]
        fullest = int(plain.degrees.argmax())
        self._is_seen = np.isfinite(data.responses[np.append(self._cells, fullest)]).any(axis=0)
        self.basis, self.has_repeats = fitted_basis(data, self._is_seen, fullest, repeats=True)
        self.degrees = int(self._is_seen.sum()) - self.basis.shape[1]
        self.runs = serial.Runs(data.groups, data.n_trials)
        self._whitener: sparse.csr_array | None = None
        self._sample: Floats | None = None
        self._columns = [of_cells(array, fullest) for array in (data.design, data.nuisance)]
        self._set_design(*self._columns)

    def whiten(self, whitener: sparse.csr_array) -> None:
        """From now on, work on the innovations."""
        self._whitener, self._sample = whitener, None
        self.basis = orthonormal(whitener @ self.basis * self._is_seen[:, None])
        self._set_design(*(whitener @ array for array in self._columns))

    def sample(self) -> Floats:
        """Return (trials, cells) those of some cells, each of length 1."""
        if self._sample is None:
            rows = self._rows(self._cells)[0]
            self._sample = rows.T / (np.linalg.norm(rows, axis=1) + 1e-300)
        return self._sample

    def is_coloured(self) -> bool:
        """Return whether the noise lingers, if only the part that cells share."""
        if self._whitener is not None:
            return True
        some = self.sample()
        few = some[:, :: stride(some.shape[1], 128)]
        patterns = np.linalg.eigh(few.T @ few)[1][:, -2:]
        shared = np.column_stack([some.sum(axis=1), few @ patterns])
        shared /= np.linalg.norm(shared, axis=0) + 1e-300
        return max(serial.serial_evidence(x, self.basis, self.runs) for x in (some, shared)) > 2.5

    def efficiency(self) -> float:
        """Return what a degree of freedom tells of a variance, beside one of Gaussian noise.

        It is small for rare events, whose variance in any one cell is largely chance.
        """
        count = self._is_seen.sum()
        excess = np.mean(np.sum(self.sample() ** 4, axis=0)) * count - 3
        excess /= max(1 - 2 * excess / count, 0.1)  # a sample's kurtosis cannot exceed its size
        return 1.0 if excess < 1 else 2 / (2 + excess)

    def unevenness(self) -> Floats | None:
        """Return (m, m) the variance of least squares, over what noise of one size would give.

        It is White's (1980) sandwich, with each stimulus's variance pooled over its repeats and the
        cells, in the coordinates of the design's Cholesky factor. None if that changes little.
        """
        room = self._is_seen - np.einsum("tk,tk->t", self.basis, self.basis)
        trials = np.flatnonzero(room > 0.05)
        labels = np.unique(stimulus_labels(self._data)[trials], return_inverse=True)[1]
        counts = np.bincount(labels)
        if not 1 < len(counts) < 0.6 * len(trials) or (white := self._white_design()) is None:
            return None
        sizes = np.mean(self.sample()[trials] ** 2, axis=1) / room[trials]
        sizes /= np.average(sizes, weights=room[trials])
        logs = np.log(sizes + 1e-6)
        within = np.var(logs - (np.bincount(labels, logs) / counts)[labels]) + 1e-12
        degrees = len(counts) - 1, len(trials) - len(counts)
        if special.fdtrc(*degrees, (logs.var() / within - 1) * degrees[1] / degrees[0]) > _CHANCE:
            return None
        variances = np.ones(len(room))
        variances[trials] = np.maximum(np.bincount(labels, sizes) / counts, 0.01)[labels]
        ratios = white.T @ (variances[:, None] * white)
        return (
            ratios if np.abs(np.log(np.linalg.eigvalsh(ratios))).max() > np.log(_SLIGHT) else None
        )

    def series(self, count: int, is_coloured: bool, is_uneven: bool = False) -> Floats:
        """Return (trials, at most count) weights that give noise maps, of mean square sum 1.

        Coloured ones have the design's spectrum, as in Newey and West's (1987) estimate. Where
        there are enough they span all the residuals, and so add no randomness of their own. Uneven
        ones weigh each trial as the design does.
        """
        rng, basis = np.random.default_rng(0), self.basis
        series = np.linalg.qr(rng.standard_normal((len(basis), min(len(basis), _MOST_SERIES))))[0]
        if is_coloured:
            series = self.runs.coloured_like(orthonormal(self.design), series)
        if is_uneven:
            series *= np.linalg.norm(orthonormal(self.design), axis=1, keepdims=True)
        series *= self._is_seen[:, None]
        vectors, sizes, _ = np.linalg.svd(series - basis @ (basis.T @ series), full_matrices=False)
        rank = int(np.count_nonzero(sizes > 1e-4 * sizes[0]))
        mixing = np.linalg.qr(rng.standard_normal((rank, min(rank, count))))[0]
        series = vectors[:, :rank] * sizes[:rank] @ mixing
        return series / np.sqrt(np.sum(series**2) / series.shape[1])

    def contrasts(self) -> Floats:
        """Return (trials, contrasts·m) weights that give differences between groups' estimates.

        They are in the coordinates of the design's Cholesky factor, in which the noise is white.
        """
        runs, found = self.runs.trials, [np.empty((len(self.basis), 0))]
        if (white := self._white_design()) is None:
            return found[0]
        shape = len(runs), min(len(runs) - 1, _MOST_CONTRASTS)
        random = np.random.default_rng(0).standard_normal(shape)
        for weights in np.linalg.qr(random - random.mean(axis=0))[0].T * np.sqrt(len(runs)):
            signed = white.copy()
            for run, weight in zip(runs, weights, strict=True):
                signed[run] *= weight
            signed -= self.basis @ (self.basis.T @ signed)
            sizes, axes = np.linalg.eigh(signed.T @ signed)
            if sizes[0] > 0.1:  # otherwise the groups do not repeat the design
                found.append(signed @ (axes / np.sqrt(sizes)) @ axes.T)
        return np.hstack(found)

    def reduce(self, weights: Floats) -> tuple[Singles, Floats, Floats]:
        """Return each cell's weighted sums over its root mean square, its squares, and its gaps."""
        n_cells = self._data.n_cells
        require_memory(8.0 * n_cells * weights.shape[1], "Measuring the noise", "Fit fewer cells.")
        squares, n_missing = np.empty(n_cells), np.zeros(n_cells)
        maps = np.empty((weights.shape[1], n_cells), np.float32)
        for part in chunks(n_cells, len(weights)):
            rows, n_missing[part] = self._rows(part)
            squares[part] = np.einsum("ct,ct->c", rows, rows)
            maps[:, part] = (
                weights.T @ rows.T / np.sqrt(squares[part] / max(self.degrees, 1) + 1e-300)
            )
        return maps, squares, n_missing

    def _white_design(self) -> Floats | None:
        """Return the design over its Cholesky factor, if all cells share one of full rank."""
        design = self.design
        if self._data.design.ndim == 3 or orthonormal(design).shape[1] < design.shape[1]:
            return None
        return design @ np.linalg.inv(np.linalg.cholesky(design.T @ design)).T

    def _set_design(self, design: Floats, nuisance: Floats) -> None:
        design, others = (
            design * self._is_seen[:, None],
            orthonormal(nuisance * self._is_seen[:, None]),
        )
        self.design = design - others @ (others.T @ design)

    def _rows(self, cells: Any) -> tuple[Floats, Any]:
        """Return (cells, trials) residuals, 0 where missing, and each cell's count of those."""
        data = self._data
        rows = data.responses[cells].astype(np.float64, copy=False)
        missing = np.isnan(rows)
        if is_odd := missing.any() or data.design.ndim == 3 or data.nuisance.ndim == 3:
            rows = np.nan_to_num(residual_rows(data, self._plain, cells))
        rows = rows if self._whitener is None else (self._whitener @ rows.T).T
        if data.design.ndim == 2:
            rows = rows - rows @ self.basis @ self.basis.T
        return (rows * ~missing, missing[:, self._is_seen].sum(axis=1)) if is_odd else (rows, 0)
