"""The model with several kinds of event."""

import copy
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from frailtymodels._native.joint import POWERED_LAWS
from frailtymodels._native.kernel import Quadrature
from frailtymodels._utils._messages import listing, warn
from frailtymodels._utils._types import Floats, Seed
from frailtymodels.data._survival import SurvivalData
from frailtymodels.dependence._interface import Dependence
from frailtymodels.dependence._powers import PoweredFrailty
from frailtymodels.dependence.normal._covariance import Covariance
from frailtymodels.dependence.normal._identify import check_identified
from frailtymodels.dependence.normal._normal_effects import NormalEffects
from frailtymodels.estimation import _options
from frailtymodels.estimation._estimator import Settings
from frailtymodels.estimation._method import MLE
from frailtymodels.families import Family, LogNormal, get_family
from frailtymodels.fit._kinds import joint_cautions
from frailtymodels.formula._build import Reading
from frailtymodels.formula._scope import caller_scope
from frailtymodels.formula.joint._grouping import read_grouping
from frailtymodels.formula.joint._schema import JointSchema
from frailtymodels.formula.joint._stack import stack
from frailtymodels.formula.joint._states import check_kind, read_states
from frailtymodels.results.joint._results import JointFrailtyResults, JointFrailtyResultsWrapper

from ._base import ModelBase, RunOptions

__all__ = ["JointFrailty"]

_LARGEST_POWER, _LARGEST_THETA = 20, 100


class JointFrailty(ModelBase):
    """A model for several kinds of event that are linked by a frailty.

    It fits recurrences that end at death, competing risks in clusters, and progressive states such
    as illness and death. Kind k has the hazard ``w ** power[k] * baseline_k(t) * exp(x @ beta_k)``,
    where w is the cluster's frailty and the first kind's power is 1. Make one with
    :meth:`from_formula`.

    Examples
    --------
    >>> formulas = {
    ...     "recurrence": "Surv(start, stop, status == 1) ~ number + cluster(id)",
    ...     "death": "Surv(start, stop, status > 1) ~ number + cluster(id)",
    ... }
    >>> bladder = fm.datasets.bladder1.load().query("stop > start")
    >>> joint = JointFrailty.from_formula(formulas, bladder, terminal="death").fit()
    >>> joint.params.round(1).to_dict()
    {'recurrence: number': 0.2, 'death: number': 0.1, 'theta': 1.4, 'power[death]': 0.1}
    """

    _results, _wrapper = JointFrailtyResults, JointFrailtyResultsWrapper

    def __init__(self, *arguments: Any, **options: Any) -> None:
        raise TypeError("Make a JointFrailty with JointFrailty.from_formula(formulas, data).")

    @classmethod
    def from_formula(
        cls,
        formulas: Mapping[str, str],
        data: Any,
        subset: Any = None,
        *,
        terminal: str | list[str] | None = None,
        states: Mapping[str, tuple[str, str]] | None = None,
        frailty: str | Family | None = None,
        baseline: str = "nonparametric",
        knots: Any = None,
        weights: Any = None,
        missing: str = "drop",
        subject: str | None = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "JointFrailty":
        """Make a model from a formula for each kind of event.

        Parameters
        ----------
        formulas : dict
            For each kind's name, a formula as for :class:`SharedFrailty`, with its own covariates,
            strata and offset. All must name the same clusters. ``cluster(id)`` gives one frailty,
            which each kind after the first takes to a power. ``(1 | id)`` or ``(1 | centre/id)``
            gives each kind a normal effect at each level, correlated with the other kinds'.
        data : frame, or dict of frames
            One frame for all the formulas, or a frame for each kind.
        subset : boolean mask or index labels, or a dict of them by kind, optional
            The rows to use. By default all.
        terminal : str or list of str, optional
            The kinds after which nothing more can happen. The others recur. Give this or
            ``states``.
        states : dict, optional
            For each kind, the state that it leaves and the one that it enters, as in
            ``{"relapse": ("well", "ill")}``. Everyone starts in the first state named, and time is
            on the study's clock. A kind that is left out recurs until a final state is reached.
        frailty : {"gamma", "lognormal", "invgauss"}, optional
            The law of the frailty of ``cluster()``, which is gamma by default.
        baseline, knots
            As in :meth:`SharedFrailty.from_formula`. Each kind gets its own baseline of this form.
        weights, missing, eval_env
            As in :meth:`SharedFrailty.from_formula`.
        subject : str, optional
            The column that tells subjects apart, where a cluster holds several. It lets their
            histories be checked. Without it, clusters are taken for subjects if at most a tenth
            have two rows at risk at once.

        Returns
        -------
        JointFrailty
            The model, ready for :meth:`fit`.
        """
        normal = read_grouping(formulas).normal
        family = _chosen_family(frailty, normal)
        if isinstance(baseline, Mapping):
            raise ValueError(
                "baseline names one form, of which each kind gets its own curve. To let their "
                "shapes differ freely, use 'nonparametric' or 'spline'."
            )
        rows, schema = stack(
            formulas,
            data,
            caller_scope(eval_env, 1),
            states=read_states(list(formulas), terminal, states),
            subset=subset,
            subject=subject,
            reading=Reading(weights, missing, left_truncation=False),
        )
        kinds = schema.kind_names
        dependence: Dependence = (
            _normal_effects(rows, schema)
            if normal
            else PoweredFrailty(family, kinds, _read_powers(None, kinds))
        )
        model = cls.__new__(cls)
        model._set_up(rows, schema, dependence, baseline, knots)
        if not normal:  # the groups are the clusters, and the integral is exact
            model._counts = replace(model._counts, groups={}, sparse_cells=False)
        return model

    @property
    def kinds(self) -> list[str]:
        """The names of the kinds of event, in the order of the formulas."""
        assert isinstance(self._schema, JointSchema)
        return self._schema.kind_names

    def _with_powers(self, power: Any, theta: float | None) -> "JointFrailty":
        """Return this model with the powers that a fit's options fix."""
        own = self._dependence
        if not isinstance(own, PoweredFrailty):
            if power is not None or theta is not None:
                raise ValueError(
                    "power and theta belong to the one frailty of cluster(id). With (1 | id) each "
                    "kind has a variance of its own, which is always estimated."
                )
            return self
        if theta is not None and not (
            isinstance(theta, numbers.Real) and 0 <= theta <= _LARGEST_THETA
        ):
            raise ValueError(f"theta must lie between 0 and {_LARGEST_THETA}; got {theta!r}.")
        powers = _read_powers(power, self.kinds)
        if theta and np.isnan(powers).any():
            raise ValueError("To hold theta above 0, fix every power too, as with power=1.")
        law = replace(own, powers=np.nan_to_num(powers, nan=1) if theta == 0 else powers)
        other = copy.copy(self)
        other._store_parts(self._data_to_fit(), self._schema, self._counts, law, self._baseline)
        return other

    def fit(
        self,
        *,
        power: float | Mapping[str, float] | None = None,
        theta: float | None = None,
        ties: str | None = None,
        cov_type: str | None = None,
        start_params: Any = None,
        maxiter: int = 100,
        reltol: float | None = None,
        abstol: float = 0.0,
        disp: bool = False,
        rng: Seed = None,
        reps: int = 200,
        n_jobs: int | None = 1,
        reml: bool = False,
        firth: bool = False,
    ) -> JointFrailtyResultsWrapper:
        """Maximise the likelihood of all the kinds together, with the frailty integrated out.

        A doubtful fit warns, and repeats the warning in its summary.

        Parameters
        ----------
        power : float or dict, optional
            Fix the power of every kind after the first, or of those that a dict names. With 1 a
            kind has the first kind's frailty, and with 0 it has none. By default all are estimated.
        theta : float, optional
            Hold theta at this value, which needs fixed powers unless it is 0. At 0 the kinds are
            separate Cox models, with a sandwich over the clusters by default. With 30 clusters
            or fewer it is corrected for its bias, unless you ask for it by ``cov_type``.
        ties : {"efron", "breslow", "random"}, optional
            The default is "efron". A parametric baseline needs none.
        cov_type : {"oim", "sandwich", "bootstrap"}, optional
            The default is "oim", the observed information. It reads weights as counts of repeated
            clusters, and warns of that unless you asked for it.
        start_params : array_like or Series, optional
            The coefficients, with or without the frailty's parameters.
        maxiter : int
            The most iterations to take. A fit that needs more warns that it did not converge.
        reltol, abstol : float
            Stop when the next step changes no standardised parameter by ``reltol``, or when each
            score is within ``abstol`` of 0. ``reltol`` is 1e-8 by default, and 1e-6 for normal
            effects.
        disp : bool
            Print each iteration.
        rng : int or Generator, optional
            Seeds the bootstrap, and replaces the fixed seed of ``ties="random"``.
        reps, n_jobs : int
            Replicates for ``cov_type="bootstrap"``; and its workers, or a large fit's threads.
        reml : bool
            Estimate the frailty by the restricted likelihood, and use Student's t in tests and
            intervals. Use it with about 30 clusters or fewer.
        firth : bool
            Add Firth's penalty, which keeps a coefficient finite when a level has no events. The
            coefficients' intervals and p-values are then by the profile likelihood.

        Returns
        -------
        JointFrailtyResults
            Inside statsmodels' usual wrapper.
        """
        data, model = self._data_to_fit(), self._with_powers(power, theta)
        if ties == "grouped":
            raise ValueError(
                "A joint model takes its times as exact, so it has no ties='grouped'. Use 'efron', "
                "or fit each kind by itself with SharedFrailty."
            )
        _options.check_firth(firth, None, reml)
        _options.check_reml(reml, None, cov_type, theta=theta)
        counts_declared, by_default = cov_type == "oim", cov_type is None
        cov_type = _options.choose_cov_type(MLE, cov_type, robust=theta == 0 and not firth)
        if cov_type != "oim":
            data.require_blocks(f"cov_type={cov_type!r}", "Use cov_type='oim'.")
        reltol = self._dependence.reltol if reltol is None else reltol
        settings = Settings(
            baseline=self._baseline,
            method=MLE,
            ties=_options.choose_ties(self._baseline, MLE, ties, default=MLE.best_ties),
            center=True,
            theta=None if theta is None else float(theta),
            controls=_options.checked_controls(maxiter, reltol, abstol, n_jobs),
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
            correct_sandwich=theta == 0 and by_default,
        )
        fit = model._run(settings, run)._fit
        notes = list(fit.schema.notes)
        for message, category in joint_cautions(fit):
            warn(message, category)
            notes.append(f"Warning: {message}")
        return model._results_of(replace(fit, schema=replace(fit.schema, notes=notes)))


def _chosen_family(frailty: str | Family | None, normal: bool) -> Family:
    """Return the family that the user named, if it suits the formulas' kind of grouping."""
    if normal:
        if getattr(frailty, "name", frailty) not in (None, "lognormal", "normal", "gaussian"):
            raise ValueError(
                f"The effects of (1 | id) are normal on the log hazard; got frailty={frailty!r}. "
                "For another family write cluster(id)."
            )
        return LogNormal()
    family = get_family("gamma" if frailty is None else frailty)
    if family.name not in POWERED_LAWS or type(family) is not type(get_family(family.name)):
        raise ValueError(
            f"A joint model's frailty must be one of {listing(POWERED_LAWS)}; got {family.name!r}."
        )
    return family


def _normal_effects(rows: SurvivalData, schema: JointSchema) -> NormalEffects:
    """Return a correlated normal effect of each kind, for each grouping."""
    assert rows.cells is not None
    terms = zip(schema.effects, rows.cells.terms, strict=True)
    effects = NormalEffects(
        [Covariance.of(term.group, term.columns, True, cells.z, 1.0) for term, cells in terms]
    )
    check_identified(effects, rows)
    return effects


def _read_powers(power: Any, kinds: list[str]) -> Floats:
    """Return each kind's fixed power, or NaN where it is to be estimated."""
    powers = np.append(1.0, np.full(len(kinds) - 1, np.nan))
    given = power if isinstance(power, Mapping) else dict.fromkeys(kinds[1:], power)
    for name, value in given.items():
        k = check_kind(name, kinds, "power")
        if value is None:
            continue
        if not (isinstance(value, numbers.Real) and abs(float(value)) <= _LARGEST_POWER):
            raise ValueError(
                f"A power must be a number between -{_LARGEST_POWER} and {_LARGEST_POWER}; got "
                f"{value!r}."
            )
        if k == 0 and value != 1:
            raise ValueError(
                f"The first kind, {name!r}, has the frailty itself, so its power is 1. Put another "
                "kind first in the formulas."
            )
        powers[k] = value
    return powers
