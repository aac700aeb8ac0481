"""Round a large table at random, so that each cell and each cell of its margins goes to a neighbouring whole number.

A systematic draw rounds the cells without bias, and leaves the margins off by a few. Cells that nearly fell the other
way are then turned over, at the least sum of how far they were from that, until the margins hold. That is an integer
programme with a row for each margin cell. Most cells are far from turning, and are left out of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from popopt import highs
from popopt.row_keys import turns

_SPARE = (6, 60, 600)  # cells offered each way for a margin cell, beyond twice its miss: more only if those fail
_FIRM, _LOOSE = 1e4, 30.0  # what a unit of miss costs. Turning a cell over costs about 1.
_OWN_DRAW = 4.0  # what it costs if a margin cell takes the other of its two whole numbers
_NODES = 200


@dataclass(frozen=True)
class Kept:
    """A margin of a table with n cells."""

    group: np.ndarray  # (n,) the margin cell, from 0 up, that each cell adds to
    carried: Any = 0.0  # by margin cell: what the rounding of earlier tables left it short of
    is_firm: bool = True  # otherwise it gives way to those that are


def round_at_random(values: np.ndarray, margins: Sequence[Kept], random: np.random.Generator) -> np.ndarray:
    """(n,) whole numbers. Runs of neighbouring cells keep their sums best, so like cells should follow one another.

    A rounding that keeps three or more margins need not exist. This returns the one of least miss that it finds.
    """
    counts = np.floor(values + 1e-9).astype(np.int64)
    open_ = np.flatnonzero(values - counts > 1e-9)
    if not len(open_):
        return counts
    fraction = (values - counts)[open_]
    is_up, cost = _systematic(fraction, random)
    goals = _Goals.of(margins, open_, fraction, np.abs(values), random)
    for spare in _SPARE:
        offered = _offered(goals, is_up, cost, spare)
        is_up[offered] = _repaired(goals, is_up, cost, offered, may_branch=spare > _SPARE[0])
        if not goals.misses(is_up)[goals.weight == _FIRM].any():
            break
    counts[open_] += is_up
    return counts


def _systematic(fraction: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Which cells go up, and what it costs to have each up: the log odds of its draw over its own."""
    draw = np.clip((random.random() - (np.cumsum(fraction) - fraction)) % 1, 1e-12, 1 - 1e-12)
    cost = scipy.special.logit(draw) - scipy.special.logit(fraction)
    return cost < 0, cost


@dataclass(frozen=True)
class _Goals:
    """How many open cells of each margin cell should go up."""

    rows: np.ndarray  # (margins, open cells)
    low: np.ndarray
    high: np.ndarray  # low or low + 1
    prefers_high: np.ndarray  # drawn by the fraction, so that a rare class is not always rounded away
    weight: np.ndarray

    @staticmethod
    def of(
        margins: Sequence[Kept], open_: np.ndarray, fraction: np.ndarray, sizes: np.ndarray, random: np.random.Generator
    ) -> _Goals:
        parts, rows, start = [], [], 0
        for margin in margins:
            size = np.bincount(margin.group, sizes)
            wanted = np.bincount(margin.group[open_], fraction, len(size)) + margin.carried
            near = np.clip(1e-5 * np.sqrt(size), 1e-4, 0.1)  # the fit's own error
            low, high = np.floor(wanted + near), np.ceil(wanted - near)
            prefers_high = _systematic(np.clip(wanted - low, 1e-12, 1 - 1e-12), random)[0]
            parts.append((low, high, prefers_high, np.full(len(size), _FIRM if margin.is_firm else _LOOSE)))
            rows.append(start + margin.group[open_])
            start += len(size)
        return _Goals(np.array(rows), *map(np.concatenate, zip(*parts, strict=True)))

    def totals(self, is_up: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows[:, is_up].ravel(), minlength=len(self.low))

    def misses(self, is_up: np.ndarray) -> np.ndarray:
        totals = self.totals(is_up)
        return np.abs(totals - np.clip(totals, self.low, self.high))


def _offered(goals: _Goals, is_up: np.ndarray, cost: np.ndarray, spare: int) -> np.ndarray:
    """For each margin cell, the cells that are nearest to turning up, and those nearest to turning down."""
    order, most = np.argsort(np.abs(cost)), 2 * goals.misses(is_up) + spare
    is_offered = np.zeros(len(order), bool)
    for row in goals.rows[:, order]:
        is_offered |= turns(2 * row + is_up[order]) < most[row]
    return order[is_offered]


def _repaired(goals: _Goals, is_up: np.ndarray, cost: np.ndarray, offered: np.ndarray, may_branch: bool) -> np.ndarray:
    """Which of the offered cells go up. Each margin cell has a variable too, which is 1 if it takes its high value."""
    count, rows = len(goals.low), goals.rows[:, offered]
    columns = np.broadcast_to(np.arange(len(offered)), rows.shape)
    cells = scipy.sparse.csc_array((np.ones(rows.size), (rows.ravel(), columns.ravel())), (count, len(offered)))
    matrix = scipy.sparse.hstack([cells, -scipy.sparse.identity(count)], "csc")
    needed = goals.low - (goals.totals(is_up) - cells @ is_up[offered])
    most = np.append(np.ones(len(offered)), goals.high - goals.low)
    costs = np.append(cost[offered], np.where(goals.prefers_high, -_OWN_DRAW, _OWN_DRAW))
    found = highs.dive(highs.miss_model(matrix, needed, needed, goals.weight, 0, most, cost=costs), len(most))
    assert found is not None  # every row may miss
    if may_branch and np.abs(matrix @ found - needed)[goals.weight == _FIRM].any():
        # Any rounding that keeps the margins will do now, and the search ends at the first.
        model = highs.miss_model(matrix, needed, needed, 1.0 * (goals.weight == _FIRM), 0, most, integer=True)
        better = highs.run(model, found, mip_max_nodes=_NODES)
        found = found if better is None else np.round(better)
    return found[: len(offered)] > 0.5
