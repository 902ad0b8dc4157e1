/* Lazy interpolation tables of a family's `exact`, over log H and the event count. */
#ifndef FM_TABLE_H
#define FM_TABLE_H

#include "family.h"

/* From this many events on, only the first FM_MOMENTS quantities are tabulated. */
enum { FM_FEW_EVENTS = 32 };

/* Returns the absolute error to allow in a quantity (enum fm_quantity) of this size, where psi
 * is `mean`. Those that can vanish borrow a scale, and the theta derivatives, which carry more
 * rounding, get more room. */
static inline double fm_table_allowance(const fm_family *family, int quantity, double size,
                                        double mean)
{
    const double least[FM_QUANTITIES] = {0, 1e-3 * mean * mean, 0.1 * mean, 1, 1, 1};
    const double room[FM_QUANTITIES] = {1, 10, 10, 1, 10, 100};
    return family->tolerance * room[quantity] * (size + least[quantity]);
}

void fm_table_point(fm_family *family, int events, double hazard, int quantities, double *out);
void fm_table_moments(fm_family *family, int events, double hazard, double *out);

/* hazard[FM_NODES] must ascend. */
void fm_table_nodes(fm_family *family, int events, const double *hazard, int quantities,
                    double (*out)[FM_NODES]);

void fm_table_free(fm_table *table);

#endif
