/* Who is whose neighbour, in a form that vectorizes on any graph.
 *
 * Cells are sorted by colour, and cut into blocks of one colour. A link says that a cell has a
 * neighbour through a pair. On a lattice most links come in runs, in which all three numbers rise
 * by one, and a run is a plain vector loop. The links of a scattered graph stay single. */
#ifndef TF_LINKS_H
#define TF_LINKS_H

#include "vector.h"

typedef struct { int32_t cell, neighbour, pair, length; } tf_run;
typedef struct { int32_t cell, neighbour, pair; } tf_single;

/* Where a block's cells, links, runs and singles begin. The next entry says where they end. */
typedef struct { int32_t cell, link, run, single; } tf_start;

/* The links to later cells ("upper"), or those to earlier ones ("lower"). Pairs are numbered in
 * the order of the upper links, so each block owns a range of pairs. */
typedef struct {
    ptrdiff_t n_blocks;
    const tf_start *starts;
    const tf_run *runs;
    const tf_single *singles;
} tf_links;

/* The row length of a block's scratch arrays. The padding keeps rows off each other's cache sets. */
#define TF_ROW (TF_BLOCK + 8)

/* Runs the statement with m a constant where it is small, so that loops over it unroll. */
#define TF_WITH_SMALL_M(m, value, statement)                                                       \
    switch (value) {                                                                               \
        case 1: { const int m = 1; statement; } break;                                             \
        case 2: { const int m = 2; statement; } break;                                             \
        default: { const int m = (value); statement; }                                             \
    }

/* For each cell of a block, adds Σ coupling to sums[0] and Σ coupling · neighbour's value k to
 * sums[1 + k]. values is (m, n_cells), and sums is (1 + m, TF_ROW). */
TF_INLINE void tf_pull(const tf_links *links, ptrdiff_t block, const double *restrict couplings,
                       const double *restrict values, ptrdiff_t n_cells, int m,
                       double *restrict sums) {
    const tf_start *start = links->starts + block;
    for (const tf_run *run = links->runs + start->run; run < links->runs + start[1].run; run++) {
        const double *restrict coupling = couplings + run->pair;
        const double *restrict other = values + run->neighbour;
        double *restrict sum = sums + (run->cell - start->cell);
        int length = run->length, k = m < 2 ? m : 2;
        TF_SIMD
        for (int i = 0; i < length; i++) {
            sum[i] += coupling[i];
            if (m > 0) sum[TF_ROW + i] += coupling[i] * other[i];
            if (m > 1) sum[2 * TF_ROW + i] += coupling[i] * other[n_cells + i];
        }
        for (; k < m; k++) {
            TF_SIMD
            for (int i = 0; i < length; i++)
                sum[(1 + k) * TF_ROW + i] += coupling[i] * other[k * n_cells + i];
        }
    }
    const tf_single *end = links->singles + start[1].single;
    for (const tf_single *link = links->singles + start->single; link < end; link++) {
        double coupling = couplings[link->pair], *sum = sums + (link->cell - start->cell);
        const double *other = values + link->neighbour;
        sum[0] += coupling;
        for (int k = 0; k < m; k++) sum[(1 + k) * TF_ROW] += coupling * other[k * n_cells];
    }
}

#endif
