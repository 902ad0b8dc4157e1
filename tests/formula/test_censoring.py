"""How left- and interval-censored responses and row weights are read, and what is refused."""

import io

import numpy as np
import pandas as pd
import pytest
from visit_support import SEEN, SMALL, model

import frailtymodels as fm

RIGHT = " ~ x + cluster(patient)"
DATA = SMALL[:45]


def intervals(response=SEEN, data=DATA):
    return model(response + RIGHT, data, baseline="weibull")._rows.intervals


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(lower=d.lower.mask(d.lower == 0), upper=d.upper.mask(d.status == 0)),
        lambda d: d.assign(upper=d.upper.mask(d.status == 0).astype("Float64")),
        lambda d: d.assign(upper=d.upper.astype(str).replace("inf", "Inf")),
        lambda d: d.assign(upper=d.upper.astype(str).replace("inf", "NA")),
        lambda d: pd.read_csv(io.StringIO(d.to_csv().replace("inf", "Inf"))),
        lambda d: d.assign(upper=pd.to_timedelta(d.upper.mask(d.status == 0), unit="D")),
    ],
)
def test_ways_to_hold_the_ends(change):
    np.testing.assert_allclose(intervals(data=change(DATA)), intervals(), rtol=1e-9)


def test_arrow_columns_and_differences_of_dates():
    pyarrow = pytest.importorskip("pyarrow")
    data = DATA.assign(upper=DATA.upper.mask(DATA.status == 0))
    np.testing.assert_array_equal(intervals(data=pyarrow.Table.from_pandas(data)), intervals())
    origin = pd.Timestamp("2020-01-01")
    dates = data.assign(
        origin=origin,
        **{k: origin + pd.to_timedelta(data[k], unit="D") for k in ("lower", "upper")},
    )
    response = "Surv(lower - origin, upper - origin, type='interval2')"
    np.testing.assert_allclose(intervals(response, dates), intervals(), rtol=1e-9)


def test_the_three_types_agree():
    code = np.select([DATA.status == 0, DATA.lower == 0], [0, 2], 3)
    coded = DATA.assign(code=code, first=DATA.lower.mask(code == 2, DATA.upper))
    coded["second"] = coded.upper.where(code == 3)
    found = intervals("Surv(first, second, code, type='interval')", coded)
    np.testing.assert_array_equal(found, intervals())
    found = intervals("Surv(exact, status, type='left')")
    np.testing.assert_array_equal(found, [DATA.exact * DATA.status, DATA.exact])


def test_rows_without_either_end_are_dropped_and_counted():
    data = DATA.copy()
    data.loc[[3, 7], ["lower", "upper"]] = np.nan
    with pytest.warns(fm.DataWarning, match=r"Dropped 2 of 45 rows.*the response: 2"):
        made = model(SEEN + RIGHT, data)
    assert made.baseline == "spline"
    assert len(made.endog) == 43


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("upper", 1.0, r"upper end is below the lower in 1 row \(index 3\)"),
        ("lower", -1.0, r"negative in 1 row \(index 3\)"),
        ("lower", np.inf, "lower end is infinite"),
        ("entry", 9.0, r"entry is not before the interval's end in 1 row \(index 3\)"),
        ("w", -1.0, r"row_weights is negative in 1 row \(index 3\)"),
    ],
)
def test_bad_rows_are_named(column, value, message):
    data = DATA.assign(entry=0.0)
    data.loc[3, column] = value
    with pytest.raises(ValueError, match=message):
        model("Surv(lower, upper, type='interval2', entry=entry)" + RIGHT, data, row_weights="w")


@pytest.mark.parametrize(
    ("response", "options", "fit", "message"),
    [
        (SEEN, {"form": "aft", "baseline": "gompertz"}, {}, "no accelerated form"),
        (SEEN, {"baseline": "nonparametric"}, {}, "needs the times of the events"),
        (SEEN, {"frailty": "posstab"}, {}, "positive stable frailty cannot"),
        (SEEN, {}, {"ties": "grouped"}, "give their own intervals"),
        ("Surv(time, status)", {"frailty": "pvf"}, {"ties": "grouped"}, "power variance"),
        ("Surv(time, status)", {"baseline": "weibull"}, {"ties": "grouped"}, "interval2"),
        ("Surv(time, status)", {"row_weights": "w"}, {"method": "score"}, "method='mle'"),
        ("Surv(time, time, time, type='interval')", {}, {}, "must be 0 .right-censored"),
        ("Surv(lower, upper, status, type='interval2')", {}, {}, "not supported"),
    ],
)
def test_refusals(response, options, fit, message):
    with pytest.raises(ValueError, match=message):
        model(response + RIGHT, SMALL, **options).fit(**fit)


def test_a_grid_must_be_coarse():
    made = model("Surv(time, status) ~ Z1 + cluster(family)", fm.simulate(501, rng=1))
    with pytest.raises(ValueError, match="1,002 distinct times"):
        made.fit(ties="grouped")
