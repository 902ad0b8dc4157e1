"""How a row's linear predictor eta and the baseline H0 make its cumulative hazard.

    proportional hazards:   H(t) = H0(t) exp(eta)
    accelerated time:       H(t) = H0(t exp(-eta))

The baselines with an accelerated form are H0(t) = G(a + k log t), for the cumulative hazard G of a
standard law and the shape k = exp(b). So H(t) = G(z), with the standardised log time
z = a + k (log t - eta). The exponential is the Weibull with k = 1.

A further form, such as effects that vary in time, is one more subclass of ``HazardForm``.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Floats

from ._base import Baseline, Curvature, Expansion, ParametricBaseline, expansion_of
from ._named import Exponential, LogLogistic, LogNormal, Weibull

#: A function of z, which returns its value and its first two derivatives.
StandardFunction: TypeAlias = Callable[[Floats], tuple[Floats, Floats, Floats]]

_LOG_TIME_LAWS = {
    Weibull.name: Weibull(),
    Exponential.name: Weibull(),
    LogNormal.name: LogNormal(),
    LogLogistic.name: LogLogistic(),
}


class RowExpansion(NamedTuple):
    """A function of a row and a time, with its derivatives. Each array is (times,)."""

    value: Floats
    by_linear: Floats  # in the linear predictor
    by_linear_twice: Floats
    first: Any  # an array for each of the baseline's working parameters
    mixed: Any  # likewise, and once more in the linear predictor
    curvature: Curvature  # in the baseline's parameters


#: Takes the baseline's working parameters, and the linear predictor at each of some fixed times.
AtTimes: TypeAlias = Callable[[Floats, Floats], RowExpansion]


class HazardForm(ABC):
    """One choice of ``from_formula(form=...)``. Times are in the baseline's own unit."""

    name: str  # as the user writes it
    ratio: str  # what the exponential of a coefficient is called
    initials: str  # the same, in a table's heading
    sign: int  # +1 if a larger linear predictor brings the event sooner, and otherwise -1

    @property
    def column(self) -> str:
        """The name of a column of such ratios."""
        return self.ratio.replace(" ", "_")

    @abstractmethod
    def cumhaz(self, baseline: ParametricBaseline, time: Floats) -> AtTimes:
        """Return the cumulative hazard at these times, as a function of the parameters."""

    @abstractmethod
    def log_hazard(self, baseline: ParametricBaseline, time: Floats) -> AtTimes:
        """Return the log hazard at these times, as a function of the parameters."""

    @abstractmethod
    def at_zero(self, baseline: ParametricBaseline, working: Floats, linear: Floats) -> Floats:
        """Move the baseline, (strata, parameters), from these linear predictors to 0.

        It must accept complex numbers, by which it is differentiated.
        """


class _Proportional(HazardForm):
    name, ratio, initials, sign = "ph", "hazard ratio", "HR", 1

    def cumhaz(self, baseline: ParametricBaseline, time: Floats) -> AtTimes:
        of_baseline = baseline.cumhaz_at(time)

        def expand(working: Floats, linear: Floats) -> RowExpansion:
            at, risk = of_baseline(working), np.exp(linear)
            value, first = at.value * risk, [part * risk for part in at.first]
            return RowExpansion(
                value=value,
                by_linear=value,
                by_linear_twice=value,
                first=first,
                mixed=first,
                curvature=lambda block, blocks, weight: at.curvature(block, blocks, weight * risk),
            )

        return expand

    def log_hazard(self, baseline: ParametricBaseline, time: Floats) -> AtTimes:
        of_baseline, zero = baseline.log_hazard_at(time), np.zeros(len(time))

        def expand(working: Floats, linear: Floats) -> RowExpansion:
            at = of_baseline(working)
            mixed = [zero] * len(at.first)
            return RowExpansion(at.value + linear, zero + 1, zero, at.first, mixed, at.curvature)

        return expand

    def at_zero(self, baseline: ParametricBaseline, working: Floats, linear: Floats) -> Floats:
        return working - np.outer(linear, baseline.level)


class _Accelerated(HazardForm):
    name, ratio, initials, sign = "aft", "time ratio", "TR", -1

    def cumhaz(self, baseline: ParametricBaseline, time: Floats) -> AtTimes:
        standard, begun = standard_cumhaz(baseline.name), time > 0
        if begun.all():
            return _of_log_time(standard, time)

        def masked(z: Floats) -> Any:
            return tuple(part * begun for part in standard(z))

        return _of_log_time(masked, np.where(begun, time, 1))

    def log_hazard(self, baseline: ParametricBaseline, time: Floats) -> AtTimes:
        return _of_log_time(_LOG_TIME_LAWS[baseline.name]._log_slope, time, per_time=True)

    def at_zero(self, baseline: ParametricBaseline, working: Floats, linear: Floats) -> Floats:
        return working + np.outer(linear * shape_of(working.T), baseline.level)


PROPORTIONAL, ACCELERATED = _Proportional(), _Accelerated()


def form_of(baseline: Baseline) -> HazardForm:
    """Return the form in which the covariates act on this baseline."""
    return ACCELERATED if baseline.accelerated else PROPORTIONAL


def accelerated(baseline: Baseline) -> Baseline:
    """Return a baseline of the same shape, on whose time the covariates act."""
    other = copy.copy(baseline)
    other.accelerated = True
    return other


def check_has_accelerated_form(name: Any) -> None:
    """Refuse the name of a baseline that is no law of log time."""
    if not isinstance(name, str) or name not in _LOG_TIME_LAWS:
        raise ValueError(
            f"form='aft' needs one of the baselines {listing(_LOG_TIME_LAWS)}; {name!r} has no "
            "accelerated form here. Choose one of those, or use form='ph'."
        )


def standard_cumhaz(name: str) -> StandardFunction:
    """Return G, the cumulative hazard of the standardised log time under this baseline."""
    return _LOG_TIME_LAWS[name]._cumhaz


def stays_proportional(baseline: Baseline) -> bool:
    """Say whether the hazards of two rows of one stratum keep a constant ratio."""
    return not baseline.accelerated or isinstance(_LOG_TIME_LAWS[baseline.name], Weibull)


def shape_of(working: Floats) -> Floats:
    """Return k from the working parameters, (parameters, ...), of an accelerated baseline."""
    return np.exp(working[1]) if len(working) > 1 else np.ones_like(working[0])


def standardised_log_time(time: Floats) -> AtTimes:
    """Return z at these times, as a function of the parameters."""
    return _of_log_time(lambda z: (z, np.ones_like(z), np.zeros_like(z)), time)


def log_slope_of_log_time(time: Floats) -> AtTimes:
    """Return log(dz / dt), which turns a density of z into one of time."""
    zero = np.zeros(len(time))
    return _of_log_time(lambda z: (zero, zero, zero), time, per_time=True)


def _of_log_time(function: StandardFunction, time: Floats, per_time: bool = False) -> AtTimes:
    """Expand a function of z by the chain rule; ``per_time`` adds log(dz / dt) to it."""
    log_time = np.log(time)

    def expand(working: Floats, linear: Floats) -> RowExpansion:
        shape = shape_of(working)
        scaled = shape * (log_time - linear)
        value, slope, bend = function(working[0] + scaled)
        if per_time:
            value = value + np.log(shape) - log_time
        at: Expansion = expansion_of(value, (slope,), (bend,))
        mixed = [-shape * bend]
        if len(working) > 1:
            through_shape = bend * scaled + slope
            second = bend, bend * scaled, through_shape * scaled
            at = expansion_of(value, (slope, slope * scaled + per_time), second)
            mixed.append(-shape * through_shape)
        return RowExpansion(value, -shape * slope, shape**2 * bend, at.first, mixed, at.curvature)

    return expand
