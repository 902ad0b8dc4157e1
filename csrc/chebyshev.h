/* Interpolation on Chebyshev points of the first kind, in ascending order. */
#ifndef FM_CHEBYSHEV_H
#define FM_CHEBYSHEV_H

#include <math.h>

enum { FM_NODES = 16 };

#define FM_PI 3.14159265358979323846

/* Builds a function twice and picks at load time, so that one binary uses AVX2
 * where it exists. Both versions round alike. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define FM_VECTORISED __attribute__((target_clones("avx2", "default"), flatten))
#else
#define FM_VECTORISED
#endif

/* Put before a short loop: GCC would unroll it first, and then fail to vectorise it. */
#if defined(__GNUC__) && !defined(__clang__)
#define FM_AS_VECTOR _Pragma("GCC unroll 1")
#else
#define FM_AS_VECTOR
#endif

#if defined(__GNUC__)
#define FM_PREFETCH(address) __builtin_prefetch(address)
#define FM_COLD __attribute__((noinline))
#else
#define FM_PREFETCH(address) ((void)0)
#define FM_COLD
#endif

typedef struct {
    double node[FM_NODES];                     /* on [-1, 1] */
    double barycentric[FM_NODES];              /* weights of the barycentric formula */
    double to_coefficient[FM_NODES][FM_NODES]; /* [degree][node] */
    double derivative[FM_NODES][FM_NODES];     /* [from node][at node] */
} fm_chebyshev;

void fm_chebyshev_init(fm_chebyshev *basis);

/* Four separate sums, so that it vectorises without reordering by the compiler. */
static inline double fm_dot(const double *a, const double *b)
{
    double lane[4];
    FM_AS_VECTOR
    for (int i = 0; i < 4; i++)
        lane[i] = (a[i] * b[i] + a[i + 4] * b[i + 4]) +
                  (a[i + 8] * b[i + 8] + a[i + 12] * b[i + 12]);
    return (lane[0] + lane[2]) + (lane[1] + lane[3]);
}

/* The weights whose dot product with values at `node` interpolates them at x. */
static inline void fm_interpolation_weights(const double *node, const double *barycentric,
                                            double x, double *restrict weight)
{
    /* The tiny shift changes only a zero difference, whose node then dominates. */
    FM_AS_VECTOR
    for (int i = 0; i < FM_NODES; i++)
        weight[i] = barycentric[i] / ((x - node[i]) + 1e-100);
    double lane[4];
    FM_AS_VECTOR
    for (int i = 0; i < 4; i++)
        lane[i] = (weight[i] + weight[i + 4]) + (weight[i + 8] + weight[i + 12]);
    const double scale = 1 / ((lane[0] + lane[2]) + (lane[1] + lane[3]));
    FM_AS_VECTOR
    for (int i = 0; i < FM_NODES; i++)
        weight[i] *= scale;
}

/* The size of the last two coefficients: a cautious bound on the error. */
static inline double fm_chebyshev_tail(const fm_chebyshev *basis, const double *value)
{
    return fabs(fm_dot(basis->to_coefficient[FM_NODES - 1], value)) +
           fabs(fm_dot(basis->to_coefficient[FM_NODES - 2], value));
}

#endif
