/* What each cell has of its own: a gain g and a private term v, in β = g·(u + v).
 *
 * u is the smoothed field. v ~ N(0, ω·gram⁻¹), where ω belongs to one of a few classes, and
 * log g ~ N(log typical, spread²). Least squares is z ~ N(β, (precision·gram)⁻¹). With v integrated
 * out, a cell only has another weight and score, so the solvers need not know of it. */
#ifndef TF_CELLS_H
#define TF_CELLS_H

#include "draws.h"

#define TF_CLASSES 5

typedef struct {
    ptrdiff_t n_cells;
    int m, n_classes;
    const double *gram;      /* (m,) */
    const double *centre;    /* (m, n_cells): z */
    const double *precision; /* (n_cells,) */
    const double *typical;   /* (n_cells,) */
    double spread;
    const double *variances, *shares; /* (n_classes,) each class's ω, and its probability */
    double *gains, *privates;         /* (n_cells,) each cell's g and ω */
    double *weight, *score;           /* of the field's term */
    double *parts;                    /* (3, n_cells): the shares of β from the field, times g, and
                                       * from the cell's own data; and whether ω is above 1 */
    double *counts;                   /* (blocks, TF_CLASSES) */
} tf_cells;

/* Draws each gain by a Metropolis step from its prior, then each class, then β into reported. */
void tf_draw_cells(const tf_cells *job, const double *field, double *reported, tf_key key,
                   int threads);

#endif
