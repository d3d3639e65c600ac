/* Sparse products and sums of vectors, on arrays with one row per coefficient. */
#ifndef TF_PRODUCTS_H
#define TF_PRODUCTS_H

#include "vector.h"

/* A CSR matrix. With NULL for entries, each is 1. */
typedef struct {
    ptrdiff_t n_rows, n_columns;
    const int32_t *indptr, *indices;
    const double *entries;
} tf_sparse;

/* For each of count rows: out = matrix · (scale * source). scale is (n_columns,) or NULL. */
void tf_multiply(const tf_sparse *matrix, const double *source, const double *scale, ptrdiff_t count,
                 double *out, int threads);

/* For each of count rows: out += factor · source[parents]. */
void tf_add_parents(const int32_t *parents, ptrdiff_t size, const double *source,
                    ptrdiff_t source_size, ptrdiff_t count, double factor, double *out, int threads);

/* out = keep·out + factor·source */
void tf_combine(double keep, double factor, const double *source, ptrdiff_t size, double *out,
                int threads);

double tf_dot(const double *one, const double *other, ptrdiff_t size, double *partials, int threads);

#endif
