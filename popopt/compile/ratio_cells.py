"""Turn the values of a ratio into targets for totals, once the zones' sizes are known."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from popopt import labels
from popopt.compile.arrays import Level
from popopt.compile.incidence import narrow
from popopt.compile.parts import Part
from popopt.compile.ratio import NO_AMOUNT, Ratio
from popopt.compile.sizes import Seeds, Tally
from popopt.compile.values import read_grid
from popopt.errors import Findings

_ROUNDED = 0.02  # shares that add up to the whole within this are taken to have been rounded
_WINDOW = 0.1  # the share of the sample, on each side of a quantile, from which its density is estimated


@dataclass(frozen=True)
class Denominators:
    """What the problem says of the denominators of its ratios."""

    levels: tuple[Level, ...]
    tallies: list[Tally]
    seeds: Seeds
    size: np.ndarray  # (zones,)

    def fixed(self, ratio: Ratio, level: int) -> np.ndarray | None:
        """By area, if a hard target gives it in all of them."""
        used = self.seeds.used
        for tally in self.tallies:
            if tally.level >= level and tally.hard.all() and np.array_equal(tally.counts[used], ratio.base[used]):
                return self.levels[tally.level].summed(tally.values, self.levels[level])
        return None

    def expected(self, ratio: Ratio, level: int) -> np.ndarray:
        """By area, under the prior."""
        mean = self.seeds.by_zone(ratio.base[self.seeds.used]) / np.maximum(self.seeds.by_zone(1.0), 1e-300)
        return np.bincount(self.levels[level].area_of_zone, self.size * mean)


def with_ratio_cells(part: Part, known: Denominators, findings: Findings) -> Part:
    """A ratio to a fixed denominator becomes a plain total. That of any other is zero, and its incidence varies."""
    asked = _made_whole(part, known, findings)
    value, extent, per_unit = np.zeros((3, *asked.shape))
    incidence, ratios = part.incidence.astype(float), []
    for column, ratio in enumerate(part.ratios):
        fixed = known.fixed(ratio, part.level)
        base = known.expected(ratio, part.level) if fixed is None else fixed
        own = asked[:, column]
        if ratio.quantile is None:
            numerator, per_unit[:, column] = own * base / ratio.whole, base / ratio.whole
        else:
            numerator = (1 - ratio.quantile) * base + 0 * own
            per_unit[:, column] = base * _density(ratio, np.nan_to_num(own), known.seeds)
        varies = fixed is None or ratio.quantile is not None
        if varies:
            value[:, column], extent[:, column] = 0 * own, np.maximum(np.abs(np.nan_to_num(numerator)), 1e-300)
        else:
            value[:, column], incidence[:, column] = _without_noise(numerator), ratio.amounts[:, 0]
        ratios.append(replace(ratio, varies=varies))
    grid = read_grid(part.target, known.levels[part.level], False, findings, np.where(per_unit > 0, per_unit, 1))
    grid = replace(grid, fields=grid.fields | {"value": value, "asked": asked, "extent": extent})
    return replace(part, grid=grid, incidence=narrow(incidence), ratios=tuple(ratios))


def _without_noise(totals: np.ndarray) -> np.ndarray:
    """So that 0.3 of 10 households is a whole number."""
    return np.where(np.abs(totals - np.round(totals)) < 1e-9, np.round(totals), totals)


def _made_whole(part: Part, known: Denominators, findings: Findings) -> np.ndarray:
    """The values. Those of a complete table of shares must add up to the whole, which rounded ones seldom do."""
    asked, first, used = part.grid.fields["value"], part.ratios[0], known.seeds.used
    if len(part.ratios) == 1 or part.target.relation != "equal" or first.quantile is not None or part.target.mean:
        return asked
    if not np.allclose(sum(ratio.amounts[used, 0] for ratio in part.ratios), first.base[used]):
        return asked
    sums, level = asked.sum(axis=1) / first.whole, known.levels[part.level]
    is_rounded = (np.abs(sums - 1) <= _ROUNDED) & (np.abs(sums - 1) > 1e-9)
    about = f"the shares of {part.target.name!r} do not add up to {first.whole:g}"
    if is_rounded.any():
        areas = labels.counted(int(is_rounded.sum()), "area")
        findings.warn(f"{about} in {areas}, by {_ROUNDED:.0%} at most. They are taken as rounded, and scaled to it.")
    if len(far := np.flatnonzero((np.abs(sums - 1) > _ROUNDED) & (known.expected(first, part.level) > 0))):
        places = labels.some(
            f"{level.place(area)} ({labels.amount(sums[area] * first.whole)})" for area in far.tolist()
        )
        findings.warn(f"conflict: {about} in {places}.")
    return asked / np.where(is_rounded, sums, 1)[:, None]


def _density(ratio: Ratio, at: np.ndarray, seeds: Seeds) -> np.ndarray:
    """The share of the whole sample that lies within one unit of each value, to turn a standard error into records."""
    amounts = ratio.amounts[seeds.used]
    row, column = np.nonzero(amounts > NO_AMOUNT)
    if not len(row):
        return np.zeros(len(at))
    distinct, kind = np.unique(amounts[row, column], return_inverse=True)
    weight = np.bincount(kind, seeds.weight[row])
    below = (np.cumsum(weight) - weight / 2) / weight.sum()
    middle = np.interp(at, distinct, below)
    low, high = np.maximum(middle - _WINDOW, below[0]), np.minimum(middle + _WINDOW, below[-1])
    return (high - low) / np.maximum(np.interp(high, below, distinct) - np.interp(low, below, distinct), 1e-300)
