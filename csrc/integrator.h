/* How to call the cubature library's integrator, which is loaded at run time. */
#ifndef FM_INTEGRATOR_H
#define FM_INTEGRATOR_H

#include <stddef.h>

typedef int integrand_v(unsigned, size_t, const double *, void *, unsigned, double *);
typedef int hcubature_v_function(unsigned, integrand_v *, void *, unsigned, const double *,
                                 const double *, size_t, double, double, int, double *,
                                 double *);

enum { ERROR_INDIVIDUAL = 0 }; /* cubature's error norm */

#endif
