"""What the two model classes share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import listing, warn
from frailtymodels._utils._types import Floats, Seed
from frailtymodels.baselines._base import Baseline
from frailtymodels.baselines._forms import form_of
from frailtymodels.data._checks import is_wide
from frailtymodels.data._penalties import Penalty
from frailtymodels.data._response import grouped
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Dependence
from frailtymodels.estimation._estimate import Estimate
from frailtymodels.estimation._estimator import Settings
from frailtymodels.estimation._maxima import highest
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation._start import Start
from frailtymodels.estimation.few_groups._restricted import check_restrictable, restrict
from frailtymodels.estimation.few_groups._sandwich import with_corrected_sandwich
from frailtymodels.estimation.few_groups._screen import FEW_GROUPS, foresee
from frailtymodels.estimation.penalized._smoothness import fit_with_smoothness
from frailtymodels.fit._cautions import cautions
from frailtymodels.fit._findings import examine
from frailtymodels.fit._fit import Counts, Fit, parameter_names, stratum_suffixes
from frailtymodels.formula._schema import Schema
from frailtymodels.results._estimates import Estimates
from frailtymodels.results._statsmodels import FrailtyResultsWrapper
from frailtymodels.saving import _format
from frailtymodels.uncertainty._bootstrap import check_reps, run_bootstrap, with_bootstrap_cov

from ._outcome import with_baseline
from ._regularized import Regularized
from ._sampling import Sampling


class RunOptions(NamedTuple):
    """The options of a fit that do not define its estimate. The models' ``fit`` describes them."""

    cov_type: str
    start_params: Any
    disp: bool
    rng: Seed
    reps: int
    n_jobs: int | None
    counts_declared: bool  # whether the user asked for cov_type="oim"
    reml: bool = False
    correct_sandwich: bool = False  # whether to do so if the clusters are few


class ModelBase(Regularized, Sampling):
    """A model's rows and structure, and the steps that lead from them to its results."""

    _results: ClassVar[type[Estimates]]
    _wrapper: ClassVar[type[FrailtyResultsWrapper]]

    def _set_up(
        self,
        data: SurvivalData,
        schema: Schema,
        dependence: Dependence,
        baseline: str | None,
        knots: Any = None,
        form: str = "ph",
    ) -> None:
        """Set up a new model: choose its baseline, and check its parameters' names."""
        data, schema, shape = with_baseline(data, schema, baseline, knots, form)
        self._store_parts(data, schema, Counts.of(data, schema), dependence, shape)
        if len(set(self.data.param_names)) < len(self.data.param_names):
            raise ValueError(
                f"Two parameters would share a name; rename the column: "
                f"{listing(self.data.param_names, 12)}."
            )

    def _store_parts(
        self,
        data: SurvivalData | None,
        schema: Schema,
        counts: Counts,
        dependence: Dependence,
        baseline: Baseline,
    ) -> None:
        """Store the model's parts, and fill in the attributes that statsmodels expects.

        ``data`` is None in the model of results whose rows were removed.
        """
        self._rows, self._schema, self._counts = data, schema, counts
        self._dependence, self._baseline, self.formula = dependence, baseline, schema.formula
        self.baseline, self.form = baseline.name, form_of(baseline).name
        self.knots = baseline.interior_knots
        # statsmodels would check and copy the real arrays, so it gets a stand-in first.
        super().__init__(np.zeros(1), None, hasconst=False)
        self.endog = self.data.endog = None if data is None else data.time
        self.exog = self.data.exog = None if data is None else data.exog
        self.data.ynames, self.data.xnames = schema.response, list(schema.design.names)
        strata = counts.strata_with_events
        self.data.param_names = parameter_names(schema, dependence, baseline, strata)

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Any:
        """Rebuild results from their saved state. Saved files call this by name."""
        fit = _format.from_state(state)
        return cls._from_fit(fit)._results_of(fit)

    @classmethod
    def _from_fit(cls, fit: Fit) -> Any:
        """Return the model that a fit came from."""
        model = cls.__new__(cls)
        data, counts = fit.data, fit.counts
        if fit.settings.ties == "grouped":  # its intervals belong to that fit, not to the model
            data = data and replace(data, intervals=None)
            counts = replace(counts, closed_form=not counts.row_weighted)
        model._store_parts(data, fit.schema, counts, fit.dependence, fit.settings.baseline)
        return model

    def _results_of(self, fit: Fit) -> Any:
        """Return the results that users get for a fit of this model."""
        return self._wrapper(self._results(self, fit))

    def _data_to_fit(self, ties: str | None = None) -> SurvivalData:
        if self._rows is None:
            raise ValueError("Fitting needs the data, which remove_data() took away.")
        return grouped(self._rows) if ties == "grouped" else self._rows

    def _penalties(self) -> tuple[Penalty, ...]:
        """Return the penalties that the terms and the baseline declare, with no weights yet."""
        strata = stratum_suffixes(self._schema, self._counts.strata_with_events)
        return (*self._schema.design.penalties(), *self._baseline.penalties(strata))

    def _run(self, settings: Settings, run: RunOptions) -> Any:
        """Estimate the model, check its assumptions, warn of any doubts, and return the results."""
        data, dependence = self._data_to_fit(settings.ties), self._dependence
        if run.cov_type == "bootstrap":
            check_reps(run.reps)
        start = None if run.start_params is None else self._read_start(run.start_params)
        net = None if self._request is None else self._request.net
        if net is None and is_wide(data):
            raise ValueError(
                f"There are {data.exog.shape[1]} coefficients and only {len(data.time)} rows, so "
                "the columns are collinear. Use fit_regularized(), or fewer covariates."
            )
        settings = replace(settings, penalties=self._penalties(), elastic_net=net)
        problem = Problem(data, dependence, settings, rng=run.rng)
        if run.reml:
            check_restrictable(problem, [term.group for term in self._schema.effects])
        sandwich = run.cov_type != "oim"
        show = self._print_iteration if run.disp else None
        if net is not None:
            estimate, settings = self._estimate_regularized(problem)
        else:
            estimate = fit_with_smoothness(problem, sandwich, start, show)
            settings = problem.settings
        if start is None and net is None:  # a user's own start turns off this search
            estimate = highest(problem, estimate, sandwich)
        estimate = self._allow_for_few_groups(problem, estimate, run)
        schema, counts = self._schema, replace(self._counts, closed_form=data.has_closed_form)
        findings = examine(
            data, schema, dependence, settings, estimate, counts_declared=run.counts_declared
        )
        if (
            run.cov_type == "oim"
            and settings.theta is None
            and not (run.reml or settings.firth or net)
        ):
            findings = replace(findings, **foresee(problem, estimate)._asdict())
        fit = Fit(
            data, schema, counts, dependence, settings, estimate, run.cov_type, findings=findings
        )
        if run.cov_type == "bootstrap":
            replicates = run_bootstrap(fit, run.reps, run.rng, run.n_jobs, progress=True)
            fit = with_bootstrap_cov(fit, replicates)
        for caution in cautions(fit):
            warn(*caution)
        return self._results_of(fit)

    def _allow_for_few_groups(
        self, problem: Problem, estimate: Estimate, run: RunOptions
    ) -> Estimate:
        """Go on to the restricted likelihood or the corrected sandwich, if the options say so."""
        if run.reml:
            found = restrict(problem, estimate, self._print_iteration if run.disp else None)
            # The log-likelihood stays the plain fit's, and so must what AIC reads with it.
            return replace(found, penalty=estimate.penalty, shrinkage=estimate.shrinkage)
        few = problem.data.n_clusters <= FEW_GROUPS
        plain = problem.data.has_closed_form and not problem.settings.baseline.accelerated
        plain = plain and not problem.settings.penalized and problem.data.varying is None
        if run.correct_sandwich and few and plain and not estimate.diagnostics.failure:
            return with_corrected_sandwich(problem, estimate)
        return estimate

    def _read_start(self, given: Any) -> Start:
        """Read ``start_params``, given by name or by position. Baseline parameters are ignored."""
        names, dependence = self.data.param_names, self._dependence
        n_coefficients = len(self._schema.design.names)
        n_with_theta = n_coefficients + len(dependence.parameters)
        if isinstance(given, pd.Series | Mapping) and any(isinstance(k, str) for k in dict(given)):
            if absent := [name for name in names[:n_coefficients] if name not in given]:
                raise ValueError(f"start_params has no value for {listing(absent)}.")
            defaults = np.append(np.zeros(n_coefficients), dependence.start)
            given = [given.get(name, value) for name, value in zip(names, defaults, strict=False)]
        values = np.ravel(given).astype(float)
        allowed_lengths = n_coefficients, n_with_theta, len(names)
        if len(values) not in allowed_lengths or not np.isfinite(values).all():
            raise ValueError(
                f"start_params must be finite values for {listing(names[:n_with_theta], 12)}."
            )
        if len(values) == n_coefficients:
            return Start(values, dependence.start)
        theta = dependence.checked_start(values[n_coefficients:n_with_theta])
        return Start(values[:n_coefficients], theta)

    def _print_iteration(self, iteration: int, row: Floats) -> None:
        """Print one iteration of the search, under a heading if it is the first."""
        if iteration == 0:
            names = [*self.data.param_names[: len(row) - 1], "llf"]
            print("iteration", *(f"{name:>14}" for name in names))
        print(f"{iteration:9d}", *(f"{value:14.7f}" for value in row), flush=True)
