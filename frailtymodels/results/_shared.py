"""The results of a model with one frailty."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from frailtymodels._utils._messages import check_choice
from frailtymodels.diagnostics import _family_check
from frailtymodels.diagnostics._family_check import FamilyTest
from frailtymodels.fit._fit import Fit
from frailtymodels.inference import _likelihood
from frailtymodels.inference._likelihood import LikelihoodRatioTest
from frailtymodels.plots import _check_plot, _estimate_plots
from frailtymodels.prediction import _frailties
from frailtymodels.tables._labels import Labels

from ._common import Results
from ._statsmodels import FrailtyResultsWrapper

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SharedFrailtyResults(Results):
    """A fitted shared frailty model, as :meth:`SharedFrailty.fit` returns it.

    Attributes
    ----------
    nobs, n_events, n_groups : int
        The numbers of rows, events and clusters in the fit.
    theta : float
        The parameter of the frailty's law; for the gamma, its variance. Its meaning differs between
        families, so compare those by ``kendall_tau``.
    converged : bool
        Whether the search found an estimate. If not, the fit's warning says why.
    at_boundary : bool
        Whether theta is at an end of its range, as when the data show no dependence.
    method, ties, cov_type : str
        The options as used, after the defaults were filled in.
    df_model : int
        The number of coefficients.
    df_resid : int
        The denominator's degrees of freedom in F tests: the clusters less 1, but the rows less the
        parameters for ``cov_type="oim"``.

    Examples
    --------
    >>> res.hazard_ratios().round(2)
             hazard_ratio  lower  upper
    treated           0.4   0.28   0.57
    """

    def __init__(self, model: Any, fit: Fit) -> None:
        super().__init__(model, fit)
        self.theta, self.n_groups = fit.parameters.theta, fit.counts.clusters

    @property
    def frailty_variance(self) -> float:
        """The variance of the frailty itself, the factor that multiplies a cluster's hazard.

        It equals theta for the gamma and the inverse Gaussian. It is infinite for the positive
        stable and the log-t.
        """
        return self._fit.law.family.variance(self._fit.scalar_theta)

    @property
    def kendall_tau(self) -> float:
        """Kendall's rank correlation between two event times of one cluster, given the covariates.

        It is 0 at independence and nears 1 as the times become alike. Unlike theta, it means the
        same in every family.
        """
        return self._fit.law.family.kendall_tau(self._fit.scalar_theta)

    def theta_conf_int(self, method: str = "wald", alpha: float = 0.05) -> tuple[float, float]:
        """Return a confidence interval for theta.

        Parameters
        ----------
        method : {"wald", "profile"}
            "wald" gives the interval of :meth:`conf_int`. Use "profile" when theta is near
            independence: it follows the likelihood, and needs a fit with ``method="mle"``.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        tuple of float
            The lower and the upper limit.
        """
        check_choice("method", method, ("wald", "profile"))
        if method == "profile":
            return _likelihood.profile_interval(self._fit, alpha)
        lower, upper = self.conf_int(alpha).loc["theta"]
        return lower, upper

    def test_frailty(self) -> LikelihoodRatioTest:
        """Test whether there is any frailty, by the likelihood ratio to the model without it.

        Independence is on the boundary of theta's range, so the p-value is from an equal mixture of
        0 and chi-squared with 1 df. A pseudo-likelihood fit is first refitted by maximum
        likelihood.

        Returns
        -------
        LikelihoodRatioTest
            The ``statistic``, its ``df`` and ``pvalue``, and a ``note`` on how the test was made.

        Examples
        --------
        >>> print(f"{res.test_frailty().statistic:.1f}")
        11.7
        """
        return _likelihood.test_frailty(self._fit)

    def test_family(self) -> FamilyTest:
        """Test whether the frailty's family fits the data, by Neyman's smooth score test.

        It has little power with few events in a cluster, as in pairs, so a large p-value does not
        show that the family is right. A pseudo-likelihood fit is first refitted by maximum
        likelihood.

        Returns
        -------
        FamilyTest
            The ``statistic``, its ``df`` and ``pvalue``, and a ``note`` on how the test was made.
        """
        return _family_check.test_family(self._fit)

    def frailties(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate each cluster's own frailty, given its data.

        A frailty of 2 doubles the hazard of every row in the cluster. The estimates of clusters
        with few events are drawn towards the mean.

        The sd and the interval also count the errors of the estimates, the baseline's level
        among them.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each cluster, with the posterior ``mean``, ``sd``, ``lower`` and ``upper``,
            and the cluster's ``size`` in rows and its ``events``.

        Examples
        --------
        >>> res.frailties().shape
        (197, 6)
        """
        return _frailties.cluster_frailties(self._fit, alpha)

    def plot_frailties(
        self, ax: Any = None, *, alpha: float = 0.05, labels: Mapping[str, Any] | None = None
    ) -> "Figure":
        """Plot the clusters' posterior frailties in order, with intervals.

        Parameters
        ----------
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
            self.frailties(alpha), ax, alpha, Labels(labels, self._fit)
        )

    def plot_frailty_check(self, ax: Any = None, *, alpha: float | None = 0.05) -> "Figure":
        """Plot the gradient function, which stays near 1 if the frailty's family fits.

        Where it is above 1, the data want more clusters with that frailty than the family gives.
        The band is pointwise, so a short excursion is no evidence.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float or None
            One minus the confidence level of the pointwise bands. None leaves them out.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _check_plot.plot_frailty_check(self._fit, ax, alpha)


class SharedFrailtyResultsWrapper(FrailtyResultsWrapper):
    """The wrapper that table packages look for. It adds nothing: the results are pandas already."""
