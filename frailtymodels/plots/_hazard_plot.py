"""Plots of hazards, and of their ratios, against time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_choice
from frailtymodels._utils._types import Floats
from frailtymodels.data._new_rows import NewRows
from frailtymodels.fit._fit import Fit
from frailtymodels.prediction._curves import Prediction, read_rows
from frailtymodels.prediction._hazard import parametric_curve, predict_hazard
from frailtymodels.tables._labels import Labels

from ._canvas import finish, panels, plain_log_axis, reach, reference_line
from ._curve_tables import (
    band_starts,
    banded_from,
    checked_end,
    curve_ends,
    draw_curves,
    hold_in_view,
    prediction_frames,
    stack,
    time_grid,
    y_limits,
)
from ._row_names import listed_names, name_rows
from ._tail import tail_starts, without_wild_tails


def plot_hazard(
    fit: Fit,
    data: Any,
    ax: Any,
    kind: str,
    reference: Any,
    end: float | None,
    alpha: float | None,
    user_labels: Any,
) -> Any:
    """Draw the hazard of each row of ``data``, or its ratio to that of ``reference``.

    With no data, the baseline hazard of each stratum is drawn.
    """
    parametric_curve(fit)  # refuses a step baseline, which has no hazard to draw
    check_choice("kind", kind, ("marginal", "conditional", "cluster", "both"))
    labels, end = (
        Labels(user_labels if isinstance(user_labels, Mapping) else None, fit),
        checked_end(fit, end),
    )
    kinds = ["marginal", "conditional"] if kind == "both" else [kind]
    y = ("Hazard" if reference is None else "Hazard ratio") + f" ({kind})" * (kind != "both")
    if data is not None:
        rows = read_rows(fit, data, True, kind == "cluster")
        names, title = name_rows(fit, data, kind, labels)
    elif reference is None:
        rows, kinds, y = _baseline_rows(fit), ["conditional"], "Baseline hazard"
        names, title = labels.strata(fit.schema), labels.strata_title(fit.schema) or None
    else:
        raise ValueError("A hazard ratio needs `data`: the rows to compare with the reference.")
    if (listed := listed_names(user_labels)) is not None:
        names, title = listed, None
        if len(names) != len(rows.index):
            raise ValueError(f"There are {len(rows.index)} rows but {len(names)} labels.")
    elif len(names) == 1:
        names = [""]
    if not rows.complete.any():
        raise ValueError("data has no complete row to plot.")

    ends = curve_ends(fit, end)[rows.stratum]
    times, tables, shown = _hazard_times(fit, ends), [], []
    found = {each: predict_hazard(fit, rows, times, each, alpha, reference) for each in kinds}
    for k, last in zip(np.flatnonzero(rows.complete).tolist(), ends, strict=True):
        for each in kinds:
            tables.append(_row_table(found[each], k)[times <= last])
            shown.append(", ".join(filter(None, [names[k], each * (len(kinds) > 1)])))

    starts = band_starts(fit)[rows.stratum]
    if reference is not None:
        other = read_rows(fit, reference, True, kind == "cluster").stratum
        starts = np.maximum(starts, band_starts(fit)[other].max(initial=0))
    starts = np.repeat(starts, len(kinds))
    tables = banded_from(tables, starts)

    (ax,) = panels(ax, 1)
    earlier = ax.get_ylim()[1] if ax.lines else 0
    lines, drawn = draw_curves(ax, tables, False), stack(tables, shown)
    # A hazard that is infinite or wild near time 0 must not flatten the rest.
    since = np.maximum(starts, 0.01 * ends.max())
    since[since >= ends.max()] = 0
    later = [table[table["time"] >= time] for table, time in zip(tables, since, strict=True)]
    tails, ratio = np.repeat(tail_starts(fit, end)[rows.stratum], len(kinds)), reference is not None
    late = hold_in_view(lines, without_wild_tails(later, tails, null=ratio, log=ratio))
    if reference is None:
        bands = late.filter(["lower", "upper"])
        top = max(reach(np.append(0, late["estimate"]), bands)[1], earlier)
        ax.set_ylim(min(0, 1.1 * drawn["estimate"].min()), top)
    else:
        reference_line(ax.axhline, 1)
        ax.set_yscale("log")
        plain_log_axis(ax.yaxis)
        ax.set_ylim(y_limits(ax, late, 1, log=True))
    ax.set_xlim(0, end)
    return finish(ax, labels.time(fit.schema), y, drawn, lines, shown * any(shown), title)


def _baseline_rows(fit: Fit) -> NewRows:
    """Return a row for each stratum, with covariates and offset 0 and in no fitted cluster."""
    exog = np.zeros_like(fit.parameters.center)
    stratum = np.arange(len(exog))
    return NewRows(pd.Index(stratum), stratum >= 0, exog, 0.0 * stratum, stratum, 0 * stratum - 1)


def _hazard_times(fit: Fit, ends: Floats) -> Floats:
    """Return times after 0, where a hazard may be infinite, and on both sides of each jump."""
    times, knots = time_grid(fit, ends)[1:], parametric_curve(fit).breaks()
    return np.union1d(times, np.append(knots, knots * (1 + 1e-9)))


def _row_table(found: pd.DataFrame | Prediction, row: int) -> pd.DataFrame:
    """Return the curve of one row of the data, from the prediction for all of them."""
    columns = {name: frame.iloc[:, row] for name, frame in prediction_frames(found).items()}
    return pd.DataFrame(columns).reset_index()
