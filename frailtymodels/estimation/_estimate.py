"""What estimation hands to the results."""

import math
from dataclasses import dataclass, field

import numpy as np

from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines._curves import Curve
from frailtymodels.dependence._interface import Theta


@dataclass(frozen=True)
class Parameters:
    """A fitted model: enough to predict from."""

    coefficients: Floats
    theta: Theta
    baseline: Floats  # the named parameters of a parametric baseline, stratum by stratum
    curve: Curve
    center: Floats  # (strata, coefficients): the covariates at which `curve` holds
    offset_center: Floats

    @property
    def vector(self) -> Floats:
        """The coefficients, theta and the baseline's parameters, as in ``params``."""
        return np.hstack([self.coefficients, self.theta, self.baseline])

    @property
    def leading(self) -> int:
        """The number of entries of ``vector`` that are coefficients or theta."""
        return len(self.coefficients) + np.size(self.theta)

    def centred(self, exog: Floats, offset: Floats, stratum: Ints) -> tuple[Floats, Floats]:
        """Return the centred covariates, and the linear predictor that goes with ``curve``."""
        exog = exog - self.center[stratum]
        return exog, exog @ self.coefficients + offset - self.offset_center[stratum]

    def level_slopes(self, strata_with_events: Ints) -> Floats:
        """Return the slopes of ``vector`` in the coefficients and the strata's log levels.

        They are (parameters, coefficients + strata). A level multiplies its stratum's ``curve``.
        """
        strata, p = self.center.shape
        out = np.zeros((len(self.vector), p + strata))
        out[:p, :p] = np.eye(p)
        if len(self.baseline):
            own, working = strata_with_events, self.curve.parameters(strata_with_events)
            divisor = (self.center @ self.coefficients + self.offset_center)[own]
            by_level = 1e30 * np.imag(self.curve.named(working, divisor - 1e-30j))  # a complex step
            at_zero = np.hstack([-self.center, np.eye(strata)])[own]
            out[self.leading :] = (by_level[:, :, None] * at_zero[:, None]).reshape(-1, p + strata)
        return out

    def cumhaz_at_zero(self, stratum: Ints, time: Floats) -> Floats:
        """Return the cumulative baseline at covariates 0."""
        shift = self.center @ self.coefficients + self.offset_center
        with np.errstate(over="ignore", divide="ignore"):
            return self.curve.at_zero(stratum, time, shift[stratum])


@dataclass(frozen=True)
class Diagnostics:
    """The record of how a search ended, from which the cautions are written."""

    iterations: int
    failure: str | None  # why the search did not converge
    boundary: str | None  # "independence", "strongest" or None
    runaway: Bools  # coefficients with no finite estimate
    extreme_risk: bool  # some linear predictor is too far out to trust the sums
    integration: str | None  # the rule of quadrature, if one was needed
    inexact: bool  # an integral missed its tolerance
    tied_events: int
    tie_heaviness: float  # see TieCount
    trace: Floats  # a row an iteration: coefficients, theta, log-likelihood
    gain: float = math.nan  # of the likelihood over a pseudo-likelihood estimate, if measured
    several_maxima: bool = False


@dataclass(frozen=True)
class RowFit:
    """What the fit says of each row and unit."""

    tie_position: Ints
    row_hazard: Floats  # cumulative, at frailty 1, over the time at risk
    unit_hazard: Floats  # H of the unit's posterior
    unit_expected: Floats | None = None  # the events that the unit is expected to have had
    entry_hazard: Floats | None = None  # under left truncation, each cluster's H at entry


@dataclass(frozen=True)
class SmallSample:
    """What the t intervals of a fit to few groups need. Columns are coefficients, then strata."""

    cov: Floats  # (columns, columns), of the coefficients and log levels, with theta held
    #: (directions, columns, columns): how ``cov`` changes along each independent direction of
    #: theta's error, for one standard error.
    slopes: Floats
    most_df: float = math.inf  # for a corrected sandwich, the degrees of freedom of everything
    restricted_llf: float | None = None  # the criterion's maximum, after ``reml=True``


@dataclass(frozen=True)
class Estimate:
    """The whole outcome of one fit."""

    parameters: Parameters
    cov: Floats  # of parameters.vector; NaN where there is no standard error
    llf: float
    diagnostics: Diagnostics
    rows: RowFit | None  # None once the data are removed
    small_sample: SmallSample | None = None  # None if the intervals are normal
    penalty: float = 0.0  # what the penalties took from ``llf``
    edf: dict[str, float] = field(default_factory=dict)  # of each term with a quadratic penalty
    #: What the data alone say of each such term's coefficients, with the others integrated out.
    information: dict[str, Floats] = field(default_factory=dict)
    shrinkage: float = 0.0  # the number of parameters less their effective number
    #: ``Fit.profiles(0.05)``, kept when the data are removed from a fit with Firth's penalty.
    profiles: Floats | None = None

    @property
    def plain_llf(self) -> float:
        """The log-likelihood without any penalty, as it is reported."""
        return self.llf + self.penalty

    @property
    def restricted_llf(self) -> float | None:
        """The restricted likelihood's maximum if that chose theta, and otherwise None."""
        return None if self.small_sample is None else self.small_sample.restricted_llf
