"""The states that a subject can be in, and the kinds of event that lead from one to another."""

import graphlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from frailtymodels._utils._messages import listing, suggestion
from frailtymodels._utils._types import Bools, Ints

_EVENT_FREE = "alive"  # the first state of a model that names only its terminal kinds


@dataclass(frozen=True)
class States:
    """A progressive process. Every subject starts in state 0, and never returns to a state.

    A kind of event either moves the subject to another state, or recurs for as long as the
    subject is in a state that is not final.
    """

    names: list[str]
    origin: Ints  # (kinds,) the state that an event leaves, or -1 if it recurs
    destination: Ints  # (kinds,) the state that it enters, or -1

    @property
    def living(self) -> Bools:
        """A mask of the first state and of those that can be left, (states,)."""
        return np.isin(np.arange(len(self.names)), [0, *self.origin])

    @property
    def recurrent(self) -> Bools:
        """A mask of the kinds that leave the state as it is, (kinds,)."""
        return self.origin < 0

    @property
    def terminal(self) -> Bools:
        """A mask of the kinds after which nothing more can happen, (kinds,)."""
        return ~self.recurrent & ~self.living[self.destination]

    @property
    def depth(self) -> Ints:
        """The most moves that can come before each kind's; a recurrent kind comes after all."""
        of_state, moves = np.zeros(len(self.names), int), ~self.recurrent
        for _ in self.names:
            np.maximum.at(of_state, self.destination[moves], of_state[self.origin[moves]] + 1)
        return np.where(moves, of_state[self.origin], of_state[self.living].max() + 1)


def check_kind(name: Any, kinds: list[str], argument: str) -> int:
    """Return the position of the kind that the user's ``argument`` names, or refuse it."""
    if not isinstance(name, str) or name not in kinds:
        raise ValueError(
            f"{argument} has {name!r}, which is no kind of event of this model."
            f"{suggestion(str(name), kinds)} The kinds are {listing(kinds, 8)}."
        )
    return kinds.index(name)


def read_states(kinds: list[str], terminal: Any, states: Any) -> States:
    """Return the process that the user described by its ``terminal`` kinds or its ``states``."""
    if (terminal is None) == (states is None):
        raise ValueError(
            "Give either terminal=, the kinds of event that end follow-up, or states=, the move "
            "that each kind makes, as in {'relapse': ('well', 'ill')}. If no kind ends follow-up, "
            "write terminal=[]."
        )
    if states is None:
        ending = list(terminal) if isinstance(terminal, list | tuple | set) else [terminal]
        for name in ending:
            check_kind(name, kinds, "terminal")
        first = _EVENT_FREE if _EVENT_FREE not in kinds else "event-free"
        moves = {name: (first, name) for name in kinds if name in ending}
        names = [first, *moves]
    else:
        moves = _checked_moves(states, kinds)
        names = list(dict.fromkeys(state for move in moves.values() for state in move))
    ends = [[names.index(s) for s in moves[k]] if k in moves else [-1, -1] for k in kinds]
    origin, destination = np.array(ends, np.intc).T.copy()
    return States(names, origin, destination)


def _checked_moves(states: Any, kinds: list[str]) -> dict[str, tuple[str, str]]:
    """Refuse moves that are malformed, that go in a circle, or that nobody could make."""
    if not isinstance(states, Mapping) or not states:
        raise ValueError("states must be a dict by kind, such as {'relapse': ('well', 'ill')}.")
    for kind, move in states.items():
        check_kind(kind, kinds, "states")
        is_pair = isinstance(move, tuple | list) and len(move) == 2
        if not is_pair or not all(isinstance(state, str) for state in move):
            raise ValueError(
                f"states[{kind!r}] must name the state that is left and the one that is entered, "
                f"as in ('well', 'ill'); got {move!r}."
            )
    moves = {kind: (move[0], move[1]) for kind, move in states.items()}
    graph: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for origin, destination in moves.values():
        graph.add(destination, origin)
    try:
        graph.prepare()
    except graphlib.CycleError as error:
        raise ValueError(
            f"The states must be progressive, but {' -> '.join(error.args[1])} goes in a circle. "
            "Leave a kind of event that recurs out of states=."
        ) from None
    start = next(iter(moves.values()))[0]
    entered = {start, *(destination for _, destination in moves.values())}
    for kind, (origin, _) in moves.items():
        if origin not in entered:
            raise ValueError(
                f"The state {origin!r}, which {kind!r} leaves, cannot be reached from {start!r}: "
                f"no kind of event leads to it.{suggestion(origin, entered)} The first state named "
                "is the one in which every subject starts."
            )
    return moves
