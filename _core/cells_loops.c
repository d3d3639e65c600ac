#include "cells.h"

/* Beyond this ratio of private variance to noise, single precision would overflow. */
#define LARGEST_RATIO 1e30

/* Each cell's log likelihood for a gain and a class, where ‖z - g·u‖² = least + uu·(g - best)². */
TF_INLINE double log_likelihood(double least, double uu, double best, double precision,
                                double gain, double own, int m) {
    double ratio = 1 + own * gain * gain * precision;
    ratio = ratio < LARGEST_RATIO ? ratio : LARGEST_RATIO;
    double square = precision * (least + uu * (gain - best) * (gain - best));
    return -0.5 * (m * tf_logf((float)ratio) + square / ratio);
}

TF_VECTORIZED static void draw_cells(const tf_cells *job, const double *fields, double *reported,
                                     tf_key key, ptrdiff_t block) {
    const ptrdiff_t first = block * TF_BLOCK, n_cells = job->n_cells;
    const int size = tf_block_size(n_cells, block), m = job->m;
    const double *restrict precision = job->precision + first;
    double *restrict gains = job->gains + first, *restrict privates = job->privates + first;
    double uu[TF_BLOCK] = {0}, best[TF_BLOCK] = {0}, least[TF_BLOCK] = {0};
    float normals[TF_BLOCK];
    uint32_t bits[TF_BLOCK];
    tf_stream stream = tf_open(key, block);

    for (int k = 0; k < m; k++) {
        const double *u = fields + k * n_cells + first, *z = job->centre + k * n_cells + first;
        const double gram = job->gram[k];
        TF_SIMD
        for (int i = 0; i < size; i++) uu[i] += gram * u[i] * u[i], best[i] += gram * u[i] * z[i];
    }
    TF_SIMD
    for (int i = 0; i < size; i++) best[i] /= uu[i] + 1e-200;
    for (int k = 0; k < m; k++) {
        const double *u = fields + k * n_cells + first, *z = job->centre + k * n_cells + first;
        const double gram = job->gram[k];
        TF_SIMD
        for (int i = 0; i < size; i++)
            least[i] += gram * (z[i] - best[i] * u[i]) * (z[i] - best[i] * u[i]);
    }
#define LIKELIHOOD(gain, own) log_likelihood(least[i], uu[i], best[i], precision[i], gain, own, m)

    if (job->spread > 0) {
        const double *restrict typical = job->typical + first;
        const float spread = (float)job->spread;
        tf_fill_normal(&stream, normals, size);
        tf_fill_bits(&stream, bits, size);
        TF_SIMD
        for (int i = 0; i < size; i++) {
            double proposal = typical[i] * tf_expf(spread * normals[i]);
            double change = LIKELIHOOD(proposal, privates[i]) - LIKELIHOOD(gains[i], privates[i]);
            gains[i] = tf_logf(tf_unit(bits[i])) < change ? proposal : gains[i];
        }
    }

    if (job->n_classes > 1) {
        double logs[TF_CLASSES][TF_BLOCK], top[TF_BLOCK], left[TF_BLOCK] = {0};
        for (int c = 0; c < job->n_classes; c++) {
            const double own = job->variances[c], prior = log(job->shares[c] + 1e-300);
            TF_SIMD
            for (int i = 0; i < size; i++) {
                logs[c][i] = prior + LIKELIHOOD(gains[i], own);
                top[i] = c == 0 || logs[c][i] > top[i] ? logs[c][i] : top[i];
            }
        }
        for (int c = 0; c < job->n_classes; c++) {
            TF_SIMD
            for (int i = 0; i < size; i++) {
                double gap = logs[c][i] - top[i];
                left[i] += logs[c][i] = tf_expf((float)(gap > -80 ? gap : -80));
            }
        }
        tf_fill_bits(&stream, bits, size);
        TF_SIMD
        for (int i = 0; i < size; i++) left[i] *= tf_unit(bits[i]);
        double *counts = job->counts + block * TF_CLASSES;
        for (int c = 0; c < job->n_classes; c++) {
            const double own = job->variances[c];
            double reached = 0;
            TF_SIMD_SUM(reached)
            for (int i = 0; i < size; i++) {
                privates[i] = left[i] > 0 ? own : privates[i];
                reached += left[i] > 0;
                left[i] -= logs[c][i];
            }
            counts[c] = reached;
            if (c) counts[c - 1] -= reached;
        }
    }
#undef LIKELIHOOD

    double *restrict weight = job->weight + first, *restrict parts = job->parts + first;
    double *kept = uu, *sd = least;
    TF_SIMD
    for (int i = 0; i < size; i++) {
        double variance = privates[i] * gains[i] * gains[i];
        kept[i] = 1 / (1 + variance * precision[i]);
        weight[i] = gains[i] * gains[i] * precision[i] * kept[i];
        sd[i] = sqrt(variance * kept[i]);
        parts[i] = gains[i] * kept[i];
        parts[n_cells + i] = 1 - kept[i];
        parts[2 * n_cells + i] = privates[i] > 1;
    }
    for (int k = 0; k < m; k++) {
        const double *u = fields + k * n_cells + first, *z = job->centre + k * n_cells + first;
        double *restrict score = job->score + k * n_cells + first;
        double *restrict out = reported + k * n_cells + first;
        const double gram = job->gram[k], unit = 1 / sqrt(gram);
        tf_fill_normal(&stream, normals, size);
        TF_SIMD
        for (int i = 0; i < size; i++) {
            out[i] = z[i] + kept[i] * (gains[i] * u[i] - z[i]) + unit * sd[i] * normals[i];
            score[i] = gram * z[i] / gains[i];
        }
    }
}

void tf_draw_cells(const tf_cells *job, const double *field, double *reported, tf_key key,
                   int threads) {
    TF_EACH_MAP_BLOCK(block, 0, tf_count_blocks(job->n_cells), threads,
                      draw_cells(job, field, reported, key, block));
}
