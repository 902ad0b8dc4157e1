"""Simulate survival data with several normal effects.

A row has its event when the cumulative baseline reaches E / exp(x'beta + offset + z'b), where E is
a standard exponential draw and b holds the normal effects of the row's groups.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing, silenced, suggestion
from frailtymodels._utils._types import Floats, Seed
from frailtymodels.data._cells import TermCells
from frailtymodels.data._frames import Table
from frailtymodels.dependence.normal._covariance import Covariance
from frailtymodels.formula import _build
from frailtymodels.formula._scope import caller_scope

from ._generate import DEFAULT_CENSORING, draw_times, outcome_columns, split_by_form
from ._hazards import Function, TrueBaseline


def simulate_mixed(
    terms: str,
    data: Any,
    params: Mapping[str, float],
    *,
    relatedness: Mapping[str, Any] | None = None,
    censoring: Any = DEFAULT_CENSORING,
    censor_rate: float | None = None,
    inverse_cumhaz: Function | None = None,
    cumhaz: Function | None = None,
    hazard: Function | None = None,
    return_frailty: bool = False,
    rng: Seed = None,
    form: str = "ph",
    visits: Any = None,
) -> pd.DataFrame:
    """Simulate event times for a design, from a :class:`MixedFrailty` model.

    Parameters
    ----------
    terms : str
        The right side of a formula, such as ``"x + (1 | hospital/ward)"``. Strata share the
        one baseline.
    data : frame
        The groups and covariates, a row for each subject.
    params : dict or Series
        The true values, by their names in a fit's ``params``. A correlation left out is 0.
    relatedness : dict, optional
        As in :meth:`MixedFrailty.from_formula`.
    censoring, censor_rate, inverse_cumhaz, cumhaz, hazard, rng, visits
        As in :func:`simulate`.
    return_frailty : bool
        Add the column ``frailty``: the exponential of the sum of each row's effects.
    form : {"ph", "aft"}
        With "aft" the coefficients and the effects are added to log time.

    Returns
    -------
    DataFrame
        A copy of ``data`` with the columns ``time`` and ``status`` set.

    Examples
    --------
    >>> design = {"site": np.arange(600) // 20, "x": np.arange(600) % 2}
    >>> simulate_mixed("x + (1 | site)", design, {"x": 0.5, "var(1 | site)": 0.3}, rng=1).shape
    (600, 4)
    """
    if not isinstance(terms, str) or "~" in terms:
        raise ValueError("terms must be the right side of a formula, such as 'x + (1 | site)'.")
    table, baseline = Table(data), TrueBaseline(inverse_cumhaz, cumhaz, hazard)
    out = pd.DataFrame({name: table.column(name) for name in table.names}).set_axis(table.index)
    out["time"], out["status"] = 1.0, 1  # stand-ins, so that the formula can be read
    reading = _build.Reading(
        weights=None, missing="raise", left_truncation=False, mixed=True, relatedness=relatedness
    )
    with silenced():  # the doubts are about fitting
        formula = f"Surv(time, status) ~ {terms}"
        rows, schema = _build.from_formula(formula, out, caller_scope(0, 1), None, reading)
    assert rows.cells is not None
    covariances = [
        Covariance(t.group, t.columns, t.correlated, np.eye(len(t.columns))) for t in schema.effects
    ]
    of_effects = [each for covariance in covariances for each in covariance.parameters]
    zero_correlations = {each.name: 0.0 for each in of_effects if each.scale == "fisher"}
    names = [*schema.design.names, *(each.name for each in of_effects)]
    truth = _checked_truth(zero_correlations | dict(params), names)

    generator, effect = np.random.default_rng(rng), np.zeros(len(out))
    for covariance, cells in zip(covariances, rows.cells.by_row(), strict=True):
        named = np.array([truth[each.name] for each in covariance.parameters])
        with np.errstate(invalid="ignore"):
            matrix = covariance.matrix(named)
        if np.isnan(matrix).any() or np.linalg.eigvalsh(matrix)[0] < -1e-12 * matrix.max():
            raise ValueError(f"The parameters of {covariance.group} are not those of a covariance.")
        values, vectors = np.linalg.eigh(matrix)
        square_root = vectors * np.sqrt(values.clip(0))
        drawn = _standard_effects(cells, generator) @ square_root.T
        effect += np.sum(cells.z * drawn[cells.level], axis=1)
    if schema.design.varying is not None:
        raise ValueError("The simulated effects are constant, so write the formula without tv().")
    linear = rows.exog @ [truth[name] for name in schema.design.names] + rows.offset + effect
    linear, stretch = split_by_form(linear, form)
    targets = generator.standard_exponential(len(out)) * np.exp(np.clip(-linear, -700, 700))
    sizes = np.ones(len(out), int)
    true_times = draw_times(baseline, targets, censoring, censor_rate, sizes, generator, stretch)
    out = out.assign(**outcome_columns(*true_times, visits, generator))
    return out.assign(frailty=np.exp(effect)) if return_frailty else out


def _checked_truth(given: dict[str, float], names: list[str]) -> dict[str, float]:
    """Return the true values, after checking that there is a finite one for just these names."""
    for name, value in given.items():
        if name not in names:
            raise ValueError(
                f"The model has no parameter {name!r}.{suggestion(str(name), names)} Its "
                f"parameters are {listing(names, 12)}."
            )
        if not np.isfinite(value):
            raise ValueError(f"{name} must be finite; got {value!r}.")
    if absent := [name for name in names if name not in given]:
        raise ValueError(f"params has no value for {listing(absent, 12)}.")
    return given


def _standard_effects(cells: TermCells, rng: np.random.Generator) -> Floats:
    """Draw effects, (levels, columns), with independent columns and levels related as given."""
    from scipy.sparse import csc_matrix
    from scipy.sparse.linalg import splu

    if cells.related is None:
        return rng.standard_normal((cells.n_levels, cells.z.shape[1]))
    precision = csc_matrix(cells.related.precision)
    lu = splu(precision, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    noise = rng.standard_normal((precision.shape[0], cells.z.shape[1]))
    # This has the precision as its covariance, so the solve has the inverse.
    right = (lu.L @ (np.sqrt(lu.U.diagonal())[:, None] * noise))[lu.perm_r]
    return cells.related.loading @ lu.solve(right)
