/* Each sixteenth of an octave of H + shift has one short polynomial for all three
 * moments. The bits of the double say which piece it is in, so a read takes no logarithm
 * and no search. Pieces are fitted to the table of table.c when first read, and where
 * one misses the tolerance, that table answers.
 */
#include "pieces.h"

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "table.h"

enum {
    TERMS = 8,
    LANES = 4, /* FM_MOMENTS, padded to a vector */
    PER_OCTAVE = 16,
    OCTAVES = 128,
    SLOTS = PER_OCTAVE * OCTAVES,
    FIRST_SLOT = PER_OCTAVE * (1023 - OCTAVES / 2), /* 1023 is the exponent's bias */
    SLOT_SHIFT = 48
};

typedef struct {
    double coefficient[TERMS][LANES]; /* of the powers of x, in [-1, 1] */
    int accurate;
} piece;

struct fm_pieces {
    double node[TERMS];
    double to_power[TERMS][TERMS]; /* [node][power] Lagrange's polynomials */
    piece **slot[FM_FEW_EVENTS];
};

static fm_pieces *pieces_new(void)
{
    fm_pieces *pieces = calloc(1, sizeof *pieces);
    if (!pieces)
        return NULL;
    for (int i = 0; i < TERMS; i++)
        pieces->node[i] = cos(FM_PI * (i + 0.5) / TERMS);
    for (int i = 0; i < TERMS; i++) {
        double *power = pieces->to_power[i];
        power[0] = 1;
        for (int j = 0; j < TERMS; j++)
            for (int k = TERMS - 1; k >= 0 && j != i; k--)
                power[k] = ((k ? power[k - 1] : 0) - pieces->node[j] * power[k]) /
                           (pieces->node[i] - pieces->node[j]);
    }
    return pieces;
}

static inline void evaluate(const piece *p, double x, double *restrict out)
{
    const double(*c)[LANES] = p->coefficient, x2 = x * x, x4 = x2 * x2;
    FM_AS_VECTOR
    for (int q = 0; q < LANES; q++)
        out[q] = (c[0][q] + c[1][q] * x + (c[2][q] + c[3][q] * x) * x2) +
                 (c[4][q] + c[5][q] * x + (c[6][q] + c[7][q] * x) * x2) * x4;
}

static void fit_piece(fm_family *family, int events, uint64_t slot, piece *p)
{
    const fm_pieces *pieces = family->pieces;
    const uint64_t bits[2] = {(slot + FIRST_SLOT) << SLOT_SHIFT,
                              (slot + FIRST_SLOT + 1) << SLOT_SHIFT};
    double end[2], truth[FM_MOMENTS], value[LANES];
    memcpy(end, bits, sizeof end);
    const double radius = (end[1] - end[0]) / 2, middle = end[0] + radius - family->shift;
    /* Fitting the change from one end keeps the powers' rounding small. */
    fm_table_point(family, events, middle + radius, FM_MOMENTS, truth);
    memcpy(p->coefficient[0], truth, sizeof truth);
    for (int i = 0; i < TERMS; i++) {
        fm_table_point(family, events, middle + radius * pieces->node[i], FM_MOMENTS, value);
        for (int k = 0; k < TERMS; k++)
            for (int q = 0; q < FM_MOMENTS; q++)
                p->coefficient[k][q] += pieces->to_power[i][k] * (value[q] - truth[q]);
    }
    evaluate(p, 1, value);
    p->accurate = 1;
    for (int q = 0; q < FM_MOMENTS; q++)
        p->accurate &= fabs(value[q] - truth[q]) <=
                       fm_table_allowance(family, q, fabs(truth[q]), truth[FM_MEAN]);
}

static FM_COLD const piece *build_piece(fm_family *family, int events, uint64_t slot)
{
    if (!family->pieces)
        family->pieces = pieces_new();
    fm_pieces *pieces = family->pieces;
    if (pieces && !pieces->slot[events])
        pieces->slot[events] = calloc(SLOTS, sizeof(piece *));
    piece *p = pieces && pieces->slot[events] ? calloc(1, sizeof *p) : NULL;
    if (!p) {
        family->out_of_memory = 1;
        return NULL;
    }
    fit_piece(family, events, slot, p);
    return pieces->slot[events][slot] = p;
}

static inline void read_point(fm_family *family, int events, double hazard, double *restrict out)
{
    const double s = hazard + family->shift;
    uint64_t bits;
    memcpy(&bits, &s, sizeof bits);
    const uint64_t slot = (bits >> SLOT_SHIFT) - FIRST_SLOT;
    const piece *p = NULL;
    if (slot < SLOTS) {
        piece **slots = family->pieces ? family->pieces->slot[events] : NULL;
        p = slots && slots[slot] ? slots[slot] : build_piece(family, events, slot);
    }
    if (p && p->accurate) {
        const int64_t within = (int64_t)(bits & (((uint64_t)1 << SLOT_SHIFT) - 1));
        evaluate(p, (double)within * 0x1p-47 - 1, out);
    } else {
        fm_table_point(family, events, hazard, FM_MOMENTS, out);
    }
}

void fm_pieces_point(fm_family *family, int events, double hazard, double *out)
{
    double value[LANES];
    if (events < FM_FEW_EVENTS)
        read_point(family, events, hazard, value);
    else
        fm_table_point(family, events, hazard, FM_MOMENTS, value);
    memcpy(out, value, FM_MOMENTS * sizeof *out);
}

FM_VECTORISED static void read_nodes(fm_family *family, int events, const double *hazard,
                                     int quantities, double (*restrict out)[FM_NODES])
{
    double value[FM_NODES][LANES];
    for (int i = 0; i < FM_NODES; i++)
        read_point(family, events, hazard[i], value[i]);
    for (int q = 0; q < quantities; q++)
        for (int i = 0; i < FM_NODES; i++)
            out[q][i] = value[i][q];
    family->work += 6;
}

void fm_pieces_nodes(fm_family *family, int events, const double *hazard, int quantities,
                     double (*out)[FM_NODES])
{
    if (events < FM_FEW_EVENTS)
        read_nodes(family, events, hazard, quantities, out);
    else
        fm_table_nodes(family, events, hazard, quantities, out);
}

void fm_pieces_free(fm_pieces *pieces)
{
    for (int events = 0; pieces && events < FM_FEW_EVENTS; events++) {
        for (int slot = 0; pieces->slot[events] && slot < SLOTS; slot++)
            if (pieces->slot[events][slot])
                free(pieces->slot[events][slot]);
        free(pieces->slot[events]);
    }
    free(pieces);
}
