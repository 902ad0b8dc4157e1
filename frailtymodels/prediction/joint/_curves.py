"""The curves of new rows under a joint model, with their standard errors.

A row's curve is f = E[v(m)], where v is the curve given the kinds' multipliers m, and the mean is
over their law given the row's history (N, H). The delta method needs

    the slopes of v in the baselines, from the backward pass of csrc/states.c;
    df / dH_k = -cov(m_k, v), which leads on to the baselines and coefficients that make H;
    the slopes of f in theta, by differences.

Rows that are alike in all of that form one *profile*, which is worked on once.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._native.sums import group_sum
from frailtymodels._utils._messages import DataWarning, check_choice, listing, warn
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.baselines._curves import BaselineSums, Curve
from frailtymodels.data._new_rows import NewRows
from frailtymodels.data._values import as_query_times
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.estimation._estimator import CovarianceFactors
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import joint_schema, kind_schema
from frailtymodels.prediction._baseline_table import event_times
from frailtymodels.prediction._curves import Prediction, _checked_start
from frailtymodels.uncertainty._changing_hazards import ChangingHazards
from frailtymodels.uncertainty._delta import variances
from frailtymodels.uncertainty._intervals import critical_value
from frailtymodels.uncertainty._own_effects import joined_limits
from frailtymodels.uncertainty._sampling_covariance import SamplingCovariance
from frailtymodels.uncertainty._student import degrees_of_freedom

from ._follow import MOST_STEPS, Followed, Grid, follow
from ._history import Exposure, FittedGroups, History, no_history, normal_priors
from ._laws import Nodes, no_frailty, normal_nodes, powered_nodes
from ._quantities import Quantity

_MOST_VALUES = 50_000_000  # that one call returns
_WORK = 200_000  # profiles times steps, beyond which the steps are merged
_FEWEST_STEPS = 100
_MOST_EXACT_ERRORS = 100  # times; between those the errors are interpolated
_ENTRIES = 100_000  # of the sums of the baseline that are worked on at once
_THETA_STEP = 1e-4


class Slopes(NamedTuple):
    """The derivatives of a curve in the estimates."""

    by_params: Floats  # (coefficients and theta, times)
    stratum: Ints  # (entries,) with ``time``, the values of the baseline that it depends on
    time: Floats
    by_baseline: Floats  # (times, entries)
    #: With effects that change, the rows whose own hazards stand in for the strata's baselines.
    hazards: ChangingHazards | None = None

    def factors(self, joint: SamplingCovariance) -> CovarianceFactors:
        """Return the factors of the curve's covariance, with a column for each time."""
        size, parts = min(max(_ENTRIES // (len(self.time) + 1), 1), joint.batch), []
        for first in range(0, len(self.by_baseline), size):
            weights = self.by_baseline[first : first + size]
            column, entry = np.nonzero(weights)
            places = column, self.stratum[entry], self.time[entry], weights[column, entry]
            sums = BaselineSums(len(weights), *places)
            if self.hazards is None:
                parts.append(joint.factors(sums))
            else:
                parts.append(self.hazards.factors(self.hazards.sources(joint), sums))
        left, right = (np.hstack(side) for side in zip(*parts, strict=True))
        params = joint.params
        return CovarianceFactors(
            left + params.left @ self.by_params, right + params.right @ self.by_params
        )

    def directions(self, fit: Fit) -> Floats:
        """Return the slopes in the coefficients and the strata's log levels, (times, columns)."""
        fitted = fit.parameters
        if self.hazards is not None:
            return self.hazards.directions(self.stratum, self.time, self.by_baseline)
        by_log = (self.by_baseline * fitted.curve.at(self.stratum, self.time)).T
        by_level = group_sum(self.stratum, len(fitted.center), np.ascontiguousarray(by_log))
        return np.vstack([self.by_params[: len(fitted.coefficients)], by_level]).T


def read_kinds(fit: Fit, data: Any, clusters: bool) -> list[NewRows]:
    """Read the rows once with each kind's formula."""
    schema = joint_schema(fit)
    if data is None:
        raise ValueError(
            "A joint model needs the rows to predict for: pass data with one row for each subject."
        )
    if clusters:
        fit.rows("kind='cluster'")
    return [kind_schema(schema, kind).read(data, True, clusters) for kind in schema.kinds]


class JointCurves:
    """The curves of some rows. ``rows`` holds them as each kind's formula reads them.

    Arrays have a row for each profile, and ``profile`` gives that of each ``complete`` row.
    """

    def __init__(self, fit: Fit, rows: list[NewRows], kind: str, start: Any = None) -> None:
        check_choice("kind", kind, ("marginal", "conditional", "cluster"))
        self.fit, self.kind, self.schema = fit, kind, joint_schema(fit)
        self.start, self._has_start = _checked_start(fit, start), start is not None
        self.index, self.complete = rows[0].index, np.all([r.complete for r in rows], axis=0)
        kinds, fitted = self.schema.kinds, fit.parameters
        levels = [term.level[self.complete[rows[0].complete]] for term in rows[0].effects]
        strata, offsets, exog = [], [], []
        for own, each in zip(rows, kinds, strict=True):
            kept = self.complete[own.complete]
            strata.append(own.stratum[kept] + each.strata.start)
            offsets.append(own.offset[kept])
            exog.append(own.exog[kept])
        table = np.column_stack([*levels, *strata, *offsets, *exog])
        table, profile = np.unique(table, axis=0, return_inverse=True)
        self.profile = profile.ravel()
        edges = np.cumsum([len(levels), len(kinds), len(kinds)])
        level, stratum, offset, covariates = np.split(table, edges, axis=1)
        self._levels, self.stratum = list(level.T.astype(np.intc)), stratum.astype(np.intc)

        #: Marks each kind's coefficients, (kinds, coefficients).
        self._owns = np.zeros((len(kinds), covariates.shape[1]))
        for k, each in enumerate(kinds):
            self._owns[k, each.columns] = 1
        self._exog = covariates - fitted.center[self.stratum].sum(axis=1)
        self._linear = (self._exog * fitted.coefficients) @ self._owns.T
        self._linear += offset - fitted.offset_center[self.stratum]
        self._groups = FittedGroups(fit) if kind == "cluster" else None
        self._hazards: ChangingHazards | None = None
        self._first_fitted: int | None = None
        if fit.varying is not None:
            by_kind = (covariates[:, None] * self._owns).reshape(-1, covariates.shape[1])
            self._own_rows = by_kind, offset.ravel(), self.stratum.ravel()
            self._give_own_baselines(self._own_rows)
        self._priors: dict[bytes, tuple[Floats, Floats]] = {}
        self._new_group_laws: dict[tuple[bytes, int | None], Nodes] = {}

    def _give_own_baselines(self, own_rows: tuple[Floats, Floats, Ints]) -> None:
        """Let each profile's hazard of each kind stand for a stratum's baseline, at risk score 1.

        That follows effects which change with time. ``own_rows`` has the covariates, offset and
        stratum of each such hazard. The fitted rows come after them, if histories need those.
        """
        if self._groups is not None:
            data, self._first_fitted = self.fit.rows("kind='cluster'").data, len(own_rows[0])
            exog, offset, stratum = own_rows
            offset, stratum = np.append(offset, data.offset), np.append(stratum, data.stratum)
            own_rows = np.vstack([exog, data.exog]), offset, stratum
        self._hazards = ChangingHazards(self.fit, *own_rows)
        self.stratum = np.arange(self.stratum.size, dtype=np.intc).reshape(self.stratum.shape)
        self._exog, self._linear = np.zeros(self._exog.shape), np.zeros(self._linear.shape)

    @property
    def _curve(self) -> Curve | ChangingHazards:
        """The cumulative baselines that ``stratum`` numbers."""
        return self._hazards or self.fit.parameters.curve

    @cached_property
    def joint(self) -> SamplingCovariance:
        """The joint sampling covariance of the parameters and the baselines."""
        return SamplingCovariance(self.fit)

    def grid(self, times: Floats) -> Grid:
        """Return the grid for these sorted times, which is coarser for very many profiles."""
        most = int(np.clip(_WORK // max(len(self.stratum), 1), _FEWEST_STEPS, MOST_STEPS))
        cuts = () if self.fit.varying is None else self.fit.varying.cuts
        curve = self.fit.parameters.curve
        return Grid.of(curve, self.schema.states, self.start, times, most, cuts)

    def _level(self, profile: int) -> int:
        """Return the profile's finest group among the fitted ones, or -1 if it is new."""
        return -1 if self._groups is None else int(self._levels[self._groups.finest][profile])

    def history(self, profile: int) -> History:
        """Return the group's history, with the row's own stay in its state up to the start."""
        known = no_history(len(self._owns), self._exog.shape[1])
        if self._groups is not None and (level := self._level(profile)) >= 0:
            start = self.start if self._has_start else None
            known = self._groups.history(level, start, self._first_fitted)
        if self.start <= known.known_until:
            return known
        exits = np.flatnonzero(self.schema.states.origin == known.state)
        stay = self._stay(profile, exits, since=known.known_until)
        return known._replace(exposure=known.exposure.joined(stay))

    def _stay(self, profile: int, exits: Ints, since: float) -> Exposure:
        """Return the row's own exposure to these kinds, from ``since`` to the start."""
        return Exposure.of_spells(
            kind=exits,
            stratum=self.stratum[profile, exits],
            start=np.full(len(exits), since),
            stop=np.full(len(exits), self.start),
            risk=np.exp(self._linear[profile, exits]),
            exog=self._exog[profile] * self._owns[exits],
        )

    def _law(
        self, profile: int, theta: Floats, events: Floats, hazard: Floats, asked: Quantity
    ) -> Nodes:
        """Return the law of the profile's multipliers at this theta, given its history."""
        dependence, key = self.fit.dependence, (theta.tobytes(), asked.event)
        if self.kind == "conditional":
            return no_frailty(len(events))
        is_prior = self.kind == "marginal" and not hazard.any()
        if is_prior and key in self._new_group_laws:
            return self._new_group_laws[key]
        if isinstance(dependence, PoweredFrailty):
            powers, fine = dependence.all_powers(theta), self._level(profile) >= 0
            counted = powers[(asked.process.of_kind > 0) & (asked.scale == "count")]
            law = powered_nodes(
                dependence.name, theta[0], powers, events, hazard, counted=counted, fine=fine
            )
        else:
            if key[0] not in self._priors:
                self._priors[key[0]] = normal_priors(self.fit, theta, self._levels)
            mean, cov = self._priors[key[0]]
            law = normal_nodes(mean[profile], cov[profile], events, hazard)
        if is_prior:
            self._new_group_laws[key] = law
        return law

    def _moved_thetas(self) -> Iterator[tuple[int, float, Floats]]:
        """Yield the place of each parameter that has an error, a step in it, and theta after it."""
        fit, theta = self.fit, np.ravel(self.fit.parameters.theta)
        first = len(fit.parameters.coefficients)
        for k, each in enumerate(fit.dependence.parameters):
            if self.kind != "conditional" and fit.estimate.cov[first + k, first + k] > 0:
                step = -np.copysign(_THETA_STEP, theta[k]) * (1 if each.two_sided else theta[k])
                yield first + k, step, theta + step * np.eye(len(theta))[k]

    def curve(
        self, profile: int, asked: Quantity, grid: Grid, baselines: Floats, errors: bool
    ) -> tuple[Followed, Nodes, Slopes | None]:
        """Return a profile's curve, the law behind it, and with ``errors`` its slopes."""
        fitted, history, kinds = self.fit.parameters, self.history(profile), len(self._owns)
        past, linear = history.exposure, self._linear[profile]
        cumhaz = self._curve.at(past.stratum, past.time) if len(past.time) else past.time
        hazard = np.maximum(np.bincount(past.kind, past.weight * cumhaz, kinds), 0.0)
        process = asked.process._replace(first_state=history.state)
        law = self._law(profile, np.ravel(fitted.theta), history.events, hazard, asked)
        found = follow(process, grid, baselines, linear, law, slopes=errors)
        if not errors:
            return found, law, None

        multiplier = np.exp(np.minimum(law.log_multiplier, 300))
        by_hazard = -((found.by_node - found.mean).T * law.weight) @ multiplier
        by_past = by_hazard[:, past.kind] * past.weight
        own = self._own_slopes(profile, grid, baselines, found.by_baseline)
        by_params = np.zeros((fitted.leading, len(found.mean)))
        by_params[: len(fitted.coefficients)] = own.by_params + ((by_past * cumhaz) @ past.exog).T
        for place, step, theta in self._moved_thetas():
            moved = self._law(profile, theta, history.events, hazard, asked)
            by_params[place] = follow(process, grid, baselines, linear, moved).mean - found.mean
            by_params[place] /= step
        by_baseline = np.hstack([own.by_baseline, by_past * (cumhaz > 0)])
        stratum, time = np.append(own.stratum, past.stratum), np.append(own.time, past.time)
        return found, law, Slopes(by_params, stratum, time, by_baseline, self._hazards)

    def _own_slopes(self, profile: int, grid: Grid, baselines: Floats, by_value: Floats) -> Slopes:
        """Return a curve's slopes through the row's own hazards; theta is not among them.

        ``by_value``, (times, points, kinds), holds its derivatives in the ``baselines``.
        """
        by_linear = np.einsum("tpk,pk->tk", by_value, baselines)
        return Slopes(
            by_params=((by_linear @ self._owns) * self._exog[profile]).T,
            stratum=np.tile(self.stratum[profile], len(grid.points)),
            time=grid.points.repeat(len(self._owns)),
            # A baseline of 0 has no error.
            by_baseline=(by_value * (baselines > 0)).reshape(len(by_value), -1),
        )

    def each_profile(self, grid: Grid) -> Iterator[tuple[int, Floats]]:
        """Yield each profile with its baselines along the grid, those of equal strata together."""
        strata, which = np.unique(self.stratum, axis=0, return_inverse=True)
        for k, stratum in enumerate(strata):
            baselines = grid.baselines(self._curve, stratum)
            for profile in np.flatnonzero(which.ravel() == k):
                yield int(profile), baselines

    def _with_band(
        self, profile: int, asked: Quantity, grid: Grid, baselines: Floats, alpha: float
    ) -> tuple[Floats, ...]:
        """Return a profile's curve, its standard errors and its limits."""
        count = len(grid.reached)
        exact = np.arange(count)
        if count > _MOST_EXACT_ERRORS:  # they lie densest at first, where the error changes fastest
            exact = np.unique(
                (np.linspace(0, 1, _MOST_EXACT_ERRORS) ** 1.5 * (count - 1)).astype(int)
            )
        some = grid._replace(reached=grid.reached[exact])
        found, law, slopes = self.curve(profile, asked, some, baselines, errors=True)
        assert slopes is not None
        se = np.sqrt(variances(slopes.factors(self.joint)))
        df = degrees_of_freedom(self.fit, slopes.directions(self.fit), se**2)
        z = np.interp(np.arange(count), exact, critical_value(alpha, df) * np.ones(len(se)))
        if len(exact) < count:
            found = self.curve(profile, asked, grid, baselines, errors=False)[0]
            se = np.sqrt(np.interp(np.arange(count), exact, se**2))
        value = found.mean
        centre, slope = asked.linked(value)
        reach = z * se * slope
        if not any(level[profile] >= 0 for level in self._levels):
            return value, se, *asked.limits(value, centre - reach, centre + reach)
        # The interval is for the group's own curve, and so counts that its frailty is unknown.
        se = np.sqrt(se**2 + law.weight @ (found.by_node - value) ** 2)
        low, median, high = _quantiles(asked.linked(found.by_node)[0], law.weight, alpha)
        limits = joined_limits(low, median, high, np.ones(count), reach)
        return value, se, *asked.limits(value, *limits)

    def query_times(self, times: Any) -> Floats:
        """Check the user's times, which default to the event times from the start on."""
        if times is None:
            times = event_times(self.fit)
            times = times[times >= self.start]
        times = as_query_times(times)
        if len(times) * len(self.index) > _MOST_VALUES:
            raise ValueError(
                f"{len(times):,} times for {len(self.index):,} rows is more than the "
                f"{_MOST_VALUES:,} values that one call returns. Pass fewer times or fewer rows."
            )
        return times

    def tabulate(
        self, asked: Quantity, times: Any, alpha: float | None
    ) -> pd.DataFrame | Prediction:
        """Return a frame of times by rows, or with ``alpha`` a ``Prediction``."""
        times = self.query_times(times)
        distinct, place = np.unique(times, return_inverse=True)
        grid = self.grid(distinct)
        values = np.full((1 if alpha is None else 4, len(distinct), len(self.stratum)), np.nan)
        for profile, baselines in self.each_profile(grid):
            if profile in self._ended or not len(times):
                continue
            if alpha is None:
                values[..., profile] = self.curve(profile, asked, grid, baselines, False)[0].mean
            else:
                values[..., profile] = self._with_band(profile, asked, grid, baselines, alpha)
        if asked.scale != "count":  # rounding can take a sum of chances past 1
            np.minimum(values, 1, out=values)
        out = np.full((len(values), len(times), len(self.index)), np.nan)
        out[..., self.complete] = values[:, place][..., self.profile]
        frames = [pd.DataFrame(each, pd.Index(times, name="time"), self.index) for each in out]
        return frames[0] if alpha is None else Prediction(*frames)

    @cached_property
    def _ended(self) -> set[int]:
        """The profiles of subjects whose terminal event came by the start, with a warning."""
        if self._groups is None or not self._has_start:
            return set()
        living = self.schema.states.living
        ended = [p for p in range(len(self.stratum)) if not living[self.history(p).state]]
        if ended:
            rows = self.index[self.complete][np.isin(self.profile, ended)]
            warn(
                f"The subjects of the rows {listing(rows)} had a terminal event by start="
                f"{self.start:g}, so they have no curve from there, and get NaN.",
                DataWarning,
            )
        return set(ended)


def _quantiles(values: Floats, weight: Floats, alpha: float) -> Floats:
    """Return the limits and the median of each column of ``values``, (nodes, times), in order."""
    levels = [alpha / 2, 0.5, 1 - alpha / 2]
    out = np.empty((len(levels), values.shape[1]))
    for k, column in enumerate(values.T):
        order = np.argsort(column)
        out[:, k] = np.interp(levels, weight[order].cumsum() - weight[order] / 2, column[order])
    return out
