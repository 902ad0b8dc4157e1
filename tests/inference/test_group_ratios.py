"""Each group's own hazard ratio, the prediction interval, and their forest plot."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ignoring

import frailtymodels as fm

FORMULA = "Surv(time, status) ~ x + strata(trial) + (0 + x | trial)"


def trials(count, size, sd, seed=1):
    rng = np.random.default_rng(seed)
    trial, x = np.repeat(np.arange(count), size), np.arange(count * size) % 2
    time = rng.exponential(size=len(x)) / np.exp(rng.normal(-0.4, sd, count)[trial] * x)
    columns = {"trial": trial, "x": x, "time": np.minimum(time, 2), "status": time < 2}
    return pd.DataFrame(columns).assign(z=rng.normal(size=len(x)))


DATA = trials(8, 300, 0.5)


@pytest.fixture(scope="module")
def res():
    return fm.MixedFrailty.from_formula(FORMULA, DATA).fit(reml=True)


def test_large_trials_give_the_two_stage_meta_analysis(res):
    """The normal random-effects model of each trial's own Cox estimate, also by REML."""
    from scipy.optimize import minimize_scalar
    from statsmodels.duration.hazard_regression import PHReg

    fits = [PHReg(d.time, d[["x"]], d.status).fit() for _, d in DATA.groupby("trial")]
    y, v = np.array([[each.params[0], each.bse[0] ** 2] for each in fits]).T

    def deviance(tau2):
        w = 1 / (v + tau2)
        return w @ (y - w @ y / w.sum()) ** 2 - np.log(w).sum() + np.log(w.sum())

    tau2 = minimize_scalar(deviance, bounds=(0, 2)).x
    w = 1 / (v + tau2)
    pooled, kept = w @ y / w.sum(), tau2 * w
    assert res.params.iloc[1] == pytest.approx(tau2, rel=0.04)
    table = res.hazard_ratios_by("trial", "x")
    np.testing.assert_allclose(table.coef, pooled + kept * (y - pooled), atol=0.015)
    np.testing.assert_allclose(table.se**2, kept * v + (1 - kept) ** 2 / w.sum(), rtol=0.1)
    lower, upper = np.log(res.prediction_interval("x"))
    assert (lower + upper) / 2 == pytest.approx(pooled, abs=0.01)
    reach = (upper - lower) / 2 / np.sqrt(tau2 + 1 / w.sum())
    assert reach == pytest.approx(stats.t.isf(0.025, 6), rel=0.05)


def test_it_is_the_contrast_within_each_group(res):
    rows = pd.DataFrame({"trial": range(8), "x": 1})
    contrast = res.contrast(rows, rows.assign(x=0), kind="cluster")
    table = res.hazard_ratios_by("trial", "x")
    np.testing.assert_allclose(table, contrast[table.columns], rtol=1e-6)


def test_a_nested_group_has_its_parents_slope_too():
    data = trials(12, 60, 0.7).assign(region=lambda d: d.trial // 3)
    data["time"] *= np.exp(data.x * (data.region - 1.5))
    formula = "Surv(time, status) ~ x + (0 + x | region) + (0 + x | trial)"
    res = fm.MixedFrailty.from_formula(formula, data, baseline="weibull").fit(reml=True)
    outer = res.params["x"] + res.random_effects("region")["mean"].to_numpy()
    np.testing.assert_allclose(res.hazard_ratios_by("region", "x").coef, outer)
    inner = outer.repeat(3) + res.random_effects("trial")["mean"]
    np.testing.assert_allclose(res.hazard_ratios_by("trial", "x").coef, inner)
    assert res.prediction_interval("x")[1] > res.prediction_interval("x", "trial")[1]


def test_the_plot_shows_the_table(res):
    figure = res.plot_hazard_ratios_by("trial", "x", labels={"x": {1: "Drug", 0: "$Placebo$"}})
    figure.canvas.draw()
    drawn = figure.plot_data
    np.testing.assert_allclose(drawn[:8], res.hazard_ratios_by("trial", "x")[drawn.columns])
    np.testing.assert_allclose(drawn.loc["Pooled"], res.hazard_ratios().loc["x"])
    np.testing.assert_allclose(drawn.iloc[-1, 1:], res.prediction_interval("x"))
    texts = {text.get_text() for text in figure.axes[0].texts}
    assert {"Drug\nEvents/N", f"{DATA.status[DATA.x == 1].sum()}/1,200"} <= texts


def test_a_variance_of_zero_warns():
    one = trials(1, 40, 0)
    data = pd.concat([one.assign(trial=k) for k in range(5)])
    with ignoring(fm.BoundaryWarning):
        res = fm.MixedFrailty.from_formula(FORMULA, data).fit(reml=True)
    with pytest.warns(fm.BoundaryWarning, match="pooled ratio and interval"):
        np.testing.assert_allclose(res.hazard_ratios_by("trial", "x").coef, res.params["x"])


def test_bad_names(res):
    with pytest.raises(ValueError, match="no group 'trail'"):
        res.hazard_ratios_by("trail", "x")
    with pytest.raises(ValueError, match="no coefficient 'z'"):
        res.prediction_interval("z")
    other = fm.MixedFrailty.from_formula(FORMULA + " + z", DATA[::3]).fit(reml=True)
    with pytest.raises(ValueError, match=r"no random slope.*\(0 \+ z \| trial\)"):
        other.hazard_ratios_by("trial", "z")
