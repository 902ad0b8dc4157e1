/* A quicker table of the moments, for the small event counts that most clusters have. */
#ifndef FM_PIECES_H
#define FM_PIECES_H

#include "family.h"

void fm_pieces_point(fm_family *family, int events, double hazard, double *out);

/* hazard[FM_NODES] must ascend. */
void fm_pieces_nodes(fm_family *family, int events, const double *hazard, int quantities,
                     double (*out)[FM_NODES]);

void fm_pieces_free(fm_pieces *pieces);

#endif
