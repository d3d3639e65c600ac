"""The Gaussian conditional of the map, and the coloured sweep over it. See levels.h."""
import numpy as np

from tunefield._core.keys cimport Keys, tf_key, tf_keys, tf_next_key
from tunefield._core.links cimport Links
from tunefield._core.pointers cimport indices, real_rows, reals
from tunefield._core.typedefs cimport index_t, real_t


cdef extern from "levels.h" nogil:
    Py_ssize_t tf_scratch_size(Py_ssize_t m)
    void tf_relax(const tf_level *, real_t *, const real_t *, real_t, int, tf_keys *)
    real_t tf_relax_and_measure(
        const tf_level *, real_t *, const real_t *, real_t, tf_keys *, real_t *
    )
    real_t tf_apply(const tf_level *, const real_t *, int, real_t *, real_t *)
    void tf_degrees(const tf_level *, real_t *)
    void tf_perturb(const tf_level *, real_t, tf_key, real_t *)


cdef class Level:
    """Binds the arrays that define P and h. Each call reads what they hold at that time."""

    def __init__(self, ordering, term, couplings, grounding, int threads, bint bare_score=False):
        cdef Links links = ordering.links_for(threads)
        cdef const real_t[:, ::1] score = term.score
        cdef bint full = term.gram.ndim == 2
        scratch = np.zeros(threads * tf_scratch_size(score.shape[0]))
        partials = np.zeros(links.graph.n_blocks)
        self.arrays = ordering, links, term, couplings, grounding, scratch, partials
        self.threads, self.partials = threads, reals(partials)
        self.level = tf_level(
            term=tf_term(
                n_cells=score.shape[1],
                m=score.shape[0],
                full=full,
                gram=reals(term.gram.reshape(-1, copy=False)),
                weight=reals(term.weight),
                score=real_rows(score),
                bare_score=bare_score,
            ),
            links=links.graph,
            n_colours=len(ordering.colour_blocks) - 1,
            colour_blocks=indices(ordering.colour_blocks),
            couplings=reals(couplings),
            grounding=reals(grounding),
            scratch=reals(scratch),
        )

    cdef void sweep(
        self, real_t *values, const real_t *alphas, real_t noise_sd, bint backward, tf_keys *keys
    ) noexcept nogil:
        tf_relax(&self.level, values, alphas, noise_sd, backward, keys)

    cdef real_t product(self, const real_t *values, bint residual, real_t *out) noexcept nogil:
        return tf_apply(&self.level, values, residual, out, self.partials)

    def relax(self, real_t[:, ::1] values, const real_t[::1] alphas, real_t noise_sd, Keys keys):
        """Draw each cell of values (m, cells) from its conditional, over-relaxed by alphas (m,)."""
        with nogil:
            self.sweep(real_rows(values), reals(alphas), noise_sd, False, &keys.state)

    def relax_and_measure(
        self, real_t[:, ::1] values, const real_t[::1] alphas, real_t noise_sd, Keys keys
    ):
        """Relax, and return the new values' misfit to least squares. The gram must be diagonal."""
        cdef real_t misfit
        with nogil:
            misfit = tf_relax_and_measure(
                &self.level, real_rows(values), reals(alphas), noise_sd, &keys.state, self.partials
            )
        return misfit

    def residual(self, const real_t[:, ::1] values, real_t[:, ::1] out):
        """Overwrite out with h - P·values."""
        with nogil:
            self.product(real_rows(values), True, real_rows(out))

    def degrees(self, real_t[::1] out):
        """Overwrite out with what the prior adds to each cell's diagonal of P."""
        with nogil:
            tf_degrees(&self.level, reals(out))

    def perturb(self, real_t noise_sd, Keys keys, real_t[:, ::1] out):
        """Add noise to out whose covariance is noise_sd² times each cell's own precision."""
        with nogil:
            tf_perturb(&self.level, noise_sd, tf_next_key(&keys.state), real_rows(out))

    def assemble(
        self,
        int coefficient,
        const real_t[::1] degrees,
        const index_t[:, ::1] cell_indices,
        const index_t[:, ::1] pair_indices,
        real_t[::1] out,
    ):
        """Overwrite out with the entries of one triangle of P, each at its index.

        Where cells share a diagonal precision, this is the (cells, cells) system of one
        coefficient, and each array of indices has one row. Otherwise it is the whole system:
        cell_indices is laid out as the packed precisions are, and pair_indices is (m, pairs).
        """
        cdef tf_term term = self.level.term
        cdef Py_ssize_t row, column, packed = 0, cell, pair, at
        cdef real_t entry
        with nogil:
            for row in range(pair_indices.shape[0]):
                for pair in range(pair_indices.shape[1]):
                    out[pair_indices[row, pair]] = -self.level.couplings[pair]
                for column in range(row + 1):
                    for cell in range(term.n_cells):
                        at = packed * term.n_cells + cell if term.full else coefficient
                        entry = term.gram[at]
                        if term.weight:
                            entry *= term.weight[cell]
                        if row == column:
                            entry += degrees[cell]
                        out[cell_indices[packed, cell]] = entry
                    packed += 1
