"""Truncated normal draws: a kernel of another package, built on tunefield's streams."""
import numpy as np

from libc.math cimport hypot, log
from libc.stdint cimport uint64_t

from tunefield._core.streams cimport Stream, normal, open_stream, uniform

cdef Py_ssize_t BLOCK = 256


cdef double draw_above(Stream *stream, double bound) noexcept nogil:
    cdef double draw, rate = bound / 2 + hypot(bound, 2) / 2
    while True:
        if bound <= 0:
            draw = normal(stream)
            if draw > bound:
                return draw
        else:  # in the tail, an exponential proposal is accepted far more often
            draw = bound - log(uniform(stream)) / rate
            if -2 * log(uniform(stream)) >= (draw - rate) * (draw - rate):
                return draw


def normals_above(const double[::1] bounds, seed, uint64_t iteration):
    """Return one standard normal above each bound. Each iteration has its own random numbers."""
    if not (np.asarray(bounds) < 1e6).all():
        raise ValueError("bounds must be numbers below 1e6.")
    cdef uint64_t[::1] key = np.random.SeedSequence(seed).generate_state(2, np.uint64)
    cdef double[::1] out = np.empty(bounds.shape[0])
    cdef Stream stream
    cdef Py_ssize_t block, k
    with nogil:
        # With a stream per block, the blocks could run on any threads and give the same bits.
        for block in range((bounds.shape[0] + BLOCK - 1) // BLOCK):
            stream = open_stream(key[0], key[1], iteration, block)
            for k in range(block * BLOCK, min((block + 1) * BLOCK, bounds.shape[0])):
                out[k] = draw_above(&stream, bounds[k])
    return np.asarray(out)
