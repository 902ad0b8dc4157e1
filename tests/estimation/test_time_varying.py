"""Fits with tv() terms, against R and against fits on rows that are split."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from support import HERE, dataset, fit, ignoring, jacobian
from varying_support import changing, model_of, split_at_events

import frailtymodels as fm
from frailtymodels.estimation.varying._low_rank import factorise

CASES = json.loads((HERE / "reference" / "time_varying.json").read_text())["cases"]


def assert_same(first, second, rtol=1e-6):
    np.testing.assert_allclose(first.params, second.params, rtol=rtol, atol=rtol)
    np.testing.assert_allclose(first.bse, second.bse, rtol=10 * rtol)
    assert first.llf == pytest.approx(second.llf, abs=10 * rtol)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['formula']} {case['ties']}")
def test_without_frailty_it_equals_r(case):
    formula = f"Surv(time, status) ~ {case['formula']}"
    with ignoring(match="tied"):
        res = fit(formula, dataset("veteran"), theta=0, ties=case["ties"], cov_type="oim")
    count = len(case["params"])
    np.testing.assert_allclose(res.params[:count], case["params"], atol=1e-8)
    np.testing.assert_allclose(res.bse[:count], case["bse"], rtol=1e-7)


@pytest.mark.parametrize(
    ("rest", "options"),
    [
        ("cluster(id)", {}),
        ("cluster(id)", {"cov_type": "sandwich", "ties": "efron"}),
        ("strata(site) + offset(w / 5) + cluster(id)", {"frailty": "lognormal"}),
        ("cluster(id)", {"row_weights": "w"}),
        ("(1 | id)", {}),
    ],
)
def test_with_a_frailty_it_equals_a_fit_split_at_every_event(rest, options):
    rows = changing(rounded="ties" in options)
    split = split_at_events(rows)
    of_model = {k: v for k, v in options.items() if k in ("frailty", "row_weights")}
    of_fit = {k: v for k, v in options.items() if k not in of_model}
    terms = "tv(x, np.log) + tv(z, cuts=[0.5])"
    with ignoring(match="tied|row_weights|weights"):
        res = model_of(f"Surv(time, status) ~ {terms} + {rest}", rows, **of_model).fit(**of_fit)
        formula = f"Surv(start, time, status) ~ x + x_log + z_early + z_late + {rest}"
        assert_same(res, model_of(formula, split, **of_model).fit(**of_fit), rtol=2e-5)


def test_a_smooth_is_the_penalised_fit_of_split_rows():
    rows = changing()
    res = fit("Surv(time, status) ~ tv(x, k=5) + cluster(id)", rows)
    split, (penalty,) = split_at_events(rows), res._fit.settings.penalties
    columns = split[["x"]].to_numpy() * res._fit.varying.at(split["time"].to_numpy())
    split[list("abcde")] = columns
    plain = fit("Surv(start, time, status) ~ a + b + c + d + e + cluster(id)", split)._fit
    penalised = plain.refit(penalties=(penalty,)).estimate
    np.testing.assert_allclose(res.params, penalised.parameters.vector, atol=1e-5)
    np.testing.assert_allclose(res.bse, np.sqrt(np.diag(penalised.cov)), rtol=1e-4)


def test_a_stiff_smooth_is_a_line_in_shifted_log_time():
    rows = changing()
    smooth = fit("Surv(time, status) ~ tv(x, k=5) + cluster(id)", rows)._fit
    stiff = smooth.refit(penalties=(replace(smooth.settings.penalties[0], weight=1e6),))
    shift = float(rows["time"][rows["status"] == 1].median())
    line = fit(f"Surv(time, status) ~ tv(x, lambda t: np.log(t + {shift})) + cluster(id)", rows)
    assert stiff.estimate.llf == pytest.approx(line.llf, abs=1e-3)


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_the_tables_say_that_a_smooth_is_tested_for_change(baseline):
    res = fit("Surv(time, status) ~ tv(x, k=4) + cluster(id)", changing(), baseline=baseline)
    assert res.anova()["pvalue"]["tv(x, k=4)"] == res.smooth_terms["pvalue"].item()
    for table in (res.summary(), res.report(), res.smooth_terms, fm.compare([res])):
        text = " ".join(str(table).split())
        assert "no change with time" in text and "no effect at all" not in text


@pytest.mark.parametrize("baseline", ["weibull", "spline"])
def test_periods_on_a_parametric_baseline_equal_split_rows(baseline):
    rows, knots = changing(), {"knots": [0.3, 0.8]} if baseline == "spline" else {}
    split = split_at_events(rows, [0.5])
    res = fit(
        "Surv(time, status) ~ x + tv(z, cuts=[0.5]) + cluster(id)", rows, baseline=baseline, **knots
    )
    formula = "Surv(start, time, status) ~ x + z_early + z_late + cluster(id)"
    assert_same(res, fit(formula, split, baseline=baseline, **knots), rtol=1e-5)


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_the_restricted_likelihood_equals_that_of_split_rows(baseline):
    rows = changing().assign(x=lambda d: d["x"] - d["x"].mean())
    formula = "Surv(time, status) ~ tv(x, cuts=[0.5]) + cluster(id)"
    res = fit(formula, rows, baseline=baseline, reml=True)
    formula = "Surv(start, time, status) ~ I(x * (start == 0)) + I(x * (start > 0)) + cluster(id)"
    split = fit(formula, split_at_events(rows, [0.5]), baseline=baseline, reml=True)
    assert_same(res, split, rtol=1e-4)


def test_a_weibull_likelihood_equals_quadrature():
    rows = changing().head(60)
    res = fit(
        "Surv(time, status) ~ tv(x, np.sqrt)", rows, baseline="weibull", theta=0, cov_type="oim"
    )
    a, b = res.params[:2]
    shape = np.log(res.baseline_cumhaz([np.e]).iloc[0] / (rate := res.baseline_cumhaz([1]).iloc[0]))

    def hazard(t, x):
        return rate * shape * t ** (shape - 1) * np.exp(x * (a + b * np.sqrt(t)))

    llf = sum(
        row.status * np.log(hazard(row.time, row.x))
        - integrate.quad(hazard, 0, row.time, (row.x,))[0]
        for row in rows.itertuples()
    )
    assert res.llf == pytest.approx(llf, abs=2e-4)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("Surv(entry, time, status)", {"left_truncation": True}),
        ("Surv(entry, time, status)", {"left_truncation": True, "baseline": "gompertz"}),
        ("Surv(lower, upper, type='interval2')", {"baseline": "weibull"}),
    ],
)
def test_the_derivatives_equal_differences(response, options):
    rows = changing(clusters=25).assign(entry=lambda d: d["time"] * d["w"] / 8)
    rows["lower"] = np.floor(rows["time"] * 5) / 5
    rows["upper"] = np.where(rows["status"], rows["lower"] + 0.2, np.inf)
    rows = rows[(rows["lower"] > 0) | (rows["status"] == 1)]
    formula = f"{response} ~ tv(x, k=3) + tv(z, np.sqrt) + strata(site) + cluster(id)"
    with ignoring():
        found = fit(formula, rows, theta=0.5, maxiter=2, **options)._fit
    problem, rng = found.problem(""), np.random.default_rng(1)
    at = np.append(*problem.working_start())
    at += rng.normal(0, 0.05, len(at))
    point, directions = problem.objective.at(at), rng.normal(size=(len(at), 2))

    def along(step):
        moved = problem.objective.at(at + directions @ step)
        return np.append(moved.llf, moved.gradient())

    slopes = jacobian(along, np.zeros(2))
    np.testing.assert_allclose(point.gradient() @ directions, slopes[0], rtol=1e-5)
    product = np.transpose([point.information_times(each) for each in directions.T])
    np.testing.assert_allclose(product, -slopes[1:], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("width", "size"), [(1, 0.3), (1, 6.0), (3, 1.0)])
def test_the_risk_scores_are_accurate_in_every_entry(width, size):
    rng = np.random.default_rng(width)
    covariates, constant = rng.standard_t(4, (1500, width)) + 50, rng.normal(size=1500)
    effects = size / 3 * np.sin(np.linspace(0, 5, 700)[:, None] * np.arange(1, width + 1))
    by_row, by_time = factorise(constant, covariates, effects)
    exact = np.exp(constant[:, None] + covariates @ effects.T)
    np.testing.assert_allclose(by_row @ by_time.T, exact, rtol=1e-7)


def test_a_factor_equals_its_indicators_and_writing_it_again_changes_nothing():
    rows = changing().assign(
        b=lambda d: 1.0 * (d["arm"] == "b"), c=lambda d: 1.0 * (d["arm"] == "c")
    )
    res = fit("Surv(time, status) ~ arm + tv(arm, cuts=[0.5]) + cluster(id)", rows)
    assert res.params.index[0] == "arm[T.b]:t <= 0.5"
    assert_same(res, fit("Surv(time, status) ~ tv(arm, cuts=0.5) + cluster(id)", rows))
    assert_same(
        res, fit("Surv(time, status) ~ tv(b, cuts=[.5]) + tv(c, cuts=[.5]) + cluster(id)", rows)
    )
    effect = res.time_varying_effect("arm", [0.5, 0.6])
    np.testing.assert_allclose(effect[["coef", "se"]], np.c_[res.params, res.bse][:4])


def test_the_tests_equal_those_of_split_rows():
    rows = changing()
    res = fit("Surv(time, status) ~ z + tv(x, np.log) + cluster(id)", rows)
    split = fit("Surv(start, time, status) ~ z + x + x_log + cluster(id)", split_at_events(rows))
    found = res.test_proportional_hazards()
    assert list(found.index) == ["z", "GLOBAL"]
    np.testing.assert_allclose(
        found.loc["z"], split.test_proportional_hazards().loc["z"], rtol=1e-4
    )
    constant = fit("Surv(time, status) ~ z + x + cluster(id)", rows, method="mle")
    statistic = res.compare_lr_test(constant).statistic
    assert res.anova().loc["tv(x, np.log)", "statistic"] == pytest.approx(statistic, abs=1e-5)
    assert "tv(x)" in str(constant.test_proportional_hazards())
    with pytest.raises(ValueError, match="cannot be compared"):
        fit("Surv(time, status) ~ z + tv(x, cuts=[.3, .6]) + cluster(id)", rows).compare_lr_test(
            res
        )


def test_a_function_of_the_user_called_tv_wins():
    def tv(x):
        return 2 * x

    assert list(fit("Surv(time, status) ~ tv(x) + cluster(id)", changing()).params.index) == [
        "tv(x)",
        "theta",
    ]


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        (
            "tv(x, lambda t: np.log(t - 0.5))",
            {},
            r"tv\(x, lambda.* is not finite at the event time",
        ),
        ("tv(x, lambda t: 0 * t)", {}, "same value at every event time"),
        ("tv(x, lambda t: 1)", {}, "one number for each time"),
        ("tv(x, float)", {}, "must take an array"),
        ("tv(x, 3)", {}, "must be a function"),
        (
            "tv(x, cuts=[0.5, 90])",
            {},
            r"tv\(x, cuts=\[0.5, 90\]\) has no events in the period t > 90",
        ),
        ("tv(x, cuts=[1, 0.5])", {}, "rising times"),
        ("tv(x, cuts=z)", {}, "cannot use the data's columns"),
        ("tv(I(1 * (time < 0.5)), cuts=[0.6])", {}, "no events in the period t <= 0.6|t > 0.6"),
        ("tv(C(time < 0.5), cuts=[0.6])", {}, "t > 0.6 at the level True"),
        ("tv(x, k=2)", {}, "k must be"),
        ("tv(x, np.log, k=4)", {}, "is not possible"),
        ("tv(x):z", {}, "a term of its own"),
        ("tv(x) + tv(x, np.log)", {}, "Keep one"),
        ("tv(bs(x, 4))", {}, "one column of numbers"),
        ("tv(x, np.log)", {"method": "score"}, "Use method='mle'"),
    ],
)
def test_bad_input_is_refused_by_name(term, options, message):
    with pytest.raises(ValueError, match=message):
        fit(f"Surv(time, status) ~ {term} + cluster(id)", changing(), **options)


def test_accelerated_time_is_refused():
    with pytest.raises(ValueError, match="needs form='ph'"):
        fm.SharedFrailty.from_formula("Surv(time, status) ~ tv(x)", changing(), form="aft")


def test_a_covariate_far_from_zero_changes_nothing():
    rows = changing()
    near = fit("Surv(time, status) ~ tv(x) + cluster(id)", rows)
    far = fit("Surv(time, status) ~ tv(x) + cluster(id)", rows.assign(x=rows["x"] + 2000))
    pd.testing.assert_frame_equal(
        near.time_varying_effect("x"), far.time_varying_effect("x"), rtol=1e-5
    )
