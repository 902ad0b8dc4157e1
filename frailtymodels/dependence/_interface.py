"""What makes rows alike: one frailty from a family, or several normal effects.

Estimators, predictions, tests and tables are written against these classes. A unit is a set of
rows with one frailty w. Its data enter the likelihood only as w^N exp(-w H), with N its events
and H its cumulative hazard. Theta stands for the dependence's parameters: a float for one
frailty, and otherwise an array.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._survival import SurvivalData
from frailtymodels.families._base import Family

Theta: TypeAlias = float | Floats
#: The one of those two types that a given dependence uses.
ThetaT = TypeVar("ThetaT", float, Floats)
Caution: TypeAlias = tuple[str, type[Warning]]


class Parameter(NamedTuple):
    name: str
    scale: Literal["log", "logit", "fisher"]  # on which its interval is symmetric
    null: float  # its value at independence; an end of the range, save on Fisher's scale


class ThetaDerivatives(NamedTuple):
    """Derivatives in the working theta, at fixed hazards."""

    unit_score: Floats  # (units, parameters), whose weighted sum is the log integral's
    mean: Floats  # (units, parameters)
    hessian: Floats  # of the log integral


class Integral(ABC):
    """The integral over all the frailties, at one theta and one H for each unit."""

    log_value: float  # weighted
    mean: Floats  # of each unit's frailty given the data: minus the slope in its H
    inexact: bool = False  # whether it missed a tolerance

    @abstractmethod
    def covary(self, change: Floats) -> Floats:
        """The frailties' posterior covariance times ``change``, (units,) or (units, columns)."""

    @property
    @abstractmethod
    def unit_score(self) -> Floats:
        """Each unit's share of the gradient in the working theta, (units, parameters)."""

    @abstractmethod
    def by_theta(self, rough: bool = False) -> ThetaDerivatives:
        """``rough`` allows second derivatives that are only good enough to search with."""


class Integrator(ABC, Generic[ThetaT]):
    """A dependence on given rows. It takes theta on a working scale of its own choice."""

    @abstractmethod
    def __call__(self, theta: ThetaT, hazard: Floats, weight: Floats) -> Integral: ...

    def exactly(self, theta: ThetaT, hazard: Floats) -> Integral:
        """Unweighted and in full, where a call may count on the next to finish its work."""
        return self(theta, hazard, np.ones(len(hazard)))

    def tighten(self) -> bool:
        """Leave no work to the next call from now on. Returns whether any was left before."""
        return False

    def fresh(self) -> "Integrator[ThetaT]":
        """One whose results owe nothing to the earlier calls of this one."""
        return self

    def working(self, theta: ThetaT) -> ThetaT:
        return theta

    def named(self, working: ThetaT) -> ThetaT:
        return working

    def jacobian(self, working: ThetaT) -> Floats:
        """Of ``named``."""
        return np.ones((1, 1))

    def free(self, working: ThetaT, boundary: str | None) -> Bools:
        """The working parameters that are inside their range, after a search that ended so."""
        return np.array([boundary is None])


class ValueWithDerivatives(NamedTuple):
    """A function of u, a new row's cumulative hazard at frailty 1, and its derivatives."""

    value: Floats
    by_log_u: Floats
    by_theta: Floats  # (parameters, ...), in the named theta
    by_history: Floats  # (sums, ...), in each of the row's sums of hazards: see NewRowFrailty


class NewRowFrailty(ABC):
    """The law of the frailty of each of some new rows. Their axis is the last of any array."""

    law: Ints  # rows with equal numbers have the same law
    #: A law that is given fitted data depends on a few weighted sums of the units' hazards.
    #: Rows with equal numbers here have the same sums, and -1 stands for none.
    history: Ints

    @abstractmethod
    def cumhaz(self, u: Floats, rows: Any = slice(None)) -> ValueWithDerivatives:
        """``-log E[exp(-u w)]``."""

    @abstractmethod
    def mean(self, u: Floats, rows: Any = slice(None)) -> ValueWithDerivatives:
        """The frailty's mean among the rows that survive u."""

    @abstractmethod
    def sums(self, histories: Ints) -> list[Any]:
        """For each kind of sum, its weights as a sparse matrix, (units, histories)."""


class GroupEffects(ABC):
    """The posterior of the log frailty that each of some rows owes to groups of the fit.

    It is 0, with certainty, in a row that names no such group.
    """

    seen: Bools  # the rows that name one
    #: The law of what the rows' new groups add, or None if no seen row has a new group.
    rest: NewRowFrailty | None

    @property
    @abstractmethod
    def mean(self) -> Floats:
        """The posterior mean in each row."""

    @property
    @abstractmethod
    def variance(self) -> Floats:
        """The posterior variance in each row."""

    @abstractmethod
    def quantiles(self, scores: Floats, survived: Floats | None = None) -> Floats:
        """Return the quantiles at these normal scores, (scores, rows).

        ``survived`` is a cumulative hazard, at frailty 1, that each row has come through.
        """

    @abstractmethod
    def covariance(self, other: "GroupEffects") -> Floats:
        """Return each row's covariance with its partner in ``other``, or with its only row."""

    @abstractmethod
    def mean_slopes(self, hazard_slopes: Any) -> Floats:
        """Carry the slopes of the units' hazards, sparse (units, sources), to (rows, sources)."""


class Dependence(ABC, Generic[ThetaT]):
    name: str
    title: str
    #: The law of the one frailty, if that is what this is.
    family: Family | None = None
    simpler_model: str  # what to try when a fit fails
    inexact_caution: str  # what to say when an integral misses its tolerance
    reltol: float  # the finest tolerance of a search that the integrals support
    finite_mean: bool = True
    integrated: bool = False  # whether the options of quadrature apply
    start: ThetaT  # weak dependence
    #: Functions of a single theta that tables show below it.
    derived: dict[str, Callable[[float], float]]

    @property
    @abstractmethod
    def parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def integrator(
        self, data: SurvivalData, how: Quadrature, threads: int = 1
    ) -> Integrator[ThetaT]: ...

    @abstractmethod
    def mixing(
        self, theta: ThetaT, rows: NewRows, fitted: tuple[SurvivalData, Floats] | None
    ) -> NewRowFrailty:
        """For rows of new groups; or given the ``fitted`` data and their units' hazards."""

    @abstractmethod
    def group_effects(
        self, theta: ThetaT, sides: list[NewRows], data: SurvivalData, hazard: Floats
    ) -> list[GroupEffects]:
        """Return the posterior for each set of rows, given the data and their units' hazards."""

    @abstractmethod
    def inside(self, theta: ThetaT, boundary: str | None) -> Bools:
        """The named parameters that can have a standard error, after a search that ended so."""

    @abstractmethod
    def boundary_caution(self, theta: ThetaT, boundary: str) -> Caution: ...

    @abstractmethod
    def checked_start(self, values: Floats) -> ThetaT:
        """ThetaT from a user's starting values."""

    @abstractmethod
    def away_from_independence(self, theta: ThetaT) -> ThetaT:
        """A start for a search near this estimate."""

    @abstractmethod
    def other_starts(self) -> tuple[list[ThetaT], ThetaT]:
        """Return some strong dependences and a weak one, from which to seek other maxima."""

    def is_independence(self, theta: ThetaT | None) -> bool:
        """Say whether holding theta at this value leaves a model without frailty."""
        return False

    def is_solution(self, boundary: str | None) -> bool:
        """Whether a search that ended so found an estimate."""
        return True
