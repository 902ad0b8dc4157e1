"""Frames as users have them give the clean frame's result, or a message that names the cause."""

import datetime
import io
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import DRS, assert_same_fit, dataset, fit, ignoring

import frailtymodels as fm

FULL = "Surv(time, status) ~ treated + age_at_onset + laser_type + cluster(subject_id)"
ORIGIN = pd.Timestamp("2001-02-03")


def as_polars(frame):
    return pl.from_dict(
        {name: [None if pd.isna(v) else v for v in c] for name, c in frame.items()}, strict=False
    )


def with_laser(frame, column):
    return pa.Table.from_pandas(frame.drop(columns="laser_type")).append_column(
        "laser_type", column
    )


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "boolean": lambda d: d.astype({"status": "boolean"}),
    "float32": lambda d: d.astype({"age_at_onset": "float32", "treated": "float32"}),
    "sparse": lambda d: d.astype({"treated": "Sparse[float]"}),
    "decimal": lambda d: d.assign(time=[Decimal(str(t)) for t in d.time]),
    "unused levels": lambda d: d.astype(
        {
            "laser_type": pd.CategoricalDtype(["a", "argon", "xenon", "z"]),
            "subject_id": "category",
            "status": "category",
        }
    ),
    "polars": as_polars,
    "polars lazy": lambda d: as_polars(d).lazy(),
    "polars categories": lambda d: as_polars(d).cast({"laser_type": pl.Categorical}),
    "polars enum": lambda d: as_polars(d).cast({"laser_type": pl.Enum(["a", "argon", "xenon"])}),
    "arrow": lambda d: pa.Table.from_pandas(d),
    "arrow categories": lambda d: pa.Table.from_pandas(d.astype({"laser_type": "category"})),
    "polars Int128": lambda d: as_polars(d).cast({"subject_id": pl.Int128, "treated": pl.Int128}),
    "arrow batch": lambda d: pa.RecordBatch.from_pandas(d),
    "arrow string view": lambda d: with_laser(
        d, pa.array(list(d.laser_type), pa.string_view(), from_pandas=True)
    ),
    "arrow dictionary": lambda d: with_laser(d, pa.array(d.laser_type).dictionary_encode()),
    "pandas string view": lambda d: FORMS["arrow string view"](d).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "pandas dictionary": lambda d: FORMS["arrow dictionary"](d).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "polars series": lambda d: as_polars(d).to_dict(),
    "masked": lambda d: {n: np.ma.array(c.to_numpy(), mask=c.isna()) for n, c in d.items()},
    "dict": lambda d: {name: c.to_numpy() for name, c in d.items()},
    "records": lambda d: d.to_records(),
    "duplicated index": lambda d: d.set_axis(np.arange(len(d)) % 5),
    "multi-level index": lambda d: d.set_index(["eye", "diabetes_type"]),
    "text labels": lambda d: d.assign(subject_id="p" + d.subject_id.astype(str)),
    "float labels": lambda d: d.assign(subject_id=-d.subject_id / 7),
    "date labels": lambda d: d.assign(subject_id=ORIGIN + pd.to_timedelta(d.subject_id, "D")),
    "mixed labels": lambda d: d.assign(subject_id=[i if i % 2 else f"p{i}" for i in d.subject_id]),
    "status 1/2": lambda d: d.assign(status=d.status + 1),
    "timedelta": lambda d: d.assign(time=pd.to_timedelta((d.time * 2400).round(), "h") / 100),
    "noisy times": lambda d: d.assign(time=(d.time + d.subject_id / 10) - d.subject_id / 10),
}


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_fit_and_predictions(drs, form, gaps):
    if gaps:
        for row, name in enumerate(["status", "treated", "age_at_onset", "laser_type"]):
            drs[name] = drs[name].mask(drs.index == 7 * row)
    clean, given = fit(FULL, drs.dropna()), FORMS[form](drs)
    with (
        pytest.warns(fm.DataWarning, match="Dropped 4 of 394")
        if gaps
        else ignoring(fm.BoundaryWarning)
    ):
        res = fit(FULL, given)
    assert_same_fit(res, clean)
    assert res.params.index.equals(clean.params.index)
    predicted = res.predict_survival(given, [20], "cluster")
    np.testing.assert_allclose(predicted, clean.predict_survival(drs, [20], "cluster"), 1e-7)
    assert predicted.isna().to_numpy().sum() == 3 * gaps


def test_frame_is_never_changed_and_later_edits_do_not_reach_the_fit(drs):
    def spoil(x):
        x[:] = x * 2
        return x

    before = drs.copy()
    res = fit("Surv(time, status) ~ spoil(treated) + cluster(subject_id)", drs)
    pd.testing.assert_frame_equal(drs, before)
    residuals, table = res.resid_martingale, res.baseline_table([20])
    drs.loc[:, ["time", "status"]] = 1
    pd.testing.assert_series_equal(res.resid_martingale, residuals)
    pd.testing.assert_frame_equal(res.baseline_table([20]), table)


def test_small_integers_do_not_overflow(drs):
    formula = "Surv(time, status) ~ I(age_at_onset**2) + cluster(subject_id)"
    assert_same_fit(fit(formula, drs.astype({"age_at_onset": "int8"})), fit(formula, drs))


@pytest.mark.parametrize(
    "convert", [lambda c: c, lambda c: c.dt.date, lambda c: c.dt.tz_localize("UTC")]
)
def test_difference_of_dates_is_in_days(drs, convert):
    drs["days"] = (drs.time * 100).round()
    start = ORIGIN + pd.to_timedelta(drs.subject_id, "D")
    drs["start"], drs["end"] = convert(start), convert(start + pd.to_timedelta(drs.days, "D"))
    res, clean = (fit(DRS.replace("(time", f"({time}"), drs) for time in ("end - start", "days"))
    pd.testing.assert_series_equal(res.baseline_cumhaz(), clean.baseline_cumhaz())
    assert res.baseline_cumhaz([datetime.timedelta(500)]).equals(clean.baseline_cumhaz([500]))
    assert "Time is in days" in str(res.summary())
    with pytest.raises(ValueError, match="'end' holds dates"):
        fit(DRS.replace("(time", "(end"), drs)


def test_awkward_names(drs, res):
    data = drs.rename(
        columns={"time": "follow up", "treated": "traite\u0301", "subject_id": "pat.id"}
    )
    assert_same_fit(fit('Surv(Q("follow up"), status) ~ traité + cluster(pat.id)', data), res)


def test_only_used_columns_drop_rows(drs):
    drs["unused"], drs["subject_id"] = np.nan, drs.subject_id.astype(str)
    drs.loc[[0, 1], "subject_id"] = [None, " "]
    with pytest.warns(fm.DataWarning, match=r"Dropped 2 of 394 .*subject_id: 2") as caught:
        res = fit(DRS, drs)
    assert len(caught) == 1 and caught[0].filename.endswith("support.py")
    assert res.resid_martingale.index.equals(drs.index[2:])
    with pytest.raises(ValueError, match=r"subject_id: 2\) in 2 rows \(index 0, 1\)"):
        fit(DRS, drs, missing="raise")


def test_subset(drs):
    drs = drs.assign(g=pd.Categorical(np.array(list("abc"))[drs.subject_id % 3])).set_axis(
        drs.index * 2
    )
    keep, formula = drs.g != "a", DRS + " + g"
    expected = fit(formula, drs[keep].astype({"g": str}))
    for subset in (keep, keep[::-1], keep.to_numpy(), keep.tolist(), drs.index[keep]):
        assert_same_fit(fit(formula, drs, subset=subset), expected)
    with pytest.raises(ValueError, match="make it boolean"):
        fit(formula, drs, subset=keep.astype(int))


def test_all_ones_are_events_unless_the_column_is_coded_1_2(drs):
    with ignoring(fm.BoundaryWarning):
        assert fit(DRS, drs.assign(status=1)).n_events == 394
    with pytest.raises(ValueError, match="no events"):
        fit(DRS, drs.assign(status=drs.status + 1), subset=drs.status == 0)


def test_weights_by_column_and_by_label(drs):
    drs["w"] = 1 + drs.subject_id % 3
    by_label = drs.groupby("subject_id").w.first()[::-1]
    assert_same_fit(fit(DRS, drs, weights=by_label), fit(DRS, drs, weights="w"))
    for weights, message in [
        ("treated", "constant within each"),
        (by_label.iloc[1:], "no value for the clusters 1749"),
        (by_label - 1, "above 0"),
        (by_label * np.inf, "infinite"),
        (drs.w, "rows' index"),
        ("weight", "no column 'weight'"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(DRS, drs, weights=weights)


def spoiled(column, value, row=5):
    values = (
        dataset("drs")[column].astype(object if isinstance(value, str | list) else float).copy()
    )
    values.at[row] = value
    return {column: values}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (spoiled("time", -1), r"'time' is negative in 1 row \(index 5\)"),
        (spoiled("time", np.inf), "'time' is infinite"),
        (spoiled("time", "n/a"), "'time' must be numbers.*'n/a'"),
        (spoiled("status", 2), r"Surv\(time, status == 1\)"),
        (spoiled("status", 0.5), "'status' holds"),
        ({"status": "dead"}, r"Surv\(time, status == 'dead'\)"),
        ({"status": 0}, "no events"),
        ({"subject_id": 1}, "only one cluster"),
        (spoiled("subject_id", [1, 2]), "'subject_id' holds lists"),
        ({"treated": 3}, "'treated' is constant"),
        ({"laser_type": "argon"}, "laser_type is constant"),
        ({"age_at_onset": lambda d: 5 - 2 * d.treated}, "'treated', 'age_at_onset' are collinear"),
        (spoiled("age_at_onset", np.inf), "age_at_onset is infinite"),
        (spoiled("age_at_onset", "."), r"age_at_onset looks like numbers.*'\.'"),
        ({"age_at_onset": lambda d: d.age_at_onset.astype(str) + ",5"}, "decimal=','"),
        ({"age_at_onset": lambda d: d.age_at_onset.astype(str)}, "to_numeric"),
        ({"age_at_onset": ORIGIN}, "age_at_onset holds dates"),
        ({"time": "2001-02-03"}, "to_datetime"),
        ({"age_at_onset": np.nan}, "Every row has a missing value"),
        ({"laser_type": lambda d: "P" + d.subject_id.astype(str)}, "laser_type has 197 levels"),
    ],
)
def test_bad_columns_are_named(drs, changes, message):
    with pytest.raises(ValueError, match=message):
        fit(FULL, drs.assign(**changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {
                "subject_id": lambda d: (
                    d.eye.map({"left": "p", "right": "P"}) + d.subject_id.astype(str)
                )
            },
            "only by case",
        ),
        (spoiled("subject_id", "16"), "16 and '16'"),
        (spoiled("subject_id", "."), "na_values"),
        *(
            (spoiled("laser_type", text), "differ only")
            for text in ("xenon.", "\uff58enon", "<b>xenon</b>", "xe\nnon")
        ),
        (spoiled("laser_type", "xenon "), "only by case, spaces"),
        (spoiled("treated", "."), r"treated looks like numbers.*'\.'"),
        ({"subject_id": lambda d: 1e17 + 64.0 * d.subject_id}, "too long to be exact"),
    ],
)
def test_doubtful_columns_warn(drs, changes, message):
    with pytest.warns(fm.DataWarning) as caught:
        fm.SharedFrailty.from_formula(FULL, drs.assign(**changes))
    assert re.search(message, str(caught[0].message))


def test_unsplit_file_is_recognised(drs):
    with pytest.raises(ValueError, match="separator"):
        fit(DRS, pd.read_csv(io.StringIO(drs.to_csv(sep=";", index=False))))


def test_too_many_columns_are_refused_before_they_are_built():
    data = fm.simulate(20_000, rng=1).assign(a=lambda d: d.family % 90, b=lambda d: d.family % 89)
    for terms in ("C(family)", "C(a):C(b)"):
        with pytest.raises(ValueError, match="1,000 coefficients"):
            fit(f"Surv(time, status) ~ {terms} + cluster(family)", data)


def test_arrays(drs, res):
    named = fm.SharedFrailty(
        drs.time, drs[["treated"]], status=drs.status, groups=drs.subject_id
    ).fit()
    bare = fm.SharedFrailty(
        *(drs[c].to_numpy() for c in ("time", "treated", "status", "subject_id"))
    ).fit()
    assert list(named.params.index) == ["treated", "theta"] and list(bare.params.index) == [
        "x1",
        "theta",
    ]
    for other, new in ((named, drs.head(2)), (bare, np.array([[0], [1]]))):
        assert_same_fit(other, res)
        np.testing.assert_allclose(
            other.predict_survival(new, [20]), res.predict_survival(drs.head(2), [20])
        )
    with pytest.raises(ValueError, match="differ in length"):
        fm.SharedFrailty(drs.time, drs.treated[:5], drs.status, drs.subject_id)
    with pytest.raises(ValueError, match="groups is required"):
        fm.SharedFrailty(drs.time, drs.treated, drs.status)
    with pytest.raises(ValueError, match="'eye' must be numbers"):
        fm.SharedFrailty(drs.time, drs[["eye"]], drs.status, drs.subject_id)
