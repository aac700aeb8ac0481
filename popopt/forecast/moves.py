"""Households that split, and persons who move in together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from popopt.forecast.steps import Step
from popopt.forecast.world import World
from popopt.memory import require_memory
from popopt.model.expression import Expression, Scope
from popopt.table.pairing import pair
from popopt.table.rows import codes, runs

_OTHER = "other_"


@dataclass(frozen=True, eq=False, kw_only=True)
class Split(Step):
    """Adults move out, each into a new household in the same zone. A household's last adult stays.

    With the chance ``children``, all the children go along. ``set`` is for the mover, and ``set_household`` for the new
    household, which is otherwise a copy of the old.
    """

    children: float = 0.0
    set: Mapping[str, Any] = field(default_factory=dict)
    set_household: Mapping[str, Any] = field(default_factory=dict)

    def _apply(self, world: World, random: np.random.Generator) -> None:
        adult, rows = world.is_adult(), self._struck(world, "persons", random)
        rows = random.permutation(rows[adult[rows]])
        turn = pd.Series(rows).groupby(world.home[rows]).cumcount().to_numpy()
        rows = rows[turn < world.count(adult)[world.home[rows]] - 1]
        old, values = world.home[rows], world.evaluate("persons", rows, self.set, random)
        homes, taking = world.new_households(old), random.random(len(rows)) < self.children
        moved = _move(world, rows, homes, taking, adult)
        world.assign("persons", rows, values)
        world.assign("households", homes, world.evaluate("households", homes, self.set_household, random))
        world.log(self.name, "persons", moved)


def _move(world: World, rows: np.ndarray, homes: np.ndarray, taking: np.ndarray, adult: np.ndarray) -> np.ndarray:
    """Move persons, some with their household's children. Returns all who moved."""
    follow = np.full(len(world.households), -1)
    follow[world.home[rows[taking]]] = homes[taking]
    children = np.flatnonzero(~adult & (follow[world.home] >= 0))
    world.home[children], world.home[rows] = follow[world.home[children]], homes
    return np.append(rows, children)


@dataclass(frozen=True, eq=False, kw_only=True)
class Match(Step):
    """Adults who seek a partner, at most one a household, are paired with odds in proportion to ``exp(score)``.

    ``score`` and ``allowed`` are expressions in a person's columns and, with ``other_`` in front, the other's. Pairs
    form ``within`` a household column, such as a zone level. One moves in with the other, if that one is the only
    adult there; otherwise the two start a household. A lone parent's children go along. ``set`` is for the one who
    moves in, and ``set_host`` for the other.
    """

    score: str = "0"
    allowed: str = "True"
    within: str | None = None
    set: Mapping[str, Any] = field(default_factory=dict)
    set_host: Mapping[str, Any] = field(default_factory=dict)

    def _apply(self, world: World, random: np.random.Generator) -> None:
        adult, rows = world.is_adult(), self._struck(world, "persons", random)
        rows = random.permutation(rows[adult[rows]])
        pairs = self._pairs(world, rows[np.unique(world.home[rows], return_index=True)[1]], random)
        alone = world.count(adult)[world.home[pairs]] == 1
        pairs = np.where(alone[:, :1], pairs, pairs[:, ::-1])
        (host, guest), alone = pairs.T, np.sort(alone)[:, ::-1]
        values = [
            world.evaluate("persons", own, given, random) for own, given in ((host, self.set_host), (guest, self.set))
        ]
        world.home[host[~alone[:, 0]]] = world.new_households(world.home[host[~alone[:, 0]]])
        moved = _move(world, guest, world.home[host], alone[:, 1], adult)
        for own, given in zip((host, guest), values, strict=True):
            world.assign("persons", own, given)
        world.log(self.name, "persons", np.append(host, moved))

    def _pairs(self, world: World, rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
        score, allowed, scope = Expression(str(self.score)), Expression(self.allowed), world.scope("persons", rows)
        names = sorted({column.name.removeprefix(_OTHER) for column in score.columns | allowed.columns})
        seekers = pd.DataFrame(
            {name: scope.lookup(None, name).array for name in {*names, *filter(None, [self.within])}}, range(len(rows))
        )
        kind, first = codes(seekers, names)
        require_memory(
            60 * len(first) ** 2,
            f"scoring {len(first):,} kinds of seeker",
            "Put the columns of the score into classes.",
        )
        one, other = np.divmod(np.arange(len(first) ** 2), max(len(first), 1))
        both = Scope(
            len(one),
            lambda _, name: seekers[name.removeprefix(_OTHER)].take(first[other if name.startswith(_OTHER) else one]),
        )
        scores = np.where(allowed.mask(both), np.nan_to_num(score.values(both), nan=-np.inf), -np.inf).reshape(
            len(first), len(first)
        )
        scores = (scores + scores.T) / 2
        odds, found = np.exp(scores - np.max(scores, initial=-1e300)), [np.zeros((0, 2), int)]
        for own in runs(codes(seekers, [self.within] if self.within else [])[0]):
            pairs = own[pair(odds, kind[own], None, random)]
            found.append(pairs[np.isfinite(scores[kind[pairs[:, 0]], kind[pairs[:, 1]]])])
        return rows[np.concatenate(found)]
