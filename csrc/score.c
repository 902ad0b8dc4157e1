/* The sums over rows in the pseudo-likelihood's estimating equations,
 *
 *     U_beta  = (a sum over events) - sum_u weight_u psi_u load_u,
 *     U_theta = sum_u weight_u d log phi_u / d theta,
 *
 * and in their derivatives. Unit u has the posterior mean frailty psi_u, and load_u is the sum
 * over its rows of hazard times exog. A row's hazard is its risk score times its exposure, the
 * cumulative baseline. A "pull" is a derivative of the equations. */
#include <stddef.h>

#include "frailty.h"
#include "vector.h"

enum { LOOK_AHEAD = 24 }; /* rows; their units are scattered in memory */

/* Does the work of fm_unit_loads; `columns` is passed apart so that it can be a constant. */
FM_INLINE void unit_loads(const fm_rows *in, int columns, double *restrict load)
{
    const fm_rows rows = *in;
    const ptrdiff_t width = columns + 1;
    for (int row = 0; row < rows.count; row++) {
        const int ahead = row < rows.count - LOOK_AHEAD ? row + LOOK_AHEAD : row;
        FM_PREFETCH(load + rows.unit[ahead] * width);
        FM_PREFETCH(load + rows.unit[ahead] * width + columns);
        const double hazard = rows.risk[row] * rows.exposure[row];
        const double *x = rows.exog + (ptrdiff_t)row * columns;
        double *sum = load + rows.unit[row] * width;
        for (int c = 0; c < columns; c++)
            sum[c] += hazard * x[c];
        sum[columns] += hazard;
    }
}

/* Sums the rows by unit.
 * In: the rows, in any order.
 * Out: adds to load[units][columns + 1] each row's hazard times its exog, and then its hazard. */
FM_VECTORISED void fm_unit_loads(const fm_rows *rows, double *load)
{
    /* The compiler unrolls a width that it knows. */
    if (rows->columns == 1)
        unit_loads(rows, 1, load);
    else if (rows->columns == 2)
        unit_loads(rows, 2, load);
    else
        unit_loads(rows, rows->columns, load);
}

/* Finds how each equation moves with a unit's hazard, through its posterior.
 * In: weight, and the posterior's mean, variance and dmean, each [units]; load[units][columns +
 * 1] from fm_unit_loads.
 * Out: pull[units][columns + 2], for each coefficient, for theta, and last weight times mean. */
FM_VECTORISED void fm_unit_pulls(int units, int columns, const double *weight, const double *mean,
                                 const double *variance, const double *dmean, const double *load,
                                 double *restrict pull)
{
    for (int u = 0; u < units; u++, load += columns + 1, pull += columns + 2) {
        for (int c = 0; c < columns; c++)
            pull[c] = weight[u] * variance[u] * load[c];
        pull[columns] = -weight[u] * dmean[u];
        pull[columns + 1] = weight[u] * mean[u];
    }
}

/* Does the work of fm_row_pulls; `columns` is passed apart so that it can be a constant. */
FM_INLINE void row_pulls(const fm_rows *in, int columns, const int *slot, const double *pull,
                         double *restrict by_slot, double *restrict by_log_risk)
{
    const fm_rows rows = *in;
    const ptrdiff_t width = columns + 1;
    for (int row = 0; row < rows.count; row++, by_log_risk += width) {
        const int ahead = row < rows.count - LOOK_AHEAD ? row + LOOK_AHEAD : row;
        FM_PREFETCH(pull + rows.unit[ahead] * (width + 1));
        FM_PREFETCH(pull + rows.unit[ahead] * (width + 1) + width);
        const double *own = pull + rows.unit[row] * (width + 1);
        const double *x = rows.exog + (ptrdiff_t)row * columns;
        const double risk = rows.risk[row], exposure = rows.exposure[row];
        double *sum = by_slot + slot[row] * width;
        for (int c = 0; c < columns; c++) {
            const double change = risk * (own[c] - own[width] * x[c]);
            sum[c] += change;
            by_log_risk[c] = change * exposure;
        }
        sum[columns] += risk * own[columns];
        by_log_risk[columns] = risk * own[columns] * exposure;
    }
}

/* Finds how each equation moves with each row's exposure.
 * In: the rows, in any order; slot[count], the line of by_slot for each; and
 * pull[units][columns + 2] from fm_unit_pulls.
 * Out: adds the derivatives to by_slot[slots][columns + 1], and writes them times the exposure
 * to by_log_risk[count][columns + 1]. */
FM_VECTORISED void fm_row_pulls(const fm_rows *rows, const int *slot, const double *pull,
                                double *by_slot, double *by_log_risk)
{
    if (rows->columns == 1)
        row_pulls(rows, 1, slot, pull, by_slot, by_log_risk);
    else if (rows->columns == 2)
        row_pulls(rows, 2, slot, pull, by_slot, by_log_risk);
    else
        row_pulls(rows, rows->columns, slot, pull, by_slot, by_log_risk);
}
