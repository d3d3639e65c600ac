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

typedef float four_floats __attribute__((vector_size(16), aligned(4), may_alias));

TF_INLINE void square_pairs(const tf_links *graph, const tf_measure *job, ptrdiff_t block, int m) {
    const tf_start *start = graph->starts + block;
    const tf_link *links = graph->links + start->link;
    const ptrdiff_t n_cells = job->n_cells;
    const double scale = job->scale * job->scale, *values = job->values, *own = values + start->cell;
    float *jumps = job->jumps;
    if (start->pair == start[1].pair) return;
    for (const tf_run *run = graph->runs + start->run, *end = graph->runs + start[1].run; run < end;
         links += run->n_links, own += run->length, run++) {
        const int length = run->length, n_links = run->n_links;
        for (int link = run->n_earlier; link < n_links; link++) {
            const double *other = values + links[link].neighbour;
            float *squares = jumps + links[link].pair;
            if (length == 1) {
                double square = 0;
                for (int k = 0; k < m; k++) {
                    double gap = own[k * n_cells] - other[k * n_cells];
                    square += gap * gap;
                }
                *squares = (float)(scale * square);
                continue;
            }
            TF_EACH_FOUR(at, length) {
                tf_four square = {0};
                for (int k = 0; k < m; k++) {
                    tf_four gap = TF_FOUR(own + k * n_cells + at) - TF_FOUR(other + k * n_cells + at);
                    square += gap * gap;
                }
                *(four_floats *)(squares + at) = __builtin_convertvector(scale * square, four_floats);
            }
        }
    }
}

TF_VECTORIZED static double measure_pairs(const tf_links *graph, const tf_measure *job,
                                          ptrdiff_t block) {
    TF_WITH_SMALL_M(m, job->m, square_pairs(graph, job, block, m));
    return finish_jumps(job, graph->starts[block].pair, graph->starts[block + 1].pair);
}

double tf_measure_pairs(const tf_links *graph, const tf_measure *job) {
    TF_EACH_VISIT(block, graph, 0, job->partials[block] = measure_pairs(graph, job, block));
    return tf_total(job->partials, graph->n_blocks);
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
            draws[i] = 2 * draws[i] / (1 + jump * jump) + 1e-30f;
        }
    } else {
        uint32_t words[2 * TF_BLOCK];
        const int padded = tf_whole_vectors(size);
        const uint32_t *bits = words + padded;
        tf_fill_bits(&stream, words, 2 * padded);
        tf_bits_to_half_squares(words, draws, size);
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
