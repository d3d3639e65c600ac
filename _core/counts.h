/* Counts whose log rate, or log odds, is linear in each cell's coefficients.
 *
 * A cell has m smoothed coefficients and k of its own. With θ for all m + k, and η = row·θ, its
 * log likelihood is score·θ - Σ cost(η) over its rows of pooled trials. The cost is
 *
 *     Poisson:            exposure·e^η
 *     binomial:           exposure·log(1 + e^η)
 *     negative binomial:  (count + repeats/φ)·log(1 + φ·exposure·e^η)
 *
 * The last two are "logistic": shape·log(1 + odds). Cells lie along the last axis of every array,
 * so that each loop runs over neighbouring cells. */
#ifndef TF_COUNTS_H
#define TF_COUNTS_H

#include "levels.h"

enum { TF_POISSON, TF_BINOMIAL, TF_NEGATIVE_BINOMIAL };

typedef struct {
    ptrdiff_t n_cells, n_rows;
    int m, k, family;
    int own_design;          /* design is (n_rows, m + k, n_cells), not (n_rows, m + k) */
    const double *design;
    const double *reach;     /* (m + k,) the largest size in each column */
    const double *score;     /* (m + k, n_cells) */
    const double *exposure;  /* (n_rows, n_cells) */
    const double *counts;    /* (n_rows, n_cells), for the negative binomial */
    const double *repeats;   /* the same */
    double dispersion;       /* φ */
    const double *prior;     /* (2, k): the means and precisions of a cell's own coefficients */
    double *values, *others; /* the state: (m, n_cells) and (k, n_cells) */
    double *scratch;         /* tf_count_scratch(m + k) for each thread */
} tf_counts;

ptrdiff_t tf_count_scratch(ptrdiff_t width);

/* A Metropolis step for each cell's θ, colour by colour, under the level's couplings. Returns how
 * many were accepted. partials is (blocks,). */
double tf_count_sweep(const tf_counts *counts, const tf_level *level, tf_key key, double *partials,
                      int threads);

/* The sum of all costs. partials is (blocks,). */
double tf_count_cost(const tf_counts *counts, double *partials, int threads);

/* Fills out (n_rows, n_cells) so that, as the values shift by δ, the cost is Σ out·e^(row·δ). A
 * logistic cost takes that form given a gamma variable, which is drawn. */
void tf_count_rates(const tf_counts *counts, tf_key key, double *out, int threads);

/* Fills a Gaussian term in the values, given the others. With a key it is exact, given
 * Pólya-Gamma variables, which are drawn. Without, it is the expansion to second order. */
void tf_count_term(const tf_counts *counts, const tf_key *key, double *gram, double *score,
                   int threads);

#endif
