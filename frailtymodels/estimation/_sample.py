"""The rows in the form that every estimator works on, and the parts of them that a pilot fits.

``Spells`` lists the time at risk, ``Scaling`` maps the coefficients, and ``Sample`` joins the
two. For a row with covariates z, and with the centres of its stratum, the linear predictor is

    (z - center) @ (origin + basis @ working) + offset - offset_center.

``Sample.exog`` is what multiplies ``working`` there, and ``Sample.offset`` is the rest.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._threads import cached, in_chunks, run_concurrently
from frailtymodels._utils._types import Bools, Floats, Ints
from frailtymodels.data._survival import SurvivalData

#: Linear predictors are cut off only where a sum of risk scores would overflow.
MAX_LINEAR = 690.0


class Scaling(NamedTuple):
    """The map from the working coefficients to the user's.

    Coefficients are ``origin + basis @ working``, and act on covariates less ``center``.
    """

    center: Floats  # (strata, coefficients)
    offset_center: Floats  # (strata,)
    basis: Floats  # (coefficients, free directions)
    origin: Floats  # (coefficients,): their values when the working ones are 0

    def coefficients(self, working: Floats) -> Floats:
        return self.origin + self.basis @ working

    def working(self, coefficients: Floats) -> Floats:
        return np.linalg.lstsq(self.basis, coefficients - self.origin, rcond=1e-300)[0]


def standard_scaling(data: SurvivalData, centred: bool = True) -> Scaling:
    """Return the scaling that centres each covariate by stratum and gives it spread 1."""
    weight = data.weights.take(data.cluster)
    if data.n_strata == 1:
        share = weight / weight.sum()
        center, offset_center = (share @ data.exog)[None], (share @ data.offset)[None]
    else:
        share = weight / np.bincount(data.stratum, weight)[data.stratum]
        center = group_sum(data.stratum, data.n_strata, data.exog, share)
        offset_center = group_sum(data.stratum, data.n_strata, data.offset, share)

    def squares(rows: slice) -> Floats:
        deviation = data.exog[rows] - center.take(data.stratum[rows], axis=0)
        return np.ones(len(deviation)) @ np.square(deviation, out=deviation)

    spread = np.sqrt(sum(in_chunks(squares, len(weight))) / len(weight))
    return Scaling(
        center * centred, offset_center * centred, np.diag(1 / spread), np.zeros(len(spread))
    )


def thinned(data: SurvivalData) -> SurvivalData | None:
    """Return every sixteenth cluster, or None unless those are plenty for a pilot.

    With several normal effects it is every sixteenth level of the finest term. Each stratum
    must keep 100 events for each coefficient, and 100 more.
    """
    if data.n_units < (8000 if data.cells else 4000):
        return None
    rows = data.cells.thinned() if data.cells else np.flatnonzero(data.cluster & 15 == 0)
    if rows is None:
        return None
    events = np.bincount(data.stratum[rows], data.status[rows], data.n_strata)
    exog = data.exog[rows]
    if events.min() < 100 * (exog.shape[1] + 1):
        return None
    _, first, stratum = np.unique(data.stratum[rows], return_index=True, return_inverse=True)
    if not (exog != exog[first[stratum]]).any(axis=0).all():  # a column is constant in all strata
        return None
    start = None if data.start is None else data.start[rows]
    columns = data.time[rows], data.status[rows], exog, data.offset[rows]
    response = data.response_of_rows(rows)
    if data.cells:
        one_block = np.zeros(len(rows), np.intc), data.stratum[rows], np.ones(1), data.n_strata
        return SurvivalData(
            start, *columns, *one_block, False, data.cells.of_rows(rows), **response
        )
    groups = data.cluster[rows] // 16, data.stratum[rows], data.weights[::16]
    return SurvivalData(start, *columns, *groups, data.n_strata, data.left_truncation, **response)


def thinned_within(data: SurvivalData) -> SurvivalData | None:
    """Return about every tenth row, or None unless the clusters can spare the rest.

    This gives a pilot where the clusters are large, but too few for ``thinned``.
    """
    events, p = np.count_nonzero(data.status), data.exog.shape[1]
    if events < max(2500, 500 * (p + 1), 25 * data.n_clusters) or data.n_strata > 1:
        return None
    # Multiples of the golden ratio fall in step with no order that the rows may have.
    rows = np.flatnonzero(np.arange(len(data.time)) * 0.6180339887498949 % 1 < 0.1)
    exog, (kept, cluster) = data.exog[rows], np.unique(data.cluster[rows], return_inverse=True)
    if np.count_nonzero(data.status[rows]) < 100 or not (exog != exog[0]).any(axis=0).all():
        return None
    columns = data.time[rows], data.status[rows], exog, data.offset[rows]
    groups = cluster.astype(np.intc), data.stratum[rows], data.weights[kept]
    return SurvivalData(None, *columns, *groups, 1, False)


class Spells(NamedTuple):
    """Stretches of time at risk.

    Under left truncation a cluster's likelihood is phi(N, H at exit) / phi(0, H at entry).
    The divisor is a second unit with no events and the opposite weight, whose spells run
    from 0 to entry. Otherwise spells are rows, and units are clusters.
    """

    row: Ints
    unit: Ints
    start: Floats | None
    time: Floats
    status: Bools

    @classmethod
    def of(cls, data: SurvivalData) -> "Spells":
        """Return a spell for each row, and under left truncation one for each wait to enter."""
        row = np.arange(len(data.time))
        if data.start is None or not data.left_truncation:
            return cls(row, data.unit, data.start, data.time, data.status)
        late = np.flatnonzero(data.start > 0)
        return cls(
            np.append(row, late),
            np.append(data.cluster, data.cluster[late] + data.n_clusters),
            None,
            np.append(data.time, data.start[late]),
            np.append(data.status, np.zeros(len(late), bool)),
        )

    def take(self, which: Ints) -> "Spells":
        """Return these spells, in this order."""
        return Spells(*run_concurrently(*(partial(_taken, column, which) for column in self)))


def _taken(column: Any, which: Ints) -> Any:
    return None if column is None else column.take(which)


@dataclass(frozen=True)
class Sample:
    """Spells with their covariates on the working scale. "Row" means spell from here on."""

    row: Ints  # in the data
    unit: Ints
    status: Bools
    stratum: Ints
    exog: Floats  # (rows, working coefficients)
    offset: Floats
    unit_events: Ints  # (units,)
    cluster_weight: Floats  # (clusters,)
    max_linear: float = MAX_LINEAR
    unit_cluster: Ints | None = None  # if the units are the cells of several normal effects
    #: (rows,) the user's row weights, under a step baseline. Their logs are part of ``offset``, so
    #: that every risk score holds them, and only the events need them again.
    case_weight: Floats | None = None

    @classmethod
    def of(cls, data: SurvivalData, spells: Spells, scaling: Scaling) -> "Sample":
        """Gather the covariates and offsets of these spells, centred and scaled."""
        count = len(spells.row)
        stratum, offset = np.empty(count, data.stratum.dtype), np.empty(count)
        exog = np.empty((count, scaling.basis.shape[1]))
        with_offset = data.offset.any()

        def fill(part: slice) -> None:
            row = spells.row[part]
            stratum[part] = data.stratum.take(row) if data.n_strata > 1 else 0
            centred = data.exog.take(row, axis=0)
            centred -= scaling.center.take(stratum[part], axis=0)
            np.matmul(centred, scaling.basis, out=exog[part])
            offset[part] = centred @ scaling.origin
            if with_offset:
                offset[part] += data.offset.take(row) - scaling.offset_center.take(stratum[part])

        in_chunks(fill, count)
        unit, events = spells.unit.astype(np.intc, copy=False), data.unit_events
        return cls(
            row=spells.row,
            unit=unit,
            status=spells.status,
            stratum=stratum,
            exog=exog,
            offset=offset,
            unit_events=events,
            cluster_weight=data.weights,
            unit_cluster=data.cells.cluster if data.cells else None,
        )

    def with_case_weights(self, by_row: Floats | None) -> "Sample":
        """Return a copy whose rows have these weights, which are in the data's order."""
        if by_row is None:
            return self
        own = by_row.take(self.row)
        return replace(self, case_weight=own, offset=self.offset + np.log(own))

    @cached
    def event_count(self) -> Floats:
        """The number of events for which each row stands within its unit."""
        return self.status if self.case_weight is None else self.status * self.case_weight

    def reweighted(self, factor: Floats) -> "Sample":
        """Return a copy with each cluster's weight multiplied by its factor."""
        return replace(self, cluster_weight=self.cluster_weight * factor)

    @cached
    def weight(self) -> Floats:
        """The weight of each unit, which is negative for the divisors of left truncation."""
        weight = self.cluster_weight
        if self.unit_cluster is not None:
            return weight[self.unit_cluster]
        return weight if len(weight) == len(self.unit_events) else np.append(weight, -weight)

    @cached
    def row_weight(self) -> Floats:
        """The weight of each row's unit."""
        return self.weight.take(self.unit)

    @cached
    def event_weight(self) -> Floats:
        """The weight of each row that ends in an event, and 0 for the others."""
        return self.row_weight * self.event_count

    @property
    def mean_weight(self) -> float:
        """The mean weight of an event."""
        return float(self.event_weight.sum() / np.count_nonzero(self.status))

    @cached
    def observed(self) -> Floats:
        """Each unit's sum of the covariates over its events."""
        return self.by_unit(self.exog, self.event_count)

    def linear(self, beta: Floats, rows: slice = slice(None)) -> Floats:
        """Return the linear predictor of these rows, cut off at plus or minus ``max_linear``."""
        out = self.exog[rows] @ beta
        out += self.offset[rows]
        return np.minimum(np.maximum(out, -self.max_linear, out=out), self.max_linear, out=out)

    def flattened(self, linear: Floats) -> "Sample":
        """Zero the covariates of rows where ``linear`` is cut off, as its derivative is 0."""
        cut = np.abs(linear) == self.max_linear
        return replace(self, exog=self.exog * ~cut[:, None]) if cut.any() else self

    def by_unit(self, values: Floats, scale: Floats | None = None) -> Floats:
        """Sum ``scale * values`` over the rows of each unit."""
        return group_sum(self.unit, len(self.unit_events), values, scale)

    def weighted_by_cluster(self, values: Floats) -> Floats:
        """Weight the units' values, (units, columns), and sum them within each cluster."""
        shares = self.weight[:, None] * values
        clusters = len(self.cluster_weight)
        if self.unit_cluster is not None:
            return group_sum(self.unit_cluster, clusters, shares)
        # Under left truncation the second half of the units are the clusters' divisors.
        return shares if clusters == len(shares) else shares[:clusters] + shares[clusters:]
