"""A fit in accelerated time, rewritten so that the code for proportional hazards predicts from it.

A row's cumulative hazard at frailty 1 is G(z), with z = a + k (log t - eta). So

    u = exp(z) = B(t) exp(-k eta),   where   B(t) = exp(a + k log t),

is the cumulative hazard of a Weibull model with proportional hazards. That model stands in for the
fit. What is left, the link from u to G(log u), is applied together with the frailty's law.

The linear predictor -k eta depends on the shape, so each stratum's log k follows the coefficients
as one more of them. Effects on log time are multiplied by k too; log k then follows theta again.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import BaselineSums, ParametricCurve
from frailtymodels.baselines._forms import StandardFunction, form_of, shape_of, standard_cumhaz
from frailtymodels.baselines._named import Exponential, LogNormal, Weibull
from frailtymodels.estimation._estimate import Parameters
from frailtymodels.estimation._estimator import CovarianceFactors, Uncertainty
from frailtymodels.estimation._problem import Problem

from ._fit import Fit, Rows


@dataclass(frozen=True, kw_only=True)
class _ProportionalParameters(Parameters):
    """The stand-in's parameters, whose coefficients are the fit's and then each log k."""

    source: Parameters
    shape: Floats  # (strata,)
    shapes_after_theta: int

    @property
    def leading(self) -> int:
        return super().leading + self.shapes_after_theta

    def centred(self, exog: Floats, offset: Floats, stratum: Ints) -> tuple[Floats, Floats]:
        """Return the linear predictor's slopes in the coefficients, and its values."""
        exog, linear = self.source.centred(exog, offset, stratum)
        scale = -self.shape[stratum]
        by_shape = (stratum[:, None] == np.arange(len(self.shape))) * (scale * linear)[:, None]
        return np.hstack([exog * scale[:, None], by_shape]), scale * linear


@dataclass(frozen=True, kw_only=True)
class ProportionalFit(Fit):
    """The model with proportional hazards that stands in for the accelerated fit ``source``."""

    source: Fit
    shape: Floats  # (strata,), each k
    place: Ints  # for each of the leading parameters, the one of the source that gives its error
    slope: Floats  # and its derivative in that one

    @property
    def link(self) -> StandardFunction:
        """G, with its first two derivatives."""
        return standard_cumhaz(self.settings.baseline.name)

    def rows(self, purpose: str) -> Rows:
        return self.source.rows(purpose)

    def problem(self, purpose: str) -> Problem:
        return self.source.problem(purpose)

    def uncertainty(self, sandwich: bool) -> tuple[Uncertainty, CovarianceFactors]:
        uncertainty, factors = self.source.uncertainty(sandwich)
        own = CovarianceFactors(*(side[:, self.place] * self.slope for side in factors))
        return _ProportionalUncertainty(self, uncertainty), own


class _ProportionalUncertainty:
    """The errors of B, from those of the source's baseline: dB = B dG / G'."""

    def __init__(self, fit: ProportionalFit, source: Uncertainty) -> None:
        self._fit, self._source = fit, source

    @property
    def influence(self) -> Floats:
        return self._source.influence  # type: ignore[attr-defined]

    def params(self) -> CovarianceFactors:
        return self._source.params()

    def curve(self, sums: BaselineSums) -> CovarianceFactors:
        value = self._fit.parameters.curve.at(sums.stratum, sums.time)
        slope = self._fit.link(np.log(np.maximum(value, 1e-300)))[1]
        ratio = np.divide(value, slope, out=np.zeros(len(value)), where=slope > 1e-280)
        return self._source.curve(sums._replace(weight=sums.weight * ratio))


def as_proportional(fit: Fit) -> Fit:
    """Return the stand-in for a fit in accelerated time, and any other fit as it is."""
    if isinstance(fit, ProportionalFit) or not fit.settings.baseline.accelerated:
        return fit
    fitted, curve = fit.parameters, fit.parameters.curve
    assert isinstance(curve, ParametricCurve)
    strata, p = fitted.center.shape
    shape, has_shape = np.nan_to_num(shape_of(curve.working.T), nan=1.0), curve.working.shape[1] > 1

    # The second named parameter of a stratum is k, or for the log-normal 1 / k.
    of_shape, by_shape = np.zeros(strata, int), np.zeros(strata)
    if has_shape:
        fitted_strata = fit.counts.strata_with_events
        of_shape[fitted_strata] = fitted.leading + 2 * np.arange(len(fitted_strata)) + 1
        sign = -1 if isinstance(curve.baseline, LogNormal) else 1
        by_shape[fitted_strata] = sign / fitted.vector[of_shape[fitted_strata]]
    again = slice(strata if effects_on_log_time(fit) else 0)
    place = np.r_[:p, of_shape, p : fitted.leading, of_shape[again]].astype(int)
    slope = np.r_[np.ones(p), by_shape, np.ones(fitted.leading - p), by_shape[again]]

    parameters = _ProportionalParameters(
        coefficients=np.append(fitted.coefficients, np.log(shape)),
        theta=fitted.theta,
        baseline=fitted.baseline,
        curve=replace(curve, baseline=Weibull() if has_shape else Exponential()),
        center=fitted.center,
        offset_center=fitted.offset_center,
        source=fitted,
        shape=shape,
        shapes_after_theta=len(shape[again]),
    )
    parts: dict[str, Any] = {each.name: getattr(fit, each.name) for each in fields(Fit)}
    parts["estimate"] = replace(fit.estimate, parameters=parameters)
    if fit.replicates is not None:
        parts["replicates"] = replace(
            fit.replicates, params=fit.replicates.params[:, place] * slope
        )
    return ProportionalFit(**parts, source=fit, shape=shape, place=place, slope=slope)


def as_fitted(fit: Fit) -> Fit:
    """Return the fit for which this one stands in, or else itself."""
    return fit.source if isinstance(fit, ProportionalFit) else fit


def effects_on_log_time(fit: Fit) -> bool:
    """Say whether the fit's random effects are added to log time."""
    return fit.settings.baseline.accelerated and bool(fit.schema.effects)


def ratio_name(fit: Fit) -> str:
    """Return "hazard ratio" or "time ratio": what the exponential of a coefficient is."""
    return form_of(fit.settings.baseline).ratio


def in_own_words(fit: Fit, text: str) -> str:
    """Return a heading or a note that speaks of hazard ratios, reworded to suit the fit."""
    if not fit.settings.baseline.accelerated:
        return text
    for hazard, time in _WORDS.items():
        text = text.replace(hazard, time)
    return text


def with_own_columns(fit: Fit, table: Any) -> Any:
    """Return a frame whose columns of hazard ratios are renamed to suit the fit."""
    if not fit.settings.baseline.accelerated:
        return table
    return table.rename(columns=lambda name: in_own_words(fit, name))


_WORDS = {
    "hazard ratio": "time ratio",
    "Hazard ratio": "Time ratio",
    "hazard_ratio": "time_ratio",
    "hr_lower": "tr_lower",
    "hr_upper": "tr_upper",
    "HR": "TR",
}
