"""Several fits side by side."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._messages import check_count
from ..inference import _likelihood
from ..inference._fit import Fit
from ..inference._nesting import why_incomparable
from ..inference._wald import parameter_table
from ._render import Report, Table, number
from ._summary import convergence


class Comparison(Report):
    """The table that :func:`compare` makes. It prints as text, and is HTML in a notebook."""

    def as_frame(self) -> pd.DataFrame:
        """The cells, as text."""
        header, *rows = self._tables[0].data
        return pd.DataFrame(rows, columns=header).set_index("")


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    names: Sequence[str] | None = None,
    *,
    hazard_ratios: bool = False,
    stars: bool = True,
    digits: int = 3,
    alpha: float = 0.05,
    aic: bool | None = None,
) -> Comparison:
    """Set fits side by side.

    Parameters
    ----------
    results : sequence of results, or a dict of them by name
    names : sequence of str, optional
        The column headings.
    hazard_ratios : bool
        Show hazard ratios with intervals at level ``alpha``, not coefficients with
        standard errors.
    stars : bool
        Mark p < 0.05, 0.01 and 0.001.
    digits : int
        Decimals.
    aic : bool, optional
        Show the log-likelihood and AIC. By default they appear where the fits can be
        compared by them; True raises ValueError where they cannot.

    Returns
    -------
    Comparison
        With ``as_text``, ``as_markdown``, ``as_html``, ``as_latex``, ``as_csv``, ``as_frame``.

    Examples
    --------
    >>> compare({"gamma": res}, hazard_ratios=True).as_frame().loc["treated", "gamma"]
    '0.401***'
    """
    if isinstance(results, Mapping):
        names, results = names or list(results), list(results.values())
    fits = (
        [getattr(result, "_fit", None) for result in results]
        if isinstance(results, Sequence)
        else []
    )
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise ValueError("compare takes a list of results from SharedFrailty.fit().")
    names = [f"({k + 1})" for k in range(len(fits))] if names is None else list(map(str, names))
    if len(names) != len(fits):
        raise ValueError(f"There are {len(fits)} fits but {len(names)} names.")
    check_count("digits", digits)
    return _compare(fits, names, hazard_ratios, stars, digits, alpha, aic)  # type: ignore[arg-type]


def _compare(
    fits: list[Fit],
    names: list[str],
    ratios: bool,
    stars: bool,
    digits: int,
    alpha: float,
    aic: bool | None,
) -> Comparison:
    tables = [parameter_table(fit, alpha) for fit in fits]
    coefficients = list(dict.fromkeys(name for fit in fits for name in fit.schema.design.names))
    others = dict.fromkeys(name for fit in fits for name in fit.names if name not in coefficients)
    rows = []
    for name in [*coefficients, *others]:
        marked = stars and name in coefficients
        cells = [
            _cells(table.loc[name], ratios and name in coefficients, marked, digits)
            if name in table.index
            else ("", "")
            for table in tables
        ]
        rows += [[name, *(top for top, _ in cells)], ["", *(bottom for _, bottom in cells)]]
    rules = [2 * len(coefficients), len(rows)]

    facts: dict[str, Callable[[Fit], Any]] = {}
    if any(fit.dependence.family for fit in fits):
        facts["Kendall's tau"] = lambda fit: _kendall_tau(fit, digits)
    facts |= {
        "Frailty": lambda fit: fit.dependence.name,
        "Baseline": lambda fit: fit.baseline_name,
        "Method": lambda fit: fit.settings.method,
        "Observations": lambda fit: fit.counts.rows,
        "Events": lambda fit: fit.counts.events,
    }
    for name in dict.fromkeys(name for fit in fits for name in group_counts(fit)):
        facts[name] = partial(_group_count, name)
    if any(convergence(fit) != "yes" for fit in fits):
        facts["Converged"] = convergence
    notes = ["Standard errors in parentheses."]
    if ratios:
        notes.insert(0, f"Hazard ratios with {100 * (1 - alpha):g}% intervals in brackets.")
    if stars:
        notes.append("* p < 0.05, ** p < 0.01, *** p < 0.001, for the coefficients.")
    reason = next(filter(None, (why_incomparable(fits[0], fit) for fit in fits)), None)
    if aic and reason:
        raise ValueError(f"These fits cannot be compared by AIC: {reason}.")
    if aic is not False and not reason:
        facts["Log-likelihood"] = lambda fit: f"{fit.estimate.llf:.2f}"
        facts["AIC"] = lambda fit: f"{_likelihood.aic(fit):.2f}"
    elif aic is None and any(fit.settings.method == "mle" for fit in fits):
        notes.append(f"No AIC is shown: {reason}.")
    rows += [[name, *(str(fact(fit)) for fit in fits)] for name, fact in facts.items()]
    return Comparison("", [Table(["", *names], rows, "l" + "r" * len(fits), rules)], notes)


def group_counts(fit: Fit) -> dict[str, int]:
    groups = getattr(fit.counts, "groups", {})
    return {f"Groups: {name}": n for name, n in groups.items()} or {"Clusters": fit.counts.clusters}


def _group_count(name: str, fit: Fit) -> int | str:
    return group_counts(fit).get(name, "")


def _kendall_tau(fit: Fit, digits: int) -> str:
    family = fit.dependence.family
    return number(family.kendall_tau(fit.parameters.theta), digits) if family else ""


def _cells(row: pd.Series, as_ratio: bool, stars: bool, digits: int) -> tuple[str, str]:
    marks = "*" * sum(row["pvalue"] < level for level in (0.05, 0.01, 0.001)) * stars
    if as_ratio:
        with np.errstate(over="ignore"):
            top, lower, upper = (
                number(np.exp(row[k]), digits) for k in ("estimate", "lower", "upper")
            )
        bottom = f"[{lower}, {upper}]"
    else:
        top, bottom = number(row["estimate"], digits), f"({number(row['se'], digits)})"
    return top + marks, "" if np.isnan(row["se"]) else bottom
