# For tunefield's own kernels: levels.h is not installed.
from tunefield._core.keys cimport tf_keys
from tunefield._core.links cimport tf_links
from tunefield._core.typedefs cimport index_t, real_t


cdef extern from "levels.h" nogil:
    ctypedef struct tf_term:
        Py_ssize_t n_cells
        int m, full
        const real_t *gram
        const real_t *weight
        const real_t *score
        int bare_score

    ctypedef struct tf_level:
        tf_term term
        tf_links links
        int n_colours
        const index_t *colour_blocks
        const real_t *couplings
        const real_t *grounding
        real_t *scratch


cdef class Level:
    cdef tf_level level
    cdef real_t *partials
    cdef readonly int threads
    cdef object arrays

    cdef void sweep(
        self, real_t *values, const real_t *alphas, real_t noise_sd, bint backward, tf_keys *keys
    ) noexcept nogil
    cdef real_t product(self, const real_t *values, bint residual, real_t *out) noexcept nogil
