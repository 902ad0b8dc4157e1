"""Sampling, against importance sampling and maximum likelihood; and what a posterior answers."""

import _thread
import json
import pickle
import sys
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats
from support import HERE, KIDNEY, dataset, ignoring

import frailtymodels as fm
from frailtymodels.estimation.posterior._chains import import_extra

try:
    arviz = import_extra("nutpie") and import_extra("arviz")
except ImportError:
    pytest.skip("the extra 'bayes' is absent", allow_module_level=True)

ROW = {"age": [40], "sex": [2], "id": [21]}


def kidney(formula=KIDNEY, **options):
    return fm.SharedFrailty.from_formula(formula, fm.datasets.kidney.load(), **options)


def short(model, draws=20, chains=1, **options):
    with ignoring(fm.ConvergenceWarning):
        return model.sample(draws, chains, **{"rng": 1, "tune": 25, "progress": False} | options)


@pytest.fixture(scope="module")
def posterior():
    return short(kidney(baseline="exponential"), 100, 2)


def unit_hazards(posterior):
    """Return each kidney patient's events, and cumulative hazard in each draw."""
    data, draws = fm.datasets.kidney.load(), posterior.draws
    risk = np.exp(data[["age", "sex"]].to_numpy(float) @ draws[["age", "sex"]].T.to_numpy())
    rate = risk * draws.exponential_rate.to_numpy()
    member = pd.get_dummies(data.id).to_numpy(float).T
    time, status = data[["time", "status"]].to_numpy(float).T[:, :, None]
    return member @ status, member @ (rate * time), member @ (status * np.log(rate))


@pytest.mark.parametrize("case", json.loads((HERE / "reference/posterior.json").read_text()))
def test_matches_importance_sampling(case):
    model = fm.SharedFrailty.from_formula(case["formula"], dataset(case["data"]), **case["model"])
    priors = {k: getattr(stats, name)(*rest) for k, (name, *rest) in case["fit"]["priors"].items()}
    found = short(model, 2000, priors=priors, tune=100)
    expected = pd.DataFrame(case["expected"])
    for name, own in ("mean", found.params), ("sd", found.bse):
        error = (own[expected.index] - expected[name]) / expected["sd"]
        assert error.abs().max() < case["tolerance"][name]


def test_large_data_match_maximum_likelihood():
    rng = np.random.default_rng(1)
    x, pair = rng.normal(size=2000), np.arange(2000) // 2
    time = rng.exponential(size=2000) / (rng.gamma(2, 0.5, 1000)[pair] * np.exp(x / 2))
    data = {"time": np.minimum(time, 3), "status": time < 3, "x": x, "id": pair}
    formula = "Surv(time, status) ~ x + cluster(id)"
    model = fm.SharedFrailty.from_formula(formula, pd.DataFrame(data), baseline="weibull")
    res, found = model.fit(), short(model, 500, tune=50)
    assert ((found.params - res.params) / res.bse).abs().max() < 0.2
    np.testing.assert_allclose(found.bse, res.bse, rtol=0.15)


def test_predictions_are_those_of_the_draws(posterior):
    draws, (events, hazard, _) = posterior.draws, unit_hazards(posterior)
    rate = (draws.exponential_rate * np.exp(40 * draws.age + 2 * draws.sex)).to_numpy()
    theta = draws.theta.to_numpy()
    survival = (1 + theta * rate * 100) ** (-1 / theta)
    found = np.ravel(posterior.predict_survival(ROW, [100], alpha=0.1))
    limits = np.quantile(survival, [0.05, 0.95])
    np.testing.assert_allclose(found, [survival.mean(), survival.std(ddof=1), *limits])
    ten = rate[::20]
    for method, at, expected in [
        (posterior.predict_cumhaz, 9, np.mean(9 * ten)),
        (posterior.predict_events, 9, np.mean(9 * ten)),
        (posterior.predict_hazard, 9, ten.mean()),
        (posterior.predict_rmst, 9, np.mean(-np.expm1(-9 * ten) / ten)),
        (posterior.predict_quantile, 0.5, np.median(np.log(2) / ten)),
    ]:
        assert method(ROW, [at], "conditional", draws=10).iloc[0, 0] == pytest.approx(expected)
    own = posterior.predict_survival(ROW, [100], "cluster").iloc[0, 0]
    exact = (1 + rate * 100 / (hazard[20] + 1 / theta)) ** -(events[20] + 1 / theta)
    assert own == pytest.approx(exact.mean(), abs=0.02)
    adjusted = posterior.standardize({"sex": [2], "age": [40]}, [100], draws=10)
    assert adjusted.estimate.item() == pytest.approx(survival[::20].mean())


def test_frailties_and_each_clusters_likelihood(posterior):
    (events, hazard, direct), shape = unit_hazards(posterior), 1 / posterior.draws.theta.to_numpy()
    means = np.mean((events + shape) / (hazard + shape), axis=1)
    np.testing.assert_allclose(posterior.frailties()["mean"], means, rtol=0.03)
    log = special.gammaln(events + shape) - special.gammaln(shape) + shape * np.log(shape)
    log += direct - (events + shape) * np.log(hazard + shape)
    trace = posterior.to_arviz()
    np.testing.assert_allclose(trace.log_likelihood.outcome.values.reshape(200, 38), log.T)
    assert list(arviz.summary(trace).index) == list(posterior.params.index)
    assert np.isfinite(arviz.bfmi(trace)).all()
    with ignoring(match="Pareto"):
        assert 2 < posterior.loo().p_loo < 9


def test_tables_and_probabilities(posterior):
    sex, theta = posterior.draws.sex, posterior.draws.theta
    assert posterior.hazard_ratios().hazard_ratio["sex"] == pytest.approx(np.exp(sex.median()))
    assert posterior.time_ratios().time_ratio["sex"] == pytest.approx(np.exp(-sex.median()))
    np.testing.assert_allclose(posterior.conf_int(0.2).loc["sex"], sex.quantile([0.1, 0.9]))
    found = posterior.probability("0.2 < exp(sex) < 0.5 and not theta > 0.4")
    assert found == np.mean(np.exp(sex).between(0.2, 0.5) & (theta <= 0.4))
    assert posterior.report().data.probability[0] == posterior.probability("age < 0")
    for text in "gamma(0.5, scale=2)", "R-hat", "Warning: The effective sample size":
        assert text in str(posterior.summary())
    for statement, message in ("sx < 0", "Did you mean 'sex'"), ("sex", "Cannot read"):
        with pytest.raises(ValueError, match=message):
            posterior.probability(statement)


def test_the_check_has_a_band(posterior):
    drawn = posterior.plot_observed("sex", Figure().subplots(), draws=20).plot_data
    assert ((drawn.lower <= drawn.model) & (drawn.model <= drawn.upper)).all()
    assert (drawn.upper - drawn.lower).max() > 0.05


def test_steps_save_and_load(tmp_path):
    found = short(kidney("Surv(time, status) ~ s(age, k=4) + sex + cluster(id)"))
    found.save(tmp_path / "posterior.pickle")
    for again in fm.load(tmp_path / "posterior.pickle"), pickle.loads(pickle.dumps(found)):
        assert str(again) == str(found)
        assert again.predict_survival(ROW, [50]).equals(found.predict_survival(ROW, [50]))
    jumps = np.exp(found._sampled.draws.baseline).mean(axis=0)
    np.testing.assert_allclose(found._mean_fit.parameters.curve.cumhaz, jumps.cumsum())
    with pytest.raises(ValueError, match="baseline='spline'"):
        found.loo()


def test_changing_effects():
    found = short(
        kidney("Surv(time, status) ~ tv(sex, cuts=[50]) + cluster(id)", baseline="exponential")
    )
    early, late, _, rate = found.draws.to_numpy().T
    expected = np.mean(50 * rate * (np.exp(2 * early) + np.exp(2 * late)))
    assert found.predict_cumhaz(ROW, [100], "conditional").iloc[0, 0] == pytest.approx(expected)
    assert len(found.standardize({"sex": [1, 2]}, [100], draws=3)) == 2
    assert "by period" in str(found.report()) and "HR" in str(found)


def test_mixed():
    formula, data = "Surv(time, status) ~ x + (1 + x | site)", dataset("slopes").query("site < 5")
    found = short(fm.MixedFrailty.from_formula(formula, data, baseline="exponential"))
    assert "expectation propagation" in str(found)
    assert found.probability("var(1 | site) > 0 and corr(1, x | site) < 1") == 1
    assert len(found.random_effects(draws=3)) == 2 * len(found.frailties(draws=3)) == 10
    assert found.to_arviz().log_likelihood.outcome.shape == (1, 20, 5)


def test_joint():
    formulas = {kind: f"Surv(start, stop, {kind}) ~ x + cluster(id)" for kind in ("event", "death")}
    data = dataset("joint").query("stop > 0 and id < 40")
    model = fm.JointFrailty.from_formula(formulas, data, terminal="death", baseline="exponential")
    found, row = short(model, power=1), {"x": [0]}
    theta, rate = found.draws.theta, found.draws["exponential_rate[death]"]
    alive = np.mean((1 + theta * rate) ** (-1 / theta))
    assert found.predict_survival(row, [1]).iloc[0, 0] == pytest.approx(alive, abs=1e-3)
    assert found.predict_incidence(row, [1], event="death").iloc[0, 0] == pytest.approx(
        1 - alive, abs=1e-3
    )
    assert found.predict_states(row, [1]).estimate[0] == pytest.approx(alive, abs=1e-3)
    assert found.standardize({"x": [0]}, [1]).estimate.item() == pytest.approx(alive, abs=1e-3)
    assert found.report().data.probability[1] == found.probability("death: x < 0")
    own = found.frailties(draws=5)
    np.testing.assert_allclose(own["death", "mean"], own["event", "mean"])  # the power is 1
    assert own["event", "events"].sum() == data.event.sum() and "theta" in str(found)
    assert found.plot_observed(ax=Figure().subplots(1, 2), draws=3).plot_data.upper.notna().all()


def test_a_level_without_events_has_a_posterior():
    data = fm.datasets.kidney.load().assign(never=lambda rows: 1 - rows.status)
    model = fm.SharedFrailty.from_formula("Surv(time, status) ~ never", data, baseline="weibull")
    assert -15 < short(model, 50).params["never"] < -2


def test_the_prior_alone():
    law = stats.lognorm(1, scale=50)
    priors = {"weibull_scale": law, "theta": stats.norm()}
    prior = kidney(baseline="weibull").sample(500, 1, priors, rng=1, prior_only=True)
    assert stats.kstest(prior.draws.weibull_scale, law.cdf).pvalue > 0.01
    assert stats.kstest(prior.draws.theta, stats.halfnorm.cdf).pvalue > 0.01
    assert "cut to (0, inf)" in str(prior) and "prior" in prior.to_arviz()
    for baseline in "nonparametric", "spline":
        prior = kidney(baseline=baseline).sample(10, 1, rng=1, prior_only=True)
        assert (prior.predict_survival(ROW, [10, 100]).diff().iloc[1] <= 0).all()


def test_the_draws_do_not_depend_on_the_jobs():
    model = kidney(baseline="weibull")
    with joblib.parallel_config(backend="threading"):
        assert short(model, chains=2, n_jobs=2).draws.equals(short(model, chains=2).draws)


def test_ctrl_c_stops_a_chain():
    model, timer = kidney(baseline="weibull"), threading.Timer(0.5, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        model.sample(100_000, 1, progress=False)


def test_divergences_warn():
    with pytest.warns(fm.ConvergenceWarning) as caught:
        found = kidney(baseline="weibull").sample(30, 1, rng=1, tune=50, target_accept=0.01)
    assert "Raise target_accept" in str(caught[0].message) and "diverged" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"thetta": stats.expon()}}, "Did you mean 'theta'"),
        ({"priors": {"age": stats.poisson(1)}}, "'age' is discrete"),
        ({"priors": {"age": stats.norm}}, "not frozen"),
        ({"priors": {"age": (0, 1)}}, "frozen SciPy law"),
        ({"priors": {"age": stats.norm(0, -1)}}, "valid arguments"),
        ({"priors": {"theta": stats.uniform(-2, 1)}}, "no mass between 0 and inf"),
        ({"priors": {"theta": stats.expon()}, "theta": 1}, "held at 1"),
        ({"cov_type": "sandwich"}, "takes no cov_type"),
        ({"ties": "efron"}, "'breslow'"),
        ({"draws": 0}, "draws must"),
        ({"target_accept": 1}, "target_accept must"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        kidney().sample(**options)


def test_refusals(monkeypatch):
    with pytest.raises(ValueError, match="no weights"):
        kidney(weights="id").sample()
    data = pd.DataFrame({"time": np.arange(1, 1003), "status": 1, "id": np.arange(1002) % 9})
    with pytest.raises(ValueError, match=r"1,002 jumps.*baseline='spline'"):
        fm.SharedFrailty.from_formula("Surv(time, status) ~ cluster(id)", data).sample()
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(ImportError, match=r"frailtymodels\[bayes\]"):
        kidney().sample()
