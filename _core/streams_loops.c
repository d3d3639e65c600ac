#include "draws.h"

TF_VECTORIZED static void many_normals(tf_stream *stream, double *out, ptrdiff_t size) {
    float normals[TF_BLOCK];
    for (ptrdiff_t block = 0; block < tf_count_blocks(size); block++) {
        int count = tf_block_size(size, block);
        tf_fill_normal(stream, normals, count);
        for (int k = 0; k < count; k++) out[block * TF_BLOCK + k] = normals[k];
    }
}

void tf_many_normals(tf_stream *stream, double *out, ptrdiff_t size) {
    many_normals(stream, out, size);
}
