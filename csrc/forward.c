/* The forward pass of the pseudo-likelihood: the baseline's jumps, one after another in time.
 *
 *     jump_k = events_k / D_k,   D_k = sum_i w_i R_ik psi(N_ik, H_ik).
 *
 * Step k is an event time of one stratum, with the weighted event count events_k. The sum runs
 * over that stratum's cells i: w_i is the cell's weight, R_ik the total risk score of its rows
 * at risk, and psi the posterior mean frailty of its cluster, given the events N_ik and the
 * cumulative hazard H_ik before step k. frailty.h defines steps, stages and cells.
 *
 * Between exits D is a smooth function of the cumulative baseline L. It is held at the nodes of
 * a window (risk_set.h), and an exit replaces one cell's term there. Where that would cost more
 * than summing over the cells, or where clusters span strata and D depends on several
 * baselines, the sum is direct. */
#include "pool.h"

/* Rebuild when D has fallen this far, before cancellation costs digits. */
static const double MOST_FALL = 200;

/* The widest window, in log(L - pole). With singularities pi away, 16 nodes then give about
 * 13 digits. */
static const double FULL_WIDTH = 2;

/* Costs, relative to one cell's term of a direct sum. */
static const double NODES_COST = 3, READ_COST = 12;

struct fm_forward {
    fm_risk_set set;
    fm_family *family;
    fm_recursion *out;
    enum fm_strategy strategy;
    double *remaining; /* [rows] the cell's at_risk once the row has left */
    int stage, windows; /* the next stage to run, and the windows recorded so far */
    fm_window window;
    fm_pool pool;
    int tracks_theta;             /* whether dtotal is kept */
    double (*kept)[FM_NODES]; /* [cells] their terms in the window, unless pooled; or NULL */
    double (*moment)[FM_POWERS]; /* [bins] of the pooled cells' positions, weighted */
    double total[FM_NODES]; /* D at the window's nodes */
    double dtotal[FM_NODES]; /* dD / dtheta, where the family is rough in theta */
    double peak;            /* the largest D in this window */
    double width_share;          /* the share of the full width that is accurate */
};

/* Adds `factor` times term[FM_TERMS][FM_NODES] to D, and to dD / dtheta if that is kept. */
FM_INLINE void add_terms(fm_forward *pass, double factor, double (*term)[FM_NODES])
{
    fm_add_line(pass->total, factor, term[FM_SHARE]);
    if (pass->tracks_theta)
        fm_add_line(pass->dtotal, factor, term[FM_THETA]);
}

/* Adds cell c's present term to D at the window's nodes, or subtracts it if sign is -1. */
FM_INLINE void add_cell(fm_forward *pass, int c, double sign)
{
    const fm_cell *cell = &pass->set.cell[c];
    double term[FM_TERMS][FM_NODES];
    if (pass->tracks_theta)
        fm_window_terms(&pass->window, pass->family, cell, FM_TERMS, term);
    else
        fm_window_terms(&pass->window, pass->family, cell, 1, term);
    add_terms(pass, sign * cell->weight, term);
    if (pass->kept)
        FM_EACH_VECTOR(i)
            fm_store(pass->kept[c] + i, fm_load(term[FM_SHARE] + i));
}

/* Subtracts cell c's term from D at the window's nodes. Call it before the cell changes. The
 * kept or pooled term is used if there is one, since reading a table again is slower. */
FM_INLINE void remove_cell(fm_forward *pass, int c)
{
    const fm_cell *cell = &pass->set.cell[c];
    double x;
    if (!pass->kept) {
        add_cell(pass, c, -1);
        return;
    }
    const int bin = fm_pool_find(&pass->pool, cell, &x);
    if (bin < 0) {
        fm_add_line(pass->total, -cell->weight, pass->kept[c]);
        return;
    }
    FM_EACH_VECTOR(i) {
        const double *power = pass->pool.coefficient[bin][0][FM_SHARE] + i;
        fm_add_to(pass->total + i,
                  fm_times(-cell->weight, fm_pool_sum(power, FM_TERMS * FM_NODES, x)));
    }
}

/* Computes D afresh at the window's nodes, from all the stratum's cells at risk. */
FM_VECTORISED static void fill_window(fm_forward *pass, int stratum)
{
    const int first = pass->set.schedule->stratum_cell[stratum], end = pass->set.end[stratum];
    fm_pool *pool = &pass->pool;
    memset(pass->total, 0, sizeof pass->total);
    memset(pass->dtotal, 0, sizeof pass->dtotal);
    fm_pool_open(pool, &pass->window, pass->family, end - first);
    for (int c = first; c < end; c++) {
        const fm_cell *cell = &pass->set.cell[c];
        double x;
        const int bin = fm_pool_find(pool, cell, &x);
        if (bin < 0) {
            add_cell(pass, c, 1);
            continue;
        }
        /* A pooled cell adds only the powers of its position to its bin's moments. */
        const fm_vector low = fm_times(cell->weight, fm_four(1, x, x * x, x * x * x));
        fm_add_to(pass->moment[bin], low);
        fm_add_to(pass->moment[bin] + FM_LANES, fm_times((x * x) * (x * x), low));
    }
    for (int bin = 0; bin < pool->bins; bin++) {
        for (int k = 0; k < FM_POWERS && pool->state[bin] == FM_FITTED; k++) {
            add_terms(pass, pass->moment[bin][k], pool->coefficient[bin][k]);
            pass->moment[bin][k] = 0;
        }
    }
}

/* Returns whether D, and dD / dtheta if kept, can be interpolated within the tolerance. */
static inline int window_is_accurate(const fm_forward *pass)
{
    const fm_family *family = pass->family;
    const double allowed = 3 * family->tolerance * pass->total[FM_NODES - 1];
    return fm_chebyshev_tail(&family->basis, pass->total) <= allowed &&
           (!pass->tracks_theta ||
            fm_chebyshev_tail(&family->basis, pass->dtotal) <=
                10 * (allowed + family->tolerance * fabs(pass->dtotal[0])));
}

/* Returns the distance from the stratum's cumulative baseline down to the nearest singularity
 * of any cell's psi, but no more than the baseline plausibly has left to grow. */
static double pole_distance(const fm_forward *pass, int stratum)
{
    const fm_risk_set *set = &pass->set;
    double rate = 0;
    /* A table is read four nodes at once if they are as close in its variable as in ours. */
    const fm_family *family = pass->family;
    const double reach = fmin(family->reach, family->nodes == fm_table_nodes ? family->shift : 1e3);
    for (int c = set->schedule->stratum_cell[stratum]; c < set->end[stratum]; c++)
        if (set->cell[c].at_risk > rate * (set->cell[c].spent + reach))
            rate = set->cell[c].at_risk / (set->cell[c].spent + reach);
    return set->level[stratum] + 1 / rate;
}

/* Returns whether a window over the next `length` of the stratum's cumulative baseline is
 * possible, and would cost less than direct sums. The last jump tells how many steps it holds. */
static int window_pays(const fm_forward *pass, int stratum, double length)
{
    const fm_schedule *schedule = pass->set.schedule;
    const int stage = pass->stage;
    if (!(pass->set.level[stratum] > 0 && isfinite(length) && pass->width_share > 1e-6))
        return 0;
    if (pass->strategy == FM_WINDOWS)
        return 1;
    const double steps = fmin(1 + length / pass->out->jump[stage - 1],
                              schedule->stratum_stop[stratum] - stage);
    const double cells = pass->set.end[stratum] - schedule->stratum_cell[stratum];
    const double exits = schedule->stage_row[stage + (int)steps - 1] - schedule->stage_row[stage];
    /* Where exits crowd, most fall on cells that have changed in that stage already. */
    const double changes = fmin((pass->kept ? 1 : 2) * exits, cells * steps / 4);
    return NODES_COST * (cells + changes) + READ_COST * steps < cells * steps;
}

/* Leaves an accurate window open at the stratum's present level, or none. Each failure narrows
 * the next try. A window that opens is recorded for the backward pass. */
static FM_COLD void open_window(fm_forward *pass, int stratum)
{
    const double distance = pole_distance(pass, stratum), start = pass->set.level[stratum];
    for (; window_pays(pass, stratum, distance * expm1(FULL_WIDTH * pass->width_share));
         pass->width_share *= 0.7) {
        fm_window_place(&pass->window, &pass->family->basis, start, distance,
                        FULL_WIDTH * pass->width_share);
        fill_window(pass, stratum);
        pass->peak = pass->total[0];
        if (window_is_accurate(pass)) {
            const double record[3] = {start, distance, pass->window.width};
            if (pass->out->slope)
                memcpy(pass->out->window + 3 * (size_t)pass->windows++, record, sizeof record);
            return;
        }
    }
    pass->window.width = 0;
    pass->width_share = fmin(1, pass->width_share * 1.1);
}

/* Keeps the open window for the stratum's next step if it is still accurate, and otherwise
 * tries to open another. */
static inline void prepare_window(fm_forward *pass, int stratum)
{
    if (pass->window.width > 0 && pass->total[0] * MOST_FALL > pass->peak) {
        pass->peak = pass->total[0] > pass->peak ? pass->total[0] : pass->peak;
        if (window_is_accurate(pass))
            return;
        pass->width_share *= 0.7;
    }
    open_window(pass, stratum);
}

/* Interpolates D at the cumulative baseline `level`, which lies in the open window.
 * Out: returns 1 / D, and writes -dD / dL to slope[step] if a backward pass will follow. */
static inline double read_window(const fm_forward *pass, double level, int step)
{
    const fm_chebyshev *basis = &pass->family->basis;
    const fm_window *window = &pass->window;
    double weight[FM_NODES], inverse[FM_NODES], change[FM_NODES];
    const double x = fm_window_position(window, level);
    const double norm = fm_barycentric(basis->node, basis->barycentric, x, weight, inverse);
    const double sum = fm_dot(weight, pass->total);
    if (!pass->out->slope)
        return norm / sum;
    const double per_norm = 1 / norm;
    /* The derivative is the interpolant of the divided differences, save next to a node. */
    const int near_node = fabs(norm) > 1e4;
    FM_EACH_VECTOR(i) {
        const fm_vector gap = fm_sub(fm_all(sum * per_norm), fm_load(pass->total + i));
        fm_store(change + i, near_node ? fm_dots(basis->derivative[i], pass->total)
                                       : fm_mul(gap, fm_load(inverse + i)));
    }
    pass->out->slope[step] = -fm_dot(weight, change) * per_norm * window->per_width /
                             (level - window->start + window->distance);
    return norm / sum;
}

/* Returns D at the present levels, as a sum over the stratum's cells at risk. */
static inline double sum_directly(const fm_forward *pass, int stratum)
{
    const fm_risk_set *set = &pass->set;
    double total = 0, moments[FM_MOMENTS];
    for (int c = set->schedule->stratum_cell[stratum]; c < set->end[stratum]; c++) {
        fm_cluster_moments(set, pass->family, c, 1, moments);
        total += set->cell[c].weight * set->cell[c].at_risk * moments[FM_MEAN];
    }
    return total;
}

/* Takes `row` out of the risk set of its cell c, and records the row's exposure.
 * In: the stage's stratum, which is used only if the schedule is nested.
 * Out: returns whether the cell is still at risk. */
static inline int exit_row(fm_forward *pass, int row, int c, int stratum)
{
    fm_risk_set *set = &pass->set;
    if (!set->schedule->nested)
        stratum = set->schedule->cell_stratum[c];
    fm_cell *cell = &set->cell[c];
    if (pass->out->slope)
        pass->out->row_spent[row] = cell->spent;
    pass->out->exposure[row] = set->level[stratum];
    cell->spent += pass->out->risk[row] * set->level[stratum];
    cell->at_risk = pass->remaining[row];
    cell->events += set->schedule->row_status[row];
    set->end[stratum] -= cell->row == row;
    return cell->row != row;
}

/* Takes the rows first .. end - 1 of one stage out of the risk set, and keeps the open window
 * up to date. In a crowded stage each cell leaves the window once and returns once. */
static inline void exit_rows(fm_forward *pass, int first, int end, int stratum)
{
    const fm_schedule *schedule = pass->set.schedule;
    const int open = pass->window.width > 0, crowded = open && end - first >= FM_CROWDED;
    char *lifted = pass->set.lifted;
    for (int row = first; row < end; row++) {
        if (row + FM_LOOK_AHEAD < schedule->rows) {
            const int ahead = schedule->row_cell[row + FM_LOOK_AHEAD];
            fm_prefetch_cell(&pass->set, ahead);
            if (pass->kept) {
                FM_PREFETCH(pass->kept[ahead]);
                FM_PREFETCH(pass->kept[ahead] + FM_NODES / 2);
                FM_PREFETCH(pass->kept[ahead] + FM_NODES - 1);
            }
        }
        const int c = schedule->row_cell[row];
        if (open && !(crowded && lifted[c]))
            remove_cell(pass, c);
        const int stays = exit_row(pass, row, c, stratum);
        if (crowded)
            lifted[c] = (char)stays;
        else if (open && stays)
            add_cell(pass, c, 1);
    }
    for (int row = first; crowded && row < end; row++) {
        const int c = schedule->row_cell[row];
        if (lifted[c])
            add_cell(pass, c, 1);
        lifted[c] = 0;
    }
}

/* Computes the jumps of the next stage, raises the baselines by them, and lets its rows exit. */
static inline void run_stage(fm_forward *pass)
{
    const fm_schedule *schedule = pass->set.schedule;
    fm_recursion *out = pass->out;
    double *level = pass->set.level;
    const int stage = pass->stage;
    const int first = schedule->stage_step[stage], last = schedule->stage_step[stage + 1];
    const int stratum = schedule->step_stratum[first];

    if (schedule->nested && pass->strategy != FM_DIRECT)
        prepare_window(pass, stratum);
    if (out->slope)
        out->stage_window[stage] = pass->window.width > 0 ? pass->windows - 1 : -1;
    for (int k = first; k < last; k++) {
        const int s = schedule->step_stratum[k];
        if (out->slope)
            out->before[k] = level[s];
        out->jump[k] = pass->window.width > 0
                           ? out->step_events[k] * read_window(pass, level[s], k)
                           : out->step_events[k] / sum_directly(pass, s);
    }
    for (int k = first; k < last; k++)
        level[schedule->step_stratum[k]] += out->jump[k];

    /* The window closes when its stratum ends, or when the baseline has passed its end. */
    if (pass->window.width > 0 && (stage + 1 == schedule->stratum_stop[stratum] ||
                                   !(level[stratum] <= pass->window.end))) {
        pass->window.width = 0;
        pass->width_share = fmin(1, pass->width_share * 1.1);
    }
    exit_rows(pass, schedule->stage_row[stage], schedule->stage_row[stage + 1], stratum);
    pass->family->work += READ_COST;
}

/* Prepares a forward pass, with every row at risk.
 * In: a schedule, with rows sorted by exit stage and cells as fm_schedule says; the law; and
 * the input arrays of `recursion`. All three must outlive the pass.
 * Out: the pass, or NULL when out of memory. */
fm_forward *fm_forward_new(const fm_schedule *schedule, fm_family *family,
                           fm_recursion *recursion, enum fm_strategy strategy)
{
    fm_forward *pass = calloc(1, sizeof *pass);
    if (!pass)
        return NULL;
    pass->remaining = fm_large((size_t)schedule->rows, sizeof *pass->remaining);
    pass->moment = calloc(FM_BINS, sizeof *pass->moment);
    pass->tracks_theta = family->rough_in_theta && recursion->slope;
    if ((schedule->cells < FM_POOL_FROM || family->nodes == fm_table_nodes) && !pass->tracks_theta)
        pass->kept = fm_large((size_t)schedule->cells, sizeof *pass->kept); /* it can do without */
    if (!fm_risk_set_init(&pass->set, schedule, recursion->cell_weight) || !pass->remaining ||
        !pass->moment || !fm_pool_init(&pass->pool, schedule, pass->tracks_theta)) {
        fm_forward_free(pass);
        return NULL;
    }
    pass->family = family;
    pass->out = recursion;
    pass->strategy = strategy;
    pass->width_share = 1;
    /* Summing from the last exit means that at_risk never comes from a subtraction. */
    for (int row = schedule->rows - 1; row >= 0; row--) {
        if (row >= 2 * FM_LOOK_AHEAD)
            fm_prefetch_cell(&pass->set, schedule->row_cell[row - 2 * FM_LOOK_AHEAD]);
        fm_cell *cell = &pass->set.cell[schedule->row_cell[row]];
        pass->remaining[row] = cell->at_risk;
        cell->at_risk += recursion->risk[row];
        cell->row = row > cell->row ? row : cell->row;
    }
    for (int s = 0; s < schedule->strata; s++)
        pass->set.end[s] = schedule->stratum_cell[s + 1];
    return pass;
}

/* Runs stages, and fills the output arrays of the fm_recursion. Call again while the status is
 * FM_PAUSED. */
FM_VECTORISED enum fm_status fm_forward_run(fm_forward *pass)
{
    const int stages = pass->set.schedule->stages;
    pass->family->work = 0;
    for (; pass->stage < stages && fm_family_may_go_on(pass->family); pass->stage++)
        run_stage(pass);
    return fm_family_status(pass->family, stages - pass->stage);
}

/* Frees the pass, but none of the caller's arrays. NULL is allowed. */
void fm_forward_free(fm_forward *pass)
{
    if (!pass)
        return;
    fm_risk_set_release(&pass->set);
    fm_pool_release(&pass->pool);
    free(pass->remaining);
    free(pass->moment);
    free(pass->kept);
    free(pass);
}
