/* Two Fenwick trees over the ranks: the rows at risk, and the events so far. Entry 0 is a
 * tree's total. */
#include "frailty_pairs.h"

static void add(double *tree, int ranks, int rank, double weight)
{
    tree[0] += weight;
    for (int k = rank + 1; k <= ranks; k += k & -k)
        tree[k] += weight;
}

static double below(const double *tree, int rank)
{
    double sum = 0;
    for (int k = rank; k > 0; k &= k - 1)
        sum += tree[k];
    return sum;
}

static double below_less_above(const double *tree, int rank)
{
    return below(tree, rank) + below(tree, rank + 1) - tree[0];
}

void fm_count_pairs(int moves, const int *move, const int *row, int ranks, const int *rank,
                    const double *weight, double *trees, double *net, double *pairs)
{
    double *at_risk = trees, *events = trees + ranks + 1;
    for (int m = 0; m < moves; m++) {
        const int i = row[m];
        if (move[m] == FM_IS_COMPARED) {
            net[i] += below_less_above(at_risk, rank[i]);
            pairs[i] += at_risk[0];
            add(events, ranks, rank[i], weight[i]);
            continue;
        }
        /* The events that a row outlasts are those at its exit less those at its entry. */
        const double sign = move[m] == FM_ENTERS ? 1 : -1;
        add(at_risk, ranks, rank[i], sign * weight[i]);
        net[i] += sign * below_less_above(events, rank[i]);
        pairs[i] -= sign * events[0];
    }
}
