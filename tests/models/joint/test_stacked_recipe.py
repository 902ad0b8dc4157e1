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


def global_test(size):
    """Test proportional hazards, which hold, in 200 rows with clusters of this size."""
    rng, cluster = np.random.default_rng(0), np.arange(200) // size
    x, z = rng.normal(size=200), rng.integers(0, 2, 200)
    time = rng.exponential(size=200) / rng.gamma(1, size=200)[cluster] / np.exp(x + z)
    rows = {"time": time, "status": 1 + 0 * z, "x": x, "z": z, "id": cluster}
    with ignoring(fm.FrailtyWarning):
        res = fm.SharedFrailty.from_formula("Surv(time, status) ~ x + z + cluster(id)", rows).fit()
    return res.test_proportional_hazards().pvalue


def test_the_global_test_is_withheld_only_where_theta_mimics_the_trends():
    with pytest.warns(fm.FrailtyWarning) as caught:
        assert global_test(size=1).isna().tolist() == [False, False, True]
    assert "There is no global test" in str(caught[-1].message)
    assert global_test(size=2).notna().all()
