/* The integral over a unit's log frailty u, for likelihoods that have no closed form.
 *
 * Given u, with w = exp(u), a unit's log-likelihood is
 *
 *     N u - H w + the sum over its parts of weight * f(u; the part's inputs).
 *
 * If the frailty multiplies the hazard, a part is an event inside an interval. Its one input is
 * the cumulative hazard D over that interval, and f = log(1 - exp(-D w)).
 *
 * If u is added to log time, N = H = 0 and every row is a part. Its three inputs are the
 * standardised log times a and b of its ends, and the shape k. The chance of surviving to a is
 * exp(-G(a - k u)), where G is the cumulative hazard of a standard law.
 *
 * All the inputs form one vector: each unit's H, and then the parts' inputs, unit by unit. */
#ifndef FM_FRAILTY_UNITS_H
#define FM_FRAILTY_UNITS_H

enum fm_form { FM_ON_HAZARD, FM_ON_EXTREME, FM_ON_LOGISTIC, FM_ON_NORMAL };

/* What a part on log time says: no event by a; one at a; one by b; one between a and b. */
enum fm_outcome { FM_SURVIVED, FM_EXACT, FM_BEFORE, FM_BETWEEN };

typedef struct {
    int count, form;
    const double *events; /* [count] N, which need not be whole */
    const int *start;     /* [count + 1] each unit's first part */
    const double *weight; /* [parts] */
    const int *outcome;   /* [parts], on log time only */
    const double *input;
} fm_units;

/* The first three laws have the log density -distance(u) / variance, up to terms free of theta:
 * (u - mean)^2 / 2; exp(u) - 1 - u; and cosh(u) - 1. A variance of 0 is a point. */
enum fm_shape { FM_LAW_NORMAL, FM_LAW_GAMMA, FM_LAW_INVGAUSS, FM_LAW_TABLE };

/* The law of u in each of some integrals. */
typedef struct {
    int shape;
    const double *mean, *variance; /* [integrals]; for a table, rough guesses */
    double constant;               /* added to the log density; the normal's is found here */
    int panels, order;
    const double *ends;         /* [panels][2], ascending */
    const double *coefficients; /* [panels][order], of the log density in Chebyshev's basis */
    int hard[2];                /* whether the law stops short at the table's lower, upper end */
} fm_law;

enum fm_unit_moment {
    FM_UNIT_LOG, /* of the integral */
    FM_UNIT_MEAN, /* the posterior mean and variance of u */
    FM_UNIT_VARIANCE,
    FM_UNIT_DISTANCE, /* the same of the law's distance */
    FM_UNIT_DISTANCE_VARIANCE,
    FM_UNIT_MISSED, /* 1 if the rule missed its tolerance */
    FM_UNIT_MOMENTS
};

/* The posterior mean of the log-likelihood's slope in an input, and its covariances. */
enum fm_input_moment { FM_INPUT_SLOPE, FM_INPUT_WITH_U, FM_INPUT_WITH_DISTANCE, FM_INPUT_MOMENTS };

/* Integrates the units from .. to - 1, and fills their places in of_unit[count][FM_UNIT_MOMENTS]
 * and of_input[inputs][FM_INPUT_MOMENTS]. Unless `columns` is 0, it multiplies
 * change[inputs][columns] by the second derivatives of the log integral, into `product`.
 * Returns 0 if memory runs out. */
int fm_integrate_units(const fm_units *units, const fm_law *law, int from, int to,
                       double tolerance, double *of_unit, double *of_input, int columns,
                       const double *change, double *product);

/* Tabulates `count` posteriors: number k is of unit[k] under law k, or of no data if that is -1.
 * Fills u[count][points], ascending, and their probabilities. `points` is a multiple of 4. */
int fm_tabulate_units(const fm_units *units, const fm_law *law, int count, const int *unit,
                      int points, double *u, double *share);

#endif
