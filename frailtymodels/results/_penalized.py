"""What the results say of a penalty."""

from typing import Any

import numpy as np
import pandas as pd

from frailtymodels.fit._fit import Fit
from frailtymodels.inference._smooth_tests import smooth_terms
from frailtymodels.plots import _path_plot

from ._statsmodels import FrailtyResults


class Penalized(FrailtyResults):
    """The members of the results that concern smooth terms and regularized fits."""

    _fit: Fit

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each smooth term, as a Series by term.

        A smooth that is a straight line has 1. With ``knots="auto"`` the baseline is listed too,
        and has 2 if it is a Weibull. AIC and BIC count these in place of the terms' columns.
        """
        return pd.Series(self._fit.estimate.edf, dtype=float, name="edf")

    @property
    def smooth_terms(self) -> pd.DataFrame:
        """A frame with each smooth term's ``edf``, and its test's ``df, statistic, pvalue``.

        The test is Wood's (2013), of the hypothesis that the term is 0 everywhere. For
        ``tv(x)`` that means that the effect of x does not change with time.
        """
        return smooth_terms(self._fit)

    @property
    def alpha(self) -> pd.Series:
        """Each coefficient's penalty in ``fit_regularized``, given or chosen; otherwise 0."""
        net = self._fit.settings.elastic_net
        alpha = 0.0 if net is None else net.alpha.copy()
        return pd.Series(alpha, self._fit.schema.design.names, float, name="alpha")

    @property
    def path(self) -> pd.DataFrame | None:
        """The search of ``fit_regularized`` with ``alpha="cv"`` or ``"bic"``; otherwise None.

        It has a row for each alpha. The columns are ``df``, the effective number of coefficients;
        ``cv`` or ``bic``; ``se``, the error of the gap to the best ``cv``; and the coefficients.
        """
        net = self._fit.settings.elastic_net
        if net is None or net.path is None:
            return None
        columns = ["df", net.rule, "se", *self._fit.schema.design.names]
        return pd.DataFrame(net.path[:, 1:].copy(), pd.Index(net.path[:, 0], name="alpha"), columns)

    def plot_path(self, ax: Any = None) -> Any:
        """Draw the coefficients and the criterion along the search of ``fit_regularized``.

        The penalty weakens from left to right, and a vertical line marks the alpha that was chosen.
        The six largest coefficients there are named. The band of a cross-validated deviance is one
        standard error of its gap to the best, and so has no width at the best.

        Parameters
        ----------
        ax : pair of matplotlib Axes, optional
            Where to draw the coefficients and the criterion. By default a new figure.

        Returns
        -------
        Figure
            The figure, whose ``plot_data`` is ``path``.
        """
        if (path := self.path) is None:
            raise ValueError("There is a path only after fit_regularized(alpha='cv') or 'bic'.")
        return _path_plot.plot_path(path, float(np.max(self.alpha)), ax)
