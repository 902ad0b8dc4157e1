"""Counts tied events, and decides the order in which they are taken.

The random order is a hash of the data and the seed. So it does not change when the rows are
shuffled or the clusters relabelled.
"""

from typing import NamedTuple

import numpy as np

from frailtymodels._utils._sorting import dense_rank, sorted_order
from frailtymodels._utils._types import Floats, Ints, Seed
from frailtymodels.data._survival import SurvivalData


class TieCount(NamedTuple):
    """The extent of the ties among the events."""

    events: int  # events that share their time and stratum with another
    heaviness: float  # mean over events of (tied events - 1) / (rows at risk)


def count_ties(data: SurvivalData, rank: Ints) -> TieCount:
    """Measure the ties, given ``rank``, the dense rank of each row's time."""
    span = len(rank)
    if rank.max() + 1 == span:
        return TieCount(0, 0.0)
    key = data.stratum.astype(np.int64) * span + rank
    keys = np.sort(np.compress(data.status, key))
    if not np.any(keys[1:] == keys[:-1]):
        return TieCount(0, 0.0)
    events = len(keys)
    keys, tied = np.unique(keys[1:][keys[1:] == keys[:-1]], return_counts=True)
    tied += 1
    key.sort()
    at_risk = np.searchsorted(key, (keys // span + 1) * span) - np.searchsorted(key, keys)
    if data.start is not None:
        at_risk -= _not_yet_entered(data, data.start, rank, keys)
    heaviness = np.sum(tied * (tied - 1) / at_risk) / events
    return TieCount(int(tied.sum()), float(heaviness))


def _not_yet_entered(data: SurvivalData, start: Floats, rank: Ints, keys: Ints) -> Ints:
    """Count, for each key (stratum * rows + rank), its stratum's rows that have yet to enter."""
    span, times = len(rank), np.empty(rank.max() + 1)
    times[rank] = data.time
    late = np.flatnonzero(start > 0)
    late = late[sorted_order(start[late])]  # a search in order stays in the cache
    last_missed = np.searchsorted(times, start[late], side="right") - 1
    waiting = (data.stratum[late].astype(np.int64) * span + last_missed)[last_missed >= 0]
    waiting.sort()
    return np.searchsorted(waiting, (keys // span + 1) * span) - np.searchsorted(waiting, keys)


def tie_positions(data: SurvivalData, rank: Ints, ties: str, rng: Seed) -> Ints:
    """Return each row's turn among the rows with its time.

    Censored rows go last, except under the sequential rule, which keeps the order of the rows.
    """
    rows = len(rank)
    if ties == "sequential":
        return _turns(np.argsort(rank, kind="stable"), rank, np.empty(rows, np.int64))
    position = ~data.status * np.int64(rows - 1)
    if ties != "random" or rank.max() + 1 == rows:
        return position
    shared = np.bincount(np.compress(data.status, rank), minlength=rows) > 1
    tied = np.flatnonzero(data.status & shared.take(rank))
    if len(tied):
        tied = _canonical_order(data, rank, tied)
        seed = 0 if rng is None else int(np.random.default_rng(rng).integers(2**62))
        # Without the data in the seed, like data sets would all get one and the same luck.
        salt = _mix(_mix(rank[tied]).sum(keepdims=True) + np.uint64(seed))
        shuffle = _mix(np.arange(len(tied), dtype=np.uint64) + salt)
        _turns(tied[np.lexsort((shuffle, rank[tied]))], rank, position)
    return position


def _turns(order: Ints, rank: Ints, out: Ints) -> Ints:
    """Write into ``out`` the position of each row of ``order`` among those of its rank."""
    out[order] = np.arange(len(order)) - np.searchsorted(rank[order], rank[order])
    return out


def _mix(values: Ints) -> Ints:
    """Hash integers by SplitMix64's output function, which no NumPy release changes."""
    x = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _group_hash(group: Ints, hashes: Ints) -> Ints:
    """Return for each row a hash of its group's contents that ignores their order."""
    total = np.zeros(group.max() + 1, np.uint64)
    np.add.at(total, group, _mix(hashes))
    return total[group]


def _canonical_order(data: SurvivalData, rank: Ints, tied: Ints) -> Ints:
    """Sort the tied events by what the data say, not by row position or label.

    Covariates only separate events whose clusters have the same times and statuses.
    """
    outcome = _mix(2 * rank + data.status)
    if data.n_strata > 1:
        outcome = _mix(outcome + _group_hash(data.stratum, outcome))
    history = _mix(_group_hash(data.cluster, outcome)[tied] + outcome[tied])
    _, which, count = np.unique(history, return_inverse=True, return_counts=True)
    alike = np.zeros(data.n_clusters, bool)
    alike[data.cluster[tied[count[which] > 1]]] = True
    rows = np.flatnonzero(alike[data.cluster])
    if not len(rows):
        return tied[np.argsort(history)]

    own, whole = outcome.copy(), np.zeros_like(outcome)
    others = data.offset[rows], data.weights[data.cluster[rows]]
    for column in (
        *data.exog[rows].T,
        *others,
        *([] if data.start is None else [data.start[rows]]),
    ):
        ranks = _mix(dense_rank(column))
        # Salting by the column's contents makes the order of the columns irrelevant.
        own[rows] += _mix(ranks + _mix(ranks + outcome[rows]).sum())
    whole[rows] = _group_hash(data.cluster[rows], own[rows])
    # Clusters still alike are interchangeable; their code only keeps each one together.
    return tied[np.lexsort((own[tied], data.cluster[tied], whole[tied], history))]
