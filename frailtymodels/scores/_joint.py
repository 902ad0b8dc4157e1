"""The predicted incidence of one kind of event in a joint model, beside what happened.

The kind must leave the first state. A subject's outcome is then its first move: that kind, another
that competes with it, or none. Its risk is predicted from its covariates at time 0.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from frailtymodels._utils._messages import DataWarning, check_choice, listing, warn
from frailtymodels._utils._types import Bools, Floats, Ints, Seed
from frailtymodels.data._frames import Table
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._survival import SurvivalData
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._groups import fitted_groups
from frailtymodels.fit._kinds import joint_schema, kind_schema
from frailtymodels.formula._outcomes import has_groups, read_groups, read_outcomes
from frailtymodels.formula.joint._stack import holds_frames
from frailtymodels.prediction.joint._curves import JointCurves, read_kinds
from frailtymodels.prediction.joint._later_rows import with_row_counts
from frailtymodels.prediction.joint._quantities import Quantity, quantity

from . import _folds
from ._across_folds import HeldOut
from ._censoring import CENSORED, COMPETING, EVENT
from ._scored import Scored, Subjects, checked_times
from ._validate import IN_SAMPLE, check_within_fit, column_as_group, groupings


class _Exits(NamedTuple):
    """The rows at risk of one kind that leaves the first state."""

    subject: Ints
    start: Floats
    time: Floats
    status: Bools


def _asked(fit: Fit, event: str | None) -> tuple[Quantity, list[int]]:
    """Return the incidence to score, and the kinds that leave the first state, with it first."""
    schema = joint_schema(fit)
    asked, exits = quantity(schema, "incidence", event), np.flatnonzero(schema.states.origin == 0)
    if asked.event not in exits:
        raise ValueError(
            f"Only a kind that leaves the first state can be scored, and {event!r} does not. Name "
            f"one of: {listing(np.array(schema.kind_names)[exits])}."
        )
    return asked, sorted(exits.tolist(), key=lambda k: k != asked.event)


def _first_moves(exits: list[_Exits], count: int) -> tuple[Ints, Floats, Ints]:
    """Return each subject's first row of the first kind, and the time and kind of its outcome."""
    own = exits[0]
    order = np.lexsort([own.start, own.subject])
    present, place = np.unique(own.subject[order], return_index=True)
    first = order[place]
    if len(present) < count or own.start[first].any():
        raise ValueError(
            "Scores need each subject to be followed from time 0, but some enter later. If a "
            "subject has several rows, pass validate() the frame, and name its column as subject=."
        )
    moved, last = np.full((len(exits), count), np.inf), np.zeros(count)
    for earliest, each in zip(moved, exits, strict=True):
        np.minimum.at(earliest, each.subject[each.status], each.time[each.status])
    np.maximum.at(last, own.subject, own.time)
    time = np.minimum(moved.min(axis=0), last)
    outcome = np.select([moved[0] == time, moved.min(axis=0) == time], [EVENT, COMPETING], CENSORED)
    return first, time, outcome


def _risks(fit: Fit, rows: list[NewRows], kind: str, asked: Quantity, times: Floats) -> Floats:
    found = JointCurves(fit, rows, kind).tabulate(asked, times, None)
    return np.asarray(found).round(11)


def _fitted(fit: Fit, exits: list[int]) -> tuple[Subjects, list[NewRows], Ints]:
    """Return the fitted subjects, their rows at time 0 by kind, and each stacked row's subject.

    That subject is -1 in the rows of a kind that cannot be matched with the subjects.
    """
    schema, (data, _, index, labels) = joint_schema(fit), fit.rows("Scoring the fitted rows")
    assert data.cells is not None
    terms, kinds = data.cells.by_row(), schema.kinds
    if schema.groups_are_subjects:
        subject = max(terms, key=lambda term: term.n_levels).level
    else:
        subject, own_index = np.full(len(index), -1), index[kinds[exits[0]].rows]
        for each in kinds:
            if index[each.rows].equals(own_index):
                subject[each.rows] = np.arange(len(own_index))
    start, count = np.zeros(len(index)) if data.start is None else data.start, subject.max() + 1
    moves = [
        _Exits(*(each[kinds[k].rows] for each in (subject, start, data.time, data.status)))
        for k in exits
    ]
    if any(not np.array_equal(np.unique(each.subject), np.arange(count)) for each in moves):
        raise ValueError(
            "The kinds of event were fitted to different subjects, which cannot be matched. Fit "
            "them to the same rows, or pass validate() one frame."
        )
    first, time, outcome = _first_moves(moves, count)
    first = first + kinds[exits[0]].rows.start
    rows = []
    for k, each in enumerate(kinds):
        chosen = np.full(count, each.rows.start)  # a later kind's covariates play no part
        if k in exits:
            chosen = each.rows.start + _first_moves([moves[exits.index(k)]], count)[0]
        rows.append(
            NewRows(
                index=index[first],
                complete=np.ones(count, bool),
                exog=data.exog[chosen, each.columns],
                offset=data.offset[chosen],
                stratum=data.stratum[chosen] - each.strata.start,
                cluster=data.cluster[first],
                effects=[term.take(first) for term in terms],
            )
        )
    subjects = Subjects(
        index=index[first],
        time=time,
        outcome=outcome,
        weight=data.weights[data.cluster[first]],
        groups=[code[first] for code in fitted_groups(data)],
        cluster=data.cluster[first],
        cluster_labels=labels,
        counted=fit.counts.weighted and fit.cov_type == "oim",
    )
    return subjects, rows, subject


def _in_new_groups(rows: list[NewRows]) -> list[NewRows]:
    """Forget which groups the rows are of, as a marginal prediction does."""
    new = [replace(term, level=np.full(len(term.level), -1)) for term in rows[0].effects]
    return [each._replace(effects=new) for each in rows]


def _given(
    fit: Fit, data: Any, exits: list[int], cluster: Any, subject: Any, notes: list[str]
) -> tuple[Subjects, list[NewRows]]:
    """Read the subjects of a frame, less any with a missing value, and their rows at time 0."""
    if holds_frames(data):
        raise ValueError("validate() takes one frame, with the columns of every kind's formula.")
    schema, table, rows = joint_schema(fit), Table(data), read_kinds(fit, data, clusters=False)
    whose = [] if subject is None else column_as_group(subject, table, "subject")
    if subject is None and schema.groups_are_subjects:
        whose = max(schema.effects, key=lambda t: 0 if t.labels is None else len(t.labels)).groups
    sampled = groupings(fit, table, cluster, notes)
    named = has_groups([*whose, *(each for groups in sampled for each in groups)], table)
    code = np.arange(len(table))
    if whose:
        code[named] = read_groups(whose, table, named)[0]

    def read(k: int, wanted: Bools) -> Any:
        return read_outcomes(kind_schema(schema, schema.kinds[k]), table, wanted, "validate()")

    complete = np.all([e.complete for e in [*rows, *(read(k, named) for k in exits)]], axis=0)
    used = named & ~np.isin(code, code[named & ~complete])
    if not used.all():
        notes.append(f"Dropped {np.sum(~used)} of {len(used)} rows for missing values.")
        warn(notes[-1], DataWarning)
    outcomes, code = [read(k, used) for k in exits], np.unique(code[used], return_inverse=True)[1]
    moves = [
        _Exits(code, 0 * each.time if each.start is None else each.start, each.time, each.status)
        for each in outcomes
    ]
    first, time, outcome = _first_moves(moves, code.max() + 1)
    index, place = table.index[used][first], np.flatnonzero(used)[first]
    coded = [(c[first], labels) for c, labels in (read_groups(g, table, used) for g in sampled)]
    rows = [each.take((np.cumsum(each.complete) - 1)[place]) for each in rows]
    return Subjects.unweighted(index, time, outcome, coded), rows


def validate(
    fit: Fit, data: Any, times: Any, kind: str, *, event: str | None, cluster: Any, subject: Any
) -> Scored:
    """Predict one kind's incidence for the subjects of ``data``, or for the fitted ones."""
    if kind == "cluster":
        raise ValueError("For a joint model's own clusters, use cross_validate(split='rows').")
    check_choice("kind", kind, ("marginal", "conditional"))
    asked, exits = _asked(fit, event)
    notes = [f"The incidence of {joint_schema(fit).kind_names[exits[0]]!r}, of kind {kind!r}."]
    if data is not None:
        subjects, rows = _given(fit, data, exits, cluster, subject, notes)
    elif cluster is not None or subject is not None:
        raise ValueError("cluster and subject name columns of data, so pass the frame too.")
    else:
        subjects, rows, _ = _fitted(fit, exits)
        notes.append(IN_SAMPLE)
    times = checked_times(times, subjects)
    check_within_fit(fit, times)
    risk = _risks(fit, _in_new_groups(rows), kind, asked, times)
    return Scored(subjects, times, risk, fit.schema.time_name, notes)


def cross_validate(
    fit: Fit,
    times: Any,
    *,
    event: str | None,
    folds: int,
    split: str,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> Scored:
    """Refit without each fold of subjects in turn, and predict that fold's incidence."""
    asked, exits = _asked(fit, event)
    subjects, rows, subject = _fitted(fit, exits)
    times, data = checked_times(times, subjects), fit.rows("cross_validate()").data
    fold = _folds.assign_folds(subjects.cluster, folds, split, rng)
    if split == "clusters":
        of_cluster = np.full(data.n_clusters, -1)
        of_cluster[subjects.cluster] = fold
        fold_of_row, rows = of_cluster[data.cluster], _in_new_groups(rows)
    elif subject.min() < 0 or np.bincount(subjects.cluster).max() == 1:
        raise ValueError(
            "split='rows' needs clusters of several subjects, whose rows can be matched across the "
            "kinds. Use split='clusters'."
        )
    else:
        fold_of_row = fold[subject]
    run = partial(_run_fold, fit, rows, fold, fold_of_row, asked, times, _folds.KIND_OF[split])
    scored = _folds.score_folds(fit, subjects, times, fold, split, run, n_jobs, progress)
    name = joint_schema(fit).kind_names[exits[0]]
    return replace(scored, notes=[f"The incidence of {name!r}.", *scored.notes])


def _run_fold(
    fit: Fit,
    rows: list[NewRows],
    fold: Ints,
    fold_of_row: Ints,
    asked: Quantity,
    times: Floats,
    kind: str,
    number: int,
) -> _folds.FoldResult:
    """Fit to the other folds, and place this one's risks among those of all the subjects."""
    data, schema, kept = fit.rows("cross_validate()").data, joint_schema(fit), fold_of_row != number
    assert data.cells is not None
    # Groups and units keep their numbers, and one with no rows keeps its prior.
    names = "start", "time", "status", "exog", "offset", "cluster", "stratum"
    columns = {n: getattr(data, n)[kept] for n in names if getattr(data, n) is not None}
    training = replace(data, **columns, cells=replace(data.cells, of_row=data.cells.of_row[kept]))
    if lost := np.setdiff1d(data.strata_with_events, training.strata_with_events).tolist():
        assert schema.stratum_labels is not None
        raise ValueError(
            f"One fold holds every event of {listing(schema.stratum_labels[lost])}, so the others "
            "cannot be fitted. Use more folds, or merge strata."
        )
    estimable = _folds.estimable_columns(training)
    trained = _fit_with_zeros(fit, training, estimable)
    absent_columns = np.array(schema.design.names)[~estimable].tolist()
    counts = np.array([kept[each.rows].sum() for each in schema.kinds])
    trained = replace(trained, schema=with_row_counts(schema, counts))
    assert training.cells is not None
    effects = [
        replace(term, level=np.where(np.isin(term.level, known.level), term.level, -1))
        for term, known in zip(rows[0].effects, training.cells.by_row(), strict=True)
    ]
    risk = _risks(trained, [each._replace(effects=effects) for each in rows], kind, asked, times)
    return _folds.FoldResult(
        HeldOut.among(risk, fold == number), absent_columns, [], trained.converged
    )


def _fit_with_zeros(fit: Fit, data: SurvivalData, estimable: Bools) -> Fit:
    """Fit to these rows, with a coefficient of 0 for each column that is not ``estimable``."""
    trained = fit.refit(
        data=replace(data, exog=data.exog[:, estimable]), columns=estimable, choose_smoothness=True
    )
    found, to_all = trained.parameters, np.eye(len(estimable))[estimable]
    padded = replace(found, coefficients=found.coefficients @ to_all, center=found.center @ to_all)
    return replace(trained, data=data, estimate=replace(trained.estimate, parameters=padded))
