/* Any frailty law, from a table of the log density g of u = log w:
 *
 *     phi(N, H) = integral of exp(N u - H exp(u) + g(u)) du,
 *
 * for N events and the cumulative hazard H. The other quantities are posterior moments of w and
 * of the score s, which is the derivative of that exponent in theta.
 *
 * density_panels.h chooses the panels that matter, and this file sums over them. */
#include "density_panels.h"

/* Evaluates the integrands at one point, relative to the density at the peak.
 * In: u, w = exp(u), and the table's value[TABULATED] there.
 * Out: out[COMPONENTS]. */
static inline void components(const posterior *p, double u, double w, const double *value,
                              double *out)
{
    const fm_density *table = &p->law->table;
    const double density =
        exp(p->events * (u - p->u) - p->hazard * (w - p->w) + (value[LOG_DENSITY] - p->g));
    const double load = p->hazard * w, y = p->events - load;
    const double speed = table->speed[0] + table->speed[1] * u;
    const double dw = p->tilts > 1 ? w / p->w - 1 : 0, ds = value[SCORE] + y * speed - p->score;
    out[ONE] = density;
    out[DW] = density * dw;
    out[DW_DW] = p->tilts > 2 ? out[DW] * dw : 0;
    out[DS] = density * ds;
    out[DS_DS] = out[DS] * ds;
    out[DW_DS] = out[DW] * ds;
    out[CURVATURE] = density * (value[BEND] - load * speed * speed +
                                y * (table->acceleration[0] + table->acceleration[1] * u));
    out[MEAN_DRIFT] = (density + out[DW]) * speed;
}

/* Integrates one panel by Gauss's rule.
 * Out: the visit's integral[COMPONENTS] and size[COMPONENTS]; the sizes are added to p->size. */
static void built_in_rule(posterior *p, visit *v)
{
    const panel *at = v->panel;
    for (int c = 0; c < COMPONENTS; c++)
        v->integral[c] = v->size[c] = 0;
    for (int i = 0; i < NODES; i++) {
        const double value[TABULATED] = {at->value[0][i], at->value[1][i], at->value[2][i]};
        const double weight = p->law->weight[i] * (at->end[1] - at->end[0]) / 2;
        double term[COMPONENTS];
        components(p, at->u[i], at->w[i], value, term);
        for (int c = 0; c < COMPONENTS; c++) {
            v->integral[c] += weight * term[c];
            v->size[c] += weight * fabs(term[c]);
        }
    }
    for (int c = 0; c < COMPONENTS; c++)
        p->size[c] += v->size[c];
}

/* The integrand for cubature, on the panel p->current.
 * In: x[points] in [-1, 1], and the posterior as `data`.
 * Out: out[points][count], each component divided by its size. Returns 0. */
static int scaled_integrand(unsigned dimensions, size_t points, const double *x, void *data,
                            unsigned count, double *out)
{
    const posterior *p = data;
    const double *end = p->current->end, radius = (end[1] - end[0]) / 2;
    double scale[COMPONENTS];
    (void)dimensions;
    p->law->family.work += 6.0 * (double)points;
    for (int c = 0; c < COMPONENTS; c++)
        scale[c] = p->size[c] > 0 ? radius / p->size[c] : 0;
    for (size_t i = 0; i < points; i++, out += count) {
        const double u = (end[0] + end[1]) / 2 + radius * x[i];
        double value[TABULATED];
        interpolate(p->law, p->current, x[i], value);
        components(p, u, frailty_at(u), value, out);
        for (int c = 0; c < COMPONENTS; c++)
            out[c] *= scale[c];
    }
    return 0;
}

/* Replaces a panel's built-in integral, unless that is too small to matter or cubature misses
 * its tolerance, which is relative to each component's whole `size`. */
static void adaptive_rule(posterior *p, visit *v)
{
    density_law *law = p->law;
    const double from = -1, to = 1, tolerance = fmax(law->reltol, law->abstol / p->size[ONE]);
    double value[COMPONENTS], error[COMPONENTS];
    int matters = 0;
    for (int c = 0; c < COMPONENTS; c++) {
        if (!isfinite(p->size[c]))
            return;
        matters |= v->size[c] > tolerance * p->size[c];
    }
    if (!matters)
        return;
    p->current = v->panel;
    if (law->hcubature_v(COMPONENTS, scaled_integrand, p, 1, &from, &to,
                         (size_t)law->max_evaluations, tolerance, 0, ERROR_INDIVIDUAL, value,
                         error)) {
        law->family.out_of_memory = 1;
        return;
    }
    for (int c = 0; c < COMPONENTS; c++)
        law->family.inexact |= !(error[c] <= tolerance);
    for (int c = 0; c < COMPONENTS && !law->family.inexact; c++)
        v->integral[c] = value[c] * p->size[c];
}

/* Fills out[FM_QUANTITIES] at one event count and hazard. A moment that the law lacks is
 * infinite, and an integral that the table does not reach is NaN. */
static void exact(fm_family *family, int events, double hazard, double *out)
{
    density_law *law = (density_law *)family;
    posterior p = {.law = law, .events = events, .hazard = hazard};
    const int found = choose_panels(&p) && find_peak(&p);
    family->work += 40.0 * p.visits + law->table.panels;
    if (!found) {
        for (int q = 0; q < FM_QUANTITIES; q++)
            out[q] = NAN;
        if (p.tilts == 0)
            out[FM_MEAN] = out[FM_VARIANCE] = out[FM_LOG_PHI] = INFINITY;
        return;
    }
    double moment[COMPONENTS] = {0};
    for (int j = 0; j < p.visits; j++)
        if (law->visits[j].accepted)
            built_in_rule(&p, &law->visits[j]);
    for (int j = 0; j < p.visits; j++) {
        visit *v = &law->visits[j];
        if (v->accepted && law->hcubature_v && !family->inexact)
            adaptive_rule(&p, v);
        for (int c = 0; c < COMPONENTS && v->accepted; c++)
            moment[c] += v->integral[c];
    }
    for (int c = ONE + 1; c < COMPONENTS; c++)
        moment[c] /= moment[ONE];
    out[FM_DMEAN] = p.w * (moment[DW_DS] - moment[DW] * moment[DS] + moment[MEAN_DRIFT]);
    out[FM_MEAN] =
        p.tilts > 1 ? p.w * (1 + moment[DW]) + law->table.back * out[FM_DMEAN] : INFINITY;
    out[FM_VARIANCE] =
        p.tilts > 2 ? law->table.shrink * p.w * (p.w * (moment[DW_DW] - moment[DW] * moment[DW]))
                    : INFINITY;
    out[FM_DLOG_PHI] = p.score + moment[DS] - law->log_mass[1];
    out[FM_D2LOG_PHI] =
        moment[DS_DS] - moment[DS] * moment[DS] + moment[CURVATURE] - law->log_mass[2];
    out[FM_LOG_PHI] = events * p.u - hazard * p.w + p.g + log(moment[ONE]) - law->log_mass[0] +
                      law->table.back * out[FM_DLOG_PHI];
}

/* Fills out[FM_MOMENTS] for a law with no finite variance. The recursion multiplies the
 * variance at H = 0 by 0, so it needs only a finite mean. */
static void moments(fm_family *family, int events, double hazard, double *out)
{
    ((density_law *)family)->tabulated(family, events, hazard, out);
    if (hazard == 0 && isinf(out[FM_VARIANCE]))
        out[FM_VARIANCE] = 0;
}

/* Frees panels[count] and all their halves. NULL is allowed. */
static void free_panels(panel *panels, int count)
{
    for (int j = 0; panels && j < count; j++)
        free_panels(panels[j].halves, 2);
    free(panels);
}

/* Frees what this law allocated. */
static void release(fm_family *family)
{
    density_law *law = (density_law *)family;
    free_panels(law->panels, law->table.panels);
    free(law->visits);
}

/* Makes a law from a table, which is copied.
 * In: the table at theta, with ascending panels; the rest as for fm_lognormal_new.
 * Out: log_mass[3], the log of the table's mass and its two derivatives in theta, which are
 * divided out of every answer. Returns the law, or NULL when out of memory. */
fm_family *fm_density_new(double theta, const fm_density *density, void (*hcubature_v)(void),
                          double abstol, double reltol, int max_evaluations, double *log_mass)
{
    fm_family *family = fm_family_new(sizeof(density_law), theta, exact);
    if (!family)
        return NULL;
    density_law *law = (density_law *)family;
    family->release = release;
    law->table = *density;
    law->panels = calloc((size_t)density->panels, sizeof(panel));
    law->visits = malloc(((size_t)density->panels + MOST_VISITS) * sizeof(visit));
    if (!law->panels || !law->visits) {
        fm_family_free(family);
        return NULL;
    }
    for (int i = 0; i < NODES; i++) {
        const double x = law->node[i] = density->node[i];
        law->weight[i] = density->weight[i];
        law->barycentric[i] = (i % 2 ? -1 : 1) * sqrt((1 - x * x) * law->weight[i]);
    }
    for (int j = 0; j < density->panels; j++) {
        panel *at = &law->panels[j];
        memcpy(at->value, density->values + j * TABULATED * NODES, sizeof at->value);
        place_panel(law, at, density->ends[2 * j], density->ends[2 * j + 1]);
    }
    double prior[FM_QUANTITIES];
    law->table.back = 0;
    exact(family, 0, 0, prior);
    law->table.back = density->back;
    log_mass[0] = law->log_mass[0] = prior[FM_LOG_PHI];
    log_mass[1] = law->log_mass[1] = prior[FM_DLOG_PHI];
    log_mass[2] = law->log_mass[2] = prior[FM_D2LOG_PHI];

    law->hcubature_v = (hcubature_v_function *)hcubature_v;
    law->abstol = abstol;
    law->reltol = reltol;
    law->max_evaluations = max_evaluations < MOST_EVALUATIONS ? max_evaluations : MOST_EVALUATIONS;
    if (isinf(prior[FM_VARIANCE])) {
        law->tabulated = family->moments;
        family->moments = moments;
    }
    family->reach = density->reach;
    family->shift = density->reach > 1e-8 ? fmin(density->reach, 1) : 0;
    family->tolerance = fmax(family->tolerance, density->tolerance);
    if (hcubature_v)
        family->tolerance = fmax(family->tolerance, 0.01 * fmax(abstol, reltol));
    return family;
}
