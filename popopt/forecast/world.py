"""The population while it evolves, and the few things that can happen to it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.forecast.residents import Residents, appended, owners_of, people_of
from popopt.model.expression import Expression, Scope

Values = Mapping[str, Any]  # by column: an expression, a number, or the chances of some labels


class World:
    """``home`` is each person's row in ``households``. Ids are never used twice."""

    def __init__(self, residents: Residents, adult: str, place: list[str], year: int) -> None:
        self.id, self.person_id, self.year = residents.id, residents.person_id, year
        self.adult, self.place = Expression(adult), place
        people = people_of(residents)
        self.person_columns = [*([] if self.person_id in people else [self.person_id]), *people.columns]
        order = np.argsort(labels.sorted_codes(residents.households[self.id])[0])
        self.households, home = (
            residents.households.take(order).reset_index(drop=True),
            np.argsort(order)[owners_of(residents)],
        )
        if self.person_id not in people:
            people = people.assign(**{self.person_id: np.argsort(np.argsort(home, kind="stable")) + 1})
        for table, name in ((self.households, self.id), (people, self.person_id)):
            if table[name].dtype.kind not in "iu" or not table[name].is_unique:
                raise InputError(
                    f"evolution needs whole, unique numbers in {name!r}. "
                    f"Number the rows in another column, and name that."
                )
        order = np.argsort(people[self.person_id].to_numpy())
        # A person's copy of the household's id and place would go stale. `residents` fills them in again.
        self.persons, self.home = (
            people.drop(columns=[self.id, *place], errors="ignore").take(order).reset_index(drop=True),
            home[order],
        )
        self._next = {
            name: int(table[name].max()) + 1 if len(table) else 1
            for table, name in ((self.households, self.id), (people, self.person_id))
        }
        self.flows: Counter[str] = Counter()
        self.events: list[tuple[int, str, np.ndarray | None, np.ndarray]] = []
        self.wages: list[pd.DataFrame] = []

    def residents(self) -> Residents:
        copied = {
            name: self.households[name].take(self.home).array
            for name in (self.id, *self.place)
            if name in self.person_columns
        }
        persons = self.persons.assign(**copied)
        columns = [*self.person_columns, *(name for name in persons if name not in self.person_columns)]
        return Residents(
            self.households,
            persons[columns].take(np.argsort(self.home, kind="stable")).reset_index(drop=True),
            id=self.id,
            person_id=self.person_id,
        )

    def table(self, of: str) -> pd.DataFrame:
        if of not in ("households", "persons"):
            raise InputError(f"`of` must be households or persons, not {of!r}.")
        return getattr(self, of)

    def is_adult(self) -> np.ndarray:
        return self.adult.mask(self.scope("persons"))

    def count(self, weights: np.ndarray | None = None) -> np.ndarray:
        """A sum over each household's members."""
        return np.bincount(self.home, weights, len(self.households))

    def scope(self, of: str, rows: np.ndarray | None = None) -> Scope:
        """A row also sees ``year``, ``members`` and ``adults``, and a person the household's columns."""
        table = self.table(of)

        def lookup(kind: str | None, name: str) -> pd.Series:
            if (kind or of) == of and labels.find_column(table, name) is not None:
                own = labels.column(table, name)
                return own if rows is None else own.take(rows)
            if labels.find_column(self.households, name) is not None:
                values = labels.column(self.households, name)
            elif name in ("members", "adults"):
                values = pd.Series(self.count(self.is_adult() if name == "adults" else None))
            elif name == "year":
                values = pd.Series(np.full(len(self.households), self.year))
            else:
                raise InputError(
                    f"the {of} have no column {name!r}. {labels.suggest(name, [*table, *self.households])}"
                )
            homes = self.home if of == "persons" else np.arange(len(table))
            return values.take(homes if rows is None else homes[rows])

        return Scope(len(table) if rows is None else len(rows), lookup)

    def chosen(self, of: str, where: str | None) -> np.ndarray:
        return (
            np.arange(len(self.table(of))) if where is None else np.flatnonzero(Expression(where).mask(self.scope(of)))
        )

    def evaluate(self, of: str, rows: np.ndarray, values: Values, random: np.random.Generator) -> dict[str, Any]:
        scope = self.scope(of, rows)

        def one(value: Any) -> Any:
            if isinstance(value, Mapping):
                chances = np.array(list(value.values()), float)
                if not (chances.sum() > 0 and chances.min() >= 0):
                    raise InputError(f"the chances of {labels.some(value)} must be zero or more, and not all zero.")
                return (
                    pd.Series(list(value)).take(random.choice(len(value), len(rows), p=chances / chances.sum())).array
                )
            return Expression(str(value)).column(scope)

        return {name: one(value) for name, value in values.items()}

    def assign(self, of: str, rows: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """Set columns in some rows, making those that are new. Returns the rows that changed."""
        table, changed = self.table(of), np.zeros(len(rows), bool)
        for name, new in values.items():
            name, new = labels.find_column(table, name) or name, pd.Series(new)
            if name in (self.id, self.person_id):
                raise InputError(f"{name!r} is an id, which no step may set.")
            position = np.arange(len(table))
            position[rows] = len(table) + np.arange(len(rows))
            old = (
                table[name]
                if name in table
                else (new.convert_dtypes() if len(rows) < len(table) else new).head(0).reindex(table.index)
            )
            changed |= ~old.take(rows).reset_index(drop=True).eq(new).fillna(False).to_numpy(bool)
            if len(rows) == len(table):
                old = new.take(position - len(table))
            elif len(rows):
                old = pd.concat([old, new], ignore_index=True).take(position)
            table = table.assign(**{name: old.array})
        setattr(self, of, table)
        return rows[changed]

    def log(self, event: str, of: str, rows: np.ndarray) -> None:
        ids = self.households[self.id].to_numpy()
        persons = self.persons[self.person_id].to_numpy()[rows] if of == "persons" else None
        self.events.append((self.year, event, persons, ids[self.home[rows] if of == "persons" else rows]))

    def _fresh(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        start, self._next[name] = self._next[name], self._next[name] + len(rows)
        return rows.assign(**{name: np.arange(start, start + len(rows))})

    def add_persons(self, rows: pd.DataFrame, homes: np.ndarray, flow: str, event: str) -> None:
        start = len(self.persons)
        self.persons, self.home = appended(self.persons, self._fresh(self.person_id, rows)), np.append(self.home, homes)
        self.flows[flow] += len(rows)
        self.log(event, "persons", np.arange(start, len(self.persons)))

    def remove_persons(self, rows: np.ndarray, flow: str, event: str) -> None:
        self.log(event, "persons", rows)
        self.flows[flow] += len(rows)
        kept = np.delete(np.arange(len(self.persons)), rows)
        self.persons, self.home = self.persons.take(kept).reset_index(drop=True), self.home[kept]

    def members(self, homes: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.bincount(homes, minlength=len(self.households))[self.home])

    def new_households(self, like: np.ndarray) -> np.ndarray:
        """Empty copies of some households. Returns their rows."""
        start = len(self.households)
        self.households = appended(self.households, self._fresh(self.id, self.households.take(like)))
        return np.arange(start, len(self.households))

    def arrive(self, like: np.ndarray, event: str) -> np.ndarray:
        """Copies of some households, with their persons. Returns their rows."""
        sizes, order = self.count(), np.argsort(self.home, kind="stable")
        copy = np.repeat(np.arange(len(like)), sizes[like])
        source = order[
            (np.cumsum(sizes) - sizes)[like][copy] + np.arange(len(copy)) - (np.cumsum(sizes[like]) - sizes[like])[copy]
        ]
        homes = self.new_households(like)
        self.add_persons(self.persons.take(source), homes[copy], "arrivals", event)
        return homes

    def settle(self, random: np.random.Generator) -> None:
        """Move children who have no adult to a household of their zone that has, and dissolve the empty ones."""
        adults, sizes = self.count(self.is_adult()), self.count()
        if len(bereft := np.flatnonzero((adults == 0) & (sizes > 0))):
            hosts = np.flatnonzero(adults)
            if not len(hosts):
                raise InputError("children are left with no adult in the whole region. Check `adult`, and the rates.")
            zone = pd.factorize(self.households[self.place[-1]])[0] if self.place else np.zeros(len(sizes), int)
            hosts = hosts[np.argsort(zone[hosts], kind="stable")]
            low, high = (np.searchsorted(zone[hosts], zone[bereft], side) for side in ("left", "right"))
            low, high = np.where(high > low, low, 0), np.where(high > low, high, len(hosts))
            moved, new_home = self.members(bereft), np.arange(len(sizes))
            new_home[bereft] = hosts[random.integers(low, high)]
            self.home = new_home[self.home]
            self.log("fostered", "persons", moved)
        if not (kept := adults > 0).all():
            self.log("dissolved", "households", np.flatnonzero(~kept))
            self.households, self.home = self.households[kept].reset_index(drop=True), (np.cumsum(kept) - 1)[self.home]
