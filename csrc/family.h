/* What a frailty law must implement, and the defaults that it inherits. Symbols: frailty.h. */
#ifndef FM_FAMILY_H
#define FM_FAMILY_H

#include <stddef.h>

#include "chebyshev.h"
#include "frailty.h"

enum { FM_MOMENTS = FM_DMEAN + 1 }; /* the quantities that the recursion needs */

/* Work is counted in cheap evaluations; this many take some 50 ms. */
#define FM_WORK_PER_CALL 4e6

typedef struct fm_table fm_table;

/* Fills `out`, indexed by enum fm_quantity, at one event count and cumulative hazard. */
typedef void fm_point_function(fm_family *family, int events, double hazard, double *out);

/* A law embeds this as the first member of its own struct. */
struct fm_family {
    /* Required: all FM_QUANTITIES at one point. */
    fm_point_function *exact;
    /* Optional: the first FM_MOMENTS at one point, and the first `quantities` at
     * ascending hazards. By default both read tables of `exact`. */
    fm_point_function *moments;
    void (*nodes)(fm_family *family, int events, const double *hazard, int quantities,
                  double (*out)[FM_NODES]);
    /* Optional: frees what the law allocated. */
    void (*release)(fm_family *family);

    double theta;
    double reach;     /* psi is smooth for H > -reach */
    double shift;     /* tables run over log(H + shift) */
    double tolerance; /* relative error to allow in interpolation */
    int rough_in_theta; /* d psi / d theta may be much less smooth than psi */
    int first_order;    /* see fm_family_first_order */
    double work;        /* done since the present call from Python began */
    int inexact, out_of_memory;
    double prior[FM_QUANTITIES]; /* at N = H = 0, once its mean is not 0 */
    fm_table *table;
    fm_chebyshev basis;
};

/* A zeroed struct of `size` bytes with the defaults filled in, or NULL. */
fm_family *fm_family_new(size_t size, double theta, fm_point_function *exact);

/* Records a failed allocation, and fills out[FM_QUANTITIES] with NaN. */
void fm_family_fail(fm_family *family, double *out);

/* What a resumable call returns when it stops with `remaining` items to do. */
enum fm_status fm_family_status(const fm_family *family, int remaining);

/* Returns whether a resumable call should do more before it returns to Python. */
static inline int fm_family_may_go_on(const fm_family *family)
{
    return family->work < FM_WORK_PER_CALL && !family->out_of_memory;
}

#endif
