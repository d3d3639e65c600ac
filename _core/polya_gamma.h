/* Exact draws of PG(b, z), for any real b > 0.
 *
 * PG(b, z) is Σ Gamma(b) / (2π²(k - ½)² + z²/2) over k ≥ 1, so it is the sum of the jumps of a
 * Poisson process. With c = π²/2 and rate = c + z²/2, jumps of size x have the intensity
 *
 *     b / √(8π) · e^(-rate·x) · (x^(-3/2) + x^(-1/2)·f(x)),    f(x) = (e^(cx)·θ(x) - 1) / x,
 *     θ(x) = Σ (-1)ⁿ e^(-n²/2x) over all integers = √(8πx) · Σ e^(-2π²(k - ½)²x) over k ≥ 1.
 *
 * The jumps of the first part sum to an inverse Gaussian. As 0 < f < 6.32, the second part has
 * finitely many, about 0.9·b, and they are thinned from a gamma-shaped intensity.
 *
 * For large b, a sum of terms w·x^p·e^(-dx) that lies just below f is taken out first. Each term's
 * jumps are gamma variables, so they are added in one draw. That leaves b / 70,000 to thin. The
 * terms set only the speed: any that stay within the bounds, which a test checks, are exact. */
#ifndef TF_POLYA_GAMMA_H
#define TF_POLYA_GAMMA_H

#include "draws.h"

#define TF_PG_RATE (M_PI * M_PI / 2)
#define TF_PG_LARGE 30 /* the b from which the terms pay */

/* f is below WHOLE, and f less the terms is between 0 and REST·e^(cx/2). */
#define TF_PG_WHOLE 6.32
#define TF_PG_REST 6e-5

static const struct { int power; double decay, weight; } tf_pg_terms[] = {
    {0, 121.0, 4.9347922},  {1, 59.26, 609.254586}, {2, 1.72, 17.5109347},   {3, 16.14, 14440.3577},
    {3, 70.29, 368686.848}, {4, 52.36, 3697463.45}, {6, 1.692, 0.361355452}, {6, 8.415, 3003.93726},
    {6, 13.22, 78884.5023}, {6, 46.77, 69921300.2}, {8, 22.71, 6810611.99},
};
#define TF_PG_TERMS ((int)(sizeof tf_pg_terms / sizeof *tf_pg_terms))

/* The arrivals of a unit Poisson process by a time. It leaps to an arrival near the end, whose
 * time is a gamma variable, and on overshooting walks back through the uniform ones before it. */
static inline double tf_poisson(tf_stream *stream, double time) {
    double count = 0;
    while (time > 16) {
        double leap = floor(time - 2 * sqrt(time)), arrival = tf_gamma(stream, leap);
        if (arrival > time) {
            while (--leap > 0 && (arrival *= pow(tf_uniform(stream), 1 / leap)) > time) {}
            return count + leap;
        }
        count += leap, time -= arrival;
    }
    double product = tf_uniform(stream);
    if (product < 1 - time) return count;
    for (double least = exp(-time); product > least; product *= tf_uniform(stream)) count++;
    return count;
}

/* f(x). Each series stops where its next term is lost to rounding. */
static inline double tf_jump_density(double x) {
    if (x < 0.2) {
        double q = x > 0.01 ? exp(-0.5 / x) : 0, cube = q * q * q, grown = expm1(TF_PG_RATE * x);
        return (grown - 2 * (1 + grown) * q * (1 - cube * (1 - cube * q * q))) / x;
    }
    double q = exp(-8 * TF_PG_RATE * x), cube = q * q * q;
    return (sqrt(8 * M_PI * x) * (1 + q + cube) - 1) / x;
}

static inline double tf_kept_share(double x, int is_large) {
    double density = tf_jump_density(x);
    if (!is_large) return density / TF_PG_WHOLE;
    for (int j = 0; j < TF_PG_TERMS; j++)
        density -= tf_pg_terms[j].weight * pow(x, tf_pg_terms[j].power) *
                   exp(-tf_pg_terms[j].decay * x);
    return density / TF_PG_REST * exp(-TF_PG_RATE / 2 * x);
}

static inline double tf_polya_gamma(tf_stream *stream, double b, double z) {
    double rate = TF_PG_RATE + z * z / 2;
    if (!(rate < INFINITY && b < INFINITY)) return NAN;
    double total = tf_inverse_gaussian(stream, b / sqrt(8 * rate), b * b / 4);
    int is_large = b >= TF_PG_LARGE;
    for (int j = 0; is_large && j < TF_PG_TERMS; j++) {
        double faster = rate + tf_pg_terms[j].decay, shape = 0.5;
        double mass = b * tf_pg_terms[j].weight / sqrt(8 * faster);
        for (int p = 0; p < tf_pg_terms[j].power; p++) mass *= shape++ / faster;
        double jumps = tf_poisson(stream, mass);
        if (jumps > 0) total += tf_gamma(stream, jumps * shape) / faster;
    }
    if (is_large) rate -= TF_PG_RATE / 2;
    double mass = b * (is_large ? TF_PG_REST : TF_PG_WHOLE) / sqrt(8 * rate);
    for (double jumps = tf_poisson(stream, mass); jumps > 0; jumps--) {
        double normal = tf_normal(stream), x = normal * normal / (2 * rate);
        double uniform = tf_uniform(stream);
        int is_sure = !is_large && x < 0.5 && uniform < 0.78; /* the share is never less there */
        if (is_sure || uniform < tf_kept_share(x, is_large)) total += x;
    }
    return total;
}

#endif
