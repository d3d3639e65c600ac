"""Stretching the map about its mean. See stretch.h."""
from tunefield._core.levels cimport Level, tf_term
from tunefield._core.pointers cimport real_rows, reals
from tunefield._core.typedefs cimport real_t


cdef extern from "stretch.h" nogil:
    void tf_stretch_terms(const tf_term *, const real_t *, const real_t *, real_t *, real_t *, int)
    void tf_stretch(const tf_term *, const real_t *, real_t, real_t *, int)


def stretch_terms(Level level, const real_t[:, ::1] values, real_t[::1] mean, real_t[::1] partials):
    """Overwrite mean (m,) with that of some 4,096 cells. Return A and B about it."""
    cdef Py_ssize_t row, k, step = values.shape[1] // 4096 | 1, count = values.shape[1] // step
    cdef real_t totals[2]
    cdef real_t total
    with nogil:
        for row in range(values.shape[0]):
            total = 0
            for k in range(count):
                total += values[row, k * step]
            mean[row] = total / count
        tf_stretch_terms(
            &level.level.term,
            real_rows(values),
            reals(mean),
            reals(partials),
            totals,
            level.threads,
        )
    return totals[0], totals[1]


def stretch(Level level, const real_t[::1] mean, real_t factor, real_t[:, ::1] values):
    """Stretch values (m, cells) about mean."""
    with nogil:
        tf_stretch(&level.level.term, reals(mean), factor, real_rows(values), level.threads)
