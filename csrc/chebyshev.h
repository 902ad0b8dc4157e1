/* Interpolation on the Chebyshev points x_i of the first kind, by the barycentric formula
 *
 *     f(x) = sum_i f_i b_i / (x - x_i) / sum_i b_i / (x - x_i),
 *
 * where f_i is the value at x_i and b_i its fixed weight. The points ascend. A "line" is an
 * array of FM_NODES values, one for each point. */
#ifndef FM_CHEBYSHEV_H
#define FM_CHEBYSHEV_H

#include "vector.h"

enum { FM_NODES = 16 };

#define FM_PI 3.14159265358979323846

/* The first node of each vector. */
#define FM_EACH_VECTOR(i) FM_UNROLLED for (int i = 0; i < FM_NODES; i += FM_LANES)

typedef struct {
    double node[FM_NODES];                     /* on [-1, 1] */
    double barycentric[FM_NODES];              /* weights of the barycentric formula */
    double to_coefficient[FM_NODES][FM_NODES]; /* [degree][node] */
    double to_power[FM_NODES][FM_NODES];       /* [degree][power] Chebyshev's polynomials */
    double derivative[FM_NODES][FM_NODES];     /* [at node][from node] */
} fm_chebyshev;

void fm_chebyshev_init(fm_chebyshev *basis);

/* Returns four partial sums whose total is the dot product of the lines a and b. */
FM_INLINE fm_vector fm_products(const double *a, const double *b)
{
    const fm_vector low = fm_mul(fm_load(a), fm_load(b));
    const fm_vector high = fm_mul(fm_load(a + 8), fm_load(b + 8));
    return fm_add(fm_madd(low, fm_load(a + 4), fm_load(b + 4)),
                  fm_madd(high, fm_load(a + 12), fm_load(b + 12)));
}

/* Returns the dot product of the lines a and b. */
FM_INLINE double fm_dot(const double *a, const double *b) { return fm_total(fm_products(a, b)); }

/* Returns the dot product of the line b with each of lines[4][FM_NODES]. */
FM_INLINE fm_vector fm_dots(const double *lines, const double *b)
{
    return fm_totals(fm_products(lines, b), fm_products(lines + FM_NODES, b),
                     fm_products(lines + 2 * FM_NODES, b), fm_products(lines + 3 * FM_NODES, b));
}

/* Adds `factor` times `line` to the line `sum`. */
FM_INLINE void fm_add_line(double *sum, double factor, const double *line)
{
    FM_EACH_VECTOR(i)
        fm_add_to(sum + i, fm_times(factor, fm_load(line + i)));
}

/* Finds the terms of the barycentric formula at x.
 * In: the lines `node` (x_i) and `barycentric` (b_i).
 * Out: the lines `weight`, b_i / (x - x_i), and `inverse`, 1 / (x - x_i). Returns the
 * denominator, which is the sum of the weights. */
FM_INLINE double fm_barycentric(const double *node, const double *barycentric, double x,
                                double *weight, double *inverse)
{
    FM_EACH_VECTOR(i) {
        /* The tiny shift changes only a zero difference, whose node then dominates. */
        const fm_vector gap = fm_plus(1e-100, fm_sub(fm_all(x), fm_load(node + i)));
        fm_store(inverse + i, fm_div(fm_all(1), gap));
        fm_store(weight + i, fm_mul(fm_load(barycentric + i), fm_load(inverse + i)));
    }
    return fm_total(fm_products(barycentric, inverse));
}

/* Fills the line `weight`, whose dot product with values at `node` interpolates them at x. The
 * inputs are those of fm_barycentric. */
FM_INLINE void fm_interpolation_weights(const double *node, const double *barycentric, double x,
                                        double *weight)
{
    double inverse[FM_NODES];
    const double scale = 1 / fm_barycentric(node, barycentric, x, weight, inverse);
    FM_EACH_VECTOR(i)
        fm_store(weight + i, fm_times(scale, fm_load(weight + i)));
}

/* Returns the size of the last two Chebyshev coefficients of the line `value`, which is a
 * cautious bound on the error of interpolation. */
FM_INLINE double fm_chebyshev_tail(const fm_chebyshev *basis, const double *value)
{
    return fabs(fm_dot(basis->to_coefficient[FM_NODES - 1], value)) +
           fabs(fm_dot(basis->to_coefficient[FM_NODES - 2], value));
}

#endif
