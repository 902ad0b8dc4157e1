"""What follows a fit to intervals or in accelerated time, against plain sums over the frailty."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats
from support import ignoring, jacobian
from visit_support import SEEN, SMALL, model

import frailtymodels as fm
from frailtymodels.diagnostics._turnbull import turnbull

U = np.linspace(-30, 8, 400)
ROW = SMALL.iloc[[1]]


def survival_given(params, rows, time):
    """The survival of log-logistic rows at each log frailty, (rows, frailties)."""
    stratum = [params.filter(like=f"[{half}]").to_numpy() for half in rows.half]
    (scale, shape), linear = np.array(stratum).T[..., None], (rows[["x", "z"]] @ params[:2])
    odds = (np.reshape(time, (-1, 1)) / scale * np.exp(-linear.to_numpy()[:, None])) ** shape
    if "theta" in params:
        return (1 + odds) ** -np.exp(U)
    return 1 / (1 + odds * np.exp(-shape * U))


def law(params, kind):
    """The probabilities of U, given the data of ROW's patient if the kind is "cluster"."""
    if "theta" in params:
        density = np.exp((U - np.exp(U)) / params["theta"])
    else:
        density = np.exp(-(U**2) / 2 / params["var(1 | patient)"])
    if kind == "cluster":
        own = SMALL[SMALL.patient.isin(ROW.patient)]
        lower, upper = (survival_given(params, own, own[k].to_numpy()) for k in ("lower", "upper"))
        density = density * np.prod(lower - upper, axis=0)
    return density / density.sum()


def survival(params, time, kind, rows=ROW):
    return np.mean(survival_given(params, rows, time) @ law(params, kind))


@pytest.fixture(scope="module", params=["cluster(patient)", "(1 | patient)"])
def res(request):
    formula = f"{SEEN} ~ x + z + strata(half) + {request.param}"
    return model(formula, SMALL, form="aft", baseline="loglogistic").fit()


def delta_method(res, function):
    def at(values):
        return np.array([function(pd.Series(values, res.params.index))])

    gradient = jacobian(at, res.params.to_numpy())[0]
    return function(res.params), np.sqrt(gradient @ res.cov_params().to_numpy() @ gradient)


def test_marginal_predictions_and_their_errors(res):
    def at(params, time):
        return survival(params, time, "marginal")

    def median(params):
        return optimize.brentq(lambda time: at(params, time) - 0.5, 0.01, 100, xtol=1e-13)

    nodes, weights = np.polynomial.legendre.leggauss(20)
    pairs = [
        (res.predict_survival(ROW, 2, alpha=0.05), lambda p: at(p, 2)),
        (res.predict_survival(ROW, 2, alpha=0.05, start=1), lambda p: at(p, 2) / at(p, 1)),
        (
            res.predict_hazard(ROW, 2, alpha=0.05),
            lambda p: np.log(at(p, 1.999) / at(p, 2.001)) * 500,
        ),
        (res.predict_rmst(ROW, 2, alpha=0.05), lambda p: weights @ [at(p, t) for t in nodes + 1]),
        (res.predict_quantile(ROW, 0.5, alpha=0.05), median),
    ]
    for found, function in pairs:
        np.testing.assert_allclose(np.ravel(found[:2]), delta_method(res, function), rtol=1e-4)
    found = res.standardize({"x": [1]}, 2).estimate.item()
    assert found == pytest.approx(survival(res.params, 2, "marginal", SMALL.assign(x=1)), rel=1e-7)


def test_a_clusters_own_curve_and_frailty(res):
    posterior, given = law(res.params, "cluster"), survival_given(res.params, ROW, 2)[0]
    value, se = delta_method(res, lambda params: -np.log(survival(params, 2, "cluster")))
    cumhaz = -np.log(np.maximum(given, 1e-300))
    found = res.predict_cumhaz(ROW, 2, "cluster", 0.05)
    assert found.estimate.iloc[0, 0] == pytest.approx(value, rel=1e-6)
    spread = np.sqrt(se**2 + posterior @ (cumhaz - posterior @ cumhaz) ** 2)
    assert found.se.iloc[0, 0] == pytest.approx(spread, rel=0.03)
    if "theta" in res.params:
        assert res.frailties()["mean"].iloc[0] == pytest.approx(posterior @ np.exp(U), rel=1e-6)
    else:
        assert res.random_effects("patient")["mean"].iloc[0] == pytest.approx(
            posterior @ U, rel=1e-5
        )


def test_tables_say_time_ratio_and_results_survive_saving(res):
    assert list(res.time_ratios()) == ["time_ratio", "lower", "upper"]
    assert "time_ratio" in res.contrast({"x": 1, "z": 0}, {"x": 0, "z": 0})
    for table in (res.summary(), res.report(), fm.compare([res], hazard_ratios=True)):
        assert "ime ratio" in str(table)
        assert "azard ratio" not in str(table)
        assert "HR" not in str(table)
    assert res.plot_hazard_ratios(Figure().subplots()).axes[0].get_xlabel() == "Time ratio"
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == str(res.summary())
    first, second = (each.predict_survival(ROW, 2, "cluster", 0.05) for each in (res, loaded))
    np.testing.assert_allclose(first, second, rtol=1e-7)


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.hazard_ratios(),
        lambda res: res.resid_schoenfeld,
        lambda res: res.concordance(),
        lambda res: res.test_proportional_hazards(),
        lambda res: res.predict_events(ROW, 1),
    ],
)
def test_what_has_no_meaning_is_refused_with_an_offer(res, call):
    with pytest.raises(ValueError, match=r"\. Use "):
        call(res)


def test_martingale_residuals_are_the_scores():
    res = model(f"{SEEN} ~ x + z + cluster(patient)", SMALL, baseline="weibull").fit()
    np.testing.assert_allclose(res.resid_martingale @ SMALL[["x", "z"]].assign(one=1), 0, atol=1e-5)
    censored = SMALL.status == 0
    expected = -np.sqrt(-2 * res.resid_martingale[censored])
    np.testing.assert_allclose(res.resid_deviance[censored], expected)


def test_turnbull_on_current_status_is_isotonic_regression():
    visit = np.repeat([1.0, 2, 3, 4], 10)
    found = np.arange(40) % 10 < np.repeat([2, 6, 4, 8], 10)
    data = {
        "lower": visit * ~found,
        "upper": np.where(found, visit, np.inf),
        "g": np.arange(40) // 2,
    }
    rows = model(f"{SEEN} ~ cluster(g)", data, baseline="weibull")._rows
    curve = turnbull(rows, np.arange(40), np.array([0.5, 1, 2, 3, 4]))
    np.testing.assert_allclose(curve, [1, 0.8, 0.5, 0.5, 0.2], atol=1e-5)


def test_turnbull_on_exact_times_with_late_entry_is_kaplan_meier():
    data = SMALL.assign(entry=SMALL.exact * SMALL.x / 2)
    res = model("Surv(exact, status, entry=entry) ~ z + cluster(patient)", data).fit()
    drawn = res.plot_observed(ax=Figure().subplots()).plot_data
    curve = turnbull(res.model._rows, np.arange(len(data)), drawn.time.to_numpy())
    np.testing.assert_allclose(curve, drawn.observed, atol=1e-9)


@pytest.mark.parametrize("visits", [20, stats.uniform(10, 20), [30, 60, 90, 120]])
def test_simulated_visits_hold_the_true_times(visits):
    true, seen = (fm.simulate(100, visits=each, rng=3) for each in (None, visits))
    assert np.all((seen.lower <= true.time) & (true.time <= seen.upper))
    assert np.all(seen.status <= true.status)
    np.testing.assert_array_equal(seen.time, np.where(seen.status, seen.upper, seen.lower))


def test_simulated_accelerated_times_are_recovered():
    design = {"site": np.arange(600) // 5, "x": np.arange(600) % 2}
    truth = {"x": 0.3, "var(1 | site)": 0.05}
    data = fm.simulate_mixed("x + (1 | site)", design, truth, form="aft", visits=15, rng=1)
    res = model(f"{SEEN} ~ x + (1 | site)", data, form="aft").fit()
    assert np.all(np.abs(res.params[:2] - pd.Series(truth)) < 3 * res.bse[:2])
    with ignoring():
        study = fm.simulation_study(
            2, form="aft", visits=15, beta=[0.2], theta=0.5, progress=False, rng=1
        )
    assert study.replicates.query("parameter == 'Z1'").estimate.mean() == pytest.approx(
        0.2, abs=0.04
    )
