"""Kernels from a table of g, the log density of u = log w.

    phi(N, H) = integral of exp(N u - H exp(u) + g(u)) du

The table holds g at the Gauss-Legendre nodes of each panel. See csrc/frailty_density.h.
"""

from typing import NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats

from .calls import doubles, ffi, lib
from .kernel import Kernel, Quadrature, integration_arguments

NODES, WEIGHTS = np.polynomial.legendre.leggauss(lib.FM_DENSITY_NODES)


class DensityTable(NamedTuple):
    """The log density of u = log w at one theta, as polynomials on ascending panels.

    Derivatives in theta follow a point u as it moves, so the ends of the support may move too.
    """

    ends: Floats  # (panels, 2)
    values: Floats  # (panels, 3, nodes): the log density, and its two derivatives in theta
    motion: Floats  # (2, 2): the first and second derivatives of u in theta, each as a + b u
    open: tuple[bool, bool]  # whether the law goes on below, and above, the table
    tolerance: float = 0.0  # the rounding to expect in the derivatives

    @property
    def reach(self) -> float:
        """The reciprocal of the largest w that matters to the variance."""
        u = nodes_of(self.ends)
        height = self.values[:, 0] + 2 * u
        return float(np.exp(-u[height > height.max() - 36].max()))

    def divided(self, log_divisor: Floats) -> "DensityTable":
        """Return the table of w / c(theta), given log c and its two derivatives, (3,)."""
        motion = self.motion.copy()
        motion[:, 0] += motion[:, 1] * log_divisor[0] - log_divisor[1:]
        return self._replace(ends=self.ends - log_divisor[0], motion=motion)


def nodes_of(ends: Floats) -> Floats:
    """Return the nodes, (panels, nodes), of the panels with these ends, (panels, 2)."""
    return (ends[:, :1] + ends[:, 1:]) / 2 + (ends[:, 1:] - ends[:, :1]) / 2 * NODES


def density_kernel(
    table: DensityTable, theta: float, how: Quadrature, back: float = 0.0, shrink: float = 1.0
) -> tuple[Kernel, Floats]:
    """Return the table's kernel, and the log of its mass with two derivatives in theta, (3,).

    Next to independence a law is too narrow to tabulate. The table is then that of ``theta -
    back``: its answers are moved along their slopes, and its variance is multiplied by
    ``shrink``.
    """
    # The struct does not keep its arrays alive; this dictionary does, until C has copied them.
    fields = {
        "panels": len(table.ends),
        "node": doubles(NODES),
        "weight": doubles(WEIGHTS),
        "ends": doubles(table.ends),
        "values": doubles(table.values),
        "speed": table.motion[0].tolist(),
        "acceleration": table.motion[1].tolist(),
        "open": table.open,
        "reach": table.reach,
        "tolerance": table.tolerance,
        "back": back,
        "shrink": shrink,
    }
    density, log_mass = ffi.new("fm_density *", fields), np.empty(3)
    pointer = lib.fm_density_new(theta, density, *integration_arguments(how), doubles(log_mass))
    return Kernel(pointer), log_mass
