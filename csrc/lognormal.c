/* Log-normal frailty: u = log w is normal with variance theta > 0 and mean
 * drift * theta, where drift is 0, or -1/2 for a frailty of mean one.
 *
 * For N events and the cumulative hazard H,
 *
 *   phi(N, H) = integral of exp(N u - H exp(u)) normal(u; drift theta, theta) du.
 *
 * All quantities are posterior moments of w and of a score s for theta, found as
 * one vector integral over u, centred and scaled at the integrand's mode. The
 * score of the normal density cancels like 1 / theta when the data say little, so
 * there s comes from the heat equation, d/dtheta = (1/2) d2/du2 + drift d/du,
 * applied to the likelihood instead.
 */
#include "family.h"
#include "integrator.h"

/* These integrands are smooth: a tolerance not met by now is below rounding. The cap keeps
 * one integral, which Ctrl-C cannot stop, to milliseconds. */
enum { MOST_EVALUATIONS = 50000 };

/* dw is w / w(mode) - 1, and ds is s - s(mode). The first three give the first derivatives. */
enum { ONE, DW, DS, DW_DW, DS_DS, DW_DS, CURVATURE, MEAN_DRIFT, COMPONENTS };

typedef struct {
    fm_family family;
    double drift, abstol, reltol;
    int max_evaluations;
    hcubature_v_function *hcubature_v;
} lognormal_law;

/* The state of the integral for one pair (N, H). */
typedef struct {
    double theta, drift, events;
    double mode;      /* of u - drift * theta */
    double load;      /* H w at the mode */
    double width;     /* of the peak */
    double mode_score;
    int heat;         /* whether the score comes from the heat equation */
    int evaluations;
    double size[COMPONENTS]; /* the integral of each component's absolute value */
} posterior;

/* Finds the integrand's peak at this hazard.
 * In: theta, drift and events in p.
 * Out: mode, load, width, heat and mode_score in p.
 *
 * Solves x = theta (N - H exp(x + drift theta)) through Lambert's W. The integrals do not rely
 * on an exact root. */
static void find_mode(posterior *p, double hazard)
{
    const double log_scale = log(p->theta * hazard) + p->drift * p->theta;
    const double target = log_scale + p->theta * p->events;
    double log_w = target > 1 ? log(target - log(target)) : target;
    for (int i = 0; i < 50 && hazard > 0; i++) {
        const double w = exp(log_w), step = (w + log_w - target) / (w + 1);
        log_w -= step;
        if (fabs(step) < 1e-5)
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

/* Fills out[COMPONENTS] with the integrands, relative to the density at the mode, at four
 * distances du from it. The caller supplies dw = expm1(du). */
FM_INLINE void components(const posterior *p, fm_vector du, fm_vector dw, fm_vector *out)
{
    const double per_theta = 1 / p->theta;
    const fm_vector dload = fm_times(p->load, dw);
    const fm_vector rate = fm_line(p->events - p->mode * per_theta, -0.5 * per_theta, du);
    const fm_vector density = fm_exp(fm_sub(fm_mul(rate, du), dload));
    fm_vector ds, curvature, mean_drift = fm_all(0);
    if (p->heat) {
        const fm_vector load = fm_plus(p->load, dload), y = fm_line(p->events + p->drift, -1, load);
        const fm_vector rise = fm_plus(0.5, y); /* ds / du = -load rise */
        ds = fm_mul(dload, fm_sub(fm_times(-0.5, dload), rise));
        curvature = fm_mul(load, fm_sub(fm_times(0.5, load), fm_mul(rise, rise)));
        mean_drift = fm_mul(fm_plus(1, dw), rise);
    } else {
        const fm_vector dz = fm_times(per_theta, du);
        const fm_vector z = fm_plus(p->mode * per_theta + p->drift, dz);
        ds = fm_mul(dz, fm_sub(z, fm_times(0.5, dz)));
        curvature = fm_times(per_theta, fm_line(0.5 * per_theta, -1, fm_mul(z, z)));
    }
    out[ONE] = density;
    out[DW] = fm_mul(density, dw);
    out[DW_DW] = fm_mul(out[DW], dw);
    out[DS] = fm_mul(density, ds);
    out[DS_DS] = fm_mul(out[DS], ds);
    out[DW_DS] = fm_mul(out[DW], ds);
    out[CURVATURE] = fm_mul(density, curvature);
    out[MEAN_DRIFT] = fm_mul(density, mean_drift);
}

/* Integrates by the trapezoid rule, which converges geometrically here. The step resolves both
 * the peak and exp(-H e^u).
 * In: p, after find_mode.
 * Out: integral[COMPONENTS]; limit[2], the distances from the mode beyond which nothing is
 * left; and p->size if `sized`. */
FM_VECTORISED static void built_in_rule(posterior *p, int sized, double *integral, double limit[2])
{
    const posterior at = *p;
    const double step = 1 / sqrt(1 / (0.22 * 0.22) + 1 / (0.46 * at.width * at.width));
    fm_vector sum[COMPONENTS], size[COMPONENTS], value[COMPONENTS];
    for (int c = 0; c < COMPONENTS; c++)
        sum[c] = size[c] = fm_all(0);
    for (int side = 0; side < 2; side++) {
        /* No component outlasts the density on the left, or w^2 times it on the right. */
        double peak = 1, last = 1;
        const fm_vector ahead = fm_expm1(fm_times(side ? step : -step, fm_four(1, 2, 3, 4)));
        const double growth = FM_LANE(ahead, 3);
        fm_vector dw = side ? ahead : FM_PICK(fm_all(0), ahead, 0, 4, 5, 6);
        for (int k = side; last > 1e-17 * peak && k < 20000; k += FM_LANES) {
            const fm_vector du = fm_times(side ? step : -step, fm_plus(k, fm_four(0, 1, 2, 3)));
            components(&at, du, dw, value);
            dw = fm_add(dw, fm_line(growth, growth, dw));
            for (int c = 0; c < COMPONENTS; c++)
                sum[c] = fm_add(sum[c], value[c]);
            for (int c = 0; sized && c < COMPONENTS; c++)
                size[c] = fm_add(size[c], fm_abs(value[c]));
            last = FM_LANE(value[ONE], 3) + FM_LANE(value[DW_DW], 3);
            peak = last > peak ? last : peak;
            limit[side] = FM_LANE(du, 3);
            p->evaluations += FM_LANES;
        }
    }
    for (int c = 0; c < COMPONENTS; c++) {
        integral[c] = step * fm_total(sum[c]);
        p->size[c] = step * fm_total(size[c]);
    }
}

/* The integrand for cubature.
 * In: x[points], distances from the mode in widths of the peak, and the posterior as `data`.
 * Out: out[points][count], each component divided by its size. Returns 0. */
FM_VECTORISED static int scaled_integrand(unsigned dimensions, size_t points, const double *x,
                                          void *data, unsigned count, double *out)
{
    posterior *p = data;
    (void)dimensions;
    p->evaluations += (int)points;
    double scale[COMPONENTS];
    for (int c = 0; c < COMPONENTS; c++)
        scale[c] = p->size[c] > 1e-290 ? p->width / p->size[c] : 0;
    for (size_t i = 0; i < points; i += FM_LANES) {
        const size_t last = points - 1;
        const fm_vector z = fm_four(x[i], x[i + 1 < last ? i + 1 : last],
                                    x[i + 2 < last ? i + 2 : last], x[i + 3 < last ? i + 3 : last]);
        fm_vector value[COMPONENTS];
        const fm_vector du = fm_times(p->width, z);
        components(p, du, fm_expm1(du), value);
        for (size_t lane = 0; lane < FM_LANES && i + lane < points; lane++, out += count)
            for (unsigned c = 0; c < count; c++)
                out[c] = FM_LANE(value[c], lane) * scale[c];
    }
    return 0;
}

/* Replaces the built-in rule's integral[COMPONENTS] by cubature's between the same limits,
 * unless that misses its tolerance. Components change sign, so the relative tolerance applies
 * to their `size`. */
static void adaptive_rule(lognormal_law *law, posterior *p, const double limit[2],
                          double *integral)
{
    const double from = limit[0] / p->width, to = limit[1] / p->width;
    const double tolerance = fmax(law->reltol, law->abstol * p->width / p->size[ONE]);
    const unsigned count = law->family.first_order ? DS + 1 : COMPONENTS;
    double value[COMPONENTS], error[COMPONENTS];
    for (int c = 0; c < COMPONENTS; c++)
        if (!isfinite(p->size[c]))
            return;
    if (law->hcubature_v(count, scaled_integrand, p, 1, &from, &to,
                         (size_t)law->max_evaluations, tolerance, 0, ERROR_INDIVIDUAL,
                         value, error)) {
        law->family.out_of_memory = 1;
        return;
    }
    /* cubature reports success even when it runs out of evaluations. */
    for (unsigned c = 0; c < count; c++)
        law->family.inexact |= !(error[c] <= tolerance);
    for (unsigned c = 0; c < count && !law->family.inexact; c++)
        integral[c] = value[c] * p->size[c];
}

/* Fills out[FM_QUANTITIES] at one event count and hazard. */
static void exact(fm_family *family, int events, double hazard, double *out)
{
    lognormal_law *law = (lognormal_law *)family;
    posterior p = {.theta = family->theta, .drift = law->drift, .events = events};
    double moment[COMPONENTS], limit[2];
    find_mode(&p, hazard);
    /* A miss is slow, and one is enough to report. */
    const int adaptive = law->hcubature_v && !family->inexact;
    built_in_rule(&p, adaptive, moment, limit);
    if (adaptive)
        adaptive_rule(law, &p, limit, moment);
    family->work += (adaptive ? 3.0 : 0.5) * p.evaluations;

    for (int c = ONE + 1; c < COMPONENTS; c++)
        moment[c] /= moment[ONE];
    const double log_w = p.mode + p.drift * p.theta, w = exp(log_w);
    out[FM_MEAN] = w * (1 + moment[DW]);
    out[FM_VARIANCE] = w * w * (moment[DW_DW] - moment[DW] * moment[DW]);
    out[FM_DMEAN] = w * (moment[DW_DS] - moment[DW] * moment[DS] + moment[MEAN_DRIFT]);
    out[FM_LOG_PHI] = events * log_w - p.load - p.mode * p.mode / (2 * p.theta) +
                      log(moment[ONE] / sqrt(2 * FM_PI * p.theta));
    out[FM_DLOG_PHI] = p.mode_score + moment[DS];
    out[FM_D2LOG_PHI] = moment[DS_DS] - moment[DS] * moment[DS] + moment[CURVATURE];
}

/* Makes the law whose log has the variance theta > 0.
 * In: `unit_mean`, to divide the frailty by exp(theta / 2); cubature's integrator, or NULL for
 * the built-in rule; and cubature's tolerances and most evaluations for one integral.
 * Out: the law, or NULL when out of memory. */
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
