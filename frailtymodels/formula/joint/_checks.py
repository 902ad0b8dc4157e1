"""Refuses rows that no subject could have, such as events after death."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.data._values import where

from ._states import States

#: Groups are taken for subjects unless more than this share have two rows at risk at once.
_MOST_OVERLAPPING = 0.1
_SLACK = 1 + 10 * TIME_NOISE
_IF_SEVERAL = (
    " Each cluster is taken for one subject. If some hold several, name the column that tells "
    "them apart, as subject='id'."
)


class KindRows(NamedTuple):
    """The rows of one kind of event."""

    name: str
    labels: pd.Index  # of the rows in the user's frame
    start: Floats | None
    time: Floats
    status: Bools
    owner: Ints  # each row's subject if that is known, and otherwise its finest group


def _overlapping(*parts: KindRows) -> Bools:
    """Mark, among these kinds' rows in turn, each that starts before its owner's last has ended."""
    owner, time = np.concatenate([p.owner for p in parts]), np.concatenate([p.time for p in parts])
    start = np.concatenate([p.time * 0 if p.start is None else p.start for p in parts])
    step = np.diff(owner)
    is_sorted = np.all((step > 0) | ((step == 0) & (np.diff(start) >= 0)))
    order = np.arange(len(owner)) if is_sorted else np.lexsort([start, owner])
    earlier, later = order[:-1], order[1:]
    out = np.zeros(len(owner), bool)
    out[later] = (owner[later] == owner[earlier]) & (start[later] * _SLACK < time[earlier])
    return out


def _on_study_clock(kinds: list[KindRows], states: States) -> list[KindRows]:
    """Leave out the recurrent kinds without start times, whose rows are gap times."""
    pairs = zip(kinds, states.recurrent, strict=True)
    return [rows for rows, recurs in pairs if rows.start is not None or not recurs]


def owners_are_subjects(kinds: list[KindRows], states: States, owners: int) -> bool:
    """Say whether nearly every owner has at most one row of a kind at risk at any time."""
    moving = [rows for rows, origin in zip(kinds, states.origin, strict=True) if origin == 0]
    judged = moving or _on_study_clock(kinds, states)
    several = np.zeros(owners, bool)
    for rows in judged:
        several[rows.owner[_overlapping(rows)]] = True
    return bool(judged and several.mean() <= _MOST_OVERLAPPING)


def check_clock(kinds: list[KindRows], states: States) -> None:
    """Refuse a kind whose rows would be at risk before its state could be entered."""
    for rows, origin in zip(kinds, states.origin, strict=True):
        if origin > 0 and (rows.start is None or not rows.start.any()):
            raise ValueError(
                f"{rows.name!r} leaves the state {states.names[origin]!r}, so its rows are at risk "
                "only from when they enter that state. Write Surv(start, stop, status), on the "
                "clock of the study."
            )


def check_shared_rows(kinds: list[KindRows], states: States) -> None:
    """Refuse a row of one frame that ends in two terminal events."""
    ending = [rows for rows, terminal in zip(kinds, states.terminal, strict=True) if terminal]
    for a, b in combinations(ending, 2):
        if a.labels.equals(b.labels) and (both := a.status & b.status).any():
            raise ValueError(_two_ends(a.name, b.name, where(a.labels, both)))


def _two_ends(first: str, second: str, rows: str) -> str:
    return (
        f"A subject can have only one terminal event, but {second!r} comes with {first!r} in "
        f"{rows}. Keep the first to happen; or, if one can follow the other, use states=."
    )


def check_histories(kinds: list[KindRows], states: States, subjects: int, guessed: bool) -> None:
    """Refuse subjects with two terminal events, rows after one, or spells that overlap.

    ``guessed`` says that the clusters were taken for the subjects.
    """
    if fault := next(_faults(kinds, states, subjects), None):
        raise ValueError(fault + _IF_SEVERAL * guessed)


def _faults(kinds: list[KindRows], states: States, subjects: int) -> Iterator[str]:
    """Yield a sentence for each impossible history, the most basic first."""
    ended, ended_by = np.full(subjects, np.inf), np.full(subjects, -1)
    for k in np.flatnonzero(states.terminal):
        rows = kinds[k]
        repeated = np.bincount(rows.owner[rows.status], minlength=subjects) > 1
        if (again := rows.status & (repeated | (ended_by >= 0))[rows.owner]).any():
            earlier = ended_by[rows.owner[again][0]]
            other = kinds[earlier if earlier >= 0 else k].name
            yield _two_ends(other, rows.name, where(rows.labels, again))
        ended[rows.owner[rows.status]] = rows.time[rows.status]
        ended_by[rows.owner[rows.status]] = k
    for rows in kinds:
        if (late := rows.time > ended[rows.owner] * _SLACK).any():
            end = kinds[ended_by[rows.owner[late][0]]].name
            what = "has events" if rows.status[late].any() else "is still at risk"
            yield (
                f"{rows.name!r} {what} after the subject's {end!r}, in {where(rows.labels, late)}. "
                "End every kind's follow-up at the terminal event."
            )
    for rows in _on_study_clock(kinds, states):
        if (overlaps := _overlapping(rows)).any():
            yield (
                f"The spells of {rows.name!r} overlap: in {where(rows.labels, overlaps)} a spell "
                "starts before the same subject's previous one has ended."
            )
    moves = [(rows, s) for rows, s in zip(kinds, states.origin, strict=True) if s >= 0]
    for (a, of_a), (b, of_b) in combinations(moves, 2):
        if of_a != of_b and (overlaps := _overlapping(a, b)).any():
            in_a, in_b = np.split(overlaps, [len(a.time)])
            rows, marked = (b, in_b) if in_b.any() else (a, in_a)
            yield (
                f"The spells of {a.name!r} and {b.name!r} overlap, which puts a subject in the "
                f"states {states.names[of_a]!r} and {states.names[of_b]!r} at once: see "
                f"{where(rows.labels, marked)} of {rows.name!r}. Give each kind only the time "
                "spent in the state that it leaves."
            )


def absent_owners(
    kinds: list[KindRows], states: States, labels: pd.Index, noun: str
) -> Iterator[str]:
    """Yield a warning for each kind that everyone is at risk of, but some lack rows for."""
    for rows, origin in zip(kinds, states.origin, strict=True):
        absent = np.bincount(rows.owner, minlength=len(labels)) == 0
        if origin <= 0 and absent.any():
            yield (
                f"{absent.sum()} of {len(labels)} {noun} have no rows for {rows.name!r} "
                f"({listing(labels[absent])}), and so count as never at risk of it. Someone who "
                "was at risk and had no such event needs a censored row."
            )
    yield from _unwatched_for_death(kinds, states, labels, noun)


def _unwatched_for_death(
    kinds: list[KindRows], states: States, labels: pd.Index, noun: str
) -> Iterator[str]:
    """Yield a warning for each terminal kind that lacks some of the time spent alive.

    Whoever is at risk of a recurrence is alive, and so at risk of death. A frame that keeps only
    each subject's last spell leaves that time out, and so overstates the hazard of death.
    """

    def time_at_risk(rows: KindRows) -> Floats:
        length = rows.time if rows.start is None else rows.time - rows.start
        return np.bincount(rows.owner, length, len(labels))

    if np.sum(states.living) > 1 or not states.recurrent.any():
        return
    alive = np.max([time_at_risk(kinds[k]) for k in np.flatnonzero(states.recurrent)], axis=0)
    for rows in (kinds[k] for k in np.flatnonzero(states.terminal)):
        watched = time_at_risk(rows)
        if (
            rows.start is not None
            and (short := (watched > 0) & (watched * (1 + 1e-6) < alive)).any()
        ):
            yield (
                f"{short.sum()} of {len(labels)} {noun} are at risk of {rows.name!r} for less time "
                f"than of a recurrence ({listing(labels[short])}), which can overstate its hazard. "
                "Give it every spell, or one row from the start of follow-up."
            )
