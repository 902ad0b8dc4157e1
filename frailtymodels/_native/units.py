"""Integrals over the log frailty of units whose likelihood has no closed form.

csrc/frailty_units.h defines the likelihood, its inputs and the laws.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from frailtymodels._utils._threads import allow_threads, run_concurrently
from frailtymodels._utils._types import Floats, Ints

from .calls import doubles, ffi, integers, lib

TOLERANCE = 1e-10  # the relative error allowed in one integral
CURVATURE_TOLERANCE = 1e-6  # the same where only second derivatives are wanted
_CHUNK = 1 << 12  # units in one call; Python sees Ctrl-C between calls
_POINTS = 80  # in a tabulated posterior

#: Where the frailty acts: on the hazard, or on the log time of a baseline with this name.
_FORMS = {
    None: lib.FM_ON_HAZARD,
    "exponential": lib.FM_ON_EXTREME,
    "weibull": lib.FM_ON_EXTREME,
    "loglogistic": lib.FM_ON_LOGISTIC,
    "lognormal": lib.FM_ON_NORMAL,
}
SURVIVED, EXACT, BEFORE, BETWEEN = lib.FM_SURVIVED, lib.FM_EXACT, lib.FM_BEFORE, lib.FM_BETWEEN


class Units(NamedTuple):
    """All of the units' likelihoods that does not change during a fit."""

    log_time_law: str | None  # the baseline's name, if the effects are added to log time
    events: Floats  # (units,), the weighted number of exact events, if they act on the hazard
    start: Ints  # (units + 1,), each unit's first part
    weight: Floats  # (parts,)
    outcome: Ints  # (parts,)


class Law(NamedTuple):
    """The law of the log frailty, in one integral or in each of many."""

    shape: str  # "normal", "gamma", "invgauss" or "table"
    mean: Floats | float
    variance: Floats | float
    constant: float = 0.0  # added to the log density
    ends: Floats = np.zeros((0, 2))  # of a table's panels
    coefficients: Floats = np.zeros((0, 0))  # (panels, order), in Chebyshev's basis
    hard: tuple[bool, bool] = (False, False)  # whether the law stops short at the table's ends


class UnitMoments(NamedTuple):
    """Each unit's integral, with moments of its posterior."""

    log: Floats  # (units,), as are the next five
    mean: Floats  # of the log frailty u
    variance: Floats
    distance: Floats  # the mean of the law's distance, which its log density divides by theta
    distance_variance: Floats
    missed: Floats  # 1 where the rule missed its tolerance
    slope: Floats  # (inputs,), as are the next two: the log integral's derivative
    with_u: Floats  # the covariance of the log-likelihood's derivative with u
    with_distance: Floats
    product: Floats  # the second derivatives times a change, (inputs, columns)


class Grid(NamedTuple):
    """Some laws of a log frailty, each as probabilities on ascending points, (laws, points)."""

    u: Floats
    share: Floats


def _structs(units: Units, inputs: Floats, law: Law, count: int) -> tuple[Any, Any, Any]:
    """Return C's description of the units and of ``count`` laws, and what keeps those alive."""
    of_units = {
        "count": len(units.events),
        "form": _FORMS[units.log_time_law],
        "events": doubles(units.events),
        "start": integers(units.start),
        "weight": doubles(units.weight),
        "outcome": integers(units.outcome),
        "input": doubles(inputs),
    }
    of_law = {
        "shape": getattr(lib, f"FM_LAW_{law.shape.upper()}"),
        "mean": doubles(np.full(count, law.mean, float)),
        "variance": doubles(np.full(count, law.variance, float)),
        "constant": law.constant,
        "panels": len(law.ends),
        "order": law.coefficients.shape[1],
        "ends": doubles(law.ends),
        "coefficients": doubles(law.coefficients),
        "hard": law.hard,
    }
    return ffi.new("fm_units *", of_units), ffi.new("fm_law *", of_law), (of_units, of_law)


def integrate_units(
    units: Units,
    inputs: Floats,
    law: Law,
    change: Floats | None = None,
    threads: int = 1,
    tolerance: float = TOLERANCE,
) -> UnitMoments:
    """Integrate each unit, and multiply any ``change``, (inputs, columns), by the curvature."""
    count = len(units.events)
    change = np.empty((len(inputs), 0)) if change is None else change
    of_unit = np.empty((count, lib.FM_UNIT_MOMENTS))
    of_input, product = np.empty((len(inputs), lib.FM_INPUT_MOMENTS)), np.empty(change.shape)
    *structs, _alive = _structs(units, inputs, law, count)
    arrays = doubles(of_unit), doubles(of_input), change.shape[1], doubles(change), doubles(product)

    def integrate_chunk(first: int) -> None:
        last = min(first + _CHUNK, count)
        if not lib.fm_integrate_units(*structs, first, last, tolerance, *arrays):
            raise MemoryError("The C core of frailtymodels ran out of memory.")

    with allow_threads(threads, len(inputs)):
        run_concurrently(*(partial(integrate_chunk, first) for first in range(0, count, _CHUNK)))
    return UnitMoments._make([*of_unit.T, *of_input.T, product])


def tabulate_units(units: Units, inputs: Floats, law: Law, which: Ints) -> Grid:
    """Tabulate the posteriors of these units, each under its own law. -1 stands for no data."""
    u, share = np.empty((2, len(which), _POINTS))
    *structs, _alive = _structs(units, inputs, law, len(which))
    outputs = _POINTS, doubles(u), doubles(share)
    if not lib.fm_tabulate_units(*structs, len(which), integers(which), *outputs):
        raise MemoryError("The C core of frailtymodels ran out of memory.")
    return Grid(u, share)


def tabulate_normals(variance: Floats) -> Grid:
    """Tabulate normal laws with mean 0 and these variances."""
    nothing, none = np.empty(0), np.zeros(1, np.intc)
    units = Units(None, nothing, none, nothing, none)
    return tabulate_units(units, nothing, Law("normal", 0.0, variance), np.full(len(variance), -1))
