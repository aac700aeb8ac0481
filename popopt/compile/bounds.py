"""The bounds as a least and a greatest weight for each record."""

from __future__ import annotations

import numpy as np

from popopt import labels
from popopt.errors import InputError
from popopt.model.bounds import Bounds
from popopt.model.sample import Sample


def weight_limits(bounds: Bounds, sample: Sample, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest weight of each record."""
    used = prior > 0
    scale = np.where(used, prior, 1)
    lower = np.maximum(_read(bounds.min_ratio, sample, 0) * scale, _read(bounds.min_weight, sample, 0))
    upper = np.minimum(_read(bounds.max_ratio, sample, np.inf) * scale, _read(bounds.max_weight, sample, np.inf))
    crossed = used & (lower > upper * (1 + 1e-12))
    if crossed.any():
        first = np.flatnonzero(crossed)[0]
        raise InputError(
            f"bounds: the least weight exceeds the greatest for ids {labels.some(sample.ids[crossed])} "
            f"(the first has {lower[first]:.4g} and {upper[first]:.4g}). Widen the bounds."
        )
    return np.where(used, np.minimum(lower, upper), 0), np.where(used, upper, 0)


def _read(limit: float | str | None, sample: Sample, default: float) -> np.ndarray:
    if not isinstance(limit, str):
        return np.full(len(sample), default if limit is None else limit, float)
    values = labels.numbers(labels.column(sample.records, limit, sample.source), f"the bound {limit!r}")
    bad = (values < 0) | (np.isinf(values) & (default == 0))
    if bad.any():
        raise InputError(f"the bound {limit!r} is negative or infinite for ids {labels.some(sample.ids[bad])}.")
    return np.where(np.isnan(values), default, values)
