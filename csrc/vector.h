/* Arithmetic on four doubles at once, lane by lane: in the compiler's vectors where it has
 * them, and in plain C otherwise or if FM_PLAIN_C is defined. Both offer the same functions.
 * FM_PICK(a, b, i, j, k, l) takes four of the eight lanes of a followed by b. */
#ifndef FM_VECTOR_H
#define FM_VECTOR_H

#include <math.h>
#include <stdint.h>
#include <string.h>

enum { FM_LANES = 4 };

/* Builds a function twice and picks at load time, so that one binary uses AVX2 and fused
 * multiply-adds where they exist. The thread sanitizer starts too late for the choice. */
#if !defined(__x86_64__) || !defined(__GLIBC__) || !defined(__GNUC__) || defined(__clang__) || \
    defined(__SANITIZE_THREAD__)
#define FM_VECTORISED
#elif __GNUC__ >= 12
#define FM_VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default"), flatten))
#else
#define FM_VECTORISED __attribute__((target_clones("avx2", "default"), flatten))
#endif

/* Put before a short loop: GCC would unroll it first, and then fail to vectorise it. */
#if defined(__GNUC__) && !defined(__clang__)
#define FM_AS_VECTOR _Pragma("GCC unroll 1")
#else
#define FM_AS_VECTOR
#endif

#if defined(__GNUC__) && !defined(FM_PLAIN_C)

/* The two builds would pass a vector differently, so whatever takes or returns one is
 * FM_INLINE, and the warning of that does not apply. */
#pragma GCC diagnostic ignored "-Wpsabi"
#define FM_INLINE static inline __attribute__((always_inline))
#define FM_PREFETCH(address) __builtin_prefetch(address)
#define FM_COLD __attribute__((noinline))
#define FM_UNROLLED _Pragma("GCC unroll 4")

typedef double fm_vector __attribute__((vector_size(32)));
typedef uint64_t fm_bits __attribute__((vector_size(32)));

#define FM_LANE(v, i) ((v)[i])
#define FM_OPERATION(name, op) \
    FM_INLINE fm_vector name(fm_vector a, fm_vector b) { return a op b; }

/* Returns the vector with these four lanes. */
FM_INLINE fm_vector fm_four(double a, double b, double c, double d)
{
    return (fm_vector){a, b, c, d};
}

typedef double fm_unaligned __attribute__((vector_size(32), aligned(8), may_alias));

/* Reads, and writes, four neighbouring doubles, which need no special alignment. */
FM_INLINE fm_vector fm_load(const double *from) { return *(const fm_unaligned *)from; }
FM_INLINE void fm_store(double *to, fm_vector v) { *(fm_unaligned *)to = v; }

#if defined(__clang__) || __GNUC__ >= 12
#define FM_PICK __builtin_shufflevector
#else
#define FM_PICK(a, b, ...) __builtin_shuffle(a, b, (fm_bits){__VA_ARGS__})
#endif

/* Returns x in every lane. GCC would split a list of four into halves before it knows of AVX. */
FM_INLINE fm_vector fm_all(double x)
{
    const fm_vector first = {x};
    return FM_PICK(first, first, 0, 0, 0, 0);
}

/* Returns the absolute values, by clearing the sign bits. */
FM_INLINE fm_vector fm_abs(fm_vector x) { return (fm_vector)((fm_bits)x << 1 >> 1); }

/* Returns `negative` in the lanes where `sign` is negative, and `otherwise` in the rest. */
FM_INLINE fm_vector fm_select(fm_vector sign, fm_vector negative, fm_vector otherwise)
{
    const fm_bits mask = -((fm_bits)sign >> 63);
    return (fm_vector)(((fm_bits)negative & mask) | ((fm_bits)otherwise & ~mask));
}

/* Returns log(s). For normal positive s: s = 2^e m with m near 1, and log m = 2 atanh((m - 1) /
 * (m + 1)). */
FM_INLINE fm_vector fm_log(fm_vector s)
{
    const uint64_t one = 0x3FF0000000000000u, root_half = 0x3FE6A09E667F3BCDu;
    const fm_bits biased = ((fm_bits)s + (one - root_half)) >> 52;
    const fm_vector exponent = (fm_vector)(biased | 0x4330000000000000u) - (0x1p52 + 1023);
    const fm_vector m = (fm_vector)((fm_bits)s + one - (biased << 52));
    const fm_vector z = (m - 1) / (m + 1), z2 = z * z, z4 = z2 * z2, z8 = z4 * z4;
    const fm_vector low = (2 + z2 * (2.0 / 3)) + z4 * (2.0 / 5 + z2 * (2.0 / 7));
    const fm_vector high = (2.0 / 9 + z2 * (2.0 / 11)) + z4 * (2.0 / 13 + z2 * (2.0 / 15));
    return exponent * 0.6931471805599453 + z * (low + z8 * (high + z8 * (2.0 / 17)));
}

/* exp(x) = 2^k (1 + rest), with |log(1 + rest)| <= log(2) / 2. Returns 2^k. */
FM_INLINE fm_vector fm_split_exp(fm_vector x, fm_vector *rest)
{
    x = fm_select(x + 709, fm_all(-709), fm_select(709.7 - x, fm_all(709.7), x));
    const fm_vector shifted = x * 1.4426950408889634 + (0x1.8p52 + 1023);
    const fm_vector k = shifted - (0x1.8p52 + 1023);
    const fm_vector r = (x - k * 0x1.62e42feep-1) - k * 0x1.a39ef35793c76p-33;
    const fm_vector r2 = r * r, r4 = r2 * r2;
    const fm_vector a = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    const fm_vector b = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    const fm_vector c = (1.0 / 3628800 + r * (1.0 / 39916800)) +
                        r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
    *rest = r + r2 * (a + r4 * (b + r4 * c));
    return (fm_vector)((fm_bits)shifted << 52); /* 0 and infinity at the two ends */
}

/* Returns exp(x). */
FM_INLINE fm_vector fm_exp(fm_vector x)
{
    fm_vector rest;
    const fm_vector scale = fm_split_exp(x, &rest);
    return scale * (1 + rest);
}

/* Returns exp(x) - 1, without cancellation near 0. */
FM_INLINE fm_vector fm_expm1(fm_vector x)
{
    fm_vector rest;
    const fm_vector scale = fm_split_exp(x, &rest);
    return scale * rest + (scale - 1);
}

#else

#define FM_INLINE static inline
#define FM_PREFETCH(address) ((void)(address))
#define FM_COLD
#define FM_UNROLLED

typedef struct {
    double lane[FM_LANES];
} fm_vector;

#define FM_LANE(v, i) ((v).lane[i])
#define FM_EITHER(a, b, i) ((i) < 4 ? (a) : (b)).lane[(i) % 4]
#define FM_PICK(a, b, i, j, k, l) \
    fm_four(FM_EITHER(a, b, i), FM_EITHER(a, b, j), FM_EITHER(a, b, k), FM_EITHER(a, b, l))
#define FM_OPERATION(name, op)                                           \
    FM_INLINE fm_vector name(fm_vector a, fm_vector b)                   \
    {                                                                    \
        return fm_four(a.lane[0] op b.lane[0], a.lane[1] op b.lane[1],   \
                       a.lane[2] op b.lane[2], a.lane[3] op b.lane[3]);  \
    }
#define FM_FUNCTION(name, f)                                                     \
    FM_INLINE fm_vector name(fm_vector x)                                        \
    {                                                                            \
        return fm_four(f(x.lane[0]), f(x.lane[1]), f(x.lane[2]), f(x.lane[3]));  \
    }

FM_INLINE fm_vector fm_four(double a, double b, double c, double d)
{
    return (fm_vector){{a, b, c, d}};
}

FM_INLINE fm_vector fm_load(const double *p) { return fm_four(p[0], p[1], p[2], p[3]); }
FM_INLINE void fm_store(double *to, fm_vector v) { memcpy(to, v.lane, sizeof v.lane); }
FM_INLINE fm_vector fm_all(double x) { return fm_four(x, x, x, x); }

FM_FUNCTION(fm_abs, fabs)
FM_FUNCTION(fm_log, log)
FM_FUNCTION(fm_exp, exp)
FM_FUNCTION(fm_expm1, expm1)

#endif

FM_OPERATION(fm_add, +)
FM_OPERATION(fm_sub, -)
FM_OPERATION(fm_mul, *)
FM_OPERATION(fm_div, /)

/* These three return a x, a + x, and a + b c. */
FM_INLINE fm_vector fm_times(double a, fm_vector x) { return fm_mul(fm_all(a), x); }
FM_INLINE fm_vector fm_plus(double a, fm_vector x) { return fm_add(fm_all(a), x); }
FM_INLINE fm_vector fm_madd(fm_vector a, fm_vector b, fm_vector c)
{
    return fm_add(a, fm_mul(b, c));
}

/* Returns a + b x. */
FM_INLINE fm_vector fm_line(double a, double b, fm_vector x) { return fm_plus(a, fm_times(b, x)); }

/* Adds v to sum[4]. */
FM_INLINE void fm_add_to(double *sum, fm_vector v) { fm_store(sum, fm_add(fm_load(sum), v)); }

/* Returns the sum of the four lanes. */
FM_INLINE double fm_total(fm_vector v)
{
    return (FM_LANE(v, 0) + FM_LANE(v, 2)) + (FM_LANE(v, 1) + FM_LANE(v, 3));
}

/* Returns the totals of four vectors, as the lanes of one. */
FM_INLINE fm_vector fm_totals(fm_vector a, fm_vector b, fm_vector c, fm_vector d)
{
    const fm_vector ab = fm_add(FM_PICK(a, b, 0, 4, 2, 6), FM_PICK(a, b, 1, 5, 3, 7));
    const fm_vector cd = fm_add(FM_PICK(c, d, 0, 4, 2, 6), FM_PICK(c, d, 1, 5, 3, 7));
    return fm_add(FM_PICK(ab, cd, 0, 1, 4, 5), FM_PICK(ab, cd, 2, 3, 6, 7));
}

#endif
