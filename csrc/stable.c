/* The positive stable law, exp(-H^theta), and its exponentially tilted form, the
 * PVF, exp(-((1 + H)^theta - 1) / theta), for theta < 1. Both have
 *
 *   phi = L(H) s^-N sum_{j = 1..N} c(N, j) y^j,
 *   c(m + 1, j) = c(m, j - 1) + (m - j theta) c(m, j),   c(m, m) = 1,
 *
 * with s = 1 + H, y = s^theta (PVF) or s = H, y = theta s^theta (stable). Every
 * derivative is a moment of j under the weights c(N, j) y^j. N is the event count,
 * H the cumulative hazard, and L the Laplace transform given above.
 */
#include <stdlib.h>
#include <string.h>

#include "family.h"

enum { STRIDE = 128 }; /* every STRIDE-th row is kept, and STRIDE recent ones */

/* Row m of c, indexed by j, in forms that cannot overflow. */
typedef struct {
    int m;
    double *ratio;  /* c(m, j - 1) / c(m, j) */
    double *first;  /* (dc / d theta) / c */
    double *second; /* (d2c / d theta2) / c */
    double *log_c;
    double storage[];
} row;

typedef struct {
    fm_family family;
    int tilted, n_kept;
    row **kept; /* kept[i] is row (i + 1) STRIDE */
    row *recent[STRIDE];
} stable_law;

/* Returns row 1 of c, with room to grow to row `capacity`, or NULL when out of memory. */
static row *row_new(int capacity)
{
    const size_t size = (size_t)capacity + 1;
    row *r = calloc(1, sizeof(row) + 4 * size * sizeof(double));
    if (r) {
        r->m = 1;
        r->ratio = r->storage;
        r->first = r->ratio + size;
        r->second = r->first + size;
        r->log_c = r->second + size;
    }
    return r;
}

/* Copies all of a row but log_c into one that has room for it. */
static void row_copy(const row *from, row *to)
{
    const size_t bytes = ((size_t)from->m + 1) * sizeof(double);
    to->m = from->m;
    memcpy(to->ratio, from->ratio, bytes);
    memcpy(to->first, from->first, bytes);
    memcpy(to->second, from->second, bytes);
}

/* Takes one step of the recurrence for c.
 * In: the arrays ratio, first and second of row m, each [m + 1].
 * Out: those of row m + 1, each [m + 2], which must not overlap the inputs. */
FM_VECTORISED static void next_row(int m, double theta, const double *restrict ratio,
                                   const double *restrict first,
                                   const double *restrict second, double *restrict new_ratio,
                                   double *restrict new_first, double *restrict new_second)
{
    const double gap = 1 - theta;
    for (int j = 1; j <= m; j++) {
        const double factor = (m - j) + j * gap;
        const double shrink = 1 / (ratio[j] + factor); /* c(m, j) / c(m + 1, j) */
        new_ratio[j] = ratio[j] * (ratio[j - 1] + factor + theta) * shrink;
        new_first[j] = (ratio[j] * first[j - 1] + factor * first[j] - j) * shrink;
        new_second[j] =
            (ratio[j] * second[j - 1] + factor * second[j] - 2 * j * first[j]) * shrink;
    }
    new_ratio[m + 1] = ratio[m] + m * gap;
    new_first[m + 1] = new_second[m + 1] = 0;
}

/* Appends a copy of r to the kept rows. Returns 0 when out of memory. */
static int keep_row(stable_law *law, const row *r)
{
    row **kept = realloc(law->kept, ((size_t)law->n_kept + 1) * sizeof *kept);
    if (!kept)
        return 0;
    law->kept = kept;
    if (!(kept[law->n_kept] = row_new(r->m)))
        return 0;
    row_copy(r, kept[law->n_kept++]);
    return 1;
}

/* Returns the highest cached row that is not beyond m, or NULL. */
static const row *nearest_row(const stable_law *law, int m)
{
    const int blocks = m / STRIDE < law->n_kept ? m / STRIDE : law->n_kept;
    for (int below = m; below > blocks * STRIDE && below > m - STRIDE; below--) {
        const row *r = law->recent[below % STRIDE];
        if (r && r->m == below)
            return r;
    }
    return blocks ? law->kept[blocks - 1] : NULL;
}

/* Returns row m >= 1, building it from the nearest cached row if need be, or NULL when out of
 * memory. The law owns it, and a later call may free it. */
static const row *find_row(stable_law *law, int m)
{
    row **slot = &law->recent[m % STRIDE];
    if (*slot && (*slot)->m == m)
        return *slot;
    row *r = row_new(m), *spare = row_new(m);
    int ok = r && spare;
    const row *start = nearest_row(law, m);
    if (ok && start)
        row_copy(start, r);
    while (ok && r->m < m) {
        row *next = spare;
        next_row(r->m, law->family.theta, r->ratio, r->first, r->second, next->ratio,
                 next->first, next->second);
        next->m = r->m + 1;
        spare = r;
        r = next;
        law->family.work += 0.2 * r->m;
        if (r->m == (law->n_kept + 1) * STRIDE)
            ok = keep_row(law, r);
    }
    free(spare);
    if (!ok) {
        free(r);
        return NULL;
    }
    long double log_c = 0;
    for (int j = m; j > 1; j--) {
        log_c += log(r->ratio[j]);
        r->log_c[j - 1] = (double)log_c;
    }
    free(*slot);
    return *slot = r;
}

/* Moments of j, and of t = d log(c y^j) / d theta. */
typedef struct {
    double log_sum, mean, deficit /* N - mean */, variance;
    double t_mean, t_curvature /* Var t + E d2 log c */, covariance;
} series;

/* Returns the sum and moments of the weights c(N, j) y^j.
 * In: row N, y, its log, and the derivative of that log in theta.
 *
 * Near theta = 1 the weights can have two peaks, so all are looked at. */
static series sum_series(const row *r, double y, double log_y, double dlog_y)
{
    int peak = r->m;
    double top = 0;
    for (int j = 1; j < r->m; j++) {
        const double height = r->log_c[j] + (j - r->m) * log_y;
        peak = height > top ? j : peak;
        top = height > top ? height : top;
    }
    double sum = 0, d1 = 0, d2 = 0, t1 = 0, t2 = 0, dt = 0, term = 0;
    for (int j = 1; j <= r->m; j++) {
        const double d = j - peak, log_term = r->log_c[j] - r->log_c[peak] + d * log_y;
        if (log_term < -70) { /* low, because `first` reaches 1 / (1 - theta) */
            term = 0;
            continue;
        }
        term = term > 0 ? term * (y / r->ratio[j]) : exp(log_term);
        const double rest = d * dlog_y - r->first[peak], t = r->first[j] + rest;
        sum += term;
        d1 += term * d;
        d2 += term * d * d;
        t1 += term * t;
        t2 += term * (r->second[j] + rest * (r->first[j] + t)); /* first^2 has cancelled */
        dt += term * d * t;
    }
    d1 /= sum;
    t1 /= sum;
    return (series){.log_sum = r->log_c[peak] + peak * log_y + log(sum),
                    .mean = peak + d1,
                    .deficit = (r->m - peak) - d1,
                    .variance = d2 / sum - d1 * d1,
                    .t_mean = r->first[peak] + peak * dlog_y + t1,
                    .t_curvature = t2 / sum - t1 * t1,
                    .covariance = dt / sum - d1 * t1};
}

/* Fills f with (exp(x) - 1) / x and its two derivatives, for x >= 0. A series takes over where
 * the closed form cancels. */
static void exp_ratio(double x, double f[3])
{
    if (x > 0.1) {
        const double e = exp(x);
        f[0] = expm1(x) / x;
        f[1] = (e - f[0]) / x;
        f[2] = (e - 2 * f[1]) / x;
        return;
    }
    double term = 1;
    f[0] = f[1] = f[2] = 0;
    for (int k = 1; k < 13; k++) {
        for (int order = 0; order < 3; order++)
            f[order] += term / (k + order);
        term *= x / k;
    }
}

/* Fills out[FM_QUANTITIES] at one event count and hazard. */
static void exact(fm_family *family, int events, double hazard, double *out)
{
    stable_law *law = (stable_law *)family;
    const double theta = family->theta, s = hazard + law->tilted;
    if (s == 0) { /* the untilted law has no moments */
        out[FM_MEAN] = out[FM_VARIANCE] = INFINITY;
        out[FM_DMEAN] = -INFINITY;
        out[FM_LOG_PHI] = events ? INFINITY : 0;
        out[FM_DLOG_PHI] = out[FM_D2LOG_PHI] = 0;
        return;
    }
    const double log_s = law->tilted ? log1p(hazard) : log(hazard);
    /* The k-th derivative of -log L in theta is f[k] log(s)^k. */
    double log_y = theta * log_s, dlog_y = log_s, d2log_y = 0, f[3];
    if (law->tilted) {
        exp_ratio(log_y, f);
        for (int order = 0; order < 3; order++)
            f[order] *= log_s;
    } else {
        f[0] = f[1] = f[2] = exp(log_y);
        log_y += log(theta);
        dlog_y += 1 / theta;
        d2log_y = -1 / (theta * theta);
    }
    const double y = exp(log_y);
    series j = {0, 0, 0, 0, 0, 0, 0};
    if (events) {
        const row *r = find_row(law, events);
        if (!r) {
            fm_family_fail(family, out);
            return;
        }
        j = sum_series(r, y, log_y, dlog_y);
    }
    const double power = events * (1 - theta) + theta * j.deficit;
    out[FM_MEAN] = (y + power) / s;
    out[FM_VARIANCE] = ((1 - theta) * y + power + theta * theta * j.variance) / (s * s);
    out[FM_DMEAN] = (y * dlog_y - j.mean - theta * j.covariance) / s;
    out[FM_LOG_PHI] = -f[0] - events * log_s + j.log_sum;
    out[FM_DLOG_PHI] = -f[1] * log_s + j.t_mean;
    out[FM_D2LOG_PHI] = -f[2] * log_s * log_s + j.t_curvature + j.mean * d2log_y;
    family->work += 10 + 0.5 * events;
}

/* Frees the cached rows. */
static void release(fm_family *family)
{
    stable_law *law = (stable_law *)family;
    for (int i = 0; i < STRIDE; i++)
        free(law->recent[i]);
    for (int i = 0; i < law->n_kept; i++)
        free(law->kept[i]);
    free(law->kept);
}

/* Returns the PVF if `tilted` is 1 and the stable law if it is 0; NULL when out of memory. */
static fm_family *stable_new(double theta, int tilted)
{
    fm_family *family = fm_family_new(sizeof(stable_law), theta, exact);
    if (family) {
        ((stable_law *)family)->tilted = tilted;
        family->release = release;
        family->rough_in_theta = 1;
        family->reach = family->shift = tilted;
    }
    return family;
}

/* Returns the PVF law for 0 <= theta < 1, or NULL when out of memory. */
fm_family *fm_pvf_new(double theta) { return stable_new(theta, 1); }

/* Returns the positive stable law for 0 < theta < 1, or NULL when out of memory. */
fm_family *fm_posstab_new(double theta) { return stable_new(theta, 0); }
