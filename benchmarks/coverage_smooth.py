"""Coverage of a smooth's bands and of Firth's intervals, and the size of a smooth's test.

    python benchmarks/coverage_smooth.py [--runs 500] [--first 0] [--designs line U]

The designs have 100 clusters of 5 rows with a gamma frailty of variance 0.5. A smooth's band is
that of ``contrast`` against the middle of the range, and its coverage is averaged over 20 points.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import frailtymodels as fm

SHAPES = {
    "line": lambda z: z,
    "U": lambda z: 4 * (z - 0.5) ** 2,
    "wave": lambda z: 0.6 * np.sin(3 * np.pi * z),
    "none": lambda z: 0 * z,
}
POINTS = np.linspace(0.025, 0.975, 20)
RARE_EFFECT = -1.5


def draw(rng, effect, clusters=100, size=5):
    rows = clusters * size
    data = pd.DataFrame({"g": np.arange(rows) // size, "z": rng.random(rows)})
    data["x"], data["rare"] = rng.integers(0, 2, rows), (rng.random(rows) < 0.015) * 1
    hazard = rng.gamma(2, 0.5, clusters)[data.g] * np.exp(0.5 * data.x + effect(data))
    time, end = rng.exponential(1 / hazard), rng.uniform(0, 3, rows)
    return data.assign(time=np.minimum(time, end), status=time < end)


def smooth_run(shape, rng):
    data = draw(rng, lambda rows: SHAPES[shape](rows.z))
    res = fm.SharedFrailty.from_formula("Surv(time, status) ~ x + s(z) + cluster(g)", data).fit()
    band = res.contrast({"z": POINTS, "x": 0 * POINTS}, {"z": [0.5], "x": [0]})
    miss = np.abs(band["coef"] - (SHAPES[shape](POINTS) - SHAPES[shape](0.5))) / band["se"]
    lower, upper = res.conf_int().loc["x"]
    return {
        "band": np.mean(miss < 1.959964),
        "x": lower < 0.5 < upper,
        "rejected": res.smooth_terms["pvalue"].iloc[0] < 0.05,
        "edf": res.edf.iloc[0],
        "warned": bool(res.mle_retvals["warnings"]),
    }


def firth_run(rng):
    data = draw(rng, lambda rows: RARE_EFFECT * rows.rare)
    if not data.rare.any():
        return {}
    res = fm.SharedFrailty.from_formula(
        "Surv(time, status) ~ rare + offset(0.5 * x) + cluster(g)", data
    ).fit(firth=True)
    lower, upper = res.conf_int().loc["rare"]
    return {"rare": lower < RARE_EFFECT < upper, "no events": not data.status[data.rare == 1].any()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--designs", nargs="+", default=[*SHAPES, "Firth"])
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.runs)
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    for k, name in enumerate([*SHAPES, "Firth"]):
        if name not in arguments.designs:
            continue
        generators = (np.random.default_rng([k, seed]) for seed in seeds)
        runs = [smooth_run(name, rng) if name in SHAPES else firth_run(rng) for rng in generators]
        print(name, pd.DataFrame(runs).astype(float).mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
