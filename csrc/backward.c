/* The backward (adjoint) pass: the derivatives of F = sum_k seed_k jump_k through the recursion
 * of forward.c, whose symbols these are. From the last step to the first,
 *
 *     a_k = seed_k + sum_i w_i R_ik b_ik,   c_k = a_k jump_k / D_k,
 *     b_ik = sum_{m > k} c_m R_im v_im.
 *
 * Here a_k is the total derivative of F in jump_k, c_k is -dF / dD_k (the "pull"), and v is the
 * posterior variance of the frailty. So w_i b_ik is the effect on F, through later steps, of
 * more hazard in cell i. Each column of the seeds is a separate F.
 *
 * Each cell needs sums of c_k f(L_k) over the steps between two of its exits (a "segment"),
 * where f is one of enum fm_term and L_k is the cumulative baseline. In a window, `mass` is the
 * running sum of c_k times each node's interpolation weight, so such a sum is f at the nodes
 * times the change in `mass` over those steps. */
#include "pool.h"

/* A cell's terms as it entered, which serve again when it next changes in that window. */
typedef struct {
    double term[FM_TERMS][FM_NODES];
    int window; /* plus 1 */
} kept_terms;

struct fm_backward {
    fm_risk_set set;
    fm_family *family;
    const fm_recursion *in;
    fm_adjoint *out;
    size_t columns;
    int stage;         /* the one just done */
    int open, stratum; /* the window, or -1, and its stratum */
    fm_window window;
    fm_pool pool;
    kept_terms *kept; /* [cells] if there are few and a table is read; or NULL */
    /* [cells][columns] sums over steps of c times each term. FM_LATER's is the b above, and
     * FM_SEGMENT's runs only since the cell last changed. */
    double (*sums)[FM_TERMS];
    double (*pooled)[FM_TERMS]; /* [bins][columns][powers] the same, as polynomials */
    double *feedback;           /* [strata][columns] sum_i w_i R_i b_i */
    double *spent;              /* [rows][columns] the row's cumulative baseline times b */
    double *pull;               /* [columns] c_k */
    double (*mass)[FM_NODES];   /* [columns] */
};

/* Returns cell c's sums for one column, [FM_TERMS]. Its later columns follow in memory. */
static inline double *sums_of(const fm_backward *pass, int c, size_t column)
{
    return pass->sums[(size_t)c * pass->columns + column];
}

/* Adds `sign` times the dot product of cell c's terms with `mass` to the cell's sums. Calls
 * with -1 as a segment begins and +1 as it ends leave the sum over that segment. */
FM_INLINE void settle_cell(fm_backward *pass, int c, double sign)
{
    double own[FM_TERMS][FM_NODES], (*term)[FM_NODES] = pass->kept ? pass->kept[c].term : own;
    if (!pass->kept || sign < 0 || pass->kept[c].window != pass->open + 1)
        fm_window_terms(&pass->window, pass->family, &pass->set.cell[c], FM_TERMS, term);
    if (pass->kept)
        pass->kept[c].window = pass->open + 1;
    const size_t columns = pass->columns;
    double *sums = sums_of(pass, c, 0), (*mass)[FM_NODES] = pass->mass;
    for (size_t m = 0; m < columns; m++)
        fm_add_to(sums + m * FM_TERMS, fm_times(sign, fm_dots((double *)term, mass[m])));
    pass->family->work += (double)columns;
}

/* Settles every cell at risk in the open window, if there is one, and resets `mass`. */
FM_VECTORISED static void close_window(fm_backward *pass)
{
    if (pass->open < 0)
        return;
    const int first = pass->set.schedule->stratum_cell[pass->stratum];
    const int end = pass->set.end[pass->stratum];
    const size_t columns = pass->columns;
    char ready[FM_BINS] = {0};
    fm_pool_open(&pass->pool, &pass->window, pass->family, end - first);
    for (int c = first; c < end; c++) {
        double x;
        const int bin = fm_pool_find(&pass->pool, &pass->set.cell[c], &x);
        if (bin < 0) {
            settle_cell(pass, c, 1);
            continue;
        }
        double(*power)[FM_TERMS] = pass->pooled + (size_t)bin * columns * FM_POWERS;
        for (size_t m = 0; m < columns; m++, power += FM_POWERS) {
            for (int k = 0; !ready[bin] && k < FM_POWERS; k++)
                fm_store(power[k],
                         fm_dots((double *)pass->pool.coefficient[bin][k], pass->mass[m]));
            fm_add_to(sums_of(pass, c, m), fm_pool_sum((double *)power, FM_TERMS, x));
        }
        ready[bin] = 1;
        pass->family->work += 0.3 * (double)columns;
    }
    memset(pass->mass, 0, columns * sizeof *pass->mass);
    pass->open = -1;
}

/* Moves cell c's sums over its finished segment to out->row[columns] of the row whose exit ends
 * that segment. */
FM_INLINE void file_segment(fm_backward *pass, int c)
{
    double *row = pass->out->row + (size_t)pass->set.cell[c].row * pass->columns;
    for (size_t m = 0; m < pass->columns; m++) {
        double *sums = sums_of(pass, c, m);
        row[m] = sums[FM_SEGMENT];
        fm_store(sums, fm_mul(fm_load(sums), fm_four(1, 1, 1, 0)));
    }
}

/* Undoes the exit of `row`, which must be the latest exit not yet undone.
 * In: the stage's stratum, used only if the schedule is nested. If `crowded`, the cell is only
 * marked as lifted, and the caller begins its new segment. */
static inline void enter_row(fm_backward *pass, int row, int stratum, int crowded)
{
    fm_risk_set *set = &pass->set;
    const fm_schedule *schedule = set->schedule;
    const int c = schedule->row_cell[row];
    if (!schedule->nested)
        stratum = schedule->cell_stratum[c];
    fm_cell *cell = &set->cell[c];
    if (cell->row < 0) {
        set->end[stratum]++;
    } else {
        if (pass->open >= 0 && !(crowded && set->lifted[c]))
            settle_cell(pass, c, 1);
        file_segment(pass, c);
    }
    double *spent = pass->spent + (size_t)row * pass->columns;
    double *feedback = pass->feedback + (size_t)stratum * pass->columns;
    const double level = set->level[stratum], load = cell->weight * pass->in->risk[row];
    for (size_t m = 0; m < pass->columns; m++) {
        double later = sums_of(pass, c, m)[FM_LATER];
        for (int other = c; !schedule->nested && (other = schedule->cell_sibling[other]) != c;)
            later += sums_of(pass, other, m)[FM_LATER];
        spent[m] = level * later;
        feedback[m] += load * later;
    }
    cell->row = row;
    cell->spent = pass->in->row_spent[row];
    cell->at_risk += pass->in->risk[row];
    cell->events -= schedule->row_status[row];
    if (crowded)
        set->lifted[c] = 1;
    else if (pass->open >= 0)
        settle_cell(pass, c, -1);
}

/* Adds the pull of step k, which was read from the open window, to `mass` and to the stratum's
 * feedback. */
static inline void spread_in_window(fm_backward *pass, int k, int stratum)
{
    const fm_chebyshev *basis = &pass->family->basis;
    double weight[FM_NODES];
    const double x = fm_window_position(&pass->window, pass->in->before[k]);
    fm_interpolation_weights(basis->node, basis->barycentric, x, weight);
    for (size_t m = 0; m < pass->columns; m++) {
        pass->feedback[(size_t)stratum * pass->columns + m] += pass->pull[m] * pass->in->slope[k];
        fm_add_line(pass->mass[m], pass->pull[m], weight);
    }
}

/* Adds each column's pull times `terms`, in the order of enum fm_term, to cell c's sums. */
FM_INLINE void add_pull(const fm_backward *pass, int c, fm_vector terms)
{
    for (size_t m = 0; m < pass->columns; m++)
        fm_add_to(sums_of(pass, c, m), fm_times(pass->pull[m], terms));
}

/* Adds the pull of a step that was summed directly to each of the stratum's cells at risk, and
 * to the other cells and strata of their clusters. */
static inline void spread_directly(fm_backward *pass, int stratum)
{
    const fm_risk_set *set = &pass->set;
    const fm_schedule *schedule = set->schedule;
    for (int c = schedule->stratum_cell[stratum]; c < set->end[stratum]; c++) {
        const fm_cell *cell = &set->cell[c];
        double f[FM_MOMENTS];
        fm_cluster_moments(set, pass->family, c, FM_MOMENTS, f);
        const double spread = cell->at_risk * f[FM_VARIANCE];
        add_pull(pass, c,
                 fm_four(cell->at_risk * f[FM_MEAN], spread, cell->at_risk * f[FM_DMEAN],
                         f[FM_MEAN] - spread * set->level[stratum]));
        int other = c;
        do {
            const size_t s = (size_t)schedule->cell_stratum[other];
            if (set->cell[other].row >= 0) {
                const double load = cell->weight * spread * set->cell[other].at_risk;
                for (size_t m = 0; m < pass->columns; m++)
                    pass->feedback[s * pass->columns + m] += load * pass->pull[m];
                if (other != c)
                    add_pull(pass, other, fm_four(0, 0, 0, -spread * set->level[s]));
            }
            other = schedule->cell_sibling[other];
        } while (other != c);
        pass->family->work += 0.3 * (double)pass->columns;
    }
}

/* Asks the processor to load cell c's sums ahead of their use. */
FM_INLINE void prefetch_sums(const fm_backward *pass, int c)
{
    FM_PREFETCH(sums_of(pass, c, 0));
    FM_PREFETCH(sums_of(pass, c, pass->columns / 2));
    FM_PREFETCH(sums_of(pass, c, pass->columns - 1) + FM_TERMS - 1);
}

/* Undoes one stage, and turns its seeds into the totals a_k. Later stages must be done. */
static inline void run_stage(fm_backward *pass, int stage)
{
    const fm_schedule *schedule = pass->set.schedule;
    const fm_recursion *in = pass->in;
    const size_t columns = pass->columns;
    const int first = schedule->stage_step[stage], last = schedule->stage_step[stage + 1];
    const int window = in->stage_window[stage];

    if (window != pass->open)
        close_window(pass);
    for (int k = first; k < last; k++)
        pass->set.level[schedule->step_stratum[k]] = in->before[k] + in->jump[k];
    const int first_row = schedule->stage_row[stage], end_row = schedule->stage_row[stage + 1];
    const int crowded = pass->open >= 0 && end_row - first_row >= FM_CROWDED;
    /* The rows that left after this stage come back, last first. */
    for (int row = end_row - 1; row >= first_row; row--) {
        if (row >= FM_LOOK_AHEAD) {
            const int ahead = schedule->row_cell[row - FM_LOOK_AHEAD];
            fm_prefetch_cell(&pass->set, ahead);
            prefetch_sums(pass, ahead);
            const int filed = pass->set.cell[schedule->row_cell[row - FM_LOOK_AHEAD / 2]].row;
            FM_PREFETCH(pass->out->row + (size_t)(filed < 0 ? row : filed) * columns);
        }
        enter_row(pass, row, schedule->step_stratum[first], crowded);
    }
    for (int row = first_row; crowded && row < end_row; row++) {
        const int c = schedule->row_cell[row];
        if (pass->set.lifted[c])
            settle_cell(pass, c, -1);
        pass->set.lifted[c] = 0;
    }
    if (window != pass->open) {
        const double *record = in->window + 3 * (size_t)window;
        fm_window_place(&pass->window, &pass->family->basis, record[0], record[1], record[2]);
        pass->open = window;
        pass->stratum = schedule->step_stratum[first];
    }
    for (int k = first; k < last; k++) {
        const size_t stratum = (size_t)schedule->step_stratum[k];
        pass->set.level[stratum] = in->before[k];
        for (size_t m = 0; m < columns; m++)
            pass->out->step[(size_t)k * columns + m] += pass->feedback[stratum * columns + m];
    }
    for (int k = first; k < last; k++) {
        /* This is jump_k / D_k, since D_k = events_k / jump_k. */
        const double scale = in->jump[k] * in->jump[k] / in->step_events[k];
        for (size_t m = 0; m < columns; m++)
            pass->pull[m] = scale * pass->out->step[(size_t)k * columns + m];
        if (window >= 0)
            spread_in_window(pass, k, schedule->step_stratum[k]);
        else
            spread_directly(pass, schedule->step_stratum[k]);
    }
    pass->family->work += 10;
}

/* Writes the derivatives in the log risks, the weights and theta, once all stages are done.
 *
 * A row was at risk in its own segment and all its cell's earlier ones. Adding them up from the
 * first avoids a subtraction from the much larger later sums. */
static void write_derivatives(fm_backward *pass)
{
    const fm_schedule *schedule = pass->set.schedule;
    const size_t columns = pass->columns;
    close_window(pass);
    for (int c = 0; c < schedule->cells; c++) {
        file_segment(pass, c);
        for (size_t m = 0; m < columns; m++) {
            pass->out->weight[(size_t)c * columns + m] = -sums_of(pass, c, m)[FM_SHARE];
            pass->out->theta[m] -= pass->in->cell_weight[c] * sums_of(pass, c, m)[FM_THETA];
        }
    }
    for (int row = 0; row < schedule->rows; row++) {
        if (row + 2 * FM_LOOK_AHEAD < schedule->rows) {
            const int ahead = schedule->row_cell[row + 2 * FM_LOOK_AHEAD];
            prefetch_sums(pass, ahead);
            FM_PREFETCH(pass->in->cell_weight + ahead);
        }
        const int c = schedule->row_cell[row];
        const double scale = pass->in->cell_weight[c] * pass->in->risk[row];
        double *out = pass->out->row + (size_t)row * columns;
        for (size_t m = 0; m < columns; m++) {
            const double so_far = sums_of(pass, c, m)[FM_SEGMENT] += out[m];
            out[m] = scale * (pass->spent[(size_t)row * columns + m] - so_far);
        }
    }
}

/* Prepares a backward pass, with nobody at risk.
 * In: the schedule, law and recursion of a finished forward pass that kept all its arrays, and
 * the seeds in adjoint->step[steps][columns]. All must outlive the pass.
 * Out: the pass, or NULL when out of memory. */
fm_backward *fm_backward_new(const fm_schedule *schedule, fm_family *family,
                             const fm_recursion *recursion, fm_adjoint *adjoint)
{
    fm_backward *pass = calloc(1, sizeof *pass);
    if (!pass)
        return NULL;
    const size_t columns = pass->columns = (size_t)adjoint->columns;
    pass->sums = fm_large_zeroed((size_t)schedule->cells * columns, sizeof *pass->sums);
    pass->pooled = malloc(FM_BINS * FM_POWERS * columns * sizeof *pass->pooled);
    pass->feedback = calloc((size_t)schedule->strata * columns, sizeof(double));
    pass->spent = fm_large((size_t)schedule->rows * columns, sizeof(double));
    if (schedule->cells < FM_POOL_FROM && family->table) /* it can do without */
        pass->kept = calloc((size_t)schedule->cells, sizeof *pass->kept);
    pass->pull = calloc(columns, sizeof(double));
    pass->mass = calloc(columns, sizeof *pass->mass);
    if (!fm_risk_set_init(&pass->set, schedule, recursion->cell_weight) || !pass->sums ||
        !pass->feedback || !pass->spent || !pass->pull || !pass->mass || !pass->pooled ||
        !fm_pool_init(&pass->pool, schedule, 1)) {
        fm_backward_free(pass);
        return NULL;
    }
    pass->family = family;
    pass->in = recursion;
    pass->out = adjoint;
    pass->stage = schedule->stages;
    pass->open = -1;
    memset(adjoint->theta, 0, columns * sizeof(double));
    /* The state after every exit. */
    for (int stage = 0; stage < schedule->stages; stage++) {
        for (int k = schedule->stage_step[stage]; k < schedule->stage_step[stage + 1]; k++)
            pass->set.level[schedule->step_stratum[k]] = recursion->before[k] + recursion->jump[k];
        for (int row = schedule->stage_row[stage]; row < schedule->stage_row[stage + 1]; row++) {
            if (row + 2 * FM_LOOK_AHEAD < schedule->rows)
                fm_prefetch_cell(&pass->set, schedule->row_cell[row + 2 * FM_LOOK_AHEAD]);
            const int c = schedule->row_cell[row];
            pass->set.cell[c].events += schedule->row_status[row];
            if (!schedule->nested) /* otherwise nothing reads it while the cell is empty */
                pass->set.cell[c].spent +=
                    recursion->risk[row] * pass->set.level[schedule->cell_stratum[c]];
        }
    }
    return pass;
}

/* Runs stages from the last to the first, and fills the arrays of the fm_adjoint. Call again
 * while the status is FM_PAUSED. */
FM_VECTORISED enum fm_status fm_backward_run(fm_backward *pass)
{
    pass->family->work = 0;
    while (pass->stage > 0 && fm_family_may_go_on(pass->family)) {
        run_stage(pass, --pass->stage);
        if (pass->stage == 0)
            write_derivatives(pass);
    }
    return fm_family_status(pass->family, pass->stage);
}

/* Frees the pass, but none of the caller's arrays. NULL is allowed. */
void fm_backward_free(fm_backward *pass)
{
    if (!pass)
        return;
    fm_risk_set_release(&pass->set);
    fm_pool_release(&pass->pool);
    free(pass->sums);
    free(pass->pooled);
    free(pass->kept);
    free(pass->feedback);
    free(pass->spent);
    free(pass->pull);
    free(pass->mass);
    free(pass);
}
