"""The classes of a block's types, level by level.

Types that agree on the controls of one level and of all finer ones are a *class* of that level: nothing from there
down can tell them apart. So the classes of each level are unions of those of the level above.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compile.arrays import Block
from popopt.model.declaration import once_each


class Classes(NamedTuple):
    """The C classes of one level, with its k controls. They are in the order of the classes that they fall into."""

    of_type: np.ndarray  # (T,)
    of_above: np.ndarray  # the class that each class of the level above falls into; at the top, each type
    incidence: np.ndarray  # (C, k)
    counted_above: np.ndarray  # (C, controls of the levels above) whether some type of the class adds to the control


@once_each
def classes_of(block: Block) -> tuple[Classes, ...]:
    """From the top down."""
    order = np.lexsort(block.incidence.T)  # by the finest controls first
    incidence = block.incidence[order]
    differs = incidence[1:] != incidence[:-1]
    levels = []
    above = np.argsort(order)  # a place in that order for each type, and then for each class of the level above
    for start, end in block.level_spans:
        is_first = np.append(True, differs[:, start:].any(axis=1))
        first, label = np.flatnonzero(is_first), np.cumsum(is_first, dtype=np.int32) - 1
        of_type = np.empty_like(label)
        of_type[order] = label
        counted_above = np.logical_or.reduceat(incidence[:, :start] != 0, first)
        levels.append(Classes(of_type, label[above], incidence[first, start:end], counted_above))
        above = first
    return tuple(levels)
