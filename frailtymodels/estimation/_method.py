"""The methods of estimation, and what each can do. No other code asks a method for its name."""

from dataclasses import dataclass

from frailtymodels.baselines._base import Baseline
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Dependence


@dataclass(frozen=True)
class Method:
    """One choice of ``fit(method=...)``."""

    name: str  # as the user writes it, and as files hold it
    title: str  # as tables print it
    #: Whether it maximises a likelihood, as ratio tests, profiles and AIC need.
    has_likelihood: bool
    ties: tuple[str, ...]  # its rules for tied events, with the default first
    best_ties: str  # the rule that is least biased when ties are many
    cov_types: tuple[str, ...]  # its kinds of covariance, with the default first

    def obstacle(
        self, data: SurvivalData, dependence: Dependence, baseline: Baseline
    ) -> str | None:
        """Say why this method cannot fit such a model, or return None if it can."""
        if self.has_likelihood:
            return None
        if not baseline.jumps_at_events:
            return "its recursion estimates a nonparametric baseline"
        if data.varying is not None:
            return "its recursion needs effects that are constant, which tv() terms are not"
        if not data.has_closed_form:
            return "its recursion needs exact times, and rows without weights of their own"
        if data.start is not None:
            return "its recursion needs every row of a cluster to be at risk from time 0"
        if not dependence.finite_mean:
            return (
                f"its recursion starts from the frailty's mean, which the {dependence.title} lacks"
            )
        return None


def _pseudo_likelihood(name: str) -> Method:
    return Method(
        name=name,
        title=f"pseudo-likelihood ({name})",
        has_likelihood=False,
        ties=("random", "breslow", "sequential"),
        best_ties="random",
        cov_types=("sandwich", "bootstrap"),
    )


SCORE = _pseudo_likelihood("score")
LOGLIK = _pseudo_likelihood("loglik")
MLE = Method(
    name="mle",
    title="maximum likelihood",
    has_likelihood=True,
    ties=("breslow", "random", "efron", "grouped"),
    best_ties="efron",
    cov_types=("oim", "sandwich", "bootstrap"),
)
METHODS = {method.name: method for method in (SCORE, LOGLIK, MLE)}
