"""Conjugate gradients, which solve A s = b when only products with A can be had.

A is an information matrix and b a score, so each step raises the quadratic model of the
log-likelihood, b's - s'As / 2. The residual is r = b - A s, and M is a rough A that is easy to
divide by (the preconditioner).
"""

from collections.abc import Callable

import numpy as np

from frailtymodels._utils._threads import end_if_abandoned
from frailtymodels._utils._types import Floats

LinearMap = Callable[[Floats], Floats]
_MOST_STEPS = 2000


class ConjugateGradients:
    """The state of the iteration. Call ``turn`` and ``advance`` by turns, and stop at will.

    ``solution`` and its ``residual`` are updated in place. ``multiply`` applies A and
    ``precondition`` divides by M. They may return one and the same buffer, which is overwritten.
    """

    direction: Floats

    def __init__(
        self,
        multiply: LinearMap,
        solution: Floats,
        residual: Floats,
        precondition: LinearMap = lambda residual: residual,
    ) -> None:
        self._multiply, self._precondition = multiply, precondition
        self._solution, self._residual = solution, residual
        self._size, self._begun = np.float64(0), False

    def turn(self) -> float:
        """Choose the next direction, and return the residual's squared size, r' M^-1 r."""
        scaled = self._precondition(self._residual)
        size = np.float64(self._residual @ scaled)
        if self._begun:
            self.direction *= size / self._size
            self.direction += scaled
        else:
            self.direction = scaled.copy()
        self._size, self._begun = size, True
        return float(size)

    def advance(self) -> float | None:
        """Go to the top along the direction and return the gain, or None if there is no top."""
        image = self._multiply(self.direction)
        curvature = self.direction @ image
        if not curvature > 0:
            return None
        length = self._size / curvature
        image *= length
        self._residual -= image
        self._solution += np.multiply(self.direction, length, out=image)
        return float(self._size * self._size / curvature / 2)


def solve_in_place(multiply: LinearMap, right: Floats, guess: Floats, tolerance: float) -> None:
    """Improve ``guess`` until the residual is ``tolerance`` times ``right``, which is overwritten.

    Raises LinAlgError if the matrix is not positive definite.
    """
    residual, goal = right, tolerance**2 * (right @ right)
    if not goal:
        guess[:] = 0
    elif guess.any():
        residual -= multiply(guess)
    iteration = ConjugateGradients(multiply, guess, residual)
    for _ in range(_MOST_STEPS):
        if iteration.turn() <= goal:
            return
        end_if_abandoned()
        if iteration.advance() is None:
            break
    raise np.linalg.LinAlgError("The information is not positive definite.")


def solve_together(multiply: LinearMap, right: Floats, guess: Floats, tolerance: float) -> Floats:
    """Return what ``solve_in_place`` finds for each column of ``right``, (size, columns).

    ``multiply`` takes all the unfinished columns at once, which saves calls when A is small.
    """

    def dots(first: Floats, second: Floats) -> Floats:
        return np.einsum("ij,ij->j", first, second)

    goal = tolerance**2 * dots(right, right)
    out = np.where(goal == 0, 0.0, guess)
    residual = right - multiply(out) if out.any() else right.copy()
    columns, solution, direction = np.arange(len(goal)), out.copy(), residual.copy()
    size = dots(residual, residual)
    for _ in range(_MOST_STEPS):
        if (done := size <= goal).any():
            out[:, columns[done]] = solution[:, done]
            columns, size, goal, solution, residual, direction = (
                each.compress(~done, axis=-1)
                for each in (columns, size, goal, solution, residual, direction)
            )
        if not len(columns):
            return out
        end_if_abandoned()
        image = multiply(direction)
        curvature = dots(direction, image)
        if not (curvature > 0).all():
            break
        solution += direction * (size / curvature)
        residual -= image * (size / curvature)
        before, size = size, dots(residual, residual)
        direction *= size / before
        direction += residual
    raise np.linalg.LinAlgError("The information is not positive definite.")
