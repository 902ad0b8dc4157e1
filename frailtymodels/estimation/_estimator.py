"""What an estimator implements.

An ``Estimator`` holds the rows. Evaluating it at a point gives a ``Solution``, which offers the
search a Newton step, and at the end a fitted curve and an ``Uncertainty``. A point is theta and
x, the vector of all the other unknowns, with the working coefficients first.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines._base import Baseline
from frailtymodels.baselines._curves import BaselineSums, Curve
from frailtymodels.data._penalties import ElasticNet, Penalty
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Dependence, Theta
from frailtymodels.dependence._one_frailty import OneFrailty

from ._cox import Jeffreys
from ._method import Method
from ._newton import Controls, Newton
from ._penalty import WorkingPenalty
from ._sample import Sample, Scaling, Spells
from ._timeline import Timeline


@dataclass(frozen=True)
class Settings:
    """The options of a fit, checked and with their defaults filled in."""

    baseline: Baseline
    method: Method
    ties: str | None  # None if the baseline has no jumps
    center: bool  # whether the pseudo-likelihood's equations are centred
    theta: Theta | None  # if held fixed
    controls: Controls
    quadrature: Quadrature
    penalties: tuple[Penalty, ...] = ()  # in a finished fit, with the weights that were chosen
    firth: bool = False
    elastic_net: ElasticNet | None = None  # after ``fit_regularized``

    @property
    def penalized(self) -> bool:
        """Whether the estimate maximises anything but the plain likelihood."""
        return bool(self.penalties or self.firth or self.elastic_net)


class CovarianceFactors(NamedTuple):
    """The covariance of two sets of quantities a and b is ``a.left.T @ b.right``."""

    left: Floats
    right: Floats


class Uncertainty(Protocol):
    """The source of the covariances of an estimate and of functions of it."""

    def params(self) -> CovarianceFactors:
        """Return factors for the working coefficients, theta and baseline parameters."""

    def curve(self, sums: BaselineSums) -> CovarianceFactors:
        """Return factors for these sums of values of the cumulative baseline."""


class Solution(ABC):
    """An estimator evaluated at one point."""

    x: Floats  # the working coefficients come first
    theta: Theta  # on the integrator's working scale
    llf: float
    merit: float  # a short enough Newton step at fixed theta lowers it
    inexact: bool  # whether an integral missed its tolerance

    @abstractmethod
    def newton(self) -> Newton:
        """Linearise the estimating equations at this point."""

    @abstractmethod
    def curve(self) -> Curve:
        """Return the cumulative baseline, at the covariates' centre."""

    @abstractmethod
    def row_hazard(self) -> Floats:
        """Return each row's cumulative hazard at frailty 1."""

    @abstractmethod
    def posterior_means(self) -> Floats:
        """Return the mean of each unit's frailty given the data, on ``row_hazard``'s scale."""

    @abstractmethod
    def uncertainty(self, sandwich: bool, free: Bools) -> Uncertainty:
        """Return the covariances here; ``free`` marks theta's estimated parameters."""

    def unadjusted(self) -> "Solution":
        """Return the point of the plain likelihood, if this one adjusts or penalises that."""
        return self


E = TypeVar("E", bound="Estimator")


class Estimator(ABC):
    """A method of estimation, holding the rows in the order that it needs."""

    sample: Sample
    timeline: Timeline
    penalty: WorkingPenalty | None = None

    def __init__(
        self,
        data: SurvivalData,
        dependence: Dependence,
        settings: Settings,
        scaling: Scaling,
        turn: Ints,
    ) -> None:
        self._data, self.dependence, self.settings = data, dependence, settings
        self.integrator = dependence.integrator(
            data, settings.quadrature, settings.controls.threads
        )
        self.prepare(data, scaling, turn)
        if settings.penalties or settings.firth:
            events = float(self.sample.event_weight.sum())
            self.penalty = WorkingPenalty.of(settings.penalties, scaling, events)
            if settings.firth:
                sign = -1 if settings.baseline.accelerated else 1
                self.penalty = replace(self.penalty, firth=Jeffreys(*self.cox_inputs(), sign))

    @abstractmethod
    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        """Set ``sample``, and ``timeline`` for a step baseline. See ``step_sample`` for turn."""

    @abstractmethod
    def start(self, beta: Floats, theta: Theta) -> Floats:
        """Return a first x, given working coefficients."""

    @abstractmethod
    def resume(self, beta: Floats, curve: Any) -> Floats:
        """Return the x of an earlier fit to the same rows, which gave this curve."""

    @abstractmethod
    def evaluate(self, x: Floats, theta: Theta) -> Solution:
        """Evaluate the estimating equations at x and the working theta."""

    @property
    def law(self) -> OneFrailty:
        """The dependence, for the methods that need it to be one frailty."""
        assert isinstance(self.dependence, OneFrailty)
        return self.dependence

    def cox_inputs(self) -> tuple[Sample, Timeline]:
        """Return the rows of the model without frailty that gives starting coefficients."""
        return self.sample, self.timeline

    def get_ready(self) -> None:  # noqa: B027
        """Do ahead of time any work that the first evaluation would otherwise do."""

    def with_settings(self: E, settings: Settings) -> E:
        """Return a copy that shares the rows and has other tolerances."""
        other = copy.copy(self)
        other.settings = settings
        other.integrator = self.dependence.integrator(
            self._data, settings.quadrature, settings.controls.threads
        )
        return other

    def with_dependence(self: E, dependence: Dependence) -> E:
        """Return a copy that shares the rows and has another working scale for theta."""
        other = copy.copy(self)
        other.dependence = dependence
        return other.with_settings(self.settings)

    def reweighted(self: E, factor: Floats) -> E:
        """Return a copy with each cluster's weight multiplied, in the same order and centre."""
        other = copy.copy(self)
        other.sample, other.integrator = self.sample.reweighted(factor), self.integrator.fresh()
        return other


def step_sample(
    data: SurvivalData, scaling: Scaling, turn: Ints, efron: bool = False
) -> tuple[Sample, Timeline]:
    """Sort the rows for a step baseline. ``turn`` is time rank * rows + position in the tie."""
    spells = Spells.of(data)
    rows = len(turn)
    if len(spells.row) > rows:
        rank = dense_rank(spells.time)
        turn = rank * rows + np.append(turn % rows, np.full(len(rank) - rows, rows - 1))
    stratum = data.stratum[spells.row]
    timeline = Timeline(
        spells.start, spells.time, turn, spells.status, stratum, data.n_strata, efron
    )
    sample = Sample.of(data, spells.take(timeline.rows), scaling)
    return sample.with_case_weights(data.row_weights), timeline


def inverse_with_held(matrix: Floats, free: Bools) -> Floats:
    """Invert a matrix without the parameters that were held, which get zeros.

    ``free`` covers only the last parameters; the others are all free. A singular matrix gives
    NaN throughout.
    """
    kept = np.flatnonzero(np.append(np.ones(len(matrix) - len(free), bool), free))
    out = np.zeros_like(matrix)
    try:
        out[np.ix_(kept, kept)] = np.linalg.inv(matrix[np.ix_(kept, kept)])
    except np.linalg.LinAlgError:
        out[:] = np.nan
    return out
