"""The results of a model with several kinds of event.

They take from the other results' classes, by name, only the methods whose meaning is the same on
stacked rows. The rest would mix the kinds.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import joint_schema
from frailtymodels.formula.joint._states import check_kind
from frailtymodels.inference import _joint_tests, _variance_components
from frailtymodels.inference._likelihood import LikelihoodRatioTest
from frailtymodels.plots import _forest
from frailtymodels.prediction import _frailties
from frailtymodels.prediction.joint._frailties import cluster_multipliers
from frailtymodels.results._diagnostics import Diagnostics
from frailtymodels.results._estimate_plots import EstimatePlots
from frailtymodels.results._hypotheses import Hypotheses
from frailtymodels.results._mixed import MixedFrailtyResults
from frailtymodels.results._reports import Reports
from frailtymodels.results._statsmodels import FrailtyResultsWrapper
from frailtymodels.tables import _joint, _paper, _statsmodels_summary

from ._kind import KindResults
from ._plots import JointPlots
from ._scores import JointScores

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointFrailtyResults(JointPlots, JointScores):
    """A fitted model with several kinds of event, as :meth:`JointFrailty.fit` returns it.

    In ``params`` each coefficient has its kind's name before its own, as in "death: age". Theta
    and the powers follow, or the variances and correlations. ``res["death"]`` is the
    :class:`KindResults` of one kind, with its contrasts, residuals and test of proportionality.

    Attributes
    ----------
    kinds, states : list of str
        The names of the kinds of event, and of the states.
    nobs, n_events : int
        The numbers of rows and of events, over all the kinds.
    n_groups : int or dict
        The number of clusters; or with normal effects, of each grouping's levels.
    converged, at_boundary : bool
        Whether the search found an estimate, and whether that is at an end of its range.
    ties, cov_type : str
        The options as used, after the defaults were filled in.
    """

    def __init__(self, model: Any, fit: Fit) -> None:
        super().__init__(model, fit)
        schema = joint_schema(fit)
        self.kinds, self.states = schema.kind_names, list(schema.states.names)
        self.n_groups = dict(fit.counts.groups) or fit.counts.clusters

    def __getitem__(self, kind: str) -> KindResults:
        place = check_kind(kind, self.kinds, "res[...]")
        return KindResults(self.model, self._fit, joint_schema(self._fit).kinds[place])

    def __getattr__(self, name: str) -> Any:
        if hasattr(KindResults, name) and not name.startswith("_"):
            raise AttributeError(
                f"{name} belongs to one kind of event. Use res[{self.kinds[-1]!r}].{name}."
            )
        raise AttributeError(f"The results of a joint model have no {name!r}.")

    _hypotheses = Hypotheses._hypotheses
    t_test, t_test_pairwise = Hypotheses.t_test, Hypotheses.t_test_pairwise
    wald_test, f_test = Hypotheses.wald_test, Hypotheses.f_test
    wald_test_terms = Hypotheses.wald_test_terms
    anova, compare_lr_test = Hypotheses.anova, Hypotheses.compare_lr_test
    test_proportional_hazards = Hypotheses.test_proportional_hazards
    dfbeta, plot_trace = Diagnostics.dfbeta, EstimatePlots.plot_trace
    summary_frame = Reports.summary_frame

    def predict(self, *arguments: Any, **options: Any) -> Any:
        """Refuse to give one linear predictor, since each kind has its own.

        Parameters
        ----------
        *arguments, **options
            Not used.

        Returns
        -------
        None
            It always raises ValueError, which names what to use.
        """
        raise ValueError(
            f"Each kind has its own linear predictor: use res[{self.kinds[-1]!r}].predict(). For "
            "curves use predict_survival, predict_incidence, predict_events or predict_states."
        )

    def _law(self, name: str) -> PoweredFrailty:
        if not isinstance(self._fit.dependence, PoweredFrailty):
            raise AttributeError(f"Normal effects have no {name}; see variance_components().")
        return self._fit.dependence

    @property
    def theta(self) -> float:
        """The parameter of the law of the first kind's frailty; for the gamma, its variance."""
        self._law("theta")
        return float(np.ravel(self._fit.parameters.theta)[0])

    @property
    def powers(self) -> pd.Series:
        """The power of the frailty in each kind's hazard, whether it was fixed or estimated.

        Above 0, clusters that are prone to the first kind are prone to this one too.
        """
        powers = self._law("powers").all_powers(np.ravel(self._fit.parameters.theta))
        return pd.Series(powers, self.kinds, name="power")

    def frailties(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate what each cluster's frailty multiplies each kind's hazard by, given its data.

        The sd and the interval also count the errors of the estimates, the powers among them.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each cluster. Each kind has the multiplier's posterior ``mean``, ``sd``,
            ``lower`` and ``upper``, and the cluster's ``size`` in rows and its ``events``. The mean
            and sd are NaN for a kind that the cluster was never at risk of.
        """
        return cluster_multipliers(self._fit, alpha)

    def _normal_fit(self, name: str) -> Fit:
        if isinstance(self._fit.dependence, PoweredFrailty):
            raise ValueError(
                f"{name}() is for normal effects, as from (1 | id). This model has one frailty: "
                "see conf_int() and frailties()."
            )
        return self._fit

    def variance_components(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        fit = self._normal_fit("variance_components")
        return _variance_components.variance_components(fit, alpha, method)

    def random_effects(self, group: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        return _frailties.random_effects(self._normal_fit("random_effects"), group, alpha)

    def test_frailty(self, term: str | None = None) -> LikelihoodRatioTest:
        """Test whether there is any frailty, by the likelihood ratio to separate Cox models.

        The p-value allows for independence being on the boundary. It is an upper bound if powers
        are estimated, since they are not identified there, or if several variances are tested.

        Parameters
        ----------
        term : str, optional
            With normal effects, a group such as ``"centre"``, or one kind's effect such as
            ``"death | id"``. By default all are tested together.

        Returns
        -------
        LikelihoodRatioTest
            The ``statistic``, its ``df`` and ``pvalue``, and a ``note`` on how the test was made.
        """
        return _joint_tests.test_frailty(self._fit, term)

    def test_power(self, event: str | None = None, value: float = 0.0) -> LikelihoodRatioTest:
        """Test whether the other kinds share the first kind's frailty, by the likelihood ratio.

        The test takes it that there is a frailty, so read :meth:`test_frailty` first. With normal
        effects it tests that the kinds' effects are uncorrelated.

        Parameters
        ----------
        event : str, optional
            The kind whose power to test. By default all the estimated powers are tested together.
        value : float
            The power under the null hypothesis: 0 for no link, and 1 for the very same frailty.

        Returns
        -------
        LikelihoodRatioTest
            The ``statistic``, its ``df`` and ``pvalue``, and a ``note`` on how the test was made.
        """
        return _joint_tests.test_power(self._fit, event, value)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> _statsmodels_summary.Summary:
        return _joint.summarize(self._fit, yname, xname, title, alpha)[0]

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> _statsmodels_summary.Summary2:
        report, frames = _joint.summarize(self._fit, yname, xname, title, alpha)
        return _statsmodels_summary.Summary2(report, frames, float_format)

    def report(
        self,
        labels: Mapping[str, Any] | None = None,
        terms: str | Sequence[str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        frailty: bool = True,
        digits: int = 2,
        alpha: float = 0.05,
        title: str | None = None,
    ) -> _paper.PaperTable:
        """Make the table that goes into a paper, with the kinds' hazard ratios side by side.

        Parameters
        ----------
        labels : dict, optional
            As in :meth:`SharedFrailtyResults.report`. It may name the kinds and the states too.
        terms : list of str, optional
            Which to show, in order, as the formulas write them.
        columns : list of {"subjects", "rows", "events", "hazard_ratio", "pvalue"}, optional
            What to show for each kind. By default the last two.
        frailty : bool
            Show the frailty's parameters below.
        digits : int
            Decimals. More are shown where an interval needs them.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        title : str, optional
            A title for the table.

        Returns
        -------
        PaperTable
            It can be written in every format. Its ``data`` names each number's kind as ``event``.
        """
        return _joint.report(self._fit, labels, terms, columns, frailty, digits, alpha, title)

    def plot_hazard_ratios(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        labels: Mapping[str, Any] | None = None,
        terms: str | Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
        span: tuple[float, float] | None = None,
        digits: int = 2,
    ) -> "Figure":
        lines, view = _joint.forest_lines(self._fit, labels, terms, alpha)
        return _forest.plot_lines(view, lines, ax, alpha, columns, span, digits)

    # These take the same arguments as the other results' methods, and are described there.
    summary.__doc__, summary2.__doc__ = Reports.summary.__doc__, Reports.summary2.__doc__
    plot_hazard_ratios.__doc__ = EstimatePlots.plot_hazard_ratios.__doc__
    variance_components.__doc__ = MixedFrailtyResults.variance_components.__doc__
    random_effects.__doc__ = MixedFrailtyResults.random_effects.__doc__


class JointFrailtyResultsWrapper(FrailtyResultsWrapper):
    """The wrapper that table packages look for. It passes ``res[kind]`` on to the results."""

    def __getitem__(self, kind: str) -> KindResults:
        return self._results[kind]
