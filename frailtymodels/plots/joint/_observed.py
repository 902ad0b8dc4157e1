"""A joint model's curves, over those observed in the same subjects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_alpha, check_choice, listing, silenced, suggestion
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.diagnostics._observed_errors import LogRank, log_rank, warn_of_few_clusters
from frailtymodels.diagnostics._observed_kinds import expected_curve, observed_band, observed_curve
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._groups import innermost, like_gap_times
from frailtymodels.fit._kinds import joint_schema, kind_fit
from frailtymodels.formula._schema import keep_rows
from frailtymodels.formula.joint._stack import holds_frames
from frailtymodels.plots._canvas import curve, finish, key, panels, title
from frailtymodels.plots._columns import fitted_column
from frailtymodels.plots._curve_tables import checked_end, is_steps, stack
from frailtymodels.plots._observed_plot import _split_column, _test_text
from frailtymodels.plots._style import MOST_CURVES, ink
from frailtymodels.plots._tail import tail_start
from frailtymodels.prediction._population import _first_rows, used_columns
from frailtymodels.prediction.joint._curves import JointCurves
from frailtymodels.prediction.joint._quantities import Quantity, in_state, quantity
from frailtymodels.prediction.joint._standardize import curves_at, leading_kind, subjects
from frailtymodels.tables._joint import joint_labels
from frailtymodels.tables._labels import Labels

from . import _curves

_MOST_SUBJECTS = 400  # whose curves stand for those of a larger group
_PALE = {"linewidth": 3.0, "alpha": 0.35, "zorder": 1.8, "solid_joinstyle": "miter"}


class _Group(NamedTuple):
    """The subjects with one value of the column ``by``."""

    name: str
    rows: list[Ints]  # of the stacked data, for each kind
    curves: JointCurves  # of its subjects
    weight: Floats  # of each of those

    def table(
        self, fit: Fit, asked: Quantity, times: Floats, alpha: float | None = None
    ) -> pd.DataFrame:
        """Return the observed and the model's curve, for as long as any subject is followed."""
        data = fit.rows("plot_observed").data
        times = times[times <= data.time[np.concatenate(self.rows)].max()]
        observed = observed_curve(data, self.rows, asked.process, times)
        model = expected_curve(self.curves, asked, self.weight, times)
        band = {} if alpha is None else observed_band(fit, self.rows, asked, times, observed, alpha)
        return pd.DataFrame({"time": times, "observed": observed, "model": model} | band)


def _stacked_column(fit: Fit, views: list[Fit], name: str, data: Any) -> pd.Series:
    """Return a column's value in every stacked row.

    A kind whose formula lacks the column takes it from another's rows of the same subjects.
    """
    schema = joint_schema(fit)
    if data is not None:
        frames = [data.get(kind) if holds_frames(data) else data for kind in schema.kind_names]
        pairs = zip(views, frames, strict=True)
        parts = [fitted_column(view, name, frame, "plot_observed") for view, frame in pairs]
        return pd.concat(parts, ignore_index=True)
    having = [view for view in views if name in used_columns(view)]
    if not having:
        known = used_columns(fit)
        raise ValueError(
            f"The model has no covariate {name!r}.{suggestion(name, known)} It has "
            f"{listing(known, 12) or 'none'}. For any other, pass the fitted frame as data=."
        )
    source, parts = having[0].rows("plot_observed"), []
    values = fitted_column(having[0], name, None, "plot_observed").reset_index(drop=True)
    for view in views:
        own = view.rows("plot_observed")
        if any(view is each for each in having):
            parts.append(fitted_column(view, name, None, "plot_observed"))
        elif own.index.equals(source.index) and np.array_equal(
            own.data.cluster, source.data.cluster
        ):
            parts.append(values)
        else:
            group = innermost(fit.rows("plot_observed").data)
            groups = [group[kind.rows] for kind in schema.kinds]
            of_source, of_own = (
                groups[[v is x for v in views].index(True)] for x in (having[0], view)
            )
            row_of_group = np.full(group.max() + 1, -1)
            row_of_group[of_source] = np.arange(len(of_source))
            if not schema.groups_are_subjects or np.any(row_of_group[of_own] < 0):
                raise ValueError(f"Not every kind's formula has {name!r}, so pass data= too.")
            parts.append(values.take(row_of_group[of_own]))
    return pd.concat(parts, ignore_index=True)


def _groups(fit: Fit, by: str | None, data: Any, user_labels: Any) -> tuple[list[_Group], Labels]:
    """Split the fitted subjects by a column, and return the groups and the checked labels."""
    schema, stacked = joint_schema(fit), fit.rows("plot_observed").data
    views = [kind_fit(fit, kind) for kind in schema.kinds]
    for kind, view in zip(schema.kinds, views, strict=True):
        if not kind.has_start and like_gap_times(view.rows("plot_observed").data):
            raise ValueError(
                f"The rows of {kind.name!r} look like gap times, so they have no curve on the "
                "study's clock. Fit Surv(start, stop, status)."
            )
    if by is not None and not isinstance(by, str):
        raise ValueError("by must be one column's name.")
    columns = {} if by is None else {by: _stacked_column(fit, views, by, data)}
    labels = joint_labels(fit, user_labels, views, also=columns)
    codes, names = np.zeros(len(stacked.time), np.intp), ["All"]
    if by is not None:
        codes, names = _split_column(columns[by], by, False, labels)
    if len(names) > MOST_CURVES:
        raise ValueError(f"by makes {len(names)} groups; a plot can show {MOST_CURVES}.")

    leading = leading_kind(fit)
    with silenced():
        people = subjects(fit, None, ())
    first_rows = _first_rows(views[leading].rows("plot_observed").data)[0]
    of_subject, groups = codes[schema.kinds[leading].rows][first_rows], []
    for code in np.unique(of_subject):
        members = np.flatnonzero(of_subject == code)
        if len(members) > _MOST_SUBJECTS:
            members = np.random.default_rng(0).choice(members, _MOST_SUBJECTS, replace=False)
        chosen = np.isin(np.arange(len(of_subject)), members)
        own = people._replace(
            columns=keep_rows(people.columns, chosen), weight=people.weight[chosen]
        )
        rows = [k.rows.start + np.flatnonzero(codes[k.rows] == code) for k in schema.kinds]
        groups.append(_Group(names[code], rows, curves_at(fit, own, {}), own.weight))
    return groups, labels


def _test_of_rate(fit: Fit, groups: list[_Group], asked: Quantity) -> tuple[str, LogRank]:
    """Return the name of the kind that is drawn, and the log-rank test of its rate."""
    schema = joint_schema(fit)
    drawn = np.flatnonzero(schema.states.terminal) if asked.event is None else [asked.event]
    if len(drawn) > 1:
        raise ValueError(
            "The log-rank test is of one kind's rate, and several kinds end survival. Use "
            "which='incidence' with event=."
        )
    kind = schema.kinds[drawn[0]]
    rows = [group.rows[drawn[0]] - kind.rows.start for group in groups]
    if sum(map(len, rows)) < kind.rows.stop - kind.rows.start:
        raise ValueError(
            f"Some rows of {kind.name!r} have a value of by that no subject starts with, so the "
            "log-rank test would leave them out. Group by a column that is fixed at entry."
        )
    return kind.name, log_rank(kind_fit(fit, kind), rows)


def plot_observed(
    fit: Fit,
    by: str | None,
    ax: Any,
    which: str | None,
    event: str | None,
    data: Any,
    end: float | None,
    user_labels: Any,
    *,
    model: bool,
    alpha: float | None = None,
    logrank: bool = False,
) -> Any:
    """Draw each group's observed curve, wide and pale, under the model's, in a panel a kind."""
    schema, end = joint_schema(fit), checked_end(fit, end)
    if which is not None:
        check_choice("which", which, ("survival", "incidence", "events", "states"))
    if alpha is not None:
        check_alpha(alpha)
    if which == "states" and (alpha is not None or logrank):
        raise ValueError(
            "Stacked states have no bands or log-rank test. Use which='incidence' or 'survival'."
        )
    groups, labels = _groups(fit, by, data, user_labels)
    times, heading = _curves.plotting_times(fit, end), None if by is None else labels.name(by)
    if which == "states" and not model:
        raise ValueError("which='states' stacks the model's chances, so it needs model=True.")
    if which == "states":
        return _plot_states(fit, groups, ax, times, end, labels, heading)
    recurs = dict(zip(schema.kind_names, schema.states.recurrent, strict=True))
    if which is None:
        shown = [
            ("events" if recurs.get(k) else "incidence", k) for k in ([event] if event else recurs)
        ]
        asked = [quantity(schema, *pair) for pair in shown]
    else:
        asked = [quantity(schema, which, event)]

    tests = [_test_of_rate(fit, groups, each) for each in asked] if logrank else []
    if alpha is not None or any(test.robust for _, test in tests):
        warn_of_few_clusters(fit, [np.concatenate(group.rows) for group in groups], "standardize")

    axes, everything = panels(ax, len(asked)), []
    stacked, leading = fit.rows("plot_observed").data, leading_kind(fit)
    for k, (panel, each) in enumerate(zip(axes, asked, strict=True)):
        tables, lines = [group.table(fit, each, times, alpha) for group in groups], []
        for table in tables:
            time, fitted, observed = (table[c].to_numpy() for c in ("time", "model", "observed"))
            band = None if alpha is None else table[["lower", "upper"]].to_numpy().T
            if model:
                lines.append(curve(panel, time, fitted, steps=is_steps(fit), linewidth=1.2))
                curve(panel, time, observed, band, steps=True, color=lines[-1].get_color(), **_PALE)
            else:
                lines.append(curve(panel, time, observed, band, steps=True, linewidth=1.2))
        names = [group.name for group in groups]
        drawn = stack(tables, names)
        drawn.insert(0, "event", None if each.event is None else schema.kind_names[each.event])
        everything.append(drawn if model else drawn.drop(columns="model"))
        # The last few subjects can make an observed curve leap, which must not set the axis.
        tail = min(tail_start(stacked.time[group.rows[leading]]) for group in groups)
        seen = drawn["observed"] if alpha is None else drawn["upper"].fillna(drawn["observed"])
        highest = max(drawn["model"].max() * model, seen[drawn["time"] <= tail].max())
        top = 1.02 if each.scale == "survival" else 1.1 * highest
        panel.set(xlim=(0, end), ylim=(0, top or 1))
        color = ink(panel) if by else lines[0].get_color()
        styles = [key(color=color, **_PALE), key(color=color, linewidth=1.2)] * model
        handles = [*lines * bool(by), *styles]
        texts = [*names * bool(by), *["Observed", "Model"] * model] * (k == 0)
        if tests:
            name, test = tests[k]
            title(panel, f"Test of the rate of {labels.name(name)}\n{_test_text(test)}")
            drawn.attrs["logrank"] = {name: test._asdict()}
        y = _curves.axis_title(fit, each, labels)
        figure = finish(panel, labels.time(schema), y, drawn, handles, texts, heading)
    figure.plot_data = pd.concat(everything, ignore_index=True)
    if tests:
        figure.plot_data.attrs["logrank"] = {name: test._asdict() for name, test in tests}
    return figure


def _plot_states(
    fit: Fit,
    groups: list[_Group],
    ax: Any,
    times: Floats,
    end: float,
    labels: Labels,
    heading: str | None,
) -> Any:
    """Stack the model's chances of the states, and draw the observed borders between them."""
    schema, order = joint_schema(fit), _curves.stacking_order(fit)
    names = [group.name for group in groups]
    titles, states = _curves.panel_names(names, heading), [schema.states.names[s] for s in order]
    axes, tables = panels(ax, len(groups)), []
    for panel, group in zip(axes, groups, strict=True):
        own = [group.table(fit, in_state(schema, state), times) for state in order]
        time = own[0]["time"].to_numpy()
        bands = _curves.draw_states(fit, panel, time, np.array([t["model"] for t in own]), end)
        for border in np.cumsum([t["observed"] for t in own], axis=0)[:-1]:
            curve(panel, time, border, steps=True, color=ink(panel), linewidth=0.8)
        tables.append(stack(own, states).rename(columns={"curve": "state"}))
    handles = [*bands[::-1], key(color=ink(axes[0]), linewidth=0.8)]
    keys = [*map(labels.name, states[::-1]), "Observed"]
    x = labels.time(schema)
    return _curves.finish_panels(axes, titles, x, stack(tables, names), handles, keys)
