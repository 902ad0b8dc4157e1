/* Sums that NumPy cannot do in one pass. */
#include <stddef.h>

#include "chebyshev.h"
#include "frailty.h"

enum { LOOK_AHEAD = 24 }; /* rows; their groups and sources are scattered in memory */

void fm_segment_cumsum(int segments, const int *bounds, int columns, int reverse,
                       double *values)
{
    const ptrdiff_t stride = reverse ? -(ptrdiff_t)columns : columns;
    for (int s = 0; s < segments; s++) {
        const int length = bounds[s + 1] - bounds[s];
        if (length < 2)
            continue;
        double *line = values + (ptrdiff_t)(reverse ? bounds[s + 1] - 1 : bounds[s]) * columns;
        if (columns == 1) { /* the sum can stay in a register */
            double sum = line[0];
            for (int i = 1; i < length; i++)
                line[i * stride] = sum += line[i * stride];
            continue;
        }
        for (int i = 1; i < length; i++, line += stride)
            for (int c = 0; c < columns; c++)
                line[stride + c] += line[c];
    }
}

void fm_group_sum(int rows, int columns, const int *group, const int *source,
                  const double *scale, const double *values, double *restrict out)
{
    for (int row = 0; row < rows; row++) {
        if (row < rows - LOOK_AHEAD) {
            FM_PREFETCH(out + (ptrdiff_t)group[row + LOOK_AHEAD] * columns);
            if (source)
                FM_PREFETCH(values + (ptrdiff_t)source[row + LOOK_AHEAD] * columns);
        }
        const double *line = values + (ptrdiff_t)(source ? source[row] : row) * columns;
        const double factor = scale ? scale[row] : 1;
        double *sum = out + (ptrdiff_t)group[row] * columns;
        for (int c = 0; c < columns; c++)
            sum[c] += factor * line[c];
    }
}
