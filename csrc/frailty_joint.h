/* Several kinds of event: the integral over a frailty that each kind takes to its own power, and
 * the chances of the states that the events lead to. */
#ifndef FM_FRAILTY_JOINT_H
#define FM_FRAILTY_JOINT_H

enum { FM_MOST_KINDS = 8, FM_MOST_STATES = 9 };
enum fm_powered_law { FM_POWERED_GAMMA, FM_POWERED_LOGNORMAL, FM_POWERED_INVGAUSS };

/* Integrates each cluster's likelihood; see powers.c. `loading` is (kinds), and `events` and
 * `hazard` are (clusters, kinds). The outputs are the log integral without the density's constant,
 * (clusters); the multipliers' posterior means and the scores in the loadings, (clusters, kinds);
 * and the multipliers' covariance, the means' slopes in the loadings and the Hessian in the
 * loadings, (clusters, kinds, kinds). Returns how many integrals missed their tolerance. */
int fm_integrate_powers(int law, int kinds, const double *loading, int clusters, const int *events,
                        const double *hazard, double *log_value, double *mean, double *score,
                        double *covariance, double *mean_slope, double *hessian);

/* Multiplies each cluster's `block`, (kinds, kinds), into its `change`, (kinds, columns). */
void fm_multiply_blocks(int clusters, int kinds, int columns, const double *block,
                        const double *change, double *out);

/* A progressive process, and a quantity to be read from it. */
typedef struct {
    int kinds, states, first_state;
    const int *origin;      /* (kinds) the state that an event leaves, or -1 if it recurs */
    const int *destination; /* (kinds) the state that it enters */
    const double *alive;    /* (states) 1 where recurrent events go on, and otherwise 0 */
    const double *of_state; /* (states) the weight of each state's chance in the quantity */
    const double *of_kind;  /* (kinds) the weight of each kind's mean count in it */
} fm_process;

/* Follows the process through `rise`, (steps, kinds), the baselines' jumps, once for each node's
 * `multiplier`, (nodes, kinds). `value`, (nodes, times), gets the quantity after `taken[t]` steps;
 * `taken` is sorted. Unless `by_rise`, (times, steps, kinds), is NULL, the derivatives of the
 * nodes' sum with these weights are added to it. `work` holds steps (2 states + kinds) numbers. */
void fm_follow_states(const fm_process *process, int steps, const double *rise, int nodes,
                      const double *multiplier, const double *weight, int times, const int *taken,
                      double *value, double *by_rise, double *work);

#endif
