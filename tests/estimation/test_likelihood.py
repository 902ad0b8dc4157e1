"""Maximum likelihood, against brute force over all parameters."""

import numpy as np
import plain
import pytest
from scipy import optimize
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.tools.numdiff import approx_hess3
from support import (
    BASELINES,
    DRS,
    FAMILIES,
    KIDNEY,
    SIMULATED,
    dataset,
    few_groups,
    fit,
    ignoring,
    jacobian,
)

import frailtymodels as fm

READINGS = ["right censored", "start-stop", "delayed entry"]


def sample(clusters, seed, reading):
    data = fm.simulate(clusters, 3, beta=[0.7], theta=0.8, censor_rate=0.35, rng=seed)
    data["start"] = np.random.default_rng(seed).uniform(5, 60, len(data)) * (reading != READINGS[0])
    return data[data.time > data.start]


def llf_by_cluster(data, frailty, reading, beta, theta, log_hazard, cumhaz):
    risk, cluster = (
        np.exp(beta * data.Z1.to_numpy()),
        np.unique(data.family, return_inverse=True)[1],
    )
    at_exit, at_entry = risk * cumhaz(data.time.to_numpy()), risk * cumhaz(data.start.to_numpy())
    hazards = (at_exit, at_entry) if reading == READINGS[2] else (at_exit - at_entry,)
    return plain.cluster_llf(
        frailty, theta, data.status.to_numpy() == 1, cluster, log_hazard + np.log(risk), *hazards
    )


def fits(data, frailty, reading, **model):
    formula = f"Surv({'start, ' * (reading != READINGS[0])}time, status) ~ Z1 + cluster(family)"
    options = {
        "frailty": frailty,
        "left_truncation": reading == READINGS[2],
        "method": "mle",
        **model,
    }
    with ignoring(match="With only 10 clusters"):
        return [fit(formula, data, cov_type=kind, **options) for kind in ("oim", "sandwich")]


def covariances(by_cluster, x):
    inverse = np.linalg.inv(-approx_hess3(x, lambda x: by_cluster(x).sum(), 1e-4))
    influence = jacobian(by_cluster, x) @ inverse
    return inverse, influence.T @ influence


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("frailty", FAMILIES)
@few_groups
def test_step_baseline_matches_brute_force(frailty, reading):
    data = sample(10, 5, reading)  # a seed for which no fit is at a boundary
    times = np.sort(data.time[data.status == 1])
    step = np.minimum(np.searchsorted(times, data.time), len(times) - 1)

    def by_cluster(x):
        total = np.append(0, np.cumsum(np.exp(x[2:])))
        return llf_by_cluster(
            data,
            frailty,
            reading,
            *x[:2],
            x[2:][step],
            lambda t: total[np.searchsorted(times, t, "right")],
        )

    start = np.array([0, 0.5, *[-3] * len(times)])
    bounds = [(-5, 5), (0.01, 0.99 if frailty in FAMILIES[3:] else 20), *[(-12, 5)] * len(times)]
    options = {"bounds": bounds, "jac": "3-point", "options": {"ftol": 1e-14, "gtol": 1e-7}}
    best = optimize.minimize(lambda x: -by_cluster(x).sum(), start, **options)
    for res, cov in zip(fits(data, frailty, reading), covariances(by_cluster, best.x), strict=True):
        np.testing.assert_allclose([*res.params, res.llf], [*best.x[:2], -best.fun], atol=2e-5)
        np.testing.assert_allclose(res.cov_params(), cov[:2, :2], rtol=1e-3)
        gradient = np.append([0, 0], np.exp(best.x[2:]) * (times <= times[8]))
        assert res.baseline_table([times[8]]).se[0] == pytest.approx(
            np.sqrt(gradient @ cov @ gradient), rel=1e-3
        )


@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.parametrize(("frailty", "reading"), list(zip(FAMILIES, READINGS * 2, strict=False)))
def test_parametric_likelihood_matches_its_definition(frailty, reading, baseline):
    data = sample(60, 4, reading)
    with ignoring(fm.BoundaryWarning):
        results = fits(data, frailty, reading, baseline=baseline)
    best = results[0].params.to_numpy()
    free = np.isfinite(results[0].bse.to_numpy())

    def by_cluster(relative):
        x = best.copy()
        x[free] *= 1 + relative
        x[1] = np.clip(x[1], 1e-9, 1 - 1e-9) if not free[1] else x[1]
        with np.errstate(divide="ignore", invalid="ignore"):
            log_hazard = np.log(plain.parametric(baseline, x[2:], data.time.to_numpy())[0])
            return llf_by_cluster(
                data,
                frailty,
                reading,
                *x[:2],
                log_hazard,
                lambda t: plain.parametric(baseline, x[2:], t)[1],
            )

    zero = np.zeros(free.sum())
    assert results[0].llf == pytest.approx(by_cluster(zero).sum(), abs=1e-5)
    if free.all():
        np.testing.assert_allclose(jacobian(by_cluster, zero).sum(axis=0), 0, atol=1e-5)
        for res, cov in zip(results, covariances(by_cluster, zero), strict=True):
            np.testing.assert_allclose(res.bse, np.abs(best) * np.sqrt(np.diag(cov)), rtol=1e-3)


@pytest.mark.parametrize("baseline", BASELINES)
def test_parametric_derivatives_match_finite_differences(baseline):
    data = sample(40, 2, READINGS[1])
    with ignoring():
        res = fit(
            "Surv(start, time, status) ~ Z1 + strata(rep) + cluster(family)",
            data,
            baseline=baseline,
            maxiter=1,
        )
    estimator = res._fit.problem("").estimator
    x = np.append(estimator.start(np.array([0.3]), 0.7) + 0.02, 0.7)

    def score(x):
        return estimator.evaluate(x[:-1], x[-1]).derivatives()[0].sum(axis=0)

    np.testing.assert_allclose(
        score(x), jacobian(lambda x: estimator.evaluate(x[:-1], x[-1]).llf, x), 1e-6, 1e-7
    )
    np.testing.assert_allclose(
        estimator.evaluate(x[:-1], x[-1]).derivatives()[1], jacobian(score, x), 1e-6, 1e-7
    )


TRUE = {
    "exponential": [0.01],
    "weibull": [80, 1.7],
    "gompertz": [0.002, 0.03],
    "loglogistic": [60, 3],
    "lognormal": [4, 0.6],
}


@pytest.mark.parametrize("baseline", BASELINES)
def test_baseline_recovers_its_parameters(baseline):
    def cumhaz(t):
        return plain.parametric(baseline, TRUE[baseline], t)[1]

    res = fit(SIMULATED, fm.simulate(4000, theta=1, cumhaz=cumhaz, rng=1), baseline=baseline)
    assert np.all(np.abs(res.params - [np.log(2), np.log(3), 1, *TRUE[baseline]]) < 3.5 * res.bse)
    far, values = np.array([10.0, 50, 400]), res.params.iloc[3:].to_numpy()
    np.testing.assert_allclose(
        res.baseline_cumhaz(far), plain.parametric(baseline, values, far)[1], 1e-9
    )


@pytest.mark.parametrize("baseline", BASELINES)
def test_unit_of_time_does_not_matter(drs, baseline):
    years, seconds = (
        fit(DRS, drs.assign(time=drs.time * k), baseline=baseline) for k in (1 / 12, 2.6e6)
    )
    np.testing.assert_allclose(
        [years.params[:2], years.bse[:2]], [seconds.params[:2], seconds.bse[:2]], 1e-7
    )


@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.parametrize("name", ["drs", "kidney", "hdfail"])
def test_every_baseline_converges_or_reports_a_boundary(name, baseline):
    formula = {
        "drs": DRS,
        "kidney": KIDNEY,
        "hdfail": "Surv(time, status) ~ temp + rer + rsc + psc + cluster(model)",
    }[name]
    for frailty in FAMILIES:
        with ignoring():
            res = fit(formula, dataset(name), frailty=frailty, baseline=baseline)
        assert res.converged or (res.at_boundary and "no root" in res.mle_retvals["warnings"][0])


def test_event_at_time_zero(drs):
    drs.loc[3, "time"] = 0
    with pytest.raises(ValueError, match=r"time 0, as in 1 row \(index 3\)"):
        fit(DRS, drs, baseline="weibull")
    assert fit(DRS, drs, baseline="exponential").converged and fit(DRS, drs).converged


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_independence_gives_phreg(drs, ties):
    entry = drs.time * (drs.subject_id % 4) / 4.123
    exog, common = (
        drs[["treated", "age_at_onset"]],
        {"status": drs.status, "entry": entry, "strata": drs.laser_type},
    )
    model = fm.SharedFrailty(drs.time, exog, groups=drs.subject_id, **common)
    ours = model.fit("mle", theta=0, ties=ties)
    theirs = PHReg(drs.time, exog, ties=ties, **common).fit()
    np.testing.assert_allclose([ours.params[:2], ours.bse[:2]], [theirs.params, theirs.bse], 1e-6)
    assert np.isnan(ours.bse["theta"]) and "held fixed" in str(ours.summary())


def test_left_truncation_removes_the_bias_of_delayed_entry():
    data = fm.simulate(20_000, theta=1, rng=1)
    data["entry"] = np.random.default_rng(2).uniform(0, 110, 20_000).repeat(2)
    data = data[(data.time > data.entry).groupby(data.family).transform("all")]
    errors = {}
    for flag in (True, False):
        res = fit(SIMULATED.replace("(time", "(entry, time"), data, left_truncation=flag)
        curve = res.baseline_table([90]).iloc[0]
        errors[flag] = np.abs(
            [
                *((res.params - [np.log(2), np.log(3), 1]) / res.bse),
                (curve.cumhaz - 0.9**4.6) / curve.se,
            ]
        )
    assert errors[True].max() < 3 and errors[False].max() > 6


def test_left_truncation_of_spells_warns():
    with pytest.warns(fm.DataWarning, match="spells of one subject"):
        fm.SharedFrailty.from_formula(
            "Surv(tstart, tstop, status) ~ treat + cluster(id)",
            dataset("cgd"),
            left_truncation=True,
        )
