/* Two sums over the rows of a matrix that NumPy cannot do in one pass:
 *
 *     running:   values[r] = sum of values[q] over the rows q <= r of r's segment,
 *     by group:  out[g] += sum of scale[r] values[source[r]] over the rows r of group g. */
#include <stddef.h>

#include "frailty.h"
#include "vector.h"

enum { LOOK_AHEAD = 24 }; /* rows; their groups and sources are scattered in memory */

/* Replaces values by their running sums, from each segment's last row if `reverse`.
 * In: bounds[segments + 1], ascending; segment s is the rows bounds[s] .. bounds[s + 1] - 1.
 * In and out: values[rows][columns], sorted by segment. */
void fm_segment_cumsum(int segments, const int *bounds, int columns, int reverse,
                       double *values)
{
    const ptrdiff_t stride = reverse ? -(ptrdiff_t)columns : columns;
    for (int s = 0; s < segments; s++) {
        const int length = bounds[s + 1] - bounds[s];
        if (length < 2)
            continue;
        double *line = values + (ptrdiff_t)(reverse ? bounds[s + 1] - 1 : bounds[s]) * columns;
        if (columns <= 4) { /* each sum can stay in a register */
            for (int c = 0; c < columns; c++) {
                double sum = line[c];
                for (int i = 1; i < length; i++)
                    line[i * stride + c] = sum += line[i * stride + c];
            }
            continue;
        }
        for (int i = 1; i < length; i++, line += stride)
            for (int c = 0; c < columns; c++)
                line[stride + c] += line[c];
    }
}

/* Does the work of fm_group_sum, inlined so that `columns` can be a constant. */
FM_INLINE void group_sum(int rows, int columns, const int *group, const int *source,
                         const double *scale, const double *values, double *restrict out)
{
    for (int row = 0; row < rows; row++) {
        const int ahead = row < rows - LOOK_AHEAD ? row + LOOK_AHEAD : row;
        FM_PREFETCH(out + (ptrdiff_t)group[ahead] * columns);
        if (source)
            FM_PREFETCH(values + (ptrdiff_t)source[ahead] * columns);
        const double *line = values + (ptrdiff_t)(source ? source[row] : row) * columns;
        const double factor = scale ? scale[row] : 1;
        double *sum = out + (ptrdiff_t)group[row] * columns;
        for (int c = 0; c < columns; c++)
            sum[c] += factor * line[c];
    }
}

/* Sums scaled lines of `values` by group.
 * In: group, source and scale, each [rows], in any order; values[lines][columns]. A NULL source
 * is the row itself, and a NULL scale is 1.
 * Out: adds to out[groups][columns], which must not overlap the inputs. */
FM_VECTORISED void fm_group_sum(int rows, int columns, const int *group, const int *source,
                                const double *scale, const double *values, double *out)
{
    /* The compiler unrolls a width that it knows. */
    if (columns == 1)
        group_sum(rows, 1, group, source, scale, values, out);
    else if (columns == 2)
        group_sum(rows, 2, group, source, scale, values, out);
    else if (columns == 3)
        group_sum(rows, 3, group, source, scale, values, out);
    else
        group_sum(rows, columns, group, source, scale, values, out);
}
