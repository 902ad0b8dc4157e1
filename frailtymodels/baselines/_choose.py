"""Lists the baselines, and makes one from its name or its saved state."""

from typing import Any

from frailtymodels._utils._messages import check_choice
from frailtymodels.data._checks import check_no_event_at_zero
from frailtymodels.data._survival import SurvivalData
from frailtymodels.formula._schema import Schema

from ._base import STEPS, Baseline, ParametricBaseline
from ._flexible import FLEXIBLE, SmoothedSpline
from ._forms import accelerated
from ._knots import many_knots, place_knots
from ._named import Exponential, Gompertz, LogLogistic, LogNormal, Weibull

#: The parametric baselines without knots, by name. A new one needs a line here.
BASELINES: dict[str, ParametricBaseline] = {
    baseline.name: baseline
    for baseline in (
        Exponential(),
        Weibull(),
        Gompertz(),
        LogLogistic(),
        LogNormal(),
    )
}

_MAX_CELLS = 50_000_000


def choose_baseline(name: str, knots: Any, data: SurvivalData, schema: Schema) -> Baseline:
    """Return the baseline of this name, with any knots placed, if these data can take it."""
    check_choice("baseline", name, (STEPS.name, *BASELINES, *FLEXIBLE))
    if knots is not None and name not in FLEXIBLE:
        raise ValueError(f"knots is for baseline='spline' or 'piecewise', not {name!r}.")
    if name == STEPS.name:
        return STEPS
    if data.n_strata > 1 and (data.n_strata > 500 or data.n_strata * data.n_units > _MAX_CELLS):
        raise ValueError(
            f"A parametric baseline handles up to 500 strata, and {_MAX_CELLS:,} for "
            f"strata times clusters; these data have {data.n_strata:,} strata and "
            f"{data.n_units:,} clusters. Use the nonparametric baseline."
        )
    kind = FLEXIBLE.get(name) or BASELINES[name]
    check_no_event_at_zero(data, schema.index, name, kind.allows_event_at_zero)
    if isinstance(kind, Baseline):
        return kind
    if not (isinstance(knots, str) and knots == "auto"):
        baseline = kind(place_knots(knots, data, schema.stratum_labels, kind.stepped))
    elif kind.stepped:
        raise ValueError("knots='auto' is for baseline='spline'; give the pieces' number or times.")
    else:
        baseline = SmoothedSpline(many_knots(data))
    count = len(baseline.names) * len(data.strata_with_events)
    cells = max(count * data.n_units, len(baseline.names) * len(data.time))
    if count > 2000 or cells > 2 * _MAX_CELLS:
        raise ValueError(
            f"The baseline would have {count:,} parameters, too many for these data. Use fewer "
            "knots or strata, or the nonparametric baseline."
        )
    return baseline


def baseline_from_state(state: Any) -> Baseline:
    """Return the baseline whose ``state()`` gave these plain values."""
    if isinstance(state, dict) and state.get("form") == "aft":
        return accelerated(BASELINES[state["name"]])
    if isinstance(state, dict):
        kind = SmoothedSpline if state.get("penalized") else FLEXIBLE[state["name"]]
        return kind(state["knots"])
    return STEPS if state == STEPS.name else BASELINES[state]
