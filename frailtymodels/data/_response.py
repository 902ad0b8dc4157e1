"""How the rows enter the likelihood of their unit, given its log frailty u.

With exact or right-censored times, a unit's data reduce to its events N and its cumulative hazard
H, and its likelihood is exp(N u - H exp(u)). An event that is only known to lie in (lower, upper]
adds H(lower) to H, and the factor

    1 - exp(-exp(u) D),   where   D = H(upper) - H(lower).

A row's weight is the power to which its own factors are raised. If u is added to log time, nothing
reduces: each row keeps the standardised logs of its two ends, and the shape that multiplies u.

Whatever changes with the parameters is called an *input* of the integral: each unit's H, and after
those each interval's D, or each row's three values. Every input is a weighted sum of *terms*, and a
term is one row's cumulative hazard, or standardised log time, at one time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frailtymodels._native.units import BEFORE, BETWEEN, EXACT, SURVIVED, Units
from frailtymodels._utils._types import Bools, Floats, Ints

from ._survival import SurvivalData

_MOST_GRID_TIMES = 1000


class Terms(NamedTuple):
    """The terms of the inputs. Each adds ``share`` times its row's value at ``time``."""

    row: Ints
    time: Floats
    input: Ints  # the one to which it adds
    share: Floats


class Response(NamedTuple):
    """The units' likelihoods, and the recipe for their inputs."""

    units: Units
    unit_of_input: Ints  # (inputs,)
    terms: Terms
    exact: Ints  # the rows whose event has a known time


def row_weights(data: SurvivalData) -> Floats:
    """Return the power of each row's likelihood, which is 1 unless the user gave it."""
    return np.ones(len(data.time)) if data.row_weights is None else data.row_weights


def ends(data: SurvivalData) -> tuple[Floats, Floats]:
    """Return the last time at which each row had no event, and the time by which it had any."""
    return (data.time, data.time) if data.intervals is None else tuple(data.intervals)


def response_of(data: SurvivalData) -> Response:
    """Lay out the likelihood of these rows. A stratum without events has no hazard, and no term."""
    counted = np.isin(np.arange(data.n_strata), data.strata_with_events)[data.stratum]
    lower, upper = ends(data)
    exact = np.flatnonzero(data.status & (lower == upper))
    lay_out = _on_log_time if data.effects_on_log_time else _on_hazard
    return Response(*lay_out(data, counted, exact), exact)


def _joined(parts: list[tuple[Ints, Floats, Ints, Floats | float]]) -> Terms:
    """Join sets of terms, each given as rows, times, inputs and shares."""
    row, time, target, share = (
        np.concatenate(column)
        for column in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    )
    return Terms(row.astype(np.intc), time, target.astype(np.intc), share)


def _firsts(unit: Ints, units: int) -> Ints:
    """Return where each unit's parts begin, once they are sorted by unit, (units + 1,)."""
    return np.append(0, np.cumsum(np.bincount(unit, minlength=units))).astype(np.intc)


def _on_hazard(data: SurvivalData, counted: Bools, exact: Ints) -> tuple[Units, Ints, Terms]:
    """Lay out the units whose frailty multiplies the hazard."""
    (lower, upper), unit, weight = ends(data), data.unit, row_weights(data)
    units = len(data.unit_events)
    # Time 0 has a hazard only on a grid, where an event at 0 has a lower end below it.
    begun = lower >= 0 if lower.min() < 0 else lower > 0
    rows = np.flatnonzero(counted & begun)
    parts: list = [(rows, lower[rows], unit[rows], weight[rows])]
    if data.start is not None:
        late = np.flatnonzero(counted & (data.start > 0))
        # Under left truncation the hazard before entry makes a divisor, which is a further unit.
        shift, sign = (data.n_units, 1) if data.left_truncation else (0, -1)
        parts.append((late, data.start[late], unit[late] + shift, sign * weight[late]))

    wide = np.flatnonzero(lower < upper)
    wide = wide[np.argsort(unit[wide], kind="stable")]
    own = units + np.arange(len(wide))
    parts.append((wide, upper[wide], own, 1.0))
    parts.append((wide[begun[wide]], lower[wide[begun[wide]]], own[begun[wide]], -1.0))
    fixed = Units(
        log_time_law=None,
        events=np.bincount(unit[exact], weight[exact], units).astype(float),
        start=_firsts(unit[wide], units),
        weight=weight[wide],
        outcome=np.empty(0, np.intc),
    )
    return fixed, np.append(np.arange(units), unit[wide]).astype(np.intc), _joined(parts)


def _on_log_time(data: SurvivalData, counted: Bools, exact: Ints) -> tuple[Units, Ints, Terms]:
    """Lay out the units whose effect is added to log time."""
    (lower, upper), weight, units = ends(data), row_weights(data), data.n_units
    outcome = np.where(lower < upper, np.where(lower > 0, BETWEEN, BEFORE), SURVIVED)
    outcome[exact] = EXACT
    rows = np.flatnonzero(counted & (upper > 0))
    columns = [rows, lower[rows], upper[rows], outcome[rows], weight[rows]]
    if data.start is not None:  # the chance of surviving to entry is divided out
        late = np.flatnonzero(counted & (data.start > 0))
        entries = late, data.start[late], data.start[late], 0 * late + SURVIVED, -weight[late]
        columns = [np.append(*pair) for pair in zip(columns, entries, strict=True)]
    order = np.argsort(data.unit[columns[0]], kind="stable")
    rows, lower, upper, outcome, weight = (column[order] for column in columns)

    first, begun, unit = units + 3 * np.arange(len(rows)), lower > 0, data.unit[rows]
    parts: list = [
        (rows[begun], lower[begun], first[begun], 1.0),
        (rows, upper, first + 1, 1.0),
        # The shape is the rise of the standardised log time when time is multiplied by e.
        (rows, upper * np.e, first + 2, 1.0),
        (rows, upper, first + 2, -1.0),
    ]
    fixed = Units(
        log_time_law=data.log_time_law,
        events=np.zeros(units),
        start=_firsts(unit, units),
        weight=weight,
        outcome=outcome.astype(np.intc),
    )
    return fixed, np.append(np.arange(units), unit.repeat(3)).astype(np.intc), _joined(parts)


def grouped(data: SurvivalData) -> SurvivalData:
    """Return the rows with each event placed anywhere since the grid's time before its own."""
    if data.intervals is not None:
        raise ValueError(
            "ties='grouped' is for Surv(time, status). These rows give their own intervals, so "
            "leave `ties` out."
        )
    grid, place = np.unique(data.time, return_inverse=True)
    if len(grid) > _MOST_GRID_TIMES:
        raise ValueError(
            f"ties='grouped' is for a coarse grid of at most {_MOST_GRID_TIMES:,} times, but the "
            f"rows have {len(grid):,} distinct times. Use ties='efron', or give each row's own "
            "visits with Surv(lower, upper, type='interval2')."
        )
    before = np.append(-1.0 if grid[0] == 0 else 0.0, grid)[place]
    if data.start is not None:
        before = np.maximum(before, data.start)
    return replace(data, intervals=np.array([np.where(data.status, before, data.time), data.time]))
