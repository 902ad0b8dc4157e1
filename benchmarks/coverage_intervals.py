"""The intervals of the coverage grid: for each, how to ask for it and what it should hold.

Each function takes a `Case`, and yields a label, the limits and the truth. ``@measures`` records
the public methods that it tries. A method that only prints or draws another's numbers is listed
in ``SAME_AS``. A test fails if a method with an interval is in neither.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from coverage_designs import BETA, NODES, RATE, SHAPE, WEIGHTS, Curve, Design, baseline, risk

import frailtymodels as fm

ALPHA, QUARTILE = 0.05, 0.25
ROW = {"x": 1, "z": 0.3, "arm": 1}
MEASURES, MEASURED = [], set()
SAME_AS = {
    "summary": "conf_int",
    "summary2": "conf_int",
    "summary_frame": "conf_int",
    "report": "conf_int",
    "compare": "conf_int",
    "simulation_study": "conf_int",
    "plot_hazard_ratios": "hazard_ratios",
    "t_test_pairwise": "t_test",
    "plot_effect": "contrast",
    "plot_cumhaz": "baseline_table",
    "plot_survival": "predict_survival",
    "plot_events": "predict_events",
    "plot_hazard": "predict_hazard",
    "plot_standardized": "standardize",
    "plot_frailties": "frailties",
    "PooledResults.hazard_ratios": "PooledResults.conf_int",
    "PooledResults.summary": "PooledResults.conf_int",
    "PooledResults.summary_frame": "PooledResults.conf_int",
}


def measures(*methods, when=lambda design: True):
    def register(function):
        MEASURED.update(methods)
        MEASURES.append((function, when))
        return function

    return register


def slow(name):
    return lambda design: name in design.slow


def one_frailty(design):
    return design.terms == "shared"


def parametric(design):
    return "baseline" in design.model


@dataclass
class Case:
    """One sample of a design, and its fit."""

    design: Design
    data: pd.DataFrame
    res: object
    rng: np.random.Generator

    @property
    def time(self):
        """A time well inside the follow-up, and on any grid of rounding."""
        return self.design.follow_up / 3

    @cached_property
    def groups(self):
        """A new member of each of up to 12 clusters, spread over all that the fit has."""
        first = self.data.drop_duplicates("g")
        return first.iloc[:: -(-len(first) // 12)].assign(x=1, z=0.3)

    def marginal(self, row):
        return Curve(lambda t: self.design.survival(baseline(t) * risk(row), row["x"]))

    def kinds(self):
        """Yield each kind of prediction, its rows, their true curves and their mean frailties."""
        yield "marginal", ROW, [self.marginal(ROW)], self.design.mean_frailty(ROW["x"])
        yield "conditional", ROW, [_given(risk(ROW))], 1.0
        own = np.exp(self.groups.intercept + self.groups.slope + self.groups.site_effect).to_numpy()
        yield "cluster", self.groups, [_given(each) for each in own * risk(self.groups)], own


def _given(multiplier):
    return Curve(lambda t: np.exp(-multiplier * baseline(t)))


def limits(result):
    return result.lower, result.upper


@measures("conf_int", "hazard_ratios", "t_test", "predict", "contrast", "compare_levels")
def coefficients(case):
    res = case.res
    yield "coefficient within clusters", res.conf_int().loc["x"], BETA["x"]
    yield (
        "coefficient between clusters",
        limits(res.hazard_ratios().loc["arm"]),
        np.exp(BETA["arm"]),
    )
    yield "t_test", res.t_test("x - z").conf_int()[0], BETA["x"] - BETA["z"]
    yield "predict", limits(res.predict(ROW, "hazard_ratio", ALPHA)), risk(ROW)
    other = {"x": 0, "z": 1, "arm": 1}
    yield "contrast", limits(res.contrast(ROW, other)), risk(ROW) / risk(other)
    yield "compare_levels", limits(res.compare_levels("x")), -BETA["x"]


@measures("theta_conf_int", when=one_frailty)
def theta(case):
    yield "theta or variance, Wald", case.res.theta_conf_int(), case.design.theta
    if "profile" in case.design.slow:
        yield "theta or variance, profile", case.res.theta_conf_int("profile"), case.design.theta


@measures("variance_components", when=lambda design: not one_frailty(design))
def variances(case):
    truth = pd.Series(case.design.dependence())
    for method in ["wald", "profile"] if "profile" in case.design.slow else ["wald"]:
        table = case.res.variance_components(method=method)
        for name, value in truth.items():
            label = "theta or variance" if name == "var(1 | g)" else name
            yield f"{label}, {method.replace('wald', 'Wald')}", limits(table.loc[name]), value


@measures("frailties")
def frailties(case):
    table = case.res.frailties() if one_frailty(case.design) else case.res.frailties("g")
    yield "frailties", limits(table), np.exp(case.data.groupby("g").intercept.first()[table.index])


@measures("random_effects", when=lambda design: not one_frailty(design))
def random_effects(case):
    table = case.res.random_effects().sort_index()
    columns = {("g", "1"): "intercept", ("g", "x"): "slope", ("site", "1"): "site_effect"}
    for (group, effect), part in table.groupby(level=["group", "effect"]):
        truth = case.data.groupby(group)[columns[group, effect]].first()
        labels = part.index.get_level_values("label")
        yield f"random_effects, {effect} by {group}", limits(part), truth[labels]


@measures("contrast")
def contrasts_in_clusters(case):
    rows = case.groups
    if case.design.terms == "slope":
        found = case.res.contrast(rows, rows.assign(x=0), kind="cluster")
        yield "contrast in a cluster", limits(found), np.exp(BETA["x"] + rows.slope)
    own = np.exp(rows.intercept + rows.slope + rows.site_effect).to_numpy() * risk(rows)
    found = case.res.contrast(rows[1:], rows[:-1], kind="cluster")
    yield "contrast between clusters", limits(found), own[1:] / own[:-1]


@measures("baseline_table")
def baselines(case):
    yield "baseline_table", limits(case.res.baseline_table([case.time])), baseline(case.time)
    if case.design.model.get("baseline") == "weibull":
        table = case.res.conf_int().loc[["weibull_scale", "weibull_shape"]]
        yield "baseline's parameters", table.to_numpy().T, [RATE ** (-1 / SHAPE), SHAPE]


@measures("predict_survival", "predict_cumhaz", "predict_rmst")
def curves(case):
    res, time = case.res, case.time
    for kind, rows, truths, _ in case.kinds():
        found = res.predict_survival(rows, time, kind, ALPHA)
        yield f"predict_survival, {kind}", limits(found), [c.survival(time) for c in truths]
        found = res.predict_rmst(rows, time, kind, ALPHA)
        yield f"predict_rmst, {kind}", limits(found), [c.rmst(time) for c in truths]
    found, truth = res.predict_cumhaz(ROW, time, alpha=ALPHA, start=time / 2), case.marginal(ROW)
    yield "predict_cumhaz, from a start", limits(found), truth.cumhaz(time) - truth.cumhaz(time / 2)


@measures("predict_quantile", when=slow("quantile"))
def quantiles(case):
    for kind, rows, truths, _ in case.kinds():
        found = case.res.predict_quantile(rows, QUARTILE, kind, ALPHA)
        yield f"predict_quantile, {kind}", limits(found), [c.quantile(QUARTILE) for c in truths]


@measures("predict_events", when=lambda design: design.clock == "calendar")
def counts(case):
    for kind, rows, _, frailty in case.kinds():
        found = case.res.predict_events(rows, case.time, kind, ALPHA)
        yield f"predict_events, {kind}", limits(found), frailty * risk(rows) * baseline(case.time)


@measures("predict_hazard", when=parametric)
def hazards(case):
    time = case.time / 2
    for kind, rows, truths, _ in case.kinds():
        found = case.res.predict_hazard(rows, time, kind, ALPHA)
        yield f"predict_hazard, {kind}", limits(found), [c.hazard(time) for c in truths]
    other = ROW | {"x": 0}
    found = case.res.predict_hazard(ROW, time, alpha=ALPHA, reference=other)
    truth = case.marginal(ROW).hazard(time) / case.marginal(other).hazard(time)
    yield "predict_hazard, ratio", limits(found), truth


@measures("standardize", when=lambda design: not design.entry)  # entry selects the subjects
def standardized(case):
    def mean_survival(x):
        arms = [risk({"x": x, "z": NODES, "arm": arm}) * baseline(case.time) for arm in (0, 1)]
        return np.mean([case.design.survival(u, x) @ WEIGHTS for u in arms])

    truth = [mean_survival(0), mean_survival(1)]
    found = case.res.standardize({"x": [1]}, case.time)
    yield "standardize", limits(found), truth[1]
    found = case.res.standardize({"x": [0, 1]}, case.time, contrast="difference").loc[1]
    yield "standardize, difference", limits(found), truth[1] - truth[0]


@measures("Bootstrap.conf_int", when=slow("bootstrap"))
def bootstrap(case):
    table = case.res.bootstrap(100, case.rng, progress=False).conf_int(times=[case.time])
    truth = [*BETA.values(), case.design.theta, baseline(case.time)]
    yield "bootstrap", table.to_numpy().T, truth


def imputed_fits(case):
    """A fifth of x is lost, and imputed five times by data augmentation, which knows no truth.

    Each turn draws the parameters of a Weibull model from the normal law about their estimates
    in the completed data, and then the gamma frailties and the lost values by Gibbs sampling.
    """
    data, design, rng = case.data, case.design, case.rng
    lost, x = rng.random(len(data)) < 0.2, data.x.to_numpy().copy()
    x[lost] = rng.choice(x[~lost], lost.sum())
    g, status = data.g.to_numpy(), data.status.to_numpy()
    fits = []
    for turn in range(11):  # three to settle, and two between imputations
        res = replace(design, model={"baseline": "weibull"}).make_model(data.assign(x=x)).fit()
        beta, (theta, scale, shape) = _drawn_parameters(res, rng)
        untreated = (data.time / scale) ** shape * np.exp(data[["z", "arm"]] @ beta[1:])
        untreated, share = untreated.to_numpy(), rng.beta(1 + x.sum(), 1 + np.sum(1 - x))
        for _ in range(10):
            rate = 1 / theta + np.bincount(g, untreated * np.exp(beta[0] * x))
            hazard = untreated * rng.gamma(1 / theta + np.bincount(g, status), 1 / rate)[g]
            odds = share / (1 - share) * np.exp(beta[0] * status - hazard * np.expm1(beta[0]))
            x = np.where(lost, rng.random(len(x)) < odds / (1 + odds), x)
        if turn and turn % 2 == 0:
            fits.append(design.make_model(data.assign(x=x)).fit())
    return fits


def _drawn_parameters(res, rng):
    """Draw the coefficients, and on the log scale theta and the baseline's scale and shape."""
    beta, positive = np.split(res.params.to_numpy(), [len(BETA)])
    slope = np.append(np.ones(len(beta)), positive)
    cov = res.cov_params().to_numpy() / np.outer(slope, slope)
    drawn = rng.multivariate_normal(np.append(beta, np.log(positive)), cov)
    return drawn[: len(beta)], np.exp(drawn[len(beta) :])


@measures("PooledResults.conf_int", when=slow("pool"))
def pooled(case):
    table = fm.pool(imputed_fits(case)).conf_int()
    yield "pool", table.to_numpy().T, [*BETA.values(), case.design.theta]


@measures("plot_schoenfeld", "plot_frailty_check", when=slow("plots"))
def bands_of_plots(case):
    from matplotlib.figure import Figure

    drawn = case.res.plot_schoenfeld("x", Figure().subplots()).plot_data
    yield "plot_schoenfeld", limits(drawn), BETA["x"]
    drawn = case.res.plot_frailty_check(Figure().subplots()).plot_data
    yield "plot_frailty_check", limits(drawn), 1.0
