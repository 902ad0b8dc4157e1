"""Maximum likelihood with a step baseline, when effects change with time.

The likelihood is that of ``likelihood/_steps.py``, with each row's cumulative hazard

    sum over the steps k at which it is at risk of   jump_k R[i, k].

The risk scores R are part of the timeline, so whatever sweeps over the rows there serves here too.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from frailtymodels._native.sums import scaled_rows
from frailtymodels._utils._threads import cached
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Theta
from frailtymodels.estimation._sample import Scaling
from frailtymodels.estimation.likelihood._steps import Effects, LikelihoodPoint, MaximumLikelihood

from ._risk_sets import VaryingTimeline
from ._setup import LevelParts, split_sample


class VaryingSteps(MaximumLikelihood):
    """The likelihood with a step baseline and changing effects. Its x is as its parent's."""

    def prepare(self, data: SurvivalData, scaling: Scaling, turn: Ints) -> None:
        super().prepare(data, scaling, turn)
        self.scaling, step_time = scaling, self.timeline.step_time
        self.sample, self.covariates = split_sample(data, self.sample, scaling, step_time)

    def timeline_at(self, beta: Floats) -> VaryingTimeline:
        """Return the timeline weighted by the risk scores at these working coefficients."""
        scores = self.covariates.scores(self.scaling.coefficients(beta))
        return VaryingTimeline(self.timeline, scores)

    def start(self, beta: Floats, theta: Theta) -> Floats:
        bare, sample = copy.copy(self), self.sample
        bare.timeline = self.timeline_at(beta)
        bare.sample = replace(sample, exog=sample.exog[:, :0], offset=np.zeros(len(sample.row)))
        return np.append(beta, MaximumLikelihood.start(bare, beta[:0], theta))

    def evaluate(self, x: Floats, theta: Theta) -> "VaryingStepsPoint":
        return VaryingStepsPoint(self, x, theta)


class VaryingStepsPoint(LikelihoodPoint):
    """That log-likelihood, and its derivatives, at one point."""

    timeline: VaryingTimeline

    def __init__(self, estimator: VaryingSteps, x: Floats, theta: Theta) -> None:
        self.x, self.theta, self._threads = x, theta, estimator.settings.controls.threads
        self._response, self.sample = None, estimator.sample
        self._covariates, self._basis = estimator.covariates, estimator.scaling.basis
        sample = self.sample
        beta, log_jump = np.split(x, [sample.exog.shape[1]])
        self.timeline, self.jump = estimator.timeline_at(beta), np.exp(log_jump)
        self.risk = np.ones(len(sample.row))  # the timeline holds the scores
        self.events = self.timeline.count_events(sample.event_weight)
        at_exit = sample.exog @ beta + sample.offset
        if sample.case_weight is not None:
            at_exit -= np.log(sample.case_weight)
        hazard = self._hazard_change(self.jump)
        self.at = estimator.integrator(theta, hazard, sample.weight)
        self.llf = self.events @ log_jump + sample.event_weight @ at_exit + self.at.log_value
        self.merit, self.inexact = -self.llf, self.at.inexact
        self.penalize(estimator)

    @cached
    def _pulls(self) -> Floats:
        """The slopes of the steps' expected events in the coefficients, (steps, coefficients)."""
        slopes = self.timeline.gathered_slopes(self._covariates, self._intensity)
        return scaled_rows(slopes, self.jump, slopes) @ self._basis

    def gradient(self) -> Floats:
        sample = self.sample
        by_coefficients = sample.event_weight @ sample.exog - self._pulls.sum(axis=0)
        self.penalty.on_gradient(by_coefficients)
        by_theta = sample.weight @ self.at.unit_score
        return np.concatenate([by_coefficients, self.events - self._expected, by_theta])

    def unit_slopes(self) -> Floats:
        slopes = self.timeline.slopes(self._covariates, self.jump)
        return self.sample.by_unit(slopes) @ self._basis

    def level_parts(self) -> LevelParts:
        """Return what the restricted likelihood needs."""
        sample, basis = self.sample, self._basis
        slopes = self.timeline.slopes(self._covariates, self.jump)
        curvature = self.timeline.curvature(self._covariates, self._intensity, self.jump, slopes)
        return LevelParts(
            value=self.row_hazard(),
            slopes=slopes @ basis,
            curvature=basis.T @ curvature @ basis,
            stratum=sample.stratum,
            input=sample.unit,
            weight=sample.weight,
            mean=self.at.mean,
        )

    def effects(self, trends: Sequence[Floats] = (), rough: bool = False) -> Effects:
        sample, timeline, at = self.sample, self.timeline, self.at
        covariates, basis, observed = self._covariates, self._basis, [sample.observed]
        if trends:
            covariates = covariates.with_trends(list(trends))
            basis = linalg.block_diag(*[basis] * (1 + len(trends)))
        for trend in trends:
            at_event = np.zeros(len(sample.row))
            at_event[timeline.events] = timeline.at_events(trend)
            observed.append(sample.by_unit(sample.exog, at_event * sample.event_count))

        by_theta, n = at.by_theta(rough), basis.shape[1]
        slopes = timeline.slopes(covariates, self.jump)
        load = sample.by_unit(slopes) @ basis
        unit_score = np.hstack([*observed, by_theta.unit_score])
        unit_score[:, :n] -= scaled_rows(load, at.mean)
        pull = scaled_rows(np.hstack([-at.covary(load), by_theta.mean]), sample.weight)

        information = np.empty((unit_score.shape[1],) * 2)
        information[:n] = load.T @ pull
        information[n:] = np.hstack([information[:n, n:].T, -by_theta.hessian])
        direct = timeline.curvature(covariates, self._intensity, self.jump, slopes)
        information[:n, :n] += self.penalty.on_information(
            basis.T @ direct @ basis, to_search=rough
        )
        cross = scaled_rows(timeline.gather(pull, source=sample.unit), self.jump)
        cross[:, :n] += np.hstack([self._pulls, *(self._pulls * each[:, None] for each in trends)])
        return Effects(
            self.penalty.on_gradient(sample.weight @ unit_score), information, cross, unit_score
        )

    def _length(self, step: Floats) -> float:
        length, p = np.abs(step).max(), self.sample.exog.shape[1]
        if length < 1:
            return length
        net = np.append(step[:p], step[p:] + self._pulls @ step[:p] / self._expected)
        return np.fmin(length, np.abs(net).max())
