"""The method of the models that draws from their posterior."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._messages import check_choice, check_count, suggestion, warn
from frailtymodels._utils._parallel import root_seed
from frailtymodels._utils._types import Seed
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.estimation import _options
from frailtymodels.estimation._estimator import Settings
from frailtymodels.estimation._method import MLE
from frailtymodels.estimation.posterior._chains import Plan, import_extra
from frailtymodels.estimation.posterior._density import Density, Model, sd_name
from frailtymodels.estimation.posterior._draws import draw
from frailtymodels.estimation.posterior._priors import check_priors
from frailtymodels.fit._sampled import Sampled
from frailtymodels.results.posterior._posterior import Posterior

#: The options of ``fit`` that a posterior has no use for, and why.
_NOT_BAYESIAN = {
    "method": "a posterior always uses the full likelihood",
    "cov_type": "a posterior's spread is its own, with no sandwich or bootstrap",
    "reps": "a posterior needs no bootstrap; draws sets its size",
    "reml": "a posterior already allows for few groups, by averaging over theta",
    "firth": "the priors already keep every coefficient finite",
    "start_params": "the chains start around the posterior's mode",
}
_OPTIONS = "draws", "chains", "priors", "rng", "tune", "n_jobs", "prior_only", "target_accept"


class Sampling:
    """What lets a model be fitted by Bayes' rule."""

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        priors: Mapping[str, Any] | None = None,
        rng: Seed = None,
        *,
        tune: int = 300,
        n_jobs: int | None = 1,
        prior_only: bool = False,
        target_accept: float | None = None,
        theta: float | None = None,
        power: float | Mapping[str, float] | None = None,
        ties: str | None = None,
        progress: bool = True,
        **others: Any,
    ) -> Posterior:
        """Draw from the posterior of the parameters, with the frailties integrated out.

        It needs the extra ``bayes``. A nonparametric baseline may have up to 1,000 jumps.

        Parameters
        ----------
        draws : int
            The draws to keep from each chain.
        chains : int
            The number of independent chains.
        priors : dict, optional
            A frozen SciPy law for any name in ``params``, as ``{"x": scipy.stats.norm(0, 1)}``. It
            is cut off to the parameter's range. The others get weak defaults, which the summary
            prints.
        rng : int or Generator, optional
            The seed. The same one gives the same draws, whatever ``n_jobs`` is.
        tune : int
            The draws that each chain first spends on tuning itself.
        n_jobs : int
            The processes that run the chains; -1 uses every core.
        prior_only : bool
            Draw from the priors alone, to see what they imply.
        target_accept : float, optional
            A higher value takes shorter steps, which cures divergences. It is 0.8 for one frailty
            with a named baseline, and otherwise 0.9 or 0.95.
        theta : float, optional
            Hold the parameter of a ``cluster()`` term's frailty at this value.
        power : float or dict, optional
            Hold the powers of a joint model's frailty, as in its ``fit``.
        ties : {"breslow", "grouped"}, optional
            The rule for tied events under a nonparametric baseline. It is Breslow's by default.
        progress : bool
            Show a bar if the run takes more than three seconds.
        **others
            The other options of ``fit`` are refused, with the reason.

        Returns
        -------
        Posterior
            The draws, with their summaries and predictions.
        """
        _refuse(others)
        for name, count, least in ("draws", draws, 10), ("chains", chains, 1), ("tune", tune, 20):
            check_count(name, count, least)
        _options.checked_controls(0, 1, 0, n_jobs)
        if not isinstance(prior_only, bool | np.bool_):
            raise ValueError(f"prior_only must be True or False; got {prior_only!r}.")
        source, model = self._posterior_model(priors, theta, power, ties)
        target_accept = _usual_acceptance(model) if target_accept is None else target_accept
        if not (isinstance(target_accept, numbers.Real) and 0 < float(target_accept) < 1):
            raise ValueError(f"target_accept must lie between 0 and 1; got {target_accept!r}.")
        density = Density(model)
        if not prior_only:
            import_extra("nutpie")
        plan = Plan(int(draws), int(chains), int(tune), float(target_accept), root_seed(rng))
        found = draw(density, plan, bool(prior_only), n_jobs, progress)
        counts = replace(source._counts, closed_form=model.data.has_closed_form)
        sampled = Sampled.of(model, density.problem, source._schema, counts, found)
        for caution in sampled.cautions():
            warn(*caution)
        return Posterior(sampled)

    def _posterior_model(
        self: Any, priors: Any = None, theta: Any = None, power: Any = None, ties: Any = None
    ) -> tuple[Any, Model]:
        """Check the options that define a posterior. Return the model with them, and its parts."""
        source, is_joint = self, hasattr(self, "_with_powers")
        if ties is not None:
            check_choice("sample()'s ties", ties, ("breslow",) + ("grouped",) * (not is_joint))
        ties = _options.choose_ties(self._baseline, MLE, ties, default="breslow")
        if is_joint:
            source = self._with_powers(power, theta)
        elif power is not None:
            raise ValueError("power is for a JointFrailty; this model has one kind of event.")
        elif isinstance(law := self._dependence, OneFrailty):
            if not self._schema.cluster and theta in (None, law.independence):
                theta = law.independence
            elif theta is not None:
                self._require_clusters(f"theta={theta!r}")
                theta = law.within_range(theta, "theta")
        elif theta is not None:
            raise ValueError("Normal effects cannot be held. Give a variance a narrow prior.")
        data = source._data_to_fit(ties)
        if source._counts.weighted or data.row_weights is not None:
            raise ValueError(
                "sample() takes no weights: a weighted likelihood is not the chance of any data, "
                "so it has no posterior. Use fit() for sampling weights; if they count identical "
                "clusters, repeat the rows."
            )
        settings = Settings(
            baseline=source._baseline,
            method=MLE,
            ties=ties,
            center=True,
            theta=None if theta is None else float(theta),
            controls=_options.checked_controls(100, source._dependence.reltol, 0, 1),
            quadrature=Quadrature("builtin"),
            penalties=source._penalties(),
        )
        names = list(source.data.param_names)
        given = check_priors(priors, [*names, *map(sd_name, settings.penalties)])
        if theta is not None and "theta" in given:
            raise ValueError(f"theta is held at {theta:g}, so it cannot have a prior.")
        return source, Model(data, source._dependence, settings, names, given)


def _refuse(options: Mapping[str, Any]) -> None:
    for name in options:
        if name in _NOT_BAYESIAN:
            raise ValueError(f"sample() takes no {name}: {_NOT_BAYESIAN[name]}. Leave it out.")
        if name == "weights":
            raise ValueError("sample() takes no weights, which have no Bayesian meaning.")
        raise TypeError(f"sample() has no option {name!r}.{suggestion(name, _OPTIONS)}")


def _usual_acceptance(model: Model) -> float:
    """Return a target that is the higher, the further such a posterior tends to be from normal."""
    baseline, law = model.settings.baseline, model.dependence
    has_powers = any(each.scale == "plain" for each in law.parameters)
    if has_powers or model.settings.penalties or getattr(baseline, "constrained", False):
        return 0.95
    return 0.8 if isinstance(law, OneFrailty) and not baseline.jumps_at_events else 0.9
