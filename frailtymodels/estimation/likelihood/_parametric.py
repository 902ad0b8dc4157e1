"""Maximum marginal likelihood with a parametric baseline.

    llf = sum_i w_i d_i (log h(t_i) + eta_i) + log E[prod_u W_u^N_u exp(-W_u H_u)]

Row i has weight w_i, status d_i, time t_i and linear predictor eta_i, and h is the baseline
hazard. Unit u has frailty W_u, N_u events and cumulative hazard H_u at frailty 1. The
``Integrator`` gives the last term, with its weights.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._threads import cached
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.baselines._base import Expansion, ParametricBaseline
from frailtymodels.baselines._curves import BaselineSums, ParametricCurve
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Theta
from frailtymodels.estimation._estimator import (
    CovarianceFactors,
    inverse_with_held,
)
from frailtymodels.estimation._newton import Newton, dense_newton
from frailtymodels.estimation._objective import Objective, ObjectivePoint
from frailtymodels.estimation._sample import Sample, Scaling, Spells
from frailtymodels.estimation._timeline import Timeline

from ._curvature import Approximate, missing_covariance


class Parametric(Objective):
    """The likelihood with a parametric baseline.

    Its x is the working coefficients, then a block of the baseline's working parameters for each
    stratum that has events.
    """

    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        assert isinstance(self.settings.baseline, ParametricBaseline)
        self.baseline = self.settings.baseline
        self.time_unit = self.baseline.time_unit(data.time)
        self.fitted = data.strata_with_events
        self.block_of = np.full(data.n_strata, -1)
        self.block_of[self.fitted] = np.arange(len(self.fitted))
        spells = Spells.of(data)
        spells = spells.take(np.flatnonzero(self.block_of[data.stratum[spells.row]] >= 0))
        self.sample = Sample.of(data, spells, scaling)
        self.block = self.block_of[self.sample.stratum].astype(np.intc)
        self.events = np.flatnonzero(spells.status)
        self.time = spells.time / self.time_unit
        self.entry = None if spells.start is None else spells.start / self.time_unit
        self.duration = self.time if self.entry is None else self.time - self.entry
        self.at_exit = self.baseline.cumhaz_at(self.time)
        self.at_entry = None if self.entry is None else self.baseline.cumhaz_at(self.entry)
        self.at_events = self.baseline.log_hazard_at(self.time[self.events])

    def cox_inputs(self) -> tuple[Sample, Timeline]:
        """Pose a constant hazard as a Cox model with one step and log duration as offset."""
        sample, blocks = self.sample, len(self.fitted)
        timeline = Timeline(None, self.time, 1 - sample.status, sample.status, self.block, blocks)
        offset = sample.offset + np.log(np.maximum(self.duration, 1e-12))
        rows = timeline.rows
        unit, status, exog = sample.unit[rows], sample.status[rows], sample.exog[rows]
        own = replace(sample, unit=unit, status=status, exog=exog, offset=offset[rows])
        return replace(own, row=sample.row[rows]), timeline

    def start(self, beta: Floats, theta: Theta) -> Floats:
        sample, blocks = self.sample, len(self.fitted)
        if not self.baseline.scales:
            beta = np.zeros_like(beta)  # the baseline cannot make up for a large mean effect
        exposure = sample.row_weight * np.exp(sample.linear(beta)) * self.duration
        rate = group_sum(self.block, blocks, sample.event_weight) / group_sum(
            self.block, blocks, exposure
        )
        return np.append(beta, np.column_stack(self.baseline.start(rate)))

    def resume(self, beta: Floats, curve: ParametricCurve) -> Floats:
        return np.append(beta, curve.working[self.fitted])

    def evaluate(self, x: Floats, theta: Theta) -> "ParametricPoint":
        return ParametricPoint(self, x, theta)

    def by_row(self, x: Floats, rows: Any = slice(None)) -> Floats:
        """Return the baseline's part of x: (parameters, rows), or (parameters,) if shared."""
        working = x[self.sample.exog.shape[1] :].reshape(len(self.fitted), -1)
        return working[0] if len(working) == 1 else working.T[:, self.block[rows]]

    def by_block(
        self,
        group: Ints,
        groups: int,
        block: Ints,
        parts: tuple[Floats, ...],
        scale: Floats | None = None,
    ) -> Floats:
        """Sum the baseline's derivatives by group, each into its own stratum's columns."""
        blocks = len(self.fitted)
        cell = group if blocks == 1 else group * blocks + block
        sums = [group_sum(cell, groups * blocks, part, scale) for part in parts]
        return np.column_stack(sums).reshape(groups, -1)


class ParametricPoint(ObjectivePoint):
    """The log-likelihood with a parametric baseline, and its derivatives, at one point."""

    def __init__(self, estimator: Parametric, x: Floats, theta: Theta) -> None:
        self.estimator, self.x, self.theta = estimator, x, theta
        sample, events = estimator.sample, estimator.events
        beta, working = np.split(x, [sample.exog.shape[1]])
        self.working = working.reshape(len(estimator.fitted), -1)
        by_row, linear = estimator.by_row(x), sample.linear(beta)
        self.risk = np.exp(linear)
        self.cumhaz = estimator.at_exit(by_row)
        if estimator.at_entry is not None:
            self.cumhaz = _difference(self.cumhaz, estimator.at_entry(by_row))
        self.log_hazard = estimator.at_events(estimator.by_row(x, events))
        hazard = sample.by_unit(self.cumhaz.value, self.risk)
        self.at = estimator.integrator(theta, hazard, sample.weight)
        at_events = self.log_hazard.value + linear[events] - np.log(estimator.time_unit)
        self.llf = sample.row_weight[events] @ at_events + self.at.log_value
        self.merit, self.inexact = -self.llf, self.at.inexact
        self.penalize(estimator)

    def _load(self) -> Floats:
        """Return the derivatives of each unit's hazard in x, (units, entries of x)."""
        estimator, sample = self.estimator, self.estimator.sample
        by_baseline = estimator.by_block(
            sample.unit, len(sample.weight), estimator.block, self.cumhaz.first, self.risk
        )
        return np.hstack([sample.by_unit(sample.exog, self.risk * self.cumhaz.value), by_baseline])

    def gradient(self) -> Floats:
        estimator, sample = self.estimator, self.estimator.sample
        events, blocks = estimator.events, len(self.working)
        intensity = (sample.weight * self.at.mean)[sample.unit] * self.risk
        by_coefficients = (sample.event_weight - intensity * self.cumhaz.value) @ sample.exog
        by_baseline = [
            group_sum(estimator.block[events], blocks, gained, sample.row_weight[events])
            - group_sum(estimator.block, blocks, lost, intensity)
            for gained, lost in zip(self.log_hazard.first, self.cumhaz.first, strict=True)
        ]
        by_theta = sample.weight @ self.at.unit_score
        gradient = np.concatenate([by_coefficients, np.transpose(by_baseline).ravel(), by_theta])
        return self.penalty.on_gradient(gradient)

    @cached
    def _hessian(self) -> Floats:
        return self.derivatives()[1]

    def information_times(self, direction: Floats) -> Floats:
        return -self._hessian @ direction

    def derivatives(self, rough: bool = False) -> tuple[Floats, Floats]:
        """Return each unit's score, (units, parameters), and the Hessian; theta is last."""
        estimator, at = self.estimator, self.at
        sample, block, events = estimator.sample, estimator.block, estimator.events
        units, blocks, per_block = len(sample.weight), *self.working.shape
        load = self._load()
        observed = np.hstack(
            [
                sample.by_unit(sample.exog, sample.status),
                estimator.by_block(
                    sample.unit[events], units, block[events], self.log_hazard.first
                ),
            ]
        )
        by_theta = at.by_theta(rough)
        scores = np.hstack([observed - at.mean[:, None] * load, by_theta.unit_score])

        # The terms that are sums over rows, in the upper triangle.
        p = sample.exog.shape[1]
        over_rows = np.zeros((load.shape[1],) * 2)
        intensity = (sample.weight * at.mean)[sample.unit] * self.risk
        over_rows[:p, :p] = -(sample.exog.T * (intensity * self.cumhaz.value)) @ sample.exog
        for k, first in enumerate(self.cumhaz.first):
            over_rows[:p, p + k :: per_block] = -group_sum(
                block, blocks, sample.exog, intensity * first
            ).T
        block_columns = p + np.arange(blocks * per_block).reshape(blocks, per_block)
        gained = self.log_hazard.curvature(block[events], blocks, sample.row_weight[events])
        over_rows[block_columns[:, :, None], block_columns[:, None]] = (
            gained - self.cumhaz.curvature(block, blocks, intensity)
        )

        weighted = load.T * sample.weight
        in_x = np.triu(over_rows) + np.triu(over_rows, 1).T + weighted @ at.covary(load)
        in_x = -self.penalty.on_information(-in_x, to_search=rough)
        x_by_theta = -weighted @ by_theta.mean
        return scores, np.block([[in_x, x_by_theta], [x_by_theta.T, by_theta.hessian]])

    def corrected(self, information: Floats, free: Bools) -> Floats:
        """Return the information less any error from the frailties' approximate covariance."""
        if not isinstance(self.at, Approximate):
            return information
        load = np.pad(self._load(), ((0, 0), (0, len(free))))
        missing = missing_covariance(self.at, self.estimator.sample.weight, load, information, free)
        if missing is None:
            return information
        error = load.T @ missing
        return information - (error + error.T) / 2

    def newton(self) -> Newton:
        scores, hessian = self.derivatives(rough=True)
        estimator = self.estimator
        gradient = self.penalty.on_gradient(estimator.sample.weight @ scores)
        newton = self.noted(dense_newton(gradient, hessian, True, np.size(self.theta)))
        if estimator.baseline.constrained and newton.decrement > 0.01:
            # A step to a negative hazard must be shortened, and theta must wait for that.
            ahead = estimator.at_events(estimator.by_row(self.x + newton.step, estimator.events))
            return newton._replace(damped=newton.damped or not np.isfinite(ahead.value).all())
        return newton

    def curve(self) -> ParametricCurve:
        estimator = self.estimator
        working = np.full((len(estimator.block_of), self.working.shape[1]), np.nan)
        working[estimator.fitted] = self.working
        return ParametricCurve(estimator.baseline, working, estimator.time_unit)

    def row_hazard(self) -> Floats:
        return self.risk * self.cumhaz.value

    def uncertainty(self, sandwich: bool, free: Bools) -> "_DeltaMethod":
        return _DeltaMethod(self, sandwich, free)


def _difference(end: Expansion, start: Expansion) -> Expansion:
    """Return the cumulative hazard between entry and exit, with its derivatives."""
    return Expansion(
        end.value - start.value,
        tuple(map(np.subtract, end.first, start.first)),
        lambda *sums: end.curvature(*sums) - start.curvature(*sums),
    )


class _DeltaMethod:
    """Covariances from the dense information, ordered as coefficients, theta, baseline."""

    def __init__(self, point: ParametricPoint, sandwich: bool, free: Bools) -> None:
        self._point = point
        sample = point.estimator.sample
        scores, hessian = point.derivatives()
        p, last = sample.exog.shape[1], len(hessian) - len(free)
        inverse = inverse_with_held(point.corrected(-hessian, free), free)
        order = np.r_[:p, last : len(hessian), p:last]
        if sandwich:
            influence = sample.weighted_by_cluster(scores) @ inverse
            prior = point.penalty.prior_factors(inverse, sample.mean_weight)
            inverse = influence.T @ influence + prior.T @ prior
            #: Times a left factor, it gives each cluster's influence.
            self.influence = influence[:, order]
        self._cov, self._leading = inverse[np.ix_(order, order)], p + len(free)

    def params(self) -> CovarianceFactors:
        return CovarianceFactors(np.eye(len(self._cov)), self._cov)

    def curve(self, sums: BaselineSums) -> CovarianceFactors:
        estimator = self._point.estimator
        block = estimator.block_of[sums.stratum]
        working, weight = self._point.working[block].T, sums.weight * (block >= 0)
        first = estimator.baseline.cumhaz(working, sums.time / estimator.time_unit).first
        gradient = estimator.by_block(
            sums.column, sums.columns, np.maximum(block, 0), first, weight
        )
        left = np.vstack([np.zeros((self._leading, sums.columns)), gradient.T])
        return CovarianceFactors(left, self._cov @ left)
