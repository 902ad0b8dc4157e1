"""What the figures draw, and that it can be read."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from support import DRS, dataset, fit, ignoring

import frailtymodels as fm

CGD = "Surv(tstart, tstop, status) ~ treat + "
NASTY = r"_<b>$\oops$"


def at_times(figure, column, times):
    """Of step curves, one after another."""
    parts = (part for _, part in figure.plot_data.groupby("curve", sort=False))
    return np.ravel([p[column].iloc[p["time"].searchsorted(times, "right") - 1] for p in parts])


def legend_texts(ax):
    return [" ".join(text.get_text().split()) for text in ax.get_legend().get_texts()]


def numbers_at_risk(ax, time):
    return [text.get_text() for text in ax.texts if text.get_position()[0] == time]


def test_kaplan_meier_is_survfits(drs, res):
    """The figures are from R's survival 3.5.3."""
    figure, times = res.plot_observed("treated"), [20, 40, 60]
    expected = [0.6766997897, 0.5420448056, 0.4136191356, 0.8209551499, 0.732358854, 0.6992132058]
    np.testing.assert_allclose(at_times(figure, "observed", times), expected, 1e-9)
    assert numbers_at_risk(figure.axes[0], 40) == ["82", "106"]
    predicted = res.predict_survival({"treated": [0, 1]}, times).to_numpy().T.ravel()
    np.testing.assert_allclose(at_times(figure, "model", times), predicted, 1e-9)
    weighted = fit(DRS, drs.assign(w=1 + drs.subject_id % 3), weights="w").plot_observed()
    expected = [0.7424185652, 0.6215446819, 0.5471454784]
    np.testing.assert_allclose(at_times(weighted, "observed", times), expected, 1e-9)


@pytest.mark.parametrize("groups", ["cluster(id)", "cluster(center)", "(1 | center/id)"])
def test_mean_counts_are_survfits(groups):
    model = fm.MixedFrailty if "|" in groups else fm.SharedFrailty
    with ignoring():
        res = model.from_formula(CGD + groups, dataset("cgd")).fit()
    figure, times = res.plot_observed("treat"), [100, 200, 300]
    expected = [
        0.24664224664,
        0.40793256922,
        0.89297155917,
        0.03174603175,
        0.160283045,
        0.27948020662,
    ]
    np.testing.assert_allclose(at_times(figure, "observed", times), expected, 1e-9)
    assert numbers_at_risk(figure.axes[0], 300) == ["28", "31"]
    new = {"treat": ["placebo", "rIFN-g"]}
    predicted = res.predict_events(new, times).to_numpy().T.ravel()
    marginal = res.plot_observed("treat", kind="marginal")
    np.testing.assert_allclose(at_times(marginal, "model", times), predicted, 1e-9)
    np.testing.assert_allclose(at_times(res.plot_events(new), "estimate", times), predicted, 1e-9)


@pytest.mark.parametrize("design", ["censoring", "entry", "split"])
def test_a_true_model_lies_on_the_observed_curve(design):
    """Though censoring follows a covariate, or rows enter late, or they are cut into spells."""
    rng, n = np.random.default_rng(1), 8000
    data = pd.DataFrame({"id": np.arange(n) // 2, "x": rng.normal(size=n)})
    time = rng.exponential(1 / (rng.gamma(1, 1, n // 2)[data.id] * np.exp(data.x)))
    limit = rng.exponential(np.where(data.x > 0, 0.5, 5))
    data = data.assign(time=np.minimum(time, limit), status=time < limit)
    response = "time" if design == "censoring" else "start, time"
    if design == "entry":
        data["start"] = rng.uniform(-0.5, 0.5, n // 2).clip(0)[data.id]
        data = data[(data.time > data.start).groupby(data.id).transform("all")]
    elif design == "split":
        data = fm.split(data, "time", "status", [0.3, 1])
    formula = f"Surv({response}, status) ~ x + cluster(id)"
    res = fit(formula, data, baseline="exponential", left_truncation=design == "entry")
    figure = res.plot_observed(end=2)
    assert figure.axes[0].get_ylabel() == "Survival"
    assert np.abs(figure.plot_data.eval("observed - model")).max() < 0.02


def test_observed_by_any_column(drs, res):
    figure = res.plot_observed("age_at_onset", data=drs[::-1], labels={"age_at_onset": "Age"})
    ax, cuts = figure.axes[0], drs.age_at_onset.quantile([1 / 3, 2 / 3]).round(9)
    thirds = pd.cut(drs.age_at_onset, [0, *cuts, 99]).value_counts(sort=False)
    assert numbers_at_risk(ax, 0) == list(map(str, thirds))
    assert ax.get_legend().get_title().get_text() == "Age"
    with pytest.raises(ValueError, match="pass the fitted frame"):
        res.plot_observed("eye")
    with pytest.warns(fm.FrailtyWarning, match="Did you mean 'left'"):
        res.plot_observed("eye", data=drs, labels={"eye": {"lft": "Left"}})
    with pytest.raises(ValueError, match="rows that were fitted"):
        res.plot_observed("eye", data=drs[::-1].reset_index(drop=True))


def test_effect_is_the_closed_form(drs):
    res = fit("Surv(time, status) ~ eye * np.log(age_at_onset) + cluster(subject_id)", drs)
    drawn = res.plot_effect("age_at_onset", 10, "eye").plot_data
    for eye, weights in {"left": [0, 1, 0, 0], "right": [0, 1, 1, 0]}.items():
        part = drawn[drawn["curve"] == eye]
        slope, se = weights @ res.params, np.sqrt(weights @ res.cov_params() @ weights)
        change = np.log(part["value"] / 10)
        np.testing.assert_allclose(part["estimate"], np.exp(slope * change))
        np.testing.assert_allclose(
            part["upper"], np.exp(slope * change + 1.959964 * se * abs(change)), 1e-6
        )
    held = res.plot_effect("age_at_onset", 10, at={"eye": "right"})
    np.testing.assert_allclose(held.plot_data["estimate"], part["estimate"])
    assert "at eye = right" in held.axes[0].get_xlabel()
    for arguments, message in [
        (["age_at_onst"], "Did you mean 'age_at_onset'"),
        (["eye"], "is a factor"),
        (["age_at_onset", "x"], "one number"),
        (["age_at_onset", 10, "treated"], "interacts with 'eye'"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.plot_effect(*arguments)


@pytest.mark.parametrize("options", [{}, {"which": "risk", "contrast": "ratio"}])
def test_standardized_draws_standardize(drs, options):
    res, at = fit(DRS + " + age_at_onset", drs), {"treated": [0, 1]}
    figure, table = res.plot_standardized(at, **options), res.standardize(at, [24, 48], **options)
    np.testing.assert_allclose(
        at_times(figure, "estimate", [24, 48]), table.estimate[2 * bool(options) :]
    )
    assert legend_texts(figure.axes[0]) == (["1 vs 0"] if options else ["0", "1"])


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_curves_stop_with_their_stratum(drs, baseline):
    data = drs[(drs.eye == "left") | (drs.time < 30)]
    res, last = fit(DRS + " + strata(eye)", data, baseline=baseline), data.groupby("eye").time.max()
    new = {"treated": [0, 0], "eye": ["left", "right"]}
    for figure in (res.plot_cumhaz(), res.plot_survival(new)):
        assert [line.get_xdata()[-1] for line in figure.axes[0].lines] == last.tolist()
        assert legend_texts(figure.axes[0]) == ["left", "right"]


def test_estimates_rule_the_axes(drs):
    figure = fit(DRS + " + year", drs.assign(year=drs.age_at_onset + 200)).plot_cumhaz()
    top = figure.plot_data[["estimate", "upper"]].max()
    assert (
        top["upper"] > 10 * top["estimate"] and figure.axes[0].get_ylim()[1] < 2 * top["estimate"]
    )

    data = fm.simulate(100, 4, theta=8, rng=1)
    figure = fit("Surv(time, status) ~ Z1 + cluster(family)", data).plot_frailties()
    assert figure.plot_data["lower"].min() < 1e-9 and figure.axes[0].get_ylim()[0] > 5e-5

    drs["x"] = np.random.default_rng(1).standard_t(1.5, len(drs))
    figure = fit(DRS + " + x", drs).plot_schoenfeld("x")
    (low, high), residual = figure.axes[0].get_ylim(), figure.plot_data["residual"]
    assert np.ptp(residual) > 2 * (high - low) and residual.between(low, high).mean() > 0.8
    marked = sum(
        len(line.get_xdata()) for line in figure.axes[0].lines if line.get_marker() in "v^"
    )
    assert marked == (~residual.between(low, high)).sum()


def test_legends_name_what_was_plotted(drs):
    res, (_, ax) = fit(DRS + " + age_at_onset", drs), pyplot.subplots()
    ax.plot([0, 1], [1, 1])
    ax.plot([0, 1], [1, 0.9], label="mine")
    res.plot_survival({"treated": [0], "age_at_onset": [9]}, ax, labels=["a"])
    res.plot_survival({"treated": [1], "age_at_onset": [9]}, ax, labels=["b"])
    assert sorted(legend_texts(ax)) == ["a", "b", "mine"]
    assert ax.lines[2].get_linestyle() != ax.lines[3].get_linestyle()
    for count, last in (20, "19"), (50, "20 more"):
        new = {"treated": [1] * count, "age_at_onset": np.arange(count) * 1.0}
        assert legend_texts(res.plot_survival(new, alpha=None).axes[0])[-1] == last


def test_an_outlier_does_not_rule_the_effects_axis(drs):
    drs["x"] = np.append(1e4 * drs.age_at_onset[1:], 5e6)
    res = fit(DRS + " + x", drs)
    figure = res.plot_effect("x")
    figure.set_size_inches(3.5, 3)
    figure.canvas.draw()
    (ax,), last = figure.axes, figure.plot_data["value"].max()
    assert last < ax.get_xlim()[1] < 1e6
    assert f"{(drs.x > last).sum()} rows beyond" in ax.get_xlabel()
    boxes = [text.get_window_extent().padded(2) for text in ax.get_xticklabels()]
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    for options in {"span": (0, 5e6)}, {"reference": 5e6}:
        whole = res.plot_effect("x", **options)
        assert whole.plot_data["value"].max() == 5e6 and whole.axes[0].get_xlabel() == "x"


def test_long_names_leave_room_for_the_curves(drs):
    res = fit(DRS + " + eye", drs)
    labels = {"treated": ("Treatment of the eye", {0: "None", 1: "Photocoagulation with a laser"})}
    figure = res.plot_observed(["treated", "eye"], labels=labels)
    figure = pickle.loads(pickle.dumps(figure))
    for size in (3.5, 3), (7, 4):
        figure.set_size_inches(size)
        figure.canvas.draw()
        assert figure.axes[0].get_position().width > 0.6 and len(figure.axes[0].artists) == 4

    at = {"treated": [0, 1], "eye": ["left", "right"]}
    (ax,) = res.plot_standardized(at, contrast="difference", labels=labels).axes
    assert "vs None; left" in " ".join(ax.get_legend().get_title().get_text().split())
    assert legend_texts(ax)[0] == "None; right" and "vs" not in "".join(legend_texts(ax))


def test_float_labels_lose_their_point():
    with ignoring():
        res = fit("Surv(time, status) ~ sex + cluster(inst)", dataset("lung"))
    names = [text.get_text() for text in res.plot_frailties().axes[0].get_yticklabels()]
    assert "11" in names and not any("." in name for name in names)


@pytest.fixture(scope="module")
def plots():
    formula = (
        "Surv(time, status) ~ eye * bs(age_at_onset, df=3) + treated + strata(laser_type) "
        "+ (1 | subject_id)"
    )
    res = fm.MixedFrailty.from_formula(formula, dataset("drs")).fit()
    labels = {
        "eye": (NASTY + " eye that the surgeon examined first", {"left": NASTY}),
        "age_at_onset": NASTY + " Age at the onset of diabetes, in completed years",
        "laser_type": {"argon": NASTY},
        "time": NASTY,
    }
    calls = {
        "hazard_ratios": {},
        "observed": {"by": "eye"},
        "effect": {"variable": "age_at_onset", "by": "eye"},
        "standardized": {"at": {"eye": ["left", "right"]}},
        "cumhaz": {},
        "events": {"data": dataset("drs")[:3]},
        "schoenfeld": {"names": "eye"},
    }
    return res, {f"plot_{name}": options | {"labels": labels} for name, options in calls.items()}


@pytest.mark.parametrize("how", ["resized", "given"])
def test_text_is_apart_and_on_the_page_in_one_column(plots, how):
    res, calls = plots
    for name, options in calls.items():
        ax = pyplot.subplots(figsize=(3.5, 3.5))[1] if how == "given" else None
        figure = getattr(res, name)(ax=ax, **options)
        figure.set_figwidth(3.5)
        figure.savefig(io.BytesIO(), format="raw")
        (ax,) = figure.axes
        ticks = [t for a in (ax.xaxis, ax.yaxis) for t in a.get_ticklabels()]
        texts = [t for t in figure.findobj(Text) if t.get_visible() and t.get_text()]
        assert any(NASTY in text.get_text() for text in texts), name
        texts = [*ax.texts, ax.title, ax.xaxis.label, ax.yaxis.label]
        texts += ticks[-len(ax.get_yticks()) :] if name == "plot_hazard_ratios" else []
        boxes = [text.get_window_extent() for text in texts if text.get_text()]
        boxes += [ax.get_legend().get_window_extent()] if ax.get_legend() else []
        page = figure.bbox.padded(1)
        assert all(page.contains(*corner) for box in boxes for corner in box.get_points()), name
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2)), name
        assert ax.bbox.width > 0.18 * page.width and ax.bbox.height > 0.3 * page.height, name
        for line in ax.lines if ax.get_legend() else ():
            assert not boxes[-1].count_contains(
                line.get_transform().transform(line.get_xydata())
            ), name
        assert ax.plot_data.equals(figure.plot_data) and len(figure.plot_data)


def test_forest_is_the_report(plots):
    res, _ = plots
    figure, report = res.plot_hazard_ratios(span=(0.5, 2)), res.report(frailty=False)
    pd.testing.assert_frame_equal(figure.plot_data, report.data)
    shown = {text.get_text() for text in figure.axes[0].texts}
    assert set(report.as_frame().to_numpy().ravel()) - {""} <= shown
    assert "<" in [line.get_marker() for line in figure.axes[0].lines]
    assert pickle.loads(pickle.dumps(res.plot_observed("eye"))).plot_data.shape[1] == 5
