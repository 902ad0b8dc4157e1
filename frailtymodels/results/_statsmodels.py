"""The members that models and results inherit from statsmodels, with saving and copying.

Each inherited member either works, or raises an error that says what to use in its place.
"""

import copy
from collections.abc import Mapping
from typing import Any, NoReturn

from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper

from frailtymodels.saving import _format


def _refuse_function_of_params(name: str, instead: str) -> NoReturn:
    """Refuse a method that takes the likelihood for a function of ``params`` alone."""
    raise NotImplementedError(
        f"{name}() is not offered, since the likelihood depends on the baseline hazard as well as "
        f"on params. Use {instead}."
    )


def _value_or_alias(name: str, value: Any, alias: str, other: Any) -> Any:
    """Return an argument that may also be given under statsmodels' name for it, ``alias``."""
    if value is not None and other is not None:
        raise ValueError(f"{alias} is another name for {name}; give only one.")
    return other if value is None else value


def rows_to_predict(data: Any, exog: Any, transform: bool, formula: str | None) -> Any:
    """Return the rows that ``predict`` was given, refusing a ready-made design matrix."""
    data = _value_or_alias("data", data, "exog", exog)
    if not transform and data is not None and formula is not None:
        raise ValueError(
            "transform=False is not supported: pass the columns that the formula reads. For a "
            "design matrix, the linear predictor is exog @ params[:df_model]."
        )
    return data


class FrailtyModel(LikelihoodModel):
    """A statsmodels model whose likelihood is not a function of ``params`` alone.

    A subclass has the classmethods ``_from_fit(fit)``, and ``_restore(state)`` for files.
    """

    def loglike(self, params: Any) -> NoReturn:
        """Refuse to evaluate the likelihood; use the results' ``llf``.

        Parameters
        ----------
        params : array_like
            Not used.

        Raises
        ------
        NotImplementedError
            Always, since the likelihood depends on the baseline hazard too.
        """
        _refuse_function_of_params("loglike", "fit().llf, or the results' profile intervals")

    def score(self, params: Any) -> NoReturn:
        """Refuse to evaluate the gradient; use the results' ``trace`` to judge the search.

        Parameters
        ----------
        params : array_like
            Not used.

        Raises
        ------
        NotImplementedError
            Always, since the likelihood depends on the baseline hazard too.
        """
        _refuse_function_of_params("score", "the results' converged and trace to judge the search")

    def hessian(self, params: Any) -> NoReturn:
        """Refuse to evaluate the Hessian; use the results' ``cov_params``.

        Parameters
        ----------
        params : array_like
            Not used.

        Raises
        ------
        NotImplementedError
            Always, since the likelihood depends on the baseline hazard too.
        """
        _refuse_function_of_params("hessian", "the results' cov_params()")

    def information(self, params: Any) -> NoReturn:
        """Refuse to evaluate the information; use the results' ``cov_params``.

        Parameters
        ----------
        params : array_like
            Not used.

        Raises
        ------
        NotImplementedError
            Always, since the likelihood depends on the baseline hazard too.
        """
        _refuse_function_of_params("information", "the results' cov_params()")

    def predict(self, params: Any = None, exog: Any = None, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse to predict before the fit; use the results' ``predict``.

        Parameters
        ----------
        params : array_like
            Not used.
        exog : array_like, optional
            Not used.
        *args : tuple
            Not used.
        **kwargs : dict
            Not used.

        Raises
        ------
        NotImplementedError
            Always, since a prediction needs the fitted baseline and frailty.
        """
        raise NotImplementedError(
            "A model cannot predict before it is fitted. Use the results' predict() or "
            "predict_survival()."
        )


class _OnResultsAndWrapper:
    """Members that statsmodels' wrapper would not pass on to the results."""

    _fit: Any

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t, as they do in the fits for few groups.

        Those are ``fit(reml=True)``, and ``fit(theta=0)`` with 30 clusters or fewer.
        """
        return self._fit.estimate.small_sample is not None

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value and not self.use_t:
            raise ValueError(
                "This fit's tables and intervals use the normal distribution. For t intervals use "
                "fit(reml=True), or for one test t_test(..., use_t=True) or f_test(...)."
            )
        if self.use_t and not value:
            raise ValueError(
                "This fit's tables and intervals use Student's t, as it allows for few groups. "
                "For one normal test use t_test(..., use_t=False)."
            )

    @classmethod
    def load(cls, fname: Any, namespace: Mapping[str, Any] | None = None) -> Any:
        """Open saved results, as :func:`frailtymodels.load` does. Open only files that you trust.

        Parameters
        ----------
        fname : str, Path or binary file
            The file to read.
        namespace : mapping, optional
            The formula's own functions, by name, where they cannot be imported.

        Returns
        -------
        SharedFrailtyResults or MixedFrailtyResults
            The results that were saved.
        """
        return load_results(fname, namespace)


class FrailtyResults(_OnResultsAndWrapper, LikelihoodModelResults):
    """statsmodels results that can be saved and copied.

    A subclass is made as ``cls(model, fit)``, and keeps those as ``model`` and ``_fit``.
    """

    model: Any
    _fit: Any

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> NoReturn:
        """Refuse to reset the results; use the model's ``fit(start_params=...)``.

        Parameters
        ----------
        model : model
            Not used.
        params : array_like
            Not used.
        **kwargs : dict
            Not used.

        Raises
        ------
        NotImplementedError
            Always.
        """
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
        """Forget the rows and the clusters' labels, to save memory or to share the results.

        The summary and the marginal and conditional predictions still work. Residuals, frailties
        and refits do not, nor do the curves' intervals unless ``cov_type`` was "bootstrap".
        """
        self._fit = self._fit.without_data()
        self.model = self.model._from_fit(self._fit)

    def save(self, path: Any = None, remove_data: bool = False, *, fname: Any = None) -> None:
        """Write the results to a file that :func:`load` opens, in later releases too.

        The file holds the columns in use and the index. It warns of anything in the formula that a
        file cannot hold.

        Parameters
        ----------
        path : str, Path or binary file
            Where to write.
        remove_data : bool
            Leave the rows and the clusters' labels out of the file, as :meth:`remove_data` does.
        fname : str, Path or binary file, optional
            statsmodels' name for ``path``.
        """
        path = _value_or_alias("path", path, "fname", fname)
        if path is None:
            raise ValueError("save() needs a path.")
        fit = self._fit.without_data() if remove_data else self._fit
        _format.write(type(self.model)._restore, fit, path)


class FrailtyResultsWrapper(_OnResultsAndWrapper, ResultsWrapper):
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
        """Write the results to a file that :func:`load` opens, in later releases too.

        The file holds the columns in use and the index. It warns of anything in the formula that a
        file cannot hold.

        Parameters
        ----------
        path : str, Path or binary file
            Where to write.
        remove_data : bool
            Leave the rows and the clusters' labels out of the file, as :meth:`remove_data` does.
        fname : str, Path or binary file, optional
            statsmodels' name for ``path``.
        """
        self._results.save(path, remove_data, fname=fname)


def load_results(path: Any, namespace: Mapping[str, Any] | None) -> Any:
    """Read saved results, and give their formula the functions in ``namespace``."""
    results = _format.read(path)
    is_fit = isinstance(results, FrailtyResultsWrapper)
    fit = results._fit if is_fit else getattr(results, "_mean_fit", None)  # as a posterior has
    if fit is None:
        raise ValueError(
            f"{path} holds a {type(results).__name__}, not saved frailtymodels results."
        )
    for expression in fit.schema.expressions(strata=True, clusters=True):
        expression.supply(namespace or {})
    designs = [
        fit.schema.design,
        *(kind.schema.design for kind in getattr(fit.schema, "kinds", ())),
    ]
    for varying in filter(None, [fit.varying, *(design.varying for design in designs)]):
        varying.supply(namespace or {})
    return results
