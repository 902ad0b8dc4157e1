import numpy as np
import pytest
from scipy import special, stats
from support import DRS, SIMULATED, fit, ignoring

import frailtymodels as fm

TERMS = "Surv(time, status) ~ treated + C(subject_id % 3) + age_at_onset + cluster(subject_id)"


def test_terms_and_pairs_use_the_right_columns(drs):
    res = fit(TERMS, drs)
    table, b, cov = (
        res.wald_test_terms().table,
        res.params.to_numpy()[:2],
        res.cov_params().to_numpy()[:2, :2],
    )
    assert table.loc["C(subject_id % 3)"].tolist()[::2] == pytest.approx(
        [b @ np.linalg.solve(cov, b), 2]
    )
    assert table.at["treated", "pvalue"] == pytest.approx(res.pvalues["treated"])
    assert list(res.wald_test_terms(skip_single=True).table.index) == ["C(subject_id % 3)"]
    pairs = res.t_test_pairwise("C(subject_id % 3)").result_frame
    assert pairs.loc["2-1", ["coef", "std err"]].tolist() == pytest.approx(
        [b[1] - b[0], np.sqrt(cov @ [1, -1] @ [1, -1])]
    )
    with pytest.raises(ValueError, match="not a categorical main effect"):
        res.t_test_pairwise("treated")


def test_linear_hypotheses(res):
    z = (res.params["treated"] + 1) / res.bse["treated"]
    assert res.t_test("treated = -1").tvalue == pytest.approx(z)
    assert res.wald_test(([[1]], [-1])).statistic == pytest.approx(z**2)
    assert res.f_test("treated = -1").pvalue == pytest.approx(stats.f.sf(z**2, 1, 196))
    assert res.cov_params(r_matrix=[2, 0]) == pytest.approx(4 * res.bse["treated"] ** 2)
    with pytest.raises(ValueError, match="The parameters are 'treated', 'theta'"):
        res.t_test("treatd = 0")


@pytest.mark.parametrize(
    ("frailty", "link", "null"), [("gamma", np.log, 0), ("pvf", special.logit, 1)]
)
def test_theta_has_an_interval_in_range_and_a_one_sided_test(drs, frailty, link, null):
    res = fit(DRS, drs, frailty=frailty)
    theta, se, ends = res.theta, res.bse["theta"], res.theta_conf_int(alpha=0.5)
    reach = stats.norm.ppf(0.75) * se / theta / (1 - theta * null)
    np.testing.assert_allclose(link(ends), link(theta) + np.array([-reach, reach]))
    assert res.tvalues["theta"] == pytest.approx((theta - null) / se)
    assert res.frailty_variance == pytest.approx(abs(theta - null))
    assert res.pvalues["theta"] == pytest.approx(stats.norm.sf(abs(theta - null) / se))
    assert f"{res.conf_int().at['theta', 1]:.4f}" in str(res.summary())


def test_likelihood_ratio_tests(drs, res):
    full, small = (
        fit(TERMS, drs, method="mle"),
        fit(DRS, drs.sample(frac=1, random_state=1), method="mle"),
    )
    statistic, pvalue, df = full.compare_lr_test(small)
    assert (statistic, df) == pytest.approx((2 * (full.llf - small.llf), 3))
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 3))
    assert (small.aic, small.bic) == pytest.approx(
        (4 - 2 * small.llf, 2 * np.log(155) - 2 * small.llf)
    )
    test = small.test_frailty()
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert tuple(small.compare_lr_test(fit(DRS, drs, method="mle", theta=0))) == pytest.approx(
        tuple(test)
    )
    assert res.test_frailty().statistic == pytest.approx(test.statistic)
    assert "new fits with method='mle'" in res.test_frailty().note
    weibull, exponential = (fit(DRS, drs, baseline=name) for name in ("weibull", "exponential"))
    assert weibull.compare_lr_test(exponential).df == 1
    by_eye = fit(DRS + " + strata(eye)", drs, baseline="weibull")
    assert by_eye.compare_lr_test(weibull).df == 2
    with pytest.raises(ValueError, match="do not subdivide"):
        by_eye.compare_lr_test(fit(DRS + " + strata(laser_type)", drs, baseline="exponential"))


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_profile_interval_ends_where_the_likelihood_has_fallen_enough(drs, baseline):
    res = fit(DRS, drs, method="mle", frailty="lognormal", baseline=baseline)
    for end in res.theta_conf_int("profile"):
        held = fit(DRS, drs, method="mle", frailty="lognormal", baseline=baseline, theta=end)
        assert 2 * (res.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        (DRS, {"method": "score"}, "pseudo-likelihood"),
        (DRS, {"subset": range(300)}, "different rows"),
        (DRS, {"baseline": "exponential"}, "parametric baseline gives a density"),
        (DRS, {"ties": "efron"}, "ties differently"),
        (DRS, {"frailty": "invgauss"}, "different families"),
        (DRS + " + strata(eye)", {}, "different strata"),
        (DRS + " + eye", {}, "that the full one lacks"),
        (TERMS, {}, "fewer parameters"),
    ],
)
def test_comparisons_are_refused_with_the_reason(drs, formula, options, reason):
    with pytest.raises(ValueError, match=reason):
        fit(TERMS, drs, method="mle").compare_lr_test(
            fit(formula, drs, **{"method": "mle", **options})
        )


def test_pseudo_likelihood_has_no_criteria_or_profile(res):
    for call in (lambda: res.aic, lambda: res.bic, lambda: res.theta_conf_int("profile")):
        with pytest.raises(ValueError, match="method='mle'"):
            call()


def test_proportionality_statistic_is_the_score_test_of_the_split_model():
    """With a row for each row and event time, Z1 * time is an ordinary covariate."""
    data = fm.simulate(40, 3, theta=1, rng=1)
    ends = np.sort(data.time[data.status == 1])
    spells = data.merge(
        data.iloc[:0, :0].assign(stop=ends, start=np.append(0, ends[:-1])), how="cross"
    )
    spells = spells[spells.stop <= spells.time].assign(
        status=lambda d: d.status * (d.stop == d.time)
    )

    def profile(gamma):
        spells["trend"] = gamma * spells.Z1 * (spells.stop - 80)
        return fit(
            "Surv(start, stop, status) ~ Z1 + Z2 + offset(trend) + cluster(family)", spells
        ).llf

    below, at, above = map(profile, (-1e-4, 0, 1e-4))
    expected = ((above - below) / 2) ** 2 / (2 * at - above - below)
    table = fit(SIMULATED, data, method="mle").test_proportional_hazards("identity")
    assert table.at["Z1", "statistic"] == pytest.approx(expected, rel=1e-3)
    assert table.df.tolist() == [1, 1, 2]


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"baseline": "weibull"}])
def test_proportionality_test_finds_a_changing_effect(options):
    data = fm.simulate(400, beta=(0, 1), censoring=None, theta=1, rng=1).assign(
        w=lambda d: 5 + d.family % 2
    )
    data["time"] = np.where(data.Z1 > 0, 100 * (data.time / 100) ** 1.6, data.time)
    with ignoring(fm.BoundaryWarning):
        pvalue = fit(SIMULATED, data, **options).test_proportional_hazards().pvalue
    assert pvalue["Z1"] < 1e-4 and pvalue["GLOBAL"] < 1e-4 and pvalue["Z2"] > 0.01
