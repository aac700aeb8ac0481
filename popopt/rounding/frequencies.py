"""PopGen's three ways to round frequencies to a given sum."""

from __future__ import annotations

import numpy as np


def adjusted(values: np.ndarray, rounded: np.ndarray, total: int) -> np.ndarray:
    """Add to those that lost most by rounding, or take from those that gained most, until the sum is right."""
    counts = rounded.astype(np.int64)
    while lack := total - counts.sum():
        able = np.flatnonzero(values > 0 if lack > 0 else counts > 0)
        counts[able[np.argsort(np.sign(lack) * (counts - values)[able], kind="stable")[: abs(lack)]]] += np.sign(lack)
    return counts


def arithmetic(values: np.ndarray, total: int, random: np.random.Generator) -> np.ndarray:
    return adjusted(values, np.floor(values + 0.5), total)


def bucket(values: np.ndarray, total: int, random: np.random.Generator) -> np.ndarray:
    return adjusted(values, np.diff(np.floor(np.cumsum(values) + 0.5), prepend=0), total)


def stochastic(values: np.ndarray, total: int, random: np.random.Generator) -> np.ndarray:
    return adjusted(values, np.floor(values) + (random.random(len(values)) < values % 1), total)
