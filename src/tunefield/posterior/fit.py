"""The Fit: a posterior, as summaries and draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from tunefield._util.arrays import Floats, cell_numbers, whole_number
from tunefield._util.files import StrPath
from tunefield._util.linalg import chunks
from tunefield.errors import InputError
from tunefield.posterior import dataset, inference_data, labels, matlab, prediction, storage
from tunefield.posterior.contents import FEW_SCORES_UNIT, Contents
from tunefield.posterior.intervals import quantiles, tail_probabilities

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Contents):
    """The posterior of a tuning map. `tf.fit` and `tf.load` make one.

    Attributes
    ----------
    mean
        (cells, m) posterior mean of the coefficients.
    covariance
        (cells, m, m) posterior covariance of each cell's coefficients.
    least_squares
        (cells, m) each cell's own estimate, NaN where its data determine none.
    cell_noise_scales
        (cells,) posterior mean of ν. All 1 under shared noise.
    edge_scales
        Posterior mean of τ for each of the graph's edges. It is large where the map jumps. With
        `order=2` it is the mean over the second differences that span the edge.
    trace
        "noise_sd", "smoothing" and any other number of the model, each (chain, draw), and
        "coefficients", (chain, draw, kept cell, m).
    kept_cells
        The cells of trace["coefficients"].
    averages
        Posterior means of any further arrays of the model, by name.
    diagnostics
        `converged`, `warnings`, `rhat` and `ess`.
    stopped_early
        Whether the run was interrupted. It may then have fewer draws than were asked for.
    model
        The model, as given or as chosen.
    solver
        The solver that ran: "sweep", "cholesky", "splu" or "cg".
    settings
        The run's draws, warmup, chains and seed, and the version of tunefield.
    design
        The design, or None if each cell had its own.
    graph
        The graph.
    metadata
        Notes that are saved with the fit. Add anything that JSON can hold. Figures, reports and
        exports use "cell_ids", "length_unit" and "pixel_size", which is one size or one per axis.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, rng=0)
    >>> fit = tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), rng=0)
    >>> low, high = fit.interval(0.95)
    >>> low.shape
    (36, 2)
    >>> fit.draws([0, 1, 2], size=100).shape
    (100, 3, 2)
    """

    def __repr__(self) -> str:
        chains, draws = self.trace["noise_sd"].shape
        state = "converged" if self.diagnostics.converged else "not converged"
        if self.settings.get("effort") == "quick":
            state = "quick, with approximate intervals"
        return (
            f"<Fit of {len(self.mean):,} cells × {self.mean.shape[1]} coefficients, {chains} × "
            f"{draws:,} draws by {self.solver}, {'stopped early' if self.stopped_early else state}>"
        )

    @property
    def cell_ids(self) -> NDArray[Any]:
        """(cells,) the input's own ids, from `metadata["cell_ids"]`, or else the cells' numbers."""
        return labels.cell_ids(self)

    def cell_numbers(self, ids: Any) -> Any:
        """Return the numbers, from 0, of the cells with these ids. Functions take numbers."""
        return labels.numbers_of(self.cell_ids, ids, "ids")[()]

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return the (cells, m) lower and upper ends of equal-tailed credible intervals."""
        tails = tail_probabilities(level)
        if self._scores is None:
            low, high = ndtri(tails)
        else:
            low, high = ends = np.empty((2, *self.mean.shape))
            for part in chunks(len(self.mean), self._scores[:, 0].size):
                draws = np.moveaxis(self._scores[:, part], 0, -1).copy()
                ends[:, part] = quantiles(draws, tails)
        return self.mean + low * self.sd, self.mean + high * self.sd

    def draws(
        self, cells: Any = None, *, size: int | None = None, nuisance: bool = False
    ) -> Floats:
        """Return (draws, cells, m) joint posterior draws, the same ones on every call.

        They are spread over all chains, in no order; `trace` has draws in order. Where
        `interval_method` is "moments", there are only 16 to 100, unless all the cells that are
        asked for were given to `tf.fit` as keep. Above 2 million coefficients only those have any.

        Parameters
        ----------
        cells
            Cell numbers, a slice or a flag per cell. By default, all.
        size
            The most draws to return. By default, all that were kept.
        nuisance
            Whether to append the k nuisance coefficients to the m.
        """
        chosen = cell_numbers(cells, len(self.mean), "cells")
        if self._scores is not None:
            deviations = self._scores[_spread(len(self._scores), size), chosen] * self.sd[chosen]
        elif np.isin(chosen, self.kept_cells).all():
            order = np.argsort(self.kept_cells)
            indices = order[np.searchsorted(self.kept_cells, chosen, sorter=order)]
            traced = np.concatenate(self.trace["coefficients"][:, :, indices])
            deviations = traced[_spread(len(traced), size)[:, 0]] - self.mean[chosen]
        elif self._few_scores is not None:
            scores = self._few_scores[_spread(len(self._few_scores), size), chosen]
            deviations = scores * (self.sd[chosen] / FEW_SCORES_UNIT)
        else:
            raise InputError(
                f"This map is too large to keep draws of all its {len(self.mean):,} cells. Use "
                "mean and covariance, or fit again and name the cells that you need in keep."
            )
        draws = deviations + self.mean[chosen]
        if nuisance:
            return np.concatenate([draws, self._nuisance.draw(chosen, deviations)], axis=2)
        return draws

    def joint_moments(self, cells: Any = None) -> tuple[Floats, Floats]:
        """Return the mean and covariance of the m coefficients, followed by the k of nuisance.

        They are (cells, m + k) and (cells, m + k, m + k). cells is as for `draws`.
        """
        chosen = cell_numbers(cells, len(self.mean), "cells")
        mean = np.hstack([self.mean[chosen], self.nuisance_mean[chosen]])
        return mean, self._nuisance.joint_covariance(chosen, self.covariance[chosen])

    def predict(self, design: Any, *, nuisance: Any = None) -> Floats:
        """Return the (cells, trials) posterior mean responses.

        A `Design` brings its own nuisance columns, so the prediction includes each cell's
        baseline. A plain array gives the tuning alone, `mean @ design.T`, unless nuisance is
        given too. For counts the result is a rate per unit of exposure, or for "binomial" a
        probability, and always includes the baseline.

        Parameters
        ----------
        design
            A `Design`, a (trials, m) array, or (cells, trials, m) for one per cell.
        nuisance
            (trials, k) or (cells, trials, k) values of the fit's nuisance columns.
        """
        return prediction.predict(self, design, nuisance)

    def save(self, path: StrPath) -> None:
        """Write a netCDF-4 file that `tf.load` and xarray read. It replaces path atomically."""
        storage.save(self, path)

    def to_matlab(self, path: StrPath, table: Mapping[str, Any] | None = None) -> None:
        """Write a .mat file, whose struct `fit` has what `to_xarray` gives, with rows from 1.

        table, such as `tf.tuning.cell_table(fit)`, becomes the struct `cells`.
        """
        matlab.save(self, path, table)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the summaries and traces, labelled by chain, draw, cell and coefficient.

        `cell` counts from 0. Beside it are `cell_id`, as in `cells.csv`, and the positions.
        """
        return dataset.to_xarray(self)

    def to_arviz(self, cells: Any = None) -> Any:
        """Return the draws as ArviZ takes them: an InferenceData, or from ArviZ 1 a DataTree.

        Its `posterior` has `coefficients`, labelled by cell id and name, and each number that was
        sampled. Fixed numbers are in `constant_data`. Unless all the cells were given to `tf.fit`
        as keep, the draws may be thinned, and `draw` says which are left.

        Parameters
        ----------
        cells
            Cell numbers, a slice or a flag per cell. By default the kept cells, or else all.
        """
        return inference_data.to_arviz(self, cells)


def _spread(count: int, size: int | None) -> NDArray[np.intp]:
    """Return a column of at most size numbers, evenly spread below count."""
    size = count if size is None else min(count, whole_number(size, "size", minimum=1))
    return (np.arange(size) * count // size)[:, None]


def load(path: StrPath) -> Fit:
    """Read a fit that `Fit.save` or `tunefield fit` wrote.

    Parameters
    ----------
    path
        The file, or a folder that holds fit.nc.

    Raises
    ------
    InputError
        If the file is missing, damaged, or in a newer format.

    Examples
    --------
    >>> import tunefield as tf
    >>> sim = tf.simulate.orientation_map(6, double_angle=True, rng=0)
    >>> fit = tf.fit(sim.responses, sim.design, sim.graph, model=tf.Model(), rng=0)
    >>> fit.save("fit.nc")
    >>> tf.load("fit.nc").model == fit.model
    True
    """
    return Fit(**storage.read(path))
