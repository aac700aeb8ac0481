"""Events that happen at a rate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from popopt import labels
from popopt.errors import InputError, no_effect
from popopt.forecast import families
from popopt.forecast.orphans import bury
from popopt.forecast.steps import Step
from popopt.forecast.world import World
from popopt.model.expression import Expression

_EFFECTS = {"change": None, "birth": "persons", "death": "persons", "departure": None, "arrival": "households"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Transition(Step):
    """Something happens to persons or households at a rate.

    ``set`` maps columns to an expression (text is quoted: ``"'yes'"``), a number, or the chances of labels. The effect
    is

    - ``change``: the columns are set. A change that happens to all at a rate of 1, such as ageing, is not logged.
    - ``birth``: the person has a child, whose columns ``set`` gives in terms of the mother's. The others are empty. Her
      partner is the father.
    - ``death``, ``departure``: the person, or the whole household, leaves the population. One who departs takes along
      the dependants who have no other parent at home. ``set_partner`` is for a partner who is left.
    - ``arrival``: a copy of the household moves into its zone from outside, with ``set`` applied.
    """

    of: Literal["persons", "households"] = "persons"
    effect: Literal["change", "birth", "death", "departure", "arrival"] = "change"
    set: Mapping[str, Any] = field(default_factory=dict)
    set_partner: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.effect not in _EFFECTS:
            raise InputError(
                f"step {self.name!r}: there is no effect {self.effect!r}. {labels.suggest(self.effect, _EFFECTS)}"
            )
        if _EFFECTS[self.effect] not in (None, self.of):
            raise InputError(f"step {self.name!r}: the effect {self.effect} needs `of: {_EFFECTS[self.effect]}`.")

    def _unused(self) -> list[str]:
        if self.set and self.effect in ("death", "departure"):
            return [no_effect(["set"], f"after a {self.effect} nobody is left to set it for")]
        if self.set_partner and self.effect not in ("death", "departure"):
            return [no_effect(["set_partner"], "only a death or a departure leaves a partner behind")]
        return []

    def _apply(self, world: World, random: np.random.Generator) -> None:
        rows = self._struck(world, self.of, random)
        if self.effect in ("death", "departure"):
            self._remove(world, rows, random)
            return
        values = world.evaluate(self.of, rows, self.set, random)
        if self.effect == "birth":
            families.bear(world, rows, values, self.name)
        elif self.effect == "arrival":
            world.assign(self.of, world.arrive(rows, self.name), values)
        else:
            changed = world.assign(self.of, rows, values)
            if not self._is_for_all():
                world.log(self.name, self.of, changed)

    def _remove(self, world: World, rows: np.ndarray, random: np.random.Generator) -> None:
        if self.of == "households":
            rows = world.members(rows)
        elif self.effect == "departure":
            rows = families.with_dependants(world, rows)
        partners = families.left_behind(world, rows)
        world.assign("persons", partners, world.evaluate("persons", partners, self.set_partner, random))
        if self.effect == "death":
            bury(world, rows, self.name, random)
        else:
            world.remove_persons(rows, "departures", self.name)


@dataclass(frozen=True, eq=False, kw_only=True)
class Total(Step):
    """Keep household columns up to date: ``sums`` maps each to an expression that is summed over the members."""

    sums: Mapping[str, Any]

    def _apply(self, world: World, random: np.random.Generator) -> None:
        rows, scope = self._struck(world, "households", random), world.scope("persons")
        sums = {name: world.count(Expression(str(text)).values(scope))[rows] for name, text in self.sums.items()}
        world.assign("households", rows, {name: labels.whole_if_whole(values) for name, values in sums.items()})
