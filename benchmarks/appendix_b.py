"""Reruns the eight simulation designs of Monaco, Gorfine and Hsu (2018), appendix B.

    python benchmarks/appendix_b.py [--reps 1000] [--jobs -1]

It prints Markdown. Each data set is fitted at the defaults and with frailtySurv's settings.
In brackets is the gap to the paper's mean, in Monte Carlo standard errors of that gap.
"""

import argparse
import time

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import frailtymodels as fm

B1 = {"covariates": stats.uniform(), "censor_rate": 0.3}
FITS = {"default": {}, "as paper": {"center": False, "ties": "sequential"}}
PARAMETERS = ["Z1", "Z2", "theta"]


def oscillating(t):
    return 2 ** np.sin(0.1 * np.pi * t) * 4.6 * (0.01 * t) ** 4.6 / t


# The changes to B.1, and the paper's means, standard deviations and coverages.
DESIGNS = {
    "B.1 gamma": ({}, [0.6821, 1.0929, 1.9752], [0.2472, 0.2529, 0.2659], [98.9, 98.5, 97.8]),
    "B.2 clusters of 6": (
        {"n_clusters": 100, "cluster_size": 6},
        [0.7077, 1.0910, 1.9979], [0.1958, 0.2038, 0.3100], [96.2, 96.6, 95.3],
    ),
    "B.3 rounded times": (
        {"round_base": 10},
        [0.6646, 1.0736, 1.9733], [0.2457, 0.2487, 0.2630], [99.0, 98.5, 98.0],
    ),
    "B.4 oscillating": (
        {"hazard": oscillating},
        [0.6810, 1.0928, 1.9747], [0.2462, 0.2541, 0.2656], [98.8, 98.4, 98.3],
    ),
    "B.5 PVF": (
        {"frailty": "pvf", "theta": 0.3},
        [0.6888, 1.0899, 0.3245], [0.2144, 0.2127, 0.1127], [97.5, 98.8, 96.7],
    ),
    "B.6 PVF, Poisson sizes": (
        {"frailty": "pvf", "theta": 0.3, "cluster_size": fm.truncated_poisson(2)},
        [0.6830, 1.0777, 0.31944], [0.1837, 0.2020, 0.09878], [98.7, 97.9, 95.7],
    ),
    "B.7 log-normal": (
        {"frailty": "lognormal"},
        [0.6902, 1.0794, 1.9597], [0.2374, 0.2416, 0.3805], [99.5, 99.0, 96.5],
    ),
    "B.8 inverse Gaussian": (
        {"frailty": "invgauss"},
        [0.6898, 1.0862, 1.9489], [0.2280, 0.2305, 0.6226], [98.4, 97.7, 95.2],
    ),
}  # fmt: skip


def fit_sorted(seed):
    data = fm.simulate(**B1, round_base=10, rng=seed).sort_values("Z1")
    formula = "Surv(time, status) ~ Z1 + Z2 + cluster(family)"
    return fm.SharedFrailty.from_formula(formula, data).fit().params


def gap(mean, mcse, paper_mean, paper_sd):
    return (mean - paper_mean) / np.hypot(mcse, paper_sd / np.sqrt(1000))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    start, notes = time.perf_counter(), []
    print("| Design | | Truth | Paper | Default | As paper | SD | Mean SE | Coverage | Paper's |")
    print("|:--|:--|--:|--:|--:|--:|--:|--:|--:|--:|")
    for seed, (name, (changes, *paper)) in enumerate(DESIGNS.items(), start=1):
        options = {"times": [30, 60, 90], "rng": seed, "n_jobs": arguments.jobs, "progress": False}
        both = fm.simulation_study(arguments.reps, fits=FITS, **B1, **changes, **options).summary()
        table = both.loc["default"]
        for parameter, mean, sd, coverage in zip(PARAMETERS, *paper, strict=True):
            ours = table[parameter]
            means = (
                f"{found['mean']:.3f} ({gap(found['mean'], found['mean mcse'], mean, sd):+.1f})"
                for found in (both.loc[name, parameter] for name in FITS)
            )
            print(
                f"| {name * (parameter == 'Z1')} | {parameter} | {ours['truth']:.3f} | "
                f"{mean:.3f} | {' | '.join(means)} | {ours['sd']:.3f} | "
                f"{ours['mean se']:.3f} | {100 * ours['coverage']:.1f} | {coverage} |",
                flush=True,
            )
        curve = ", ".join(f"{100 * share:.1f}" for share in table.loc["coverage"].iloc[3:])
        notes.append(
            f"{name}: {table.at['failed', 'theta']:.0f} failed, "
            f"{table.at['boundary', 'theta']:.0f} at a boundary; "
            f"coverage of the baseline at 30, 60 and 90: {curve}"
        )
    fits = pd.DataFrame(Parallel(arguments.jobs)(map(delayed(fit_sorted), range(arguments.reps))))
    gaps = gap(fits.mean(), fits.sem(), *map(np.array, DESIGNS["B.3 rounded times"][1:3]))
    notes.append(
        f"B.3 with the rows sorted by Z1: means {fits.mean().round(3).tolist()}, "
        f"gaps {gaps.round(1).tolist()}"
    )
    print("", *notes, f"{time.perf_counter() - start:.0f} s in all", sep="\n")


if __name__ == "__main__":
    main()
