"""Counts the concordant pairs of rows. See csrc/pairs.c.

A pair is an event and a row that outlasts it. It is concordant if the event has the higher
risk.
"""

import numpy as np

from frailtymodels._utils._types import Bools, Floats, Ints

from .calls import doubles, integers, lib


def count_pairs(
    entry: Ints, leaving: Ints, status: Bools, rank: Ints, weight: Floats
) -> tuple[Floats, Floats]:
    """Return each row's weight of concordant less discordant partners, and of all its partners.

    Every array is (rows,). A row is at risk in (entry, leaving], which are whole numbers.
    ``rank`` orders the risks, from 0 and without gaps.
    """
    rows, events = np.arange(len(rank)), np.flatnonzero(status)
    # Every row enters and exits, and an event is also compared. The key of such a move is four
    # times its time plus its kind, so that one sort orders the moves by both.
    entry_keys = 4 * entry + lib.FM_ENTERS
    exit_keys = 4 * leaving + np.where(status, lib.FM_FAILS, lib.FM_IS_CENSORED)
    comparison_keys = 4 * leaving[events] + lib.FM_IS_COMPARED
    keys = np.r_[entry_keys, exit_keys, comparison_keys]
    order = np.argsort(keys)
    move_kind = integers(keys[order] % 4)
    move_row = integers(np.r_[rows, rows, events][order])

    ranks = int(rank.max()) + 1
    trees = np.zeros(2 * ranks + 2)
    net, pairs = np.zeros((2, len(rank)))
    arrays = map(doubles, (weight, trees, net, pairs))
    lib.fm_count_pairs(len(order), move_kind, move_row, ranks, integers(rank), *arrays)
    return net, pairs


def earlier_below(block: Ints, rank: Ints, weight: Floats) -> Floats:
    """Weigh the rows in the blocks before each row's own. Every argument is (rows,).

    The result, (2, rows), holds the weight of those with a lower rank, in which an equal rank
    counts half, and then the weight of them all. The rows of a block must be adjacent.
    """
    ranks, out = int(rank.max(initial=0)) + 1, np.empty((2, len(rank)))
    arrays = map(doubles, (weight, np.zeros(2 * ranks + 1), *out))
    lib.fm_earlier_below(len(rank), integers(block), ranks, integers(rank), *arrays)
    return out
