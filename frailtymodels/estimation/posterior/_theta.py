"""The priors of a dependence's parameters, and the way from them to the working theta.

Each parameter has a quantity with an independent prior. That is the parameter itself, except for
the correlations among the second and later effects of a term. Those are partial correlations, given
the earlier effects, so that every matrix is valid. Their beta priors add up to the law of
Lewandowski, Kurowicka and Joe (LKJ) with the shape 2.
"""

import math
from typing import Any

import numpy as np
from scipy import stats

from frailtymodels._utils._types import Floats
from frailtymodels.dependence._interface import Dependence
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.dependence.normal._covariance import Covariance
from frailtymodels.dependence.normal._normal_effects import NormalEffects

from ._priors import Prior, normal

_POWER_SD = 2.0
_STEP = 1e-6


def _variance_prior(name: str, given: dict[str, Any], unit: float = 1.0, low: float = 0) -> Prior:
    """Return the user's prior, or that under which the root of ``variance / unit`` is |N(0, 1)|."""
    law = given.get(name) or stats.gamma(0.5, scale=2 * unit)
    return Prior(name, law, low, unit=unit)


class ThetaMap:
    """A theta that is held, and so has no priors. The subclasses are for those that are drawn."""

    def __init__(self, held: Any) -> None:
        self._held = held
        self.priors: list[Prior] = []

    def working(self, values: Floats) -> tuple[Any, Floats]:
        """Return the working theta, and its derivatives, (working, quantities)."""
        return self._held[1], np.zeros((np.size(self._held[1]), 0))

    def named(self, values: Floats) -> Floats:
        """Return the named theta, (draws, parameters), for values (draws, quantities)."""
        if self.priors:
            return values
        return np.tile(np.ravel(self._held[0]), (len(values), 1))


class _OneTheta(ThetaMap):
    """A family's parameter, which is its own working form."""

    def __init__(self, law: OneFrailty, given: dict[str, Any]) -> None:
        low, high = law.range
        if law.upper == math.inf:
            self.priors = [_variance_prior("theta", given, low=low)]
        else:
            self.priors = [
                Prior("theta", given.get("theta") or stats.uniform(low, high - low), low, high)
            ]
        self._slope = np.ones((1, 1))

    def working(self, values: Floats) -> tuple[Any, Floats]:
        return float(values[0]), self._slope


class _Powers(ThetaMap):
    """A family's parameter, and the powers of its frailty."""

    def __init__(self, law: PoweredFrailty, given: dict[str, Any]) -> None:
        powers = [each.name for each in law.parameters[1:]]
        self.priors = [_variance_prior("theta", given)]
        self.priors += [Prior(name, given.get(name) or normal(0, _POWER_SD)) for name in powers]
        self._identity = np.eye(len(self.priors))

    def working(self, values: Floats) -> tuple[Any, Floats]:
        root = math.sqrt(values[0])
        working, slopes = root * values, root * self._identity
        working[0] = root
        slopes[:, 0] = working / (2 * values[0])
        return working, slopes


class _Covariances(ThetaMap):
    """The variances and correlations of several normal effects."""

    def __init__(self, effects: NormalEffects, given: dict[str, Any]) -> None:
        self.priors, self._correlated = [], []
        for term in effects.terms:
            first, count = len(self.priors), len(term.scale)
            for parameter, row, column in zip(term.parameters, *term.entries, strict=True):
                if row == column:  # its unit is its value if the standardised variances are 1
                    unit = float(term.scale[row] @ term.scale[row])
                    self.priors.append(_variance_prior(parameter.name, given, unit))
                else:
                    self.priors.append(_correlation_prior(parameter.name, given, count, column))
            if term.size > count:
                self._correlated.append((term, slice(first, len(self.priors))))
        self._scale = np.hstack([np.diag(term.scale)[term.entries[0]] for term in effects.terms])

    def working(self, values: Floats) -> tuple[Any, Floats]:
        working = np.sqrt(values) / self._scale  # which is right for uncorrelated effects
        slopes = np.diag(working / (2 * values))
        for term, own in self._correlated:
            part, is_variance = values[own], np.equal(*term.entries)
            steps = _STEP * np.where(is_variance, part, 1 - np.abs(part))
            roots = _roots(term, np.vstack([part, part + np.diag(steps), part - np.diag(steps)]))
            upper = np.linalg.qr(np.linalg.solve(term.scale, roots).swapaxes(1, 2), mode="r")
            upper *= np.sign(np.einsum("bii->bi", upper))[:, :, None]
            found = upper[:, term.entries[1], term.entries[0]]
            working[own] = found[0]
            slopes[own, own] = (found[1 : 1 + len(part)] - found[1 + len(part) :]).T / (2 * steps)
        return working, slopes

    def named(self, values: Floats) -> Floats:
        out = values.copy()
        for term, own in self._correlated:
            roots, (row, column) = _roots(term, values[:, own]), term.entries
            covariance = np.einsum("bpk,bpk->bp", roots[:, row], roots[:, column])
            sds = np.sqrt(covariance[:, row] * covariance[:, column])
            out[:, own] = covariance / np.where(row == column, 1, sds)
        return out


def _correlation_prior(name: str, given: dict[str, Any], effects: int, column: int) -> Prior:
    """Return the prior of a correlation with effect number ``column``, given the earlier ones."""
    if name in given and column:
        raise ValueError(
            f"{name!r} cannot have a prior of its own, since the other correlations limit its "
            "range. Those with the term's first effect can."
        )
    shape = 2 + (effects - 2 - column) / 2
    prior = Prior(name, given.get(name) or stats.beta(shape, shape, loc=-1, scale=2), -1, 1)
    prior.text += ", as a partial correlation" * bool(column)
    return prior


def _roots(term: Covariance, values: Floats) -> Floats:
    """Return the covariance's lower root, (batch, effects, effects), for each row of values."""
    count = len(term.scale)
    partial = np.zeros((len(values), count, count))
    partial[:, term.entries[0][count:], term.entries[1][count:]] = values[:, count:]
    unexplained = np.cumprod(np.sqrt(1 - partial**2), axis=2)
    partial += np.eye(count)
    partial[:, :, 1:] *= unexplained[:, :, :-1]
    return np.sqrt(values[:, :count, None]) * partial


def theta_map(dependence: Dependence, given: dict[str, Any]) -> ThetaMap:
    """Return the priors and the map for a theta that is drawn."""
    if isinstance(dependence, OneFrailty):
        return _OneTheta(dependence, given)
    if isinstance(dependence, PoweredFrailty):
        return _Powers(dependence, given)
    assert isinstance(dependence, NormalEffects)
    return _Covariances(dependence, given)
