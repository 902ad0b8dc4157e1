from dataclasses import replace

import numpy as np
import pandas as pd
import plain
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from support import DRS, FAMILIES, SIMULATED, dataset, fit, jacobian

import frailtymodels as fm
from frailtymodels.estimation import _start
from frailtymodels.estimation._sample import standard_scaling
from frailtymodels.uncertainty import _sampling_covariance

NEW = pd.DataFrame({"treated": [0, 1, np.nan], "subject_id": [14, -1, 14]}, index=list("abc"))


@pytest.mark.parametrize("frailty", FAMILIES)
def test_each_kind_matches_its_definition(drs, frailty):
    res = fit(DRS, drs, frailty=frailty, method="mle")
    own = drs[drs.subject_id == 14]
    history = res.baseline_cumhaz(own.time).to_numpy() @ res.predict(own, "hazard_ratio")
    u = res.baseline_cumhaz([30]).item() * np.exp([0, res.params["treated"]])

    def log_phi(events, hazard):
        return plain.log_phi(frailty, events, hazard, res.theta)

    marginal = [log_phi(0, value) for value in u]
    expected = {
        "conditional": -u,
        "marginal": marginal,
        "cluster": [log_phi(1, history + u[0]) - log_phi(1, history), marginal[1]],
    }
    for kind, log_survival in expected.items():
        survival = res.predict_survival(NEW, [0, 30], kind)
        np.testing.assert_allclose(
            survival, [[1, 1, np.nan], [*np.exp(log_survival), np.nan]], 1e-9
        )
        np.testing.assert_allclose(res.predict_cumhaz(NEW, [0, 30], kind), -np.log(survival), 1e-9)
        quantile = res.predict_quantile(NEW, 0.2, kind).at[0.2, "a"]
        before, at = res.predict_survival(NEW, [quantile - 1e-6, quantile], kind)["a"]
        assert before > 0.8 >= at
    assert res.frailties().at[14, "mean"] == pytest.approx(
        plain.posterior_mean(frailty, 1, history, res.theta)
    )
    assert np.isinf(res.predict_quantile(NEW, 0.99).at[0.99, "b"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (SIMULATED, {}),
        (SIMULATED, {"frailty": "lognormal"}),
        (SIMULATED + " + strata(rep)", {"frailty": "invgauss"}),
        (SIMULATED + " + strata(rep)", {"method": "mle", "cov_type": "sandwich"}),
        (SIMULATED.replace("(time", "(time / 3, time"), {"cov_type": "sandwich"}),
        (
            SIMULATED.replace("(time", "(time / 3, time"),
            {"left_truncation": True, "cov_type": "sandwich"},
        ),
        (
            SIMULATED + " + strata(rep)",
            {"baseline": "weibull", "frailty": "posstab", "cov_type": "sandwich"},
        ),
    ],
)
@pytest.mark.usefixtures("estimation_errors_only")
def test_standard_errors_are_the_infinitesimal_jackknife(formula, options, monkeypatch):
    def unweighted(data, centred):  # the centre counts as fixed
        return standard_scaling(replace(data, weights=np.ones(20)), centred)

    monkeypatch.setattr(_start, "standard_scaling", unweighted)
    data = fm.simulate(20, 3, theta=1, rng=5)
    data["Z1"] += 1
    new = data.iloc[[0, 4, 8]].assign(family=[1, 2, -1])

    def outputs(weights, alpha=None):
        res = fit(formula, data, weights=pd.Series(weights, range(1, 21)), reltol=1e-11, **options)
        curves = [
            res.predict_survival(new, [70, 100], kind, alpha)
            for kind in ("marginal", "conditional", "cluster")
        ]
        curves += [
            predict(new, [70, 100], "cluster", alpha, start=55)
            for predict in (res.predict_survival, res.predict_rmst, res.predict_events)
        ]
        curves.append(res.predict_rmst(new, [100], alpha=alpha))
        if alpha:
            return np.hstack(
                [
                    res.bse,
                    res.baseline_table([70, 100]).se,
                    res.predict(new, "hazard_ratio", alpha).se,
                    *(np.ravel(c.se) for c in curves),
                ]
            )
        return np.hstack(
            [
                res.params,
                np.ravel(res.baseline_cumhaz([70, 100]).T),
                res.predict(new, "hazard_ratio"),
                *map(np.ravel, curves),
            ]
        )

    expected = np.linalg.norm(jacobian(outputs, np.ones(20), 1e-3), axis=1)
    np.testing.assert_allclose(outputs(np.ones(20), 0.05), expected, rtol=1e-4)


def test_parametric_quantiles_extrapolate_with_intervals_that_agree(drs):
    res = fit(DRS, drs, baseline="weibull")
    quantile = res.predict_quantile(NEW[:1], 0.9, alpha=0.05)
    time = quantile.estimate.iat[0, 0]
    survival = res.predict_survival(NEW[:1], [time, time * 1.00001], alpha=0.05)
    assert time > drs.time.max() and survival.estimate.iat[0, 0] == pytest.approx(0.1)
    slope = -survival.estimate.diff().iat[1, 0] / (time * 1e-5)
    assert quantile.se.iat[0, 0] == pytest.approx(survival.se.iat[0, 0] / slope, rel=1e-3)
    assert quantile.lower.iat[0, 0] < time < quantile.upper.iat[0, 0]


@pytest.mark.parametrize("baseline", ["exponential", "gompertz", "loglogistic", "lognormal"])
def test_parametric_quantiles_invert_the_curve(drs, baseline):
    res = fit(DRS + " + strata(eye)", drs, baseline=baseline)
    times = res.predict_quantile(drs[:2], [0.1, 0.2])
    for k in range(2):
        np.testing.assert_allclose(res.predict_survival(drs[k : k + 1], times[k])[k], [0.9, 0.8])


def test_marginal_prediction_lies_on_the_kaplan_meier_curve():
    data, times = fm.simulate(10_000, rng=1), [40, 70, 100, 130]
    observed = stats.ecdf(stats.CensoredData.right_censored(data.time, data.status == 0)).sf
    predicted = fit(SIMULATED, data).predict_survival(data, times).mean(axis=1)
    np.testing.assert_allclose(predicted, observed.evaluate(times), atol=0.005)


def test_calendar_year_does_not_overflow(drs, res):
    later = fit(DRS, drs.assign(treated=drs.treated + 2000))
    shifted = later.predict_survival(NEW.assign(treated=NEW.treated + 2000), [30], alpha=0.05)
    np.testing.assert_allclose(shifted, res.predict_survival(NEW, [30], alpha=0.05), 1e-6)


@pytest.mark.parametrize("method", ["score", "mle"])
def test_grid_of_standard_errors_is_close_to_the_exact_ones(method, monkeypatch):
    res = fit(SIMULATED, fm.simulate(800, rng=1), method=method)
    exact = res.baseline_table()
    monkeypatch.setattr(_sampling_covariance, "_EXACT_CELLS", 1)
    gridded = res.baseline_table()
    assert not gridded.equals(exact)
    # An exact sandwich jumps at an early step where one cluster has its second event.
    error = (gridded.se / exact.se - 1).abs()
    assert error.median() < 0.005 and error.quantile(0.99) < 0.02 and error.max() < 0.1


def test_bad_new_data_is_named(drs):
    res = fit(DRS + " + laser_type + strata(eye)", drs)
    for new, message in [
        (drs.drop(columns="treated"), "no column 'treated'"),
        (drs.assign(laser_type="ruby"), "laser_type has the level 'ruby'"),
        (drs.assign(eye="third"), r"strata\(eye\) has the level 'third'"),
        (drs.assign(treated="yes"), "treated must be numbers"),
        (drs.astype({"subject_id": str}), "only as text"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.predict_survival(new, [10], "cluster")
    with pytest.raises(ValueError, match="negative"):
        res.predict_survival(drs, [-1])
    with pytest.raises(ValueError, match="fewer times"):
        res.predict_survival(drs, np.arange(200_000))
    assert res.predict_survival(drs[:0], [1], alpha=0.05).se.shape == (1, 0)
    assert res.predict({"treated": 1, "laser_type": "argon"}).item() == res.params["treated"]


def test_counts_with_delayed_entry():
    data = dataset("cgd")
    table = fit("Surv(tstart, tstop, status) ~ treat + cluster(id)", data).baseline_table(
        censored=True
    )
    assert table.time.tolist() == sorted(set(data.tstop)) and table.n_event.sum() == 76
    assert table.n_risk.tolist() == [
        ((data.tstart < t) & (t <= data.tstop)).sum() for t in table.time
    ]


def test_residuals_are_those_of_cox_with_the_frailties_as_offsets(drs):
    drs = drs.sample(frac=1, random_state=1)
    res = fit(DRS + " + age_at_onset", drs, method="mle")
    frailties = res.frailties()
    offset = np.log(frailties["mean"][drs.subject_id].to_numpy())
    cox = PHReg(drs.time, drs[["treated", "age_at_onset"]], drs.status, offset=offset).fit()
    np.testing.assert_allclose(res.params[:2], cox.params, 1e-6)
    np.testing.assert_allclose(res.resid_schoenfeld, cox.schoenfeld_residuals, atol=1e-5)
    expected = res.baseline_cumhaz(drs.time).to_numpy() * np.exp(res.predict() + offset)
    pd.testing.assert_series_equal(res.resid_martingale, drs.status - expected, check_names=False)
    squares = 2 * (expected - drs.status - np.log(expected.where(drs.status == 1, 1)))
    np.testing.assert_allclose(res.resid_deviance**2, squares, atol=1e-10)
    assert not hasattr(res, "resid")


def test_quantile_limits_match_r():
    """quantile(survfit(coxph(...), conf.type = "log-log")) of survival 3.5-3."""
    formula = "Surv(tstart, tstop, status) ~ treat + cluster(id)"
    res = fit(formula, fm.datasets.cgd.load(), method="mle", theta=0)
    found = res.predict_quantile({"treat": ["placebo"]}, [0.05, 0.25], alpha=0.05)
    assert np.hstack([found.lower, found.upper]).tolist() == [[4, 23], [67, 187]]


@pytest.mark.parametrize("kind", ["marginal", "cluster"])
@pytest.mark.parametrize("scanned", [1, 10**6])
def test_quantile_limits_are_where_the_bands_cross(drs, kind, scanned, monkeypatch):
    monkeypatch.setattr("frailtymodels.prediction._quantiles._SCANNED_CELLS", scanned)
    formula = "Surv(time, status) ~ treated + strata(laser_type) + cluster(subject_id)"
    res, new = fit(formula, drs), drs[:6]
    found, band = (
        res.predict_quantile(new, 0.2, kind, 0.05),
        res.predict_survival(new, None, kind, 0.05),
    )
    for limit, edge in zip(found[2:], band[2:], strict=True):
        first = (edge <= 0.8).idxmax().where((edge <= 0.8).any(), np.inf)
        assert limit.iloc[0].tolist() == first.tolist()
    res = fit(formula, drs, baseline="weibull")
    for k, limit in enumerate(res.predict_quantile(new[:1], 0.2, kind, 0.05)[2:], 2):
        edge = res.predict_survival(new[:1], limit.iloc[0], kind, 0.05)[k]
        assert edge.iloc[0, 0] == pytest.approx(0.8, abs=1e-8)


@pytest.mark.usefixtures("estimation_errors_only")
def test_errors_of_a_clusters_curve_under_heavy_efron_ties():
    data = fm.simulate(25, 12, theta=1, rng=1)
    data["time"] = np.ceil(data.time.rank() / 30)
    options = {"method": "mle", "ties": "efron", "cov_type": "sandwich", "weights": "w"}

    def curve(weights, alpha=None):
        res = fit(SIMULATED, data.assign(w=weights), **options)
        return res.predict_survival(data[::60], [5], "cluster", alpha)

    slopes = [(curve(1 + 1e-4 * (data.family == k)) - curve(1)) / 1e-4 for k in range(1, 26)]
    np.testing.assert_allclose(curve(1, 0.05).se, np.linalg.norm(slopes, axis=0), 0.02)
