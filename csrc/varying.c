/* One sweep over the rows and the steps together, which keeps a running sum for each of the `rank`
 * parts of the risk scores. frailty_varying.h describes the arguments. */
#include <stddef.h>

#include "frailty_varying.h"

static void clear(int rank, double *running)
{
    for (int n = 0; n < rank; n++)
        running[n] = 0;
}

static inline void add(int rank, const double *restrict line, double by, double *restrict running)
{
    for (int n = 0; n < rank; n++)
        running[n] += by * line[n];
}

static inline double dot(int rank, const double *line, const double *running)
{
    double sum = 0;
    for (int n = 0; n < rank; n++)
        sum += line[n] * running[n];
    return sum;
}

void fm_varying_expose(int rows, const int *last, int strata, const int *bounds, int rank,
                       const double *by_row, const double *by_step, const double *jump,
                       double *running, double *out)
{
    int i = 0;
    for (int s = 0; s < strata; s++) {
        clear(rank, running);
        for (int k = bounds[s]; k < bounds[s + 1]; k++) {
            add(rank, by_step + (ptrdiff_t)k * rank, jump[k], running);
            for (; i < rows && last[i] == k + 1; i++)
                out[i] = dot(rank, by_row + (ptrdiff_t)i * rank, running);
        }
    }
}

void fm_varying_gather(int rows, const int *last, int strata, const int *bounds, int rank,
                       const double *by_row, const double *by_step, const double *value,
                       double *running, double *out)
{
    int i = rows - 1;
    for (int s = strata - 1; s >= 0; s--) {
        clear(rank, running);
        for (int k = bounds[s + 1] - 1; k >= bounds[s]; k--) {
            for (; i >= 0 && last[i] == k + 1; i--)
                add(rank, by_row + (ptrdiff_t)i * rank, value[i], running);
            out[k] = dot(rank, by_step + (ptrdiff_t)k * rank, running);
        }
    }
}
