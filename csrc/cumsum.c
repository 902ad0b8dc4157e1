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
