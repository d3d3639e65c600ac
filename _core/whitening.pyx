"""Cross products and noise sums under correlated noise. See whitening.h."""
import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport uint8_t

from tunefield._core.keys cimport Keys, tf_key, tf_next_key
from tunefield._core.pointers cimport indices, real_rows, reals
from tunefield._core.typedefs cimport index_t, real_t


cdef extern from "whitening.h" nogil:
    ctypedef struct tf_series:
        Py_ssize_t n_cells, n_trials, block_cells
        int m, n_factors, n_nuisance, own_design, own_nuisance
        const real_t *residuals
        const real_t *design
        const real_t *nuisance
        const uint8_t *observed
        const uint8_t *follows
        const index_t *patterns
        const index_t *visits
        real_t *factors
        real_t autocorrelation
        real_t *scratch

    Py_ssize_t tf_series_scratch(const tf_series *)
    void tf_cross_products(const tf_series *, real_t *, real_t *, int)
    void tf_sum_noise(
        const tf_series *, const real_t *, const real_t *, real_t, tf_key, real_t *, real_t *, int
    )
    void tf_redraw_absorbed(const tf_series *, const uint8_t *, tf_key, real_t *)


def colour(real_t[:, ::1] rows, follows, real_t autocorrelation):
    """Turn (rows, trials) innovations into AR(1) series, in place."""
    cdef const uint8_t[::1] is_linked = follows.view(np.uint8)
    cdef real_t spread = sqrt(1 - autocorrelation * autocorrelation)
    cdef Py_ssize_t row, t
    with nogil:
        for row in range(rows.shape[0]):
            for t in range(1, rows.shape[1]):
                if is_linked[t]:
                    rows[row, t] = autocorrelation * rows[row, t - 1] + spread * rows[row, t]


cdef class Whitener:
    """Binds a Series and its factors (k, trials). Each call reads what they hold at that time.

    The columns [X F] have coefficients that are passed as values, of shape (m + k, cells).
    `refresh` finds their cross products, and the methods after it read those.
    """

    cdef tf_series series
    cdef int threads
    cdef object arrays, sums
    cdef readonly object grams, products
    cdef real_t *gram_data
    cdef real_t *product_data

    def __init__(self, series, factors, int threads):
        cdef const uint8_t[:, ::1] observed = series.observed.view(np.uint8)
        cdef const uint8_t[::1] follows = series.follows.view(np.uint8)
        n_cells, n_trials = series.residuals.shape
        m, k = series.design.shape[1], len(factors)
        self.series = tf_series(
            n_cells=n_cells,
            n_trials=n_trials,
            block_cells=max(n_cells // 128, 32),
            m=m,
            n_factors=k,
            n_nuisance=series.nuisance.shape[1],
            own_design=len(series.design) > 1,
            own_nuisance=len(series.nuisance) > 1,
            residuals=real_rows(series.residuals),
            design=reals(series.design.reshape(-1, copy=False)),
            nuisance=reals(series.nuisance.reshape(-1, copy=False)),
            observed=&observed[0, 0],
            follows=&follows[0],
            patterns=indices(series.patterns),
            visits=indices(series.visits),
            factors=real_rows(factors),
            autocorrelation=0,
            scratch=NULL,
        )
        scratch = np.zeros(threads * tf_series_scratch(&self.series))
        self.series.scratch = reals(scratch)
        self.arrays, self.threads = (series, factors, scratch), threads
        self.sums = np.zeros((n_cells // self.series.block_cells + 1, k + 2, n_trials))
        self.grams = np.zeros((observed.shape[0], m + k, m + k))
        self.products = np.zeros((m + k + 1, n_cells))
        self.gram_data, self.product_data = reals(self.grams.reshape(-1)), real_rows(self.products)

    def sum_noise(
        self,
        real_t autocorrelation,
        const real_t[:, ::1] values,
        const real_t[::1] weights,
        real_t noise_sd,
        Keys keys,
        real_t[:, ::1] nuisance,
    ):
        """Overwrite nuisance with a draw, and return the (k + 2, trials) sums of tf_sum_noise."""
        cdef real_t *sums = reals(self.sums.reshape(-1))
        self.series.autocorrelation = autocorrelation
        with nogil:
            tf_sum_noise(
                &self.series, real_rows(values), reals(weights), noise_sd,
                tf_next_key(&keys.state), real_rows(nuisance), sums, self.threads,
            )
        return self.sums[0]

    def redraw_absorbed(self, real_t autocorrelation, Keys keys):
        """Redraw the part of the factors that shared nuisance columns absorb."""
        if self.series.own_nuisance or not self.series.n_nuisance:
            return
        cdef const uint8_t[::1] every_trial = np.ones(self.series.n_trials, np.uint8)
        cdef real_t[::1] shift = np.empty(self.series.n_nuisance)
        self.series.autocorrelation = autocorrelation
        with nogil:
            tf_redraw_absorbed(&self.series, &every_trial[0], tf_next_key(&keys.state), &shift[0])

    def refresh(self, real_t autocorrelation):
        """Overwrite grams and products."""
        self.series.autocorrelation = autocorrelation
        with nogil:
            tf_cross_products(&self.series, self.gram_data, self.product_data, self.threads)

    cdef inline const real_t *gram_row(self, Py_ssize_t cell, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t width = self.series.m + self.series.n_factors
        return self.gram_data + (self.series.patterns[cell] * width + row) * width

    def loading_term(
        self,
        const real_t[:, ::1] values,
        int row,
        const real_t[::1] weights,
        real_t stiffness,
        real_t ridge,
        real_t[::1] weight,
        real_t[::1] score,
    ):
        """Overwrite the term of one row of values, given the others.

        Its precision is weights·gram / stiffness + ridge.
        """
        cdef Py_ssize_t cell, j
        cdef const real_t *gram
        cdef real_t linear, share
        with nogil:
            for cell in range(self.series.n_cells):
                gram, share = self.gram_row(cell, row), weights[cell] / stiffness
                linear = self.product_data[row * self.series.n_cells + cell]
                for j in range(values.shape[0]):
                    if j != row:
                        linear -= gram[j] * values[j, cell]
                weight[cell] = share * gram[row] + ridge
                score[cell] = share * linear / weight[cell]

    def squares(self, const real_t[:, ::1] values, real_t[::1] out):
        """Overwrite out with each cell's sum of squared, whitened residuals."""
        cdef Py_ssize_t cell, i, j, width = values.shape[0], n_cells = self.series.n_cells
        cdef const real_t *gram
        cdef real_t total, half
        with nogil:
            for cell in range(n_cells):
                total = self.product_data[width * n_cells + cell]
                for i in range(width):
                    gram = self.gram_row(cell, i)
                    half = 0.5 * gram[i] * values[i, cell] - self.product_data[i * n_cells + cell]
                    for j in range(i):
                        half += gram[j] * values[j, cell]
                    total += 2 * half * values[i, cell]
                out[cell] = total if total > 0 else 0

    def map_term(
        self,
        const real_t[:, ::1] centre,
        const real_t[:, ::1] loadings,
        real_t[:, ::1] packed,
        real_t[:, ::1] score,
    ):
        """Overwrite the map's score, and its packed grams unless they are None.

        centre (m, cells) is the map that was taken out of the series' residuals.
        """
        cdef Py_ssize_t cell, i, j, m = self.series.m, n_cells = self.series.n_cells
        cdef const real_t *gram
        cdef real_t linear
        cdef bint has_grams = packed is not None
        with nogil:
            for i in range(m):
                for cell in range(n_cells):
                    gram, linear = self.gram_row(cell, i), self.product_data[i * n_cells + cell]
                    for j in range(m):
                        linear += gram[j] * centre[j, cell]
                    for j in range(loadings.shape[0]):
                        linear -= gram[m + j] * loadings[j, cell]
                    score[i, cell] = linear
                    for j in range((i + 1) * has_grams):
                        packed[i * (i + 1) // 2 + j, cell] = gram[j]
