#include "family.h"

#include <stdlib.h>

#include "table.h"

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

void fm_family_free(fm_family *family)
{
    if (!family)
        return;
    if (family->release)
        family->release(family);
    fm_table_free(family->table);
    free(family);
}

void fm_family_fail(fm_family *family, double *out)
{
    family->out_of_memory = 1;
    for (int q = 0; q < FM_QUANTITIES; q++)
        out[q] = NAN;
}

enum fm_status fm_family_status(const fm_family *family, int remaining)
{
    if (family->out_of_memory)
        return FM_NO_MEMORY;
    return remaining > 0 ? FM_PAUSED : FM_DONE;
}

void fm_family_first_order(fm_family *family) { family->first_order = 1; }

int fm_family_inexact(const fm_family *family) { return family->inexact; }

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
