"""The estimates of a joint model, against reference values, quadrature and other fits."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import HERE, ignoring

import frailtymodels as fm
from frailtymodels._native.joint import integrate_powers
from frailtymodels.dependence._powers import _log_constant

CASES = json.loads((HERE / "reference" / "joint.json").read_text())


def stacked(spells):
    kinds = {"a": spells.event, "b": spells.death}
    return pd.concat([spells.assign(kind=k, status=v) for k, v in kinds.items()], ignore_index=True)


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_reference(case, spells):
    options, expected, tolerance = dict(case["model"]), case["expected"], case["tolerance"]
    data = spells if case["data"] == "joint" else fm.datasets.bladder1.load()
    data = data.query(options.pop("query"))
    with ignoring(fm.DataWarning):  # of Breslow's rule on heavy ties
        res = fm.JointFrailty.from_formula(case["formula"], data, **options).fit(**case["fit"])
    assert res.params.to_dict() == pytest.approx(expected["params"], abs=1e-6)
    assert res.bse.to_dict() == pytest.approx(expected["bse"], rel=1e-5)
    assert res.llf == pytest.approx(expected["llf"], abs=tolerance["llf"])
    for name, predict in {"events": res.predict_events, "incidence": res.predict_incidence}.items():
        found = predict({"x": [1], "number": [1]}, [*map(float, expected[name])])
        assert_allclose(found[0], list(expected[name].values()), rtol=1e-5)


@pytest.mark.parametrize("family", ["gamma", "lognormal", "invgauss"])
@pytest.mark.parametrize("theta", [0.001, 0.7, 9.0])
def test_integral_against_quadrature(family, theta):
    law, powers, s = fm.families.get_family(family), np.array([1, 1.7, -0.4]), np.sqrt(theta)
    events = np.array([[0, 0, 0], [3, 1, 0], [60, 0, 9]])
    hazard = np.array([[0.01, 0.002, 0.1], [1.5, 0.4, 0.3], [40, 2, 12]])
    found, missed = integrate_powers(family, s * powers, events, hazard)
    u = np.linspace(-40, 12, 52_001)
    with np.errstate(divide="ignore"):
        log_prior = np.log(law.pdf(np.exp(u), theta)) + u
    multipliers = np.exp(np.outer(u, powers))
    for k in range(3):
        density = np.exp(log_prior + u * (events[k] @ powers) - multipliers @ hazard[k])
        total = integrate.trapezoid(density, u)
        assert found.log[k] + _log_constant(family, s)[0] == pytest.approx(np.log(total), abs=1e-8)
        assert_allclose(found.mean[k], density @ multipliers / density.sum(), rtol=1e-6)
    assert not missed


@pytest.mark.parametrize("family", ["gamma", "lognormal", "invgauss"])
@pytest.mark.parametrize("scale", [0.0, 0.03, -0.8])
def test_objective_against_differences(illness, family, scale):
    formulas, frames, states = illness
    model = fm.JointFrailty.from_formula(formulas, frames, states=states, frailty=family)
    with ignoring(fm.ConvergenceWarning):
        objective = model.fit(maxiter=0)._fit.problem("The test").objective
    theta = np.array([scale, 0.5, -0.3])
    point = np.append(objective.start(np.zeros(3), theta), theta)
    step = 1e-5 * np.random.default_rng(0).normal(size=len(point))
    here, above, below = (objective.at(point + k * step) for k in (0, 1, -1))
    assert here.gradient() @ step == pytest.approx((above.llf - below.llf) / 2, rel=1e-5)
    change = (below.gradient() - above.gradient()) / 2
    assert_allclose(here.information_times(step), change, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "fit"),
    [
        ({}, {"ties": "efron"}),
        ({"frailty": "invgauss", "weights": "w"}, {"ties": "breslow", "cov_type": "sandwich"}),
        ({"frailty": "lognormal", "baseline": "weibull"}, {}),
    ],
)
def test_power_one_is_the_stacked_shared_fit(spells, formulas, model, fit):
    spells = spells.assign(w=1 + spells.id % 3 / 2)
    res = fm.JointFrailty.from_formula(formulas, spells, terminal="death", **model).fit(
        power=1, **fit
    )
    formula = "Surv(start, stop, status) ~ x:strata(kind) + cluster(id)"
    shared = fm.SharedFrailty.from_formula(formula, stacked(spells), **model).fit(**fit)
    assert_allclose(res.params, shared.params, atol=1e-6)
    assert_allclose(res.bse, shared.bse, atol=1e-6)
    assert res.llf == pytest.approx(shared.llf, abs=1e-6)
    residuals = pd.concat([res[kind].resid_martingale for kind in res.kinds])
    assert_allclose(residuals, shared.resid_martingale, atol=1e-6)
    if not model:
        asked = [1, 2], "marginal", 0.05
        own = res.predict_survival({"x": [1]}, *asked, start=0.5)
        theirs = shared.predict_survival({"x": [1], "kind": ["b"]}, *asked, start=0.5)
        assert_allclose(own, theirs, rtol=1e-4)
        assert_allclose(res.frailties()["death", "mean"], shared.frailties()["mean"], rtol=1e-6)


def test_a_kind_has_its_own_strata_and_offset(spells, formulas):
    spells = spells.assign(s=spells.id // 2 % 2, z=spells.id % 5 / 10)
    formulas = formulas | {"death": formulas["death"] + " + strata(s) + offset(z)"}
    res = fm.JointFrailty.from_formula(formulas, spells, terminal="death").fit(power=0)
    cox = fm.SharedFrailty.from_formula(formulas["death"], spells).fit("mle", theta=0)
    rows = {"x": [1, 0], "s": [0, 1], "z": [0.3, 0.1]}
    assert_allclose(res["death"].hazard_ratios(), cox.hazard_ratios(), rtol=1e-6)
    assert_allclose(res["death"].baseline_cumhaz([1]), cox.baseline_cumhaz([1]), rtol=1e-6)
    assert_allclose(*(r.predict_survival(rows, [2], alpha=0.05) for r in (res, cox)), rtol=1e-5)
    assert "stratified by s" in res.report().as_markdown()


def test_restricted_fit_is_the_stacked_one(illness):
    formulas, frames, states = illness
    frames = {kind: rows[rows.centre < 10] for kind, rows in frames.items()}
    res = fm.JointFrailty.from_formula(formulas, frames, states=states).fit(power=1, reml=True)
    rows = [own.assign(kind=k, status=own[name]) for k, (name, own) in enumerate(frames.items())]
    formula = "Surv(start, stop, status) ~ x:strata(kind) + cluster(centre)"
    shared = fm.SharedFrailty.from_formula(formula, pd.concat(rows)).fit(reml=True, ties="efron")
    assert_allclose(res.params, shared.params, atol=2e-3)
    assert_allclose(res["late"].conf_int(), res.conf_int().loc[["late: x"]])
    band = res.predict_incidence({"x": [1]}, [1], "conditional", 0.05, event="relapse")
    value, se, _, upper = (each.iloc[0, 0] for each in band)
    cumhaz = -np.log1p(-value)
    assert np.log(-np.log1p(-upper) / cumhaz) / (se / (1 - value) / cumhaz) > 2  # z is 1.96


def test_normal_effects_are_the_stacked_mixed_fit(spells, formulas):
    normal = {kind: text.replace("cluster(id)", "(1 | id)") for kind, text in formulas.items()}
    formula = "Surv(start, stop, status) ~ x:strata(kind) + (0 + C(kind) | id)"
    with ignoring(fm.BoundaryWarning):
        res = fm.JointFrailty.from_formula(normal, spells, terminal="death").fit()
        mixed = fm.MixedFrailty.from_formula(formula, stacked(spells)).fit()
    assert list(res.params.index[3:]) == ["var(death | id)", "corr(recurrence, death | id)"]
    assert_allclose(res.params, mixed.params, atol=1e-5)
    theirs = mixed.predict_survival({"x": [1], "kind": ["b"]}, [2], alpha=0.05)
    assert_allclose(res.predict_survival({"x": [1]}, [2], alpha=0.05), theirs, rtol=2e-3)
    assert res.test_power().pvalue < 0.001


def test_ratio_tests(joint):
    model = joint.model
    assert joint.test_power().statistic == pytest.approx(2 * (joint.llf - model.fit(power=0).llf))
    same = joint.compare_lr_test(model.fit(power={"death": 1}))
    assert tuple(joint.test_power("death", 1)) == pytest.approx(tuple(same))
    test, cox = joint.test_frailty(), model.fit(theta=0)
    assert test.statistic == pytest.approx(2 * (joint.llf - cox.llf))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [2, 3]).mean(), abs=0)
    with pytest.raises(ValueError, match="use test_frailty"):
        joint.compare_lr_test(cox)
    across = joint.t_test("recurrence: x = death: x")
    assert across.effect[0] == pytest.approx(joint.params.iloc[0] - joint.params.iloc[1])
    table = joint["death"].test_proportional_hazards()
    assert_allclose(table.loc["x"], joint.test_proportional_hazards().loc["death: x"])


def test_no_dependence_ends_at_the_boundary():
    # Everyone has one event of each kind, which is less spread than chance would give.
    time = np.random.default_rng(0).uniform(0.1, 0.9, (2, 300))
    frames = {
        kind: {"id": np.tile(range(300), 2), "a": [*0 * t, *t], "b": [*t, *0 * t + 1]}
        | {"e": np.repeat([1, 0], 300)}
        for kind, t in zip("uv", time, strict=True)
    }
    formulas = dict.fromkeys("uv", "Surv(a, b, e) ~ cluster(id)")
    with pytest.warns(fm.BoundaryWarning, match="powers mean nothing"):
        res = fm.JointFrailty.from_formula(formulas, frames, terminal=[]).fit()
    assert res.params.tolist() == [0, 1] and res.bse.isna().all()
    assert res.test_frailty().statistic == 0
    assert np.isfinite(res.predict_events({"id": [0]}, [1], alpha=0.05, event="u").se[0][1])


def test_large_fit_with_a_pilot_finds_the_truth():
    hazards = {"event": {"x": -0.5}, "death": {"rate": 0.4, "power": -0.5, "x": 0.3}}
    people = {"x": np.arange(32_000) // 16 % 2}
    rows = fm.simulate_joint(hazards, people, terminal="death", frailty="lognormal", rng=2)
    formulas = {kind: f"Surv(start, stop, {kind}) ~ x + cluster(subject)" for kind in hazards}
    res = fm.JointFrailty.from_formula(formulas, rows, terminal="death", frailty="lognormal").fit()
    assert np.abs((res.params - [-0.5, 0.3, 1, -0.5]) / res.bse).max() < 3.5


def test_saving(joint, tmp_path):
    rows = {"x": [0, 1], "id": [1, 4]}
    copy = pickle.loads(pickle.dumps(joint))
    assert copy.summary().as_text() == joint.summary().as_text()
    assert_allclose(*(r.predict_events(rows, [2], "cluster", 0.05) for r in (copy, joint)))
    joint.save(tmp_path / "bare", remove_data=True)
    bare = fm.load(tmp_path / "bare")
    assert_allclose(bare.predict_incidence(rows, [2]), joint.predict_incidence(rows, [2]))
    assert bare.report().as_frame().equals(joint.report().as_frame())
    assert (tmp_path / "bare").stat().st_size < 30_000
    with pytest.raises(ValueError, match="remove_data"):
        bare.predict_events(rows, [2], "cluster")
