"""The results of a model with several normal effects."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from frailtymodels.fit._accelerated import with_own_columns
from frailtymodels.fit._fit import Fit
from frailtymodels.inference import _group_ratios, _variance_components
from frailtymodels.inference._likelihood import LikelihoodRatioTest
from frailtymodels.plots import _estimate_plots, _forest
from frailtymodels.prediction import _frailties
from frailtymodels.tables._labels import Labels

from ._common import Results
from ._statsmodels import FrailtyResultsWrapper

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MixedFrailtyResults(Results):
    """A fitted model with several normal effects, as :meth:`MixedFrailty.fit` returns it.

    In ``params`` the variances and correlations follow the coefficients. Wherever a method
    speaks of clusters, they are the blocks of rows that share no effect with each other.

    Attributes
    ----------
    nobs, n_events : int
        The numbers of rows and of events in the fit.
    n_groups : dict
        For each group, the number of its levels that have rows.
    converged : bool
        Whether the search found an estimate. If not, the fit's warning says why.
    at_boundary : bool
        Whether a variance is at 0, or a correlation at -1 or 1.
    method, ties, cov_type : str
        The options as used, after the defaults were filled in.
    df_model, df_resid : int
        As for :class:`SharedFrailtyResults`.
    """

    def __init__(self, model: Any, fit: Fit) -> None:
        super().__init__(model, fit)
        self.n_groups = dict(fit.counts.groups)

    def variance_components(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Tabulate the variances and correlations of the effects, which act on the log hazard.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        method : {"wald", "profile"}
            Wald intervals are symmetric on the log and Fisher scales. Use "profile" when a variance
            is small: it follows the likelihood, and exists at a boundary too.

        Returns
        -------
        DataFrame
            A row for each parameter, with ``estimate``, ``se``, ``lower`` and ``upper``. A variance
            also has its root ``sd``, and the ``median_hazard_ratio`` of the riskier to the safer of
            two random groups, which for a slope is per unit.

        Examples
        --------
        >>> formula = "Surv(time, status) ~ treated + (1 | subject_id)"
        >>> mixed = fm.MixedFrailty.from_formula(formula, data).fit()
        >>> mixed.variance_components()["sd"].round(1).tolist()
        [1.0]
        """
        return with_own_columns(
            self._fit, _variance_components.variance_components(self._fit, alpha, method)
        )

    def random_effects(self, group: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each group's own effects on the log hazard, given the data.

        The sd and the interval also count the errors of the estimates, the baseline's level among
        them.

        Parameters
        ----------
        group : str, optional
            The group to show, such as "hospital" or "hospital:ward". By default all.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The posterior ``mean``, ``sd``, ``lower`` and ``upper``. The rows go by label; first by
            effect, if the group has several; and without a ``group``, by group, effect and label.
        """
        return _frailties.random_effects(self._fit, group, alpha)

    def frailties(self, group: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate a group's random intercepts as multipliers of the hazard.

        Parameters
        ----------
        group : str, optional
            The group to show. It may be left out if only one group has an intercept.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each level, with the multiplier's posterior ``mean``, ``sd``, ``lower`` and
            ``upper``, and the level's ``size`` in rows and its ``events``.
        """
        return _frailties.group_frailties(self._fit, group, alpha)

    def hazard_ratios_by(self, group: str, term: str, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each group's own hazard ratio: the coefficient plus the group's random slope.

        The estimates of groups with few events are drawn towards the pooled ratio. A nested group
        also has the slopes of the groups that it lies within. With few groups, fit with
        ``reml=True``.

        Parameters
        ----------
        group : str
            The grouping, such as "trial" for the term ``(0 + treated | trial)``.
        term : str
            The coefficient, which must have a random slope in that grouping.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each label, with the log ratio ``coef`` and its ``se``, and ``hazard_ratio``
            with its ``lower`` and ``upper`` limits.
        """
        return with_own_columns(self._fit, _group_ratios.ratios_by(self._fit, group, term, alpha))

    def prediction_interval(
        self, term: str, group: str | None = None, alpha: float = 0.05
    ) -> tuple[float, float]:
        """Return the range within which a new group's own hazard ratio is likely to lie.

        It counts both the spread between the groups and the error of the pooled ratio.

        Parameters
        ----------
        term : str
            The coefficient, which must have a random slope.
        group : str, optional
            Count only this grouping's slopes. By default those of every grouping count.
        alpha : float
            One minus the chance that the interval holds the new group's ratio.

        Returns
        -------
        tuple of float
            The lower and the upper limit of the hazard ratio.
        """
        return _group_ratios.prediction_interval(self._fit, term, group, alpha)

    def plot_hazard_ratios_by(
        self,
        group: str,
        term: str,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        labels: Mapping[str, Any] | None = None,
        span: tuple[float, float] | None = None,
        digits: int = 2,
    ) -> "Figure":
        """Draw the forest plot of a meta-analysis, from :meth:`hazard_ratios_by`.

        Each group has its counts and its ratio. Below them stand the pooled ratio, as a diamond,
        and the :meth:`prediction_interval`, as a bar.

        Parameters
        ----------
        group, term : str
            As in :meth:`hazard_ratios_by`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        labels : dict, optional
            Names to show for variables and their levels, as in :meth:`report`.
        span : (float, float), optional
            The ends of the axis. An interval that runs beyond them ends in an arrow.
        digits : int
            The decimals of the printed ratios.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _forest.plot_hazard_ratios_by(
            self._fit, group, term, ax, alpha, labels, span, digits
        )

    def test_frailty(self, term: str | None = None) -> LikelihoodRatioTest:
        """Test whether a random term is needed, by the likelihood ratio to the model without it.

        The p-value allows for a variance of 0 being on the boundary. When several variances are
        tested at once it is an upper bound.

        Parameters
        ----------
        term : str, optional
            A group, as ``"hospital:ward"``, or some of its effects, as ``"x | site"``. By default
            all the random terms are tested together.

        Returns
        -------
        LikelihoodRatioTest
            The ``statistic``, its ``df`` and ``pvalue``, and a ``note`` on how the test was made.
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
        """Plot a group's posterior frailties in order, with intervals.

        Parameters
        ----------
        group : str, optional
            The group to draw, as in :meth:`frailties`.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        labels : dict, optional
            Names to show for variables and their levels, as in :meth:`report`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _estimate_plots.plot_frailties(
            self.frailties(group, alpha), ax, alpha, Labels(labels, self._fit)
        )


class MixedFrailtyResultsWrapper(FrailtyResultsWrapper):
    """The wrapper that table packages look for. It adds nothing: the results are pandas already."""
