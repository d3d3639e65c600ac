# For tunefield's own kernels: draws.h is not installed.
from libc.stdint cimport uint64_t


cdef extern from "draws.h" nogil:
    ctypedef struct tf_key:
        uint64_t low, high

    ctypedef struct tf_keys:
        tf_key chain
        uint64_t iteration, calls

    ctypedef struct tf_stream:
        pass

    enum: TF_BLOCK

    tf_key tf_next_key(tf_keys *keys)
    tf_stream tf_open(tf_key key, uint64_t block)
    double tf_uniform(tf_stream *stream)
    double tf_normal(tf_stream *stream)
    double tf_gamma(tf_stream *stream, double shape)
    double tf_inverse_gaussian(tf_stream *stream, double mean, double shape)


cdef class Keys:
    cdef tf_keys state
