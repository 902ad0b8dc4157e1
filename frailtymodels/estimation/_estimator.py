"""What an estimator implements."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .._native.kernel import Kernel, Quadrature
from .._types import Floats, Ints
from ..data._survival import SurvivalData
from ..families import Family
from ._curves import Curve, Sums
from ._sample import Sample, Scaling, Spells
from ._solver import Controls, Newton, Search, solve
from ._ties import dense_rank
from ._timeline import Timeline


@dataclass(frozen=True)
class Settings:
    baseline: str
    method: str
    ties: str | None
    center: bool
    theta: float | None  # if held fixed
    controls: Controls
    quadrature: Quadrature


class Factors(NamedTuple):
    """The covariance of two sets of quantities a and b is ``a.left.T @ b.right``."""

    left: Floats
    right: Floats


class Uncertainty(Protocol):
    def params(self) -> Factors:
        """For the working coefficients, theta, and any working baseline parameters."""

    def curve(self, sums: Sums) -> Factors: ...


class Solution(ABC):
    """An estimator evaluated at one point."""

    x: Floats  # the working coefficients come first
    theta: float
    llf: float
    merit: float
    kernel: Kernel

    @abstractmethod
    def newton(self) -> Newton: ...

    @abstractmethod
    def curve(self) -> Curve: ...

    @abstractmethod
    def row_hazard(self) -> Floats:
        """Each row's cumulative hazard at frailty 1."""

    @abstractmethod
    def uncertainty(self, sandwich: bool, theta_free: bool) -> Uncertainty: ...


E = TypeVar("E", bound="Estimator")


class Estimator(ABC):
    """Holds the rows in the order that it needs, and evaluates its equations."""

    sample: Sample
    timeline: Timeline

    def __init__(
        self, data: SurvivalData, family: Family, settings: Settings, scaling: Scaling, turn: Ints
    ) -> None:
        self.family, self.settings = family, settings
        self.prepare(data, scaling, turn)

    @abstractmethod
    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        """Set ``sample``, and ``timeline`` for a step baseline. See ``step_sample`` for turn."""

    @abstractmethod
    def start(self, beta: Floats, theta: float) -> Floats:
        """A first x, given working coefficients."""

    @abstractmethod
    def resume(self, beta: Floats, curve: Any) -> Floats:
        """The x of an earlier fit to the same rows."""

    @abstractmethod
    def evaluate(self, x: Floats, theta: float) -> Solution: ...

    def kernel(self, theta: float) -> Kernel:
        return self.family._kernel(theta, self.settings.quadrature)

    def cox_inputs(self) -> tuple[Sample, Timeline]:
        """The model without frailty that gives starting coefficients."""
        return self.sample, self.timeline

    def search(
        self,
        x: Floats,
        theta: float,
        theta_free: bool,
        controls: Controls,
        report: Callable[[Any], None],
    ) -> Search[Solution]:
        return solve(self.evaluate, x, theta, self.family if theta_free else None, controls, report)

    def polish(
        self, x: Floats, theta: float, theta_free: bool, controls: Controls
    ) -> Search[Solution]:
        """Search from a point that is all but the root."""
        return solve(self.evaluate, x, theta, self.family if theta_free else None, controls)

    def with_settings(self: E, settings: Settings) -> E:
        """The same rows, with other tolerances."""
        other = copy.copy(self)
        other.settings = settings
        return other

    def reweighted(self: E, factor: Floats) -> E:
        """The same rows, order and centre, with each cluster's weight multiplied."""
        other = copy.copy(self)
        other.sample = self.sample.reweighted(factor)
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


def inverse_with_held(matrix: Floats, held: int | None) -> Floats:
    """The inverse, as if the parameter at ``held`` were absent; its row and column are 0."""
    kept = np.flatnonzero(np.arange(len(matrix)) != held)
    out = np.zeros_like(matrix)
    try:
        out[np.ix_(kept, kept)] = np.linalg.inv(matrix[np.ix_(kept, kept)])
    except np.linalg.LinAlgError:
        out[:] = np.nan
    return out
