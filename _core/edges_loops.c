#include "edges.h"

/* Keeps the square of a jump within single precision. */
#define LARGEST_JUMP 1e15f

/* Bounds w/λ², so that no factorization meets a weight that swamps the data. In a sampled map
 * that alters at most one draw in 1e10. */
#define LARGEST_WEIGHT 1e10f

TF_INLINE float at_most(float x, float bound) { return x < bound ? x : bound; }

/* Turns the squares of the jumps from first to last into jumps, and totals them. */
TF_INLINE double finish_jumps(const tf_measure *job, ptrdiff_t first, ptrdiff_t last) {
    double total = 0, terms[TF_BLOCK];
    for (; first < last; first += TF_BLOCK) {
        float *restrict jumps = job->jumps + first;
        int size = tf_block_size(last - first, 0);
        TF_SIMD
        for (int i = 0; i < size; i++) terms[i] = jumps[i] = at_most(sqrtf(jumps[i]), LARGEST_JUMP);
        if (job->weights) {
            TF_SIMD
            for (int i = 0; i < size; i++) terms[i] *= terms[i] * job->weights[first + i];
        }
        total += tf_sum(terms, size);
    }
    return total;
}

TF_INLINE void square_pairs(const tf_links *upper, const tf_measure *job, ptrdiff_t block, int m) {
    const tf_start *start = upper->starts + block;
    const ptrdiff_t n_cells = job->n_cells;
    const double scale = job->scale * job->scale;
    for (const tf_run *run = upper->runs + start->run; run < upper->runs + start[1].run; run++) {
        const double *restrict one = job->values + run->cell;
        const double *restrict other = job->values + run->neighbour;
        float *restrict squares = job->jumps + run->pair;
        int length = run->length;
        for (int k = 0; k < m; k += 2, one += 2 * n_cells, other += 2 * n_cells) {
            ptrdiff_t second = k + 1 < m ? n_cells : 0;
            double second_share = k + 1 < m;
            if (k == 0 && m > 2) memset(squares, 0, length * sizeof(float));
            TF_SIMD
            for (int i = 0; i < length; i++) {
                double gap = one[i] - other[i], square = gap * gap;
                if (m > 1) {
                    gap = one[second + i] - other[second + i];
                    square += second_share * gap * gap;
                }
                squares[i] = m > 2 ? squares[i] + (float)(scale * square) : (float)(scale * square);
            }
        }
    }
    const tf_single *end = upper->singles + start[1].single;
    for (const tf_single *link = upper->singles + start->single; link < end; link++) {
        double square = 0;
        for (int k = 0; k < m; k++) {
            const double *values = job->values + k * n_cells;
            double gap = values[link->cell] - values[link->neighbour];
            square += gap * gap;
        }
        job->jumps[link->pair] = (float)(scale * square);
    }
}

TF_VECTORIZED static double measure_pairs(const tf_links *upper, const tf_measure *job,
                                          ptrdiff_t block) {
    TF_WITH_SMALL_M(m, job->m, square_pairs(upper, job, block, m));
    return finish_jumps(job, upper->starts[block].link, upper->starts[block + 1].link);
}

double tf_measure_pairs(const tf_links *upper, const tf_measure *job, int threads) {
    TF_EACH_BLOCK(block, 0, upper->n_blocks, threads,
                  job->partials[block] = measure_pairs(upper, job, block));
    return tf_total(job->partials, upper->n_blocks);
}

TF_INLINE void square_rows(const tf_sparse *operator, const tf_measure *job, ptrdiff_t first,
                           ptrdiff_t last, int m) {
    const double scale = job->scale * job->scale;
    for (ptrdiff_t row = first; row < last; row++) {
        double square = 0;
        for (int k = 0; k < m; k += 2) {
            const double *one = job->values + k * job->n_cells;
            const double *two = k + 1 < m ? one + job->n_cells : one;
            double gap = 0, second = 0;
            for (int32_t entry = operator->indptr[row]; entry < operator->indptr[row + 1]; entry++) {
                gap += operator->entries[entry] * one[operator->indices[entry]];
                second += operator->entries[entry] * two[operator->indices[entry]];
            }
            square += gap * gap + (k + 1 < m ? second * second : 0);
        }
        job->jumps[row] = (float)(scale * square);
    }
}

TF_VECTORIZED static double measure_rows(const tf_sparse *operator, const tf_measure *job,
                                         ptrdiff_t block) {
    ptrdiff_t first = block * TF_BLOCK, last = first + tf_block_size(operator->n_rows, block);
    TF_WITH_SMALL_M(m, job->m, square_rows(operator, job, first, last, m));
    return finish_jumps(job, first, last);
}

double tf_measure_rows(const tf_sparse *operator, const tf_measure *job, int threads) {
    TF_EACH_BLOCK(block, 0, tf_count_blocks(operator->n_rows), threads,
                  job->partials[block] = measure_rows(operator, job, block));
    return tf_total(job->partials, tf_count_blocks(operator->n_rows));
}

TF_VECTORIZED static void draw_weights(const tf_weigh *job, tf_key key, ptrdiff_t block) {
    const int size = tf_block_size(job->n_edges, block);
    const float *restrict jumps = job->jumps + block * TF_BLOCK, rescale = (float)job->rescale;
    float draws[TF_BLOCK];
    tf_stream stream = tf_open(key, block);
    if (job->tail > 0) {
        tf_fill_equal_gamma(&stream, job->tail / 2, draws, size);
        TF_SIMD
        for (int i = 0; i < size; i++) {
            float jump = at_most(rescale * jumps[i], LARGEST_JUMP);
            draws[i] = 2 * draws[i] / (1 + jump * jump) + 1e-36f;
        }
    } else {
        uint32_t words[2 * TF_BLOCK];
        const uint32_t *bits = tf_fill_pairs(&stream, words, draws, size);
        TF_SIMD
        for (int i = 0; i < size; i++) {
            float jump = at_most(rescale * jumps[i], LARGEST_JUMP);
            draws[i] = at_most(tf_unit_inverse_gaussian(jump, draws[i], bits[i]), LARGEST_WEIGHT);
        }
    }
    double *restrict weights = job->weights + block * TF_BLOCK, square = job->smoothing * job->smoothing;
    TF_SIMD
    for (int i = 0; i < size; i++) weights[i] = square * draws[i];
    if (!job->scale_mean) return;
    float *restrict mean = job->scale_mean + block * TF_BLOCK;
    const float rate = (float)job->rate, unit = (float)(1 / job->smoothing);
    TF_SIMD
    for (int i = 0; i < size; i++) mean[i] += rate * (unit / sqrtf(draws[i]) - mean[i]);
}

void tf_draw_weights(const tf_weigh *job, tf_key key, int threads) {
    TF_EACH_BLOCK(block, 0, tf_count_blocks(job->n_edges), threads, draw_weights(job, key, block));
}

TF_VECTORIZED static void edge_noise(const double *weights, ptrdiff_t n_edges, int m, double noise_sd,
                                     tf_key key, double *out, ptrdiff_t block) {
    const int size = tf_block_size(n_edges, block);
    float normals[TF_BLOCK];
    tf_stream stream = tf_open(key, block);
    for (int k = 0; k < m; k++) {
        tf_fill_normal(&stream, normals, size);
        TF_SIMD
        for (int i = 0; i < size; i++)
            out[k * n_edges + block * TF_BLOCK + i] =
                noise_sd * sqrt(weights[block * TF_BLOCK + i]) * normals[i];
    }
}

void tf_edge_noise(const double *weights, ptrdiff_t n_edges, int m, double noise_sd, tf_key key,
                   double *out, int threads) {
    TF_EACH_BLOCK(block, 0, tf_count_blocks(n_edges), threads,
                  edge_noise(weights, n_edges, m, noise_sd, key, out, block));
}
