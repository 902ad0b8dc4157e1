"""The model with one frailty."""

from collections.abc import Mapping
from typing import Any

from frailtymodels._utils._types import Seed
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._one_frailty import OneFrailty
from frailtymodels.estimation import _options
from frailtymodels.estimation._estimator import Settings
from frailtymodels.estimation._method import MLE
from frailtymodels.families import Family, get_family
from frailtymodels.formula import _build
from frailtymodels.formula._schema import Schema
from frailtymodels.formula._scope import caller_scope
from frailtymodels.results import SharedFrailtyResults, SharedFrailtyResultsWrapper

from ._base import ModelBase, RunOptions
from ._outcome import default_cov_type

__all__ = ["SharedFrailty"]


class SharedFrailty(ModelBase):
    """A proportional-hazards model whose clusters each share an unobserved frailty.

    Row j of cluster i has the hazard ``w[i] * baseline(t) * exp(exog[j] @ beta)``. Most
    users start from :meth:`from_formula`; this constructor takes arrays, as PHReg does.

    Parameters
    ----------
    endog : array_like
        The time of each row's event or censoring.
    exog : array_like or DataFrame, optional
        Numeric covariates, without an intercept.
    status : array_like, optional
        1 for an event and 0 for censoring. By default all rows are events.
    groups : array_like
        Each row's cluster.
    entry, strata, offset : array_like, optional
        Each row's start time, stratum and offset.
    frailty, baseline, weights, missing, left_truncation, knots, form, row_weights
        As in :meth:`from_formula`.

    Examples
    --------
    >>> model = SharedFrailty(data.time, data[["treated"]], data.status, groups=data.subject_id)
    >>> print(f"{model.fit().theta:.2f}")
    0.88
    """

    _results, _wrapper = SharedFrailtyResults, SharedFrailtyResultsWrapper

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        groups: Any = None,
        *,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        frailty: str | Family = "gamma",
        baseline: str | None = None,
        weights: Any = None,
        missing: str = "drop",
        left_truncation: bool = False,
        knots: Any = None,
        form: str = "ph",
        row_weights: Any = None,
    ) -> None:
        arrays = {
            "status": status,
            "groups": groups,
            "entry": entry,
            "strata": strata,
            "offset": offset,
        }
        reading = _build.Reading(weights, missing, left_truncation, row_weights=row_weights)
        built = _build.from_arrays(endog, exog, arrays, reading)
        self._set_up_with_family(*built, frailty, baseline, knots, form)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        frailty: str | Family = "gamma",
        baseline: str | None = None,
        weights: Any = None,
        missing: str = "drop",
        left_truncation: bool = False,
        eval_env: int | Mapping[str, Any] = 0,
        knots: Any = None,
        form: str = "ph",
        row_weights: Any = None,
    ) -> "SharedFrailty":
        """Make a model from a formula and a frame.

        Parameters
        ----------
        formula : str
            ``"Surv(time, status) ~ x + cluster(id)"``, or ``Surv(start, stop, status)``,
            with patsy's terms, smooths such as ``s(age)``, ``strata(s)`` and ``offset(z)``. Without
            ``cluster()`` the model has no frailty: it is Cox's, or a plain parametric one.
            For events seen only at visits write ``Surv(lower, upper, type="interval2")``, or R's
            ``type="interval"`` or ``"left"``; each may have ``entry=``.
        data : pandas or polars DataFrame, Arrow table, or dict of columns
            The columns that the formula reads. It is never changed.
        subset : boolean mask or index labels, optional
            The rows to use. By default all.
        frailty : {"gamma", "lognormal", "invgauss", "pvf", "posstab", "logt"} or Family
            See :func:`frailtymodels.families.from_density` for a law of your own.
        baseline : str, optional
            "nonparametric", "exponential", "weibull", "gompertz", "loglogistic", "lognormal",
            "spline" (Royston and Parmar's) or "piecewise" (constant hazards). The default is
            "nonparametric", but "spline" for intervals and "weibull" for ``form="aft"``.
        weights : str or Series, optional
            A column that is constant within clusters, or a Series by cluster label.
        missing : {"drop", "raise"}
            What to do with rows that lack a value in a column in use.
        left_truncation : bool
            Condition each frailty on all of the cluster's rows surviving to ``start``. That is
            right only if a whole cluster is lost with any member, as when twins are enrolled
            only if both are alive. If members are enrolled one by one, as patients are in a
            centre, leave it False: each row is still at risk only from its ``start``.
        eval_env : int or mapping
            Where other names are looked up: how many calls above the caller, or a mapping.
        knots : int or array_like, optional
            For "spline" and "piecewise": the times of the interior knots, or how many to put
            at equally spaced quantiles of the log event times. The default is 3. For "spline",
            "auto" takes many knots and a penalty whose size the data choose.
        form : {"ph", "aft"}
            Proportional hazards, or accelerated time, whose coefficients are log time ratios. That
            needs the Weibull, exponential, log-normal or log-logistic baseline. The frailty
            multiplies the hazard in both.
        row_weights : str or array_like, optional
            A weight for each row's log-likelihood given its frailty, such as the inverse of its
            chance of being sampled. Scale them to a mean of 1, since their size affects theta.

        Returns
        -------
        SharedFrailty
            The model, ready for :meth:`fit`.

        Examples
        --------
        >>> formula = "Surv(time, status) ~ treated + cluster(subject_id)"
        >>> SharedFrailty.from_formula(formula, data, frailty="lognormal").exog_names
        ['treated']
        """
        reading = _build.Reading(weights, missing, left_truncation, row_weights=row_weights)
        built = _build.from_formula(formula, data, caller_scope(eval_env, 1), subset, reading)
        model = cls.__new__(cls)
        model._set_up_with_family(*built, frailty, baseline, knots, form)
        return model

    @property
    def family(self) -> Family:
        """The family of the frailty's law, which gives its density, variance and Kendall's tau."""
        return self._law.family

    @property
    def _law(self) -> OneFrailty:
        assert isinstance(self._dependence, OneFrailty)
        return self._dependence

    def _set_up_with_family(
        self,
        data: SurvivalData,
        schema: Schema,
        frailty: str | Family,
        baseline: str | None,
        knots: Any,
        form: str,
    ) -> None:
        """Set up a new model whose clusters have frailties from this family."""
        law = OneFrailty(get_family(frailty))
        _options.check_size(data, law)
        self._set_up(data, schema, law, baseline, knots, form)

    def _require_clusters(self, purpose: str) -> None:
        """Refuse what needs a frailty, if the formula says of no rows that they share one."""
        if not self._schema.cluster:
            raise ValueError(f"{purpose} needs a frailty, so add a cluster() term to the formula.")

    def _with_other_family(self, family: Family) -> "SharedFrailty":
        """Return a model with the same rows and baseline, and another family."""
        data, law, other = self._data_to_fit(), OneFrailty(family), type(self).__new__(type(self))
        _options.check_size(data, law)
        other._store_parts(data, self._schema, self._counts, law, self._baseline)
        return other

    def fit(
        self,
        method: str | None = None,
        *,
        ties: str | None = None,
        center: bool = True,
        cov_type: str | None = None,
        theta: float | None = None,
        start_params: Any = None,
        maxiter: int = 100,
        reltol: float = 1e-8,
        abstol: float = 0.0,
        integration: str = "cubature",
        int_reltol: float = 1e-10,
        int_abstol: float = 0.0,
        int_maxiter: int = 10_000,
        disp: bool = False,
        rng: Seed = None,
        reps: int = 200,
        n_jobs: int | None = 1,
        reml: bool = False,
        firth: bool = False,
    ) -> SharedFrailtyResultsWrapper:
        """Estimate the coefficients, the frailty's parameter theta and the baseline hazard.

        A doubtful fit warns, and repeats the warning in its summary.

        Parameters
        ----------
        method : {"score", "loglik", "mle"}, optional
            The first two find the same pseudo-likelihood estimate. The default is "score"
            where it applies, and otherwise "mle", as for gap times of recurrent events.
        ties : {"random", "breslow", "sequential", "efron", "grouped"}, optional
            The default is "random", but "breslow" for "mle". "grouped" is for a coarse grid of
            times: each event fell at some moment since the grid's time before.
        center : bool
            Centre the covariates in the pseudo-likelihood's equations, so that the estimates
            do not depend on their origin. It does not affect "mle".
        cov_type : {"sandwich", "oim", "bootstrap"}, optional
            The default is "sandwich", but "oim" (observed information) for "mle". "oim" reads
            weights as counts of repeated clusters, and warns of that unless you asked for it.
        theta : float, optional
            Hold theta at this value. At independence, with no ``method``, that is the fit
            without frailty and with a sandwich over the clusters. With 30 clusters or fewer that
            sandwich is bias-corrected and has t intervals, unless ``cov_type`` is given.
            A formula with no ``cluster()`` is always held there, and defaults to "mle".
        start_params : array_like or Series, optional
            The coefficients, with or without theta. Baseline parameters start from the data.
        maxiter : int
            The most iterations to take. A fit that needs more warns that it did not converge.
        reltol, abstol : float
            Stop when the next step changes each parameter by less than ``reltol`` of its
            size, or when each equation is within ``abstol`` of 0.
        integration : {"cubature", "builtin"}
            The log-normal's rule. "cubature" falls back where the library cannot be loaded.
        int_reltol, int_abstol, int_maxiter
            cubature's tolerances, and its most evaluations for one integral.
        disp : bool
            Print each iteration.
        rng : int or Generator, optional
            Seeds the bootstrap, and replaces the fixed seed of ``ties="random"``.
        reps, n_jobs : int
            Replicates for ``cov_type="bootstrap"``; and its workers, or a large fit's threads.
        reml : bool
            Estimate theta by the restricted likelihood, and use Student's t in tests and
            intervals. Use it with about 30 groups or fewer. It implies ``method="mle"``.
        firth : bool
            Add Firth's penalty, which keeps a coefficient finite when a level has no events. The
            coefficients' intervals and p-values are then by the profile likelihood.

        Returns
        -------
        SharedFrailtyResults
            Inside statsmodels' usual wrapper.

        Examples
        --------
        >>> print(model.fit(method="mle").params.round(3).to_dict())
        {'treated': -0.908, 'theta': 0.848}
        """
        data, law, baseline = self._data_to_fit(ties), self._law, self._baseline
        if not self._schema.cluster:
            if reml or theta not in (None, law.independence):
                self._require_clusters("reml=True" if reml else f"theta={theta!r}")
            theta = law.independence
            method = method or (MLE.name if center and ties != "sequential" else None)
        _options.check_reml(reml, method, cov_type, theta)
        _options.check_firth(firth, method, reml)
        method = method or (MLE.name if reml or firth else None)
        without_frailty = theta == law.independence
        # Gap times turn the default to maximum likelihood, unless these options say otherwise.
        keep_pseudo = without_frailty or not center or ties == "sequential"
        if smooths := self._penalties():
            _options.check_has_likelihood(method, f"The smooth {smooths[0].term}")
        usual_estimator = _options.choose_method(data, law, baseline, method, keep_pseudo=True)
        estimator = _options.choose_method(data, law, baseline, method, keep_pseudo)
        estimator = MLE if smooths else estimator
        # That change of estimator must not change how weights are read, so the sandwich stays.
        has_sampling_weights = estimator != usual_estimator and self._counts.weighted
        robust = (method is None and without_frailty) or has_sampling_weights
        counts_declared, by_default = cov_type == "oim", cov_type is None
        cov_type = _options.choose_cov_type(
            estimator, default_cov_type(data, cov_type, reml), robust
        )
        settings = Settings(
            baseline=baseline,
            method=estimator,
            ties=_options.choose_ties(baseline, estimator, ties),
            center=bool(center),
            theta=None if theta is None else law.within_range(theta, "theta"),
            controls=_options.checked_controls(maxiter, reltol, abstol, n_jobs),
            firth=bool(firth),
            quadrature=_options.checked_quadrature(
                integration, int_abstol, int_reltol, int_maxiter
            ),
        )
        run = RunOptions(
            cov_type=cov_type,
            start_params=start_params,
            disp=disp,
            rng=rng,
            reps=reps,
            n_jobs=n_jobs,
            counts_declared=counts_declared,
            reml=bool(reml),
            correct_sandwich=without_frailty and by_default and cov_type == "sandwich",
        )
        return self._run(settings, run)
