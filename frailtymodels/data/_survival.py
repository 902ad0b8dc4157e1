"""The data as estimators see them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._types import Bools, Floats, Ints

from ._cells import Cells
from ._varying import Varying

#: Times closer than this, relative to their size, are one time.
TIME_NOISE = 1e-11


@dataclass(frozen=True)
class SurvivalData:
    """Checked rows, in the user's order. Clusters and strata are codes from 0."""

    start: Floats | None  # (rows,) when the row comes under observation; None if all do at 0
    time: Floats  # (rows,) when it ends
    status: Bools  # (rows,) whether it ends in an event
    exog: Floats  # (rows, coefficients)
    offset: Floats  # (rows,)
    cluster: Ints  # (rows,)
    stratum: Ints  # (rows,)
    weights: Floats  # (clusters,)
    n_strata: int
    left_truncation: bool  # whether the rows were sampled only because they survived to start
    cells: Cells | None = None  # for several normal effects; clusters are then independent blocks
    #: (2, rows), if some events are only known to lie in (lower, upper]; other rows have their time
    #: twice. Such an event's ``time`` is a stand-in: the midpoint, or on a grid the upper end.
    intervals: Floats | None = None
    row_weights: Floats | None = None  # (rows,) the power of each row's likelihood, given frailty
    log_time_law: str | None = None  # the baseline's name, if the cells' effects add to log time
    varying: Varying | None = None  # the coefficients' functions of time, if any effect changes

    @property
    def exog_at_exit(self) -> Floats:
        """What the coefficients multiply when each row ends, (rows, coefficients)."""
        return self.exog if self.varying is None else self.exog * self.varying.finite_at(self.time)

    def of_columns(self, kept: Any) -> "SurvivalData":
        """Return the same rows with some of the covariates."""
        varying = self.varying and self.varying.of_columns(kept)
        return replace(self, exog=np.ascontiguousarray(self.exog[:, kept]), varying=varying)

    @property
    def effects_on_log_time(self) -> bool:
        """Whether the random effects are added to log time, and do not multiply the hazard."""
        return self.cells is not None and self.log_time_law is not None

    @property
    def has_closed_form(self) -> bool:
        """Whether a unit's data reduce to a whole number of events and a cumulative hazard."""
        return self.intervals is None and self.row_weights is None and not self.effects_on_log_time

    @property
    def total_weights(self) -> Floats:
        """Each row's weight in a description of the rows: its cluster's, times its own."""
        weight = self.weights[self.cluster]
        return weight if self.row_weights is None else weight * self.row_weights

    @property
    def at_risk_until(self) -> Floats:
        """The last time at which each row counts as at risk: for an interval, its lower end."""
        if self.intervals is None:
            return self.time
        return np.where(self.time == self.intervals[1], self.time, self.intervals[0])

    @property
    def seen_at(self) -> Floats:
        """The time at which each row's outcome became known: for an interval, its upper end."""
        return self.time if self.intervals is None else self.intervals[1]

    def response_of_rows(self, rows: Ints | Bools) -> dict[str, Any]:
        """Return, for some of the rows, the fields that go beyond right-censored times."""
        return {
            "intervals": None if self.intervals is None else self.intervals[:, rows],
            "row_weights": None if self.row_weights is None else self.row_weights[rows],
            "log_time_law": self.log_time_law,
            "varying": self.varying,
        }

    @property
    def n_clusters(self) -> int:
        return len(self.weights)

    @property
    def cluster_events(self) -> Ints:
        """The number of events in each cluster."""
        return np.bincount(self.cluster.compress(self.status), minlength=self.n_clusters)

    @property
    def unit(self) -> Ints:
        """Each row's unit: the rows that share one frailty, a cluster or else a cell."""
        return self.cluster if self.cells is None else self.cells.of_row

    @property
    def n_units(self) -> int:
        return self.n_clusters if self.cells is None else len(self.cells.cluster)

    def require_blocks(self, purpose: str, advice: str) -> None:
        """Refuse ``purpose``, with the advice, unless there are independent blocks."""
        if self.n_clusters < 2:
            raise ValueError(
                f"{purpose} needs independent blocks of rows, but crossed or related effects link "
                f"all of these. {advice}"
            )

    @cached_property
    def unit_events(self) -> Ints:
        """The number of events in each unit.

        Under left truncation a unit's likelihood is divided by its chance of surviving to entry.
        Those divisors follow as further units with no events, so the array is twice as long.
        """
        units = self.n_units * (1 + self.left_truncation)
        return np.bincount(self.unit.compress(self.status), minlength=units).astype(np.intc)

    @property
    def strata_with_events(self) -> Ints:
        """The codes of the strata that have at least one event."""
        if self.n_strata == 1:
            return np.arange(int(self.status.any()))
        return np.flatnonzero(np.bincount(self.stratum[self.status], minlength=self.n_strata))

    @cached_property
    def like_gap_times(self) -> bool:
        """Whether clusters look like subjects whose rows recur until one is censored."""
        sizes = np.bincount(self.cluster)
        if self.start is not None or self.cells is not None or sizes.min() == sizes.max():
            return False
        if self.intervals is not None:
            return False
        censored = sizes - self.cluster_events
        return bool(censored.max() == 1 and censored.mean() > 0.5)

    def centred_in_strata(self, columns: Floats) -> Floats:
        """Return (rows, k) columns less their unweighted means in each stratum."""
        sizes = np.bincount(self.stratum) if self.n_strata > 1 else np.array([len(columns)])
        means = group_sum(self.stratum, self.n_strata, columns) / sizes[:, None]
        each = means.take(self.stratum, axis=0)
        return np.subtract(columns, each, out=each)
