"""Masks, Arrow's and polars' columns, and reference levels."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import DRS, assert_same_fit, fit

import frailtymodels as fm


@pytest.mark.parametrize("name", ["time", "status", "treated", "subject_id", "eye"])
@pytest.mark.parametrize("structured", [False, True])
def test_a_mask_means_missing(drs, name, structured):
    data = np.ma.array(drs.to_records(index=False, column_dtypes={"eye": "U5"}).view(np.ndarray))
    data[name][:3] = np.ma.masked
    with pytest.warns(fm.DataWarning, match="Dropped 3 of"):
        res = fit(DRS + " + eye", data if structured else {n: data[n] for n in drs})
    assert_same_fit(res, fit(DRS + " + eye", drs[3:]))


def test_a_mask_that_a_term_makes_is_not_lost(drs, res):
    for term in ("np.ma.log(treated.values)", "np.ma.log(np.c_[treated, age_at_onset])"):
        with pytest.raises(ValueError, match="is NaN in 197 rows"):
            fit(f"{DRS} + {term}", drs)
    with pytest.raises(ValueError, match="NaN"):
        res.baseline_cumhaz(np.ma.array([1, 2], mask=[0, 1]))


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("in_pandas", [False, True])
def test_only_an_ordered_dictionary_sets_the_reference(drs, ordered, in_pandas):
    codes = (drs.eye == "left").to_numpy(np.int8)
    side = pa.DictionaryArray.from_arrays(codes, ["right", "left"], ordered=ordered)
    data = pa.Table.from_pandas(drs).append_column("side", side)
    data = data.to_pandas(types_mapper=pd.ArrowDtype) if in_pandas else data
    res, sign = fit(DRS + " + side", data, method="mle"), -1 if ordered else 1
    expected = sign * fit(DRS + " + eye", drs, method="mle").params["eye[T.right]"]
    assert res.params["side[T.left]" if ordered else "side[T.right]"] == pytest.approx(expected)


@pytest.mark.parametrize("column", [pl.Series, pa.array, lambda values: pa.chunked_array([values])])
def test_lone_columns_of_other_libraries(drs, column):
    drs = drs.assign(w=1.0 + drs.subject_id % 2, adult=drs.age_at_onset > 10)
    c = {name: column(drs[name].tolist()) for name in drs}
    arrays = c["time"], c["treated"], c["status"], c["subject_id"]
    res = fm.SharedFrailty(*arrays, strata=c["eye"], weights=c["w"]).fit()
    assert_same_fit(res, fit(DRS + " + strata(eye)", drs, weights="w"))
    np.testing.assert_allclose(res.predict(column([0, 1])), [0, res.params.iloc[0]])
    assert res.baseline_cumhaz(column([10.0])).equals(res.baseline_cumhaz([10.0]))
    outside = c["treated"]  # noqa: F841
    assert_same_fit(
        fit("Surv(time, status) ~ outside + cluster(subject_id)", drs, subset=c["adult"]),
        fit(DRS, drs[drs.adult]),
    )


def test_a_stream_of_batches(drs, res):
    assert_same_fit(fit(DRS, pa.Table.from_pandas(drs).to_reader(100)), res)


@pytest.fixture
def doses(drs):
    dose = np.array([0, 2, 5])[np.arange(len(drs)) % 3]
    arm = pd.Categorical.from_codes(np.arange(len(drs)) % 3 + 1, ["none", "low", "mid", "high"])
    return drs.assign(dose=dose, arm=arm)


@pytest.mark.parametrize(
    "term",
    [
        "C(dose, Treatment(1))",
        "C(dose, Treatment(reference=-1))",
        "C(dose, Sum(1))",
        "C(dose, levels=[1, 0, 2, 5])",
        "factor(dose, [1, 0, 2, 5])",
        "C(dose, Sum, levels=[0, 2, 5, 7])",
        "C(dose, Poly, levels=[0, 1, 2, 5])",
        "C(arm, Treatment('none'))",
        "C(arm, Treatment(0))",
    ],
)
def test_an_absent_reference_is_refused(doses, term):
    with pytest.raises(ValueError, match=r"no row in use has the .*levels present are"):
        fit(f"{DRS} + {term}", doses)


@pytest.mark.parametrize(
    ("term", "others"),
    [
        ("C(dose, Treatment(2))", ["0", "5"]),
        ("C(dose, levels=[5, 1, 0, 2])", ["0", "2"]),
        ("C(dose, Treatment(2), levels=[1, 5, 0, 2])", ["5", "0"]),
        ("C(arm, Treatment(1))", ["mid", "high"]),
        ("C(arm, Treatment(-1))", ["low", "mid"]),
    ],
)
def test_a_present_reference_is_kept(doses, term, others):
    names = fm.SharedFrailty.from_formula(f"{DRS} + {term}", doses).exog_names
    assert [name.split("[T.")[1][:-1] for name in names[:2]] == others


def test_a_masked_matrix(drs):
    x = np.ma.array(drs[["treated", "age_at_onset"]].to_numpy())
    x[:2, 1] = np.ma.masked
    with pytest.warns(fm.DataWarning, match="Dropped 2 of"):
        res = fm.SharedFrailty(drs.time, x, drs.status, drs.subject_id).fit()
    with pytest.warns(fm.DataWarning, match="Dropped 2 of"):
        assert_same_fit(res, fit("Surv(time, status) ~ x + cluster(subject_id)", drs))
    assert_same_fit(res, fit(DRS + " + age_at_onset", drs[2:]))
    assert res.predict(x[:3]).isna().tolist() == [True, True, False]
