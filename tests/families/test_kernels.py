"""The C core's log phi and its derivatives, against high-precision arithmetic."""

import decimal
import functools
import itertools

import mpmath as mp
import numpy as np
import pytest
from support import DRS, fit

import frailtymodels as fm
from frailtymodels._native import cubature
from frailtymodels._native.calls import ffi
from frailtymodels._native.kernel import Quadrature
from frailtymodels.families import get_family

needs_cubature = pytest.mark.skipif(not cubature.hcubature_v(), reason="cubature is not installed")

EVENTS = [0, 1, 2, 9, 70, 2000]
HAZARDS = [1e-8, 0.02, 1.0, 60.0, 1e4]


def gamma(n, h, theta):
    return (
        mp.loggamma(n + 1 / theta)
        - mp.loggamma(1 / theta)
        + n * mp.log(theta)
        - (n + 1 / theta) * mp.log1p(theta * h)
    )


@functools.cache
def bessel_terms(n):
    return [mp.factorial(n - 1 + k) / mp.factorial(k) / mp.factorial(n - 1 - k) for k in range(n)]


def invgauss(n, h, theta):
    z = mp.sqrt(1 + 2 * theta * h)
    series = mp.fsum(c * (theta / (2 * z)) ** k for k, c in enumerate(bessel_terms(n))) if n else 1
    return (1 - z) / theta - n * mp.log(z) + mp.log(series)


@functools.cache
def stable_rows(theta):
    """The coefficients c(n, j) of the paper's appendix A.2, in 70-digit decimals."""
    with decimal.localcontext(decimal.Context(prec=70)):
        shifts = np.arange(1, max(EVENTS) + 3).astype(object) * decimal.Decimal(str(theta))
        row, rows = np.array([decimal.Decimal(1)]), {}
        for n in range(1, max(EVENTS) + 3):
            if {n, n - 1, n - 2} & set(EVENTS):
                rows[n] = row
            row = np.append(0, row) + np.append((n - shifts[:n]) * row, 0)
    return rows


def stable_series(n, y, theta):
    with decimal.localcontext(decimal.Context(prec=70)):
        y = decimal.Decimal(str(y))
        return mp.log(mp.mpf(str(np.polyval(stable_rows(theta)[n][::-1], y) * y))) if n else 0


def pvf(n, h, theta):
    y = (1 + h) ** theta
    return (1 - y) / theta - n * mp.log1p(h) + stable_series(n, y, theta)


def posstab(n, h, theta):
    return -(h**theta) - n * mp.log(h) + stable_series(n, theta * h**theta, theta)


def by_differences(log_phi, n, h, theta):
    step = mp.mpf(10) ** -22
    below, at, above = (
        [log_phi(n + k, h, theta + e) for k in range(2 + (e == 0))] for e in (-step, 0, step)
    )
    mean = mp.exp(at[1] - at[0])
    return [
        mean,
        mp.exp(at[2] - at[0]) - mean**2,
        (mp.exp(above[1] - above[0]) - mp.exp(below[1] - below[0])) / (2 * step),
        at[0],
        (above[0] - below[0]) / (2 * step),
        (above[0] - 2 * at[0] + below[0]) / step**2,
    ]


def lognormal(n, h, theta):
    """A fine trapezoid rule over log w, with derivatives taken under the integral."""
    load = mp.lambertw(theta * h * mp.exp(theta * n)).real
    mode, step = theta * n - load, min(mp.sqrt(theta / (1 + load)) / 2, mp.mpf(0.15))

    def height(u):
        return n * u - h * mp.exp(u) - u * u / (2 * theta)

    top, sums = height(mode), np.zeros(6, object)
    for side in (1, -1):
        for k in itertools.count(side < 0):
            u = mode + side * k * step
            density, w, score = (
                mp.exp(height(u) - top),
                mp.exp(u),
                (u * u / theta - 1) / (2 * theta),
            )
            bend = score**2 + (0.5 - u * u / theta) / theta**2
            sums += [density * x for x in (1, w, w * w, score, w * score, bend)]
            if density * max(1, mp.exp(2 * (u - mode))) < 1e-40:
                break
    _, w, w2, score, w_score, bend = sums / sums[0]
    log_phi = top + mp.log(sums[0] * step / mp.sqrt(2 * mp.pi * theta))
    return [w, w2 - w * w, w_score - w * score, log_phi, score, bend - score**2]


EXACT = {f.__name__: functools.partial(by_differences, f) for f in (gamma, invgauss, pvf, posstab)}
EXACT["lognormal"] = lognormal
THETAS = {
    "gamma": [1e-8, 0.01, 2, 1000],
    "invgauss": [1e-8, 2, 1e4],
    "lognormal": [1e-8, 0.01, 2, 100],
    "pvf": [1e-8, 0.4, 1 - 1e-8],
    "posstab": [0.02, 0.4, 1 - 1e-8],
}


@pytest.mark.parametrize(
    ("name", "theta"), [(n, t) for n, values in THETAS.items() for t in values]
)
def test_kernel_matches_mpmath(name, theta):
    events, hazard = map(np.array, zip(*itertools.product(EVENTS, HAZARDS), strict=True))
    with mp.workdps(70):
        pairs = zip(events.tolist(), hazard.tolist(), strict=True)
        exact = np.array([EXACT[name](n, mp.mpf(h), mp.mpf(theta)) for n, h in pairs], float).T
    for rule in ("cubature", "builtin"):
        found = np.array(
            get_family(name)._kernel(theta, Quadrature(rule)).posterior(events, hazard)
        )
        scale = np.abs(exact)
        scale[2:] += [exact[0], *np.ones((3, len(events)))]  # these pass through 0
        np.testing.assert_array_less(np.abs(found - exact) / scale, 1e-9)


@pytest.mark.parametrize("name", ["pvf", "posstab", "invgauss"])
def test_series_are_derivatives_of_the_laplace_transform(name):
    with mp.workdps(70):
        log_phi, theta = globals()[name], mp.mpf(0.4)
        derivative = mp.diff(lambda h: mp.exp(log_phi(0, h, theta)), 2, 9)
        assert abs(mp.log(-derivative) - log_phi(9, mp.mpf(2), theta)) < 1e-30


@pytest.mark.parametrize("name", ["lognormal", "invgauss", "pvf", "posstab"])
def test_tables_match_single_evaluations(name):
    events, hazard = np.arange(600) % 5, np.geomspace(1e-7, 1e4, 600)
    kernel = get_family(name)._kernel(0.6)
    single = np.hstack(
        [kernel.posterior(events[k : k + 100], hazard[k : k + 100]) for k in range(0, 600, 100)]
    )
    np.testing.assert_allclose(kernel.posterior(events, hazard), single, rtol=1e-9, atol=1e-9)


@needs_cubature
def test_cubature_runs_by_default_and_agrees_with_the_builtin_rule(drs, monkeypatch):
    default = fit(DRS, drs, frailty="lognormal")
    monkeypatch.setattr(cubature, "hcubature_v", lambda: None)
    fallback = fit(DRS, drs, frailty="lognormal")
    assert [r.mle_retvals["integration"] for r in (default, fallback)] == ["cubature", "builtin"]
    np.testing.assert_allclose(
        [*default.params, *default.bse], [*fallback.params, *fallback.bse], 1e-8
    )


MISSES = [{"int_maxiter": 45}, {"int_reltol": 1e-19, "int_maxiter": 10**9}]


@needs_cubature
@pytest.mark.parametrize("options", MISSES)
def test_a_missed_tolerance_warns_and_keeps_the_builtin_value(drs, options):
    with pytest.warns(fm.ConvergenceWarning, match="missed their tolerance"):
        missed = fit(DRS, drs, frailty="lognormal", **options)
    builtin = fit(DRS, drs, frailty="lognormal", integration="builtin")
    assert missed.converged
    np.testing.assert_allclose([*missed.params, *missed.bse], [*builtin.params, *builtin.bse], 1e-9)


@needs_cubature
def test_a_hopeless_tolerance_costs_one_bounded_integral(monkeypatch):
    """Ctrl-C cannot be seen inside an integral."""
    signature = "int(unsigned, void *, void *, unsigned, void *, void *, size_t, double, double, "
    signature += "int, void *, void *)"
    real, budgets = ffi.cast(signature.replace("int(", "int(*)(", 1), cubature.hcubature_v()), []

    @ffi.callback(signature)
    def spy(*arguments):
        budgets.append(arguments[6])
        return real(*arguments)

    monkeypatch.setattr(cubature, "hcubature_v", lambda: ffi.cast("void (*)(void)", spy))
    family, points = get_family("lognormal"), (np.arange(50), np.linspace(0.1, 9, 50))
    kernel = family._kernel(2.0, Quadrature(reltol=1e-19, maxiter=2**31 - 1))
    builtin = family._kernel(2.0, Quadrature("builtin"))
    np.testing.assert_array_equal(kernel.posterior(*points), builtin.posterior(*points))
    assert kernel.inexact
    assert budgets == [50_000]
