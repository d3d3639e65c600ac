"""Shifts of clusters of tightly coupled cells, which follow borders as fixed aggregates cannot.

Under a heavy tail a patch of the map is nearly rigid, and only a move of the whole patch changes
its level. The clusters depend on the couplings alone, so drawing their shifts is a Gibbs step.

References
----------
.. [1] Liu and Sabatti (2000). Generalised Gibbs sampler and multigrid Monte Carlo for Bayesian
   computation. Biometrika 87.
"""
import numpy as np

from libc.math cimport sqrt
from libc.string cimport memset

from tunefield._core.keys cimport Keys, tf_next_key, tf_normal, tf_open, tf_stream
from tunefield._core.levels cimport Level, tf_term
from tunefield._core.typedefs cimport index_t, real_t


cdef inline index_t find_root(index_t *parents, index_t cell) noexcept nogil:
    while parents[cell] != cell:
        parents[cell] = parents[parents[cell]]
        cell = parents[cell]
    return cell


cdef class Clusters:
    """For a level whose cells share a diagonal gram, and whose pairs join one and other.

    A pair is tight if its coupling is over tightness times the mean.
    """

    cdef Level level
    cdef real_t tightness
    cdef const index_t[::1] one, other
    cdef index_t[::1] labels, first_crossing, next_crossing
    # For each cluster: its cells' weights, its crossings' couplings, and its m residuals or shifts.
    cdef real_t[:, ::1] sums

    def __init__(self, Level level, one, other, real_t tightness):
        self.level, self.one, self.other, self.tightness = level, one, other, tightness
        self.labels, self.first_crossing = np.empty((2, level.level.term.n_cells), np.int32)
        self.next_crossing = np.empty(len(one), np.int32)
        self.sums = np.empty((level.level.term.n_cells, 2 + level.level.term.m))

    cdef index_t label(self) noexcept nogil:
        """Number the clusters by their first cells, and return how many there are."""
        cdef const real_t *couplings = self.level.level.couplings
        cdef index_t *labels = &self.labels[0]
        cdef index_t cell, pair, one, other, count = 0
        cdef real_t least = 0
        for pair in range(self.one.shape[0]):
            least += couplings[pair]
        least *= self.tightness / self.one.shape[0]
        for cell in range(self.labels.shape[0]):
            labels[cell] = cell
        for pair in range(self.one.shape[0]):
            if couplings[pair] > least:
                one, other = find_root(labels, self.one[pair]), find_root(labels, self.other[pair])
                labels[max(one, other)] = min(one, other)
        for cell in range(self.labels.shape[0]):  # a parent comes first, so it has its label
            if labels[cell] == cell:
                labels[cell] = count
                count += 1
            else:
                labels[cell] = labels[labels[cell]]
        return count

    cdef void add_up(self, const real_t[:, ::1] values, index_t count) noexcept nogil:
        """Fill the sums, and list each crossing under the later of its two clusters."""
        cdef tf_term term = self.level.level.term
        cdef index_t cell, pair, one, other
        cdef real_t weight, pull
        cdef Py_ssize_t k
        memset(&self.sums[0, 0], 0, count * self.sums.shape[1] * sizeof(real_t))
        memset(&self.first_crossing[0], -1, count * sizeof(index_t))
        for cell in range(term.n_cells):
            one, weight = self.labels[cell], term.weight[cell] if term.weight else 1
            self.sums[one, 0] += weight
            for k in range(term.m):
                pull = term.score[k * term.n_cells + cell] - term.gram[k] * values[k, cell]
                self.sums[one, 2 + k] += weight * pull
        for pair in range(self.one.shape[0]):
            one, other = self.labels[self.one[pair]], self.labels[self.other[pair]]
            if one == other:
                continue
            weight = self.level.level.couplings[pair]
            self.sums[one, 1] += weight
            self.sums[other, 1] += weight
            for k in range(term.m):
                pull = weight * (values[k, self.other[pair]] - values[k, self.one[pair]])
                self.sums[one, 2 + k] += pull
                self.sums[other, 2 + k] -= pull
            self.next_crossing[pair] = self.first_crossing[max(one, other)]
            self.first_crossing[max(one, other)] = pair

    def shift(self, real_t[:, ::1] values, real_t noise_sd, Keys keys):
        """Draw each cluster's shift in turn, given those before it, and add them to values."""
        cdef tf_term term = self.level.level.term
        cdef tf_stream stream = tf_open(tf_next_key(&keys.state), 0)
        cdef index_t cluster, count, pair, earlier
        cdef Py_ssize_t cell, k
        cdef real_t precision, pull
        with nogil:
            count = self.label()
            self.add_up(values, count)
            for cluster in range(count):
                pair = self.first_crossing[cluster]
                while pair >= 0:
                    earlier = min(self.labels[self.one[pair]], self.labels[self.other[pair]])
                    for k in range(2, 2 + term.m):
                        pull = self.level.level.couplings[pair] * self.sums[earlier, k]
                        self.sums[cluster, k] += pull
                    pair = self.next_crossing[pair]
                for k in range(term.m):
                    precision = term.gram[k] * self.sums[cluster, 0] + self.sums[cluster, 1]
                    pull = self.sums[cluster, 2 + k]
                    pull += noise_sd * sqrt(precision) * tf_normal(&stream)
                    self.sums[cluster, 2 + k] = pull / precision
            for k in range(term.m):
                for cell in range(term.n_cells):
                    values[k, cell] += self.sums[self.labels[cell], 2 + k]
