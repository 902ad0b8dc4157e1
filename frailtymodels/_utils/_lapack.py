"""As ``np.linalg``, whose checks take longer than the work on a small fit's matrices."""

import numpy as np
from scipy.linalg import lapack

from ._types import Floats


def solve_linear(matrix: Floats, right: Floats) -> Floats:
    if not right.size:
        return np.zeros(right.shape)
    *_, solved, failed = lapack.dgesv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("Singular matrix")
    return solved


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    if not matrix.size:
        return np.empty(0), matrix
    values, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors
