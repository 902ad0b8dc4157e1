"""Gives the ``tv()`` terms their functions of time and their columns, and checks both.

A smooth or a given function adds columns after x's own, which stays as the constant part. Periods
replace x's column by one for each period. The splines sum to 0 over the events, so beside a smooth
the constant part is the effect's mean over them.
"""

import ast
import numbers
from dataclasses import replace

import numpy as np

from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Bools, Floats
from frailtymodels.data._limits import check_width
from frailtymodels.data._survival import SurvivalData
from frailtymodels.data._varying import GivenFunction, Periods, TimeFunction, TimeSpline, Varying
from frailtymodels.formula._design import Block, Design

from ._declared import Declared

_FEWEST_KNOTS, _USUAL_KNOTS, _MOST_KNOTS = 3, 10, 100


def with_varying(
    data: SurvivalData, design: Design, declared: list[Declared]
) -> tuple[SurvivalData, Design]:
    """Return the rows and the design with the columns of the ``tv()`` terms."""
    if not declared:
        return data, design
    events = data.time[data.status]
    end = float(data.time.max() if data.intervals is None else data.intervals.max())
    wanted, functions = {each.covariate: each for each in declared}, list[TimeFunction]()
    blocks, names, entries, at = [], [], [], 0  # an entry is (old column, function, part)
    for block in design.blocks:
        own, at = range(at, at + block.width), at + block.width
        term = wanted.pop(block.term, None)
        function = None if term is None else _time_function(term, events, end)
        if not isinstance(function, Periods):
            blocks.append(block)
            names += [design.names[k] for k in own]
            entries += [(k, -1, 0) for k in own]
        if function is not None:
            _check_covariate(function, block, design, data.exog[:, own], data)
            labels = function.labels
            blocks += _repeated(block, function.term, len(labels))
            names += [f"{design.names[k]}:{label}" for k in own for label in labels]
            entries += [(k, len(functions), j) for k in own for j in range(len(labels))]
            functions.append(function)
    for term in wanted.values():
        raise ValueError(f"The strata absorb {term.covariate}, so {term.term} has no effect.")
    check_width(len(names), len(data.time))
    covariate, place, part = np.array(entries).T.copy()
    first = float(events[events > 0].min())
    varying = Varying(functions, place, part, covariate, first=first, end=end)
    exog = np.ascontiguousarray(data.exog[:, covariate])
    design = replace(design, blocks=blocks, names=names, varying=varying)
    return replace(data, exog=exog, varying=varying), design


def _repeated(block: Block, term: str, count: int) -> list[Block]:
    """Return blocks that hold each of this one's columns so many times."""
    if not block.contrasts:
        return [replace(block, term=term)] * count
    contrasts = {code: each.repeat(count, axis=1) for code, each in block.contrasts.items()}
    return [replace(block, term=term, contrasts=contrasts, width=block.width * count)]


def _time_function(term: Declared, events: Floats, end: float) -> TimeFunction:
    """Return the term's function of time, given the times of the events."""
    if term.cuts is not None:
        return _periods(term, events)
    if term.function is None:
        return _spline(term, events, end)
    function = GivenFunction(term.term, term.function, _label(term.function.code), end)
    values = function(events)[:, 0]
    if not (finite := np.isfinite(values)).all():
        raise ValueError(
            f"The function in {term.term} is not finite at the event time "
            f"{events[~finite].min():g}. Shift it, as in lambda t: np.log(t + 1)."
        )
    if np.ptp(values) <= 1e-10 * np.abs(values).max():
        raise ValueError(
            f"The function in {term.term} has the same value at every event time, so the effect "
            "cannot change. Choose another, or write the covariate without tv()."
        )
    return function


def _label(code: str) -> str:
    """Write a function as an expression in the time, such as ``np.log(t)``."""
    tree = ast.parse(code, mode="eval").body
    if not isinstance(tree, ast.Lambda):
        return f"{ast.unparse(tree)}(t)"
    body = ast.unparse(tree.body)
    return body if isinstance(tree.body, ast.Call | ast.Name) else f"({body})"


def _periods(term: Declared, events: Floats) -> Periods:
    """Check the cuts, and that each period has an event."""
    cuts = np.atleast_1d(np.asarray(term.cuts))
    usable = cuts.dtype.kind in "iuf" and cuts.ndim == 1 and len(cuts) and np.isfinite(cuts).all()
    if not (usable and np.all(np.diff(cuts.astype(float), prepend=0) > 0)):
        raise ValueError(f"In {term.term}, cuts must be rising times above 0, such as [90, 180].")
    check_width(len(cuts) + 1, len(events))
    periods = Periods(term.term, cuts.astype(float))
    if np.any(empty := ~periods(events).any(axis=0)):
        raise ValueError(
            f"{term.term} has no events in the period {periods.labels[empty.argmax()]}. The events "
            f"run from {events.min():g} to {events.max():g}; move or remove a cut."
        )
    return periods


def _spline(term: Declared, events: Floats, end: float) -> TimeSpline:
    """Place the knots at quantiles of the distinct event times."""
    k, distinct = _USUAL_KNOTS if term.k is None else term.k, np.unique(events)
    if not (isinstance(k, numbers.Integral) and _FEWEST_KNOTS <= int(k) <= _MOST_KNOTS):
        raise ValueError(
            f"In {term.term}, k must be a whole number from {_FEWEST_KNOTS} to {_MOST_KNOTS}."
        )
    if len(distinct) < _FEWEST_KNOTS:
        raise ValueError(
            f"{term.term} needs events at {_FEWEST_KNOTS} different times or more, and there are "
            f"{len(distinct)}. Use cuts=, or write the covariate without tv()."
        )
    knots = np.quantile(distinct, np.linspace(0, 1, min(int(k), len(distinct))))
    mean = TimeSpline(term.term, knots, np.eye(len(knots)), end)(events).mean(axis=0)
    return TimeSpline(term.term, knots, np.linalg.qr(mean[:, None], "complete")[0][:, 1:], end)


def _check_covariate(
    function: TimeFunction, block: Block, design: Design, exog: Floats, data: SurvivalData
) -> None:
    """Refuse a covariate of several columns, or one whose effect is infinite in some period."""
    if not block.contrasts and block.width > 1:
        raise ValueError(
            f"{function.term} needs one column of numbers or a factor, but {block.term} has "
            f"{block.width} columns. Write it beside tv() of the plain variable."
        )
    at_events, spans = exog[data.status], {"": np.ones(int(data.status.sum()), bool)}
    if isinstance(function, Periods):
        inside = function(data.time[data.status]).T > 0
        spans = {f" in the period {k}": v for k, v in zip(function.labels, inside, strict=True)}
    for place, within in spans.items():
        if lacking := _without_events(block, design, exog, at_events, within):
            advice = "Move or remove a cut" if place else "Write it without tv()"
            raise ValueError(
                f"{function.term} has no events{place} {lacking}, so the effect there has no "
                f"finite estimate. {advice}."
            )


def _without_events(
    block: Block, design: Design, exog: Floats, at_events: Floats, within: Bools
) -> str | None:
    """Describe the rows that have none of the events marked ``within``, if that separates them."""
    seen = at_events[within]
    for code, contrast in block.contrasts.items():
        for level, row in zip(design.factors[code].levels or [], contrast, strict=True):
            if not (seen == row).all(axis=1).any():
                return f"at the level {listing([level])}"
        return None
    if seen.max() == exog.min() < exog.max():
        return f"where {block.term} is above {exog.min():g}"
    if seen.min() == exog.max() > exog.min():
        return f"where {block.term} is below {exog.max():g}"
    return None
