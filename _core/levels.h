/* One level of the Gaussian conditional of the map: values ~ N(P⁻¹h, σ²P⁻¹), where P is the
 * cells' own precisions plus the Laplacian of the couplings. Coarser levels have the same form. */
#ifndef TF_LEVELS_H
#define TF_LEVELS_H

#include "draws.h"
#include "links.h"

/* What the data say. Cell i has precision weight[i]·gram, and h = weight[i]·score[:, i]. */
typedef struct {
    ptrdiff_t n_cells;
    int m;
    int full;             /* gram is (m(m+1)/2, n_cells), lower triangles by row; or else the */
    const double *gram;   /* (m,) diagonal that all cells share */
    const double *weight; /* (n_cells,), or NULL for ones */
    const double *score;  /* (m, n_cells) */
    int bare_score;       /* h is the score itself, unweighted */
} tf_term;

typedef struct {
    tf_term term;
    tf_links links;
    int n_colours;
    const int32_t *colour_blocks; /* (n_colours + 1,) */
    const double *couplings;      /* (pairs,) */
    const double *grounding;      /* (n_cells,) added to the diagonal, or NULL */
    double *scratch;              /* tf_scratch_size(m) for each thread */
} tf_level;

#define TF_PACKED(row, column) ((row) * ((row) + 1) / 2 + (column))

/* The cells whose small Cholesky factors are found side by side. */
#define TF_BATCH 16

TF_INLINE ptrdiff_t tf_scratch_size(ptrdiff_t m) {
    return (1 + m) * TF_ROW + m * TF_BLOCK / 2 + (TF_PACKED(m, 0) + m) * TF_BATCH + 8;
}

/* The sums of tf_neighbour_sums for a block, with the grounding added to the first. */
TF_INLINE void tf_sum_neighbours(const tf_level *level, ptrdiff_t block, const double *values, int m,
                                 int centred, double *sums) {
    const tf_start *start = level->links.starts + block;
    const tf_neighbour_job job = {level->couplings, values, level->term.n_cells, m, centred};
    tf_neighbour_sums(job, &level->links, block, sums);
    if (!level->grounding) return;
    TF_SIMD
    for (int i = 0; i < start[1].cell - start->cell; i++) sums[i] += level->grounding[start->cell + i];
}

/* Draws each cell from its conditional, colour by colour, and over-relaxed by alphas (m,). With
 * noise_sd = 0 and alphas = 0 it is a Gauss-Seidel sweep. */
void tf_relax(const tf_level *level, double *values, const double *alphas, double noise_sd,
              int backward, tf_keys *keys);

/* The same forwards, for a diagonal gram. It returns the new values' misfit to least squares. */
double tf_relax_and_measure(const tf_level *level, double *values, const double *alphas,
                            double noise_sd, tf_keys *keys, double *partials);

/* out = h - P·values; or else P·values, and it returns values·out. partials is (blocks,). */
double tf_apply(const tf_level *level, const double *values, int residual, double *out,
                double *partials);

/* out = the Laplacian's diagonal, with the grounding. */
void tf_degrees(const tf_level *level, double *out);

/* out += noise_sd · (a square root of each cell's precision) · normals. */
void tf_perturb(const tf_level *level, double noise_sd, tf_key key, double *out);

#endif
