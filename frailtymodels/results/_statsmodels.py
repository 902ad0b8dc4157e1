"""What every model and its results owe to statsmodels: each inherited member works, or says
what to use in its place. Saving and copying are here too."""

import copy
from collections.abc import Mapping
from typing import Any, NoReturn

from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper

from frailtymodels.saving import _format


def _no_function_of_params(name: str, instead: str) -> NoReturn:
    raise NotImplementedError(
        f"{name}() is not offered, since the likelihood depends on the baseline hazard as well as "
        f"on params. Use {instead}."
    )


def either(name: str, value: Any, alias: str, other: Any) -> Any:
    """An argument that statsmodels calls by another name."""
    if value is not None and other is not None:
        raise ValueError(f"{alias} is another name for {name}; give only one.")
    return other if value is None else value


def rows_to_predict(data: Any, exog: Any, transform: bool, formula: str | None) -> Any:
    data = either("data", data, "exog", exog)
    if not transform and data is not None and formula is not None:
        raise ValueError(
            "transform=False is not supported: pass the columns that the formula reads. For a "
            "design matrix, the linear predictor is exog @ params[:df_model]."
        )
    return data


class FrailtyModel(LikelihoodModel):
    """A subclass has the classmethods ``_behind(fit)``, and ``_restore(state)`` for files."""

    def loglike(self, params: Any) -> NoReturn:
        """Not offered; see the results' ``llf``."""
        _no_function_of_params("loglike", "fit().llf, or the results' profile intervals")

    def score(self, params: Any) -> NoReturn:
        """Not offered; see the results' ``trace``."""
        _no_function_of_params("score", "the results' converged and trace to judge the search")

    def hessian(self, params: Any) -> NoReturn:
        """Not offered; see the results' ``cov_params``."""
        _no_function_of_params("hessian", "the results' cov_params()")

    def information(self, params: Any) -> NoReturn:
        """Not offered; see the results' ``cov_params``."""
        _no_function_of_params("information", "the results' cov_params()")

    def predict(self, params: Any = None, exog: Any = None, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered; see the results' ``predict``."""
        raise NotImplementedError(
            "A model cannot predict before it is fitted. Use the results' predict() or "
            "predict_survival()."
        )


class _Shared:
    """Members that statsmodels' wrapper would not pass on to the results."""

    @property
    def use_t(self) -> bool:
        """False: tables use the normal distribution. ``t_test`` takes ``use_t=True``."""
        return False

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value:
            raise ValueError(
                "The tables and intervals always use the normal distribution. Use "
                "t_test(..., use_t=True) or f_test(...)."
            )

    @classmethod
    def load(cls, fname: Any, namespace: Mapping[str, Any] | None = None) -> Any:
        """The same as :func:`frailtymodels.load`."""
        return load_results(fname, namespace)


class FrailtyResults(_Shared, LikelihoodModelResults):
    """A subclass is made as ``cls(model, fit)``, and keeps them as ``model`` and ``_fit``."""

    model: Any
    _fit: Any

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> NoReturn:
        """Not offered; results come from ``model.fit``."""
        raise NotImplementedError("Results cannot be reset. Use model.fit(start_params=...).")

    def __reduce__(self) -> Any:
        return type(self.model)._restore, (_format.to_state(self._fit),)

    def __copy__(self) -> Any:
        out = object.__new__(type(self))
        out.__dict__.update(vars(self))
        return out

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        out = memo[id(self)] = object.__new__(type(self))
        out.__dict__.update(copy.deepcopy(vars(self), memo))
        return out

    def remove_data(self) -> None:
        """Forget the rows. Summaries and marginal or conditional predictions still work."""
        self._fit = self._fit.without_data()
        self.model = self.model._behind(self._fit)

    def save(self, path: Any = None, remove_data: bool = False, *, fname: Any = None) -> None:
        """Write a file for :func:`load`; with ``remove_data``, one without the rows.

        It warns of anything in the formula that a file cannot hold. ``fname`` is statsmodels'
        name for ``path``.
        """
        path = either("path", path, "fname", fname)
        if path is None:
            raise ValueError("save() needs a path.")
        fit = self._fit.without_data() if remove_data else self._fit
        _format.write(type(self.model)._restore, fit, path)


class FrailtyResultsWrapper(_Shared, ResultsWrapper):
    """The wrapper that table packages look for. It adds nothing: the results are pandas already."""

    def __repr__(self) -> str:
        return repr(self._results)

    def __reduce__(self) -> Any:
        return self._results.__reduce__()

    def __copy__(self) -> Any:
        return type(self)(copy.copy(self._results))

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return type(self)(copy.deepcopy(self._results, memo))

    def save(self, path: Any = None, remove_data: bool = False, *, fname: Any = None) -> None:
        """Write a file for :func:`load`; with ``remove_data``, one without the rows."""
        self._results.save(path, remove_data, fname=fname)


def load_results(path: Any, namespace: Mapping[str, Any] | None) -> Any:
    results = _format.read(path)
    if not isinstance(results, FrailtyResultsWrapper):
        raise ValueError(
            f"{path} holds a {type(results).__name__}, not saved frailtymodels results."
        )
    for expression in results._fit.schema.expressions(strata=True, clusters=True):
        expression.supply(namespace or {})
    return results
