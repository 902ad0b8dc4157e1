/* Gamma frailty with mean 1 and variance theta >= 0; theta = 0 is the Cox model. For N events
 * and the cumulative hazard H,
 *
 *     log phi = sum_{k < N} log(1 + k theta) - (N + 1 / theta) log(1 + theta H),
 *     psi = (1 + N theta) / (1 + theta H). */
#include <stdlib.h>

#include "family.h"

typedef struct {
    fm_family family;
    int known;           /* rising[0 .. known - 1] are filled */
    double (*rising)[3]; /* the sum over k, and its two theta derivatives */
} gamma_law;

/* Extends the cached sums over k past N = `events`. Returns 0 when out of memory. */
static int extend_rising_sums(gamma_law *law, int events)
{
    const int size = 2 * events + 16;
    double(*rising)[3] = realloc(law->rising, (size_t)size * sizeof *rising);
    if (!rising)
        return 0;
    law->rising = rising;
    if (!law->known) {
        rising[0][0] = rising[0][1] = rising[0][2] = 0;
        law->known = 1;
    }
    for (; law->known < size; law->known++) {
        const int k = law->known - 1;
        const double slope = k / (1 + k * law->family.theta);
        rising[k + 1][0] = rising[k][0] + log1p(k * law->family.theta);
        rising[k + 1][1] = rising[k][1] + slope;
        rising[k + 1][2] = rising[k][2] - slope * slope;
    }
    return 1;
}

/* Fills f with log(1 + x) / x and its two derivatives, for x >= 0. A series takes over where
 * the closed form cancels. */
static void log_ratio(double x, double f[3])
{
    if (x > 0.03) {
        const double inverse = 1 / x, damp = 1 / (1 + x);
        f[0] = (log(1 + x) + (x - ((1 + x) - 1)) * damp) * inverse; /* log1p is slower */
        f[1] = (damp - f[0]) * inverse;
        f[2] = -(damp * damp + 2 * f[1]) * inverse;
        return;
    }
    static const double series[] = {1.0,     -1.0 / 2,  1.0 / 3,  -1.0 / 4,  1.0 / 5,
                                    -1.0 / 6, 1.0 / 7,  -1.0 / 8, 1.0 / 9,   -1.0 / 10,
                                    1.0 / 11, -1.0 / 12, 1.0 / 13, -1.0 / 14};
    f[0] = f[1] = f[2] = 0;
    for (int k = 13; k >= 0; k--) {
        f[2] = f[2] * x + 2 * f[1];
        f[1] = f[1] * x + f[0];
        f[0] = f[0] * x + series[k];
    }
}

/* Fills out[FM_MOMENTS] at one event count and hazard. */
static void moments(fm_family *family, int events, double hazard, double *out)
{
    const double theta = family->theta, damp = 1 / (1 + theta * hazard);
    out[FM_MEAN] = (1 + events * theta) * damp;
    out[FM_VARIANCE] = theta * out[FM_MEAN] * damp;
    out[FM_DMEAN] = (events - hazard) * damp * damp;
}

/* Evaluates psi alone if `quantities` is 1, and otherwise all FM_MOMENTS.
 * In: one event count, and hazard[FM_NODES] in any order.
 * Out: out[quantities][FM_NODES]. */
FM_VECTORISED static void nodes(fm_family *family, int events, const double *restrict hazard,
                                int quantities, double (*restrict out)[FM_NODES])
{
    const double theta = family->theta, shape = 1 + events * theta;
    FM_EACH_VECTOR(i) {
        const fm_vector h = fm_load(hazard + i), damp = fm_div(fm_all(1), fm_line(1, theta, h));
        fm_store(out[FM_MEAN] + i, fm_times(shape, damp));
        if (quantities == 1)
            continue;
        const fm_vector square = fm_mul(damp, damp);
        fm_store(out[FM_VARIANCE] + i, fm_times(theta * shape, square));
        fm_store(out[FM_DMEAN] + i, fm_mul(fm_sub(fm_all(events), h), square));
    }
}

/* Fills out[FM_QUANTITIES] at one event count and hazard. */
static void exact(fm_family *family, int events, double hazard, double *out)
{
    gamma_law *law = (gamma_law *)family;
    if (events >= law->known && !extend_rising_sums(law, events)) {
        fm_family_fail(family, out);
        return;
    }
    const double x = family->theta * hazard, damped = hazard / (1 + x);
    const double *rising = law->rising[events];
    double f[3];
    log_ratio(x, f);
    moments(family, events, hazard, out);
    out[FM_LOG_PHI] = rising[0] - (events * x + hazard) * f[0];
    out[FM_DLOG_PHI] = rising[1] - events * damped - hazard * hazard * f[1];
    out[FM_D2LOG_PHI] = rising[2] + events * damped * damped - hazard * hazard * hazard * f[2];
}

/* Frees the cached sums. */
static void release(fm_family *family) { free(((gamma_law *)family)->rising); }

/* Returns the law with the variance theta >= 0, or NULL when out of memory. */
fm_family *fm_gamma_new(double theta)
{
    fm_family *family = fm_family_new(sizeof(gamma_law), theta, exact);
    if (family) {
        family->moments = moments;
        family->nodes = nodes;
        family->release = release;
        family->reach = theta > 0 ? 1 / theta : INFINITY;
    }
    return family;
}
