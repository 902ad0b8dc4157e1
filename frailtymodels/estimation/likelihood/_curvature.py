"""Corrects the information where the frailties' posterior covariance is an approximation.

The search multiplies by a quick approximation to that covariance. A variance's information is
often a small difference of large terms, so a slight error there can move its standard error by
several per cent. Once, at the estimate, the products that the standard errors rest on are
checked against differences of the exact gradient.
"""

from typing import Protocol, runtime_checkable

import numpy as np

from frailtymodels._utils._types import Bools, Floats

#: A relative error in the information that is left alone. A standard error's is half as large.
_TOLERATED = 0.004


@runtime_checkable
class Approximate(Protocol):
    """An integral whose ``covary`` is not exactly the derivative of its mean frailties."""

    def covary_error(self, change: Floats) -> Floats:
        """What ``covary(change)`` lacks, for one vector of changes in the units' hazards."""


def missing_covariance(
    integral: Approximate, weight: Floats, load: Floats, information: Floats, free: Bools
) -> Floats | None:
    """What ``weight * integral.covary(load)`` lacks, or None if that does not matter.

    ``load`` has the derivatives of the units' hazards, with a column for each parameter of
    ``information``. ``free`` says which of the last parameters were estimated.
    """
    kept = np.flatnonzero(np.append(np.ones(len(information) - len(free), bool), free))
    if not len(kept) or not np.isfinite(information).all():
        return None
    try:
        root = np.linalg.cholesky(information[np.ix_(kept, kept)])
    except np.linalg.LinAlgError:  # this is no maximum, as the fit will say
        return None
    # Along these directions the information is the identity, so errors in it are relative.
    directions = np.linalg.inv(root) @ load[:, kept].T

    # One trial along all of them at once spares most fits the rest of the work.
    trial = directions @ (weight * integral.covary_error(directions.sum(axis=0)))
    if not np.linalg.norm(trial) > _TOLERATED:
        return None
    missing = np.zeros(load.shape)
    errors = np.array([weight * integral.covary_error(each) for each in directions])
    missing[:, kept] = (root @ errors).T
    return missing if np.isfinite(missing).all() else None
