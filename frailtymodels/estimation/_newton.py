"""The Newton step that an estimator hands to a search, and what the search hands back.

The unknowns are theta and the rest, x. With equations U = (U_x, U_t) and their derivative J,
split likewise, x is solved out, which leaves equations in theta alone:

    step = -J_xx^-1 U_x        correction = J_tx step
    drift = -J_xx^-1 J_xt      slope = J_tt + J_tx drift

Theta's change d solves U_t + correction + slope d = 0, and x then moves by step + drift d.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from frailtymodels._utils._lapack import eigh, solve_linear
from frailtymodels._utils._types import Floats


class Newton(NamedTuple):
    """The linearised equations at one point. Theta's parts have an axis for its parameters."""

    step: Floats  # in x, at fixed theta
    drift: Floats  # dx / dtheta along the solutions
    theta_score: Any  # theta's equations here
    correction: Any  # their change over `step`
    slope: Any  # their derivative along the solutions
    decrement: float  # about the squared length of `step` in standard errors
    largest_score: float  # among the equations of x
    damped: bool = False  # whether the curvature was altered, so that this is no solution yet
    #: The length of a step in x, where large changes can cancel each other.
    length: Callable[[Floats], float] = lambda step: np.abs(step).max(initial=0)
    #: The inverse information, with theta held, of the entries of x that are not solved out.
    inverse: Floats | None = None

    def of_one_theta(self) -> "Newton":
        """Drop the axis of theta's parameters, when there is only one."""
        return self._replace(
            drift=self.drift[:, 0],
            theta_score=self.theta_score.item(),
            correction=self.correction.item(),
            slope=self.slope.item(),
        )


class Point(Protocol):
    """What a search needs of an estimator evaluated at one point."""

    x: Floats
    theta: Any
    llf: float
    merit: float  # a short enough Newton step at fixed theta lowers it

    def newton(self) -> Newton:
        """Linearise the equations at this point."""


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Controls:
    """The limits and tolerances of a search."""

    maxiter: int = 100
    reltol: float = 1e-8
    abstol: float = 0.0
    threads: int = 1  # no result depends on it


@dataclass(frozen=True)
class Search(Generic[P]):
    """Where and how a search ended."""

    point: P
    iterations: int
    failure: str | None  # why it did not converge
    boundary: str | None  # "independence", "strongest", "effects", "wall" or None


def dense_newton(score: Floats, jacobian: Floats, maximise: bool = False, k: int = 1) -> Newton:
    """Return the Newton step, given the equations and their derivative, theta's k last.

    With ``maximise`` the equations are a gradient. Negative curvatures in x are then reflected,
    so that the step always goes uphill.
    """
    n = len(score) - k
    inner, damped, inverse = -jacobian[:n, :n], False, None
    right = np.concatenate([score[:n, None], jacobian[:n, n:]], axis=1)
    if maximise and n:
        size = np.sqrt(np.abs(np.diag(inner))) + 1e-150
        values, vectors = eigh(inner / np.outer(size, size))
        damped = bool(values[0] < 1e-13)
        vectors /= size[:, None]
        scaled = vectors / np.maximum(np.abs(values), 1e-13)
        solved, inverse = scaled @ (vectors.T @ right), scaled @ vectors.T
    else:
        solved = solve_linear(inner, right)
    step, drift = solved[:, 0], solved[:, 1:]
    size = np.abs(score[:n])
    return Newton(
        step=step,
        drift=drift,
        theta_score=score[n:],
        correction=jacobian[n:, :n] @ step,
        slope=jacobian[n:, n:] + jacobian[n:, :n] @ drift,
        decrement=size @ np.abs(step),
        largest_score=size.max(initial=0),
        damped=damped,
        inverse=inverse,
    )
