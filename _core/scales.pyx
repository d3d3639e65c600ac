"""Exact draws of the factor by which a scale parameter, such as σ or λ, changes.

Each of their conditionals has, in z = log(factor), the log density slope·z - Σ cₚ·exp(p·z) over
the powers p = -2, -1, 1, 2, with every cₚ ≥ 0. That is concave, so rejection from a flat top with
exponential tails is exact.
"""
from libc.math cimport NAN, exp, expm1, fabs, fmax, fmin, log, sqrt

from tunefield._core.keys cimport Keys, tf_next_key, tf_open, tf_stream, tf_uniform

cdef enum:
    MOST_RIVALS = 64
    MOST_STEPS = 2000
    SLICE_WIDTH = 4

cdef struct Law:
    double slope
    double weights[5]  # cₚ at p + 2, about the mode
    double mode
    double ends[2]  # of the flat top, left and right of the mode
    double drops[2]  # how far the log density has fallen there


cdef double drop(const Law *law, double z) noexcept nogil:
    cdef double total = -law.slope * z
    cdef int k
    for k in range(5):
        if law.weights[k]:
            total += law.weights[k] * expm1((k - 2) * z)
    return total


cdef bint find_envelope(Law *law) noexcept nogil:
    cdef double gradient, curvature = 0, move = 1
    cdef int k, side
    law.mode = 0
    for _ in range(MOST_STEPS):
        gradient, curvature = law.slope, 0
        for k in range(5):
            gradient -= (k - 2) * law.weights[k]
            curvature += (k - 2) * (k - 2) * law.weights[k]
        move = gradient / curvature
        if not fabs(move) > 1e-13:
            break
        move = fmax(-0.5, fmin(0.5, move))
        law.mode += move
        for k in range(5):
            law.weights[k] *= exp((k - 2) * move)
    if not fabs(move) <= 1e-13:
        return False
    for side in range(2):
        law.ends[side] = (2 * side - 1) * fmin(1.4 / sqrt(curvature), 1)
        for _ in range(MOST_STEPS):
            law.drops[side] = drop(law, law.ends[side])
            if not law.drops[side] < 0.5:
                break
            law.ends[side] *= 1.5
        if not law.drops[side] >= 0.5:
            return False
    return True


cdef double draw(const Law *law, tf_stream *stream) noexcept nogil:
    cdef double top = law.ends[1] - law.ends[0]
    cdef double left = -law.ends[0] * exp(-law.drops[0]) / law.drops[0]
    cdef double right = law.ends[1] * exp(-law.drops[1]) / law.drops[1]
    cdef double place, z, envelope
    cdef int side
    while True:
        place = tf_uniform(stream) * (top + left + right)
        z, envelope = law.ends[0] + place, 0
        if place > top:
            side = place > top + left
            envelope = law.drops[side] - log(tf_uniform(stream))
            z = law.ends[side] * envelope / law.drops[side]
        if log(tf_uniform(stream)) < envelope - drop(law, z):
            return law.mode + z


def draw_factor(double slope, weights, int rivals, Keys keys):
    """Return a draw of the factor, or NaN if its law is improper. weights holds cₚ at p + 2.

    With rivals above 0 it is Neal's ordered over-relaxation: of that many draws and the present
    value, a factor of 1, it returns the one whose rank mirrors the present value's.
    """
    cdef Law law
    cdef double ranked[MOST_RIVALS + 1]
    cdef double z
    cdef int k, place, below = 0
    cdef tf_stream stream = tf_open(tf_next_key(&keys.state), 0)
    law.slope = slope
    for k in range(5):
        law.weights[k] = weights[k]
    if not find_envelope(&law):
        return NAN
    if rivals == 0:
        return exp(draw(&law, &stream))
    rivals = min(rivals, MOST_RIVALS)
    ranked[0] = 0
    for k in range(1, rivals + 1):
        z = draw(&law, &stream)
        below += z < 0
        place = k
        while place and ranked[place - 1] > z:
            ranked[place] = ranked[place - 1]
            place -= 1
        ranked[place] = z
    return exp(ranked[rivals - below])


def slice_factor(double slope, weights, Keys keys):
    """Return the factor after one step of slice sampling from 1. Here weights may be negative."""
    cdef Law law
    cdef tf_stream stream = tf_open(tf_next_key(&keys.state), 0)
    cdef double depth = -log(tf_uniform(&stream)), z
    cdef double low = -SLICE_WIDTH * tf_uniform(&stream), high = low + SLICE_WIDTH
    cdef int k
    law.slope = slope
    for k in range(5):
        law.weights[k] = weights[k]
    for _ in range(MOST_STEPS):
        z = low + (high - low) * tf_uniform(&stream)
        if drop(&law, z) < depth:
            return exp(z)
        low, high = (z, high) if z < 0 else (low, z)
    return 1.0
