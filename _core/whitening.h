/* The two passes over the trials that correlated noise needs. Cell i has
 *
 *     residuals[i] = Zα + [X F]·values[:, i] + noise,
 *
 * and its noise is AR(1) along the trials. Whitening the observed trials makes it independent. */
#ifndef TF_WHITENING_H
#define TF_WHITENING_H

#include "draws.h"

/* Cells of one pattern have the same columns and miss the same trials, so they share their set-up.
 * Each column is a row here. The first axis of design and nuisance is 1, or else the patterns. */
typedef struct {
    ptrdiff_t n_cells, n_trials, block_cells;
    int m, n_factors, n_nuisance, own_design, own_nuisance;
    const double *residuals;  /* (n_cells, n_trials), 0 where missing */
    const double *design;     /* (·, m, n_trials) */
    const double *nuisance;   /* (·, n_nuisance, n_trials) */
    const uint8_t *observed;  /* (patterns, n_trials) */
    const uint8_t *follows;   /* (n_trials,): whether a trial is in the group of the one before */
    const int32_t *patterns;  /* (n_cells,) */
    const int32_t *visits;    /* (n_cells,) the cells, sorted by pattern */
    double *factors;          /* (n_factors, n_trials) */
    double autocorrelation;
    double *scratch;          /* tf_series_scratch for each thread */
} tf_series;

TF_INLINE ptrdiff_t tf_padded(ptrdiff_t size) { return (size + 7) / 8 * 8; }

TF_INLINE ptrdiff_t tf_series_scratch(const tf_series *series) {
    ptrdiff_t width = series->n_nuisance;
    return 16 + (9 + series->m + series->n_factors + width) * tf_padded(series->n_trials) +
           tf_padded(width * (width + 4));
}

/* Cross products after whitening and projecting Z out, with q = m + n_factors columns [X F]:
 * grams (patterns, q, q), and products (q + 1, n_cells), whose last row is each cell's own. */
void tf_cross_products(const tf_series *series, double *grams, double *products, int threads);

/* Draws each cell's α into nuisance (n_cells, n_nuisance), and then its noise e on the trials that
 * it misses. weights (n_cells,) is 1/ν², or 0 to leave a cell out. sums is (blocks, n_factors + 2,
 * n_trials), and its first block gets the weighted sums over cells of each loading times e[t], of
 * e[t]², and of e[t]·e[t-1]. */
void tf_sum_noise(const tf_series *series, const double *values, const double *weights,
                  double noise_sd, tf_key key, double *nuisance, double *sums, int threads);

/* Redraws from their prior the part of the factors that a shared Z absorbs. every_trial holds a 1
 * for each trial, and shift (n_nuisance,) is scratch. */
void tf_redraw_absorbed(const tf_series *series, const uint8_t *every_trial, tf_key key,
                        double *shift);

#endif
