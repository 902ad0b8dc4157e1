"""The interface to whatever makes rows alike: one frailty, or several normal effects.

Estimators, predictions, tests and tables are written against these classes. A unit is a set of
rows with one frailty w. With N its events and H its cumulative hazard at frailty 1, the frailties
enter the likelihood only through

    I(theta, H) = E[product over units of w^N exp(-w H)].

Theta stands for the dependence's parameters: a float for one frailty, and otherwise an array.
Users see the named theta, such as variances and correlations. A search moves the working theta,
such as the entries of a Cholesky factor.

A ``Dependence`` describes the model. Given data it makes an ``Integrator``, which returns an
``Integral`` at each theta and H. After a fit, ``NewRowFrailty`` serves predictions, and
``GroupEffects`` says what is known of the fitted groups.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy import sparse

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._survival import SurvivalData
from frailtymodels.families._base import Family

Theta: TypeAlias = float | Floats
#: The one of those two types that a given dependence uses.
ThetaT = TypeVar("ThetaT", float, Floats)
#: A message for the user, and the class of warning that carries it.
Caution: TypeAlias = tuple[str, type[Warning]]
#: Some of a set of new rows, by their positions or as a slice.
RowSelection: TypeAlias = Ints | slice


class Parameter(NamedTuple):
    """One entry of the named theta, with what its interval and its test need to know."""

    name: str
    scale: Literal["log", "logit", "fisher", "plain"]  # on which its interval is symmetric
    null: float  # its value at independence; an end of the range, unless it is ``two_sided``

    @property
    def two_sided(self) -> bool:
        """Whether it can lie on either side of its null value, as a correlation or a power can."""
        return self.scale in ("fisher", "plain")


class ThetaDerivatives(NamedTuple):
    """Derivatives in the working theta, at fixed hazards."""

    unit_score: Floats  # (units, parameters), whose weighted sum is the log integral's
    mean: Floats  # (units, parameters), of the posterior mean frailties
    hessian: Floats  # (parameters, parameters), of the log integral


class Integral(ABC):
    """The integral over all the frailties, at one theta and one H for each unit."""

    log_value: float  # the log of the integral, with each unit's weight applied
    mean: Floats  # (units,), each frailty's posterior mean, which is minus the slope in its H
    inexact: bool = False  # whether it missed a tolerance

    @abstractmethod
    def covary(self, change: Floats) -> Floats:
        """Multiply ``change``, (units,) or (units, columns), by the frailties' covariance.

        The covariance is the posterior one, and so is minus the slope of ``mean`` in H.
        """

    @property
    @abstractmethod
    def unit_score(self) -> Floats:
        """Each unit's share of the gradient in the working theta, (units, parameters)."""

    @abstractmethod
    def by_theta(self, rough: bool = False) -> ThetaDerivatives:
        """Return the first and second derivatives in the working theta.

        ``rough`` allows second derivatives that are only good enough to search with.
        """


class Integrator(ABC, Generic[ThetaT]):
    """A dependence applied to given rows, which takes theta on a working scale of its choice."""

    @abstractmethod
    def __call__(self, theta: ThetaT, hazard: Floats, weight: Floats) -> Integral:
        """Return the integral at a working theta, given each unit's hazard and weight, (units,).

        An iterative integrator may stop early, and leave the next call to finish its work.
        """

    def exactly(self, theta: ThetaT, hazard: Floats) -> Integral:
        """Return the unweighted integral in full, with no work left to the next call."""
        return self(theta, hazard, np.ones(len(hazard)))

    def tighten(self) -> bool:
        """Make every later call finish its own work, and say whether that is a change."""
        return False

    def fresh(self) -> "Integrator[ThetaT]":
        """Return an integrator whose results owe nothing to the earlier calls of this one."""
        return self

    def working(self, theta: ThetaT) -> ThetaT:
        """Convert a named theta to the working scale."""
        return theta

    def named(self, working: ThetaT) -> ThetaT:
        """Convert a working theta to the named one that users see."""
        return working

    def jacobian(self, working: ThetaT) -> Floats:
        """Return the derivatives of the named theta in the working one, (named, working)."""
        return np.ones((1, 1))

    def free(self, working: ThetaT, boundary: str | None) -> Bools:
        """Mark the working parameters that are inside their range.

        ``boundary`` names the end of the range at which the search stopped, or is None.
        """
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
    def cumhaz(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        """Return ``-log E[exp(-u w)]``, the cumulative hazard averaged over the frailty w.

        ``u``, (..., selected rows), is the cumulative hazard at frailty 1.
        """

    @abstractmethod
    def mean(self, u: Floats, rows: RowSelection = slice(None)) -> ValueWithDerivatives:
        """Return the mean frailty among those who survive ``u``, (..., selected rows)."""

    @abstractmethod
    def sums(self, histories: Ints) -> list[sparse.csr_array]:
        """Return the weights of each kind of sum of hazards, (units, histories)."""

    def without(self, events: Ints, hazard: Floats) -> "NewRowFrailty":
        """Return the laws if each row's unit had so many events and so much hazard less, (rows,).

        That takes a fitted row's own outcome out of its frailty.
        """
        raise ValueError("A row's own outcome cannot be left out of this model's frailties.")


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
    def mean_slopes(self, hazard_slopes: sparse.csr_array) -> Floats:
        """Carry the slopes of the units' hazards, sparse (units, sources), to (rows, sources)."""


class Dependence(ABC, Generic[ThetaT]):
    """A model for the frailties, apart from any data. Its methods take the named theta.

    Where a method takes ``boundary``, that says where a search stopped: at "independence", at the
    "strongest" dependence allowed, or inside the range if it is None.
    """

    name: str  # as a user writes it
    title: str  # as a summary prints it
    #: The law of the one frailty, if that is what this is.
    family: Family | None = None
    simpler_model: str  # what to try when a fit fails
    inexact_caution: str  # what to say when an integral misses its tolerance
    reltol: float  # the finest tolerance of a search that the integrals support
    finite_mean: bool = True  # whether the frailty has a finite mean
    integrated: bool = False  # whether the options of quadrature apply
    start: ThetaT  # a weak dependence, from which a search starts
    #: Functions of a single theta that tables show below it.
    derived: dict[str, Callable[[float], float]]

    @property
    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """The description of each entry of the named theta, in order."""

    @abstractmethod
    def integrator(
        self, data: SurvivalData, how: Quadrature, threads: int = 1
    ) -> Integrator[ThetaT]:
        """Return the object that integrates over the frailties of these data."""

    @abstractmethod
    def new_row_frailty(
        self, theta: ThetaT, rows: NewRows, fitted: tuple[SurvivalData, Floats] | None
    ) -> NewRowFrailty:
        """Return the law of the frailty of each new row.

        If ``fitted`` is None, the rows are of new groups. Otherwise it holds the fitted data and
        their units' hazards, and the law is conditional on those.
        """

    @abstractmethod
    def group_effects(
        self, theta: ThetaT, sides: list[NewRows], data: SurvivalData, hazard: Floats
    ) -> list[GroupEffects]:
        """Return the posterior for each set of rows, given the data and their units' hazards."""

    @abstractmethod
    def inside(self, theta: ThetaT, boundary: str | None) -> Bools:
        """Mark the named parameters that are inside their range, and so can have an error."""

    @abstractmethod
    def boundary_caution(self, theta: ThetaT, boundary: str) -> Caution:
        """Return what to tell the user when the estimate lies at a boundary."""

    @abstractmethod
    def checked_start(self, values: Floats) -> ThetaT:
        """Return the theta for a user's starting values, or refuse them if out of range."""

    @abstractmethod
    def away_from_independence(self, theta: ThetaT) -> ThetaT:
        """Return a theta near this estimate from which a search is able to move."""

    @abstractmethod
    def other_starts(self) -> tuple[list[ThetaT], ThetaT]:
        """Return some strong dependences and a weak one, from which to seek other maxima."""

    def is_independence(self, theta: ThetaT | None) -> bool:
        """Say whether holding theta at this value leaves a model without frailty."""
        return False

    def is_solution(self, boundary: str | None) -> bool:
        """Say whether a search that stopped at this boundary found an estimate."""
        return True
