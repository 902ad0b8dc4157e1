"""Each family's sampler, density, variance and Kendall's tau, against one another."""

import numpy as np
import pytest
from scipy import integrate, stats
from support import FAMILIES

from frailtymodels.families import Family, get_family

CASES = [
    *[("gamma", theta) for theta in (0.01, 2, 20)],
    *[("lognormal", theta) for theta in (0.01, 2)],
    *[("invgauss", theta) for theta in (1e-4, 2, 500)],
    *[("pvf", theta) for theta in (0, 1e-6, 0.01, 0.3, 0.5, 0.7, 0.999)],
    *[("posstab", theta) for theta in (0.05, 0.5, 0.99)],
]


@pytest.mark.parametrize(("name", "theta"), CASES)
def test_sampler_matches_laplace_transform(name, theta):
    family, s = get_family(name), np.array([0.1, 1, 5])
    values = np.exp(-s * family.sample(theta, 200_000, rng=1)[:, None])
    assert np.all(np.abs(values.mean(axis=0) - family.laplace(s, theta)) < 4 * stats.sem(values))


@pytest.mark.parametrize(
    ("name", "theta"), [("gamma", 0.857), ("lognormal", 1.172), ("invgauss", 2.035), ("pvf", 0.083)]
)
def test_tau_matches_the_paper(name, theta):
    assert round(get_family(name).theta_from_tau(0.3), 3) == theta


@pytest.mark.parametrize("name", ["gamma", "lognormal", "posstab"])
def test_closed_forms_of_tau_match_equation_7(name):
    family = get_family(name)
    assert family.kendall_tau(0.7) == pytest.approx(Family._kendall_tau(family, 0.7), rel=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_tau_has_an_inverse(name):
    family = get_family(name)
    for tau in (0, 0.01, 0.3):
        assert family.kendall_tau(family.theta_from_tau(tau)) == pytest.approx(tau, abs=1e-10)
    with pytest.raises(ValueError, match="must lie between"):
        family.theta_from_tau(0.9999)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("theta", [0.1, 0.5, 0.95])
def test_density_gives_phi_and_the_posterior_quantiles(name, theta):
    family, w = get_family(name), np.geomspace(1e-14, 300, 200_001)
    mass = integrate.cumulative_trapezoid(
        w**2 * np.exp(-0.7 * w) * family.pdf(w, theta), w, initial=0
    )
    assert np.log(mass[-1]) == pytest.approx(family.log_phi(2, 0.7, theta), abs=1e-5)
    levels, hazard = np.array([0.025, 0.975]), np.append(0.7, np.geomspace(0.01, 10, 200))
    with np.errstate(all="ignore"):
        found = family._posterior_quantiles(levels, np.full(201, 2), hazard, theta)[0]
    np.testing.assert_allclose(found, np.interp(levels * mass[-1], mass, w), rtol=1e-3)


@pytest.mark.parametrize("name", FAMILIES[:4])
def test_variance_matches_the_moments(name):
    family = get_family(name)
    first, second = np.exp(family.log_phi([1, 2], 0, 0.4))
    assert family.variance(0.4) == pytest.approx(second - first**2, rel=1e-10)


@pytest.mark.parametrize(
    ("name", "theta"), [("gamma", -1), ("pvf", 2), ("posstab", 0), ("lognormal", np.nan)]
)
def test_theta_out_of_range_is_refused(name, theta):
    with pytest.raises(ValueError, match="theta of the"):
        get_family(name).variance(theta)
