"""Chooses the kind of curves that suits a fit and a request."""

from typing import Any

from frailtymodels._utils._messages import check_choice
from frailtymodels.fit._fit import Fit

from ._curves import Curves
from ._history import warn_of_counting_twice, with_history
from ._paths import PathCurves
from ._spells import warn_of_spells
from .varying._curves import VaryingCurves


def curves_of_rows(fit: Fit, data: Any, kind: str, start: Any = None) -> Curves:
    """Return a curve for each row, whose covariates stay as they are."""
    if fit.varying is None:
        return Curves(fit, data, kind, start)
    return VaryingCurves(fit, data, kind, start, path=None)


def curves_for(fit: Fit, data: Any, kind: str, start: Any, path: Any, history: Any) -> Curves:
    """Return the curves that a ``predict_`` method was asked for."""
    check_choice("kind", kind, ("marginal", "conditional", "cluster"))
    fit = with_history(fit, history, data, kind)
    if path is None:
        curves = curves_of_rows(fit, data, kind, start)
        warn_of_spells(fit, data)
    else:
        curves = (PathCurves if fit.varying is None else VaryingCurves)(
            fit, data, kind, start, path
        )
    if history is not None and curves.before.any():
        warn_of_counting_twice(fit)
    return curves
