"""The information for the coefficients and for the level of each stratum's baseline.

    I = D' diag(c m h) D - L' diag(c) S L

D is the design joined to the strata's indicators, and h holds the rows' hazards at frailty 1. L has
the sums of ``h D`` in each unit. The units' frailties have the posterior means m and the posterior
covariance S, and c holds their weights. Theta and the baseline's shape are held, so I is small and
takes one pass over the rows. The restricted likelihood subtracts half its log determinant.
"""

import math

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import SurvivalData
from frailtymodels.estimation._estimator import Estimator
from frailtymodels.estimation._objective import ObjectivePoint
from frailtymodels.estimation._sample import Sample
from frailtymodels.estimation.likelihood._grouped import Grouped
from frailtymodels.estimation.likelihood._inputs import InputsPoint
from frailtymodels.estimation.likelihood._parametric import Parametric
from frailtymodels.estimation.likelihood._rowwise import Rowwise
from frailtymodels.estimation.likelihood._steps import MaximumLikelihood
from frailtymodels.estimation.varying._parametric import VaryingParametric, VaryingParametricPoint
from frailtymodels.estimation.varying._steps import VaryingSteps, VaryingStepsPoint

#: The most coefficients and strata, and the most of those times units, that are worked with.
MOST_COLUMNS, MOST_ENTRIES = 1000, 50_000_000
_WITH_LEVELS = MaximumLikelihood, Parametric, Rowwise, Grouped, VaryingSteps, VaryingParametric


def is_too_large(data: SurvivalData) -> bool:
    """Say whether the strata are so many that the dense matrices here would not fit."""
    columns = data.exog.shape[1] + data.n_strata
    return columns > MOST_COLUMNS or (data.n_strata > 1 and columns * data.n_units > MOST_ENTRIES)


def has_level_information(estimator: Estimator) -> bool:
    """Say whether ``level_information`` suits this likelihood. A subclass must be listed too."""
    return type(estimator) in _WITH_LEVELS


def design_sums(
    exog: Floats, stratum: Ints, n_strata: int, scale: Floats, group: Ints, groups: int
) -> Floats:
    """Sum ``scale * D`` over the rows of each group, (groups, coefficients + strata)."""
    by_level = group_sum(group * n_strata + stratum, groups * n_strata, scale)
    return np.hstack([group_sum(group, groups, exog, scale), by_level.reshape(groups, n_strata)])


def design_products(exog: Floats, stratum: Ints, n_strata: int, scale: Floats) -> Floats:
    """Return ``D' diag(scale) D`` without forming the strata's indicators."""
    p = exog.shape[1]
    out = np.diag(np.append(np.zeros(p), group_sum(stratum, n_strata, scale)))
    out[:p, :p] = (exog.T * scale) @ exog
    out[p:, :p] = group_sum(stratum, n_strata, exog, scale)
    out[:p, p:] = out[p:, :p].T
    return out


def level_information(point: ObjectivePoint, sample: Sample, n_strata: int) -> Floats:
    """Return I at this point, for the working coefficients and then the strata's log levels.

    A stratum with no events has no level. It gets a 1 on the diagonal, which changes nothing else.
    I includes the penalties of any smooth terms.
    """
    if isinstance(point, VaryingStepsPoint | VaryingParametricPoint):
        direct, load, weight = point.level_parts().with_levels(n_strata)
    elif isinstance(point, InputsPoint):  # a level is then a shift in a stratum's linear predictors
        own, response = point.linear_slopes(), point.response
        direct = design_products(own.sample.exog, own.sample.stratum, n_strata, -own.twice)
        terms, weight = response.terms, point.weight[response.unit_of_input]
        design = own.sample.exog[own.row], own.sample.stratum[own.row]
        load = design_sums(*design, n_strata, terms.share * own.of_terms, terms.input, len(weight))
    else:
        hazard, weight, design = point.row_hazard(), sample.weight, (sample.exog, sample.stratum)
        direct = design_products(*design, n_strata, (weight * point.at.mean)[sample.unit] * hazard)
        load = design_sums(*design, n_strata, hazard, sample.unit, len(weight))
    information = direct - (load.T * weight) @ point.at.covary(load)
    if (penalty := point.penalty.source.curvature).size:  # a baseline's leaves its level alone
        p = len(information) - n_strata
        information[:p, :p] += penalty[:p, :p]
    empty = np.flatnonzero((np.diag(direct) == 0) & (np.diag(information) == 0))
    information[empty, empty] = 1
    return (information + information.T) / 2


def half_log_determinant(information: Floats) -> float:
    """Return ``log det(information) / 2``, or NaN unless the matrix is positive definite."""
    try:
        return float(np.log(np.diag(np.linalg.cholesky(information))).sum())
    except np.linalg.LinAlgError:
        return math.nan


def whitening(matrix: Floats) -> Floats:
    """Return W such that ``W' matrix W`` is the identity, less any directions with no variance."""
    size = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    kept = values > 1e-11
    return vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]


def group_level_columns(data: SurvivalData, group: Ints, z: Floats) -> int:
    """Count the coefficients and levels that only differences between groups can estimate.

    They are the combinations of D's columns that are a multiple of ``z``, (rows,), in each group.
    For a random intercept z is 1, and they are those that are constant within groups.
    """
    groups = int(group.max()) + 1
    design = data.centred_in_strata(data.exog), data.stratum, data.n_strata
    squares = np.bincount(group, z * z)
    unit_z = z / np.sqrt(np.where(squares > 0, squares, 1))[group]
    between = design_sums(*design, unit_z, group, groups)
    between = between @ whitening(design_products(*design, np.ones(len(z))))
    return int(np.sum(np.linalg.svd(between, compute_uv=False) > 1 - 1e-8))
