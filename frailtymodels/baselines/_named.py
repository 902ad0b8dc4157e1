"""Parametric baselines, in working parameters (a, b) that are free of constraints.

Time is in the baseline's ``time_unit``, so that a fit does not depend on the user's unit.
"""

from abc import abstractmethod

import numpy as np
from scipy import special

from frailtymodels._utils._types import Floats

from ._base import Expansion, ParametricBaseline, expansion_of


class Exponential(ParametricBaseline):
    """The constant hazard exp(a)."""

    name = title = "exponential"
    names = ("exponential_rate",)
    positive = (True,)

    def cumhaz(self, working: Floats, time: Floats) -> Expansion:
        value = np.exp(working[0]) * time
        return expansion_of(value, (value,), (value,))

    def log_hazard(self, working: Floats, time: Floats) -> Expansion:
        zero = np.zeros_like(time)
        return expansion_of(working[0] + zero, (zero + 1,), (zero,))

    def inverse(self, working: Floats, cumhaz: Floats) -> Floats:
        return cumhaz * np.exp(-working[0])

    def reported(self, working: Floats, time_unit: float) -> tuple[Floats, ...]:
        return (working[0] - np.log(time_unit),)


class Gompertz(ParametricBaseline):
    """The hazard exp(a + b t)."""

    name, title = "gompertz", "Gompertz"
    names = ("gompertz_rate", "gompertz_shape")
    positive = (True, False)
    special_cases = ("exponential",)

    def cumhaz(self, working: Floats, time: Floats) -> Expansion:
        # The integrals of u^k exp(x u) over (0, 1), by series where the recurrence cancels.
        x = working[1] * time
        small, grown = np.abs(x) < 0.05, np.exp(x)
        moments = [special.exprel(x)]
        for k in (1, 2):
            terms = np.arange(8)
            series = np.polyval((1 / (special.factorial(terms) * (terms + k + 1)))[::-1], x)
            moments.append(np.where(small, series, (grown - k * moments[-1]) / (x + small)))
        value, by_b, by_b_twice = (
            np.exp(working[0]) * time ** (k + 1) * m for k, m in enumerate(moments)
        )
        return expansion_of(value, (value, by_b), (value, by_b, by_b_twice))

    def log_hazard(self, working: Floats, time: Floats) -> Expansion:
        zero = np.zeros_like(time)
        return expansion_of(working[0] + working[1] * time, (zero + 1, time), (zero, zero, zero))

    def inverse(self, working: Floats, cumhaz: Floats) -> Floats:
        flat = cumhaz * np.exp(-working[0])
        x = working[1] * flat
        return np.where(x > -1, np.where(x == 0, flat, np.log1p(x) / working[1]), np.inf)

    def reported(self, working: Floats, time_unit: float) -> tuple[Floats, ...]:
        return working[0] - np.log(time_unit), working[1] / time_unit


class _LogTime(ParametricBaseline):
    """A cumulative hazard G(z), with z = a + exp(b) log t."""

    positive = (True, True)
    allows_event_at_zero = False

    @abstractmethod
    def _cumhaz(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Return G and its first two derivatives."""

    @abstractmethod
    def _log_slope(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """Return log G' and its first two derivatives."""

    @abstractmethod
    def _inverse(self, cumhaz: Floats) -> Floats:
        """Return the z at which G reaches each value."""

    def cumhaz(self, working: Floats, time: Floats) -> Expansion:
        begun = time > 0
        scaled_log_time = np.exp(working[1]) * np.log(np.where(begun, time, 1))
        value, slope, bend = (g * begun for g in self._cumhaz(working[0] + scaled_log_time))
        return expansion_of(
            value,
            (slope, slope * scaled_log_time),
            (bend, bend * scaled_log_time, (bend * scaled_log_time + slope) * scaled_log_time),
        )

    def log_hazard(self, working: Floats, time: Floats) -> Expansion:
        log_time = np.log(time)
        scaled_log_time = np.exp(working[1]) * log_time
        value, slope, bend = self._log_slope(working[0] + scaled_log_time)
        second = bend, bend * scaled_log_time, (bend * scaled_log_time + slope) * scaled_log_time
        return expansion_of(
            value + working[1] - log_time, (slope, slope * scaled_log_time + 1), second
        )

    def inverse(self, working: Floats, cumhaz: Floats) -> Floats:
        return np.exp((self._inverse(cumhaz) - working[0]) * np.exp(-working[1]))

    def reported(self, working: Floats, time_unit: float) -> tuple[Floats, ...]:
        return np.log(time_unit) - working[0] * np.exp(-working[1]), working[1]


class Weibull(_LogTime):
    """The cumulative hazard G(z) = exp(z)."""

    name, title = "weibull", "Weibull"
    names = ("weibull_scale", "weibull_shape")
    special_cases = ("exponential",)

    def _cumhaz(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        value = np.exp(z)
        return value, value, value

    def _log_slope(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        return z, np.ones_like(z), np.zeros_like(z)

    def _inverse(self, cumhaz: Floats) -> Floats:
        return np.log(cumhaz)


class LogLogistic(_LogTime):
    """The cumulative hazard G(z) = log(1 + exp(z))."""

    name, title = "loglogistic", "log-logistic"
    names = ("loglogistic_scale", "loglogistic_shape")
    scales = False

    def _cumhaz(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        slope = special.expit(z)
        return np.logaddexp(0, z), slope, slope * special.expit(-z)

    def _log_slope(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        rest = special.expit(-z)
        return special.log_expit(z), rest, -rest * special.expit(z)

    def _inverse(self, cumhaz: Floats) -> Floats:
        return cumhaz + np.log(-np.expm1(-cumhaz))


class LogNormal(_LogTime):
    """The cumulative hazard G(z) = -log Phi(-z), with Phi the normal distribution function."""

    name, title = "lognormal", "log-normal"
    names = ("lognormal_mu", "lognormal_sigma")
    positive = (False, True)
    scales = False

    def _cumhaz(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        value = -special.log_ndtr(-z)
        slope = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
        return value, slope, slope * (slope - z)

    def _log_slope(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        value, slope, bend = self._cumhaz(z)
        return value - z * z / 2 - np.log(2 * np.pi) / 2, slope - z, bend - 1

    def _inverse(self, cumhaz: Floats) -> Floats:
        return -special.ndtri_exp(-cumhaz)

    def reported(self, working: Floats, time_unit: float) -> tuple[Floats, ...]:
        return super().reported(working, time_unit)[0], -working[1]

    def start(self, rate: Floats) -> tuple[Floats, ...]:
        return self._inverse(rate), np.full_like(rate, -0.3)
