"""How the inputs of the integral over the frailties follow from the estimates.

An input is a weighted sum of terms f(u), with u = curve(time) exp(linear) for the term's row; see
``data/_response.py``. With proportional hazards f(u) = u. In accelerated time it is G(log u), or
log u itself where the effects are on log time. To first order a term is then ``weight * curve``.
"""

from typing import NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._response import response_of
from frailtymodels.fit._accelerated import ProportionalFit, as_proportional
from frailtymodels.fit._fit import Fit


class InputSlopes(NamedTuple):
    """The terms, (terms,), as multiples of the cumulative baseline."""

    exog: Floats  # (rows, coefficients): the slopes of each row's linear predictor
    row: Ints
    time: Floats
    input: Ints
    weight: Floats  # the input's derivative in the curve at that time


def has_general_inputs(fit: Fit) -> bool:
    """Say whether the inputs are anything but sums of the baseline times risk scores, by unit."""
    return fit.settings.baseline.accelerated or not fit.counts.closed_form


def input_slopes(fit: Fit, purpose: str) -> InputSlopes:
    """Linearise the inputs that the fit has kept, in the terms of ``as_proportional(fit)``."""
    fit, rows = as_proportional(fit), fit.rows(purpose)
    data, terms = rows.data, response_of(rows.data).terms
    row, time, target, share = (each[terms.input < len(rows.fitted.unit_hazard)] for each in terms)
    exog, linear = fit.parameters.centred(data.exog, data.offset, data.stratum)
    if not isinstance(fit, ProportionalFit):
        return InputSlopes(exog, row, time, target, share * np.exp(linear)[row])
    curve = np.maximum(fit.parameters.curve.at(data.stratum[row], time), 1e-300)
    by_log_u = 1.0 if data.effects_on_log_time else fit.link(np.log(curve) + linear[row])[1]
    return InputSlopes(exog, row, time, target, share * by_log_u / curve)
