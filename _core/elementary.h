/* e^x and log x to double precision, without a call, so that loops over them vectorize. */
#ifndef TF_ELEMENTARY_H
#define TF_ELEMENTARY_H

#include "vector.h"

/* tf_exp is flat beyond ± this, which leaves room to multiply by counts and exposures. */
#define TF_LARGEST_EXPONENT 500.0

typedef union { double value; uint64_t bits; } tf_double;

#define TF_LOG2_HIGH 0x1.62e42fee00000p-1
#define TF_LOG2_LOW 0x1.a39ef35793c76p-33

TF_INLINE double tf_exp(double x) {
    x = x > TF_LARGEST_EXPONENT ? TF_LARGEST_EXPONENT : x;
    x = x < -TF_LARGEST_EXPONENT ? -TF_LARGEST_EXPONENT : x;
    /* Adding 1.5·2⁵² rounds to a whole number, and leaves it in the low bits. */
    tf_double rounded = {x * 0x1.71547652b82fep0 + 0x1.8p52};
    double whole = rounded.value - 0x1.8p52, r = x - whole * TF_LOG2_HIGH - whole * TF_LOG2_LOW;
    double q = r * r;
    double even = 1. / 720 + q * (1. / 40320 + q * (1. / 3628800 + q * (1. / 479001600)));
    double odd = 1. / 5040 + q * (1. / 362880 + q * (1. / 39916800 + q * (1. / 6227020800)));
    even = 0.5 + q * (1. / 24 + q * even);
    odd = 1 + q * (1. / 6 + q * (1. / 120 + q * odd));
    tf_double power = {.bits = (rounded.bits + 1023) << 52};
    return (1 + (r * odd + q * even)) * power.value;
}

/* log(whole), for a positive normal number. Near 1 it uses excess, which stands for whole - 1. */
TF_INLINE double tf_log_near(double whole, double excess) {
    tf_double mantissa = {whole};
    uint64_t biased = (mantissa.bits + (0x3ff0000000000000u - 0x3fe6a09e667f3bcdu)) >> 52;
    mantissa.bits -= (biased - 1023) << 52;
    tf_double shifted = {.bits = 0x4330000000000000u | biased};
    double exponent = shifted.value - (0x1p52 + 1023);
    excess = exponent == 0 ? excess : mantissa.value - 1;
    double s = excess / (2 + excess), q = s * s, p = q * q; /* the series of 2·atanh s */
    double one = 2. / 3 + p * (2. / 7 + p * (2. / 11 + p * (2. / 15 + p * (2. / 19))));
    double other = 2. / 5 + p * (2. / 9 + p * (2. / 13 + p * (2. / 17)));
    return s * (2 + q * one + p * other) + exponent * (TF_LOG2_HIGH + TF_LOG2_LOW);
}

TF_INLINE double tf_log(double x) { return tf_log_near(x, x - 1); }
TF_INLINE double tf_log1p(double x) { return tf_log_near(1 + x, x); }

#endif
