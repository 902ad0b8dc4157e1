"""A joint fit together with the rows so far of clusters that it never saw.

The later rows of each kind follow that kind's fitted ones, so that a new cluster's history is
read just as a fitted cluster's is. The estimates stay as they are.
"""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from frailtymodels._utils._messages import DataWarning, warn
from frailtymodels._utils._types import Ints
from frailtymodels.data._cells import Cells, TermCells
from frailtymodels.data._frames import Table
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import joint_schema, kind_schema
from frailtymodels.formula._outcomes import read_groups
from frailtymodels.formula.joint._schema import JointSchema
from frailtymodels.formula.joint._stack import holds_frames
from frailtymodels.formula.joint._states import check_kind
from frailtymodels.prediction import _history

from ._curves import read_kinds


def with_row_counts(schema: JointSchema, counts: Ints) -> JointSchema:
    """Return the schema of stacked rows in which the kinds have these numbers of rows."""
    ends = np.cumsum(counts)
    kinds = [
        replace(kind, first=np.r_[end - count, kind.first[1:]], end=np.r_[end, kind.end[1:]])
        for kind, count, end in zip(schema.kinds, counts, ends, strict=True)
    ]
    return replace(schema, kinds=kinds)


def _frames_by_kind(schema: JointSchema, history: Any) -> dict[int, Any]:
    """Return the history's frame for each kind that has rows, by the kind's position."""
    if holds_frames(history):
        frames = {check_kind(name, schema.kind_names, "history"): history[name] for name in history}
        return {k: frame for k, frame in sorted(frames.items()) if len(Table(frame))}
    if np.any(schema.states.origin > 0):
        raise ValueError(
            "In a model with several states, history must be a dict of frames by kind, each with "
            "the rows that were at risk of that kind. Leave out a kind that has none."
        )
    return dict.fromkeys(range(len(schema.kinds)), history)


def with_history(fit: Fit, history: Any, data: Any, kind: str) -> Fit:
    """Return the fit together with the rows of ``history``, to predict for ``data``."""
    if history is None:
        return fit
    if kind != "cluster":
        raise ValueError(f"history needs kind='cluster'; a {kind} prediction would ignore it.")
    schema, known = joint_schema(fit), fit.rows("history")
    if len(schema.effects) > 1:
        raise ValueError(
            "history is for a joint model with one grouping. With several, use a new fit that "
            "includes those rows, and kind='cluster'."
        )
    old, (term,), n_kinds = known.data, schema.effects, len(schema.kinds)
    assert old.cells is not None
    n_fitted, counts = old.n_clusters, np.array([k.rows.stop - k.rows.start for k in schema.kinds])
    columns: dict[str, Any] = {n: getattr(old, n) for n in ("time", "status", "exog", "offset")}
    columns |= {"stratum": old.stratum, "cluster": old.cluster}
    columns["start"] = np.zeros(len(old.time)) if old.start is None else old.start
    for k, frame in _frames_by_kind(schema, history).items():
        own, table = schema.kinds[k], Table(frame)
        outcomes, rows = _history.read_history(kind_schema(schema, own), frame, table)
        outcomes = _history.within_follow_up(fit, outcomes, rows.stratum + own.strata.start)
        codes, labels = read_groups(term.groups, table, outcomes.complete)
        term, level = _history.with_new_levels(term, old.cells.terms[0], codes, labels)
        if np.any(level < n_fitted):
            _history.refuse_seen(labels[np.unique(codes[level < n_fitted])])
        exog = np.zeros((len(level), old.exog.shape[1]))
        exog[:, own.columns] = rows.exog
        later = {"time": outcomes.time, "status": outcomes.status, "exog": exog}
        later |= {"offset": rows.offset, "stratum": rows.stratum + own.strata.start}
        later |= {
            "cluster": level,
            "start": 0 * level if outcomes.start is None else outcomes.start,
        }
        place = counts[: k + 1].sum()
        columns = {
            name: np.insert(old_values, place, later[name], axis=0)
            for name, old_values in columns.items()
        }
        counts[k] += len(level)

    assert term.labels is not None
    count, of_kind = len(term.labels), np.repeat(np.arange(n_kinds), counts)
    cluster = np.arange(count, dtype=np.intc).repeat(n_kinds)
    units = TermCells(cluster, np.tile(np.eye(n_kinds), (count, 1)), count)
    cells = Cells(columns["cluster"] * n_kinds + of_kind, cluster, [units])
    joined = replace(old, **columns, weights=np.ones(count), cells=cells)
    parts: dict[str, Any] = {each.name: getattr(fit, each.name) for each in fields(Fit)}
    parts["schema"] = replace(with_row_counts(schema, counts), effects=[term])
    out = _history.FitWithHistory(**parts, original=fit, known_rows=known._replace(data=joined))
    if not np.any(read_kinds(out, data, clusters=True)[0].effects[0].level >= n_fitted):
        warn(_history.LABELS_DO_NOT_MEET, DataWarning)
    return out
