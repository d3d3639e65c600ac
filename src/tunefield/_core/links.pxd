# For tunefield's own kernels: links.h is not installed.
from tunefield._core.typedefs cimport index_t


cdef extern from "links.h" nogil:
    ctypedef struct tf_link:
        index_t neighbour, pair

    ctypedef struct tf_run:
        index_t length, n_earlier, n_links

    ctypedef struct tf_start:
        index_t cell, pair, run, link

    ctypedef struct tf_links:
        Py_ssize_t n_blocks
        const tf_start *starts
        const tf_run *runs
        const tf_link *links
        int n_phases, n_lanes
        const index_t *visits
        const index_t *stops

    enum: TF_ROW


cdef class Links:
    cdef tf_links graph
    cdef readonly object starts, runs, links, visits, stops
