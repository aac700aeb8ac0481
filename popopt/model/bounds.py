"""Limits on a household's weight, summed over zones."""

from __future__ import annotations

from dataclasses import dataclass, fields

from popopt.model.losses import require_positive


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
