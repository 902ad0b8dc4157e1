"""Finds columns that were computed beforehand from their row's own time.

With the events in order of time, such a column, or its ratio to another, rises and falls only a
few times, which no mere predictor does. Censored rows are left out, so a column is still found if
it was computed before the rows were split.
"""

import math
import re

import numpy as np
from scipy import special

from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._survival import SurvivalData
from frailtymodels.formula._schema import Schema

_MOST_EVENTS = 2000  # the most that are read
_EVENTS_TO_SCREEN = 24  # events that rule out nearly every pair of columns
_PAIRS_AT_ONCE = 10_000
_LEAST_EVENTS = 15
_MOST_TURNS = 2  # between rising and falling, in a function of time
_GOLDEN_RATIO = 0.6180339887498949  # the fractional parts of its multiples have no period
_NOISE = 2e-5  # relative; a column may have been stored with six digits
_LOG_ODDS = math.log(1e12)  # against so orderly a column arising by chance


def spread_over(count: int, most: int) -> Ints:
    """Return the positions below ``count``, or ``most`` of them if there are more.

    They are spread evenly, but with no period that could fall in step with the order of the rows.
    """
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    within = np.arange(most) * _GOLDEN_RATIO % 1
    return edges[:-1] + (within * np.diff(edges)).astype(np.intp)


def columns_of_own_time(data: SurvivalData, schema: Schema) -> dict[str, str]:
    """Find the columns that are functions of their row's own time.

    The result maps the name of each to that of the column which multiplies it, or to "".
    """
    events = np.flatnonzero(data.status)
    events = events[spread_over(len(events), _MOST_EVENTS)]
    names, columns = _candidate_columns(data, schema, events)
    if not names or len(events) < _LEAST_EVENTS:
        return {}
    stop = data.time[events]
    start = None if data.start is None else data.start[events]
    clocks = [stop] if start is None or not start.any() else [stop, stop - start]

    # Column j is tried alone, then alone where it is not 0, then over each other column.
    count = len(names)
    divisors = np.vstack([np.ones(len(events)), columns != 0, columns])
    found: dict[int, int] = {}  # from a column to the one that multiplies it
    for clock in clocks:
        order = np.argsort(clock)
        for column, divisor in _promising_pairs(columns, divisors, order):
            other = divisor - count - 1  # negative if the column stands alone
            if column in found or other in found:
                continue
            rows = order[divisors[divisor, order] != 0]
            ratio = columns[column, rows] / divisors[divisor, rows]
            if not _is_function_of_time(ratio, clock[rows]):
                continue
            if start is None or not _is_known_in_advance(
                ratio, data, events[rows], by_stop=clock is stop
            ):
                found[column] = other
    return {names[j]: names[other] if other >= 0 else "" for j, other in sorted(found.items())}


def _candidate_columns(data: SurvivalData, schema: Schema, rows: Ints) -> tuple[list[str], Floats]:
    """Return the names and values, (columns, rows), of the covariates, slopes and offset.

    The numeric columns of the user's frame from which those and the strata were made come last.
    """
    columns = dict(zip(schema.design.names, data.exog.take(rows, axis=0).T, strict=True))
    if data.cells is not None:
        for term, cells in zip(schema.effects, data.cells.terms, strict=True):
            for k, name in enumerate(term.design.names, int(term.intercept)):
                columns.setdefault(name, cells.z[data.cells.of_row[rows], k])
    if schema.offset:
        columns[" + ".join(f"offset({each.title})" for each in schema.offset)] = data.offset[rows]
    # A transform such as center() hides a ratio, and strata() is no column of the design at all.
    response = set(re.findall(r"\w+", schema.response))
    for name, source in schema.kept.items():
        is_number = not isinstance(source, tuple) and source.dtype.kind in "bfiu"
        # A joint model keeps each kind's columns apart, so they are shorter than its rows.
        if name not in response and is_number and len(source) == len(data.time):
            columns.setdefault(name, np.asarray(source.take(rows), float))
    return list(columns), np.array(list(columns.values()))


def _promising_pairs(columns: Floats, divisors: Floats, order: Ints) -> list[tuple[int, int]]:
    """Return the pairs of a column and a divisor whose ratio is orderly in a few events.

    ``columns`` and ``divisors`` have the events on their last axis, and ``order`` sorts those by
    time. Without zeros a ratio is as orderly as its inverse, so only one is tried. Later columns
    come first, as those are more often the ones that were made from others.
    """
    count, usable = len(columns), divisors.take(order, axis=1) != 0
    available = usable.sum(axis=1)
    # The pairs to try, (divisors, columns).
    tried = np.ones((len(divisors), count), bool)
    has_zeros = available[1 : count + 1] < len(order)
    tried[1 : count + 1] = np.diag(has_zeros)
    later = np.arange(count) > np.arange(count)[:, None]
    tried[count + 1 :] = later | has_zeros | has_zeros[:, None]
    np.fill_diagonal(tried[count + 1 :], False)
    tried[available < _LEAST_EVENTS] = False
    all_divisors, all_columns = np.nonzero(tried)

    # Each divisor's usable events follow one another in ``places``, beginning at ``first``.
    places = np.flatnonzero(usable) % len(order)
    first = np.cumsum(available) - available
    pairs: list[tuple[int, int]] = []
    for begin in range(0, len(all_columns), _PAIRS_AT_ONCE):
        column = all_columns[begin : begin + _PAIRS_AT_ONCE]
        divisor = all_divisors[begin : begin + _PAIRS_AT_ONCE]
        evenly = (
            np.arange(_EVENTS_TO_SCREEN)[:, None]
            * (available[divisor] - 1)
            // (_EVENTS_TO_SCREEN - 1)
        )
        rows = order[places[first[divisor] + evenly]]
        ratio = columns[column, rows] / divisors[divisor, rows]
        direction = _directions(ratio)
        turns = (direction[1:] * direction[:-1] < 0).sum(axis=0)
        moves = np.abs(direction).sum(axis=0)
        # A step or two between long flats is orderly; a lone spike, as of a rare level, is not.
        orderly = (moves > 0) & (turns <= _MOST_TURNS) & (4 * turns <= moves)
        pairs += zip(column[orderly].tolist(), divisor[orderly].tolist(), strict=True)
    return sorted(pairs, key=lambda pair: (pair[1] > count, -pair[0]))


def _directions(values: Floats) -> Floats:
    """Return 1 for each rise along the first axis, -1 for each fall, and 0 for mere noise."""
    step = values[1:] - values[:-1]
    return np.sign(step) * (np.abs(step) > _NOISE * np.abs(values[1:]))


def _is_function_of_time(values: Floats, time: Floats) -> bool:
    """Say whether the values follow the sorted times with too few turns for it to be chance."""
    direction = _directions(values)
    moves = direction[direction != 0]
    turns = np.count_nonzero(moves[1:] != moves[:-1])
    if turns > _MOST_TURNS or direction[time[1:] == time[:-1]].any():
        return False
    level = np.cumsum(np.append(0, _directions(np.sort(values))), dtype=np.intp)
    # Compare the number of orders that the values can take with the number that are so orderly.
    log_orders = special.gammaln(len(values) + 1) - special.gammaln(np.bincount(level) + 1).sum()
    # Each level falls in one of the stretches between turns, and each turn falls somewhere.
    log_orderly = (level[-1] + 1) * math.log(turns + 1) + turns * math.log(len(values))
    return bool(log_orders - log_orderly > _LOG_ODDS)


def _is_known_in_advance(values: Floats, data: SurvivalData, rows: Ints, *, by_stop: bool) -> bool:
    """Say whether a function of the time that start-stop rows end tells nothing of that time.

    That is so if it is a function of their start too, or if it has one value at all the event
    times that a row spans, as when the rows were split wherever it changes.
    """
    assert data.start is not None
    start, stratum = data.start[rows], data.stratum[rows]
    by_start = np.argsort(start)
    if _is_function_of_time(values[by_start], start[by_start]):
        return True
    if not by_stop:
        return False
    ends = stratum + 1j * data.time[rows]  # complex numbers sort by stratum, then time
    order = np.argsort(ends)
    first_spanned = order[np.searchsorted(ends[order], stratum + 1j * start, side="right")]
    changes: Bools = _directions(np.array([values[first_spanned], values]))[0] != 0
    return not changes.any()
