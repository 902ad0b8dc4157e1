"""Coverage with few groups: the restricted likelihood, the corrected sandwich and meta-analysis.

    python benchmarks/coverage_few_groups.py [centres|trials|sandwich|joint|weak] [--runs 1000]

Each study prints a table of docs/few-clusters.md. Importing this file also adds its designs and
measures to the grid of coverage.py, which tries every other interval after ``reml=True``.

The fits are given a start, which skips the search for other maxima and so most of their time.
"""

import argparse
import warnings
import zlib

import numpy as np
import pandas as pd
from coverage_designs import BETA, DESIGNS, SHAPE, SLOPE_VARIANCE, Design, draw
from coverage_intervals import SAME_AS, limits, measures
from threadpoolctl import threadpool_limits

import frailtymodels as fm

REML = {"reml": True}
DESIGNS += [
    Design("12 uneven centres, reml", 12, 40, theta=0.3, terms="intercept", uneven=True, fit=REML),
    Design("15 gamma clusters, reml", 15, 40, model={"baseline": "weibull"}, fit=REML),
]
SAME_AS["plot_hazard_ratios_by"] = "hazard_ratios_by"


@measures("hazard_ratios_by", "prediction_interval", when=lambda design: design.terms == "slope")
def ratios_by_group(case):
    table, slopes = case.res.hazard_ratios_by("g", "x"), case.data.groupby("g").slope.first()
    yield "hazard_ratios_by", limits(table), np.exp(BETA["x"] + slopes[table.index])
    new = case.rng.normal(BETA["x"], np.sqrt(SLOPE_VARIANCE), 200)
    yield "prediction_interval", case.res.prediction_interval("x"), np.exp(new)


def holds(interval, truth):
    lower, upper = (np.asarray(side) for side in interval)
    return 100 * np.mean((lower <= truth) & (truth <= upper))


def repeated(name, one_run, runs):
    """Print the mean of each figure over the runs."""
    seed = zlib.crc32(name.encode())
    found = pd.DataFrame([one_run(np.random.default_rng([seed, run])) for run in range(runs)])
    print(name, *(f"{k} {v:.4g}" for k, v in found.mean().items()), sep=" | ", flush=True)


def centres(runs):
    """Uneven centres of 40 on average, with a treatment given by centre."""
    for count in (6, 10, 20):
        for variance in (0.02, 0.2, 0.5):
            design = Design("", count, 40, theta=variance, terms="intercept", uneven=True)

            def one_run(rng, design=design):
                res = design.make_model(draw(design, rng)).fit(reml=True, start_params=[0, 0, 0])
                table = res.conf_int()
                return {
                    "between": holds(table.loc["arm"], BETA["arm"]),
                    "within": holds(table.loc["x"], BETA["x"]),
                    "mean variance": res.params["var(1 | g)"],
                    "converged": res.converged,
                }

            repeated(f"{count} centres, variance {variance}", one_run, runs)


def trials(runs, count=20, size=60, variance=0.16, effect=-0.4):
    """A meta-analysis, in which each trial has its own baseline and its own effect."""

    def one_run(rng):
        trial, x = np.repeat(np.arange(count), size), np.arange(count * size) % 2
        own = rng.normal(effect, np.sqrt(variance), count)
        time = rng.exponential(size=len(x)) / np.exp(
            rng.normal(0, 0.5, count)[trial] + own[trial] * x
        )
        end = rng.uniform(1, 4, len(x))
        data = {"trial": trial, "x": x, "time": np.minimum(time, end), "status": time <= end}
        formula = "Surv(time, status) ~ x + strata(trial) + (0 + x | trial)"
        res = fm.MixedFrailty.from_formula(formula, data).fit(reml=True, start_params=[0])
        new = np.exp(rng.normal(effect, np.sqrt(variance), 500))
        return {
            "pooled": holds(res.conf_int().loc["x"], effect),
            "each trial": holds(limits(res.hazard_ratios_by("trial", "x")), np.exp(own)),
            "new trial": holds(res.prediction_interval("x"), new),
            "mean variance": res.params["var(x | trial)"],
            "converged": res.converged,
        }

    repeated(f"{count} trials of {size}, variance {variance}", one_run, runs)


def sandwich(runs):
    """Fits without frailty. Covariates with no effect have a population ratio of 1 too."""
    for count in (6, 10, 20):
        design = Design("", count, 40, theta=0.2, uneven=True)

        def one_run(rng, design=design):
            data = draw(design, rng)
            by_centre = rng.permutation(design.clusters) % 2
            data = data.assign(between=by_centre[data.g], within=rng.integers(0, 2, len(data)))
            # Undo the effect of the design's own arm, so that the centres are exchangeable.
            data["time"] *= np.exp(BETA["arm"] * data.arm / SHAPE)
            formula = "Surv(time, status) ~ between + within + cluster(g)"
            model, out = fm.SharedFrailty.from_formula(formula, data), {}
            for kind, cov_type in {"corrected": None, "plain": "sandwich"}.items():
                table = model.fit(theta=0, cov_type=cov_type).conf_int()
                out |= {f"{kind} {k}": holds(table.loc[k], 0) for k in ("between", "within")}
            return out

        repeated(f"{count} centres", one_run, runs)


def joint(runs, count=10, size=40, theta=0.3):
    """Two competing risks in gamma centres, with a treatment given by centre."""
    hazards = {"a": {"arm": -0.5, "x": 0.3}, "b": {"arm": 0.3, "x": -0.3, "power": 0.5}}
    truth = pd.Series({f"{kind}: {x}": hazards[kind][x] for kind in "ab" for x in ("arm", "x")})
    formulas = {kind: f"Surv(start, stop, {kind}) ~ arm + x + cluster(centre)" for kind in "ab"}

    def one_run(rng):
        centre, out = np.repeat(np.arange(count), size), {}
        people = {"centre": centre, "arm": centre % 2, "x": rng.normal(size=len(centre))}
        design = {"terminal": ["a", "b"], "cluster": "centre", "theta": theta}
        data = fm.simulate_joint(hazards, people, rng=rng, **design)
        model = fm.JointFrailty.from_formula(formulas, data, terminal=["a", "b"])
        for kind, reml in {"mle": False, "reml": True}.items():
            res = model.fit(reml=reml, start_params=np.zeros(4))
            table = res.conf_int()
            for name, own in {"between": truth[::2], "within": truth[1::2]}.items():
                out[f"{kind} {name}"] = holds(table.loc[own.index].T.to_numpy(), own.to_numpy())
            out |= {f"{kind} theta": res.theta, f"{kind} converged": res.converged}
        return out

    repeated(f"{count} centres of {size}, theta {theta}", one_run, runs)


def weak(runs):
    """The clusters' own frailties, when the dependence is weak and the clusters small."""
    design = Design("", 40, 5, theta=0.15)

    def one_run(rng):
        data, out = draw(design, rng), {}
        model, rows = design.make_model(data), data.drop_duplicates("g").assign(x=0, z=0, arm=0)
        own = np.exp(rows.intercept.to_numpy())
        for kind, options in {"mle": {"method": "mle"}, "reml": REML}.items():
            res = model.fit(**options)
            pairs = res.contrast(rows[1:], rows[:-1], kind="cluster")
            frailties = holds(limits(res.frailties()), own)
            out |= {
                f"{kind} frailties": frailties,
                f"{kind} contrasts": holds(limits(pairs), own[1:] / own[:-1]),
                f"{kind} at 0": 100 * res.at_boundary,
                f"{kind} frailties if not": np.nan if res.at_boundary else frailties,
            }
        return out

    repeated("40 clusters of 5, theta 0.15", one_run, runs)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (centres, trials, sandwich, joint, weak)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--runs", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    with threadpool_limits(1):
        studies[options.study](options.runs)
