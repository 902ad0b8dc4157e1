"""Data unlike the paper's designs: the default is right there, or says that it is not."""

import numpy as np
import pandas as pd
import pytest
from support import DRS, FAMILIES, SIMULATED, assert_same_fit, dataset, fit, ignoring

import frailtymodels as fm

GAPS = "Surv(gap, status) ~ x + cluster(id)"
SKEWED = "Surv(time, status) ~ x + z + cluster(id)"
CGD = "Surv(tstart, tstop, status) ~ treat + cluster(id)"


def said(res):
    return " ".join(str(res.summary()).split())


def test_gap_times_get_maximum_likelihood():
    res = fit(GAPS, dataset("gaps"))
    assert res.method == "mle" and "look like gap times" in said(res)
    assert res.baseline_cumhaz([1]).item() == pytest.approx(0.402, abs=5e-4)
    formula = CGD.replace("tstart, tstop", "tstop - tstart")
    assert_same_fit(fit(formula, dataset("cgd")), fit(formula, dataset("cgd"), method="mle"))


@pytest.mark.parametrize("option", [{"method": "score"}, {"center": False}, {"ties": "sequential"}])
def test_gap_times_keep_a_pseudo_likelihood_that_is_asked_for(option):
    with pytest.warns(fm.FrailtyWarning, match="gap times.*method='mle'"):
        assert fit(GAPS, dataset("gaps"), **option).method == "score"


def test_gap_times_keep_sampling_weights():
    data = dataset("gaps").assign(w=lambda d: 1 + d.id % 3)
    assert fit(GAPS, data, weights="w").cov_type == "sandwich"


@pytest.mark.parametrize("options", [{}, {"method": "loglik"}, {"frailty": "invgauss"}])
@pytest.mark.parametrize("name", ["skewed_a", "skewed_b"])
def test_a_pseudo_likelihood_far_from_the_maximum_warns(name, options):
    with pytest.warns(fm.FrailtyWarning, match="far from the likelihood's max.*method='mle'"):
        res = fit(SKEWED, dataset(name), **options)
    best = fit(SKEWED, dataset(name), **options | {"method": "mle"})
    assert 2 < res._fit.estimate.diagnostics.gain <= best.llf - res.llf
    assert "far from" in said(res)


@pytest.mark.parametrize("frailty", ["gamma", "lognormal", "invgauss"])
def test_the_estimated_gain_is_near_the_true_one(frailty):
    data = fm.simulate(frailty=frailty, rng=2)
    res, best = (fit(SIMULATED, data, frailty=frailty, method=m) for m in ("score", "mle"))
    assert res._fit.estimate.diagnostics.gain == pytest.approx(best.llf - res.llf, abs=0.1)


@pytest.mark.parametrize(
    ("name", "wanted"),
    [("skewed_a", [1.3390, -0.8213, 0.5811]), ("skewed_b", [1.2083, -0.6311, 0.4894])],
)
def test_a_wide_range_of_risk(name, wanted):
    data = dataset(name)
    for formula in (SKEWED, SKEWED.replace("Surv(", "Surv(0 * time, ")):
        np.testing.assert_allclose(fit(formula, data, method="mle").params, wanted, atol=5e-5)
    # The riskiest row has the first event, so how much riskier it is cannot matter.
    beyond = data.assign(x=data.x.mask(data.time == data.time.min(), 5000))
    if name == "skewed_b":
        with pytest.warns(fm.DataWarning, match="extreme"):
            res = fit(SKEWED, beyond, method="mle")
        assert res.converged
        np.testing.assert_allclose(res.params, wanted, atol=5e-5)


def test_few_clusters_warn():
    data = fm.simulate(19, 10, rng=1)
    with pytest.warns(fm.FrailtyWarning, match="only 19 clusters.*reml=True"):
        fit(SIMULATED, data)
    assert not fit(SIMULATED, data, reml=True).mle_retvals["warnings"]


def test_theta_0_is_the_robust_cox_fit_on_start_stop_rows():
    """coxph(ties="breslow") of survival 3.5-3, with and without cluster(id)."""
    assert fit(CGD, dataset("cgd"), theta=0).bse.iloc[0] == pytest.approx(0.3112, abs=5e-5)
    plain = fit(CGD, dataset("cgd"), theta=0, method="mle")
    assert plain.bse.iloc[0] == pytest.approx(0.2611, abs=5e-5)


def test_the_robust_trend_test_ignores_copies_of_rows(drs):
    once, twice = (
        fit(DRS, data, theta=0, ties="breslow").test_proportional_hazards()
        for data in (drs, pd.concat([drs, drs]))
    )
    np.testing.assert_allclose(once.statistic, twice.statistic, 1e-6)


def test_nesting_is_checked_in_any_order_of_rows(drs):
    shuffled = drs.sample(frac=1, random_state=1).reset_index(drop=True)
    for ties in ("breslow", "random"):
        options = {"method": "mle", "ties": ties}
        full = fit(DRS + " + age_at_onset", drs, **options)
        with pytest.raises(ValueError, match="covariate or offset that the full one lacks"):
            full.compare_lr_test(fit(DRS.replace("treated", "eye"), shuffled, **options))
        for term in ("treated", "I(1 - treated)" if ties == "breslow" else "age_at_onset"):
            tests = [
                full.compare_lr_test(fit(DRS.replace("treated", term), data, **options))
                for data in (drs, shuffled)
            ]
            assert tests[0].statistic == pytest.approx(tests[1].statistic, abs=1e-3)


def test_the_schoenfeld_curve_finds_a_known_trend():
    """Rows with z = 1 have the hazard 1.4 t^0.4 against 1: the coefficient is 0.4 log t + c."""
    rng = np.random.default_rng(1)
    z, w = np.repeat(rng.integers(2, size=16000), 2), np.repeat(rng.gamma(1, 1, 16000), 2)
    time = (rng.exponential(size=32000) / w) ** np.where(z, 1 / 1.4, 1)
    data = {"time": time.clip(max=5), "status": time < 5, "z": z, "id": np.arange(32000) // 2}
    with ignoring():
        res = fit("Surv(time, status) ~ z + cluster(id)", data, method="mle")
    t, curve = res.plot_schoenfeld().axes[0].lines[1].get_data()
    middle = (t > 0.15) & (t < 3)
    slope = np.polyfit(np.log(t[middle]), curve[middle], 1)[0]
    assert slope == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize("frailty", FAMILIES)
def test_efron_is_breslow_without_ties(frailty):
    data = fm.simulate(60, theta=0.8, rng=3)
    assert_same_fit(
        *(fit(SIMULATED, data, frailty=frailty, method="mle", ties=t) for t in ("efron", "breslow"))
    )


def test_a_runaway_coefficient_has_no_bootstrap_error(drs):
    data = drs.assign(g=(drs.status == 0) & (drs.subject_id % 5 == 0))
    with ignoring(fm.ConvergenceWarning):
        boot = fit(DRS + " + g", data).bootstrap(5, rng=1)
    assert np.isnan([boot.bse["g[T.True]"], *boot.conf_int().loc["g[T.True]"]]).all()
    assert boot.bse["treated"] > 0


def test_everyone_is_at_risk_at_time_0():
    assert fit(CGD, dataset("cgd")).baseline_table([0]).n_risk.item() == 128


def test_how_weights_are_read(drs):
    assert "read as sampling weights" in said(fit(DRS, drs.assign(w=10), weights="w"))
    assert "read as frequencies" in said(
        fit(DRS, drs.assign(w=10), weights="w", baseline="weibull", cov_type="oim")
    )
    with pytest.warns(fm.DataWarning, match="not whole numbers"):
        fit(DRS, drs.assign(w=1.5), weights="w", method="mle")
    with pytest.warns(fm.DataWarning, match="not whole numbers"):
        fit(DRS, drs.assign(w=1.5), weights="w").test_frailty()
    with pytest.warns(fm.DataWarning, match="sampling weights, but a likelihood ratio"):
        fit(DRS, drs.assign(w=1000), weights="w").anova()


def test_families_are_compared_under_the_fits_own_ties(drs):
    res = fit(DRS, drs, method="mle", ties="efron")
    assert fm.compare_families(res, ["gamma"]).llf.item() == pytest.approx(res.llf)


def test_wald_tests_of_independence_are_discouraged(res):
    assert "*" not in fm.compare([res]).as_frame().loc["theta"].item()
    with pytest.warns(fm.FrailtyWarning, match="two-sided"):
        assert res.t_test("theta = 0").pvalue == pytest.approx(2 * res.pvalues["theta"])
    assert res.t_test("theta = 1").pvalue > 0.5


def test_a_runaway_coefficient_leaves_the_residuals_to_plot(drs):
    with ignoring(fm.ConvergenceWarning):
        res = fit(DRS + " + g", drs.assign(g=(drs.status == 0) & (drs.subject_id % 5 == 0)))
        with pytest.warns(fm.FrailtyWarning, match="Only the residuals"):
            drawn = res.plot_schoenfeld("treated").plot_data
    assert drawn.estimate.isna().all() and drawn.residual.notna().all()
