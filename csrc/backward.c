/* The adjoint of the forward pass, from the last stage to the first.
 *
 *   a_k = seed_k + sum_i w_i R_ik b_ik,   c_k = a_k jump_k / D_k,
 *   b_ik = sum_{m > k} c_m R_im v_im.
 *
 * Each cell needs sums of c_k f(L_k) over the steps between two of its exits. In a
 * window, `mass` is the running sum of c_k times each node's interpolation weight, so
 * such a sum is f at the nodes times the change in `mass` over those steps.
 */
#include <string.h>

#include "risk_set.h"

/* A cell's sums over steps, each of length `columns`. */
enum {
    SEGMENT, /* of c (psi - R v L), since the cell last changed */
    LATER,   /* of c R v: the b above */
    SHARE,   /* of c R psi */
    SUMS
};

struct fm_backward {
    fm_risk_set set;
    fm_family *family;
    const fm_recursion *in;
    fm_adjoint *out;
    size_t columns;
    int stage, stratum; /* the stage just done; the open window's stratum */
    fm_window window;
    double *sums;     /* [cells][SUMS][columns] */
    double *feedback; /* [strata][columns] sum_i w_i R_i b_i */
    double *spent;    /* [rows][columns] the row's cumulative baseline times b */
    double *pull;     /* [columns] c_k */
    double (*mass)[FM_NODES];
};

static inline double *sums_of(const fm_backward *pass, int c, int which)
{
    return pass->sums + ((size_t)c * SUMS + (size_t)which) * pass->columns;
}

static inline void settle_cell(fm_backward *pass, int c, double sign)
{
    const fm_cell *cell = &pass->set.cell[c];
    const size_t columns = pass->columns;
    double f[FM_MOMENTS][FM_NODES], direct[FM_NODES];
    fm_window_moments(&pass->window, pass->family, cell, FM_MOMENTS, f);
    FM_AS_VECTOR
    for (int i = 0; i < FM_NODES; i++)
        direct[i] = f[FM_MEAN][i] - cell->at_risk * f[FM_VARIANCE][i] * pass->window.level[i];
    const double at_risk = sign * cell->at_risk;
    double *restrict sums = sums_of(pass, c, 0), *restrict theta = pass->out->theta;
    for (size_t m = 0; m < columns; m++) {
        const double *mass = pass->mass[m];
        sums[SEGMENT * columns + m] += sign * fm_dot(direct, mass);
        sums[LATER * columns + m] += at_risk * fm_dot(f[FM_VARIANCE], mass);
        sums[SHARE * columns + m] += at_risk * fm_dot(f[FM_MEAN], mass);
        theta[m] -= cell->weight * at_risk * fm_dot(f[FM_DMEAN], mass);
    }
    pass->family->work += (double)columns;
}

FM_VECTORISED static void close_window(fm_backward *pass)
{
    if (pass->window.width == 0)
        return;
    for (int c = pass->set.schedule->stratum_cell[pass->stratum];
         c < pass->set.end[pass->stratum]; c++)
        settle_cell(pass, c, 1);
    memset(pass->mass, 0, pass->columns * sizeof *pass->mass);
    pass->window.width = 0;
}

/* Files the cell's finished segment under the row whose exit ends it. */
static inline void file_segment(fm_backward *pass, int c)
{
    double *segment = sums_of(pass, c, SEGMENT);
    double *row = pass->out->row + (size_t)pass->set.cell[c].row * pass->columns;
    for (size_t m = 0; m < pass->columns; m++) {
        row[m] = segment[m];
        segment[m] = 0;
    }
}

static inline void enter_row(fm_backward *pass, int row)
{
    fm_risk_set *set = &pass->set;
    const fm_schedule *schedule = set->schedule;
    const int c = schedule->row_cell[row], stratum = schedule->cell_stratum[c];
    fm_cell *cell = &set->cell[c];
    if (cell->row < 0) {
        set->end[stratum]++;
    } else {
        if (pass->window.width > 0)
            settle_cell(pass, c, 1);
        file_segment(pass, c);
    }
    double *spent = pass->spent + (size_t)row * pass->columns;
    double *feedback = pass->feedback + (size_t)stratum * pass->columns;
    int other = c;
    do {
        const double *later = sums_of(pass, other, LATER);
        for (size_t m = 0; m < pass->columns; m++) {
            spent[m] += set->level[stratum] * later[m];
            feedback[m] += cell->weight * pass->in->risk[row] * later[m];
        }
        other = schedule->nested ? c : schedule->cell_sibling[other];
    } while (other != c);
    cell->row = row;
    cell->spent = pass->in->row_spent[row];
    cell->at_risk += pass->in->risk[row];
    cell->events -= schedule->row_status[row];
    if (pass->window.width > 0)
        settle_cell(pass, c, -1);
}

static inline void spread_in_window(fm_backward *pass, int k, int stratum)
{
    double weight[FM_NODES];
    fm_window_weights(&pass->window, &pass->family->basis, pass->in->before[k], weight);
    for (size_t m = 0; m < pass->columns; m++) {
        const double pull = pass->pull[m];
        pass->feedback[(size_t)stratum * pass->columns + m] += pull * pass->in->slope[k];
        double *restrict mass = pass->mass[m];
        FM_AS_VECTOR
        for (int i = 0; i < FM_NODES; i++)
            mass[i] += pull * weight[i];
    }
}

static inline void add_pull(const fm_backward *pass, double factor, double *restrict sum)
{
    for (size_t m = 0; m < pass->columns; m++)
        sum[m] += factor * pass->pull[m];
}

static inline void spread_directly(fm_backward *pass, int stratum)
{
    const fm_risk_set *set = &pass->set;
    const fm_schedule *schedule = set->schedule;
    double theta = 0;
    for (int c = schedule->stratum_cell[stratum]; c < set->end[stratum]; c++) {
        const fm_cell *cell = &set->cell[c];
        double f[FM_MOMENTS];
        fm_cluster_moments(set, pass->family, c, f);
        const double spread = cell->at_risk * f[FM_VARIANCE];
        theta -= cell->weight * cell->at_risk * f[FM_DMEAN];
        add_pull(pass, spread, sums_of(pass, c, LATER));
        add_pull(pass, cell->at_risk * f[FM_MEAN], sums_of(pass, c, SHARE));
        int other = c;
        do {
            const int s = schedule->cell_stratum[other];
            if (set->cell[other].row >= 0) {
                add_pull(pass, (other == c ? f[FM_MEAN] : 0) - spread * set->level[s],
                         sums_of(pass, other, SEGMENT));
                add_pull(pass, cell->weight * spread * set->cell[other].at_risk,
                         pass->feedback + (size_t)s * pass->columns);
            }
            other = schedule->cell_sibling[other];
        } while (other != c);
        pass->family->work += 0.3 * (double)pass->columns;
    }
    add_pull(pass, theta, pass->out->theta);
}

FM_VECTORISED static void run_stage(fm_backward *pass, int stage)
{
    const fm_schedule *schedule = pass->set.schedule;
    const fm_recursion *in = pass->in;
    const size_t columns = pass->columns;
    const int first = schedule->stage_step[stage], last = schedule->stage_step[stage + 1];
    const double *window = in->window + 3 * (size_t)stage;

    /* A stratum's first step is always direct, so no window runs into the next one. */
    if (window[0] != pass->window.start || window[2] != pass->window.width)
        close_window(pass);
    for (int k = first; k < last; k++)
        pass->set.level[schedule->step_stratum[k]] = in->before[k] + in->jump[k];
    for (int row = schedule->stage_row[stage + 1] - 1; row >= schedule->stage_row[stage]; row--) {
        if (row >= FM_LOOK_AHEAD) {
            const int ahead = schedule->row_cell[row - FM_LOOK_AHEAD];
            FM_PREFETCH(&pass->set.cell[ahead]);
            FM_PREFETCH(&schedule->cell_stratum[ahead]);
            FM_PREFETCH(sums_of(pass, ahead, SEGMENT));
            FM_PREFETCH(sums_of(pass, ahead, SHARE) + columns - 1);
        }
        enter_row(pass, row);
    }
    if (window[2] > 0 && pass->window.width == 0) {
        fm_window_place(&pass->window, &pass->family->basis, window[0], window[1], window[2]);
        pass->stratum = schedule->step_stratum[first];
    }
    for (int k = first; k < last; k++) {
        const size_t stratum = (size_t)schedule->step_stratum[k];
        pass->set.level[stratum] = in->before[k];
        for (size_t m = 0; m < columns; m++)
            pass->out->step[(size_t)k * columns + m] += pass->feedback[stratum * columns + m];
    }
    for (int k = first; k < last; k++) {
        const double scale = in->jump[k] * in->jump[k] / in->step_events[k];
        for (size_t m = 0; m < columns; m++)
            pass->pull[m] = scale * pass->out->step[(size_t)k * columns + m];
        if (window[2] > 0)
            spread_in_window(pass, k, schedule->step_stratum[k]);
        else
            spread_directly(pass, schedule->step_stratum[k]);
    }
    pass->family->work += 10;
}

/* A row was at risk in its own segment and all its cell's earlier ones. Adding them
 * up from the first avoids a subtraction from the much larger later sums. */
static void finish(fm_backward *pass)
{
    const fm_schedule *schedule = pass->set.schedule;
    const size_t columns = pass->columns;
    close_window(pass);
    for (int c = 0; c < schedule->cells; c++) {
        file_segment(pass, c);
        for (size_t m = 0; m < columns; m++)
            pass->out->weight[(size_t)c * columns + m] = -sums_of(pass, c, SHARE)[m];
    }
    for (int row = 0; row < schedule->rows; row++) {
        if (row + FM_LOOK_AHEAD < schedule->rows)
            FM_PREFETCH(sums_of(pass, schedule->row_cell[row + FM_LOOK_AHEAD], SEGMENT));
        const int c = schedule->row_cell[row];
        const double scale = pass->in->cell_weight[c] * pass->in->risk[row];
        double *so_far = sums_of(pass, c, SEGMENT), *out = pass->out->row + (size_t)row * columns;
        for (size_t m = 0; m < columns; m++) {
            so_far[m] += out[m];
            out[m] = scale * (pass->spent[(size_t)row * columns + m] - so_far[m]);
        }
    }
}

fm_backward *fm_backward_new(const fm_schedule *schedule, fm_family *family,
                             const fm_recursion *recursion, fm_adjoint *adjoint)
{
    fm_backward *pass = calloc(1, sizeof *pass);
    if (!pass)
        return NULL;
    const size_t columns = pass->columns = (size_t)adjoint->columns;
    pass->sums = calloc((size_t)schedule->cells * SUMS * columns, sizeof(double));
    pass->feedback = calloc((size_t)schedule->strata * columns, sizeof(double));
    pass->spent = calloc((size_t)schedule->rows * columns, sizeof(double));
    pass->pull = calloc(columns, sizeof(double));
    pass->mass = calloc(columns, sizeof *pass->mass);
    if (!fm_risk_set_init(&pass->set, schedule, recursion->cell_weight) || !pass->sums ||
        !pass->feedback || !pass->spent || !pass->pull || !pass->mass) {
        fm_backward_free(pass);
        return NULL;
    }
    pass->family = family;
    pass->in = recursion;
    pass->out = adjoint;
    pass->stage = schedule->stages;
    memset(adjoint->theta, 0, columns * sizeof(double));
    /* The state after every exit. */
    for (int stage = 0; stage < schedule->stages; stage++) {
        for (int k = schedule->stage_step[stage]; k < schedule->stage_step[stage + 1]; k++)
            pass->set.level[schedule->step_stratum[k]] = recursion->before[k] + recursion->jump[k];
        for (int row = schedule->stage_row[stage]; row < schedule->stage_row[stage + 1]; row++) {
            const int c = schedule->row_cell[row];
            pass->set.cell[c].events += schedule->row_status[row];
            if (!schedule->nested) /* otherwise nothing reads it while the cell is empty */
                pass->set.cell[c].spent +=
                    recursion->risk[row] * pass->set.level[schedule->cell_stratum[c]];
        }
    }
    return pass;
}

enum fm_status fm_backward_run(fm_backward *pass)
{
    pass->family->work = 0;
    while (pass->stage > 0 && fm_family_may_go_on(pass->family)) {
        run_stage(pass, --pass->stage);
        if (pass->stage == 0)
            finish(pass);
    }
    return fm_family_status(pass->family, pass->stage);
}

void fm_backward_free(fm_backward *pass)
{
    if (!pass)
        return;
    fm_risk_set_release(&pass->set);
    free(pass->sums);
    free(pass->feedback);
    free(pass->spent);
    free(pass->pull);
    free(pass->mass);
    free(pass);
}
