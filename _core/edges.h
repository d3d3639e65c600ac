/* The prior's side of the chain: the jump across each edge, and the weight that it draws.
 *
 * A jump is stored as scale·‖Δ‖, where the scale is λ/σ. That is free of units and near 1, so
 * single precision holds it, although the difference is taken in double. */
#ifndef TF_EDGES_H
#define TF_EDGES_H

#include "draws.h"
#include "links.h"
#include "products.h"

typedef struct {
    const double *values; /* (m, n_cells) */
    ptrdiff_t n_cells;
    int m;
    double scale;
    const double *weights; /* (edges,) to total weight·jump², or NULL to total the jumps */
    float *jumps;          /* (edges,) */
    double *partials;      /* (blocks,) */
} tf_measure;

/* Both fill the jumps and return their total: for pairs of cells, or the rows of any operator. */
double tf_measure_pairs(const tf_links *graph, const tf_measure *job);
double tf_measure_rows(const tf_sparse *operator, const tf_measure *job, int threads);

typedef struct {
    const float *jumps;
    ptrdiff_t n_edges;
    double rescale;   /* today's λ/σ over the scale of the jumps */
    double smoothing; /* λ */
    double tail;      /* a of Student edges, or 0 for Laplace edges */
    double *weights;
    float *scale_mean; /* NULL, or the running mean of τ, which moves by rate towards this draw */
    double rate;
} tf_weigh;

void tf_draw_weights(const tf_weigh *job, tf_key key, int threads);

/* out (m, n_edges) = noise_sd · √weights · normals */
void tf_edge_noise(const double *weights, ptrdiff_t n_edges, int m, double noise_sd, tf_key key,
                   double *out, int threads);

#endif
