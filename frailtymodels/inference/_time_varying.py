"""The log hazard ratio of a ``tv()`` term as a function of time: beta(t) = sum_j g_j(t) beta_j."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_alpha, listing, suggestion
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels._utils._types import Floats
from frailtymodels.data._values import as_query_times
from frailtymodels.data._varying import Periods, TimeFunction
from frailtymodels.fit._fit import Fit
from frailtymodels.formula._factors import Factor
from frailtymodels.uncertainty._delta import linear_errors
from frailtymodels.uncertainty._intervals import critical_value
from frailtymodels.uncertainty._student import df_of_combinations

_USUAL_TIMES = 50


class VaryingTerm(NamedTuple):
    """One ``tv()`` term of a fit."""

    place: int  # among the fit's functions of time
    function: TimeFunction
    factor: Factor  # its covariate


def find_term(fit: Fit, variable: Any) -> VaryingTerm:
    """Return the ``tv()`` term that goes by this name: its own, its covariate's or its column's."""
    design = fit.schema.design
    if design.varying is None:
        raise ValueError("The model has no effect that changes with time. Write one as tv(x).")
    names: dict[str, list[VaryingTerm]] = {}
    for k, function in enumerate(design.varying.functions):
        code = next(block.factors[0] for block in design.blocks if block.term == function.term)
        term = VaryingTerm(k, function, design.factors[code])
        for name in {function.term, code, *term.factor.expression.columns}:
            names.setdefault(name, []).append(term)
    found = names.get(variable, []) if isinstance(variable, str) else []
    if len(found) != 1:
        terms = listing(function.term for function in design.varying.functions)
        raise ValueError(
            f"{variable!r} does not name one of the effects that change with time."
            f"{suggestion(str(variable), list(names)) * (not found)} They are {terms}."
        )
    return found[0]


def effects_over_time(
    fit: Fit, term: VaryingTerm, times: Floats, alpha: float
) -> dict[str, pd.DataFrame]:
    """Tabulate the term's effect by time, for each of its covariate's columns by name."""
    varying, names, out = fit.schema.design.varying, fit.schema.design.names, {}
    assert varying is not None
    at_times = varying.at(times)
    for columns in varying.columns_of(term.place):
        matrix = np.where(varying.covariate == varying.covariate[columns[0]], at_times, 0)
        undefined = ~np.isfinite(matrix).all(axis=1)
        matrix[undefined] = 0
        coef, se = matrix @ fit.parameters.coefficients, linear_errors(fit, matrix)
        coef[undefined] = se[undefined] = np.nan
        reach = critical_value(alpha, df_of_combinations(fit, matrix)) * se
        with np.errstate(over="ignore"):
            values = coef, se, *np.exp([coef, coef - reach, coef + reach])
        out[varying.covariate_name(columns[0], names)] = pd.DataFrame(
            np.column_stack(values),
            index=pd.Index(times, name="time"),
            columns=["coef", "se", "hazard_ratio", "lower", "upper"],
        )
    return out


def time_varying_effect(fit: Fit, variable: Any, times: Any, alpha: float) -> pd.DataFrame:
    """Tabulate one term's effect by time, and by coefficient if it is a factor with several."""
    check_alpha(alpha)
    term, varying = find_term(fit, variable), fit.schema.design.varying
    assert varying is not None
    if times is None and isinstance(term.function, Periods):
        times = np.append(term.function.cuts, varying.end)
    elif times is None:
        times = np.linspace(varying.first, varying.end, _USUAL_TIMES)
    tables = effects_over_time(fit, term, as_query_times(times), alpha)
    if len(tables) == 1:
        return with_notes(*tables.values())
    return with_notes(pd.concat(tables, names=["coefficient"]))
