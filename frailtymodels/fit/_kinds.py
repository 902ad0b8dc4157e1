"""One kind of event's part of a joint fit, and the doubts that only a joint fit can raise."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from frailtymodels._utils._messages import DataWarning, FrailtyWarning
from frailtymodels._utils._types import Floats
from frailtymodels.data._penalties import on_kept_columns
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Caution
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.formula._schema import Schema
from frailtymodels.formula.joint._schema import JointSchema, Kind

from ._fit import Fit

_LARGE_POWER = 8.0


def joint_schema(fit: Fit) -> JointSchema:
    """Return the schema of a fit that the caller knows to be a joint one."""
    assert isinstance(fit.schema, JointSchema)
    return fit.schema


def kind_schema(schema: JointSchema, kind: Kind) -> Schema:
    """Return a kind's own schema, with its rows' labels and columns, and the common groups."""
    own = {name: column for name, column in schema.kept.items() if name.startswith(kind.prefix)}
    return replace(
        kind.schema,
        index=None if schema.index is None else schema.index[kind.rows],
        cluster_labels=schema.cluster_labels,
        effects=schema.effects,
        kept={name.removeprefix(kind.prefix): column for name, column in own.items()},
    )


def kind_data(data: SurvivalData, kind: Kind) -> SurvivalData:
    """Return a kind's rows, columns and strata. Clusters and units keep their numbers."""
    rows = kind.rows
    assert data.cells is not None
    return replace(
        data,
        start=data.start[rows] if kind.has_start and data.start is not None else None,
        time=data.time[rows],
        status=data.status[rows],
        exog=data.exog[rows, kind.columns],
        varying=kind.schema.design.varying,
        offset=data.offset[rows],
        cluster=data.cluster[rows],
        stratum=data.stratum[rows] - kind.strata.start,
        n_strata=kind.strata.stop - kind.strata.start,
        cells=replace(data.cells, of_row=data.cells.of_row[rows]),
    )


@dataclass(frozen=True, kw_only=True)
class _KindFit(Fit):
    """One kind's part of the fit ``whole``, in which it has these ``columns``."""

    whole: Fit
    columns: slice

    def profiles(self, alpha: float) -> Floats:
        return self.whole.profiles(alpha)[self.columns]


def kind_fit(fit: Fit, kind: Kind) -> Fit:
    """Return a kind's rows, coefficients and their covariance, in the form of a fit.

    It serves what needs no more: contrasts, tables and counts. Anything that needs the baseline
    or the frailty must start from the joint fit, since the other kinds inform those.
    """
    fitted, estimate, own = fit.parameters, fit.estimate, kind.columns
    kept = np.r_[own, len(fitted.coefficients) : fitted.leading]
    parameters = replace(
        fitted,
        coefficients=fitted.coefficients[own],
        baseline=np.empty(0),
        center=fitted.center[kind.strata, own],
        offset_center=fitted.offset_center[kind.strata],
    )
    counts = replace(
        fit.counts,
        rows=kind.rows.stop - kind.rows.start,
        events=kind.events,
        start_stop=kind.has_start,
        strata_with_events=np.empty(0, int),
    )
    if (few := estimate.small_sample) is not None:  # its columns are coefficients, then strata
        columns = np.r_[own, np.r_[kind.strata] + len(fitted.coefficients)]
        block = (..., columns[:, None], columns)
        few = replace(few, cov=few.cov[block], slopes=few.slopes[block])
    estimate = replace(
        estimate,
        small_sample=few,
        parameters=parameters,
        cov=estimate.cov[np.ix_(kept, kept)],
        diagnostics=replace(estimate.diagnostics, runaway=estimate.diagnostics.runaway[own]),
    )
    is_own = np.zeros(len(fitted.coefficients), bool)
    is_own[own] = True
    penalties = [
        each for each in on_kept_columns(fit.settings.penalties, is_own) if not each.on_baseline
    ]
    names = {each.term: each.term.removeprefix(kind.prefix) for each in penalties}
    estimate = replace(
        estimate,
        edf={name: estimate.edf[term] for term, name in names.items()},
        information={name: estimate.information[term] for term, name in names.items()},
    )
    renamed = tuple(replace(each, term=names[each.term]) for each in penalties)
    parts = {each.name: getattr(fit, each.name) for each in fields(Fit)}
    return replace(
        _KindFit(**parts, whole=fit, columns=own),
        settings=replace(fit.settings, penalties=renamed),
        data=None if fit.data is None else kind_data(fit.data, kind),
        schema=kind_schema(joint_schema(fit), kind),
        counts=counts,
        estimate=estimate,
        replicates=None,
    )


def joint_cautions(fit: Fit) -> Iterator[Caution]:
    """Yield the doubts about a joint fit's frailty, beyond those that any fit can raise."""
    dependence, theta = fit.dependence, np.ravel(fit.parameters.theta)
    if fit.settings.theta is None and fit.rows("The checks").data.cluster_events.max() <= 1:
        yield (
            "No cluster has more than one event, so the data say nothing about dependence: the "
            "frailty rests on the proportional-hazards assumption alone. Name a wider cluster, "
            "such as the centre, or fit with theta=0.",
            DataWarning,
        )
    if not isinstance(dependence, PoweredFrailty) or not fit.converged:
        return
    for kind, power in zip(dependence.kinds, dependence.all_powers(theta), strict=True):
        if dependence.name == "gamma" and power * theta[0] <= -1:
            yield (
                f"The power of {kind!r} is {power:.3g}, so negative that its multiplier has an "
                "infinite mean under this gamma frailty. Compare with frailty='lognormal'.",
                FrailtyWarning,
            )
    if np.abs(theta[1:]).max(initial=0) > _LARGE_POWER:
        yield (
            f"A power is very large, which means that {dependence.kinds[0]!r} has next to no "
            "frailty beside another kind. The Wald intervals of theta and the powers are then "
            "unreliable. Put the kind with the most frailty first in the formulas.",
            FrailtyWarning,
        )
