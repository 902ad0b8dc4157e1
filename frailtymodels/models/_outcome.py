"""The defaults and refusals that follow from a model's response, form and weights."""

from dataclasses import replace
from typing import Any

import numpy as np

from frailtymodels._utils._messages import check_choice
from frailtymodels.baselines._base import STEPS, Baseline, ParametricBaseline
from frailtymodels.baselines._choose import choose_baseline
from frailtymodels.baselines._forms import accelerated, check_has_accelerated_form
from frailtymodels.data._response import ends
from frailtymodels.data._survival import SurvivalData
from frailtymodels.estimation.likelihood._inputs import MOST_CELLS
from frailtymodels.formula._schema import Schema


def with_baseline(
    data: SurvivalData, schema: Schema, name: str | None, knots: Any, form: str
) -> tuple[SurvivalData, Schema, Baseline]:
    """Return the model's baseline, with the rows and the schema as that leaves them."""
    check_choice("form", form, ("ph", "aft"))
    if form == "aft":
        if data.varying is not None:
            raise ValueError("tv() makes a hazard ratio change with time, so it needs form='ph'.")
        name = "weibull" if name is None else name
        check_has_accelerated_form(name)
        if data.cells is not None:
            data = replace(data, log_time_law=name)
    elif data.intervals is not None and name is None:
        name = "spline"
        note = "The baseline is a spline, which is the default for events seen only at visits."
        schema = replace(schema, notes=[*schema.notes, note])
    elif data.intervals is not None and name == STEPS.name:
        raise ValueError(
            "A nonparametric baseline needs the times of the events, not intervals. Use "
            "baseline='spline' or 'piecewise'; or, if all rows share their visits, "
            "Surv(time, status) with fit(ties='grouped')."
        )
    baseline = choose_baseline(STEPS.name if name is None else name, knots, data, schema)
    if isinstance(baseline, ParametricBaseline) and not data.has_closed_form:
        _check_parameters(data, baseline)
    if data.varying is not None and not baseline.jumps_at_events:
        data.varying.check_finite_throughout()
    return data, schema, accelerated(baseline) if form == "aft" else baseline


def _check_parameters(data: SurvivalData, baseline: ParametricBaseline) -> None:
    """Refuse a baseline with more parameters than the visits can determine, or memory can hold."""
    count, (lower, upper) = len(baseline.names), ends(data)
    if not np.any(data.status & (lower == upper)):
        visits = np.unique(np.append(lower, upper))
        if (seen := int(np.count_nonzero(visits > 0))) < count:
            raise ValueError(
                f"The rows were seen at only {seen} different time{'s' * (seen != 1)}, which "
                f"cannot determine the {count} parameters of this {baseline.name} baseline. Use "
                "fewer knots, or baseline='exponential'."
            )
        if np.all(data.status) and not np.any(lower > (0 if data.start is None else data.start)):
            raise ValueError(
                "Every row is left-censored, so nothing says how early the events came. Check the "
                "order of the ends, and the status."
            )
    inputs = data.n_units + (3 * len(lower) if data.effects_on_log_time else np.sum(lower < upper))
    if inputs * (count * len(data.strata_with_events) + data.exog.shape[1]) > MOST_CELLS:
        raise ValueError(
            f"The model has too many parameters for {len(lower):,} rows of this kind. Use fewer "
            "covariates, knots or strata."
        )


def default_cov_type(data: SurvivalData, cov_type: str | None, reml: bool) -> str | None:
    """Return the covariance that was asked for, or the sandwich if the rows have weights."""
    if cov_type is not None or data.row_weights is None:
        return cov_type
    if reml:
        raise ValueError(
            "reml=True has the model's own errors, but row_weights need the sandwich. Leave reml "
            "out; or, if the weights count repeated rows, say so with cov_type='oim'."
        )
    data.require_blocks(
        "The sandwich, which is the default with row_weights,",
        "If the weights count repeated rows, use cov_type='oim'.",
    )
    return "sandwich"
