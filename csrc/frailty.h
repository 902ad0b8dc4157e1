/* The interface of the C core: frailty laws, sums over rows, and the baseline recursion.
 *
 * A frailty w has a law with one parameter, theta. Rows that share w and have N events and the
 * cumulative hazard H enter the likelihood through
 *
 *     phi(N, H) = E[w^N exp(-w H)],   and   psi(N, H) = phi(N + 1, H) / phi(N, H)
 *
 * is the posterior mean of w. Arrays are contiguous, with the last index running fastest, and
 * codes count from 0. Nothing checks their ranges, and nothing keeps global state. Each
 * function's inputs and outputs are given in full at its definition.
 *
 * The cffi build reads this file and every frailty_*.h as its cdef, so they hold plain
 * declarations only. */
#ifndef FM_FRAILTY_H
#define FM_FRAILTY_H

/* With phi(N, H) = E[w^N exp(-w H)], the quantities that a family supplies. */
enum fm_quantity {
    FM_MEAN,     /* psi = phi(N + 1, H) / phi(N, H), the posterior mean */
    FM_VARIANCE, /* -d psi / dH, the posterior variance */
    FM_DMEAN,    /* d psi / d theta */
    FM_LOG_PHI,
    FM_DLOG_PHI,  /* d log phi / d theta */
    FM_D2LOG_PHI, /* d2 log phi / d theta2 */
    FM_QUANTITIES
};

enum fm_status {
    FM_DONE,
    FM_PAUSED, /* call again to go on; the pause lets the caller see Ctrl-C */
    FM_NO_MEMORY
};

/* How the recursion finds each denominator: whichever way costs less, always by a sum over the
 * cells at risk, or by interpolation in a window wherever that is possible. */
enum fm_strategy { FM_CHEAPEST, FM_DIRECT, FM_WINDOWS };

/* A frailty law at one theta. It caches as it is used: one thread at a time.
 * Constructors return NULL when out of memory. */
typedef struct fm_family fm_family;

fm_family *fm_gamma_new(double theta);
fm_family *fm_invgauss_new(double theta);
fm_family *fm_pvf_new(double theta);
fm_family *fm_posstab_new(double theta);

/* unit_mean divides the frailty by exp(theta / 2). hcubature_v is the cubature
 * library's function, or NULL for the built-in rule. */
fm_family *fm_lognormal_new(double theta, int unit_mean, void (*hcubature_v)(void),
                            double abstol, double reltol, int max_evaluations);
void fm_family_free(fm_family *family);

/* Says, before any use, that cubature need only integrate for log phi and its first
 * derivatives. The built-in rule gives the rest. */
void fm_family_first_order(fm_family *family);

/* Whether any integral so far has missed its tolerance. */
int fm_family_inexact(const fm_family *family);

/* Fills out[FM_QUANTITIES][count] from position *next on, and advances *next.
 * With tabulate, small event counts are read from interpolation tables. */
enum fm_status fm_family_evaluate(fm_family *family, int count, const int *events,
                                  const double *hazard, int tabulate, double *out,
                                  int *next);

/* Running sums down values[rows][columns], in place, restarting at each of
 * bounds[segments + 1]; upwards if reverse. */
void fm_segment_cumsum(int segments, const int *bounds, int columns, int reverse,
                       double *values);

/* For each row, out[group[row]][...] += scale[row] * values[source[row]][...]. A NULL
 * source is the row itself, and a NULL scale is 1. */
void fm_group_sum(int rows, int columns, const int *group, const int *source,
                  const double *scale, const double *values, double *out);

/* The rows of the estimating equations (see score.c). A unit is the rows that share
 * a frailty. */
typedef struct {
    int count, columns;
    const int *unit;
    const double *risk, *exposure; /* whose product is the row's hazard */
    const double *exog;            /* [count][columns] */
} fm_rows;

/* Adds to load[units][columns + 1] each row's hazard times its exog, and then its hazard. */
void fm_unit_loads(const fm_rows *rows, double *load);

/* Fills pull[units][columns + 2]: how each equation moves with the unit's hazard through its
 * posterior, and then its weight times its mean. */
void fm_unit_pulls(int units, int columns, const double *weight, const double *mean,
                   const double *variance, const double *dmean, const double *load, double *pull);

/* Adds how each equation moves with a row's exposure to by_slot[slot[row]][columns + 1], and
 * puts that times the exposure in by_log_risk[row][columns + 1]. */
void fm_row_pulls(const fm_rows *rows, const int *slot, const double *pull, double *by_slot,
                  double *by_log_risk);

/* The order in which the baseline recursion (see forward.c) meets the rows.
 *
 * A step is one jump of one stratum's baseline. A stage is the steps that happen
 * at once, at most one per stratum. Rows are sorted by the stage after which they
 * exit. A cell is the rows that one cluster has in one stratum; cells are sorted
 * by stratum, and within it by last exit, latest first, so that those at risk
 * always come first. If no cluster spans strata (nested), the stages run through
 * one stratum after another. */
typedef struct {
    int rows, cells, stages, strata, nested;
    const int *stage_step;   /* [stages + 1] bounds of each stage's steps */
    const int *stage_row;    /* [stages + 1] bounds of the rows that exit after it */
    const int *step_stratum; /* [steps] */
    const int *row_cell;     /* [rows] */
    const int *row_status;   /* [rows] 1 for an event */
    const int *cell_stratum; /* [cells] */
    const int *cell_sibling; /* [cells] the cluster's next cell, in a ring */
    const int *stratum_cell; /* [strata + 1] bounds of each stratum's cells */
    const int *stratum_stop; /* [strata] one past the stratum's last stage */
} fm_schedule;

/* One run of the recursion. The caller owns the arrays. Those from `before` on serve the
 * backward pass; if none will follow, they may all be NULL. */
typedef struct {
    const double *risk;        /* [rows] in: exp(linear predictor) */
    const double *cell_weight; /* [cells] in */
    const double *step_events; /* [steps] in: weighted count */
    double *jump;              /* [steps] out */
    double *exposure;          /* [rows] out: the cumulative baseline at the exit */
    double *before;            /* [steps] out: the cumulative baseline just before */
    double *slope;             /* [steps] out: -dD/dL, where read from a window */
    double *window;            /* [stages][3] out: start, distance and width of each window */
    double *row_spent;         /* [rows] out: the cell's spent hazard before the exit */
    int *stage_window;         /* [stages] out: the window that was read, or -1 */
} fm_recursion;

/* Derivatives of F = sum_k seed_k jump_k through the recursion, for several F. */
typedef struct {
    int columns;
    double *step;   /* [steps][columns] in: the seeds; out: dF/d jump in total */
    double *row;    /* [rows][columns] out: dF/d log risk */
    double *weight; /* [cells][columns] out: dF/d weight, at fixed step_events */
    double *theta;  /* [columns] out: dF/d theta */
} fm_adjoint;

/* The passes keep the pointers they are given until they are freed. */
typedef struct fm_forward fm_forward;
fm_forward *fm_forward_new(const fm_schedule *schedule, fm_family *family,
                           fm_recursion *recursion, enum fm_strategy strategy);
enum fm_status fm_forward_run(fm_forward *pass);
void fm_forward_free(fm_forward *pass);

typedef struct fm_backward fm_backward;
fm_backward *fm_backward_new(const fm_schedule *schedule, fm_family *family,
                             const fm_recursion *recursion, fm_adjoint *adjoint);
enum fm_status fm_backward_run(fm_backward *pass);
void fm_backward_free(fm_backward *pass);

#endif
