"""Plots of hazards and of their ratios."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import DRS, fit

import frailtymodels as fm

ARMS = pd.DataFrame({"treated": [0, 1]})


def test_hazards_are_drawn_as_predicted(drs):
    res = fit(DRS, drs, baseline="spline")
    figure = res.plot_hazard(ARMS, labels=["$_$", "laser"], end=50)
    figure.canvas.draw()
    drawn = figure.plot_data.query("curve == 'laser'")
    found = res.predict_hazard(ARMS[1:], drawn.time, alpha=0.05)
    upper = found[3].where(found[3].index.to_series() >= drs.time[drs.status == 1].min())
    np.testing.assert_allclose(drawn[["estimate", "upper"]], np.hstack([found[0], upper]))
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), drawn.estimate)
    assert len(figure.axes[0].collections) == 2 and drawn.time.max() == 50


def test_the_two_ratios_are_drawn_together_for_either_model(drs):
    formula = "Surv(time, status) ~ treated + (1 | subject_id)"
    mixed = fm.MixedFrailty.from_formula(formula, drs, baseline="weibull").fit()
    for res in mixed, fit(DRS, drs, baseline="weibull"):
        ax = pyplot.subplots()[1]
        assert res.plot_hazard(ARMS[1:], ax, kind="both", reference=ARMS[:1]) is ax.figure
        ratios = ax.plot_data.pivot(index="time", columns="curve", values="estimate")
        np.testing.assert_allclose(ratios.conditional, np.exp(res.params["treated"]))
        assert ratios.marginal.is_monotonic_increasing and ax.get_yscale() == "log"


def test_a_spline_has_no_band_before_its_stratums_first_event(drs):
    drs["site"] = "large"
    drs.loc[drs.index[drs.time > 8][:30], "site"] = "small"
    res = fit(DRS + " + strata(site)", drs, baseline="spline", knots=[20, 35])
    first = drs[drs.status == 1].groupby("site").time.min()
    new = pd.DataFrame({"treated": 0, "site": ["large", "small"]})
    assert res.predict_survival(new[1:], [1], alpha=0.05).lower.iloc[0, 0] < 0.01
    for figure in res.plot_cumhaz(), res.plot_survival(new), res.plot_hazard(new):
        drawn = figure.plot_data.query("time > 0")
        early = drawn.time < drawn.curve.map(first)
        assert drawn.upper.isna().equals(early) and drawn.estimate.notna().all()
        assert figure.axes[0].collections[1].get_paths()[0].vertices[:, 0].min() >= first["small"]
    for rows, reference in (new[1:], new[:1]), (new[:1], new[1:]):
        low, high = res.plot_hazard(rows, reference=reference).axes[0].get_ylim()
        assert 1e-3 < low < 1 < high < 1e3


def test_the_baseline_steps_at_its_knots(drs):
    res = fit(DRS + " + strata(laser_type)", drs, baseline="piecewise", knots=[20])
    drawn = res.plot_hazard(alpha=None).plot_data.query("curve == 'xenon' and 20 <= time < 20.001")
    np.testing.assert_allclose(drawn.estimate, res.params.filter(like="[xenon]"))


def test_plot_hazard_refuses_what_it_cannot_draw(res, drs):
    with pytest.raises(ValueError, match="no hazard"):
        res.plot_hazard(ARMS)
    smooth = fit(DRS, drs, baseline="weibull")
    with pytest.raises(ValueError, match="needs `data`"):
        smooth.plot_hazard(reference=ARMS[:1])
    with pytest.raises(ValueError, match="2 rows but 1 labels"):
        smooth.plot_hazard(ARMS, labels=["one"])
    assert not pyplot.get_fignums()


def test_the_frailty_check_stays_near_1_where_the_family_fits(res):
    figure = res.plot_frailty_check()
    drawn, (ax,) = figure.plot_data, figure.axes
    assert ((drawn.lower < 1) & (drawn.upper > 1)).all()
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), drawn[["frailty", "estimate"]])
    assert not res.plot_frailty_check(alpha=None).axes[0].collections
