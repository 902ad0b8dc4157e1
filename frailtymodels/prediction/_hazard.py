"""The hazard of a parametric baseline, for new rows, and ratios of such hazards.

    h(t) = h0(t) exp(eta) E[w | T > t],

where h0 is the baseline hazard, eta the linear predictor, and the last factor the mean frailty
among the rows like this one that have survived to t.
"""

from typing import Any, cast

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_alpha
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import BaselineSums, ParametricCurve
from frailtymodels.dependence._interface import GroupEffects, ValueWithDerivatives
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.fit._fit import Fit
from frailtymodels.uncertainty._delta import variances
from frailtymodels.uncertainty._intervals import log_interval
from frailtymodels.uncertainty._own_effects import ClusterBands, OwnEffects

from ._choose import curves_for, curves_of_rows
from ._curves import Curves, Prediction, pieces
from ._errors import Errors
from ._paths import PathCurves, PathErrors


def parametric_curve(fit: Fit) -> ParametricCurve:
    """Return the fit's baseline curve, or refuse one that has no hazard."""
    if not fit.parameters.curve.continuous:
        raise ValueError(
            "A nonparametric baseline is a step function, so it has no hazard. Make the model "
            "with baseline='spline' or 'piecewise', or use the cumulative hazard."
        )
    return cast(ParametricCurve, fit.parameters.curve)


class _Hazards:
    """The hazards of some rows at some times. Arrays are (times, complete rows)."""

    def __init__(self, curves: Curves, times: Floats) -> None:
        self.curves, self._times, self._curve = curves, times, parametric_curve(curves.fit)
        time = np.broadcast_to(times[:, None], (len(times), len(curves.linear)))
        self.stratum, linear = self._rows_at(time)
        self.baseline = self._curve.hazard(self.stratum.ravel(), time.ravel()).reshape(time.shape)
        mean = curves.frailty.mean(curves.hazard(curves.baseline(time)))
        #: The log of what multiplies the baseline.
        self.log_factor = np.log(mean.value) + linear
        self._slopes = ValueWithDerivatives(mean.value, *(slope / mean.value for slope in mean[1:]))

    def _rows_at(self, time: Floats) -> tuple[Ints, Floats]:
        """Return each row's stratum and linear predictor at these times."""
        return np.broadcast_to(self.curves.rows.stratum, time.shape), self.curves.linear

    def given(self, log_frailty: Floats, posterior: GroupEffects) -> "_Hazards":
        """Return the hazards if the log frailty of the rows' fitted groups were known."""
        known = type(self)(self.curves.given(log_frailty, posterior.rest), self._times)
        known.log_factor = np.where(posterior.seen, known.log_factor, self.log_factor + log_frailty)
        return known

    def ratio(self, base: "_Hazards | None") -> Floats:
        """Return the hazards, divided by those of one ``base`` row if there is one."""
        if base is None:
            return self.baseline * np.exp(self.log_factor)
        baselines = np.where(self.stratum == base.stratum, 1, self.baseline / base.baseline)
        return baselines * np.exp(self.log_factor - base.log_factor)

    def log_factors(self, errors: Errors, k: int) -> CovarianceFactors:
        """Return the covariance factors of one batch's log hazards at time number ``k``."""
        curves, columns = self.curves, errors.columns
        slopes = ValueWithDerivatives(*(slope[..., k, columns] for slope in self._slopes))
        gradient = errors.gradient(slopes, columns)
        gradient[: curves.exog.shape[1]] += curves.exog[columns].T
        strata, own = np.unique(curves.rows.stratum[columns], return_inverse=True)
        time = np.full(len(strata), self._times[k])
        parts = (
            errors.factors,
            curves.joint.of_log(strata, time),
            self._log_baseline_factors(strata, time),
        )
        return CovarianceFactors(
            *(
                rest @ gradient + level[:, own] * slopes.by_log_u + rate[:, own]
                for rest, level, rate in zip(*parts, strict=True)
            )
        )

    def _log_baseline_factors(self, stratum: Ints, time: Floats) -> CovarianceFactors:
        """Return the covariance factors of the log baseline hazard at these times.

        They are those of the log of the cumulative baseline's rise over a short chord.
        """
        begin, end = self._curve.chord(time)
        rise = self._curve.at(stratum, end) - self._curve.at(stratum, begin)
        weight, count = np.where(rise != 0, 1 / rise, 0), len(time)
        rises = BaselineSums(
            columns=count,
            column=np.tile(np.arange(count), 2),
            stratum=np.tile(stratum, 2),
            time=np.append(end, begin),
            weight=np.append(weight, -weight),
        )
        return self.curves.joint.factors(rises)


class _PathHazards(_Hazards):
    """The hazards of some paths, each that of the spell in force; 0 before a path begins."""

    curves: PathCurves

    def _rows_at(self, time: Floats) -> tuple[Ints, Floats]:
        curves, spell = self.curves, self.curves.spell_at(time)
        linear = curves.linear_at(spell, time) + curves.linear
        begun = time >= curves.spells.start[spell]
        return curves.spells.rows.stratum[spell], np.where(begun, linear, -np.inf)

    def log_factors(self, errors: Errors, k: int) -> CovarianceFactors:
        assert isinstance(errors, PathErrors)
        columns = errors.columns
        time = np.full((1, len(columns)), self._times[k])
        slopes = ValueWithDerivatives(*(slope[..., k : k + 1, columns] for slope in self._slopes))
        parts = (
            errors.of_weighted_sums(time, slopes, columns, weight=np.ones(time.shape)),
            errors.of_linear(self.curves.spell_at(time, columns)[0], time[0]),
            self._log_baseline_factors(self.stratum[k, columns], time[0]),
        )
        return CovarianceFactors(*(a + b + c for a, b, c in zip(*parts, strict=True)))


def _hazards_of(curves: Curves, times: Floats) -> _Hazards:
    """Return the hazards that go with these curves."""
    return (_PathHazards if isinstance(curves, PathCurves) else _Hazards)(curves, times)


def predict_hazard(
    fit: Fit,
    data: Any,
    times: Any,
    kind: str,
    alpha: float | None,
    reference: Any = None,
    *,
    path: Any = None,
    history: Any = None,
) -> pd.DataFrame | Prediction:
    """Tabulate each row's hazard, or its ratio to the hazard of one ``reference`` row."""
    parametric_curve(fit)
    if alpha is not None:
        check_alpha(alpha)
    curves = curves_for(fit, data, kind, start=None, path=path, history=history)
    times = curves.query_times(times)
    base = None if reference is None else _reference_curves(curves, reference)
    own = None if alpha is None else _OwnHazards.of(curves, base, alpha)
    out = np.empty((1 if alpha is None else 4, len(times), len(curves.linear)))
    with np.errstate(all="ignore"):
        for part in pieces(*out.shape[1:]):
            hazards = _hazards_of(curves, times[part])
            base_hazards = None if base is None else _hazards_of(base, times[part])
            out[0, part] = value = hazards.ratio(base_hazards)
            if alpha is not None:
                se = np.abs(value) * _relative_errors(hazards, base_hazards)
                df = curves.degrees_of_freedom(value, se, reference=base)
                lower, upper = np.where(value < 0, np.nan, log_interval(value, se, alpha, df))
                plain = value, se, lower, upper
                out[:, part] = plain if own is None else own.widen(plain, hazards, base_hazards)
    return curves.frames(tuple(out), pd.Index(times, name="time"))


class _OwnHazards:
    """The allowance that intervals of hazards make for fitted clusters' unknown frailties."""

    def __init__(self, effects: OwnEffects, alpha: float) -> None:
        self._posteriors, self._bands = effects.posteriors, ClusterBands(effects, alpha)

    @classmethod
    def of(cls, curves: Curves, base: Curves | None, alpha: float) -> "_OwnHazards | None":
        """Return the allowance, or None if the prediction uses no fitted cluster."""
        effects = curves.own_effects(base)
        return None if effects is None else cls(effects, alpha)

    def widen(
        self,
        plain: tuple[Floats, Floats, Floats, Floats],
        hazards: _Hazards,
        base_hazards: _Hazards | None,
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Widen the ``plain`` estimate, error and limits.

        The reference's frailty is held at its mean, and the row's takes all the doubt.
        """
        own, held = self._posteriors[0], 0.0
        if base_hazards is not None:
            held = self._posteriors[1].mean[0]
            base_hazards = base_hazards.given(np.array([held]), self._posteriors[1])

        def value_given(k: int) -> Floats:
            return hazards.given(self._bands.log_frailties[k] + held, own).ratio(base_hazards)

        return self._bands.widen(plain, value_given, slice(None))


def _reference_curves(curves: Curves, reference: Any) -> Curves:
    """Return the curves of the one row with which the others are compared."""
    out = curves_of_rows(curves.fit, reference, curves.kind)
    if len(out.rows.index) != 1 or not out.rows.complete.all():
        raise ValueError("reference must be one row, with no missing values.")
    return out


def _relative_errors(own: _Hazards, base: _Hazards | None) -> Floats:
    """Return the standard errors of the log hazards or log ratios, (times, rows)."""
    out = np.empty(own.baseline.shape)
    if base is not None:
        base.curves.joint = own.curves.joint
        (base_errors,) = base.curves.batches()
    for errors in own.curves.batches():
        for k in range(len(out)):
            factors = own.log_factors(errors, k)
            if base is not None:
                factors = CovarianceFactors(
                    *map(np.subtract, factors, base.log_factors(base_errors, k))
                )
            out[k, errors.columns] = np.sqrt(variances(factors))
    return out
