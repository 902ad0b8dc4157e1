"""Fits to intervals, grouped times, accelerated times and weighted rows."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import HERE, assert_same_fit, dataset, few_groups, ignoring, jacobian
from visit_support import SEEN, SMALL, model

import frailtymodels as fm

CASES = json.loads((HERE / "reference" / "interval.json").read_text())
FROM_R = json.loads((HERE / "reference" / "outcomes.json").read_text())
SHARED = " ~ x + z + cluster(patient)"


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_reference(case):
    with ignoring(match="With only"):
        res = model(case["formula"], dataset(case["data"]), **case["model"]).fit()
    expected, tolerance = case["expected"], case["tolerance"]
    for name, value in expected["params"].items():
        assert res.params[name] == pytest.approx(value, abs=tolerance["params"])
        assert res.bse[name] == pytest.approx(expected["bse"][name], rel=tolerance["bse"])
    assert res.llf == pytest.approx(expected["llf"], abs=tolerance["llf"])


@pytest.mark.parametrize("law", ["weibull", "exponential", "lognormal", "loglogistic"])
def test_survreg(law):
    res = model(SEEN + SHARED, form="aft", baseline=law).fit(theta=0, cov_type="oim")
    found = [*res.params[:2], *res.bse[:2], res.llf]
    np.testing.assert_allclose(found, np.hstack(list(FROM_R[law].values())), rtol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_weighted_coxph(ties):
    with ignoring(match="too coarse"):
        res = model("Surv(time, status)" + SHARED, row_weights="w").fit(theta=0, ties=ties)
    np.testing.assert_allclose(res.params[:2], FROM_R[ties]["params"], rtol=1e-6)
    np.testing.assert_allclose(res.bse[:2], FROM_R[ties]["bse"], rtol=1e-6)


def test_complementary_log_log_glm():
    res = model("Surv(time, status)" + SHARED).fit(theta=0, ties="grouped", cov_type="oim")
    np.testing.assert_allclose(res.params[:2], FROM_R["cloglog"]["params"], rtol=1e-6)
    assert res.llf == pytest.approx(FROM_R["cloglog"]["llf"], abs=1e-6)
    # glm has the expected information, and this fit the observed.
    np.testing.assert_allclose(res.bse[:2], FROM_R["cloglog"]["bse"], rtol=0.03)


def test_yearly_visits_recover_the_truth():
    rng, g = np.random.default_rng(2), np.arange(6000) // 4
    x = rng.integers(0, 2, 6000)
    time = rng.exponential(size=6000) / rng.gamma(1, 1, 1500)[g] / np.exp(0.7 * x)
    data = pd.DataFrame({"g": g, "x": x, "time": np.ceil(time).clip(1, 4), "status": time <= 4})
    yearly = model("Surv(time, status) ~ x + cluster(g)", data)
    res = yearly.fit(ties="grouped")
    assert np.all(np.abs(res.params - [0.7, 1]) < 2.5 * res.bse)
    with pytest.warns(fm.DataWarning, match="ties='grouped'.*interval2"):
        yearly.fit("mle", ties="efron")


@pytest.mark.parametrize("terms", ["cluster(patient)", "(1 | patient)"])
def test_grouped_times_are_intervals_with_a_free_hazard_in_each(terms):
    data = SMALL.assign(status=SMALL.status * (SMALL.time <= 4), time=SMALL.time.clip(2, 4) - 1)
    data = data.assign(lower=data.time - data.status, upper=data.time.where(data.status == 1))
    grouped = model(f"Surv(time, status) ~ x + {terms}", data).fit(ties="grouped")
    pieces = model(f"{SEEN} ~ x + {terms}", data, baseline="piecewise", knots=[1, 2]).fit()
    assert grouped.llf == pytest.approx(pieces.llf, abs=1e-6)
    for kind in ("marginal", "cluster"):
        first, second = (
            r.predict_survival(data[:2], [1, 3], kind, 0.05) for r in (grouped, pieces)
        )
        np.testing.assert_allclose(first, second, rtol=1e-4)


def test_a_last_time_at_which_all_fail_changes_nothing():
    last = SMALL.assign(status=SMALL.status | (SMALL.time >= 4), time=SMALL.time.clip(1, 4))
    before = last.assign(status=last.status * (last.time < 4), time=last.time.clip(1, 3))
    fits = [model("Surv(time, status)" + SHARED, d).fit(ties="grouped") for d in (last, before)]
    assert_same_fit(*fits, rtol=1e-6)
    assert fits[0].predict_survival(last[:1], 4, "conditional").to_numpy() == 0


LOG_UNIFORM = fm.families.from_density(
    lambda theta: stats.loguniform(np.exp(-theta), np.exp(theta))
)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("cluster(patient)", {"baseline": "spline", "knots": [1.5]}),
        ("cluster(patient)", {"baseline": "gompertz", "frailty": "invgauss"}),
        ("cluster(patient)", {"baseline": "loglogistic", "frailty": "logt"}),
        ("cluster(patient)", {"baseline": "exponential", "frailty": LOG_UNIFORM}),
        ("strata(half) + cluster(patient)", {"baseline": "weibull", "left_truncation": True}),
        ("(1 | patient)", {"baseline": "lognormal", "form": "aft"}),
    ],
)
@few_groups
def test_narrow_intervals_give_the_fit_to_exact_times(terms, options):
    data = SMALL[:90].assign(entry=0.02 * SMALL.x, lower=SMALL.exact)
    data["upper"] = np.where(data.status, data.exact + 1e-4, np.inf)
    responses = "Surv(entry, exact, status)", "Surv(lower, upper, type='interval2', entry=entry)"
    exact, narrow = (
        model(f"{each} ~ x + z + {terms}", data, **options).fit() for each in responses
    )
    assert_same_fit(exact, narrow, rtol=2e-3)
    assert narrow.llf - data.status.sum() * np.log(1e-4) == pytest.approx(exact.llf, abs=0.01)


@pytest.mark.parametrize("terms", ["cluster(patient)", "(1 | patient)"])
def test_the_weibull_is_one_model_in_both_forms(terms):
    hazard, time = (
        model(f"{SEEN} ~ x + z + {terms}", SMALL, baseline="weibull", form=form).fit()
        for form in ("ph", "aft")
    )
    assert time.llf == pytest.approx(hazard.llf, abs=1e-6)
    pd.testing.assert_frame_equal(time.hazard_ratios(), hazard.hazard_ratios(), rtol=1e-4)
    pd.testing.assert_frame_equal(time.time_ratios(), hazard.time_ratios(), rtol=1e-4)
    np.testing.assert_allclose(time.resid_martingale, hazard.resid_martingale, atol=1e-5)
    np.testing.assert_allclose(
        time.baseline_table([1, 2]), hazard.baseline_table([1, 2]), rtol=1e-4
    )
    for method in ("predict_survival", "predict_hazard", "predict_rmst", "predict_events"):
        for kind, rtol in [("marginal", 1e-4), ("cluster", 0.02)]:
            first, second = (
                getattr(r, method)(SMALL[:2], [1, 3], kind, 0.05) for r in (time, hazard)
            )
            np.testing.assert_allclose(first.estimate, second.estimate, rtol=1e-4)
            np.testing.assert_allclose(first, second, rtol=rtol)


@pytest.mark.parametrize("terms", ["cluster(patient)", "(1 | site/patient)"])
@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_whole_row_weights_are_repeated_rows(terms, baseline):
    data, formula = SMALL.assign(w=1 + SMALL.index % 2), f"Surv(exact, status) ~ x + z + {terms}"
    options = {
        "method": "mle",
        "cov_type": "oim",
        "ties": None if baseline == "weibull" else "breslow",
    }
    with ignoring(match="With only|size depends"):
        repeated = model(formula, data.loc[data.index.repeat(data.w)], baseline=baseline).fit(
            **options
        )
        with pytest.warns(fm.DataWarning, match="mean of 1.5"):
            weighted = model(formula, data, baseline=baseline, row_weights="w").fit(**options)
    assert_same_fit(weighted, repeated, rtol=2e-4)
    assert weighted.llf == pytest.approx(repeated.llf, abs=1e-5)
    first, second = (r.predict_survival(data[:3], 2, "cluster", 0.05) for r in (weighted, repeated))
    np.testing.assert_allclose(first.estimate, second.estimate, rtol=1e-5)
    np.testing.assert_allclose(first, second, rtol=0.03)


@pytest.mark.parametrize("theta", [1e-7, 0.3, 20.0])
def test_the_integral_against_a_fine_grid(theta):
    data = SMALL[:30].query("lower < upper")
    res = model(SEEN + " ~ cluster(patient)", data, baseline="exponential").fit(theta=theta)
    sd, rate, llf = np.sqrt(theta), res.params["exponential_rate"], 0
    u = np.linspace(-12 * sd - 40 * theta, min(12 * sd, 8), 20_001)
    density = np.exp((u - np.expm1(u)) / theta)
    for _, rows in data.groupby("patient"):
        lower, upper = (
            np.exp(-rate * np.outer(rows[k], np.exp(u) + 1e-300)) for k in ("lower", "upper")
        )
        llf += np.log(np.prod(lower - upper, axis=0) @ density / density.sum())
    assert res.llf == pytest.approx(llf, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "ties"),
    [
        (SEEN + SHARED + " + strata(half)", {"knots": 1, "row_weights": "w"}, None),
        (SEEN + " ~ z + (1 | patient)", {"form": "aft", "baseline": "loglogistic"}, None),
        ("Surv(time, status)" + SHARED + " + strata(half)", {"frailty": "lognormal"}, "grouped"),
    ],
)
def test_the_objective_has_exact_derivatives(formula, options, ties):
    fit = model(formula, SMALL, **options).fit(ties=ties)._fit
    problem = fit.problem("A test")
    point = problem.refit(fit.parameters, fit.parameters.theta).point
    objective, where = problem.objective, np.append(point.x, point.theta) + 0.03
    at = objective.at(where)
    slopes = jacobian(lambda v: np.append((p := objective.at(v)).gradient(), p.llf), where)
    np.testing.assert_allclose(at.gradient(), slopes[-1], atol=1e-4)
    np.testing.assert_allclose(at.information_times(np.eye(len(where))), -slopes[:-1], atol=2e-3)


def test_a_spline_does_not_dip_between_visits():
    """Nobody has the event between times 1 and 4, where a free spline would fall."""
    rng = np.random.default_rng(1)
    time = np.where(rng.random(400) < 0.5, rng.uniform(0, 1, 400), rng.uniform(4, 6, 400))
    visits = rng.uniform(0.05, 0.5, (400, 18)).cumsum(axis=1)
    lower = np.where(visits < time[:, None], visits, 0).max(axis=1)
    upper = np.where(visits < time[:, None], np.inf, visits).min(axis=1)
    data = {"lower": lower, "upper": upper, "g": np.arange(400) // 2}
    res = model(SEEN + " ~ cluster(g)", data, knots=4).fit(theta=0)
    assert res.converged
    assert np.all(np.diff(res.baseline_cumhaz(np.linspace(0.01, 6, 500))) > 0)


@pytest.mark.parametrize("options", [{}, {"knots": 1}, {"knots": "auto"}])
def test_a_spline_has_no_knot_before_the_first_visit(options):
    data = fm.simulate(60, 3, theta=1, visits=30, rng=1)
    spline = model(SEEN + " ~ Z1 + cluster(family)", data, **options)._baseline
    assert spline.knots[0] >= data[["lower", "upper"]].replace(0, np.inf).min(axis=None) - 1e-9


def test_one_visit_for_all_cannot_determine_a_shape():
    data = {"lower": [0, 3] * 20, "upper": [3, np.inf] * 20, "g": np.arange(40) // 4}
    with pytest.raises(ValueError, match="only 1 different time, which"):
        model(SEEN + " ~ cluster(g)", data, baseline="weibull")


def test_a_level_that_is_always_left_censored_runs_away():
    data = SMALL.assign(early=(SMALL.lower == 0) & (SMALL.x == 1))
    with ignoring(match="did not converge"), pytest.warns(fm.ConvergenceWarning, match="early"):
        res = model(SEEN + " ~ early + z + cluster(patient)", data, baseline="weibull").fit()
    assert not res.converged


def test_a_covariate_far_from_0_predicts_as_well():
    near, far = (
        model(f"{SEEN} ~ {z} + cluster(patient)", SMALL, form="aft", baseline="lognormal").fit()
        for z in ("z", "I(z + 3000)")
    )
    first, second = (res.predict_survival(SMALL[:2], 2, alpha=0.05) for res in (near, far))
    np.testing.assert_allclose(first, second, rtol=1e-6)
