"""Standard errors where expectation propagation's second derivatives are least accurate."""

import numpy as np
import pytest
from mixed_support import mixed

import frailtymodels as fm


def families_with_rare_events(baseline):
    """Two parents and four children, a large variance, and events in a tenth of the rows."""
    person = np.arange(1, 1801)
    first = (person - 1) // 6 * 6 + 1
    child = person - first > 1
    related = {"id": fm.pedigree(person, father=first * child, mother=(first + 1) * child)}
    design, truth = {"id": person, "x": person % 2}, {"x": 0.5, "var(1 | id)": 2.0}
    data = fm.simulate_mixed("x + (1 | id)", design, truth, relatedness=related, rng=1)
    end = data.time.quantile(0.1)
    data = data.assign(status=data.status * (data.time <= end), time=data.time.clip(upper=end))
    data.loc[data.index[-1], ["time", "status"]] = data.time.min() / 2, 0  # at risk for no event
    return mixed("Surv(time, status) ~ x + (1 | id)", data, relatedness=related, baseline=baseline)


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_a_variances_error_is_the_curvature_of_its_profile(baseline):
    res = families_with_rare_events(baseline)
    problem, variance, step = res._fit.problem(""), res.params["var(1 | id)"], 0.05
    problem.estimator.integrator.tighten()
    below, at, above = (
        problem.refit(res._fit.parameters, np.array([variance + k * step])) for k in (-1, 0, 1)
    )
    curvature = (2 * at.point.llf - below.point.llf - above.point.llf) / step**2
    assert res.bse["var(1 | id)"] == pytest.approx(curvature**-0.5, rel=2e-3)

    # The coefficient follows a held variance by its regression on it.
    high, low = (problem.scale.parameters(side.point).coefficients[0] for side in (above, below))
    covariance = res.cov_params().loc["x", "var(1 | id)"]
    assert covariance == pytest.approx((high - low) / (2 * step) / curvature, rel=5e-3)
