"""Coverage and bias of JointFrailty: recurrences with death, competing risks, illness and death.

    python benchmarks/coverage_joint.py [--runs 500] [--only PATTERN] [--observed]

It prints the table of docs/joint.md. coverage.py runs the same designs as part of its grid. The
true curves come from an ordinary differential equation, which shares nothing with the package.
"""

import argparse
import functools
import re
import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from coverage_intervals import MEASURED, SAME_AS, limits
from scipy import integrate, stats
from threadpoolctl import threadpool_limits

import frailtymodels as fm
from frailtymodels.plots.joint._observed import _groups
from frailtymodels.prediction.joint._quantities import quantity

THETA, TIME, LANDMARK = 0.7, 1.2, 0.5
MEASURED.update(
    f"JointFrailtyResults.{name}"
    for name in (
        *("conf_int", "standardize", "frailties", "plot_observed"),
        *("predict_survival", "predict_incidence", "predict_events", "predict_states"),
    )
)
SAME_AS |= {
    f"JointFrailtyResults.{name}": f"JointFrailtyResults.{same}"
    for same, names in {
        "conf_int": "hazard_ratios plot_hazard_ratios report summary summary2 summary_frame "
        "t_test_pairwise time_ratios",
        "predict_survival": "plot_survival",
        "predict_incidence": "plot_incidence",
        "predict_events": "plot_events",
    }.items()
    for name in names.split()
}
# These run the code of the other results, on the stacked rows or on one kind's coefficients.
SAME_AS |= {f"JointFrailtyResults.{n}": n for n in ("random_effects", "variance_components")}
SAME_AS |= {
    f"KindResults.{name}": name
    for name in ("compare_levels", "conf_int", "contrast", "hazard_ratios", "predict")
}


@dataclass(frozen=True, eq=False)
class JointDesign:
    name: str
    subjects: int
    size: int  # of a cluster
    hazards: dict
    states: dict  # a kind that is left out recurs
    cause: str = ""

    @property
    def state_names(self):
        return list(dict.fromkeys(state for move in self.states.values() for state in move))

    def people(self, rng):
        return {"x": rng.integers(0, 2, self.subjects), "g": np.arange(self.subjects) // self.size}

    def draw(self, rng):
        people = self.people(rng)
        options = {"cluster": "g", "theta": THETA, "return_frailty": True, "rng": rng}
        end = rng.uniform(1, 3, self.subjects)
        return fm.simulate_joint(self.hazards, people, states=self.states, follow_up=end, **options)

    def fit(self, spells):
        formulas = {kind: f"Surv(start, stop, {kind}) ~ x + cluster(g)" for kind in self.hazards}
        frames = {
            kind: spells[spells.state == self.states[kind][0]] if kind in self.states else spells
            for kind in self.hazards
        }
        return fm.JointFrailty.from_formula(formulas, frames, states=self.states).fit()

    def true_params(self):
        others = list(self.hazards)[1:]
        coefficients = {f"{kind}: x": own["x"] for kind, own in self.hazards.items()}
        powers = {f"power[{kind}]": self.hazards[kind]["power"] for kind in others}
        return pd.Series(coefficients | {"theta": THETA} | powers)

    def given_frailty(self, w, x, start, end):
        """Solve for the states' chances and the kinds' counts, each with a value for each w."""
        names, count = [*self.state_names, *self.hazards], len(w)
        living = {move[0] for move in self.states.values()}

        def slope(t, y):
            now, out = (
                dict(zip(names, y.reshape(-1, count), strict=True)),
                dict.fromkeys(names, 0 * w),
            )
            for kind, own in self.hazards.items():
                shape = own.get("shape", 1)
                hazard = w ** own.get("power", 1) * own["rate"] * np.exp(own["x"] * x)
                origin, destination = self.states.get(kind, (None, None))
                at_risk = now[origin] if origin else sum(now[state] for state in living)
                out[kind] = flow = at_risk * hazard * shape * t ** (shape - 1)
                if origin:
                    out[origin], out[destination] = out[origin] - flow, out[destination] + flow
            return np.concatenate(list(out.values()))

        first = np.repeat(np.eye(len(names))[0], count)
        last = integrate.solve_ivp(slope, (start, end), first, rtol=1e-7, atol=1e-9).y[:, -1]
        return pd.DataFrame(last.reshape(-1, count).T, columns=names)

    @functools.cache  # noqa: B019  (there are only a few designs)
    def marginal(self, x, start=0):
        u = np.linspace(-16, 3.5, 120)
        weight = stats.gamma(1 / THETA, scale=THETA).pdf(np.exp(u)) * np.exp(u)
        if start:
            weight *= self.given_frailty(np.exp(u), x, 0, start).iloc[:, 0].to_numpy()
        return weight @ self.given_frailty(np.exp(u), x, start, TIME) / weight.sum()

    def intervals(self, spells, res):
        """Yield each interval's label, its limits and its true value."""
        table = res.conf_int()
        for name, truth in self.true_params().items():
            yield name, table.loc[name], truth
        table, frailty = res.frailties(), spells.groupby("g").frailty.first()
        for kind, own in self.hazards.items():
            yield f"frailties, {kind}", limits(table[kind]), frailty ** own.get("power", 1)
        final = [s for s in self.state_names if s not in {m[0] for m in self.states.values()}]
        # The first three clusters' own curves. A subject's goes on from a landmark that it reached.
        start = LANDMARK if self.size == 1 else None
        own = spells[spells.stop > (start or 0)].drop_duplicates("g")[:3].assign(x=1)
        cases = {
            "marginal": ({"x": [1]}, None, self.marginal(1)),
            "conditional": ({"x": [1]}, None, self.given_frailty(np.ones(1), 1, 0, TIME)),
            "cluster": (
                own,
                start,
                self.given_frailty(own.frailty.to_numpy(), 1, start or 0, TIME),
            ),
        }
        for kind, (rows, start, truth) in cases.items():
            asked = rows, [TIME], kind, 0.05
            found = res.predict_survival(*asked, start=start)
            yield f"survival, {kind}", limits(found), 1 - sum(truth[state] for state in final)
            event = next(iter(self.hazards))
            predict = res.predict_incidence if event in self.states else res.predict_events
            yield (
                f"{event}, {kind}",
                limits(predict(*asked, start=start, event=event)),
                truth[event],
            )
        event = list(self.states)[-1]
        found = res.predict_incidence({"x": [1]}, [TIME], alpha=0.05, start=LANDMARK, event=event)
        yield f"{event}, from a landmark", limits(found), self.marginal(1, LANDMARK)[event]
        found = res.predict_states({"x": [1]}, [TIME], alpha=0.05)
        yield "states", limits(found), self.marginal(1)[found.state].to_numpy()
        event = next(iter(self.hazards))
        which = "incidence" if event in self.states else "events"
        found = res.standardize(
            {"x": [0, 1]}, TIME, which=which, event=event, contrast="difference"
        )
        yield "standardize", limits(found.loc[1]), (self.marginal(1) - self.marginal(0))[event]
        yield from self.observed_bands(spells, res)

    def observed_bands(self, spells, res):
        """Yield the band of each kind's observed curve at x = 1, as ``intervals`` does.

        It asks for plot_observed's table at one time, since drawing takes far longer than fitting.
        """
        fit = res._fit
        treated = _groups(fit, "x", None, None)[0][1]
        for kind in self.hazards:
            asked = quantity(fit.schema, "incidence" if kind in self.states else "events", kind)
            found = treated.table(fit, asked, np.array([TIME]), 0.05)
            yield f"observed {kind}", limits(found), self.marginal(1)[kind]

    def one_run(self, run, only_observed=False):
        """Return the share covered for each interval, whether the fit warned, and the estimates."""
        spells = self.draw(np.random.default_rng([zlib.crc32(self.name.encode()), run]))
        with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res, shares = self.fit(spells), {}
            measure = self.observed_bands if only_observed else self.intervals
            for label, ends, truth in measure(spells, res):
                lower, upper, truth = (np.ravel(each) for each in (*ends, truth))
                shares[label] = np.mean((lower <= truth) & (truth <= upper))
        return shares, bool(caught), res.params


DESIGNS = [
    JointDesign(
        "Joint: 500 patients with recurrences and death",
        500,
        1,
        {
            "recurrence": {"rate": 1.3, "shape": 1.2, "x": -0.7},
            "death": {"rate": 0.25, "power": 0.8, "x": 0.6},
        },
        {"death": ("alive", "dead")},
    ),
    JointDesign(
        "Joint: competing risks in 150 clusters of 6",
        900,
        6,
        {
            "cancer": {"rate": 0.7, "shape": 1.2, "x": -0.7},
            "other": {"rate": 0.3, "power": 0.7, "x": 0.6},
        },
        {"cancer": ("alive", "of cancer"), "other": ("alive", "of other")},
    ),
    JointDesign(
        "Joint: illness and death in 150 clusters of 6",
        900,
        6,
        {
            "relapse": {"rate": 0.9, "shape": 1.2, "x": -0.7},
            "death": {"rate": 0.25, "power": 0.7, "x": 0.6},
            "late": {"rate": 0.6, "power": 0.9, "x": 0.7},
        },
        {"relapse": ("well", "ill"), "death": ("well", "dead"), "late": ("ill", "dead")},
    ),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--only", default="", help="a pattern for the designs' names")
    parser.add_argument("--observed", action="store_true", help="only plot_observed's bands")
    options = parser.parse_args()
    for design in (each for each in DESIGNS if re.search(options.only, each.name)):
        runs = (design.one_run(run, options.observed) for run in range(options.runs))
        shares, warned, params = zip(*runs, strict=True)
        ratios = 100 * (pd.DataFrame(params) / design.true_params() - 1)
        table = pd.DataFrame({"coverage": 100 * pd.DataFrame(shares).mean()})
        table = table.assign(bias=ratios.mean(), bias_error=ratios.sem())
        print(f"{design.name}: {options.runs} runs, {np.mean(warned):.1%} warned")
        print(table.round(1).to_string(na_rep=""), flush=True)


if __name__ == "__main__":
    main()
