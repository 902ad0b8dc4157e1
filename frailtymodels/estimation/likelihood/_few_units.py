"""Solves with the information among the log jumps directly, when the units are few.

Scaled by its diagonal part, that information is ``I - A M A'``. A, (steps, units), has the slopes
of the units' hazards, and M is their frailties' weighted posterior covariance. With ``G = A' A``,
Woodbury's identity leaves a system the size of M:

    (I - A M A')^-1 = I + A (I - M G)^-1 M A'

On small data this takes a few calls, where conjugate gradients take a few for each of their steps.
"""

import numpy as np

from frailtymodels._utils._lapack import eigh, solve_linear
from frailtymodels._utils._types import Floats

#: The most units, and the most of those times rows, at which this is the quicker way.
_MOST_UNITS, _MOST_ENTRIES = 40, 40_000


def are_few(units: int, rows: int) -> bool:
    """Say whether to solve directly."""
    return units <= _MOST_UNITS and units * rows <= _MOST_ENTRIES


def solve_directly(slopes: Floats, covariance: Floats, right: Floats) -> Floats:
    """Divide each row of ``right`` by ``I - A M A'``, given the slopes A and the covariance M.

    Raises LinAlgError if that is not positive definite.
    """
    size = np.sqrt(np.einsum("ij,ij->j", slopes, slopes)) + 1e-150
    slopes, covariance = slopes / size, covariance * size * size[:, None]
    gram, identity = slopes.T @ slopes, np.eye(len(size))
    if not np.isfinite(gram.sum() + covariance.sum() + right.sum()):
        raise np.linalg.LinAlgError("The information is not finite.")
    # A unit that is never at risk makes G singular, so its root comes from the eigenvalues.
    values, vectors = eigh(gram)
    root = vectors * np.sqrt(np.maximum(values, 0))
    np.linalg.cholesky(identity - root.T @ covariance @ root)
    by_unit = solve_linear(identity - covariance @ gram, covariance @ (right @ slopes).T)
    return right + (slopes @ by_unit).T
