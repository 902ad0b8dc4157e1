"""The restricted likelihood and the corrected sandwich, against plain evaluations of each."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats
from support import DRS, FAMILIES, HERE, fit, ignoring

import frailtymodels as fm

TRIAL = pd.read_csv(HERE / "reference" / "trial.csv")
SHARED = "Surv(time, status) ~ arm + z + cluster(site)"
MIXED = "Surv(time, status) ~ arm + z + (1 | site)"
ADVICE = r"With only \d+ groups.*reml=True"


def mixed(formula=MIXED, data=TRIAL, **options):
    return fm.MixedFrailty.from_formula(formula, data).fit(**options)


@pytest.fixture(scope="module")
def restricted():
    return mixed(reml=True, ties="breslow")


@pytest.fixture(scope="module")
def plain():
    with pytest.warns(fm.FrailtyWarning, match=ADVICE):
        return mixed(ties="breslow")


def test_it_is_the_h_likelihood_fit(restricted):
    (case,) = json.loads((HERE / "reference" / "reml.json").read_text())
    for name, value in case["expected"]["params"].items():
        assert restricted.params[name] == pytest.approx(value, abs=case["tolerance"]["params"])
    for name, value in case["expected"]["bse"].items():
        assert restricted.bse[name] == pytest.approx(value, rel=case["tolerance"]["bse"])


class ExponentialGamma:
    """The gamma model with a constant hazard, in which every piece has a closed form."""

    design = np.column_stack([TRIAL.arm, TRIAL.z, np.ones(len(TRIAL))])
    member = pd.get_dummies(TRIAL.site).to_numpy(float).T
    events = member @ TRIAL.status.to_numpy()

    def at(self, theta):
        """Return the restricted likelihood, and the covariance with theta held."""
        design, status, beta = self.design, TRIAL.status.to_numpy(), np.zeros(3)
        for _ in range(12):
            hazard = TRIAL.time.to_numpy() * np.exp(design @ beta)
            shape, rate = 1 / theta + self.events, 1 / theta + self.member @ hazard
            expected, load = (shape / rate) @ self.member * hazard, self.member * hazard @ design
            information = design.T * expected @ design - load.T * (shape / rate**2) @ load
            beta += np.linalg.solve(information, (status - expected) @ design)
        prior = special.gammaln(1 / theta) + np.log(theta) / theta
        llf = status @ design @ beta + np.sum(special.gammaln(shape) - shape * np.log(rate) - prior)
        return llf - np.linalg.slogdet(information)[1] / 2, np.linalg.inv(information)


def test_estimate_errors_df_and_profile_match_a_closed_form():
    res, model = fit(SHARED, TRIAL, baseline="exponential", reml=True), ExponentialGamma()
    best = optimize.minimize_scalar(lambda t: -model.at(t)[0], (0.2, 0.5))
    assert res.theta == pytest.approx(best.x, rel=2e-4)
    (low, cov_low), (top, cov), (high, cov_high) = (model.at(best.x + h) for h in (-1e-3, 0, 1e-3))
    variance = 1e-6 / (2 * top - low - high)
    assert res.bse["theta"] ** 2 == pytest.approx(variance, rel=2e-3)
    slope = (cov_high - cov_low)[0, 0] / 2e-3
    assert res.bse["arm"] ** 2 == pytest.approx(cov[0, 0], rel=2e-3)
    df = 2 * cov[0, 0] ** 2 / (slope**2 * variance)
    assert res.df_inference["arm"] == pytest.approx(df, rel=5e-3)
    for limit in res.theta_conf_int("profile"):
        assert 2 * (top - model.at(limit)[0]) == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-3)
    assert res.test_frailty().statistic == pytest.approx(2 * (top - model.at(1e-7)[0]), abs=1e-2)


def test_both_classes_agree(restricted):
    shared = fit(SHARED, TRIAL, frailty="lognormal", reml=True)
    np.testing.assert_allclose(shared.params, restricted.params, rtol=5e-4)
    np.testing.assert_allclose(shared.bse, restricted.bse, rtol=2e-3)
    profile = restricted.variance_components(method="profile")[["lower", "upper"]]
    np.testing.assert_allclose(profile.iloc[0], shared.theta_conf_int("profile"), rtol=1e-3)
    assert restricted.test_frailty().statistic == pytest.approx(shared.test_frailty().statistic)


@pytest.mark.parametrize(
    "options",
    [{"frailty": name, "baseline": "weibull"} for name in [*FAMILIES, "logt"]]
    + [{"baseline": name} for name in ("gompertz", "loglogistic", "spline", "piecewise")],
    ids=str,
)
def test_every_family_and_baseline_gains_dependence(options):
    res = fit(SHARED, TRIAL, reml=True, **options)
    with ignoring(match="With only"):
        assert res.kendall_tau > fit(SHARED, TRIAL, method="mle", **options).kendall_tau
    assert res.converged and 4 < res.df_inference["arm"] < 20 and res.df_inference["z"] > 100


def test_split_rows_and_repeated_clusters_change_nothing(restricted):
    spells = fm.split(TRIAL, "time", "status", [0.31234])
    split = mixed(MIXED.replace("Surv(", "Surv(start, "), spells, reml=True, ties="breslow")
    np.testing.assert_allclose(split.params, restricted.params, rtol=1e-4)
    options = {"baseline": "weibull", "reml": True, "cov_type": "oim"}
    twice = fit(SHARED, pd.concat([TRIAL, TRIAL.assign(site=TRIAL.site + 10)]), **options)
    counted = fit(SHARED, TRIAL.assign(k=2), weights="k", **options)
    np.testing.assert_allclose(counted.conf_int(), twice.conf_int(), rtol=1e-4)


def test_every_test_and_interval_uses_the_same_t(restricted):
    res, df = restricted, restricted.df_inference["arm"]
    coef, se = res.params["arm"], res.bse["arm"]
    limits, p = stats.t.interval(0.95, df, coef, se), 2 * stats.t.sf(abs(coef / se), df)
    contrast = res.contrast({"arm": 1, "z": 0}, {"arm": 0, "z": 0}).iloc[0]
    levels, line = res.compare_levels("arm").iloc[0], res.report().data.iloc[0]
    for found in (
        res.conf_int().loc["arm"],
        res.t_test("arm = 0, z = 0").conf_int()[0],
        np.log([contrast.lower, contrast.upper]),
        np.log([line.lower, line.upper]),
        [-levels.upper, -levels.lower],
        res.predict({"arm": 1, "z": 0}, alpha=0.05)[["lower", "upper"]].iloc[0],
    ):
        np.testing.assert_allclose(found, limits)
    tests = res.t_test("arm = 0"), res.wald_test("arm = 0"), contrast, levels
    terms = res.wald_test_terms().table.pvalue["arm"]
    np.testing.assert_allclose([res.pvalues["arm"], terms, *(float(t.pvalue) for t in tests)], p)
    assert "P>|t|" in str(res.summary()) and "Satterthwaite" in str(res.report())
    rewritten = res.wald_test("arm + z = 0, arm - 3 * z = 0")
    assert rewritten.pvalue == pytest.approx(res.wald_test("arm = 0, z = 0").pvalue)
    assert df < rewritten.df_denom < 2 * df


def test_bands_widen_only_for_what_rests_on_the_groups(restricted):
    res, row = restricted, {"arm": 0, "z": 0}
    band = res.predict_cumhaz(row, 0.5, "conditional", 0.05)
    reach = (np.log(band.upper / band.estimate) * band.estimate / band.se).iloc[0, 0]
    assert stats.t.isf(0.025, 12) < reach < stats.t.isf(0.025, 6)
    np.testing.assert_allclose(res.baseline_table([0.5]).upper, band.upper.iloc[0], rtol=1e-6)
    between, within = (
        res.standardize({name: [0, 1]}, 0.5, contrast="difference").iloc[1] for name in ("arm", "z")
    )
    assert (between.upper - between.estimate) / between.se > 2.2
    assert (within.upper - within.estimate) / within.se < 2.05


def test_likelihood_ratios_and_aic_are_those_without_it(restricted, plain):
    assert restricted.aic == pytest.approx(plain.aic) and np.isnan(plain.llf_restricted)
    table = restricted.anova()
    np.testing.assert_allclose(table, plain.anova(), atol=1e-6)
    smaller = mixed(MIXED.replace("arm + ", ""), reml=True, ties="breslow")
    test = restricted.compare_lr_test(smaller)
    assert test.statistic == pytest.approx(table.statistic["arm"], abs=1e-6)
    assert "without reml" in test.note and "without reml" in table.note


def test_it_saves_and_pools(restricted):
    loaded = pickle.loads(pickle.dumps(restricted))
    assert str(loaded.summary()) == str(restricted.summary())
    bare = copy.copy(restricted)
    bare.remove_data()
    pd.testing.assert_series_equal(bare.df_inference, restricted.df_inference)
    with ignoring(match="The fits are identical"):
        assert fm.pool([restricted, loaded]).df["arm"] < restricted.df_inference["arm"]


def test_use_t(restricted, plain):
    restricted.use_t = True
    assert restricted.use_t and not plain.use_t and np.isinf(plain.df_inference).all()
    with pytest.raises(ValueError, match="reml=True"):
        plain.use_t = True
    with pytest.raises(ValueError, match="use_t=False"):
        restricted.use_t = False


def test_a_variance_of_zero_has_normal_intervals():
    alike = pd.concat([TRIAL[TRIAL.site == 0].assign(site=k, arm=k % 2) for k in range(6)])
    for formula, kind in (SHARED, fm.SharedFrailty), (MIXED, fm.MixedFrailty):
        with pytest.warns(fm.BoundaryWarning):
            res = kind.from_formula(formula, alike, baseline="weibull").fit(reml=True)
        assert res.converged and res.params.iloc[2] == 0 and np.isinf(res.df_inference).all()


def test_the_warning_foresees_the_refit_and_spares_many_groups(restricted, plain, drs):
    found = plain._fit.findings
    assert found.fewest_df == pytest.approx(restricted.df_inference["arm"], rel=0.3)
    move = restricted.params.iloc[2] / plain.params.iloc[2] - 1
    assert found.reml_move == pytest.approx(move, rel=0.3)
    assert not fit(DRS, drs, method="mle").mle_retvals["warnings"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (SHARED, {"method": "score"}, "pseudo-likelihood"),
        (SHARED, {"theta": 0}, "cannot be held"),
        (SHARED, {"cov_type": "sandwich"}, "Leave cov_type out"),
        (SHARED, {"reml": "yes"}, "True or False"),
        (SHARED, {"subset": TRIAL.site < 2}, "2 clusters for 2 such"),
        (SHARED.replace("arm", "C(site)"), {}, "10 clusters for 10 such"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, TRIAL, **{"reml": True} | options)


def test_accelerated_time_agrees_with_the_hazard_form():
    """With an exponential baseline the two forms are one model, with opposite signs."""
    hazard, time = (
        fm.MixedFrailty.from_formula(MIXED, TRIAL, baseline="exponential", form=form).fit(reml=True)
        for form in ("ph", "aft")
    )
    np.testing.assert_allclose(abs(time.params), abs(hazard.params), rtol=1e-3)
    np.testing.assert_allclose(time.bse, hazard.bse, rtol=1e-2)


def test_no_bootstrap(restricted):
    with pytest.raises(ValueError, match="no bootstrap"):
        restricted.bootstrap(5)


def test_corrected_sandwich_is_the_mean_of_the_full_correction_and_its_root():
    """With a constant hazard the model is Poisson's, for which the formulas are in the rows."""
    res = fit(SHARED, TRIAL, baseline="exponential", theta=0)
    design = ExponentialGamma.design
    mean = TRIAL.status.to_numpy() - res.resid_martingale.to_numpy()
    bread, influence = np.linalg.inv(design.T * mean @ design), []
    for own in ExponentialGamma.member.astype(bool):
        hat = (design[own].T * mean[own]).T @ bread @ design[own].T
        full = np.linalg.inv(np.eye(own.sum()) - hat)
        residual = (full + linalg.sqrtm(full).real) / 2 @ (TRIAL.status[own] - mean[own])
        influence.append(bread @ design[own].T @ residual)
    se = np.linalg.norm(influence, axis=0)
    np.testing.assert_allclose(res.bse[:2], se[:2], rtol=1e-6)
    baseline = res.baseline_table([1.0]).iloc[0]
    assert baseline.se / baseline.cumhaz == pytest.approx(se[2], rel=1e-6)
    assert res.use_t and (res.df_inference == 8).all()


def test_corrected_sandwich_is_near_the_jackknife_and_can_be_declined():
    res = fit(SHARED, TRIAL, theta=0)
    without = [fit(SHARED, TRIAL[TRIAL.site != k], theta=0).params[:2] for k in range(10)]
    jackknife = np.linalg.norm(np.array(without) - res.params[:2].to_numpy(), axis=0)
    np.testing.assert_allclose(res.bse[:2], jackknife, rtol=0.1)
    with pytest.warns(fm.FrailtyWarning, match="With only 10 clusters.*reml=True"):
        declined = fit(SHARED, TRIAL, theta=0, cov_type="sandwich")
    assert not declined.use_t and (declined.bse[:2] < 0.9 * res.bse[:2]).all()


def test_row_weights_and_narrow_intervals_give_the_fit_to_plain_rows():
    def weibull(formula, data, **options):
        model = fm.SharedFrailty.from_formula(formula, data, baseline="weibull", **options)
        res = model.fit(reml=True, cov_type="oim")
        return np.r_[res.params, res.bse, res.df_inference["arm"]]

    data = TRIAL.assign(k=1 + np.arange(len(TRIAL)) % 3)
    repeated = weibull(SHARED, data.loc[data.index.repeat(data.k)])
    with ignoring(fm.DataWarning, "The row weights have a mean of 2"):
        np.testing.assert_allclose(weibull(SHARED, data, row_weights="k"), repeated, rtol=1e-3)
    visits = TRIAL.assign(upper=np.where(TRIAL.status, TRIAL.time * 1.0001, np.inf))
    formula = SHARED.replace("time, status", "time, upper, type='interval2'")
    np.testing.assert_allclose(weibull(formula, visits), weibull(SHARED, TRIAL), rtol=1e-3)
