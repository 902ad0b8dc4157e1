"""Finds the range of theta over which a user's density can be fitted.

The strength of dependence is judged by the spread of log w, at the rungs k of a ladder:

    theta_k = lower + odds 2^k                                   with no upper bound,
    theta_k = lower + (upper - lower) odds 2^k / (1 + odds 2^k)  otherwise.

``odds`` puts rung 0 at the user's start, or at a moderate theta.
"""

import math
from typing import NamedTuple

import numpy as np

from frailtymodels._native.density import DensityTable, density_kernel
from frailtymodels._native.kernel import Quadrature

from ._density_reader import DensityError, DensityReader
from ._panels import DensityFaultError, Outline, OutOfReachError

# The spreads of log w that count as near independence, as moderate, and as the strongest to try.
_NARROW, _USUAL, _WIDE = 0.01, 0.7, 15.0


class Range(NamedTuple):
    """What a survey of theta found. Its fields are keys in saved files."""

    lower: float  # the user's bounds
    upper: float
    independence: float  # the bound at which the law closes in on one value
    weakest: float  # the theta nearest to independence that is tabulated
    power: float  # near there, the variance goes as this power of the distance from independence
    start: float  # where a search begins
    strongest: float  # the theta of the strongest dependence that a search tries
    finite_mean: bool
    mark: float  # log phi(1, 1) at the start, by which the law is known again


class Survey:
    """Walks theta towards each bound, on a ladder whose rungs halve the distance to it."""

    def __init__(
        self, reader: DensityReader, lower: float, upper: float, start: float | None
    ) -> None:
        self._reader, self._lower, self._upper, self._start = reader, lower, upper, start
        self._odds = 0.5 if upper == math.inf else 1.0
        if start is not None:
            self._odds = (start - lower) / (1 if upper == math.inf else upper - start)
        self._seen: dict[int, tuple[DensityTable, Outline]] = {}

    def _theta(self, rung: int) -> float:
        """Return the theta at a rung of the ladder."""
        odds, width = self._odds * 2.0**rung, self._upper - self._lower
        return self._lower + (odds if width == math.inf else width * odds / (1 + odds))

    def _spread(self, rung: int) -> float:
        """Return the spread of log w at a rung, or NaN if the law is out of reach there."""
        if rung not in self._seen:
            try:
                self._seen[rung] = self._reader.checked_table(self._theta(rung))
            except DensityFaultError as fault:
                if rung and isinstance(fault, OutOfReachError):
                    return math.nan
                advice = " If theta cannot be that, say so with `bounds`." * bool(rung)
                raise self._reader.refusal(fault, self._theta(rung), advice) from None
        return self._seen[rung][1].spread

    def run(self) -> Range:
        """Walk the ladder both ways, and return what was found."""
        weaker = 1 if self._spread(0) < self._spread(-2) else -1  # the way to independence
        independence = self._lower if weaker < 0 else self._upper
        weakest = self._weakest_rung(weaker, independence)
        # Two rungs quarter the distance, and the variance is the square of the spread.
        power = math.log2(self._spread(weakest - 2 * weaker) / self._spread(weakest))
        strongest = self._strongest_rung(weaker)
        start = self._starting_rung(strongest)
        kernel, _ = density_kernel(self._seen[start][0], 1.0, Quadrature("builtin"))
        posterior = kernel.posterior(events=np.array([0, 1]), hazard=np.array([0.0, 1.0]))
        return Range(
            lower=self._lower,
            upper=self._upper,
            independence=independence,
            weakest=self._theta(weakest),
            power=power,
            start=self._theta(start),
            strongest=self._theta(strongest),
            finite_mean=bool(np.isfinite(posterior.mean[0])),
            mark=float(posterior.log_phi[1]),
        )

    def _weakest_rung(self, weaker: int, independence: float) -> int:
        """Return the rung at which the law has become narrow, or refuse one that never does."""
        rung = 0
        while abs(rung) < 30 and self._spread(rung) > 2 * _NARROW and independence < math.inf:
            if not self._spread(rung + 2 * weaker) < 0.97 * self._spread(rung):
                break
            rung += 2 * weaker
        if self._spread(rung) > 3 * _NARROW or independence == math.inf:
            raise DensityError(
                f"The {self._reader.name!r} family must close in on one value, which is "
                "independence, as theta goes to a finite end of `bounds`. Widen them to that end, "
                "or write the law in terms of 1 / theta."
            )
        return rung

    def _strongest_rung(self, weaker: int) -> int:
        """Return the first rung at which the law is wide, or else the last within reach."""
        rung = 0
        farthest = 14 if self._upper == math.inf else 10
        while abs(rung) < farthest and self._spread(rung) < _WIDE:
            if math.isnan(self._spread(rung - weaker)):
                break
            rung -= weaker
        return rung

    def _starting_rung(self, strongest: int) -> int:
        """Return rung 0 if the user chose it or it is moderate, and else the most moderate seen."""
        usual = min(_USUAL, 0.6 * self._spread(strongest))
        octaves_off = {rung: abs(math.log2(self._spread(rung) / usual)) for rung in self._seen}
        if self._start is not None or octaves_off[0] < 1:
            return 0
        return min(octaves_off, key=octaves_off.__getitem__)
