"""The hazard ratio along a covariate, against one value of it, the origin.

With d(v) the row of the design at which the covariate is v and the others are held at typical
values, the curve is exp((d(v) - d(origin))' beta).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing, suggestion
from frailtymodels.data._values import sorted_levels
from frailtymodels.fit._accelerated import ratio_name
from frailtymodels.fit._fit import Fit
from frailtymodels.inference._contrasts import contrast
from frailtymodels.prediction._population import used_columns
from frailtymodels.tables._labels import Labels, variable_of
from frailtymodels.tables._terms import term_factors

from . import _canvas
from ._canvas import finish, panels, plain_log_axis, reference_line
from ._columns import fitted_column, is_number
from ._curve_tables import draw_curves, hold_in_view, stack, y_limits
from ._style import ink, paper

_MOST_VALUES = 6  # of a number that is taken for a set of levels


def _partners(fit: Fit, variable: Any) -> list[str]:
    """Check that the variable is a numeric covariate, and return those it interacts with."""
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
    """Say whether the model treats this column as categorical."""
    factors = fit.schema.design.factors.values()
    return any(f.levels is not None and variable_of(f.expression) == name for f in factors)


def _typical(column: pd.Series, factor: bool) -> Any:
    """Return a typical value that occurs in the column: its median, or commonest level."""
    if is_number(column) and not factor:
        return np.quantile(column, 0.5, method="lower").item()
    return column.value_counts(sort=False).idxmax()


def _curve_levels(column: pd.Series, factor: bool) -> tuple[list[Any], bool]:
    """Return the values of ``by`` that get a curve, and whether they are all that it has."""
    if is_number(column) and not factor and column.nunique() > _MOST_VALUES:
        return np.unique(np.quantile(column, [0.25, 0.5, 0.75], method="lower")).tolist(), False
    return sorted_levels(column)[1].tolist(), True


def _usual_span(column: pd.Series, origin: float) -> tuple[float, float]:
    """Return the column's range, less the outer 1% at an end where that outstretches the rest.

    An end that is cut short still reaches the origin.
    """
    values = np.sort(column.to_numpy(float))
    few = -(-len(values) // 100) * (len(values) >= 20)
    first, low, high, last = values[[0, few, -1 - few, -1]]
    most = high - low or np.inf
    return (
        first if low - first <= most else max(first, min(low, origin)),
        last if last - high <= most else min(last, max(high, origin)),
    )


def _checked_numbers(name: str, value: Any, shape: tuple[int, ...], what: str) -> Any:
    """Return the argument as finite numbers of this shape, or say ``what`` it must be."""
    array = np.asarray(value)
    if array.shape != shape or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must be {what}; got {value!r}.")
    return array.tolist()


def _ratio_table(
    fit: Fit, base: dict[str, Any], variable: str, grid: Any, alpha: float | None
) -> pd.DataFrame:
    """Return the hazard ratio against the row ``base`` as its variable runs along the grid."""
    moved = {name: [value] * len(grid) for name, value in base.items()} | {variable: grid}
    reference = {name: [value] for name, value in base.items()}
    found = contrast(fit, moved, reference, 0.05 if alpha is None else alpha)
    columns = ["hazard_ratio"] if alpha is None else ["hazard_ratio", "lower", "upper"]
    table = found[columns].rename(columns={"hazard_ratio": "estimate"})
    table.insert(0, "value", grid)
    return table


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
    user_labels: Any,
) -> Any:
    """Draw the hazard ratio along ``variable``, with a curve for each level of ``by``."""
    labels, partners, at = Labels(user_labels, fit), _partners(fit, variable), at or {}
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
    typical = {name: _typical(column, _is_factor(fit, name)) for name, column in columns.items()}
    row = {**typical, **at}
    if reference is not None:
        row[variable] = _checked_numbers("reference", reference, (), "one number")
    if span is not None:
        span = sorted(_checked_numbers("span", span, (2,), "two numbers"))
    levels, all_levels = _curve_levels(columns[by], _is_factor(fit, by)) if by else ([None], False)
    if by in at:
        levels, all_levels = np.ravel(np.array(at[by], object)).tolist(), False

    tables, values, origin = [], [], row[variable]
    for level in levels:
        values.append(columns[variable][columns[by] == level] if all_levels else columns[variable])
        low, high = span or _usual_span(values[-1], origin)
        grid = np.union1d(np.linspace(low, high, 200), [origin] * int(low <= origin <= high))
        base = row | ({by: level} if by else {})
        tables.append(_ratio_table(fit, base, variable, grid, alpha))

    (ax,) = panels(ax, 1)
    names = [labels.level(by, level) if by else "" for level in levels]
    lines, drawn = draw_curves(ax, tables, steps=False, x="value"), stack(tables, names)
    low, high = y_limits(ax, hold_in_view(lines, drawn), null=1, log=True)
    reference_line(ax.axhline, 1)
    ax.plot([origin], [1], "o", color=ink(ax), markerfacecolor=paper(ax), markersize=4.5, zorder=3)
    shown = drawn["value"].min(), drawn["value"].max()
    apart = all_levels and len(lines) <= 3
    rugs = zip(values, lines, strict=True) if apart else [(columns[variable], None)]
    for k, (marks, line) in enumerate(rugs if rug else ()):
        _canvas.rug(ax, marks[marks.between(*shown)], line.get_color() if line else None, k)
        low *= (low / high) ** 0.027  # room for this row of the rug
    ax.set(yscale="log", ylim=(low, high), xlim=span)
    plain_log_axis(ax.yaxis)
    held = ", ".join(labels.setting(name, row[name]) for name in partners if name != by)
    counted = values if all_levels else values[:1]  # otherwise every curve has all the rows
    beyond = 0 if span else int(sum((~each.between(*shown)).sum() for each in counted))
    remarks = [f"at {held}"] * bool(held)
    remarks += [f"{beyond:,} row{'s' * (beyond > 1)} beyond the axis"] * bool(beyond)
    x = labels.name(variable) + f" ({'; '.join(remarks)})" * bool(remarks)
    y = f"{ratio_name(fit).capitalize()} against {labels.level(variable, float(f'{origin:.6g}'))}"
    return finish(ax, x, y, drawn, lines, names * bool(by), by and labels.name(by))
