"""Draws of each cell's gain and private term. See cells.h."""
import numpy as np

from tunefield._core.keys cimport TF_BLOCK, Keys, tf_gamma, tf_key, tf_next_key, tf_open, tf_stream
from tunefield._core.pointers cimport real_rows, reals
from tunefield._core.typedefs cimport real_t


cdef extern from "cells.h" nogil:
    enum: TF_CLASSES

    ctypedef struct tf_cells:
        Py_ssize_t n_cells
        int m, n_classes
        const real_t *gram
        const real_t *centre
        const real_t *precision
        const real_t *typical
        real_t spread
        const real_t *variances
        const real_t *shares
        real_t *gains
        real_t *privates
        real_t *weight
        real_t *score
        real_t *parts
        real_t *counts

    void tf_draw_cells(const tf_cells *, const real_t *, real_t *, tf_key, int)


cdef class Cells:
    """Binds the arrays of a tf_cells. own is (2, cells): the gains, then the private variances."""

    cdef tf_cells job
    cdef int threads
    cdef object arrays
    cdef real_t[:, ::1] counts
    cdef real_t[::1] shares

    def __init__(self, data, real_t spread, shares, own, term, parts, int threads):
        m, n_cells = data.centre.shape
        self.counts = np.zeros((n_cells // TF_BLOCK + 1, TF_CLASSES))
        self.arrays, self.shares, self.threads = (data, own, term, parts), shares, threads
        self.job = tf_cells(
            n_cells,
            m,
            len(shares),
            reals(data.gram),
            real_rows(data.centre),
            reals(data.precision),
            reals(data.typical_gains),
            spread,
            reals(data.private_variances),
            reals(shares),
            reals(own[0]),
            reals(own[1]),
            reals(term.weight),
            real_rows(term.score),
            real_rows(parts),
            real_rows(self.counts),
        )

    def draw(self, const real_t[:, ::1] field, Keys keys, real_t[:, ::1] reported):
        """Draw every cell given the field, refresh the term, and draw the classes' shares."""
        cdef tf_key key = tf_next_key(&keys.state)
        cdef tf_stream stream = tf_open(tf_next_key(&keys.state), 0)
        cdef Py_ssize_t block, kind
        cdef real_t size, total = 0
        with nogil:
            tf_draw_cells(&self.job, real_rows(field), real_rows(reported), key, self.threads)
            for kind in range(self.job.n_classes):
                size = 0
                for block in range(self.counts.shape[0]):
                    size += self.counts[block, kind]
                self.shares[kind] = tf_gamma(&stream, size + 1)
                total += self.shares[kind]
            for kind in range(self.job.n_classes):
                self.shares[kind] /= total
