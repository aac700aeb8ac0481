"""The targets and their losses, cell by cell. A *cell* is one control in one area of its level."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from popopt.compile.constants import part_of


@dataclass(frozen=True, eq=False)
class Cells:
    """One entry for each cell. Where a cell is not specified, its value is NaN."""

    control: np.ndarray
    area: np.ndarray
    value: np.ndarray
    margin: np.ndarray  # half the width of the interval that costs nothing
    hard: np.ndarray
    importance: np.ndarray  # over the median importance of the controls
    priority: np.ndarray  # weight in the miss that is minimised before all else
    linear: np.ndarray  # weight of |miss| beside the divergence
    quadratic: np.ndarray  # weight of miss**2. With both, the loss is Huber's: squared until its slope is `linear`.
    relative: np.ndarray  # weight of the relative loss beside the divergence
    relative_priority: np.ndarray  # its weight where it comes before the divergence
    aim: np.ndarray  # the positive total at which a relative loss is least; 1 where there is none
    side: np.ndarray  # 1 where only a shortfall is a miss, -1 where only a surplus is, and else 0
    asked: np.ndarray  # the user's ratio or quantile, and else NaN
    extent: np.ndarray  # about the numerator of a ratio that varies, whose value is zero; and else 0
    error: np.ndarray  # the target's standard error, in the units of the miss; 0 where it has none

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> Cells:
        return Cells(*(part_of(getattr(self, field.name), index) for field in fields(self)))

    @property
    def specified(self) -> np.ndarray:
        return ~np.isnan(self.value)

    @property
    def stated(self) -> np.ndarray:
        """The targets in the user's own terms."""
        return np.where(np.isnan(self.asked), self.value, self.asked)

    @property
    def low(self) -> np.ndarray:
        """The least total that is no miss."""
        return np.where(self.side < 0, -np.inf, self.value - self.margin)

    @property
    def high(self) -> np.ndarray:
        return np.where(self.side > 0, np.inf, self.value + self.margin)

    @property
    def is_huber(self) -> np.ndarray:
        return (self.linear > 0) & (self.quadratic > 0)

    def miss(self, totals: np.ndarray) -> np.ndarray:
        """How far each total lies outside its target's interval."""
        residual = totals - self.value
        beyond = np.where(self.side == 0, np.abs(residual), -self.side * residual)
        return np.nan_to_num(np.maximum(beyond - self.margin, 0))

    def slopes(self, totals: np.ndarray) -> np.ndarray:
        """The derivative of each absolute, squared or Huber loss that has a weight, by the total."""
        miss = self.miss(totals)
        squared = 2 * self.quadratic * miss
        size = np.where(self.is_huber, np.minimum(squared, self.linear), squared + self.linear * (miss > 0))
        return size * np.nan_to_num(np.sign(totals - self.value))

    def weighted_miss(self, totals: np.ndarray) -> float:
        return float(np.sum((self.importance * self.miss(totals))[~self.hard]))

    def loss(self, totals: np.ndarray) -> float:
        """The sum of the losses that have a weight."""
        return float(np.sum(self.losses(totals)))

    def losses(self, totals: np.ndarray) -> np.ndarray:
        miss = self.miss(totals)
        positive = np.maximum(totals, 1e-300)
        # Written with log1p, it keeps its digits where the total is near to its aim.
        relative = positive * np.log1p(np.maximum(positive / self.aim - 1, -1 + 1e-16)) - (positive - self.aim)
        # The part of the miss that is squared: all of it, or none, or under Huber's loss that up to the threshold.
        limit = np.divide(self.linear, 2 * self.quadratic, out=np.zeros(len(self)), where=self.quadratic > 0)
        near = np.where(self.linear > 0, np.minimum(miss, limit), miss)
        return self.linear * (miss - near) + self.quadratic * near**2 + self.relative * relative

    @property
    def is_priced(self) -> np.ndarray:
        """The cells whose loss has a weight."""
        return self.linear + self.quadratic + self.relative > 0

    def changed(self, ids: np.ndarray, **values: Any) -> Cells:
        """A copy with other values in some fields of these cells."""
        columns = {name: getattr(self, name).copy() for name in values}
        for name, column in columns.items():
            column[ids] = values[name]
        return replace(self, **columns)

    def unweighted(self) -> Cells:
        """The same cells with no losses."""
        zero = np.zeros(len(self))
        return replace(self, priority=zero, linear=zero, quadratic=zero, relative=zero, relative_priority=zero)

    def broken(self, totals: np.ndarray, tolerance: float = 1e-5) -> np.ndarray:
        """The hard cells that these totals miss."""
        return np.flatnonzero(
            self.hard & (self.miss(totals) > tolerance * np.fmax(1, np.abs(self.value) + self.extent))
        )
