/* Counting the concordant pairs of rows. */
#ifndef FM_FRAILTY_PAIRS_H
#define FM_FRAILTY_PAIRS_H

/* What happens to a row, in the order in which these are taken at one time. */
enum fm_move { FM_FAILS, FM_IS_COMPARED, FM_IS_CENSORED, FM_ENTERS };

/* Takes the moves, sorted by group and time. A pair is an event and a row that outlasts it.
 * Adds to `pairs` the weight of each row's partners, and to `net` that of its concordant less
 * its discordant ones. `rank` is the row's risk, from 0 to ranks - 1. `trees` holds
 * 2 (ranks + 1) zeros. */
void fm_count_pairs(int moves, const int *move, const int *row, int ranks, const int *rank,
                    const double *weight, double *trees, double *net, double *pairs);

/* Takes rows that come in blocks. Sets `total` to the weight of the rows in the blocks before each
 * row's own, and `below` to that of those with a lower rank, in which an equal rank counts half.
 * `scratch` holds 2 ranks + 1 zeros. */
void fm_earlier_below(int rows, const int *block, int ranks, const int *rank,
                      const double *weight, double *scratch, double *below, double *total);

#endif
