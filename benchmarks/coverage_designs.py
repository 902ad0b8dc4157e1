"""The designs of the coverage grid, and the true values that go with each.

Every design has the hazard ``w * RATE * SHAPE * t^(SHAPE - 1) * exp(BETA . (x, z, arm))``.
x is 0 or 1 and z is normal, both varying within clusters, and arm is given to whole clusters.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import integrate, optimize

import frailtymodels as fm

BETA = {"x": 0.5, "z": -0.3, "arm": -0.4}
RATE, SHAPE = 0.8, 1.3
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
TERMS = {
    "shared": "cluster(g)",
    "intercept": "(1 | g)",
    "nested": "(1 | site) + (1 | g)",
    "crossed": "(1 | site) + (1 | g)",
    "slope": "(1 + x | g)",
}
SITE_VARIANCE, SLOPE_VARIANCE, CORRELATION = 0.3, 0.3, -0.3


@dataclass(frozen=True)
class Design:
    name: str
    clusters: int
    size: int  # the mean number of subjects in a cluster
    theta: float = 0.5
    family: str = "gamma"  # random terms are always normal
    terms: str = "shared"
    uneven: bool = False
    follow_up: float = 3.0  # censoring is uniform from a third of this to all of it
    rounding: float = 0.0
    entry: str = ""  # "member": each enters alone; "cluster": one early event loses all
    clock: str = ""  # of recurrent events: "calendar" or "gap"
    sampled: bool = False  # clusters are sampled by their outcome, and weighted
    size_follows_frailty: bool = False
    model: Mapping = field(default_factory=dict)
    fit: Mapping = field(default_factory=dict)
    slow: tuple = ()  # the costly intervals that are measured here too
    cause: str = ""  # a pattern for the warning that this design should give

    @property
    def law(self):
        return fm.families.get_family(self.family if self.terms == "shared" else "lognormal")

    @property
    def formula(self):
        spells = self.entry or self.clock == "calendar"
        return (
            f"Surv({'start, ' if spells else ''}time, status) ~ x + z + arm + {TERMS[self.terms]}"
        )

    def make_model(self, data):
        options = dict(self.model) | ({"weights": "weight"} if self.sampled else {})
        if self.terms != "shared":
            return fm.MixedFrailty.from_formula(self.formula, data, **options)
        return fm.SharedFrailty.from_formula(self.formula, data, frailty=self.family, **options)

    def dependence(self):
        """The true theta, or variances and correlation, by their names in ``params``."""
        if self.terms == "shared":
            return {"theta": self.theta}
        truth = {"var(1 | g)": self.theta}
        if self.terms == "slope":
            return truth | {"var(x | g)": SLOPE_VARIANCE, "corr(1, x | g)": CORRELATION}
        return truth if self.terms == "intercept" else truth | {"var(1 | site)": SITE_VARIANCE}

    def log_variance(self, x):
        """The variance of a new row's log frailty, under normal effects."""
        if self.terms == "slope":
            between = CORRELATION * np.sqrt(self.theta * SLOPE_VARIANCE)
            return self.theta + 2 * x * between + x * x * SLOPE_VARIANCE
        return self.theta + SITE_VARIANCE * (self.terms != "intercept")

    def survival(self, u, x):
        """The marginal survival of a row whose cumulative hazard at frailty 1 is u."""
        if self.terms == "shared":
            return self.law.laplace(u, self.theta)
        w = np.exp(np.sqrt(self.log_variance(x)) * NODES)
        return np.exp(-np.multiply.outer(u, w)) @ WEIGHTS

    def mean_frailty(self, x):
        if self.terms == "shared":
            return np.exp(self.theta / 2) if self.family == "lognormal" else 1.0
        return np.exp(self.log_variance(x) / 2)


def baseline(time):
    return RATE * time**SHAPE


def risk(rows):
    return np.exp(sum(BETA[name] * np.asarray(rows[name]) for name in BETA))


class Curve:
    """A true survival curve, and what follows from it."""

    def __init__(self, survival):
        self.survival = survival

    def cumhaz(self, time):
        return -np.log(self.survival(time))

    def hazard(self, time):
        return (self.cumhaz(time * 1.0001) - self.cumhaz(time * 0.9999)) / (0.0002 * time)

    def rmst(self, time):
        return integrate.fixed_quad(self.survival, 0, time, n=30)[0]

    def quantile(self, q):
        return np.exp(optimize.brentq(lambda t: self.survival(np.exp(t)) - 1 + q, -60, 200))


def draw(design, rng):
    """Return a sample. It also has each row's true effects: intercept, slope and site_effect."""
    rows = _subjects(design, rng)
    hazard = np.exp(rows.intercept + rows.slope * rows.x + rows.site_effect) * RATE * risk(rows)
    end = rng.uniform(design.follow_up / 3, design.follow_up, len(rows))
    if design.clock:
        return _recurrences(rows, hazard.to_numpy(), end, design.clock, rng)
    time = (rng.exponential(size=len(rows)) / hazard) ** (1 / SHAPE)
    if design.rounding:
        time = np.ceil(time / design.rounding) * design.rounding
        end = np.floor(end / design.rounding) * design.rounding
    rows = rows.assign(time=np.minimum(time, end), status=time <= end)
    if design.entry:
        # Some enter at once, so that the baseline is known from time 0.
        rows["start"] = np.maximum(rng.uniform(-0.3, 0.6, len(rows)), 0)
        entered = rows.time > rows.start
        rows = rows[
            entered.groupby(rows.g).transform("all") if design.entry == "cluster" else entered
        ]
    return _weighted(rows, design, rng)


def _subjects(design, rng):
    count = design.clusters
    intercept = np.log(np.maximum(design.law.sample(design.theta, count, rng), 1e-100))
    sizes = np.full(count, design.size)
    if design.uneven:
        spread = rng.lognormal(-0.18, 0.6, count)
        sizes = np.maximum(np.round(design.size * spread), 1).astype(int)
    if design.size_follows_frailty:
        sizes = 1 + rng.poisson((design.size - 1) * np.exp(intercept))
    g = np.repeat(np.arange(count), sizes)
    rows = pd.DataFrame({"g": g, "x": rng.integers(0, 2, len(g)), "z": rng.normal(size=len(g))})
    rows = rows.assign(arm=g % 2, intercept=intercept[g], slope=0.0, site_effect=0.0)
    if design.terms == "slope":
        shared = CORRELATION * intercept / np.sqrt(design.theta)
        own = np.sqrt(1 - CORRELATION**2) * rng.normal(size=count)
        rows["slope"] = np.sqrt(SLOPE_VARIANCE) * (shared + own)[g]
    if design.terms in ("nested", "crossed"):
        rows["site"] = g // 6 if design.terms == "nested" else rng.integers(0, 60, len(g))
        rows["site_effect"] = rng.normal(0, np.sqrt(SITE_VARIANCE), count + 60)[rows.site]
    return rows


def _recurrences(rows, hazard, end, clock, rng):
    spells, start, going = [], np.zeros(len(rows)), np.arange(len(rows))
    while len(going):
        wait, begin = rng.exponential(size=len(going)) / hazard[going], start[going]
        if clock == "gap":
            event = begin + wait ** (1 / SHAPE)
        else:
            event = (begin**SHAPE + wait) ** (1 / SHAPE)
        stop, status = np.minimum(event, end[going]), event < end[going]
        time = stop - begin if clock == "gap" else stop
        spells.append(rows.iloc[going].assign(start=begin, time=time, status=status))
        start[going], going = stop, going[status]
    return pd.concat(spells, ignore_index=True)


def _weighted(rows, design, rng):
    if design.sampled:  # a cluster with an event is kept, and one in three others
        weight = np.where(rows.groupby("g").status.any(), 1, 3)
        kept = rng.random(len(weight)) < 1 / weight
        return rows.assign(weight=weight[rows.g])[kept[rows.g]]
    return rows


MLE, WEIBULL = {"method": "mle"}, {"baseline": "weibull"}
DESIGNS = [
    Design("300 pairs", 300, 2, theta=1, slow=("bootstrap", "pool", "quantile")),
    Design("2,000 pairs, 80% censored", 2000, 2, theta=1, follow_up=0.45),
    Design(
        "200 uneven clusters of 5, strong",
        200,
        5,
        theta=2,
        uneven=True,
        fit=MLE,
        slow=("profile", "plots"),
    ),
    Design("100 clusters of 20, weak", 100, 20, theta=0.1, fit=MLE),
    Design("40 uneven clusters of 400", 40, 400, uneven=True, model=WEIBULL, slow=("quantile",)),
    Design("6 clusters of 60", 6, 60, cause="With only 6 clusters.*reml=True"),
    Design("Log-normal, spline", 150, 6, family="lognormal", model={"baseline": "spline"}),
    Design("Inverse Gaussian", 200, 5, theta=1, family="invgauss"),
    Design("Positive stable", 200, 4, theta=0.6, family="posstab"),
    Design("Light ties", 200, 4, rounding=0.02, slow=("quantile",)),
    Design("Heavy ties", 300, 4, theta=1, rounding=0.5, cause="too coarse"),
    Design("Clusters lost before entry", 500, 3, entry="cluster", model={"left_truncation": True}),
    Design("Members enter one by one", 60, 30, entry="member", fit=MLE),
    Design(
        "The same, read as lost clusters",
        60,
        30,
        entry="member",
        model={"left_truncation": True},
        cause="enrolled one by one",
    ),
    Design("Recurrences, calendar time", 250, 1, clock="calendar", fit=MLE),
    Design("Recurrences, gap times", 250, 1, clock="gap"),
    Design("Sampling weights", 900, 3, theta=1, follow_up=0.9, sampled=True),
    Design(
        "The same, read as counts",
        900,
        3,
        theta=1,
        follow_up=0.9,
        sampled=True,
        fit=MLE,
        cause="weights",
    ),
    Design(
        "Frail clusters are larger",
        300,
        3,
        size_follows_frailty=True,
        fit=MLE,
        cause="size depends",
    ),
    Design(
        "Intercepts, 60 uneven groups", 60, 20, terms="intercept", uneven=True, slow=("profile",)
    ),
    Design(
        "Nested, 360 in 60", 360, 3, terms="nested", theta=0.7, model=WEIBULL, slow=("quantile",)
    ),
    Design("Crossed, 80 by 60", 80, 15, terms="crossed"),
    Design("Slopes, 80 groups of 30", 80, 30, terms="slope"),
]
