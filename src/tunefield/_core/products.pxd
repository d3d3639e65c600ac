# For tunefield's own kernels: products.h is not installed.
from tunefield._core.typedefs cimport index_t, real_t


cdef extern from "products.h" nogil:
    ctypedef struct tf_sparse:
        Py_ssize_t n_rows, n_columns
        const index_t *indptr
        const index_t *indices
        const real_t *entries


cdef class Sparse:
    cdef tf_sparse matrix
    cdef readonly object indptr, indices, entries

    cdef void times(
        self, const real_t *source, const real_t *scale, Py_ssize_t count, real_t *out, int threads
    ) noexcept nogil


cdef void add_parents(
    const index_t[::1] parents,
    const real_t[:, ::1] source,
    real_t factor,
    real_t *out,
    int threads,
) noexcept nogil
cdef void combine(
    real_t keep, real_t factor, const real_t *source, Py_ssize_t size, real_t *out, int threads
) noexcept nogil
cdef real_t dot(
    const real_t *one, const real_t *other, Py_ssize_t size, real_t *partials, int threads
) noexcept nogil
