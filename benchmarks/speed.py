"""Times this package beside its peers, and prints the ratios with their targets.

    python benchmarks/speed.py [--targets] [--cases 600 20000 threads ...] [--cpu] [--no-peers]

Ours is from_formula(...).fit().bse; a peer's is its fit call. All run on one thread, save in
the case "threads". Each figure is a median of repeats after one warm-up; a fit that takes over
ten seconds is timed once.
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
from multilevel import nested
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
PLAIN, GAMMA, GAUSSIAN = "coxph", "coxph frailty", "coxph frailty.gaussian"
R_TERMS = {PLAIN: "", GAMMA: "+ frailty(family)", GAUSSIAN: "+ frailty.gaussian(family)"}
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
MOST_CLUSTERS = {GAMMA: 10_000, GAUSSIAN: 10_000, "surpyval": 100_000}

FOUR = ["gamma", "lognormal", "invgauss", "pvf"]
# For each case: the peers, and how many times as fast as the quickest of them each fit should be.
TARGETS = {
    "600": ([GAMMA], dict.fromkeys(FOUR, 5) | {"gamma": 10}),
    "200000": ([PLAIN], dict.fromkeys([*FOUR, "gamma, mle"], 2) | {"gamma": 3}),
    "large-clusters": ([GAMMA, GAUSSIAN], dict.fromkeys(FOUR, 3)),
    "hdfail": ([GAMMA, GAUSSIAN], dict.fromkeys(FOUR, 3)),
}
THREADS_TARGET = 1.4
CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}


def seconds(call, clock):
    start = CLOCKS[clock]()
    call()
    return CLOCKS[clock]() - start


def median_seconds(call, clock):
    first = seconds(call, clock)
    if first > 10:
        return first
    repeats = 51 if first < 0.05 else 7 if first < 2 else 3
    return statistics.median(seconds(call, clock) for _ in range(repeats))


def formula_of(covariates):
    return f"Surv(time, status) ~ {' + '.join(covariates)} + cluster(family)"


def time_ours(data, covariates, model, options, clock):
    """The seconds, and a word on how the fit ended if that was not as usual."""
    endings = []

    def call():
        res = fm.SharedFrailty.from_formula(formula_of(covariates), data, **model).fit(**options)
        endings.append("NOT CONVERGED " * (not res.converged) + "at boundary" * res.at_boundary)
        return res.bse

    return median_seconds(call, clock), endings[-1]


def time_r(data, covariates, names, clock):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder, "data.csv"), index=False)
        script, terms = Path(__file__).with_name("peers.R"), [R_TERMS[name] for name in names]
        command = ["Rscript", script, file, " + ".join(covariates), clock, *terms]
        printed = subprocess.run(command, capture_output=True, check=True).stdout
    return dict(zip(names, map(float, printed.split()), strict=True))


def time_surpyval(data, covariates, clock):
    from surpyval import CoxFrailty

    arrays = {"x": data["time"], "Z": data[covariates], "c": 1 - data["status"]}
    arrays = {name: column.to_numpy() for name, column in arrays.items()}
    call = partial(CoxFrailty.fit, groups=data["family"].to_numpy(), **arrays)
    return median_seconds(call, clock)


def installed_peers():
    peers, probe = [], ["Rscript", "-e", "library(survival)"]
    if shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode:
        peers += R_TERMS
    else:
        print("Skipping coxph: R's survival package is not installed.")
    if importlib.util.find_spec("surpyval"):
        peers.append("surpyval")
    else:
        print("Skipping surpyval: it is not installed.")
    return peers


def load(case, hdfail):
    if case == "hdfail":
        data = fm.datasets.hdfail.load(hdfail).rename(columns={"model": "family"})
        return data, ["temp", "rer", "rsc", "psc"]
    data = fm.simulate(**DESIGNS[case], rng=1)
    return data, list(data.columns[4:])


def verdict(ratio, target):
    return f"[target {target}x: {'met' if ratio >= target else 'MISSED'}]"


def run_case(case, data, covariates, peers, only_targets, clock):
    clusters = data["family"].nunique()
    print(f"\n{case}: {len(data):,} rows, {clusters:,} clusters")
    rivals, targets = TARGETS.get(case, ([], {}))
    peers = [name for name in peers if clusters <= MOST_CLUSTERS.get(name, np.inf)]
    peers = [name for name in peers if name in rivals or not only_targets]
    in_r = [name for name in peers if name in R_TERMS]
    theirs = time_r(data, covariates, in_r, clock) if in_r else {}
    if "surpyval" in peers:
        theirs["surpyval"] = time_surpyval(data, covariates, clock)
    for name, taken in theirs.items():
        print(f"  {name:24}{taken:9.4f} s", flush=True)
    rival = min((theirs[name] for name in rivals if name in theirs), default=None)
    ours = {}
    for name in targets if only_targets else OURS:
        ours[name], ending = time_ours(data, covariates, *OURS[name], clock)
        notes = [", ".join(f"{taken / ours[name]:.1f}x {peer}" for peer, taken in theirs.items())]
        if rival and name in targets:
            notes.append(verdict(rival / ours[name], targets[name]))
        print(f"  ours: {name:18}{ours[name]:9.4f} s ", *notes, ending, flush=True)
    return ours


def compare_threads(title, fit):
    """Of fit() alone. Alternates the two, so that a change in the machine's load falls on both."""
    taken, results = {1: [], 2: []}, {}
    for _ in range(3):
        for n_jobs, times in taken.items():
            start = time.perf_counter()
            res = fit(n_jobs=n_jobs)
            results[n_jobs] = np.append(res.params, res.bse)
            times.append(time.perf_counter() - start)
            del res
    one, two = map(statistics.median, taken.values())
    same = "identical" if np.array_equal(*results.values(), equal_nan=True) else "DIFFERENT"
    print(f"\n{title}, by the wall clock\n  n_jobs=1 {one:.3f} s, n_jobs=2 {two:.3f} s: ", end="")
    print(f"{one / two:.2f}x {verdict(one / two, THREADS_TARGET)}; {same} results", flush=True)


def run_threads():
    data, covariates = load("2000000", None)
    model = fm.SharedFrailty.from_formula(formula_of(covariates), data)
    compare_threads("2,000,000 rows of pairs, gamma", model.fit)
    compare_threads("2,000,000 rows of pairs, gamma, mle", partial(model.fit, "mle"))
    del data, model
    design = nested(200_000, sites=500, size=2)
    formula = f"Surv(time, status) ~ {design.terms}"
    compare_threads(
        "200,000 rows of pairs in 500 sites, MixedFrailty",
        fm.MixedFrailty.from_formula(formula, design.sample(1)).fit,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    cases = [*DESIGNS, "hdfail", "threads"]
    parser.add_argument("--cases", nargs="+", choices=cases)
    parser.add_argument("--targets", action="store_true", help="only the fits that have a target")
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a busy machine")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--hdfail", help="a copy of hdfail.rda; by default it is downloaded")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for R
    peers, timings = [] if arguments.no_peers else installed_peers(), {}
    clock = "cpu" if arguments.cpu else "wall"
    for case in arguments.cases or ([*TARGETS, "threads"] if arguments.targets else cases):
        if case == "threads":
            run_threads()
            continue
        try:
            data, covariates = load(case, arguments.hdfail)
        except OSError as error:
            print(f"\nSkipping {case}: {error}")
            continue
        timings[case] = run_case(case, data, covariates, peers, arguments.targets, clock)
    for small, large in (("20000", "200000"), ("200000", "2000000")):
        if timings.get(small) and timings.get(large):
            growth = (f"{name} {timings[large][name] / timings[small][name]:.1f}x" for name in OURS)
            print(f"\nFrom {small} to {large} rows: {'; '.join(growth)}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e9 if sys.platform == "darwin" else 1e9 / 1024
    print(f"\nPeak memory of this process: {peak:.2f} GB")


if __name__ == "__main__":
    main()
