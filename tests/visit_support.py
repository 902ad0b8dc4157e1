"""The data and shorthand that the tests of intervals, accelerated time and row weights share."""

import numpy as np
from support import dataset

import frailtymodels as fm

SEEN = "Surv(lower, upper, type='interval2')"
VISITS = dataset("visits").assign(
    status=lambda d: np.isfinite(d.upper) * 1,
    exact=lambda d: np.where(d.status, (d.lower + d.upper) / 2, d.lower),
    time=lambda d: np.ceil(np.where(d.status, d.upper, d.lower)),
    half=lambda d: d.patient % 2,
)
SMALL = VISITS[:150]


def model(formula, data=VISITS, **options):
    kind = fm.MixedFrailty if "|" in formula else fm.SharedFrailty
    return kind.from_formula(formula, data, **options)
