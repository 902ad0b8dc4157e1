"""Smooth terms, the smoothed baseline, Firth's penalty and the elastic net."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate
from statsmodels.duration.hazard_regression import PHReg
from support import HERE

import frailtymodels as fm
from frailtymodels._utils import _natural_spline
from frailtymodels.estimation._conjugate_gradients import solve_together
from frailtymodels.inference._smooth_tests import _tail

pytestmark = pytest.mark.filterwarnings("ignore:With only 30 groups")
CURVED = pd.read_csv(HERE / "reference" / "curved.csv")
CASES = json.loads((HERE / "reference" / "smooth.json").read_text())
SMALL = CURVED[::5].assign(time=lambda d: d.time + 0.001, z=lambda d: np.sin(d.index))
SMALL["rare"] = (SMALL.status == 0) & (SMALL.age > 65)


def shared(terms, data=SMALL, **options):
    formula = f"Surv(time, status) ~ {terms} + cluster(site)"
    return fm.SharedFrailty.from_formula(formula, data, **options)


def reloaded(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    file.seek(0)
    return fm.load(file)


@pytest.mark.parametrize("case", CASES, ids=["cox", "reml"])
def test_smooth_matches_mgcv(case):
    kind = fm.MixedFrailty if "|" in case["formula"] else fm.SharedFrailty
    res = kind.from_formula(case["formula"], CURVED).fit(**case["fit"])
    expected, within = case["expected"], case["tolerance"]
    band = res.contrast({"age": [25, 35, 60, 75], "x": [0] * 4}, {"age": [45], "x": [0]})
    assert res.params["x"] == pytest.approx(expected["params"]["x"], abs=within["params"])
    assert res.bse["x"] == pytest.approx(expected["bse"]["x"], rel=within["bse"])
    assert res.edf.to_dict() == pytest.approx(expected["edf"], abs=within["edf"])
    assert [*band["coef"]] == pytest.approx([*expected["curve"].values()], abs=within["curve"])
    assert [*band["se"]] == pytest.approx([*expected["band"].values()], rel=within["band"])


def test_spline_and_roughness_match_scipy():
    knots, values = np.array([0, 0.2, 0.3, 0.7, 1]), np.array([1, -1, 2, 0, 3.0])
    spline, x = interpolate.CubicSpline(knots, values, bc_type="natural"), np.linspace(-1, 2, 31)
    inside = np.clip(x, 0, 1)
    extended = spline(inside) + spline(inside, 1) * (x - inside)
    assert _natural_spline.basis(knots, x) @ values == pytest.approx(extended)
    area = integrate.quad(lambda t: spline(t, 2) ** 2, 0, 1, points=knots)[0]
    assert values @ _natural_spline.roughness(knots) @ values == pytest.approx(area)


@pytest.mark.parametrize("rank", [1.0, 1.4, 3.0, 4.7])
def test_tail_of_the_smooth_test_matches_simulation(rank):
    z, part = np.random.default_rng(1).normal(size=(int(rank) + 1, 200_000)), rank % 1
    total = (z[:-1] ** 2).sum(0) + part * z[-1] ** 2
    total += np.sqrt(2 * part * (1 - part)) * z[-1] * z[-2]
    assert _tail(np.quantile(total, 0.95), rank, None) == pytest.approx(0.05, abs=0.002)


def test_a_straight_smooth_is_the_linear_fit():
    smooth, line = shared("x + s(z)").fit(), shared("x + z").fit("mle")
    assert smooth.edf["s(z)"] == pytest.approx(1, abs=0.01)
    assert smooth.aic == pytest.approx(line.aic, abs=0.02)
    assert smooth.smooth_terms["pvalue"].item() == pytest.approx(line.pvalues["z"], abs=0.01)
    assert smooth.converged and not smooth.at_boundary
    reml = [shared(terms).fit(reml=True).theta for terms in ("x + s(z)", "x + z")]
    assert reml[0] == pytest.approx(reml[1], rel=0.01)


def test_a_smooth_has_one_line_in_each_table_and_is_saved():
    res = shared("x + s(age, k=6, by=C(x))").fit()
    assert list(res.edf.index) == [f"s(age, k=6, by=C(x))[{level}]" for level in (0, 1)]
    assert list(res.hazard_ratios().index) == ["x"]
    assert len(res.report(frailty=False).as_frame()) == len(res.anova()) == 2
    assert fm.compare([res]).as_frame().index.str.startswith("s(").sum() == 2
    other, new = reloaded(res, remove_data=True), pd.DataFrame({"age": [90, 100, 110], "x": 1})
    assert other.summary().as_text() == res.summary().as_text()
    assert np.diff(other.predict(new), 2) == pytest.approx(0, abs=1e-9)


def test_each_kind_of_event_reports_its_own_edf():
    formulas = {
        kind: f"Surv(time, status * (x == {x})) ~ s(age) + cluster(site)"
        for x, kind in enumerate("ab")
    }
    res = fm.JointFrailty.from_formula(formulas, SMALL, terminal=["a", "b"]).fit(power=1)
    cells = res.report(frailty=False).as_frame().iloc[0, ::2]
    assert [*cells] == [f"{edf:.1f} edf" for edf in res.edf] and cells.is_unique


def test_solving_together_equals_a_direct_solution():
    rng = np.random.default_rng(1)
    root, right, guess = rng.normal(size=(3, 30, 7))
    matrix, right[:, 2] = np.eye(30) + root @ root.T, 0
    right[:, 3] = root[:, 0] * 1e-9
    found = solve_together(lambda each: matrix @ each, right, guess * right, 1e-11)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), rtol=1e-6)
    with pytest.raises(np.linalg.LinAlgError):
        solve_together(lambda each: -each, right, 0 * guess, 1e-9)


def test_smoothness_ignores_the_scale_of_sampling_weights():
    fits = [
        shared("x + s(age)", SMALL.assign(w=size), weights="w").fit(cov_type="sandwich")
        for size in (1, 50)
    ]
    assert fits[0].edf.item() == pytest.approx(fits[1].edf.item(), abs=0.05)
    assert fits[0].bse.to_numpy() == pytest.approx(fits[1].bse.to_numpy(), rel=0.02)


def test_auto_knots_follow_a_bathtub_and_keep_a_weibull():
    rng, grid = np.random.default_rng(2), np.linspace(0, 4, 4001)
    cumhaz = 0.5 * np.sqrt(grid) + (grid / 1.5) ** 5
    data = pd.DataFrame({"time": np.interp(rng.exponential(size=1500), cumhaz, grid) + 1e-9})
    data["lower"], data["upper"] = np.floor(data.time * 8) / 8, np.ceil(data.time * 8) / 8
    for response in ("time, time > 0", "lower, upper, type='interval2'"):
        model = fm.SharedFrailty.from_formula(
            f"Surv({response}) ~ 1", data, baseline="spline", knots="auto"
        )
        res = reloaded(model.fit())
        assert 3 < res.edf["baseline"] < 12
        found = np.ravel(res.baseline_cumhaz([0.25, 1, 1.5]))
        assert found == pytest.approx(np.interp([0.25, 1, 1.5], grid, cumhaz), rel=0.1)
        assert np.all(np.diff(np.ravel(res.baseline_cumhaz(grid[1:]))) > 0)
    auto = shared("x", baseline="spline", knots="auto").fit()
    assert auto.aic == pytest.approx(shared("x", baseline="weibull").fit().aic, abs=1)


def test_firth_matches_coxphf():
    """The figures are those of R's coxphf on the same rows."""
    data = CURVED[:80].assign(rare=lambda d: ((d.status == 0) & (d.age > 50)) * 1)
    model = shared("x + age + rare", data)
    res = reloaded(model.fit(theta=0, firth=True), remove_data=True)
    lower, upper = res.conf_int()[:3].to_numpy().T
    assert [*res.params[:3]] == pytest.approx([0.512569124, 0.0229054574, -3.2942344], rel=1e-5)
    assert [*res.bse[:3]] == pytest.approx([0.279596355, 0.0077567983, 1.4501863], rel=1e-4)
    assert lower == pytest.approx([-0.027658894, 0.0077996631, -8.1388211], rel=1e-3)
    assert upper == pytest.approx([1.064428137, 0.0380514310, -1.3227799], rel=1e-3)
    assert [*res.pvalues[:3]] == pytest.approx([0.062937389, 0.0030844211, 2.56557e-5], rel=1e-3)


def test_the_runaway_warning_names_firth_which_mends_it():
    model = shared("x + rare")
    with pytest.warns(fm.ConvergenceWarning, match="firth=True"):
        model.fit()
    res = model.fit(firth=True)
    assert res.converged and np.isfinite(res.conf_int(0.1)).all(axis=None)
    assert res.anova()["pvalue"]["rare"] == pytest.approx(res.pvalues["rare[T.True]"], rel=1e-3)


@pytest.mark.parametrize("l1", [0, 0.5, 1])
def test_elastic_net_matches_statsmodels(l1):
    data, alpha = SMALL.assign(age=(SMALL.age - 50) / 20)[:120], np.array([0, 0.03, 0.1])
    peer = PHReg(data.time, data[["x", "age", "z"]], data.status)
    expected = peer.fit_regularized(alpha=alpha, L1_wt=l1).params
    res = shared("x + age + z", data).fit_regularized(alpha, l1, theta=0)
    assert res.params[:3].to_numpy() == pytest.approx(np.asarray(expected), abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"baseline": "weibull", "form": "aft"}])
def test_no_penalty_and_a_refit_are_plain_fits(options):
    model, plain = shared("x + z + age", **options), shared("x + age", **options).fit("mle")
    assert model.fit_regularized(0).params.to_dict() == pytest.approx(
        model.fit("mle").params.to_dict(), abs=1e-4
    )
    res = model.fit_regularized([0, 1, 0.01], refit=True)
    assert res.params.to_dict() == pytest.approx({"z": 0, **plain.params}, abs=1e-6)
    assert res.predict_survival(SMALL[:2], [0.5]).to_numpy() == pytest.approx(
        plain.predict_survival(SMALL[:2], [0.5]).to_numpy()
    )
    assert res.pvalues.isna().all()


@pytest.mark.parametrize("rule", ["bic", "cv"])
def test_a_path_finds_the_signal_among_more_columns_than_rows(rule):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(60, 70))
    model = fm.SharedFrailty(rng.exponential(np.exp(-1.5 * x[:, 0])), x, groups=np.arange(60) // 2)
    with pytest.raises(ValueError, match="fit_regularized"):
        model.fit()
    res = reloaded(model.fit_regularized(rule, folds=2, rng=1, theta=0))
    assert res.converged and res.params.abs().idxmax() == "x1"
    assert res.path.shape == (50, 73) and not res.path.iloc[0, 3:].any()
    assert res.alpha.max() == res.path[rule].idxmin()
    assert "P>" not in res.summary().as_text()
    assert list(res.report().as_frame()) == ["HR"] and "CI" not in str(res.report())
    assert len(res.plot_path().plot_data) == 50
    with pytest.raises(ValueError, match="not valid after fit_regularized"):
        res.predict_survival(x[:1], [1], alpha=0.05)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: shared("s(C(site))"), r"s\(C\(site\)\).*not a factor"),
        (lambda: shared("s(x)"), r"s\(x\).*at least 3 distinct"),
        (lambda: shared("s(age, k=2)"), "k must be"),
        (lambda: shared("s(age):x"), "by=z"),
        (lambda: shared("s(age) + age"), r"s\(age\).* overlaps"),
        (lambda: shared("s(age)").fit("score"), r"s\(age\).*pseudo-likelihood"),
        (lambda: shared("x", baseline="piecewise", knots="auto"), "baseline='spline'"),
        (lambda: shared("x + z").fit_regularized([1, -1]), "not negative.*'z'"),
        (lambda: shared("x").fit_regularized(1, L1_wt=2), "L1_wt"),
        (lambda: shared("s(age)").fit_regularized(1), r"s\(age\)"),
        (lambda: shared("x").fit(firth=True, reml=True), "firth=True"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_few_values_lower_k_and_a_users_own_s_wins():
    assert len(shared("s(np.round(age / 20))").exog_names) == 3
    assert shared("s(age)", eval_env={"s": np.sqrt}).exog_names == ["s(age)"]
