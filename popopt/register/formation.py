"""The steps by which whole persons become households."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import PERSON_ID, WEIGHT
from popopt.errors import InputError
from popopt.memory import require_memory
from popopt.model.residents import fresh_ids
from popopt.register.affinity import affinity
from popopt.register.households import Households, with_roles, zone_columns
from popopt.register.member_chances import HAS_SIBLINGS, member_chances
from popopt.register.names import (
    AS_CHILD,
    AS_FIRST,
    AS_OTHER,
    AS_PARTNER,
    CHILDREN,
    NO_ADULT,
    OF_CHILD,
    OF_PARTNER,
    OTHERS,
)
from popopt.register.numbers import Numbers
from popopt.register.placement import fill
from popopt.register.questions import adult_shares, has_other_adults, members_of, needed_columns, warnings_of
from popopt.register.tables import HouseholdTables, description_of
from popopt.rounding.area import systematic
from popopt.row_keys import codes, copies, kinds, runs, turns
from popopt.table.pairing import pair

_REASONS = (
    "no partner is left; lives as a single adult",
    "the tables never put such a child in such a household; lives there all the same",
    NO_ADULT,
    "no household drew this person; is in no household",
    "the tables never put such an adult in such a household; lives there all the same",
)
_NO_PARTNER, _UNLIKE_CHILD, _NO_ADULT, _NOT_DRAWN, _UNLIKE_ADULT = range(5)
_WORDS = {CHILDREN: "children", OTHERS: "other adults"}


class Formation:
    """A *case* is all that the tables can see of a person, a *type* the attributes, and a *group* a zone and class.

    With ``uses_everyone`` the households' numbers give way to the persons, and otherwise the persons to the numbers.
    """

    def __init__(
        self, persons: pd.DataFrame, tables: HouseholdTables, zone: str | Sequence[str], seed: int, uses_everyone: bool
    ) -> None:
        if WEIGHT in persons and (persons[WEIGHT] != 1).any():
            raise InputError("this needs whole persons. Enumerate them with whole=True, or use sample_households.")
        self.persons, self.tables, self.uses_everyone = persons.reset_index(drop=True), tables, uses_everyone
        self.random = np.random.default_rng(labels.stream(seed, "households"))
        self.levels, columns = zone_columns(zone, persons), needed_columns(tables, persons)
        self.case, example = codes(persons, columns)
        self.cases = persons[columns].take(example).reset_index(drop=True)
        self.type_of_case, example = codes(self.cases, tables.attributes)
        self.types = self.cases.take(example)
        require_memory(
            40 * len(example) ** 2, f"matching {len(example):,} types of person", "Use fewer attributes or classes."
        )
        place, example = codes(persons, self.levels)
        self.zones = persons[self.levels].take(example).reset_index(drop=True)
        self.group, example = kinds([place, codes(self.cases, tables.shared)[0][self.case]], len(persons))
        self.zone_of_group = place[example]
        self.first = self.partner = np.zeros(0, int)  # of each household; -1 for no partner
        self.fault = np.full(len(persons), -1, np.int8)
        self.warnings = warnings_of(tables, self.cases)

    def households(self) -> Households:
        heads, others, children = self._roles()
        self._pair(heads)
        members, counts = [], None
        if has_other_adults(self.tables):
            person, home = self._place(self._without_surplus(others), OTHERS, None)
            members.append((person, home, AS_OTHER))
            counts = np.bincount(home, minlength=len(self.first))
        members.append((*self._place(children, CHILDREN, counts), AS_CHILD))
        couples = np.flatnonzero(self.partner >= 0)
        members += [(self.first, np.arange(len(self.first)), AS_FIRST), (self.partner[couples], couples, AS_PARTNER)]
        rows, home = (np.concatenate([part[column] for part in members]) for column in (0, 1))
        role = np.repeat([own for *_, own in members], [len(part[0]) for part in members]).astype(np.int8)
        persons = self._with_new_ids(with_roles(self.persons, rows, home, role))
        faulty = np.flatnonzero(self.fault >= 0)
        unmatched = self.persons.take(faulty).assign(reason=np.array(_REASONS)[self.fault[faulty]])
        own = (*self.levels, *self.tables.shared)
        return Households(persons, unmatched.reset_index(drop=True), own, tuple(self.warnings), zones=self.zones)

    def _roles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The first adults and partners, the other adults, and the children. Each are in the order of their groups."""
        adult, other = adult_shares(self.tables, self.cases)
        shuffled = self.random.permutation(len(self.case))
        rows = shuffled[np.argsort((self.group * len(self.cases) + self.case)[shuffled], kind="stable")]
        is_adult = systematic(adult[self.case[rows]], self.random.random()) > 0
        adults = rows[is_adult]
        is_other = systematic(other[self.case[adults]], self.random.random()) > 0
        return adults[~is_other], adults[is_other], rows[~is_adult]

    def _by_group(self, rows: np.ndarray) -> list[np.ndarray]:
        """The positions in ``rows`` of each group's persons."""
        return runs(self.group[rows], len(self.zone_of_group))

    def _pair(self, heads: np.ndarray) -> None:
        close = affinity(self.tables.spouse, self.types, self.types, OF_PARTNER, self.tables.attributes)
        close = np.sqrt(close * close.T) * (not self.tables.spouse.empty)
        seeking = heads[description_of(self.tables).lives_in_couple(self.cases)[self.case[heads]]]
        found = [np.zeros((0, 2), int)]
        for own in filter(len, self._by_group(seeking)):
            present, kind = np.unique(self.type_of_case[self.case[seeking[own]]], return_inverse=True)
            affinities = close[np.ix_(present, present)]
            pairs = pair(affinities, kind, self.random)
            found.append(seeking[own[pairs[affinities[kind[pairs[:, 0]], kind[pairs[:, 1]]] > 0]]])
        first, partner = np.concatenate(found).T
        self.fault[seeking] = _NO_PARTNER
        self.fault[first] = self.fault[partner] = -1
        is_paired = np.zeros(len(self.case), bool)
        is_paired[first] = is_paired[partner] = True
        self._add_households(first, partner)
        self._add_households(heads[~is_paired[heads]], -1)

    def _add_households(self, first: np.ndarray, partner: np.ndarray | int) -> None:
        """Households are kept in the order of their groups, and at random within each."""
        first, partner = np.append(self.first, first), np.append(self.partner, np.broadcast_to(partner, len(first)))
        shuffled = self.random.permutation(len(first))
        order = shuffled[np.argsort(self.group[first[shuffled]], kind="stable")]
        self.first, self.partner = first[order], partner[order]

    def _without_surplus(self, others: np.ndarray) -> np.ndarray:
        """Other adults for whom their group has too few households found their own."""
        most = int(self.tables.children[OTHERS].max())
        homes, there = (
            np.bincount(self.group[rows], minlength=len(self.zone_of_group)) for rows in (self.first, others)
        )
        surplus = np.ceil((there - most * homes) / (most + 1))
        others = self.random.permutation(others)
        is_first = turns(self.group[others]) < surplus[self.group[others]]
        self._add_households(others[is_first], -1)
        return others[~is_first]

    def _conditions(self, homes: np.ndarray, more: dict[str, np.ndarray]) -> tuple[np.ndarray, pd.DataFrame]:
        """The kind of some households, and the conditions of each kind. ``more`` are by household."""
        first, partner = self.case[self.first[homes]], np.append(self.case, -1)[self.partner[homes]]
        kind, example = kinds([first, partner, *(own[homes].astype(int) for own in more.values())], len(homes))
        couples = np.flatnonzero(partner[example] >= 0)
        table = description_of(self.tables).households(
            self.cases.take(first[example]).reset_index(drop=True),
            self.cases.take(partner[example[couples]]).set_axis(couples),
        )
        return kind, table.assign(**{name: own[homes[example]] for name, own in more.items()})

    def _place(self, rows: np.ndarray, number: str, others: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The persons who get a place, and the household of each. ``others`` is how many other adults each has."""
        kind, conditions = self._conditions(np.arange(len(self.first)), {} if others is None else {OTHERS: others})
        numbers = Numbers.of(self.tables, number, conditions)
        group = self._groups_with_room(rows, numbers, kind)
        self.fault[rows] = np.where(group < 0, _NO_ADULT, _NOT_DRAWN)
        rows, group = rows[group >= 0], group[group >= 0]
        pools = [rows[own] for own in runs(group, len(self.zone_of_group))]
        counts = np.zeros(len(self.first), int)
        for homes, pool in zip(self._by_group(self.first), pools, strict=True):
            if self.uses_everyone:
                counts[homes] = numbers.adding_up(kind[homes], len(pool), self.random)
            elif len(pool):
                counts[homes] = numbers.drawn(kind[homes], self.random)
        if unusual := int(numbers.is_unheard_of(kind, counts).sum()):
            self.warnings.append(
                f"in {labels.counted(unusual, 'household')}, the number of {_WORDS[number]} is one that the tables "
                "never give to such adults, as the zone has more or fewer of them in that class."
            )
        person, home = self._filled(pools, counts, number)
        self.fault[person] = -1
        self.fault[person[self._is_unlike(person, home, number)]] = (
            _UNLIKE_CHILD if number == CHILDREN else _UNLIKE_ADULT
        )
        return person, home

    def _groups_with_room(self, rows: np.ndarray, numbers: Numbers, kind: np.ndarray) -> np.ndarray:
        """Each person's own, unless it is full and another of the zone is not. -1 in a zone with no household."""
        group, of_home, groups = self.group[rows], self.group[self.first], len(self.zone_of_group)
        homes = np.bincount(of_home, minlength=groups)
        room = numbers.room * np.bincount(of_home, numbers.at_their_age[kind] > 0, groups)
        room -= np.bincount(group, minlength=groups)
        expected = np.bincount(of_home, numbers.at_least[kind, 0], groups) + 1e-6 * homes
        for own, members in enumerate(self._by_group(rows)):
            if not len(members) or room[own] >= 0:
                continue
            nearby = np.flatnonzero((self.zone_of_group == self.zone_of_group[own]) & (homes > 0))
            hosts = nearby[room[nearby] > 0] if self.uses_everyone else nearby[:0]
            if not len(hosts) and not homes[own] and self.uses_everyone:
                hosts = nearby
            if len(hosts):
                moving = self.random.permutation(members)[: int(-room[own])]
                group[moving] = self.random.choice(hosts, len(moving), p=expected[hosts] / expected[hosts].sum())
            elif not len(nearby):
                group[members] = -1
        return group

    def _filled(self, pools: list[np.ndarray], counts: np.ndarray, number: str) -> tuple[np.ndarray, np.ndarray]:
        homes = np.flatnonzero(counts)
        kind, conditions = self._conditions(homes, {HAS_SIBLINGS: counts > 1})
        chances = member_chances(self.tables, number, conditions, self.cases)
        position, turn = copies(counts[homes])
        person = np.zeros(len(position), int)
        for places, pool in zip(self._by_group(self.first[homes[position]]), pools, strict=True):
            if len(places):
                pool = np.resize(self.random.permutation(pool), max(len(pool), len(places)))
                condition, columns = chances.condition_of_home[kind[position[places]]], chances.column_of_person
                person[places] = pool[fill(chances, condition, turn[places] > 0, columns[self.case[pool]], self.random)]
        return person, homes[position]

    def _is_unlike(self, person: np.ndarray, home: np.ndarray, number: str) -> np.ndarray:
        """In another class, or with adults to neither of whom the table ever gives such a member."""
        close = affinity(members_of(self.tables, number), self.types, self.types, OF_CHILD, self.tables.attributes)
        first, partner = self.first[home], np.where(self.partner[home] < 0, self.first[home], self.partner[home])
        own, *adults = (self.type_of_case[self.case[rows]] for rows in (person, first, partner))
        return (self.group[person] != self.group[first]) | ((close[adults[0], own] == 0) & (close[adults[1], own] == 0))

    def _with_new_ids(self, persons: pd.DataFrame) -> pd.DataFrame:
        """For those who were drawn more than once."""
        if self.uses_everyone or not (again := len(persons) - len(self.persons) + int(self._left_out.sum())):
            return persons
        self.warnings.append(f"{labels.counted(again, 'person')} had to be drawn again, as their pools ran out.")
        if PERSON_ID not in persons or not self.persons[PERSON_ID].is_unique:
            return persons
        ids = persons[PERSON_ID].to_numpy(copy=True)
        ids[persons[PERSON_ID].duplicated()] = fresh_ids(self.persons[PERSON_ID], again)
        return persons.assign(**{PERSON_ID: ids})

    @property
    def _left_out(self) -> np.ndarray:
        return np.isin(self.fault, (_NO_ADULT, _NOT_DRAWN))
