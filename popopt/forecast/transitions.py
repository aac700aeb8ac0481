"""Events that happen at a rate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError, no_effect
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
    - ``birth``: the person has a child, whose columns ``set`` gives in terms of the parent's. The others are empty.
    - ``death``, ``departure``: the person, or the whole household, leaves the population.
    - ``arrival``: a copy of the household moves into its zone from outside, with ``set`` applied.
    """

    of: Literal["persons", "households"] = "persons"
    effect: Literal["change", "birth", "death", "departure", "arrival"] = "change"
    set: Mapping[str, Any] = field(default_factory=dict)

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
        return []

    def _apply(self, world: World, random: np.random.Generator) -> None:
        rows = self._struck(world, self.of, random)
        values = world.evaluate(self.of, rows, self.set, random)
        if self.effect == "change":
            changed = world.assign(self.of, rows, values)
            if not self._is_for_all():
                world.log(self.name, self.of, changed)
        elif self.effect == "birth":
            newborn = pd.DataFrame(
                {labels.column_name(world.persons, name, "the persons"): own for name, own in values.items()},
                range(len(rows)),
            )
            world.add_persons(newborn, world.home[rows], "births", self.name)
        elif self.effect == "arrival":
            world.assign(self.of, world.arrive(rows, self.name), values)
        else:
            world.remove_persons(rows if self.of == "persons" else world.members(rows), f"{self.effect}s", self.name)


@dataclass(frozen=True, eq=False, kw_only=True)
class Total(Step):
    """Keep household columns up to date: ``sums`` maps each to an expression that is summed over the members."""

    sums: Mapping[str, Any]

    def _apply(self, world: World, random: np.random.Generator) -> None:
        rows, scope = self._struck(world, "households", random), world.scope("persons")
        sums = {name: world.count(Expression(str(text)).values(scope))[rows] for name, text in self.sums.items()}
        world.assign("households", rows, {name: labels.whole_if_whole(values) for name, values in sums.items()})
