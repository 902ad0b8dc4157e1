"""The figures of docs/questions.md.

Usage: python benchmarks/questions.py coverage [RUNS]
       python benchmarks/questions.py speed [ROWS ...]
"""

import resource
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import frailtymodels as fm

BETA, THETA, SHAPE = np.array([-0.7, 0.8]), 1.0, 1.5
ARMS, ROW = {"x": [0, 1]}, {"x": 1, "z": 0.5}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def subjects(rng, clusters, size, mixed):
    """z is partly shared in a cluster, and makes treatment more likely."""
    cluster = np.arange(clusters).repeat(size)
    z = (rng.normal(size=clusters)[cluster] + rng.normal(size=len(cluster))) / np.sqrt(2)
    x = (rng.random(len(z)) < 1 / (1 + np.exp(-z))).astype(int)
    frailty = rng.gamma(1 / THETA, THETA, clusters)[cluster]
    if mixed:
        sites, own = rng.normal(size=(2, clusters))
        frailty = np.exp(np.sqrt(0.2) * sites[cluster // 5] + np.sqrt(0.6) * own[cluster])
    data = pd.DataFrame({"site": cluster // 5, "id": cluster, "x": x, "z": z})
    return data, frailty * np.exp(BETA[0] * x + BETA[1] * z)


def first_events(rng, clusters, mixed=False):
    data, risk = subjects(rng, clusters, 2, mixed)
    event, end = (
        (rng.exponential(size=len(risk)) / risk) ** (1 / SHAPE),
        rng.uniform(0, 4, len(risk)),
    )
    return data.assign(time=np.minimum(event, end), status=event < end)


def recurrences(rng, clusters, mixed):
    data, risk = subjects(rng, clusters, 1, mixed)
    end = rng.uniform(0.5, 1.5, clusters)
    count = rng.poisson(risk * end**SHAPE)
    rows = data.loc[data.index.repeat(count + 1)].reset_index(drop=True)
    rows["status"] = rows.duplicated("id", keep="last")
    rows["time"] = end[rows.id] * np.where(rows.status, rng.random(len(rows)) ** (1 / SHAPE), 1)
    rows = rows.sort_values(["id", "time"])
    return rows.assign(start=rows.groupby("id").time.shift(fill_value=0))


def truth(mixed):
    def survival(time, x, z):
        u = time**SHAPE * np.exp(BETA[0] * x + BETA[1] * z)
        if mixed:
            return np.exp(-np.multiply.outer(u, np.exp(np.sqrt(0.8) * NODES))) @ WEIGHTS
        return (1 + THETA * u) ** (-1 / THETA)

    def adjusted(time):
        return (survival(time, 1, NODES) - survival(time, 0, NODES)) @ WEIGHTS

    grid, mean = (np.arange(4000) + 0.5) / 2000, np.exp(0.4) if mixed else 1
    return [
        adjusted(1.0),
        2 * adjusted(grid[:, None]).mean(),
        2 * survival(grid, **ROW).mean(),
        mean * np.exp(BETA @ list(ROW.values())),
        mean * np.exp(BETA[1] ** 2 / 2) * np.expm1(BETA[0]),
    ]


def coverage(runs):
    names = ["survival difference", "rmst difference", "rmst", "count", "count difference"]
    cases = {
        "default": (fm.SharedFrailty.from_formula, "cluster(id)"),
        "spline": (partial(fm.SharedFrailty.from_formula, baseline="spline"), "cluster(id)"),
        "nested": (fm.MixedFrailty.from_formula, "(1 | site/id)"),
    }
    for case, (model, term) in cases.items():
        mixed, limits = case == "nested", []
        for run in range(runs):
            rng = np.random.default_rng([14, run])
            once = model(
                f"Surv(time, status) ~ x + z + {term}", first_events(rng, 400, mixed)
            ).fit()
            rows = recurrences(rng, 400, mixed)
            again = model(f"Surv(start, time, status) ~ x + z + {term}", rows).fit()
            tables = [
                once.standardize(ARMS, 1, contrast="difference"),
                once.standardize(ARMS, 2, which="rmst", contrast="difference"),
                once.predict_rmst(ROW, 2, alpha=0.05).to_frame(),
                again.predict_events(ROW, 1, alpha=0.05).to_frame(),
                again.standardize(ARMS, 1, which="events", contrast="difference"),
            ]
            limits.append([table[["lower", "upper"]].iloc[-1] for table in tables])
        lower, upper = np.moveaxis(limits, 2, 0)
        covered = 100 * np.mean((lower <= truth(mixed)) & (truth(mixed) <= upper), axis=0)
        print(case, dict(zip(names, covered.round(1).tolist(), strict=True)), flush=True)


def seconds(function):
    """The best of three, in CPU time."""
    taken = []
    for _ in range(3):
        began = time.process_time()
        function()
        taken.append(time.process_time() - began)
    return min(taken)


def speed(rows, case):
    term = {"nested": "(1 | site/id)", "slopes": "(1 + z | site)"}.get(case)
    data = first_events(np.random.default_rng(0), rows // 2, bool(term))
    kind = fm.MixedFrailty if term else fm.SharedFrailty
    formula = f"Surv(time, status) ~ x + z + {term or 'cluster(id)'}"

    def fit():
        return kind.from_formula(formula, data).fit(**{"method": "mle"} if case == "mle" else {})

    res, times = fit(), np.linspace(0.05, 3, 50)
    taken = {
        "fit": seconds(fit),
        "survival": seconds(lambda: res.standardize(ARMS, times)),
        "rmst": seconds(lambda: res.standardize(ARMS, times, which="rmst")),
        "concordance": seconds(res.concordance),
    }
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    figures = (f"{name} {t:.2f} s ({t / taken['fit']:.1f})" for name, t in taken.items())
    print(f"{case} {rows:,} rows:", *figures, f"peak {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    what, *given = sys.argv[1:] or ["coverage"]
    if what == "coverage":
        coverage(int(given[0]) if given else 500)
    elif what == "one":
        speed(int(given[0]), given[1])
    else:
        for case in ("default", "mle", "nested", "slopes"):
            for rows in given or [
                "50000",
                "200000",
                *["800000"] * (case == "default"),
            ]:  # each in a process, for its own peak
                subprocess.run([sys.executable, __file__, "one", rows, case], check=True)
