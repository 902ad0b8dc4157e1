"""The hazard ratio along a covariate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing, suggestion
from frailtymodels.data._values import sorted_levels
from frailtymodels.fit._fit import Fit
from frailtymodels.inference._contrasts import contrast
from frailtymodels.prediction._population import used_columns
from frailtymodels.tables._labels import Labels, variable_of
from frailtymodels.tables._terms import term_factors

from . import _canvas
from ._canvas import finish, guide, ink, panels, paper, plain_log_axis
from ._columns import fitted_column, is_number
from ._curve_plots import draw_curves, hold, limits, stack

_MOST_VALUES = 6  # of a number that is taken for a set of levels


def _partners(fit: Fit, variable: Any) -> list[str]:
    """The columns that share a term with the variable."""
    design = fit.schema.design
    known = list(dict.fromkeys(c for f in design.factors.values() for c in f.expression.columns))
    if not isinstance(variable, str) or variable not in known:
        raise ValueError(
            f"{variable!r} is not a covariate of the model.{suggestion(str(variable), known)} "
            f"It has {listing(known, 12) or 'none'}."
        )
    if _is_factor(fit, variable):
        raise ValueError(f"{variable!r} is a factor; plot_hazard_ratios shows its levels.")
    terms = (
        [name for code in codes for name in design.factors[code].expression.columns]
        for codes in term_factors(design).values()
    )
    return list(
        dict.fromkeys(c for term in terms if variable in term for c in term if c != variable)
    )


def _is_factor(fit: Fit, name: str) -> bool:
    factors = fit.schema.design.factors.values()
    return any(f.levels is not None and variable_of(f.expression) == name for f in factors)


def _typical(column: pd.Series, factor: bool) -> Any:
    """A value that occurs: the median, or the commonest level."""
    if is_number(column) and not factor:
        return np.quantile(column, 0.5, method="lower").item()
    return column.value_counts(sort=False).idxmax()


def _levels(column: pd.Series, factor: bool) -> tuple[list[Any], bool]:
    """Where to draw the curves, and whether these are all the column's values."""
    if is_number(column) and not factor and column.nunique() > _MOST_VALUES:
        return np.unique(np.quantile(column, [0.25, 0.5, 0.75], method="lower")).tolist(), False
    return sorted_levels(column)[1].tolist(), True


def _usual_span(column: pd.Series, null: float) -> tuple[float, float]:
    """Less the outermost row in a hundred at either end, if those outstretch all the rest."""
    values = np.sort(column.to_numpy(float))
    few = -(-len(values) // 100) * (len(values) >= 20)
    first, low, high, last = values[[0, few, -1 - few, -1]]
    most = high - low or np.inf
    return (
        first if low - first <= most else max(first, min(low, null)),
        last if last - high <= most else min(last, max(high, null)),
    )


def _finite(name: str, value: Any, shape: tuple[int, ...], what: str) -> Any:
    array = np.asarray(value)
    if array.shape != shape or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must be {what}; got {value!r}.")
    return array.tolist()


def plot_effect(
    fit: Fit,
    variable: str,
    reference: Any,
    by: Any,
    ax: Any,
    at: Any,
    span: Any,
    data: Any,
    alpha: float | None,
    rug: bool,
    given: Any,
) -> Any:
    labels, partners, at = Labels(given, fit), _partners(fit, variable), at or {}
    if not isinstance(at, Mapping):
        raise ValueError(f"at must be a dict of columns and values; got {at!r}.")
    for name in [*at, *([] if by is None else [by])]:
        if not isinstance(name, str) or name not in partners:
            raise ValueError(
                f"The effect of {variable!r} does not depend on {name!r} in this model."
                f"{suggestion(str(name), partners)} "
                f"It interacts with {listing(partners) or 'nothing'}."
            )
    if any(np.ndim(value) for name, value in at.items() if name != by):
        raise ValueError("at can hold several values only for the column named in by.")
    columns = {name: fitted_column(fit, name, data, "plot_effect") for name in used_columns(fit)}
    if not is_number(columns[variable]):
        raise ValueError(f"{variable!r} must hold numbers; it is {columns[variable].dtype}.")
    row = {name: _typical(column, _is_factor(fit, name)) for name, column in columns.items()} | {
        **at
    }
    if reference is not None:
        row[variable] = _finite("reference", reference, (), "one number")
    if span is not None:
        span = sorted(_finite("span", span, (2,), "two numbers"))
    levels, whole = _levels(columns[by], _is_factor(fit, by)) if by else ([None], False)
    if by in at:
        levels, whole = np.ravel(np.array(at[by], object)).tolist(), False

    tables, values, null = [], [], row[variable]
    for level in levels:
        values.append(columns[variable][columns[by] == level] if whole else columns[variable])
        low, high = span or _usual_span(values[-1], null)
        grid = np.union1d(np.linspace(low, high, 200), [null] * int(low <= null <= high))
        base = row | ({by: level} if by else {})
        sides = ({name: [v] * n for name, v in base.items()} for n in (len(grid), 1))
        found = contrast(
            fit, next(sides) | {variable: grid}, next(sides), 0.05 if alpha is None else alpha
        )
        found = found[["hazard_ratio", *["lower", "upper"] * (alpha is not None)]]
        tables.append(found.rename(columns={"hazard_ratio": "estimate"}))
        tables[-1].insert(0, "value", grid)

    (ax,) = panels(ax, 1)
    names = [labels.level(by, level) if by else "" for level in levels]
    lines, drawn = draw_curves(ax, tables, False, "value"), stack(tables, names)
    low, high = limits(ax, hold(lines, drawn), 1, log=True)
    guide(ax.axhline, 1)
    ax.plot([null], [1], "o", color=ink(ax), markerfacecolor=paper(ax), markersize=4.5, zorder=3)
    shown = drawn["value"].min(), drawn["value"].max()
    apart = whole and len(lines) <= 3
    rugs = zip(values, lines, strict=True) if apart else [(columns[variable], None)]
    for k, (marks, line) in enumerate(rugs if rug else ()):
        _canvas.rug(ax, marks[marks.between(*shown)], line.get_color() if line else None, k)
        low *= (low / high) ** 0.027
    ax.set(yscale="log", ylim=(low, high), xlim=span)
    plain_log_axis(ax.yaxis)
    held = ", ".join(labels.setting(name, row[name]) for name in partners if name != by)
    beyond = (
        0
        if span
        else int(sum((~each.between(*shown)).sum() for each in values[: None if whole else 1]))
    )
    remarks = [f"at {held}"] * bool(held)
    remarks += [f"{beyond:,} row{'s' * (beyond > 1)} beyond the axis"] * bool(beyond)
    x = labels.name(variable) + f" ({'; '.join(remarks)})" * bool(remarks)
    y = f"Hazard ratio against {labels.level(variable, float(f'{null:.6g}'))}"
    return finish(ax, x, y, drawn, lines, names * bool(by), by and labels.name(by))
