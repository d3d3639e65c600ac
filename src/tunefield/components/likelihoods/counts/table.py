"""Counts pooled over the trials that share a row of the design, laid out for the kernels."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tunefield._util.arrays import Floats, Indices
from tunefield._util.linalg import chunks, shared_if_equal
from tunefield._util.memory import require_memory
from tunefield.data.observations import Observations


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Rows of pooled trials, for cells in the kernels' order. A missing trial adds nothing.

    Attributes
    ----------
    family
        The likelihood's name.
    design
        (rows, m + k), or (rows, m + k, cells): the design, then the nuisance.
    reach
        (m + k,) the largest size in each column.
    score
        (m + k, cells) Σ count·row.
    exposure
        (rows, cells) the sum of the trials' exposures; for the negative binomial, which pools only
        equal ones, that of one trial.
    counts
        (rows, cells) the sum of their counts. The aggregates of a Poisson map need none.
    repeats
        (rows, cells) their number, for the negative binomial.
    """

    family: str
    design: Floats
    reach: Floats
    score: Floats
    exposure: Floats
    counts: Floats | None = None
    repeats: Floats | None = None

    def total_exposure(self) -> Floats:
        """Return (rows, cells) the sum of the trials' exposures."""
        return self.exposure if self.repeats is None else self.exposure * self.repeats

    def tempered(self, factors: Floats) -> "Table":
        """Return the table whose log likelihood is this one's over (cells,) factors."""
        names = "score", "counts", "exposure" if self.repeats is None else "repeats"
        return replace(self, **{name: getattr(self, name) / factors for name in names})


def tabulate(
    observations: Observations, family: str, order: Indices, m: int
) -> tuple[Table, Floats, Floats]:
    """Return the table, the (k,) weights c of the nuisance that make a constant, and a (m,) x̄.

    The table holds the design less its mean x̄, so that the map and the baselines hardly constrain
    each other. Its nuisance coefficients are then α + c·x̄β, and a baseline is the mean log rate.
    If the nuisance makes no constant, the level is the map's, and c and x̄ are 0.
    """
    keeps_repeats = family == "negative-binomial"
    design, exposure = _columns(observations), observations.exposure
    labels = _row_labels(design, exposure if keeps_repeats else None)
    _, firsts = np.unique(labels, return_index=True)
    n_rows, n_cells, width = len(firsts), observations.n_cells, design.shape[-1]
    require_memory(
        8.0 * n_rows * n_cells * (5 + 2 * width * (design.ndim == 3)),
        f"Counts of {n_cells:,} cells in {n_rows:,} distinct trials",
        "Use longer bins of time, or fit the map in parts.",
    )
    pooling = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    counts, totals = np.empty((n_rows, n_cells)), np.empty((n_rows, n_cells))
    repeats = np.empty((n_rows, n_cells)) if keeps_repeats else None
    for part in chunks(n_cells, len(labels)):
        responses = observations.responses[order[part]].T.astype(np.float64)
        is_seen = ~np.isnan(responses)
        counts[:, part] = pooling @ np.where(is_seen, responses, 0)
        totals[:, part] = pooling @ (
            is_seen * (1.0 if exposure is None else exposure[order[part]].T)
        )
        if repeats is not None:
            repeats[:, part] = pooling @ is_seen.astype(np.float64)

    if design.ndim == 2:
        design = design[firsts] * totals.any(axis=1, keepdims=True)
    else:
        design = np.ascontiguousarray(design[:, firsts][order].transpose(1, 2, 0))
        design *= (totals > 0)[:, None]
    sums, total = total_sums(design, totals), totals.sum()
    constant = solve_least_norm(total_products(design[:, m:], totals), sums[m:])
    has_baseline = sums[m:] @ constant > (1 - 1e-10) * total
    constant, centre = has_baseline * constant, has_baseline * sums[:m] / total
    design[:, :m] -= np.einsum("rk...,k,j->rj...", design[:, m:], constant, centre)
    reach = np.abs(design).max(axis=(0, *range(2, design.ndim)))
    score = np.einsum("rj,rc->jc" if design.ndim == 2 else "rjc,rc->jc", design, counts, order="C")
    if repeats is not None:
        totals /= np.maximum(repeats, 1)
    return Table(family, design, reach, score, totals, counts, repeats), constant, centre


def total_sums(design: Floats, weights: Floats) -> Floats:
    """Return Σ weight·row over all rows and cells."""
    return np.einsum("rj,rc->j" if design.ndim == 2 else "rjc,rc->j", design, weights)


def total_products(design: Floats, weights: Floats) -> Floats:
    """Return Σ weight·row·row' over all rows and cells. BLAS's bits would vary with its threads."""
    if design.ndim == 2:
        return np.einsum("rj,rk,r->jk", design, design, weights.sum(axis=1))
    return np.einsum("rjc,rkc,rc->jk", design, design, weights)


def solve_least_norm(products: Floats, right: Floats) -> Floats:
    """Solve normal equations that may be singular, whatever the units of their columns."""
    sizes = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    inverse = np.linalg.pinv(products / np.outer(sizes, sizes), rtol=1e-11, hermitian=True)
    return np.einsum("jk,k...->j...", inverse / np.outer(sizes, sizes), right)


def _columns(observations: Observations) -> Floats:
    """Return the design beside the nuisance: (trials, m + k) if all cells have the same."""
    blocks = [shared_if_equal(observations.design), shared_if_equal(observations.nuisance)]
    if any(block.ndim == 3 for block in blocks):
        shape = observations.responses.shape
        blocks = [np.broadcast_to(block, (*shape, block.shape[-1])) for block in blocks]
    return np.concatenate(blocks, axis=-1)


def _row_labels(design: Floats, exposure: Floats | None) -> Indices:
    """Return a code for each trial, equal where every cell has the same row and exposure."""
    parts = [design if design.ndim == 2 else design.swapaxes(0, 1).reshape(design.shape[1], -1)]
    if exposure is not None and exposure.strides[1]:
        parts.append((exposure if exposure.strides[0] else exposure[:1]).T)
    rows = np.ascontiguousarray(np.hstack(parts) + 0.0)  # -0 becomes 0
    codes: dict[bytes, int] = {}
    return np.array([codes.setdefault(row.tobytes(), len(codes)) for row in rows], np.int32)
