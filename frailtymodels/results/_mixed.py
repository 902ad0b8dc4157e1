"""The results of a model with several normal effects."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from frailtymodels.fit._fit import Fit
from frailtymodels.inference import _variance_components
from frailtymodels.inference._likelihood import LikelihoodRatioTest
from frailtymodels.plots import _estimate_plots
from frailtymodels.prediction import _frailties
from frailtymodels.tables._labels import Labels

from ._common import Results
from ._statsmodels import FrailtyResultsWrapper

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MixedFrailtyResults(Results):
    """A fitted model with several normal effects; made by :meth:`MixedFrailty.fit`.

    In ``params`` the variances and correlations follow the coefficients. Wherever a method
    speaks of clusters, they are the blocks of rows that share no effect with each other.

    Attributes
    ----------
    nobs, n_events : int
    n_groups : dict
        The levels of each group that have rows.
    converged, at_boundary : bool
    method, ties, cov_type : str
    df_model, df_resid : int
        As for :class:`SharedFrailtyResults`.
    """

    def __init__(self, model: Any, fit: Fit) -> None:
        super().__init__(model, fit)
        self.n_groups = dict(fit.counts.groups)

    def variance_components(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """The variances and correlations: ``estimate, se, lower, upper, sd, median_hazard_ratio``.

        "wald" intervals are symmetric on the log and Fisher scales. "profile" ones come from
        the likelihood, and exist at a boundary too. A slope's median hazard ratio is per unit.
        """
        return _variance_components.variance_components(self._fit, alpha, method)

    def random_effects(self, group: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The effects' posterior ``mean, sd, lower, upper`` on the log hazard.

        The sd and the interval also count the errors of the estimates, the baseline's level
        among them.
        The rows go by label; first by effect, if the group has several; and without a
        ``group``, by group, effect and label.
        """
        return _frailties.random_effects(self._fit, group, alpha)

    def frailties(self, group: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """A group's intercepts as multipliers of the hazard, with each level's size and events."""
        return _frailties.group_frailties(self._fit, group, alpha)

    def test_frailty(self, term: str | None = None) -> LikelihoodRatioTest:
        """The likelihood ratio against the model without a term, or without all.

        ``term`` is a group, as "hospital:ward", or some of its effects, as "x | site".
        """
        return _variance_components.test_terms(self._fit, term)

    def plot_frailties(
        self,
        group: str | None = None,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        labels: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Plot a group's posterior frailties in order, with intervals."""
        return _estimate_plots.plot_frailties(
            self.frailties(group, alpha), ax, alpha, Labels(labels, self._fit)
        )


class MixedFrailtyResultsWrapper(FrailtyResultsWrapper):
    """The wrapper that table packages look for. It adds nothing: the results are pandas already."""
