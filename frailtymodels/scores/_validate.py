"""A fit's predicted risks for rows whose outcomes are known: its own rows, or new ones."""

from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import DataWarning, check_choice, listing, warn
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._frames import Table
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.data._unknown_column import unknown_column
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._groups import fitted_groups, splits_families
from frailtymodels.fit._requirements import require_closed_form, require_proportional
from frailtymodels.formula._expression import Expression
from frailtymodels.formula._outcomes import (
    has_columns,
    has_groups,
    read_groups,
    read_outcomes,
    response_codes,
)
from frailtymodels.prediction._choose import curves_of_rows
from frailtymodels.prediction._curves import Curves, read_rows

from ._censoring import CENSORED, EVENT
from ._scored import Scored, Subjects, checked_times

IN_SAMPLE = "These are the fitted rows, which flatter the model; see cross_validate()."
_RELATIVES = "The errors take relatives as independent, and may be too small."


def validate(fit: Fit, data: Any, times: Any, kind: str, cluster: Any) -> Scored:
    """Predict the risks of the rows of ``data``, or of the fitted rows if that is None."""
    check_choice("kind", kind, ("marginal", "conditional", "cluster"))
    notes = [f"Predictions of kind {kind!r}."]
    if data is None:
        if cluster is not None:
            raise ValueError("cluster names a column of data, so pass the frame too.")
        subjects = fitted_subjects(fit, "validate()")
        rows = read_rows(fit, None, strata=True, clusters=kind == "cluster")
        notes.append(IN_SAMPLE)
    else:
        rows = read_rows(fit, data, strata=True, clusters=kind == "cluster")
        subjects, rows = _new_subjects(fit, Table(data), rows, cluster, notes)
    times = checked_times(times, subjects)
    check_within_fit(fit, times)
    curves = curves_of_rows(fit, rows, kind)
    if kind == "cluster":
        in_order = np.arange(len(subjects.time))
        fitted_row = in_order if data is None else _among_fitted(fit, rows, subjects)
        _leave_own_outcomes_out(curves, fitted_row, notes)
    return Scored(subjects, times, predicted_risks(curves, times), fit.schema.time_name, notes)


def predicted_risks(curves: Curves, times: Floats) -> Floats:
    """Return each row's chance of the event by each time, (times, rows)."""
    risk = np.empty((len(times), len(curves.linear)))
    for k, time in enumerate(times):
        risk[k] = -np.expm1(-curves.cumhaz(np.full((1, risk.shape[1]), time)).value[0])
    return risk.round(11, out=risk)  # so that rounding errors do not break the ties of like rows


def check_within_fit(fit: Fit, times: Floats) -> None:
    """Refuse times of which a step baseline says nothing."""
    last = fit.counts.last_time
    if not fit.parameters.curve.extrapolates and np.any(late := times > last * (1 + TIME_NOISE)):
        raise ValueError(
            f"times has {listing(times[late])}, but the fit's follow-up ends at {last:g}. Choose "
            "earlier times, or a parametric baseline."
        )


def check_from_zero(start: Floats | None, purpose: str) -> None:
    """Refuse rows that enter late, whose risk from time 0 is not what was observed."""
    if start is not None and start.any():
        raise ValueError(
            f"{purpose} needs one row for each subject, followed from time 0, but "
            f"{np.count_nonzero(start):,} rows start later. Pass validate() a frame with each "
            "subject's covariates at time 0 and first event, or use concordance()."
        )


def fitted_subjects(fit: Fit, purpose: str) -> Subjects:
    """Return the fitted rows as subjects to score, with the fit's weights and groups."""
    data, _, index, labels = fit.rows(purpose)
    if response_codes(fit.schema) is None:
        raise ValueError(
            f"{purpose} needs exact or right-censored times, but the response is "
            f"{fit.schema.response}. Compare such models by AIC, and see plot_observed()."
        )
    check_from_zero(data.start, purpose)
    if splits_families(data):
        warn(_RELATIVES, DataWarning)
    groups, cluster = fitted_groups(data), data.cluster
    if data.cells is not None and data.n_clusters == 1:  # crossed terms: report by the coarsest
        k = min(range(len(groups)), key=lambda k: data.cells.terms[k].n_levels if data.cells else 0)
        cluster, labels = data.cells.levels(k), fit.schema.effects[k].labels
    return Subjects(
        index=index,
        time=data.time,
        outcome=np.where(data.status, EVENT, CENSORED),
        weight=data.weights[data.cluster] * (1 if data.row_weights is None else data.row_weights),
        groups=groups,
        cluster=cluster,
        cluster_labels=labels,
        counted=fit.counts.weighted and fit.cov_type == "oim" and data.row_weights is None,
    )


def _new_subjects(
    fit: Fit, table: Table, rows: NewRows, cluster: Any, notes: list[str]
) -> tuple[Subjects, NewRows]:
    """Read the outcomes and groups of the rows that have every value, and keep only those."""
    sampled = groupings(fit, table, cluster, notes)
    wanted = rows.complete & has_groups([each for groups in sampled for each in groups], table)
    outcomes = read_outcomes(fit.schema, table, wanted, "validate()")
    check_from_zero(outcomes.start, "validate()")
    used = outcomes.complete
    if not used.all():
        notes.append(f"Dropped {np.sum(~used)} of {len(used)} rows for missing values.")
        warn(notes[-1], DataWarning)
        rows = rows.take(np.flatnonzero(used[rows.complete]))
    if fit.counts.weighted or fit.counts.row_weighted:
        notes.append("The fit has weights, but these rows are scored without any.")
    coded = [read_groups(groups, table, used) for groups in sampled]
    outcome = np.where(outcomes.status, EVENT, CENSORED)
    return Subjects.unweighted(table.index[used], outcomes.time, outcome, coded), rows


def column_as_group(name: Any, table: Table, argument: str) -> list[Expression]:
    """Return the grouping by the column that the user's ``argument`` names."""
    if not isinstance(name, str):
        raise ValueError(f"{argument} must be the name of a column of data.")
    if name not in table.names:
        raise unknown_column(name, table.names)
    return [Expression.bind(f"Q({name!r})", table.names, {}, len(table))]


def groupings(fit: Fit, table: Table, cluster: Any, notes: list[str]) -> list[list[Expression]]:
    """Return the expressions of each grouping that the errors allow for."""
    if cluster is not None:
        return [column_as_group(cluster, table, "cluster")]
    own = [
        groups for groups in (fit.schema.cluster, *(t.groups for t in fit.schema.effects)) if groups
    ]
    doubts = [
        f"The data lack {':'.join(each.title for each in groups)}, so the errors do not allow for "
        "it. If the rows are clustered, name their column with cluster=."
        for groups in own
        if not has_columns(groups, table)
    ]
    if fit.data is not None and fit.data.cells and any(t.related for t in fit.data.cells.terms):
        doubts.append(f"{_RELATIVES} Name the column of families with cluster=.")
    for doubt in doubts:
        notes.append(f"Warning: {doubt}")
        warn(doubt, DataWarning)
    return [groups for groups in own if has_columns(groups, table)]


def _among_fitted(fit: Fit, rows: NewRows, subjects: Subjects) -> Ints:
    """Return the fitted row that each of these rows is, or -1 for a new one.

    A row is a fitted one if it has the same groups, covariates and outcome. As that can happen by
    chance, it must have the same label too, unless every row has such a match.
    """
    own, data = read_rows(fit, None, strata=True, clusters=True), fit.rows("validate()").data

    def fingerprint(rows: NewRows, time: Floats, event: Bools) -> pd.Series:
        groups = [term.level for term in rows.effects] or [rows.cluster]
        values = np.column_stack([*groups, rows.stratum, rows.exog, rows.offset, time, event])
        # Single precision forgives the last digits that a spline or a file may have changed.
        frame = pd.DataFrame(values.astype(np.float32) + 0).assign(group=groups[0].astype(np.int64))
        return pd.util.hash_pandas_object(frame, index=False)

    known = fingerprint(own, data.time, data.status)
    asked = fingerprint(rows, subjects.time, subjects.outcome == EVENT)
    distinct = known.drop_duplicates()
    place = pd.Index(distinct.to_numpy()).get_indexer(asked.to_numpy())
    match = np.where(place < 0, -1, distinct.index.to_numpy()[place])
    if np.all(match >= 0):
        return match
    labelled = set(zip(own.index, known, strict=True))
    return np.where([pair in labelled for pair in zip(rows.index, asked, strict=True)], match, -1)


def _leave_own_outcomes_out(curves: Curves, fitted_row: Ints, notes: list[str]) -> None:
    """Take each fitted row's own event and hazard out of the frailty that predicts it."""
    data, fitted, *_ = curves.fit.rows("validate()")
    rows, is_fitted = curves.rows, fitted_row >= 0
    if is_fitted.any():
        purpose = "kind='cluster' for the fitted rows"
        require_closed_form(curves.fit, purpose, "cross_validate(split='rows')")
        require_proportional(curves.fit, purpose, "cross_validate(split='rows')")
        events, hazard = (each[fitted_row] * is_fitted for each in (data.status, fitted.row_hazard))
        curves.frailty = curves.frailty.without(events, hazard)
        notes.append("A fitted row's own outcome is left out of the frailty that predicts it.")
    if all(np.all(code < 0) for code in [term.level for term in rows.effects] or [rows.cluster]):
        doubt = "No row is in a cluster of the fit, so the predictions are the marginal ones."
        notes.append(f"Warning: {doubt}")
        warn(doubt, DataWarning)
