"""The time and memory of all the scores at 10 times, beside the time of one fit.

    python benchmarks/scores.py

Times are the least CPU time of three runs. Memory is the peak that NumPy allocates.
"""

import time
import tracemalloc
import warnings

import numpy as np

import frailtymodels as fm

FORMULA = "Surv(time, status) ~ Z1 + Z2 + cluster(family)"


def seconds(run):
    least = np.inf
    for _ in range(3):
        begin = time.process_time()
        run()
        least = min(least, time.process_time() - begin)
    return least


def measure(rows):
    data = fm.simulate(rows // 2, censor_rate=0.3, rng=1)
    times = np.quantile(data.time[data.status == 1], np.linspace(0.05, 0.95, 10))
    res = fm.SharedFrailty.from_formula(FORMULA, data).fit()
    fitting = seconds(lambda: fm.SharedFrailty.from_formula(FORMULA, data).fit())
    scoring = seconds(lambda: res.validate(data, times))
    tracemalloc.start()
    res.validate(data, times)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(f"| {rows:,} | {fitting:.3f} | {scoring:.3f} | {scoring / fitting:.1f} | {peak:.0f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    print("| Rows | Fit, s | Scores, s | Fits' time | Memory, MB |\n|--:|--:|--:|--:|--:|")
    for count in (20_000, 200_000, 1_000_000):
        measure(count)
