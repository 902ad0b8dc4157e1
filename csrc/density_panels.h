/* Chooses the panels over which density.c integrates exp(N u - H exp(u) + g(u)). The symbols
 * are those of that file, which alone includes this one.
 *
 * The posterior of u may have several modes, so no rule is centred on one. Instead the table's
 * panels are halved until each is negligible or smooth enough for Gauss's rule, which is judged
 * from the logs alone. The halves are kept for later integrals. */
#ifndef FM_DENSITY_PANELS_H
#define FM_DENSITY_PANELS_H

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "family.h"
#include "frailty_density.h"
#include "integrator.h"

enum { NODES = FM_DENSITY_NODES, MOST_VISITS = 1024, MOST_EVALUATIONS = 5000 };
/* What the table holds at each node: g, and its first and second derivatives in theta. */
enum { LOG_DENSITY, SCORE, BEND, TABULATED };
enum { TILTS = 3 }; /* the integrand times 1, w and w^2 */
/* dw is w / w(peak) - 1, and ds is the score s less s(peak). */
enum { ONE, DW, DW_DW, DS, DS_DS, DW_DS, CURVATURE, MEAN_DRIFT, COMPONENTS };
/* In logs, below the peak: what is left out, and what may lie at an open end. */
static const double NEGLIGIBLE = 38, AT_OPEN_END = 14, LARGEST_U = 700;

/* An interval of u with the table's values at its nodes. `highest` bounds g on it. */
typedef struct panel {
    double end[2], w_end[2], log_width, highest;
    double u[NODES], w[NODES], value[TABULATED][NODES];
    struct panel *halves;
} panel;

/* One panel's part in the present integral. */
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

/* The state of the integral for one pair (N, H). */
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

/* Returns w = exp(u), capped so that it stays finite. */
static inline double frailty_at(double u) { return exp(smaller(u, LARGEST_U)); }

/* Fills out[TABULATED] with the panel's values at the position x in [-1, 1]. */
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

/* Puts a panel on [low, high] in u. Its values must be filled already; this fills the rest. */
static void place_panel(const density_law *law, panel *p, double low, double high)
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

/* Gives a panel its two halves, unless it has them. Returns 0 when out of memory. */
static int halve_panel(density_law *law, panel *whole)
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
        place_panel(law, &whole->halves[side], cut[side], cut[side + 1]);
    }
    return 1;
}

/* Returns the log of w^tilt times the integrand, at node i of a panel. */
static inline double log_integrand(const posterior *p, const panel *at, int i, int tilt)
{
    return (p->events + tilt) * at->u[i] - p->hazard * at->w[i] + at->value[LOG_DENSITY][i];
}

/* Adds a panel to the visits, unless a bound shows it to be negligible, and raises the peak if
 * the panel is higher. Returns 0 if there is no room. */
static int enqueue_panel(posterior *p, panel *at)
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

/* Returns whether a visited panel is negligible, fit for Gauss's rule, or to be halved. The
 * deeper it lies below the peak, the more its log integrand may vary. */
static enum verdict judge_panel(const posterior *p, const visit *v)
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

/* Marks the visits to sum over as accepted, and counts the finite moments in p->tilts. Returns
 * 0 if memory or room runs out, or if the posterior reaches past the table. */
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
        enqueue_panel(p, &law->panels[j]);
    for (int j = 0; j < p->visits; j++) { /* breadth first, so that the peak is found early */
        visit *v = &law->visits[j];
        const enum verdict verdict = judge_panel(p, v);
        v->accepted = verdict == ACCEPT;
        if (verdict == HALVE &&
            !(halve_panel(law, v->panel) && enqueue_panel(p, v->panel->halves) &&
              enqueue_panel(p, v->panel->halves + 1)))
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

/* Takes the highest accepted node as the point of reference, and stores its u, w, g and score.
 * Returns 0 if there is none. */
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
    p->score =
        at->value[SCORE][top] + (p->events - p->hazard * p->w) * (speed[0] + speed[1] * p->u);
    return 1;
}

#endif
