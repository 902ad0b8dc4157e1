import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from support import DRS, assert_same_fit, fit, ignoring

import frailtymodels as fm


def halve(x):
    return x / 2


@pytest.mark.parametrize(
    "terms",
    [
        "C(disease)",
        "disease * age + I(sex == 2)",
        "disease:C(sex)",
        "age:disease + C(sex, Sum)",
        "C(disease, Treatment('PKD')) + np.log(age)",
        "C(disease, Poly, levels=['PKD', 'GN', 'AN', 'Other'])",
        "(age + sex + frail)**2",
        "bs(age, df=4):C(sex) + center(frail)",
        "cr(center(age), df=3, constraints='center') + standardize(halve(Q('frail')))",
        "1",
    ],
)
def test_design_is_patsys_in_fit_and_prediction(kidney, terms):
    expected = patsy.dmatrix(terms, kidney, return_type="dataframe").iloc[:, 1:]
    for ending in ("", " - 1"):
        model = fm.SharedFrailty.from_formula(
            f"Surv(time, status) ~ {terms} + cluster(id){ending}", kidney
        )
        assert model.exog_names == list(expected.columns)
        np.testing.assert_allclose(model.exog, expected, atol=1e-12)
    with ignoring():
        res = model.fit()
    np.testing.assert_allclose(
        res.predict(kidney[5:8]), (expected @ res.params.drop("theta"))[5:8], atol=1e-10
    )


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time,status)~treated+frailty(subject_id)",
        "Surv(time, status) ~ treated + (1 | subject_id)",
        "Surv(time, event=status) ~ 0 + cluster(subject_id) + treated",
        "Surv(time / 12, status == 1) ~ treated + cluster(subject_id.astype(str) + ')')",
        "Surv(time, status) ~ treated + cluster(subject_id // 10, subject_id % 10)",
        "Surv(time, status) ~ factor(treated) + cluster(C(subject_id))",
        "Surv(time, status) ~ outside + cluster(subject_id)",
        "Surv(time, status) ~ I(log(exp(treated))) + cluster(subject_id)",
    ],
)
def test_spellings_of_one_model(drs, res, formula):
    outside, log = drs.treated.to_numpy(), "the caller's log is not a function"  # noqa: F841
    assert_same_fit(fm.SharedFrailty.from_formula(formula, drs).fit(), res)


def test_spline_of_a_standardized_column(kidney):
    """patsy alone would hand SciPy long doubles here."""
    formula = "Surv(time, status) ~ sex + cr({}, df=3, constraints='center') + cluster(id)"
    first, second = (fit(formula.format(x), kidney) for x in ("standardize(age)", "age"))
    np.testing.assert_allclose(first.predict(kidney), second.predict(kidney), atol=1e-6)


def test_columns_may_be_named_like_the_special_terms(drs, res):
    data = drs.rename(columns={"subject_id": "cluster", "treated": "C"})
    assert_same_fit(fit("Surv(time, status) ~ C(C) + cluster(cluster)", data), res)


def test_offset_takes_a_coefficients_place(drs):
    full = fit(DRS + " + age_at_onset", drs, method="mle")
    drs["known"] = full.params["age_at_onset"] * drs.age_at_onset / 2
    held = fit(DRS + " + offset(known) + offset(known * 1)", drs, method="mle")
    np.testing.assert_allclose(held.params, full.params.drop("age_at_onset"), 1e-7)
    np.testing.assert_allclose(held.baseline_cumhaz(), full.baseline_cumhaz(), 1e-6)
    np.testing.assert_allclose(
        held.predict_survival(drs, [20]), full.predict_survival(drs, [20]), 1e-6
    )


def test_several_strata_variables_combine(drs):
    expected = fit(DRS + " + strata(eye + laser_type)", drs)
    for terms in ("strata(eye, laser_type)", "strata(eye) + strata(laser_type)"):
        res = fit(f"{DRS} + {terms}", drs)
        assert_same_fit(res, expected)
        np.testing.assert_allclose(
            res.predict_survival(drs[:9], [20]), expected.predict_survival(drs[:9], [20])
        )
        assert len(res.baseline_table([20])) == 4


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("agee + cluster(id)", "no column 'agee'. Did you mean 'age'"),
        ("Q('Age') + cluster(id)", "Did you mean 'age'"),
        ("age + cluster(type)", "no column 'type'"),
        ("ph.ecog + cluster(id)", "no column 'ph.ecog'"),
        ("pspline(age) + cluster(id)", r"calls pspline\(\)"),
        ("age^2 + cluster(id)", r"I\(age\*\*2\)"),
        ("I(age^2) + cluster(id)", r"write I\(age\*\*2\)"),
        ("age**2 + cluster(id)", r"I\(age\*\*2\)"),
        (". + cluster(id)", "Name them"),
        ("theta + cluster(id)", r'Q\("theta"\)'),
        ("cluster(id) + cluster(disease)", r"cluster\(id, disease\)"),
        ("(age | id)", "Random slopes"),
        ("(1 + age | id)", "Random slopes"),
        ("(1 | disease/id)", r"MixedFrailty.*cluster\(disease, id\)"),
        ("cluster(id):age", "Random slopes"),
        ("age + strata(sex):offset(age) + cluster(id)", "whole product"),
        ("sex + strata(sex) + cluster(id)", "constant within each stratum"),
        ("frailty(id, distribution='gaussian')", "frailty='lognormal'"),
        ("frailty.gaussian(id)", "frailty='lognormal'"),
        ("as.factor(sex) + cluster(id)", r"Write C\(x\)"),
        ("`my age` + cluster(id)", r'Q\("my age"\)'),
        ("age + (cluster(id)", "cannot be read"),
        ("np.log(age - 20) + cluster(id)", "is NaN in"),
        ("np.log(disease) + cluster(id)", "Column 'disease' holds text"),
        ("I(3) + cluster(id)", "one value for each"),
        ("C(disease, Treatment('x')) + cluster(id)", "cannot be coded"),
    ],
)
def test_bad_formulas_say_what_to_write(kidney, right, message):
    with pytest.raises(ValueError, match=message):
        fit(f"Surv(time, status) ~ {right}", kidney.assign(theta=kidney.age))


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("time", "must be Surv"),
        ("", "must be Surv"),
        ("Surv(time)", r"Write Surv\(time, status\)"),
        ("Surv(time, status, type='mstate')", "type must be one of"),
        ("Surv(time, time, status)", "start must come before stop"),
        ("Surv(status, time)", "The status 'time' holds"),
    ],
)
def test_bad_responses(kidney, left, message):
    with pytest.raises(ValueError, match=message):
        fit(f"{left} ~ age + cluster(id)", kidney)


@pytest.mark.parametrize(
    "term", ["I(age - age.mean())", "I(age > np.median(age))", "pd.qcut(age, 2)"]
)
def test_terms_that_depend_on_other_rows_are_refused_at_prediction(kidney, term):
    res = fit(f"Surv(time, status) ~ sex + {term} + cluster(id)", kidney)
    assert isinstance(res.predict(), pd.Series)
    with pytest.raises(ValueError, match="depends on the other rows"):
        res.predict(kidney[:4])


@pytest.mark.parametrize(
    "terms",
    [
        "offset((age_at_onset - age_at_onset.mean()) / 50) + cluster(subject_id)",
        "strata(age_at_onset > age_at_onset.median()) + cluster(subject_id)",
        "cluster(pd.factorize(subject_id)[0])",
    ],
)
def test_special_terms_that_depend_on_other_rows_are_refused_too(drs, terms):
    res = fit(f"Surv(time, status) ~ treated + {terms}", drs)
    for results in (res, pickle.loads(pickle.dumps(res))):
        assert results.predict_survival(times=[20], kind="cluster").shape == (1, 394)
        with pytest.raises(ValueError, match="depends on the other rows"):
            results.predict_survival(drs[2:4], [20], "cluster")
