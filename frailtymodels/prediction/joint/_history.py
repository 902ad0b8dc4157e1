"""What is known of a row's frailty: its group's fitted rows, and its survival to the start.

If the finest groups hold several subjects, a row is a new member of its group, and all the
group's rows count. If each is one subject and there is a start, the row is that subject: only
what happened up to the start counts, and it goes on from the state that it had reached.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import TermCells
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.dependence.normal._posterior import EffectSums, find_cells, fixed_point
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import joint_schema


class Exposure(NamedTuple):
    """Cumulative hazards as sums: entry j adds ``weight * Lambda(stratum, time)`` to its kind's."""

    kind: Ints
    stratum: Ints
    time: Floats
    weight: Floats  # a risk score, which is negative at the start of a spell
    exog: Floats  # (entries, coefficients), centred

    @classmethod
    def of_spells(
        cls, kind: Ints, stratum: Ints, start: Floats, stop: Floats, risk: Floats, exog: Floats
    ) -> "Exposure":
        """Return the entries of these spells. One that starts at 0 has none for its start."""
        late = np.flatnonzero(start > 0)
        spell = np.append(np.arange(len(stop)), late)
        time, weight = np.append(stop, start[late]), np.append(risk, -risk[late])
        return cls(kind[spell], stratum[spell], time, weight, exog[spell])

    def joined(self, other: "Exposure") -> "Exposure":
        return Exposure(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class History(NamedTuple):
    """The past of a group, or of one subject."""

    events: Floats  # (kinds,)
    exposure: Exposure
    state: int = 0  # in which the row is at the start
    known_until: float = 0.0  # the row is known from the data to be in that state until then


def no_history(kinds: int, coefficients: int) -> History:
    """Return the history of a new group."""
    none, empty = np.empty(0, np.intc), np.empty(0)
    return History(np.zeros(kinds), Exposure(none, none, empty, empty, np.empty((0, coefficients))))


class FittedGroups:
    """The fitted rows, ready to give the history of any of the finest groups."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._schema = fit, joint_schema(fit)
        self._data = data = fit.rows("kind='cluster'").data
        assert data.cells is not None
        #: The number of the term with the most groups.
        self.finest = int(np.argmax([term.n_levels for term in data.cells.terms]))
        level = data.cells.levels(self.finest)
        self._order = np.argsort(level, kind="stable")
        self._bounds = np.append(0, np.bincount(level).cumsum())
        self._ends = [kind.rows.stop for kind in self._schema.kinds]

    def history(self, level: int, start: float | None, first: int | None = None) -> History:
        """Return a group's history. A subject's ends at ``start``, unless that is None.

        With effects that change, each row has a baseline of its own, numbered from ``first``.
        """
        data, states = self._data, self._schema.states
        rows = self._order[self._bounds[level] : self._bounds[level + 1]]
        entry = np.zeros(len(rows)) if data.start is None else data.start[rows]
        own_past = start is not None and self._schema.groups_are_subjects
        until = start * (1 + TIME_NOISE) if own_past and start is not None else np.inf
        rows, entry = rows[entry < until], entry[entry < until]
        kind, stop = np.searchsorted(self._ends, rows, "right"), np.minimum(data.time[rows], until)
        happened = data.status[rows] & (data.time[rows] <= until)
        stratum = data.stratum[rows]
        exog, linear = self._fit.parameters.centred(data.exog[rows], data.offset[rows], stratum)
        if first is not None:
            stratum, exog, linear = first + rows, 0 * exog, 0 * linear
        events = np.bincount(kind, happened, len(self._ends)).astype(float)
        exposure = Exposure.of_spells(kind, stratum, entry, stop, np.exp(linear), exog)
        if not own_past:
            return History(events, exposure)
        moves = ~states.recurrent[kind]
        made = np.flatnonzero(happened & moves)
        state = int(states.destination[kind[made[stop[made].argmax()]]]) if len(made) else 0
        return History(events, exposure, state, known_until=stop[moves].max(initial=0))


def normal_priors(fit: Fit, theta: Floats, levels: Sequence[Ints]) -> tuple[Floats, Floats]:
    """Return the normal law of each row's log multipliers, before its finest group's own history.

    ``levels`` has each row's group in each term, or -1 for a new one. The results are the means,
    (rows, kinds), and covariances, (rows, kinds, kinds). What other groups' data say comes from
    expectation propagation's Gaussian, with the sites of the row's own group taken out.
    """
    assert isinstance(fit.dependence, NormalEffects)
    matrices = [term.matrix(part) for term, part in fit.dependence.split(theta)]
    count, kinds = len(levels[0]), len(matrices[0])
    if len(levels) == 1 or not any(np.any(level >= 0) for level in levels):
        return np.zeros((count, kinds)), np.broadcast_to(sum(matrices), (count, kinds, kinds))

    rows = fit.rows("kind='cluster'")
    assert rows.data.cells is not None
    cells, identity = rows.data.cells.terms, np.eye(kinds)
    point = fixed_point(fit.dependence.terms, theta, rows.data, rows.fitted.unit_hazard)

    def for_each_row(z: Floats) -> list[TermCells]:
        return [
            TermCells(level.repeat(len(z)), np.tile(z, (count, 1)), term.n_levels)
            for level, term in zip(levels, cells, strict=True)
        ]

    # The variances of the sums of pairs of kinds give their covariances.
    pairs = (identity[:, None] + identity).reshape(-1, kinds)
    moments = EffectSums(point, for_each_row(pairs)).moments(point)
    of_sums, of_pairs = (each.reshape(count, kinds, kinds) for each in moments)
    mean, variance = np.einsum("rkk->rk", of_sums) / 2, np.einsum("rkk->rk", of_pairs) / 4
    cov = (of_pairs - variance[:, :, None] - variance[:, None, :]) / 2
    cell = find_cells(cells, for_each_row(identity)).reshape(count, kinds)
    tau, nu = (np.append(site, 0)[cell] for site in point.gaussian.sites)
    without_sites = np.linalg.inv(identity - cov * tau[:, None, :])
    mean = np.einsum("rjk,rk->rj", without_sites, mean - np.einsum("rjk,rk->rj", cov, nu))
    new = (np.multiply.outer(level < 0, own) for level, own in zip(levels, matrices, strict=True))
    return mean, without_sites @ cov + sum(new)
