/* A checked rule for the integral of exp(f(u)) over one log frailty u, for any smooth f with one
 * peak. The rule knows nothing of the likelihood or the law behind f.
 *
 * The nodes are u = mode + width * A sinh(t / A), for equally spaced t. Near the mode they are
 * evenly spread, and farther out they thin, so that the slow left tail of a gamma frailty costs
 * few of them. The trapezoid rule in t converges geometrically: halving the step squares its
 * error. The step is therefore halved until the rule agrees with its own every other node. */
#ifndef FM_QUADRATURE_H
#define FM_QUADRATURE_H

enum { FM_MOST_NODES = 4096 };

/* Fills height[count] with f at u[count]. `count` is a multiple of 4, to suit vector.h. A height
 * may be minus infinity, and NaN counts as that. */
typedef void fm_heights(const void *context, int count, const double *u, double *height);

/* A rule that fits one integrand. It holds 128 KB, so allocate one and use it again. */
typedef struct {
    int count;                   /* a multiple of 4; the nodes are in no particular order */
    double u[FM_MOST_NODES];     /* the nodes */
    double share[FM_MOST_NODES]; /* they sum to 1: the posterior mean of g is sum share g(u) */
    double log_integral;         /* NaN if no peak was found; there are then no nodes */
    double error;                /* the estimated relative error of the integral */
    double mode, width;
    double height[FM_MOST_NODES], stretch[FM_MOST_NODES]; /* f, and du / dt over the width */
} fm_rule;

/* Fills `rule`, and returns whether its error is within the relative `tolerance`, such as 1e-10.
 * `start` and `spread` are guesses of the mode and of the peak's standard deviation: the law's
 * own will do. The tails are followed until they are e^-32 of the peak. */
int fm_fit_rule(fm_heights *heights, const void *context, double start, double spread,
                double tolerance, fm_rule *rule);

/* Fills `rule` with the single node u, for a frailty that does not vary. `height` is the log
 * likelihood there. */
void fm_point_rule(double u, double height, fm_rule *rule);

#endif
