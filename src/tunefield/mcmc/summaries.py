"""What is kept of one chain as it runs. Only the traces grow with the number of draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tunefield._core import summaries as kernels
from tunefield._util.arrays import Floats
from tunefield._util.linalg import inverse
from tunefield.mcmc.chain import Chain
from tunefield.mcmc.problem import Problem
from tunefield.posterior.contents import joint_slot

N_WATCHED = 48  # coefficients whose draws the diagnostics judge
_JOINT_VALUES = 2**24  # 67 MB
_LEAST_JOINT_DRAWS = 1000  # with fewer, quantiles are rougher than a Gaussian's
_MOST_JOINT_DRAWS = 16_000
_FEW_DRAWS = 16, 100  # the least and most that a larger map keeps, for functions of the whole
_CARRY_EVERY = 4096  # draws, after which sums in single precision are still good to about 1e-6


def joint_capacity(n_values: int, n_chains: int) -> int:
    """Return how many draws of a whole map each chain keeps: an odd number, or 0."""
    total = min(_JOINT_VALUES // n_values, _MOST_JOINT_DRAWS)
    if not has_quantiles(n_values):
        total = min(2 * total, _FEW_DRAWS[1])
    return (total // n_chains) | 1 if total >= _FEW_DRAWS[0] else 0


def has_quantiles(n_values: int) -> bool:
    """Return whether a map is small enough to keep the draws that quantiles need."""
    return _JOINT_VALUES // n_values >= _LEAST_JOINT_DRAWS


def traced_indices(problem: Problem, keep: NDArray[np.intp]) -> tuple[NDArray[np.intp], int]:
    """Return flat indices in a chain's coefficients, and how many of them are watched.

    The watched come first. Then come the m coefficients of each kept cell.
    """
    n_cells, m = problem.n_cells, problem.n_coefficients
    index = inverse(problem.order)
    if n_cells * m <= N_WATCHED:
        watched = np.arange(n_cells * m)
    else:
        columns = np.arange(N_WATCHED) * max(m, N_WATCHED) // N_WATCHED % m
        watched = np.unique(columns * n_cells + index[_watched_cells(problem)])
    kept = index[keep, None] + n_cells * np.arange(m)
    return np.concatenate([watched, kept.ravel()]), len(watched)


def _watched_cells(problem: Problem) -> NDArray[np.intp]:
    """Return a spread of cells, with a share of those that lean on neighbours and mix slowest."""
    statistics, share = problem.statistics, min(N_WATCHED // 4, problem.n_cells)
    # Golden-ratio steps, because even ones can fall down one column of a lattice.
    fractions = np.arange(1, N_WATCHED + 1) * 0.6180339887 % 1
    cells = (fractions * problem.n_cells).astype(np.intp)
    noise = statistics.residual / np.maximum(statistics.degrees - statistics.rank, 1)
    cells[-share:] = np.argpartition(noise, -share)[-share:]
    if (lacking := np.flatnonzero(statistics.rank < np.max(statistics.rank))).size:
        cells[:share] = lacking[(fractions[:share] * len(lacking)).astype(np.intp)]
    if (edges := problem.graph.edges) is not None and problem.graph.weights is not None:
        heaviest = np.argsort(-problem.graph.weights, kind="stable")[: share // 2]
        cells[share : share + len(heaviest)] = edges[heaviest, 0]  # each drags a neighbour along
    return cells


class Summaries:
    """The running summaries of one chain, in its internal order and basis.

    Attributes
    ----------
    count
        The draws so far.
    arrays
        All the rest, by name, so that a checkpoint can take it whole: mean (m, cells); products
        (m(m + 1)/2, cells), the sums of products of deviations times scales (m,), and carried,
        their share from before the last carry; edge_scales; noise (2, cells), the means of ν and
        σ²ν²; joint (slots, m, cells), draws less centre, times scales; numbers and picked, the
        traces of the model's numbers and of the traced indices; and average/NAME.
    """

    def __init__(
        self, problem: Problem, chain: Chain, indices: NDArray[np.intp], capacity: int
    ) -> None:
        m, n_cells = shape = problem.n_coefficients, problem.n_cells
        self.count = 0
        self.names = tuple(chain.traced())
        self.arrays: dict[str, NDArray[Any]] = {
            "mean": np.zeros(shape),
            "scales": np.ones(m),
            "products": np.zeros((m * (m + 1) // 2, n_cells), np.float32),
            "edge_scales": np.zeros(problem.prior_graph.n_edges, np.float32),
            "numbers": np.empty((0, len(self.names))),
            "picked": np.empty((0, len(indices))),
        }
        if chain.cell_variances is not None:
            self.arrays["noise"] = np.zeros((2, n_cells))
        if capacity:
            self.arrays["centre"] = np.zeros(shape)
            self.arrays["joint"] = np.empty((capacity, *shape), np.float32)
        self._indices, self._capacity = indices, capacity

    def reserve(self, draws: int) -> None:
        """Make room in the traces for this many draws in all."""
        for name in ("numbers", "picked"):
            old = self.arrays[name]
            if len(old) < draws:
                self.arrays[name] = np.empty((draws, old.shape[1]))
                self.arrays[name][: self.count] = old[: self.count]

    def step(self, chain: Chain, threads: int) -> None:
        """Advance the chain by one draw, and take it in."""
        arrays, number = self.arrays, self.count
        count = number + 1
        chain.step(edge_scale_mean=arrays["edge_scales"], count=count)
        draw = chain.likelihood.reported(chain.coefficients)
        if number == 0:
            self._set_frame(draw)
        scales = arrays["scales"]
        kernels.add_moments(draw, scales, count, arrays["mean"], arrays["products"], threads)
        if count % _CARRY_EVERY == 0:
            self._carry()
        if chain.cell_variances is not None:
            variance = chain.noise_sd**2
            kernels.add_noise(chain.cell_variances, variance, count, arrays["noise"], threads)
        if self._capacity and (slot := joint_slot(number, self._capacity)) is not None:
            kernels.store_draw(draw, arrays["centre"], scales, arrays["joint"][slot])
        arrays["numbers"][number] = tuple(chain.traced().values())
        draw.take(self._indices, out=arrays["picked"][number], mode="clip")  # "raise" buffers
        for name, values in chain.averaged().items():
            if number == 0:
                arrays[f"average/{name}"] = np.array(values, np.float64)
            else:
                mean = arrays[f"average/{name}"]
                mean += (values - mean) / count
        self.count = count

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """Return views of the arrays, cut to the part that draws have filled."""
        growing = ("numbers", "picked", "joint")
        return {
            name: values[: self.count] if name in growing else values
            for name, values in self.arrays.items()
        }

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Continue from a snapshot, whose arrays are taken over."""
        for name, values in snapshot.items():
            if name == "joint":
                self.arrays[name][: len(values)] = values
            else:
                self.arrays[name] = values
        self.count = len(self.arrays["numbers"])
        if self._capacity and "joint" not in snapshot:  # a large map, in format version 1
            self._capacity = 0
            del self.arrays["joint"], self.arrays["centre"]

    def _set_frame(self, draw: Floats) -> None:
        """Choose scales that bring responses in any unit into the range of single precision."""
        largest = np.maximum(draw.max(axis=1), -draw.min(axis=1))
        self.arrays["scales"] = np.ldexp(1.0, -np.frexp(largest)[1])
        if self._capacity:
            self.arrays["centre"][:] = draw

    def _carry(self) -> None:
        products = self.arrays["products"]
        if "carried" not in self.arrays:
            self.arrays["carried"] = np.zeros(products.shape)
        self.arrays["carried"] += products
        products[:] = 0
