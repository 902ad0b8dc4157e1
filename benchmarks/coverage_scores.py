"""Coverage of the scores, of paths and histories, of observed curves and of pooled predictions.

    python benchmarks/coverage_scores.py STUDY [--runs 500] [--only PATTERN]

The studies are scores, paths, observed, pooled, useless and joint. They print the figures of
docs/prognosis.md. Importing this file also adds its measures and designs to coverage.py's grid.

A score's true value is the one that the fitted model's predictions have in the population, which
is found by summing over a fine grid of the covariates.
"""

import argparse
import re
import warnings
import zlib
from dataclasses import dataclass

import coverage_joint
import numpy as np
import pandas as pd
from coverage_designs import BETA, DESIGNS, Design, baseline, draw, risk
from coverage_intervals import (
    ALPHA,
    MEASURED,
    ROW,
    SAME_AS,
    Case,
    imputed_fits,
    limits,
    measures,
    slow,
)
from matplotlib.figure import Figure
from scipy import optimize
from threadpoolctl import threadpool_limits

import frailtymodels as fm

MIXED = "Scores and paths, 100 random intercepts"
CHOSEN = "300 pairs", "200 uneven clusters of 5, strong", "Intercepts, 60 uneven groups"
MEASURED.update(["JointFrailty.cross_validate", "JointFrailtyResults.validate"])
SAME_AS |= {
    "MixedFrailty.cross_validate": "SharedFrailty.cross_validate",
    "PooledResults.report": "PooledResults.conf_int",
    "PooledResults.plot_hazard_ratios": "PooledResults.conf_int",
    "PooledResults.compare_levels": "PooledResults.contrast",
    "PooledKindResults.compare_levels": "PooledResults.contrast",
    "PooledKindResults.contrast": "PooledResults.contrast",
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
    return scores_in_population(curves, SHARE, predicted)


def scores_in_population(curves, share, predicted):
    """Score risks, given each kind of subject's share and chances of not yet having the event."""
    cases, controls = share * (1 - curves[-1]), share * curves[-1]
    brier = cases @ (1 - predicted) ** 2 + controls @ predicted**2
    higher = (1 + np.sign(predicted[:, None] - predicted)) / 2
    pairs = (share * -np.diff(curves, axis=0)).T @ (share * (curves[1:] + curves[:-1]) / 2)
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
        "observed_expected": cases.sum() / (share @ predicted),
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
    yield "pooled parameters", pooled.conf_int().to_numpy().T, [*BETA.values(), design.theta]
    other = {"x": 0, "z": 1, "arm": 1}
    yield "pooled contrast", limits(pooled.contrast(ROW, other)), risk(ROW) / risk(other)
    found = pooled.predict_survival(ROW, time, alpha=ALPHA)
    yield "pooled predict_survival", limits(found), true_survival(design, time, ROW)
    found = pooled.standardize({"x": [0, 1]}, time, contrast="difference").loc[1]
    means = [SHARE @ true_survival(design, time, GRID.assign(x=x)) for x in (0, 1)]
    yield "pooled standardize", limits(found), means[1] - means[0]


@dataclass(frozen=True)
class ScoredDesign(Design):
    """A design that has only the measures of scores, paths and histories."""

    measures = tuple((each, lambda design: True) for each in (scores, paths_and_histories))


class ScoredJointDesign(coverage_joint.JointDesign):
    """Two competing risks with constant hazards and one frailty, whose curves have closed forms."""

    levels = np.arange(5) / 2  # of x, which are equally common

    def people(self, rng):
        x = rng.choice(self.levels, self.subjects)
        return {"x": x, "g": np.arange(self.subjects) // self.size}

    def incidence(self, spells, survival):
        """Return the first kind's incidence along spells of (x, length).

        ``survival`` gives the chance of no event from the kinds' total cumulative hazard.
        """
        total, so_far = 0, 0
        for x, length in spells:
            own, other = (each["rate"] * np.exp(each["x"] * x) for each in self.hazards.values())
            added = (own + other) * length
            total = total + own / (own + other) * (survival(so_far) - survival(so_far + added))
            so_far = so_far + added
        return total

    def intervals(self, spells, res):
        rng = np.random.default_rng(zlib.crc32(spells.stop.to_numpy().tobytes()))
        time, new, asked = coverage_joint.TIME, self.draw(rng), {"event": "cancer"}

        def marginal(u):
            return fm.families.Gamma().laplace(u, coverage_joint.THETA)

        times = np.linspace(0, time, 41)
        curves = 1 - np.array([self.incidence([(self.levels, t)], marginal) for t in times])
        predicted = res.predict_incidence({"x": self.levels}, time, **asked).to_numpy()[0]
        truth = scores_in_population(curves, np.full(5, 1 / 5), predicted)
        crossed = res.model.cross_validate(time, rng=rng, progress=False, **asked)
        external = res.validate(new, time, **asked)
        for label, found in {"validate": external, "cross_validate": crossed}.items():
            for name, value in truth.items():
                yield f"{label}, {name}", limits(found.table.loc[name]), value

        plan = pd.DataFrame({"start": [0, time / 2], "stop": [time / 2, time], "x": [2, 0]})
        steps, asked = [(2, time / 2), (0, time / 2)], asked | {"alpha": ALPHA}
        found = res.predict_incidence(plan.assign(id=1), time, path="id", **asked)
        yield "path", limits(found), self.incidence(steps, marginal)

        history = new.query("g < 8").assign(g=lambda rows: -1 - rows.g)
        first, asked = history.drop_duplicates("g").assign(x=1), asked | {"history": history}

        def own(u):
            return np.exp(-first.frailty.to_numpy() * u)

        found = res.predict_incidence(first, time, "cluster", **asked)
        yield "history", limits(found), self.incidence([(1, time)], own)
        plans = first[["g"]].merge(plan, how="cross")
        found = res.predict_incidence(plans, time, "cluster", path="g", **asked)
        yield "path and history", limits(found), self.incidence(steps, own)


JOINT = ScoredJointDesign(
    "Joint: scores and paths in 100 clusters of 4",
    400,
    4,
    {"cancer": {"rate": 1.0, "x": -0.7}, "other": {"rate": 0.25, "power": 1, "x": 0.4}},
    {"cancer": ("alive", "of cancer"), "other": ("alive", "of other")},
)
DESIGNS.append(ScoredDesign(MIXED, 100, 4, terms="intercept"))
coverage_joint.DESIGNS.append(JOINT)


def joint(runs):
    """Print the coverage, in percent, of a joint model's scores, paths and histories."""
    covered = pd.DataFrame([JOINT.one_run(run)[0] for run in range(runs)])
    print(JOINT.name, (100 * covered.mean()).round(1).to_string(), sep="\n")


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
    "pooled": lambda names, runs: study(CHOSEN[:1], [pooled_answers], runs),
    "useless": lambda names, runs: useless(runs),
    "joint": lambda names, runs: joint(runs),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--only", default="", help="a pattern for the designs' names")
    options = parser.parse_args()
    warnings.simplefilter("ignore", fm.FrailtyWarning)
    with threadpool_limits(1):
        names = [name for name in (*CHOSEN, MIXED) if re.search(options.only, name)]
        STUDIES[options.study](names, options.runs)


if __name__ == "__main__":
    main()
