"""The way to a stratum's working baseline from those of its named parameters that have a prior.

A default prior is on a working parameter, which describes the hazard at the covariates' centre and
in units of a typical time. A user's prior is on a named one, which describes it at covariates 0 and
in the user's unit. The named one then takes the working one's place among the sampler's quantities,
and the classes here solve for the working one. ``linear`` is the linear predictor at the centre.
"""

import math

import numpy as np

from frailtymodels._utils._messages import listing
from frailtymodels._utils._types import Bools, Floats
from frailtymodels.baselines._base import ParametricBaseline
from frailtymodels.baselines._forms import form_of
from frailtymodels.baselines._named import LogNormal, _LogTime


class NamedBaseline:
    """A baseline whose named parameters, or their logs, are linear in the working ones."""

    def __init__(self, baseline: ParametricBaseline, time_unit: float, given: Bools) -> None:
        count = len(given)

        def reported(point: Floats) -> Floats:
            at_zero = form_of(baseline).at_zero(baseline, point[None, :count], point[count:])
            return np.ravel(baseline.reported(at_zero.T, time_unit))

        # The reported parameters are origin + slopes @ (working, linear).
        origin, trial = reported(np.zeros(count + 1)), np.linspace(0.3, 1.1, count + 1)
        slopes = np.array([reported(axis) - origin for axis in np.eye(count + 1)]).T
        forward = np.eye(count + 1)
        forward[:count][given] = slopes[given]
        is_linear = np.allclose(reported(trial), origin + slopes @ trial)
        if not is_linear or np.linalg.cond(forward) > 1e10:
            raise ValueError(
                f"The {baseline.name} baseline cannot take priors for just "
                f"{listing(np.array(baseline.names)[given])}. Leave those to the defaults."
            )
        self._inverse, self._origin = np.linalg.inv(forward)[:count], origin * given
        self._logged = np.flatnonzero(given & baseline.positive)

    def working(self, values: Floats, linear: float) -> tuple[Floats, Floats]:
        """Return the working parameters, and their derivatives in the values and ``linear``."""
        point, slopes = np.append(values, linear), self._inverse.copy()
        slopes[:, self._logged] /= point[self._logged]
        point[self._logged] = np.log(point[self._logged])
        point[:-1] -= self._origin
        return self._inverse @ point, slopes


class _NamedLogTime(NamedBaseline):
    """A law of log time, G(a + exp(b) log t), named by a location and a shape."""

    def __init__(self, baseline: ParametricBaseline, time_unit: float, given: Bools) -> None:
        self._given, self._log_unit = given.tolist(), math.log(time_unit)
        self._is_normal, self._accelerated = isinstance(baseline, LogNormal), baseline.accelerated

    def working(self, values: Floats, linear: float) -> tuple[Floats, Floats]:
        (a, b), b_by_second = values.tolist(), 1.0
        if self._given[1]:
            sign = -1 if self._is_normal else 1  # the log-normal names 1 / exp(b)
            b, b_by_second = sign * math.log(b), sign / b
        of_a = [1.0, 0.0, 0.0]
        if self._given[0]:
            location, slope = (a, 1.0) if self._is_normal else (math.log(a), 1 / a)
            shape = math.exp(b)
            by_linear = -shape if self._accelerated else 1.0
            at_zero = shape * (self._log_unit - location)
            a = at_zero + by_linear * linear
            of_a = [-shape * slope, (a if self._accelerated else at_zero) * b_by_second, by_linear]
        return np.array([a, b]), np.array([of_a, [0.0, b_by_second, 0.0]])


def named_baseline(baseline: ParametricBaseline, time_unit: float, given: Bools) -> NamedBaseline:
    """Return the map for a stratum whose ``given`` parameters have priors of the user's."""
    kind = _NamedLogTime if isinstance(baseline, _LogTime) else NamedBaseline
    return kind(baseline, time_unit, given)
