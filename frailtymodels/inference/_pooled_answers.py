"""Tests and predictions from fits to imputed data, combined by Rubin's rules.

A prediction is made from each fit and then pooled, since each has a baseline of its own.
"""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from frailtymodels._utils._messages import check_alpha, silenced
from frailtymodels._utils._types import Floats
from frailtymodels.fit._cautions import cautions
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import kind_fit
from frailtymodels.fit._pooled_fit import PooledFit, barnard_rubin_df
from frailtymodels.formula.joint._schema import JointSchema, Kind
from frailtymodels.prediction import _standardize
from frailtymodels.prediction._baseline_table import event_times
from frailtymodels.prediction._choose import curves_for
from frailtymodels.prediction._curves import Prediction
from frailtymodels.prediction.joint import _paths as _joint_paths
from frailtymodels.prediction.joint import _standardize as _joint_standardize
from frailtymodels.prediction.joint._quantities import quantity
from frailtymodels.uncertainty._delta import table
from frailtymodels.uncertainty._intervals import log_interval
from frailtymodels.uncertainty._student import df_of_combinations

from ._pooling import Rubin


def as_one_fit(fits: list[Fit], rubin: Rubin) -> PooledFit:
    """Return the pooled estimates as a fit with no rows, as those differ between imputations."""
    base = next((fit for fit in fits if not fit.converged), fits[0])
    coefficients, theta, baseline = np.split(
        rubin.params, [rubin.coefficients, base.parameters.leading]
    )
    theta_as_fitted = theta if np.ndim(base.parameters.theta) else float(theta[0])
    runaway = np.any([fit.estimate.diagnostics.runaway for fit in fits], axis=0)
    estimate = replace(
        base.estimate,
        parameters=replace(
            base.parameters, coefficients=coefficients, theta=theta_as_fitted, baseline=baseline
        ),
        cov=rubin.cov,
        llf=np.nan,
        diagnostics=replace(base.estimate.diagnostics, runaway=runaway),
        small_sample=None,
        edf={t: float(np.mean([fit.estimate.edf[t] for fit in fits])) for t in base.estimate.edf},
    )
    draws = np.array([fit.parameters.coefficients for fit in fits])
    deviations, m = draws - draws.mean(axis=0), len(fits)
    parts: dict[str, Any] = {each.name: getattr(base, each.name) for each in fields(Fit)}
    parts |= {"estimate": estimate, "data": None, "replicates": None}
    return PooledFit(
        **parts,
        imputations=m,
        between=(1 + 1 / m) * deviations.T @ deviations / (m - 1),
        complete_df=partial(_complete_df, fits, rubin),
        table=partial(_parameter_table, rubin),
        doubts=[*rubin.cautions, *cautions(base)],
    )


def _complete_df(fits: list[Fit], rubin: Rubin, matrix: Floats) -> Floats:
    """Return each contrast's df in complete data, which are fewer if the fits have few groups."""
    own = [df_of_combinations(fit, matrix) for fit in fits if rubin.uses_own_df]
    usual = np.full(len(matrix), rubin.df_complete)
    return np.min([usual, *(df for df in own if df is not None)], axis=0)


def _parameter_table(rubin: Rubin, alpha: float) -> pd.DataFrame:
    """Return the pooled table with the columns of a single fit's."""
    renamed = rubin.table(alpha).rename(columns={"coef": "estimate", "t": "z"})
    return renamed.drop(columns=["df", "fmi"])


def with_first_rows(pooled: PooledFit, first: Fit) -> PooledFit:
    """Return the pooled fit with one imputation's rows, for questions that read levels or means."""
    if isinstance(first.schema, JointSchema):
        raise ValueError(
            "In a joint model each kind has its own ratios. Ask one kind for contrast() or "
            f"compare_levels(), as in pooled[{first.schema.kind_names[-1]!r}].contrast(...)."
        )
    estimate = replace(pooled.estimate, rows=first.estimate.rows)
    return replace(pooled, data=first.data, schema=first.schema, estimate=estimate)


def of_kind(pooled: PooledFit, kind: Kind) -> PooledFit:
    """Return one kind's part of a pooled joint fit, which keeps the whole fit's df."""
    view, own = kind_fit(pooled, kind), kind.columns
    placed = np.eye(len(pooled.between))[own]  # its coefficients among all of them
    return replace(
        pooled,
        **{each.name: getattr(view, each.name) for each in fields(Fit)},
        between=pooled.between[own, own],
        complete_df=partial(_df_in_whole, pooled, placed),
        table=partial(_table_of_kind, pooled, kind),
    )


def _df_in_whole(pooled: PooledFit, placed: Floats, matrix: Floats) -> Floats:
    return pooled.complete_df(matrix @ placed)


def _table_of_kind(pooled: PooledFit, kind: Kind, alpha: float) -> pd.DataFrame:
    """Return the pooled table's rows for a kind's coefficients and for the frailty."""
    kept = np.r_[kind.columns, len(pooled.between) : pooled.parameters.leading]
    return pooled.table(alpha).iloc[kept].rename(index=lambda name: name.removeprefix(kind.prefix))


def test_terms(pooled: PooledFit, skip_single: bool) -> WaldTestResults:
    """Test, for each term, that all of its coefficients are 0."""
    rows = {}
    for term, columns in pooled.schema.design.term_columns().items():
        if len(columns) > 1 or not skip_single:
            statistic, df, pvalue = pooled.joint_test(columns)
            rows[term] = statistic, pvalue, len(columns), df
    names = ["statistic", "pvalue", "df_constraint", "df_denom"]
    return WaldTestResults(None, "F", None, table=pd.DataFrame(rows.values(), list(rows), names))


def _combine(pooled: PooledFit, values: Floats, se: Floats) -> tuple[Floats, Floats, Floats]:
    """Pool estimates and their errors, each (fits, ...); return the estimate, its error and df."""
    m = len(values)
    between = (1 + 1 / m) * values.var(axis=0, ddof=1)
    total = np.mean(se**2, axis=0) + between
    share = np.divide(between, total, np.zeros(total.shape), where=total > 0)
    each_coefficient = np.eye(max(len(pooled.between), 1), len(pooled.between))
    df = barnard_rubin_df(share, m, pooled.complete_df(each_coefficient).min())
    return values.mean(axis=0), np.sqrt(total), df


def _combine_logs(pooled: PooledFit, values: Floats, se: Floats) -> tuple[Floats, Floats, Floats]:
    """Pool positive estimates as logs. One that is 0 in any fit is pooled as it is."""
    with np.errstate(all="ignore"):
        log, relative_se, df = _combine(pooled, np.log(values), se / values)
        as_logs = np.exp(log), np.exp(log) * relative_se, df
    estimate, error, df = np.where(
        np.all(values > 0, axis=0), as_logs, _combine(pooled, values, se)
    )
    return estimate, error, df


def _from_each(fits: list[Fit], ask: Any) -> list[Any]:
    """Ask each fit the same question. Only the first gives its warnings."""
    first = ask(fits[0])
    with silenced():
        return [first, *map(ask, fits[1:])]


def _cumulative_hazards(
    fit: Fit, data: Any, times: Any, kind: str, alpha: float | None, conditions: dict[str, Any]
) -> Any:
    """Return minus the log of one fit's survival curves, with its error if ``alpha`` is given."""
    if not isinstance(fit.schema, JointSchema):
        return curves_for(fit, data, kind, **conditions).at_times(times, False, alpha)
    curves = _joint_paths.curves_for(fit, data, kind, **conditions)
    found = curves.tabulate(quantity(fit.schema, "survival", None), times, alpha)
    with np.errstate(divide="ignore"):
        if not isinstance(found, Prediction):
            return -np.log(found)
        cumhaz, upper, lower = (-np.log(v) for v in (found.estimate, found.lower, found.upper))
    return Prediction(cumhaz, found.se / found.estimate, lower, upper)


def predict_survival(
    fits: list[Fit],
    pooled: PooledFit,
    data: Any,
    times: Any,
    kind: str,
    alpha: float | None,
    **conditions: Any,
) -> pd.DataFrame | Prediction:
    """Pool the fits' curves on the scale of the log cumulative hazard.

    ``conditions`` are the ``start``, ``path`` and ``history`` of a single fit's prediction.
    """
    if data is None:
        raise ValueError("data must hold the rows to predict for, as the fitted rows vary.")
    if times is None:
        times = event_times(fits[0])
        times = times[times >= (conditions["start"] or 0)]
    found = _from_each(
        fits, lambda fit: _cumulative_hazards(fit, data, times, kind, alpha, conditions)
    )
    like = found[0] if alpha is None else found[0].estimate
    frame = partial(pd.DataFrame, index=like.index, columns=like.columns)
    if alpha is None:
        values = np.array(found)
        return frame(np.exp(-_combine_logs(pooled, values, np.ones(values.shape))[0]))
    values, errors = (np.array([each[k] for each in found]) for k in (0, 1))
    cumhaz, se, df = _combine_logs(pooled, values, errors)
    upper, lower = np.exp(-np.array(log_interval(cumhaz, se, alpha, df)))
    return Prediction(*map(frame, (np.exp(-cumhaz), np.exp(-cumhaz) * se, lower, upper)))


def standardize(
    fits: list[Fit],
    pooled: PooledFit,
    at: Any,
    times: Any,
    *,
    which: str,
    contrast: str | None,
    data: Any,
    alpha: float,
    event: str | None,
) -> pd.DataFrame:
    """Pool the fits' standardized means, or the logs of their ratios."""
    check_alpha(alpha)
    asked: dict[str, Any] = {"which": which, "contrast": contrast, "data": data, "alpha": alpha}
    of_one: Any = _standardize.standardize
    if isinstance(fits[0].schema, JointSchema):
        of_one = partial(_joint_standardize.standardize, event=event)
    elif event is not None:
        raise ValueError("event is for a JointFrailty; this model has one kind of event.")
    found = _from_each(fits, lambda fit: of_one(fit, at, times, **asked))
    values, errors = (np.array([each[name] for each in found]) for name in ("estimate", "se"))
    value, se, df = (_combine_logs if contrast == "ratio" else _combine)(pooled, values, errors)
    index = found[0].index
    ends = index.get_level_values(-1).to_numpy()
    which = "risk" if which == "incidence" else which
    limits = _standardize.mean_limits(
        value, se, df, ends, which=which, contrast=contrast, alpha=alpha
    )
    return table([value, se, *limits], index)
