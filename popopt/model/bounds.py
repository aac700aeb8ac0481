"""Limits on a household's weight, summed over zones."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from popopt import labels
from popopt.errors import InputError
from popopt.model.losses import require_positive
from popopt.model.sample import Sample


@dataclass(frozen=True)
class Bounds:
    """``max(min_ratio * prior, min_weight) <= weight summed over zones <= min(max_ratio * prior, max_weight)``.

    The prior is the sample weight, scaled to the households of the seed area (see `Problem`). Each limit is a
    number, or the name of a sample column that gives it by household or category; an empty cell is no limit.
    A record with a zero prior is never used, whatever the limits.
    """

    min_ratio: float | str | None = None
    max_ratio: float | str | None = None
    min_weight: float | str | None = None
    max_weight: float | str | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            limit = getattr(self, field.name)
            if limit is not None and not isinstance(limit, str):
                require_positive(field.name, limit, or_zero=True)

    def _limits(self, sample: Sample, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest weight of each record."""
        used = prior > 0
        scale = np.where(used, prior, 1)
        lower = np.maximum(_read(self.min_ratio, sample, 0) * scale, _read(self.min_weight, sample, 0))
        upper = np.minimum(_read(self.max_ratio, sample, np.inf) * scale, _read(self.max_weight, sample, np.inf))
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
