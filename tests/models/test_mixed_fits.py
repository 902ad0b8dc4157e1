"""MixedFrailty against reference figures, SharedFrailty and itself."""

import json

import numpy as np
import pandas as pd
import pytest
from mixed_support import FORMULAS, fitted, mixed, related
from support import BASELINES, DRS, HERE, assert_same_fit, dataset, few_groups, fit, ignoring

import frailtymodels as fm

CASES = json.loads((HERE / "reference" / "multilevel.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"][21:])
def test_reference(case):
    data, wanted, within = dataset(case["data"]), case["expected"], case["tolerance"]
    res = mixed(case["formula"], data, relatedness=related(data) if case["model"] else None)
    assert res.converged and list(res.params.index) == list(wanted["params"])
    np.testing.assert_allclose(res.params, list(wanted["params"].values()), 0, within["params"])
    np.testing.assert_allclose(
        res.bse[list(wanted["bse"])], list(wanted["bse"].values()), within["bse"]
    )
    assert res.llf == pytest.approx(wanted["llf"], abs=within["llf"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (DRS, {"ties": "efron"}),
        (DRS + " + strata(eye) + offset(age_at_onset / 50)", {"ties": "breslow"}),
        ("Surv(time, status) ~ frailty(subject_id)", {"ties": "random"}),
        (DRS, {"ties": "efron", "weights": "w", "cov_type": "sandwich"}),
        (DRS.replace("Surv(", "Surv(entry, "), {"ties": "efron"}),
        *((DRS, {"baseline": name}) for name in [*BASELINES, "spline"]),
    ],
    ids=str,
)
def test_one_intercept_is_the_shared_lognormal(drs, formula, options):
    data = drs.assign(w=1 + drs.subject_id % 3 / 2, entry=drs.time * (drs.subject_id % 3) / 4)
    with ignoring(match="The formula|Weights|A likelihood ratio"):
        both = [
            mixed(formula, data, **options),
            fit(formula, data, frailty="lognormal", method="mle", **options),
        ]
        found = [
            [
                [res.params, res.bse, *res.conf_int().T.to_numpy()],
                [res.llf, res.aic, res.test_frailty().statistic, res.test_frailty().pvalue],
                res.frailties(),
                res.resid_deviance,
                res.baseline_table([10, 40]).iloc[:, -4:],
                *(
                    res.predict_survival(data[10:14], [10, 40], kind, 0.05)
                    for kind in ("marginal", "conditional", "cluster")
                ),
                res.test_proportional_hazards() if res.df_model else 0,
            ]
            for res in both
        ]
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-5, 1e-6)


def test_one_intercept_has_the_shared_profile_and_bootstrap(drs):
    ours, theirs = mixed(DRS, drs), fit(DRS, drs, frailty="lognormal", method="mle", ties="efron")
    interval = ours.variance_components(method="profile").iloc[0][["lower", "upper"]]
    np.testing.assert_allclose(interval, theirs.theta_conf_int("profile"), 1e-4)
    np.testing.assert_allclose(*(r.bootstrap(3, rng=1).draws for r in (ours, theirs)), 1e-5)


@pytest.mark.parametrize("name", FORMULAS)
def test_row_order_and_labels_change_nothing(name):
    data = dataset(name).sample(frac=1, random_state=1)
    for column in {"site", "patient", "doctor", "area", "id", "father", "mother"} & set(data):
        data[column] = [
            f"k{v * 7919 % 10007}" if v or name != "pedigree" else "" for v in data[column]
        ]
    res = mixed(FORMULAS[name], data, relatedness=related(data) if name == "pedigree" else None)
    assert_same_fit(res, fitted(name), 1e-5)


def test_a_correlated_slope_does_not_depend_on_its_origin_or_unit():
    res, base = (
        mixed(FORMULAS["slopes"], dataset("slopes").eval("x = 2000 + 10 * x")),
        fitted("slopes"),
    )
    assert res.llf == pytest.approx(base.llf, abs=1e-6)
    for name, factor in (("x", 10), ("var(x | site)", 100)):
        np.testing.assert_allclose(
            [factor * res.params[name], factor * res.bse[name]],
            [base.params[name], base.bse[name]],
            1e-4,
        )


def test_a_factor_without_intercept_is_the_same_model():
    res, base = (
        mixed("Surv(time, status) ~ x + (0 + C(x) | site)", dataset("slopes")),
        fitted("slopes"),
    )
    assert list(res.params.index[1:]) == [
        "var(C(x)[0] | site)",
        "var(C(x)[1] | site)",
        "corr(C(x)[0], C(x)[1] | site)",
    ]
    np.testing.assert_allclose([res.llf, *res.params[:2]], [base.llf, *base.params[:2]], 1e-5)


def test_weights_count_blocks():
    data = dataset("nested").assign(w=lambda d: 1 + d.site % 2)
    repeated = pd.concat([data, data[data.w == 2].eval("site = site + 100")])
    assert_same_fit(
        mixed(FORMULAS["nested"], data, weights="w", ties="breslow", cov_type="oim"),
        mixed(FORMULAS["nested"], repeated, ties="breslow"),
        1e-5,
    )


def test_the_sandwich_is_the_sum_of_squared_influences():
    data = dataset("slopes").query("site < 20")
    res = mixed(FORMULAS["slopes"], data, cov_type="sandwich", baseline="weibull")
    new = {"x": [1], "site": [3]}

    def values(weights):
        again = mixed(
            FORMULAS["slopes"],
            data,
            cov_type="sandwich",
            baseline="weibull",
            weights=weights,
            start_params=res.params,
            reltol=1e-9,
        )
        return np.append(again.params, again.predict_survival(new, [0.5]))

    step = 1e-3 * np.eye(20)
    influence = [values(pd.Series(1 + e)) - values(pd.Series(1 - e)) for e in step]
    se = np.linalg.norm(influence, axis=0) / 2e-3
    np.testing.assert_allclose(
        np.append(res.bse, res.predict_survival(new, [0.5], alpha=0.05).se), se, 0.01
    )


def test_a_variance_at_0_leaves_the_smaller_model():
    data = dataset("nested").sort_values("time")
    data["noise"] = np.arange(len(data)) % 10  # as alike as groups can be
    with pytest.warns(fm.BoundaryWarning, match=r"var\(1 \| noise\) is 0"):
        res = mixed(FORMULAS["nested"] + " + (1 | noise)", data)
    assert res.at_boundary and res.converged and res.params.iloc[-1] == 0
    assert np.isnan(res.bse.iloc[-1]) and res.test_frailty("noise").statistic == 0
    assert res.compare_lr_test(fitted("nested")).statistic == pytest.approx(0, abs=1e-6)
    # A pair's rows are now cells of their own, so the approximation is coarser.
    assert np.all(abs(res.params[:3] - fitted("nested").params) < res.bse[:3] / 3)
    lower, upper = res.variance_components(method="profile").iloc[-1][["lower", "upper"]]
    assert lower == 0 < upper < 0.1
    assert np.isfinite(res.predict_survival(data[:2], [1], "cluster", 0.05)).all()


@few_groups
def test_a_correlation_at_1_is_one_effect_with_a_loading():
    design = {"site": np.arange(900) // 30, "x": np.arange(900) % 2}
    truth = {"x": 0.5, "var(1 | site)": 0.3, "var(x | site)": 0.3, "corr(1, x | site)": 1}
    data = fm.simulate_mixed("x + (1 + x | site)", design, truth, rng=2)
    with pytest.warns(fm.BoundaryWarning, match=r"corr\(1, x \| site\) is 1"):
        res = mixed(FORMULAS["slopes"], data)
    assert np.isfinite(res.bse[:3]).all() and np.isnan(res.bse.iloc[3])
    data["z"] = 1 + data.x * np.sqrt(res.params.iloc[2] / res.params.iloc[1])
    same = mixed("Surv(time, status) ~ x + (0 + z | site)", data)
    np.testing.assert_allclose([same.llf, *same.params], [res.llf, *res.params[:2]], 1e-5)


def test_profile_limits_are_where_the_likelihood_has_fallen():
    """A correlation of 0 is the || model, and a variance of 0 the model without the term."""
    res = fitted("slopes")
    plain = mixed(FORMULAS["slopes"].replace("|", "||"), dataset("slopes"))
    test = res.compare_lr_test(plain)
    assert test.df == 1 and not test.note
    limits = res.variance_components(test.pvalue, "profile")
    assert limits.upper.iloc[2] == pytest.approx(0, abs=1e-4)
    wald, profile = (
        res.variance_components(0.9, m)[["lower", "upper"]] for m in ("wald", "profile")
    )
    np.testing.assert_allclose(wald, profile, 2e-3)


def test_tests_of_terms_are_ratios_of_separate_fits():
    data = dataset("slopes")
    smaller = fit(
        "Surv(time, status) ~ x + cluster(site)",
        data,
        frailty="lognormal",
        method="mle",
        ties="efron",
    )
    direct, by_fit = (
        fitted("slopes").test_frailty("x | site"),
        fitted("slopes").compare_lr_test(smaller),
    )
    np.testing.assert_allclose(list(direct), list(by_fit), 1e-6)
    assert direct.df == 2 and "chi-squared(1) and chi-squared(2)" in direct.note == by_fit.note
    none = fit("Surv(time, status) ~ x + cluster(site)", data, method="mle", ties="efron", theta=0)
    for term in (None, "site", "(1 + x | site)"):
        whole = fitted("slopes").test_frailty(term)
        assert whole.statistic == pytest.approx(2 * (fitted("slopes").llf - none.llf))
        assert whole.df == 3 and "upper bound" in whole.note
    with pytest.raises(ValueError, match="not nested"):
        fitted("slopes").compare_lr_test(
            fit("Surv(time, status) ~ x + cluster(site)", data, method="mle", ties="efron")
        )


def test_threads_and_a_pilot_change_nothing(monkeypatch):
    monkeypatch.setattr("frailtymodels._utils._threads._WORTH_THREADS", 0)
    rows = np.arange(40_000)
    design = {"site": rows // 800, "patient": rows // 2, "x": rows % 2}
    truth = {"x": 0.7, "var(1 | site)": 0.4, "var(1 | site:patient)": 1}
    data = fm.simulate_mixed("x + (1 | site/patient)", design, truth, rng=1)
    one, two = (mixed(FORMULAS["nested"], data, n_jobs=n) for n in (1, 2))
    assert one.params.equals(two.params) and one.bse.equals(two.bse)
    assert np.all(abs(one.params - pd.Series(truth)) < 3 * one.bse)
    assert_same_fit(mixed(FORMULAS["nested"], data, start_params=[0]), one, 1e-5)


@pytest.mark.parametrize("name", FORMULAS)
def test_reports_and_saving(name, tmp_path):
    res, new = fitted(name), dataset(name)[:3]
    res.save(tmp_path / "whole")
    res.save(tmp_path / "bare", remove_data=True)
    whole, bare = fm.load(tmp_path / "whole"), fm.load(tmp_path / "bare")
    assert str(whole.summary()) == str(bare.summary()) == str(res.summary())
    assert whole.random_effects().equals(res.random_effects())
    assert bare.predict_survival(new, [1]).equals(res.predict_survival(new, [1]))
    np.testing.assert_array_equal(
        *(r.predict_survival(new, [1], "cluster", 0.05) for r in (whole, res))
    )
    assert res.params.index[-1] in fm.compare([res, whole]).as_text()
    group = next(iter(res.n_groups))
    assert res.plot_frailties(group).axes and res.plot_schoenfeld().axes and res.plot_trace().axes
    assert res.resid_martingale.sum() == pytest.approx(0, abs=1e-3)
    assert res.wald_test_terms().table.pvalue.item() == pytest.approx(res.pvalues["x"])


@few_groups
def test_errors_at_a_boundary_are_those_of_the_smaller_model():
    truth = {"x": 0.5, "var(1 | doctor)": 0.5, "var(1 | area)": 0.5}
    data = fm.simulate_mixed(FORMULAS["crossed"][21:], dataset("crossed"), truth, rng=4)
    with pytest.warns(fm.BoundaryWarning, match=r"var\(1 \| doctor:area\) is 0"):
        res = mixed(FORMULAS["crossed"] + " + (1 | doctor:area)", data, baseline="weibull")
    smaller = mixed(FORMULAS["crossed"], data, baseline="weibull")
    np.testing.assert_allclose(res.bse[smaller.bse.index], smaller.bse, 1e-4)


def test_a_slopes_profile_does_not_depend_on_its_origin():
    shifted = mixed(FORMULAS["slopes"], dataset("slopes").eval("x = x + 2000"))
    found, wanted = (r.variance_components(method="profile") for r in (shifted, fitted("slopes")))
    np.testing.assert_allclose(found.iloc[1, 2:4], wanted.iloc[1, 2:4], 1e-4)
    assert -1 < found.lower.iloc[2] < found.estimate.iloc[2] < found.upper.iloc[2] < -0.999


def test_errors_do_not_depend_on_the_signs_that_the_search_ends_with():
    res = fitted("slopes")
    problem = res._fit.problem("")
    working = problem.estimator.integrator.working
    problem.estimator.integrator.working = lambda theta: working(theta) * [-1, 1, -1]
    found = problem.refit(res._fit.parameters, None).point.theta
    np.testing.assert_allclose(found, working(res.params[1:].to_numpy()), 1e-4)


def test_codings_of_a_singular_three_level_slope_agree():
    design = {"a": np.arange(600) // 15, "f": np.array(list("pqr"))[np.arange(600) % 3]}
    for seed in range(4):
        data = fm.simulate_mixed("(1 | a)", design, {"var(1 | a)": 0.5}, rng=seed)
        with ignoring(fm.BoundaryWarning):
            fits = [mixed(f"Surv(time, status) ~ f + ({k} + f | a)", data) for k in "01"]
        assert fits[0].llf == pytest.approx(fits[1].llf, abs=1e-5)
        np.testing.assert_allclose(fits[0].bse[:2], fits[1].bse[:2], 1e-3)


def test_other_relatedness_is_not_nested():
    data = dataset("pedigree")
    matrix = related(data)["id"].to_frame()
    labels = np.random.default_rng(1).permutation(matrix.index)
    with ignoring():
        same, other = (
            mixed("Surv(time, status) ~ (1 | id)", data, relatedness={"id": given})
            for given in (matrix, (matrix.to_numpy(), labels))
        )
    assert fitted("pedigree").compare_lr_test(same).df == 1
    with pytest.raises(ValueError, match="not nested"):
        fitted("pedigree").compare_lr_test(other)
    assert "not by AIC" in " ".join(str(same.summary()).split())


def test_ranking_random_terms_warns_where_the_likelihood_runs_low():
    with ignoring():
        split = mixed(FORMULAS["nested"] + " + (0 + x | site:patient)", dataset("nested"))
    with pytest.warns(fm.FrailtyWarning, match="AIC favours the simpler"):
        fm.rank_models([fitted("nested"), split])
    assert "AIC favours" in " ".join(fm.compare([fitted("nested"), split]).as_text().split())
