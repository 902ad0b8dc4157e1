"""The method of a joint model's results that scores their predictions."""

from typing import Any

from frailtymodels._utils._messages import check_alpha
from frailtymodels.results._estimates import Estimates
from frailtymodels.results._validation import Validation
from frailtymodels.scores import _joint


class JointScores(Estimates):
    """The scores of one kind's predicted incidence."""

    def validate(
        self,
        data: Any = None,
        times: Any = None,
        kind: str = "marginal",
        alpha: float = 0.05,
        *,
        event: str | None = None,
        cluster: str | None = None,
        subject: str | None = None,
    ) -> Validation:
        """Score one kind's predicted cumulative incidence against what happened.

        Each subject's risk is predicted from its covariates at time 0. One that has a competing
        event first counts as never having this one.

        Parameters
        ----------
        data : frame or dict of columns, optional
            The subjects' rows, with the outcomes and the covariates. By default the fitted rows,
            on which a model looks better than it is; see the model's ``cross_validate``.
        times : array_like, optional
            The times by which the risks are predicted. By default the quartiles of the event times.
        kind : {"marginal", "conditional"}
            Average over the frailty, or set it to 1.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        event : str, optional
            A kind that leaves the first state. It may be left out if only one kind does not recur.
        cluster : str, optional
            The column of ``data`` whose groups the errors allow for. By default the formulas'.
        subject : str, optional
            The column that tells subjects apart, if each has several rows in a larger cluster.

        Returns
        -------
        Validation
            The scores in ``table``, with ``compare``, ``by_cluster`` and two plots.
        """
        check_alpha(alpha)
        options = {"event": event, "cluster": cluster, "subject": subject}
        return Validation(_joint.validate(self._fit, data, times, kind, **options), alpha)
