"""Residual norms from sufficient statistics, and draws of each cell's noise. See residuals.h."""
import numpy as np

from tunefield._core.keys cimport TF_BLOCK, Keys, tf_key, tf_next_key
from tunefield._core.pointers cimport real_rows, reals
from tunefield._core.typedefs cimport real_t


cdef extern from "residuals.h" nogil:
    ctypedef struct tf_misfit:
        const real_t *values
        Py_ssize_t n_cells
        int m, full
        const real_t *gram
        const real_t *centre
        const real_t *multiplicity
        real_t *partials

    ctypedef struct tf_cell_noise:
        const real_t *residual
        const real_t *shapes
        real_t prior_scale, noise_sd
        real_t *variances

    real_t tf_total_misfit(const tf_misfit *, int)
    void tf_draw_variances(const tf_misfit *, const tf_cell_noise *, tf_key, real_t *, int)
    void tf_scale_variances(real_t, const real_t *, Py_ssize_t, real_t *, real_t *, int)


cdef class Misfit:
    """Binds the arrays of a tf_misfit. Each call reads what they hold at that time."""

    cdef tf_misfit job
    cdef int threads
    cdef object arrays

    def __init__(self, gram, centre, multiplicity, int threads):
        partials = np.zeros(2 * (centre.shape[1] // TF_BLOCK + 1))
        self.arrays, self.threads = (gram, centre, multiplicity, partials), threads
        self.job = tf_misfit(
            NULL,
            centre.shape[1],
            centre.shape[0],
            gram.ndim == 2,
            reals(gram.reshape(-1, copy=False)),
            real_rows(centre),
            reals(multiplicity),
            reals(partials),
        )

    def total(self, const real_t[:, ::1] values):
        """Return the summed misfit of values (m, cells)."""
        cdef real_t total
        with nogil:
            self.job.values = real_rows(values)
            total = tf_total_misfit(&self.job, self.threads)
        return total

    def draw_variances(
        self,
        const real_t[:, ::1] values,
        const real_t[::1] residual,
        const real_t[::1] shapes,
        real_t prior_scale,
        real_t noise_sd,
        Keys keys,
        real_t[::1] variances,
    ):
        """Overwrite variances with draws of ν². Return Σ ‖y - Xβ‖²/ν² and Σ 1/ν²."""
        cdef real_t totals[2]
        cdef tf_cell_noise noise = tf_cell_noise(
            reals(residual), reals(shapes), prior_scale, noise_sd, reals(variances)
        )
        with nogil:
            self.job.values = real_rows(values)
            tf_draw_variances(&self.job, &noise, tf_next_key(&keys.state), totals, self.threads)
        return totals[0], totals[1]

    def scale_variances(self, real_t factor, real_t[::1] variances, real_t[::1] weight):
        """Multiply variances by factor, and overwrite weight with multiplicity / variances."""
        with nogil:
            tf_scale_variances(
                factor,
                self.job.multiplicity,
                self.job.n_cells,
                reals(variances),
                reals(weight),
                self.threads,
            )
