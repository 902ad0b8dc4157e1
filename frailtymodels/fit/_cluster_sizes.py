"""The test of whether the number of members of a cluster depends on its frailty.

It is the score test for the log of the size as one more covariate:

    z = sum(w x r) / sqrt(sum((w x r)^2)),

where a group has the weight w, and x is the part of its log size that the covariates do not
explain. Its residual r is its events less those expected given its data, which has mean 0 at any
size if the model holds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._survival import SurvivalData
from frailtymodels.estimation._estimate import RowFit
from frailtymodels.formula._schema import Schema

_CRITICAL_Z = 3.0  # p < 0.003
_LEAST_GROUPS = 10  # with fewer, z cannot reach that
#: A bias in the log baseline is harmless below this many standard errors, or below this size.
_HARMLESS_ERRORS, _HARMLESS_BIAS = 0.3, 0.02
_ENOUGH_BLOCKS = 10  # to estimate the score's variance from the independent blocks


class _Grouping(NamedTuple):
    """One way of grouping the rows, whose groups' members can be counted."""

    name: str  # empty for the clusters of a model with one frailty
    of_unit: Ints  # (units,), each unit's group
    of_row: Ints  # (rows,), each row's group
    members: Bools | None  # marks one row of each member; None if every row is a member


def informative_sizes(data: SurvivalData, schema: Schema, fitted: RowFit) -> dict[str, float]:
    """Return the test's z for each grouping in which it is significant and the bias matters."""
    if fitted.unit_expected is None:
        return {}
    found = {}
    for name, of_unit, group, members in _groupings(data, schema):
        count = int(of_unit.max()) + 1
        size = np.bincount(group if members is None else group[members], minlength=count)
        seen = size > 0
        if np.count_nonzero(seen) < _LEAST_GROUPS or size[seen].min() == size.max():
            continue
        events = np.bincount(of_unit, data.unit_events[: data.n_units])
        block = np.zeros(count, np.intp)
        block[of_unit] = of_unit if data.cells is None else data.cells.cluster
        totals = group_sum(group, count, data.exog, None if members is None else members * 1.0)
        z = _score_test(
            size=size[seen],
            events=events[seen],
            residual=(events - np.bincount(of_unit, fitted.unit_expected))[seen],
            covariates=totals[seen] / size[seen, None],
            block=block[seen],
            block_weights=data.weights,
        )
        if z:
            found[name] = z
    return found


def members_enter_late(data: SurvivalData) -> bool:
    """Say whether a tenth or more of the rows start late, and not as another row stops."""
    if data.start is None or data.left_truncation:
        return False
    late = (data.start > data.start.min()) & ~_continues_another(data, data.unit)
    return bool(late.mean() >= 0.1)


def _score_test(
    *,
    size: Ints,
    events: Floats,
    residual: Floats,
    covariates: Floats,
    block: Ints,
    block_weights: Floats,
) -> float:
    """Return the z for these groups, or 0 if there is nothing to warn of.

    ``size``, ``events``, ``residual`` and ``block`` are (groups,), and ``covariates`` holds the
    groups' means, (groups, covariates). ``block`` numbers each group's independent block.
    """
    weight = block_weights[block]
    mean_square = residual @ residual / len(size)
    if not (0 < mean_square < np.inf and events.any()):
        return 0.0
    # A residual's variance is about E / (1 + E v), for E expected events and a frailty variance v.
    expected = size * (events.sum() / size.sum())
    frailty_variance = max(1 / mean_square - len(size) / events.sum(), 0.0)
    information = weight * expected / (1 + expected * frailty_variance)

    # Only the part of the size that the covariates do not explain can be told from their effects.
    log_size = np.log(size)
    log_size -= information @ log_size / information.sum()
    excess = log_size
    if 0 < 4 * covariates.shape[1] <= len(size):
        excess = _regression_residuals(log_size, covariates, information)
    if not information @ excess**2 > 1e-6 * (information @ log_size**2):
        return 0.0

    scores = weight * excess * residual
    score_variance = scores @ scores
    if _ENOUGH_BLOCKS <= len(block_weights) < len(size):  # the groups of a block are dependent
        by_block = np.bincount(block, scores)
        score_variance = max(score_variance, by_block @ by_block)
    if not scores.sum() ** 2 > _CRITICAL_Z**2 * score_variance:
        return 0.0

    # The fit weighs groups by their information, where a new group is any of them alike.
    slope = scores.sum() / (information @ excess**2)
    bias = abs(slope * np.average(excess, weights=weight))
    error = np.sqrt(weight @ information) / information.sum()
    if bias < max(_HARMLESS_ERRORS * error, _HARMLESS_BIAS):
        return 0.0
    return float(scores.sum() / np.sqrt(score_variance))


def _regression_residuals(values: Floats, covariates: Floats, weight: Floats) -> Floats:
    """Return the residuals of centred values from a weighted regression on the covariates."""
    centred = covariates - weight @ covariates / weight.sum()
    weighted = centred.T * weight
    gram = weighted @ centred
    # A column that is the same in every group is left with rounding errors, which this ignores.
    floor = 1e-20 * weight.sum() * covariates[0] ** 2 + 1e-300
    gram[np.diag_indices(len(gram))] += 1e-9 * gram.diagonal() + floor
    return values - centred @ np.linalg.solve(gram, weighted @ values)


def _groupings(data: SurvivalData, schema: Schema) -> Iterator[_Grouping]:
    """Yield each grouping that has an intercept and whose members can be counted."""
    if data.cells is None:
        groupings = [("", np.arange(data.n_clusters), data.cluster)]
        finest = data.cluster
    else:
        cells = data.cells
        groupings = [
            (term.group, own.level, own.level[cells.of_row].astype(np.intc, copy=False))
            for term, own in zip(schema.effects, cells.terms, strict=True)
            if term.intercept and own.related is None
        ]
        finest = cells.levels(int(np.argmax([term.n_levels for term in cells.terms])))
    if data.start is None and len(groupings) == 1 and np.ptp(np.bincount(groupings[0][2])) == 0:
        return  # the groups are all of one size

    first_rows = _first_rows(data, finest)
    if _groups_are_subjects(data, finest, first_rows):
        # A subject's number of rows is an outcome. The groups above it count their subjects.
        first_row = np.zeros(int(finest.max()) + 1, np.intp)
        backwards = np.arange(len(finest))[::-1]
        first_row[finest[backwards]] = backwards
        members = np.zeros(len(finest), bool)
        members[first_row[finest]] = True
        for name, of_unit, group in groupings:
            if np.array_equal(group[first_row[finest]], group):
                yield _Grouping(name, of_unit=of_unit, of_row=group, members=members)
    elif data.start is None or data.left_truncation:
        for name, of_unit, group in groupings:
            yield _Grouping(name, of_unit=of_unit, of_row=group, members=None)
    elif first_rows is not None:
        for name, of_unit, group in groupings:
            yield _Grouping(name, of_unit=of_unit, of_row=group, members=first_rows)


def _first_rows(data: SurvivalData, group: Ints) -> Bools | None:
    """Mark the start-stop rows that continue no other, or return None if that is unclear."""
    if data.start is None or data.left_truncation:
        return None
    at_origin = data.start == data.start.min()
    if np.count_nonzero(np.bincount(group[at_origin])) >= 0.9 * (group.max() + 1):
        return at_origin
    # With delayed entry, a row that starts as another stops may be a spell or a new member.
    continues = _continues_another(data, group)
    return ~continues if continues.mean() < 0.1 else None


def _continues_another(data: SurvivalData, group: Ints) -> Bools:
    """Mark the start-stop rows that start as a row of the same group stops."""
    # Shifting each group to a stretch of time of its own lets one look-up serve them all.
    shift = group * (2 * data.time.max())
    return pd.Index(shift + data.start).isin(shift + data.time)


def _groups_are_subjects(data: SurvivalData, group: Ints, first_rows: Bools | None) -> bool:
    """Say whether each group looks like one subject, whose rows are recurrences or spells."""
    if data.left_truncation:
        return False
    if data.start is not None and _never_overlap(data.start, data.time, group):
        return True
    spells = np.bincount(group, first_rows)
    censored = (spells - np.bincount(group, data.status)).astype(np.intp)
    # Gap times recur until one is censored, or one of each kind of event; but a study may record
    # only so many.
    uncapped = censored[spells < spells.max()]
    if not len(uncapped):
        return False
    frequency = np.bincount(np.maximum(uncapped, 0))
    usual = int(frequency.argmax())
    if usual == 0 or frequency[usual] <= 0.5 * len(uncapped):
        return False
    longer = censored[spells > usual]
    return bool(np.count_nonzero(longer > usual) <= 0.1 * len(longer))


def _never_overlap(start: Floats, stop: Floats, group: Ints) -> bool:
    """Say whether nearly every group of several rows has no more time at risk than it spans."""
    rows = np.bincount(group)
    first, last = np.full(len(rows), np.inf), np.zeros(len(rows))
    np.minimum.at(first, group, start)
    np.maximum.at(last, group, stop)
    overlaps = np.bincount(group, stop - start) > (last - first) * (1 + 1e-9)
    return bool(np.count_nonzero(overlaps[rows > 1]) <= 0.05 * np.count_nonzero(rows > 1))
