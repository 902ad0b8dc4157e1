"""What every baseline hazard offers, and the nonparametric one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats, Ints

_WIDER = {"exponential": ("weibull", "gompertz", "spline", "piecewise"), "weibull": ("spline",)}


#: (each time's block, blocks, each time's weight) -> (blocks, parameters, parameters)
Curvature = Callable[[Ints, int, Floats], Floats]


class Expansion(NamedTuple):
    """A function of time, its derivatives, and weighted sums of its second derivatives."""

    value: Floats
    first: Any  # an array for each working parameter
    curvature: Curvature


class Baseline(ABC):
    """The shape that a model gives to the baseline hazard, before it is fitted."""

    name: str  # as the user writes it
    title: str  # as tables print it
    names: tuple[str, ...]  # of its entries in ``params``, for one stratum
    positive: tuple[bool, ...]  # which of those must be above 0
    #: Whether a multiple of the hazard has the same shape, so that the covariates can be centred.
    scales: ClassVar[bool] = True
    #: Whether it has a free jump at each event. Tied events then need a rule, and the likelihood
    #: holds the probabilities of those jumps in place of the density of the times.
    jumps_at_events: ClassVar[bool] = False
    #: Whether nothing holds its shape before the first event, so that plots draw no band there.
    loose_before_events: ClassVar[bool] = False

    @property
    def interior_knots(self) -> Floats | None:
        """The knots in the user's unit of time, if it has any."""
        return None

    def state(self) -> Any:
        """Return the plain values from which ``baseline_from_state`` makes it again."""
        return self.name

    @abstractmethod
    def is_special_case_of(self, other: "Baseline") -> bool:
        """Say whether every hazard of this shape is also one of the other's."""


class Steps(Baseline):
    """The nonparametric baseline: a step function whose jumps are not among ``params``."""

    name = title = "nonparametric"
    names, positive = (), ()
    jumps_at_events = True

    def is_special_case_of(self, other: Baseline) -> bool:
        return other.jumps_at_events


STEPS = Steps()


class ParametricBaseline(Baseline):
    """A hazard with a few parameters. Time is in units of ``time_unit``.

    A subclass gives ``cumhaz``, ``log_hazard``, ``inverse`` and ``reported``. Their argument
    ``working`` holds the working parameters, as (parameters,) or (parameters, times).
    """

    allows_event_at_zero: ClassVar[bool] = True
    #: Whether some working parameters make the hazard negative.
    constrained: ClassVar[bool] = False
    #: Whether the hazard is constant between the knots, and jumps at them.
    stepped: ClassVar[bool] = False

    def time_unit(self, time: Floats) -> float:
        return float(time.mean())

    @property
    def level(self) -> Floats:
        """The change in the working parameters that multiplies the hazard by e."""
        return np.eye(len(self.names))[0]

    def doubts(self, working: Floats, time_unit: float) -> list[str]:
        """What to warn of in a fitted curve; ``working`` has a row for each stratum."""
        return []

    def is_special_case_of(self, other: Baseline) -> bool:
        return other.name in (self.name, *_WIDER.get(self.name, ()))

    @abstractmethod
    def cumhaz(self, working: Floats, time: Floats) -> Expansion: ...

    @abstractmethod
    def log_hazard(self, working: Floats, time: Floats) -> Expansion: ...

    def cumhaz_at(self, time: Floats) -> Callable[[Floats], Expansion]:
        """For many calls at the same times."""
        return lambda working: self.cumhaz(working, time)

    def log_hazard_at(self, time: Floats) -> Callable[[Floats], Expansion]:
        return lambda working: self.log_hazard(working, time)

    def hazard(self, working: Floats, time: Floats) -> Floats:
        return np.exp(self.log_hazard(working, time).value)

    @abstractmethod
    def inverse(self, working: Floats, cumhaz: Floats) -> Floats: ...

    @abstractmethod
    def reported(self, working: Floats, time_unit: float) -> tuple[Floats, ...]:
        """The named parameters, the positive ones as logs. Must accept complex numbers."""

    def start(self, rate: Floats) -> tuple[Floats, ...]:
        """Working parameters that come close to a constant hazard."""
        return (np.log(rate), np.zeros_like(rate))[: len(self.names)]
