"""From a baseline's name, or its saved state, to the baseline. None is the step function."""

from typing import Any

from .._messages import check_choice
from ..data._checks import check_no_event_at_zero
from ..data._survival import SurvivalData
from ._baselines import BASELINES, Baseline

NONPARAMETRIC = "nonparametric"
_MAX_CELLS = 50_000_000


def choose_baseline(name: str, data: SurvivalData, index: Any) -> Baseline | None:
    check_choice("baseline", name, (NONPARAMETRIC, *BASELINES))
    if name == NONPARAMETRIC:
        return None
    if data.n_strata > 1 and (data.n_strata > 500 or data.n_strata * data.n_units > _MAX_CELLS):
        raise ValueError(
            f"A parametric baseline handles up to 500 strata, and {_MAX_CELLS:,} for "
            f"strata times clusters; these data have {data.n_strata:,} strata and "
            f"{data.n_units:,} clusters. Use the nonparametric baseline."
        )
    check_no_event_at_zero(data, index, name, BASELINES[name].allows_event_at_zero)
    return BASELINES[name]


def baseline_state(baseline: Baseline | None) -> Any:
    return NONPARAMETRIC if baseline is None else baseline.state()


def baseline_from_state(state: Any) -> Baseline | None:
    return None if state == NONPARAMETRIC else BASELINES[state]
