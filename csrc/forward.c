/* Equation 21: jump_k = events_k / D_k, with D_k = sum_i w_i R_ik psi_ik.
 *
 * Between exits D is a smooth function of the cumulative baseline. It is held at
 * the nodes of a window, and an exit replaces one cell's term there. Where that
 * would cost more than summing over the cells, or where clusters span strata and D
 * depends on several baselines, the sum is direct.
 */
#include <string.h>

#include "risk_set.h"

/* Rebuild when D has fallen this far, before cancellation costs digits. */
static const double MAX_FALL = 200;

/* In log(L - pole). With singularities pi away, 16 nodes then give about 13 digits. */
static const double FULL_WIDTH = 2;

/* Costs, relative to one cell's term of a direct sum. */
static const double NODES_COST = 3, READ_COST = 12;

struct fm_forward {
    fm_risk_set set;
    fm_family *family;
    fm_recursion *out;
    enum fm_strategy strategy;
    double *remaining; /* [rows] the cell's at_risk once the row has left */
    int stage;
    fm_window window;
    double total[FM_NODES]; /* D at the window's nodes */
    double dtotal[FM_NODES]; /* dD / dtheta, if the family is rough in theta */
    double peak;            /* the largest D in this window */
    double shrink;          /* the share of the full width that is accurate */
};

static inline void add_cell(fm_forward *pass, const fm_cell *cell, double sign)
{
    double f[FM_MOMENTS][FM_NODES];
    const int rough = pass->family->rough_in_theta;
    fm_window_moments(&pass->window, pass->family, cell, rough ? FM_MOMENTS : 1, f);
    const double factor = sign * cell->weight * cell->at_risk;
    FM_AS_VECTOR
    for (int i = 0; i < FM_NODES; i++)
        pass->total[i] += factor * f[FM_MEAN][i];
    for (int i = 0; rough && i < FM_NODES; i++)
        pass->dtotal[i] += factor * f[FM_DMEAN][i];
}

static inline int window_is_accurate(const fm_forward *pass)
{
    const fm_family *family = pass->family;
    const double allowed = 3 * family->tolerance * pass->total[FM_NODES - 1];
    return fm_chebyshev_tail(&family->basis, pass->total) <= allowed &&
           (!family->rough_in_theta ||
            fm_chebyshev_tail(&family->basis, pass->dtotal) <=
                10 * (allowed + family->tolerance * fabs(pass->dtotal[0])));
}

/* The distance to the nearest singularity of any cell's psi, but no more than the
 * baseline plausibly has left to grow. */
static double pole_distance(const fm_forward *pass, int stratum)
{
    const fm_risk_set *set = &pass->set;
    double rate = 0;
    const double reach = fmin(pass->family->reach, 1e3);
    for (int c = set->schedule->stratum_cell[stratum]; c < set->end[stratum]; c++)
        if (set->cell[c].at_risk > rate * (set->cell[c].spent + reach))
            rate = set->cell[c].at_risk / (set->cell[c].spent + reach);
    return set->level[stratum] + 1 / rate;
}

static int window_pays(const fm_forward *pass, int stratum, double length)
{
    const fm_schedule *schedule = pass->set.schedule;
    const int stage = pass->stage;
    if (!(pass->set.level[stratum] > 0 && isfinite(length) && pass->shrink > 1e-6))
        return 0;
    if (pass->strategy == FM_WINDOWS)
        return 1;
    const double steps = fmin(1 + length / pass->out->jump[stage - 1],
                              schedule->stratum_stop[stratum] - stage);
    const double cells = pass->set.end[stratum] - schedule->stratum_cell[stratum];
    const double exits = schedule->stage_row[stage + (int)steps - 1] - schedule->stage_row[stage];
    return NODES_COST * (cells + 2 * exits) + READ_COST * steps < cells * steps;
}

/* Leaves an accurate window open at the current level, or none. */
static inline void prepare_window(fm_forward *pass, int stratum)
{
    const fm_risk_set *set = &pass->set;
    if (pass->window.width > 0 && pass->total[0] * MAX_FALL > pass->peak) {
        pass->peak = pass->total[0] > pass->peak ? pass->total[0] : pass->peak;
        if (window_is_accurate(pass))
            return;
        pass->shrink *= 0.7;
    }
    const double distance = pole_distance(pass, stratum);
    for (; window_pays(pass, stratum, distance * expm1(FULL_WIDTH * pass->shrink));
         pass->shrink *= 0.7) {
        fm_window_place(&pass->window, &pass->family->basis, set->level[stratum], distance,
                        FULL_WIDTH * pass->shrink);
        memset(pass->total, 0, sizeof pass->total);
        memset(pass->dtotal, 0, sizeof pass->dtotal);
        for (int c = set->schedule->stratum_cell[stratum]; c < set->end[stratum]; c++)
            add_cell(pass, &set->cell[c], 1);
        pass->peak = pass->total[0];
        if (window_is_accurate(pass))
            return;
    }
    pass->window.width = 0;
    pass->shrink = fmin(1, pass->shrink * 1.1);
}

static inline double read_window(const fm_forward *pass, double level, double *slope)
{
    const fm_chebyshev *basis = &pass->family->basis;
    double weight[FM_NODES], derivative[FM_NODES];
    fm_window_weights(&pass->window, basis, level, weight);
    FM_AS_VECTOR
    for (int i = 0; i < FM_NODES; i++) {
        double sum = 0;
        for (int from = 0; from < FM_NODES; from++)
            sum += basis->derivative[from][i] * pass->total[from];
        derivative[i] = sum;
    }
    *slope = -2 * fm_dot(weight, derivative) /
             (pass->window.width * (level - pass->window.start + pass->window.distance));
    return fm_dot(weight, pass->total);
}

static inline double sum_directly(const fm_forward *pass, int stratum)
{
    const fm_risk_set *set = &pass->set;
    double total = 0, moments[FM_MOMENTS];
    for (int c = set->schedule->stratum_cell[stratum]; c < set->end[stratum]; c++) {
        fm_cluster_moments(set, pass->family, c, moments);
        total += set->cell[c].weight * set->cell[c].at_risk * moments[FM_MEAN];
    }
    return total;
}

static inline void exit_row(fm_forward *pass, int row)
{
    fm_risk_set *set = &pass->set;
    const int c = set->schedule->row_cell[row], stratum = set->schedule->cell_stratum[c];
    fm_cell *cell = &set->cell[c];
    if (pass->window.width > 0)
        add_cell(pass, cell, -1);
    pass->out->row_spent[row] = cell->spent;
    cell->spent += pass->out->risk[row] * set->level[stratum];
    cell->at_risk = pass->remaining[row];
    cell->events += set->schedule->row_status[row];
    if (cell->row == row)
        set->end[stratum]--;
    else if (pass->window.width > 0)
        add_cell(pass, cell, 1);
}

FM_VECTORISED static void run_stage(fm_forward *pass)
{
    const fm_schedule *schedule = pass->set.schedule;
    fm_recursion *out = pass->out;
    double *level = pass->set.level;
    const int stage = pass->stage;
    const int first = schedule->stage_step[stage], last = schedule->stage_step[stage + 1];
    const int stratum = schedule->step_stratum[first];

    if (schedule->nested && pass->strategy != FM_DIRECT)
        prepare_window(pass, stratum);
    double *record = out->window + 3 * (size_t)stage;
    record[0] = pass->window.start;
    record[1] = pass->window.distance;
    record[2] = pass->window.width;
    for (int k = first; k < last; k++) {
        const int s = schedule->step_stratum[k];
        out->before[k] = level[s];
        out->jump[k] = out->step_events[k] / (pass->window.width > 0
                                                  ? read_window(pass, level[s], &out->slope[k])
                                                  : sum_directly(pass, s));
    }
    for (int k = first; k < last; k++)
        level[schedule->step_stratum[k]] += out->jump[k];

    if (pass->window.width > 0 && (stage + 1 == schedule->stratum_stop[stratum] ||
                                   !(level[stratum] <= pass->window.end))) {
        pass->window.width = 0;
        pass->shrink = fmin(1, pass->shrink * 1.1);
    }
    for (int row = schedule->stage_row[stage]; row < schedule->stage_row[stage + 1]; row++) {
        if (row + FM_LOOK_AHEAD < schedule->rows) {
            FM_PREFETCH(&pass->set.cell[schedule->row_cell[row + FM_LOOK_AHEAD]]);
            FM_PREFETCH(&schedule->cell_stratum[schedule->row_cell[row + FM_LOOK_AHEAD]]);
        }
        exit_row(pass, row);
    }
    pass->family->work += READ_COST;
}

fm_forward *fm_forward_new(const fm_schedule *schedule, fm_family *family,
                           fm_recursion *recursion, enum fm_strategy strategy)
{
    fm_forward *pass = calloc(1, sizeof *pass);
    if (!pass)
        return NULL;
    pass->remaining = malloc((size_t)schedule->rows * sizeof *pass->remaining);
    if (!fm_risk_set_init(&pass->set, schedule, recursion->cell_weight) || !pass->remaining) {
        fm_forward_free(pass);
        return NULL;
    }
    pass->family = family;
    pass->out = recursion;
    pass->strategy = strategy;
    pass->shrink = 1;
    /* Summing from the last exit means that at_risk never comes from a subtraction. */
    for (int row = schedule->rows - 1; row >= 0; row--) {
        fm_cell *cell = &pass->set.cell[schedule->row_cell[row]];
        pass->remaining[row] = cell->at_risk;
        cell->at_risk += recursion->risk[row];
        cell->row = row > cell->row ? row : cell->row;
    }
    for (int s = 0; s < schedule->strata; s++)
        pass->set.end[s] = schedule->stratum_cell[s + 1];
    return pass;
}

enum fm_status fm_forward_run(fm_forward *pass)
{
    const int stages = pass->set.schedule->stages;
    pass->family->work = 0;
    for (; pass->stage < stages && fm_family_may_go_on(pass->family); pass->stage++)
        run_stage(pass);
    return fm_family_status(pass->family, stages - pass->stage);
}

void fm_forward_free(fm_forward *pass)
{
    if (!pass)
        return;
    fm_risk_set_release(&pass->set);
    free(pass->remaining);
    free(pass);
}
