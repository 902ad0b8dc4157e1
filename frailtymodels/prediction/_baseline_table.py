"""The cumulative baseline hazard, at covariates 0 and frailty 1."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_choice
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import BaselineSums
from frailtymodels.data._survival import TIME_NOISE, SurvivalData
from frailtymodels.data._values import as_query_times
from frailtymodels.fit._accelerated import ProportionalFit, as_proportional
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._bootstrap import Bootstrap
from frailtymodels.uncertainty._changing_hazards import ChangingHazards
from frailtymodels.uncertainty._intervals import log_interval
from frailtymodels.uncertainty._sampling_covariance import SamplingCovariance
from frailtymodels.uncertainty._student import degrees_of_freedom, row_directions


def event_times(fit: Fit) -> Floats:
    """Return the distinct event times, sorted."""
    curve = fit.parameters.curve
    if not curve.continuous:
        return curve.breaks()
    data = fit.rows("Leaving out `times` with a parametric baseline").data
    return np.unique(data.seen_at[data.status])


def baseline_cumhaz(fit: Fit, times: Any) -> pd.Series | pd.DataFrame:
    """Return the cumulative baseline at these times, with a column for each stratum."""
    times = event_times(fit) if times is None else as_query_times(times)
    labels, index = fit.schema.stratum_labels, pd.Index(times, name="time")
    time, stratum = np.meshgrid(times, np.arange(len(fit.parameters.center)))
    values = _cumhaz_at_zero(fit, stratum.ravel(), time.ravel()).reshape(time.shape)
    if labels is None:
        return pd.Series(values[0], index, name="cumhaz")
    return pd.DataFrame(values.T, index, labels)


def baseline_table(
    fit: Fit, times: Any, which: str, censored: bool, alpha: float, bootstrap: Bootstrap | None
) -> pd.DataFrame:
    """Tabulate the baseline of each stratum, with its counts, errors and intervals.

    Without ``times`` it has a line for each event time, or with ``censored`` for each exit time.
    """
    check_choice("which", which, ("cumhaz", "survival"))
    if bootstrap is not None and not (
        isinstance(bootstrap, Bootstrap)
        and np.array_equal(bootstrap._fitted.vector, fit.parameters.vector)
    ):
        raise ValueError("bootstrap must be what these results' own bootstrap() returned.")
    data, fitted = fit.rows("baseline_table").data, fit.parameters
    given = None if times is None else np.unique(as_query_times(times))
    order = np.argsort(data.stratum, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(data.stratum))[:-1])
    parts = [_risk_set_counts(data, rows, given, censored) for rows in members]
    stratum = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    time, n_risk, n_event = map(np.concatenate, zip(*parts, strict=True))

    cumhaz = _cumhaz_at_zero(fit, stratum, time)
    if fit.settings.baseline.accelerated:
        log_variance = _accelerated_log_variance(fit, bootstrap, stratum, time)
    elif _moves_with_effects(fit):
        log_variance = _changing_log_variance(fit, bootstrap, stratum, time)
    else:
        log_variance = _log_variance(fit, bootstrap, stratum, time)
    se = cumhaz * np.sqrt(np.maximum(log_variance, 0))
    df = None
    if fit.estimate.small_sample is not None:
        at_zero = row_directions(fit, -fitted.center[stratum], stratum)
        df = degrees_of_freedom(fit, at_zero, log_variance)
    values = cumhaz, se, *log_interval(cumhaz, se, alpha, df)
    names = which, "se", "lower", "upper"
    table = pd.DataFrame({"time": time, "n_risk": n_risk, "n_event": n_event})
    table = table.assign(
        **dict(zip(names, as_survival(*values) if which == "survival" else values, strict=True))
    )
    if fit.schema.stratum_labels is not None:
        table.insert(0, "stratum", fit.schema.stratum_labels.to_flat_index()[stratum])
    return with_notes(table)


def _moves_with_effects(fit: Fit) -> bool:
    """Say whether the fitted curve holds at a centre of covariates whose effects change."""
    return fit.varying is not None and bool(fit.parameters.center[:, fit.varying.changes].any())


def _rows_at_zero(fit: Fit) -> ChangingHazards:
    """Return the hazards of a row with covariates 0 in each stratum."""
    center = fit.parameters.center
    return ChangingHazards(fit, 0 * center, np.zeros(len(center)), np.arange(len(center)))


def _cumhaz_at_zero(fit: Fit, stratum: Ints, time: Floats) -> Floats:
    """Return the cumulative baseline at covariates 0."""
    if _moves_with_effects(fit):
        return _rows_at_zero(fit).at(stratum, time)
    return fit.parameters.cumhaz_at_zero(stratum, time)


def _changing_log_variance(
    fit: Fit, bootstrap: Bootstrap | None, stratum: Ints, time: Floats
) -> Floats:
    """Return the variance of its log, when effects change with time."""
    hazards, out = _rows_at_zero(fit), np.empty(len(time))
    sources = hazards.sources(SamplingCovariance(fit, bootstrap), np.unique(time))
    cov = sources.factors.left.T @ sources.factors.right
    for part in np.array_split(np.arange(len(time)), 1 + len(time) // 5000):
        cumhaz = hazards.at(stratum[part], time[part])
        weight = np.divide(1, cumhaz, np.zeros(len(part)), where=cumhaz > 0)
        sums = BaselineSums(len(part), np.arange(len(part)), stratum[part], time[part], weight)
        gradient = hazards.gradient(sources, sums)
        out[part] = np.einsum("ij,ij->j", cov @ gradient, gradient)
    return out


def _log_variance(fit: Fit, bootstrap: Bootstrap | None, stratum: Ints, time: Floats) -> Floats:
    """Return the variance of the log cumulative baseline at covariates 0."""
    # log cumhaz = log curve - center . coefficients
    joint, fitted = SamplingCovariance(fit, bootstrap), fit.parameters
    left, right = (factor[:, : len(fitted.coefficients)] for factor in joint.params)
    point, variance, cross = joint.at(stratum, time, left)
    center_variance = np.sum(fitted.center @ (left.T @ right) * fitted.center, axis=1)
    curve_with_center = np.sum(cross[point] * fitted.center[stratum], axis=1)
    return variance[point] - 2 * curve_with_center + center_variance[stratum]


def _accelerated_log_variance(
    fit: Fit, bootstrap: Bootstrap | None, stratum: Ints, time: Floats
) -> Floats:
    """Return that variance in accelerated time, where the baseline is G(log u)."""
    if bootstrap is not None:
        fit = replace(fit, replicates=bootstrap._replicates)
    stand_in = as_proportional(fit)
    assert isinstance(stand_in, ProportionalFit)
    joint, fitted = SamplingCovariance(stand_in), stand_in.parameters
    zero = np.zeros((len(time), fitted.center.shape[1]))
    slopes, linear = fitted.centred(zero, np.zeros(len(time)), stratum)
    left, right = (
        of_curve + of_params[:, : slopes.shape[1]] @ slopes.T
        for of_curve, of_params in zip(joint.of_log(stratum, time), joint.params, strict=True)
    )
    cumhaz, slope, _ = stand_in.link(np.log(fitted.curve.at(stratum, time) + 1e-300) + linear)
    return np.sum(left * right, axis=0) * (slope / np.maximum(cumhaz, 1e-300)) ** 2


def as_survival(cumhaz: Floats, se: Floats, lower: Floats, upper: Floats) -> tuple[Floats, ...]:
    """Turn a cumulative hazard with its error and limits into those of the survival."""
    survival = np.exp(-cumhaz)
    return survival, survival * se, np.exp(-upper), np.exp(-lower)


def _risk_set_counts(
    data: SurvivalData, rows: Ints, times: Floats | None, censored: bool
) -> tuple[Floats, ...]:
    """Return the times, the number at risk at each, and the events since the time before."""
    exits, events = (
        np.sort(data.at_risk_until[rows]),
        np.sort(data.seen_at[rows][data.status[rows]]),
    )
    if times is None:
        times = np.unique(exits if censored else events)
    early, late = times * (1 - TIME_NOISE), times * (1 + TIME_NOISE)
    entered: Any = len(rows)
    if data.start is not None:  # at time 0, those at risk from the start
        entered = np.searchsorted(np.sort(data.start[rows]), np.maximum(early, 5e-324))
    so_far = np.searchsorted(events, late, side="right")
    return times, entered - np.searchsorted(exits, early), np.diff(so_far, prepend=0)
