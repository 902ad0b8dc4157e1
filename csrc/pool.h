/* Until a cell's first exit, its terms in a window depend on its risk R alone. Most cells are
 * of that kind in most windows, so there the terms are read from a short polynomial in R, one
 * for each eighth of an octave. The bits of R say which bin it is in. */
#ifndef FM_POOL_H
#define FM_POOL_H

#include "risk_set.h"

enum {
    FM_POWERS = 8,
    FM_BINS = 256, /* for R from 2^-16 to 2^16; the risk scores are centred */
    FM_BIN_SHIFT = 49,
    FM_FIRST_BIN = 8 * 1023 - FM_BINS / 2, /* 1023 is the exponent's bias */
    FM_POOL_FROM = 2000                    /* cells; with fewer, fitting costs more than it saves */
};

/* The state of a bin: not yet needed, fitted, or too rough for a polynomial. */
enum { FM_UNSEEN, FM_FITTED, FM_ROUGH };

typedef struct {
    const fm_window *window;
    fm_family *family;
    int terms, bins; /* bins is 0 if the window has too few cells */
    char state[FM_BINS];
    double node[FM_POWERS];
    double to_power[FM_POWERS][FM_POWERS];                /* [node][power] Lagrange's polynomials */
    double (*coefficient)[FM_POWERS][FM_TERMS][FM_NODES]; /* [bins] */
} fm_pool;

/* For the first term only, or for all. Returns 0 when out of memory. */
int fm_pool_init(fm_pool *pool, const fm_schedule *schedule, int all_terms);
void fm_pool_open(fm_pool *pool, const fm_window *window, fm_family *family, int cells);
void fm_pool_fit(fm_pool *pool, int bin);
void fm_pool_release(fm_pool *pool);

/* Returns the cell's bin, fitting it on first use, and writes its position on [-1, 1] to *x.
 * Returns -1 if the cell must be taken alone. */
static inline int fm_pool_find(fm_pool *pool, const fm_cell *cell, double *x)
{
    uint64_t bits;
    memcpy(&bits, &cell->at_risk, sizeof bits);
    const uint64_t bin = (bits >> FM_BIN_SHIFT) - FM_FIRST_BIN;
    if (bin >= (uint64_t)pool->bins || cell->spent != 0 || cell->events != 0)
        return -1;
    if (pool->state[bin] == FM_UNSEEN)
        fm_pool_fit(pool, (int)bin);
    *x = (double)(int64_t)(bits & (((uint64_t)1 << FM_BIN_SHIFT) - 1)) * 0x1p-48 - 1;
    return pool->state[bin] == FM_FITTED ? (int)bin : -1;
}

/* Returns four of a bin's polynomials at x. Their coefficients of x^k are the four values from
 * power[k * stride] on. */
FM_INLINE fm_vector fm_pool_sum(const double *power, int stride, double x)
{
    fm_vector pair[FM_POWERS / 2];
    for (int k = 0; k < FM_POWERS / 2; k++, power += 2 * stride)
        pair[k] = fm_add(fm_load(power), fm_times(x, fm_load(power + stride)));
    const fm_vector x2 = fm_all(x * x);
    return fm_madd(fm_madd(pair[0], x2, pair[1]), fm_mul(x2, x2), fm_madd(pair[2], x2, pair[3]));
}

#endif
