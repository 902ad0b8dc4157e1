"""Times this package beside its peers, on one thread, and prints the ratios.

    python benchmarks/speed.py [--cases 600 20000 ...] [--no-peers] [--hdfail PATH]

Ours is from_formula(...).fit().bse; a peer's is its fit call. Each figure is a median
after one warm-up; a fit that takes over two seconds is timed once.
"""

import argparse
import importlib.util
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import frailtymodels as fm

OURS = {
    "gamma": ({}, {}),
    "lognormal": ({"frailty": "lognormal"}, {}),
    "invgauss": ({"frailty": "invgauss"}, {}),
    "pvf": ({"frailty": "pvf"}, {}),
    "gamma, mle": ({}, {"method": "mle"}),
    "gamma, Weibull": ({"baseline": "weibull"}, {}),
}
R_TERMS = {
    "coxph frailty": "+ frailty(family)",
    "coxph frailty.gaussian": "+ frailty.gaussian(family)",
    "coxph without frailty": "",
}
DESIGNS = {
    "600": {"n_clusters": 300},
    "20000": {"n_clusters": 10_000},
    "200000": {"n_clusters": 100_000},
    "2000000": {"n_clusters": 1_000_000},
    "large-clusters": {"n_clusters": 100, "cluster_size": 200},
    "50-covariates": {"n_clusters": 2_500, "beta": np.linspace(-0.3, 0.3, 50)},
    "heavy-ties": {"n_clusters": 2_500, "round_base": 10},
}
# Past these sizes a peer would take hours.
MOST_CLUSTERS = {"coxph frailty": 10_000, "coxph frailty.gaussian": 10_000, "surpyval": 100_000}


def median_seconds(call):
    def once():
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    first = once()
    if first > 2:
        return first
    return statistics.median(once() for _ in range(25 if first < 0.1 else 5))


def time_ours(data, covariates, model, options):
    """The seconds, and a word on how the fit ended if that was not as usual."""
    formula = f"Surv(time, status) ~ {' + '.join(covariates)} + cluster(family)"
    endings = []

    def call():
        res = fm.SharedFrailty.from_formula(formula, data, **model).fit(**options)
        endings.append("NOT CONVERGED " * (not res.converged) + "at boundary" * res.at_boundary)
        return res.bse

    return median_seconds(call), endings[-1]


def time_r(data, covariates, term):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder, "data.csv"), index=False)
        script = Path(__file__).with_name("peers.R")
        command = ["Rscript", script, file, " + ".join(covariates), term]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)


def time_surpyval(data, covariates):
    from surpyval import CoxFrailty

    arrays = {"x": data["time"], "Z": data[covariates], "c": 1 - data["status"]}
    arrays = {name: column.to_numpy() for name, column in arrays.items()}
    return median_seconds(partial(CoxFrailty.fit, groups=data["family"].to_numpy(), **arrays))


def installed_peers():
    peers = {}
    probe = ["Rscript", "-e", "library(survival)"]
    if shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode:
        peers |= {name: partial(time_r, term=term) for name, term in R_TERMS.items()}
    else:
        print("Skipping coxph: R's survival package is not installed.")
    if importlib.util.find_spec("surpyval"):
        peers["surpyval"] = time_surpyval
    else:
        print("Skipping surpyval: it is not installed.")
    return peers


def load(case, hdfail):
    if case == "hdfail":
        data = fm.datasets.hdfail.load(hdfail).rename(columns={"model": "family"})
        return data, ["temp", "rer", "rsc", "psc"]
    data = fm.simulate(**DESIGNS[case], rng=1)
    return data, list(data.columns[4:])


def run_case(case, data, covariates, peers):
    clusters = data["family"].nunique()
    print(f"\n{case}: {len(data):,} rows, {clusters:,} clusters")
    theirs = {}
    for name, timer in peers.items():
        if clusters > MOST_CLUSTERS.get(name, np.inf):
            print(f"  {name:24} not run at this size")
            continue
        theirs[name] = timer(data, covariates)
        print(f"  {name:24}{theirs[name]:9.4f} s", flush=True)
    ours = {}
    for name, options in OURS.items():
        ours[name], ending = time_ours(data, covariates, *options)
        ratios = [
            f"{theirs[p] / ours[name]:.1f}x {p}"
            for p in ("coxph frailty", "surpyval")
            if p in theirs
        ]
        print(f"  ours: {name:18}{ours[name]:9.4f} s  {', '.join(ratios)}  {ending}", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e9 if sys.platform == "darwin" else 1e9 / 1024
    print(f"  peak memory of this process so far: {peak:.2f} GB")
    return ours


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    cases = [*DESIGNS, "hdfail"]
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--hdfail", help="a copy of hdfail.rda; by default it is downloaded")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for R
    peers, timings = {} if arguments.no_peers else installed_peers(), {}
    for case in arguments.cases:
        try:
            data, covariates = load(case, arguments.hdfail)
        except OSError as error:
            print(f"\nSkipping {case}: {error}")
            continue
        timings[case] = run_case(case, data, covariates, peers)
    for small, large in (("20000", "200000"), ("200000", "2000000")):
        if small in timings and large in timings:
            growth = (f"{name} {timings[large][name] / timings[small][name]:.1f}x" for name in OURS)
            print(f"\nFrom {small} to {large} rows: {'; '.join(growth)}")


if __name__ == "__main__":
    main()
