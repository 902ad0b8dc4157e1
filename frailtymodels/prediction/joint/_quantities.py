"""What can be asked of a joint model, and the scale on which each answer's interval is drawn."""

from typing import Literal, NamedTuple

import numpy as np

from frailtymodels._native.joint import Process
from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Floats
from frailtymodels.formula.joint._schema import JointSchema
from frailtymodels.formula.joint._states import States, check_kind

_TINY = 1e-300


class Quantity(NamedTuple):
    """A weighted sum of the states' chances and the kinds' mean counts."""

    process: Process
    #: A chance that falls from 1, a chance that rises from 0, or a count.
    scale: Literal["survival", "risk", "count"]
    event: int | None = None  # the kind that is counted, if any

    def linked(self, value: Floats) -> tuple[Floats, Floats]:
        """Return the log of the cumulative hazard that a value stands for, and its slope."""
        if self.scale == "count":
            return np.log(np.maximum(value, _TINY)), 1 / np.maximum(value, _TINY)
        value = np.clip(value, _TINY, 1 - 1e-16)
        falls = self.scale == "survival"
        cumhaz = -np.log(value) if falls else -np.log1p(-value)
        return np.log(cumhaz), 1 / (cumhaz * (value if falls else 1 - value))

    def limits(self, value: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Turn limits on the scale of ``linked`` into the value's own, which hold the value."""
        with np.errstate(over="ignore"):
            ends = np.exp([low, high])
        if self.scale != "count":
            ends = np.exp(-ends[::-1]) if self.scale == "survival" else -np.expm1(-ends)
        certain = (value == 0) | ((value > 1 - 1e-14) & (self.scale != "count"))
        ends = np.where(certain, value, ends)
        return np.minimum(ends[0], value), np.maximum(ends[1], value)


def _process(states: States, of_state: Floats | float = 0, of_kind: Floats | float = 0) -> Process:
    return Process(
        origin=states.origin,
        destination=states.destination,
        alive=states.living.astype(float),
        of_state=np.zeros(len(states.names)) + of_state,
        of_kind=np.zeros(len(states.origin)) + of_kind,
    )


def in_state(schema: JointSchema, state: int) -> Quantity:
    """Return the chance of being in one state."""
    chosen = np.eye(len(schema.states.names))[state]
    return Quantity(_process(schema.states, of_state=chosen), "risk" if state else "survival")


def quantity(schema: JointSchema, which: str, event: str | None = None) -> Quantity:
    """Return "survival", its complement "risk", or an ``event``'s "incidence" or mean "events"."""
    states, names = schema.states, schema.kind_names
    if which in ("survival", "risk"):
        if event is not None:
            raise ValueError(f"event is for which='incidence' or 'events', not {which!r}.")
        if not states.terminal.any():
            raise ValueError("No kind of event is terminal, so everyone survives. Ask for events.")
        if which == "risk":
            return Quantity(_process(states, of_state=1.0 * ~states.living), "risk")
        return Quantity(_process(states, of_state=1.0 * states.living), "survival")

    counts = which == "events"
    suitable = [name for name, own in zip(names, states.recurrent, strict=True) if own == counts]
    if event is None and len(suitable) == 1:
        event = suitable[0]
    if event is not None:
        check_kind(event, names, "event")
    if event is None or event not in suitable:
        need, other = "An incidence is of a kind that happens at most once", "mean count"
        if counts:
            need, other = "A mean count is of a kind that recurs", "incidence"
        advice = f"Name one with event=: {listing(suitable, 8)}." if suitable else "There is none."
        raise ValueError(f"{need}. {advice} For any other kind, ask for its {other}.")
    k = names.index(event)
    process = _process(states, of_kind=np.eye(len(names))[k])
    return Quantity(process, "count" if counts else "risk", event=k)
