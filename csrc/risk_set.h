/* The state of all cells at one stage, shared by the forward and backward passes. A cell's
 * cumulative hazard is
 *
 *     H = spent + R L,
 *
 * where `spent` belongs to the rows that have left, R (`at_risk`) is the total risk score of
 * the others, and L (`level`) is the stratum's cumulative baseline so far. Below, psi and v are
 * the posterior mean and variance of the frailty. */
#ifndef FM_RISK_SET_H
#define FM_RISK_SET_H

#include <stdlib.h>

#include "large.h"
#include "table.h"

enum { FM_LOOK_AHEAD = 12 }; /* rows; their cells are scattered in memory */

/* When a stage has this many exits, it pays to change each cell's term only once. */
enum { FM_CROWDED = 4 };

typedef struct {
    double spent;   /* the hazard of the rows that have left */
    double at_risk; /* the risk scores of those that have not */
    double weight;
    int events;
    int row; /* forwards its last row; backwards its next to exit, or -1 */
} fm_cell;

typedef struct {
    const fm_schedule *schedule;
    fm_cell *cell;
    double *level; /* [strata] the cumulative baseline */
    int *end;      /* [strata] one past the last cell at risk */
    char *lifted;  /* [cells] out of the window until the stage's exits are done */
} fm_risk_set;

/* Allocates the state, with nobody at risk.
 * In: the schedule, and cell_weight[cells] in its order of cells.
 * Out: returns 0 when out of memory; the set must be released in either case. */
static inline int fm_risk_set_init(fm_risk_set *set, const fm_schedule *schedule,
                                   const double *cell_weight)
{
    set->schedule = schedule;
    set->cell = fm_large((size_t)schedule->cells, sizeof *set->cell);
    set->level = calloc((size_t)schedule->strata, sizeof *set->level);
    set->end = malloc((size_t)schedule->strata * sizeof *set->end);
    set->lifted = calloc((size_t)schedule->cells, 1);
    if (!set->cell || !set->level || !set->end || !set->lifted)
        return 0;
    for (int c = 0; c < schedule->cells; c++)
        set->cell[c] = (fm_cell){0, 0, cell_weight[c], 0, -1};
    for (int s = 0; s < schedule->strata; s++)
        set->end[s] = schedule->stratum_cell[s];
    return 1;
}

/* Frees the set's arrays. */
static inline void fm_risk_set_release(fm_risk_set *set)
{
    free(set->cell);
    free(set->level);
    free(set->end);
    free(set->lifted);
}

/* Asks the processor to load cell c ahead of its use. */
FM_INLINE void fm_prefetch_cell(const fm_risk_set *set, int c)
{
    FM_PREFETCH(&set->cell[c].spent);
    FM_PREFETCH(&set->cell[c].row);
}

/* Fills at least the first `quantities` of out[FM_MOMENTS] with the posterior moments of the
 * cluster that owns cell c, from the events and hazard of all its cells. */
static inline void fm_cluster_moments(const fm_risk_set *set, fm_family *family, int c,
                                      int quantities, double *out)
{
    double hazard = 0;
    int events = 0, other = c;
    do {
        const fm_cell *cell = &set->cell[other];
        hazard += cell->spent + cell->at_risk * set->level[set->schedule->cell_stratum[other]];
        events += cell->events;
        other = set->schedule->cell_sibling[other];
    } while (other != c);
    if (family->moments == fm_table_moments)
        fm_table_point(family, events, hazard, quantities, out);
    else
        family->moments(family, events, hazard, out);
    family->work += 1;
}

/* A stretch of the cumulative baseline L, with Chebyshev nodes in log(L - pole).
 *
 * Every singularity of psi lies on the real axis at or below the pole, so in that
 * variable all are at least pi away, wherever the window is. */
typedef struct {
    double start;
    double distance; /* from the pole to the start */
    double width;    /* in the log; 0 if no window is open */
    double end, per_distance, per_width;
    double level[FM_NODES];
} fm_window;

/* Places a window and its nodes at the level `start`, which is `distance` above the pole. Its
 * `width` is in log(L - pole). */
static inline void fm_window_place(fm_window *window, const fm_chebyshev *basis, double start,
                                   double distance, double width)
{
    window->start = start;
    window->distance = distance;
    window->end = start + distance * expm1(width);
    window->width = width;
    window->per_distance = 1 / distance;
    window->per_width = 2 / width;
    for (int i = 0; i < FM_NODES; i++)
        window->level[i] = start + distance * expm1(width * (1 + basis->node[i]) / 2);
}

/* Returns where a cumulative baseline lies in the window, on [-1, 1]. */
static inline double fm_window_position(const fm_window *window, double level)
{
    return log(1 + (level - window->start) * window->per_distance) * window->per_width - 1;
}

/* What a cell of weight 1 adds at a window's nodes: to D and to its derivatives. */
enum fm_term {
    FM_SHARE,   /* R psi, for the weight */
    FM_LATER,   /* R v, for the spent hazard, with the opposite sign */
    FM_THETA,   /* R d psi / d theta */
    FM_SEGMENT, /* psi - R v L, for R */
    FM_TERMS
};

/* Evaluates a cell's terms at the window's nodes. The cell must be its cluster's only one.
 * In: `terms`, which is 1 for FM_SHARE alone, or FM_TERMS.
 * Out: out[terms][FM_NODES]. */
FM_INLINE void fm_window_terms(const fm_window *window, fm_family *family, const fm_cell *cell,
                               int terms, double (*out)[FM_NODES])
{
    double hazard[FM_NODES];
    const double at_risk = cell->at_risk;
    FM_EACH_VECTOR(i)
        fm_store(hazard + i, fm_line(cell->spent, at_risk, fm_load(window->level + i)));
    family->nodes(family, cell->events, hazard, terms == 1 ? 1 : FM_MOMENTS, out);
    FM_EACH_VECTOR(i) {
        const fm_vector mean = fm_load(out[FM_MEAN] + i);
        fm_store(out[FM_SHARE] + i, fm_times(at_risk, mean));
        if (terms == 1)
            continue;
        const fm_vector later = fm_times(at_risk, fm_load(out[FM_VARIANCE] + i));
        fm_store(out[FM_LATER] + i, later);
        fm_store(out[FM_THETA] + i, fm_times(at_risk, fm_load(out[FM_DMEAN] + i)));
        fm_store(out[FM_SEGMENT] + i, fm_sub(mean, fm_mul(later, fm_load(window->level + i))));
    }
    family->work += 2;
}

#endif
