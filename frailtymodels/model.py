"""The model class."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from . import _saving
from ._contract import FrailtyModel
from ._messages import check_choice, listing, warn
from ._types import Floats, Seed
from .data import _build
from .data._checks import check_no_event_at_zero
from .data._schema import Schema
from .data._scope import caller_scope
from .data._survival import SurvivalData
from .estimation import _settings
from .estimation._baselines import BASELINES
from .estimation._estimator import Settings
from .estimation._problem import Problem
from .families import Family, get_family
from .inference._bootstrap import run_bootstrap, with_bootstrap_cov
from .inference._cautions import cautions
from .inference._fit import Counts, Fit, parameter_names
from .results import SharedFrailtyResults, SharedFrailtyResultsWrapper

__all__ = ["SharedFrailty"]


class SharedFrailty(FrailtyModel):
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
    frailty, baseline, weights, missing, left_truncation
        As in :meth:`from_formula`.

    Examples
    --------
    >>> model = SharedFrailty(data.time, data[["treated"]], data.status, groups=data.subject_id)
    >>> print(f"{model.fit().theta:.2f}")
    0.88
    """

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
        baseline: str = "nonparametric",
        weights: Any = None,
        missing: str = "drop",
        left_truncation: bool = False,
    ) -> None:
        arrays = {
            "status": status,
            "groups": groups,
            "entry": entry,
            "strata": strata,
            "offset": offset,
        }
        options = {"weights": weights, "missing": missing, "left_truncation": left_truncation}
        self._accept(*_build.from_arrays(endog, exog, arrays, **options), frailty, baseline)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        frailty: str | Family = "gamma",
        baseline: str = "nonparametric",
        weights: Any = None,
        missing: str = "drop",
        left_truncation: bool = False,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "SharedFrailty":
        """Make a model from a formula and a frame.

        Parameters
        ----------
        formula : str
            ``"Surv(time, status) ~ x + cluster(id)"``, or ``Surv(start, stop, status)``,
            with patsy's terms and any of ``strata(s)`` and ``offset(z)``.
        data : pandas or polars DataFrame, Arrow table, or dict of columns
        subset : boolean mask or index labels, optional
        frailty : {"gamma", "lognormal", "invgauss", "pvf", "posstab"}
        baseline : str
            "nonparametric", "exponential", "weibull", "gompertz", "loglogistic" or "lognormal".
        weights : str or Series, optional
            A column that is constant within clusters, or a Series by cluster label.
        missing : {"drop", "raise"}
            What to do with rows that lack a value in a column in use.
        left_truncation : bool
            Take ``start`` as delayed entry, and condition the frailty on survival to it.
        eval_env : int or mapping
            Where other names are looked up: how many calls above the caller, or a mapping.

        Examples
        --------
        >>> formula = "Surv(time, status) ~ treated + cluster(subject_id)"
        >>> SharedFrailty.from_formula(formula, data, frailty="lognormal").exog_names
        ['treated']
        """
        options = {"weights": weights, "missing": missing, "left_truncation": left_truncation}
        built = _build.from_formula(formula, data, caller_scope(eval_env, 1), subset, **options)
        model = cls.__new__(cls)
        model._accept(*built, frailty, baseline)
        return model

    def _accept(
        self, data: SurvivalData, schema: Schema, frailty: str | Family, baseline: str
    ) -> None:
        family = get_family(frailty)
        check_choice("baseline", baseline, (_settings.NONPARAMETRIC, *BASELINES))
        _settings.check_size(data, family, baseline)
        if baseline in BASELINES:
            check_no_event_at_zero(
                data, schema.index, baseline, BASELINES[baseline].allows_event_at_zero
            )
        self._hold(data, schema, Counts.of(data), family, baseline)
        if len(set(self.data.param_names)) < len(self.data.param_names):
            raise ValueError(
                f"Two parameters would share a name; rename the column: "
                f"{listing(self.data.param_names, 12)}."
            )

    def _hold(
        self,
        data: SurvivalData | None,
        schema: Schema,
        counts: Counts,
        family: Family,
        baseline: str,
    ) -> None:
        self._rows, self._schema, self._counts = data, schema, counts
        self.family, self.baseline, self.formula = family, baseline, schema.formula
        super().__init__(np.zeros(1), None, hasconst=False)
        self.endog = self.data.endog = None if data is None else data.time
        self.exog = self.data.exog = None if data is None else data.exog
        self.data.ynames, self.data.xnames = schema.response, list(schema.design.names)
        self.data.param_names = parameter_names(schema, baseline, counts.strata_with_events)

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> SharedFrailtyResultsWrapper:
        """Saved results call this by name."""
        fit = _saving.from_state(state)
        return SharedFrailtyResultsWrapper(SharedFrailtyResults(cls._behind(fit), fit))

    @classmethod
    def _behind(cls, fit: Fit) -> "SharedFrailty":
        model = cls.__new__(cls)
        model._hold(fit.data, fit.schema, fit.counts, fit.family, fit.settings.baseline)
        return model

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
    ) -> SharedFrailtyResultsWrapper:
        """Estimate the model.

        Parameters
        ----------
        method : {"score", "loglik", "mle"}, optional
            The first two find the same pseudo-likelihood estimate. The default is "score"
            where it applies, and otherwise "mle", as for gap times of recurrent events.
        ties : {"random", "breslow", "sequential", "efron"}, optional
            The default is "random", but "breslow" for "mle".
        center : bool
            Centre the covariates in the pseudo-likelihood's equations, so that the estimates
            do not depend on their origin. It does not affect "mle".
        cov_type : {"sandwich", "oim", "bootstrap"}, optional
            The default is "sandwich", but "oim" (observed information) for "mle".
        theta : float, optional
            Hold theta at this value. At independence, with no ``method``, that is the fit
            without frailty and with a sandwich over the clusters.
        start_params : array_like or Series, optional
            The coefficients, with or without theta. Baseline parameters start from the data.
        maxiter : int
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
            Replicates and workers for ``cov_type="bootstrap"``.

        Returns
        -------
        SharedFrailtyResults
            Inside statsmodels' usual wrapper.

        Examples
        --------
        >>> print(model.fit(method="mle").params.round(3).to_dict())
        {'treated': -0.908, 'theta': 0.848}
        """
        data, family = self._rows, self.family
        if data is None:
            raise ValueError("Fitting needs the data, which remove_data() took away.")
        chosen, cox = method is None, theta == family.independence
        keep_pseudo = cox or not center or ties == "sequential"
        usual = _settings.choose_method(data, family, self.baseline, method, True)
        method = _settings.choose_method(data, family, self.baseline, method, keep_pseudo)
        # Gap times change the estimator, but not how weights are read.
        robust = (chosen and cox) or (method != usual and self._counts.weighted)
        cov_type = _settings.choose_cov_type(method, cov_type, robust)
        settings = Settings(
            self.baseline,
            method,
            _settings.choose_ties(self.baseline, method, ties),
            bool(center),
            None if theta is None else _settings.checked_theta(family, theta, "theta"),
            _settings.checked_controls(maxiter, reltol, abstol),
            _settings.checked_quadrature(integration, int_abstol, int_reltol, int_maxiter),
        )
        start = None if start_params is None else self._start(start_params)
        problem = Problem(data, family, settings, rng=rng)
        estimate = problem.estimate(cov_type != "oim", start, self._show if disp else None)
        fit = Fit(data, self._schema, self._counts, family, settings, estimate, cov_type)
        if cov_type == "bootstrap":
            fit = with_bootstrap_cov(fit, run_bootstrap(fit, reps, rng, n_jobs, progress=True))
        for caution in cautions(fit):
            warn(*caution)
        return SharedFrailtyResultsWrapper(SharedFrailtyResults(self, fit))

    def _start(self, given: Any) -> Floats:
        names, p = self.data.param_names, len(self._schema.design.names)
        if isinstance(given, pd.Series | Mapping) and any(isinstance(k, str) for k in dict(given)):
            if absent := [name for name in names[:p] if name not in given]:
                raise ValueError(f"start_params has no value for {listing(absent)}.")
            given = [given[name] for name in names[: p + 1] if name in given]
        values = np.ravel(given).astype(float)
        if len(values) not in (p, p + 1, len(names)) or not np.isfinite(values).all():
            raise ValueError(
                f"start_params must be finite values for {listing(names[: p + 1], 12)}."
            )
        theta = values[p] if len(values) > p else self.family._start
        return np.append(
            values[:p], _settings.checked_theta(self.family, theta, "The starting theta")
        )

    def _show(self, iteration: int, row: Floats) -> None:
        if iteration == 0:
            print("iteration", *(f"{name:>14}" for name in [*self.exog_names, "theta", "llf"]))
        print(f"{iteration:9d}", *(f"{value:14.7f}" for value in row), flush=True)
