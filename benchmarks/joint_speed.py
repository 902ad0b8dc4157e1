"""The time of a joint fit, errors included, beside the stacked gamma fit and R's frailtypack.

    python benchmarks/joint_speed.py [--most 1000000]

It prints the table of docs/joint.md. Times are CPU seconds from the frame to the results, and the
least of several. frailtypack is skipped if R lacks it, and its time counts only if it converged.
"""

import argparse
import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import frailtymodels as fm

HAZARDS = {"event": {"rate": 1.3, "x": -0.6}, "death": {"rate": 0.25, "x": 0.4}}
FORMULAS = {kind: f"Surv(start, stop, {kind}) ~ x + cluster(subject)" for kind in HAZARDS}
STACKED = "Surv(start, stop, status) ~ x:strata(kind) + cluster(subject)"
ROWS_PER_SUBJECT = 2.25
READMISSION = """
suppressMessages(library(frailtypack)); data(readmission)
write.csv(readmission, commandArgs(TRUE)[1])
used <- system.time(capture.output(fit <- frailtyPenal(
  Surv(t.start, t.stop, event) ~ cluster(id) + chemo + sex + dukes + terminal(death),
  formula.terminalEvent = ~ chemo + sex + dukes, data = readmission, recurrentAG = TRUE,
  n.knots = 10, kappa = c(2.11e8, 9.53e11))))[1]
cat(if (fit$istop == 1) used else NaN)
"""
FRAILTYPACK = """
suppressMessages(library(frailtypack)); d <- read.csv(commandArgs(TRUE)[1])
used <- system.time(capture.output(fit <- frailtyPenal(
  Surv(start, stop, event) ~ cluster(subject) + x + terminal(death), formula.terminalEvent = ~ x,
  data = d, recurrentAG = TRUE, n.knots = 8, kappa = c(1, 1))))[1]
cat(if (fit$istop == 1) used else NaN)
"""


def sample(rows):
    rng, count = np.random.default_rng(1), round(rows / ROWS_PER_SUBJECT)
    people, end = {"x": rng.integers(0, 2, count)}, rng.uniform(1, 3, count)
    return fm.simulate_joint(HAZARDS, people, terminal="death", theta=0.8, follow_up=end, rng=rng)


def least_time(fit, repeats):
    def once():
        start = time.process_time()
        assert fit().converged
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def seconds_in_r(script, path):
    """Return an R script's seconds: None if it cannot run, and NaN if its fit fails."""
    if not shutil.which("Rscript"):
        return None
    command = ["Rscript", "-e", script, str(path)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=path.parent)
    return None if done.returncode else float(done.stdout.split()[-1])


def frailtypack_time(spells):
    """Return the seconds of frailtypack's joint fit with its spline baselines, or None."""
    with tempfile.TemporaryDirectory() as folder:
        spells.to_csv(path := Path(folder) / "spells.csv", index=False)
        return seconds_in_r(FRAILTYPACK, path)


def beside(peer, own):
    """Describe frailtypack's time, against ours."""
    if peer is None:
        return ""
    return "did not converge" if np.isnan(peer) else f"{peer:.2f} s ({peer / own:.0f} times)"


def on_readmissions():
    """Print both times on frailtypack's own example, which has 861 rows and 8 coefficients."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "readmission.csv"
        if not (peer := seconds_in_r(READMISSION, path)):
            return
        rows = pd.read_csv(path).rename(columns={"t.start": "start", "t.stop": "stop"})
    formulas = {k: f"Surv(start, stop, {k}) ~ chemo + sex + dukes + cluster(id)" for k in HAZARDS}
    with threadpool_limits(1):
        own = least_time(
            lambda: fm.JointFrailty.from_formula(formulas, rows, terminal="death").fit(), 15
        )
    print(f"Readmissions: {own:.3f} s, and frailtypack {beside(peer, own)}")


def compare(spells):
    """Return the seconds of the joint fit and of the stacked one."""
    repeats = int(np.clip(300_000 // len(spells), 2, 15))
    parts = [spells.assign(kind=k, status=spells[kind]) for k, kind in enumerate(HAZARDS)]
    stacked = pd.concat(parts, ignore_index=True)
    fits = (
        lambda: fm.JointFrailty.from_formula(FORMULAS, spells, terminal="death").fit(),
        lambda: fm.SharedFrailty.from_formula(STACKED, stacked).fit(ties="efron"),
    )
    return [least_time(fit, repeats) for fit in fits]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--most", type=int, default=1_000_000)
    most = parser.parse_args().most
    print("| Rows | Joint | Stacked gamma | Ratio | frailtypack |\n|--:|--:|--:|--:|--:|")
    for rows in (size for size in (900, 10_000, 100_000, 1_000_000) if size <= most):
        spells = sample(rows)
        with threadpool_limits(1):
            joint, shared = compare(spells)
        peer = frailtypack_time(spells) if rows == 900 else None
        cells = f"{len(spells):,} | {joint:.3f} | {shared:.3f} | {joint / shared:.1f}"
        print(f"| {cells} | {beside(peer, joint)} |", flush=True)
    on_readmissions()
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")


if __name__ == "__main__":
    main()
