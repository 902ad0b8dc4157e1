"""Which rows are at risk at which jumps of a step baseline.

Let Y[i, k] be 1 if row i is at risk at step k. ``expose`` multiplies by Y and ``gather`` by its
transpose. A row is at risk at consecutive steps, so both are running sums and take linear time.
"""

import numpy as np

from frailtymodels._native.sums import accumulate, group_sum
from frailtymodels._utils._sorting import find_slots, sorted_order
from frailtymodels._utils._threads import run_concurrently
from frailtymodels._utils._types import Bools, Floats, Ints


class Timeline:
    """The steps of the baseline, by stratum and then time, and the rows at risk at any.

    Arrays over rows follow ``self.rows``, which sorts them by exit. A row's cumulative
    baseline is read from a slot: slot 0 holds 0, and slot k + 1 the sum through step k.
    """

    def __init__(
        self,
        start: Floats | None,
        time: Floats,
        turn: Ints,
        status: Bools,
        stratum: Ints,
        n_strata: int,
        efron: bool = False,
    ) -> None:
        """Sort the rows by ``turn``: by time, then within ties. Equal turns share a step."""
        order = sorted_order(turn)
        if n_strata > 1:
            order = order[np.argsort(stratum[order], kind="stable")]
            stratum = stratum.take(order)
        status = status.take(order)
        events = np.flatnonzero(status)
        event_rows, event_stratum = order.take(events), stratum.take(events)
        time, turn = run_concurrently(lambda: time.take(event_rows), lambda: turn.take(event_rows))
        tied_to_previous = (turn[1:] == turn[:-1]) & (event_stratum[1:] == event_stratum[:-1])
        opens_step = status
        if not efron and tied_to_previous.any():
            opens_step, new = status.copy(), np.flatnonzero(np.append(True, ~tied_to_previous))
            opens_step[events[1:][tied_to_previous]] = False
            time, turn, event_stratum = time[new], turn[new], event_stratum[new]
        last = np.cumsum(opens_step, dtype=np.intc)

        self.step_time: Floats = time
        self.step_turn: Ints = turn
        self.step_stratum: Ints = event_stratum
        self.steps = len(time)
        self.bounds = np.searchsorted(
            event_stratum, np.arange(n_strata + 1, dtype=event_stratum.dtype)
        )

        at_risk = last > (self.bounds[stratum] if n_strata > 1 else 0)
        first = None
        if start is not None:
            first = find_slots(self.step_time, self.bounds, stratum, start[order])
            at_risk &= last > first
        self.rows: Ints = order[at_risk]
        self.last: Ints = last[at_risk]
        self._first = None if first is None else first[at_risk].astype(np.intc)
        self.events = np.flatnonzero(status[at_risk])

        # Efron: a tied event is equally likely to be any of its tie's steps, so it reads
        # a further slot that holds the mean over them.
        self._tie = np.concatenate([[0], np.cumsum(~tied_to_previous)]) if efron else None
        self._slots = self.steps + 1
        if self._tie is not None:
            self._tie_size = np.bincount(self._tie)
            self.last[self.events] = self._slots + self._tie
            self._slots += len(self._tie_size)

    def expose(self, jump: Floats) -> Floats:
        """Sum the jumps, (steps, ...), at which each row is at risk."""
        total = self._in_slots(jump, running=True)
        out = total.take(self.last, axis=0)
        if self._first is not None:
            out -= total.take(self._first, axis=0)
        return out

    def expose_groups(self, jump: Floats, scale: Floats, group: Ints, groups: int) -> Floats:
        """Sum ``scale * expose(jump)`` by group, with no array over the rows."""
        total = self._in_slots(jump, running=True)
        out = group_sum(group, groups, total, scale, self.last)
        if self._first is not None:
            out -= group_sum(group, groups, total, scale, self._first)
        return out

    def gather(
        self, values: Floats, scale: Floats | None = None, source: Ints | None = None
    ) -> Floats:
        """Sum ``scale * values[source]`` over the rows at risk at each step."""
        total = group_sum(self.last, self._slots, values, scale, source)
        if self._first is not None:
            total -= group_sum(self._first, self._slots, values, scale, source)
        out = self._from_slots(total)
        accumulate(out, self.bounds, reverse=True)
        return out

    def cancellation(self, risk: Floats) -> float:
        """Return how far late entry magnifies rounding, by making sums into differences."""
        if self._first is None:
            return 1.0
        exits = self._from_slots(group_sum(self.last, self._slots, risk))
        accumulate(exits, self.bounds, reverse=True)
        total = np.abs(self.gather(risk))
        to_exit = self._in_slots(1 / total, running=True)[self.last]
        return max((exits / total).max(), (risk * to_exit).max())

    def at_events(self, values: Floats) -> Floats:
        """Return for each of ``self.events`` the value at its own step."""
        return self._in_slots(values, running=False).take(self.last.take(self.events), axis=0)

    def count_events(self, row_weight: Floats) -> Floats:
        """Return the weighted number of events at each step."""
        slots = self.last.take(self.events)
        return self._from_slots(group_sum(slots, self._slots, row_weight.take(self.events)))

    def _in_slots(self, values: Floats, running: bool) -> Floats:
        """Lay out the steps' values, or their running sums, in the slots that rows read."""
        out = np.empty((self._slots, *values.shape[1:]))
        out[0] = 0
        body = out[1 : self.steps + 1]
        body[:] = values
        if running:
            accumulate(body, self.bounds)
        if self._tie is not None:
            share = 1 / self._tie_size[self._tie]
            out[self.steps + 1 :] = group_sum(self._tie, len(self._tie_size), body, share)
        return out

    def _from_slots(self, total: Floats) -> Floats:
        """Turn totals by slot into totals by step, sharing each tie's among its steps."""
        out = total[1 : self.steps + 1]
        if self._tie is not None:
            out += (total[self.steps + 1 :].T / self._tie_size).T[self._tie]
        return out
