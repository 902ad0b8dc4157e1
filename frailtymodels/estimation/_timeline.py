"""Which rows are at risk at which jumps of a step baseline."""

import numpy as np

from frailtymodels._native.sums import accumulate, group_sum
from frailtymodels._utils._sorting import find_slots, sorted_order
from frailtymodels._utils._threads import together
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
        """``turn`` sorts rows by time and then within ties; events with one turn share a step."""
        order = sorted_order(turn)
        if n_strata > 1:
            order = order[np.argsort(stratum[order], kind="stable")]
            stratum = stratum.take(order)
        status = status.take(order)
        events = np.flatnonzero(status)
        failing, place = order.take(events), stratum.take(events)
        time, turn = together(lambda: time.take(failing), lambda: turn.take(failing))
        repeats = (turn[1:] == turn[:-1]) & (place[1:] == place[:-1])
        opens = status
        if not efron and repeats.any():
            opens, new = status.copy(), np.flatnonzero(np.append(True, ~repeats))
            opens[events[1:][repeats]] = False
            time, turn, place = time[new], turn[new], place[new]
        last = np.cumsum(opens, dtype=np.intc)

        self.step_time: Floats = time
        self.step_turn: Ints = turn
        self.step_stratum: Ints = place
        self.steps = len(time)
        self.bounds = np.searchsorted(place, np.arange(n_strata + 1, dtype=place.dtype))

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
        self._tie = np.concatenate([[0], np.cumsum(~repeats)]) if efron else None
        self._slots = self.steps + 1
        if self._tie is not None:
            self._tie_size = np.bincount(self._tie)
            self.last[self.events] = self._slots + self._tie
            self._slots += len(self._tie_size)

    def expose(self, jump: Floats) -> Floats:
        """For each row, the sum of the jumps, (steps, ...), at which it is at risk."""
        total = self._in_slots(jump, running=True)
        out = total.take(self.last, axis=0)
        if self._first is not None:
            out -= total.take(self._first, axis=0)
        return out

    def expose_groups(self, jump: Floats, scale: Floats, group: Ints, groups: int) -> Floats:
        """``scale * expose(jump)`` summed by group, with no array over the rows."""
        total = self._in_slots(jump, running=True)
        out = group_sum(group, groups, total, scale, self.last)
        if self._first is not None:
            out -= group_sum(group, groups, total, scale, self._first)
        return out

    def gather(
        self, values: Floats, scale: Floats | None = None, source: Ints | None = None
    ) -> Floats:
        """For each step, the sum of ``scale * values[source]`` over the rows at risk there."""
        total = group_sum(self.last, self._slots, values, scale, source)
        if self._first is not None:
            total -= group_sum(self._first, self._slots, values, scale, source)
        out = self._from_slots(total)
        accumulate(out, self.bounds, reverse=True)
        return out

    def cancellation(self, risk: Floats) -> float:
        """How far rounding is magnified where risk sets and exposures are differences of sums."""
        if self._first is None:
            return 1.0
        exits = self._from_slots(group_sum(self.last, self._slots, risk))
        accumulate(exits, self.bounds, reverse=True)
        total = np.abs(self.gather(risk))
        to_exit = self._in_slots(1 / total, running=True)[self.last]
        return max((exits / total).max(), (risk * to_exit).max())

    def at_events(self, values: Floats) -> Floats:
        """For each of ``self.events``, the value at its own step."""
        return self._in_slots(values, running=False).take(self.last.take(self.events), axis=0)

    def count_events(self, row_weight: Floats) -> Floats:
        """The weighted events at each step."""
        slots = self.last.take(self.events)
        return self._from_slots(group_sum(slots, self._slots, row_weight.take(self.events)))

    def _in_slots(self, values: Floats, running: bool) -> Floats:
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
        out = total[1 : self.steps + 1]
        if self._tie is not None:
            out += (total[self.steps + 1 :].T / self._tie_size).T[self._tie]
        return out
