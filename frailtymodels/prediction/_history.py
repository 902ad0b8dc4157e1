"""Predictions given the outcomes so far of clusters that the fit never saw.

The estimates stay as they are. A new cluster's rows give its events N and, from the fitted model,
its cumulative hazard H at frailty 1, and its frailty's posterior follows as a fitted cluster's
does. So the rows are joined to the fitted ones, and the usual predictions of kind "cluster" apply.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import DataWarning, listing, warn
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._cells import Cells, TermCells, independent_blocks
from frailtymodels.data._frames import Table
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._survival import TIME_NOISE, SurvivalData
from frailtymodels.estimation._estimate import RowFit
from frailtymodels.estimation._estimator import CovarianceFactors, Uncertainty
from frailtymodels.estimation._problem import Problem
from frailtymodels.fit._fit import Fit, Rows
from frailtymodels.fit._requirements import require_closed_form, require_proportional
from frailtymodels.formula._outcomes import Outcomes, has_groups, read_groups, read_outcomes
from frailtymodels.formula._random_terms import EffectTerm
from frailtymodels.formula._schema import Schema
from frailtymodels.uncertainty._changing_hazards import ChangingHazards

from ._curves import Curves

LABELS_DO_NOT_MEET = (
    "No row of data is in a cluster of the history, which therefore says nothing of them. "
    "Check the labels."
)


@dataclass(frozen=True, kw_only=True)
class FitWithHistory(Fit):
    """A fit that also knows some later rows, which inform the frailties but not the estimates."""

    original: Fit
    known_rows: Rows  # the fitted rows, and then the later ones

    def rows(self, purpose: str) -> Rows:
        return self.known_rows

    def problem(self, purpose: str) -> Problem:
        return self.original.problem(purpose)

    def uncertainty(self, sandwich: bool) -> tuple[Uncertainty, CovarianceFactors]:
        return self.original.uncertainty(sandwich)


def with_history(fit: Fit, history: Any, data: Any, kind: str) -> Fit:
    """Return the fit together with the rows of ``history``, to predict for ``data``."""
    if history is None:
        return fit
    if kind != "cluster":
        raise ValueError(f"history needs kind='cluster'; a {kind} prediction would ignore it.")
    if data is None:
        raise ValueError("history needs data: the rows of those clusters to predict for.")
    if not (fit.schema.cluster or fit.schema.effects):
        raise ValueError("history needs a model with a cluster() term or random terms.")
    instead = "a new fit that includes those rows, and kind='cluster'"
    require_closed_form(fit, "history", instead)
    require_proportional(fit, "history", instead)
    if fit.schema.effects:
        fit.rows("history, in a model with random terms,")
    table = Table(history)
    outcomes, rows = read_history(fit.schema, history, table)
    outcomes = within_follow_up(fit, outcomes, rows.stratum)
    if fit.schema.effects:
        schema, cluster, cells = _joined_effects(fit, table, outcomes.complete, rows)
    else:
        schema, cluster = _joined_clusters(fit, table, outcomes.complete)
        cells = None
    known = _joined_rows(fit, schema, rows, outcomes, cluster=cluster, cells=cells)
    parts: dict[str, Any] = {each.name: getattr(fit, each.name) for each in fields(Fit)}
    parts["schema"] = schema
    out = FitWithHistory(**parts, original=fit, known_rows=known)
    _check_labels_meet(out, data, n_later=len(outcomes.time))
    return out


def read_history(schema: Schema, history: Any, table: Table) -> tuple[Outcomes, NewRows]:
    """Read the rows that have every value, and warn of the others."""
    rows = schema.read(history, strata=True)
    groups = [*schema.cluster, *(group for term in schema.effects for group in term.groups)]
    outcomes = read_outcomes(schema, table, rows.complete & has_groups(groups, table), "history")
    if dropped := np.count_nonzero(~outcomes.complete):
        warn(f"Dropped {dropped} of {len(table)} rows of history for missing values.", DataWarning)
    return outcomes, rows.take(np.flatnonzero(outcomes.complete[rows.complete]))


def follow_up_ends(fit: Fit) -> Floats:
    """Return the last time of which the baseline says anything, in each stratum."""
    n_strata = len(fit.parameters.center)
    if fit.parameters.curve.extrapolates:
        return np.full(n_strata, np.inf)
    if fit.data is None:
        return np.full(n_strata, fit.counts.last_time)
    ends = np.zeros(n_strata)
    np.maximum.at(ends, fit.data.stratum, fit.data.time)
    return ends


def within_follow_up(fit: Fit, outcomes: Outcomes, stratum: Ints) -> Outcomes:
    """Censor the rows where a step baseline ends, as later events would count with no exposure."""
    end = follow_up_ends(fit)[stratum] * (1 + TIME_NOISE)
    if not np.any(late := outcomes.time > end):
        return outcomes
    warn(
        f"{late.sum()} rows of history run past the fit's follow-up, of which a nonparametric "
        "baseline says nothing. They are censored where it ends.",
        DataWarning,
    )
    return outcomes._replace(status=outcomes.status & ~late)  # the steps are flat from there on


def refuse_seen(labels: pd.Index) -> None:
    """Refuse a history of these clusters, which the fit has seen."""
    raise ValueError(
        f"history has rows of {listing(labels)}, which the fit has seen, so their outcomes might "
        "count twice. kind='cluster' uses the fitted rows by itself. To add later rows, give the "
        "cluster's whole history under a new label."
    )


def _joined_clusters(fit: Fit, table: Table, used: Bools) -> tuple[Schema, Ints]:
    """Return the schema with the new clusters' labels, and the cluster of every known row."""
    codes, labels = read_groups(fit.schema.cluster, table, used)
    if fit.data is None:
        return replace(fit.schema, cluster_labels=labels), codes
    fitted = fit.rows("history").cluster_labels
    if np.any(seen := fitted.get_indexer(labels) >= 0):
        refuse_seen(labels[seen])
    schema = replace(fit.schema, cluster_labels=fitted.append(labels))
    return schema, np.append(fit.data.cluster, len(fitted) + codes)


def _joined_effects(
    fit: Fit, table: Table, used: Bools, rows: NewRows
) -> tuple[Schema, Ints, Cells]:
    """Return the schema with the new groups' labels, every known row's block, and their cells.

    A row may share groups with the fit, as a new ward does its hospital, but not all of them.
    """
    fitted = fit.rows("history").data.cells
    assert fitted is not None
    terms, by_row, all_seen = [], [], np.ones(len(rows.stratum), bool)
    for term, old, new in zip(fit.schema.effects, fitted.by_row(), rows.effects, strict=True):
        term, level = with_new_levels(term, old, *read_groups(term.groups, table, used))
        assert term.labels is not None
        all_seen &= np.isin(level, old.level)
        levels, z = np.append(old.level, level).astype(np.intc), np.vstack([old.z, new.z])
        terms.append(term)
        by_row.append(TermCells(levels, z, len(term.labels), old.related))
    if all_seen.any():
        finest = max(range(len(terms)), key=lambda k: by_row[k].n_levels)
        labels = terms[finest].labels
        assert labels is not None
        refuse_seen(labels[np.unique(by_row[finest].level[-len(all_seen) :][all_seen])])
    block = independent_blocks(by_row)
    return replace(fit.schema, effects=terms), block, Cells.of(by_row, block)


def with_new_levels(
    term: EffectTerm, fitted: TermCells, codes: Ints, labels: pd.Index
) -> tuple[EffectTerm, Ints]:
    """Add the labels that a term lacks, and return it with the level of each of these codes."""
    assert term.labels is not None
    place = term.labels.get_indexer(labels)
    if not np.any(new := place < 0):
        return term, place[codes]
    if fitted.related is not None:
        raise ValueError(
            f"history has {listing(labels[new])} in {term.group}, absent from the relatedness. "
            "Add them to it, and fit again; they need no rows in the fit."
        )
    place[new] = len(term.labels) + np.arange(new.sum())
    return replace(term, labels=term.labels.append(labels[new])), place[codes]


def _cumhaz(fit: Fit, rows: NewRows, time: Floats) -> Floats:
    """Return each row's cumulative hazard at frailty 1, at a time of its own."""
    if fit.varying is None:
        return Curves(fit, rows, "conditional").cumhaz(time[None]).value[0]
    return ChangingHazards(fit, rows.exog, rows.offset, rows.stratum).at(np.arange(len(time)), time)


def _joined_rows(
    fit: Fit,
    schema: Schema,
    rows: NewRows,
    outcomes: Outcomes,
    *,
    cluster: Ints,
    cells: Cells | None,
) -> Rows:
    """Put the later rows, with the hazards that the model gives them, after any fitted ones."""
    truncated, at_exit = fit.counts.left_truncation, _cumhaz(fit, rows, outcomes.time)
    at_entry = 0 if outcomes.start is None else _cumhaz(fit, rows, outcomes.start)
    data = SurvivalData(
        start=outcomes.start,
        time=outcomes.time,
        status=outcomes.status,
        exog=rows.exog,
        offset=rows.offset,
        cluster=cluster.astype(np.intc),
        stratum=rows.stratum.astype(np.intc),
        weights=np.ones(cluster.max() + 1),
        n_strata=len(fit.parameters.center),
        left_truncation=truncated,
        cells=cells,
        varying=fit.varying,
    )
    # Under left truncation, survival until entry tells of the frailty too.
    row_hazard, informative = at_exit - at_entry, at_exit if truncated else at_exit - at_entry
    if fit.data is not None:
        old = fit.rows("history")
        columns = "start", "time", "status", "exog", "offset", "stratum"
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(old.data, name), getattr(data, name)])
            for name in columns
            if getattr(data, name) is not None
        }
        data = replace(data, **joined)
        row_hazard = np.append(old.fitted.row_hazard, row_hazard)
        share_of_unit = 1 / np.bincount(old.data.unit)[old.data.unit]
        informative = np.append(old.fitted.unit_hazard[old.data.unit] * share_of_unit, informative)
    fitted = RowFit(
        tie_position=np.zeros(len(row_hazard), np.intc),
        row_hazard=row_hazard,
        unit_hazard=np.bincount(data.unit, informative, data.n_units),
    )
    return Rows(data, fitted, pd.RangeIndex(len(row_hazard)), schema.cluster_labels)


def _check_labels_meet(fit: FitWithHistory, data: Any, n_later: int) -> None:
    """Warn if no row to predict for is of a group in the history, as when labels are mistyped."""
    rows, known = fit.schema.read(data, strata=True, clusters=True), fit.known_rows.data
    if fit.data is None and np.any(rows.cluster < 0):
        raise ValueError(
            "Some rows of data are of clusters outside the history. kind='cluster' then needs the "
            "fitted data, which remove_data() took away."
        )
    pairs = [(rows.cluster, known.cluster)]
    if known.cells is not None:
        terms = zip(rows.effects, known.cells.by_row(), strict=True)
        pairs = [(asked.level, given.level) for asked, given in terms if given.related is None]
        if len(pairs) < len(rows.effects):  # a relative's history counts as well
            return
    if len(rows.stratum) and not any(np.isin(a, b[-n_later:]).any() for a, b in pairs):
        warn(LABELS_DO_NOT_MEET, DataWarning)


def warn_of_counting_twice(fit: Fit) -> None:
    """Warn against a ``start`` if clusters are subjects, whose history already covers that time."""
    data = fit.rows("history").data
    if data.start is None or data.left_truncation:
        return
    order = np.lexsort([data.start, data.unit])
    same = np.diff(data.unit[order]) == 0
    if same.any() and np.all(data.start[order][1:][same] >= data.time[order][:-1][same]):
        warn(
            "start= adds a time at risk with no event to the history, which seems to hold this "
            "subject's own time already. To predict onwards from the history, leave start out, "
            "and pass path= with rows that begin where the history ends.",
            DataWarning,
        )
