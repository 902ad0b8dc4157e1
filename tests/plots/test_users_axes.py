"""Plots on axes that are shared, dark or changed afterwards, and plots of a late event."""

import numpy as np
import pytest
from matplotlib import colors, pyplot
from support import DRS, dataset, fit, ignoring

import frailtymodels as fm

ARMS = {"treated": [0, 1]}


@pytest.fixture(params=["cluster(subject_id)", "(1 | subject_id)"])
def fit_either(request):
    def fit_terms(terms, data, **options):
        model = fm.MixedFrailty if "|" in request.param else fm.SharedFrailty
        formula = f"Surv(time, status) ~ {terms} + {request.param}"
        return model.from_formula(formula, data, **options).fit()

    return fit_terms


def points_by_name(ax, named, marker):
    """The x of each filled marker, by the name that the axes ``named`` give to its row."""
    names = {text.get_position()[1]: text.get_text() for text in named.get_yticklabels()}
    line = next(line for line in ax.lines if line.get_marker() == marker)
    return {names[y]: x for x, y in line.get_xydata()}


def test_forests_on_shared_axes_line_up(fit_either, drs):
    first, second = fit_either("treated + age_at_onset", drs), fit_either("eye + age_at_onset", drs)
    _, (left, right) = pyplot.subplots(1, 2, sharex=True, sharey=True, figsize=(10, 4))
    first.plot_hazard_ratios(left)
    second.plot_hazard_ratios(right)
    for ax, res in (left, first), (right, second):
        expected = np.exp(res.params[:2]).rename({"eye[T.right]": "right"}).to_dict()
        assert points_by_name(ax, left, "s") == pytest.approx(expected)
        low, high = ax.get_xlim()
        assert low < ax.plot_data["lower"].min() and ax.plot_data["upper"].max() < high
    with pytest.raises(ValueError, match="hold a forest plot already"):
        second.plot_hazard_ratios(left)
    left.clear()
    second.plot_hazard_ratios(left)


def test_frailties_on_shared_axes_keep_their_names():
    with ignoring():
        fits = [
            fit(
                f"Surv(time, status) ~ {x} + cluster(id)",
                dataset("kidney").query("id < 26"),
                theta=0.5,
            )
            for x in ("sex", "age")
        ]
    _, axes = pyplot.subplots(1, 2, sharey=True, figsize=(7, 6))
    for res, ax in zip(fits, axes, strict=True):
        res.plot_frailties(ax=ax)
    assert not axes[0].plot_data.index.equals(axes[1].plot_data.index)
    for ax in axes:
        assert points_by_name(ax, axes[0], "o") == ax.plot_data["mean"].rename(str).to_dict()


def test_a_second_curve_does_not_crop_the_first_on_shared_axes(res):
    _, (left, right) = pyplot.subplots(1, 2, sharex=True, sharey=True)
    res.plot_cumhaz(left)
    before = left.get_xlim()[1], left.get_ylim()[1]
    res.plot_cumhaz(right, end=10)
    assert (left.get_xlim()[1], left.get_ylim()[1]) == before


@pytest.mark.parametrize(
    "style", ["dark_background", {"axes.facecolor": "k", "figure.facecolor": "k"}]
)
def test_everything_shows_on_a_dark_ground(drs, style):
    res = fit(DRS + " + eye + age_at_onset", drs, baseline="weibull")
    with pyplot.style.context(style):
        forest = res.plot_hazard_ratios()
        figures = [
            res.plot_effect("age_at_onset"),
            res.plot_observed(["treated", "eye"]),
            res.plot_cumhaz(nonparametric=True),
            res.plot_trace(),
        ]
    stripes = [patch.get_facecolor()[:3] for patch in forest.axes[0].patches]
    assert np.min(stripes) > 0 and np.max(stripes) < 0.2
    for ax in (ax for figure in [forest, *figures] for ax in figure.axes):
        lines = [*ax.lines, *(ax.get_legend().get_lines() if ax.get_legend() else [])]
        assert min(max(colors.to_rgb(line.get_color())) for line in lines) > 0.5


def test_numbers_at_risk_follow_the_limits(fit_either, drs):
    res, (_, axes) = fit_either("treated", drs), pyplot.subplots(2, sharex=True, figsize=(6, 8))
    for ax in axes:
        res.plot_observed(ax=ax)
    for limits in (10, 22), (0, 100):
        axes[0].set_xlim(limits)
        for ax in axes:
            shown = {
                t.get_position()[0]: int(t.get_text()) for t in ax.texts if t.get_ha() == "center"
            }
            assert ax.get_xlim() == limits and list(shown) == list(ax.get_xticks())
            assert len(shown) > 2 and limits[0] <= min(shown) and max(shown) <= limits[1]
            assert shown == {time: (drs.time >= time).sum() for time in shown}


def test_one_late_event_does_not_set_the_y_axis(fit_either, drs):
    def heights(data):
        res = fit_either("treated", data)
        figures = [
            res.plot_cumhaz(),
            res.plot_events(ARMS),
            res.plot_observed(which="events"),
            res.plot_standardized(ARMS, which="events", contrast="difference"),
        ]
        return np.array([np.ptp(figure.axes[0].get_ylim()) for figure in figures])

    usual = heights(drs)
    drs.loc[drs.time.idxmax(), "status"] = 1
    drs.loc[drs.time.idxmax(), "time"] = 76
    np.testing.assert_allclose(heights(drs), usual, rtol=0.1)


def test_a_last_piece_with_one_event_does_not_flatten_the_hazard(drs):
    drs.loc[drs.time.idxmax(), ["time", "status"]] = 76, 1
    with ignoring():
        res = fit(DRS, drs, baseline="piecewise", knots=[20, 75.5])
    figure = res.plot_hazard()
    early = figure.plot_data.query("time < 75")["estimate"].max()
    assert figure.plot_data["estimate"].max() > 10 * early
    assert early < figure.axes[0].get_ylim()[1] < 2 * early


def test_a_curve_that_rises_steadily_is_shown_whole(kidney):
    figure = fit("Surv(time, status) ~ sex + cluster(id)", kidney).plot_cumhaz()
    assert figure.plot_data["estimate"].max() < figure.axes[0].get_ylim()[1]


def test_names_stay_text_and_the_users_mathematics_stays_mathematics(res):
    figure, ax = pyplot.subplots()
    ax.plot([0, 1], [1, 1], label=r"$\beta$")
    res.plot_survival(ARMS, ax, labels=["_a", r"$\oops$"])
    shown = {text.get_text(): text.get_parse_math() for text in ax.get_legend().get_texts()}
    assert shown == {"_a": False, r"$\oops$": False, r"$\beta$": True}
    theirs = [text.get_text().strip() for text in ax.legend().get_texts()]
    assert theirs == [r"$\beta$", "_a", r"\$\oops\$"]
    figure.canvas.draw()
