/* The Gaussian likelihood's side of the chain: each cell's misfit, and the noise that it draws. */
#ifndef TF_RESIDUALS_H
#define TF_RESIDUALS_H

#include "draws.h"

/* The misfit of cell i is multiplicity[i]·(β - β̂)'G(β - β̂): its squared residual norm beyond that
 * of least squares, β̂. Nothing cancels in this form. */
typedef struct {
    const double *values; /* (m, n_cells) */
    ptrdiff_t n_cells;
    int m, full;
    const double *gram;         /* as in tf_term */
    const double *centre;       /* (m, n_cells): β̂ if full, and otherwise gram·β̂, the score */
    const double *multiplicity; /* (n_cells,), or NULL for ones */
    double *partials;           /* (2·blocks,) */
} tf_misfit;

double tf_total_misfit(const tf_misfit *job, int threads);

/* variances[i] = ν² ~ InvGamma(shapes[i], prior_scale + (residual[i] + misfit) / 2σ²). */
typedef struct {
    const double *residual, *shapes;
    double prior_scale, noise_sd;
    double *variances;
} tf_cell_noise;

/* Draws the variances. totals gets Σ (residual + misfit)/ν² and Σ 1/ν². */
void tf_draw_variances(const tf_misfit *job, const tf_cell_noise *noise, tf_key key,
                       double totals[2], int threads);

/* variances *= factor, and then weight = multiplicity / variances. */
void tf_scale_variances(double factor, const double *multiplicity, ptrdiff_t n_cells,
                        double *variances, double *weight, int threads);

#endif
