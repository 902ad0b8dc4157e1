"""The size and power of test_family, and what flexible baselines and laws cost.

python benchmarks/families.py [test] [timings] [--reps 1000] [--jobs -1]
"""

import argparse
import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import frailtymodels as fm

FORMULA = "Surv(time, status) ~ Z1 + Z2 + cluster(family)"
TWINS = {
    "gamma": lambda theta: stats.gamma(1 / theta, scale=theta),
    "lognormal": lambda theta: stats.lognorm(np.sqrt(theta)),
    "invgauss": lambda theta: stats.invgauss(theta, scale=1 / theta),
}
#: The true law, its theta, and the fitted law. Tau is 0.3, but 0.5 for the gamma with theta 2.
NULLS = [("gamma", 0.857, "gamma"), ("gamma", 2.0, "gamma"), ("lognormal", 1.172, "lognormal")]
OTHERS = [("two-point", 0.7, "gamma"), ("posstab", 0.7, "gamma"), ("lognormal", 1.172, "gamma")]


def simulate(law, theta, size, seed):
    """The two-point frailty is 1 - theta or 1 + theta, and enters as a hidden covariate."""
    if law != "two-point":
        return fm.simulate(300, size, frailty=law, theta=theta, rng=seed)
    rng = np.random.default_rng(seed)
    log_w = np.log(rng.choice([1 - theta, 1 + theta], 300)).repeat(size)
    covariates = np.column_stack([rng.standard_normal((300 * size, 2)), log_w])
    return fm.simulate(300, size, np.log([2, 3, np.e]), None, covariates=covariates, rng=rng)


def rejects(law, theta, fitted, size, seed):
    model = fm.SharedFrailty.from_formula(FORMULA, simulate(law, theta, size, seed), frailty=fitted)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.FrailtyWarning)
        res = model.fit("mle")
        return not res.at_boundary and res.test_family().pvalue < 0.05


def test(reps, jobs):
    print("Share of p < 0.05, with 300 clusters of 2 and of 10")
    for cases, count in (NULLS, reps), (OTHERS, max(reps // 5, 1)):
        for case in cases:
            runs = [(size, [seed, size]) for size in (2, 10) for seed in range(count)]
            found = Parallel(jobs)(delayed(rejects)(*case, *run) for run in runs)
            pairs, tens = np.reshape(found, (2, -1)).mean(axis=1)
            label = "{} ({:g}) fitted as {}".format(*case)
            print(f"  {label:40}{pairs:7.1%}{tens:7.1%}   {count} runs", flush=True)


def seconds(data, method=None, law=None, **model):
    """The least CPU time of three, with the making of the model and of any family."""
    best = np.inf
    for _ in range(3):
        began = time.process_time()
        own = {"frailty": fm.families.from_density(law)} if law else {}
        fm.SharedFrailty.from_formula(FORMULA, data, **model, **own).fit(method)
        best = min(best, time.process_time() - began)
    return best


def timings():
    data = fm.simulate(10_000, frailty="lognormal", theta=1.0, rng=1)
    for method in "score", "mle":
        unit = seconds(data, method, frailty="lognormal")
        print(f"20,000 rows, {method}: the log-normal takes {unit:.3f} s")
        for name, law in TWINS.items():
            print(f"  from_density, {name:12}{seconds(data, method, law) / unit:5.1f} times that")
    data = fm.simulate(100_000, rng=1)
    unit = seconds(data, baseline="weibull")
    print(f"200,000 rows: the Weibull takes {unit:.3f} s")
    for baseline, knots in ("spline", 3), ("spline", 6), ("piecewise", 3):
        ratio = seconds(data, baseline=baseline, knots=knots) / unit
        print(f"  {baseline:10}{knots} knots{ratio:14.1f} times that")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["timings", "test"])
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    if "timings" in options.parts:
        timings()
    if "test" in options.parts:
        test(options.reps, options.jobs)
