"""The Gaussian conditional of the map, which every solver samples and every likelihood feeds.

References
----------
.. [1] Rue and Held (2005). Gaussian Markov Random Fields: Theory and Applications.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from tunefield._core import edges
from tunefield._core.keys import Keys
from tunefield._core.levels import Level
from tunefield._core.multigrid import Stage
from tunefield._util.arrays import Floats
from tunefield.gmrf.multigrid import Coarsening
from tunefield.gmrf.operator import Layout


@dataclass(frozen=True, eq=False)
class Term:
    """What the data say about each cell, in the kernels' order of cells and basis of coefficients.

    Cell i has precision Hᵢ = weightᵢ·gram and linear term hᵢ = weightᵢ·score[:, i], both times
    σ². Solvers bind these arrays once, so a likelihood changes them in place.

    Attributes
    ----------
    gram
        (m,), a diagonal that all cells share, and that never changes; or (m(m+1)/2, cells), each
        cell's lower triangle row by row, as `np.tril_indices` lists it.
    score
        (m, cells).
    weight
        (cells,), or None for ones.
    varies
        Whether gram or weight changes from one iteration to the next.
    """

    gram: Floats
    score: Floats
    weight: Floats | None = None
    varies: bool = False

    @property
    def is_full(self) -> bool:
        return self.gram.ndim == 2

    def diagonal(self) -> Floats:
        """Return the diagonal of gram: (m, cells), or (m, 1) where the cells share it."""
        if not self.is_full:
            return self.gram[:, None]
        return self.gram[np.cumsum(np.arange(1, len(self.score) + 1)) - 1]


class Conditional:
    """β ~ N(P⁻¹h, σ²P⁻¹), where P = H + D'ΓD. Write `weights`, then call `couple`."""

    def __init__(self, layout: Layout, term: Term, keys: Keys, threads: int) -> None:
        self.layout, self.term, self.keys, self.threads = layout, term, keys, threads
        self.weights = np.zeros(layout.n_edges)
        is_plain = layout.to_couplings is None
        self.couplings = self.weights if is_plain else np.zeros(layout.ordering.n_pairs)
        self.grounding = None if layout.to_grounding is None else np.zeros(layout.n_cells)
        self.level = Level(layout.ordering, term, self.couplings, self.grounding, threads)
        self._edge_noise = self._cell_noise = np.empty((0, 0))

    def couple(self) -> None:
        """Bring the couplings up to date with the edge weights."""
        layout = self.layout
        for to, out in (layout.to_couplings, self.couplings), (layout.to_grounding, self.grounding):
            if to is not None and out is not None:
                to.multiply(self.weights[None], out[None], self.threads)

    def perturbed_residual(self, values: Floats, noise_sd: float, out: Floats) -> None:
        """Overwrite out with h - P·values + N(0, σ²P). Then values + P⁻¹out is a fresh draw."""
        if self._cell_noise.shape != values.shape:
            self._edge_noise = np.empty((len(values), self.layout.n_edges))
            self._cell_noise = np.empty_like(values)
        self.level.residual(values, out)
        self.level.perturb(noise_sd, self.keys, out)
        edges.edge_noise(self.weights, noise_sd, self.keys, self._edge_noise, self.threads)
        self.layout.transposed.multiply(self._edge_noise, self._cell_noise, self.threads)
        out += self._cell_noise

    def stages(self, level: Level) -> Stage | None:
        """Return the multigrid stages below a level that has this P, ready to be refreshed."""
        term, residual = self.term, np.empty(self.term.score.size)
        sizes = np.ones((1, self.layout.n_cells))

        def make_level(coarsening: Coarsening) -> Level:
            nonlocal sizes
            count = coarsening.ordering.n_cells
            sizes, members = np.empty((1, count)), sizes
            coarsening.members.multiply(members, sizes, 1)  # final where the cells have no weights
            score = np.zeros((len(term.score), count))
            if term.is_full:
                coarse = Term(np.zeros((len(term.gram), count)), score)
            else:
                coarse = Term(term.gram, score, sizes[0])
            return self.coarse_level(coarsening, coarse, bare_score=True)

        stage = self.layout.hierarchy.stages(level, make_level, partial(Stage, residual=residual))
        if stage is not None:
            stage.refresh(True)
        return stage

    def coarse_level(self, coarsening: Coarsening, term: Term, *, bare_score: bool) -> Level:
        """Return a level of aggregates, whose couplings a stage will fill."""
        ordering = coarsening.ordering
        grounding = None if self.grounding is None else np.zeros(ordering.n_cells)
        couplings = np.zeros(ordering.n_pairs)
        return Level(ordering, term, couplings, grounding, self.threads, bare_score)
