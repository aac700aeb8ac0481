"""How the misses that come before the divergence are weighed."""

from __future__ import annotations

import numpy as np

# Wider gaps between importances change no answer in practice, and would cost the multipliers their precision.
WIDEST_GAP = 1e4


def narrowed(priority: np.ndarray) -> np.ndarray:
    """Positive weights over the least of them, with no gap between neighbours wider than `WIDEST_GAP`."""
    result = np.zeros(len(priority))
    positive = priority > 0
    if positive.any():
        distinct, position = np.unique(priority[positive], return_inverse=True)
        gaps = np.minimum(distinct[1:] / distinct[:-1], WIDEST_GAP)
        result[positive] = np.cumprod(np.append(1, gaps))[position]
    return result
