"""Predicted risks beside what happened, and the tables of their scores.

Nothing here knows which model made the predictions. A score's variance is that of the sum of the
rows' influences over k independent clusters, times k / (k - 1), and its interval uses Student's t
with k - 1 degrees of freedom. The predictions are taken as given.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from frailtymodels._utils._messages import check_count, listing
from frailtymodels._utils._sorting import dense_rank
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.data._values import as_query_times
from frailtymodels.fit._groups import Sampling
from frailtymodels.uncertainty._delta import COLUMNS
from frailtymodels.uncertainty._intervals import critical_value

from ._censoring import EVENT
from ._metrics import METRICS, Horizon, Score, SortedRows


@dataclass(frozen=True)
class Subjects:
    """The scored rows, each a subject followed from time 0. Arrays are (rows,)."""

    index: pd.Index
    time: Floats
    outcome: Ints  # EVENT, COMPETING or CENSORED
    weight: Floats
    groups: list[Ints]  # each row's code in each sampled grouping
    cluster: Ints  # the grouping that is reported by cluster
    cluster_labels: pd.Index
    counted: bool = False  # whether a weight stands for so many copies of a cluster

    @classmethod
    def unweighted(
        cls, index: pd.Index, time: Floats, outcome: Ints, groupings: list[tuple[Ints, pd.Index]]
    ) -> "Subjects":
        """Make subjects from each grouping's codes and labels. With none they are independent."""
        groupings = groupings or [(np.arange(len(index)), index)]
        coarsest, labels = min(groupings, key=lambda pair: len(pair[1]))
        groups = [codes for codes, _ in groupings]
        return cls(index, time, outcome, np.ones(len(index)), groups, coarsest, labels)

    def take(self, rows: Ints) -> "Subjects":
        """Return the subjects at these positions."""
        return replace(
            self,
            index=self.index[rows],
            time=self.time[rows],
            outcome=self.outcome[rows],
            weight=self.weight[rows],
            groups=[dense_rank(code[rows].astype(np.int64)) for code in self.groups],
            cluster=self.cluster[rows],
        )


@dataclass(frozen=True)
class Scored:
    """Subjects with their predicted risks of the event, (times, rows), and how those were made."""

    subjects: Subjects
    times: Floats
    risk: Floats
    time_name: str
    notes: list[str] = field(default_factory=list)
    # Cross-validation has two more arrays like `risk`, which _across_folds.py explains.
    aligned: Floats | None = None
    null: Floats | None = None

    def take(self, rows: Ints) -> "Scored":
        """Return the subjects at these positions, with their risks."""
        aligned, null = (None if v is None else v[:, rows] for v in (self.aligned, self.null))
        subjects, risk = self.subjects.take(rows), self.risk[:, rows]
        return replace(self, subjects=subjects, risk=risk, aligned=aligned, null=null)

    def risks_at(self, k: int) -> list[Floats | None]:
        """Return the plain, aligned and null risks at time number ``k``."""
        return [None if v is None else v[k] for v in (self.risk, self.aligned, self.null)]


def checked_times(times: Any, subjects: Subjects) -> Floats:
    """Return the sorted horizons, by default the quartiles of the event times, or refuse them."""
    events, last = subjects.time[subjects.outcome == EVENT], subjects.time.max()
    if not np.any(events < last):
        raise ValueError("The scored rows have no event before their follow-up ends.")
    if times is None:
        return np.unique(np.quantile(events[events < last], [0.25, 0.5, 0.75], method="lower"))
    times = np.unique(as_query_times(times))
    if not len(times):
        raise ValueError("times must hold at least one time.")
    if np.any(late := times * (1 + TIME_NOISE) >= last):
        raise ValueError(
            f"times has {listing(times[late])}, but the follow-up of the scored data ends at "
            f"{last:g}. A score needs rows that are followed beyond its time; choose earlier ones."
        )
    if np.any(early := times * (1 + TIME_NOISE) < events.min()):
        raise ValueError(
            f"times has {listing(times[early])}, but the first event in the scored data is at "
            f"{events.min():g}. Choose later times."
        )
    return times


class Scorer:
    """The scores of any predictions for one set of subjects, and their standard errors."""

    def __init__(self, subjects: Subjects) -> None:
        self._rows = rows = SortedRows(subjects.time, subjects.outcome, subjects.weight)
        self._sampling = Sampling.of(subjects.groups)
        self._cell = self._sampling.cell[rows.order].astype(np.intp)
        self._scale = 1 / np.sqrt(subjects.weight[rows.order]) if subjects.counted else None
        self.n_clusters = self._sampling.fewest

    def at(self, time: float, risk: Any, *more: Floats | None) -> Horizon | None:
        """Return the scores of risks in the subjects' order; None if no one is followed so long."""
        time *= 1 + TIME_NOISE
        if time >= self._rows.time[-1]:
            return None
        order = self._rows.order
        others = (None if each is None else each.take(order) for each in more)
        return Horizon(self._rows, time, risk.take(order), *others)

    def error(self, influence: Floats) -> float:
        """Return the standard error of a score on which the rows have this influence."""
        if self.n_clusters < 2:
            return np.nan
        influence = influence if self._scale is None else influence * self._scale
        variance = self._sampling.variance(np.bincount(self._cell, influence))
        return float(np.sqrt(variance * self.n_clusters / (self.n_clusters - 1)))

    def summary(self, score: Score, scale: str, alpha: float) -> list[float]:
        """Return a score's estimate, error and limits, which are symmetric on the ``scale``."""
        value, se = np.float64(score.value), self.error(score.influence)
        reach = critical_value(alpha, max(self.n_clusters - 1, 1)) * se * np.array([-1, 1])
        with np.errstate(all="ignore"):
            if scale == "logit":
                limits = special.expit(special.logit(value) + reach / (value * (1 - value)))
            elif scale == "log":
                limits = value * np.exp(reach / value)
            elif scale == "below one":
                limits = 1 - (1 - value) * np.exp(-reach / (1 - value))
            else:
                limits = value + reach
        return [value, se, *limits]


_SCALES = dict(zip(METRICS, ["logit", "below one", "logit", "logit", "log", "plain"], strict=True))


def _by_metric(values: Floats, times: Floats, columns: list[str]) -> pd.DataFrame:
    """Label an array of (metrics, times, columns)."""
    index = pd.MultiIndex.from_product([METRICS, times], names=["metric", "time"])
    return pd.DataFrame(values.reshape(len(index), -1), index, columns)


def score_table(scored: Scored, alpha: float) -> pd.DataFrame:
    """Tabulate every score at every time, with its error and interval."""
    scorer = Scorer(scored.subjects)
    values = np.full((len(METRICS), len(scored.times), len(COLUMNS)), np.nan)
    for k, time in enumerate(scored.times):
        if horizon := scorer.at(time, *scored.risks_at(k)):
            values[:, k] = [
                scorer.summary(getattr(horizon, name)(), _SCALES[name], alpha) for name in METRICS
            ]
    return _by_metric(values, scored.times, COLUMNS)


def difference_table(first: Scored, second: Scored, alpha: float) -> pd.DataFrame:
    """Tabulate the first predictions' scores less the second's, for the same subjects."""
    a, b = first.subjects, second.subjects
    if not all(map(np.array_equal, (a.time, a.outcome, a.weight), (b.time, b.outcome, b.weight))):
        raise ValueError(
            f"The two were scored on different rows, outcomes or weights ({len(a.time):,} and "
            f"{len(b.time):,} rows). Score both on one frame, with no value missing for either."
        )
    if not np.array_equal(first.times, second.times):
        raise ValueError("The two were scored at different times. Give both the same times.")
    # The errors allow for whatever clusters either model knows of.
    scorer = Scorer(replace(a, groups=a.groups + b.groups))
    values = np.empty((len(METRICS), len(first.times), len(COLUMNS)))
    for k, time in enumerate(first.times):
        horizons = [scorer.at(time, *each.risks_at(k)) for each in (first, second)]
        for m, name in enumerate(METRICS):
            own, other = (getattr(horizon, name)() for horizon in horizons)
            gap = Score(own.value - other.value, own.influence - other.influence)
            values[m, k] = scorer.summary(gap, "plain", alpha)
    table = _by_metric(values, first.times, COLUMNS)
    t = table["estimate"] / table["se"].where(table["se"] > 0)
    return table.assign(pvalue=2 * special.stdtr(max(scorer.n_clusters - 1, 1), -np.abs(t)))


def _members(code: Ints) -> Iterator[Ints]:
    """Yield the rows of each code that occurs, in order."""
    order = np.argsort(code, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(code[order])) + 1))


def cluster_table(scored: Scored, alpha: float, min_rows: int) -> tuple[pd.DataFrame, int]:
    """Score each cluster by itself, and count those that are left out as too small."""
    check_count("min_rows", min_rows, least=2)
    subjects, sizes = scored.subjects, np.bincount(scored.subjects.cluster)
    if sizes.max() < min_rows:
        raise ValueError(
            f"No cluster has min_rows={min_rows} rows to be scored on; the largest has "
            f"{sizes.max()}. Pass a column of larger groups as validate(data, cluster=...)."
        )
    large = np.flatnonzero(sizes[subjects.cluster] >= min_rows)
    tables = []
    for members in _members(subjects.cluster[large]):
        own = scored.take(large[members])
        # Within a cluster the units are any smaller groups, or else the rows.
        groups = [code for code in own.subjects.groups if code.any()] or [np.arange(len(members))]
        alone = replace(own.subjects, groups=groups, counted=False)
        # Its index is the gain over its own observed risk, in cross-validation too.
        table = score_table(replace(own, subjects=alone, null=None), alpha)
        events = np.sort(alone.time[alone.outcome == EVENT])
        so_far = events.searchsorted(table.index.get_level_values("time"), "right")
        tables.append(table.assign(rows=len(members), events=so_far))
    labels = subjects.cluster_labels[np.flatnonzero(sizes >= min_rows)]
    table = pd.concat(tables, keys=labels, names=[name or "cluster" for name in labels.names])
    return table, int(np.count_nonzero((sizes > 0) & (sizes < min_rows)))


def calibration_table(scored: Scored, k: int, bins: int, alpha: float) -> pd.DataFrame:
    """Group the subjects by their risk at time number ``k``, and find each group's observed one."""
    check_count("bins", bins)
    risk, distinct = scored.risk[k], np.unique(scored.risk[k])
    cuts = distinct if len(distinct) <= bins else np.quantile(risk, np.arange(1, bins) / bins)
    rows = []
    for members in _members(np.searchsorted(cuts, risk)):
        subjects = scored.subjects.take(members)
        scorer, found = Scorer(subjects), [np.nan] * 4
        if horizon := scorer.at(scored.times[k], risk[members]):
            found = scorer.summary(horizon.observed, "logit", alpha)
        elif np.all(subjects.outcome[subjects.time == subjects.time.max()] <= EVENT):
            found[0] = _final_share(subjects)
        rows.append([len(members), np.average(risk[members], weights=subjects.weight), *found])
    return pd.DataFrame(rows, columns=["rows", "predicted", "observed", "se", "lower", "upper"])


def _final_share(subjects: Subjects) -> float:
    """Return the share with the event, in a group whose last members all had some event."""
    rows = SortedRows(subjects.time, subjects.outcome, subjects.weight)
    return float((rows.weight * rows.censoring.inverse) @ (rows.outcome == EVENT))


def null_brier(scored: Scored) -> Floats:
    """Return the Brier score, at each time, of predicting the observed risk for everyone."""
    scorer = Scorer(scored.subjects)
    horizons = (scorer.at(time, *scored.risks_at(k)) for k, time in enumerate(scored.times))
    return np.array([each.null_brier().value if each else np.nan for each in horizons])
