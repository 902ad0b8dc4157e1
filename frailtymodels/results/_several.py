"""Questions about several fits."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from frailtymodels.fit._fit import Fit
from frailtymodels.inference import _anova, _ranking

from ._pooled import PooledResults


def _fits_and_labels(results: Any) -> tuple[list[Fit], list[Any]]:
    """Return the fits and their labels, from one result or a list or dict of them."""
    if not isinstance(results, Iterable):
        results = [results]
    named = dict(results) if isinstance(results, Mapping) else dict(enumerate(results))
    if not named:
        raise ValueError("There are no results.")
    for label, each in named.items():
        if isinstance(each, PooledResults):
            raise ValueError(
                f"Item {label!r} is pooled over imputations, and has no likelihood or rows. Test "
                "its terms with wald_test_terms()."
            )
        if not isinstance(getattr(each, "_fit", None), Fit):
            raise ValueError(
                f"Item {label!r} is a {type(each).__name__}, not the results of a fit."
            )
    return [each._fit for each in named.values()], list(named)


def anova(*results: Any) -> pd.DataFrame:
    """Test each of some nested fits against the one before it, by their likelihood ratio.

    Fits by pseudo-likelihood are run again by maximum likelihood, as the table's ``note`` says.

    Parameters
    ----------
    *results : results
        Fits to the same rows; or one list of them, or a dict by name. One fit alone is tested term
        by term.

    Returns
    -------
    DataFrame
        A row for each fit, with the chi-squared ``statistic``, its ``df`` and ``pvalue``. The first
        row is NaN, as it has no fit before it.

    Examples
    --------
    >>> print(f"{anova(model.fit(theta=0), res).statistic[1]:.1f}")
    11.7
    """
    fits, labels = _fits_and_labels(results[0] if len(results) == 1 else results)
    return _anova.by_term(fits[0]) if len(fits) == 1 else _anova.sequential_tests(fits, labels)


def rank_models(results: Iterable[Any] | Mapping[Any, Any]) -> pd.DataFrame:
    """Put fits to the same rows in order of their AIC, best first.

    Fits by pseudo-likelihood are run again by maximum likelihood, as the table's ``note`` says.

    Parameters
    ----------
    results : list or dict of results
        The fits, which need not be nested.

    Returns
    -------
    DataFrame
        A row for each fit, by its key or position: ``llf``, the free parameters ``df``, ``aic``,
        ``aicc`` and ``bic``. ``delta`` is the AIC less the best, and ``weight`` is Akaike's weight,
        in proportion to ``exp(-delta / 2)``.

    Examples
    --------
    >>> rank_models({"Cox": model.fit(theta=0), "gamma": res}).index[0]
    'gamma'
    """
    return _ranking.rank(*_fits_and_labels(results))


def pool(results: Iterable[Any], *, df_complete: float | None = None) -> PooledResults:
    """Combine the fits of one model to several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : sequence of results
        The fit to each imputed data set; or what statsmodels' ``MICE(...).fit()`` returns.
    df_complete : float, optional
        The degrees of freedom had nothing been missing. By default the events less the
        parameters, as in R's mice.

    Returns
    -------
    PooledResults
        The pooled estimates, whose errors count the variation between the imputations.

    Examples
    --------
    >>> fits = [model.fit(rng=seed) for seed in range(3)]
    >>> print(f"{pool(fits).params['treated']:.1f}")
    -0.9
    """
    mice = getattr(results, "model", results)
    fits, _ = _fits_and_labels(getattr(mice, "results_list", results))
    return PooledResults(fits, df_complete)
