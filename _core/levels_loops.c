#include "levels.h"

/* One block's view of a level, and its thread's scratch. */
typedef struct {
    ptrdiff_t first;
    int size;
    const double *weight, *score_weight; /* (size,) */
    double *sums;                        /* (1 + m, TF_ROW): see tf_neighbour_sums */
    float *normals;                      /* (m, TF_BLOCK) */
    double *factor;                      /* (m(m+1)/2 + m, TF_BATCH) */
} block_view;

#define ONES_8 1, 1, 1, 1, 1, 1, 1, 1
#define ONES_64 ONES_8, ONES_8, ONES_8, ONES_8, ONES_8, ONES_8, ONES_8, ONES_8
static const double ones[] = {ONES_64, ONES_64, ONES_64, ONES_64, ONES_64, ONES_64, ONES_64, ONES_64};
_Static_assert(sizeof ones == TF_BLOCK * sizeof *ones, "one for each cell of a block");

TF_INLINE block_view open_block(const tf_level *level, ptrdiff_t block, int thread) {
    const tf_start *start = level->links.starts + block;
    int m = level->term.m;
    double *scratch = level->scratch + thread * tf_scratch_size(m);
    scratch += -((uintptr_t)scratch / sizeof *scratch) % 8; /* to the start of a cache line */
    const double *weight = level->term.weight ? level->term.weight + start->cell : ones;
    double *rest = scratch + (1 + m) * TF_ROW;
    return (block_view){start->cell, start[1].cell - start->cell, weight,
                        level->term.bare_score ? ones : weight, scratch, (float *)rest,
                        rest + m * TF_BLOCK / 2};
}

TF_INLINE void fill_normals(const block_view *view, int m, tf_key key, ptrdiff_t block) {
    tf_stream stream = tf_open(key, block);
    for (int k = 0; k < m; k++) tf_fill_normal(&stream, view->normals + k * TF_BLOCK, view->size);
}

/* Factors weight·gram + diagonal·I = LL' for count cells from at. The diagonal of factor holds
 * 1 / L[k][k], or 0 in a direction about which the cell knows nothing. */
TF_INLINE void factor_cells(const tf_term *term, const block_view *view, const double *diagonal,
                            int at, int count, int m) {
    double(*restrict factor)[TF_BATCH] = (double(*)[TF_BATCH])view->factor;
    const double *restrict weight = view->weight + at;
    for (int row = 0; row < m; row++)
        for (int column = 0; column <= row; column++) {
            const double *gram = term->gram + TF_PACKED(row, column) * term->n_cells + view->first;
            double entry[TF_BATCH], whole[TF_BATCH];
            TF_SIMD
            for (int i = 0; i < count; i++)
                entry[i] = whole[i] =
                    weight[i] * gram[at + i] + (diagonal && row == column ? diagonal[at + i] : 0);
            for (int k = 0; k < column; k++) {
                TF_SIMD
                for (int i = 0; i < count; i++)
                    entry[i] -= factor[TF_PACKED(row, k)][i] * factor[TF_PACKED(column, k)][i];
            }
            double *out = factor[TF_PACKED(row, column)];
            if (column < row) {
                TF_SIMD
                for (int i = 0; i < count; i++)
                    out[i] = entry[i] * factor[TF_PACKED(column, column)][i];
            } else {
                TF_SIMD
                for (int i = 0; i < count; i++)
                    out[i] = entry[i] > 1e-14 * whole[i] ? 1 / sqrt(entry[i]) : 0;
            }
        }
}

/* Solves LL'·mean = h + coupled, with the noise added between the two triangular solves. */
TF_INLINE void relax_batch(const tf_term *term, const block_view *view, double *values,
                           double alpha, double spread, int at, int count, int m) {
    factor_cells(term, view, view->sums, at, count, m);
    double(*restrict factor)[TF_BATCH] = (double(*)[TF_BATCH])view->factor;
    double(*restrict solved)[TF_BATCH] = factor + TF_PACKED(m, 0);
    for (int row = 0; row < m; row++) {
        const double *score = term->score + row * term->n_cells + view->first + at;
        const double *coupled = view->sums + (1 + row) * TF_ROW + at;
        TF_SIMD
        for (int i = 0; i < count; i++)
            solved[row][i] = (1 - alpha) * (view->score_weight[at + i] * score[i] + coupled[i]);
        for (int k = 0; k < row; k++) {
            TF_SIMD
            for (int i = 0; i < count; i++)
                solved[row][i] -= factor[TF_PACKED(row, k)][i] * solved[k][i];
        }
        TF_SIMD
        for (int i = 0; i < count; i++) solved[row][i] *= factor[TF_PACKED(row, row)][i];
    }
    for (int row = m - 1; row >= 0; row--) {
        double *value = values + row * term->n_cells + view->first + at;
        if (spread > 0) {
            TF_SIMD
            for (int i = 0; i < count; i++)
                solved[row][i] += spread * view->normals[row * TF_BLOCK + at + i];
        }
        for (int k = row + 1; k < m; k++) {
            TF_SIMD
            for (int i = 0; i < count; i++)
                solved[row][i] -= factor[TF_PACKED(k, row)][i] * solved[k][i];
        }
        TF_SIMD
        for (int i = 0; i < count; i++) {
            solved[row][i] *= factor[TF_PACKED(row, row)][i];
            value[i] = solved[row][i] + alpha * value[i];
        }
    }
}

TF_INLINE void relax_diagonal(const tf_term *term, const block_view *view, double *values,
                              double alpha, double spread, int k) {
    double *restrict value = values + k * term->n_cells + view->first, gram = term->gram[k];
    const double *restrict score = term->score + k * term->n_cells + view->first;
    const double *restrict degree = view->sums, *restrict coupled = view->sums + (1 + k) * TF_ROW;
    const double *restrict weight = view->weight, *restrict score_weight = view->score_weight;
    const float *restrict normals = view->normals + k * TF_BLOCK;
    int size = view->size;
    if (spread > 0) {
        /* The noise is single precision, so its root can be, once the units are taken out. */
        const double unit = weight[0] * gram + degree[0], scale = spread / sqrt(unit);
        TF_SIMD
        for (int i = 0; i < size; i++) {
            double variance = 1 / (weight[i] * gram + degree[i]);
            double linear = (1 - alpha) * (score_weight[i] * score[i] + coupled[i]);
            float noise = sqrtf((float)(unit * variance)) * normals[i];
            value[i] = linear * variance + alpha * value[i] + scale * noise;
        }
    } else {
        TF_SIMD
        for (int i = 0; i < size; i++) {
            double linear = (1 - alpha) * (score_weight[i] * score[i] + coupled[i]);
            value[i] = linear / (weight[i] * gram + degree[i]) + alpha * value[i];
        }
    }
}

TF_VECTORIZED static void relax_block(const tf_level *level, ptrdiff_t block, double *values,
                                      const double *alphas, double noise_sd, tf_key key, int thread) {
    const tf_term *term = &level->term;
    block_view view = open_block(level, block, thread);
    TF_WITH_SMALL_M(m, term->m, tf_sum_neighbours(level, block, values, m, 0, view.sums));
    if (noise_sd > 0) fill_normals(&view, term->m, key, block);
    if (!term->full) {
        for (int k = 0; k < term->m; k++)
            relax_diagonal(term, &view, values, alphas[k],
                           noise_sd * sqrt(1 - alphas[k] * alphas[k]), k);
        return;
    }
    double alpha = alphas[0], spread = noise_sd * sqrt(1 - alpha * alpha);
    int at = 0;
    for (; at + TF_BATCH <= view.size; at += TF_BATCH)
        TF_WITH_SMALL_M(m, term->m, relax_batch(term, &view, values, alpha, spread, at, TF_BATCH, m));
    if (at < view.size) relax_batch(term, &view, values, alpha, spread, at, view.size - at, term->m);
}

void tf_relax(const tf_level *level, double *values, const double *alphas, double noise_sd,
              int backward, tf_keys *keys) {
    tf_key key = noise_sd > 0 ? tf_next_key(keys) : (tf_key){0, 0};
    TF_EACH_VISIT(block, &level->links, backward,
                  relax_block(level, block, values, alphas, noise_sd, key, thread));
}

/* A block's misfit, taken while the sweep still has its values and scores in cache. */
TF_VECTORIZED static double misfit_block(const tf_level *level, ptrdiff_t block,
                                         const double *values) {
    const tf_term *term = &level->term;
    const block_view view = open_block(level, block, 0);
    double squares[TF_BLOCK] = {0};
    for (int k = 0; k < term->m; k++) {
        const double *restrict value = values + k * term->n_cells + view.first, gram = term->gram[k];
        const double *restrict score = term->score + k * term->n_cells + view.first;
        const double inverse = gram > 0 ? 1 / gram : 0;
        TF_SIMD
        for (int i = 0; i < view.size; i++) {
            double gap = value[i] - inverse * score[i];
            squares[i] += view.weight[i] * gram * gap * gap;
        }
    }
    return tf_sum(squares, view.size);
}

double tf_relax_and_measure(const tf_level *level, double *values, const double *alphas,
                            double noise_sd, tf_keys *keys, double *partials) {
    tf_key key = tf_next_key(keys);
    TF_EACH_VISIT(block, &level->links, 0, {
        relax_block(level, block, values, alphas, noise_sd, key, thread);
        partials[block] = misfit_block(level, block, values);
    });
    return tf_total(partials, level->links.n_blocks);
}

TF_VECTORIZED static double apply_block(const tf_level *level, ptrdiff_t block, const double *values,
                                        int residual, double *outs, int thread) {
    const tf_term *term = &level->term;
    block_view view = open_block(level, block, thread);
    /* In differences, so that huge couplings leave no rounding for weak data to answer for. */
    TF_WITH_SMALL_M(m, term->m, tf_sum_neighbours(level, block, values, m, 1, view.sums));
    ptrdiff_t n_cells = term->n_cells;
    double total = 0;
    for (int k = 0; k < term->m; k++) {
        const double *restrict value = values + k * n_cells + view.first;
        const double *restrict score = term->score + k * n_cells + view.first;
        double *restrict coupled = view.sums + (1 + k) * TF_ROW;
        double *restrict out = outs + k * n_cells + view.first, own = term->full ? 0 : term->gram[k];
        for (int j = 0; term->full && j < term->m; j++) {
            const double *gram = term->gram + (j < k ? TF_PACKED(k, j) : TF_PACKED(j, k)) * n_cells;
            const double *other = values + j * n_cells + view.first;
            TF_SIMD
            for (int i = 0; i < view.size; i++)
                coupled[i] -= view.weight[i] * gram[view.first + i] * other[i];
        }
        if (residual) {
            TF_SIMD
            for (int i = 0; i < view.size; i++)
                out[i] = view.score_weight[i] * score[i] + coupled[i] -
                         (view.weight[i] * own + view.sums[i]) * value[i];
        } else {
            TF_SIMD_SUM(total)
            for (int i = 0; i < view.size; i++) {
                out[i] = (view.weight[i] * own + view.sums[i]) * value[i] - coupled[i];
                total += out[i] * value[i];
            }
        }
    }
    return total;
}

double tf_apply(const tf_level *level, const double *values, int residual, double *out,
                double *partials) {
    TF_EACH_VISIT(block, &level->links, 0,
                  partials[block] = apply_block(level, block, values, residual, out, thread));
    return tf_total(partials, level->links.n_blocks);
}

TF_VECTORIZED static void degrees_block(const tf_level *level, ptrdiff_t block, double *out,
                                        int thread) {
    block_view view = open_block(level, block, thread);
    tf_sum_neighbours(level, block, out, 0, 0, view.sums);
    memcpy(out + view.first, view.sums, view.size * sizeof(double));
}

void tf_degrees(const tf_level *level, double *out) {
    TF_EACH_VISIT(block, &level->links, 0, degrees_block(level, block, out, thread));
}

TF_VECTORIZED static void perturb_block(const tf_level *level, ptrdiff_t block, double noise_sd,
                                        tf_key key, double *outs, int thread) {
    const tf_term *term = &level->term;
    block_view view = open_block(level, block, thread);
    fill_normals(&view, term->m, key, block);
    for (int k = 0; k < term->m; k++) {
        double *out = outs + k * term->n_cells + view.first, own = term->full ? 0 : term->gram[k];
        TF_SIMD
        for (int i = 0; i < view.size; i++)
            out[i] += noise_sd * sqrt(view.weight[i] * own) * view.normals[k * TF_BLOCK + i];
    }
    for (int at = 0; term->full && at < view.size; at += TF_BATCH) {
        int count = view.size - at < TF_BATCH ? view.size - at : TF_BATCH;
        factor_cells(term, &view, NULL, at, count, term->m);
        for (int row = 0; row < term->m; row++)
            for (int k = 0; k <= row; k++) {
                const double *entry = view.factor + TF_PACKED(row, k) * TF_BATCH;
                const float *normals = view.normals + k * TF_BLOCK + at;
                double *out = outs + row * term->n_cells + view.first + at;
                for (int i = 0; i < count; i++)
                    out[i] += noise_sd * normals[i] * (k == row && entry[i] ? 1 / entry[i] : entry[i]);
            }
    }
}

void tf_perturb(const tf_level *level, double noise_sd, tf_key key, double *out) {
    TF_EACH_VISIT(block, &level->links, 0,
                  perturb_block(level, block, noise_sd, key, out, thread));
}
