"""Loaded and copied results predict what the originals did, or saving says what is not kept."""

import collections
import copy
import datetime
import enum
import functools
import io
import pickle
import subprocess
import sys
from decimal import Decimal

import joblib
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import DRS, dataset, fit, ignoring

import frailtymodels as fm
from frailtymodels._utils import _plain

NAMES = {
    "pd": pd,
    "spline": patsy.bs,
    "expit": special.expit,
    "norm": stats.norm,
    "order": pd.CategoricalDtype(["PKD", "GN", "Other", "AN"], ordered=True),
    "scores": {"PKD": 1, "GN": 2.5, "Other": 0, "AN": -1},
    "table": pd.Series([1, 2.5, 0, -1], ["PKD", "GN", "Other", "AN"]),
    "frame": pd.DataFrame({"score": [1, 2.5, 0, -1]}, ["PKD", "GN", "Other", "AN"]),
    "bins": pd.interval_range(0, 80, 2),
    "origin": pd.Timestamp("2020-01-01 03:00", tz=tz.tzoffset(None, 3600)),
    "narrow": np.dtype("int16"),
    "coding": patsy.Treatment("PKD"),
    "trend": patsy.ContrastMatrix([[0], [1], [2], [4]], ["[trend]"]),
    "half": Decimal("0.5"),
}
AGE = [
    "age",
    "center(age)",
    "standardize(np.log(age))",
    "spline(age, df=2, degree=1)",
    "cr(age, df=2, constraints='center')",
    "expit(age / 30)",
    "I(norm.cdf(age / 50))",
    "pd.cut(age, bins)",
    "I((age / 7).astype(narrow) * float(half))",
    "I((when - origin).dt.days + origin.hour)",
]
DISEASE = [
    "disease",
    "C(disease, Sum)",
    "C(disease, coding)",
    "C(disease, trend)",
    "C(disease, Treatment('GN'))",
    "I(disease.astype(order).cat.codes)",
    "I(disease.map(scores))",
    "I(disease.map(table))",
    "I(disease.map(frame.score))",
]
DAYS = pd.date_range("2021-03-01", periods=76, tz="UTC")
Pair = collections.namedtuple("Pair", "ward bed")
LABELS = [
    pd.RangeIndex(5, 157, 2, name="row"),
    pd.Index([f"r{k}" for k in range(76)]),
    pd.Index([k if k % 2 else f"r{k}" for k in range(76)]),
    pd.Index(np.arange(76) + 2**60, "UInt64"),
    pd.Index([Pair(k % 5, k) for k in range(76)], tupleize_cols=False),
    pd.Index(DAYS.date),
    pd.CategoricalIndex([f"c{k}" for k in range(76)], ordered=True),
    pd.period_range("2020-01", periods=76, freq="M"),
    pd.interval_range(0, 76),
    pd.to_timedelta(np.arange(76), "h"),
    DAYS.tz_localize(None),
    *map(DAYS.tz_convert, [tz.tzutc(), tz.tzoffset("x", -5400), tz.gettz("Europe/Paris")]),
    *map(DAYS.tz_convert, [tz.tzstr("EST5EDT"), tz.tzlocal(), "Asia/Kolkata"]),
]
INDEXES = [*LABELS, pd.Index(np.arange(76) % 4), pd.MultiIndex.from_arrays([LABELS[11], LABELS[1]])]


def reloaded(res, namespace=None, **options):
    res.save(file := io.BytesIO(), **options)
    return fm.load(io.BytesIO(file.getvalue()), namespace)


@settings(max_examples=50)
@given(
    terms=st.tuples(
        st.sampled_from(AGE),
        st.sampled_from(DISEASE),
        st.sampled_from(["sex", "strata(sex)", "offset(sex / 4)", "u * strata(sex)", "u:C(sex)"]),
    ),
    index=st.sampled_from(INDEXES),
    labels=st.sampled_from(LABELS),
    form=st.sampled_from(["pandas", "pandas", "nullable", "polars", "arrow"]),
    baseline=st.sampled_from(["nonparametric", "weibull"]),
    frailty=st.sampled_from(["gamma", "invgauss"]),
    seed=st.integers(0, 99),
)
def test_any_fit_survives(terms, index, labels, form, baseline, frailty, seed):
    rng = np.random.default_rng(seed)
    data = dataset("kidney").iloc[rng.permutation(76)].assign(u=rng.normal(size=76))
    data["when"] = DAYS[data.age.to_numpy()]
    if form in ("polars", "arrow"):
        data = pa.Table.from_pandas(data, preserve_index=False)
        data = pl.from_arrow(data) if form == "polars" else data
    else:
        data = data.convert_dtypes() if form == "nullable" else data
        data = data.assign(id=labels[data.id.to_numpy(int)]).set_axis(index)
    formula = f"Surv(time, status) ~ {' + '.join(terms)} + cluster(id)"
    options = {"baseline": baseline, "frailty": frailty, "eval_env": NAMES}
    with ignoring():
        res = fm.SharedFrailty.from_formula(formula, data, **options).fit()
    new = data[:7]

    def answers(r):
        curves = r.predict_survival(new, [30, 200], "cluster")
        return [r.params, r.bse, r.predict(new), r.resid_martingale, curves.T, r.frailties()]

    expected = answers(res)
    for twin in (
        reloaded(res),
        pickle.loads(pickle.dumps(res)),
        copy.copy(res),
        copy.deepcopy(res),
    ):
        for ours, theirs in zip(answers(twin), expected, strict=True):
            np.testing.assert_array_equal(ours, theirs)
            assert list(ours.index) == list(theirs.index)
    bare = reloaded(res, remove_data=True)
    assert bare.predict(new).equals(res.predict(new)) and str(bare.summary()) == str(res.summary())


@pytest.mark.parametrize("term", AGE + DISEASE)
def test_each_kind_of_name_is_kept(kidney, term):
    kidney["when"] = DAYS[kidney.age.to_numpy()]
    formula = f"Surv(time, status) ~ {term} + cluster(id)"
    res = fm.SharedFrailty.from_formula(formula, kidney, eval_env=NAMES).fit(theta=0.5)
    assert reloaded(res).predict(kidney[8:30]).equals(res.predict(kidney[8:30]))


@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        ("tzutc()", 0),
        ("pytz.FixedOffset(-120)", -2),
        ("tzoffset(None, 3600)", 1),
        ("tzfile('/usr/share/zoneinfo/Asia/Tokyo')", 9),
    ],
)
def test_format_1_time_zones_open(zone, hours):
    moment = _plain.decode(("timestamp", _plain.encode(np.datetime64("2020-01-01T00:00:00")), zone))
    assert moment == pd.Timestamp("2020-01-01", tz="UTC")
    assert moment.utcoffset() == datetime.timedelta(hours=hours)


def test_pytz_zones():
    pytz = pytest.importorskip("pytz")
    for zone in (pytz.FixedOffset(90), pytz.timezone("Europe/Paris"), pytz.utc):
        index = DAYS.tz_convert(zone)
        assert list(map(str, _plain.decode(_plain.encode(index)))) == list(map(str, index))


@pytest.mark.parametrize(
    ("term", "own"),
    [
        ("own(age_at_onset)", lambda x: np.sqrt(x)),
        ("own(age_at_onset)", functools.partial(np.minimum, 20)),
        ("I(eye.map(own))", collections.defaultdict(lambda: 2, left=1)),
        ("I(age_at_onset / own.bed)", Pair(1, 10)),
    ],
)
def test_what_a_file_cannot_hold_is_named_at_once(drs, term, own):
    res = fit(f"{DRS} + {term}", drs)
    with pytest.warns(fm.FrailtyWarning, match="'own'.*not saved"):
        without, supplied = reloaded(res), reloaded(res, {"own": own})
    with pytest.raises(ValueError, match="needs 'own'"):
        without.predict(drs)
    for twin in (supplied, pickle.loads(pickle.dumps(res))):
        assert twin.predict(drs).equals(res.predict(drs))


def test_labels_of_the_users_class_are_named_at_once(drs):
    side = enum.Enum("Side", ["left", "right"])
    drs["side"] = [side[name] for name in drs.eye]
    res = fit(DRS + " + strata(side)", drs)
    with pytest.warns(fm.FrailtyWarning, match="class Side are saved as text"):
        saved = reloaded(res)
    expected = res.predict_survival(drs[:4], [20])
    assert saved.predict_survival(drs[:4].astype({"side": str}), [20]).equals(expected)
    assert pickle.loads(pickle.dumps(res)).predict_survival(drs[:4], [20]).equals(expected)


def test_a_users_stateful_transform(drs):
    class Shift:
        def memorize_chunk(self, x):
            least = x.min()
            self.move = lambda values: values - least

        def memorize_finish(self):
            pass

        def transform(self, x):
            return self.move(x)

    own = patsy.stateful_transform(Shift)
    res = fit(DRS + " + own(age_at_onset)", drs)
    with pytest.warns(fm.FrailtyWarning, match="learnt is not saved"):
        saved = reloaded(res, {"own": own})
    with pytest.raises(ValueError, match="was not saved"):
        saved.predict(drs)
    try:
        pickle.loads(pickle.dumps(joblib.wrap_non_picklable_objects(own)))
    except AttributeError:
        pytest.skip("joblib's cloudpickle cannot carry what patsy wraps under this Python")
    assert pickle.loads(pickle.dumps(res)).predict(drs[:4]).equals(res.predict(drs)[:4])


def test_a_trip_through_joblib_keeps_local_functions(drs):
    def own(x):
        return np.log(x) / unit

    unit = 3
    res = fit(DRS + " + own(age_at_onset)", drs)
    task = joblib.delayed(lambda r, model, new: (r, r.predict(new), model.fit().predict(new)))
    ((back, *there),) = joblib.Parallel(2)([task(res, res.model, drs)])
    for found in (back.predict(drs), *there):
        np.testing.assert_allclose(found, res.predict(drs), 1e-12)


SCRIPT = """
import pathlib, sys
import frailtymodels as fm
from frailtymodels.formula import _freezing

data, main = fm.datasets.drs.load(), vars(sys.modules["__main__"])

def define(name, divisor, factor):
    text = f"K = {divisor}\\ndef inner(x): return x / K\\ndef own(x): return inner(x) * {factor}"
    pathlib.Path(name).write_text(text)
    exec(compile(text, name, "exec"), main)

def opens():
    try:
        return fm.load("fit").predict(data).equals(expected)
    except ValueError:
        return "refused"

define("a.py", 10, 2)
formula = "Surv(time, status) ~ own(age_at_onset) + cluster(subject_id)"
res = fm.SharedFrailty.from_formula(formula, data).fit()
expected = res.predict(data)
res.save("fit")
for _freezing._BYTECODE in (_freezing._BYTECODE, "another Python"):
    for variant in [("b.py", 10, 2), ("c.py", 11, 2), ("d.py", 10, 3)]:
        define(*variant)
        print(opens())
"""


def test_a_scripts_function_is_recognised_only_if_it_is_the_same(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["True", "refused", "refused"] * 2 and "'own'" in done.stderr
