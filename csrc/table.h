/* Lazy interpolation tables of a family's `exact`, over log H and the event count. */
#ifndef FM_TABLE_H
#define FM_TABLE_H

#include "family.h"

/* From this many events on, only the first FM_MOMENTS quantities are tabulated. */
enum { FM_FEW_EVENTS = 64 };

void fm_table_point(fm_family *family, int events, double hazard, int quantities, double *out);

/* hazard[FM_NODES] must ascend. */
void fm_table_nodes(fm_family *family, int events, const double *hazard, int quantities,
                    double (*out)[FM_NODES]);

void fm_table_free(fm_table *table);

#endif
