/* What every frailty law shares: its allocation, and the evaluation of
 *
 *     phi(N, H) = E[w^N exp(-w H)]
 *
 * and the quantities of enum fm_quantity at many pairs of an event count N and a cumulative
 * hazard H. Each law supplies the value at one pair. */
#include "family.h"

#include <stdlib.h>

#include "table.h"

/* Allocates a law that reads interpolation tables unless it is given faster functions.
 * In: the `size` in bytes of the law's own struct, theta, and its function for one point.
 * Out: the zeroed struct with its defaults, or NULL when out of memory. */
fm_family *fm_family_new(size_t size, double theta, fm_point_function *exact)
{
    fm_family *family = calloc(1, size);
    if (!family)
        return NULL;
    family->exact = exact;
    family->moments = fm_table_moments;
    family->nodes = fm_table_nodes;
    family->theta = theta;
    family->tolerance = 1e-11;
    fm_chebyshev_init(&family->basis);
    return family;
}

/* Frees a law with its tables and caches. NULL is allowed. */
void fm_family_free(fm_family *family)
{
    if (!family)
        return;
    if (family->release)
        family->release(family);
    fm_table_free(family->table);
    free(family);
}

/* Records a failed allocation in the law, and fills out[FM_QUANTITIES] with NaN. */
void fm_family_fail(fm_family *family, double *out)
{
    family->out_of_memory = 1;
    for (int q = 0; q < FM_QUANTITIES; q++)
        out[q] = NAN;
}

/* Returns the status of a resumable call that stops with `remaining` items to do. */
enum fm_status fm_family_status(const fm_family *family, int remaining)
{
    if (family->out_of_memory)
        return FM_NO_MEMORY;
    return remaining > 0 ? FM_PAUSED : FM_DONE;
}

/* Limits cubature to log phi and its first derivatives. Call it before any use. */
void fm_family_first_order(fm_family *family) { family->first_order = 1; }

/* Returns whether any integral so far has missed its tolerance. */
int fm_family_inexact(const fm_family *family) { return family->inexact; }

/* Evaluates the law at many points, pausing when it has done a call's share of work.
 * In: events[count] and hazard[count], in any order; `tabulate` allows interpolation.
 * In and out: *next, the first point not yet done, which starts at 0.
 * Out: out[FM_QUANTITIES][count], NaN where the hazard is negative or not finite. Call again
 * while the status is FM_PAUSED. */
enum fm_status fm_family_evaluate(fm_family *family, int count, const int *events,
                                  const double *hazard, int tabulate, double *out, int *next)
{
    tabulate = tabulate && family->nodes == fm_table_nodes;
    family->work = 0;
    for (; *next < count && fm_family_may_go_on(family); ++*next) {
        const int i = *next;
        double value[FM_QUANTITIES];
        if (!(hazard[i] >= 0 && isfinite(hazard[i]))) {
            for (int q = 0; q < FM_QUANTITIES; q++)
                value[q] = NAN;
        } else if (tabulate && events[i] < FM_FEW_EVENTS) {
            fm_table_point(family, events[i], hazard[i], FM_QUANTITIES, value);
        } else {
            family->exact(family, events[i], hazard[i], value);
        }
        for (int q = 0; q < FM_QUANTITIES; q++)
            out[(size_t)q * (size_t)count + (size_t)i] = value[q];
        family->work += 4;
    }
    return fm_family_status(family, count - *next);
}
