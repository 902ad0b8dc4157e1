"""The curves of a joint model for subjects whose covariates change at known times.

With spells (a_j, b_j], kind k has at frailty 1 the cumulative hazard

    U_k(t) = sum over j of r_jk (H_jk(clip(t, a_j, b_j)) - H_jk(a_j)),

for the spell's risk score r_jk and its stratum's baseline H_jk. That stands in for the baseline.
Only its rises matter, so the second term is left out.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._survival import TIME_NOISE
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import joint_schema, kind_fit
from frailtymodels.prediction._curves import Prediction
from frailtymodels.prediction._spells import arrange_spells, warn_of_spells

from ._curves import JointCurves, Slopes, read_kinds
from ._follow import Grid
from ._history import Exposure
from ._later_rows import with_history
from ._quantities import Quantity


def curves_for(fit: Fit, data: Any, kind: str, start: Any, path: Any, history: Any) -> JointCurves:
    """Return the curves that a joint model's ``predict_`` method was asked for."""
    kinds = joint_schema(fit).kinds
    with_clock = kind_fit(fit, next((each for each in kinds if each.has_start), kinds[0]))
    fit = with_history(fit, history, data, kind)
    if path is not None:
        return JointPathCurves(fit, with_clock, data, kind, start, path)
    curves = JointCurves(fit, read_kinds(fit, data, kind == "cluster"), kind, start)
    warn_of_spells(with_clock, data)
    return curves


class JointPathCurves(JointCurves):
    """The curves of some paths, each of which is a profile of its own.

    ``with_clock`` is the fit of the kind whose formula names the rows' starts and stops.
    """

    def __init__(
        self, fit: Fit, with_clock: Fit, data: Any, kind: str, start: Any, path: Any
    ) -> None:
        rows = read_kinds(fit, data, kind == "cluster")
        # A joint model's effects belong to the kinds, and have no covariates that could change.
        rows = [r._replace(effects=[replace(t, z=t.z[:, :0]) for t in r.effects]) for r in rows]
        by_kind = arrange_spells(with_clock, data, path, kind, rows)
        self._spells = by_kind[0]
        self._of_spells = JointCurves(fit, [each.rows for each in by_kind], "conditional")
        # The offsets only keep the paths from being merged, since the spells hold the risks.
        apart = np.arange(len(self._spells.bounds) - 1.0)
        super().__init__(fit, [s.subjects._replace(offset=apart) for s in by_kind], kind, start)
        self._linear = np.zeros(self._linear.shape)
        if fit.varying is not None:
            self._give_own_baselines(self._of_spells._own_rows)
        self._path_of = np.argsort(self.profile)

    def _along(self, profile: int) -> tuple[Floats, Floats, Ints, Floats, Floats]:
        """Return a path's starts and stops, strata and risks by kind, and centred covariates."""
        spells, known, path = self._spells, self._of_spells, self._path_of[profile]
        own = slice(spells.bounds[path], spells.bounds[path + 1])
        which = known.profile[own]
        risk = np.exp(known._linear[which])
        return spells.start[own], spells.stop[own], known.stratum[which], risk, known._exog[which]

    def _terms(self, profile: int, grid: Grid) -> tuple[Ints, Floats, Floats, Floats]:
        """Return the stratum, time, risk and baseline of U's terms, (spells, points, kinds)."""
        start, stop, stratum, risk, _ = self._along(profile)
        # A spell from 0 includes any step at 0.
        time = np.clip(grid.points, np.where(start > 0, start, -1)[:, None], stop[:, None])
        stratum, time, risk = np.broadcast_arrays(stratum[:, None], time[:, :, None], risk[:, None])
        cumhaz = self._curve.at(stratum.ravel(), time.ravel()).reshape(time.shape)
        return stratum, time, risk, cumhaz

    def each_profile(self, grid: Grid) -> Iterator[tuple[int, Floats]]:
        for profile in range(len(self.stratum)):
            *_, risk, cumhaz = self._terms(profile, grid)
            yield profile, np.sum(risk * cumhaz, axis=0)

    def _stay(self, profile: int, exits: Ints, since: float) -> Exposure:
        start, stop, stratum, risk, exog = self._along(profile)
        start, stop = np.maximum(start, since), np.minimum(stop, self.start)
        spell, kind = (each.ravel() for each in np.meshgrid(np.flatnonzero(start < stop), exits))
        return Exposure.of_spells(
            kind=kind,
            stratum=stratum[spell, kind],
            start=start[spell],
            stop=stop[spell],
            risk=risk[spell, kind],
            exog=exog[spell] * self._owns[kind],
        )

    def _own_slopes(self, profile: int, grid: Grid, baselines: Floats, by_value: Floats) -> Slopes:
        stratum, time, risk, cumhaz = self._terms(profile, grid)
        by_baseline = by_value[:, None] * risk * (cumhaz > 0)
        by_linear = np.einsum("tjpk,jpk->tjk", by_baseline, cumhaz)
        by_coefficients = np.sum((by_linear @ self._owns) * self._along(profile)[-1], axis=1)
        by_baseline = by_baseline.reshape(len(by_value), -1)
        return Slopes(by_coefficients.T, stratum.ravel(), time.ravel(), by_baseline)

    def tabulate(
        self, asked: Quantity, times: Any, alpha: float | None
    ) -> pd.DataFrame | Prediction:
        """Tabulate the curves, which are NaN after their paths end."""
        times, end = self.query_times(times), np.full(len(self.index), np.inf)
        end[self.complete] = self._spells.stop[self._spells.bounds[1:] - 1]
        found, past = super().tabulate(asked, times, alpha), times[:, None] > end * (1 + TIME_NOISE)
        if isinstance(found, Prediction):
            return Prediction(*(frame.mask(past) for frame in found))
        return found.mask(past)
