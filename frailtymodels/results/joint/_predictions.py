"""The predictions of a model with several kinds of event."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels.fit._kinds import joint_schema, kind_fit
from frailtymodels.prediction._curves import Prediction
from frailtymodels.prediction._events import warn_of_gap_times
from frailtymodels.prediction.joint import _standardize
from frailtymodels.prediction.joint._paths import curves_for
from frailtymodels.prediction.joint._quantities import Quantity, in_state, quantity
from frailtymodels.results._estimates import Estimates


class JointPredictions(Estimates):
    """The methods of a joint model's results that predict."""

    def _quantity(self, which: str, event: str | None) -> Quantity:
        """Return what was asked for, with a warning if it counts events on the wrong clock."""
        schema = joint_schema(self._fit)
        asked = quantity(schema, which, event)
        if which == "events" and asked.event is not None:
            warn_of_gap_times(kind_fit(self._fit, schema.kinds[asked.event]))
        return asked

    def predict_survival(
        self,
        data: Any,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
    ) -> pd.DataFrame | Prediction:
        """Predict the chance that each subject has had no terminal event by each time.

        The covariates stay fixed. With a nonparametric baseline the curves are flat after the last
        event.

        Parameters
        ----------
        data : frame or dict of columns
            A row for each subject, with the columns that the formulas read.
        times : array_like, optional
            The times at which to evaluate it. By default the event times.
        kind : {"marginal", "conditional", "cluster"}
            "marginal" is for a subject of a new cluster, and averages over the frailty.
            "conditional" is at frailty 1. "cluster" uses what the fit saw of the row's cluster; its
            interval is for the cluster's own curve, and so counts that its frailty is unknown.
        alpha : float, optional
            Give it to get standard errors and intervals too: 0.05 gives 95% intervals.
        start : float, optional
            Condition on the subject being still in the first state at this time. With
            ``kind="cluster"``, where each cluster is one subject, condition on that subject's own
            events up to this time, and on the state that they led to. Times still count from 0.
        path : str, optional
            The column that says whose each start-stop row is, to get a curve for each subject that
            follows its changing covariates.
        history : frame or dict of frames by kind, optional
            With ``kind="cluster"``: the rows so far, with outcomes, of clusters new to the fit.

        Returns
        -------
        DataFrame or Prediction
            A row for each time and a column for each row of ``data``. With ``alpha`` it is a
            :class:`Prediction`, which has ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return curves_for(self._fit, data, kind, start, path, history).tabulate(
            self._quantity("survival", None), times, alpha
        )

    def predict_incidence(
        self,
        data: Any,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        event: str | None = None,
        path: str | None = None,
        history: Any = None,
    ) -> pd.DataFrame | Prediction:
        """Predict the cumulative incidence: the chance of having had one kind of event by a time.

        It allows for the other kinds of event, which may come first and prevent this one.

        Parameters
        ----------
        data : frame or dict of columns
            A row for each subject, with the columns that the formulas read.
        times : array_like, optional
            The times at which to evaluate it. By default the event times.
        kind : {"marginal", "conditional", "cluster"}
            Average over the frailty, set it to 1, or use what is known of the row's own cluster.
        alpha : float, optional
            Give it to get standard errors and intervals too: 0.05 gives 95% intervals.
        start : float, optional
            Count from this time, given what is known by then. See :meth:`predict_survival`.
        event : str, optional
            The kind of event. It may be left out if only one kind does not recur.
        path : str, optional
            The column that says whose each start-stop row is, to get a curve for each subject that
            follows its changing covariates.
        history : frame or dict of frames by kind, optional
            With ``kind="cluster"``: the rows so far, with outcomes, of clusters new to the fit.

        Returns
        -------
        DataFrame or Prediction
            A row for each time and a column for each row of ``data``. With ``alpha`` it is a
            :class:`Prediction`, which has ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return curves_for(self._fit, data, kind, start, path, history).tabulate(
            self._quantity("incidence", event), times, alpha
        )

    def predict_events(
        self,
        data: Any,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        event: str | None = None,
        path: str | None = None,
        history: Any = None,
    ) -> pd.DataFrame | Prediction:
        """Predict the mean number of recurrent events by each time, which stops growing at death.

        The mean is over all such subjects, the dead among them. A treatment that prolongs life can
        therefore raise it.

        Parameters
        ----------
        data : frame or dict of columns
            A row for each subject, with the columns that the formulas read.
        times : array_like, optional
            The times at which to evaluate it. By default the event times.
        kind : {"marginal", "conditional", "cluster"}
            Average over the frailty, set it to 1, or use what is known of the row's own cluster.
        alpha : float, optional
            Give it to get standard errors and intervals too: 0.05 gives 95% intervals.
        start : float, optional
            Count from this time, given what is known by then. See :meth:`predict_survival`.
        event : str, optional
            The kind of event. It may be left out if only one kind recurs.
        path : str, optional
            The column that says whose each start-stop row is, to get a curve for each subject that
            follows its changing covariates.
        history : frame or dict of frames by kind, optional
            With ``kind="cluster"``: the rows so far, with outcomes, of clusters new to the fit.

        Returns
        -------
        DataFrame or Prediction
            A row for each time and a column for each row of ``data``. With ``alpha`` it is a
            :class:`Prediction`, which has ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return curves_for(self._fit, data, kind, start, path, history).tabulate(
            self._quantity("events", event), times, alpha
        )

    def predict_states(
        self,
        data: Any,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
    ) -> pd.DataFrame:
        """Predict the chance that each subject is in each state at each time.

        A model made with ``terminal`` has the state "alive", and one for each terminal kind.

        Parameters
        ----------
        data : frame or dict of columns
            A row for each subject, with the columns that the formulas read.
        times : array_like, optional
            The times at which to evaluate it. By default the event times.
        kind : {"marginal", "conditional", "cluster"}
            Average over the frailty, set it to 1, or use what is known of the row's own cluster.
        alpha : float, optional
            Give it to get standard errors and intervals too: 0.05 gives 95% intervals.
        start : float, optional
            Count from this time, given what is known by then. See :meth:`predict_survival`.
        path : str, optional
            The column that says whose each start-stop row is, to get a curve for each subject that
            follows its changing covariates.
        history : frame or dict of frames by kind, optional
            With ``kind="cluster"``: the rows so far, with outcomes, of clusters new to the fit.

        Returns
        -------
        DataFrame
            A line for each ``row``, ``time`` and ``state``, with the ``estimate``. Those of a row
            and time add up to 1. With ``alpha`` it also has ``se``, ``lower`` and ``upper``.
        """
        curves, schema = (
            curves_for(self._fit, data, kind, start, path, history),
            joint_schema(self._fit),
        )
        names, times = schema.states.names, curves.query_times(times)
        found = [curves.tabulate(in_state(schema, k), times, alpha) for k in range(len(names))]
        levels = [curves.index.to_flat_index(), times, names]
        out = pd.MultiIndex.from_product(levels, names=["row", "time", "state"]).to_frame(
            index=False
        )
        values = np.array(found if alpha is not None else [[each] for each in found])
        for name, column in zip(Prediction._fields, values.swapaxes(0, 1), strict=False):
            out[name] = column.T.ravel()  # from (states, times, rows)
        return out

    def standardize(
        self,
        at: Mapping[str, Any],
        times: Any,
        *,
        which: str = "survival",
        event: str | None = None,
        contrast: str | None = None,
        data: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate adjusted curves: what the subjects' mean would be if all had given values.

        It sets the columns in ``at`` for every kind of event, leaves the others as they are, and
        averages the marginal prediction over the subjects.

        Parameters
        ----------
        at : dict
            Values by column, as ``{"treated": [0, 1]}``. Each combination is a setting.
        times : array_like
            The times at which to evaluate the curves.
        which : {"survival", "risk", "incidence", "events"}
            What to average: survival, one minus survival, one kind's cumulative incidence, or one
            kind's mean count.
        event : str, optional
            The kind, for "incidence" and "events". It may be left out if only one fits.
        contrast : {"difference", "ratio"}, optional
            Compare each setting with the first.
        data : frame, optional
            A row for each subject to average over. By default the fit's subjects, with its weights.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper``, indexed by the columns of ``at`` and by time. The
            errors count the sampling of the clusters' covariates too.
        """
        if which == "events":
            self._quantity(which, event)
        return _standardize.standardize(self._fit, at, times, which, event, contrast, data, alpha)
