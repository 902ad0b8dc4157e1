"""Fits many small, awkward data sets with both model classes, and counts how the fits end.

    python benchmarks/sweep.py [--count 20000] [--first 0] [--jobs -1] [--csv FILE]

Each converged fit is tried again from another start, and is followed by two of the other calls;
one in 25 is plotted too. It exits with an error if anything crashes or hangs, or if, with no
warning, a result is not finite, a fit has not converged, or the other start does better.
"""

import argparse
import signal
import sys
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib import pyplot
from sweep_cases import calls, make_case, plots

import frailtymodels as fm

PACKAGE = str(Path(fm.__file__).parent)


def is_refusal(error):
    """A ValueError that the package raised on purpose."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return last.filename.startswith(PACKAGE) and last.line.startswith("raise ")


def hang(*_):
    raise TimeoutError("over two minutes")


def run_case(seed):
    case, start = make_case(seed), time.process_time()
    record = {"seed": seed, **case.facts, "step": "fit"}
    signal.signal(signal.SIGALRM, hang)
    signal.alarm(120)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            record["outcome"] = outcome(case, np.random.default_rng(seed), caught, record)
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            record["outcome"] = f"FAULT: {error!r} ({Path(last.filename).name}:{last.lineno})"
    signal.alarm(0)
    if foreign := [w for w in caught if not issubclass(w.category, fm.FrailtyWarning)]:
        place = f"{Path(foreign[0].filename).name}:{foreign[0].lineno}"
        record["outcome"] = f"FAULT: {foreign[0].message} ({place})"
    return record | {"seconds": time.process_time() - start}


def outcome(case, rng, caught, record):
    try:
        res = case.build().fit(**case.options)
    except ValueError as error:
        if not is_refusal(error):
            raise
        return "refused: the data cannot be fitted"
    res.summary().as_text()
    doubts = res.mle_retvals["warnings"]
    if not doubts and not (res.converged and np.isfinite([*res.params, *res.bse]).all()):
        return "FAULT: not finite or not converged, with no warning"
    if not res.converged:
        if doubts[0].startswith("No finite"):
            return "not converged: a coefficient has no finite estimate"
        cause = next(text for text in doubts if "did not converge" in text)
        return (
            "not converged: "
            + cause.split(": ")[1].split(" before")[0].split(". ")[0].split(",")[0]
        )
    if is_beaten(case, res, rng) and not any("maxim" in text for text in doubts):
        return "FAULT: another start does better"
    return (
        follow(case, res, rng, caught, record) or "converged" + " at a boundary" * res.at_boundary
    )


def is_beaten(case, res, rng):
    start = res.params.copy()
    start.iloc[: res.df_model] *= rng.uniform(0, 1.5, res.df_model)
    for name in start.index[res.df_model :]:
        if name == "theta":
            start[name] = (
                rng.uniform(0.1, 0.9) if res.model.family.upper == 1 else min(rng.lognormal(), 15)
            )
        elif name.startswith("var"):
            start[name] = rng.lognormal() / (1000 if "dose" in name else 1)
        elif name.startswith("corr"):
            start[name] = rng.uniform(-0.8, 0.8)
    other = res.model.fit(**case.options, start_params=start)
    return other.converged and other.llf > res.llf + 0.01


def follow(case, res, rng, caught, record):
    known, pictures = calls(case, res), plots(case, res)
    chosen = [*rng.choice(list(known), 2, replace=False)]
    chosen += [rng.choice(list(pictures))] * (rng.random() < 0.04)
    # A boundary alone does not excuse a result that is not finite.
    excused = len(res.mle_retvals["warnings"]) > res.at_boundary
    for name in chosen:
        record["step"], said = name, len(caught)
        try:
            found = (known | pictures)[name]()
        except ValueError as error:
            if not is_refusal(error):
                raise
            continue
        if name in pictures:
            pyplot.close("all")
        elif not (excused or len(caught) > said or np.isfinite(np.asarray(found, float)).all()):
            return f"FAULT: {name} is not finite, with no warning"
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--csv", help="write a row for each data set to this file")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    frame = pd.DataFrame(Parallel(arguments.jobs)(delayed(run_case)(seed) for seed in seeds))
    if arguments.csv:
        frame.to_csv(arguments.csv, index=False)
    for name, rows in sorted(frame.groupby("outcome"), key=lambda pair: -len(pair[1])):
        some = f" (seeds {rows['seed'].head(4).tolist()})" * name.startswith("FAULT")
        print(f"{len(rows):5d} {len(rows) / len(frame):6.1%}  {name}{some}")
    fitted = frame[~frame["outcome"].str.startswith("refused")]
    for name, rows in (("all", fitted), ("30 or more events", fitted[fitted["events"] >= 30])):
        share = rows["outcome"].str.startswith("not").mean()
        print(f"Not converged, {name}: {share:.1%} of {len(rows)} fits")
    print(f"Slowest: {frame['seconds'].max():.1f} s")
    sys.exit(int(frame["outcome"].str.startswith("FAULT").any()))


if __name__ == "__main__":
    main()
