"""The scale, the sample and the starting coefficients of a model whose effects change with time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._base import Baseline
from frailtymodels.data._survival import SurvivalData
from frailtymodels.data._varying import Varying
from frailtymodels.estimation._cox import cox_start
from frailtymodels.estimation._sample import Sample, Scaling
from frailtymodels.estimation._timeline import Timeline

from ._risk_sets import Covariates


def varying_of(data: SurvivalData) -> Varying:
    """Return the functions of time of data that the caller knows to have some."""
    assert data.varying is not None and len(data.varying.function) == data.exog.shape[1]
    return data.varying


def scaled_for_time(scaling: Scaling, data: SurvivalData, baseline: Baseline) -> Scaling:
    """Allow for the size of each function of time at the events.

    Centring a covariate multiplies the baseline by a function of time. Steps can take that up, but
    a parametric baseline cannot, so there it would change the model.
    """
    varying = varying_of(data)
    size = np.sqrt(np.mean(varying.finite_at(data.time[data.status]) ** 2, axis=0))
    center = scaling.center if baseline.jumps_at_events else scaling.center * ~varying.changes
    return scaling._replace(center=center, basis=scaling.basis / np.where(size, size, 1)[:, None])


def split_sample(
    data: SurvivalData, sample: Sample, scaling: Scaling, step_time: Floats
) -> tuple[Sample, Covariates]:
    """Return the sample with its covariates as they are at each row's exit, and at any step."""
    varying = varying_of(data)
    centred = data.exog.take(sample.row, axis=0) - scaling.center.take(sample.stratum, axis=0)
    offset = sample.offset - centred @ scaling.origin
    at_exit = centred * varying.finite_at(data.time.take(sample.row))
    covariates = Covariates(
        np.asfortranarray(centred),
        offset,
        np.asfortranarray(varying.finite_at(step_time)),
        varying.changes,
        varying.covariate,
    )
    exog = at_exit @ scaling.basis
    return replace(sample, exog=exog, offset=offset + at_exit @ scaling.origin), covariates


class LevelParts(NamedTuple):
    """What the restricted likelihood's information is made of. A term is a cumulative hazard."""

    value: Floats  # (terms,), times its share in its input
    slopes: Floats  # (terms, working coefficients), likewise
    curvature: Floats  # of the terms' sum, each times its input's weight and mean frailty
    stratum: Ints  # (terms,)
    input: Ints  # (terms,) to which it adds
    weight: Floats  # (inputs,)
    mean: Floats  # (inputs,)

    def with_levels(self, n_strata: int) -> tuple[Floats, Floats, Floats]:
        """Return the direct information and the inputs' slopes with the levels, and the weights."""
        pull, inputs = (self.weight * self.mean)[self.input], len(self.weight)
        cross = group_sum(self.stratum, n_strata, self.slopes, pull)
        levels = np.diag(group_sum(self.stratum, n_strata, self.value, pull))
        by_level = group_sum(self.input * n_strata + self.stratum, inputs * n_strata, self.value)
        load = np.hstack([group_sum(self.input, inputs, self.slopes), by_level.reshape(inputs, -1)])
        return np.block([[self.curvature, cross.T], [cross, levels]]), load, self.weight


def constant_start(
    data: SurvivalData,
    scaling: Scaling,
    sample: Sample,
    timeline: Timeline,
    ridge: Floats | None,
) -> tuple[Floats, Floats]:
    """Return working coefficients at which every effect is constant, and any runaway directions.

    They come from a Cox fit, to which ``ridge`` adds any penalty's curvature.
    """
    varying = varying_of(data)
    _, first, which = np.unique(varying.covariate, return_index=True, return_inverse=True)
    stepped = np.array([each.stepped for each in varying.functions] + [True])[varying.function]
    spread = data.exog[:, first].std(axis=0)
    # A constant effect is a constant part, or else the same coefficient in every period.
    to_coefficients = np.eye(len(first))[which] * stepped[:, None] / spread
    exog = data.centred_in_strata(data.exog[:, first])[sample.row] / spread
    to_working = np.linalg.lstsq(scaling.basis, to_coefficients, rcond=1e-300)[0]
    ridge = None if ridge is None else to_working.T @ ridge @ to_working
    beta, directions = cox_start(replace(sample, exog=exog), timeline, ridge)
    directions = np.linalg.qr(to_working @ directions)[0] if directions.size else to_working[:, :0]
    return to_working @ beta, directions
