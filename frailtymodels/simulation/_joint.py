"""Draws several kinds of event that a frailty links."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Floats, Seed
from frailtymodels.data._frames import Table
from frailtymodels.data._unknown_column import unknown_column
from frailtymodels.data._values import as_groups, as_numbers
from frailtymodels.families import Family, get_family
from frailtymodels.formula.joint._states import States, read_states

_MOST_ROWS = 20_000_000
_OWN_KEYS = "rate", "shape", "power"


def simulate_joint(
    hazards: Mapping[str, Mapping[str, float]],
    data: Any,
    *,
    terminal: str | list[str] | None = None,
    states: Mapping[str, tuple[str, str]] | None = None,
    cluster: str | None = None,
    frailty: str | Family = "gamma",
    theta: float = 1.0,
    follow_up: Any = 1.0,
    return_frailty: bool = False,
    rng: Seed = None,
) -> pd.DataFrame:
    """Draw the histories of subjects who can have several kinds of event.

    Given the frailty w, a kind has the cumulative hazard
    ``w ** power * rate * t ** shape * exp(x @ beta)``, on the clock of the study.

    Parameters
    ----------
    hazards : dict
        For each kind, a dict with its ``rate``, ``shape`` and ``power``, which are 1 by default,
        and a coefficient for any numeric column of ``data``.
    data : frame or dict of columns
        A row for each subject.
    terminal, states
        As in :meth:`JointFrailty.from_formula`.
    cluster : str, optional
        The column whose groups share a frailty. By default each subject has its own.
    frailty : str or Family
        The law of the frailty.
    theta : float
        The parameter of that law.
    follow_up : float or array_like
        The time at which each subject is censored.
    return_frailty : bool
        Add each row's true frailty, as the column ``frailty``.
    rng : int or Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        A row for each spell, with the subject's columns, its position as ``subject``, the ``start``
        and ``stop``, the ``state`` that it was in, and for each kind a column that is 1 if the
        spell ended in such an event.

    Examples
    --------
    >>> hazards = {"recurrence": {"x": -0.5}, "death": {"rate": 0.3, "power": 0.5}}
    >>> spells = simulate_joint(hazards, {"x": [0, 1] * 50}, terminal="death", rng=1)
    >>> spells.columns.tolist()
    ['x', 'subject', 'start', 'stop', 'state', 'recurrence', 'death']
    """
    if not isinstance(hazards, Mapping) or not all(
        isinstance(v, Mapping) for v in hazards.values()
    ):
        raise ValueError("hazards must be a dict by kind, such as {'death': {'rate': 0.3}}.")
    kinds, table, generator = list(hazards), Table(data), np.random.default_rng(rng)
    process = read_states(kinds, terminal, states)
    made = ["subject", "start", "stop", "state", *kinds, *["frailty"] * return_frailty]
    if clash := [name for name in made if name in table.names or made.count(name) > 1]:
        raise ValueError(
            f"The result has columns of its own called {listing(clash)}; rename yours."
        )
    end = np.asarray(follow_up, float)
    if end.shape not in ((), (len(table),)) or not np.all((end > 0) & np.isfinite(end)):
        raise ValueError("follow_up must be a finite time above 0, or one for each subject.")

    group = np.arange(len(table))
    if cluster is not None:
        group = as_groups([_column(table, cluster)], [cluster])[0]
    w = np.maximum(get_family(frailty).sample(theta, int(group.max()) + 1, generator), 1e-300)[
        group
    ]
    rates = np.column_stack([_rates(name, hazards[name], table, w) for name in kinds])
    shapes = np.array([hazards[name].get("shape", 1.0) for name in kinds], float)
    subject, start, stop, state, kind = _spells(
        process, rates, shapes, np.broadcast_to(end, len(table)), generator
    )
    columns = {name: table.column(name).array.take(subject) for name in table.names}
    columns |= {"subject": subject, "start": start, "stop": stop}
    columns["state"] = np.array(process.names, object)[state]
    columns |= {name: (kind == k).astype(int) for k, name in enumerate(kinds)}
    return pd.DataFrame(columns | ({"frailty": w[subject]} if return_frailty else {}))


def _column(table: Table, name: str) -> pd.Series:
    if name not in table.names:
        raise unknown_column(name, table.names)
    return table.column(name)


def _rates(name: str, given: Mapping[str, float], table: Table, w: Floats) -> Floats:
    """Return what multiplies ``t ** shape`` in each subject's cumulative hazard of one kind."""
    rate, shape, power = (given.get(key, 1.0) for key in _OWN_KEYS)
    if not (np.isfinite(list(given.values())).all() and rate > 0 and shape > 0):
        raise ValueError(f"hazards[{name!r}] needs finite numbers, with rate and shape above 0.")
    linear = power * np.log(w)
    for column in (key for key in given if key not in _OWN_KEYS):
        linear += given[column] * as_numbers(_column(table, column), repr(column), table.index)
    return rate * np.exp(np.clip(linear, -300, 300))


def _spells(
    process: States, rates: Floats, shapes: Floats, end: Floats, rng: np.random.Generator
) -> list[Floats]:
    """Return each spell's subject, start, stop, state and kind of event, which is -1 for none."""
    going, count = np.arange(len(end)), 0
    now, state, spells = np.zeros(len(end)), np.zeros(len(end), int), []
    while len(going):
        # Each kind that is possible draws its next time, and the first of those happens.
        wait = rng.standard_exponential((len(going), len(shapes))) / rates[going]
        with np.errstate(over="ignore"):
            times = (now[:, None] ** shapes + wait) ** (1 / shapes)
        times[~process.recurrent & (process.origin != state[:, None])] = np.inf
        first = np.maximum(times.min(axis=1), now * (1 + 1e-9) + 1e-100)
        happened = first < end[going] * (1 - 1e-9)
        kind, stop = (
            np.where(happened, times.argmin(axis=1), -1),
            np.where(happened, first, end[going]),
        )
        spells.append((going, now, stop, state, kind))
        state = np.where(happened & ~process.recurrent[kind], process.destination[kind], state)
        stays = happened & process.living[state]
        going, now, state = going[stays], stop[stays], state[stays]
        if (count := count + len(kind)) > _MOST_ROWS or len(spells) > 100_000:
            raise ValueError(
                "The subjects have too many events. Lower the rates, or the follow-up."
            )
    columns = [np.concatenate(column) for column in zip(*spells, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return [column[order] for column in columns]
