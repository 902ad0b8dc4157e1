"""Each cluster's own multipliers, and joint fits in the tables that hold several fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import ignoring

import frailtymodels as fm
from frailtymodels._utils._sorting import find_slots
from frailtymodels.dependence._power_effects import PoweredEffects


@pytest.mark.parametrize("family", ["gamma", "lognormal", "invgauss"])
def test_with_equal_powers_the_intervals_are_the_stacked_fits(spells, formulas, family):
    joint = fm.JointFrailty.from_formula(formulas, spells, terminal="death", frailty=family)
    stacked = spells.melt(["id", "x", "start", "stop"], ["event", "death"], "kind", "status")
    formula = "Surv(start, stop, status) ~ x:strata(kind) + cluster(id)"
    shared = fm.SharedFrailty.from_formula(formula, stacked, frailty=family).fit(ties="efron")
    shown = ["mean", "sd", "lower", "upper"]
    found = joint.fit(power=1).frailties(0.1)["death"]
    assert_allclose(found[shown], shared.frailties(0.1)[shown], rtol=5e-3)


def test_a_negative_power_against_a_plain_sum():
    powers, events, hazard = np.array([1, -0.6]), np.array([[2, 1]]), np.array([[0.7, 0.4]])
    u = np.linspace(-30, 6, 100_001)
    share = stats.gamma(1 / 1.5, scale=1.5).pdf(np.exp(u)) * np.exp(u)
    share *= np.exp(1.4 * u - np.exp(np.outer(u, powers)) @ hazard[0])
    share /= share.sum()
    low, high = np.interp(stats.norm.cdf([-2, 2]), share.cumsum(), u)
    effects = PoweredEffects("gamma", 1.5, powers, events, hazard)
    assert_allclose(effects.mean, powers * (share @ u), atol=1e-7)
    expected = [[low, -0.6 * high], [high, -0.6 * low]]
    assert_allclose(effects.quantiles(np.array([-2.0, 2.0])), expected, atol=2e-3)


def test_without_a_frailty_every_multiplier_is_one(joint):
    assert_allclose(joint.model.fit(theta=0).frailties()["recurrence"][["lower", "upper"]], 1)


def test_tables_of_several_fits_name_the_kinds(joint):
    with ignoring(fm.DataWarning):
        pooled = fm.pool([joint, joint])
    for table in (pooled.report(), fm.compare([joint, joint], layout="report")):
        assert "recurrence: x" in table.as_text()
        assert "death: x" in table.as_text()
    alone, twice = (each.standardize({"x": [0, 1]}, [1]) for each in (joint, pooled))
    assert twice.estimate.to_numpy() == pytest.approx(alone.estimate.to_numpy())


def test_death_in_the_last_spell_alone_warns(spells, formulas):
    last = spells.sort_values("stop").groupby("id").tail(1)
    frames = {"recurrence": spells, "death": last}
    with pytest.warns(fm.DataWarning, match=f"{(last.start > 0).sum()} of .* for less time"):
        fm.JointFrailty.from_formula(formulas, frames, terminal="death")
    fm.JointFrailty.from_formula(
        formulas, frames | {"death": last.assign(start=0)}, terminal="death"
    )


def test_slots_among_very_many_steps():
    rng, half = np.random.default_rng(0), 60_000
    steps = np.sort(rng.random((2, half)))
    time, stratum = rng.random(3 * half).round(4), rng.integers(0, 2, 3 * half)
    passed = np.choose(stratum, [own.searchsorted(time, "right") for own in steps])
    found = find_slots(steps.ravel(), np.array([0, half, 2 * half]), stratum, time)
    assert np.array_equal(found, np.where(passed > 0, passed + half * stratum, 0))
