"""Spline and piecewise baselines, against the manual's definitions."""

import numpy as np
import pandas as pd
import plain
import pytest
from scipy import integrate
from statsmodels.tools.numdiff import approx_hess3
from support import DRS, KIDNEY, SIMULATED, assert_same_fit, dataset, fit, jacobian

import frailtymodels as fm

FLEXIBLE = ["spline", "piecewise"]
MIXED = "Surv(time, status) ~ treated + (1 | subject_id)"


def defined(baseline, knots, values, time):
    """The hazard and the cumulative hazard; ``values`` is (parameters, times)."""
    if baseline == "piecewise":
        ends = np.r_[0, knots, np.inf][:, None]
        within = (ends[:-1] < time) & (time <= ends[1:])
        exposure = np.maximum(np.minimum(time, ends[1:]) - ends[:-1], 0)
        return np.sum(values * within, axis=0), np.sum(values * exposure, axis=0)
    low, *inner, high = np.log(knots)
    x = np.log(np.maximum(time, 1e-300))
    value, slope = values[0] + values[1] * x, values[1]
    for k, gamma in zip(inner, values[2:], strict=True):
        share = (high - k) / (high - low)
        for sign, at in (1, k), (-share, low), (share - 1, high):
            value = value + gamma * sign * np.maximum(x - at, 0) ** 3
            slope = slope + gamma * sign * 3 * np.maximum(x - at, 0) ** 2
    return slope * np.exp(value - x), np.exp(value)


@pytest.mark.parametrize("baseline", FLEXIBLE)
@pytest.mark.parametrize("design", ["strata", "start-stop", "delayed entry"])
def test_the_fit_maximises_the_plain_likelihood(baseline, design):
    data = fm.simulate(
        70, 3, [0.7], theta=1.0, inverse_cumhaz=lambda h: 2 * h**0.7, censoring=6, rng=2
    )
    data["group"] = (data.rep == 1) * (design == "strata") * 1
    data["start"] = data.time * (data.rep - 1) / 4 * (design != "strata")
    outcome = "Surv(time, status)" if design == "strata" else "Surv(start, time, status)"
    formula = f"{outcome} ~ Z1 + cluster(family)" + " + strata(group)" * (design == "strata")
    truncated = design == "delayed entry"
    res = fit(formula, data, baseline=baseline, knots=[1, 2.5], left_truncation=truncated)
    time, start, status = data.time.to_numpy(), data.start.to_numpy(), data.status.to_numpy() == 1
    knots = [time[status].min(), 1, 2.5, time[status].max()] if baseline == "spline" else [1, 2.5]

    def llf(x):
        values = x[2:].reshape(data.group.nunique(), -1)[data.group].T
        risk, before = np.exp(x[0] * data.Z1.to_numpy()), defined(baseline, knots, values, start)[1]
        hazard, cumhaz = defined(baseline, knots, values, time)
        terms = (cumhaz * risk, before * risk) if truncated else ((cumhaz - before) * risk,)
        cluster, log_rate = data.family.to_numpy() - 1, np.log(np.abs(hazard) * risk)
        return plain.cluster_llf("gamma", x[1], status, cluster, log_rate, *terms).sum()

    x = res.params.to_numpy()
    assert res.converged and res.llf == pytest.approx(llf(x), abs=1e-8)
    assert np.abs(jacobian(llf, x, 1e-7) * res.bse).max() < 1e-4
    root = np.linalg.cholesky(res.cov_params())  # in whose units the information is the identity
    hessian = approx_hess3(np.zeros(len(x)), lambda z: llf(x + root @ z), 1e-3)
    np.testing.assert_allclose(-hessian, np.eye(len(x)), atol=1e-4)


@pytest.mark.parametrize(
    ("baseline", "twin"), [("spline", "weibull"), ("piecewise", "exponential")]
)
def test_no_knots_is_the_simple_baseline(baseline, twin, kidney):
    own, simple = (
        fit(KIDNEY, kidney, baseline=baseline, knots=0),
        fit(KIDNEY, kidney, baseline=twin),
    )
    assert own.aic == pytest.approx(simple.aic, abs=1e-9)
    np.testing.assert_allclose(own.params[:3], simple.params[:3], rtol=1e-6)
    np.testing.assert_allclose(own.bse[:3], simple.bse[:3], rtol=1e-6)
    np.testing.assert_allclose(*(r.baseline_table([1, 50, 900]) for r in (own, simple)), rtol=1e-6)


@pytest.mark.parametrize("baseline", FLEXIBLE)
def test_knots_are_at_quantiles_and_the_unit_of_time_is_immaterial(baseline, drs):
    res = fit(DRS, drs, baseline=baseline)
    logs = np.log(drs.time[drs.status == 1])
    np.testing.assert_allclose(np.log(res.model.knots), np.quantile(logs, [0.25, 0.5, 0.75]))
    assert_same_fit(res, fit(DRS, drs, baseline=baseline, knots=res.model.knots[::-1]))
    seconds = fit(DRS, drs.assign(time=drs.time * 2.6e6), baseline=baseline)
    np.testing.assert_allclose(seconds.params[:2], res.params[:2], rtol=1e-7)
    text = str(res.summary())
    assert f"{baseline}, 3 knots" in text and f"{baseline}_1" in text.split("\nBaseline ")[1]


@pytest.mark.parametrize("baseline", FLEXIBLE)
def test_random_effects_take_them_too(baseline, drs):
    shared = fit(DRS, drs, frailty="lognormal", baseline=baseline, knots=2)
    mixed = fm.MixedFrailty.from_formula(MIXED, drs, baseline=baseline, knots=2).fit()
    assert_same_fit(mixed, shared, 1e-4)
    assert mixed.llf == pytest.approx(shared.llf, abs=1e-6)


@pytest.mark.parametrize("baseline", FLEXIBLE)
def test_quantiles_means_and_saving(baseline, drs, tmp_path):
    formula = DRS + " + strata(laser_type)"
    res, rows = fit(formula, drs, baseline=baseline, knots=2), drs.drop_duplicates("laser_type")
    levels = [1e-4, 0.1, 0.4, 0.9]  # before the first knot, and far beyond the last
    for name, times in res.predict_quantile(rows, levels).items():
        np.testing.assert_allclose(1 - res.predict_survival(rows, times)[name], levels, rtol=1e-9)
    grid = np.linspace(0, 50, 5001)
    area = integrate.trapezoid(res.predict_survival(rows, grid), grid, axis=0)
    np.testing.assert_allclose(res.predict_rmst(rows, [50]).iloc[0], area, rtol=1e-6)
    res.save(tmp_path / "fit", remove_data=True)
    loaded = fm.load(tmp_path / "fit")
    assert loaded.predict_hazard(rows, [5, 70]).equals(res.predict_hazard(rows, [5, 70]))
    assert np.array_equal(loaded.model.knots, res.model.knots)


def test_only_baselines_with_shared_knots_are_nested(drs):
    def made(baseline, knots=None):
        return fit(DRS, drs, baseline=baseline, knots=knots)

    spline, pieces = made("spline", 3), made("piecewise", [10, 25])
    assert spline.compare_lr_test(made("weibull")).df == 3
    assert spline.compare_lr_test(made("spline", 1)).df == 2
    assert pieces.compare_lr_test(made("exponential")).df == 2
    assert pieces.compare_lr_test(made("piecewise", [25])).df == 1
    for full, small in (spline, made("spline", 2)), (pieces, made("weibull")), (spline, pieces):
        with pytest.raises(ValueError, match="not a special case"):
            full.compare_lr_test(small)


def test_a_negative_hazard_warns():
    """There are two bursts of events, and none between them."""
    data = fm.simulate(100, theta=1.0, censoring=None, rng=1)
    data["time"] += 2000 * (data.time > data.time.median())
    with pytest.warns(fm.FrailtyWarning, match="hazard is negative from time .*fewer knots"):
        res = fit(SIMULATED, data, baseline="spline", knots=4)
    assert res.converged and "hazard is negative" in str(res.summary())
    row, grid = pd.DataFrame({"Z1": [0], "Z2": [0]}), np.arange(1.0, 2500)
    assert res.predict_hazard(row, grid).min().item() < 0
    survival = res.predict_survival(row, grid)[0]
    for level, time in res.predict_quantile(row, [0.45, 0.55, 0.7])[0].items():
        assert grid[np.argmax(survival <= 1 - level)] == np.ceil(time)


@pytest.mark.parametrize("baseline", FLEXIBLE)
@pytest.mark.parametrize(
    ("knots", "message"),
    [
        ([10, 10], "coincide at 10"),
        ([10, 500], "between the first and last event times, 0.3 and 63.33; 500"),
        ([-1], "between the first and last"),
        ([10.001, 10.002], r"interval \(10.001, 10.002\] with no events"),
        (500, "knots coincide.*fewer knots"),
        (-1, "whole number"),
        (2.5, "whole number"),
        (True, "whole number"),
        ("3", "list of finite times"),
        ([5, np.nan], "list of finite times"),
        ([[5, 10]], "list of finite times"),
    ],
)
def test_bad_knots_are_refused(baseline, knots, message):
    with pytest.raises(ValueError, match=message):
        fit(DRS, dataset("drs"), baseline=baseline, knots=knots)


def test_knots_that_the_data_cannot_bear_are_refused(drs):
    with pytest.raises(ValueError, match="knots is for baseline='spline'"):
        fit(DRS, drs, baseline="weibull", knots=2)
    with pytest.raises(ValueError, match="only 3 different times"):
        fit(DRS, drs.assign(time=np.ceil(drs.time / 25)), baseline="spline")
    with pytest.raises(ValueError, match="no events of the stratum 'late'"):
        late = drs.assign(phase=np.where(drs.time > 30, "late", "early"))
        fit(DRS + " + strata(phase)", late, baseline="piecewise", knots=[10])
    with pytest.raises(ValueError, match="event at time 0"):
        fit(DRS, drs.assign(time=np.floor(drs.time)), baseline="spline")


def test_an_event_at_a_knot_belongs_to_the_interval_before(drs):
    data = drs.assign(time=np.floor(drs.time) * 0.1)  # with rounding in 0.1 * 3
    with pytest.warns(fm.DataWarning, match="rounded to units of 0.1"):
        res = fit(
            "Surv(time, status) ~ cluster(subject_id)",
            data,
            baseline="piecewise",
            knots=[0.3],
            theta=0,
        )
    rate = data.status[drs.time < 4].sum() / np.minimum(data.time, 0.3).sum()
    assert res.params["piecewise_1"] == pytest.approx(rate)
