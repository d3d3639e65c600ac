/* Running moments of a chain's draws. Arrays are (rows, cells) in C order. */
#ifndef TF_SUMMARIES_LOOPS_H
#define TF_SUMMARIES_LOOPS_H

#include <stddef.h>

void tf_add_moments(const double *draw, const double *scales, ptrdiff_t n_coefficients,
                    ptrdiff_t n_cells, double count, double *mean, float *products, int threads);

void tf_add_noise(const double *cell_variances, double noise_variance, ptrdiff_t n_cells,
                  double count, double *scale_mean, double *variance_mean, int threads);

void tf_store_draw(const double *draw, const double *centre, const double *scales,
                   ptrdiff_t n_coefficients, ptrdiff_t n_cells, float *out);

#endif
