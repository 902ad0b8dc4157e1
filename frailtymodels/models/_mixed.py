"""The model with several normal effects."""

from collections.abc import Mapping
from typing import Any

from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._messages import check_choice
from frailtymodels._utils._types import Seed
from frailtymodels.dependence.normal._covariance import Covariance
from frailtymodels.dependence.normal._identify import check_identified
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.estimation import _options
from frailtymodels.estimation._estimator import Settings
from frailtymodels.estimation._method import MLE
from frailtymodels.formula import _build
from frailtymodels.formula._scope import caller_scope
from frailtymodels.results import MixedFrailtyResults, MixedFrailtyResultsWrapper

from ._base import ModelBase, RunOptions
from ._outcome import default_cov_type

__all__ = ["MixedFrailty"]


class MixedFrailty(ModelBase):
    """A proportional-hazards model with normal random effects: nested, crossed, slopes, kinship.

    Row j has the hazard ``baseline(t) * exp(x[j] @ beta + z[j] @ b)``. Make one with
    :meth:`from_formula`.

    Examples
    --------
    >>> formula = "Surv(time, status) ~ treated + (1 | subject_id)"
    >>> print(MixedFrailty.from_formula(formula, data).fit().params.round(3).to_dict())
    {'treated': -0.935, 'var(1 | subject_id)': 1.005}
    """

    _results, _wrapper = MixedFrailtyResults, MixedFrailtyResultsWrapper

    def __init__(self, *arguments: Any, **options: Any) -> None:
        raise TypeError("Make a MixedFrailty with MixedFrailty.from_formula(formula, data).")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        relatedness: Mapping[str, Any] | None = None,
        baseline: str | None = None,
        knots: Any = None,
        weights: Any = None,
        missing: str = "drop",
        frailty: Any = "lognormal",
        left_truncation: bool = False,
        eval_env: int | Mapping[str, Any] = 0,
        form: str = "ph",
        row_weights: Any = None,
    ) -> "MixedFrailty":
        """Make a model from a formula and a frame.

        Parameters
        ----------
        formula : str
            As for :class:`SharedFrailty`, with any number of terms in lme4's notation:
            ``(1 | a)``, ``(1 | a/b)``, ``(1 + x | a)``, ``(1 + x || a)``, ``(0 + x | a)``.
        data, subset, baseline, knots, missing, eval_env, row_weights
            As in :meth:`SharedFrailty.from_formula`.
        relatedness : dict, optional
            By group, a matrix A that gives its effects the covariance ``var * A``: the result
            of :func:`pedigree`, a labelled square DataFrame, or ``(matrix, labels)``.
        weights : str or Series, optional
            Constant within each independent block of rows, such as a hospital or a family.
        frailty : str
            Only "lognormal" is supported: the effects are normal on the log hazard.
        left_truncation : bool
            Only False is supported. Rows with a start time are still at risk only from then.
        form : {"ph", "aft"}
            With "aft" the coefficients are log time ratios, and the effects are added to log time.

        Returns
        -------
        MixedFrailty
            The model, ready for :meth:`fit`.

        Examples
        --------
        >>> formula = "Surv(time, status) ~ treated + (1 | subject_id)"
        >>> MixedFrailty.from_formula(formula, data).exog_names
        ['treated']
        """
        if getattr(frailty, "name", frailty) not in ("lognormal", "normal", "gaussian"):
            raise ValueError(
                f"MixedFrailty's effects are normal on the log hazard; got frailty={frailty!r}. "
                "For another family use SharedFrailty, with one cluster() term."
            )
        if left_truncation:
            raise ValueError(
                "MixedFrailty does not support left_truncation=True. Surv(start, stop, status) "
                "puts rows at risk from start, without conditioning the effects on survival to "
                "it; SharedFrailty can condition, with one cluster() term."
            )
        reading = _build.Reading(
            weights,
            missing,
            left_truncation=False,
            mixed=True,
            relatedness=relatedness,
            row_weights=row_weights,
        )
        rows, schema = _build.from_formula(
            formula, data, caller_scope(eval_env, 1), subset, reading
        )
        assert rows.cells is not None
        effects = NormalEffects(
            [
                Covariance.of(term.group, term.columns, term.correlated, cells.z, cells.typical)
                for term, cells in zip(schema.effects, rows.cells.terms, strict=True)
            ]
        )
        check_identified(effects, rows)
        model = cls.__new__(cls)
        model._set_up(rows, schema, effects, baseline, knots, form)
        return model

    def fit(
        self,
        method: str | None = None,
        *,
        ties: str | None = None,
        cov_type: str | None = None,
        start_params: Any = None,
        maxiter: int = 100,
        reltol: float = 1e-6,
        abstol: float = 0.0,
        disp: bool = False,
        rng: Seed = None,
        reps: int = 200,
        n_jobs: int | None = 1,
        reml: bool = False,
        firth: bool = False,
    ) -> MixedFrailtyResultsWrapper:
        """Maximise the likelihood, integrating the effects out by expectation propagation.

        Parameters
        ----------
        method : {"mle"}, optional
            Maximum likelihood is the only method for this model.
        ties : {"efron", "breslow", "random", "grouped"}, optional
            The default is "efron". "grouped" is for a coarse grid of times, where each event fell
            since the grid's time before. A parametric baseline needs none.
        cov_type : {"oim", "sandwich", "bootstrap"}, optional
            The default is "oim", which reads weights as counts of repeated blocks, and warns of
            that unless you asked for it. The others need the rows to fall into independent blocks.
        start_params : array_like or Series, optional
            The coefficients, with or without the variances and correlations.
        maxiter : int
            The most iterations to take. A fit that needs more warns that it did not converge.
        reltol, abstol : float
            Stop when the next step changes no standardised parameter by ``reltol``, or when
            each score is within ``abstol`` of 0.
        disp : bool
            Print each iteration.
        rng : int or Generator, optional
            Seeds the bootstrap, and replaces the fixed seed of ``ties="random"``.
        reps, n_jobs : int
            Replicates for ``cov_type="bootstrap"``; and its workers, or a large fit's threads.
        reml : bool
            Estimate the variances by the restricted likelihood, and use Student's t in tests and
            intervals. Use it with about 30 groups or fewer.
        firth : bool
            Add Firth's penalty, which keeps a coefficient finite when a level has no events. The
            coefficients' intervals and p-values are then by the profile likelihood.

        Returns
        -------
        MixedFrailtyResults
            Inside statsmodels' usual wrapper.
        """
        data, baseline = self._data_to_fit(), self._baseline
        _options.check_reml(reml, method, cov_type, theta=None)
        _options.check_firth(firth, method, reml)
        check_choice("method", method or MLE.name, [MLE.name])
        counts_declared = cov_type == "oim"
        cov_type = _options.choose_cov_type(MLE, default_cov_type(data, cov_type, reml))
        if cov_type != "oim":
            data.require_blocks(f"cov_type={cov_type!r}", "Use cov_type='oim'.")
        ties = _options.choose_ties(baseline, MLE, ties, default=MLE.best_ties)
        controls = _options.checked_controls(maxiter, reltol, abstol, n_jobs)
        settings = Settings(
            baseline=baseline,
            method=MLE,
            ties=ties,
            center=True,
            theta=None,
            controls=controls,
            quadrature=Quadrature("builtin"),
            firth=bool(firth),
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
        )
        return self._run(settings, run)
