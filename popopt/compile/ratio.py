"""A control whose target is a ratio or a quantile. What a record adds to it depends on the area's value.

    a ratio r:                     numerator - r * base
    a quantile q at the value v:   (the record's amounts above v) - (1 - q) * base

The target is met where these add up to zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

NO_AMOUNT = -1e300  # fills up the amounts of a household that has fewer persons than others


@dataclass(frozen=True, eq=False)
class Ratio:
    """Its rows are the sample's records, or a block's types."""

    control: int
    amounts: np.ndarray  # (rows, 1) the numerator; for a quantile (rows, c), the amount of each who is counted
    base: np.ndarray  # (rows,) the denominator
    quantile: float | None = None
    ties_are_above: bool = False
    whole: float = 1.0  # the value that stands for a ratio of one: 100 for per cents
    varies: bool = True  # if not, hard targets fix the denominator, and the control is a plain total of the numerator

    def entries(self, rows: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """What rows add under the values that are asked for. The two are broadcast against each other."""
        asked = np.nan_to_num(asked)
        if self.quantile is None:
            return self.amounts[rows, 0] - asked / self.whole * self.base[rows]
        is_above = np.greater_equal if self.ties_are_above else np.greater
        above = sum(is_above(column[rows], asked).astype(np.int16) for column in self.amounts.T)
        return above - (1 - self.quantile) * self.base[rows]

    def keys(self, asked: np.ndarray) -> np.ndarray:
        """(rows, c + 1) the same for rows that none of these values can tell apart."""
        if self.quantile is None:
            return np.column_stack([self.amounts, self.base])
        edges = np.unique(asked[~np.isnan(asked)])
        return np.column_stack(
            [np.searchsorted(edges, self.amounts, "right" if self.ties_are_above else "left"), self.base]
        )

    def of_rows(self, rows: np.ndarray) -> Ratio:
        return replace(self, amounts=self.amounts[rows], base=self.base[rows])

    def reached(self, weights: np.ndarray) -> np.ndarray:
        """(n,) the ratio or the quantile under (rows, n) weights. NaN where nobody is counted."""
        base = self.base @ weights
        base = np.where(base != 0, base, np.nan)
        if self.quantile is None:
            return self.whole * (self.amounts[:, 0] @ weights) / base
        row, column = np.nonzero(self.amounts > NO_AMOUNT)
        if not len(row):
            return base
        order = np.argsort(self.amounts[row, column], kind="stable")
        ordered, shares = self.amounts[row, column][order], np.cumsum(weights[row[order]], axis=0) / base
        # Where the share is reached exactly, any value up to the next record is a quantile: take the middle.
        low, high = (ordered[np.argmax(shares >= self.quantile + nudge, axis=0)] for nudge in (-1e-6, 1e-6))
        return (low + high) / 2 + 0 * base
