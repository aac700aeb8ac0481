"""What the dual of a block comes to at one point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block


class Held(NamedTuple):
    """The m types that sit at a bound."""

    types: np.ndarray  # (m,)
    shift: np.ndarray  # (m,)
    slope: np.ndarray  # (m, Z)

    @classmethod
    def none(cls, block: Block) -> Held:
        return cls(np.zeros(0, int), np.zeros(0), np.zeros((0, len(block.zones))))

    def shift_after(self, block: Block, step: np.ndarray) -> np.ndarray:
        """(T,) the shifts after a step of the block's multipliers, to first order."""
        shift = np.zeros(block.shape[0])
        if len(self.types):
            change = block.gains(step, self.types)
            moved = self.shift - (self.slope * change).sum(axis=1) / np.maximum(self.slope.sum(axis=1), 1e-300)
            shift[self.types] = np.where(moved * self.shift > 0, moved, 0)
        return shift


@dataclass(frozen=True)
class Evaluation:
    value: float
    totals: np.ndarray  # (cells,)
    held: Held
    find_hessian: Callable[[], tuple[np.ndarray, ...]]

    @cached_property
    def hessian(self) -> tuple[np.ndarray, ...]:
        """As if no bound were active. It is most of the work, and so is left until it is needed.

        For each level, the rows of its k controls in its n areas, up to the diagonal: (k, controls above + k, n).
        """
        return self.find_hessian()
