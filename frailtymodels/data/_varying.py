"""Covariates whose effects change with time.

Coefficient j multiplies ``exog[i, j] * g_j(t)``, so row i has the linear predictor

    eta_i(t) = offset_i + sum_j exog[i, j] g_j(t) beta_j.

An ordinary coefficient has g = 1. The matrix ``exog`` repeats a covariate once for each of its
functions of time, so ``exog @ beta`` means nothing in such a model.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from frailtymodels._utils._natural_spline import basis, roughness
from frailtymodels._utils._types import Bools, Floats, Ints

from ._penalties import Penalty

_NOISE = 1e-11  # a time this close to a cut, relative to its size, is at the cut
_EVEN_CELLS = 400
_GROWTH = 0.02  # the most by which a cell's end exceeds its beginning, as a share of it
_EARLIEST = 1e-4  # where the first cell ends, as a share of the first event's time


@dataclass(frozen=True)
class Periods:
    """The indicators of the periods (0, c1], (c1, c2] and so on. The last has no end."""

    term: str
    cuts: Floats

    stepped: ClassVar[bool] = True

    def __call__(self, time: Floats) -> Floats:
        return np.eye(len(self.cuts) + 1)[np.searchsorted(self.cuts, time * (1 - _NOISE))]

    @property
    def labels(self) -> list[str]:
        """A name for each period."""
        cuts = [f"{cut:.10g}" for cut in self.cuts]
        between = [f"{low} < t <= {high}" for low, high in pairwise(cuts)]
        return [f"t <= {cuts[0]}", *between, f"t > {cuts[-1]}"]


@dataclass(frozen=True)
class GivenFunction:
    """The user's own function of time, which is held from the ``end`` of follow-up on."""

    term: str
    expression: Any  # of the formula; its value is the function
    label: str  # such as "np.log(t)"
    end: float

    stepped: ClassVar[bool] = False

    def __call__(self, time: Floats) -> Floats:
        function = self.expression.evaluate({})
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(function(np.minimum(time, self.end)), float)
        except Exception as error:
            raise ValueError(
                f"The function in {self.term} must take an array of times, as np.log does, and "
                f"return numbers. It failed: {error}."
            ) from error
        if values.shape != time.shape:
            raise ValueError(f"The function in {self.term} must give one number for each time.")
        return values[:, None]

    @property
    def labels(self) -> list[str]:
        """A name for its one part."""
        return [self.label]


@dataclass(frozen=True)
class TimeSpline:
    """Natural cubic splines in log(t + m), which are held from the ``end`` of follow-up on.

    The shift m is the median knot. Effects change fastest early, where events are dense, so a
    penalty in plain time would flatten that change, or else leave the sparse tail too free.
    """

    term: str
    knots: Floats  # in plain time
    values: Floats  # (knots, splines), at the knots
    end: float

    stepped: ClassVar[bool] = False

    def __call__(self, time: Floats) -> Floats:
        at = self._stretched(np.minimum(time, self.end))
        return basis(self._stretched(self.knots), at) @ self.values

    def _stretched(self, time: Floats) -> Floats:
        """Return the times on the splines' scale, on which the follow-up runs from 0 to 1."""
        shift = np.median(self.knots)
        return np.log1p(time / shift) / np.log1p(self.end / shift)

    @property
    def roughness(self) -> Floats:
        """The penalty on the splines' coefficients, (splines, splines)."""
        return self.values.T @ roughness(self._stretched(self.knots)) @ self.values

    @property
    def labels(self) -> list[str]:
        """A name for each spline."""
        return [f"s(t).{k + 1}" for k in range(self.values.shape[1])]


#: Turns (times,) into (times, parts).
TimeFunction = Periods | GivenFunction | TimeSpline


@dataclass(frozen=True)
class Varying:
    """The function of time that goes with each coefficient. The arrays are (coefficients,)."""

    functions: list[TimeFunction]
    function: Ints  # its place among ``functions``, or -1 for a constant
    part: Ints  # which of that function's parts
    covariate: Ints  # columns of ``exog`` with equal numbers here are equal
    first: float  # the earliest time after 0 at which there was an event
    end: float  # of the follow-up

    @property
    def changes(self) -> Bools:
        """A mask of the coefficients that multiply a function of time."""
        return self.function >= 0

    @property
    def involved(self) -> Bools:
        """A mask of all the coefficients, constant parts too, of the effects that change."""
        return np.isin(self.covariate, self.covariate[self.changes])

    @property
    def cuts(self) -> Floats:
        """The sorted times at which an effect jumps."""
        cuts = [each.cuts for each in self.functions if isinstance(each, Periods)]
        return np.unique(np.concatenate([np.empty(0), *cuts]))

    def at(self, time: Floats) -> Floats:
        """Return every g_j at these times, (times, coefficients). It may not be finite."""
        out = np.ones((len(time), len(self.function)))
        for k, function in enumerate(self.functions):
            own = np.flatnonzero(self.function == k)
            out[:, own] = function(time)[:, self.part[own]]
        return out

    def finite_at(self, time: Floats) -> Floats:
        """Return ``at`` with 0 where a function is not finite, for times that carry no hazard."""
        out = self.at(time)
        out[~np.isfinite(out)] = 0
        return out

    def cell_ends(self) -> Floats:
        """Return the ends of cells of time so short that the effects hardly change within one.

        A continuous baseline is integrated over these. They shrink towards time 0, where a
        logarithm changes fast.
        """
        earliest, switch = _EARLIEST * self.first, self.end / (_EVEN_CELLS * _GROWTH)
        growing = np.exp(np.arange(np.log(earliest), np.log(switch), _GROWTH))
        even = np.linspace(0, self.end, _EVEN_CELLS + 1)
        return np.unique(np.concatenate([growing, even[even >= switch], self.cuts]))

    def check_finite_throughout(self) -> None:
        """Refuse a function that a continuous baseline cannot be integrated against."""
        times = self.cell_ends()
        for function in self.functions:
            if not (finite := np.isfinite(function(times)).all(axis=1)).all():
                raise ValueError(
                    f"The function in {function.term} is not finite at the time "
                    f"{times[~finite][-1]:g}, but a parametric baseline needs it from 0 to the end "
                    "of follow-up. Change the function, or use the nonparametric baseline."
                )

    def supply(self, namespace: Mapping[str, Any]) -> None:
        """Give the user's functions any values that loading could not restore."""
        for function in self.functions:
            if isinstance(function, GivenFunction):
                function.expression.supply(namespace)

    def columns_of(self, function: int) -> list[Ints]:
        """Return the coefficients of one function's parts, for each covariate that has it."""
        own = self.function == function
        return [np.flatnonzero(own & (self.covariate == k)) for k in np.unique(self.covariate[own])]

    def label(self, column: int) -> str:
        """Return the name of the function of time that goes with a coefficient."""
        return self.functions[self.function[column]].labels[self.part[column]]

    def covariate_name(self, column: int, names: list[str]) -> str:
        """Return a coefficient's name without its function of time."""
        return names[column].removesuffix(f":{self.label(column)}")

    def penalties(self, names: list[str]) -> list[Penalty]:
        """Return a penalty for each smooth effect, given the coefficients' names."""
        out = []
        for k, function in enumerate(self.functions):
            curves = self.columns_of(k)
            for columns in curves if isinstance(function, TimeSpline) else ():
                assert isinstance(function, TimeSpline)
                level = self.covariate_name(columns[0], names).rpartition("[")[2]
                term = function.term + f"[{level.removeprefix('T.')}" * (len(curves) > 1)
                out.append(Penalty(term, columns, function.roughness))
        return out

    def of_columns(self, kept: Any) -> "Varying | None":
        """Return the same for some of the coefficients, or None if none of them changes."""
        used, function = np.unique(np.append(self.function[kept], -1), return_inverse=True)
        if len(used) == 1:
            return None
        return replace(
            self,
            functions=[self.functions[k] for k in used[1:]],
            function=function[:-1] - 1,
            part=self.part[kept],
            covariate=self.covariate[kept],
        )


def stacked_varying(parts: list[Varying | None], widths: list[int]) -> Varying | None:
    """Join the records of several designs, which have so many columns each, side by side."""
    present = [each for each in parts if each is not None]
    if not present:
        return None
    function, part = np.full(sum(widths), -1), np.zeros(sum(widths), int)
    covariate, functions = np.arange(sum(widths)), list[TimeFunction]()
    for each, end, width in zip(parts, np.cumsum(widths), widths, strict=True):
        if each is not None:
            own = slice(end - width, end)
            function[own] = np.where(each.changes, each.function + len(functions), -1)
            part[own], covariate[own] = each.part, each.covariate + own.start
            functions += each.functions
    first, last = min(each.first for each in present), max(each.end for each in present)
    return Varying(functions, function, part, covariate, first, last)
