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
    """A fitted shared frailty model; made by :meth:`SharedFrailty.fit`.

    Attributes
    ----------
    nobs, n_events, n_groups : int
        Rows, events and clusters in the fit.
    theta : float
    converged, at_boundary : bool
    method, ties, cov_type : str
        As used, after the defaults were filled in.
    df_model, df_resid : int
        Coefficients; and the denominator of F tests: clusters - 1, but rows - parameters
        for ``cov_type="oim"``.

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
        """The variance of the frailty."""
        return self._fit.law.family.variance(self.theta)

    @property
    def kendall_tau(self) -> float:
        """Kendall's tau between two event times of one cluster."""
        return self._fit.law.family.kendall_tau(self.theta)

    def theta_conf_int(self, method: str = "wald", alpha: float = 0.05) -> tuple[float, float]:
        """Theta's interval: as in ``conf_int`` ("wald"), or from the likelihood ("profile")."""
        check_choice("method", method, ("wald", "profile"))
        if method == "profile":
            return _likelihood.profile_interval(self._fit, alpha)
        lower, upper = self.conf_int(alpha).loc["theta"]
        return lower, upper

    def test_frailty(self) -> LikelihoodRatioTest:
        """The likelihood-ratio test of independence. After a pseudo-likelihood fit it refits."""
        return _likelihood.test_frailty(self._fit)

    def test_family(self) -> FamilyTest:
        """A score test that the frailty's family fits. After a pseudo-likelihood fit it refits.

        It has little power with few events in a cluster, as in pairs.
        """
        return _family_check.test_family(self._fit)

    def frailties(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each cluster's frailty: its posterior mean, sd and interval, and its size and events.

        The sd and the interval also count the errors of the estimates, the baseline's level
        among them.
        """
        return _frailties.cluster_frailties(self._fit, alpha)

    def plot_frailties(
        self, ax: Any = None, *, alpha: float = 0.05, labels: Mapping[str, Any] | None = None
    ) -> "Figure":
        """Plot the clusters' posterior frailties in order, with intervals."""
        return _estimate_plots.plot_frailties(
            self.frailties(alpha), ax, alpha, Labels(labels, self._fit)
        )

    def plot_frailty_check(self, ax: Any = None, *, alpha: float | None = 0.05) -> "Figure":
        """Plot the gradient function, which stays near 1 if the family fits, with a pointwise band.

        Above 1, the data want more clusters with that frailty than the family gives.
        """
        return _check_plot.plot_frailty_check(self._fit, ax, alpha)


class SharedFrailtyResultsWrapper(FrailtyResultsWrapper):
    """The wrapper that table packages look for. It adds nothing: the results are pandas already."""
