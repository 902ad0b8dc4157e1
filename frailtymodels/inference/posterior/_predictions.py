"""Predictions over the draws. Each draw is a fit, which predicts as any other does."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_alpha, check_choice, silenced
from frailtymodels._utils._types import Floats
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import joint_schema
from frailtymodels.fit._sampled import Sampled
from frailtymodels.formula._source_columns import as_fitted
from frailtymodels.formula.joint._schema import JointSchema
from frailtymodels.prediction import _events, _rmst
from frailtymodels.prediction._choose import curves_for, curves_of_rows
from frailtymodels.prediction._curves import Curves, Prediction, read_rows
from frailtymodels.prediction._laws import survived_at
from frailtymodels.prediction._population import population
from frailtymodels.prediction._standardize import (
    _settings,
    check_contrast,
    checked_times,
    settings_index,
)
from frailtymodels.prediction.joint import _standardize as joint
from frailtymodels.prediction.joint._curves import JointCurves
from frailtymodels.prediction.joint._quantities import Quantity, quantity
from frailtymodels.uncertainty._delta import table

from ._summaries import even_scores, summarize

_MOST_VALUES = 50_000_000  # draws times the values of each

#: What ``standardize`` can average, for some curves and times.
AT_TIMES: dict[str, Callable[[Curves, Any], Any]] = {
    "survival": lambda curves, times: curves.at_times(times, True, None),
    "risk": lambda curves, times: 1 - np.asarray(curves.at_times(times, True, None)),
    "rmst": lambda curves, times: _rmst.restricted_means(curves, times, None),
    "events": lambda curves, times: _events.expected_events(curves, times, None),
}


def is_joint(fit: Fit) -> bool:
    """Say whether the model has several kinds of event."""
    return isinstance(fit.schema, JointSchema)


def over_draws(sampled: Sampled, count: int, ask: Callable[[Fit], Any]) -> tuple[Any, Floats]:
    """Return the first draw's answer, and all the answers as one array, (draws, ...).

    Only the first gives its warnings.
    """
    which = sampled.chosen(count)
    fits = sampled.fits(which)
    first = ask(next(fits))
    if len(which) * np.size(first) > _MOST_VALUES:
        raise ValueError(
            f"{np.size(first):,} values in each of {len(which):,} draws is more than the "
            f"{_MOST_VALUES:,} that one call holds. Pass fewer rows, times or draws."
        )
    values = np.empty((len(which), *np.shape(first)))
    values[0] = first
    with silenced():
        for k, fit in enumerate(fits, 1):
            values[k] = ask(fit)
    return first, values


def predict(
    sampled: Sampled,
    count: int,
    ask: Callable[[Fit], Any],
    alpha: float | None,
    median: bool = False,
) -> pd.DataFrame | Prediction:
    """Summarise a frame that each draw predicts."""
    if alpha is not None:
        check_alpha(alpha)
    like, values = over_draws(sampled, count, ask)
    found = summarize(values, alpha or 0.05, median)
    frames = [pd.DataFrame(each, like.index, like.columns) for each in found]
    return frames[0] if alpha is None else Prediction(*frames)


class DrawnCurves:
    """The curves of some rows under one draw after another, with a fitted group's frailty drawn."""

    def __init__(
        self, draws: int, data: Any, kind: str, start: Any, path: Any, history: Any
    ) -> None:
        self._data, self._kind, self._conditions = data, kind, (start, path, history)
        self._scores: Iterator[float] = iter(even_scores(draws))
        self._rows: Any = None

    def __call__(self, fit: Fit) -> Curves:
        start, path, history = self._conditions
        if self._rows is not None:
            curves = curves_of_rows(fit, self._rows, self._kind, start)
        else:
            curves = curves_for(fit, self._data, self._kind, start, path, history)
            if path is None and history is None and fit.varying is None:
                self._rows = curves.rows  # so that the formula is applied only once
        effects = curves.own_effects()
        if effects is None:
            return curves
        survived = survived_at(curves.fit, curves.before) if curves.start else None
        (log_frailty,) = effects.quantiles(np.array([next(self._scores)]), survived)
        return curves.given(log_frailty, effects.posteriors[0].rest)


def mean_joint_curve(curves: JointCurves, asked: Quantity, weight: Floats, times: Floats) -> Floats:
    """Return the weighted mean of the subjects' curves at these sorted times."""
    grid, share = curves.grid(times), np.bincount(curves.profile, weight) / weight.sum()
    parts = [
        share[profile] * curves.curve(profile, asked, grid, baselines, False)[0].mean
        for profile, baselines in curves.each_profile(grid)
    ]
    return np.sum(parts, axis=0)


def _averager(
    fit: Fit, at: Any, times: Floats, which: str, event: str | None, data: Any
) -> Callable[[Fit], Floats]:
    """Return the function that gives a draw's mean curves, (settings, sorted times)."""
    settings = _settings(fit, at)
    if is_joint(fit):
        check_choice("which", which, ("survival", "risk", "incidence", "events"))
        asked, subjects = quantity(joint_schema(fit), which, event), joint.subjects(fit, data, at)

        def of_joint(draw: Fit) -> Floats:
            curves = (joint.curves_at(draw, subjects, setting) for setting in settings)
            return np.array([mean_joint_curve(c, asked, subjects.weight, times) for c in curves])

        return of_joint
    check_choice("which", which, AT_TIMES)
    people, rows = population(fit, data, at), []
    weight, first = people.weight / people.repeats, np.zeros(len(people.weight), int)
    for setting in settings:
        held = {n: as_fitted(n, [v], fit.schema.kept).array.take(first) for n, v in setting.items()}
        frame = pd.DataFrame(people.columns | held, pd.RangeIndex(len(first)))
        rows.append(read_rows(fit, frame, strata=True, clusters=False))

    def of_one_kind(draw: Fit) -> Floats:
        found = [AT_TIMES[which](curves_of_rows(draw, own, "marginal"), times) for own in rows]
        return np.array(found) @ weight / weight.sum()

    return of_one_kind


def standardize(
    sampled: Sampled,
    at: Any,
    times: Any,
    *,
    which: str,
    event: str | None,
    contrast: str | None,
    data: Any,
    alpha: float,
    count: int,
) -> pd.DataFrame:
    """Summarise the subjects' mean curve under each setting, or its contrast with the first."""
    check_alpha(alpha)
    settings = _settings(sampled.fit, at)
    check_contrast(contrast, settings)
    times = checked_times(times)
    distinct, place = np.unique(times, return_inverse=True)
    means = over_draws(sampled, count, _averager(sampled.fit, at, distinct, which, event, data))[1]
    if contrast is not None:
        with np.errstate(all="ignore"):  # a ratio to a risk of 0
            means = (np.subtract if contrast == "difference" else np.divide)(means, means[:, :1])
    found = summarize(means[:, :, place], alpha, median=contrast == "ratio").reshape(4, -1)
    return table(found, settings_index(at, settings, times))
