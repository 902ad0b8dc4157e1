"""Joint models of few clusters, against the same rows stacked by hand."""

import numpy as np
import pandas as pd
import pytest
from support import ignoring

import frailtymodels as fm
from frailtymodels.inference._effect_profiles import _Profile
from frailtymodels.inference._likelihood import Likelihood

rng = np.random.default_rng(3)
centre = np.repeat(np.arange(8), [10, 15, 50, 25, 40, 12, 45, 30])
TIME = rng.exponential(np.exp(rng.normal(0, 0.7, 8)[centre]))
DATA = pd.DataFrame(
    {"c": centre, "arm": centre % 2, "time": TIME, "cause": rng.integers(3, size=227)}
)
STACKED = pd.concat(
    [DATA.assign(kind=k, status=DATA.cause == k) for k in (1, 2)], ignore_index=True
).assign(a=lambda d: d.arm * (d.kind == 1), b=lambda d: d.arm * (d.kind == 2))


def joint(term="cluster(c)", **options):
    formulas = {n: f"Surv(time, cause == {k}) ~ arm + {term}" for k, n in enumerate("ab", 1)}
    return fm.JointFrailty.from_formula(formulas, DATA, terminal=["a", "b"]).fit(**options)


def stacked(**options):
    formula = "Surv(time, status) ~ a + b + strata(kind) + cluster(c)"
    return fm.SharedFrailty.from_formula(formula, STACKED).fit(**options)


def figures(res):
    return np.r_[res.params.iloc[:2], res.bse.iloc[:2], res.df_inference]


def test_reml_with_one_power_is_the_stacked_fit_and_so_is_its_test():
    own, other = joint(power=1, reml=True), stacked(reml=True)
    np.testing.assert_allclose(figures(own), figures(other), rtol=5e-3)
    assert own.theta == pytest.approx(other.theta, rel=1e-3)
    assert own.test_frailty().statistic == pytest.approx(other.test_frailty().statistic, rel=1e-5)


def test_a_power_is_tested_by_the_restricted_likelihoods():
    free, held = joint(reml=True), joint(power=1, reml=True)
    test = free.test_power(value=1)
    assert test.statistic == pytest.approx(
        2 * (free.llf_restricted - held.llf_restricted), abs=1e-5
    )
    assert "restricted" in test.note


def test_the_sandwich_without_frailty_is_corrected():
    own, other = joint(theta=0), stacked(theta=0)
    np.testing.assert_allclose(figures(own), figures(other), rtol=1e-6)
    row = {"arm": [1]}
    band = own.predict_survival(row, [1], alpha=0.05).to_frame()
    with pytest.warns(fm.FrailtyWarning, match="With only 8 clusters"):
        plain = joint(theta=0, cov_type="sandwich").predict_survival(row, [1], alpha=0.05)
    assert 1.05 < band.se.item() / plain.to_frame().se.item() < 2


@pytest.mark.parametrize("term", ["cluster(c)", "(1 | c)"])
def test_accelerated_fits_to_few_groups_name_reml(term):
    model = fm.SharedFrailty if "cluster" in term else fm.MixedFrailty
    with pytest.warns(fm.FrailtyWarning, match="With only 8 groups.*reml=True"):
        model.from_formula(f"Surv(time, cause > 0) ~ arm + {term}", DATA, form="aft").fit()


def test_a_correlated_variance_can_be_profiled_down_to_zero():
    """Holding one kind's variance at 0 is the model in which only the other kind has an effect."""

    def mixed(term):
        formula = f"Surv(time, status) ~ a + b + strata(kind) + (0 + {term} | c)"
        data = STACKED.assign(first=STACKED.kind == 1).astype({"first": float})
        return fm.MixedFrailty.from_formula(formula, data).fit(reml=True)

    with ignoring(fm.BoundaryWarning, "The fit is at a boundary"):
        both = mixed("C(kind)")
    likelihood = Likelihood(both._fit, "The test", free_theta=True, about_theta=True)
    deviance = _Profile(likelihood, both._fit.dependence, 0, 1)._deviance(0.0)
    expected = 2 * (both.llf_restricted - mixed("first").llf_restricted)
    assert deviance == pytest.approx(expected, abs=1e-4)
