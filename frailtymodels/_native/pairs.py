"""Concordant pairs of rows."""

import numpy as np

from frailtymodels._utils._types import Bools, Floats, Ints

from .calls import doubles, integers, lib


def count_pairs(
    entry: Ints, leaving: Ints, status: Bools, rank: Ints, weight: Floats
) -> tuple[Floats, Floats]:
    """For each row, the weight of its concordant less its discordant partners, and of them all.

    A row is at risk in (entry, leaving], which are whole numbers. ``rank`` is dense, from 0.
    """
    rows, events = np.arange(len(rank)), np.flatnonzero(status)
    exits = 4 * leaving + np.where(status, lib.FM_FAILS, lib.FM_IS_CENSORED)
    keys = np.r_[4 * entry + lib.FM_ENTERS, exits, 4 * leaving[events] + lib.FM_IS_COMPARED]
    order, ranks = np.argsort(keys), int(rank.max()) + 1
    moves = len(order), integers(keys[order] % 4), integers(np.r_[rows, rows, events][order])
    trees, (net, pairs) = np.zeros(2 * ranks + 2), np.zeros((2, len(rank)))
    outputs = map(doubles, (trees, net, pairs))
    lib.fm_count_pairs(*moves, ranks, integers(rank), doubles(weight), *outputs)
    return net, pairs
