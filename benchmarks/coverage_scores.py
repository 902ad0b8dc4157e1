"""Coverage of the scores, of paths and histories, of observed curves and of pooled predictions.

    python benchmarks/coverage_scores.py STUDY [--runs 500] [--designs 3]

The studies are scores, paths, observed, pooled and useless. They print the figures of
docs/prognosis.md. Importing this file also adds its measures to the grid of coverage.py.

A score's true value is the one that the fitted model's predictions have in the population, which
is found by summing over a fine grid of the covariates.
"""

import argparse
import warnings
import zlib

import numpy as np
import pandas as pd
from coverage_designs import BETA, DESIGNS, Design, baseline, draw, risk
from coverage_intervals import ALPHA, ROW, SAME_AS, Case, imputed_fits, limits, measures, slow
from matplotlib.figure import Figure
from scipy import optimize
from threadpoolctl import threadpool_limits

import frailtymodels as fm

CHOSEN = "300 pairs", "200 uneven clusters of 5, strong", "Intercepts, 60 uneven groups"
SAME_AS |= {
    "MixedFrailty.cross_validate": "SharedFrailty.cross_validate",
    "JointFrailty.cross_validate": "SharedFrailty.cross_validate",
    "JointFrailtyResults.validate": "validate",
    "PooledResults.report": "PooledResults.conf_int",
    "PooledResults.plot_hazard_ratios": "PooledResults.conf_int",
    "PooledResults.compare_levels": "PooledResults.contrast",
}

GRID = pd.MultiIndex.from_product([[0, 1], np.linspace(-4, 4, 81), [0, 1]], names=list(BETA))
GRID = GRID.to_frame(index=False)
SHARE = np.exp(-(GRID.z.to_numpy() ** 2) / 2)
SHARE /= SHARE.sum()


def is_chosen(design):
    return design.name in CHOSEN


def true_survival(design, time, rows=GRID):
    return design.survival(baseline(time) * risk(rows), 0)


def true_scores(case, predicted, time):
    """Return the population's scores of these risks, one for each point of the grid."""
    curves = np.array([true_survival(case.design, t) for t in np.linspace(0, time, 41)])
    cases, controls = SHARE * (1 - curves[-1]), SHARE * curves[-1]
    brier = cases @ (1 - predicted) ** 2 + controls @ predicted**2
    higher = (1 + np.sign(predicted[:, None] - predicted)) / 2
    pairs = (SHARE * -np.diff(curves, axis=0)).T @ (SHARE * (curves[1:] + curves[:-1]) / 2)
    x = np.log(-np.log1p(-predicted))

    def equations(line):
        h = np.exp(line[0] + line[1] * x)
        score = cases * h / np.expm1(h) - controls * h
        return score.sum(), score @ x

    return {
        "brier": brier,
        "ipa": 1 - brier / (cases.sum() * controls.sum()),
        "auc": cases @ higher @ controls / (cases.sum() * controls.sum()),
        "uno_c": np.sum(pairs * higher) / pairs.sum(),
        "observed_expected": cases.sum() / (SHARE @ predicted),
        "slope": optimize.fsolve(equations, [0, 1])[1],
    }


@measures("validate", "SharedFrailty.cross_validate", when=is_chosen)
def scores(case):
    time, new = 0.6 * case.design.follow_up, draw(case.design, case.rng)

    def truth_of(res):
        return true_scores(case, 1 - res.predict_survival(GRID, time).to_numpy()[0], time)

    truth, external = truth_of(case.res), case.res.validate(new, time)
    crossed = case.res.model.cross_validate(time, fit=case.design.fit, rng=case.rng, progress=False)
    for label, found in {"validate": external, "cross_validate": crossed}.items():
        for name, value in truth.items():
            yield f"{label}, {name}", limits(found.table.loc[name]), value
    cox = fm.SharedFrailty.from_formula("Surv(time, status) ~ x + z", case.data).fit()
    gain, less = external.compare(cox.validate(new, time)), truth_of(cox)
    for name in ("brier", "auc"):
        yield f"difference, {name}", limits(gain.loc[name]), truth[name] - less[name]


@measures("plot_observed", when=is_chosen)
def observed_curves(case):
    data = case.data.assign(half=(case.rng.permutation(case.design.clusters) % 2)[case.data.g])
    options = {"data": data, "end": case.time, "at_risk": False, "model": False, "alpha": ALPHA}
    drawn = case.res.plot_observed("half", Figure().subplots(), logrank=True, **options).plot_data
    truth = SHARE @ true_survival(case.design, case.time)
    yield "plot_observed", limits(drawn[drawn.time == case.time]), truth
    yield "log-rank test accepts", (ALPHA, 1), drawn.attrs["logrank"]["pvalue"]


@measures(when=is_chosen)
def paths_and_histories(case):
    res, time = case.res, case.time
    plan = pd.DataFrame(ROW | {"start": [0, time / 2], "stop": [time / 2, time], "x": [0, 1]})
    u = risk(plan) @ np.diff(baseline(np.array([0, time / 2, time])))
    found = res.predict_survival(plan.assign(id=1), time, alpha=ALPHA, path="id")
    yield "path", limits(found), case.design.survival(u, 0)

    history = draw(case.design, case.rng).query("g < 12")
    history = history.assign(g=-1 - history.g)
    first = history.drop_duplicates("g")
    frailty, options = np.exp(first.intercept.to_numpy()), {"alpha": ALPHA, "history": history}
    found = res.predict_survival(first, time, "cluster", **options)
    yield "history", limits(found), np.exp(-frailty * risk(first) * baseline(time))
    plans = first[["g"]].merge(plan, how="cross")
    found = res.predict_survival(plans, time, "cluster", path="g", **options)
    yield "path and history", limits(found), np.exp(-frailty * u)


@measures(
    "PooledResults.contrast",
    "PooledResults.predict_survival",
    "PooledResults.standardize",
    when=slow("pool"),
)
def pooled_answers(case):
    pooled, time, design = fm.pool(imputed_fits(case)), case.time, case.design
    other = {"x": 0, "z": 1, "arm": 1}
    yield "pooled contrast", limits(pooled.contrast(ROW, other)), risk(ROW) / risk(other)
    found = pooled.predict_survival(ROW, time, alpha=ALPHA)
    yield "pooled predict_survival", limits(found), true_survival(design, time, ROW)
    found = pooled.standardize({"x": [0, 1]}, time, contrast="difference").loc[1]
    means = [SHARE @ true_survival(design, time, GRID.assign(x=x)) for x in (0, 1)]
    yield "pooled standardize", limits(found), means[1] - means[0]


def study(names, chosen_measures, runs):
    """Print the coverage, in percent, of some measures in some designs of the grid."""
    for design in (each for each in DESIGNS if each.name in names):
        covered = []
        for run in range(runs):
            rng = np.random.default_rng([zlib.crc32(design.name.encode()), run])
            data = draw(design, rng)
            case = Case(design, data, design.make_model(data).fit(**design.fit), rng)
            covered.append(
                {
                    label: np.mean((np.ravel(low) <= truth) & (truth <= np.ravel(high)))
                    for measure in chosen_measures
                    for label, (low, high), truth in measure(case)
                }
            )
        print(design.name, (100 * pd.DataFrame(covered).mean()).round(1).to_string(), sep="\n")


def useless(runs):
    """Print what cross-validation says that knowing the cluster is worth, with and without one."""
    for theta in (1e-9, 0.5):
        design, gains = Design("", 100, 8, theta=theta), []
        for run in range(runs):
            rng = np.random.default_rng(run)
            model = design.make_model(draw(design, rng))
            own, new = (model.cross_validate(1.5, split=s, rng=rng) for s in ("rows", "clusters"))
            gain = own.compare(new).droplevel("time").loc[["ipa", "auc"]]
            gains.append(pd.concat({"gain": gain.estimate, "claimed": 1.0 * (gain.lower > 0)}))
        print(f"theta {theta:.1f}", pd.DataFrame(gains).agg(["mean", "sem"]).round(4), sep="\n")


STUDIES = {
    "scores": lambda names, runs: study(names, [scores], runs),
    "paths": lambda names, runs: study(names, [paths_and_histories], runs),
    "observed": lambda names, runs: study(names, [observed_curves], runs),
    "pooled": lambda names, runs: study(names[:1], [pooled_answers], runs),
    "useless": lambda names, runs: useless(runs),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--designs", type=int, default=3, help="how many of the three to run")
    options = parser.parse_args()
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    with threadpool_limits(1):
        STUDIES[options.study](CHOSEN[: options.designs], options.runs)


if __name__ == "__main__":
    main()
