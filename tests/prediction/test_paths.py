"""Curves that follow changing covariates, and curves given a new cluster's history."""

import copy
import functools

import mixed_support
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import KIDNEY, dataset, fit, ignoring, jacobian

import frailtymodels as fm

CGD = "Surv(tstart, tstop, status) ~ rx + age + cluster(id)"
TIMES = [50, 120, 200, 300, 350]
PLANS = pd.DataFrame(
    {
        "plan": ["a", "a", "a", "b", "b"],
        "id": [2, 2, 2, 999, 999],
        "tstart": [0, 100, 250, 0, 150],
        "tstop": [100, 250, 350, 150, 350],
        "rx": [0, 1, 0, 1, 1],
        "age": [10, 10, 11, 20, 21],
        "late": [0, 0, 1, 0, 1],
    }
)


def cgd():
    data = dataset("cgd")
    return data.assign(rx=1 * (data.treat != "placebo"), late=1 * (data.enum > 1))


@functools.cache
def fitted(baseline):
    with ignoring():
        return fit(CGD, cgd(), baseline=baseline, method="mle")


def assert_same(found, expected, rtol=1e-7):
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=rtol, atol=1e-12)


def test_paths_through_covariates_and_strata_match_survfit():
    # survival 3.8: survfit(coxph(..., ties = "breslow"), newdata, id = plan).
    survival = [0.90329817855, 0.79987720597, 0.76496574501, 0.51388529888, 0.36757640033]
    survival += [0.96892876386, 0.92262217008, 0.85245253955, 0.68698133053, 0.61913037663]
    se = [0.033560491332, 0.044101355408, 0.043357060661, 0.073738694332, 0.076919050219]
    se += [0.012770180131, 0.02348260414, 0.047673992651, 0.083826454135, 0.095513655932]
    with ignoring():
        res = fit(CGD + " + strata(late)", cgd(), method="mle", theta=0)
    found = res.predict_survival(PLANS[::-1], TIMES, alpha=0.05, path="plan")
    assert list(found.estimate.columns) == ["b", "a"]
    assert_allclose(found.estimate[["a", "b"]].T.to_numpy().ravel(), survival, rtol=1e-7)
    assert_allclose(found.se[["a", "b"]].T.to_numpy().ravel(), se, rtol=1e-6)


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
@pytest.mark.parametrize(
    ("kind", "start"), [("marginal", None), ("conditional", 110), ("cluster", 110)]
)
def test_a_path_that_never_changes_is_an_ordinary_row(baseline, kind, start):
    res, steady = fitted(baseline), PLANS.assign(rx=0, age=12)
    steady.loc[[2, 4], "tstop"] = 10**6
    rows = steady.drop_duplicates("plan")[["id", "rx", "age"]]
    for method, points in [
        ("survival", TIMES),
        ("rmst", TIMES),
        ("events", TIMES),
        ("quantile", 0.2),
    ]:
        predict = getattr(res, f"predict_{method}")
        found = predict(steady, points, kind, 0.05, start=start, path="plan")
        assert_same(found, predict(rows, points, kind, 0.05, start=start), rtol=1e-6)
    if baseline == "weibull":
        options = {"times": TIMES, "kind": kind, "alpha": 0.05}
        for reference in (None, {"rx": 1, "age": 5, "id": 1}):
            found = res.predict_hazard(steady, **options, reference=reference, path="plan")
            assert_same(found, res.predict_hazard(rows, **options, reference=reference), 1e-6)


def weibull_survival(params, time):
    """The marginal survival along plan a, written out for the gamma frailty."""
    rx, age, theta, scale, shape = params
    rises = np.diff((np.minimum([0, 100, 250, 350], time) / scale) ** shape)
    u = np.exp([10 * age, rx + 10 * age, 11 * age]) @ rises
    return (1 + theta * u) ** (-1 / theta)


def test_every_quantity_and_its_error_match_the_closed_form():
    res = fitted("weibull")

    def quantities(params):
        curve = functools.partial(weibull_survival, params)
        area = integrate.quad(curve, 0, 300, points=[100, 250], epsabs=1e-9)[0]
        hazard = np.log(curve(199.9) / curve(200.1)) / 0.2
        return np.array([curve(300), curve(300) / curve(120), area, hazard])

    options = {"alpha": 0.05, "path": "plan"}
    found = [
        res.predict_survival(PLANS, 300, **options),
        res.predict_survival(PLANS, 300, start=120, **options),
        res.predict_rmst(PLANS, 300, **options),
        res.predict_hazard(PLANS, 200, **options),
    ]
    params = res.params.to_numpy()
    slopes = jacobian(quantities, params, step=1e-4)
    se = np.sqrt(np.diag(slopes @ res.cov_params().to_numpy() @ slopes.T))
    assert_allclose([each.estimate.a.item() for each in found], quantities(params), rtol=1e-6)
    assert_allclose([each.se.a.item() for each in found], se, rtol=1e-4)
    quartile = res.predict_quantile(PLANS, 0.25, path="plan").a.item()
    assert weibull_survival(params, quartile) == pytest.approx(0.75)


def test_the_ends_of_a_path():
    res, late = fitted("weibull"), PLANS[1:3]
    found = res.predict_survival(late, [50, 100, 350, 351], path="plan").a
    assert found.iloc[:2].tolist() == [1, 1] and found[350] < 1 and np.isnan(found[351])
    assert res.predict_rmst(late, [50, 100], path="plan").a.tolist() == pytest.approx([50, 100])
    assert res.predict_quantile(late, 0.9, path="plan").a.item() == np.inf
    endless = late.assign(tstop=[250, np.inf])
    assert np.isfinite(res.predict_quantile(endless, 0.9, path="plan").a.item())
    holed = PLANS.assign(age=[10, np.nan, 11, 20, 21])
    found = res.predict_survival(holed, 50, alpha=0.05, path="plan")
    assert found.se.isna().to_numpy().tolist() == [[True, False]]
    nothing = res.predict_survival(holed[:3], 50, alpha=0.05, path="plan")
    assert nothing.estimate.isna().all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tstart": [0, 110, 250, 0, 150]}, "'a' has a gap: one row stops at 100"),
        ({"tstart": [0, 100, 250, 0, 140]}, "'b' has an overlap"),
        ({"tstop": [0, 250, 350, 150, 350]}, "start must come before its stop"),
        ({"id": [2, 2, 1, 3, 3]}, "'a' moves between clusters"),
        ({"plan": ["a", None, "a", "b", "b"]}, "'plan' is missing"),
    ],
)
def test_bad_paths_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        fitted("weibull").predict_survival(PLANS.assign(**change), 50, "cluster", path="plan")


def test_spells_without_a_path_are_warned_of():
    res = fitted("weibull")
    with pytest.warns(fm.DataWarning, match="path='id'"):
        res.predict_survival(PLANS, 50)
    res.predict_survival(PLANS.iloc[[0, 3]], 50)
    res.predict_survival(PLANS.drop(columns="tstart"), 50)


def test_a_random_slope_may_not_change_along_a_path():
    rows = {"who": 1, "start": [0, 0.2], "stop": [0.2, 1], "x": [0, 1]}
    res = mixed_support.fitted("slopes")
    with pytest.raises(ValueError, match="random slope changes"):
        res.predict_survival(rows, 0.5, path="who")
    assert 0 < res.predict_survival(rows, 0.5, "conditional", path="who").iloc[0, 0] < 1


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_a_fitted_cluster_under_a_new_label_gets_its_own_curve(baseline):
    res, data = fitted(baseline), cgd()
    history, plan = data[data.id == 2].assign(id=-1), PLANS[:3]
    for method, points in [("survival", TIMES), ("rmst", TIMES), ("quantile", 0.2)]:
        predict = functools.partial(getattr(res, f"predict_{method}"), kind="cluster", alpha=0.05)
        found = predict(plan.assign(id=-1), points, history=history, path="plan")
        assert_same(found, predict(plan, points, path="plan"))


def test_predicting_onwards_from_a_subjects_own_history():
    res, history = fitted("weibull"), cgd().query("id == 1").assign(id=-1)
    ahead = history[:1].assign(tstart=414, tstop=500)
    found = res.predict_events(ahead, 500, "cluster", history=history, path="id").iloc[0, 0]
    so_far, in_all = res.predict_cumhaz(history[:1], [414, 500], "conditional").iloc[:, 0]
    assert found == pytest.approx(
        (1 + 2 * res.theta) / (1 + res.theta * so_far) * (in_all - so_far)
    )
    with pytest.warns(fm.DataWarning, match="own time already"):
        res.predict_events(history[:1], 500, "cluster", history=history, start=414)


def test_history_matches_integration_over_the_frailty(kidney):
    res = fit(KIDNEY, kidney, frailty="lognormal", method="mle")
    history = pd.DataFrame({"id": "new", "age": 40, "sex": 1, "time": [9, 30], "status": [1, 0]})
    row = history[:1]
    cumhaz = res.predict_cumhaz(row, [9, 30, 60], "conditional").to_numpy().ravel()
    law = stats.lognorm(np.sqrt(res.theta))
    phi = [law.expect(lambda w, h=h: w * np.exp(-w * h)) for h in (cumhaz.sum(), cumhaz[:2].sum())]
    bare = copy.deepcopy(res)
    bare.remove_data()
    for each in (res, bare):
        found = each.predict_survival(row, 60, "cluster", history=history)
        assert found.iloc[0, 0] == pytest.approx(phi[0] / phi[1], rel=1e-6)


def test_history_of_a_new_site_and_of_a_new_patient_in_a_fitted_one():
    data = dataset("nested")
    res = mixed_support.mixed(mixed_support.FORMULAS["nested"], data, ties="breslow")
    site, time = data[data.site == data.site[0]], data.time.median()
    new = site.assign(site=-1)
    found = res.predict_survival(new[:3], time, "cluster", 0.05, history=new)
    assert_same(found, res.predict_survival(site[:3], time, "cluster", 0.05), rtol=1e-4)

    patient = site[:2].assign(patient=-1, status=1, time=time / 10)
    given = res.predict_survival(patient[:1], time, "cluster", history=patient).iloc[0, 0]
    assert given < res.predict_survival(patient[:1], time, "cluster").iloc[0, 0]
    with pytest.raises(ValueError, match="the fit has seen"):
        res.predict_survival(site[:1], time, "cluster", history=site[:2])


def test_history_reads_a_status_of_one_as_the_fit_did(kidney):
    rows = kidney[:2].assign(id=-1, status=0)
    zero_one, one_two = (fit(KIDNEY, kidney.assign(status=kidney.status + k)) for k in (0, 1))
    assert_allclose(
        one_two.predict_survival(rows, 60, "cluster", history=rows.assign(status=1)),
        zero_one.predict_survival(rows, 60, "cluster", history=rows),
    )


def test_bad_histories_are_named(kidney):
    predict = functools.partial(fit(KIDNEY, kidney).predict_survival, times=60)
    new = kidney[:2].assign(id=-1)
    with pytest.raises(ValueError, match="rows of 1, which the fit has seen"):
        predict(kidney[:1], kind="cluster", history=kidney[:2])
    with pytest.raises(ValueError, match="needs kind='cluster'"):
        predict(new, history=new)
    with pytest.raises(ValueError, match="status"):
        predict(new, kind="cluster", history=new.drop(columns="status"))
    with pytest.warns(fm.DataWarning, match="Check the labels"):
        predict(new.assign(id=-2), kind="cluster", history=new)
    with pytest.warns(fm.DataWarning, match="past the fit's follow-up"):
        predict(new, kind="cluster", history=new.assign(time=9999))


def test_fitted_values_and_printing(res, drs):
    assert_allclose(res.fittedvalues, drs.treated * res.params["treated"])
    header, names, *lines = repr(res.predict_survival(drs[:2], [12, 24], alpha=0.05)).splitlines()
    assert header.split() == ["estimate", "se", "lower", "upper"]
    assert names.split() == ["row", "time"] and len(lines) == 4
