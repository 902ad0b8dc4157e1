"""Pooled results of joint models, and of parameters that have a scale of their own."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import DRS, dataset, ignoring

import frailtymodels as fm


def test_a_theta_pooled_as_a_logit_can_be_pickled():
    data, options = dataset("drs"), {"frailty": "posstab", "baseline": "weibull"}
    frames = [data.assign(treated=data.treated.mask(data.index % 20 == k, 0)) for k in (0, 1)]
    with ignoring():
        pooled = fm.pool([fm.SharedFrailty.from_formula(DRS, f, **options).fit() for f in frames])
    assert_allclose(pickle.loads(pickle.dumps(pooled)).conf_int(), pooled.conf_int())
    with pytest.raises(TypeError, match="has only one"):
        pooled["treated"]


def test_joint_models_pool_their_curves():
    rng, hazards = np.random.default_rng(0), {"relapse": {"x": -0.5}, "death": {"x": 0.4}}
    people = {"x": rng.integers(0, 2, 120), "g": np.arange(120) // 2}
    data = fm.simulate_joint(hazards, people, terminal=list(hazards), cluster="g", rng=rng)
    formulas = {kind: f"Surv(start, stop, {kind}) ~ x + cluster(g)" for kind in hazards}
    frames = [data.assign(x=abs(data.x - (rng.random(120) < 0.1))) for _ in range(3)]
    fits = [
        fm.JointFrailty.from_formula(formulas, frame, terminal=list(hazards)).fit(power=1)
        for frame in frames
    ]
    pooled, row = fm.pool(fits), {"x": [1]}

    def rubin(values, errors):
        return np.mean(values), np.sqrt(np.mean(np.square(errors)) + np.var(values, ddof=1) * 4 / 3)

    value, se = np.array([res.predict_survival(row, 0.5, alpha=0.05)[:2] for res in fits]).T[0, 0]
    log, error = rubin(np.log(-np.log(value)), se / value / np.log(value))
    found, survival = pooled.predict_survival(row, 0.5, alpha=0.05), np.exp(-np.exp(log))
    assert_allclose(
        [found.estimate.iloc[0, 0], found.se.iloc[0, 0]],
        survival * np.array([1, np.exp(log) * error]),
    )
    assert_allclose(pooled.predict_survival(row, 0.5), found.estimate)
    assert pooled.predict_survival(row).iloc[:, 0].is_monotonic_decreasing

    asked = {"at": {"x": [1]}, "times": 0.5, "which": "incidence", "event": "death"}
    each = np.array([res.standardize(**asked).iloc[0, :2] for res in fits])
    assert_allclose(pooled.standardize(**asked).iloc[0, :2], rubin(*each.T))
    with pytest.raises(ValueError, match="each kind has its own"):
        pooled.compare_levels("x")
    for kind in hazards:
        each = np.array([[res.params[f"{kind}: x"], res.bse[f"{kind}: x"]] for res in fits])
        view, (mean, error) = pickle.loads(pickle.dumps(pooled[kind])), rubin(*each.T)
        found, pair = view.contrast({"x": [2]}, {"x": [0]}), view.compare_levels("x")
        assert_allclose(found[["coef", "se"]], [[2 * mean, 2 * error]])
        assert_allclose(pair[["estimate", "se"]], [[-mean, error]])
        assert_allclose([found.pvalue.item(), pair.pvalue.item()], pooled.pvalues[f"{kind}: x"])
        assert_allclose(-pair[["upper", "lower"]], pooled.conf_int().loc[[f"{kind}: x"]])
    with pytest.raises(ValueError, match="deth"):
        pooled["deth"]

    res = fits[0]
    assert_allclose(res["death"].fittedvalues, frames[0].x * res.params["death: x"])
    alone, both = (res.plot_observed("x", model=model) for model in (False, True))
    assert alone.plot_data.equals(both.plot_data.drop(columns="model"))
    assert 2 * len(alone.axes[0].lines) == len(both.axes[0].lines)
