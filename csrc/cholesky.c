/* The sparse columns of the factor P = L D L', and of the inverse Z of P at the same entries. P
 * is symmetric, L is unit lower triangular and D is diagonal. Takahashi's recursion gives
 *
 *     Z_ij = [i = j] / D_j - sum_{k > j} Z_ik L_kj,   for i >= j.
 *
 * Below any of its rows, a column's entries are among those of that row's own column. So both
 * the factor and the recursion stay inside the pattern. A "packed" array is laid out as
 * fm_pattern says, with D in the place of L's diagonal. */
#include <stddef.h>

#include "frailty_effects.h"

/* Counts the entries in each column of the factor.
 * In: the strict lower triangle by rows, as start[nodes + 1] and column[start[nodes]];
 * mark[nodes] is scratch.
 * Out: parent[nodes], the elimination tree, and count[nodes], with the diagonal. Returns 0,
 * unfinished, once there are more than `most` entries below the diagonal. */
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

/* Lists the rows of the factor's first `lead` columns.
 * In: start, column, parent and mark as for fm_count_fill; next[lead], where each column
 * starts, which is used up.
 * Out: row[entries], ascending within each column. */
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

/* Returns the place that row 0 would have in a column of the dense square. */
static inline ptrdiff_t dense_column(const fm_pattern *p, int column)
{
    return p->start[p->lead] + (ptrdiff_t)(column - p->lead) * (p->nodes - p->lead) - p->lead;
}

/* Finds entries of the symmetric matrix in a packed array.
 * In: first[count] and second[count], the two nodes of each entry, either way round.
 * Out: place[count], or -1 for an entry outside the pattern. */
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

/* Eliminates the sparse columns.
 * In and out: the packed `matrix`. Its sparse columns become those of D and L, and its square
 * becomes their Schur complement. */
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

/* Runs Takahashi's recursion from the last sparse column to the first.
 * In: the packed `factor` from fm_factor_lead.
 * In and out: the packed `inverse`, whose square must hold Z already. */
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

/* Begins to solve P y = x, in place in x[nodes], with the sparse columns of the packed factor.
 * The caller then multiplies x[lead ..] by the square's inverse. */
void fm_solve_down(const fm_pattern *p, const double *factor, double *x)
{
    for (int j = 0; j < p->lead; j++) {
        const double own = x[j];
        for (int a = p->start[j] + 1; a < p->start[j + 1]; a++)
            x[p->row[a]] -= factor[a] * own;
        x[j] = own / factor[p->start[j]];
    }
}

/* Ends the solve that fm_solve_down began, so that x[nodes] holds y. */
void fm_solve_up(const fm_pattern *p, const double *factor, double *x)
{
    for (int j = p->lead - 1; j >= 0; j--) {
        double own = x[j];
        for (int a = p->start[j] + 1; a < p->start[j + 1]; a++)
            own -= factor[a] * x[p->row[a]];
        x[j] = own;
    }
}
