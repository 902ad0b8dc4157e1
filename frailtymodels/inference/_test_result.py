"""The result of a test whose statistic is compared with a chi-squared distribution."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class ChiSquaredTest:
    """A statistic with its p-value, its degrees of freedom and a note on how to read it."""

    statistic: float
    pvalue: float
    df: int
    note: str

    _statistic_name: ClassVar[str] = "Statistic"

    def __iter__(self) -> Iterator[float]:
        """Unpack as statsmodels' tests do.

        Returns
        -------
        iterator of float
            The statistic, the p-value and the degrees of freedom.
        """
        return iter((self.statistic, self.pvalue, self.df))

    def __repr__(self) -> str:
        head = (
            f"{self._statistic_name} {self.statistic:.4f} on {self.df} df, p = {self.pvalue:.3g}."
        )
        return f"{head}\n{self.note}".strip()
