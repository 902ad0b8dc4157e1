"""How well the model describes its own rows: concordance, influence and residuals."""

import pandas as pd

from frailtymodels.diagnostics import _concordance, _residuals
from frailtymodels.uncertainty import _influence

from ._estimates import Estimates


class Diagnostics(Estimates):
    """The members of the results that check the fit against the data."""

    def concordance(self, kind: str = "marginal") -> _concordance.Concordance:
        """Measure how well the linear predictor ranks the event times, by Harrell's C.

        C is the share of comparable pairs in which the row with the higher predicted hazard has its
        event first. Chance gives 0.5, and a perfect ranking 1.

        Parameters
        ----------
        kind : {"marginal", "within"}
            Use all pairs in one stratum, or only the pairs within a cluster.

        Returns
        -------
        Concordance
            The ``estimate``, its ``se`` over clusters, and the number of ``pairs``.

        Examples
        --------
        >>> print(f"{res.concordance('within').estimate:.2f}")
        0.75
        """
        return _concordance.concordance(self._fit, kind)

    @property
    def dfbeta(self) -> pd.DataFrame:
        """A frame of each cluster's influence on each of ``params``.

        To first order, an entry is the estimate less what it would be without that cluster. Divide
        by ``bse`` to compare the parameters.
        """
        return _influence.dfbeta(self._fit)

    @property
    def resid_martingale(self) -> pd.Series:
        """Each row's observed less expected events, at its cluster's posterior mean frailty.

        A positive value means that the event came sooner than the model expects. The Series has the
        index of the fitted rows.
        """
        return _residuals.martingale(self._fit)

    @property
    def resid_deviance(self) -> pd.Series:
        """The martingale residuals, transformed to be more symmetric so that outliers stand out."""
        return _residuals.deviance(self._fit)

    @property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """A frame of each event's covariates less their weighted mean over the rows at risk.

        Censored rows have NaN. A trend over time suggests that the hazards are not proportional;
        see :meth:`plot_schoenfeld`.
        """
        raw, schema = _residuals.schoenfeld(self._fit).raw, self._fit.schema
        return pd.DataFrame(raw, schema.index, schema.design.names)
