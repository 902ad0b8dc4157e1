"""The fitted groups' own effects, which are drawn after the parameters.

Given a draw of the parameters, a group's effect has a known posterior. A few of its quantiles are
taken in each draw, at scores that together cover the normal law evenly. Those make a sample from
each effect's marginal posterior, though not from the effects' joint one.
"""

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_alpha, listing
from frailtymodels._utils._types import Floats, Ints
from frailtymodels.data._cells import TermCells
from frailtymodels.data._new_rows import NewRows
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._requirements import require_hazard_frailty
from frailtymodels.fit._sampled import Sampled
from frailtymodels.prediction._frailties import _stacked, group_rows, terms_of

from ._predictions import over_draws
from ._summaries import even_scores, summarize

_COLUMNS = ["mean", "sd", "lower", "upper"]
_MOST_SCORES, _MOST_VALUES = 16, 10_000_000


def _drawn(sampled: Sampled, rows: NewRows, count: int) -> Floats:
    """Return a sample of each row's log frailty, (values, rows)."""
    draws = len(sampled.chosen(count))
    each = int(np.clip(_MOST_VALUES // (draws * len(rows.cluster)), 1, _MOST_SCORES))
    scores = iter(np.sort(even_scores(draws * each).reshape(draws, each)))

    def quantiles(fit: Fit) -> Floats:
        data, fitted, *_ = fit.rows("frailties()")
        theta, hazard = fit.parameters.theta, fitted.unit_hazard
        return fit.dependence.group_effects(theta, [rows], data, hazard)[0].quantiles(next(scores))

    return over_draws(sampled, count, quantiles)[1].reshape(-1, len(rows.cluster))


def _rows_of_effect(fit: Fit, term: int, column: int) -> NewRows:
    """Return a row for each level of a term, which picks out one of its effects."""
    cells = fit.rows("random_effects()").data.cells
    assert cells is not None
    level = np.arange(cells.terms[term].n_levels)
    none = np.full(len(level), -1)
    picks = [
        TermCells(
            level=level if k == term else none,
            z=np.tile(1.0 * (np.arange(each.z.shape[1]) == column), (len(level), 1)),
            n_levels=each.n_levels,
            related=each.related,
        )
        for k, each in enumerate(cells.terms)
    ]
    return group_rows(none, picks)


def _check(sampled: Sampled, alpha: float) -> None:
    check_alpha(alpha)
    if sampled.draws.prior_only:
        raise ValueError("The groups' own effects need the data. Sample without prior_only.")
    if sampled.fit.has_no_frailty:
        raise ValueError("This model has no frailty. Add a cluster() term, and leave theta free.")


def random_effects(sampled: Sampled, group: str | None, alpha: float, count: int) -> pd.DataFrame:
    """Tabulate the normal effects of one group, or of all."""
    _check(sampled, alpha)
    fit, frames = sampled.fit, {}
    if isinstance(fit.dependence, PoweredFrailty) or not fit.schema.effects:
        raise ValueError("random_effects() is for terms such as (1 | id). Use frailties().")
    for k in terms_of(fit, group):
        term = fit.schema.effects[k]
        for column, name in enumerate(term.columns):
            values = _drawn(sampled, _rows_of_effect(fit, k, column), count)
            frames[term.group, name] = pd.DataFrame(
                summarize(values, alpha).T, term.labels, _COLUMNS
            )
    if group is None:
        return _stacked(frames)
    by_effect = {name: frame for (_, name), frame in frames.items()}
    return pd.concat(by_effect, names=["effect"]) if len(frames) > 1 else frames.popitem()[1]


def frailties(sampled: Sampled, group: str | None, alpha: float, count: int) -> pd.DataFrame:
    """Tabulate what each cluster, or each level of a group, multiplies the hazard by."""
    _check(sampled, alpha)
    fit, terms = sampled.fit, sampled.fit.schema.effects
    data, _, _, labels = fit.rows("frailties()")
    kinds = fit.dependence.kinds if isinstance(fit.dependence, PoweredFrailty) else None
    level: Ints = data.unit
    if kinds or data.cells is None:
        if group is not None:
            raise ValueError("This model has one frailty, so leave group out.")
        rows = group_rows(np.arange(data.n_clusters).repeat(len(kinds or [""])), [])
    else:
        require_hazard_frailty(fit, "frailties()", "random_effects()")
        chosen = [k for k in terms_of(fit, group) if terms[k].intercept]
        if len(chosen) != 1:
            groups = listing(term.group for term in terms if term.intercept) or "none"
            raise ValueError(
                f"A frailty is a group's intercept, so name one of: {groups}. random_effects() has "
                "the other effects."
            )
        (k,) = chosen
        rows, level, labels = _rows_of_effect(fit, k, 0), data.cells.levels(k), terms[k].labels
    out = pd.DataFrame(summarize(np.exp(_drawn(sampled, rows, count)), alpha).T, columns=_COLUMNS)
    out["size"] = np.bincount(level, minlength=len(out))
    out["events"] = np.bincount(level[data.status], minlength=len(out))
    if not kinds:
        return out.set_axis(labels)
    by_kind = [out[k :: len(kinds)].set_axis(labels) for k in range(len(kinds))]
    return pd.concat(by_kind, axis=1, keys=kinds)
