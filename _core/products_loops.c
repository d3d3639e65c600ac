#include "products.h"

TF_INLINE void multiply_rows(const tf_sparse *matrix, const double *restrict entries, ptrdiff_t block,
                             const double *restrict source, const double *restrict scale, int count,
                             double *restrict out) {
    ptrdiff_t first = block * TF_BLOCK, last = first + tf_block_size(matrix->n_rows, block);
    for (ptrdiff_t row = first; row < last; row++) {
        double sum[2] = {0, 0};
        for (int32_t entry = matrix->indptr[row]; entry < matrix->indptr[row + 1]; entry++) {
            int32_t column = matrix->indices[entry];
            double factor = (entries ? entries[entry] : 1) * (scale ? scale[column] : 1);
            for (int k = 0; k < count; k++) sum[k] += factor * source[k * matrix->n_columns + column];
        }
        for (int k = 0; k < count; k++) out[k * matrix->n_rows + row] = sum[k];
    }
}

TF_INLINE void multiply_some(const tf_sparse *matrix, ptrdiff_t block, const double *source,
                             const double *scale, int count, double *out) {
    if (scale) multiply_rows(matrix, matrix->entries, block, source, scale, count, out);
    else if (matrix->entries) multiply_rows(matrix, matrix->entries, block, source, NULL, count, out);
    else multiply_rows(matrix, NULL, block, source, NULL, count, out);
}

/* Two rows at a time share each index. The rows of the matrix are too short for vectors. */
static void multiply_block(const tf_sparse *matrix, ptrdiff_t block, const double *source,
                           const double *scale, ptrdiff_t count, double *out) {
    for (; count >= 2; count -= 2, source += 2 * matrix->n_columns, out += 2 * matrix->n_rows)
        multiply_some(matrix, block, source, scale, 2, out);
    if (count) multiply_some(matrix, block, source, scale, 1, out);
}

void tf_multiply(const tf_sparse *matrix, const double *source, const double *scale, ptrdiff_t count,
                 double *out, int threads) {
    TF_EACH_BLOCK(block, 0, tf_count_blocks(matrix->n_rows), threads,
                  multiply_block(matrix, block, source, scale, count, out));
}

static void add_parents_block(const int32_t *parents, ptrdiff_t size, const double *restrict source,
                              ptrdiff_t source_size, ptrdiff_t count, double factor,
                              double *restrict out, ptrdiff_t block) {
    ptrdiff_t first = block * TF_BLOCK, last = first + tf_block_size(size, block);
    for (ptrdiff_t k = 0; k < count; k++, source += source_size, out += size)
        for (ptrdiff_t i = first; i < last; i++) out[i] += factor * source[parents[i]];
}

void tf_add_parents(const int32_t *parents, ptrdiff_t size, const double *source,
                    ptrdiff_t source_size, ptrdiff_t count, double factor, double *out, int threads) {
    TF_EACH_BLOCK(block, 0, tf_count_blocks(size), threads,
                  add_parents_block(parents, size, source, source_size, count, factor, out, block));
}

TF_VECTORIZED static void combine_block(double keep, double factor, const double *restrict source,
                                        int size, double *restrict out) {
    TF_SIMD
    for (int i = 0; i < size; i++) out[i] = (keep ? keep * out[i] : 0) + factor * source[i];
}

void tf_combine(double keep, double factor, const double *source, ptrdiff_t size, double *out,
                int threads) {
    TF_EACH_BLOCK(block, 0, tf_count_blocks(size), threads,
                  combine_block(keep, factor, source + block * TF_BLOCK, tf_block_size(size, block),
                                out + block * TF_BLOCK));
}

TF_VECTORIZED static double dot_block(const double *one, const double *other, int size) {
    double total = 0;
    TF_SIMD_SUM(total)
    for (int i = 0; i < size; i++) total += one[i] * other[i];
    return total;
}

double tf_dot(const double *one, const double *other, ptrdiff_t size, double *partials, int threads) {
    TF_EACH_BLOCK(block, 0, tf_count_blocks(size), threads,
                  partials[block] = dot_block(one + block * TF_BLOCK, other + block * TF_BLOCK,
                                              tf_block_size(size, block)));
    return tf_total(partials, tf_count_blocks(size));
}
