"""A joint model's curves for given rows. The results' methods describe the arguments."""

from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Floats
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import joint_schema
from frailtymodels.plots._canvas import finish, panels, title
from frailtymodels.plots._curve_tables import (
    checked_end,
    cut_at_ends,
    draw_curves,
    is_steps,
    prediction_frames,
    stack,
    time_grid,
    y_limits,
)
from frailtymodels.plots._row_names import listed_names, name_rows
from frailtymodels.plots._style import curve_style
from frailtymodels.prediction.joint._curves import JointCurves, read_kinds
from frailtymodels.prediction.joint._quantities import Quantity, in_state
from frailtymodels.tables._joint import joint_labels
from frailtymodels.tables._labels import Labels

MOST_PANELS = 9
_MOST_TIMES = 400


def axis_title(fit: Fit, asked: Quantity, labels: Labels) -> str:
    """Return the words on the y axis for a quantity."""
    if asked.event is None:
        return "Survival"
    name = labels.name(joint_schema(fit).kind_names[asked.event])
    return f"Mean count of {name}" if asked.scale == "count" else f"Cumulative incidence of {name}"


def plotting_times(fit: Fit, end: float) -> Floats:
    """Return the times at which to draw. Steps stop with the follow-up."""
    last = min(end, fit.counts.last_time) if is_steps(fit) else end
    return time_grid(fit, np.array([last]), _MOST_TIMES)


def _named_rows(
    fit: Fit, data: Any, kind: str, user_labels: Any
) -> tuple[JointCurves, Labels, list[str], str | None]:
    """Return the rows' curves, the labels, the complete rows' names, and a title for those."""
    curves = JointCurves(fit, read_kinds(fit, data, kind == "cluster"), kind)
    listed = listed_names(user_labels)
    labels = joint_labels(fit, user_labels if listed is None else None)
    if not curves.complete.any():
        raise ValueError("data has no complete row to plot.")
    if listed is not None and len(listed) != len(curves.index):
        raise ValueError(f"There are {len(curves.index)} rows but {len(listed)} labels.")
    names, heading = name_rows(fit, data, kind, labels) if listed is None else (listed, None)
    return curves, labels, [names[k] for k in np.flatnonzero(curves.complete)], heading


def plot_rows(
    fit: Fit,
    asked: Quantity,
    data: Any,
    ax: Any,
    kind: str,
    end: float | None,
    alpha: float | None,
    user_labels: Any,
) -> Any:
    """Draw one quantity for each row of ``data``."""
    curves, labels, names, heading = _named_rows(fit, data, kind, user_labels)
    end = checked_end(fit, end)
    times = plotting_times(fit, end)
    frames = prediction_frames(curves.tabulate(asked, times, alpha))
    columns = {name: frame.to_numpy().T[curves.complete] for name, frame in frames.items()}
    tables = cut_at_ends(times, columns, np.full(len(names), end))
    (ax,) = panels(ax, 1)
    lines, drawn = draw_curves(ax, tables, is_steps(fit)), stack(tables, names)
    top = 1.02 if asked.scale == "survival" else y_limits(ax, drawn, null=0)[1]
    ax.set(xlim=(0, end), ylim=(0, top if asked.scale == "count" else min(top, 1.02)))
    shown = names * (len(names) > 1 or listed_names(user_labels) is not None)
    y = f"{axis_title(fit, asked, labels)} ({kind})"
    return finish(ax, labels.time(fit.schema), y, drawn, lines, shown, heading)


def stacking_order(fit: Fit) -> list[int]:
    """Return the states from the foot of a stacked plot up: the final ones, and the first last."""
    living = joint_schema(fit).states.living
    return [*np.flatnonzero(~living), *np.flatnonzero(living)[::-1]]


def draw_states(fit: Fit, ax: Any, times: Floats, chances: Floats, end: float) -> list[Any]:
    """Stack the states' chances, (states in stacking order, times), and return their bands."""
    edges, bands = np.vstack([0 * times, chances.cumsum(axis=0)]), []
    for k in range(len(chances)):
        is_first_state = k == len(chances) - 1
        color = "0.6" if is_first_state else curve_style((1, 0, 2, 4, 5, 6, 3, 7)[k], ax)["color"]
        style = {"color": color, "alpha": 0.2 if is_first_state else 0.55, "linewidth": 0}
        step = "post" if is_steps(fit) else None
        bands.append(ax.fill_between(times, edges[k], edges[k + 1], step=step, **style))
    ax.set(xlim=(0, end), ylim=(0, 1))
    return bands


def finish_panels(
    axes: list[Any],
    names: list[str],
    x: str,
    drawn: pd.DataFrame,
    handles: list[Any],
    keys: list[str],
) -> Any:
    """Title and label panels of stacked states, with one legend, and return the figure."""
    for k, (ax, name) in enumerate(zip(axes, names, strict=True)):
        if len(axes) > 1:
            title(ax, name)
        figure = finish(ax, x, "Probability", drawn, handles, keys * (k == 0))
    return figure


def panel_names(names: list[str], heading: str | None) -> list[str]:
    """Return a title for each panel, or refuse too many."""
    if len(names) > MOST_PANELS:
        raise ValueError(f"That needs {len(names)} panels, and a plot can show {MOST_PANELS}.")
    return [f"{heading}: {name}" if heading else name for name in names]


def plot_states(
    fit: Fit, data: Any, ax: Any, kind: str, end: float | None, user_labels: Any
) -> Any:
    """Draw the stacked chances of the states, in a panel for each row of ``data``."""
    curves, labels, names, heading = _named_rows(fit, data, kind, user_labels)
    schema, end, order = joint_schema(fit), checked_end(fit, end), stacking_order(fit)
    titles, times = panel_names(names, heading), plotting_times(fit, end)
    frames = [curves.tabulate(in_state(schema, state), times, None) for state in order]
    chances = np.array(frames)[..., curves.complete]  # (states, times, rows)
    states = [labels.name(schema.states.names[state]) for state in order]
    axes, tables = panels(ax, len(names)), []
    for k, panel in enumerate(axes):
        bands = draw_states(fit, panel, times, chances[..., k], end)
        keys = {"state": np.repeat(states, len(times)), "time": np.tile(times, len(states))}
        tables.append(pd.DataFrame(keys | {"estimate": chances[..., k].ravel()}))
    drawn = stack(tables, names)
    return finish_panels(axes, titles, labels.time(schema), drawn, bands[::-1], states[::-1])
