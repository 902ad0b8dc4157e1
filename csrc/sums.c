/* Sums that NumPy cannot do in one pass. */
#include <stddef.h>

#include "frailty.h"

void fm_segment_cumsum(int segments, const int *bounds, int columns, int reverse,
                       double *values)
{
    const ptrdiff_t stride = reverse ? -(ptrdiff_t)columns : columns;
    for (int s = 0; s < segments; s++) {
        const int length = bounds[s + 1] - bounds[s];
        if (length < 2)
            continue;
        double *line = values + (ptrdiff_t)(reverse ? bounds[s + 1] - 1 : bounds[s]) * columns;
        for (int i = 1; i < length; i++, line += stride)
            for (int c = 0; c < columns; c++)
                line[stride + c] += line[c];
    }
}

void fm_group_sum(int rows, int columns, const int *group, const double *scale,
                  const double *values, double *restrict out)
{
    for (int row = 0; row < rows; row++, values += columns) {
        double *sum = out + (ptrdiff_t)group[row] * columns;
        const double factor = scale ? scale[row] : 1;
        for (int c = 0; c < columns; c++)
            sum[c] += factor * values[c];
    }
}
