import copy
import dataclasses
import datetime
import io
import os
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import DRS, HERE, dataset, fit

import frailtymodels as fm
from frailtymodels._utils import _plain
from frailtymodels.saving._records import record

RICH = (
    "Surv(time, status) ~ C(treated, Sum) + bs(age_at_onset, df=3)"
    " + center(np.log(age_at_onset)):laser_type"
    " + offset(treated * SHIFT) + strata(eye) + cluster(subject_id)"
)
SHIFT = 0.1
REPORT = """
new = fm.datasets.drs.load()[:4]
report = [str(res.summary()), res.frailties().to_csv(), res.resid_deviance.to_csv()]
report += [res.baseline_table([20]).to_csv()]
report += [frame.to_csv() for frame in res.predict_survival(new, [20], "cluster", 0.05)]
"""


def report(res):
    exec(REPORT, names := {"fm": fm, "res": res})
    return names["report"]


def test_new_process_gives_the_same_report(drs, tmp_path):
    drs["secret"] = "never saved"
    fits = [
        fit(RICH, drs, rng=3),
        fit(RICH, drs, baseline="weibull", cov_type="bootstrap", reps=5, rng=1),
    ]
    fits[0].save(tmp_path / "0")
    (tmp_path / "1").write_bytes(pickle.dumps(fits[1]))
    script = (
        "import frailtymodels as fm\nfor name in '01':\n"
        f" res = fm.load(name); exec({REPORT!r}); print(report)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines() == [str(report(res)) for res in fits]
    assert b"secret" not in (tmp_path / "0").read_bytes()


def test_state_is_plain_data(drs):
    saved = pickle.dumps(fit(RICH, drs), protocol=3)
    classes = {argument for code, argument, _ in pickletools.genops(saved) if code.name == "GLOBAL"}
    assert classes == {"builtins getattr", "frailtymodels SharedFrailty"}


def test_format_1_opens_whole():
    saved = fm.load(HERE / "reference" / "format_1.pickle")
    fresh = fit(RICH, fm.datasets.drs.load(), cov_type="bootstrap", reps=5, rng=1)
    new = fm.datasets.drs.load()[:4]
    np.testing.assert_allclose([saved.params, saved.bse], [fresh.params, fresh.bse], 1e-6)
    np.testing.assert_allclose(
        *(r.predict_survival(new, [20], "cluster", 0.05) for r in (saved, fresh)), 1e-6
    )
    pd.testing.assert_frame_equal(saved.frailties(), fresh.frailties())
    assert saved.test_frailty().statistic == pytest.approx(fresh.test_frailty().statistic)
    assert "Bootstrap: 5 replicates" in str(saved.summary())


@pytest.mark.parametrize("name", ["parametric", "bare", "arrays", "cubic", "tensor", "names"])
def test_format_1_gives_what_its_release_gave(kidney, name):
    saved, was = pickle.loads((HERE / "reference" / "format_1_more.pickle").read_bytes())[name]
    first, new = fm.load(io.BytesIO(saved)), kidney[:6].assign(u=np.cos(range(6)))
    for res in (first, pickle.loads(pickle.dumps(first))):
        assert res.params.to_dict() == was["params"] and res.llf == was["llf"]
        np.testing.assert_array_equal(res.bse, was["bse"])
        np.testing.assert_allclose(res.predict_survival(new, [30, 200]), was["survival"], 1e-10)
        assert "No. Events" in str(res.summary())


@pytest.mark.parametrize("name", ["pseudo", "spline", "logt", "nested", "slopes", "pedigree"])
def test_format_2_gives_what_it_gave_when_saved(name):
    saved, was = pickle.loads((HERE / "reference" / "format_2.pickle").read_bytes())[name]
    res = fm.load(io.BytesIO(saved))
    assert res.params.to_dict() == was["params"] and res.llf == was["llf"]
    np.testing.assert_array_equal(res.bse, was["bse"])
    np.testing.assert_allclose(res.resid_martingale, was["residuals"], atol=1e-7)
    new, times = dataset(was["data"])[:6], was["times"]
    np.testing.assert_allclose(res.predict_survival(new, times), was["survival"], 1e-10)
    bands = res.predict_survival(new, times, alpha=0.05).to_frame().select_dtypes("number")
    np.testing.assert_allclose(bands, was["bands"], 1e-5)
    assert "No. Events" in str(res.summary())


FORMAT_3 = pickle.loads((HERE / "reference" / "format_3.pickle").read_bytes())


@pytest.mark.parametrize("name", FORMAT_3)
def test_format_3_gives_what_it_gave_when_saved(name):
    saved, was = FORMAT_3[name]
    res = fm.load(io.BytesIO(saved))
    assert res.params.to_dict() == pytest.approx(was["params"], rel=1e-12)
    np.testing.assert_allclose(
        res.predict_survival(was["new"], was["times"]), was["survival"], 1e-8
    )
    if was["intervals"]:
        np.testing.assert_allclose(res.conf_int(), was["intervals"], 1e-5)
    assert next(iter(was["params"])) in str(res.summary())


def test_renaming_an_attribute_leaves_the_file_alone():
    old, new = (dataclasses.make_dataclass("Any", [name]) for name in ("size", "length"))
    saved = record(old, size="size").write(old(3))
    assert saved == {"size": 3} == record(new, size="length").write(new(3))
    assert record(new, size="length").read(saved) == new(3)
    with pytest.raises(TypeError, match=r"no key for Any\.length"):
        record(new).write(new(3))


def test_file_has_none_of_patsys_attributes(drs):
    strings = {text for _, text, _ in pickletools.genops(pickle.dumps(fit(RICH, drs)))}
    assert "knots" in strings and not any(
        str(text).startswith("_") for text in strings - {"_restore"} if isinstance(text, str)
    )


def test_lost_function_fails_at_prediction_only(drs, tmp_path):
    def own(x):
        return x / 10

    res = fit(DRS + " + own(age_at_onset)", drs)
    with pytest.warns(fm.FrailtyWarning, match="'own'.*not saved.*namespace="):
        res.save(path := tmp_path / "fit")
    fm.load(path).save(path)
    assert str(fm.load(path).summary()) == str(res.summary())
    with pytest.raises(ValueError, match=r"needs 'own'.*namespace="):
        fm.load(path).predict(drs)
    assert fm.load(path, namespace={"own": own}).predict(drs).equals(res.predict(drs))


def test_remove_data(drs, res, tmp_path):
    model, summary, curve = res.model, str(res.summary()), res.predict_survival(drs[:2], [20])
    res.save(tmp_path / "bare", remove_data=True)
    assert len(res.frailties()) == 197
    res.remove_data()
    for bare in (res, fm.load(tmp_path / "bare"), copy.deepcopy(res)):
        assert str(bare.summary()) == summary and bare.predict_survival(drs[:2], [20]).equals(curve)
        with pytest.raises(ValueError, match="remove_data"):
            bare.frailties()
    assert res.model.exog is None and model.fit().converged


def test_failed_save_keeps_the_old_file(res, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    (path := tmp_path / "fit").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        res.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_bad_files(res, tmp_path, monkeypatch):
    whole = pickle.dumps(res)
    with monkeypatch.context() as patch:
        patch.setattr(fm.saving._format, "FORMAT_VERSION", 99)
        newer = pickle.dumps(res)
    for content, message in [
        (whole[:-50], "truncated"),
        (b"", "truncated"),
        (pickle.dumps(1), "holds a int"),
        (newer, "newer"),
    ]:
        (tmp_path / "fit").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            fm.load(tmp_path / "fit")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1, "a", (2, 3)], name="mixed"),
        pd.Index(["a", "b"]),
        pd.DatetimeIndex(["2020-01-01", "2020-07-01"], tz="Europe/Paris"),
        pd.date_range("2020-01-01", periods=2, tz=datetime.timezone(datetime.timedelta(hours=-3))),
        pd.Index([2**60 + 1, None], "Int64"),
        pd.Index([1, 2], object),
        pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.interval_range(0, 2),
        pd.CategoricalIndex(["b", "a"], ["b", "a"], ordered=True),
        pd.MultiIndex.from_tuples([(1, "a"), (2, "b")], names=["x", "y"]),
    ],
)
def test_labels_survive(index):
    pd.testing.assert_index_equal(_plain.decode(_plain.encode(index)), index)
