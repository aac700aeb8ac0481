"""Which households leave, and which arrive, for a population to meet its targets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.errors import InfeasibleError
from popopt.forecast.change_search import Allowance, Moves, Search, shares
from popopt.rounding.area import systematic
from popopt.row_keys import distinct_rows, runs, tally, turns


@dataclass(frozen=True)
class Present:
    """The households that are there."""

    incidence: np.ndarray
    zone: np.ndarray  # -1 outside the problem's zones
    rank: np.ndarray  # by id, so that the order of rows plays no part
    may_leave: np.ndarray
    must_leave: np.ndarray
    source: np.ndarray  # the row of the pool that gains room if it leaves, or -1
    record: np.ndarray  # of the sample, or -1
    spare: np.ndarray  # by record: how many copies may leave, besides those that must


@dataclass(frozen=True)
class Pool:
    """Households that can arrive, in the zones of their seed area, with the least and the most copies that may."""

    incidence: np.ndarray
    weight: np.ndarray
    area: np.ndarray
    least: np.ndarray
    most: np.ndarray


class Change(NamedTuple):
    is_leaving: np.ndarray  # of each present household
    source: np.ndarray  # of each arrival, its row in the pool
    zone: np.ndarray  # and its zone


def least_change(compiled: Compiled, present: Present, pool: Pool, random: np.random.Generator) -> Change:
    """Meet the targets as well as can be, and then at the least cost. That is HiGHS's best within a fixed search."""
    staying = np.flatnonzero((present.zone >= 0) & ~present.must_leave)
    totals = _totals(compiled, present.zone[staying], present.incidence[staying], 1)
    usable = np.flatnonzero((pool.weight > 0) & (pool.area >= 0))
    stock_of_row = np.full(len(pool.weight) + 1, -1)
    example, stock_of_row[usable] = distinct_rows(pool.area[usable], pool.incidence[usable])
    least, most, weight = (
        np.bincount(stock_of_row[usable], own[usable]) for own in (pool.least, pool.most, pool.weight)
    )

    free = staying[present.may_leave[staying]]
    free = free[np.argsort(present.rank[free])]
    stock = stock_of_row[present.source[free]] if np.isfinite(most).any() else np.full(len(free), -1)
    record = present.record[free]
    is_limited = np.append(present.spare < tally(record, len(present.spare)), False)
    record = np.where(is_limited[record], record, -1)
    first, kind = distinct_rows(present.zone[free], stock, record, present.incidence[free])
    zone, counts = present.zone[free[first]], np.bincount(kind)
    signs, incidence = np.full(len(first), -1), present.incidence[free[first]]
    leaving = Moves(zone, incidence, signs, counts, shares(counts, zone), stock[first], record[first])
    moves = Moves(*map(np.concatenate, zip(leaving, _arrivals(compiled, pool, usable[example], weight), strict=True)))

    amounts = Search(compiled, totals, moves, Allowance(least, most, present.spare), random).amounts()
    totals += _totals(compiled, moves.zone, moves.incidence, moves.sign * amounts)
    if len(broken := compiled.cells.broken(totals)):
        remedy = "Make these targets soft" + (
            ", or widen the bounds." if np.isfinite(most).any() or is_limited.any() else "."
        )
        unmet = labels.some(map(compiled.describe, broken))
        raise InfeasibleError(f"no whole households were found that meet {unmet} and the other hard targets. {remedy}")

    is_leaving, shuffled = present.must_leave.copy(), random.permutation(len(free))
    gone = free[shuffled[turns(kind[shuffled]) < amounts[kind[shuffled]]]]
    is_leaving[gone] = True
    room = pool.most + tally(present.source[gone], len(pool.most))
    arriving = np.repeat(np.arange(len(first), len(amounts)), amounts[len(first) :])
    source = np.zeros(len(arriving), int)
    for rows, own in zip(runs(stock_of_row[usable]), runs(moves.stock[arriving], len(example)), strict=True):
        if len(own):
            rows = random.permutation(usable[rows])
            counts = _dealt(len(own), pool.weight[rows], pool.least[rows], room[rows], random)
            source[own] = random.permutation(np.repeat(rows, counts))
    return Change(is_leaving, source, moves.zone[arriving])


def _totals(compiled: Compiled, zone: np.ndarray, incidence: np.ndarray, times: np.ndarray | int) -> np.ndarray:
    totals = np.zeros(len(compiled.cells))
    for control, column in enumerate(incidence.T):
        totals += np.bincount(compiled.slots[zone, control], column * np.asarray(times, float), len(totals))
    return totals


def _arrivals(compiled: Compiled, pool: Pool, example: np.ndarray, weight: np.ndarray) -> Moves:
    kinds = pd.DataFrame({"area": pool.area[example], "stock": np.arange(len(example))})
    offers = kinds.merge(pd.DataFrame({"area": compiled.area_of_zone, "zone": np.arange(len(compiled.zones))}))
    zone, stock = offers["zone"].to_numpy(), offers["stock"].to_numpy()
    ones = np.ones(len(zone), int)
    return Moves(zone, pool.incidence[example][stock], ones, ones * np.inf, shares(weight[stock], zone), stock, -ones)


def _dealt(
    total: int, weight: np.ndarray, least: np.ndarray, most: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Whole copies: each one's least, and the rest in proportion to the weights as far as each has room."""
    room, is_full = most - least, np.zeros(len(weight), bool)
    while True:
        left = total - least.sum() - room[is_full].sum()
        expected = np.where(is_full, room, left * weight / max(weight[~is_full].sum(), 1e-300))
        if not (expected > room + 1e-9).any():
            return systematic(least + expected, random.uniform(1e-5, 1 - 1e-5))
        is_full |= expected > room
