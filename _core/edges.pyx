"""Jumps across edges, and draws of the edges' weights. See edges.h."""
from tunefield._core.keys cimport Keys, tf_key, tf_next_key
from tunefield._core.links cimport Links, tf_links
from tunefield._core.pointers cimport floats, real_rows, reals
from tunefield._core.products cimport Sparse, tf_sparse
from tunefield._core.typedefs cimport real_t


cdef extern from "edges.h" nogil:
    ctypedef struct tf_measure:
        const real_t *values
        Py_ssize_t n_cells
        int m
        real_t scale
        const real_t *weights
        float *jumps
        real_t *partials

    ctypedef struct tf_weigh:
        const float *jumps
        Py_ssize_t n_edges
        real_t rescale, smoothing, tail
        real_t *weights
        float *scale_mean
        real_t rate

    real_t tf_measure_pairs(const tf_links *, const tf_measure *)
    real_t tf_measure_rows(const tf_sparse *, const tf_measure *, int)
    void tf_draw_weights(const tf_weigh *, tf_key, int)
    void tf_edge_noise(const real_t *, Py_ssize_t, int, real_t, tf_key, real_t *, int)


def measure_jumps(
    rows,
    const real_t[:, ::1] values,
    real_t scale,
    const real_t[::1] weights,
    float[::1] jumps,
    real_t[::1] partials,
    int threads,
):
    """Overwrite jumps with scale·‖Δ‖ for each of rows: the pairs of Links, or a Sparse operator.

    Returns the sum of the jumps, or of weights·jumps² if weights is not None.
    """
    cdef tf_measure job = tf_measure(
        real_rows(values),
        values.shape[1],
        values.shape[0],
        scale,
        reals(weights),
        floats(jumps),
        reals(partials),
    )
    cdef tf_links *pairs = &(<Links> rows).graph if isinstance(rows, Links) else NULL
    cdef tf_sparse *matrix = NULL if pairs else &(<Sparse?> rows).matrix
    cdef real_t total
    with nogil:
        if pairs:
            total = tf_measure_pairs(pairs, &job)
        else:
            total = tf_measure_rows(matrix, &job, threads)
    return total


def draw_weights(
    const float[::1] jumps,
    real_t rescale,
    real_t smoothing,
    real_t tail,
    Keys keys,
    real_t[::1] weights,
    float[::1] scale_mean,
    real_t rate,
    int threads,
):
    """Overwrite weights with draws given rescale·jumps = λ‖Δ‖/σ. A tail of 0 is Laplace edges.

    Unless it is None, scale_mean moves by rate towards τ = 1/√weight.
    """
    cdef tf_weigh job = tf_weigh(
        floats(jumps),
        jumps.shape[0],
        rescale,
        smoothing,
        tail,
        reals(weights),
        floats(scale_mean),
        rate,
    )
    with nogil:
        tf_draw_weights(&job, tf_next_key(&keys.state), threads)


def edge_noise(
    const real_t[::1] weights, real_t noise_sd, Keys keys, real_t[:, ::1] out, int threads
):
    """Overwrite out (m, edges) with normals of variance noise_sd² · weights."""
    cdef tf_key key = tf_next_key(&keys.state)
    with nogil:
        tf_edge_noise(
            reals(weights), weights.shape[0], out.shape[0], noise_sd, key, real_rows(out), threads
        )
