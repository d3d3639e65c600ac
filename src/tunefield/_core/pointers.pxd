# The first entry of an array, for C: NULL if the array is None or empty.
from tunefield._core.typedefs cimport index_t, real_t


cdef inline real_t *reals(const real_t[::1] array) noexcept nogil:
    return NULL if array is None or array.shape[0] == 0 else <real_t *> &array[0]


cdef inline real_t *real_rows(const real_t[:, ::1] array) noexcept nogil:
    if array is None or array.shape[0] == 0 or array.shape[1] == 0:
        return NULL
    return <real_t *> &array[0, 0]


cdef inline float *floats(const float[::1] array) noexcept nogil:
    return NULL if array is None or array.shape[0] == 0 else <float *> &array[0]


cdef inline index_t *indices(const index_t[::1] array) noexcept nogil:
    return NULL if array is None or array.shape[0] == 0 else <index_t *> &array[0]


cdef inline index_t *index_rows(const index_t[:, ::1] array) noexcept nogil:
    if array is None or array.shape[0] == 0:
        return NULL
    return <index_t *> &array[0, 0]
