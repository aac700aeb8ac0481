"""Whole households that use each person exactly once, so that every person target holds with no rescaling."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import WEIGHT
from popopt.errors import InputError
from popopt.memory import require_memory
from popopt.register.affinity import affinity
from popopt.register.households import (
    CHILD,
    NUMBER,
    PARTNER,
    Households,
    HouseholdTables,
    adult_share,
    both_adults,
    conditional,
    lives_in_couple,
    with_roles,
    zone_columns,
)
from popopt.rounding.area import systematic
from popopt.table.pairing import pair
from popopt.table.rows import codes, runs

_LEAK = 1e-5  # the affinity of persons who differ in a shared column, and the chance of a number that the table lacks
_REASONS = (
    "no partner is left; lives as a single adult",
    "the tables never put such a child in such a household; lives there all the same",
    "no adult lives in the zone; is in no household",
)


def match_households(
    persons: pd.DataFrame, tables: HouseholdTables, zone: str | Sequence[str], *, seed: int = 0
) -> Households:
    """Put whole persons into households within their zones, as close to the tables as their numbers allow.

    Adults are drawn by the adult table. Partners are paired by a transport plan over person types. The numbers of
    children are drawn from their table, tilted to add up to the zone's children, and a second plan fills these
    places. No child lives alone. ``unmatched`` gives the reason for each person who had no place in the tables.
    """
    if WEIGHT in persons and (persons[WEIGHT] != 1).any():
        raise InputError("matching needs whole persons. Enumerate them with whole=True, or use sample_households.")
    zones = zone_columns(zone, persons)
    place, example = codes(persons, zones)
    persons, streams = (
        persons.reset_index(drop=True),
        [np.random.default_rng(labels.stream(seed, name)) for name in persons[zones[-1]].take(example)],
    )
    kind, first = codes(persons, tables.attributes)
    types, shared = persons.take(first), codes(persons, tables.shared)[0]
    require_memory(
        40 * len(types) ** 2, f"matching {len(types):,} types of person", "Use fewer attributes, or fewer classes."
    )
    share, in_couple, fault = adult_share(tables, persons), lives_in_couple(tables, persons), np.full(len(persons), -1)
    close = affinity(tables.spouse, types, types, PARTNER, tables.attributes)
    close, heads, partners, young = np.sqrt(close * close.T), [], [], []
    for rows, random in zip(runs(place), streams, strict=True):
        rows = rows[np.lexsort((random.random(len(rows)), shared[rows], kind[rows]))]
        grown = systematic(share[rows], random.random()) > 0
        seeking = rows[grown & in_couple[rows]]
        pairs = _paired(close, kind, shared, seeking, None, random)
        pairs = pairs[close[kind[pairs[:, 0]], kind[pairs[:, 1]]] > 0]
        fault[np.setdiff1d(seeking, pairs)] = 0
        alone = np.setdiff1d(rows[grown], pairs)
        heads.append(np.append(pairs[:, 0], alone))
        partners.append(np.append(pairs[:, 1], np.full(len(alone), -1)))
        young.append(rows[~grown])

    home, role = np.full(len(persons), -1), np.full(len(persons), 2)
    head, partner = np.concatenate([np.zeros(0, int), *heads]), np.concatenate([np.zeros(0, int), *partners])
    couples = np.flatnonzero(partner >= 0)
    home[head], role[head], home[partner[couples]], role[partner[couples]] = np.arange(len(head)), 0, couples, 1
    parents = both_adults(
        tables, persons.take(head).reset_index(drop=True), persons.take(partner[couples]).set_axis(couples)
    )
    numbers = conditional(tables, "children", persons)
    known = labels.numbers(numbers.table[NUMBER], "the children table").astype(int)
    chances = numbers.mean(parents, np.eye(known.max() + 1)[known])
    close = affinity(tables.child, types, types, CHILD, tables.attributes)
    for own, children, random in zip(heads, young, streams, strict=True):
        if not len(own):
            fault[children] = 2
            continue
        counts = _numbers(chances[home[own]], len(children), random)
        pairs = _paired(close, kind, shared, np.repeat(own, counts), children, random)
        home[pairs[:, 1]] = home[pairs[:, 0]]
        unlike = (close[kind[pairs[:, 0]], kind[pairs[:, 1]]] == 0) | (shared[pairs[:, 0]] != shared[pairs[:, 1]])
        fault[pairs[unlike, 1]] = 1
    unmatched = persons[fault >= 0].assign(reason=np.array(_REASONS)[fault[fault >= 0]]).reset_index(drop=True)
    return Households(with_roles(persons, home, role), unmatched, (*zones, *tables.shared))


def _paired(
    close: np.ndarray,
    kind: np.ndarray,
    shared: np.ndarray,
    left: np.ndarray,
    right: np.ndarray | None,
    random: np.random.Generator,
) -> np.ndarray:
    """Pairs of persons, by a plan over just the types that are present."""
    others = left if right is None else right
    if not len(left):
        return np.zeros((0, 2), int)
    (_, a, left_types), (_, b, right_types) = (
        np.unique(shared[side] * len(close) + kind[side], return_index=True, return_inverse=True)
        for side in (left, others)
    )
    affinities = close[np.ix_(kind[left[a]], kind[others[b]])] * np.where(
        shared[left[a], None] == shared[others[b]], 1, _LEAK
    )
    pairs = pair(affinities, left_types, None if right is None else right_types, random)
    return np.column_stack([left[pairs[:, 0]], others[pairs[:, 1]]])


def _numbers(chances: np.ndarray, total: int, random: np.random.Generator) -> np.ndarray:
    """Children for each household, adding up to the total and nearest to the (households, numbers) chances."""
    classes = np.arange(max(chances.shape[1], total // len(chances) + 2))
    chances = np.pad(
        np.maximum(chances, 0), ((0, 0), (0, len(classes) - chances.shape[1]))
    ) + _LEAK * 0.5 ** np.minimum(classes, 500)
    low, high = -40.0, 40.0
    for _ in range(18):
        exponent = (middle := (low + high) / 2) * classes
        tilted = chances * np.exp(exponent - exponent.max())
        low, high = (middle, high) if np.sum(tilted @ classes / tilted.sum(axis=1)) < total else (low, middle)
    running = np.cumsum(tilted, axis=1)
    counts, homes = (
        (running < random.random(len(running))[:, None] * running[:, -1:]).sum(axis=1),
        np.arange(len(running)),
    )
    while lack := total - counts.sum():
        step = np.sign(lack)
        able = homes[(counts + step >= 0) & (counts + step < len(classes))]
        odds = chances[able, counts[able] + step] / chances[able, counts[able]]
        counts[able[np.argsort(random.exponential(size=len(able)) / odds)[: abs(lack)]]] += step
    return counts
