"""The definitions, written as plainly as possible and with no code from the package."""

import math

import numpy as np
from scipy import special

_NODES, _WEIGHTS = special.roots_hermitenorm(150)


def log_phi(frailty, events, hazard, theta):
    """log E[w^N exp(-w H)] for one cluster with few events."""
    if frailty == "gamma":
        rising = sum(math.log1p(k * theta) for k in range(events))
        return rising - (events + 1 / theta) * math.log1p(theta * hazard)
    if frailty == "lognormal":
        u = math.sqrt(theta) * _NODES
        return math.log(_WEIGHTS @ np.exp(events * u - hazard * np.exp(u)) / _WEIGHTS.sum())
    # The others are exp(-c (s^a - s0^a)) with s = s0 + H. Differentiate by Leibniz's rule.
    a, s0, c = {
        "pvf": (theta, 1, 1 / theta),
        "posstab": (theta, 0, 1),
        "invgauss": (0.5, 1 / (2 * theta), math.sqrt(2 / theta)),
    }[frailty]
    s, moments = s0 + hazard, [1.0]
    if s == 0:
        return 0.0
    cumulants = [
        c * a * math.prod(j - a for j in range(1, k + 1)) * s ** (a - k - 1) for k in range(events)
    ]
    for n in range(events):
        moments.append(sum(math.comb(n, k) * cumulants[k] * moments[n - k] for k in range(n + 1)))
    return math.log(moments[events]) - c * (s**a - s0**a)


def posterior_mean(frailty, events, hazard, theta):
    return math.exp(
        log_phi(frailty, events + 1, hazard, theta) - log_phi(frailty, events, hazard, theta)
    )


def recursion(frailty, theta, time, status, risk, cluster, stratum, weights):
    """Equation 21 with pooled ties. Returns each row's cumulative baseline at its exit."""
    exposure = np.zeros(len(time))
    for now in np.unique(time[status]):
        events = np.bincount(cluster, status & (time < now)).astype(int)
        hazard = np.bincount(cluster, risk * exposure)
        mean = np.array(
            [posterior_mean(frailty, *pair, theta) for pair in zip(events, hazard, strict=True)]
        )
        for s in np.unique(stratum[status & (time == now)]):
            at_risk = (stratum == s) & (time >= now)
            deaths = weights[cluster] @ (at_risk & status & (time == now))
            exposure[at_risk] += deaths / np.sum((weights * mean)[cluster] * risk * at_risk)
    return exposure


def cluster_llf(frailty, theta, status, cluster, log_intensity, hazard, hazard_at_entry=None):
    """Each cluster's log-likelihood; conditional on survival to entry if that hazard is given."""
    events = np.bincount(cluster, status).astype(int)
    totals = np.bincount(cluster, hazard)
    out = np.bincount(cluster, np.where(status, log_intensity, 0))
    out += [log_phi(frailty, *pair, theta) for pair in zip(events, totals, strict=True)]
    if hazard_at_entry is not None:
        out -= [
            log_phi(frailty, 0, total, theta) for total in np.bincount(cluster, hazard_at_entry)
        ]
    return out


def parametric(baseline, values, time):
    """The hazard and the cumulative hazard, as the manual states them."""
    a, b = values[0], values[-1]
    if baseline == "exponential":
        return a + 0 * time, a * time
    if baseline == "gompertz":
        return a * np.exp(b * time), a * np.expm1(b * time) / b
    if baseline == "weibull":
        return b / a * (time / a) ** (b - 1), (time / a) ** b
    if baseline == "loglogistic":
        return b / a * (time / a) ** (b - 1) / (1 + (time / a) ** b), np.log1p((time / a) ** b)
    z = (np.log(time) - a) / b
    survival = special.ndtr(-z)
    return np.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * b * time * survival), -np.log(survival)
