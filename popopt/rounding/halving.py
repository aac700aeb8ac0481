"""Draws that are balanced on the records' traits, and unbiased.

A zone first takes eight times the households that it needs, by systematic sampling, and then halves them three times.
In a halving, the rows that have an odd count are paired with their neighbours, and one of each pair is rounded up. The
choices are made so that the differences in traits cancel, as in the kernel halving of Dwivedi and Mackey (2024). Last,
a coin says whether all choices are reversed. So each row is as likely to go up as down: it keeps its expected count,
and ends at one of the two whole numbers around it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from popopt.compile.traits import WIDTH
from popopt.compiled_code import as_int, fast_kernel, inner_kernel
from popopt.streams import uniform

_HALVINGS = 3  # what is left to chance falls to a quarter with each
_EDGE = 1e-4  # keeps the first point off the ends, where a weight of 1 less a rounding error would be passed over
_FINENESS = 4  # mean traits are kept in quarters


class _Hand(NamedTuple):
    """The rows that one zone has taken, and room to halve them in."""

    rows: np.ndarray
    counts: np.ndarray
    odd: np.ndarray  # positions in `rows`: two for each pair
    choice: np.ndarray  # of each pair: 1 if its first goes up, and -1 if its second does
    gap: np.ndarray  # (WIDTH,) between the traits of a pair
    imbalance: np.ndarray  # (WIDTH,) what the choices add to the traits

    @staticmethod
    def of(most_rows: int) -> _Hand:
        rows, counts, odd = np.zeros((3, most_rows), np.int64)
        gap, imbalance = np.zeros((2, WIDTH), np.float32)
        return _Hand(rows, counts, odd, np.zeros(most_rows, np.float32), gap, imbalance)


class Packs(NamedTuple):
    """The copies that are still to be dealt: a pack for each type, with its members side by side."""

    members: np.ndarray  # (H,)
    copies: np.ndarray  # (H,) of each of them
    starts: np.ndarray  # (T + 1,)
    sizes: np.ndarray  # (T,)


def mean_traits(traits: np.ndarray, kind: np.ndarray, share: np.ndarray) -> np.ndarray:
    """(T, WIDTH) from those of the members, which are in the order of their types."""
    means = np.zeros((kind[-1] + 1, WIDTH), np.int16)
    _average(means, traits, kind, share * _FINENESS, np.zeros(WIDTH))
    return means


@fast_kernel
def _average(means: np.ndarray, traits: np.ndarray, kind: np.ndarray, share: np.ndarray, total: np.ndarray) -> None:
    for member in range(len(kind)):
        for k in range(WIDTH):
            total[k] += share[member] * traits[member, k]
        if member + 1 == len(kind) or kind[member + 1] != kind[member]:
            for k in range(WIDTH):
                means[kind[member], k] = np.rint(total[k])
                total[k] = 0


def draw_types(weights: np.ndarray, sizes: np.ndarray, traits: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Each zone's households, as a list of types. ``weights`` is (Z, T), and ``traits`` (T, WIDTH)."""
    kinds = np.empty(sizes.sum(), np.int32)
    _draw_types(kinds, weights, sizes, traits, seeds, _Hand.of(weights.shape[1] + 1))
    return kinds


@fast_kernel
def _draw_types(
    kinds: np.ndarray, weights: np.ndarray, sizes: np.ndarray, traits: np.ndarray, seeds: np.ndarray, hand: _Hand
) -> None:
    filled = as_int(0)
    for zone in range(len(sizes)):
        points, total = sizes[zone] << _HALVINGS, 0.0
        for kind in range(weights.shape[1]):
            total += weights[zone, kind]
        density = points / total if total > 0 else 0.0
        running = _EDGE + (1 - 2 * _EDGE) * uniform(seeds[zone], as_int(0))
        held = taken = heaviest = as_int(0)
        for kind in range(weights.shape[1]):
            running += weights[zone, kind] * density
            reached = min(as_int(running), points)
            hand.rows[held], hand.counts[held] = kind, reached - taken
            held += reached > taken
            taken = reached
        if taken < points:  # by rounding errors, or where a zone must have households and has no weight
            for kind in range(weights.shape[1]):
                heaviest = kind if weights[zone, kind] > weights[zone, heaviest] else heaviest
            hand.rows[held], hand.counts[held] = heaviest, points - taken
            held += 1
        filled = _halved_into(kinds, filled, hand, held, traits, seeds[zone])


def deal_members(
    kinds: np.ndarray, sizes: np.ndarray, packs: Packs, traits: np.ndarray, seeds: np.ndarray
) -> np.ndarray:
    """A member for each household of a list of types. Zone after zone draws from what is left in the packs."""
    members = np.empty(len(kinds), np.int32)
    place = np.argsort(packs.members)
    wanted = np.zeros(len(packs.sizes), np.int64)
    _deal_members(members, kinds, sizes, packs, place, wanted, traits, seeds, _Hand.of(len(packs.members) + 1))
    return members


@fast_kernel
def _deal_members(
    members: np.ndarray,
    kinds: np.ndarray,
    sizes: np.ndarray,
    packs: Packs,
    place: np.ndarray,
    wanted: np.ndarray,
    traits: np.ndarray,
    seeds: np.ndarray,
    hand: _Hand,
) -> None:
    begin = as_int(0)
    for zone in range(len(sizes)):
        end, held = begin + sizes[zone], as_int(0)
        for slot in range(begin, end):
            wanted[kinds[slot]] += 1
        for slot in range(begin, end):
            kind = kinds[slot]
            if wanted[kind]:
                # A type's points add up to an even number at each halving, and so no pair spans two types.
                chance = uniform(seeds[zone], as_int(_HALVINGS + 1 + kind))
                held = _take_from_pack(hand, held, packs, as_int(kind), wanted[kind] << _HALVINGS, chance)
                packs.sizes[kind] -= wanted[kind]
                wanted[kind] = 0
        _halved_into(members, begin, hand, held, traits, seeds[zone])
        for slot in range(begin, end):
            packs.copies[place[members[slot]]] -= 1
        begin = end


@inner_kernel
def _take_from_pack(hand: _Hand, held: int, packs: Packs, kind: int, points: int, chance: float) -> int:
    """Systematic sampling in whole numbers, so that no member is ever dealt more copies than it has left."""
    size = packs.sizes[kind]
    running = as_int(chance * size)
    for position in range(packs.starts[kind], packs.starts[kind + 1]):
        running += packs.copies[position] * points
        if running >= size:
            count = running // size
            hand.rows[held], hand.counts[held] = packs.members[position], count
            running -= count * size
            held += 1
    return held


@inner_kernel
def _halved_into(listed: np.ndarray, filled: int, hand: _Hand, held: int, traits: np.ndarray, seed: np.uint64) -> int:
    """Halve the first so many rows of the hand, and list what is left of them. Returns where the list then ends."""
    for halving in range(_HALVINGS):
        found = 0
        for position in range(held):
            hand.odd[found] = position
            found += hand.counts[position] & 1
        _choose(hand, found // 2, traits)
        coin = 1 if uniform(seed, as_int(halving + 1)) < 0.5 else -1
        for pair in range(found // 2):
            hand.counts[hand.odd[2 * pair + (hand.choice[pair] != coin)]] += 1
        for position in range(held):
            hand.counts[position] >>= 1
    for position in range(held):
        for _ in range(hand.counts[position]):
            listed[filled] = hand.rows[position]
            filled += 1
    return filled


@inner_kernel
def _choose(hand: _Hand, pairs: int, traits: np.ndarray) -> None:
    """Let each pair in turn work against the imbalance of those before it."""
    imbalance, gap = hand.imbalance, hand.gap
    for k in range(WIDTH):
        imbalance[k] = 0
    for pair in range(pairs):
        first, second = traits[hand.rows[hand.odd[2 * pair]]], traits[hand.rows[hand.odd[2 * pair + 1]]]
        agreement = np.float32(0)
        for k in range(WIDTH):
            gap[k] = np.int16(first[k] - second[k])
            agreement += gap[k] * imbalance[k]
        choice = np.float32(-1 if agreement > 0 else 1)
        hand.choice[pair] = choice
        for k in range(WIDTH):
            imbalance[k] += choice * gap[k]
