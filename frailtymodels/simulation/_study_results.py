"""Summaries and plots of a Monte Carlo study."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from frailtymodels.plots._canvas import (
    curve,
    curve_style,
    finish,
    ink,
    legend,
    panels,
    reference_line,
    title,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HATCHES = None, "///", "...", "xxx"


class Study:
    """The estimates of a Monte Carlo study, as :func:`simulation_study` returns them.

    Attributes
    ----------
    replicates : DataFrame
        A row for each sample size, data set, fit and parameter, with its truth, estimate, standard
        error and interval, and how the fit ended.
    alpha : float
        One minus the confidence level of the intervals.

    Examples
    --------
    >>> from frailtymodels import simulation_study
    >>> simulation_study(5, rng=1).summary().loc["failed"].tolist()
    [0.0, 0.0, 0.0]
    """

    def __init__(self, replicates: pd.DataFrame, alpha: float) -> None:
        self.replicates, self.alpha = replicates, alpha

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.4g}".format)

    def _varying(self) -> list[str]:
        """Return which of the fit and the sample size take more than one value."""
        return [name for name in ("fit", "n_clusters") if self.replicates[name].nunique() > 1]

    def summary(self) -> pd.DataFrame:
        """Compare the estimates with the truth: their bias, spread and coverage.

        Failed fits are counted and left out. Boundary fits stay in, and since theta then has no
        interval, they count against its coverage unless the boundary is the truth.

        Returns
        -------
        DataFrame
            A column for each parameter, and a block of rows for each fit and size if there are
            several. An unbiased estimate has its ``mean`` near the ``truth``; sound errors have
            ``mean se`` near the estimates' ``sd``, and ``coverage`` near ``1 - alpha``. Rows that
            end in ``mcse`` are Monte Carlo standard errors. ``converged``, ``failed`` and
            ``boundary`` count fits.
        """
        keys = self._varying()
        if not keys:
            return _summarise(self.replicates)
        groups = self.replicates.groupby(keys if len(keys) > 1 else keys[0], sort=False)
        return pd.concat({key: _summarise(rows) for key, rows in groups}, names=[*keys, None])

    def plot_residuals(self, ax: Any = None) -> "Figure":
        """Draw box plots of each estimate less its truth, by sample size.

        Parameters
        ----------
        ax : matplotlib Axes or a sequence of them, optional
            Axes for each parameter. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        rows = self.replicates.query("converged").dropna(subset=["truth"])
        fits, sizes = rows["fit"].unique(), np.sort(rows["n_clusters"].unique())
        parameters = rows["parameter"].unique()
        for parameter, panel in zip(parameters, panels(ax, len(parameters)), strict=True):
            handles = []
            for k, fit in enumerate(fits):
                part = rows[(rows["parameter"] == parameter) & (rows["fit"] == fit)]
                errors = part["estimate"] - part["truth"]
                drawn = panel.boxplot(
                    [errors[part["n_clusters"] == size].to_numpy() for size in sizes],
                    positions=np.arange(len(sizes)) + 0.8 * ((k + 0.5) / len(fits) - 0.5),
                    widths=0.6 / len(fits),
                    patch_artist=True,
                    boxprops={
                        "facecolor": curve_style(k)["color"],
                        "alpha": 0.6,
                        "hatch": _HATCHES[k % len(_HATCHES)],
                    },
                    medianprops={"color": ink(panel)},
                    flierprops={"markersize": 2},
                )
                handles.append(drawn["boxes"][0])
            reference_line(panel.axhline, 0)
            panel.set_xticks(np.arange(len(sizes)), list(map(str, sizes)))
            title(panel, parameter)
            if len(fits) > 1 and parameter == parameters[0]:
                legend(panel, handles, list(map(str, fits)))
            figure = finish(
                panel, "Clusters", "Estimate - truth", rows[rows["parameter"] == parameter]
            )
        figure.plot_data = rows
        return figure

    def plot_cumhaz(self, ax: Any = None) -> "Figure":
        """Plot the mean estimate of the cumulative baseline against the truth.

        The band holds a share ``1 - alpha`` of the estimates. The study must have been run with
        ``times``.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which is not shown yet. Its ``plot_data`` holds the numbers drawn.
        """
        rows = self.replicates.query("converged").dropna(subset=["time"])
        if rows.empty:
            raise ValueError("The study has no baseline estimates; run it with times=[...].")
        (ax,) = panels(ax, 1)
        lines, names, keys, drawn = [], [], self._varying(), {}
        for (fit, size), part in rows.groupby(["fit", "n_clusters"], sort=False):
            by_time = part.groupby("time")["estimate"]
            lower, upper = (by_time.quantile(q) for q in (self.alpha / 2, 1 - self.alpha / 2))
            lines.append(curve(ax, lower.index, by_time.mean(), (lower, upper)))
            drawn[fit, size] = pd.DataFrame(
                {"mean": by_time.mean(), "lower": lower, "upper": upper}
            )
            parts = {"fit": str(fit), "n_clusters": f"{size} clusters"}
            names.append(", ".join(parts[key] for key in keys) or "mean estimate")
        lines += ax.plot(rows.groupby("time")["truth"].first(), color=ink(ax), linestyle="--")
        data = pd.concat(drawn, names=["fit", "n_clusters"]).reset_index()
        return finish(ax, "time", "Cumulative baseline hazard", data, lines, [*names, "truth"])


def _summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the summary of one fit at one sample size, with a column for each parameter."""
    fits = rows.drop_duplicates("replicate")
    counts = {
        "converged": fits["converged"].sum(),
        "failed": (~fits["converged"]).sum(),
        "boundary": (fits["converged"] & fits["at_boundary"]).sum(),
    }
    columns = {}
    fitted_first = rows.sort_values("converged", ascending=False, kind="stable")
    for parameter, part in fitted_first.groupby("parameter", sort=False):
        truth, part = part["truth"].iloc[0], part[part["converged"]]
        estimate, count = part["estimate"], max(len(part), 1)
        covered = (part["lower"] <= truth) & (truth <= part["upper"]) | (estimate == truth)
        coverage = np.nan if np.isnan(truth) else covered.mean()
        columns[parameter] = {
            "truth": truth,
            "mean": estimate.mean(),
            "sd": estimate.std(),
            "mean se": part["se"].mean(),
            "coverage": coverage,
            "mean mcse": estimate.sem(),
            "sd mcse": ((estimate - estimate.mean()) ** 2).sem() / (2 * estimate.std() or 1),
            "mean se mcse": part["se"].sem(),
            "coverage mcse": np.sqrt(coverage * (1 - coverage) / count),
            **counts,
        }
    return pd.DataFrame(columns)
