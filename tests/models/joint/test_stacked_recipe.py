"""Kinds of event that are stacked by hand still fit, but what would mislead is refused."""

import numpy as np
import pandas as pd
import pytest
from support import ignoring

import frailtymodels as fm
from frailtymodels.fit._stacked_recipe import stacks_kinds

FORMULA = "Surv(start, stop, status) ~ x:strata(kind) + (0 + C(kind) | id)"


def test_averages_are_refused_and_counts_warn(spells):
    rows = [spells.assign(kind=kind, status=spells[kind]) for kind in ("event", "death")]
    with ignoring(fm.BoundaryWarning):
        res = fm.MixedFrailty.from_formula(FORMULA, pd.concat(rows, ignore_index=True)).fit()
    for call in (lambda: res.standardize({"x": [0, 1]}, [1]), res.plot_observed):
        with pytest.raises(ValueError, match="JointFrailty fits that model"):
            call()
    with pytest.warns(fm.DataWarning, match="stay at risk throughout"):
        res.predict_events({"x": [1], "kind": ["event"]}, [3])


def test_strata_of_different_subjects_are_left_alone():
    rng, k = np.random.default_rng(0), np.arange(400)
    rows = {"id": k // 4, "kind": k % 2, "x": k // 2 % 2, "start": 0 * k, "status": 1 + 0 * k}
    with ignoring(fm.FrailtyWarning):
        res = fm.MixedFrailty.from_formula(
            FORMULA, rows | {"stop": rng.exponential(size=400)}
        ).fit()
    assert not stacks_kinds(res._fit)
