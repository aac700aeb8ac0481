"""How many households each zone has, as far as the targets tell. This sets the scale of the prior."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from popopt.compile.arrays import Level


@dataclass(frozen=True)
class Tally:
    """A set of controls at one level, summed."""

    level: int
    counts: np.ndarray  # (records,) how often a record is counted
    values: np.ndarray  # (areas,)
    hard: np.ndarray  # (areas,)
    importance: float

    def __add__(self, other: Tally) -> Tally:
        summed = self.counts + other.counts, self.values + other.values, self.hard & other.hard
        return Tally(self.level, *summed, min(self.importance, other.importance))


def zone_sizes(
    tallies: list[Tally], levels: tuple[Level, ...], used: np.ndarray, default: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each zone's households, and whether hard targets fix that number.

    A set of controls that counts every record once gives an area's total. What its known zones leave over
    goes to the others in proportion to ``default``, which also serves where no total is known.
    """
    size, fixed = np.full(len(default), np.nan), np.zeros(len(default), bool)
    for tally in sorted(_complete(tallies, used), key=lambda t: (-t.level, not t.hard.any(), -t.importance)):
        area = levels[tally.level].area_of_zone
        unknown = np.isnan(size) & ~np.isnan(tally.values[area])
        left = np.maximum(tally.values - np.bincount(area, np.nan_to_num(size)), 0)[area]
        share = (default + 1e-12) * unknown
        with np.errstate(invalid="ignore"):
            size = np.where(unknown, left * (share / np.bincount(area, share)[area]), size)
        fixed |= unknown & tally.hard[area] & ((np.bincount(area)[area] == 1) | (tally.values[area] == 0))
    size = np.where(np.isnan(size), default, size)
    # A soft total of zero may have to give way, which a zero prior would forbid.
    return np.where((size == 0) & ~fixed, 1.0, size), fixed


def _complete(tallies: list[Tally], used: np.ndarray) -> Iterator[Tally]:
    """Single tallies, and runs of consecutive ones, that count every usable record exactly once."""
    for level in sorted({tally.level for tally in tallies}):
        own = [tally for tally in tallies if tally.level == level]
        for candidates in (own, [tally for tally in own if tally.hard.any()]):
            run = None
            for tally in candidates:
                run = tally if run is None or (run.counts + tally.counts)[used].max(initial=0) > 1 else run + tally
                if (run.counts[used] == 1).all():
                    yield run
                    run = None
