"""The fall in the map's summed posterior variance that one more observation of a cell brings.

With the design row x and the precision p it is p·x'Sx / (1 + p·x'Cx), where C and S are the cell's
blocks of the covariance and of its square. sampling/advice.py says how both are approximated.
"""
import numpy as np

from libc.math cimport log

from tunefield._core.typedefs cimport real_t


cdef inline void turn(
    const real_t *packed, Py_ssize_t stride, const real_t *basis, Py_ssize_t m, real_t *half,
    real_t *out,
) noexcept nogil:
    """Overwrite the lower triangle of out with that of basis'·G·basis."""
    cdef Py_ssize_t i, j, k
    cdef real_t total
    for i in range(m):
        for j in range(i + 1):
            out[i * m + j] = out[j * m + i] = packed[(i * (i + 1) // 2 + j) * stride]
    for i in range(m):
        for j in range(m):
            total = 0
            for k in range(m):
                total += basis[k * m + i] * out[k * m + j]
            half[i * m + j] = total
    for i in range(m):
        for j in range(i + 1):
            total = 0
            for k in range(m):
                total += half[i * m + k] * basis[k * m + j]
            out[i * m + j] = total


cdef inline void factor(real_t *matrix, Py_ssize_t m, real_t *inverses) noexcept nogil:
    """Overwrite a lower triangle with L of LDL', and inverses with 1 / D."""
    cdef Py_ssize_t i, j, k
    cdef real_t whole, scaled
    for i in range(m):
        whole = matrix[i * m + i]
        for j in range(i):
            for k in range(j):
                matrix[i * m + j] -= matrix[i * m + k] * matrix[j * m + k]
        for j in range(i):
            scaled = matrix[i * m + j] * inverses[j]
            matrix[i * m + i] -= scaled * matrix[i * m + j]
            matrix[i * m + j] = scaled
        inverses[i] = 1 / max(matrix[i * m + i], 1e-14 * whole + 1e-200)


cdef inline void solve(
    const real_t *lower, const real_t *inverses, const real_t *row, Py_ssize_t m, real_t *out
) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(m):
        out[i] = row[i]
        for j in range(i):
            out[i] -= lower[i * m + j] * out[j]
    for i in range(m - 1, -1, -1):
        out[i] *= inverses[i]
        for j in range(i + 1, m):
            out[i] -= lower[j * m + i] * out[j]


def variance_falls(
    const real_t[:, ::1] packed,
    const real_t[:, ::1] basis,
    const real_t[::1] eigenvalues,
    const real_t[::1] weights,
    const real_t[::1] precisions,
    const real_t[::1] stiffness,
    const real_t[::1] regional,
    const real_t[:, ::1] table,
    const Py_ssize_t[::1] places,
    const real_t[:, ::1] rows,
    bint by_row,
    real_t[::1] out,
):
    """Add to out each row's fall summed over places, or else each place's for a trial like the rows.

    A cell's data have the precision weights·G. G is packed, or if that is None, basis and
    eigenvalues give it. regional·eigenvalues is the precision of the data around the cell, and
    stiffness is the prior's. table (points, 3) holds evenly spaced logarithms of the ratio of these
    two, the neighbours' precision over the stiffness there, and S/C². rows are in the basis.
    """
    cdef Py_ssize_t m = rows.shape[1], last = table.shape[0] - 1, at, cell, i, j, point
    cdef real_t[:, ::1] work = np.zeros((2 * m + 3, m))
    cdef real_t[::1] offsets = np.log(np.maximum(eigenvalues, 1e-300)) - table[0, 0]
    cdef real_t *matrix = &work[0, 0]
    cdef real_t *inverses = &work[2 * m, 0]
    cdef real_t *reach = &work[2 * m + 1, 0]
    cdef real_t *solved = &work[2 * m + 2, 0]
    cdef real_t density = 1 / (table[1, 0] - table[0, 0]), ratio, place, own, spread
    cdef bint is_full = packed is not None
    with nogil:
        for at in range(places.shape[0]):
            cell = places[at]
            if is_full:
                turn(&packed[0, cell], packed.shape[1], &basis[0, 0], m, &work[m, 0], matrix)
            ratio = log(regional[cell] / (stiffness[cell] + 1e-200) + 1e-200)
            for i in range(m):
                for j in range(i + 1):
                    own = matrix[i * m + j] if is_full else eigenvalues[i] * (i == j)
                    matrix[i * m + j] = weights[cell] * own
                place = (ratio + offsets[i]) * density
                place = min(place, last - 1e-9) if place > 0 else 0
                point = <Py_ssize_t> place
                place -= point
                own = table[point, 1] + place * (table[point + 1, 1] - table[point, 1])
                matrix[i * m + i] += stiffness[cell] * own
                reach[i] = table[point, 2] + place * (table[point + 1, 2] - table[point, 2])
            factor(matrix, m, inverses)
            own = spread = 0
            for j in range(rows.shape[0]):
                solve(matrix, inverses, &rows[j, 0], m, solved)
                for i in range(m):
                    own += rows[j, i] * solved[i]
                    spread += reach[i] * solved[i] * solved[i]
                if by_row or j == rows.shape[0] - 1:
                    out[j if by_row else at] += (
                        precisions[cell] * spread / (1 + precisions[cell] * own)
                    )
                    own = spread = 0
