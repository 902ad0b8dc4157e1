"""The coverage grid: ordinary designs against every interval that the package prints.

    python benchmarks/coverage.py [--runs 500] [--jobs 2] [--only PATTERN] [--cells]

It prints the table of docs/validation.md, and with --cells every cell. A cell passes if its 95%
interval covers 93% to 97% of the time, give or take two Monte Carlo errors, or if nine fits in ten
warn of the design's fault. The exit status is 1 if any cell fails.
"""

import argparse
import re
import sys
import warnings
import zlib

import coverage_few_groups  # noqa: F401  (it adds designs and measures)
import coverage_joint
import coverage_outcomes  # noqa: F401
import coverage_posterior  # noqa: F401
import coverage_scores  # noqa: F401
import coverage_smooth
import coverage_time_varying  # noqa: F401
import numpy as np
import pandas as pd
from coverage_designs import DESIGNS, draw
from coverage_intervals import MEASURES, Case
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import frailtymodels as fm

LOWEST, HIGHEST, WARNED = 0.93, 0.97, 0.9


def share_covered(limits, truth):
    """The share of the intervals that hold their true value; NaN if none was printed."""
    lower, upper = (np.ravel(np.asarray(side, float)) for side in limits)
    truth, printed = np.ravel(truth), ~np.isnan(lower + upper)
    return np.mean(((lower <= truth) & (truth <= upper))[printed]) if printed.any() else np.nan


def one_run(design, run):
    """Return the share covered for each interval, and what the fit warned of."""
    if isinstance(design, coverage_joint.JointDesign | coverage_smooth.Penalised):
        return design.one_run(run)[:2]
    rng = np.random.default_rng([zlib.crc32(design.name.encode()), run])
    data, shares = draw(design, rng), {}
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = design.make_model(data).fit(**design.fit)
        said = [str(each.message) for each in caught if each.category is not fm.BoundaryWarning]
        named = bool(design.cause) and any(re.search(design.cause, text) for text in said)
        measures = getattr(design, "measures", MEASURES)
        # A design with a known fault needs only enough intervals to show the harm.
        for measure, applies in MEASURES[:3] if design.cause else measures:
            if applies(design):
                for label, limits, truth in measure(Case(design, data, res, rng)):
                    shares[label] = share_covered(limits, truth)
    return shares, named if design.cause else bool(said)


def cells_of(design, runs, pool):
    """Return a row for each interval: its coverage and error, the share warned, and the verdict."""
    shares, warned = zip(*pool(delayed(one_run)(design, run) for run in range(runs)), strict=True)
    shares = pd.DataFrame(shares)
    cells = pd.DataFrame({"coverage": shares.mean(), "error": shares.sem()})
    cells["warned"] = np.mean(warned)
    within = cells.coverage.between(LOWEST - 2 * cells.error, HIGHEST + 2 * cells.error)
    cells["passes"] = within | (bool(design.cause) and np.mean(warned) >= WARNED)
    return cells


def table_row(design, cells):
    percent = 100 * cells.coverage
    failed = "; ".join(f"{label} {percent[label]:.1f}" for label in cells.index[~cells.passes])
    spread = f"{percent.min():.1f} | {percent.median():.1f} | {percent.max():.1f}"
    return f"| {design.name} | {len(cells)} | {spread} | {cells.warned.iloc[0]:.0%} | {failed} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", default="", help="a pattern for the designs' names")
    parser.add_argument("--cells", action="store_true")
    options, passed = parser.parse_args(), True
    print("| Design | Intervals | Lowest | Median | Highest | Warned | Outside 93 to 97 |")
    print("|:--|--:|--:|--:|--:|--:|:--|")
    with Parallel(options.jobs) as pool:
        for design in [*DESIGNS, *coverage_joint.DESIGNS, *coverage_smooth.DESIGNS]:
            if re.search(options.only, design.name):
                cells = cells_of(design, options.runs, pool)
                passed &= bool(cells.passes.all())
                print(table_row(design, cells), flush=True)
                if options.cells:
                    print(cells.round(3).to_string(), file=sys.stderr, flush=True)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
