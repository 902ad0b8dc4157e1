/* Log-normal frailty: u = log w is normal with variance theta > 0 and mean
 * drift * theta, where drift is 0, or -1/2 for a frailty of mean one.
 *
 * All quantities are posterior moments of w and of a score s for theta, found as
 * one vector integral over u, centred and scaled at the integrand's mode. The
 * score of the normal density cancels like 1 / theta when the data say little, so
 * there s comes from the heat equation, d/dtheta = (1/2) d2/du2 + drift d/du,
 * applied to the likelihood instead.
 */
#include "family.h"

typedef int integrand_v(unsigned, size_t, const double *, void *, unsigned, double *);
typedef int hcubature_v_function(unsigned, integrand_v *, void *, unsigned, const double *,
                                 const double *, size_t, double, double, int, double *,
                                 double *);

enum { ERROR_INDIVIDUAL = 0 }; /* cubature's error norm */

/* These integrands are smooth: a tolerance not met by now is below rounding. The cap keeps
 * one integral, which Ctrl-C cannot stop, to milliseconds. */
enum { MOST_EVALUATIONS = 50000 };

/* dw is w / w(mode) - 1, and ds is s - s(mode). */
enum { ONE, DW, DW_DW, DS, DS_DS, DW_DS, CURVATURE, MEAN_DRIFT, COMPONENTS };

typedef struct {
    fm_family family;
    double drift, abstol, reltol;
    int max_evaluations;
    hcubature_v_function *hcubature_v;
} lognormal_law;

typedef struct {
    double theta, drift, events;
    double mode;      /* of u - drift * theta */
    double load;      /* H w at the mode */
    double width;     /* of the peak */
    double mode_score;
    int heat, evaluations;
    double size[COMPONENTS]; /* the integral of each component's absolute value */
} posterior;

/* Solves x = theta (N - H exp(x + drift theta)) through Lambert's W. */
static void find_mode(posterior *p, double hazard)
{
    const double log_scale = log(p->theta * hazard) + p->drift * p->theta;
    const double target = log_scale + p->theta * p->events;
    double log_w = target > 1 ? log(target) : target;
    for (int i = 0; i < 50 && hazard > 0; i++) {
        const double w = exp(log_w), step = (w + log_w - target) / (w + 1);
        log_w -= step;
        if (fabs(step) < 1e-14)
            break;
    }
    const double w = exp(log_w);
    p->mode = w > 1 ? log_w - log_scale : p->theta * p->events - w;
    p->load = hazard > 0 ? hazard * exp(p->mode + p->drift * p->theta) : 0;
    p->width = sqrt(p->theta / (1 + w));
    p->heat = w < 1;
    const double y = p->events - p->load, z = p->mode / p->theta;
    p->mode_score = p->heat ? (y * y - p->load) / 2 + p->drift * y
                            : (z * z - 1 / p->theta) / 2 + p->drift * z;
}

static double log_density(const posterior *p, double du, double dw)
{
    return p->events * du - p->load * dw - du * (p->mode + du / 2) / p->theta;
}

static inline void components(const posterior *p, double du, double *out)
{
    /* expm1 is much slower than exp, and needed only near the mode. */
    const double dw = fabs(du) < 0.25 ? expm1(du) : exp(du) - 1;
    const double density = exp(log_density(p, du, dw));
    double ds, curvature, mean_drift = 0;
    if (p->heat) {
        const double dload = p->load * dw, load = p->load + dload, y = p->events - load;
        const double slope = -load * (y + 0.5 + p->drift); /* ds / du */
        ds = -dload * (y + dload / 2 + 0.5 + p->drift);
        curvature = (load * load + slope) / 2 + (p->drift + y) * slope;
        mean_drift = (1 + dw) * (0.5 + p->drift + y);
    } else {
        const double dz = du / p->theta, z = p->mode / p->theta + dz;
        ds = dz * (z - dz / 2 + p->drift);
        curvature = (0.5 / p->theta - (z + p->drift) * (z + p->drift)) / p->theta;
    }
    out[ONE] = density;
    out[DW] = density * dw;
    out[DW_DW] = density * dw * dw;
    out[DS] = density * ds;
    out[DS_DS] = density * ds * ds;
    out[DW_DS] = density * dw * ds;
    out[CURVATURE] = density * curvature;
    out[MEAN_DRIFT] = density * mean_drift;
}

/* The trapezoid rule, which converges geometrically here. The step resolves both the
 * peak and exp(-H e^u). Also finds `size`, and the limits beyond which nothing is left. */
static int built_in_rule(posterior *p, double *integral, double limit[2])
{
    const double step = 1 / hypot(1 / 0.22, 1 / (0.6 * p->width));
    int evaluations = 0;
    for (int c = 0; c < COMPONENTS; c++)
        integral[c] = p->size[c] = 0;
    for (int side = 0; side < 2; side++) {
        for (int k = side, more = 1; more && k < 20000; k++, evaluations++) {
            double value[COMPONENTS];
            limit[side] = (side ? k : -k) * step;
            components(p, limit[side], value);
            more = 0;
            for (int c = 0; c < COMPONENTS; c++) {
                integral[c] += step * value[c];
                p->size[c] += step * fabs(value[c]);
                more |= step * fabs(value[c]) > 1e-15 * p->size[c];
            }
        }
    }
    return evaluations;
}

static int scaled_integrand(unsigned dimensions, size_t points, const double *x, void *data,
                            unsigned count, double *out)
{
    posterior *p = data;
    (void)dimensions;
    p->evaluations += (int)points;
    for (size_t i = 0; i < points; i++, out += count) {
        components(p, x[i] * p->width, out);
        for (int c = 0; c < COMPONENTS; c++)
            out[c] = p->size[c] > 0 ? out[c] * p->width / p->size[c] : 0;
    }
    return 0;
}

/* Replaces the built-in rule's `integral`, unless cubature misses its tolerance. Components
 * change sign, so the relative tolerance applies to their `size`. */
static void adaptive_rule(lognormal_law *law, posterior *p, const double limit[2],
                          double *integral)
{
    const double from = limit[0] / p->width, to = limit[1] / p->width;
    const double tolerance = fmax(law->reltol, law->abstol * p->width / p->size[ONE]);
    double value[COMPONENTS], error[COMPONENTS];
    for (int c = 0; c < COMPONENTS; c++)
        if (!isfinite(p->size[c]))
            return;
    if (law->hcubature_v(COMPONENTS, scaled_integrand, p, 1, &from, &to,
                         (size_t)law->max_evaluations, tolerance, 0, ERROR_INDIVIDUAL,
                         value, error)) {
        law->family.out_of_memory = 1;
        return;
    }
    /* cubature reports success even when it runs out of evaluations. */
    for (int c = 0; c < COMPONENTS; c++)
        law->family.inexact |= !(error[c] <= tolerance);
    for (int c = 0; c < COMPONENTS && !law->family.inexact; c++)
        integral[c] = value[c] * p->size[c];
}

static void exact(fm_family *family, int events, double hazard, double *out)
{
    lognormal_law *law = (lognormal_law *)family;
    posterior p = {.theta = family->theta, .drift = law->drift, .events = events};
    double e[COMPONENTS], limit[2];
    find_mode(&p, hazard);
    p.evaluations = built_in_rule(&p, e, limit);
    if (law->hcubature_v && !family->inexact) /* a miss is slow, and one is enough to report */
        adaptive_rule(law, &p, limit, e);
    family->work += 4.0 * p.evaluations;

    for (int c = ONE + 1; c < COMPONENTS; c++)
        e[c] /= e[ONE];
    const double log_w = p.mode + p.drift * p.theta, w = exp(log_w);
    out[FM_MEAN] = w * (1 + e[DW]);
    out[FM_VARIANCE] = w * w * (e[DW_DW] - e[DW] * e[DW]);
    out[FM_DMEAN] = w * (e[DW_DS] - e[DW] * e[DS] + e[MEAN_DRIFT]);
    out[FM_LOG_PHI] = events * log_w - p.load - p.mode * p.mode / (2 * p.theta) +
                      log(e[ONE] / sqrt(2 * FM_PI * p.theta));
    out[FM_DLOG_PHI] = p.mode_score + e[DS];
    out[FM_D2LOG_PHI] = e[DS_DS] - e[DS] * e[DS] + e[CURVATURE];
}

fm_family *fm_lognormal_new(double theta, int unit_mean, void (*hcubature_v)(void),
                            double abstol, double reltol, int max_evaluations)
{
    fm_family *family = fm_family_new(sizeof(lognormal_law), theta, exact);
    if (!family)
        return NULL;
    lognormal_law *law = (lognormal_law *)family;
    law->drift = unit_mean ? -0.5 : 0;
    law->hcubature_v = (hcubature_v_function *)hcubature_v;
    law->abstol = abstol;
    law->reltol = reltol;
    law->max_evaluations = max_evaluations < MOST_EVALUATIONS ? max_evaluations : MOST_EVALUATIONS;
    /* psi is singular at H = 0, but too faintly to matter this close to it. */
    family->reach = 0.01 * exp(-2 * theta);
    /* cubature's true error is far below the estimate that its tolerance bounds. */
    if (hcubature_v)
        family->tolerance = fmax(family->tolerance, 0.01 * fmax(abstol, reltol));
    return family;
}
