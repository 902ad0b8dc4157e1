"""Choosing a family. benchmarks/families.py measures the test's size and power."""

import numpy as np
import pytest
from scipy import stats
from support import DRS, SIMULATED, dataset, fit, ignoring

import frailtymodels as fm
from frailtymodels.diagnostics._family_check import gradient_function
from frailtymodels.models._compare_families import compare_families

ENTRY = SIMULATED.replace("Surv(", "Surv(entry, ")


def plain_gradient(res, data, w, weights):
    """For a gamma frailty, w^N exp(-w H) / phi(N, H) is the posterior density over the prior."""
    risk, shape = np.exp(res.predict(data).to_numpy()), 1 / res.theta
    events = np.bincount(data.family - 1, data.status)
    exit, entry = (
        np.bincount(data.family - 1, risk * res.baseline_cumhaz(time).to_numpy())
        for time in (data.time, data.entry)
    )

    def ratio(events, hazard):
        posterior = stats.gamma.pdf(w[:, None], shape + events, scale=1 / (shape + hazard))
        return posterior / stats.gamma.pdf(w[:, None], shape, scale=1 / shape)

    if res._fit.counts.left_truncation:
        return (1 + ratio(events, exit) - ratio(0, entry)) @ weights / weights.sum()
    return ratio(events, exit - entry) @ weights / weights.sum()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (SIMULATED, {}),
        (ENTRY, {"baseline": "weibull"}),
        (ENTRY, {"left_truncation": True}),
    ],
)
def test_the_gradient_function_and_its_band_follow_their_definitions(formula, options):
    """The band's variance is the sum of the squared slopes in each cluster's weight."""
    data = fm.simulate(24, 4, theta=1.0, rng=5)
    data["entry"] = data.time * (data.rep - 1) / 5 * (formula == ENTRY)

    def refitted(weights):
        data["weight"] = weights[data.family - 1]
        with ignoring(fm.DataWarning):
            return fit(formula, data, method="mle", weights="weight", reltol=1e-11, **options)

    ones = np.ones(24)
    with pytest.warns(fm.FrailtyWarning, match="needs many clusters"):
        found = gradient_function((res := refitted(ones))._fit, 0.05)
    w = found.frailty.to_numpy()
    ends = stats.gamma.ppf([0.025, 0.975], 1 / res.theta, scale=res.theta)
    np.testing.assert_allclose(w[[0, -1]], ends)
    true = plain_gradient(res, data, w, ones)
    np.testing.assert_allclose(found.estimate, true, rtol=1e-7)
    slopes = [plain_gradient(refitted(k), data, w, k) - true for k in ones + 1e-4 * np.eye(24)]
    np.testing.assert_allclose(found.se, np.linalg.norm(slopes, axis=0) / 1e-4, rtol=2e-3)


def test_the_test_keeps_the_right_family_and_rejects_a_wrong_one():
    data = fm.simulate(300, 6, frailty="posstab", theta=0.7, rng=1)
    right, wrong = (fit(SIMULATED, data, frailty=f, method="mle") for f in ("posstab", "gamma"))
    assert right.test_family().pvalue > 0.05 and wrong.test_family().pvalue < 1e-4
    statistic, pvalue, df = wrong.test_family()
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, df))
    bands = (gradient_function(res._fit, 0.001) for res in (right, wrong))
    assert [((band.lower < 1) & (band.upper > 1)).all() for band in bands] == [True, False]


def test_the_test_refits_and_serves_any_family(res, drs):
    found = res.test_family()
    assert "new fit" in str(found) and "little power" in str(found)
    assert found.statistic == pytest.approx(fit(DRS, drs, method="mle").test_family().statistic)
    twin = fm.families.from_density(lambda theta: stats.gamma(1 / theta, scale=theta))
    assert fit(DRS, drs, frailty=twin).test_family().pvalue == pytest.approx(found.pvalue, rel=0.01)
    with pytest.raises(ValueError, match="no law to check"):
        fit(DRS, drs, theta=0).test_family()


def test_compare_families_tabulates_each_fit(drs):
    model = fm.SharedFrailty.from_formula(DRS, drs, frailty="invgauss", baseline="spline", knots=1)
    table = compare_families(model)
    assert len(table) == 6 and table.aic.is_monotonic_increasing and table.delta.iloc[0] == 0
    for name in "gamma", "logt":
        res = fit(DRS, drs, frailty=name, baseline="spline", knots=1)
        wanted = [res.llf, res.aic, res.theta, res.kendall_tau, res.params["treated"]]
        assert table.loc[name, ["llf", "aic", "theta", "tau", "treated"]].tolist() == wanted
    assert model.family.name == "invgauss"


def test_one_failed_fit_does_not_lose_the_rest():
    broken = False

    def law(theta):
        return 1 / 0 if broken else stats.weibull_min(1 / theta)

    narrow = fm.families.from_density(lambda theta: stats.lognorm(theta), bounds=(0, 0.3))
    families = {"mine": fm.families.from_density(law), "narrow": narrow, "usual": "gamma"}
    broken, data = True, fm.simulate(100, 5, theta=2.0, rng=1).rename(columns={"Z1": "tau"})
    model = fm.SharedFrailty.from_formula(SIMULATED.replace("Z1", "tau"), data)
    with pytest.warns(fm.ConvergenceWarning) as caught:
        table = compare_families(model, families)
    assert table.converged.to_dict() == {"usual": True, "mine": False, "narrow": False}
    assert len(caught) == 2 and "ZeroDivisionError" in table.note["mine"]
    assert table.loc[["mine", "narrow"], ["aic", "tau", "coef tau"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"families": ["gama"]}, "must be one of"),
        ({"families": []}, "no families"),
        ({"families": ["gamma", "gamma"]}, "share a name"),
        ({"ties": "sequential"}, "sequential"),
        ({"model": 3}, "must be a SharedFrailty"),
    ],
)
def test_compare_families_refuses_what_would_fail_every_fit(options, message):
    with pytest.raises(ValueError, match=message):
        compare_families(**{"model": fit(DRS, dataset("drs"))} | options)
