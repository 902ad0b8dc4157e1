"""The coverage grid's designs with visits, accelerated time or row weights.

    python benchmarks/coverage.py --only '^(Visits|Accelerated|Row weights)'

They keep the grid's covariates, effects and true curves, and draw the event times anew. Each lists
the measures that suit it, since the others need exact times or proportional hazards.
"""

from dataclasses import dataclass

import coverage_intervals as grid
import numpy as np
from coverage_designs import BETA, DESIGNS, NODES, RATE, SHAPE, TERMS, WEIGHTS, Curve, Design, risk
from coverage_intervals import ALPHA, MEASURED, ROW, SAME_AS, limits
from scipy import special

MEASURED.add("time_ratios")
SAME_AS["PooledResults.time_ratios"] = "PooledResults.conf_int"
ESTIMATES = grid.coefficients, grid.theta, grid.variances
ALL = (*ESTIMATES, grid.frailties, grid.random_effects, grid.baselines, grid.curves)
LOG_LOGISTIC_SHAPE = 2.0


def weibull_time_ratio(case):
    yield "time_ratios", limits(case.res.time_ratios().loc["x"]), np.exp(-BETA["x"] / SHAPE)


def survival(case):
    for kind, rows, truths, _ in case.kinds():
        found = case.res.predict_survival(rows, case.time, kind, ALPHA)
        yield f"predict_survival, {kind}", limits(found), [c.survival(case.time) for c in truths]


def on_log_time(design, data):
    """Each row's effect on log time, and the log of what multiplies its hazard."""
    effect = (data.intercept + data.site_effect).to_numpy()
    return (0 * effect, effect) if design.terms == "shared" else (effect, 0 * effect)


def log_logistic(time, linear, log_frailty=0.0):
    """The survival of a row with this linear predictor on log time."""
    return special.expit(-LOG_LOGISTIC_SHAPE * (np.log(time) - linear)) ** np.exp(log_frailty)


def accelerated(case):
    res, design, time, linear = case.res, case.design, case.time, np.log(risk(ROW))
    yield "time_ratios", limits(res.time_ratios()), np.exp(list(BETA.values()))
    yield "baseline_table", limits(res.baseline_table([time])), -np.log(log_logistic(time, 0))

    def marginal(t):
        if design.terms == "shared":
            return design.law.laplace(-np.log(log_logistic(t, linear)), design.theta)
        effects = np.sqrt(design.log_variance(1)) * NODES
        return log_logistic(np.asarray(t)[..., None], linear + effects) @ WEIGHTS

    truth = Curve(marginal)
    yield "predict_survival", limits(res.predict_survival(ROW, time, alpha=ALPHA)), marginal(time)
    yield "predict_hazard", limits(res.predict_hazard(ROW, time, alpha=ALPHA)), truth.hazard(time)
    yield "predict_rmst", limits(res.predict_rmst(ROW, time, alpha=ALPHA)), truth.rmst(time)
    shift, log_frailty = on_log_time(design, case.groups)
    own = log_logistic(time, np.log(risk(case.groups)) + shift, log_frailty)
    found = res.predict_survival(case.groups, time, "cluster", ALPHA)
    yield "predict_survival, cluster", limits(found), own


@dataclass(frozen=True)
class Outcome(Design):
    visits: str = ""  # "irregular", "once" for current status, or "grid"
    own_measures: tuple = ALL

    @property
    def measures(self):
        known = dict(grid.MEASURES)
        return [(each, known.get(each, lambda design: True)) for each in self.own_measures]

    @property
    def formula(self):
        seen = self.visits in ("irregular", "once")
        response = "lower, upper, type='interval2'" if seen else "time, status"
        return f"Surv({response}) ~ x + z + arm + {TERMS[self.terms]}"

    def make_model(self, data):
        rng, count = np.random.default_rng(data.z.to_numpy()[:4].view(np.uint64)), len(data)
        target = rng.exponential(size=count)
        if self.model.get("form") == "aft":
            shift, log_frailty = on_log_time(self, data)
            odds = np.expm1(np.minimum(target / np.exp(log_frailty), 500))
            time = risk(data) * np.exp(shift) * odds ** (1 / LOG_LOGISTIC_SHAPE)
        else:
            hazard = np.exp(data.intercept + data.site_effect).to_numpy() * RATE * risk(data)
            time = (target / hazard) ** (1 / SHAPE)
        if not self.visits:
            data = data.assign(time=np.minimum(time, self.follow_up), status=time <= self.follow_up)
        else:
            visits = {
                "irregular": rng.uniform(0.3, 0.9, (count, 5)).cumsum(axis=1),
                "once": rng.uniform(0.1, self.follow_up, (count, 1)),
                "grid": np.tile(np.arange(1, 7) / 2, (count, 1)),
            }[self.visits]
            lower = np.where(visits < time[:, None], visits, 0).max(axis=1)
            upper = np.where(visits < time[:, None], np.inf, visits).min(axis=1)
            found = np.isfinite(upper)
            data = data.assign(lower=lower, upper=upper, status=found)
            data["time"] = np.where(found, upper, lower)
        if "row_weights" in self.model:  # rows with x = 1 are kept twice as often
            weight = np.where(data.x == 1, 0.75, 1.5)
            data = data.assign(w=weight)[rng.random(count) < 0.75 / weight]
        return super().make_model(data)


WEIBULL, AFT = {"baseline": "weibull"}, {"form": "aft", "baseline": "loglogistic"}
WEIGHTED = {"row_weights": "w"}
IRREGULAR, OF_AFT = {"visits": "irregular"}, (grid.theta, grid.variances, accelerated)
DESIGNS += [
    Outcome("Visits, spline", 200, 4, theta=1, **IRREGULAR),
    Outcome(
        "Visits, current status",
        400,
        4,
        visits="once",
        model=WEIBULL,
        own_measures=(*ALL, weibull_time_ratio),
    ),
    Outcome(
        "Visits, 50 clusters of 200",
        50,
        200,
        family="lognormal",
        model=WEIBULL,
        own_measures=(*ESTIMATES, grid.frailties),
        **IRREGULAR,
    ),
    Outcome(
        "Visits on a grid",
        200,
        4,
        theta=1,
        visits="grid",
        fit={"ties": "grouped"},
        own_measures=(*ALL[:-1], survival),
    ),
    Outcome(
        "Visits, nested",
        300,
        3,
        terms="nested",
        theta=0.7,
        model=WEIBULL,
        own_measures=(*ESTIMATES, grid.random_effects),
        **IRREGULAR,
    ),
    Outcome("Accelerated, gamma, visits", 200, 4, model=AFT, own_measures=OF_AFT, **IRREGULAR),
    Outcome("Accelerated, intercepts", 100, 4, terms="intercept", model=AFT, own_measures=OF_AFT),
    Outcome(
        "Row weights, 60 clusters of 100",
        60,
        133,
        model=WEIGHTED,
        own_measures=(*ESTIMATES, grid.baselines),
    ),
    Outcome("Row weights, clusters of 9", 150, 12, model=WEIGHTED, cause="unequal row weights"),
]
