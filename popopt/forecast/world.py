"""The population while it evolves, and the few things that can happen to its tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import LINKS
from popopt.errors import InputError
from popopt.forecast.exchange import appended, spelt_like
from popopt.forecast.kin import FATHER, MOTHER, NOBODY, PARTNER, RELATIONS, Kin, looked_up
from popopt.forecast.new_columns import warning_of_new_column
from popopt.forecast.places import Places
from popopt.model.expression import Expression, Scope
from popopt.model.residents import Residents, owners_of, people_of
from popopt.row_keys import joint_key, rows_of_kinds, turns

Values = Mapping[str, Any]  # by column: an expression, a number, or the chances of some labels
OTHER = "other_"
_BUILT_IN = ("year", "members", "adults", "has_partner", "lives_with_parent", "is_first_adult")


class World:
    """``home`` is each person's row in ``households``, and ``serial`` the place in ``kin``. No id is used twice."""

    def __init__(self, residents: Residents, adult: str, places: Places, year: int) -> None:
        self.id, self.person_id, self.year = residents.id, residents.person_id, year
        self.adult, self.places, self._start = Expression(adult), places, residents
        people = people_of(residents)
        self.person_columns = [*([] if self.person_id in people else [self.person_id]), *people.columns]
        order = np.argsort(labels.sorted_codes(residents.households[self.id])[0])
        self.households = residents.households.take(order).reset_index(drop=True)
        home = np.argsort(order)[owners_of(residents)]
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
        people = people.drop(columns=[self.id, *places.levels], errors="ignore")
        self.persons, self.home = people.take(order).reset_index(drop=True), home[order]
        self.start_with(Kin.unlinked(self.persons[self.person_id].to_numpy(np.int64)), np.arange(len(order)))
        self._next_household = int(self.households[self.id].to_numpy().max(initial=0)) + 1
        self.step = ""  # the name of the one at work
        self.flows: Counter[str] = Counter()
        self.events: list[tuple[int, str, np.ndarray | None, np.ndarray]] = []
        self.wages: list[pd.DataFrame] = []
        self.warnings: list[str] = []

    def start_with(self, kin: Kin, serial: np.ndarray) -> None:
        self.kin, self.serial = kin, serial

    def warn(self, message: str) -> None:
        message = f"step {self.step!r}: {message}" if self.step else message
        if message not in self.warnings:
            self.warnings.append(message)

    @property
    def weight(self) -> str | None:
        """The persons' column of weights, if they have one."""
        return self._start.weight if self._start.weight in self.persons else None

    def listed_persons(self) -> pd.DataFrame:
        """In their own order, with their households' ids and their links."""
        shown = [name for name in (self.id, *self.places.levels) if name in self.person_columns]
        copied = {name: self.households[name].take(self.home).array for name in shown}
        for name, relation in zip(LINKS, RELATIONS, strict=True):
            copied[name] = self.kin.ids_of(self.kin.of(relation, self.serial))
        persons = self.persons.assign(**copied)
        return persons[[*self.person_columns, *(name for name in persons if name not in self.person_columns)]]

    def residents(self) -> Residents:
        persons = self.listed_persons().take(np.argsort(self.home, kind="stable")).reset_index(drop=True)
        return replace(self._start, households=self.households, persons=persons, zones=self.places.zones)

    def table(self, of: str) -> pd.DataFrame:
        if of not in ("households", "persons"):
            raise InputError(f"`of` must be households or persons, not {of!r}.")
        return getattr(self, of)

    def is_adult(self) -> np.ndarray:
        return self.adult.mask(self.scope("persons"))

    def count(self, weights: np.ndarray | None = None) -> np.ndarray:
        """A sum over each household's members."""
        return np.bincount(self.home, weights, len(self.households))

    def members(self, homes: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.bincount(homes, minlength=len(self.households))[self.home])

    def rows_of(self, serials: np.ndarray) -> np.ndarray:
        """NOBODY for those who have died or left."""
        row = np.full(len(self.kin.ids) + 1, NOBODY)
        row[self.serial] = np.arange(len(self.serial))
        return row[serials]

    def relative(self, relation: str, rows: Any = slice(None)) -> np.ndarray:
        return self.rows_of(self.kin.of(relation, self.serial[rows]))

    def at_home(self, relation: str, rows: Any = slice(None)) -> np.ndarray:
        """As `relative`, but NOBODY for one who lives elsewhere."""
        found = self.relative(relation, rows)
        return np.where(looked_up(self.home, found) == self.home[rows], found, NOBODY)

    def parents_at_home(self, rows: Any = slice(None)) -> np.ndarray:
        """(2, rows) the mother and the father, as `at_home` gives them."""
        return np.array([self.at_home(MOTHER, rows), self.at_home(FATHER, rows)])

    def scope(self, of: str, rows: np.ndarray | None = None) -> Scope:
        """A person also sees the household's columns and those of relatives."""
        size = len(self.table(of))

        def lookup(kind: str | None, name: str) -> pd.Series:
            values = self._column(of, name, kind or of)
            if values is None:
                known = [*self.table(of), *self.households]
                raise InputError(f"the {of} have no column {name!r}. {labels.suggest(name, known)}")
            return values if rows is None else values.take(rows)

        return Scope(size if rows is None else len(rows), lookup)

    def _column(self, of: str, name: str, kind: str) -> pd.Series | None:
        """For all rows of one table. ``kind`` is the table that the name asks for."""
        if kind == of and labels.find_column(self.table(of), name) is not None:
            return labels.column(self.table(of), name)
        if labels.find_column(self.households, name) is not None:
            values = labels.column(self.households, name)
        elif name in ("members", "adults"):
            values = pd.Series(self.count(self.is_adult() if name == "adults" else None))
        elif name == "year":
            values = pd.Series(np.full(len(self.households), self.year))
        else:
            return self._of_family(name) if kind == of == "persons" else None
        return values.take(self.home) if of == "persons" else values

    def _of_family(self, name: str) -> pd.Series | None:
        if name == "has_partner":
            return pd.Series(self.kin.of(PARTNER, self.serial) >= 0)
        if name == "lives_with_parent":
            return pd.Series((self.parents_at_home() >= 0).any(axis=0))
        if name == "is_first_adult":
            is_adult = self.is_adult()
            return pd.Series(is_adult & (turns(np.where(is_adult, self.home, NOBODY)) == 0))
        relation, _, own = name.partition("_")
        if name in LINKS:
            return pd.Series(self.kin.ids_of(self.kin.of(relation, self.serial)))
        theirs = self._column("persons", own, "persons") if relation in RELATIONS else None
        return None if theirs is None else theirs.reset_index(drop=True).reindex(self.relative(relation))

    def chosen(self, of: str, where: str | None) -> np.ndarray:
        if where is None:
            return np.arange(len(self.table(of)))
        return np.flatnonzero(Expression(where).mask(self.scope(of)))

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
        if of == "persons":
            changed |= self.set_links(rows, values)
            values = {name: new for name, new in values.items() if name not in LINKS}
        columns = {self._settable(of, name): pd.Series(new) for name, new in values.items()}
        if of == "households":
            for name in set(self.places.levels) & set(columns):
                columns[name] = pd.Series(spelt_like(columns[name], table[name]))
            columns |= self.places.carried(columns, table, rows)
        for name, new in columns.items():
            position = np.arange(len(table))
            position[rows] = len(table) + np.arange(len(rows))
            if name in table:
                old = table[name]
            else:
                old = (new.convert_dtypes() if len(rows) < len(table) else new).head(0).reindex(table.index)
            changed |= ~old.take(rows).reset_index(drop=True).eq(new).fillna(False).to_numpy(bool)
            if len(rows) == len(table):
                old = new.take(position - len(table))
            elif len(rows):
                old = pd.concat([old, new], ignore_index=True).take(position)
            table = table.assign(**{name: old.array})
        setattr(self, of, table)
        return rows[changed]

    def set_links(self, rows: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """Those of the values that are links, as ids. Returns a mask of the rows whose links changed."""
        kin, own, is_changed = self.kin, self.serial[rows], np.zeros(len(rows), bool)
        for name, relation in zip(LINKS, RELATIONS, strict=True):
            if name not in values:
                continue
            ids = labels.numbers(pd.Series(values[name]), name)
            theirs = pd.Index(kin.ids).get_indexer(ids)
            is_bad = ((theirs < 0) & (ids > 0)) | (theirs == own)
            is_changed |= kin.of(relation, own) != theirs
            if relation == PARTNER:
                kin.part(own)
                kin.pair(own[theirs >= 0], theirs[theirs >= 0])
                is_bad |= (theirs >= 0) & ((self.rows_of(theirs) < 0) | (kin.of(PARTNER, theirs) != own))
            kin.links[relation][own] = theirs
            if is_bad.any():
                raise InputError(f"the {name} cannot be {labels.some(ids[is_bad])}: unknown, one's own, or taken.")
        return is_changed

    def _settable(self, of: str, name: str) -> str:
        found = labels.find_column(self.table(of), name)
        if (found or name) in (self.id, self.person_id):
            raise InputError(f"{name!r} is an id, which no step may set.")
        if found is not None:
            return found
        if of == "persons" and labels.find_column(set(self.places.levels) & set(self.person_columns), name):
            raise InputError(f"{name!r} is the place of a whole household. Set it in a step with `of: households`.")
        if name in _BUILT_IN:
            self.warn(f"it makes a column {name!r}, which hides the name that expressions have built in. Rename it.")
        others = self.households if of == "persons" else ()
        if warning := warning_of_new_column(name, of, self.table(of), others):
            self.warn(warning)
        return name

    def log(self, event: str, of: str, rows: np.ndarray) -> None:
        ids = self.households[self.id].to_numpy()
        persons = self.persons[self.person_id].to_numpy()[rows] if of == "persons" else None
        self.events.append((self.year, event, persons, ids[self.home[rows] if of == "persons" else rows]))

    def add_persons(self, table: pd.DataFrame, homes: np.ndarray, flow: str, event: str) -> np.ndarray:
        """With no links. Returns their rows."""
        rows, serials = len(self.persons) + np.arange(len(table)), self.kin.add(len(table))
        self.persons = appended(self.persons, table.assign(**{self.person_id: self.kin.ids[serials]}))
        self.home, self.serial = np.append(self.home, homes), np.append(self.serial, serials)
        self.flows[flow] += len(rows)
        self.log(event, "persons", rows)
        return rows

    def remove_persons(self, rows: np.ndarray, flow: str, event: str) -> None:
        self.log(event, "persons", rows)
        self.flows[flow] += len(rows)
        self.kin.part(self.serial[rows])
        kept = np.delete(np.arange(len(self.persons)), rows)
        self.persons = self.persons.take(kept).reset_index(drop=True)
        self.home, self.serial = self.home[kept], self.serial[kept]

    def new_households(self, like: np.ndarray) -> np.ndarray:
        """Empty copies of some households. Returns their rows."""
        start, ids = len(self.households), self._next_household + np.arange(len(like))
        self.households = appended(self.households, self.households.take(like).assign(**{self.id: ids}))
        self._next_household += len(like)
        return np.arange(start, len(self.households))

    def arrive(self, like: np.ndarray, event: str) -> np.ndarray:
        """Copies of some households, with their persons and the links among those. Returns their rows."""
        copy, source = rows_of_kinds(self.home, like)
        relatives = {relation: self.at_home(relation, source) for relation in RELATIONS}
        homes = self.new_households(like)
        rows = self.add_persons(self.persons.take(source), homes[copy], "arrivals", event)
        serials = self.serial[rows]
        for relation, theirs in relatives.items():
            own, wanted = np.split(joint_key([np.tile(copy, 2), np.append(source, theirs)], 2 * len(copy)), 2)
            self.kin.links[relation][serials] = looked_up(serials, pd.Index(own).get_indexer(wanted))
        return homes

    def dissolve_empty_households(self) -> None:
        if not (kept := self.count() > 0).all():
            self.log("dissolved", "households", np.flatnonzero(~kept))
            self.households, self.home = self.households[kept].reset_index(drop=True), (np.cumsum(kept) - 1)[self.home]


def pair_scope(scope: Scope, one: np.ndarray, other: np.ndarray) -> Scope:
    """Pairs of a scope's rows. A name with ``other_`` in front is of the second."""

    def lookup(kind: str | None, name: str) -> pd.Series:
        return scope.lookup(kind, name.removeprefix(OTHER)).take(other if name.startswith(OTHER) else one)

    return Scope(len(one), lookup)
