"""The objective's derivatives against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import dataset, jacobian

import frailtymodels as fm

CASES = {
    "steps": ("Surv(time, status) ~ age + cluster(id)", {}),
    "stratified Weibull": (
        "Surv(time, status) ~ age + strata(sex) + cluster(id)",
        {"baseline": "weibull", "frailty": "invgauss"},
    ),
    "truncated": ("Surv(time / 9, time, status) ~ age + cluster(id)", {"left_truncation": True}),
    "normal effects": ("Surv(time, status) ~ age + (1 | id)", {"baseline": "spline"}),
}


@pytest.mark.filterwarnings("ignore::frailtymodels.FrailtyWarning")
@pytest.mark.parametrize("case", CASES)
def test_derivatives_hold_away_from_the_maximum(case):
    formula, options = CASES[case]
    kind = fm.MixedFrailty if "|" in formula else fm.SharedFrailty
    fit = kind.from_formula(formula, dataset("kidney"), **options).fit("mle")._fit
    problem, rng = fit.problem(""), np.random.default_rng(0)
    objective = problem.objective
    x = objective.resume(problem.scaling.working(fit.parameters.coefficients), fit.parameters.curve)
    place = np.append(x + rng.normal(0, 0.02, len(x)), 0.6)
    point, direction = objective.at(place), rng.normal(size=len(place))

    assert_allclose(point.gradient(), jacobian(lambda z: objective.at(z).llf, place), 1e-5, 1e-6)
    change = jacobian(lambda t: objective.at(place + t * direction).gradient(), np.zeros(1))
    assert_allclose(point.information_times(direction), -change[:, 0], 1e-4, 1e-5)
    assert objective.at(place).llf == point.llf
