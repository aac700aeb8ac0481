"""How many households each zone has, as far as the targets tell. This sets the scale of the prior."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from popopt import labels
from popopt.compile.arrays import Level


@dataclass(frozen=True)
class Tally:
    """A set of controls at one level, summed."""

    name: str
    level: int
    table: int
    is_sum: bool
    counts: np.ndarray  # (records,) what a record adds
    values: np.ndarray  # (areas,)
    hard: np.ndarray  # (areas,)
    importance: float

    def __add__(self, other: Tally) -> Tally:
        return replace(
            self,
            counts=self.counts + other.counts,
            values=self.values + other.values,
            hard=self.hard & other.hard,
            importance=min(self.importance, other.importance),
        )


class Seeds(NamedTuple):
    """The seed areas, and the records that each can use. One that is pooled is listed for several."""

    of_zone: np.ndarray
    of_used: np.ndarray  # the seed area of each entry
    used: np.ndarray  # its row in the sample
    weight: np.ndarray

    def by_zone(self, amounts: np.ndarray | float) -> np.ndarray:
        """The weighted sum over the used records of each zone's seed area."""
        return np.bincount(self.of_used, self.weight * amounts, self.of_zone.max() + 1)[self.of_zone]

    @property
    def siblings(self) -> np.ndarray:
        """How many zones each zone's seed area has."""
        return np.bincount(self.of_zone)[self.of_zone]


class Guess(NamedTuple):
    """Zones whose number of households no target gives, and where it comes from instead."""

    zones: np.ndarray
    source: str

    def announced(self, size: np.ndarray, smallest: Level, unit: str) -> str:
        ids = np.flatnonzero(self.zones).tolist()
        places = labels.some(f"{smallest.place(zone)} ({labels.amount(round(size[zone], 1))})" for zone in ids)
        return (
            f"no target gives {unit} of {labels.counted(len(ids), 'zone')}, so the prior puts "
            f"{labels.amount(round(size[ids].sum(), 1))} there, {self.source}: {places}. "
            "To choose the number, give a total: 0 means none."
        )


class Sizes(NamedTuple):
    households: np.ndarray  # (zones,)
    fixed: np.ndarray  # whether hard targets fix that number
    guesses: list[Guess]


def zone_sizes(tallies: list[Tally], levels: tuple[Level, ...], seeds: Seeds) -> Sizes:
    """A set of controls that counts every record once gives an area's total.

    What its known zones leave over goes to the others in proportion to an estimate, which also serves where no total
    is known: the households that the other totals stand for, or else an even share of the sample's weight.
    """
    totals = sorted(_complete(tallies, seeds.used), key=lambda t: (-t.level, not t.hard.any(), -t.importance))
    zones = len(seeds.of_zone)
    given, covered, fixed = np.zeros((3, zones), bool)
    for tally in totals:
        area = levels[tally.level].area_of_zone
        is_new = ~covered & ~np.isnan(tally.values[area])
        settles = is_new & ((np.bincount(area)[area] == 1) | (tally.values[area] == 0))
        given, covered, fixed = given | settles, covered | is_new, fixed | (settles & tally.hard[area])

    estimate, is_estimated = seeds.by_zone(1.0) / seeds.siblings, np.zeros(zones, bool)
    names: list[str] = []
    if not given.all():
        estimate, is_estimated, names = _estimated(tallies, totals, levels, seeds, estimate)
    size = _shared_out([(levels[tally.level], tally.values) for tally in totals], estimate)

    is_blank = ~given & ~is_estimated & (given.any() | (seeds.siblings > 1))
    others = f"the totals of {labels.some(names, 3)}"
    guesses = [
        Guess(is_estimated & ~covered, f"as {others} suggest"),
        Guess(is_estimated & covered & ~given, f"from a larger area's total, shared out by {others}"),
        Guess(is_blank & covered, "as an even share of what a larger area's total leaves"),
        Guess(is_blank & ~covered, "as an even share of the sample's weight"),
    ]
    # A soft total of zero may have to give way, which a zero prior would forbid.
    return Sizes(np.where((size == 0) & ~fixed, 1.0, size), fixed, [own for own in guesses if own.zones.any()])


def has_each_kind_given(tallies: list[Tally], is_group_quarters: np.ndarray, smallest: int) -> bool:
    """Whether every zone's households are given, and the group quarters at some level, as a census has them.

    The size of a zone is then a guess only in how the group quarters are shared out, which needs no warning.
    """
    given = [tally for tally in tallies if not np.isnan(tally.values).any()]
    has_homes = any(own.level == smallest and np.array_equal(own.counts, ~is_group_quarters) for own in given)
    return has_homes and any(np.array_equal(own.counts, is_group_quarters) for own in given)


def _shared_out(totals: list[tuple[Level, np.ndarray]], default: np.ndarray) -> np.ndarray:
    """Each zone's part of the first total that covers it, or else its default."""
    size = np.full(len(default), np.nan)
    for level, values in totals:
        area = level.area_of_zone
        unknown = np.isnan(size) & ~np.isnan(values[area])
        left = np.maximum(values - np.bincount(area, np.nan_to_num(size)), 0)[area]
        share = (default + 1e-12) * unknown
        with np.errstate(invalid="ignore"):
            size = np.where(unknown, left * (share / np.bincount(area, share)[area]), size)
    return np.where(np.isnan(size), default, size)


def _estimated(
    tallies: list[Tally], totals: list[Tally], levels: tuple[Level, ...], seeds: Seeds, even: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The households that the other totals stand for, the zones that have such totals, and their names."""
    found, names, is_estimated = [], [], np.zeros(len(even), bool)
    for index in sorted({tally.level for tally in tallies}, reverse=True):
        level, own = levels[index], [tally for tally in tallies if tally.level == index]
        is_open = np.ones(len(level.areas), bool)
        for total in totals:
            if total.level >= index:
                is_open &= np.isnan(levels[total.level].summed(total.values, level))
        # For a whole seed area, the sample's own weight says more than a total of only some of its records.
        zones_in_area = np.bincount(level.area_of_zone)[level.area_of_zone]
        is_divided = np.bincount(level.area_of_zone, seeds.siblings > zones_in_area)
        for chosen, where in ((_covering(own, seeds.used), is_open), (own, is_open & (is_divided > 0))):
            households = np.where(where, _households_for(chosen, level, seeds, even), np.nan)
            reached = ~np.isnan(households)[level.area_of_zone]
            if (reached & ~is_estimated).any():
                names += [tally.name for tally in chosen if not np.isnan(tally.values[where]).all()]
            found.append((level, households))
            is_estimated |= reached
    return _shared_out(found, even), is_estimated, list(dict.fromkeys(names))


def _households_for(tallies: list[Tally], level: Level, seeds: Seeds, even: np.ndarray) -> np.ndarray:
    """By area: the totals, over what the sample's mean household adds to them. NaN where none is given."""
    asked, per_household = np.zeros((2, len(level.areas)))
    weight = np.maximum(np.bincount(level.area_of_zone, even), 1e-300)
    for tally in tallies:
        counts, known = tally.counts[seeds.used], tally.values >= 0
        if counts.any():
            typical = counts[counts > 0].mean() if tally.is_sum else 1.0
            mean = np.bincount(level.area_of_zone, seeds.by_zone(counts) / seeds.siblings) / weight
            asked += np.where(known, tally.values, 0) / typical
            per_household += known * mean / typical
    return asked / np.where(per_household > 0, per_household, np.nan)


def _covering(tallies: list[Tally], used: np.ndarray) -> list[Tally]:
    """Those of the tables that count something in every record, such as persons by age."""
    counts: dict[int, np.ndarray] = {}
    for tally in tallies:
        counts[tally.table] = counts.get(tally.table, 0) + tally.counts[used]
    return [tally for tally in tallies if not tally.is_sum and counts[tally.table].all()]


def _complete(tallies: list[Tally], used: np.ndarray) -> Iterator[Tally]:
    """Single tallies, and runs of consecutive ones, that count every usable record exactly once."""
    tallies = [tally for tally in tallies if ((tally.counts == 0) | (tally.counts == 1)).all()]
    for level in sorted({tally.level for tally in tallies}):
        own = [tally for tally in tallies if tally.level == level]
        for candidates in (own, [tally for tally in own if tally.hard.any()]):
            run = None
            for tally in candidates:
                run = tally if run is None or (run.counts + tally.counts)[used].max(initial=0) > 1 else run + tally
                if (run.counts[used] == 1).all():
                    yield run
                    run = None
