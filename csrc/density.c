/* Any frailty law, from a table of its density.
 *
 * The posterior of u = log w may have several modes, so no rule is centred on one. Instead the
 * table's panels are halved until each is negligible or smooth enough for Gauss's rule, which
 * is judged from the logs alone. The halves are kept for later integrals.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "family.h"
#include "frailty_density.h"
#include "integrator.h"

enum { NODES = FM_DENSITY_NODES, MOST_VISITS = 1024, MOST_EVALUATIONS = 5000 };
enum { LOG_DENSITY, SCORE, BEND, TABULATED };
enum { TILTS = 3 }; /* the integrand times 1, w and w^2 */
/* dw is w / w(peak) - 1, and ds is the score s less s(peak). */
enum { ONE, DW, DW_DW, DS, DS_DS, DW_DS, CURVATURE, MEAN_DRIFT, COMPONENTS };
/* In logs, below the peak: what is left out, and what may lie at an open end. */
static const double NEGLIGIBLE = 38, AT_OPEN_END = 14, LARGEST_U = 700;

typedef struct panel {
    double end[2], w_end[2], log_width, highest;
    double u[NODES], w[NODES], value[TABULATED][NODES];
    struct panel *halves;
} panel;

typedef struct {
    panel *panel;
    int accepted;
    double top[TILTS], range[TILTS], bound[TILTS]; /* of the log integrand */
    double integral[COMPONENTS], size[COMPONENTS];
} visit;

typedef struct {
    fm_family family;
    fm_density table; /* its pointers are not kept */
    double node[NODES], weight[NODES], barycentric[NODES], log_mass[3];
    fm_point_function *tabulated;
    panel *panels;
    visit *visits;
    hcubature_v_function *hcubature_v;
    double abstol, reltol;
    int max_evaluations;
} density_law;

typedef struct {
    density_law *law;
    double events, hazard;
    int tilts, visits;      /* the tilts whose integrals are finite */
    double best[TILTS];     /* the u at which the likelihood is largest */
    double peak[TILTS];     /* about the largest log mass of a panel so far */
    double u, w, g, score;  /* at the peak */
    double size[COMPONENTS]; /* the integral of each component's absolute value */
    const panel *current;
} posterior;

static inline double larger(double a, double b) { return a > b ? a : b; }
static inline double smaller(double a, double b) { return a < b ? a : b; }
static inline double frailty_at(double u) { return exp(smaller(u, LARGEST_U)); }

/* The tabulated values at x in [-1, 1]. */
static inline void interpolate(const density_law *law, const panel *from, double x, double *out)
{
    double weight[NODES], lane[TABULATED + 1][2] = {{0}};
    for (int i = 0; i < NODES; i++) /* the shift changes only a zero difference */
        weight[i] = law->barycentric[i] / ((x - law->node[i]) + 1e-100);
    for (int i = 0; i < NODES; i += 2)
        for (int j = 0; j < 2; j++) {
            for (int k = 0; k < TABULATED; k++)
                lane[k][j] += weight[i + j] * from->value[k][i + j];
            lane[TABULATED][j] += weight[i + j];
        }
    const double scale = 1 / (lane[TABULATED][0] + lane[TABULATED][1]);
    for (int k = 0; k < TABULATED; k++)
        out[k] = (lane[k][0] + lane[k][1]) * scale;
}

/* Fills in all but the values, which it needs. */
static void place(const density_law *law, panel *p, double low, double high)
{
    const double *g = p->value[LOG_DENSITY];
    p->end[0] = low;
    p->end[1] = high;
    p->w_end[0] = frailty_at(low);
    p->w_end[1] = frailty_at(high);
    p->log_width = log(high - low);
    p->highest = larger(2 * g[0] - g[1], 2 * g[NODES - 1] - g[NODES - 2]);
    for (int i = 0; i < NODES; i++) {
        p->u[i] = (low + high) / 2 + (high - low) / 2 * law->node[i];
        p->w[i] = frailty_at(p->u[i]);
        p->highest = larger(p->highest, g[i]);
    }
}

static int halve(density_law *law, panel *whole)
{
    if (whole->halves)
        return 1;
    if (!(whole->halves = calloc(2, sizeof(panel)))) {
        law->family.out_of_memory = 1;
        return 0;
    }
    const double cut[3] = {whole->end[0], (whole->end[0] + whole->end[1]) / 2, whole->end[1]};
    for (int side = 0; side < 2; side++) {
        for (int i = 0; i < NODES; i++) {
            double value[TABULATED];
            interpolate(law, whole, (law->node[i] - 1) / 2 + side, value);
            for (int k = 0; k < TABULATED; k++)
                whole->halves[side].value[k][i] = value[k];
        }
        place(law, &whole->halves[side], cut[side], cut[side + 1]);
    }
    return 1;
}

static inline double log_integrand(const posterior *p, const panel *at, int i, int tilt)
{
    return (p->events + tilt) * at->u[i] - p->hazard * at->w[i] + at->value[LOG_DENSITY][i];
}

/* Adds a panel to the visits, unless a bound shows it to be negligible. 0 if there is no room. */
static int enqueue(posterior *p, panel *at)
{
    double bound[TILTS];
    int matters = 0;
    for (int k = 0; k < p->tilts; k++) {
        const double events = p->events + k;
        const int side = p->best[k] > at->end[0];
        bound[k] = at->highest + (side && p->best[k] < at->end[1]
                                      ? events * (p->best[k] - 1)
                                      : events * at->end[side] - p->hazard * at->w_end[side]);
        matters |= bound[k] + at->log_width > p->peak[k] - NEGLIGIBLE;
    }
    if (!matters)
        return 1;
    if (p->visits == p->law->table.panels + MOST_VISITS)
        return 0;
    visit *v = &p->law->visits[p->visits++];
    v->panel = at;
    for (int k = 0; k < p->tilts; k++) {
        double f[NODES], least = INFINITY;
        int top = 0;
        for (int i = 0; i < NODES; i++)
            f[i] = log_integrand(p, at, i, k);
        for (int i = 0; i < NODES; i++) {
            top = f[i] > f[top] ? i : top;
            least = smaller(least, f[i]);
        }
        /* Between nodes it cannot rise by more than it falls next to the highest. */
        const double beside = smaller(f[top ? top - 1 : 1], f[top < NODES - 1 ? top + 1 : top - 1]);
        v->top[k] = f[top];
        v->range[k] = f[top] - least;
        v->bound[k] = smaller(2 * f[top] - beside, bound[k]);
        p->peak[k] = larger(p->peak[k], f[top] + smaller(at->log_width, 0));
    }
    return 1;
}

enum verdict { LEAVE_OUT, ACCEPT, HALVE };

static enum verdict judge(const posterior *p, const visit *v)
{
    const panel *at = v->panel;
    const double width = at->end[1] - at->end[0], load = p->hazard * at->w_end[1];
    enum verdict verdict = LEAVE_OUT;
    for (int k = 0; k < p->tilts; k++) {
        if (v->bound[k] + at->log_width < p->peak[k] - NEGLIGIBLE)
            continue;
        const double depth = larger(p->peak[k] - v->top[k] - at->log_width, 0);
        if (!(v->range[k] <= 4 + 0.7 * depth))
            return HALVE;
        /* exp(-H w) bends within a unit of u, however little it falls. */
        if (width > 2 && load * exp(-depth) > (width > 8 ? 1e-15 : width > 4 ? 1e-4 : 0.1))
            return HALVE;
        verdict = ACCEPT;
    }
    return verdict;
}

/* Finds the panels to sum over; 0 if it cannot. */
static int choose_panels(posterior *p)
{
    density_law *law = p->law;
    const panel *last = &law->panels[law->table.panels - 1];
    for (int k = 0; k < TILTS; k++) {
        p->best[k] = p->hazard > 0 ? log((p->events + k) / p->hazard) : INFINITY;
        p->peak[k] = -INFINITY;
        for (const panel *at = law->panels; at <= last; at++)
            p->peak[k] = larger(p->peak[k], log_integrand(p, at, NODES / 2, k) +
                                                smaller(at->log_width, 0));
    }
    for (p->tilts = 0; p->tilts < TILTS; p->tilts++) /* moments that the prior lacks */
        if (p->hazard == 0 && law->table.open[1] &&
            log_integrand(p, last, NODES - 1, p->tilts) > p->peak[p->tilts] - AT_OPEN_END)
            break;
    for (int j = 0; j < law->table.panels; j++)
        enqueue(p, &law->panels[j]);
    for (int j = 0; j < p->visits; j++) { /* breadth first, so that the peak is found early */
        visit *v = &law->visits[j];
        const enum verdict verdict = judge(p, v);
        v->accepted = verdict == ACCEPT;
        if (verdict == HALVE && !(halve(law, v->panel) && enqueue(p, v->panel->halves) &&
                                  enqueue(p, v->panel->halves + 1)))
            return 0;
    }
    for (int k = 0; k < p->tilts; k++) {
        const double limit = p->peak[k] - AT_OPEN_END;
        if ((law->table.open[0] && log_integrand(p, law->panels, 0, k) > limit) ||
            (law->table.open[1] && log_integrand(p, last, NODES - 1, k) > limit))
            return 0;
    }
    return 1;
}

/* Takes the highest node as the point of reference; 0 if there is none. */
static int find_peak(posterior *p)
{
    const visit *highest = NULL;
    for (const visit *v = p->law->visits; v < p->law->visits + p->visits; v++)
        if (v->accepted && (!highest || v->top[0] > highest->top[0]))
            highest = v;
    if (!highest)
        return 0;
    const panel *at = highest->panel;
    const double *speed = p->law->table.speed;
    int top = 0;
    for (int i = 1; i < NODES; i++)
        top = log_integrand(p, at, i, 0) > log_integrand(p, at, top, 0) ? i : top;
    p->u = at->u[top];
    p->w = at->w[top];
    p->g = at->value[LOG_DENSITY][top];
    p->score = at->value[SCORE][top] + (p->events - p->hazard * p->w) * (speed[0] + speed[1] * p->u);
    return 1;
}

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
    double e[COMPONENTS] = {0};
    for (int j = 0; j < p.visits; j++)
        if (law->visits[j].accepted)
            built_in_rule(&p, &law->visits[j]);
    for (int j = 0; j < p.visits; j++) {
        visit *v = &law->visits[j];
        if (v->accepted && law->hcubature_v && !family->inexact)
            adaptive_rule(&p, v);
        for (int c = 0; c < COMPONENTS && v->accepted; c++)
            e[c] += v->integral[c];
    }
    for (int c = ONE + 1; c < COMPONENTS; c++)
        e[c] /= e[ONE];
    out[FM_DMEAN] = p.w * (e[DW_DS] - e[DW] * e[DS] + e[MEAN_DRIFT]);
    out[FM_MEAN] = p.tilts > 1 ? p.w * (1 + e[DW]) + law->table.back * out[FM_DMEAN] : INFINITY;
    out[FM_VARIANCE] =
        p.tilts > 2 ? law->table.shrink * p.w * (p.w * (e[DW_DW] - e[DW] * e[DW])) : INFINITY;
    out[FM_DLOG_PHI] = p.score + e[DS] - law->log_mass[1];
    out[FM_D2LOG_PHI] = e[DS_DS] - e[DS] * e[DS] + e[CURVATURE] - law->log_mass[2];
    out[FM_LOG_PHI] = events * p.u - hazard * p.w + p.g + log(e[ONE]) - law->log_mass[0] +
                      law->table.back * out[FM_DLOG_PHI];
}

/* The recursion multiplies the variance at H = 0 by 0, so it needs only a finite mean. */
static void moments(fm_family *family, int events, double hazard, double *out)
{
    ((density_law *)family)->tabulated(family, events, hazard, out);
    if (hazard == 0 && isinf(out[FM_VARIANCE]))
        out[FM_VARIANCE] = 0;
}

static void free_panels(panel *panels, int count)
{
    for (int j = 0; panels && j < count; j++)
        free_panels(panels[j].halves, 2);
    free(panels);
}

static void release(fm_family *family)
{
    density_law *law = (density_law *)family;
    free_panels(law->panels, law->table.panels);
    free(law->visits);
}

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
        place(law, at, density->ends[2 * j], density->ends[2 * j + 1]);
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
