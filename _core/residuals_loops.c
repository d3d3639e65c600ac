#include "residuals.h"

TF_INLINE void find_misfits(const tf_misfit *job, ptrdiff_t first, int size, double *restrict out) {
    const ptrdiff_t n_cells = job->n_cells;
    const double *values = job->values + first, *centre = job->centre + first;
    memset(out, 0, size * sizeof(double));
    for (int k = 0, packed = 0; k < job->m; k++) {
        const double *restrict value = values + k * n_cells, *restrict middle = centre + k * n_cells;
        if (!job->full && job->gram[k] > 0) {
            const double gram = job->gram[k], inverse = 1 / gram;
            TF_SIMD
            for (int i = 0; i < size; i++) {
                double gap = value[i] - inverse * middle[i];
                out[i] += gram * gap * gap;
            }
        }
        for (int j = 0; job->full && j <= k; j++, packed++) {
            const double *restrict gram = job->gram + packed * n_cells + first, copies = j < k ? 2 : 1;
            TF_SIMD
            for (int i = 0; i < size; i++)
                out[i] += copies * gram[i] * (value[i] - middle[i]) *
                          (values[j * n_cells + i] - centre[j * n_cells + i]);
        }
    }
    if (!job->multiplicity) return;
    TF_SIMD
    for (int i = 0; i < size; i++) out[i] *= job->multiplicity[first + i];
}

TF_VECTORIZED static double total_misfit(const tf_misfit *job, ptrdiff_t block) {
    double misfits[TF_BLOCK];
    int size = tf_block_size(job->n_cells, block);
    find_misfits(job, block * TF_BLOCK, size, misfits);
    return tf_sum(misfits, size);
}

double tf_total_misfit(const tf_misfit *job, int threads) {
    ptrdiff_t n_blocks = tf_count_blocks(job->n_cells);
    TF_EACH_MAP_BLOCK(block, 0, n_blocks, threads, job->partials[block] = total_misfit(job, block));
    return fmax(tf_total(job->partials, n_blocks), 0);
}

TF_VECTORIZED static void draw_variances(const tf_misfit *job, const tf_cell_noise *noise, tf_key key,
                                         ptrdiff_t block) {
    double misfits[TF_BLOCK], draws[TF_BLOCK];
    const ptrdiff_t first = block * TF_BLOCK;
    const int size = tf_block_size(job->n_cells, block);
    const double half_precision = 0.5 / (noise->noise_sd * noise->noise_sd);
    const double *restrict residual = noise->residual + first, prior_scale = noise->prior_scale;
    double *restrict variances = noise->variances + first;
    tf_stream stream = tf_open(key, block);
    find_misfits(job, first, size, misfits);
    tf_fill_gamma(&stream, noise->shapes + first, draws, size);
    TF_SIMD
    for (int i = 0; i < size; i++) {
        double square = residual[i] + (misfits[i] > 0 ? misfits[i] : 0);
        variances[i] = (prior_scale + half_precision * square) / (draws[i] + 1e-100);
        draws[i] = 1 / variances[i];
        misfits[i] = square * draws[i];
    }
    job->partials[block] = tf_sum(misfits, size);
    job->partials[tf_count_blocks(job->n_cells) + block] = tf_sum(draws, size);
}

void tf_draw_variances(const tf_misfit *job, const tf_cell_noise *noise, tf_key key,
                       double totals[2], int threads) {
    ptrdiff_t n_blocks = tf_count_blocks(job->n_cells);
    TF_EACH_MAP_BLOCK(block, 0, n_blocks, threads, draw_variances(job, noise, key, block));
    totals[0] = tf_total(job->partials, n_blocks);
    totals[1] = tf_total(job->partials + n_blocks, n_blocks);
}

TF_VECTORIZED static void scale_variances(double factor, const double *restrict multiplicity,
                                          ptrdiff_t first, int size, double *restrict variances,
                                          double *restrict weight) {
    TF_SIMD
    for (ptrdiff_t i = first; i < first + size; i++) {
        variances[i] *= factor;
        weight[i] = 1 / variances[i];
    }
    if (!multiplicity) return;
    TF_SIMD
    for (ptrdiff_t i = first; i < first + size; i++) weight[i] *= multiplicity[i];
}

void tf_scale_variances(double factor, const double *multiplicity, ptrdiff_t n_cells,
                        double *variances, double *weight, int threads) {
    TF_EACH_MAP_BLOCK(block, 0, tf_count_blocks(n_cells), threads,
                  scale_variances(factor, multiplicity, block * TF_BLOCK,
                                  tf_block_size(n_cells, block), variances, weight));
}
