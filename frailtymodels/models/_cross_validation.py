"""The method of the models that scores their predictions out of sample."""

from collections.abc import Mapping
from typing import Any

from frailtymodels._utils._messages import check_alpha
from frailtymodels._utils._types import Seed
from frailtymodels.data._survival import SurvivalData
from frailtymodels.formula.joint._schema import JointSchema
from frailtymodels.results._statsmodels import FrailtyModel
from frailtymodels.results._validation import Validation
from frailtymodels.scores import _folds, _joint, _validate


class CrossValidated(FrailtyModel):
    """A model that can be fitted to some of its rows, and scored on the others."""

    _schema: Any

    def _data_to_fit(self) -> SurvivalData:
        raise NotImplementedError

    def cross_validate(
        self,
        times: Any = None,
        folds: int = 5,
        split: str = "clusters",
        fit: Mapping[str, Any] | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        *,
        alpha: float = 0.05,
        progress: bool = True,
        event: str | None = None,
    ) -> Validation:
        """Score the model on rows that it was not fitted to.

        Each fold is predicted by a fit to the others, and all the predictions are scored together.
        For "auc", "uno_c" and "slope" the folds' risks are first put on one scale, which keeps
        their order within each fold. The null model of "ipa" is fitted to the other folds too.
        The knots of splines are those of the whole data.

        Parameters
        ----------
        times : array_like, optional
            The times by which the risks are predicted. By default the quartiles of the event times.
        folds : int
            The number of folds.
        split : {"clusters", "rows"}
            "clusters" scores marginal predictions for clusters that the fit has not seen. "rows"
            scores each cluster's own predictions for members that it has not seen. The difference
            between the two is what knowing the cluster is worth.
        fit : dict, optional
            The options of :meth:`fit`, such as ``{"method": "mle"}``.
        rng : int or Generator, optional
            The seed of the folds. Give two models the same one to compare them.
        n_jobs : int
            The number of joblib's workers, or -1 for every core. It does not affect the numbers.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        progress : bool
            Show a progress bar if the run takes over three seconds.
        event : str, optional
            For a joint model, the kind whose incidence is scored, as in its results' ``validate``.

        Returns
        -------
        Validation
            The scores in ``table``, with ``compare``, ``by_cluster`` and two plots.

        Examples
        --------
        >>> print(f"{model.cross_validate(48, rng=1).table.estimate['brier', 48]:.2f}")
        0.24
        """
        check_alpha(alpha)
        if fit is not None and not isinstance(fit, Mapping):
            raise ValueError("fit must be a dict of the options of fit(), as {'method': 'mle'}.")
        data = self._data_to_fit()
        if isinstance(self._schema, JointSchema):
            options: dict[str, Any] = {"event": event, "folds": folds, "split": split, "rng": rng}
            options |= {"n_jobs": n_jobs, "progress": progress}
            whole = self.fit(**(fit or {}))._fit
            return Validation(_joint.cross_validate(whole, times, **options), alpha)
        if event is not None:
            raise ValueError("event is for a JointFrailty; this model has one kind of event.")
        _validate.check_from_zero(data.start, "cross_validate()")
        fold = _folds.assign_folds(data.cluster, folds, split, rng)
        whole = self.fit(**(fit or {}))._fit  # it settles the options that every fold then takes
        return Validation(_folds.cross_validate(whole, times, fold, split, n_jobs, progress), alpha)
