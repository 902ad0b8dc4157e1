/* Fits the polynomials of pool.h. At each node of a window, a cell's term (enum fm_term) is
 *
 *     term(R) = sum_{k < FM_POWERS} coefficient[bin][k] x^k,
 *
 * where R is the cell's total risk score, and x in [-1, 1] is the position of R in its bin. */
#include "pool.h"

/* Prepares a zeroed pool for the first term only, or for all. A schedule with few cells needs
 * none. Returns 0 when out of memory. */
int fm_pool_init(fm_pool *pool, const fm_schedule *schedule, int all_terms)
{
    if (schedule->cells < FM_POOL_FROM)
        return 1;
    pool->terms = all_terms ? FM_TERMS : 1;
    for (int i = 0; i < FM_POWERS; i++)
        pool->node[i] = cos(FM_PI * (i + 0.5) / FM_POWERS);
    memset(pool->to_power, 0, sizeof pool->to_power);
    for (int i = 0; i < FM_POWERS; i++) {
        double *power = pool->to_power[i];
        power[0] = 1;
        for (int j = 0; j < FM_POWERS; j++)
            for (int k = FM_POWERS - 1; k >= 0 && j != i; k--)
                power[k] = ((k ? power[k - 1] : 0) - pool->node[j] * power[k]) /
                           (pool->node[i] - pool->node[j]);
    }
    pool->coefficient = malloc(FM_BINS * sizeof *pool->coefficient);
    return pool->coefficient != NULL;
}

/* Forgets the fitted bins, for a new window in which this many `cells` are at risk. */
void fm_pool_open(fm_pool *pool, const fm_window *window, fm_family *family, int cells)
{
    pool->window = window;
    pool->family = family;
    pool->bins = cells < FM_POOL_FROM ? 0 : FM_BINS;
    memset(pool->state, FM_UNSEEN, (size_t)pool->bins);
}

/* Fits one bin in the open window.
 * Out: coefficient[bin], and state[bin], which is FM_ROUGH if the fit misses the tolerance. */
FM_VECTORISED void fm_pool_fit(fm_pool *pool, int bin)
{
    const uint64_t bits[2] = {(uint64_t)(bin + FM_FIRST_BIN) << FM_BIN_SHIFT,
                              (uint64_t)(bin + FM_FIRST_BIN + 1) << FM_BIN_SHIFT};
    double end[2], truth[FM_TERMS][FM_NODES], value[FM_TERMS][FM_NODES];
    double(*coefficient)[FM_TERMS][FM_NODES] = pool->coefficient[bin];
    memcpy(end, bits, sizeof end);
    /* Fitting the change from one end keeps the powers' rounding small. */
    fm_cell cell = {.at_risk = end[1]};
    fm_window_terms(pool->window, pool->family, &cell, pool->terms, truth);
    for (int k = 0; k < FM_POWERS; k++)
        memset(coefficient[k], 0, (size_t)pool->terms * sizeof truth[0]);
    for (int i = 0; i < FM_POWERS; i++) {
        cell.at_risk = end[0] + (end[1] - end[0]) * (1 + pool->node[i]) / 2;
        fm_window_terms(pool->window, pool->family, &cell, pool->terms, value);
        for (int t = 0; t < pool->terms; t++) {
            fm_add_line(value[t], -1, truth[t]);
            for (int k = 0; k < FM_POWERS; k++)
                fm_add_line(coefficient[k][t], pool->to_power[i][k], value[t]);
        }
    }
    /* At that end, then, the polynomial should vanish. */
    int accurate = 1;
    for (int t = 0; t < pool->terms; t++) {
        double error[FM_NODES] = {0};
        for (int k = 0; k < FM_POWERS; k++)
            fm_add_line(error, 1, coefficient[k][t]);
        fm_add_line(coefficient[0][t], 1, truth[t]);
        const double allowed = pool->family->tolerance * (t == FM_SHARE ? 1 : 10);
        const double borrowed = t == FM_SEGMENT ? 1 / end[1] : t == FM_THETA;
        for (int i = 0; i < FM_NODES; i++)
            accurate &=
                fabs(error[i]) <= allowed * (fabs(truth[t][i]) + borrowed * truth[FM_SHARE][i]);
    }
    pool->state[bin] = accurate ? FM_FITTED : FM_ROUGH;
}

/* Frees the pool's coefficients. */
void fm_pool_release(fm_pool *pool) { free(pool->coefficient); }
