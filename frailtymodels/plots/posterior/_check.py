"""The observed curves, over the model's with a credible band.

The figure is that of the fit at the posterior mean. A draw's curve is dear, so it is found at a few
times, and its ratio there to that fit's cumulative hazard or count is carried to all the others.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from frailtymodels._utils._messages import check_alpha
from frailtymodels._utils._types import Floats
from frailtymodels.diagnostics._observed import _ModelCurves, observed
from frailtymodels.diagnostics._observed_kinds import expected_curve
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import joint_schema
from frailtymodels.fit._sampled import Sampled
from frailtymodels.inference.posterior._predictions import is_joint, over_draws
from frailtymodels.plots import _observed_plot
from frailtymodels.plots._canvas import _CURVE
from frailtymodels.plots._columns import fitted_column
from frailtymodels.plots._curve_tables import is_steps
from frailtymodels.plots.joint import _observed as joint
from frailtymodels.prediction.joint._quantities import quantity
from frailtymodels.tables._labels import Labels

_TIMES = 16


def plot_observed(
    sampled: Sampled,
    by: Any,
    ax: Any,
    *,
    which: str | None,
    kind: str | None,
    event: str | None,
    data: Any,
    end: float | None,
    labels: Any,
    alpha: float,
    count: int,
) -> Any:
    """Draw the figure of ``Posterior.plot_observed``, which describes the arguments."""
    check_alpha(alpha)
    sampled.chosen(count)
    fit = sampled.fit
    if is_joint(fit):
        if kind not in (None, "marginal") or which == "states":
            raise ValueError(
                "A joint model's check has marginal curves of 'survival', 'incidence' or 'events'."
            )
        figure = joint.plot_observed(fit, by, ax, which, event, data, end, labels, model=True)
    else:
        if event is not None:
            raise ValueError("event is for a JointFrailty; this model has one kind of event.")
        if sampled.draws.prior_only:
            kind = kind or "marginal"  # the fitted frailties would bring in the data
        figure = _observed_plot.plot_observed(fit, by, ax, which, kind, data, end, True, labels)

    drawn = figure.plot_data
    curves = np.split(np.arange(len(drawn)), np.flatnonzero(np.diff(drawn["time"]) <= 0) + 1)
    time, model = drawn["time"].to_numpy(), drawn["model"].to_numpy()
    grids = [np.quantile(time[own], np.linspace(0, 1, _TIMES)) for own in curves]
    if is_joint(fit):
        ask = _joint_curves(fit, grids, by, which, event, data)
    else:
        ask = _plain_curves(fit, grids, by, which, kind, data)
    values, central = over_draws(sampled, count, ask)[1], ask(fit)

    axes = figure.axes if ax is None else np.ravel(ax)
    lines = [line for each in axes for line in each.lines if hasattr(line, _CURVE)]
    band = np.empty((2, len(drawn)))
    for k, (own, line) in enumerate(zip(curves, lines[-len(curves) :], strict=True)):
        limits = np.nanquantile(values[:, k], [alpha / 2, 1 - alpha / 2], axis=0)
        band[:, own] = [
            _carried(each, central[k], grids[k], model[own], time[own]) for each in limits
        ]
        shade = {"color": line.get_color(), "alpha": 0.16, "linewidth": 0}
        step = "post" if is_steps(fit) else None
        line.axes.fill_between(time[own], *band[:, own], step=step, **shade)
    drawn["lower"], drawn["upper"] = band
    return figure


def _carried(limit: Floats, central: Floats, grid: Floats, model: Floats, time: Floats) -> Floats:
    """Carry a limit from the grid, where the fit has ``central``, to the times of its ``model``."""
    falls = central[-1] < central[0]
    with np.errstate(all="ignore"):
        ratio = np.log(np.maximum(limit, 1e-300)) / np.log(central) if falls else limit / central
    known = np.isfinite(ratio) & (central != central[0])
    factor = np.interp(time, grid[known], ratio[known]) if known.any() else 1.0
    return model**factor if falls else model * factor


def _plain_curves(
    fit: Fit, grids: list[Floats], by: Any, which: Any, kind: Any, data: Any
) -> Callable[[Fit], Floats]:
    """Return the function that gives a draw's curve for each group, (groups, times)."""
    names = [] if by is None else [by] if isinstance(by, str) else by
    columns = {name: fitted_column(fit, name, data, "plot_observed") for name in names}
    groups = _observed_plot._row_groups(fit, columns, Labels(None, fit))[0]
    chosen = observed(fit, [], which, kind, 0.0)

    def ask(draw: Fit) -> Floats:
        model = _ModelCurves(draw, chosen.which, chosen.kind)
        return np.array([model.curve(*pair) for pair in zip(groups, grids, strict=True)])

    return ask


def _joint_curves(
    fit: Fit, grids: list[Floats], by: Any, which: Any, event: Any, data: Any
) -> Callable[[Fit], Floats]:
    """Return the function that gives a draw's curve for each panel and group, (curves, times)."""
    schema = joint_schema(fit)
    recurs = dict(zip(schema.kind_names, schema.states.recurrent, strict=True))
    shown = [(which, event)]
    if which is None:
        shown = [
            ("events" if recurs[k] else "incidence", k) for k in ([event] if event else recurs)
        ]
    asked = [quantity(schema, *pair) for pair in shown]

    def ask(draw: Fit) -> Floats:
        pairs = itertools.product(asked, joint._groups(draw, by, data, None)[0])
        return np.array(
            [
                expected_curve(group.curves, each, group.weight, grid)
                for (each, group), grid in zip(pairs, grids, strict=True)
            ]
        )

    return ask
