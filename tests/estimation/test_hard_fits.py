"""Each fit either converges, or warns with the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import (
    DRS,
    FAR,
    KIDNEY,
    PSEUDO_FAMILIES,
    SIMULATED,
    assert_same_fit,
    dataset,
    fit,
    ignoring,
)

import frailtymodels as fm

ESTIMATORS = [
    *({"frailty": f, "method": m} for f in PSEUDO_FAMILIES for m in ("score", "loglik", "mle")),
    {"frailty": "posstab"},
    *({"frailty": f, "baseline": "weibull"} for f in ("gamma", "lognormal", "posstab")),
]
BASE = fm.simulate(80, theta=0.7, rng=1)
NO_EVENTS = (BASE.status == 0) & (BASE.family % 2 == 0)
WIDE = " + ".join(f"Z{k + 1}" for k in range(12))
# Data, further terms, and what a warning must say (None: the fit must converge).
CASES = {
    "large clusters": (fm.simulate(10, 200, theta=0.5, censoring=300, rng=1), "", None),
    "single rows": (fm.simulate(200, 1, rng=1), "", "proportional-hazards assumption"),
    "level with no events": (BASE.assign(g=np.where(NO_EVENTS, "z", "a")), "+ g", "g[T.z]"),
    "outlier": (BASE.assign(Z1=BASE.Z1.mask(BASE.index == 7, 50)), "", None),
    "five times": (BASE.assign(time=np.ceil(5 * BASE.time.rank() / 160)), "", None),
    "small strata": (BASE.assign(s=BASE.family % 12), "+ strata(s)", "Use fewer strata"),
    "empty stratum": (BASE.assign(s=NO_EVENTS), "+ strata(s)", "strata have no events"),
    "more columns than clusters": (
        fm.simulate(8, 40, [0.1] * 12, theta=0.5, rng=1),
        "+" + WIDE,
        None,
    ),
}


def attempt(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fm.FrailtyWarning)
        res = fit(formula, data, **options)
    said = " ".join(str(w.message) for w in caught)
    assert all(str(w.message)[:40] in " ".join(str(res.summary()).split()) for w in caught)
    assert said or (res.converged and np.isfinite(res.bse).all())
    return res, said


@pytest.mark.parametrize("case", CASES)
def test_hard_case(case):
    data, terms, cause = CASES[case]
    for options in ESTIMATORS:
        res, said = attempt(SIMULATED + terms, data, **options)
        assert cause in said if cause else res.converged, (options, said)


@pytest.mark.parametrize("options", ESTIMATORS, ids=str)
def test_strong_dependence_and_one_iteration(options):
    data = fm.simulate(300, 4, theta=20, rng=1)
    res, said = attempt(SIMULATED, data, **options)
    assert res.converged or "theta has no root" in said
    if options["frailty"] == "gamma":
        assert abs(res.theta - 20) < 3 * res.bse["theta"]
    res, said = attempt(SIMULATED, data, maxiter=1, **options)
    assert not res.converged and "maxiter=1" in said and "NO" in str(res.summary())


@pytest.mark.parametrize("options", ESTIMATORS[:13], ids=str)
def test_perfect_separation_names_the_coefficient(options):
    res, said = attempt(SIMULATED + "+ x", BASE.assign(x=-BASE.time), **options)
    assert not res.converged and "'x'" in said and np.isnan(res.bse["x"])


def test_runaway_level_leaves_the_other_estimates_right():
    data = BASE.assign(g=np.where(NO_EVENTS, "a", np.where(BASE.rep == 1, "b", "c")))
    res, said = attempt(SIMULATED + "+ g", data, method="mle")
    limit = fit(SIMULATED + "+ g", data[~NO_EVENTS], method="mle")
    assert "'g[T.b]', 'g[T.c]'" in said
    assert res.params["g[T.c]"] - res.params["g[T.b]"] == pytest.approx(
        limit.params["g[T.c]"], abs=1e-5
    )
    np.testing.assert_allclose(
        [res.params[2:], res.bse[2:]], [limit.params[1:], limit.bse[1:]], 1e-5
    )


def test_sandwich_on_few_clusters_is_flagged():
    res, said = attempt(SIMULATED + "+" + WIDE, CASES["more columns than clusters"][0])
    assert "only 8 clusters" in said and "joint tests are invalid" in said and res.converged


@pytest.mark.parametrize("options", ESTIMATORS, ids=str)
def test_no_dependence_ends_at_the_boundary(options):
    data = fm.simulate(200, frailty=None, rng=1).sort_values("time")
    data["family"] = np.minimum(np.arange(400), np.arange(400)[::-1])  # early with late
    with pytest.warns(fm.BoundaryWarning, match="no dependence") as caught:
        res = fit(SIMULATED, data, **options)
    assert len(caught) == 1 and res.at_boundary and res.converged and res.kendall_tau == 0
    cox = fit(
        SIMULATED, data, method="mle", theta=0, baseline=options.get("baseline", "nonparametric")
    )
    np.testing.assert_allclose(res.params[:2], cox.params[:2], 1e-7)
    assert np.isnan(res.bse["theta"]) and np.isfinite(res.wald_test_terms().table.pvalue).all()


def test_pvf_that_wants_more_variance_is_the_gamma_limit():
    data = dataset("paper_gamma")
    with pytest.warns(fm.BoundaryWarning, match="Try frailty='gamma'"):
        res = fit(SIMULATED, data, frailty="pvf")
    assert res.theta == 0 and res.at_boundary
    np.testing.assert_allclose(res.params[:2], fit(SIMULATED, data, theta=1).params[:2], 1e-7)


@pytest.mark.parametrize("frailty", PSEUDO_FAMILIES)
def test_every_family_fits_all_the_drives(frailty):
    formula = "Surv(time, status) ~ temp + rer + rsc + psc + cluster(model)"
    with ignoring(fm.BoundaryWarning), ignoring(match=FAR):
        assert fit(formula, dataset("hdfail"), frailty=frailty).converged


def test_controls(drs, res, capsys):
    assert_same_fit(fit(DRS, drs, reltol=1e-13), res, 1e-6)
    assert_same_fit(fit(DRS, drs, start_params=[2, 30]), res)
    assert_same_fit(fit(DRS, drs, start_params=pd.Series({"theta": 0, "treated": -3})), res)
    assert fit(DRS, drs, start_params=res.params).mle_retvals["iterations"] == 0
    for loose in ({"reltol": 1e-2}, {"reltol": 0, "abstol": 0.1}):
        assert len(fit(DRS, drs, **loose).trace) < len(res.trace)
    shown = fit(DRS, drs, disp=True)
    assert len(capsys.readouterr().out.splitlines()) == len(shown.trace) + 1
    np.testing.assert_allclose(shown.trace.iloc[-1], [*shown.params, shown.llf])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frailty": "gaussian"}, "family must be one of"),
        ({"baseline": "smooth"}, "baseline must be one of"),
        ({"method": "em"}, "method must be one of"),
        ({"method": "score", "frailty": "posstab"}, "frailty's mean"),
        ({"method": "score", "baseline": "weibull"}, "nonparametric baseline"),
        ({"ties": "efron"}, "needs method='mle'"),
        ({"ties": "sequential", "method": "mle"}, "reproduce frailtySurv"),
        ({"cov_type": "oim"}, "needs method='mle'"),
        ({"maxiter": -1}, "maxiter"),
        ({"reltol": 0}, "must be above 0"),
        ({"theta": -1}, "theta of the gamma"),
        ({"start_params": [1]}, "start_params"),
        ({"left_truncation": True}, "needs entry times"),
    ],
)
def test_bad_options(kidney, options, message):
    with pytest.raises(ValueError, match=message):
        fit(KIDNEY, kidney, **options)


def test_score_refuses_start_stop_data():
    with pytest.raises(ValueError, match="at risk from time 0"):
        fit("Surv(tstart, tstop, status) ~ treat + cluster(id)", dataset("cgd"), method="score")


def test_quadratic_fit_warns_before_it_starts():
    with pytest.raises(fm.FrailtyWarning, match="quadratic time"):  # warnings are errors here
        fit(SIMULATED + " + strata(rep)", fm.simulate(20_000, rng=1))


def test_limit_of_events_in_a_cluster():
    data = fm.simulate(2, 20_001, censoring=None, rng=1)
    with pytest.raises(ValueError, match="20,001 events"):
        fm.SharedFrailty.from_formula(SIMULATED, data, frailty="pvf")


def test_a_baseline_that_runs_away_under_left_truncation_warns():
    data = fm.simulate(40, 8, beta=[0], theta=3, rng=0)
    data["entry"] = data.time * np.random.default_rng(0).uniform(0, 0.9, len(data))
    formula = "Surv(entry, time, status) ~ cluster(family)"
    options = {"baseline": "exponential", "left_truncation": True, "maxiter": 500}
    with pytest.warns(fm.FrailtyWarning, match="astronomically large"):
        res = fit(formula, data, frailty="pvf", **options)
    assert res.params["exponential_rate"] > 1e30 and "astronomically" in str(res.summary())
