/* Who is whose neighbour, in a form that vectorizes on any graph.
 *
 * Cells are sorted by colour, and cut into blocks of one colour. A link joins a cell to a
 * neighbour through a pair. A run is a stretch of cells along which every link's neighbour and pair
 * rise by one, so it stores the links of its first cell only and is a plain vector loop. Nearly all
 * of a lattice lies in long runs. On a scattered graph each cell is a run of its own. */
#ifndef TF_LINKS_H
#define TF_LINKS_H

#include <string.h>

#include "vector.h"

typedef struct { int32_t neighbour, pair; } tf_link;

/* length is 1, or at least 4. The links to earlier cells come first. A pair belongs to its earlier
 * cell, and the pairs of a block's cells are numbered together. */
typedef struct { int32_t length, n_earlier, n_links; } tf_run;

/* Where a block's cells, pairs, runs and links begin. The next entry says where they end. */
typedef struct { int32_t cell, pair, run, link; } tf_start;

typedef struct {
    ptrdiff_t n_blocks;
    const tf_start *starts;
    const tf_run *runs;
    const tf_link *links;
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

/* Four numbers at any address. */
typedef double tf_four __attribute__((vector_size(32), aligned(8), may_alias));
#define TF_FOUR(address) (*(tf_four *)(address))

/* Visits a run four cells at a time. The last four overlap those before, so no tail is left. */
#define TF_EACH_FOUR(at, length)                                                                   \
    for (int next_ = 0, at; at = next_ < (length) - 4 ? next_ : (length) - 4, next_ < (length);    \
         next_ += 4)

/* The sums of tf_pull for one run, over width ≤ 2 rows of values, and if asked over couplings. */
TF_INLINE void tf_pull_run(const tf_link *links, int n_links, int length, const double *couplings,
                           const double *values, ptrdiff_t n_cells, int width, double *degrees,
                           double *pulls) {
    if (length == 1) {
        double degree = 0, first = 0, second = 0;
        for (int k = 0; k < n_links; k++) {
            double coupling = couplings[links[k].pair];
            degree += coupling;
            if (width > 0) first += coupling * values[links[k].neighbour];
            if (width > 1) second += coupling * values[n_cells + links[k].neighbour];
        }
        if (degrees) degrees[0] = degree;
        if (width > 0) pulls[0] = first;
        if (width > 1) pulls[TF_ROW] = second;
        return;
    }
    TF_EACH_FOUR(at, length) {
        tf_four degree = {0}, first = {0}, second = {0};
        for (int k = 0; k < n_links; k++) {
            tf_four coupling = TF_FOUR(couplings + at + links[k].pair);
            degree += coupling;
            if (width > 0) first += coupling * TF_FOUR(values + at + links[k].neighbour);
            if (width > 1) second += coupling * TF_FOUR(values + n_cells + at + links[k].neighbour);
        }
        if (degrees) TF_FOUR(degrees + at) = degree;
        if (width > 0) TF_FOUR(pulls + at) = first;
        if (width > 1) TF_FOUR(pulls + TF_ROW + at) = second;
    }
}

TF_INLINE void tf_pull_rows(const tf_link *links, int n_links, int length, const double *couplings,
                            const double *values, ptrdiff_t n_cells, int m, double *sums) {
    tf_pull_run(links, n_links, length, couplings, values, n_cells, m < 2 ? m : 2, sums, sums + TF_ROW);
    for (int k = 2; k < m; k += 2) {
        int row = k + 1 < m ? k : k - 1;
        tf_pull_run(links, n_links, length, couplings, values + row * n_cells, n_cells, 2, NULL,
                    sums + (1 + row) * TF_ROW);
    }
}

/* For each cell of a block, sums[0] = Σ coupling and sums[1 + k] = Σ coupling · the neighbour's
 * value k. values is (m, n_cells), and sums is (1 + m, TF_ROW). */
TF_INLINE void tf_pull(const tf_links *graph, ptrdiff_t block, const double *couplings,
                       const double *values, ptrdiff_t n_cells, int m, double *sums) {
    const tf_start *start = graph->starts + block;
    const tf_link *links = graph->links + start->link;
    for (const tf_run *run = graph->runs + start->run, *end = graph->runs + start[1].run; run < end;
         links += run->n_links, sums += run->length, run++) {
        if (run->n_links == 4 && run->length > 1) { /* the inside of an image: held in registers */
            const tf_link held[4] = {links[0], links[1], links[2], links[3]};
            tf_pull_rows(held, 4, run->length, couplings, values, n_cells, m, sums);
        } else {
            tf_pull_rows(links, run->n_links, run->length, couplings, values, n_cells, m, sums);
        }
    }
}

#endif
