"""Linear algebra that calls LAPACK directly.

The functions match those of ``np.linalg``, whose checks take longer than the work itself on the
matrices of a small fit.
"""

import numpy as np
from scipy.linalg import lapack

from ._types import Floats


def solve_linear(matrix: Floats, right: Floats) -> Floats:
    """Return the x that solves ``matrix @ x = right``."""
    if not right.size:
        return np.zeros(right.shape)
    *_, solved, failed = lapack.dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("Singular matrix")
    return solved


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Return a symmetric matrix's eigenvalues, ascending, and its eigenvectors as columns."""
    if not matrix.size:
        return np.empty(0), matrix
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors
