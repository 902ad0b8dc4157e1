"""Interactions with strata, the outcome among the covariates, transforms, and limits."""

import itertools

import numpy as np
import pandas as pd
import patsy
import pytest
from support import assert_same_fit, fit

import frailtymodels as fm


def model(right, data, left="time, status"):
    return fm.SharedFrailty.from_formula(f"Surv({left}) ~ {right} + cluster(subject_id)", data)


@pytest.mark.parametrize(
    "right", ["treated * strata(laser_type)", "treated * laser_type + strata(laser_type)"]
)
def test_an_effect_in_each_stratum_matches_r(drs, right):
    res = model(right, drs).fit("mle", ties="efron")
    np.testing.assert_allclose(res.params, [-0.92087, 0.02400, 0.8188], atol=1e-4)  # coxph
    assert ("strata absorb 'laser_type'" in str(res.summary())) == ("+" in right)
    second = drs.laser_type == max(drs.laser_type)
    by_hand = model(
        "treated + both + strata(laser_type)", drs := drs.assign(both=drs.treated * second)
    )
    new = drs.groupby(["laser_type", "treated"]).head(1)
    np.testing.assert_allclose(
        res.predict_survival(new, [20], alpha=0.05),
        by_hand.fit("mle", ties="efron").predict_survival(new, [20], alpha=0.05),
    )
    assert len(res.wald_test_terms().table) == 2


@pytest.mark.parametrize(
    "right",
    [
        "g:strata(s)",
        "strata(s):g",
        "g * strata(s)",
        "g:C(s) + strata(s)",
        "C(s):g + strata(s)",
        "g + g:s + strata(s)",
        "g * s + strata(s)",
    ],
)
def test_a_factor_in_each_stratum(drs, right):
    data = drs.assign(g=np.array(["a", "b", "c"])[np.arange(len(drs)) % 3], s=drs.subject_id % 2)
    cells = " + ".join(f"I(1 * (g == '{g}') * (s == {s}))" for g in "bc" for s in (0, 1))
    res, by_hand = (model(r, data).fit("mle") for r in (right, cells + " + strata(s)"))
    assert res.df_model == 4 and res.llf == pytest.approx(by_hand.llf)
    np.testing.assert_allclose(*(r.predict_survival(data[:9], [20]) for r in (res, by_hand)), 1e-6)


def test_an_effect_in_each_combination_of_strata(drs):
    joined = drs.assign(s=drs.eye + drs.laser_type)
    res, by_hand = (
        model(f"treated:strata({s})", joined).fit("mle") for s in ("eye, laser_type", "s")
    )
    assert_same_fit(res, by_hand)
    np.testing.assert_allclose(*(r.predict_survival(joined[:3], [20]) for r in (res, by_hand)))
    crossed = model("treated * strata(eye) * strata(laser_type)", drs).fit("mle")
    assert crossed.llf == pytest.approx(res.llf)


@pytest.fixture
def timed(drs):
    origin = pd.Timestamp("2000-01-01") + pd.to_timedelta(drs.subject_id, "D")
    return drs.assign(
        years=(drs.time / 12).round(2),
        origin=origin,
        end=origin + pd.to_timedelta(drs.time, "D"),
        exit=drs.age_at_onset + drs.time,
    )


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("time", "treated + treated:time"),
        ("time / 12", "I(treated * np.log(time))"),
        ("time", "treated:years"),
        ("time", "I(exit - age_at_onset)"),
        ("time", "treated + offset(np.log(time))"),
        ("time", "treated + strata(time > 20)"),
        ("end - origin", "I(end.dt.year)"),
        ("age_at_onset, age_at_onset + time", "treated:time"),
        ("age_at_onset, exit", "time"),
    ],
)
def test_the_outcome_among_the_covariates_warns(timed, left, right):
    with pytest.warns(fm.DataWarning, match=r"computed from the event time.*fm\.split"):
        model(right, timed, left + ", status")


def test_the_summary_repeats_that_warning(drs):
    with pytest.warns(fm.DataWarning, match="event time"):
        made = model("treated + treated:time", drs)
    assert "Warning: 'time' is computed from the event time" in str(
        made.fit("mle", theta=1).summary()
    )


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("end - origin", "I(origin.dt.year)"),
        ("exit - age_at_onset", "age_at_onset"),
        ("age_at_onset, age_at_onset + time", "treated:np.log(age_at_onset)"),
    ],
)
def test_a_function_of_the_start_is_fine(timed, left, right):
    assert len(model(right, timed, left + ", status").exog_names) == 1


def test_the_stop_is_fine_in_rows_split_at_every_event(drs):
    cuts = np.unique(drs.time[:40][drs.status[:40] == 1])
    rows = [
        (row.subject_id, row.treated, start, stop, row.status * (stop == row.time))
        for row in drs[:40].itertuples()
        for start, stop in itertools.pairwise([0, *cuts[cuts < row.time], row.time])
    ]
    data = pd.DataFrame(rows, columns=["subject_id", "treated", "start", "stop", "status"])
    assert model("treated:np.log(stop)", data, "start, stop, status").exog.shape == (len(data), 1)


@pytest.mark.parametrize(
    "term",
    [
        "bs(age, 5)",
        "bs(age, df=4, degree=1, lower_bound=0, upper_bound=80)",
        "bs(age, knots=[40, 30])",
        "bs(standardize(age), df=3)",
        "cr(age, df=4, constraints='center')",
        "cr(age, df=3, lower_bound=20, upper_bound=60, constraints='center')",
        "cr(age, knots=[30, 50], constraints=np.ones(4))",
        "cc(age, df=3, constraints='center')",
        "te(cr(age, df=3), cc(id, df=2), constraints='center')",
        "center(bs(age, df=3))",
        "standardize(age, ddof=1)",
        "scale(age, False)",
        "scale(age, rescale=False)",
    ],
)
def test_transforms_match_patsy(kidney, term):
    made = fm.SharedFrailty.from_formula(f"Surv(time, status) ~ {term} + cluster(id)", kidney)
    theirs = patsy.dmatrix(
        term.replace("standardize(age)", "standardize(age).astype(float)"), kidney
    )
    np.testing.assert_allclose(made.exog, theirs[:, 1:], atol=1e-12)
    np.testing.assert_allclose(made._schema.read(kidney[5:9]).exog, theirs[5:9, 1:], atol=1e-12)


def test_a_spline_names_its_range(kidney):
    res = fit("Surv(time, status) ~ bs(age, df=3) + cluster(id)", kidney, theta=0.5)
    with pytest.raises(ValueError, match=r"age runs from 5 to 30.*from 10 to 69.*lower_bound="):
        res.predict({"age": [5, 30]})


@pytest.mark.parametrize(
    "right",
    [
        "(" + " + ".join(f"I(treated + {k})" for k in range(30)) + ")**30",
        " * ".join(f"I(treated + {k})" for k in range(30)),
        ":".join(f"C(treated + {k})" for k in range(30)),
        "np.outer(treated, np.ones(2000))",
        "bs(age_at_onset, df=100000)",
        "bs(age_at_onset, knots=np.linspace(2, 50, 100000))",
        "cr(age_at_onset, df=100000)",
        "cc(age_at_onset, df=100000)",
        "te(" + "cr(age_at_onset, df=20), " * 8 + ")",
    ],
    ids=range(9),
)
def test_too_many_coefficients_are_refused_before_they_are_made(drs, right):
    with pytest.raises(ValueError, match="1,000 coefficients"):
        model(right, drs)


def test_products_of_splines_are_refused_before_either_is_evaluated(drs):
    # Evaluating these would fail in another way: eye is text.
    with pytest.raises(ValueError, match="811,800 coefficients"):
        model("bs(eye, df=900) * cr(eye, 900)", drs)
