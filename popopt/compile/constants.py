"""Most fields of the cells hold one value throughout. Such an array need take no memory, and nor need its parts."""

from __future__ import annotations

from typing import Any

import numpy as np


def shrunk(values: np.ndarray) -> np.ndarray:
    """A vector with the same entries, which is not to be written to."""
    if len(values) and ((values == values[0]).all() or np.isnan(values).all()):
        return np.broadcast_to(values[0], len(values))
    return values


def part_of(values: np.ndarray, index: Any) -> np.ndarray:
    """``values[index]``, which stays shrunk."""
    part = values[index]
    if values.strides == (0,) and not isinstance(index, slice) and part.ndim:
        return np.broadcast_to(values[:1], part.shape)
    return part
