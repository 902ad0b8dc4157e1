/* Sums over risk sets when row i has the risk score R[i][k] = by_row[i] . by_step[k] at step k.
 *
 * Stratum s has the steps bounds[s] .. bounds[s + 1] - 1. Row i is at risk from the first step of
 * its stratum through step last[i] - 1, which is one of that stratum's. `last` must not fall.
 * The matrices are by_row[rows][rank] and by_step[steps][rank]; `running` is scratch of `rank`. */
#ifndef FM_FRAILTY_VARYING_H
#define FM_FRAILTY_VARYING_H

/* Sets out[i] to the sum of R[i][k] jump[k] over the steps at which row i is at risk. */
void fm_varying_expose(int rows, const int *last, int strata, const int *bounds, int rank,
                       const double *by_row, const double *by_step, const double *jump,
                       double *running, double *out);

/* Sets out[k] to the sum of R[i][k] value[i] over the rows that are at risk at step k. */
void fm_varying_gather(int rows, const int *last, int strata, const int *bounds, int rank,
                       const double *by_row, const double *by_step, const double *value,
                       double *running, double *out);

#endif
