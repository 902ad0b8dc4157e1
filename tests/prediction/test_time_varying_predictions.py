"""Predictions that follow a changing effect, against paths under a fit on split rows."""

import functools

import numpy as np
import pandas as pd
import pytest
from support import fit, ignoring
from varying_support import changing, model_of, split_at_events

import frailtymodels as fm

NEW = pd.DataFrame({"x": [-1.0, 1.2], "z": [1, 0], "id": [3, 7], "site": [0, 1], "row": [0, 1]})
TIMES = [0.0, 0.3, 0.7, 1.4]
MODELS = [
    ("cluster(id)", "nonparametric"),
    ("strata(site) + cluster(id)", "weibull"),
    ("strata(site) + (1 | id)", "nonparametric"),
]


@functools.cache
def both(rest, baseline):
    """A fit with tv() terms, the same fit on split rows, and the paths of NEW under that."""
    rows, steps = changing(), baseline == "nonparametric"
    cuts = np.unique(rows["time"][rows["status"] == 1]) if steps else [0.5]
    terms, columns = ("tv(x, np.log)", "x + x_log") if steps else ("x", "x")
    formula = f"Surv(time, status) ~ {terms} + tv(z, cuts=[0.5]) + {rest}"
    res = model_of(formula, rows, baseline=baseline).fit()
    formula = f"Surv(start, time, status) ~ {columns} + z_early + z_late + {rest}"
    split = model_of(formula, split_at_events(rows, cuts), baseline=baseline).fit()
    return res, split, split_at_events(NEW.assign(time=1e4, status=0), cuts)


def assert_close(found, expected, rtol=1e-3):
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-4, atol=1e-12)
    for name in ("se", "lower", "upper"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol, atol=1e-12)


@pytest.mark.parametrize(("rest", "baseline"), MODELS)
@pytest.mark.parametrize(
    ("method", "at", "options"),
    [
        ("predict_survival", TIMES, {}),
        ("predict_cumhaz", TIMES, {"kind": "conditional", "start": 0.2}),
        ("predict_survival", TIMES, {"kind": "cluster"}),
        ("predict_events", TIMES, {"start": 0.2}),
        ("predict_rmst", TIMES, {}),
        ("predict_quantile", [0.3], {}),
    ],
)
def test_each_prediction_equals_that_of_a_path(rest, baseline, method, at, options):
    res, split, paths = both(rest, baseline)
    found = getattr(res, method)(NEW, at, alpha=0.05, **options)
    expected = getattr(split, method)(paths, at, alpha=0.05, path="row", **options)
    assert_close(found, expected, rtol=5e-3)


def test_hazards_and_their_ratios_follow_the_effect():
    res, split, paths = both(*MODELS[1])
    expected = split.predict_hazard(paths, TIMES[1:], alpha=0.05, path="row")
    assert_close(res.predict_hazard(NEW, TIMES[1:], alpha=0.05), expected)
    row = NEW.head(1)
    ratio = res.predict_hazard(row, TIMES[1:], "conditional", 0.05, reference=row.assign(z=0))
    effect = res.time_varying_effect("z", TIMES[1:])
    np.testing.assert_allclose(
        np.hstack([ratio.estimate, ratio.lower]), effect[["hazard_ratio", "lower"]]
    )


def test_a_path_and_a_history_follow_the_effect():
    res, split, paths = both(*MODELS[0])
    own = pd.DataFrame({"start": [0.1, 0.6], "stop": [0.6, 2], "x": [1.0, -1], "z": 1, "row": 0})
    pieces = paths[paths["row"] == 0].query("time > 0.1")
    x = np.where(pieces["time"] <= 0.6, 1.0, -1)
    pieces = pieces.assign(x=x, x_log=x * np.log(pieces["time"]))
    expected = split.predict_survival(pieces, TIMES, alpha=0.05, path="row")
    assert_close(res.predict_survival(own, TIMES, alpha=0.05, path="row"), expected)
    history, new = changing().query("id == 3").assign(id=99), NEW.head(1)
    with_history = res.predict_survival(new.assign(id=99), TIMES, "cluster", 0.05, history=history)
    assert_close(with_history, res.predict_survival(new, TIMES, "cluster", 0.05))


@pytest.mark.parametrize(("rest", "baseline"), MODELS[:2])
@pytest.mark.parametrize("which", ["survival", "rmst", "events"])
def test_standardization_is_the_mean_of_the_predictions(rest, baseline, which):
    res, rows = both(rest, baseline)[0], changing().head(12)
    predict = getattr(res, f"predict_{which}")
    found = res.standardize({"z": [1]}, TIMES, which=which, data=rows)
    np.testing.assert_allclose(
        found["estimate"], predict(rows.assign(z=1), TIMES).mean(axis=1), 1e-8
    )
    alike = pd.concat([NEW.head(1)] * 2).drop(columns="id")
    found = res.standardize({"z": [1]}, TIMES, which=which, data=alike)
    np.testing.assert_allclose(found["se"], predict(NEW, TIMES, alpha=0.05).se[0], 1e-6, 1e-12)


@pytest.mark.parametrize(("rest", "baseline"), MODELS)
def test_the_baseline_frailties_and_residuals_equal_those_of_split_rows(rest, baseline):
    res, split, _ = both(rest, baseline)
    columns = ["cumhaz", "se"]
    found, expected = (each.baseline_table(TIMES)[columns] for each in (res, split))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-12)
    found, expected = (each.frailties()[["lower", "upper"]] for each in (res, split))
    np.testing.assert_allclose(found, expected, rtol=0.02)  # the split fit interpolates its errors
    assert res.resid_martingale.abs().sum() > 0
    assert res.resid_martingale.sum() == pytest.approx(split.resid_martingale.sum(), abs=1e-4)


def test_errors_from_few_intervals_are_near_the_exact_ones(monkeypatch):
    from frailtymodels.uncertainty import _changing_hazards

    res = both(*MODELS[0])[0]
    exact = res.predict_survival(NEW, TIMES, alpha=0.05)
    monkeypatch.setattr(_changing_hazards, "_MOST_INTERVALS", 30)
    assert_close(res.predict_survival(NEW, TIMES, alpha=0.05), exact, rtol=0.005)


def test_it_saves_and_asks_for_a_lost_function(tmp_path):
    def bend(t):
        return np.sqrt(t)

    terms = "tv(x) + tv(z, bend) + tv(w, lambda t: np.log(t + 1)) + tv(arm, cuts=[0.5])"
    res, new = fit(f"Surv(time, status) ~ {terms} + cluster(id)", changing()), changing().head(2)
    with ignoring(match="bend"):
        res.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="needs 'bend'"):
        fm.load(tmp_path / "fit").predict_survival(new, TIMES)
    loaded = fm.load(tmp_path / "fit", namespace={"bend": bend})
    assert str(loaded.report()) == str(res.report())
    assert_close(*(each.predict_survival(new, TIMES, alpha=0.05) for each in (loaded, res)), 1e-8)
    expected = res.time_varying_effect("z")
    loaded.remove_data()
    pd.testing.assert_frame_equal(loaded.time_varying_effect("z"), expected)
    pd.testing.assert_frame_equal(
        loaded.predict_survival(new, TIMES), res.predict_survival(new, TIMES)
    )


def test_what_needs_one_hazard_ratio_is_refused():
    res = both(*MODELS[1])[0]
    assert res.contrast(NEW.assign(z=1, site=0), NEW.head(1))["coef"].iloc[1] == pytest.approx(
        2.2 * res.params["x"]
    )
    for call in (
        lambda: res.contrast(NEW.assign(site=0), NEW.head(1)),
        lambda: res.predict(NEW),
        lambda: res.concordance(),
        lambda: res.resid_schoenfeld,
        lambda: res.test_family(),
    ):
        with pytest.raises(ValueError, match=r"tv\(z, cuts=\[0.5\]\).* changes with time"):
            call()
    with pytest.raises(ValueError, match="does not name one of the effects"):
        res.time_varying_effect("x")


def test_the_plot_draws_the_table():
    res = both(*MODELS[0])[0]
    drawn = res.plot_time_varying_effect("x").plot_data
    table = res.time_varying_effect("x", drawn["time"])
    np.testing.assert_allclose(drawn[["estimate", "upper"]], table[["hazard_ratio", "upper"]])
    np.testing.assert_allclose(
        table["coef"], res.params.iloc[0] + res.params.iloc[1] * np.log(drawn["time"])
    )


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_a_joint_model_follows_the_effect(baseline):
    def kinds(rows):
        return rows.assign(a=rows["status"] * (rows["w"] == 1), b=rows["status"] * (rows["w"] == 2))

    def joint(clock, terms, rows):
        formulas = {
            "a": f"Surv({clock}, a) ~ x + {terms} + cluster(id)",
            "b": f"Surv({clock}, b) ~ z + cluster(id)",
        }
        with ignoring():
            model = fm.JointFrailty.from_formula(
                formulas, kinds(rows), terminal=["a", "b"], subject="row", baseline=baseline
            )
            return model.fit()

    rows = changing(clusters=70)
    res = joint("time", "tv(z, cuts=[0.5])", rows)
    split = joint("start, time", "z_early + z_late", split_at_events(rows, [0.5]))
    np.testing.assert_allclose(res.params, split.params, rtol=1e-3, atol=1e-4)
    effect = res["a"].time_varying_effect("z", [0.5, 1])
    np.testing.assert_allclose(effect["se"], split.bse[1:3], rtol=1e-3)
    paths = split_at_events(NEW.assign(time=9, status=0), [0.5]).assign(stop=lambda d: d["time"])
    for options in ({}, {"kind": "cluster", "start": 0.2}):
        asked = {"times": TIMES[1:], "event": "a", "alpha": 0.05, **options}
        expected = split.predict_incidence(paths, path="row", **asked)
        assert_close(res.predict_incidence(NEW, **asked), expected, rtol=5e-3)
        assert_close(res.predict_incidence(paths, path="row", **asked), expected, rtol=5e-3)
    alike = pd.concat([NEW.head(1)] * 2).drop(columns=["id", "row"])
    found = res.standardize({"z": [1]}, TIMES[1:], data=alike)
    np.testing.assert_allclose(
        found["se"], res.predict_survival(NEW, TIMES[1:], alpha=0.05).se[0], 1e-3
    )
    expected = split["a"].baseline_cumhaz(TIMES)
    np.testing.assert_allclose(res["a"].baseline_cumhaz(TIMES), expected, rtol=1e-3)
