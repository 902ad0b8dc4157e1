/* How to call the cubature library's integrator, which is loaded at run time. */
#ifndef FM_INTEGRATOR_H
#define FM_INTEGRATOR_H

#include <stddef.h>

/* An integrand takes the dimension, the number of points, x[points][dimension], the caller's
 * data and the number of components, and fills out[points][components]. */
typedef int integrand_v(unsigned, size_t, const double *, void *, unsigned, double *);
/* The integrator takes the number of components, the integrand, its data, the dimension, the
 * lower and upper limits, the most evaluations, the absolute and relative tolerances and the
 * error norm. It fills value[components] and error[components], and returns 0 unless it failed. */
typedef int hcubature_v_function(unsigned, integrand_v *, void *, unsigned, const double *,
                                 const double *, size_t, double, double, int, double *,
                                 double *);

enum { ERROR_INDIVIDUAL = 0 }; /* cubature's error norm */

#endif
