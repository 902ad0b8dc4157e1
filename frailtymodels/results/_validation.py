"""The scores of a model's predictions, and the method of the results that finds them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import FrailtyWarning, check_alpha, listing, warn
from frailtymodels._utils._table_with_note import with_notes
from frailtymodels.fit._cautions import FEW_CLUSTERS
from frailtymodels.fit._groups import Sampling
from frailtymodels.plots import _score_plots
from frailtymodels.scores import _scored, _validate
from frailtymodels.scores._censoring import EVENT

from ._estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Validation:
    """How well predicted risks match what happened, as ``validate`` and ``cross_validate`` find.

    Attributes
    ----------
    table : DataFrame
        ``estimate, se, lower, upper``, indexed by metric and time. The metrics are:

        - "brier", the mean squared error of the risks. Lower is better.
        - "ipa", the share by which that is below the error of one risk for everyone.
        - "auc", the chance that a subject with the event by then had a higher risk than one
          without.
        - "uno_c", the chance that of two subjects the first to have the event, by then, had the
          higher risk.
        - "observed_expected", the observed risk over the mean predicted one. It should be 1.
        - "slope", the calibration slope. Below 1, the risks are too extreme.
    times : ndarray
        The times at which the risks are scored.
    alpha : float
        One minus the confidence level of the intervals.
    nobs, n_events, n_clusters : int
        The numbers of scored rows, of their events, and of the clusters behind the errors.
    """

    def __init__(self, scored: _scored.Scored, alpha: float) -> None:
        self._scored, subjects = scored, scored.subjects
        self.times, self.alpha = scored.times.copy(), alpha
        self.nobs, self.n_events = len(subjects.time), int(np.sum(subjects.outcome == EVENT))
        self.n_clusters = Sampling.of(subjects.groups).fewest
        counts = {"row": self.nobs, "event": self.n_events, "cluster": self.n_clusters}
        sizes = ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
        notes = [f"{sizes}. Intervals are {100 * (1 - alpha):g}%.", *scored.notes]
        if self.n_clusters < FEW_CLUSTERS:
            doubt = f"With only {self.n_clusters} clusters the scores' errors are unreliable."
            if self.n_clusters == 1:
                doubt = "The rows are all of one cluster, so the scores have no errors."
            doubt += " by_cluster() has the scores within each."
            notes.append(f"Warning: {doubt}")
            warn(doubt, FrailtyWarning)
        self.table = with_notes(_scored.score_table(scored, alpha), *notes)

    def __repr__(self) -> str:
        with pd.option_context("display.precision", 4):
            return repr(self.table)

    def _repr_html_(self) -> str | None:
        return self.table._repr_html_()

    @property
    def risks(self) -> pd.DataFrame:
        """The predicted risks that were scored: a row for each subject, a column for each time."""
        times = pd.Index(self._scored.times, name="time")
        return pd.DataFrame(self._scored.risk.T.copy(), self._scored.subjects.index, times)

    def compare(self, other: "Validation") -> pd.DataFrame:
        """Find how far these scores differ from another model's, on the same rows and times.

        Parameters
        ----------
        other : Validation
            The scores to subtract.

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper, pvalue`` of each difference, by metric and time. The
            errors allow for the pairing of the two predictions, and for the clusters.

        Examples
        --------
        >>> own, marginal = (res.validate(times=48, kind=k) for k in ("cluster", "marginal"))
        >>> bool(own.compare(marginal).estimate["auc", 48] > 0)
        True
        """
        if not isinstance(other, Validation):
            raise ValueError(
                "other must come from validate() or cross_validate(); got a "
                f"{type(other).__name__}."
            )
        return with_notes(_scored.difference_table(self._scored, other._scored, self.alpha))

    def by_cluster(self, min_rows: int = 10) -> pd.DataFrame:
        """Score each cluster by itself, to see whether the model serves some better than others.

        Each cluster has its own censoring curve. With several groupings the coarsest is used.

        Parameters
        ----------
        min_rows : int
            Smaller clusters are left out.

        Returns
        -------
        DataFrame
            The columns of ``table``, and the cluster's ``rows`` and ``events`` so far, by cluster,
            metric and time. A score that the cluster's rows cannot give is NaN.
        """
        table, small = _scored.cluster_table(self._scored, self.alpha, min_rows)
        note = f"{small:,} clusters with fewer than {min_rows} rows are left out."
        return with_notes(table, note if small else "")

    def plot_calibration(
        self, time: float | None = None, ax: Any = None, *, bins: int = 10
    ) -> "Figure":
        """Plot the observed risk against the predicted, in groups of subjects with like risks.

        The points of a well calibrated model lie along the diagonal.

        Parameters
        ----------
        time : float, optional
            One of ``times``. It may be left out if there is only one.
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        bins : int
            The number of groups, of equal size.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        times = self._scored.times
        if time is None and len(times) == 1:
            time = times[0]
        asked = time if isinstance(time, int | float | np.number) else np.nan
        found = np.flatnonzero(np.isclose(times, asked, rtol=1e-9, atol=0))
        if not len(found):
            raise ValueError(
                f"time must be one of the scored times, {listing(times, 10)}; got {time!r}."
            )
        return _score_plots.plot_calibration(self._scored, found[0], bins, self.alpha, ax)

    def plot_brier(self, ax: Any = None) -> "Figure":
        """Plot the Brier score at the scored times, beside that of one risk for everyone.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        return _score_plots.plot_brier(self._scored, pd.DataFrame(self.table.loc["brier"]), ax)


class Scores(Estimates):
    """The method of the results that scores their predictions."""

    def validate(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float = 0.05,
        *,
        cluster: str | None = None,
    ) -> Validation:
        """Score the predicted risks against what happened: accuracy, discrimination, calibration.

        Censoring is allowed for by weights from its Kaplan-Meier curve in the scored rows. The
        errors come from each cluster's influence, and take the fitted model as given.

        Parameters
        ----------
        data : frame or dict of columns, optional
            One row for each subject, with the outcome and the covariates. By default the fitted
            rows, on which a model looks better than it is; see the model's ``cross_validate``.
        times : array_like, optional
            The times by which the risks are predicted. By default the quartiles of the event times.
        kind : {"marginal", "conditional", "cluster"}
            As in :meth:`predict_survival`. With "cluster", a fitted row's own outcome is left out
            of the frailty that predicts it.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        cluster : str, optional
            The column of ``data`` whose groups the errors allow for. By default the formula's.

        Returns
        -------
        Validation
            The scores in ``table``, with ``compare``, ``by_cluster`` and two plots.

        Examples
        --------
        >>> print(f"{res.validate(times=48).table.estimate['auc', 48]:.2f}")
        0.62
        """
        check_alpha(alpha)
        return Validation(_validate.validate(self._fit, data, times, kind, cluster), alpha)
