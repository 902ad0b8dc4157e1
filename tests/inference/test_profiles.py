"""Profile intervals of correlations, against a general optimiser."""

import numpy as np
import pytest
from mixed_support import mixed
from scipy import optimize, stats
from support import few_groups, ignoring

import frailtymodels as fm

CUT = stats.chi2.isf(0.05, 1)


def slopes(seed):
    """A fit to a few groups, whose variances are small."""
    rng = np.random.default_rng(seed)
    groups, size = rng.choice([6, 10, 20]), rng.choice([20, 40])
    x = rng.normal(size=groups * size) if seed % 2 else rng.integers(0, 2, groups * size) * 1.0
    design = {"g": np.arange(groups * size) // size, "x": x + rng.choice([0, 0, 1])}
    truth = {
        "x": 0.3,
        "var(1 | g)": rng.choice([0.15, 0.5]),
        "var(x | g)": rng.choice([0.15, 0.5]),
        "corr(1, x | g)": rng.choice([-0.8, 0, 0.8]),
    }
    data = fm.simulate_mixed("x + (1 + x | g)", design, truth, rng=seed)
    with ignoring(fm.BoundaryWarning):
        return mixed("Surv(time, status) ~ x + (1 + x | g)", data)


def brute_force_deviance(res, correlation):
    """The likelihood-ratio statistic, by a bounded search over the two standard deviations."""
    problem = res._fit.problem("")

    def deviance(sd):
        held = problem.refit(res._fit.parameters, np.append(sd**2, correlation))
        return 2 * (res.llf - held.point.llf)

    options = {"xatol": 3e-3, "fatol": 3e-4}
    how = {"method": "Nelder-Mead", "bounds": [(0, 3)] * 2, "options": options}
    return optimize.minimize(deviance, [0.4, 0.4], **how).fun


@pytest.mark.parametrize("seed", [11, 12, 27, 54])
@few_groups
def test_a_held_correlation_keeps_its_sign(seed):
    """In these samples the likelihood is high at one end of the range, and low at the other."""
    res = slopes(seed)
    limits = res.variance_components(method="profile").iloc[2][["lower", "upper"]].to_numpy()
    closed, open_end = sorted(limits, key=abs)
    assert abs(closed) < 1 == abs(open_end)
    assert brute_force_deviance(res, closed) == pytest.approx(CUT, abs=0.01)
    assert brute_force_deviance(res, open_end) < CUT


@few_groups
def test_any_correlation_fits_if_a_variance_may_be_zero():
    res = slopes(34)
    table = res.variance_components(method="profile")
    assert table.lower.iloc[:2].min() == 0
    assert table.iloc[2][["lower", "upper"]].tolist() == [-1, 1]
    assert max(brute_force_deviance(res, end) for end in (-1, 1)) < CUT
