"""The basic plots of a fit."""

import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from support import DRS, SIMULATED, fit

import frailtymodels as fm

NASTY = r"_<b>x</b> & 5%_$\oops$"


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text) if text.get_visible()]


@pytest.mark.parametrize("options", [{}, {"frailty": "posstab"}, {"baseline": "gompertz"}])
def test_every_plot_is_labelled_and_keeps_names_as_text(drs, options):
    data = drs.assign(g=drs.eye.map({"left": "!", "right": NASTY}), s=NASTY + drs.laser_type)
    res, style = fit(DRS + " + g + strata(s)", data, **options), dict(matplotlib.rcParams)
    named = [
        res.plot_cumhaz(),
        res.plot_survival(data[:2]),
        res.plot_trace(),
        res.plot_hazard_ratios(),
        res.plot_schoenfeld(),
    ]
    for figure in [*named, res.plot_frailties(), fm.plot_densities(0.4)]:
        figure.savefig(
            io.BytesIO(), format="raw", dpi=30
        )  # as mathematics, the name would not parse
        assert all(ax.get_xlabel() for ax in figure.axes)
        assert figure is named[3] or all(ax.get_ylabel() for ax in figure.axes)
    for figure in named:
        assert any("".join(NASTY.split()) in "".join(text.split()) for text in texts(figure))
    assert dict(matplotlib.rcParams) == style


def test_plots_draw_the_estimates_on_the_given_axes(drs, res):
    figure, axes = pyplot.subplots(1, 5)
    assert res.plot_cumhaz(axes[0], end=30) is figure and axes[0].get_xlim() == (0, 30)
    times, values = axes[0].lines[0].get_data()
    np.testing.assert_allclose(values, res.baseline_cumhaz(times))
    res.plot_survival(drs[:1], axes[1], kind="cluster")
    times, values = axes[1].lines[0].get_data()
    np.testing.assert_allclose(values, res.predict_survival(drs[:1], times, "cluster")[0])
    res.plot_hazard_ratios(axes[2])
    assert axes[2].lines[0].get_xdata() == pytest.approx(np.exp(res.params["treated"]))
    assert res.plot_trace(axes[3]) is res.plot_schoenfeld("treated", axes[4]) is figure
    assert axes[4].lines[0].get_ydata().mean() == pytest.approx(res.params["treated"], abs=0.01)


def test_true_parametric_curve_lies_on_the_nonparametric_one():
    data = fm.simulate(3000, rng=1).assign(Z1=lambda d: d.Z1 + 50)
    smooth, steps = (
        fit(SIMULATED, data, baseline="weibull")
        .plot_cumhaz(nonparametric=True, end=110)
        .axes[0]
        .lines
    )
    np.testing.assert_allclose(
        *(np.interp([70, 100], *line.get_data()) for line in (smooth, steps)), rtol=0.05
    )


def test_caterpillar_thins_its_bars():
    ax = fit(SIMULATED, fm.simulate(3000, rng=1), frailty="lognormal").plot_frailties().axes[0]
    assert len(ax.lines[0].get_xdata()) == 3000 and len(ax.collections[0].get_segments()) == 200
