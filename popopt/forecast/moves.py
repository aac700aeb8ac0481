"""Households that split, and persons who move in together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from popopt.forecast import families
from popopt.forecast.kin import PARTNER
from popopt.forecast.steps import Step
from popopt.forecast.world import OTHER, World, pair_scope
from popopt.memory import require_memory
from popopt.model.expression import Expression, Scope
from popopt.row_keys import codes, runs, turns
from popopt.table.pairing import pair


@dataclass(frozen=True, eq=False, kw_only=True)
class Split(Step):
    """Adults move out, each into a new household in the same zone. A household's last adult stays.

    A dependant who has no other parent at home goes along, and one whose only parent stays stays too. All other
    children go along with the chance ``children``. Partners who part are no longer linked. ``set`` is for the mover,
    ``set_partner`` for a partner who is left, and ``set_household`` for the new household, otherwise a copy of the old.
    """

    children: float = 0.0
    set: Mapping[str, Any] = field(default_factory=dict)
    set_household: Mapping[str, Any] = field(default_factory=dict)
    set_partner: Mapping[str, Any] = field(default_factory=dict)

    def _apply(self, world: World, random: np.random.Generator) -> None:
        adult, rows = world.is_adult(), self._struck(world, "persons", random)
        rows = random.permutation(rows[adult[rows]])
        rows = rows[turns(world.home[rows]) < world.count(adult)[world.home[rows]] - 1]
        partners = families.left_behind(world, rows[world.at_home(PARTNER, rows) >= 0])
        changes = [
            (own, world.evaluate("persons", own, given, random))
            for own, given in ((rows, self.set), (partners, self.set_partner))
        ]
        homes = world.new_households(world.home[rows])
        moved = families.move(world, rows, homes, random.random(len(rows)) < self.children)
        for own, values in changes:
            world.assign("persons", own, values)
        world.assign("households", homes, world.evaluate("households", homes, self.set_household, random))
        world.log(self.name, "persons", moved)


@dataclass(frozen=True, eq=False, kw_only=True)
class Match(Step):
    """Adults who seek a partner, at most one a household, are paired with odds in proportion to ``exp(score)``.

    ``score`` and ``allowed`` are expressions in a person's columns and, with ``other_`` in front, the other's. Pairs
    form ``within`` a household column, such as a zone level. One moves in with the other, if that one is the only
    adult there; otherwise the two start a household. Dependants move as in a `Split`, and a lone adult's all go
    along. Close kin are never paired. ``set`` is for the one who moves in, and ``set_host`` for the other. The two
    become partners, in place of any that they had, unless ``partners`` is false, as for roommates.
    """

    score: str = "0"
    allowed: str = "True"
    within: str | None = None
    set: Mapping[str, Any] = field(default_factory=dict)
    set_host: Mapping[str, Any] = field(default_factory=dict)
    partners: bool = True

    def _apply(self, world: World, random: np.random.Generator) -> None:
        adult, rows = world.is_adult(), self._struck(world, "persons", random)
        rows = random.permutation(rows[adult[rows]])
        pairs = self._pairs(world, rows[np.unique(world.home[rows], return_index=True)[1]], random)
        pairs = pairs[~world.kin.are_close(*world.serial[pairs.T])]
        is_alone = world.count(adult)[world.home] == 1
        host, guest = np.where(is_alone[pairs[:, :1]], pairs, pairs[:, ::-1]).T
        changes = [
            (own, world.evaluate("persons", own, given, random))
            for own, given in ((host, self.set_host), (guest, self.set))
        ]
        homes, is_new = world.home[host], ~is_alone[host]
        homes[is_new] = world.new_households(homes[is_new])
        movers = np.append(host[is_new], guest)
        moved = families.move(world, movers, np.append(homes[is_new], homes), is_alone[movers])
        if self.partners:
            world.kin.pair(world.serial[host], world.serial[guest])
        for own, values in changes:
            world.assign("persons", own, values)
        world.log(self.name, "persons", np.union1d(host, moved))

    def _pairs(self, world: World, rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
        score, allowed, scope = Expression(str(self.score)), Expression(self.allowed), world.scope("persons", rows)
        names = sorted({column.name.removeprefix(OTHER) for column in score.columns | allowed.columns})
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
        both = pair_scope(Scope.of(seekers), first[one], first[other])
        scores = np.where(allowed.mask(both), np.nan_to_num(score.values(both), nan=-np.inf), -np.inf).reshape(
            len(first), len(first)
        )
        scores = (scores + scores.T) / 2
        odds, found = np.exp(scores - np.max(scores, initial=-1e300)), [np.zeros((0, 2), int)]
        for own in runs(codes(seekers, [self.within] if self.within else [])[0]):
            pairs = own[pair(odds, kind[own], random)]
            found.append(pairs[np.isfinite(scores[kind[pairs[:, 0]], kind[pairs[:, 1]]])])
        return rows[np.concatenate(found)]
