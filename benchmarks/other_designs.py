"""The default fit outside the paper's designs, and what its check of the likelihood costs.

python benchmarks/other_designs.py [--reps 500] [--jobs -1]
"""

import argparse
import statistics
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from appendix_b import B1, DESIGNS
from joblib import Parallel, delayed

import frailtymodels as fm

PAIRS = "Surv(time, status) ~ Z1 + Z2 + cluster(family)"


def fit(formula, data, frailty="gamma", **options):
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    return fm.SharedFrailty.from_formula(formula, data, frailty=frailty).fit(**options)


def false_alarm(name, seed):
    design = B1 | DESIGNS[name][0]
    res = fit(PAIRS, fm.simulate(**design, rng=seed), design.get("frailty", "gamma"))
    return any("far from" in text or "gap times" in text for text in res.mle_retvals["warnings"])


def gap_times(seed):
    """300 subjects, followed for 3 units of time at the rate 0.4 w exp(0.5 x), with theta 1."""
    rng = np.random.default_rng(seed)
    x, w = rng.integers(2, size=300), rng.gamma(1, 1, 300)
    ends = np.cumsum(rng.exponential(size=(300, 60)) / (0.4 * w * np.exp(0.5 * x))[:, None], axis=1)
    starts = np.column_stack([np.zeros(300), ends[:, :-1]])
    subject, _ = seen = np.nonzero(starts < 3)
    data = {"id": subject, "x": x[subject], "status": ends[seen] < 3}
    data["gap"] = np.minimum(ends, 3)[seen] - starts[seen]
    covered = {}
    for method in (None, "score"):
        res = fit("Surv(gap, status) ~ x + cluster(id)", data, method=method)
        limits = np.vstack([res.conf_int(), res.baseline_table([1])[["lower", "upper"]]])
        for name, truth, ends in zip(
            ("x", "theta", "cumhaz(1)"), (0.5, 1, 0.4), limits, strict=True
        ):
            covered[f"{method or 'default'}: {name}"] = ends[0] < truth < ends[1]
    return covered


def robust_trend_rejects(seed):
    """A covariate that clusters share, and whose effect does not change as it is 0."""
    data = fm.simulate(200, 5, beta=[0], theta=1, rng=seed)
    data["x"] = data.groupby("family")["Z1"].transform("first")
    res = fit("Surv(time, status) ~ x + cluster(family)", data, theta=0)
    return res.test_proportional_hazards()["pvalue"]["x"] < 0.05


def cost(clusters, frailty):
    data, times = fm.simulate(clusters, rng=1), {True: [], False: []}
    for _ in range(41 if clusters < 50_000 else 9):
        for checked, found in times.items():
            skip = mock.patch("frailtymodels.estimation._diagnose.likelihood_gain", lambda *_: 0.0)
            checked or skip.start()
            start = time.process_time()
            fit(PAIRS, data, frailty)
            found.append(time.process_time() - start)
            checked or skip.stop()
    return statistics.median(times[True]) / statistics.median(times[False]) - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()

    def runs(check, *given):
        return Parallel(arguments.jobs)(delayed(check)(*given, k) for k in range(arguments.reps))

    for name in DESIGNS:
        print(f"False alarms on {name}: {np.mean(runs(false_alarm, name)):.1%}", flush=True)
    print(f"Coverage on gap times\n{pd.DataFrame(runs(gap_times)).mean().to_string()}")
    print(f"The robust trend test rejects {np.mean(runs(robust_trend_rejects)):.1%} at 5%")
    for clusters in (300, 10_000, 100_000):
        extra = ", ".join(f"{name} {cost(clusters, name):.0%}" for name in ("gamma", "lognormal"))
        print(f"The check's extra time at {2 * clusters:,} rows: {extra}", flush=True)


if __name__ == "__main__":
    main()
