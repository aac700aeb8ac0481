"""A step that a user writes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.forecast import families
from popopt.forecast.orphans import bury
from popopt.forecast.steps import Step
from popopt.forecast.world import World


@dataclass(frozen=True, eq=False, kw_only=True)
class Custom(Step):
    """Each year, call ``function(year, picked)``, with a `Year` and the rows that ``where`` and ``rate`` pick.

    ``picked`` is a part of the year's ``persons``, or of its ``households``. A project's check calls it with no rows.
    """

    function: Callable[[Year, pd.DataFrame], object]
    of: Literal["persons", "households"] = "persons"

    def _apply(self, world: World, random: np.random.Generator) -> None:
        rows, year = self._struck(world, self.of, random), Year(world, random)
        if isinstance(self.function(year, getattr(year, self.of).take(rows)), pd.DataFrame | pd.Series):
            raise InputError(
                "its function returned a table, which has no effect. Make changes with the year's methods."
            )


class Year:
    """What the function of a `Custom` step sees and can do. Each method takes ids, and keeps links and accounts right.

    ``number`` is the year, and ``random`` the step's own numpy generator. A value is one for all, or one for each id.
    """

    number: int
    random: np.random.Generator

    def __init__(self, _world: World, _random: np.random.Generator) -> None:
        self._world, self.number, self.random = _world, _world.year, _random

    @property
    def households(self) -> pd.DataFrame:
        """A copy of them as they are now, by id."""
        return labels.own_copy(self._world.households).set_index(self._world.id)

    @property
    def persons(self) -> pd.DataFrame:
        """A copy of them as they are now, by id, with their links."""
        return labels.own_copy(self._world.listed_persons()).set_index(self._world.person_id)

    def set(self, ids: Any, values: Mapping[str, Any], of: Literal["persons", "households"] = "persons") -> None:
        """Set columns, by name."""
        world = self._world
        world.log(world.step, of, world.assign(of, self._rows(ids, of), self._columns(ids, values)))

    def move(self, ids: Any, households: Any = None) -> np.ndarray:
        """Move persons to these households, or each to a new one like the old. Returns the households' ids.

        Dependants who would have no parent at home follow, and partners who are left behind have none.
        """
        world, rows = self._world, self._rows(ids)
        if households is None:
            homes = world.new_households(world.home[rows])
        else:
            homes = self._rows(self._columns(ids, {"to": households})["to"], "households", may_repeat=True)
        world.log(world.step, "persons", families.move(world, rows, homes))
        return world.households[world.id].to_numpy()[homes]

    def pair(self, ids: Any, others: Any) -> None:
        """Make each the partner of the other at the same position. Nobody moves."""
        if np.size(ids) != np.size(others):
            raise InputError("pair needs as many ids on one side as on the other.")
        rows = self._rows([*np.ravel(ids), *np.ravel(others)])
        self._world.kin.pair(*np.split(self._world.serial[rows], 2))
        self._world.log(self._world.step, "persons", rows)

    def bear(self, ids: Any, values: Mapping[str, Any]) -> np.ndarray:
        """Each has a child with these columns; an id that is given twice has twins. Returns the children's ids."""
        world = self._world
        rows = families.bear(world, self._rows(ids, may_repeat=True), self._columns(ids, values), world.step)
        return world.persons[world.person_id].to_numpy()[rows]

    def remove(self, ids: Any, effect: Literal["death", "departure"]) -> None:
        """Persons leave the population, as by a `Transition` with that effect."""
        world, rows = self._world, self._rows(ids)
        if effect == "death":
            bury(world, rows, world.step, self.random)
        elif effect == "departure":
            world.remove_persons(families.with_dependants(world, rows), "departures", world.step)
        else:
            raise InputError(f"persons are removed by death or departure, and not by {effect!r}.")

    def _rows(self, ids: Any, of: str = "persons", may_repeat: bool = False) -> np.ndarray:
        world, asked = self._world, pd.Index(np.ravel(ids))
        rows = pd.Index(world.table(of)[world.person_id if of == "persons" else world.id]).get_indexer(asked)
        if (is_bad := (rows < 0) | (asked.duplicated() & (not may_repeat))).any():
            raise InputError(f"the ids {labels.some(asked[is_bad])} are given twice, or are of none of the {of}.")
        return rows

    @staticmethod
    def _columns(ids: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        """A series that has just these ids goes by them, and any other by position."""
        index, columns = pd.Index(np.ravel(ids)), {}
        for name, value in values.items():
            if np.ndim(value) and len(value) != len(index):
                raise InputError(f"there are {len(value):,} values of {name!r} for {len(index):,} ids.")
            if isinstance(value, pd.Series) and not (value.index.is_unique and index.isin(value.index).all()):
                value = value.array
            columns[name] = pd.Series(value, index).array
        return columns
