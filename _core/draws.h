/* Random streams, and draws from them, one at a time or by the block.
 *
 * A stream is xoshiro256++ (Blackman and Vigna), started from a hash of its key and block.
 * Block draws are single-precision numbers, which doubles their speed: a normal has 24
 * significant bits and reaches 6.6 standard deviations. The chain's state is always double. */
#ifndef TF_DRAWS_H
#define TF_DRAWS_H

#include <math.h>
#include <string.h>

#include "vector.h"

typedef struct { uint64_t low, high; } tf_key;
typedef struct { uint64_t words[4]; } tf_stream;

/* Names the draws of one chain: each call of a kernel takes the next key of this iteration. */
typedef struct { tf_key chain; uint64_t iteration, calls; } tf_keys;

#define TF_GOLDEN 0x9e3779b97f4a7c15u

TF_INLINE uint64_t tf_mix(uint64_t x) {
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9u;
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebu;
    return x ^ (x >> 31);
}

TF_INLINE tf_key tf_child_key(tf_key key, uint64_t index) {
    uint64_t low = tf_mix(key.low + (index + 1) * TF_GOLDEN);
    uint64_t high = tf_mix(key.high ^ low);
    return (tf_key){low + tf_mix(high + TF_GOLDEN), high};
}

TF_INLINE tf_key tf_next_key(tf_keys *keys) {
    return tf_child_key(tf_child_key(keys->chain, keys->iteration), keys->calls++);
}

TF_INLINE tf_stream tf_open(tf_key key, uint64_t block) {
    tf_key first = tf_child_key(key, block), second = tf_child_key(first, 0);
    return (tf_stream){{first.low, first.high, second.low, second.high}};
}

/* One step, for a word or for a vector of words. */
#define TF_ROTATE(x, bits) (((x) << (bits)) | ((x) >> (64 - (bits))))
#define TF_XOSHIRO(s, out)                                                                         \
    do {                                                                                           \
        __typeof__(out) sum = (s)[0] + (s)[3], shifted = (s)[1] << 17;                             \
        out = TF_ROTATE(sum, 23) + (s)[0];                                                         \
        (s)[2] ^= (s)[0], (s)[3] ^= (s)[1], (s)[1] ^= (s)[2], (s)[0] ^= (s)[3];                    \
        (s)[2] ^= shifted, (s)[3] = TF_ROTATE((s)[3], 45);                                         \
    } while (0)

TF_INLINE uint64_t tf_word(tf_stream *stream) {
    uint64_t word;
    TF_XOSHIRO(stream->words, word);
    return word;
}

/* ---- One draw at a time, in double precision ---- */

/* Uniform on (0, 1), both ends excluded. */
TF_INLINE double tf_uniform(tf_stream *stream) {
    return ((double)(int64_t)(tf_word(stream) >> 12) + 0.5) * 0x1p-52;
}

TF_INLINE double tf_normal(tf_stream *stream) {
    double x, square;
    do {
        x = 2 * tf_uniform(stream) - 1;
        double y = 2 * tf_uniform(stream) - 1;
        square = x * x + y * y;
    } while (square >= 1);
    return x * sqrt(-2 * log(square) / square);
}

/* Marsaglia and Tsang propose offset·(1 + y)³, with y normal, for Gamma(offset + 1/3). This lower
 * bound on the chance of acceptance spares nearly every logarithm. */
TF_INLINE double tf_gamma_squeeze(double offset, double y) {
    double square = y * y;
    return y > -0.5 ? 1 - 0.75 * offset * square * square * (y < 0 ? 1 - 2 * y : 1) : -1;
}

TF_INLINE int tf_gamma_accepts(double offset, double y, double uniform) {
    if (uniform < tf_gamma_squeeze(offset, y)) return 1;
    return y > -1 && log(uniform) < 3 * offset * (log1p(y) - y * (1 - y * (0.5 - y / 3)));
}

static inline double tf_gamma(tf_stream *stream, double shape) {
    if (!(shape > 0 && shape < INFINITY)) return NAN;
    double offset = (shape < 1 ? shape + 1 : shape) - 1.0 / 3, y;
    do y = tf_normal(stream) / sqrt(9 * offset);
    while (!tf_gamma_accepts(offset, y, tf_uniform(stream)));
    double draw = offset * (1 + y) * (1 + y) * (1 + y);
    return shape < 1 ? draw * pow(tf_uniform(stream), 1 / shape) : draw;
}

/* Michael, Schucany and Haas's two roots, written in shape / mean: nothing cancels, and an
 * infinite mean is no special case. */
TF_INLINE double tf_inverse_gaussian(tf_stream *stream, double mean, double shape) {
    double ratio = shape / mean, normal = tf_normal(stream), half = 0.5 * normal * normal;
    double root = ratio + half + sqrt(half * (half + 2 * ratio));
    return tf_uniform(stream) * (root + ratio) < ratio ? mean * (root / ratio) : shape / root;
}

/* ---- Blocks of draws. No call leaves the loops, so they vectorize. ---- */

typedef uint64_t tf_lanes __attribute__((vector_size(32)));

/* Loops work on two whole vectors at a time. */
TF_INLINE int tf_whole_vectors(int size) { return (size + 15) / 16 * 16; }

/* Fills size entries, padded, from four streams side by side. */
TF_INLINE void tf_fill_bits(tf_stream *stream, uint32_t *out, int size) {
    tf_lanes state[4], words;
    uint64_t seeds[16];
    for (int k = 0; k < 16; k++) seeds[k] = tf_mix(tf_word(stream));
    memcpy(state, seeds, sizeof state);
    for (int k = 0; k < tf_whole_vectors(size); k += 8) {
        TF_XOSHIRO(state, words);
        memcpy(out + k, &words, sizeof words);
    }
}

TF_INLINE float tf_as_float(uint32_t bits) {
    union { uint32_t bits; float value; } both = {.bits = bits};
    return both.value;
}

TF_INLINE uint32_t tf_as_bits(float value) {
    union { uint32_t bits; float value; } both = {.value = value};
    return both.bits;
}

/* Uniform on (0, 1], with 31 bits of resolution near 0. */
TF_INLINE float tf_unit(uint32_t bits) { return (float)(int32_t)(bits >> 1) * 0x1p-31f + 0x1p-32f; }

/* The logarithm of a positive normal number, by the series of atanh about the nearest 2^k. */
TF_INLINE float tf_logf(float x) {
    int32_t exponent = (int32_t)(tf_as_bits(x) - 0x3f3504f3u) >> 23;
    float mantissa = tf_as_float(tf_as_bits(x) - ((uint32_t)exponent << 23));
    float s = (mantissa - 1) / (mantissa + 1), q = s * s;
    float series = 2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9))));
    return s * series + (float)exponent * 0.69314718f;
}

/* e^x for x in [-87, 88]. */
TF_INLINE float tf_expf(float x) {
    int32_t exponent = (int32_t)(x * 1.44269504f + 127.5f) - 127;
    float r = x - (float)exponent * 0.693359375f + (float)exponent * 2.12194440e-4f;
    float high = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040)));
    float series = 1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * high)));
    return series * tf_as_float((uint32_t)(exponent + 127) << 23);
}

/* Box and Muller's pairs need an angle. It lies within 45° of an axis, where short series are
 * exact to rounding, and its two lowest bits choose the axis. */
TF_INLINE float tf_angle(uint32_t turn) {
    return (float)(int32_t)((turn & ~3u) | 2u) * (0x1p-31f * 0.78539816f);
}

TF_INLINE float tf_sine(float x) {
    float q = x * x, high = 1.f / 120 + q * (-1.f / 5040 + q * (1.f / 362880));
    return x + x * q * (-1.f / 6 + q * high);
}

/* Logarithms get a loop of their own: short chains of steps overlap better than one long chain. */
TF_INLINE void tf_bits_to_exponentials(const uint32_t *restrict bits, float *restrict out, int size) {
    TF_SIMD
    for (int k = 0; k < size; k++) out[k] = -tf_logf(tf_unit(bits[k]));
}

/* One normal for each random word. */
TF_INLINE void tf_bits_to_normals(const uint32_t *restrict bits, float *restrict out, int size) {
    int half = tf_whole_vectors(size) / 2;
    tf_bits_to_exponentials(bits, out, half);
    TF_SIMD
    for (int k = 0; k < half; k++) {
        uint32_t turn = bits[half + k];
        float radius = tf_as_float(tf_as_bits(sqrtf(2 * out[k])) ^ (turn << 31));
        float x = tf_angle(turn), q = x * x, sine = tf_sine(x);
        float cosine = 1 + q * (-0.5f + q * (1.f / 24 + q * (-1.f / 720 + q * (1.f / 40320))));
        out[k] = radius * (turn & 2 ? sine : cosine);
        out[half + k] = radius * (turn & 2 ? cosine : sine);
    }
}

/* Half the square of each of those normals, which takes no root. */
TF_INLINE void tf_bits_to_half_squares(const uint32_t *restrict bits, float *restrict out, int size) {
    int half = tf_whole_vectors(size) / 2;
    tf_bits_to_exponentials(bits, out, half);
    TF_SIMD
    for (int k = 0; k < half; k++) {
        uint32_t turn = bits[half + k];
        float sine = tf_sine(tf_angle(turn)), less = out[k] * sine * sine, more = out[k] - less;
        out[k] = turn & 2 ? less : more;
        out[half + k] = turn & 2 ? more : less;
    }
}

/* The rest take size ≤ TF_BLOCK, and buffers of TF_BLOCK entries: they fill whole vectors. */

TF_INLINE void tf_fill_normal(tf_stream *stream, float *restrict out, int size) {
    uint32_t bits[TF_BLOCK];
    tf_fill_bits(stream, bits, size);
    tf_bits_to_normals(bits, out, size);
}

/* InverseGaussian(mean 1 / ratio, shape 1), for a ratio from 0 to 1e15. half is a normal's ½N². */
TF_INLINE float tf_unit_inverse_gaussian(float ratio, float half, uint32_t bits) {
    half += 1e-18f;
    float root = ratio + half + sqrtf(half * (half + 2 * ratio));
    int larger = tf_unit(bits) * (root + ratio) < ratio;
    return (larger ? root : 1) / (larger ? ratio * ratio : root);
}

/* Gamma(shapes[k]). Shapes below 1, and the few doubtful proposals, are drawn one by one. */
TF_INLINE void tf_fill_gamma(tf_stream *stream, const double *restrict shapes,
                             double *restrict out, int size) {
    uint32_t words[2 * TF_BLOCK];
    float steps[TF_BLOCK];
    const uint32_t *bits = words + tf_whole_vectors(size);
    tf_fill_bits(stream, words, 2 * tf_whole_vectors(size));
    tf_bits_to_normals(words, steps, size);
    TF_SIMD
    for (int k = 0; k < size; k++) steps[k] /= sqrtf(9 * (float)shapes[k] - 3);
    TF_SIMD
    for (int k = 0; k < size; k++) {
        double offset = shapes[k] - 1.0 / 3, grown = 1 + (double)steps[k];
        int sure = (shapes[k] >= 1) & (tf_unit(bits[k]) < tf_gamma_squeeze(offset, steps[k]));
        out[k] = sure ? offset * grown * grown * grown : -1;
    }
    for (int k = 0; k < size; k++) {
        if (out[k] >= 0) continue;
        double offset = shapes[k] - 1.0 / 3, grown = 1 + (double)steps[k];
        int accepted = shapes[k] >= 1 && tf_gamma_accepts(offset, steps[k], tf_unit(bits[k]));
        out[k] = accepted ? offset * grown * grown * grown : tf_gamma(stream, shapes[k]);
    }
}

/* Marsaglia and Tsang's proposals of Gamma(shape), or -1 for each that is refused. Below 1 they
 * need a further exponential, and what the test leaves of its own is one, as it has no memory. */
TF_INLINE void tf_propose_gamma(tf_stream *stream, float shape, float *restrict out, int size) {
    const float offset = shape + (shape < 1) - 1.f / 3, width = 1 / sqrtf(9 * offset);
    const float power = shape < 1 ? -1 / shape : 0;
    uint32_t words[2 * TF_BLOCK];
    float slack[TF_BLOCK];
    size = tf_whole_vectors(size);
    tf_fill_bits(stream, words, 2 * size);
    tf_bits_to_normals(words, out, size);
    tf_bits_to_exponentials(words + size, slack, size);
    TF_SIMD
    for (int k = 0; k < size; k++) {
        float grown = 1 + width * out[k], y = grown - 1;
        float lost = tf_logf(grown > 1e-30f ? grown : 1e-30f) - y * (1 - y * (0.5f - y * (1.f / 3)));
        slack[k] += 3 * offset * lost;
        out[k] = offset * grown * grown * grown;
    }
    TF_SIMD
    for (int k = 0; k < size; k++) {
        float exponent = power * slack[k];
        exponent = exponent > -69 ? exponent : -69;
        float draw = out[k] * tf_expf(exponent < 0 ? exponent : 0);
        out[k] = slack[k] > 0 ? draw : -1;
    }
}

/* Gamma(shape), for one shape above 0. */
TF_INLINE void tf_fill_equal_gamma(tf_stream *stream, double shape, float *restrict out, int size) {
    uint32_t bits[TF_BLOCK];
    if (shape <= 6 && 2 * shape == floor(2 * shape)) { /* exponentials, and half a normal's square */
        int whole = (int)shape;
        memset(out, 0, size * sizeof *out);
        if (whole < shape) {
            tf_fill_bits(stream, bits, size);
            tf_bits_to_half_squares(bits, out, size);
        }
        for (int term = 0; term < whole; term++) {
            tf_fill_bits(stream, bits, size);
            TF_SIMD
            for (int k = 0; k < size; k++) out[k] -= tf_logf(tf_unit(bits[k]));
        }
        return;
    }
    if (shape > 100) { /* the test would cancel in single precision */
        for (int k = 0; k < size; k++) out[k] = (float)tf_gamma(stream, shape);
        return;
    }
    float spare[TF_BLOCK];
    tf_propose_gamma(stream, (float)shape, out, size);
    for (int left = 0, at = 0; at < size; at += 8) {
        uint64_t signs[4];
        memcpy(signs, out + at, sizeof signs);
        if (!((signs[0] | signs[1] | signs[2] | signs[3]) & 0x8000000080000000u)) continue;
        int refused = 0, places[9];
        for (int k = at; k < at + 8; k++) places[refused] = k, refused += out[k] < 0;
        while (refused) {
            if (!left) tf_propose_gamma(stream, (float)shape, spare, left = 32);
            refused -= (out[places[refused - 1]] = spare[--left]) >= 0;
        }
    }
}

#endif
