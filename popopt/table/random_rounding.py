"""Round a large table at random, so that each cell and each cell of its margins goes to a neighbouring whole number.

A random walk does that without bias. Where it leaves fractions, they are drawn, and the margins are then off by a few.
Cells that nearly fell the other way are turned over, at the least sum of how far they were from that, until the margins
hold. That is an integer programme with a row for each margin cell, and most cells are left out of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from popopt import highs
from popopt.row_keys import turns
from popopt.table.flight import fly

_SPARE = (6, 60, 600)  # cells offered each way for a margin cell, beyond twice its miss: more only if those fail
_FIRM, _LOOSE = 1e4, 30.0  # what a unit of miss costs. Turning a cell over costs about 1.
_SETTLED = 2.0  # what it costs on top to turn over a cell, or a margin cell, that the walk made whole
_MOST_ROWS = 5_000  # of a walk, whose memory grows with their square
_NODES = 200


@dataclass(frozen=True)
class Kept:
    """A margin of a table with n cells."""

    group: np.ndarray  # (n,) the margin cell, from 0 up, that each cell adds to
    carried: Any = 0.0  # by margin cell: what the rounding of earlier tables left it short of
    is_firm: bool = True  # otherwise it gives way to those that are


def round_at_random(values: np.ndarray, margins: Sequence[Kept], random: np.random.Generator) -> np.ndarray:
    """(n,) whole numbers. The walk is quickest if like cells follow one another.

    A rounding that keeps three or more margins need not exist. This returns the one of least miss that it finds.
    """
    counts = np.floor(values + 1e-9).astype(np.int64)
    open_ = np.flatnonzero(values - counts > 1e-9)
    if not len(open_):
        return counts
    fraction = (values - counts)[open_]
    goals, slack = _Goals.of(margins, open_, fraction, values)
    walked = fly(fraction, np.ascontiguousarray(goals.rows.T), slack, random) if len(slack) <= _MOST_ROWS else fraction
    is_up, cost = _drawn(walked, fraction, random)
    for spare in _SPARE:
        misses = goals.misses(is_up)
        if not (misses if spare == _SPARE[0] else misses[goals.weight == _FIRM]).any():
            break
        offered = _offered(goals, is_up, cost, spare)
        is_up[offered] = _repaired(goals, is_up, cost, offered, goals.leaning(walked), may_branch=spare > _SPARE[0])
    counts[open_] += is_up
    return counts


def _drawn(walked: np.ndarray, fraction: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Which cells go up, by a systematic draw; and the cost of each up: the log odds of its draw over its own."""
    is_settled = np.abs(walked - np.round(walked)) < 1e-6
    walked = np.where(is_settled, np.round(walked), walked)
    draw = (random.random() - (np.cumsum(walked) - walked)) % 1
    is_up = np.where(is_settled, walked > 0.5, draw < walked)
    # A settled cell gets a draw that would have given the same outcome.
    luck = random.random(len(walked))
    draw = np.where(is_settled, np.where(is_up, luck * fraction, 1 - luck * (1 - fraction)), draw)
    odds = scipy.special.logit(np.clip([draw, np.where(is_settled, fraction, walked)], 1e-12, 1 - 1e-12))
    return is_up, odds[0] - odds[1] + _SETTLED * is_settled * np.where(is_up, -1, 1)


@dataclass(frozen=True)
class _Goals:
    """How many open cells of each margin cell should go up."""

    rows: np.ndarray  # (margins, open cells)
    low: np.ndarray
    high: np.ndarray  # low or low + 1
    weight: np.ndarray

    @staticmethod
    def of(
        margins: Sequence[Kept], open_: np.ndarray, fraction: np.ndarray, values: np.ndarray
    ) -> tuple[_Goals, np.ndarray]:
        """With how far each margin cell lies above its ``low``."""
        parts, rows, start = [], [], 0
        for margin in margins:
            size = np.bincount(margin.group, values)
            wanted = np.bincount(margin.group[open_], fraction, len(size)) + margin.carried
            near = np.clip(1e-5 * np.sqrt(size), 1e-4, 0.1)  # the fit's own error
            low, high = np.floor(wanted + near), np.ceil(wanted - near)
            weight = np.full(len(size), _FIRM if margin.is_firm else _LOOSE)
            parts.append((low, high, weight, (wanted - low) * (high - low)))
            rows.append(start + margin.group[open_])
            start += len(size)
        low, high, weight, slack = map(np.concatenate, zip(*parts, strict=True))
        return _Goals(np.array(rows), low, high, weight), slack

    def leaning(self, walked: np.ndarray) -> np.ndarray:
        """From -1 for a margin cell that the walk took to its low value, to 1 for its high one."""
        totals = np.bincount(self.rows.ravel(), np.tile(walked, len(self.rows)), len(self.low))
        return np.clip(2 * (totals - self.low) - 1, -1, 1)

    def totals(self, is_up: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows[:, is_up].ravel(), minlength=len(self.low))

    def misses(self, is_up: np.ndarray) -> np.ndarray:
        totals = self.totals(is_up)
        return np.abs(totals - np.clip(totals, self.low, self.high))


def _offered(goals: _Goals, is_up: np.ndarray, cost: np.ndarray, spare: int) -> np.ndarray:
    """For each margin cell, the cells that are nearest to turning up, and those nearest to turning down."""
    misses, nearness = goals.misses(is_up), np.abs(cost)
    most, enough = 2 * misses + spare, min(5 * spare * len(misses), len(cost) - 1)
    is_in_rare = ((misses > 0) & (goals.low < spare))[goals.rows].any(axis=0)
    order = np.flatnonzero((nearness <= np.partition(nearness, enough)[enough]) | is_in_rare)
    order = order[np.argsort(nearness[order])]
    is_offered = np.zeros(len(order), bool)
    for row in goals.rows[:, order]:
        is_offered |= turns(2 * row + is_up[order]) < most[row]
    return order[is_offered]


def _repaired(
    goals: _Goals, is_up: np.ndarray, cost: np.ndarray, offered: np.ndarray, leaning: np.ndarray, may_branch: bool
) -> np.ndarray:
    """Which of the offered cells go up. Each margin cell has a variable too, which is 1 if it takes its high value."""
    count, rows = len(goals.low), goals.rows[:, offered]
    columns = np.broadcast_to(np.arange(len(offered)), rows.shape)
    cells = scipy.sparse.csc_array((np.ones(rows.size), (rows.ravel(), columns.ravel())), (count, len(offered)))
    matrix = scipy.sparse.hstack([cells, -scipy.sparse.identity(count)], "csc")
    needed = goals.low - (goals.totals(is_up) - cells @ is_up[offered])
    most = np.append(np.ones(len(offered)), goals.high - goals.low)
    costs = np.append(cost[offered], -_SETTLED * leaning)
    found = highs.dive(highs.miss_model(matrix, needed, needed, goals.weight, 0, most, cost=costs), len(most))
    assert found is not None  # every row may miss
    if may_branch and np.abs(matrix @ found - needed)[goals.weight == _FIRM].any():
        # Any rounding that keeps the margins will do now, and the search ends at the first.
        model = highs.miss_model(matrix, needed, needed, 1.0 * (goals.weight == _FIRM), 0, most, integer=True)
        better = highs.run(model, found, mip_max_nodes=_NODES)
        found = found if better is None else np.round(better)
    return found[: len(offered)] > 0.5
