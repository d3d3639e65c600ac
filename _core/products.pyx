"""Sparse products and sums of vectors. See products.h."""
from tunefield._core.pointers cimport indices as index_pointer
from tunefield._core.pointers cimport real_rows, reals
from tunefield._core.typedefs cimport index_t, real_t


cdef extern from "products.h" nogil:
    void tf_multiply(
        const tf_sparse *, const real_t *, const real_t *, Py_ssize_t, real_t *, int
    )
    void tf_add_parents(
        const index_t *, Py_ssize_t, const real_t *, Py_ssize_t, Py_ssize_t, real_t, real_t *, int
    )
    void tf_combine(real_t, real_t, const real_t *, Py_ssize_t, real_t *, int)
    real_t tf_dot(const real_t *, const real_t *, Py_ssize_t, real_t *, int)


cdef class Sparse:
    """A CSR matrix, bound for C. With None for entries, each is 1."""

    def __init__(self, indptr, indices, entries, Py_ssize_t n_columns):
        self.indptr, self.indices, self.entries = indptr, indices, entries
        self.matrix = tf_sparse(
            len(indptr) - 1,
            n_columns,
            index_pointer(indptr),
            index_pointer(indices),
            reals(entries),
        )

    def __reduce__(self):
        return Sparse, (self.indptr, self.indices, self.entries, self.matrix.n_columns)

    cdef void times(
        self, const real_t *source, const real_t *scale, Py_ssize_t count, real_t *out, int threads
    ) noexcept nogil:
        tf_multiply(&self.matrix, source, scale, count, out, threads)

    def multiply(self, const real_t[:, ::1] source, real_t[:, ::1] out, int threads):
        """Overwrite each row of out with the matrix times that row of source."""
        with nogil:
            self.times(real_rows(source), NULL, out.shape[0], real_rows(out), threads)


cdef void add_parents(
    const index_t[::1] parents,
    const real_t[:, ::1] source,
    real_t factor,
    real_t *out,
    int threads,
) noexcept nogil:
    tf_add_parents(
        index_pointer(parents),
        parents.shape[0],
        real_rows(source),
        source.shape[1],
        source.shape[0],
        factor,
        out,
        threads,
    )


cdef void combine(
    real_t keep, real_t factor, const real_t *source, Py_ssize_t size, real_t *out, int threads
) noexcept nogil:
    tf_combine(keep, factor, source, size, out, threads)


cdef real_t dot(
    const real_t *one, const real_t *other, Py_ssize_t size, real_t *partials, int threads
) noexcept nogil:
    return tf_dot(one, other, size, partials, threads)
