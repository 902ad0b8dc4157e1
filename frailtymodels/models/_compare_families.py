"""One model, fitted with each of several frailty families."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    listing,
    silenced,
    warn,
)
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels.estimation._method import MLE
from frailtymodels.estimation._options import checked_controls, choose_ties
from frailtymodels.families import Family, get_family
from frailtymodels.fit._cautions import cautions

from ._shared import SharedFrailty

__all__ = ["compare_families"]

_BUILT_IN = ("gamma", "lognormal", "invgauss", "pvf", "posstab", "logt")
_NUMBERS = ["llf", "aic", "delta", "theta", "tau"]
_OUTCOME = ["converged", "note"]


def compare_families(
    model: Any,
    families: Iterable[str | Family] | Mapping[Any, str | Family] = _BUILT_IN,
    *,
    ties: str | None = None,
    maxiter: int = 100,
) -> pd.DataFrame:
    """Fit a model by maximum likelihood with each frailty family, to see if the choice matters.

    Parameters
    ----------
    model : SharedFrailty
        Or its results, whose rule for ties is then the default. Its own family plays no part.
    families : sequence of str or Family, or a dict of them by label
        By default all that are built in.
    ties, maxiter
        As in :meth:`SharedFrailty.fit`.

    Returns
    -------
    DataFrame
        A row for each family, best first: ``llf, aic, delta`` (from the best AIC), ``theta``,
        Kendall's ``tau``, the coefficients, ``converged`` and ``note``. A fit that fails warns,
        and has no numbers.

    Examples
    --------
    >>> compare_families(model, ["gamma", "posstab"])["treated"].round(2).to_dict()
    {'gamma': -0.91, 'posstab': -0.93}
    """
    if ties is None and getattr(model, "ties", None) != "sequential":
        ties = getattr(model, "ties", None)
    model = getattr(model, "model", model)
    if not isinstance(model, SharedFrailty):
        raise ValueError(f"model must be a SharedFrailty model; got a {type(model).__name__}.")
    laws = _by_label(families)
    # Missing data or bad options would fail every fit alike, so they raise an error here.
    model._data_to_fit()
    model._require_clusters("compare_families()")
    choose_ties(model._baseline, MLE, ties)
    checked_controls(maxiter, reltol=1e-8, abstol=0, n_jobs=1)

    # A covariate that is named like one of the table's own columns gets a prefix.
    names = [f"coef {n}" if n in _NUMBERS + _OUTCOME else n for n in model._schema.design.names]
    rows: list[dict[str, Any]] = []
    doubts: dict[str, type[Warning]] = {}
    for label, family in laws.items():
        try:
            with silenced():
                res = model._with_other_family(family).fit("mle", ties=ties, maxiter=maxiter)
            found = cautions(res._fit)
            row = {"converged": res.converged, "note": " ".join(text for text, _ in found)}
            if res.converged:
                row |= {"llf": res.llf, "aic": res.aic, "theta": res.theta, "tau": res.kendall_tau}
                row |= zip(names, res.params, strict=False)
                doubts |= {text: kind for text, kind in found if kind is not BoundaryWarning}
        except Exception as error:  # a user's density may raise anything
            row = {"converged": False, "note": f"{type(error).__name__}: {error}"}
        if not row["converged"]:
            doubts[f"The fit with the {label!r} family failed. {row['note']}"] = ConvergenceWarning
        rows.append(row)
    for doubt in doubts.items():
        warn(*doubt)
    index = pd.Index(list(laws), name="family", tupleize_cols=False)
    table = pd.DataFrame(rows, index, [*_NUMBERS, *names, *_OUTCOME])
    table["delta"] = table["aic"] - np.fmin.reduce(table["aic"].to_numpy(float))
    return with_notes(table.sort_values("aic", kind="stable"))


def _by_label(families: Any) -> dict[Any, Family]:
    """Return the families by the labels of their rows, from one, a list or a dict of them."""
    if isinstance(families, Mapping):
        laws = {label: get_family(each) for label, each in families.items()}
    else:
        given = families if np.iterable(families) and not isinstance(families, str) else [families]
        listed = [get_family(each) for each in given]
        laws = {family.name: family for family in listed}
        if len(laws) < len(listed):
            raise ValueError(
                f"Two families share a name: {listing((each.name for each in listed), 12)}. Pass "
                "a dict, with a label for each."
            )
    if not laws:
        raise ValueError("There are no families to compare.")
    return laws
