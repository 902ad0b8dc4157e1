"""The formula's ``s()``: a natural cubic spline with a penalty on its roughness.

The knots lie at quantiles of the distinct values, and the curve sums to 0 over the fitted rows, as
with mgcv's ``bs="cr"``. With a factor ``by``, each level has such a curve and its own penalty. With
a number ``by``, the curve is that number's coefficient, and so is not centred.

A transform declares penalties by the key "penalties" of its state: a list with a dict for each,
which holds the ``label`` to follow the term's name, the ``first`` column and the ``matrix``.
"""

import numbers
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing
from frailtymodels._utils._natural_spline import basis, roughness
from frailtymodels._utils._types import Floats
from frailtymodels.data._limits import check_width
from frailtymodels.data._penalties import Penalty
from frailtymodels.data._values import sorted_levels

_FEWEST_KNOTS, _MOST_KNOTS = 3, 100


def s(*arguments: Any, **options: Any) -> NoReturn:
    """Stand for ``smooth_basis`` among a formula's names, where it is called with a state."""
    raise TypeError("s() has a meaning only in a formula.")


def smooth_basis(
    state: dict[str, Any], x: Any, *more: Any, k: Any = 10, by: Any = None, **unknown: Any
) -> Floats:
    """Return the columns of ``s(x, k=k, by=by)``, learning the knots if the state is empty."""
    if more:
        raise ValueError("s() takes one variable; write s(x, k=10, by=z) for its options")
    if unknown and unknown != {"bs": "cr"}:
        raise ValueError(f"s() has the options k and by, but not {listing(unknown)}")
    if _is_factor(x) or np.ndim(x) != 1:
        raise ValueError(
            "a smooth needs one column of numbers, not a factor. Write the factor as a term of its "
            "own, or as s(x, by=factor) for a curve at each of its levels"
        )
    values = np.asarray(x, float)
    if not np.isfinite(values).all():
        raise ValueError("its variable is not finite in every row")
    if not state:
        _learn(state, values, k, by)
    columns = basis(state["knots"], (values - state["lower"]) / state["span"]) @ state["coding"]
    if by is None:
        return columns
    if state["levels"] is None:
        return columns * np.asarray(by, float)[:, None]
    codes, present = sorted_levels(_column(by))
    if unseen := [level for level in present if level not in state["levels"]]:
        raise ValueError(f"by has the level {listing(unseen)}, which is not one of the fit's")
    level = np.array([state["levels"].index(each) for each in present])[codes]
    out = np.zeros((len(values), len(state["levels"]), columns.shape[1]))
    out[np.arange(len(values)), level] = columns
    return out.reshape(len(values), -1)


def _is_factor(value: Any) -> bool:
    """Say whether a value holds levels: text, booleans, categories, or what C() returns."""
    if hasattr(value, "contrast") or isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return True
    return np.asarray(value).dtype.kind not in "iuf"


def _column(factor: Any) -> pd.Series:
    return pd.Series(factor.values if hasattr(factor, "contrast") else factor)


def _learn(state: dict[str, Any], values: Floats, k: Any, by: Any) -> None:
    """Place the knots, which run from 0 to 1, and find the columns' coding and their penalties."""
    if not (isinstance(k, numbers.Integral) and _FEWEST_KNOTS <= int(k) <= _MOST_KNOTS):
        raise ValueError(
            f"k must be a whole number from {_FEWEST_KNOTS} to {_MOST_KNOTS}; got {k!r}"
        )
    distinct, levels = np.unique(values), None
    fewest, place = len(distinct), ""
    if by is not None and _is_factor(by):
        codes, found = sorted_levels(_column(by))
        levels = found.tolist()
        check_width(len(levels) * (_FEWEST_KNOTS - 1), len(values))
        counts = pd.Series(values).groupby(codes).nunique()
        fewest, place = int(counts.min()), f" where by is {listing([levels[counts.argmin()]])}"
    if fewest < _FEWEST_KNOTS:
        raise ValueError(
            f"a smooth needs at least {_FEWEST_KNOTS} distinct values, and its variable has "
            f"{fewest}{place}. Write it without s()"
        )
    count, lower, span = min(int(k), fewest), float(distinct[0]), float(np.ptp(distinct))
    check_width(count * len(levels or [None]), len(values))
    knots = np.quantile((distinct - lower) / span, np.linspace(0, 1, count))
    coding = np.eye(count)
    if by is None or levels is not None:
        mean = basis(knots, (values - lower) / span).mean(axis=0)
        coding = np.linalg.qr(mean[:, None], mode="complete")[0][:, 1:]
    matrix = coding.T @ roughness(knots) @ coding
    labels = [""] if levels is None else [f"[{level}]" for level in levels]
    penalties = [
        {"label": label, "first": j * len(matrix), "matrix": matrix}
        for j, label in enumerate(labels)
    ]
    state.update(knots=knots, lower=lower, span=span, coding=coding, levels=levels)
    state["penalties"] = penalties


def penalties_of_block(term: str, states: list[list[dict[str, Any]]], first: int) -> list[Penalty]:
    """Return the penalties of a block of columns, given the states of each factor's transforms."""
    declared = [each for own in states for state in own for each in state.get("penalties", [])]
    if declared and len(states) > 1:
        raise ValueError(
            f"{term} multiplies a smooth by another term. Write s(x, by=z), which has a curve for "
            "each level of a factor z, or makes the coefficient of a number z change with x."
        )
    return [
        Penalty(
            term=term + each["label"],
            columns=first + each["first"] + np.arange(len(each["matrix"])),
            matrix=each["matrix"],
        )
        for each in declared
    ]


def refuse_penalties_in(expressions: list[Any]) -> None:
    """Refuse a smooth among these expressions, which are not covariates."""
    for each in expressions:
        if any("penalties" in state for state in each.transforms or []):
            raise ValueError(
                f"{each.code} must be a term of its own among the covariates, not part of a random "
                "term, an offset or the strata."
            )
