"""Recognises several kinds of event that were stacked by hand and fitted with MixedFrailty.

Such a fit, ``strata(kind) + (0 + C(kind) | id)``, has sound estimates. But it does not know that a
subject has a row for each kind, nor that one kind ends the others, so its averages and counts
mislead.
"""

import numpy as np

from frailtymodels.formula.joint._schema import JointSchema

from ._fit import Fit

#: Strata hold the same subjects if this share of the rows end as one of another kind does.
_LEAST_TWINNED = 0.2
ADVICE = (
    "The strata look like kinds of event in the same subjects, such as recurrence and death. "
    "fm.JointFrailty fits that model, and its curves allow for one kind ending the others."
)


def stacks_kinds(fit: Fit) -> bool:
    """Say whether the strata each have their own effect, and hold the same subjects over again."""
    data = fit.data
    if data is None or data.cells is None or isinstance(fit.schema, JointSchema):
        return False
    for term in data.cells.terms if data.n_strata > 1 else ():
        if term.z.shape[1] < 2 or not np.array_equal(
            term.z, np.eye(term.z.shape[1])[term.z.argmax(1)]
        ):
            continue
        kind, level = term.z.argmax(axis=1)[data.unit], term.level[data.unit]
        kind_of_stratum = np.empty(data.n_strata, np.intp)
        kind_of_stratum[data.stratum] = kind
        if np.ptp(kind) == 0 or not np.array_equal(kind_of_stratum[data.stratum], kind):
            continue
        sizes = np.bincount(kind)
        own = kind == np.where(sizes > 0, sizes, len(kind)).argmin()
        ends = level + 1j * data.time  # a complex number holds a pair, so that it can be looked up
        if np.isin(ends[own], ends[~own]).mean() >= _LEAST_TWINNED:
            return True
    return False
