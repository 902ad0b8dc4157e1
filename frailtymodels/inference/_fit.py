"""Everything known about one fit. Inference and reporting read this, not the results class."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import Floats, Ints
from ..data._schema import Schema
from ..data._survival import SurvivalData
from ..estimation._baselines import BASELINES
from ..estimation._estimate import Estimate, Parameters, RowFit
from ..estimation._estimator import Settings
from ..estimation._problem import Problem
from ..families import Family


@dataclass(frozen=True)
class Counts:
    rows: int
    events: int
    clusters: int
    smallest: int
    largest: int
    weighted: bool
    start_stop: bool
    left_truncation: bool
    strata_with_events: Ints
    last_time: float
    gap_times: bool = False
    whole_weights: bool = True

    @classmethod
    def of(cls, data: SurvivalData) -> "Counts":
        sizes = np.bincount(data.cluster)
        return cls(
            len(data.time),
            int(data.status.sum()),
            len(sizes),
            int(sizes.min()),
            int(sizes.max()),
            bool(np.any(data.weights != 1)),
            data.start is not None,
            data.left_truncation,
            data.strata_with_events,
            float(data.time.max()),
            data.like_gap_times,
            bool(np.all(data.weights % 1 == 0)),
        )


@dataclass(frozen=True)
class Replicates:
    """The bootstrap fits that succeeded, a row for each."""

    reps: int
    number: Ints
    params: Floats
    #: A step baseline: its ratio to the fitted one at the steps ``knots``. A parametric
    #: one: its working parameters, (replicates, strata, parameters).
    curves: Floats
    knots: Ints
    at_boundary: int
    failures: dict[str, int]


class Rows(NamedTuple):
    data: SurvivalData
    fitted: RowFit
    index: pd.Index
    cluster_labels: pd.Index


@dataclass(frozen=True)
class Fit:
    data: SurvivalData | None
    schema: Schema
    counts: Counts
    family: Family
    settings: Settings
    estimate: Estimate
    cov_type: str
    replicates: Replicates | None = None  # for cov_type "bootstrap"

    @property
    def parameters(self) -> Parameters:
        return self.estimate.parameters

    @property
    def names(self) -> list[str]:
        return parameter_names(self.schema, self.settings.baseline, self.counts.strata_with_events)

    @property
    def theta_is_free(self) -> bool:
        """Whether theta has a standard error."""
        return self.settings.theta is None and self.estimate.diagnostics.boundary is None

    @property
    def converged(self) -> bool:
        found = self.estimate.diagnostics
        capped = found.boundary == "strongest" and not self.family._strongest_is_law
        return not (found.failure or capped or found.runaway.any())

    def rows(self, purpose: str) -> Rows:
        schema, fitted = self.schema, self.estimate.rows
        if self.data is None or fitted is None:
            raise ValueError(f"{purpose} needs the data, which remove_data() took away.")
        return Rows(self.data, fitted, schema.index, schema.cluster_labels)

    def problem(self, purpose: str) -> Problem:
        """The fit's own equations, with its order of ties."""
        rows = self.rows(purpose)
        return Problem(rows.data, self.family, self.settings, rows.fitted.tie_position)

    def without_data(self) -> "Fit":
        schema = replace(self.schema, index=None, cluster_labels=None)
        return replace(self, data=None, schema=schema, estimate=replace(self.estimate, rows=None))


def stratum_names(schema: Schema) -> list[str]:
    labels = schema.stratum_labels
    if labels is None:
        return [""]
    return [", ".join(map(str, label)) if labels.nlevels > 1 else str(label) for label in labels]


def parameter_names(schema: Schema, baseline: str, strata_with_events: Ints) -> list[str]:
    names = [*schema.design.names, "theta"]
    if baseline in BASELINES:
        labels = stratum_names(schema)
        suffixes = [f"[{labels[s]}]" if schema.strata else "" for s in strata_with_events]
        names += [name + suffix for suffix in suffixes for name in BASELINES[baseline].names]
    return names
