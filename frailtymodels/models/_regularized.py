"""The method of the models that fits ridge, lasso and elastic net, and the checks of its input."""

import copy
import inspect
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from frailtymodels._utils._messages import check_choice, listing, suggestion
from frailtymodels._utils._types import Floats, Ints, Seed
from frailtymodels.data._penalties import ElasticNet, Penalty
from frailtymodels.data._survival import SurvivalData
from frailtymodels.estimation._estimate import Estimate
from frailtymodels.estimation._estimator import Settings
from frailtymodels.estimation._options import check_has_likelihood
from frailtymodels.estimation._problem import Problem
from frailtymodels.estimation.penalized._path import fit_elastic_net
from frailtymodels.formula._design import Design
from frailtymodels.formula.joint._schema import JointSchema
from frailtymodels.scores import _folds

from ._cross_validation import CrossValidated

_WITHOUT_MEANING = ("cov_type", "reps", "reml", "firth", "start_params", "disp", "center")


class Request(NamedTuple):
    """What ``fit_regularized`` asks of the ``fit`` that it calls to read the other options."""

    net: ElasticNet
    fold: Ints | None  # (rows,), for the rule "cv"


class Regularized(CrossValidated):
    """A model whose coefficients can be shrunk towards 0."""

    _request: Request | None = None

    def _penalties(self) -> tuple[Penalty, ...]:
        raise NotImplementedError

    def fit_regularized(
        self,
        alpha: Any,
        L1_wt: float = 1.0,
        refit: bool = False,
        *,
        keep: str | Sequence[str] = (),
        folds: int = 5,
        rng: Seed = None,
        **options: Any,
    ) -> Any:
        """Fit with a lasso, ridge or elastic-net penalty on the coefficients.

        As in statsmodels, it minimises ``-llf / rows`` plus
        ``alpha * ((1 - L1_wt) * |beta|^2 / 2 + L1_wt * |beta|_1)``. The penalty depends on the
        covariates' units, so standardize them first. Theta and the baseline are never penalised.

        Parameters
        ----------
        alpha : float, array_like, dict, "cv" or "bic"
            The size of the penalty, or one for each coefficient. "cv" chooses among 50 values by
            cross-validation over whole clusters, and "bic" by that criterion.
        L1_wt : float
            1 for the lasso, which sets coefficients to 0; 0 for ridge; or a mixture between.
        refit : bool
            Estimate the coefficients that are not 0 again, with no penalty.
        keep : str or list of str
            Terms or coefficients to leave unpenalised, such as the treatment.
        folds : int
            The number of folds for ``alpha="cv"``.
        rng : int or Generator, optional
            The seed of the folds.
        **options : dict
            Options of :meth:`fit`, such as ``ties``, ``theta`` and ``maxiter``.

        Returns
        -------
        results
            Of the class that :meth:`fit` returns. They predict and can be scored, but have no
            tests or bands. ``path`` and ``plot_path`` show how alpha was chosen.

        Examples
        --------
        >>> print(f"{model.fit_regularized(0.02).params['treated']:.1f}")
        -0.7
        """
        data, design = self._data_to_fit(), self._schema.design
        if not design.names:
            raise ValueError("The model has no coefficients to penalise. Use fit().")
        if smooth := [each.term for each in self._penalties()]:
            raise ValueError(
                f"fit_regularized cannot be combined with the penalty of {listing(smooth)}. Use "
                "fit(); or an unpenalised spline, such as bs(x, df=4), and a number of knots."
            )
        if not (isinstance(L1_wt, numbers.Real) and 0 <= L1_wt <= 1):
            raise ValueError(f"L1_wt must lie between 0 (ridge) and 1 (lasso); got {L1_wt!r}.")
        if not isinstance(refit, bool | np.bool_):
            raise ValueError(f"refit must be True or False; got {refit!r}.")
        rule, fold = alpha if isinstance(alpha, str) else None, None
        if rule is not None:
            check_choice("alpha", rule, ("cv", "bic"))
        sizes = _read_alpha(1.0 if rule else alpha, design.names)
        sizes[_columns_named(keep, design)] = 0
        if rule and not sizes.any():
            raise ValueError("keep names every coefficient, which leaves no alpha to choose.")
        if rule == "cv":
            data.require_blocks("alpha='cv'", "Use alpha='bic'.")
            fold = _folds.assign_folds(data.cluster, folds, "clusters", rng)
        asked: Any = copy.copy(self)
        asked._request = Request(ElasticNet(sizes, float(L1_wt), bool(refit), rule), fold)
        fit = asked.fit(**self._options_of_fit(options))._fit
        return asked._from_fit(fit)._results_of(fit)

    def _options_of_fit(self, given: dict[str, Any]) -> dict[str, Any]:
        """Check the options that go on to ``fit``, and add those that a regularized fit implies."""
        if refused := [name for name in _WITHOUT_MEANING if given.get(name) not in (None, False)]:
            raise ValueError(f"{refused[0]} has no meaning for fit_regularized; leave it out.")
        method = given.pop("method", None)
        if method != "elastic_net":  # which is statsmodels' only method
            check_has_likelihood(method, "fit_regularized")
            check_choice("method", method or "mle", ["mle"])
        has_method = "method" in inspect.signature(self.fit).parameters
        return given | {"cov_type": "oim"} | ({"method": "mle"} if has_method else {})

    def _estimate_regularized(self, problem: Problem) -> tuple[Estimate, Settings]:
        """Return the estimate that was requested, and the settings with any alpha chosen."""
        assert self._request is not None
        fold, training = self._request.fold, []
        if fold is not None:
            training = [self._without(problem.data, fold == k) for k in range(fold.max() + 1)]
        estimate, net = fit_elastic_net(problem, training)
        return estimate, replace(problem.settings, elastic_net=net)

    def _without(self, data: SurvivalData, left_out: Any) -> SurvivalData:
        """Return the data without the rows of some whole clusters."""
        if isinstance(self._schema, JointSchema):
            assert data.cells is not None  # whose units keep their numbers, even with no rows
            names, kept = (
                ("start", "time", "status", "exog", "offset", "cluster", "stratum"),
                ~left_out,
            )
            rows = {n: getattr(data, n)[kept] for n in names if getattr(data, n) is not None}
            return replace(data, **rows, cells=replace(data.cells, of_row=data.cells.of_row[kept]))
        return _folds._training_rows(data, np.flatnonzero(~left_out))[0]


def _read_alpha(alpha: Any, names: list[str]) -> Floats:
    """Return a checked penalty for each coefficient."""
    if isinstance(alpha, Mapping | pd.Series) and any(isinstance(k, str) for k in dict(alpha)):
        if odd := [name for name in [*names, *dict(alpha)] if (name in names) != (name in alpha)]:
            raise ValueError(
                f"alpha must name each coefficient and nothing else; it differs in {listing(odd)}."
            )
        alpha = [alpha[name] for name in names]
    values = np.asarray(alpha)
    if values.dtype.kind not in "iuf" or values.shape not in ((), (len(names),)):
        raise ValueError(
            f"alpha must be a number, one for each of the {len(names)} coefficients "
            f"({listing(names)}), 'cv' or 'bic'; got {alpha!r}."
        )
    sizes = np.full(len(names), values, float)
    if np.any(bad := ~((sizes >= 0) & (sizes < np.inf))):
        which = f" for {listing(np.array(names)[bad])}" if values.ndim else ""
        raise ValueError(f"alpha must be finite and not negative; got {sizes[bad][0]:g}{which}.")
    return sizes


def _columns_named(keep: str | Sequence[str], design: Design) -> list[int]:
    """Return the columns of these terms or coefficients."""
    known = {name: [k] for k, name in enumerate(design.names)} | design.term_columns()
    names = [keep] if isinstance(keep, str) else list(keep)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"keep has {unknown[0]!r}, which is not a term or a coefficient of the model."
            f"{suggestion(str(unknown[0]), known)}"
        )
    return [k for name in names for k in known[name]]
