"""The natural cubic spline, written in its values v at the knots.

Its second derivatives at the knots are F v, where F has rows of zeros for the two ends and
``inv(B) D`` between them. D takes second divided differences, and B is tridiagonal in the gaps
between the knots. The integral of its squared second derivative is ``v' D' inv(B) D v``.
"""

import numpy as np

from ._types import Floats


def _differences(knots: Floats) -> tuple[Floats, Floats]:
    """Return D and ``inv(B) D``, which are each (knots - 2, knots)."""
    gap = np.diff(knots)
    second = np.diff(np.diff(np.eye(len(knots)), axis=0) / gap[:, None], axis=0)
    beside = np.diag(gap[1:-1], 1) / 6
    return second, np.linalg.solve(np.diag(gap[:-1] + gap[1:]) / 3 + beside + beside.T, second)


def roughness(knots: Floats) -> Floats:
    """Return the matrix of the integrated squared second derivative, (knots, knots)."""
    second, bends = _differences(knots)
    matrix = second.T @ bends
    return (matrix + matrix.T) / 2


def basis(knots: Floats, x: Floats) -> Floats:
    """Return at x the splines that are 1 at one knot and 0 at the rest, (values of x, knots).

    Beyond the outer knots they go on as straight lines.
    """
    bends = np.pad(_differences(knots)[1], ((1, 1), (0, 0)))
    piece = np.clip(np.searchsorted(knots, x) - 1, 0, len(knots) - 2)
    gap = np.diff(knots)[piece]
    along = (x - knots[piece]) / gap

    def cubic(share: Floats) -> Floats:
        inside = np.clip(share, 0, 1)
        return (gap * gap / 6 * (inside**3 + 3 * inside**2 * (share - inside) - share))[:, None]

    out = cubic(1 - along) * bends[piece] + cubic(along) * bends[piece + 1]
    rows = np.arange(len(x))
    out[rows, piece] += 1 - along
    out[rows, piece + 1] += along
    return out
