"""Fitted cumulative baselines, at the covariates' centre."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from frailtymodels._native.sums import accumulate, group_sum
from frailtymodels._utils._sorting import find_slots
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import TIME_NOISE

from ._base import ParametricBaseline
from ._forms import form_of
from ._knots import interval_of


class BaselineSums(NamedTuple):
    """Sums of values of the cumulative baseline: entry m adds weight * value to its column."""

    columns: int
    column: Ints
    stratum: Ints
    time: Floats
    weight: Floats


class Curve(ABC):
    """A fitted cumulative baseline for each stratum. Arguments have an entry for each point."""

    #: Whether it says anything of the time after the last row has left.
    extrapolates: ClassVar[bool]
    #: Whether it has a slope, the hazard, and so is drawn as a line and not as steps.
    continuous: ClassVar[bool]

    @abstractmethod
    def at(self, stratum: Ints, time: Floats) -> Floats:
        """Return its value at each time."""

    @abstractmethod
    def inverse(self, stratum: Ints, cumhaz: Floats) -> Floats:
        """Return the first time at which it reaches each value; infinite if it never does."""

    @abstractmethod
    def breaks(self, stratum: int | None = None) -> Floats:
        """Return the sorted times at which it or its slope jumps, in one stratum or in any."""

    def at_zero(self, stratum: Ints, time: Floats, linear: Floats) -> Floats:
        """Move it to a linear predictor of 0 from its own, ``linear``, and return its values."""
        return np.exp(np.log(self.at(stratum, time)) - linear)

    def doubts(self) -> list[str]:
        """Return what a user should be warned of in its shape."""
        return []

    def parameters(self, strata: Ints) -> Floats:
        """Return the working form of its entries in ``params``, (strata, parameters)."""
        return np.empty((len(strata), 0))

    def named(self, working: Floats, log_divisor: Floats) -> Floats:
        """Turn such parameters into the named ones of the hazard over ``exp(log_divisor)``.

        There is a divisor for each stratum. Both arguments may be complex.
        """
        return working


@dataclass(frozen=True)
class StepCurve(Curve):
    """A step function for each stratum.

    Strata follow one another in ``time`` and ``cumhaz``, (steps,), split at ``bounds``.
    """

    time: Floats
    cumhaz: Floats
    bounds: Ints

    extrapolates = continuous = False

    @classmethod
    def of_jumps(cls, time: Floats, jump: Floats, bounds: Ints) -> "StepCurve":
        """Add up the jumps within each stratum."""
        cumhaz = jump.copy()
        accumulate(cumhaz, bounds)
        return cls(time, cumhaz, bounds)

    def breaks(self, stratum: int | None = None) -> Floats:
        if stratum is None:
            return np.unique(self.time)
        return self.time[self.bounds[stratum] : self.bounds[stratum + 1]]

    def slots(self, stratum: Ints, time: Floats) -> Ints:
        """Return one more than the index of the step in force, or 0 before the first."""
        return find_slots(self.time, self.bounds, stratum, time * (1 + TIME_NOISE))

    def at(self, stratum: Ints, time: Floats) -> Floats:
        return np.append(0.0, self.cumhaz)[self.slots(stratum, time)]

    def inverse(self, stratum: Ints, cumhaz: Floats) -> Floats:
        """Return the first time at which it reaches each value; infinite if it never does."""
        below = find_slots(self.cumhaz, self.bounds, stratum, np.nextafter(cumhaz, -np.inf))
        step = np.maximum(below, self.bounds[stratum])
        return np.where(step < self.bounds[stratum + 1], np.append(self.time, 0)[step], np.inf)

    def seeds(self, sums: BaselineSums) -> Floats:
        """Return the weight of each jump in each sum, (steps, columns)."""
        cell = self.slots(sums.stratum, sums.time) * sums.columns + sums.column
        size = (len(self.time) + 1) * sums.columns
        out = group_sum(cell, size, sums.weight).reshape(-1, sums.columns)[1:]
        accumulate(out, self.bounds, reverse=True)
        return out


@dataclass(frozen=True)
class ParametricCurve(Curve):
    """A parametric baseline with its fitted parameters.

    ``working`` is (strata, parameters), with NaN for a stratum that has no events and so no
    hazard.
    """

    baseline: ParametricBaseline
    working: Floats
    time_unit: float

    extrapolates = continuous = True

    def breaks(self, stratum: int | None = None) -> Floats:
        return np.asarray(self.baseline.interior_knots if self.baseline.stepped else (), float)

    def doubts(self) -> list[str]:
        return self.baseline.doubts(self.working[~np.isnan(self.working[:, 0])], self.time_unit)

    def parameters(self, strata: Ints) -> Floats:
        return self.working[strata]

    def named(self, working: Floats, log_divisor: Floats) -> Floats:
        divided = form_of(self.baseline).at_zero(self.baseline, working, log_divisor)
        values = np.column_stack(self.baseline.reported(divided.T, self.time_unit))
        with np.errstate(over="ignore"):
            return np.where(self.baseline.positive, np.exp(values), values)

    def at(self, stratum: Ints, time: Floats) -> Floats:
        working = self.working[stratum]
        with np.errstate(all="ignore"):
            cumhaz = self.baseline.cumhaz(working.T, time / self.time_unit).value
        return np.where(np.isnan(working[:, 0]), 0.0, cumhaz)

    def at_zero(self, stratum: Ints, time: Floats, linear: Floats) -> Floats:
        if self.baseline.accelerated:
            return self.at(stratum, time * np.exp(linear))
        return super().at_zero(stratum, time, linear)

    def hazard(self, stratum: Ints, time: Floats) -> Floats:
        """Return the hazard at each time, or its limit at time 0."""
        working, zero = self.working[stratum], time == 0
        with np.errstate(all="ignore"):
            hazard = self.baseline.hazard(working.T, time / self.time_unit)
            if not self.baseline.allows_event_at_zero:  # there it is 0 or infinite
                near, nearer = (
                    self.baseline.hazard(working[zero].T, np.full(zero.sum(), tiny))
                    for tiny in (1e-20, 1e-30)
                )
                hazard[zero] = np.where(nearer > near, np.inf, np.where(nearer < near, 0, near))
        return np.where(np.isnan(working[:, 0]), 0.0, hazard / self.time_unit)

    def chord(self, time: Floats) -> tuple[Floats, Floats]:
        """Return two times around each, whose mean hazard is its own to eight digits."""
        if self.baseline.stepped:
            knots = np.asarray(self.baseline.interior_knots)
            ends = np.r_[0, knots, knots.max(initial=0) + self.time_unit]
            interval = interval_of(knots, time)
            return ends[interval], ends[interval + 1]
        half = 1e-5 * np.where(time > 0, time, 1e-4 * self.time_unit)
        return np.maximum(time - half, 0), time + half

    def inverse(self, stratum: Ints, cumhaz: Floats) -> Floats:
        working = self.working[stratum]
        with np.errstate(all="ignore"):
            time = self.baseline.inverse(working.T, cumhaz)
        return np.where(np.isnan(working[:, 0]), np.inf, time * self.time_unit)
