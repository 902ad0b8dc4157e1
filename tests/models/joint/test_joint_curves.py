"""A joint model's curves and their errors, against R, closed forms and brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import ignoring

import frailtymodels as fm

ROW = {"x": [1]}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def progressive(illness):
    formulas, frames, states = illness
    return fm.JointFrailty.from_formula(formulas, frames, states=states, subject="subject").fit()


@pytest.mark.parametrize("kind", ["marginal", "conditional", "cluster"])
def test_states_add_up(progressive, kind):
    asked = {"x": [0, 1], "centre": [3, -1]}, [0, 0.7, 1.9], kind
    table = progressive.predict_states(*asked, start=0.3)
    assert_allclose(table.groupby(["row", "time"]).estimate.sum(), 1, atol=1e-12)
    dead = table[table.state == "dead"].pivot(index="time", columns="row", values="estimate")
    causes = [progressive.predict_incidence(*asked, start=0.3, event=k) for k in ("death", "late")]
    assert_allclose(dead, sum(causes), atol=1e-12)
    assert_allclose(1 - dead, progressive.predict_survival(*asked, start=0.3), atol=1e-12)


def test_without_frailty_states_are_survfits():
    # survival 3.8-12: survfit(Surv(start, stop, to) ~ 1, id = id, istate = from), on bladder1 with
    # the first recurrence as illness. Its steps are products, as those of plot_observed are.
    rows = fm.datasets.bladder1.load().query("stop > start")
    well, ill = rows[rows.enum == 1], rows[rows.enum > 1]
    states = {"relapse": ("well", "ill"), "death": ("well", "dead"), "late": ("ill", "dead")}
    ends = {"relapse": "status == 1", "death": "status > 1", "late": "status > 1"}
    formulas = {k: f"Surv(start, stop, {end}) ~ cluster(id)" for k, end in ends.items()}
    frames = {"relapse": well, "death": well, "late": ill}
    with ignoring(fm.DataWarning):
        res = fm.JointFrailty.from_formula(formulas, frames, states=states).fit(theta=0)
    expected = [0.3320423, 0.4453542, 0.2226035]
    drawn = res.plot_observed(which="states").plot_data.query("time <= 36").groupby("state").last()
    assert_allclose(drawn.observed[res.states], expected, atol=1e-6)
    assert_allclose(res.predict_states({"id": [0]}, [36]).estimate, expected, atol=0.006)


def test_exponential_baselines_have_closed_forms(spells, formulas):
    model = fm.JointFrailty.from_formula(formulas, spells, terminal="death", baseline="exponential")
    res, times = model.fit(power=1), np.array([0.01, 1, 20])
    a, b = (res[k].baseline_cumhaz([1]).item() * np.exp(res[k].params.item()) for k in res.kinds)
    dead = 1 - (1 + res.theta * b * times) ** (-1 / res.theta)
    assert_allclose(res.predict_incidence(ROW, times)[0], dead, rtol=1e-7)
    assert_allclose(res.predict_events(ROW, times)[0], a / b * dead, rtol=5e-5)


def test_a_patients_risk_uses_only_the_past(joint, spells):
    own = spells[spells.id == 1]
    start, end, (beta, gamma, theta, power) = 1.3, 2.5, joint.params
    assert own.stop.max() > start and own.x.iloc[0] == 1
    events = own.event[own.stop <= start].sum()
    recurring = joint["recurrence"].baseline_cumhaz([start]).item() * np.exp(beta)
    dying = joint["death"].baseline_cumhaz([start, end]).to_numpy() * np.exp(gamma)
    posterior = stats.gamma(1 / theta + events, scale=1 / (1 / theta + recurring))
    before, after = (
        integrate.quad(lambda w, h=h: posterior.pdf(w) * np.exp(-h * w**power), 0, 60)[0]
        for h in dying
    )
    with pytest.warns(fm.DataWarning, match="rows 1 had a terminal event"):
        found = joint.predict_incidence({"x": [1, 0], "id": [1, 0]}, [end], "cluster", start=start)
    assert found[0].item() == pytest.approx(1 - after / before, rel=1e-6)
    assert found[1].isna().all()


def test_a_patient_goes_on_from_the_state_reached(illness):
    formulas, frames, states = illness
    formulas = {kind: text.replace("centre", "subject") for kind, text in formulas.items()}
    res = fm.JointFrailty.from_formula(formulas, frames, states=states).fit(power=1, theta=0.5)
    ill = frames["late"].query("start < 0.5 < stop")[:1]
    found = res.predict_states(ill, [0.5, 1.5], "cluster", start=0.5).estimate.to_numpy()
    assert_allclose(found[:4], [0, 1, 0, 0])


def test_errors_are_the_delta_method(illness):
    formulas, frames, states = illness
    res = fm.JointFrailty.from_formula(formulas, frames, states=states, baseline="weibull").fit()
    fit, fitted = res._fit, res._fit.parameters

    def predict(results, alpha=None):
        return results.predict_incidence(ROW, [1.5], alpha=alpha, start=0.4, event="late")

    def moved(step):
        beta, theta, working = np.split(step, [3, 6])
        curve = replace(fitted.curve, working=fitted.curve.working + working.reshape(3, 2))
        changes = {"coefficients": fitted.coefficients + beta, "theta": fitted.theta + theta}
        parameters = replace(fitted, curve=curve, **changes)
        other = replace(fit, estimate=replace(fit.estimate, parameters=parameters))
        return predict(res.model._results_of(other)).iloc[0, 0], np.append(
            parameters.vector[:6],
            curve.named(curve.working, parameters.center @ parameters.coefficients),
        )

    sides = [(moved(step), moved(-step)) for step in 1e-5 * np.eye(12)]
    changes = [np.array([up[k] - down[k] for up, down in sides]) for k in (0, 1)]
    gradient = np.linalg.solve(changes[1], changes[0])
    expected = np.sqrt(gradient @ res.cov_params().to_numpy() @ gradient)
    assert predict(res, 0.05).se.iloc[0, 0] == pytest.approx(expected, rel=1e-3)


def test_nested_effects_give_a_centres_curve_as_mixed_frailty_does():
    people = {"x": np.arange(800) % 2, "site": np.arange(800) // 20}
    hazards = {"a": {}, "b": {"rate": 0.5}}
    rows = fm.simulate_joint(hazards, people, terminal="b", cluster="site", theta=0.4, rng=3)
    formulas = {kind: f"Surv(start, stop, {kind}) ~ x + (1 | site/subject)" for kind in hazards}
    long = pd.concat([rows.assign(kind=kind, status=rows[kind]) for kind in hazards])
    formula = "Surv(start, stop, status) ~ x:strata(kind) + (0 + C(kind) | site/subject)"
    with ignoring(fm.FrailtyWarning):
        res = fm.JointFrailty.from_formula(formulas, rows, terminal="b").fit()
        mixed = fm.MixedFrailty.from_formula(formula, long).fit()
    new = {"x": [1, 1], "site": [2, 2], "subject": [-1, 41], "kind": ["b", "b"]}
    assert_allclose(*(r.predict_survival(new, [0.8], "cluster") for r in (res, mixed)), rtol=2e-3)


def test_standardize_averages_the_predictions(spells, formulas):
    spells = spells.assign(z=np.sin(spells.id // 6))
    formulas = formulas | {"recurrence": "Surv(start, stop, event) ~ x + z + cluster(id)"}
    res = fm.JointFrailty.from_formula(formulas, spells, terminal="death").fit()
    people = spells.drop_duplicates("id")
    means = [res.predict_events(people.assign(x=x), [2]).mean(axis=None) for x in (0, 1)]
    found = res.standardize({"x": [0, 1]}, [2], which="events", contrast="difference").loc[1]
    assert found.estimate.item() == pytest.approx(means[1] - means[0])
    one = res.standardize({"x": 1, "z": 0.5}, [2], which="events").to_numpy().ravel()
    assert_allclose(one, np.ravel(res.predict_events({"x": [1], "z": [0.5]}, [2], alpha=0.05)))


def test_plots_and_tables(joint, spells):
    drawn = joint.plot_observed("x").plot_data.query("time < 2")
    assert set(drawn.event) == {"recurrence", "death"}
    assert np.abs(drawn.observed - drawn.model).max() < 0.15
    # Until anyone is censored, Ghosh and Lin's curve is the plain mean count.
    uncensored = spells[(spells.event + spells.death) == 0].stop.min()
    early = joint.plot_observed(event="recurrence").plot_data.query("time < @uncensored").iloc[-1]
    assert early.time < uncensored
    count = spells.event[spells.stop <= early.time].sum() / spells.id.nunique()
    assert early.observed == pytest.approx(count)
    last = joint.plot_incidence(ROW).plot_data.iloc[-1]
    assert last.estimate == pytest.approx(joint.predict_incidence(ROW, [last.time]).iloc[0, 0])
    assert_allclose(joint.plot_states(ROW).plot_data.groupby("time").estimate.sum(), 1)
    ratios = joint.plot_hazard_ratios().plot_data.hazard_ratio.dropna()
    assert_allclose(ratios, joint.hazard_ratios().hazard_ratio)
    table = joint.report({"death": "Death"}).as_frame()
    assert table.loc["x", "Death: HR (95% CI)"].item() == "1.41 (0.94, 2.13)"
