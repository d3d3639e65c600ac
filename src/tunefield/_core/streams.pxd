# Random streams for other Cython code: from tunefield._core.streams cimport Stream, normal, ...
# A Stream is a plain struct. Give each thread, or better each block of work, its own.
from libc.stdint cimport uint64_t


ctypedef struct Stream:
    uint64_t words[4]

# The stream of one block in one iteration. Take the two words of the key from a SeedSequence.
cdef Stream open_stream(
    uint64_t key_low, uint64_t key_high, uint64_t iteration, uint64_t block
) noexcept nogil

cdef double uniform(Stream *stream) noexcept nogil  # on (0, 1)
cdef double normal(Stream *stream) noexcept nogil
cdef double gamma(Stream *stream, double shape) noexcept nogil  # with scale 1
cdef double inverse_gaussian(Stream *stream, double mean, double shape) noexcept nogil

# size normals at once, with vector instructions. Each has 24 significant bits.
cdef void fill_normal(Stream *stream, double *out, Py_ssize_t size) noexcept nogil
