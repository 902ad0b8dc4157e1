"""Baselines with knots: a spline for the log cumulative hazard, and constant pieces.

Their knots fix their unit of time, so that it is the same for any subset of the rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils import _natural_spline
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import TIME_NOISE

from ._base import Baseline, Curvature, Expansion, ParametricBaseline
from ._knots import interval_of
from ._named import Exponential, Weibull


def _combined(working: Floats, basis: Floats) -> Floats:
    """Sum the basis, (parameters, times), weighted by ``working``, shared or by time."""
    return working @ basis if working.ndim == 1 else np.einsum("ij,ij->j", working, basis)


def _outer(left: Floats, right: Floats, sign: int = 1) -> Curvature:
    """Return the curvature whose second derivatives are ``sign * left[a] * right[b]``."""

    def curvature(block: Ints, blocks: int, weight: Floats) -> Floats:
        if blocks == 1:
            return sign * ((left * weight) @ right.T)[None]
        columns = np.ascontiguousarray(right.T)
        return sign * np.stack([group_sum(block, blocks, columns, a * weight) for a in left], 1)

    return curvature


class Flexible(ParametricBaseline):
    """A baseline with knots, which are given in the user's unit of time."""

    def __init__(self, knots: Any) -> None:
        self.knots = np.array(knots, float)
        self._unit = float(self.knots[len(self.knots) // 2]) if len(self.knots) else 1.0

    @property
    def level(self) -> Floats:
        return np.ones(len(self.names))

    def time_unit(self, time: Floats) -> float:
        return self._unit

    def state(self) -> Any:
        return {"name": self.name, "knots": self.knots.tolist()}

    def cumhaz(self, working: Floats, time: Floats) -> Expansion:
        return self.cumhaz_at(time)(working)

    def log_hazard(self, working: Floats, time: Floats) -> Expansion:
        return self.log_hazard_at(time)(working)

    def is_special_case_of(self, other: Baseline) -> bool:
        if len(self.knots) == (0 if self.stepped else 2):
            without_knots = Exponential() if self.stepped else Weibull()
            return without_knots.is_special_case_of(other)
        if not isinstance(other, type(self)):
            return False
        shared = np.isclose(self.knots[:, None], other.knots, TIME_NOISE, 0)
        return bool(shared.any(axis=1).all())


class Spline(Flexible):
    """The log cumulative hazard as a natural cubic spline in log time.

    This is the model of Royston and Parmar (2002). The working parameters are the spline's
    values at its knots.
    """

    name = "spline"
    special_cases = ("exponential", "weibull")
    allows_event_at_zero = False
    constrained = loose_before_events = True

    def __init__(self, knots: Any) -> None:
        from scipy.interpolate import CubicSpline

        super().__init__(knots)
        count = len(self.knots)
        self.title = f"spline, {count - 2} knot" + "s" * (count != 3)
        self.names, self.positive = tuple(f"spline_{k}" for k in range(count)), (False,) * count
        self._log_knots = np.log(self.knots / self._unit)
        self._cardinal = CubicSpline(self._log_knots, np.eye(count), bc_type="natural")

    @property
    def interior_knots(self) -> Floats:
        return self.knots[1:-1].copy()

    def _basis(self, x: Floats) -> tuple[Floats, Floats]:
        """Return values and slopes in log time, (parameters, times), straight beyond the ends."""
        inside = np.clip(x, self._log_knots[0], self._log_knots[-1])
        value, slope = (np.ascontiguousarray(self._cardinal(inside, k).T) for k in (0, 1))
        return value + slope * (x - inside), slope

    def cumhaz_at(self, time: Floats) -> Callable[[Floats], Expansion]:
        begun = time > 0
        basis = self._basis(np.log(np.where(begun, time, 1)))[0]

        def expand(working: Floats) -> Expansion:
            value = np.exp(_combined(working, basis)) * begun
            first = basis * value
            return Expansion(value, first, _outer(first, basis))

        return expand

    def log_hazard_at(self, time: Floats) -> Callable[[Floats], Expansion]:
        x = np.log(time)
        basis, slopes = self._basis(x)

        def expand(working: Floats) -> Expansion:
            slope = _combined(working, slopes)
            value, ratio = _combined(working, basis) + np.log(slope) - x, slopes / slope
            return Expansion(value, basis + ratio, _outer(ratio, ratio, -1))

        return expand

    def hazard(self, working: Floats, time: Floats) -> Floats:
        x = np.log(time)
        value, slope = (_combined(working, part) for part in self._basis(x))
        return slope * np.exp(value - x)

    def _curve(self, working: Floats) -> Any:
        return type(self._cardinal)(self._log_knots, working, bc_type="natural")

    def _sign_changes(self, working: Floats) -> Floats:
        """Return the log times at which the hazard changes sign."""
        roots = self._curve(working).derivative().roots(extrapolate=False)
        return np.sort(roots[np.isfinite(roots)])

    def inverse(self, working: Floats, cumhaz: Floats) -> Floats:
        out = np.full(len(cumhaz), np.nan)
        each = np.broadcast_to(working.T, (len(cumhaz), len(self._log_knots)))
        _, first, which = np.unique(each[:, 0] + 1j * each[:, -1], True, True)
        for k, values in enumerate(each[first]):
            if np.isfinite(values).all():
                out[which == k] = self._first_reached(values, np.log(cumhaz[which == k]))
        return np.exp(out)

    def _first_reached(self, working: Floats, target: Floats) -> Floats:
        """Find by bisection the first log time at which the spline reaches each target."""
        curve, edges = (
            self._curve(working),
            np.union1d(self._log_knots, self._sign_changes(working)),
        )
        heights = np.maximum.accumulate(curve(edges))
        after = np.searchsorted(heights, target)
        low, high = edges[np.maximum(after - 1, 0)], edges[np.minimum(after, len(edges) - 1)]
        for _ in range(55):
            middle = (low + high) / 2
            below = curve(middle) < target
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        slope = curve(high, 1)
        beyond = np.where(slope > 0, high + (target - curve(high)) / slope, np.inf)
        return np.where((after == 0) | (after == len(edges)), beyond, high)

    def doubts(self, working: Floats, time_unit: float) -> list[str]:
        for values in working[np.isfinite(working).all(axis=1)]:
            edges = np.union1d(self._log_knots[[0, -1]], self._sign_changes(values))
            for k in np.flatnonzero(np.diff(self._curve(values)(edges)) < 0)[:1]:
                begin, end = np.exp(edges[k : k + 2]) * time_unit
                return [
                    f"The spline's hazard is negative from time {begin:.3g} to {end:.3g}, so the "
                    "fitted survival rises there. Use fewer knots, or baseline='piecewise'."
                ]
        return []

    def reported(self, working: Floats, time_unit: float) -> tuple[Floats, ...]:
        """Return the coefficients of 1, log t, and each interior knot's restricted cubic."""
        cubic, _, slope, value = self._cardinal.c
        intercept = value[0] - slope[0] * (self._log_knots[0] + np.log(time_unit))
        return tuple(np.vstack([intercept, slope[0], np.diff(cubic, axis=0)]) @ working)

    def start(self, rate: Floats) -> tuple[Floats, ...]:
        return tuple(np.log(rate) + x for x in self._log_knots)


class SmoothedSpline(Spline):
    """A spline with many knots, whose roughness in log time is penalised.

    The smoothest is a straight line, which is a Weibull hazard.
    """

    def __init__(self, knots: Any) -> None:
        super().__init__(knots)
        self.title = "penalised spline"

    @property
    def roughness(self) -> Floats:
        return _natural_spline.roughness(self._log_knots)

    def state(self) -> Any:
        return super().state() | {"penalized": True}


class Piecewise(Flexible):
    """A hazard that is constant on each interval (a, b], with its logs as working parameters."""

    name = "piecewise"
    special_cases = ("exponential",)
    stepped = True

    def __init__(self, knots: Any) -> None:
        super().__init__(knots)
        count = len(self.knots) + 1
        self.title = f"piecewise, {count - 1} knot" + "s" * (count != 2)
        self.names = tuple(f"piecewise_{k + 1}" for k in range(count))
        self.positive = (True,) * count
        self._begins = np.append(0, self.knots / self._unit)
        self._widths = np.diff(self._begins, append=np.inf)[:, None]

    @property
    def interior_knots(self) -> Floats:
        return self.knots.copy()

    def cumhaz_at(self, time: Floats) -> Callable[[Floats], Expansion]:
        exposure = np.clip(time - self._begins[:, None], 0, self._widths)

        def expand(working: Floats) -> Expansion:
            first = exposure * np.exp(working).reshape(len(exposure), -1)

            def curvature(block: Ints, blocks: int, weight: Floats) -> Floats:
                sums = np.column_stack([group_sum(block, blocks, part, weight) for part in first])
                return sums[:, :, None] * np.eye(len(first))

            return Expansion(first.sum(axis=0), first, curvature)

        return expand

    def log_hazard_at(self, time: Floats) -> Callable[[Floats], Expansion]:
        count = len(self.names)
        basis = 1.0 * (interval_of(self._begins[1:], time) == np.arange(count)[:, None])
        return lambda working: Expansion(
            _combined(working, basis), basis, lambda _, blocks, __: np.zeros((blocks, count, count))
        )

    def inverse(self, working: Floats, cumhaz: Floats) -> Floats:
        rates = np.exp(working).reshape(len(self.names), -1)
        spent = np.cumsum(rates[:-1] * self._widths[:-1], axis=0)
        left = cumhaz - np.vstack([np.zeros_like(rates[:1]), spent])
        return np.clip(left / rates, 0, self._widths).sum(axis=0)

    def reported(self, working: Floats, time_unit: float) -> tuple[Floats, ...]:
        return tuple(working - np.log(time_unit))

    def start(self, rate: Floats) -> tuple[Floats, ...]:
        return (np.log(rate),) * len(self.names)


FLEXIBLE: dict[str, type[Flexible]] = {"spline": Spline, "piecewise": Piecewise}
