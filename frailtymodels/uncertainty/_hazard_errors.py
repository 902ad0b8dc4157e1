"""The sampling errors of all the units' cumulative hazards at once, in linear time.

A unit's hazard is ``H = sum over its rows of risk * Lambda(time)``. Its exact error costs one
sweep over the data for each unit, which is quadratic. Here the error of the cumulative baseline
Lambda is exact at a few knots in each stratum, and linear in Lambda between them. That is exact
for an error in the baseline's level, which is the one that matters for a cluster's frailty.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.fit._accelerated import as_proportional
from frailtymodels.fit._fit import Fit

from ._changing_hazards import input_gradient
from ._delta import side_by_side
from ._input_slopes import has_general_inputs, input_slopes
from ._sampling_covariance import SamplingCovariance

_KNOTS_IN_ALL = 24  # shared among the strata
_FEWEST_KNOTS = 2  # in one stratum


class HazardErrors(NamedTuple):
    """The errors, in terms of a few sources: the coefficients, theta, and log Lambda at knots."""

    slopes: sparse.csr_array  # (units, sources), of each unit's hazard in each source
    cov: Floats  # (sources, sources)


def hazard_errors(fit: Fit, purpose: str) -> HazardErrors:
    """Find how the units' hazards depend on the estimates, and the covariance of those."""
    (data, by_row, *_), stand_in = fit.rows(purpose), as_proportional(fit)
    fitted, count = stand_in.parameters, len(by_row.unit_hazard)
    if fit.varying is not None:
        each_unit = sparse.csr_array(sparse.identity(count))
        gradient, factors = input_gradient(fit, SamplingCovariance(fit), each_unit, purpose)
        return HazardErrors(sparse.csr_array(gradient.T), factors.left.T @ factors.right)
    if has_general_inputs(fit):
        exog, row, time, unit, risk = input_slopes(fit, purpose)
    else:
        exog, linear = fitted.centred(data.exog, data.offset, data.stratum)
        # A row adds its risk times the baseline at its exit, and subtracts that at its start.
        row, time, risk = np.arange(len(linear)), data.time, np.exp(linear)
        if data.start is not None and not data.left_truncation:
            row, time, risk = np.tile(row, 2), np.append(time, data.start), np.append(risk, -risk)
        unit = data.unit[row]
    stratum = data.stratum[row]
    cumhaz = fitted.curve.at(stratum, time)

    by_coefficients = group_sum(unit, count, exog, risk * cumhaz, row)
    by_theta = sparse.csr_array((count, fitted.leading - exog.shape[1]))
    knots, by_knot = _interpolation(stratum, cumhaz)
    by_entry = sparse.csr_array((risk, (unit, np.arange(len(row)))), (count, len(row)))
    slopes = [sparse.csr_array(by_coefficients), by_theta, by_entry @ by_knot]

    joint = SamplingCovariance(stand_in)
    sources = [joint.params, joint.of_log(stratum[knots], time[knots])]
    if stand_in is not fit:  # the fit's own coefficients and theta still come first
        slopes.insert(0, sparse.csr_array((count, fit.parameters.leading)))
        sources.insert(0, SamplingCovariance(fit).params)
    factors = side_by_side(sources)
    return HazardErrors(sparse.csr_array(sparse.hstack(slopes)), factors.left.T @ factors.right)


def _interpolation(stratum: Ints, cumhaz: Floats) -> tuple[Ints, sparse.csr_array]:
    """Choose some entries as knots, and give each entry's slope in log Lambda at each knot.

    The slopes are sparse, (entries, knots). Below a stratum's first knot the error falls to 0.
    """
    begun = np.flatnonzero(cumhaz > 0)
    order = begun[np.lexsort([cumhaz[begun], stratum[begun]])]
    strata = np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1)
    shares = np.linspace(0, 1, 1 + max(_FEWEST_KNOTS, _KNOTS_IN_ALL // len(strata)))[1:]

    knots: list[int] = []
    entries, columns, values = [], [], []
    for members in strata:
        chosen = members[np.round(shares * (len(members) - 1)).astype(int)]
        heights, first = np.unique(cumhaz[chosen], return_index=True)
        above = np.searchsorted(heights, cumhaz[members])
        height_below = np.append(0.0, heights)[above]
        share_above = (cumhaz[members] - height_below) / (heights[above] - height_below)
        entries += [members, members]
        columns += [len(knots) + above, len(knots) + np.maximum(above - 1, 0)]
        values += [share_above * heights[above], (1 - share_above) * height_below]
        knots.extend(chosen[first])
    places = np.concatenate(entries), np.concatenate(columns)
    slopes = sparse.csr_array((np.concatenate(values), places), (len(cumhaz), len(knots)))
    return np.array(knots), slopes
