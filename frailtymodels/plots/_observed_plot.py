"""Observed curves under the model's, with the numbers at risk."""

import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_alpha
from frailtymodels._utils._types import Ints
from frailtymodels.data._values import sorted_levels
from frailtymodels.diagnostics._observed import at_risk, observed, seen_at_visits
from frailtymodels.diagnostics._observed_errors import (
    LogRank,
    log_rank,
    observed_band,
    warn_of_few_clusters,
)
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._stacked_recipe import ADVICE, stacks_kinds
from frailtymodels.tables._labels import Labels, show, variable_of
from frailtymodels.tables._paper import stated

from ._canvas import curve, finish, key, panels
from ._columns import fitted_column, is_number
from ._curve_tables import checked_end, is_steps, stack
from ._style import MOST_CURVES, VERBATIM, ink
from ._tail import tail_start, without_wild_tails

_MOST_VALUES = 8  # of a number that is taken for a set of levels
_PALE = {"linewidth": 3.0, "alpha": 0.35, "zorder": 1.8, "solid_joinstyle": "miter"}


def _split_column(
    column: pd.Series, name: str, factor: bool, labels: Labels
) -> tuple[Ints, list[str]]:
    """Return each row's level and the levels' names. A number with many is cut into thirds."""
    if is_number(column) and not factor and column.nunique() > _MOST_VALUES:
        cuts = np.unique([float(f"{q:.4g}") for q in np.quantile(column, [1 / 3, 2 / 3])])
        inner = [f">{show(a)} to {show(b)}" for a, b in itertools.pairwise(cuts)]
        names = [f"\u2264{show(cuts[0])}", *inner, f">{show(cuts[-1])}"]
        return cuts.searchsorted(column.to_numpy(float)), names
    codes, levels = sorted_levels(column)
    return codes, [labels.level(name, level) for level in levels]


def _row_groups(fit: Fit, by: dict[str, pd.Series], labels: Labels) -> tuple[list[Ints], list[str]]:
    """Return the rows and the name of each combination of levels that occurs."""
    factors = [f.expression for f in fit.schema.design.factors.values() if f.levels is not None]
    factor = {*map(variable_of, factors + fit.schema.strata)}
    parts = [_split_column(column, name, name in factor, labels) for name, column in by.items()]
    if not parts:
        return [np.arange(fit.counts.rows)], ["All"]
    cells, group = np.unique([codes for codes, _ in parts], axis=1, return_inverse=True)
    if cells.shape[1] > MOST_CURVES:
        raise ValueError(f"by makes {cells.shape[1]} groups; a plot can show {MOST_CURVES}.")
    names = [", ".join(own[k] for (_, own), k in zip(parts, cell, strict=True)) for cell in cells.T]
    return [np.flatnonzero(group.ravel() == k) for k in range(len(names))], names


def _draw_group(ax: Any, table: pd.DataFrame, model_has_steps: bool) -> Any:
    """Draw the curves and the band that a group's table has, and return the line that names it."""
    time, seen = table["time"].to_numpy(), table["observed"].to_numpy()
    band = table[["lower", "upper"]].to_numpy().T if "lower" in table else None
    if "model" not in table:
        return curve(ax, time, seen, band, steps=True, linewidth=1.4)
    line = curve(ax, time, table["model"].to_numpy(), steps=model_has_steps, linewidth=1.2)
    curve(ax, time, seen, band, steps=True, color=line.get_color(), **_PALE)
    return line


def _test_text(test: LogRank) -> str:
    return f"{'Robust log-rank' if test.robust else 'Log-rank'} {stated(test.pvalue)}"


def plot_observed(
    fit: Fit,
    by: Any,
    ax: Any,
    which: str | None,
    kind: str | None,
    data: Any,
    end: float | None,
    counts: bool,
    user_labels: Any,
    *,
    alpha: float | None = None,
    logrank: bool = False,
    with_model: bool = True,
) -> Any:
    """Draw each group's observed curve, wide and pale, under the model's curve for it."""
    from ._layout import adapt
    from ._risk_table import RiskTable

    if which != "survival" and stacks_kinds(fit):
        raise ValueError(
            f"These curves would mix the strata, or count events after death. {ADVICE} If the "
            "strata do hold different subjects, pass which='survival'."
        )
    by = [] if by is None else [by] if isinstance(by, str) else by
    if not isinstance(by, list | tuple) or not all(isinstance(name, str) for name in by):
        raise ValueError("by must be a column's name, or a list of names.")
    columns = {name: fitted_column(fit, name, data, "plot_observed") for name in by}
    labels, end = Labels(user_labels, fit, also=columns), checked_end(fit, end)
    own, (groups, names) = fit.rows("plot_observed").data, _row_groups(fit, columns, labels)
    test = log_rank(fit, groups) if logrank else None
    found = observed(fit, groups, which, kind, end)
    tables = [table if with_model else table.drop(columns="model") for table in found.tables]
    if alpha is not None:
        check_alpha(alpha)
        for k, (rows, table) in enumerate(zip(groups, tables, strict=True)):
            time, seen = table[["time", "observed"]].to_numpy().T
            tables[k] = table.assign(**observed_band(fit, rows, time, seen, found.which, alpha))
    if alpha is not None or (test and test.robust):
        warn_of_few_clusters(fit, groups)

    (ax,) = panels(ax, 1, height=4 + 0.17 * (len(groups) + 1) * counts)
    lines = [_draw_group(ax, table, is_steps(fit)) for table in tables]
    drawn, survival = stack(tables, names), found.which == "survival"
    shown = [name for name in ("observed", "model", "upper") if name in drawn]
    tails = [tail_start(own.time[rows]) for rows in groups]
    held = without_wild_tails(tables, tails, null=0, columns=shown)
    top = 1.02 if survival else 1.05 * held[shown].max(axis=None) or 1
    ax.set(xlim=(0, end), ylim=(0, top))

    handles, texts = lines * bool(by), names * bool(by)
    if with_model:
        color = ink(ax) if by else lines[0].get_color()
        handles += [key(color=color, **_PALE), key(color=color, linewidth=1.2)]
        model = "Model" if found.kind == "marginal" else "Model, at the fitted frailties"
        estimator = "Turnbull" if seen_at_visits(fit) else "Kaplan\u2013Meier"
        texts += [estimator if survival else "Observed", model]
    if test:
        handles.append(key(linestyle="none"))
        texts.append(_test_text(test))
        drawn.attrs["logrank"] = test._asdict()
    x, y = labels.time(fit.schema), "Survival" if survival else "Mean number of events"
    if counts:
        ax.set_xlabel(x, **VERBATIM)
        counters: list[Any] = [partial(at_risk, own, rows) for rows in groups]
        adapt(ax, RiskTable(ax, end, names if by else [""], counters, lines).place)
    return finish(ax, x, y, drawn, handles, texts, ", ".join(map(labels.name, by)) or None)
