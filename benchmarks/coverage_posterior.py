"""Adds a posterior's credible intervals to the grid of coverage.py.

Sampling is slow beside a fit, so only a design that lists "posterior" among its slow measures has
them. benchmarks/posterior_calibration.py is the sharper check of the sampler itself.
"""

import numpy as np
from coverage_designs import BETA, DESIGNS, Design
from coverage_intervals import ALPHA, ROW, SAME_AS, limits, measures, slow

DESIGNS.append(
    Design("Posterior, 20 of 10", 20, 10, model={"baseline": "weibull"}, slow=("posterior",))
)

#: These take the same quantiles of the draws, of another quantity.
_OF_PARAMETERS = "hazard_ratios", "time_ratios", "summary", "summary_frame", "report"
_PREDICTED = "cumhaz", "quantile", "rmst", "events", "incidence", "states", "hazard"
_OF_CURVES = "standardize", "plot_observed", *(f"predict_{name}" for name in _PREDICTED)
SAME_AS |= {f"Posterior.{name}": "Posterior.conf_int" for name in _OF_PARAMETERS}
SAME_AS |= {f"Posterior.{name}": "Posterior.predict_survival" for name in _OF_CURVES}
SAME_AS["Posterior.random_effects"] = "Posterior.frailties"


@measures(
    "Posterior.conf_int",
    "Posterior.predict_survival",
    "Posterior.frailties",
    when=slow("posterior"),
)
def credible_intervals(case):
    model = case.design.make_model(case.data)
    posterior = model.sample(500, 1, rng=case.rng, tune=100, progress=False)
    table = posterior.conf_int(ALPHA)
    yield "posterior, coefficient between clusters", table.loc["arm"], BETA["arm"]
    yield "posterior, theta", table.loc["theta"], case.design.theta
    band = posterior.predict_survival(ROW, [case.time], alpha=ALPHA)
    yield "posterior, survival", limits(band), case.marginal(ROW).survival(case.time)
    own, truth = posterior.frailties(draws=100), case.data.groupby("g").intercept.first()
    yield "posterior, frailties", limits(own), np.exp(truth[own.index])
