"""What every baseline hazard offers, and the nonparametric one.

A new parametric baseline needs one file and one line:

    1. In a new file of this folder, subclass ``ParametricBaseline``, whose docstring lists
       what to write. ``Gompertz`` in ``_named.py`` is a short model to follow.
    2. Add an instance of it to ``BASELINES`` in ``_choose.py``.

Fitting, standard errors, prediction, tests and saving then work through this interface.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._penalties import Penalty

#: (each time's block, blocks, each time's weight) -> (blocks, parameters, parameters)
Curvature = Callable[[Ints, int, Floats], Floats]


class Expansion(NamedTuple):
    """A function of time, its derivatives, and weighted sums of its second derivatives."""

    value: Floats
    first: Any  # an array for each working parameter
    curvature: Curvature


def expansion_of(value: Floats, first: tuple[Floats, ...], second: tuple[Floats, ...]) -> Expansion:
    """Pack up a function of time and its derivatives, which are each (times,).

    ``first`` has one for each working parameter. ``second`` is the upper triangle, row by row:
    (aa, ab, bb) for parameters a and b.
    """

    def curvature(block: Ints, blocks: int, weight: Floats) -> Floats:
        out = np.empty((blocks, len(first), len(first)))
        for a, b, part in zip(*np.triu_indices(len(first)), second, strict=True):
            out[:, a, b] = out[:, b, a] = group_sum(block, blocks, part, weight)
        return out

    return Expansion(value, first, curvature)


class Baseline(ABC):
    """The shape that a model gives to the baseline hazard, before it is fitted."""

    name: str  # as the user writes it
    title: str  # as tables print it
    names: tuple[str, ...]  # of its entries in ``params``, for one stratum
    positive: tuple[bool, ...]  # which of those must be above 0
    #: The names of the other baselines that this one contains, for likelihood-ratio tests.
    #: The test takes each to lie inside this one's range of parameters, not on its edge.
    special_cases: ClassVar[tuple[str, ...]] = ()
    #: Whether a multiple of the hazard has the same shape, so that the covariates can be centred.
    scales: ClassVar[bool] = True
    #: Whether it has a free jump at each event. Tied events then need a rule, and the likelihood
    #: holds the probabilities of those jumps in place of the density of the times.
    jumps_at_events: ClassVar[bool] = False
    #: Whether nothing holds its shape before the first event, so that plots draw no band there.
    loose_before_events: ClassVar[bool] = False
    #: Whether the covariates act on its time, and not on its hazard; see ``_forms.py``.
    accelerated: bool = False

    @property
    def interior_knots(self) -> Floats | None:
        """The knots in the user's unit of time, if it has any."""
        return None

    @property
    def roughness(self) -> Floats | None:
        """The matrix of a penalty on each stratum's working parameters, if it has one."""
        return None

    def penalties(self, strata: Sequence[str]) -> list[Penalty]:
        """Return a penalty for each of the strata with events, given what follows their names."""
        if (matrix := self.roughness) is None:
            return []
        columns = np.arange(len(strata) * len(matrix)).reshape(len(strata), -1)
        pairs = zip(strata, columns, strict=True)
        return [Penalty(f"baseline{label}", own, matrix, on_baseline=True) for label, own in pairs]

    def state(self) -> Any:
        """Return the plain values from which ``baseline_from_state`` makes it again."""
        return {"name": self.name, "form": "aft"} if self.accelerated else self.name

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
    """A hazard with a few parameters.

    A subclass sets ``name``, ``title``, ``names`` and ``positive``, and writes ``cumhaz``,
    ``log_hazard``, ``inverse`` and ``reported``. ``expansion_of`` packs up the derivatives. It
    sets ``special_cases`` if it contains other baselines.

    The search moves working parameters, which should be free of constraints. The argument
    ``working`` holds them as (parameters,) or (parameters, times), and time is in units of
    ``time_unit``. By default the first is the log of a factor on the whole hazard, and the
    others start at 0. Otherwise override ``level`` (or set ``scales = False``) and ``start``.

    Predictions call ``cumhaz`` and ``inverse`` far outside the data, with floating-point warnings
    off. They may overflow there, but must return promptly.
    """

    allows_event_at_zero: ClassVar[bool] = True
    #: Whether some working parameters make the hazard negative.
    constrained: ClassVar[bool] = False
    #: Whether the hazard is constant between the knots, and jumps at them.
    stepped: ClassVar[bool] = False

    def time_unit(self, time: Floats) -> float:
        """Return the unit in which to measure these times, so that they are near 1."""
        return float(time.mean())

    @property
    def level(self) -> Floats:
        """The change in the working parameters that multiplies the hazard by e."""
        return np.eye(len(self.names))[0]

    def doubts(self, working: Floats, time_unit: float) -> list[str]:
        """Return what to warn of in a fitted curve; ``working`` is (strata, parameters)."""
        return []

    def is_special_case_of(self, other: Baseline) -> bool:
        return self.name in (other.name, *other.special_cases)

    @abstractmethod
    def cumhaz(self, working: Floats, time: Floats) -> Expansion:
        """Return the cumulative hazard, with its derivatives in the working parameters."""

    @abstractmethod
    def log_hazard(self, working: Floats, time: Floats) -> Expansion:
        """Return the log hazard, with its derivatives in the working parameters."""

    def cumhaz_at(self, time: Floats) -> Callable[[Floats], Expansion]:
        """Return ``cumhaz`` as a function of the parameters, for many calls at these times."""
        return lambda working: self.cumhaz(working, time)

    def log_hazard_at(self, time: Floats) -> Callable[[Floats], Expansion]:
        """Return ``log_hazard`` as a function of the parameters, at these times."""
        return lambda working: self.log_hazard(working, time)

    def hazard(self, working: Floats, time: Floats) -> Floats:
        return np.exp(self.log_hazard(working, time).value)

    @abstractmethod
    def inverse(self, working: Floats, cumhaz: Floats) -> Floats:
        """Return the time at which the cumulative hazard reaches each value, or infinity."""

    @abstractmethod
    def reported(self, working: Floats, time_unit: float) -> tuple[Floats, ...]:
        """Return the named parameters in the user's unit of time, the positive ones as logs.

        They are in the order of ``names``. A rate is the working one divided by ``time_unit``.
        It must accept complex numbers, by which it is differentiated.
        """

    def start(self, rate: Floats) -> tuple[Floats, ...]:
        """Return working parameters close to a constant hazard, given each stratum's rate."""
        return (np.log(rate), *(np.zeros_like(rate) for _ in self.names[1:]))
