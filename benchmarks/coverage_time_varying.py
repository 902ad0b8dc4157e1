"""The coverage grid's designs in which the effect of x changes with time.

    python benchmarks/coverage.py --only '^Changing effect' --cells
    python benchmarks/coverage_time_varying.py [--runs 1000]

The second command measures how often the test of a smooth ``tv(x)`` rejects a constant effect.
The designs keep the grid's covariates, frailties and baseline, and draw the event times anew.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from coverage_designs import BETA, DESIGNS, TERMS, Design, baseline, draw
from coverage_intervals import ALPHA, MEASURED, SAME_AS, limits
from threadpoolctl import threadpool_limits

import frailtymodels as fm

MEASURED.add("time_varying_effect")
for name in (
    "plot_time_varying_effect",
    "KindResults.time_varying_effect",
    "KindResults.plot_time_varying_effect",
):
    SAME_AS[name] = "time_varying_effect"
EDGES = np.linspace(0, 3, 601)
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2


def cumhaz(design, rows):
    """Each row's true cumulative hazard at frailty 1, at the edges, (rows, edges)."""
    constant = (BETA["z"] * rows.z + BETA["arm"] * rows.arm).to_numpy()
    rate = np.exp(constant[:, None] + np.outer(rows.x, design.effect(MIDDLES)))
    return np.pad(np.cumsum(rate * np.diff(baseline(EDGES)), axis=1), ((0, 0), (1, 0)))


def along_the_curve(case):
    """The band of the effect at quantiles of the event times, and a marginal survival."""
    design, seen = case.design, case.res.model.endog
    times = np.quantile(seen[case.res._fit.data.status], np.linspace(0.025, 0.975, 20))
    table = case.res.time_varying_effect("x", times)
    yield "time_varying_effect", limits(table), np.exp(design.effect(times))
    row, times = pd.DataFrame({"x": [1.0], "z": 0, "arm": 0}), np.array([0.5, 1.0, 2.0])
    truth = (1 + design.theta * np.interp(times, EDGES, cumhaz(design, row)[0])) ** (
        -1 / design.theta
    )
    yield "predict_survival", limits(case.res.predict_survival(row, times, alpha=ALPHA)), truth


@dataclass(frozen=True)
class Changing(Design):
    """A design whose x has the log hazard ratio ``effect(t)``."""

    effect: Callable = np.zeros_like
    term: str = "tv(x)"
    measures: tuple = ((along_the_curve, lambda design: True),)

    def make_model(self, data):
        rng = np.random.default_rng(int(data.time.sum() * 1e9))
        needed = rng.exponential(size=len(data)) / np.exp(data.intercept.to_numpy())
        pairs = zip(needed, cumhaz(self, data), strict=True)
        time = np.array([np.interp(value, curve, EDGES, right=np.inf) for value, curve in pairs])
        end = rng.uniform(self.follow_up / 3, self.follow_up, len(data))
        rows = data.assign(time=np.minimum(time, end), status=time <= end)
        formula = f"Surv(time, status) ~ {self.term} + z + arm + {TERMS[self.terms]}"
        return fm.SharedFrailty.from_formula(formula, rows, **self.model)


DESIGNS += [
    Changing("Changing effect, a line", 100, 5, effect=lambda t: 0.8 - 0.5 * t),
    Changing(
        "Changing effect, a U", 100, 5, effect=lambda t: 0.8 * (t - 1) ** 2 / (1 + 0.2 * t**2)
    ),
    Changing("Changing effect, a wave", 100, 5, effect=lambda t: 0.6 * np.sin(4 * t)),
    Changing("Changing effect, a wave, 2,000 rows", 400, 5, effect=lambda t: 0.6 * np.sin(4 * t)),
    Changing("Changing effect, a logarithm", 100, 5, effect=lambda t: -0.4 * np.log(t)),
    Changing(
        "Changing effect, a given function, Weibull",
        100,
        5,
        effect=lambda t: 0.9 - 0.7 * np.sqrt(t),
        term="tv(x, np.sqrt)",
        model={"baseline": "weibull"},
    ),
]


def size_of_the_test(runs):
    """The share of samples with a constant effect in which the test rejects at 5%."""
    design = Changing("", 100, 5, effect=lambda t: 0.5 + 0 * t)
    models = (design.make_model(draw(design, np.random.default_rng(run))) for run in range(runs))
    tables = (model.fit().wald_test_terms().table for model in models)
    return np.mean([table.loc["tv(x)", "pvalue"] < 0.05 for table in tables])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    with threadpool_limits(1):
        print(f"Size of the test: {size_of_the_test(parser.parse_args().runs):.1%}")
