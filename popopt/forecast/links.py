"""The links that an evolution starts with: given, or inferred by a rule."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError, no_effect
from popopt.forecast.exchange import NEEDS_LINKS
from popopt.forecast.kin import FATHER, MOTHER, NOBODY, PARTNER, RELATIONS, Kin
from popopt.forecast.world import World, pair_scope
from popopt.memory import require_memory
from popopt.model.expression import Expression
from popopt.row_keys import joint_key, rows_of_kinds, turns

_HEADS, _PARTNERS, _CHILD = ("head", "first_adult"), ("partner", "spouse"), "child"
_KNOWN_ROLES = (*_HEADS, *_PARTNERS, _CHILD, "other_adult", "other", "roommate")
_FEMALE, _MALE = ("f", "female", "woman"), ("m", "male", "man")
_GENERATION, _USUAL_GAP, _WIDEST_GAP = 15, 30, 55  # years between a parent and a child
_SETTLED = 30  # two who are younger, and live with someone a generation older, are taken for siblings


@dataclass(frozen=True)
class Links:
    """How an evolution finds each person's mother, father and partner at its start.

    What is not given is inferred within each household. The conditions are on a person and, with ``other_`` in front
    of its columns, an adult of the same household. By default they go by a column ``role``, if that holds only head or
    first_adult, partner or spouse, child, other_adult, other and roommate: a child's parents are the head and the
    partner. Otherwise they go by ``age``. Then a household has at most one couple, no more than 15 years apart, not of
    the same sex, and not both under 30 beside someone 15 years older. Anyone else's parent is 15 to 55 years older.

    Parameters
    ----------
    mother, father, partner
        Columns of the persons that give these. By default ``mother_id`` and so on, if they are there.
    number
        The column whose values those hold, within the household. By default they hold persons' ids.
    couple
        Which two adults are partners. Of several pairs, the closest in age comes first.
    parent
        Which adult is the person's parent. Of several, the one who is nearest to 30 years older. That one's partner is
        the other parent.
    female
        A condition on persons, to tell mothers from fathers. By default from the words in ``sex`` or ``gender``. Where
        it does not tell them apart, the first parent found is the mother.
    """

    _: KW_ONLY
    mother: str | None = None
    father: str | None = None
    partner: str | None = None
    number: str | None = None
    couple: str | None = None
    parent: str | None = None
    female: str | None = None


def link(world: World, links: Links, has_own_ids: bool) -> None:
    """Give the world its kin. ``has_own_ids`` says that the ids are as old as the persons' other columns."""
    is_new = np.zeros(len(world.households), bool)
    if NEEDS_LINKS in world.households:
        is_new = labels.numbers(world.households[NEEDS_LINKS], NEEDS_LINKS) == 1
        world.households = world.households.drop(columns=NEEDS_LINKS)
    given = _read_given(world, links, has_own_ids)
    is_given = {"couple": PARTNER in given, "parent": bool(given - {PARTNER}), "female": bool(given - {PARTNER})}
    if not is_new.any() and (unused := [key for key in is_given if is_given[key] and getattr(links, key) is not None]):
        world.warn("`links`: " + no_effect(unused, "the persons have those links as columns"))
    if links.number is not None and not given:
        world.warn("`links`: " + no_effect(["number"], "no column of links is given"))
    if all(is_given.values()) and not is_new.any():
        return
    pairs = _Pairs(world, links)
    world.kin.pair(*(world.serial[own] for own in pairs.couples(is_new | (not is_given["couple"]))))
    pairs.link_parents(is_new | (not is_given["parent"]))


def _read_given(world: World, links: Links, has_own_ids: bool) -> set[str]:
    """Moves the columns of links from the persons to the kin. Returns their relations."""
    persons, number = world.persons, links.number
    columns = {relation: getattr(links, relation) for relation in RELATIONS if getattr(links, relation) is not None}
    columns = {relation: labels.column_name(persons, name, "the persons") for relation, name in columns.items()}
    usual = {relation: f"{relation}_id" for relation in RELATIONS if f"{relation}_id" in persons}
    is_evolved = has_own_ids and len(usual) == len(RELATIONS)
    if number is not None and is_evolved and columns and set(columns.values()).isdisjoint(usual.values()):
        world.warn(f"the links are those in {labels.some(usual.values())}, and not those by `number`, which are older.")
        columns, number = {}, None
    if number is None and not has_own_ids and (columns or usual):
        number = labels.find_column(persons, f"sample_{world.person_id}")
    try:
        if number is None and not has_own_ids and (columns or usual):
            raise InputError("the persons were numbered anew, so `links` needs the `number` that their links hold.")
        _set_given(world, usual | columns, number)
    except InputError as error:
        if columns or links.number is not None:
            raise
        world.warn(f"{labels.some(usual.values())} were not used, and links are inferred: {error}")
        kept = {name: labels.free_name(name, persons.columns) for name in usual.values()}
        world.persons, world.person_columns = (
            persons.rename(columns=kept),
            [kept.get(n, n) for n in world.person_columns],
        )
        return set()
    world.persons = persons.drop(columns=list(usual.values()))
    return {*usual, *columns}


def _set_given(world: World, columns: dict[str, str], number: str | None) -> None:
    ids = world.persons[world.person_id].to_numpy()
    relatives = {relation: _ids_in(world, name, number) for relation, name in columns.items()}
    absent = [own.dropna().to_numpy(np.int64) for own in relatives.values()]
    kin = Kin.unlinked(np.unique(np.concatenate([ids, *absent])))
    serial = np.searchsorted(kin.ids, ids)
    for relation, own in relatives.items():
        found = np.where(own.isna(), NOBODY, np.searchsorted(kin.ids, own.fillna(0).to_numpy(np.int64)))
        if (found == serial).any():
            raise InputError(f"persons {labels.some(ids[found == serial])} are their own {relation}. Correct that.")
        kin.links[relation][serial] = found
    partner = kin.of(PARTNER, serial)
    if (is_gone := (partner >= 0) & ~np.isin(partner, serial)).any():
        world.warn(f"the partners of persons {labels.some(ids[is_gone])} are not in the population, so they have none.")
        kin.part(serial[is_gone])
        partner[is_gone] = NOBODY
    # A link that only one of the two has is enough.
    is_one_way = (partner >= 0) & (kin.of(PARTNER, partner) < 0)
    kin.links[PARTNER][partner[is_one_way]] = serial[is_one_way]
    if (is_crossed := (partner >= 0) & (kin.of(PARTNER, partner) != serial)).any():
        raise InputError(f"the partners of persons {labels.some(ids[is_crossed])} have other partners. Correct that.")
    world.start_with(kin, serial)


def _ids_in(world: World, name: str, number: str | None) -> pd.Series:
    """The ids that a column of links means. Empty is nobody, and so is a number up to 0 that nobody has."""
    values, ids = world.persons[name], world.persons[world.person_id]
    if number is None:
        numbers = pd.Series(labels.numbers(values, f"the column {name!r}"))
        if (numbers.dropna() % 1 != 0).any():
            raise InputError(f"the column {name!r} holds fractions, and no ids. Correct it.")
        own = values if values.dtype.kind in "iu" else numbers
        return own.astype("Int64").where((numbers > 0) | numbers.isin(ids))
    own, distinct = pd.factorize(labels.column(world.persons, number, "the persons"))
    asked = labels.match(values, distinct)
    keys, wanted = np.split(joint_key([np.tile(world.home, 2), np.append(own, asked)], 2 * len(own)), 2)
    if not pd.Index(keys).is_unique:
        raise InputError(f"two members of one household have the same {number}. Correct it, or name another `number`.")
    row = np.where(asked < 0, NOBODY, pd.Index(keys).get_indexer(wanted))
    if (is_lost := (row < 0) & values.notna() & ~(pd.to_numeric(values, errors="coerce") <= 0).fillna(False)).any():
        raise InputError(f"the {name} of persons {labels.some(ids[is_lost])} is no {number} in their household.")
    return pd.Series(ids.to_numpy()[row], dtype="Int64").where(row >= 0)


class _Pairs:
    """Each person (``one``) with each other adult of the household (``other``), as rows."""

    def __init__(self, world: World, links: Links) -> None:
        self.world, self.links, self.is_adult = world, links, world.is_adult()
        adults = np.flatnonzero(self.is_adult)
        pairs = world.count(self.is_adult)[world.home].sum()
        require_memory(80 * pairs, "inferring links in households this large", "Give the links.")
        one, position = rows_of_kinds(world.home[adults], world.home)
        other = adults[position]
        self.one, self.other = one[one != other], other[one != other]
        age = labels.find_column(world.persons, "age")
        is_known = age is not None and world.persons[age].dtype.kind in "iuf"
        self.age = labels.numbers(world.persons[age], "") if is_known else np.full(len(world.persons), np.nan)
        self.gap = self.age[self.other] - self.age[self.one]
        self.role = self._words("role", _KNOWN_ROLES)
        if (self.role >= 0).any() and labels.column(world.persons, "role")[self.role < 0].notna().any():
            self.role[:] = NOBODY
        self.sex = self._sex()
        if len(self.one) and not (is_known or (self.role >= 0).any() or links.couple or links.parent):
            world.warn("the persons have no `age` or `role` to infer links from, so none start with any. Give `links`.")

    def _words(self, name: str, words: tuple[str, ...]) -> np.ndarray:
        """Which of them each person's column holds, or NOBODY."""
        column = labels.find_column(self.world.persons, name)
        return np.full(len(self.age), NOBODY) if column is None else labels.match(self.world.persons[column], words)

    def _sex(self) -> np.ndarray:
        """1 for female, -1 for male, 0 for unknown."""
        if self.links.female is not None:
            return np.where(Expression(self.links.female).mask(self.world.scope("persons")), 1, -1)
        word = np.maximum(*(self._words(name, _FEMALE + _MALE) for name in ("sex", "gender")))
        return np.select([word < 0, word < len(_FEMALE)], [0, 1], -1)

    def _has_role(self, *roles: str) -> np.ndarray:
        return np.isin(self.role, [_KNOWN_ROLES.index(role) for role in roles])

    def _meet(self, condition: str) -> np.ndarray:
        try:
            return Expression(condition).mask(pair_scope(self.world.scope("persons"), self.one, self.other))
        except InputError as error:
            raise InputError(f"`links`: {error}") from None

    def couples(self, in_homes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        one, other, home = self.one, self.other, self.world.home
        if self.links.couple is not None:
            may = self._meet(self.links.couple)
        elif (self.role >= 0).any():
            may = self._has_role(*_HEADS)[one] & self._has_role(*_PARTNERS)[other]
        else:
            oldest, elder = pd.Series(self.age).groupby(home).transform("max").to_numpy(), self.age[other]
            are_siblings = (elder < _SETTLED) & (oldest[one] - elder >= _GENERATION)
            may = (self.gap >= 0) & (self.gap <= _GENERATION) & (self.sex[one] * self.sex[other] < 1) & ~are_siblings
        kin, serial = self.world.kin, self.world.serial
        pairs = np.flatnonzero(may & self.is_adult[one] & in_homes[home[one]])
        pairs = pairs[~kin.are_close(serial[one[pairs]], serial[other[pairs]])]
        pairs = pairs[np.argsort(np.abs(self.gap[pairs]), kind="stable")]
        is_taken, found = np.zeros(len(home), bool), [pairs[:0]]
        while len(pairs) and (self.links.couple is not None or len(found) == 1):
            found.append(best := pairs[turns(home[one[pairs]]) == 0])
            is_taken[one[best]] = is_taken[other[best]] = True
            pairs = pairs[~is_taken[one[pairs]] & ~is_taken[other[pairs]]]
        return one[np.concatenate(found)], other[np.concatenate(found)]

    def link_parents(self, in_homes: np.ndarray) -> None:
        one, other, world = self.one, self.other, self.world
        partner = world.relative(PARTNER)
        if self.links.parent is not None:
            may = self._meet(self.links.parent)
        elif (self.role >= 0).any():
            may = self._has_role(_CHILD)[one] & self._has_role(*_HEADS, *_PARTNERS)[other]
        else:
            may = (self.gap >= _GENERATION) & (self.gap <= _WIDEST_GAP) & (partner[one] < 0)
        pairs = np.flatnonzero(may & (partner[one] != other) & in_homes[world.home[one]])
        pairs = pairs[np.argsort(np.abs(self.gap[pairs] - _USUAL_GAP), kind="stable")]
        pairs = pairs[turns(one[pairs]) == 0]
        child, first, second = one[pairs], other[pairs], partner[other[pairs]]
        is_father = self.sex[first] < np.where(second >= 0, self.sex[second], 0)
        serial = np.append(world.serial, NOBODY)
        world.kin.links[MOTHER][serial[child]] = serial[np.where(is_father, second, first)]
        world.kin.links[FATHER][serial[child]] = serial[np.where(is_father, first, second)]
