"""The mean of a joint model's marginal curves over its subjects, with some columns set.

The variance of such a mean has two parts, which are uncorrelated if the model holds: that of the
estimates, by the delta method, and that of the sample of covariates, from the clusters' totals.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._messages import check_alpha, check_choice, silenced
from frailtymodels._utils._types import Floats
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._groups import Sampling
from frailtymodels.fit._kinds import joint_schema, kind_fit
from frailtymodels.formula._source_columns import as_fitted
from frailtymodels.prediction._population import Population, population, used_columns
from frailtymodels.prediction._standardize import (
    _settings,
    check_contrast,
    checked_times,
    settings_index,
)
from frailtymodels.uncertainty._delta import table, variances
from frailtymodels.uncertainty._intervals import critical_value, log_interval
from frailtymodels.uncertainty._student import degrees_of_freedom

from ._curves import JointCurves, Slopes, read_kinds
from ._follow import Grid
from ._quantities import Quantity, quantity

_TIMES_AT_ONCE = 25
#: With more profiles than this, the errors come from a grid of this many intervals.
_MANY_PROFILES = _INTERVALS_FOR_ERRORS = 30


class _Mean(NamedTuple):
    """A mean curve, with what its variance is made of."""

    value: Floats  # (times,)
    factors: CovarianceFactors  # of the part that the estimates cause
    deviation: Floats  # (subjects, times), of each subject's curve from the mean
    direction: Floats  # (columns, times), in the coefficients and the strata's log levels

    def against(self, other: "_Mean", value: Floats, slope: Any, less: Any) -> "_Mean":
        """Return a function of two means that has these derivatives, ``slope`` and ``-less``."""
        sides = ((*each.factors, each.deviation, each.direction) for each in (self, other))
        left, right, *rest = (slope * a - less * b for a, b in zip(*sides, strict=True))
        return _Mean(value, CovarianceFactors(left, right), *rest)


def leading_kind(fit: Fit) -> int:
    """Return a kind that every subject is at risk of from the start, and if possible only once."""
    return int(np.argmax(joint_schema(fit).states.origin == 0))


def subjects(fit: Fit, data: Any, fixed: Collection[str]) -> Population:
    """Return the rows of ``data``, or else the fitted subjects, with every kind's columns.

    The columns named in ``fixed`` are left out, since the caller sets them.
    """
    schema = joint_schema(fit)
    views = [kind_fit(fit, kind) for kind in schema.kinds]
    leading = views[leading_kind(fit)]
    people = population(leading, data, fixed)
    for kind, view in zip(schema.kinds, views, strict=True):
        known = {*fixed, *people.columns}
        if not (wanted := [name for name in used_columns(view) if name not in known]):
            continue
        with silenced():
            if data is not None:  # only the stacked fit reads the columns of every kind
                return population(fit, data, fixed)
            others = population(view, None, known)
        same_rows = view.rows("standardize").index.equals(leading.rows("standardize").index)
        order = np.full(len(people.weight), -1)
        own, theirs = (pd.Index(max(each.groups, key=np.max)) for each in (people, others))
        if schema.groups_are_subjects and theirs.is_unique:
            order = theirs.get_indexer(own)
        elif same_rows and own.equals(theirs):
            order = np.arange(len(own))
        if np.any(order < 0):
            raise ValueError(
                f"The column {wanted[0]!r} is known only in the rows of {kind.name!r}, which "
                "cannot be matched to every subject. Pass data= with one row for each subject."
            )
        people.columns.update({name: others.columns[name].take(order) for name in wanted})
    return people


def curves_at(fit: Fit, people: Population, setting: dict[str, Any]) -> JointCurves:
    """Return the subjects' marginal curves, with some columns set to the same value for all."""
    count = len(people.weight)
    kept: dict[str, Any] = {}
    for kind in joint_schema(fit).kinds:
        kept |= {name.removeprefix(kind.prefix): own for name, own in fit.schema.kept.items()}
    columns = {name: pd.Series(own).array for name, own in people.columns.items()}
    columns |= {name: as_fitted(name, [v], kept).array.repeat(count) for name, v in setting.items()}
    frame = pd.DataFrame(columns, pd.RangeIndex(count))
    return JointCurves(fit, read_kinds(fit, frame, clusters=False), "marginal")


def _mean_curve(curves: JointCurves, asked: Quantity, times: Floats, share: Floats) -> _Mean:
    """Return the mean over the subjects, each with its ``share``, at these sorted times."""
    grid, of_profile = curves.grid(times), np.bincount(curves.profile, share)
    values = np.empty((len(of_profile), len(times)))
    totals: dict[bytes, Slopes] = {}  # by the profiles' strata
    for profile, baselines in curves.each_profile(grid):
        values[profile] = curves.curve(profile, asked, grid, baselines, errors=False)[0].mean
    if len(of_profile) > _MANY_PROFILES:
        curve, states = curves.fit.parameters.curve, curves.schema.states
        grid = Grid.of(curve, states, 0.0, times, most=_INTERVALS_FOR_ERRORS)
    for profile, baselines in curves.each_profile(grid):
        slopes = curves.curve(profile, asked, grid, baselines, errors=True)[2]
        assert slopes is not None
        key = slopes.stratum.tobytes()
        if key not in totals:
            zeros = np.zeros_like(slopes.by_params), np.zeros_like(slopes.by_baseline)
            totals[key] = slopes._replace(by_params=zeros[0], by_baseline=zeros[1])
        totals[key].by_params[:] += of_profile[profile] * slopes.by_params
        totals[key].by_baseline[:] += of_profile[profile] * slopes.by_baseline
    by_params, stratum, time, by_baseline, hazards = zip(*totals.values(), strict=True)
    whole = Slopes(
        np.sum(by_params, axis=0),
        np.hstack(stratum),
        np.hstack(time),
        np.hstack(by_baseline),
        hazards[0],
    )
    mean = of_profile @ values
    deviation = (values - mean)[curves.profile]
    return _Mean(mean, whole.factors(curves.joint), deviation, whole.directions(curves.fit).T)


def standardize(
    fit: Fit,
    at: Any,
    times: Any,
    which: str,
    event: str | None,
    contrast: str | None,
    data: Any,
    alpha: float,
) -> pd.DataFrame:
    """Tabulate the mean curve under each setting in ``at``, or its contrast with the first."""
    check_choice("which", which, ("survival", "risk", "incidence", "events"))
    check_alpha(alpha)
    asked, settings = quantity(joint_schema(fit), which, event), _settings(fit, at)
    check_contrast(contrast, settings)
    times, people = checked_times(times), subjects(fit, data, at)
    distinct, place = np.unique(times, return_inverse=True)
    share, sampling = people.weight / people.weight.sum(), Sampling.of(people.groups)
    # A weight that counts repeated clusters adds to the variance once for each, not as its square.
    scale = share / np.sqrt(people.weight) if fit.cov_type == "oim" else share

    value, se, df = np.full((3, len(settings), len(distinct)), np.inf)
    for first in range(0, len(distinct), _TIMES_AT_ONCE):
        part = slice(first, first + _TIMES_AT_ONCE)
        for k, setting in enumerate(settings):
            mean = _mean_curve(curves_at(fit, people, setting), asked, distinct[part], share)
            if k == 0:
                reference = mean
            with np.errstate(all="ignore"):  # a ratio to a risk of 0
                mean = _compared(mean, reference, contrast)
                totals = group_sum(sampling.cell, sampling.cell.max() + 1, mean.deviation, scale)
                value[k, part] = mean.value
                se[k, part] = np.sqrt(variances(mean.factors) + sampling.variance(totals))
                if (own := degrees_of_freedom(fit, mean.direction.T, se[k, part] ** 2)) is not None:
                    df[k, part] = own
    value, se, df = value[:, place], se[:, place], df[:, place]
    z = critical_value(alpha, df)

    if contrast == "difference":
        limits = value - z * se, value + z * se
    elif contrast == "ratio":
        limits = log_interval(value, se, alpha, df)
    else:
        centre, slope = asked.linked(value)
        limits = asked.limits(value, centre - z * se * slope, centre + z * se * slope)
    columns = [each.ravel() for each in (value, se, *limits)]
    return table(columns, settings_index(at, settings, times))


def _compared(mean: _Mean, reference: _Mean, contrast: str | None) -> _Mean:
    """Return the difference from the reference or the ratio to it, if either is asked for."""
    if contrast == "difference":
        return mean.against(reference, mean.value - reference.value, slope=1, less=1)
    if contrast == "ratio":
        ratio = mean.value / reference.value
        return mean.against(reference, ratio, 1 / reference.value, less=ratio / reference.value)
    return mean
