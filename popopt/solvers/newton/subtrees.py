"""The subtrees of a block: the areas of the highest level that is its own, each with all that lies below it.

With the shared multipliers held, only the bounds tie subtrees together. So each can have a step length of its own, and
a step that is too long for one need not be cut for all.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block
from popopt.model.declaration import once_each


class Subtrees(NamedTuple):
    of_cell: np.ndarray  # of each of the block's own cells
    number: int

    def summed(self, by_cell: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_cell, by_cell, self.number)

    def largest(self, by_cell: np.ndarray) -> np.ndarray:
        """At least zero."""
        result = np.zeros(self.number)
        np.maximum.at(result, self.of_cell, by_cell)
        return result


@once_each
def subtrees_of(block: Block) -> Subtrees:
    own = [areas for areas in block.levels if areas.end > block.shared_controls]
    if not own:
        return Subtrees(np.zeros(0, np.int32), 1)
    of_cell = np.zeros(len(block.cells), np.int32)
    for areas in own:
        of_cell[areas.cells[areas.start :]] = np.searchsorted(own[0].first_zone, areas.first_zone, side="right") - 1
    return Subtrees(of_cell[block.shared_cells :], len(own[0].first_zone))
