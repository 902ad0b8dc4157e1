"""What an estimator implements."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines._base import Baseline
from frailtymodels.baselines._curves import BaselineSums, Curve
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Dependence, Theta
from frailtymodels.dependence._one_frailty import OneFrailty

from ._method import Method
from ._newton import Controls, Newton
from ._sample import Sample, Scaling, Spells
from ._timeline import Timeline


@dataclass(frozen=True)
class Settings:
    baseline: Baseline
    method: Method
    ties: str | None
    center: bool
    theta: Theta | None  # if held fixed
    controls: Controls
    quadrature: Quadrature


class CovarianceFactors(NamedTuple):
    """The covariance of two sets of quantities a and b is ``a.left.T @ b.right``."""

    left: Floats
    right: Floats


class Uncertainty(Protocol):
    def params(self) -> CovarianceFactors:
        """For the working coefficients, theta, and any working baseline parameters."""

    def curve(self, sums: BaselineSums) -> CovarianceFactors: ...


class Solution(ABC):
    """An estimator evaluated at one point."""

    x: Floats  # the working coefficients come first
    theta: Theta  # on the integrator's working scale
    llf: float
    merit: float
    inexact: bool  # whether an integral missed its tolerance

    @abstractmethod
    def newton(self) -> Newton: ...

    @abstractmethod
    def curve(self) -> Curve: ...

    @abstractmethod
    def row_hazard(self) -> Floats:
        """Each row's cumulative hazard at frailty 1."""

    @abstractmethod
    def posterior_means(self) -> Floats:
        """Return the mean of each unit's frailty given the data, on ``row_hazard``'s scale."""

    @abstractmethod
    def uncertainty(self, sandwich: bool, free: Bools) -> Uncertainty:
        """``free`` says which of theta's parameters were estimated."""


E = TypeVar("E", bound="Estimator")


class Estimator(ABC):
    """Holds the rows in the order that it needs, and evaluates its equations."""

    sample: Sample
    timeline: Timeline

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

    @abstractmethod
    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        """Set ``sample``, and ``timeline`` for a step baseline. See ``step_sample`` for turn."""

    @abstractmethod
    def start(self, beta: Floats, theta: Theta) -> Floats:
        """A first x, given working coefficients."""

    @abstractmethod
    def resume(self, beta: Floats, curve: Any) -> Floats:
        """The x of an earlier fit to the same rows."""

    @abstractmethod
    def evaluate(self, x: Floats, theta: Theta) -> Solution: ...

    @property
    def law(self) -> OneFrailty:
        """For the methods that need the dependence to be one frailty."""
        assert isinstance(self.dependence, OneFrailty)
        return self.dependence

    def cox_inputs(self) -> tuple[Sample, Timeline]:
        """The model without frailty that gives starting coefficients."""
        return self.sample, self.timeline

    def get_ready(self) -> None:  # noqa: B027
        """Do ahead of time any work that the first evaluation would otherwise do."""

    def with_settings(self: E, settings: Settings) -> E:
        """The same rows, with other tolerances."""
        other = copy.copy(self)
        other.settings = settings
        other.integrator = self.dependence.integrator(
            self._data, settings.quadrature, settings.controls.threads
        )
        return other

    def with_dependence(self: E, dependence: Dependence) -> E:
        """The same rows, with another working scale for theta."""
        other = copy.copy(self)
        other.dependence = dependence
        return other.with_settings(self.settings)

    def reweighted(self: E, factor: Floats) -> E:
        """The same rows, order and centre, with each cluster's weight multiplied."""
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
    return Sample.of(data, spells.take(timeline.rows), scaling), timeline


def inverse_with_held(matrix: Floats, free: Bools) -> Floats:
    """The inverse, without those of the last parameters that are not free: they get zeros."""
    kept = np.flatnonzero(np.append(np.ones(len(matrix) - len(free), bool), free))
    out = np.zeros_like(matrix)
    try:
        out[np.ix_(kept, kept)] = np.linalg.inv(matrix[np.ix_(kept, kept)])
    except np.linalg.LinAlgError:
        out[:] = np.nan
    return out
