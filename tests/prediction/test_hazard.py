import numpy as np
import pandas as pd
import pytest
from support import BASELINES, DRS, dataset, fit, jacobian

import frailtymodels as fm

TIMES = np.array([0.1, 5.0, 30.0, 90.0])
ARMS = pd.DataFrame({"treated": [0, 1], "subject_id": [14, 14], "laser_type": ["xenon", "argon"]})


@pytest.mark.parametrize("baseline", [*BASELINES, "spline", "piecewise"])
def test_the_hazard_is_the_slope_of_the_cumulative_hazard(baseline):
    formula = DRS + " + strata(laser_type)"
    res = fit(formula, dataset("drs"), baseline=baseline, frailty="invgauss")
    for kind in "marginal", "conditional", "cluster":
        low, high = (res.predict_cumhaz(ARMS, TIMES * k, kind).to_numpy() for k in (0.9999, 1.0001))
        slope = (high - low) / (2e-4 * TIMES[:, None])
        np.testing.assert_allclose(res.predict_hazard(ARMS, TIMES, kind), slope, rtol=1e-6)


@pytest.mark.parametrize("kind", ["marginal", "conditional", "cluster"])
@pytest.mark.parametrize("baseline", ["weibull", "piecewise"])
@pytest.mark.usefixtures("estimation_errors_only")
def test_errors_are_the_delta_method_of_the_closed_form(kind, baseline, drs):
    knots = [30.0] if baseline == "piecewise" else None
    res = fit(DRS, drs, baseline=baseline, knots=knots, cov_type="sandwich")
    own = drs[drs.subject_id == 14]

    def hazards(x):
        beta, theta, a, b = x

        def baseline_at(t):
            if knots:
                return np.where(t <= 30, a, b), a * np.minimum(t, 30) + b * np.maximum(t - 30, 0)
            return b / a * (t / a) ** (b - 1), (t / a) ** b

        rate, u = (each[:, None] * np.exp([0, beta]) for each in baseline_at(TIMES))
        seen = kind == "cluster"
        before = seen * np.sum(baseline_at(own.time)[1] * np.exp(beta * own.treated))
        mean = (1 + theta * seen * own.status.sum()) / (1 + theta * (before + u))
        return rate if kind == "conditional" else rate * mean

    x, cov = res.params.to_numpy(), res.cov_params().to_numpy()
    for function, reference in (
        (hazards, None),
        (lambda x: hazards(x) / hazards(x)[:, :1], ARMS[:1]),
    ):
        found = res.predict_hazard(ARMS, TIMES, kind, 0.1, reference=reference)
        slopes = jacobian(lambda x, f=function: f(x).ravel(), x, 1e-6)
        se = np.sqrt(np.diag(slopes @ cov @ slopes.T)).reshape(-1, 2)
        np.testing.assert_allclose(found.estimate, function(x), rtol=1e-9)
        np.testing.assert_allclose(found.se, se, rtol=1e-5, atol=1e-12)
        np.testing.assert_allclose(
            found.upper, function(x) * np.exp(1.644854 * se / function(x)), 1e-5
        )


def test_the_marginal_ratio_starts_at_the_conditional_one_and_fades(drs):
    res = fit(DRS, drs, baseline="spline")
    found = res.predict_hazard(ARMS[1:], [0, 10, 30, 60], alpha=0.05, reference=ARMS[:1])
    at_zero = [found[k].iloc[0, 0] for k in (0, 2, 3)]
    np.testing.assert_allclose(at_zero, res.hazard_ratios().loc["treated"], rtol=1e-7)
    assert found.estimate[1].is_monotonic_increasing and found.estimate[1].max() < 1


def test_random_effects_give_the_same_hazard(drs):
    formula = "Surv(time, status) ~ treated + (1 | subject_id)"
    mixed = fm.MixedFrailty.from_formula(formula, drs, baseline="spline").fit()
    shared = fit(DRS, drs, frailty="lognormal", baseline="spline")
    for options in {}, {"kind": "conditional"}, {"reference": ARMS[:1]}:
        both = (res.predict_hazard(ARMS, TIMES, alpha=0.05, **options) for res in (mixed, shared))
        np.testing.assert_allclose(*both, rtol=1e-4, atol=1e-12)


def test_the_bootstrap_gives_like_errors(drs):
    options = {"cov_type": "sandwich"}, {"cov_type": "bootstrap", "reps": 100, "rng": 1}
    fits = (fit(DRS, drs, baseline="piecewise", **each) for each in options)
    np.testing.assert_allclose(*(r.predict_hazard(ARMS, TIMES, alpha=0.05).se for r in fits), 0.25)


def test_time_zero_missing_rows_and_refusals(res, drs):
    falling = fit(DRS, drs, baseline="weibull", theta=0)
    rising = fit(DRS, drs.assign(time=drs.time**0.5), baseline="weibull")
    rows = pd.DataFrame({"treated": [1, np.nan]})
    np.testing.assert_equal(falling.predict_hazard(rows, [0]).to_numpy(), [[np.inf, np.nan]])
    np.testing.assert_equal(np.array(rising.predict_hazard(rows, [0], alpha=0.05))[:, 0, 0], 0)
    with pytest.raises(ValueError, match="step function, so it has no hazard"):
        res.predict_hazard(ARMS, [5])
    with pytest.raises(ValueError, match="reference must be one row"):
        rising.predict_hazard(ARMS, [5], reference=ARMS)
