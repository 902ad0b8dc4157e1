"""A frailty law at one theta, as the C core evaluates it.

Rows that share the frailty w, and have N events and the cumulative hazard H, enter the
likelihood through

    phi(N, H) = E[w^N exp(-w H)].

The frailty's posterior mean is phi(N + 1, H) / phi(N, H).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats, Ints

from . import cubature
from .calls import doubles, ffi, integers, lib, owned, run

# From this many points on, filling an interpolation table costs less than it saves.
_TABULATE_FROM = 256


class Posterior(NamedTuple):
    """What a law gives at each pair (N, H). Every field has the shape of the hazards."""

    mean: Floats  # the frailty's posterior mean
    variance: Floats  # its posterior variance
    dmean: Floats  # the derivative of the mean in theta
    log_phi: Floats
    dlog_phi: Floats  # the derivative of log phi in theta
    d2log_phi: Floats  # its second derivative


@dataclass(frozen=True)
class Quadrature:
    """How to integrate, for a law without a closed form."""

    rule: str = "cubature"  # or "builtin"; the tolerances below are cubature's
    abstol: float = 0.0
    reltol: float = 1e-10
    maxiter: int = 10_000  # the most evaluations of one integrand

    @property
    def available_rule(self) -> str:
        """The rule that will run, which is the built-in one if cubature cannot be loaded."""
        return "cubature" if self.rule == "cubature" and cubature.hcubature_v() else "builtin"


def integration_arguments(how: Quadrature) -> tuple[Any, float, float, int]:
    """Return the integrator (NULL for the built-in rule) and its limits, in the order C takes."""
    integrator = cubature.hcubature_v() if how.available_rule == "cubature" else ffi.NULL
    return integrator, how.abstol, how.reltol, how.maxiter


class Kernel:
    """A frailty law at one theta. It caches as it is used, so each thread needs its own."""

    def __init__(self, pointer: Any) -> None:
        self.pointer = owned(pointer, lib.fm_family_free)

    @classmethod
    def closed_form(cls, law: str, theta: float) -> "Kernel":
        """Return the kernel of "gamma", "invgauss", "pvf" or "posstab"."""
        return cls(getattr(lib, f"fm_{law}_new")(theta))

    @classmethod
    def integrated(cls, law: str, theta: float, unit_mean: bool, how: Quadrature) -> "Kernel":
        """Return the kernel of a law that C integrates, rescaled to mean 1 if ``unit_mean``."""
        construct = getattr(lib, f"fm_{law}_new")
        return cls(construct(theta, unit_mean, *integration_arguments(how)))

    def first_order(self) -> "Kernel":
        """Leave the second derivatives of log phi to the built-in rule, and return the kernel.

        Call this before any use.
        """
        lib.fm_family_first_order(self.pointer)
        return self

    @property
    def inexact(self) -> bool:
        """Whether an integral has missed its tolerance."""
        return bool(lib.fm_family_inexact(self.pointer))

    def posterior(self, events: Ints, hazard: Floats) -> Posterior:
        """Evaluate the law at each event count and cumulative hazard, which have one shape."""
        out = np.empty((lib.FM_QUANTITIES, *hazard.shape))
        tabulate = hazard.size >= _TABULATE_FROM
        next_point = ffi.new("int *")  # where a paused call goes on
        points = hazard.size, integers(events), doubles(hazard)
        run(lib.fm_family_evaluate, self.pointer, *points, tabulate, doubles(out), next_point)
        return Posterior(*out)
