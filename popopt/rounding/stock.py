"""Keep a list of households within the bounds, and spread each type's copies over its members."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from popopt import labels
from popopt.compile.arrays import Block
from popopt.errors import InfeasibleError
from popopt.rounding.area import BlockArea, systematic
from popopt.rounding.halving import Packs, deal_members
from popopt.rounding.listing import kinds_of


def require_whole_bounds(block: Block, households: int | None) -> None:
    """Raise if no whole numbers of copies lie within the bounds, or add up to the households where those are known."""
    floor, cap = block.whole_bounds()
    crossed = int(np.count_nonzero(floor > cap))
    if crossed:
        fault = f"{labels.counted(crossed, 'record')} can have no whole number of copies"
    elif households is not None and not floor.sum() <= households <= cap.sum():
        fault = f"it has {households:,} households, and the bounds allow {floor.sum():,.0f} to {cap.sum():,.0f}"
    else:
        return
    raise InfeasibleError(
        f"whole households cannot keep the bounds in the seed area {block.label!r}: {fault}. "
        "Widen the bounds, or use the rounding none."
    )


def enforce_bounds(area: BlockArea, kinds: np.ndarray) -> int:
    """Replace households, within their zones, until every type is inside its bounds. Returns how many."""
    block, sizes = area.block, area.households
    require_whole_bounds(block, len(kinds))
    floor, cap = map(block.by_type, block.whole_bounds())
    used = np.bincount(kinds, minlength=block.shape[0])
    outside = int(np.maximum(floor - used, 0).sum() + np.maximum(used - cap, 0).sum())
    if not outside:
        return 0
    chance, random = area.weights + 1e-9 * block.usable_prior(), np.random.default_rng(area.stream(None, "bounds"))
    counts = np.bincount(
        kinds * np.int64(len(sizes)) + np.repeat(np.arange(len(sizes)), sizes), minlength=chance.size
    ).reshape(chance.shape)

    def pick(weights: np.ndarray, *preferred: np.ndarray) -> int:
        # With no preferred choice any will do: the excess moves on, and may find room in another zone.
        running = np.cumsum(next((weights * mask for mask in preferred if weights @ mask > 0), weights))
        return int(np.searchsorted(running, (1 - random.random()) * running[-1]))

    @lru_cache(64)
    def nearness(kind: int) -> np.ndarray:
        return np.exp(-np.minimum(np.abs(area.incidence - area.incidence[kind]) @ (1 / area.scale), 50))

    moves, kind = 0, 0
    while moves < 50 * outside + 1000:
        if floor[kind] <= used[kind] <= cap[kind]:
            if not len(broken := np.flatnonzero((used > cap) | (used < floor))):
                kinds[:] = kinds_of(counts)
                return moves
            kind = int(random.choice(broken))
        if used[kind] > cap[kind]:
            old, zone = kind, pick(counts[kind])
            new = pick(chance[:, zone] * nearness(kind), used < floor, used < cap)
        elif (places := chance[kind] * (sizes > 0)).any():
            new, zone = kind, pick(places)
            old = pick(counts[:, zone] * nearness(kind), used > cap, used > floor)
        else:
            break
        for changed, step in ((old, -1), (new, 1)):
            counts[changed, zone] += step
            used[changed] += step
        moves += 1
    raise InfeasibleError(
        f"no whole households were found that keep the bounds in the seed area {block.label!r}. Widen the bounds, or "
        "use the rounding none."
    )


def spread(area: BlockArea, kinds: np.ndarray) -> np.ndarray:
    """A member for each household, sorted within zones.

    Each member gets its share of its type's copies, rounded up or down. They are dealt over the zones so that each
    zone's traits are near to what it can expect.
    """
    block, random = area.block, np.random.default_rng(area.stream(None, "members"))
    members = kinds
    if len(block.members) > block.shape[0]:
        sizes = np.bincount(kinds, minlength=block.shape[0])
        order = area.like_members_together
        packs = Packs(
            members=order,
            copies=systematic(_shares(block, sizes)[order], random.random()),
            starts=np.append(0, np.cumsum(np.bincount(block.member_type))),
            sizes=sizes,
        )
        members = deal_members(kinds, area.households, packs, area.traits, area.zone_streams("members"))
    zone = np.repeat(np.arange(len(area.households)), area.households)
    return (np.sort(zone * len(block.members) + members) % len(block.members)).astype(np.int32)


def _shares(block: Block, copies: np.ndarray) -> np.ndarray:
    """Each member's part of its type's copies: in proportion to its prior, as far as its bounds allow."""
    floor, cap = block.whole_bounds()
    shares = block.member_share * copies[block.member_type]
    if ((shares >= floor) & (shares <= cap)).all():
        return shares
    low, high = (
        np.zeros(len(copies)),
        copies / np.minimum.reduceat(block.member_share, np.flatnonzero(np.diff(block.member_type, prepend=-1))),
    )
    for _ in range(100):
        middle = (low + high) / 2
        shares = np.clip(block.member_share * middle[block.member_type], floor, cap)
        short = block.by_type(shares) < copies
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return shares
