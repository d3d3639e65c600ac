/* What every vector loop shares: run-time choice of instructions, threads and block size. */
#ifndef TF_VECTOR_H
#define TF_VECTOR_H

#include <stddef.h>
#include <stdint.h>

/* Marks a function to be compiled for AVX-512, AVX2 and any CPU. The loader picks one. The
 * function must be static, since clang 14 exports no symbol under its plain name. */
#if defined(TF_CLONE_LEVELS)
#define TF_VECTORIZED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(TF_CLONE_FEATURES)
#define TF_VECTORIZED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define TF_VECTORIZED
#endif

/* A helper must be inlined to share its caller's instructions. */
#define TF_INLINE static inline __attribute__((always_inline))

#define TF_PRAGMA(text) _Pragma(#text)
#define TF_SIMD TF_PRAGMA(omp simd)
#define TF_SIMD_SUM(...) TF_PRAGMA(omp simd reduction(+ : __VA_ARGS__))

/* Work is cut into blocks of this many cells or edges, whatever the number of threads. Each block
 * has its own random stream and its own partial sum, so threads never change a result. */
#define TF_BLOCK 512

/* Fewer blocks than this are done sooner than threads can be woken. */
#define TF_LEAST_PARALLEL 16

#ifdef _OPENMP
#include <omp.h>
#define TF_THREAD omp_get_thread_num()
#else
#define TF_THREAD 0
#endif

#define TF_SHARE_BLOCKS(block, first, last, threads, parts, statement)                             \
    do {                                                                                           \
        if ((threads) > 1 && (last) - (first) >= TF_LEAST_PARALLEL) {                              \
            __attribute__((unused)) const ptrdiff_t share_ =                                       \
                ((last) - (first) - 1) / ((parts) * (threads)) + 1;                                \
            TF_PRAGMA(omp parallel for schedule(static, share_) num_threads(threads))              \
            for (ptrdiff_t block = (first); block < (last); block++) {                             \
                __attribute__((unused)) const int thread = TF_THREAD;                              \
                statement;                                                                         \
            }                                                                                      \
        } else {                                                                                   \
            __attribute__((unused)) const int thread = 0;                                          \
            for (ptrdiff_t block = (first); block < (last); block++) statement;                    \
        }                                                                                          \
    } while (0)

/* Runs the statement for each block in [first, last), on threads where there is enough work. The
 * statement may use `thread`, which is below threads, to pick its scratch. */
#define TF_EACH_BLOCK(block, first, last, threads, statement)                                      \
    TF_SHARE_BLOCKS(block, first, last, threads, 1, statement)

/* The same for a pass over the map. Each half of it is one colour of a lattice, and is shared out
 * alone, so that a thread gets the cells that it has just swept and still has in its cache. */
#define TF_EACH_MAP_BLOCK(block, first, last, threads, statement)                                  \
    TF_SHARE_BLOCKS(block, first, last, threads, 2, statement)

/* The sum of the blocks' partial sums, always in one order. */
TF_INLINE double tf_total(const double *partials, ptrdiff_t n_blocks) {
    double total = 0;
    for (ptrdiff_t block = 0; block < n_blocks; block++) total += partials[block];
    return total;
}

/* A sum within a block. Sixteen run side by side, so that none waits for the one before it. */
TF_INLINE double tf_sum(const double *terms, int size) {
    double sums[16] = {0};
    int at = 0;
    for (; at + 16 <= size; at += 16) {
        TF_SIMD
        for (int i = 0; i < 16; i++) sums[i] += terms[at + i];
    }
    return tf_total(sums, 16) + tf_total(terms + at, size - at);
}

TF_INLINE ptrdiff_t tf_count_blocks(ptrdiff_t size) { return (size + TF_BLOCK - 1) / TF_BLOCK; }

TF_INLINE int tf_block_size(ptrdiff_t size, ptrdiff_t block) {
    ptrdiff_t left = size - block * TF_BLOCK;
    return left < TF_BLOCK ? (int)left : TF_BLOCK;
}

#endif
