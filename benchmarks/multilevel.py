"""MixedFrailty beside R's coxme, which is skipped if it is absent.

    python benchmarks/multilevel.py speed      the four designs that both can fit
    python benchmarks/multilevel.py scale      up to 2,000,000 rows
    python benchmarks/multilevel.py coverage [--reps 500] [--peer-reps 20]

Times are CPU seconds on one thread. Ours is from_formula(...).fit().bse, and the pedigree's
inverse; coxme's is its fit call.
"""

import argparse
import os
import resource
import shutil
import statistics
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import sparse, stats
from threadpoolctl import threadpool_limits

import frailtymodels as fm


class Design(NamedTuple):
    terms: str
    rows: dict
    truth: dict  # in the order of params

    def relatedness(self):
        if "father" not in self.rows:
            return None
        people = (self.rows.get(name) for name in ("id", "father", "mother", "twins"))
        return {"id": fm.pedigree(*people)}

    def sample(self, seed):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(self.rows)
        data["x"] = rng.integers(2, size=len(data))
        return fm.simulate_mixed(
            self.terms,
            data,
            self.truth,
            relatedness=self.relatedness(),
            inverse_cumhaz=lambda h: h,
            censoring=stats.uniform(0, 3),
            rng=rng,
        )

    def fit(self, data, **options):
        formula = f"Surv(time, status) ~ {self.terms}"
        model = fm.MixedFrailty.from_formula(formula, data, relatedness=self.relatedness())
        return model.fit(**options)


def nested(rows, sites, size, inner=1.0):
    columns = {"a": np.arange(rows) * sites // rows, "b": np.arange(rows) // size}
    return Design("x + (1 | a/b)", columns, {"x": 0.7, "var(1 | a)": 0.4, "var(1 | a:b)": inner})


def crossed(rows, first, second):
    rng = np.random.default_rng(0)
    columns = {"a": rng.integers(first, size=rows), "b": rng.integers(second, size=rows)}
    return Design(
        "x + (1 | a) + (1 | b)", columns, {"x": 0.7, "var(1 | a)": 0.4, "var(1 | b)": 0.2}
    )


def slopes(rows, sites):
    truth = {"x": 0.7, "var(1 | a)": 0.5, "var(x | a)": 0.4, "corr(1, x | a)": -0.3}
    return Design("x + (1 + x | a)", {"a": np.arange(rows) % sites}, truth)


def twins(pairs):
    """Half the pairs are identical. The parents have no rows."""
    pair = np.arange(2 * pairs) // 2
    parents = {"father": 2 * pairs + 1 + pair, "mother": 3 * pairs + 1 + pair}
    columns = {"id": np.arange(2 * pairs) + 1, **parents, "twins": (pair + 1) * (pair % 2)}
    return Design("x + (1 | id)", columns, {"x": 0.7, "var(1 | id)": 1.0})


def families(people):
    """Three generations of 20: a couple, three children with spouses, twelve grandchildren."""
    father = np.array([0, 0, 1, 1, 1, 0, 0, 0, *np.repeat([3, 4, 5], 4)])
    mother = np.array([0, 0, 2, 2, 2, 0, 0, 0, *np.repeat([6, 7, 8], 4)])
    first = np.arange(0, people, 20)[:, None]
    columns = {"father": (first + father) * (father > 0), "mother": (first + mother) * (mother > 0)}
    columns = {"id": np.arange(people) + 1} | {k: v.ravel() for k, v in columns.items()}
    return Design("x + (1 | id)", columns, {"x": 0.7, "var(1 | id)": 0.8})


def has_coxme():
    probe = ["Rscript", "-e", "library(coxme)"]
    if shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode:
        return True
    print("Skipping coxme: it is not installed.")
    return False


def coxme(design, samples):
    """A row for each sample: seconds, the coefficient's error, and the parameters."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{k}.csv") for k in range(len(samples))]
        entries = None
        if related := design.relatedness():
            # coxme fails on a singular matrix, so identical twins share one id for it.
            ids, pair = design.rows["id"], design.rows.get("twins", 0)
            ids = np.where(pair, ids - (ids + 1) % 2, ids)
            samples = [data.assign(id=ids) for data in samples]
            a = sparse.triu(related["id"].to_frame(np.unique(ids)).to_numpy().round(12))
            entries = pd.DataFrame({"i": a.row + 1, "j": a.col + 1, "x": a.data})
        for file, data in zip(files, samples, strict=True):
            data.to_csv(file, index=False)
            if entries is not None:
                entries.to_csv(f"{file}.matrix", index=False)
        command = ["Rscript", Path(__file__).with_name("coxme.R"), design.terms, *files]
        lines = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    found = np.array([line.split() for line in lines.splitlines()], float)
    own = found[:, :2:-1] if "/" in design.terms else found[:, 3:]  # it lists the inner first
    return pd.DataFrame(
        np.hstack([found[:, [0, 2, 1]], own]), columns=["seconds", "se", *design.truth]
    )


def seconds(call):
    def once():
        start = time.process_time()
        assert call().converged
        return time.process_time() - start

    first = once()
    return first if first > 8 else statistics.median(once() for _ in range(9 if first < 1 else 3))


def speed(arguments):
    designs = {
        "2,000 rows of pairs in 50 sites": nested(2000, 50, 2),
        "20,000 rows in 50 hospitals of 10 wards": nested(20_000, 50, 40, 0.2),
        "5,000 rows crossed 300 by 100": crossed(5000, 300, 100),
        "A pedigree of 10,000": families(10_000),
    }
    peer = arguments.peer_reps and has_coxme()
    for name, design in designs.items():
        data = design.sample(1)
        ours = seconds(lambda design=design, data=data: design.fit(data))
        print(f"{name}: {ours:.3f} s", end="", flush=True)
        theirs = coxme(design, [data])["seconds"].item() if peer else np.nan
        print(f"; coxme {theirs:.2f} s, {theirs / ours:.0f} times as long", flush=True)


def scale(arguments):
    for rows in (2000, 20_000, 200_000, 2_000_000)[: arguments.sizes]:
        design = nested(rows, 50, 2)
        data = design.sample(1)
        ours = seconds(lambda design=design, data=data: design.fit(data))
        single = seconds(
            lambda data=data: fm.SharedFrailty.from_formula(
                "Surv(time, status) ~ x + cluster(b)", data, frailty="lognormal"
            ).fit("mle")
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{rows:,} rows of pairs in 50 sites: {ours:.3f} s, {ours / single:.1f} times the "
            f"one-level fit's {single:.3f} s; peak {peak:.2f} GB",
            flush=True,
        )
    if arguments.sizes == 4:
        design = crossed(200_000, 5000, 1000)
        data = design.sample(1)
        print(f"200,000 rows crossed 5,000 by 1,000: {seconds(lambda: design.fit(data)):.1f} s")


def replicate(design, seed):
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    res = design.fit(design.sample(seed))
    truth, (lower, upper) = pd.Series(design.truth), res.conf_int().to_numpy().T
    columns = {"mean": res.params, "se": res.bse, "coverage": 100.0 * truth.between(lower, upper)}
    return pd.DataFrame(columns).assign(failed=not res.converged, boundary=res.at_boundary)


def coverage(arguments):
    designs = {
        "1,000 pairs in 50 sites": nested(2000, 50, 2),
        "2,000 rows crossed 100 by 50": crossed(2000, 100, 50),
        "3,000 rows with slopes in 100 sites": slopes(3000, 100),
        "1,000 pairs of twins": twins(1000),
    }
    peer = arguments.peer_reps and has_coxme()
    for name, design in designs.items():
        if arguments.only not in name:
            continue
        runs = Parallel(arguments.jobs)(
            delayed(replicate)(design, k) for k in range(arguments.reps)
        )
        by_name = pd.concat(runs).groupby(level=0, sort=False)
        table = by_name.mean().assign(sd=by_name["mean"].std(), truth=pd.Series(design.truth))
        if peer:
            theirs = coxme(design, [design.sample(k) for k in range(arguments.peer_reps)])
            some = pd.concat(runs[: arguments.peer_reps]).groupby(level=0)["mean"].mean()
            table["ours, on coxme's"], table["coxme"] = some, theirs.mean()
        print(f"\n{name}\n{table.round(3).to_string()}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "scale", "coverage"])
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--peer-reps", type=int, default=20, help="0 leaves coxme out")
    parser.add_argument("--sizes", type=int, default=4, help="how many of scale's sizes to run")
    parser.add_argument(
        "--only", default="", help="a word in the name of one of coverage's designs"
    )
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    threadpool_limits(1)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # for R
    globals()[arguments.what](arguments)


if __name__ == "__main__":
    main()
