"""Kernels from a table of a density. csrc/frailty_density.h describes the table."""

from typing import NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats

from . import cubature
from .calls import doubles, ffi, lib
from .kernel import Kernel, Quadrature

NODES, WEIGHTS = np.polynomial.legendre.leggauss(lib.FM_DENSITY_NODES)


class DensityTable(NamedTuple):
    """Of u = log w."""

    ends: Floats  # (panels, 2)
    values: Floats  # (panels, 3, nodes): the log density, and its two derivatives in theta
    motion: Floats  # (2, 2): the first and second derivatives of u, each as a + b u
    open: tuple[bool, bool]
    tolerance: float = 0.0

    @property
    def reach(self) -> float:
        u = nodes_of(self.ends)
        height = self.values[:, 0] + 2 * u
        return float(np.exp(-u[height > height.max() - 36].max()))

    def divided(self, log_divisor: Floats) -> "DensityTable":
        """Of w over a function of theta, given its log and that's two derivatives."""
        motion = self.motion.copy()
        motion[:, 0] += motion[:, 1] * log_divisor[0] - log_divisor[1:]
        return self._replace(ends=self.ends - log_divisor[0], motion=motion)


def nodes_of(ends: Floats) -> Floats:
    return (ends[:, :1] + ends[:, 1:]) / 2 + (ends[:, 1:] - ends[:, :1]) / 2 * NODES


def density_kernel(
    table: DensityTable, theta: float, how: Quadrature, back: float = 0.0, shrink: float = 1.0
) -> tuple[Kernel, Floats]:
    """The kernel, and the table's log mass with its two derivatives."""
    arrays = [doubles(each) for each in (NODES, WEIGHTS, table.ends, table.values)]
    numbers = *table.motion.tolist(), table.open, table.reach, table.tolerance, back, shrink
    density, log_mass = ffi.new("fm_density *", (len(table.ends), *arrays, *numbers)), np.empty(3)
    integrator = cubature.hcubature_v() if how.available_rule == "cubature" else ffi.NULL
    options = integrator, how.abstol, how.reltol, how.maxiter
    return Kernel(lib.fm_density_new(theta, density, *options, doubles(log_mass))), log_mass
