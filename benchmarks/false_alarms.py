"""How often the checks of a model's assumptions warn, and what they cost.

    python benchmarks/false_alarms.py [samples [design ...]]   # 500 samples of each sound design
    python benchmarks/false_alarms.py cost

Each warning should fire in at most 2% of the samples of a sound design, and in at least 90% of
those of a design with its fault. The faulty designs get a fifth as many samples.
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import frailtymodels as fm
from frailtymodels.fit._findings import examine

PHRASES = {
    "entry": "survives to entry is implausibly small",
    "ties": "The times are too coarse",
    "weights": "whole-number weights as counts",
    "size": "size depends on its frailty",
    "time": "function of the row's own time",
}
PLAIN = "Surv(time, status) ~ x + z + cluster(g)"
SPELLS = "Surv(start, time, status) ~ x + z + cluster(g)"
Rng = np.random.Generator


class Design(NamedTuple):
    draw: Callable[[Rng], pd.DataFrame]
    formula: str = PLAIN
    model: dict[str, Any] | None = None
    fit: dict[str, Any] | None = None


def members(
    rng: Rng, sizes: Any, frailty: Any = None, *, x: Any = None, beta: float = 0.7, rate: float = 1
) -> pd.DataFrame:
    """Clusters of these sizes, with gamma frailties of variance 0.5 unless they are given."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    frailty = rng.gamma(2, 0.5, len(sizes)) if frailty is None else frailty
    x = rng.integers(0, 2, len(g)) if x is None else x[g]
    z, end = rng.normal(size=len(g)), rng.uniform(1, 4, len(g))
    event = rng.exponential(size=len(g)) / (rate * frailty[g] * np.exp(beta * x + 0.3 * z))
    outcome = {"time": np.minimum(event, end), "status": (event <= end) * 1}
    return pd.DataFrame({"g": g, "x": x, "z": z} | outcome)


def uneven(rng: Rng, clusters: int = 100, **options: Any) -> pd.DataFrame:
    return members(rng, 1 + rng.poisson(2, clusters), **options)


def sizes_by_covariate(rng: Rng) -> pd.DataFrame:
    x = rng.integers(0, 2, 100)
    return members(rng, 1 + rng.poisson(1 + 4 * x), x=x)


def larger_if_frail(rng: Rng) -> pd.DataFrame:
    frailty = rng.gamma(2, 0.5, 300)
    return members(rng, 1 + rng.poisson(2 * frailty), frailty)


def wards(rng: Rng) -> pd.DataFrame:
    effect = np.repeat(rng.normal(0, 0.7, 25), 2) + rng.normal(0, 0.5, 50)
    return members(rng, 1 + rng.poisson(4, 50), np.exp(effect)).assign(h=lambda d: d.g // 2)


def recurrences(rng: Rng, most: int = 40, pause: float = 0.0) -> pd.DataFrame:
    """Up to ``most`` rows for each subject, who is not at risk for ``pause`` after an event."""
    x, z, end = rng.integers(0, 2, 80), rng.normal(size=80), rng.uniform(1, 3, 80)
    gaps = rng.exponential(size=(80, most)) / (rng.gamma(2, 0.5, 80) * np.exp(0.5 * x))[:, None]
    stop = np.cumsum(gaps + pause, axis=1) - pause
    start = np.column_stack([np.zeros(80), stop[:, :-1] + pause])
    g, turn = np.nonzero(start < end[:, None])
    start, stop = start[g, turn], stop[g, turn]
    rows = {"start": start, "time": np.minimum(stop, end[g]), "status": (stop <= end[g]) * 1}
    data = pd.DataFrame({"g": g, "x": x[g], "z": z[g]} | rows)
    return data.assign(gap=data.time - data.start)


def episodes(rng: Rng) -> pd.DataFrame:
    data = fm.split(uneven(rng, 60), "time", "status", [0.2, 0.5, 1])
    return data.assign(late=data.x * (data.episode > 2), drift=data.z * np.log1p(data.start))


def split_at_every_event(rng: Rng) -> pd.DataFrame:
    whole = uneven(rng, 14)
    data = fm.split(whole, "time", "status", whole.time[whole.status == 1])
    return data.assign(xt=data.x * np.log(data.time))


def enrolled(rng: Rng, sizes: Any, *, whole: bool) -> pd.DataFrame:
    """Delayed entry, which loses either a ``whole`` cluster with any member or that member."""
    data = members(rng, sizes, rate=0.5)
    data["start"] = rng.uniform(0, 1, len(data))
    alive = data.time > data.start
    return data[alive.groupby(data.g).transform("all") if whole else alive]


def visits(rng: Rng, interval: float) -> pd.DataFrame:
    return uneven(rng).assign(time=lambda d: np.ceil(d.time / interval) * interval)


def weighted(rng: Rng) -> pd.DataFrame:
    return uneven(rng, 60).assign(k=lambda d: 2 + d.g % 5)


MLE, TRUNCATED = {"method": "mle"}, {"left_truncation": True}
GAPS = "Surv(gap, status) ~ x + z + cluster(g)"
SOUND = {
    "pairs": Design(lambda rng: members(rng, np.full(100, 2))),
    "uneven": Design(uneven),
    "skewed sizes": Design(lambda rng: members(rng, rng.geometric(0.2, 60)), fit=MLE),
    "few centres": Design(lambda rng: members(rng, rng.integers(5, 80, 12)), fit=MLE),
    "rare events": Design(lambda rng: uneven(rng, 150, rate=0.1)),
    "sizes by covariate": Design(sizes_by_covariate),
    "wrong family": Design(uneven, model={"frailty": "posstab", "baseline": "weibull"}),
    "strong predictor": Design(lambda rng: uneven(rng, 40, beta=3)),
    "monthly visits": Design(lambda rng: visits(rng, 1 / 24)),
    "counts": Design(weighted, model={"weights": "k"}, fit=MLE | {"cov_type": "oim"}),
    "sampling weights": Design(weighted, model={"weights": "k"}),
    "recurrences": Design(lambda rng: recurrences(rng, pause=0.05), SPELLS),
    "gap times": Design(recurrences, GAPS),
    "capped gap times": Design(lambda rng: recurrences(rng, most=3), GAPS, fit=MLE),
    "episodes": Design(episodes, SPELLS + " + late + drift"),
    "split at every event": Design(split_at_every_event, SPELLS + " + xt", fit={"theta": 0.5}),
    "whole families lost": Design(
        lambda rng: enrolled(rng, rng.integers(2, 5, 250), whole=True),
        SPELLS,
        TRUNCATED | {"baseline": "weibull"},
    ),
    "centres enrol one by one": Design(
        lambda rng: enrolled(rng, np.full(25, 50), whole=False), SPELLS
    ),
    "wards in hospitals": Design(wards, "Surv(time, status) ~ x + z + (1 | h) + (1 | g)"),
}
FAULTY = {
    "one by one, truncated": Design(
        lambda rng: enrolled(rng, np.full(25, 50), whole=False), SPELLS, TRUNCATED
    ),
    "yearly visits": Design(lambda rng: visits(rng, 1), model={"baseline": "weibull"}),
    "undeclared weights": Design(weighted, model={"weights": "k"}, fit=MLE),
    "larger if frail": Design(larger_if_frail, fit=MLE),
    "larger if frail, score": Design(larger_if_frail),
    "larger if frail, mixed": Design(larger_if_frail, "Surv(time, status) ~ x + z + (1 | g)"),
    "z times log t": Design(
        lambda rng: uneven(rng).assign(zt=lambda d: d.z * np.log(d.time)), PLAIN + " + zt", fit=MLE
    ),
}


def model_of(design: Design, data: pd.DataFrame) -> Any:
    kind = fm.MixedFrailty if "|" in design.formula else fm.SharedFrailty
    return kind.from_formula(design.formula, data, **(design.model or {}))


def shares_warned(design: Design, samples: int) -> dict[str, float]:
    fired: Counter[str] = Counter()
    for seed in range(samples):
        res = model_of(design, design.draw(np.random.default_rng(seed))).fit(**(design.fit or {}))
        said = " ".join(res.mle_retvals["warnings"])
        fired.update(name for name, phrase in PHRASES.items() if phrase in said)
    return {name: fired[name] / samples for name in PHRASES}


def print_shares(designs: dict[str, Design], samples: int, chosen: list[str]) -> None:
    print(f"{f'{samples} samples':26}", *(f"{name:>8}" for name in PHRASES))
    for name, design in designs.items():
        if not chosen or name in chosen:
            shares = shares_warned(design, samples).values()
            print(f"{name:26}", *(f"{share:8.1%}" for share in shares), flush=True)


def cpu_time(call: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.process_time()
        call()
        times.append(time.process_time() - began)
    return float(np.median(times))


def print_cost(name: str, design: Design, rows: int, repeats: int) -> None:
    """The checks' CPU time, as a share of that of the rest of ``fit``."""
    data = uneven(np.random.default_rng(0), rows // 3)
    model = model_of(design, data.assign(start=data.time * (data.index % 7) / 20))
    fit = model.fit(**(design.fit or {}))._fit
    parts = fit.data, fit.schema, fit.dependence, fit.settings, fit.estimate
    whole = cpu_time(lambda: model.fit(**(design.fit or {})), repeats)
    checks = cpu_time(lambda: examine(*parts, counts_declared=False), repeats)
    print(
        f"{name:12} {rows:7,} rows: fit {1e3 * whole:7.1f} ms, checks {1e3 * checks:5.2f} ms, "
        f"{checks / (whole - checks):.1%}"
    )


def main(arguments: list[str]) -> None:
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    if arguments == ["cost"]:
        designs = {
            "score": Design(uneven),
            "mle": Design(uneven, fit=MLE),
            "weibull": Design(uneven, model={"baseline": "weibull"}),
            "start-stop": Design(uneven, SPELLS),
            "mixed": Design(uneven, "Surv(time, status) ~ x + z + (1 | g)"),
        }
        for rows, repeats in (600, 50), (200_000, 3):
            for name, design in designs.items():
                print_cost(name, design, rows, repeats)
        return
    samples = int(arguments[0]) if arguments else 500
    print_shares(SOUND, samples, arguments[1:])
    print_shares(FAULTY, max(samples // 5, 1), arguments[1:])


if __name__ == "__main__":
    main(sys.argv[1:])
