/* Counts concordant pairs. A pair is an event i and a row j that outlasts it. Each of the two
 * gains the other's weight in `pairs`, and that weight times
 *
 *     sign(rank_i - rank_j)
 *
 * in `net`, where the rank orders the risk scores. One sweep through time keeps two Fenwick
 * trees over the ranks: the rows at risk, and the events so far. Entry 0 is a tree's total. */
#include "frailty_pairs.h"

/* Adds `weight` to tree[ranks + 1] at a rank from 0 to ranks - 1. */
static void add_at_rank(double *tree, int ranks, int rank, double weight)
{
    tree[0] += weight;
    for (int k = rank + 1; k <= ranks; k += k & -k)
        tree[k] += weight;
}

/* Returns the tree's weight at the ranks below `rank`. */
static double weight_below(const double *tree, int rank)
{
    double sum = 0;
    for (int k = rank; k > 0; k &= k - 1)
        sum += tree[k];
    return sum;
}

/* Returns the tree's weight below `rank`, less its weight above it. */
static double below_less_above(const double *tree, int rank)
{
    return weight_below(tree, rank) + weight_below(tree, rank + 1) - tree[0];
}

/* Sweeps through the moves.
 * In: move[moves] (enum fm_move) and row[moves], sorted by group, time and then kind of move;
 * rank[rows], from 0 to ranks - 1; weight[rows]; and trees[2 (ranks + 1)], zeroed scratch.
 * Out: adds to net[rows] and pairs[rows]. */
void fm_count_pairs(int moves, const int *move, const int *row, int ranks, const int *rank,
                    const double *weight, double *trees, double *net, double *pairs)
{
    double *at_risk = trees, *events = trees + ranks + 1;
    for (int m = 0; m < moves; m++) {
        const int i = row[m];
        if (move[m] == FM_IS_COMPARED) {
            net[i] += below_less_above(at_risk, rank[i]);
            pairs[i] += at_risk[0];
            add_at_rank(events, ranks, rank[i], weight[i]);
            continue;
        }
        /* The events that a row outlasts are those at its exit less those at its entry. */
        const double sign = move[m] == FM_ENTERS ? 1 : -1;
        add_at_rank(at_risk, ranks, rank[i], sign * weight[i]);
        net[i] += sign * below_less_above(events, rank[i]);
        pairs[i] -= sign * events[0];
    }
}

/* Weighs each row's partners in the blocks before its own.
 * In: block[rows], in which equal values are adjacent; rank[rows], from 0 to ranks - 1;
 * weight[rows]; and scratch[2 ranks + 1], zeroed.
 * Out: below[rows] and total[rows]. */
void fm_earlier_below(int rows, const int *block, int ranks, const int *rank,
                      const double *weight, double *scratch, double *below, double *total)
{
    double *tree = scratch, *at_rank = scratch + ranks + 1;
    for (int i = 0, added = 0; i < rows; i++) {
        for (; block[added] != block[i]; added++)
            if (weight[added] != 0) {
                add_at_rank(tree, ranks, rank[added], weight[added]);
                at_rank[rank[added]] += weight[added];
            }
        below[i] = weight_below(tree, rank[i]) + at_rank[rank[i]] / 2;
        total[i] = tree[0];
    }
}
