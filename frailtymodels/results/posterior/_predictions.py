"""The predictions of a posterior."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_alpha, check_choice
from frailtymodels.fit._fit import Fit
from frailtymodels.fit._kinds import joint_schema
from frailtymodels.fit._sampled import Sampled
from frailtymodels.inference.posterior import _predictions
from frailtymodels.inference.posterior._predictions import AT_TIMES, is_joint
from frailtymodels.inference.posterior._summaries import summarize
from frailtymodels.prediction import _hazard, _quantiles
from frailtymodels.prediction._curves import Curves, Prediction
from frailtymodels.prediction.joint import _paths as joint
from frailtymodels.prediction.joint._quantities import in_state, quantity

_DRAWS = 1000


class PosteriorPredictions:
    """The methods of a posterior that predict."""

    _sampled: Sampled

    def _require(self, name: str, joint_model: bool) -> None:
        """Refuse a method that is for the other kind of model."""
        if is_joint(self._sampled.fit) != joint_model:
            needs = "a JointFrailty" if joint_model else "a model with one kind of event"
            raise ValueError(f"{name} needs {needs}. Use predict_survival or predict_events.")

    def _check_kind(self, kind: str) -> None:
        check_choice("kind", kind, ("marginal", "conditional", "cluster"))
        if kind == "cluster" and self._sampled.draws.prior_only:
            raise ValueError("kind='cluster' needs the data. Sample without prior_only.")

    def _of_curves(
        self,
        name: str,
        ask: Callable[[Curves], Any],
        rows: tuple[Any, str, Any, Any, Any],
        alpha: float | None,
        draws: int,
    ) -> pd.DataFrame | Prediction:
        """Summarise what ``ask`` finds for rows given as (data, kind, start, path, history)."""
        self._require(name, joint_model=False)
        self._check_kind(rows[1])
        curves = _predictions.DrawnCurves(len(self._sampled.chosen(draws)), *rows)
        median = name == "predict_quantile"
        return _predictions.predict(self._sampled, draws, lambda f: ask(curves(f)), alpha, median)

    def _at_times(
        self,
        which: str,
        event: str | None,
        times: Any,
        rows: tuple[Any, str, Any, Any, Any],
        alpha: float | None,
        draws: int,
    ) -> pd.DataFrame | Prediction:
        """Summarise a curve that a joint model has too."""
        if not is_joint(self._sampled.fit):
            if event is not None or which == "incidence":
                self._require("event" if which != "incidence" else "predict_incidence", True)
            ask = AT_TIMES[which]
            return self._of_curves(which, lambda curves: ask(curves, times), rows, alpha, draws)
        self._check_kind(rows[1])
        asked = quantity(joint_schema(self._sampled.fit), which, event)

        def of_draw(fit: Fit) -> Any:
            return joint.curves_for(fit, *rows).tabulate(asked, times, None)

        return _predictions.predict(self._sampled, draws, of_draw, alpha)

    def predict_survival(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
        draws: int = _DRAWS,
    ) -> pd.DataFrame | Prediction:
        """Predict the chance that each row has had no event by each time, as a posterior mean.

        Parameters
        ----------
        data, times, start, path, history
            As in :meth:`SharedFrailtyResults.predict_survival`, or in a joint model's.
        kind : {"marginal", "conditional", "cluster"}
            Average over the frailty, set it to 1, or use the row's own cluster. That cluster's
            frailty is drawn too, except in a joint model, which averages over it in each draw.
        alpha : float, optional
            Give it to get standard deviations and credible bands too: 0.05 gives 95% bands.
        draws : int
            The most draws to use. They are spread evenly over the chains.

        Returns
        -------
        DataFrame or Prediction
            A row for each time and a column for each row of ``data``. With ``alpha`` it is a
            :class:`Prediction`, whose ``se`` is the posterior standard deviation.
        """
        rows = data, kind, start, path, history
        return self._at_times("survival", None, times, rows, alpha, draws)

    def predict_cumhaz(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
        draws: int = _DRAWS,
    ) -> pd.DataFrame | Prediction:
        """Predict the posterior mean of the cumulative hazard.

        Parameters
        ----------
        data, times, kind, alpha, start, path, history, draws
            As in :meth:`predict_survival`.

        Returns
        -------
        DataFrame or Prediction
            A row for each time and a column for each row of ``data``.
        """
        rows = data, kind, start, path, history
        return self._of_curves(
            "predict_cumhaz", lambda c: c.at_times(times, False, None), rows, alpha, draws
        )

    def predict_quantile(
        self,
        data: Any = None,
        q: Any = 0.5,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
        draws: int = _DRAWS,
    ) -> pd.DataFrame | Prediction:
        """Predict the posterior median of the time by which a share ``q`` have had the event.

        Parameters
        ----------
        data, kind, alpha, start, path, history, draws
            As in :meth:`predict_survival`.
        q : float or array_like
            The shares, between 0 and 1. The default gives the median survival time.

        Returns
        -------
        DataFrame or Prediction
            A row for each share and a column for each row of ``data``.
        """
        rows = data, kind, start, path, history
        return self._of_curves(
            "predict_quantile", lambda c: _quantiles.quantiles(c, q, None), rows, alpha, draws
        )

    def predict_rmst(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
        draws: int = _DRAWS,
    ) -> pd.DataFrame | Prediction:
        """Predict the posterior mean of the restricted mean survival time.

        Parameters
        ----------
        data, times, kind, alpha, start, path, history, draws
            As in :meth:`predict_survival`.

        Returns
        -------
        DataFrame or Prediction
            A row for each time and a column for each row of ``data``.
        """
        rows = data, kind, start, path, history
        return self._of_curves(
            "predict_rmst", lambda c: AT_TIMES["rmst"](c, times), rows, alpha, draws
        )

    def predict_events(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        event: str | None = None,
        path: str | None = None,
        history: Any = None,
        draws: int = _DRAWS,
    ) -> pd.DataFrame | Prediction:
        """Predict the posterior mean of the expected number of recurrent events.

        Parameters
        ----------
        data, times, kind, alpha, start, path, history, draws
            As in :meth:`predict_survival`.
        event : str, optional
            The kind of event, in a joint model that has several to choose from.

        Returns
        -------
        DataFrame or Prediction
            A row for each time and a column for each row of ``data``.
        """
        rows = data, kind, start, path, history
        return self._at_times("events", event, times, rows, alpha, draws)

    def predict_incidence(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        event: str | None = None,
        path: str | None = None,
        history: Any = None,
        draws: int = _DRAWS,
    ) -> pd.DataFrame | Prediction:
        """Predict the posterior mean of a joint model's cumulative incidence.

        Parameters
        ----------
        data, times, kind, alpha, start, path, history, draws
            As in :meth:`predict_survival`.
        event : str, optional
            The kind of event, in a joint model that has several to choose from.

        Returns
        -------
        DataFrame or Prediction
            A row for each time and a column for each row of ``data``.
        """
        rows = data, kind, start, path, history
        return self._at_times("incidence", event, times, rows, alpha, draws)

    def predict_states(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        start: float | None = None,
        path: str | None = None,
        history: Any = None,
        draws: int = _DRAWS,
    ) -> pd.DataFrame:
        """Predict the posterior mean of the chance of being in each of a joint model's states.

        Parameters
        ----------
        data, times, kind, alpha, start, path, history, draws
            As in :meth:`predict_survival`.

        Returns
        -------
        DataFrame
            A line for each ``row``, ``time`` and ``state``, with the ``estimate``. With ``alpha``
            it has ``se``, ``lower`` and ``upper`` too.
        """
        rows = data, kind, start, path, history
        self._require("predict_states", joint_model=True)
        self._check_kind(kind)
        check_alpha(0.05 if alpha is None else alpha)
        schema = joint_schema(self._sampled.fit)
        names, like = schema.states.names, joint.curves_for(self._sampled.fit, *rows)
        times = like.query_times(times)

        def of_draw(fit: Fit) -> Any:
            curves = joint.curves_for(fit, *rows)
            found = [curves.tabulate(in_state(schema, k), times, None) for k in range(len(names))]
            return np.array(found).T.ravel()

        values = summarize(_predictions.over_draws(self._sampled, draws, of_draw)[1], alpha or 0.05)
        levels = [like.index.to_flat_index(), times, names]
        index = pd.MultiIndex.from_product(levels, names=["row", "time", "state"])
        out = pd.DataFrame(values.T, index, Prediction._fields)
        return out.iloc[:, : 1 if alpha is None else 4].reset_index()

    def predict_hazard(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float | None = None,
        *,
        reference: Any = None,
        path: str | None = None,
        history: Any = None,
        draws: int = _DRAWS,
    ) -> pd.DataFrame | Prediction:
        """Predict the posterior mean of the hazard, or the median of its ratio to a reference's.

        It needs a parametric baseline. With ``kind="cluster"`` each draw averages over the frailty.

        Parameters
        ----------
        data, times, kind, alpha, path, history, draws
            As in :meth:`predict_survival`.
        reference : frame or dict of columns, optional
            One row, by whose hazard to divide.

        Returns
        -------
        DataFrame or Prediction
            A row for each time and a column for each row of ``data``.
        """
        self._require("predict_hazard", joint_model=False)
        self._check_kind(kind)

        def ask(fit: Fit) -> Any:
            return _hazard.predict_hazard(
                fit, data, times, kind, None, reference, path=path, history=history
            )

        return _predictions.predict(self._sampled, draws, ask, alpha, median=reference is not None)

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
        draws: int = _DRAWS,
    ) -> pd.DataFrame:
        """Estimate adjusted curves: what the subjects' mean would be if all had given values.

        The subjects' other covariates are taken as they are, and not as a sample.

        Parameters
        ----------
        at, times, which, event, contrast, data
            As in :meth:`SharedFrailtyResults.standardize`, or in a joint model's.
        alpha, draws
            As in :meth:`predict_survival`.

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper``, indexed by the columns of ``at`` and by time. The
            estimate is the posterior mean, or for a ratio the median.
        """
        if event is not None:
            self._require("event", joint_model=True)
        asked: dict[str, Any] = {"which": which, "event": event, "contrast": contrast, "data": data}
        return _predictions.standardize(self._sampled, at, times, **asked, alpha=alpha, count=draws)
