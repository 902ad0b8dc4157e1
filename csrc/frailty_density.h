/* A frailty law given by a table of the density of u = log w. */
#ifndef FM_FRAILTY_DENSITY_H
#define FM_FRAILTY_DENSITY_H

enum { FM_DENSITY_NODES = 16 };

/* Polynomials on ascending panels, as their values at the Gauss-Legendre nodes. Derivatives
 * in theta follow a point u as it moves, so that the ends of the support may move too. */
typedef struct {
    int panels;
    const double *node, *weight; /* [FM_DENSITY_NODES] the rule on [-1, 1] */
    const double *ends;          /* [panels][2] */
    const double *values; /* [panels][3][FM_DENSITY_NODES] log density, and two derivatives */
    double speed[2];      /* du / dtheta = speed[0] + speed[1] u */
    double acceleration[2];
    int open[2];      /* whether the law goes on below, and above, the table */
    double reach;     /* 1 / the largest w that matters to the variance, or 0 */
    double tolerance; /* the rounding to expect in the theta derivatives */
    /* Next to independence a law is too narrow to tabulate. Then the answers are those of a
     * table at theta - back, moved along their slopes, with the variance times shrink. */
    double back, shrink;
} fm_density;

/* Copies the table. Its log mass and that's two derivatives are divided out, and written to
 * log_mass[3]. An integral that the table does not reach is NaN. See fm_lognormal_new. */
fm_family *fm_density_new(double theta, const fm_density *density, void (*hcubature_v)(void),
                          double abstol, double reltol, int max_evaluations, double *log_mass);

#endif
