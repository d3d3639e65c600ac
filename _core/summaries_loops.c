#include "summaries_loops.h"

#include <math.h>

#include "vector.h"

/* Up to this many coefficients, a cell's deviations stay in registers. */
#define MOST_FUSED 4
#define UNROLLED TF_PRAGMA(GCC unroll 4)

/* Welford's update: with d = draw - mean, mean gains d/count and products gains d·d'·damping. */
typedef struct {
    const double *draw, *scales;
    double *mean;
    float *products;
    ptrdiff_t n_coefficients, n_cells;
    double share, damping;
} moments;

TF_INLINE void add_fused(const moments *all, ptrdiff_t first, int size, const int m) {
    const ptrdiff_t stride = all->n_cells;
    const double *restrict draw = all->draw + first;
    double *restrict mean = all->mean + first;
    float *restrict products = all->products + first;
    const double share = all->share;
    double scales[MOST_FUSED];
    for (int j = 0; j < m; j++) scales[j] = all->scales[j] * sqrt(all->damping);
    /* Under "omp simd", GCC would keep gaps in memory and not vectorize. */
    TF_PRAGMA(GCC ivdep)
    for (int cell = 0; cell < size; cell++) {
        float gaps[MOST_FUSED];
        UNROLLED
        for (int j = 0; j < m; j++) {
            double gap = draw[j * stride + cell] - mean[j * stride + cell];
            mean[j * stride + cell] += gap * share;
            gaps[j] = (float)(gap * scales[j]);
            UNROLLED
            for (int k = 0; k <= j; k++)
                products[(j * (j + 1) / 2 + k) * stride + cell] += gaps[j] * gaps[k];
        }
    }
}

/* Rows go from last to first, so each mean moves only after its last use. */
TF_INLINE void add_by_rows(const moments *all, ptrdiff_t first, int size) {
    const ptrdiff_t stride = all->n_cells;
    const double share = all->share;
    double gaps[TF_BLOCK];
    for (ptrdiff_t j = all->n_coefficients - 1; j >= 0; j--) {
        const double *draw = all->draw + j * stride + first;
        double *mean = all->mean + j * stride + first;
        TF_SIMD
        for (int cell = 0; cell < size; cell++) gaps[cell] = draw[cell] - mean[cell];
        for (ptrdiff_t k = 0; k <= j; k++) {
            const double *other = all->draw + k * stride + first;
            const double *other_mean = all->mean + k * stride + first;
            const double scale = all->scales[j] * all->scales[k] * all->damping;
            float *products = all->products + (j * (j + 1) / 2 + k) * stride + first;
            TF_SIMD
            for (int cell = 0; cell < size; cell++)
                products[cell] += (float)(gaps[cell] * (other[cell] - other_mean[cell]) * scale);
        }
        TF_SIMD
        for (int cell = 0; cell < size; cell++) mean[cell] += gaps[cell] * share;
    }
}

TF_VECTORIZED static void add_moments_block(const moments *all, ptrdiff_t block) {
    const ptrdiff_t first = block * TF_BLOCK;
    const int size = tf_block_size(all->n_cells, block);
    switch (all->n_coefficients) {
    case 1: add_fused(all, first, size, 1); break;
    case 2: add_fused(all, first, size, 2); break;
    case 3: add_fused(all, first, size, 3); break;
    case 4: add_fused(all, first, size, 4); break;
    default: add_by_rows(all, first, size);
    }
}

void tf_add_moments(const double *draw, const double *scales, ptrdiff_t n_coefficients,
                    ptrdiff_t n_cells, double count, double *mean, float *products, int threads) {
    const moments all = {
        draw, scales, mean, products, n_coefficients, n_cells, 1 / count, (count - 1) / count,
    };
    TF_EACH_MAP_BLOCK(block, 0, tf_count_blocks(n_cells), threads, add_moments_block(&all, block));
}

TF_VECTORIZED static void add_noise_block(const double *cell_variances, double noise_variance,
                                          ptrdiff_t n_cells, double share, double *scale_mean,
                                          double *variance_mean, ptrdiff_t block) {
    const ptrdiff_t first = block * TF_BLOCK, last = first + tf_block_size(n_cells, block);
    TF_SIMD
    for (ptrdiff_t cell = first; cell < last; cell++) {
        scale_mean[cell] += (sqrt(cell_variances[cell]) - scale_mean[cell]) * share;
        variance_mean[cell] += (noise_variance * cell_variances[cell] - variance_mean[cell]) * share;
    }
}

void tf_add_noise(const double *cell_variances, double noise_variance, ptrdiff_t n_cells,
                  double count, double *scale_mean, double *variance_mean, int threads) {
    TF_EACH_MAP_BLOCK(block, 0, tf_count_blocks(n_cells), threads,
                  add_noise_block(cell_variances, noise_variance, n_cells, 1 / count, scale_mean,
                                  variance_mean, block));
}

TF_VECTORIZED static void store_draw(const double *draw, const double *centre, const double *scales,
                                     ptrdiff_t n_coefficients, ptrdiff_t n_cells, float *out) {
    for (ptrdiff_t j = 0; j < n_coefficients; j++) {
        TF_SIMD
        for (ptrdiff_t at = j * n_cells; at < (j + 1) * n_cells; at++)
            out[at] = (float)((draw[at] - centre[at]) * scales[j]);
    }
}

void tf_store_draw(const double *draw, const double *centre, const double *scales,
                   ptrdiff_t n_coefficients, ptrdiff_t n_cells, float *out) {
    store_draw(draw, centre, scales, n_coefficients, n_cells, out);
}
