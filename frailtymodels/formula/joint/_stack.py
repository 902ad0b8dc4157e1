"""Reads a formula for each kind of event, and stacks their rows into one data set.

Each kind's rows form strata of their own, and its covariates fill columns that are 0 in the other
kinds' rows. A unit is the rows of one kind in one of the finest groups. An *owner* is a
combination of all the groups that the formulas name, and of the subject if that is given.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import DataWarning, listing, warn
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import Cells, TermCells, independent_blocks
from frailtymodels.data._limits import check_width
from frailtymodels.data._survival import SurvivalData
from frailtymodels.data._values import as_groups
from frailtymodels.data._varying import Varying, stacked_varying
from frailtymodels.formula import _build
from frailtymodels.formula._design import Design
from frailtymodels.formula._expression import Expression
from frailtymodels.formula._parse_random import split_random
from frailtymodels.formula._random_terms import EffectTerm
from frailtymodels.formula._schema import Schema
from frailtymodels.formula._weights import cluster_weights

from . import _checks
from ._grouping import Grouping, read_grouping
from ._schema import JointSchema, Kind
from ._states import States, check_kind


class _Part(NamedTuple):
    """One kind of event, read as a model of its own whose clusters are the owners."""

    name: str
    formula: str
    data: SurvivalData
    schema: Schema


def _by_kind(value: Any, kinds: list[str], argument: str, is_by_kind: bool) -> dict[str, Any]:
    """Return an argument's value for each kind, whether it was given once or by kind."""
    if not is_by_kind:
        return dict.fromkeys(kinds, value)
    for name in value:
        check_kind(name, kinds, argument)
    return {name: value.get(name) for name in kinds}


def holds_frames(data: Any) -> bool:
    """Say whether this is a dict of frames, and not one frame or a dict of columns."""
    return isinstance(data, Mapping) and any(
        isinstance(each, Mapping) or hasattr(each, "columns") for each in data.values()
    )


def stack(
    formulas: Mapping[str, str],
    data: Any,
    caller: Mapping[str, Any],
    *,
    states: States,
    subset: Any,
    subject: str | None,
    reading: _build.Reading,
) -> tuple[SurvivalData, JointSchema]:
    """Return the checked rows of all the kinds, stacked, and their schema."""
    grouping, names = read_grouping(formulas), list(formulas)
    frames = _by_kind(data, names, "data", holds_frames(data))
    subsets = _by_kind(subset, names, "subset", isinstance(subset, Mapping))
    if absent := [name for name, frame in frames.items() if frame is None]:
        raise ValueError(f"data has no frame for {listing(absent)}.")
    codes = _owner_codes(grouping, subject)

    # Weights by label belong to the blocks, which are known only once the kinds are stacked.
    by_label = isinstance(reading.weights, pd.Series | Mapping)
    own_reading = replace(reading, weights=None) if by_label else reading
    parts = [
        _read_kind(name, formulas[name], codes, frames[name], caller, subsets[name], own_reading)
        for name in names
    ]
    owner_of_cluster, owners = _common_labels(parts)
    owner = [of[part.data.cluster] for of, part in zip(owner_of_cluster, parts, strict=True)]
    effects, levels = _terms(grouping, codes, owners, parts)
    cells, blocks = _cells(levels, effects, np.concatenate(owner), parts)

    rows = [
        _checks.KindRows(p.name, p.schema.index, p.data.start, p.data.time, p.data.status, own)
        for p, own in zip(parts, owner, strict=True)
    ]
    _checks.check_clock(rows, states)
    if not holds_frames(data):
        _checks.check_shared_rows(rows, states)
    known = subject is not None or _checks.owners_are_subjects(rows, states, len(owners))
    if known:
        _checks.check_histories(rows, states, len(owners), guessed=subject is None)

    cluster, weights, kinds = cells.cluster[cells.of_row], reading.weights, _kinds(parts)
    if weights is not None and not by_label:
        weights = np.concatenate([part.data.weights[part.data.cluster] for part in parts])
    weights = cluster_weights(weights, cluster, blocks, parts[0].schema.index)
    stacked = _stacked_data(parts, kinds, cluster, weights, cells)
    if reading.weights is not None:
        stacked.require_blocks("Weighting", "Leave the weights out.")
    doubts = list(_checks.absent_owners(rows, states, owners, "subjects" if known else "clusters"))
    for message in doubts:
        warn(message, DataWarning)
    return stacked, _stacked_schema(
        parts,
        kinds=kinds,
        states=states,
        groups_are_subjects=known and max(term.n_levels for term in cells.terms) == len(owners),
        effects=effects,
        cluster_labels=blocks,
        notes=[*_notes(parts), *(f"Warning: {message}" for message in doubts)],
    )


def _owner_codes(grouping: Grouping, subject: str | None) -> list[str]:
    """Return the codes of the expressions whose combinations are the owners."""
    codes = list(dict.fromkeys(code for term in grouping.terms for code in term))
    if subject is not None and not isinstance(subject, str):
        raise ValueError("subject must be the name of the column that tells subjects apart.")
    return codes if subject is None or subject in codes else [*codes, f"Q({subject!r})"]


def _read_kind(
    name: str,
    formula: str,
    codes: list[str],
    frame: Any,
    caller: Mapping[str, Any],
    subset: Any,
    reading: _build.Reading,
) -> _Part:
    """Read one kind with a cluster for each combination of ``codes``; errors name the kind."""
    plain = f"{split_random(formula)[0]} + cluster({', '.join(codes)})"
    try:
        data, schema = _build.from_formula(plain, frame, caller, subset, reading)
    except ValueError as error:
        raise ValueError(f"For the kind {name!r}: {error}") from None
    if not data.has_closed_form:
        raise ValueError(
            f"A joint model needs exact or right-censored times, but {name!r} has events that are "
            "known only to lie in intervals. Fit that kind by itself, with SharedFrailty."
        )
    return _Part(name, formula, data, schema)


def _common_labels(parts: list[_Part]) -> tuple[list[Ints], pd.Index]:
    """Return where each kind's clusters stand among all the labels, and those labels."""
    labels: list[pd.Index] = [part.schema.cluster_labels for part in parts]
    first, *others = labels
    if all(first.equals(other) for other in others):
        return [np.arange(len(first))] * len(parts), first
    for part, other in zip(parts[1:], others, strict=True):
        if not first.isin(other).any():
            raise ValueError(
                f"{parts[0].name!r} and {part.name!r} have no cluster in common: their labels are "
                f"{listing(first, 3)} and {listing(other, 3)}. See that the columns hold the same "
                "labels, of the same type."
            )
    every = first.append(others)
    columns = [pd.Series(every.get_level_values(k)) for k in range(every.nlevels)]
    codes, common = as_groups(columns, list(first.names))
    return np.split(codes, np.cumsum([*map(len, labels)])[:-1]), common


def _terms(
    grouping: Grouping, codes: list[str], owners: pd.Index, parts: list[_Part]
) -> tuple[list[EffectTerm], list[Ints]]:
    """Return a term for each grouping, with an effect for each kind, and each owner's levels."""
    bound, effects, levels = parts[0].schema.cluster, [], []
    for term in grouping.terms:
        places = [codes.index(code) for code in term]
        level, labels = np.arange(len(owners)), owners
        if places != list(range(len(codes))):
            columns = [pd.Series(owners.get_level_values(k)) for k in places]
            level, labels = as_groups(columns, [bound[k].title for k in places])
        design = Design(factors={}, blocks=[], names=[part.name for part in parts])
        groups = [bound[k] for k in places]
        effects.append(EffectTerm(groups, False, design, correlated=True, labels=labels))
        levels.append(level.astype(np.intc))
        if len(labels) < 2:
            raise ValueError(f"{effects[-1].group} has only one level in the rows used.")
    return effects, levels


def _cells(
    levels: list[Ints], effects: list[EffectTerm], owner: Ints, parts: list[_Part]
) -> tuple[Cells, pd.Index]:
    """Return the units, each a kind within a finest group, and the labels of the blocks."""
    count, sizes = len(parts), [int(level.max()) + 1 for level in levels]
    kind = np.repeat(np.arange(count, dtype=np.intc), [len(part.data.time) for part in parts])
    if len(levels) == 1:  # every group gets every kind, so that the units form a table
        cluster = np.arange(sizes[0], dtype=np.intc).repeat(count)
        term = TermCells(cluster, np.tile(np.eye(count), (sizes[0], 1)), sizes[0])
        return Cells(levels[0][owner] * count + kind, cluster, [term]), effects[0].labels
    z = np.eye(count)[kind]
    terms = [TermCells(level[owner], z, size) for level, size in zip(levels, sizes, strict=True)]
    block = independent_blocks(terms)
    for term, effect in zip(terms, effects, strict=True):
        if term.n_levels == block.max() + 1:
            return Cells.of(terms, term.level), effect.labels
    return Cells.of(terms, block), pd.RangeIndex(block.max() + 1, name="block")


def _kinds(parts: list[_Part]) -> list[Kind]:
    """Describe each kind's place among the stacked rows, coefficients and strata."""
    edges = np.cumsum([(0, 0, 0), *((*p.data.exog.shape, p.data.n_strata) for p in parts)], axis=0)
    bare: dict[str, Any] = {"index": None, "cluster_labels": None, "kept": {}, "cluster": []}
    return [
        Kind(
            name=part.name,
            schema=replace(part.schema, formula=part.formula, **bare),
            events=int(part.data.status.sum()),
            has_start=part.data.start is not None,
            first=first,
            end=end,
        )
        for part, first, end in zip(parts, edges, edges[1:], strict=False)
    ]


def _stacked_data(
    parts: list[_Part], kinds: list[Kind], cluster: Ints, weights: Floats, cells: Cells
) -> SurvivalData:
    """Put the kinds' rows one below another."""
    rows, columns, strata = map(int, kinds[-1].end)
    check_width(columns, rows)
    exog, stratum = np.zeros((rows, columns)), np.empty(rows, np.intc)
    start = np.zeros(rows) if any(kind.has_start for kind in kinds) else None
    for kind, (name, _, own, _) in zip(kinds, parts, strict=True):
        exog[kind.rows, kind.columns] = own.exog
        stratum[kind.rows] = own.stratum + kind.strata.start
        if start is not None and own.start is not None:
            start[kind.rows] = own.start
        elif start is not None and own.status[own.time == 0].any():
            raise ValueError(
                f"{name!r} has an event at time 0, when the kinds with start times have nobody at "
                "risk yet. Give it a small positive time."
            )
    return SurvivalData(
        start=start,
        time=np.concatenate([part.data.time for part in parts]),
        status=np.concatenate([part.data.status for part in parts]),
        exog=exog,
        offset=np.concatenate([part.data.offset for part in parts]),
        cluster=cluster,
        stratum=stratum,
        weights=weights,
        n_strata=strata,
        left_truncation=False,
        cells=cells,
        varying=_varying(parts),
    )


def _varying(parts: list[_Part]) -> Varying | None:
    """Join the kinds' functions of time, with the kind's name before that of each term."""
    named = []
    for part in parts:
        if (own := part.data.varying) is not None:
            functions = [replace(each, term=f"{part.name}: {each.term}") for each in own.functions]
            own = replace(own, functions=functions)
        named.append(own)
    return stacked_varying(named, [part.data.exog.shape[1] for part in parts])


def _notes(parts: list[_Part]) -> list[str]:
    """Return the notes on how the kinds were read, each with the names of those it concerns."""
    kinds_of: dict[str, list[str]] = {}
    for part in parts:
        for note in part.schema.notes:
            kinds_of.setdefault(note, []).append(part.name)
    return [f"{note} This concerns {listing(names, 8)}." for note, names in kinds_of.items()]


def _stacked_schema(parts: list[_Part], **known: Any) -> JointSchema:
    """Join the kinds' schemas, with the kind's name before that of each term and column."""
    design, strata = Design({}, [], [], _varying(parts)), []
    kept: dict[str, Any] = {}
    for kind, part in zip(known["kinds"], parts, strict=True):
        own, prefix, labels = part.schema.design, kind.prefix, part.schema.stratum_labels
        design.factors |= {prefix + code: factor for code, factor in own.factors.items()}
        design.names += [prefix + name for name in own.names]
        design.blocks += [
            replace(
                block,
                term=prefix + block.term,
                factors=tuple(prefix + code for code in block.factors),
                contrasts={prefix + code: each for code, each in block.contrasts.items()},
            )
            for block in own.blocks
        ]
        strata += [kind.name] if labels is None else [f"{prefix}{label}" for label in labels]
        kept |= {prefix + name: column for name, column in part.schema.kept.items()}
    indexes: list[pd.Index] = [part.schema.index for part in parts]
    return JointSchema(
        formula="; ".join(f"{part.name}: {part.formula}" for part in parts),
        response=", ".join(part.name for part in parts),
        time_name=parts[0].schema.time_name,
        design=design,
        offset=[],
        strata=[Expression.bind("kind", ["kind"], {}, 1)],
        cluster=[],
        stratum_labels=pd.Index(strata, name="kind"),
        index=indexes[0].append(indexes[1:]),
        kept=kept,
        **known,
    )
