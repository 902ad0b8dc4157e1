"""Turns a user's density into a table, and refuses one that is no law for a frailty.

If f is the density of w, the table holds g(u) = log f(exp(u)) + u, the log density of
u = log w. ``_panels.py`` finds where the mass lies, and builds the table.

A ``DensityFaultError`` is internal, and holds only a clause such as "returns NaN". ``refusal``
puts that clause in the sentence of the ``DensityError`` that the user sees.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from frailtymodels._native.density import DensityTable, density_kernel
from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._types import Floats

from . import _panels
from ._panels import DensityFaultError, LogDensity, Outline, OutOfReachError


class DensityError(ValueError):
    """A user's density cannot serve as a frailty's."""


class DensityReader:
    """Calls the user's function, and checks what comes back."""

    def __init__(self, distribution: Callable[[float], Any], name: str) -> None:
        self.name = name
        self.law = functools.lru_cache(maxsize=8)(distribution)

    def log_pdf(self, w: Floats, theta: float) -> Floats:
        """Return the user's log density at each w."""
        law = self.law(float(theta))
        if not callable(getattr(law, "logpdf", None)):
            raise DensityError(
                f"The function of the {self.name!r} family must return a continuous scipy.stats "
                f"distribution, or an object with logpdf; it returned a {type(law).__name__}."
            )
        with np.errstate(all="ignore"):
            values = np.asarray(law.logpdf(w.copy()), dtype=float)
        if values.shape != w.shape:
            raise DensityError(
                f"The logpdf of the {self.name!r} family must return a value for each w in an "
                f"array; for {w.size} it returned the shape {values.shape}."
            )
        return values

    def log_density(self, theta: float, sign: int = 1) -> LogDensity:
        """Return the log density of log w as a function; of log(-w) if ``sign`` is -1."""
        return lambda u: self.log_pdf(sign * np.exp(u), theta) + u

    def refusal(self, fault: DensityFaultError, theta: float, advice: str = "") -> DensityError:
        """Return the error that tells the user of a fault found at this theta."""
        return DensityError(
            f"The density of the {self.name!r} family {fault} at theta = {theta:g}.{advice}"
        )

    def checked_table(self, theta: float) -> tuple[DensityTable, Outline]:
        """Return the table without derivatives, and its outline, or raise the density's fault."""
        shape = _panels.outline(self.log_density(theta))
        if shape is None and hasattr(law := self.law(theta), "median") and law.median() > 0:
            # The scan about w = 1 found nothing, so look about the law's own median.
            shape = _panels.outline(self.log_density(theta), math.log(law.median()))
        mass = 0.0
        if shape is not None:
            table = _panels.table_without_derivatives(self.log_density(theta), shape)
            with np.errstate(over="ignore"):
                mass = np.exp(_log_mass(table)[0])
            if abs(mass - 1) < 1e-6:
                return table, shape
        # The mass is not 1, and the rest only finds the cause. Is the missing part at w < 0?
        if (
            mass < 1
            and (below := self._mass_below_zero(theta))
            and abs(below / (1 - mass) - 1) < 0.2
        ):
            raise DensityFaultError(f"has mass below 0 ({1 - mass:.3g} of it)")
        if shape is not None and not mass > 1:
            # Mass may hide beyond the floats, or at a pole on an end of the support.
            # The signs are a g above -18 at an open end, or above 12 at an end of the support.
            excess = table.values[[0, -1], 0, [0, -1]] - np.where(shape.hard, 12, -18)
            if np.isnan(mass) or excess.max() > 0:
                raise OutOfReachError("does not integrate to 1 over the w that a float can hold")
        raise DensityFaultError(f"does not integrate to 1, but to {mass:.7g},")

    def _mass_below_zero(self, theta: float) -> float:
        """Return roughly how much mass the law puts on negative w."""
        u, step = np.linspace(-40, 40, 8001, retstep=True)
        with np.errstate(all="ignore"):
            return float(np.nansum(np.exp(self.log_density(theta, -1)(u))) * step)

    def table(self, theta: float, lower: float, upper: float) -> DensityTable:
        """Return the table with its derivatives in theta, which lies between these bounds."""
        try:
            plain, shape = self.checked_table(theta)
            # The step of the differences in theta is a small share of the way to a bound.
            room = min(theta - lower, upper - theta)
            step = room * np.clip(0.002 / shape.spread ** (1 / 3), 0.003, 0.01)
            # Try the density as smooth, and then as having kinks, with a looser tolerance.
            for kinked, allowed in ((False, 1e-5), (True, 1e-3)):
                table = _panels.with_derivatives(
                    plain, shape, lambda change: self.log_density(theta + change), step, kinked
                )
                # The mass is 1 at every theta, so the differences must find no change in it.
                # ``size`` is the scale of a derivative; the root is of theta's Fisher information.
                size = 1 / room + math.sqrt(table.tolerance / _panels.ROUNDING)
                limits = 2e-6, allowed * size, 30 * allowed * size**2
                if np.all(np.abs(_log_mass(table)) < limits):
                    return table
            raise DensityFaultError("is not smooth in theta, or does not integrate to 1 nearby,")
        except DensityFaultError as fault:
            raise self.refusal(fault, theta) from None


def _log_mass(table: DensityTable) -> Floats:
    """Return the log of the table's mass and its two derivatives in theta, (3,)."""
    return density_kernel(table, 1.0, Quadrature("builtin"))[1]
