# For tunefield's own kernels: links.h is not installed.
from tunefield._core.typedefs cimport index_t


cdef extern from "links.h" nogil:
    ctypedef struct tf_run:
        index_t cell, neighbour, pair, length

    ctypedef struct tf_single:
        index_t cell, neighbour, pair

    ctypedef struct tf_start:
        index_t cell, link, run, single

    ctypedef struct tf_links:
        Py_ssize_t n_blocks
        const tf_start *starts
        const tf_run *runs
        const tf_single *singles

    enum: TF_ROW


cdef class Links:
    cdef tf_links links
    cdef readonly object starts, runs, singles
