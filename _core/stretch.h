/* Stretching the map about a centre: β → centre + c·(β - centre). */
#ifndef TF_STRETCH_H
#define TF_STRETCH_H

#include "levels.h"

/* totals gets A and B, where σ² times the log likelihood is Bc - Ac²/2. partials is (2·blocks,). */
void tf_stretch_terms(const tf_term *term, const double *values, const double *centre,
                      double *partials, double totals[2], int threads);

void tf_stretch(const tf_term *term, const double *centre, double factor, double *values,
                int threads);

#endif
