/* The sparse columns of an LDL' factor, and of the inverse at the same entries.
 *
 * Below any of its rows, a column's entries are among those of that row's own column. So
 * both the factor and Takahashi's recursion for the inverse stay inside the pattern.
 */
#include <stddef.h>

#include "frailty_effects.h"

int fm_count_fill(int nodes, const int *start, const int *column, double most, int *parent,
                  int *mark, int *count)
{
    for (int k = 0; k < nodes; k++) {
        parent[k] = -1;
        mark[k] = k;
        count[k] = 1;
        for (int p = start[k]; p < start[k + 1]; p++) {
            for (int j = column[p]; mark[j] != k; j = parent[j]) {
                if (parent[j] < 0)
                    parent[j] = k;
                mark[j] = k;
                count[j]++;
                most--;
            }
        }
        if (most < 0)
            return 0;
    }
    return 1;
}

void fm_list_fill(int nodes, int lead, const int *start, const int *column, const int *parent,
                  int *mark, int *next, int *row)
{
    for (int k = 0; k < nodes; k++) {
        mark[k] = k;
        if (k < lead)
            row[next[k]++] = k;
        for (int p = start[k]; p < start[k + 1]; p++) {
            for (int j = column[p]; j < lead && mark[j] != k; j = parent[j]) {
                mark[j] = k;
                row[next[j]++] = k;
            }
        }
    }
}

/* For a column of the square: where its entry in row 0 would be. */
static inline ptrdiff_t dense_column(const fm_pattern *p, int column)
{
    return p->start[p->lead] + (ptrdiff_t)(column - p->lead) * (p->nodes - p->lead) - p->lead;
}

void fm_locate(const fm_pattern *p, int count, const int *first, const int *second, int *place)
{
    for (int k = 0; k < count; k++) {
        const int j = first[k] < second[k] ? first[k] : second[k];
        const int i = first[k] < second[k] ? second[k] : first[k];
        if (j >= p->lead) {
            place[k] = (int)(dense_column(p, j) + i);
            continue;
        }
        int low = p->start[j], high = p->start[j + 1] - 1;
        while (low < high) {
            const int middle = low + (high - low) / 2;
            if (p->row[middle] < i)
                low = middle + 1;
            else
                high = middle;
        }
        place[k] = p->row[low] == i ? low : -1;
    }
}

void fm_factor_lead(const fm_pattern *p, double *matrix)
{
    const int *row = p->row;
    for (int j = 0; j < p->lead; j++) {
        const int end = p->start[j + 1];
        const double scale = 1 / matrix[p->start[j]];
        for (int a = p->start[j] + 1; a < end; a++) {
            const double factor = matrix[a] * scale;
            if (row[a] >= p->lead) {
                const ptrdiff_t base = dense_column(p, row[a]);
                for (int b = a; b < end; b++)
                    matrix[base + row[b]] -= factor * matrix[b];
            } else {
                for (int b = a, at = p->start[row[a]]; b < end; b++, at++) {
                    while (row[at] != row[b])
                        at++;
                    matrix[at] -= factor * matrix[b];
                }
            }
            matrix[a] = factor;
        }
    }
}

void fm_invert_lead(const fm_pattern *p, const double *factor, double *inverse)
{
    const int *row = p->row;
    for (int j = p->lead - 1; j >= 0; j--) {
        const int first = p->start[j], end = p->start[j + 1];
        double diagonal = 1 / factor[first];
        for (int a = first + 1; a < end; a++)
            inverse[a] = 0;
        for (int a = first + 1; a < end; a++) {
            const int dense = row[a] >= p->lead;
            const ptrdiff_t base = dense ? dense_column(p, row[a]) : 0;
            ptrdiff_t at = dense ? base + row[a] : p->start[row[a]];
            double sum = inverse[a] - inverse[at] * factor[a];
            for (int b = a + 1; b < end; b++) {
                if (dense)
                    at = base + row[b];
                else
                    while (row[++at] != row[b])
                        ;
                const double entry = inverse[at];
                sum -= entry * factor[b];
                inverse[b] -= entry * factor[a];
            }
            inverse[a] = sum;
            diagonal -= sum * factor[a];
        }
        inverse[first] = diagonal;
    }
}

void fm_solve_down(const fm_pattern *p, const double *factor, double *x)
{
    for (int j = 0; j < p->lead; j++) {
        const double own = x[j];
        for (int a = p->start[j] + 1; a < p->start[j + 1]; a++)
            x[p->row[a]] -= factor[a] * own;
        x[j] = own / factor[p->start[j]];
    }
}

void fm_solve_up(const fm_pattern *p, const double *factor, double *x)
{
    for (int j = p->lead - 1; j >= 0; j--) {
        double own = x[j];
        for (int a = p->start[j] + 1; a < p->start[j + 1]; a++)
            own -= factor[a] * x[p->row[a]];
        x[j] = own;
    }
}
