"""The C core of the normal effects, and the posterior, against plain dense versions."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from mixed_support import fitted, kinship, mixed
from scipy import special
from support import dataset, ignoring

import frailtymodels as fm
from frailtymodels._native.tilted import tilt
from frailtymodels.uncertainty._own_effects import OwnEffects


@pytest.mark.parametrize(
    ("events", "hazard", "mean", "variance"),
    [
        (0, 0.1, 0, 1),
        (2, 1e-9, -1, 9),
        (1, 50, 2, 0.01),
        (3000, 2500, 0.3, 2),
        (0, 1e-4, 0, 60),
        (3, 0, 0.2, 0.5),
    ],
)
def test_the_tilted_integral(events, hazard, mean, variance):
    found = tilt(events, np.array([hazard, 1.0]), mean, variance)
    width = np.sqrt(variance / (1 + variance * hazard * found.mean[0]))
    centre = mean + variance * found.slope[0]

    def moment(n):
        return mpmath.quad(
            lambda u: (
                mpmath.exp(n * u - hazard * mpmath.exp(u)) * mpmath.npdf(u, mean, np.sqrt(variance))
            ),
            centre + width * np.linspace(-12, 12, 25),
        )

    with mpmath.workdps(30):
        z, first, second = (moment(events + k) / 1 for k in range(3))
        scale = mpmath.exp(-found.log[0])
        psi, v = first / z, second / z - (first / z) ** 2
        wanted = [z * scale, psi, v, events - hazard * psi, hazard * (psi - hazard * v)]
    if events < 1000:  # beyond that mpmath's own rule has too few digits for the curvature
        np.testing.assert_allclose(
            [1, *np.array(found)[1:, 0]], np.array(wanted, float), 1e-9, 1e-12
        )
    else:
        np.testing.assert_allclose([1, found.mean[0]], np.array(wanted[:2], float), 1e-9)


def dense_propagation(prior, events, hazard):
    """On the cells' own covariance, with integrals on a fine grid."""
    nodes = np.linspace(-9, 9, 901)
    weights = np.exp(-(nodes**2) / 2)
    tau, nu = np.zeros((2, len(events)))
    for _ in range(60):
        cov = np.linalg.solve(np.eye(len(tau)) + prior * tau, prior)
        s = np.diag(cov) / (1 - np.diag(cov) * tau)
        m = cov @ nu + s * (tau * (cov @ nu) - nu)
        eta = m[:, None] + np.sqrt(s)[:, None] * nodes
        mass = weights * np.exp(events[:, None] * eta - hazard[:, None] * np.exp(eta))
        mass /= mass.sum(axis=1, keepdims=True)
        mean = np.sum(mass * eta, axis=1)
        variance = np.sum(mass * eta**2, axis=1) - mean**2
        tau += 0.5 * (1 / variance - 1 / s - tau)
        nu += 0.5 * (mean / variance - m / s - nu)
    return tau, nu, np.sum(mass * np.exp(eta), axis=1)


def test_every_kind_of_term_at_once_matches_a_dense_version(monkeypatch):
    rng, n = np.random.default_rng(1), 240
    father, mother = (
        np.where(np.arange(n) < 40, -1, rng.integers(0, np.arange(n) + 1) // 2) for _ in "fm"
    )
    data = pd.DataFrame(
        {
            "id": np.arange(n) + 1,
            "a": rng.integers(45, size=n),
            "b": rng.integers(40, size=n),
            "x": rng.exponential(size=n),
        }
    )
    terms, family = (
        "x + (1 + x | a) + (1 | b) + (1 | id)",
        {"id": fm.pedigree(data.id, father + 1, mother + 1)},
    )
    truth = {"x": 0.3, "var(1 | a)": 1, "var(x | a)": 1, "var(1 | b)": 1, "var(1 | id)": 1}
    data = fm.simulate_mixed(terms, data, truth, relatedness=family, censoring=None, rng=3)
    res = mixed(f"Surv(time, status) ~ {terms}", data, relatedness=family, baseline="weibull")
    _, v0, v1, rho, vb, vid = res.params.iloc[:6]
    z, between = np.column_stack([np.ones(n), data.x]), rho * np.sqrt(v0 * v1)
    same = {g: np.equal.outer(*[data[g].to_numpy()] * 2) for g in "ab"}
    parts = [
        same["a"] * (z @ [[v0, between], [between, v1]] @ z.T),
        vb * same["b"],
        vid * kinship(father, mother),
    ]
    hazard = np.diag(res.predict_cumhaz(data, data.time, "conditional"))
    tau, nu, psi = dense_propagation(sum(parts), data.status.to_numpy(), hazard)
    np.testing.assert_allclose(res.resid_martingale, data.status - psi * hazard, atol=1e-5)

    inverse = np.linalg.inv(sum(parts) + np.diag(1 / tau))
    monkeypatch.setattr(OwnEffects, "estimation_variance", lambda self: 0 * self.mean)
    for part, found in (
        (parts[1], res.random_effects("b").loc[data.b]),
        (parts[2], res.random_effects("id")),
    ):
        np.testing.assert_allclose(found["mean"], part @ inverse @ (nu / tau), atol=1e-5)
        np.testing.assert_allclose(found.sd**2, np.diag(part - part @ inverse @ part), atol=1e-5)
    # A new mix of seen groups, and one with a new group and no id.
    new = pd.DataFrame({"a": data.a[0], "b": [data.b[1], 999], "id": [3, np.nan], "x": data.x[0]})
    nodes, weights = special.roots_hermitenorm(100)
    own = [parts[0][0] + parts[1][1] + parts[2][2], parts[0][0]]
    for k, (link, total) in enumerate(zip(own, [parts[2][2, 2], vid], strict=True)):
        sd = np.sqrt(parts[0][0, 0] + vb + total - link @ inverse @ link)
        u = res.predict_cumhaz(new, [90], "conditional").iloc[0, k]
        wanted = weights @ np.exp(-u * np.exp(link @ inverse @ (nu / tau) + sd * nodes))
        found = res.predict_survival(new, [90], "cluster").iloc[0, k]
        assert found == pytest.approx(wanted / weights.sum(), abs=1e-5)


@pytest.mark.usefixtures("estimation_errors_only")
def test_errors_of_a_seen_groups_curve_follow_the_estimates():
    """Draw parameters from their covariance, and find each draw's curve anew."""
    from dataclasses import replace

    data, new = dataset("nested"), {"x": [1, 1], "site": [2, 2], "patient": [1, 999]}
    res = mixed("Surv(time, status) ~ x + (1 | site/patient)", data, baseline="exponential")
    fit, point = res._fit, res.params.to_numpy()

    def curve(values):
        beta, rate = values[0], np.log(values[3]) + values[0] * data.x.mean()
        shape = fit.parameters.curve
        working = np.array([[rate + np.log(shape.time_unit)]])
        moved = replace(
            fit.parameters,
            coefficients=values[:1],
            theta=values[1:3],
            curve=replace(shape, working=working),
        )
        hazard = np.bincount(fit.data.unit, values[3] * data.time * np.exp(beta * data.x))
        estimate = replace(
            fit.estimate, parameters=moved, rows=replace(fit.estimate.rows, unit_hazard=hazard)
        )
        return (
            res.model._results_of(replace(fit, estimate=estimate))
            .predict_cumhaz(new, [1], "cluster")
            .iloc[0]
        )

    slopes = np.array([(curve(point + e) - curve(point - e)) / 2e-4 for e in 1e-4 * np.eye(4)])
    wanted = np.sqrt(np.diag(slopes.T @ res.cov_params().to_numpy() @ slopes))
    np.testing.assert_allclose(
        res.predict_cumhaz(new, [1], "cluster", 0.05).se.iloc[0], wanted, 0.03
    )


def test_an_absent_group_is_a_new_one():
    res = fitted("nested")
    marginal = res.predict_survival({"x": [1]}, [1], alpha=0.05)
    np.testing.assert_allclose(
        res.predict_survival({"x": [1], "site": [-5]}, [1], "cluster", 0.05), marginal
    )
    assert res.predict_survival({"x": [np.nan], "site": [1]}, [1], "cluster").isna().all(axis=None)
    with pytest.raises(ValueError, match="no column 'site'"):
        res.predict_survival({"x": [1]}, [1], "cluster")
    with pytest.raises(ValueError, match="only as text"):
        res.predict_survival({"x": [1], "site": ["1"]}, [1], "cluster")


def test_the_generator_has_the_pedigrees_covariance():
    data = pd.DataFrame({"id": np.arange(1, 20_001)})
    first = (data.id - 1) // 4 * 4 + 1
    child = data.id - first > 1
    family = {"id": fm.pedigree(data.id, first * child, (first + 1) * child)}
    with ignoring():
        drawn = fm.simulate_mixed(
            "(1 | id)", data, {"var(1 | id)": 2}, relatedness=family, return_frailty=True, rng=1
        )
    found = np.cov(np.log(drawn.frailty.to_numpy()).reshape(-1, 4).T)
    np.testing.assert_allclose(found, 2 * kinship([-1, -1, 0, 0], [-1, -1, 1, 1]), atol=0.12)
