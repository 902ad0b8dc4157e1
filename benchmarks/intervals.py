"""The time and memory of fits to interval-censored rows, beside right-censored ones.

    python benchmarks/intervals.py [--largest 1000000]

Times are CPU seconds, with the formula and the standard errors included. Each is the least of a
few repeats. frailtypack is timed in the same way, if Rscript has it.
"""

import argparse
import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

import frailtymodels as fm

TERMS = " ~ Z1 + Z2 + cluster(family)"
INTERVALS, EXACT = "Surv(lower, upper, type='interval2')" + TERMS, "Surv(time, status)" + TERMS
PEER = """
suppressMessages(library(frailtypack))
d <- read.csv(commandArgs(TRUE)[1])
d$upper <- ifelse(d$status == 1, d$upper, d$lower)
seconds <- Inf
for (each in 1:3) {
  taken <- system.time(capture.output(fit <- frailtyPenal(
    SurvIC(lower, upper, status) ~ Z1 + Z2 + cluster(family), data = d, hazard = "Weibull")))
  seconds <- min(seconds, sum(taken[1:2]))
}
cat(seconds, fit$theta)
"""


def sample(rows, visits):
    return fm.simulate(rows // 4, 4, theta=1, visits=visits, rng=1)


def timed(formula, data, repeats):
    """Return the least time of a Weibull fit with a gamma frailty, and the fit."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        res = fm.SharedFrailty.from_formula(formula, data, baseline="weibull").fit()
        seconds.append(time.process_time() - start)
    assert res.converged
    return min(seconds), res


def frailtypack(data):
    """Return its time and its theta, or None if it is absent or fails."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "rows.csv"), index=False)
        command = ["Rscript", "-e", PEER, str(path)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    return None if done.returncode else tuple(map(float, done.stdout.split()[-2:]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--largest", type=int, default=1_000_000)
    largest = parser.parse_args().largest
    small = sample(400, visits=10)
    seconds, res = timed(INTERVALS, small, repeats=9)
    print(f"400 rows: {seconds:.4f} s, theta {res.theta:.3f}")
    if peer := frailtypack(small):
        print(f"frailtypack: {peer[0]:.2f} s, theta {peer[1]:.3f}; {peer[0] / seconds:.0f} times")
    print("| Rows | Intervals, s | Right-censored, s | Ratio |\n|--:|--:|--:|--:|")
    for rows in (n for n in (10_000, 20_000, 100_000, 1_000_000) if n <= largest):
        repeats = 3 if rows < 1_000_000 else 1
        seen = timed(INTERVALS, sample(rows, visits=10), repeats)[0]
        exact = timed(EXACT, sample(rows, visits=None), repeats)[0]
        print(f"| {rows:,} | {seen:.3f} | {exact:.3f} | {seen / exact:.1f} |", flush=True)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
