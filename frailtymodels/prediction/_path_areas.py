"""The areas under the survival curves of paths, added up spell by spell."""

import numpy as np

from frailtymodels._utils._types import Floats, Ints
from frailtymodels.dependence._interface import ValueWithDerivatives
from frailtymodels.uncertainty._delta import variances

from ._areas import check_follow_up, points_under
from ._paths import PathCurves

_CELLS = 1_000_000


def check_spells_follow_up(curves: PathCurves, end: float) -> None:
    """Refuse an area that would need a stratum's step baseline after its follow-up has ended."""
    spells = curves.spells
    needed = np.where(spells.start < end, np.minimum(spells.stop, end), 0)
    for stratum in np.unique(spells.rows.stratum):
        check_follow_up(curves.fit, stratum[None], needed[spells.rows.stratum == stratum].max())


def _points(curves: PathCurves, path: int, ends: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the part, time and weight of each point under one path, as ``Points`` has them."""
    spells = curves.spells
    own = np.arange(spells.bounds[path], spells.bounds[path + 1])
    # Survival is 1 until the path begins, so any time before that stands for the wait.
    waits = np.diff(np.clip(spells.start[own[0]], curves.start, ends), prepend=curves.start)
    found = [(np.arange(len(ends)), np.zeros(len(ends)), waits)]
    for k in own:
        low, high = max(spells.start[k], curves.start), min(spells.stop[k], ends[-1])
        if low < high:
            points = points_under(curves.fit, spells.rows.stratum[k], np.minimum(ends, high), low)
            found.append((points.part, points.time, points.weight))
    part, time, weight = map(np.concatenate, zip(*found, strict=True))
    return part, time, weight


def path_areas(curves: PathCurves, ends: Floats) -> Floats:
    """Return the area under each path's curve from the start to each sorted end, (ends, paths)."""
    area = np.zeros((len(ends), len(curves.end)))
    for path in range(len(curves.end) if len(ends) else 0):
        part, time, weight = _points(curves, path, ends)
        survival = np.exp(-curves.cumhaz(time[:, None], np.array([path])).value[:, 0])
        area[:, path] = np.cumsum(np.bincount(part, weight * survival, len(ends)))
    return area


def path_area_errors(curves: PathCurves, ends: Floats) -> Floats:
    """Return the errors that the estimates give to ``path_areas``."""
    se = np.zeros((len(ends), len(curves.end)))
    for errors in curves.batches() if len(ends) else ():
        for path in errors.columns:
            part, time, weight = _points(curves, path, ends)
            cumhaz = curves.cumhaz(time[:, None], np.array([path]))
            by_cumhaz = -weight[:, None] * np.exp(-cumhaz.value)
            size = max(1, min(curves.joint.batch, _CELLS // len(time)))
            for first in range(0, len(ends), size):
                chosen = np.arange(first, min(first + size, len(ends)))
                shape = len(time), len(chosen)
                slopes = (np.broadcast_to(each, each.shape[:-2] + shape) for each in cumhaz)
                factors = errors.of_weighted_sums(
                    time=np.broadcast_to(time[:, None], shape),
                    slopes=ValueWithDerivatives(*slopes),
                    columns=np.full(len(chosen), path),
                    weight=by_cumhaz * (part[:, None] <= chosen),
                )
                se[chosen, path] = np.sqrt(variances(factors))
    return se
