"""Fits many small, awkward data sets, and counts how the fits end.

    python benchmarks/sweep.py [--count 2000] [--jobs -1]

It exits with an error if a fit crashes, or is NaN or unconverged without a warning.
"""

import argparse
import sys
import time
import traceback
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import frailtymodels as fm

FAMILIES = ["gamma", "lognormal", "invgauss", "pvf", "posstab"]
BASELINES = ["exponential", "weibull", "gompertz", "loglogistic", "lognormal"]
SHAPES = ["plain", "ties", "outlier", "rare level", "strata", "weights", "start-stop", "entry"]


def make_case(seed):
    rng = np.random.default_rng([2026, seed])
    p = int(rng.integers(0, 4))
    data = fm.simulate(
        int(rng.choice([3, 5, 10, 20, 40, 80])),
        [1, 2, 3, 10, fm.truncated_zeta(1.2, 30)][rng.integers(5)],
        beta=rng.normal(0, 0.7, p),
        theta=float(rng.choice([0, 0.2, 1, 3, 10])),
        censoring=np.inf,
        rng=rng,
    )
    limit = data["time"].quantile(rng.uniform(0.3, 1)) * rng.uniform(0.8, 1.5, len(data))
    data["status"], data["time"] = data["time"] <= limit, np.minimum(data["time"], limit)
    terms, response = [*data.columns[4:], "cluster(family)"], "time, status"
    model, options = {"frailty": str(rng.choice(FAMILIES))}, {}
    shape, rows = rng.choice(SHAPES), len(data)
    if shape == "ties":
        data["time"] = np.ceil(5 * data["time"].rank() / rows)
    elif shape == "outlier" and p:
        data.loc[rng.integers(rows), "Z1"] = rng.choice([-50, 50])
    elif shape == "rare level":
        data["group"] = rng.choice(["a", "b", "c"], rows, p=[0.6, 0.3, 0.1])
        terms.append("group")
    elif shape == "strata":
        data["s"] = rng.integers(3, size=rows) if rng.random() < 0.5 else data["family"] % 2
        terms.append("strata(s)")
    elif shape == "weights":
        data["w"], model["weights"] = rng.lognormal(0, 1, rows + 1)[data["family"]], "w"
    elif shape in ("start-stop", "entry"):
        data["start"], response = data["time"] * rng.uniform(0, 0.9, rows), "start, time, status"
        model["left_truncation"] = bool(shape == "entry")
    estimator = str(rng.choice(["score", "loglik", "mle", "parametric"]))
    if estimator == "parametric":
        model["baseline"] = str(rng.choice(BASELINES))
    elif "start" in data or model["frailty"] == "posstab":
        estimator = "mle"
    else:
        options["method"] = estimator
    formula = f"Surv({response}) ~ {' + '.join(terms)}"
    return formula, data, model, options, {"estimator": estimator, "shape": shape}


def run_case(seed):
    formula, data, model, options, facts = make_case(seed)
    record = {"seed": seed, "frailty": model["frailty"], "events": data["status"].sum(), **facts}
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            record["outcome"] = fit(formula, data, model, options, caught)
        except Exception:
            record["outcome"] = "FAULT: " + traceback.format_exc(limit=-1)
    return record | {"seconds": time.perf_counter() - start}


def fit(formula, data, model, options, caught):
    try:
        built = fm.SharedFrailty.from_formula(formula, data, **model)
    except ValueError:
        return "refused: the data cannot be fitted"
    res = built.fit(**options)
    res.summary().as_text()
    if res.converged:
        res.predict_survival(data.head(2), [data["time"].median()], "cluster", alpha=0.05)
    if foreign := [w for w in caught if not issubclass(w.category, fm.FrailtyWarning)]:
        return f"FAULT: {foreign[0].message} ({foreign[0].filename}:{foreign[0].lineno})"
    doubts = res.mle_retvals["warnings"]
    if not doubts and not (res.converged and np.isfinite([*res.params, *res.bse]).all()):
        return "FAULT: silent"
    if res.converged:
        return "converged at a boundary" if res.at_boundary else "converged"
    if doubts[0].startswith("No finite"):
        return "not converged: a coefficient has no finite estimate"
    cause = next(text for text in doubts if "did not converge" in text)
    return "not converged: " + cause.split(": ")[1].split(" before")[0].split(". ")[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--csv", help="write a row for each data set to this file")
    arguments = parser.parse_args()
    runs = Parallel(arguments.jobs)(delayed(run_case)(seed) for seed in range(arguments.count))
    frame = pd.DataFrame(runs)
    if arguments.csv:
        frame.to_csv(arguments.csv, index=False)
    for outcome, count in frame["outcome"].value_counts().items():
        print(f"{count:5d} {count / len(frame):6.1%}  {outcome}")
    fitted = frame[~frame["outcome"].str.startswith("refused")]
    for name, rows in (("all", fitted), ("30 or more events", fitted[fitted["events"] >= 30])):
        share = rows["outcome"].str.startswith("not").mean()
        print(f"Not converged, {name}: {share:.1%} of {len(rows)} fits")
    print(f"Slowest: {frame['seconds'].max():.1f} s")
    sys.exit(int(frame["outcome"].str.startswith("FAULT").any()))


if __name__ == "__main__":
    main()
