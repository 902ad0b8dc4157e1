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
    damped: bool = False
    #: The length of a step in x, where large changes can cancel each other.
    length: Callable[[Floats], float] = lambda step: np.abs(step).max(initial=0)

    def of_one_theta(self) -> "Newton":
        parts = (part.item() for part in self[2:5])
        return Newton(self.step, self.drift[:, 0], *parts, *self[5:])  # type: ignore[call-arg]


class Point(Protocol):
    x: Floats
    theta: Any
    llf: float
    merit: float  # a short enough Newton step at fixed theta lowers it

    def newton(self) -> Newton: ...


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Controls:
    maxiter: int = 100
    reltol: float = 1e-8
    abstol: float = 0.0
    threads: int = 1  # no result depends on it


@dataclass(frozen=True)
class Search(Generic[P]):
    point: P
    iterations: int
    failure: str | None
    boundary: str | None  # "independence", "strongest" or None


def dense_newton(score: Floats, jacobian: Floats, maximise: bool = False, k: int = 1) -> Newton:
    """From the equations and their derivative, with theta's k parameters last."""
    n = len(score) - k
    inner, damped = -jacobian[:n, :n], False
    right = np.concatenate([score[:n, None], jacobian[:n, n:]], axis=1)
    if maximise and n:
        size = np.sqrt(np.abs(np.diag(inner))) + 1e-150
        values, vectors = eigh(inner / np.outer(size, size))
        damped = bool(values[0] < 1e-13)
        vectors /= size[:, None]
        solved = vectors / np.maximum(np.abs(values), 1e-13) @ (vectors.T @ right)
    else:
        solved = solve_linear(inner, right)
    step, drift = solved[:, 0], solved[:, 1:]
    size = np.abs(score[:n])
    return Newton(
        step,
        drift,
        score[n:],
        jacobian[n:, :n] @ step,
        jacobian[n:, n:] + jacobian[n:, :n] @ drift,
        size @ np.abs(step),
        size.max(initial=0),
        damped,
    )
