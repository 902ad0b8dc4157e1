"""A frailty law at one theta, as the C core evaluates it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats, Ints

from . import cubature
from .calls import doubles, ffi, integers, lib, owned, run

# From this many points on, filling an interpolation table costs less than it saves.
_TABULATE_FROM = 256


class Posterior(NamedTuple):
    """With phi(N, H) = E[w^N exp(-w H)]. A leading d is a derivative in theta."""

    mean: Floats
    variance: Floats
    dmean: Floats
    log_phi: Floats
    dlog_phi: Floats
    d2log_phi: Floats


@dataclass(frozen=True)
class Quadrature:
    """How to integrate, for a law without a closed form."""

    rule: str = "cubature"
    abstol: float = 0.0
    reltol: float = 1e-10
    maxiter: int = 10_000

    @property
    def available_rule(self) -> str:
        return "cubature" if self.rule == "cubature" and cubature.hcubature_v() else "builtin"


class Kernel:
    """Caches as it is used, so each thread needs its own."""

    def __init__(self, pointer: Any) -> None:
        self.pointer = owned(pointer, lib.fm_family_free)

    @classmethod
    def closed_form(cls, law: str, theta: float) -> "Kernel":
        return cls(getattr(lib, f"fm_{law}_new")(theta))

    @classmethod
    def integrated(cls, law: str, theta: float, unit_mean: bool, how: Quadrature) -> "Kernel":
        integrator = cubature.hcubature_v() if how.available_rule == "cubature" else ffi.NULL
        new = getattr(lib, f"fm_{law}_new")
        return cls(new(theta, unit_mean, integrator, how.abstol, how.reltol, how.maxiter))

    def first_order(self) -> "Kernel":
        """Before any use: leave the second derivatives of log phi to the built-in rule."""
        lib.fm_family_first_order(self.pointer)
        return self

    @property
    def inexact(self) -> bool:
        """Whether an integral has missed its tolerance."""
        return bool(lib.fm_family_inexact(self.pointer))

    def posterior(self, events: Ints, hazard: Floats) -> Posterior:
        """Evaluate at each pair; both arrays have the same shape."""
        out = np.empty((lib.FM_QUANTITIES, *hazard.shape))
        inputs = hazard.size, integers(events), doubles(hazard), hazard.size >= _TABULATE_FROM
        run(lib.fm_family_evaluate, self.pointer, *inputs, doubles(out), ffi.new("int *"))
        return Posterior(*out)
