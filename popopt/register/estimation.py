"""Count the household tables in a sample of households."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.model.expression import Expression, Scope
from popopt.register.frames import PERSONS, counted, summed
from popopt.register.names import (
    ADULT,
    AS_CHILD,
    AS_FIRST,
    AS_OTHER,
    AS_PARTNER,
    CHILDREN,
    COUNT,
    INCOME,
    OF_CHILD,
    OF_PARTNER,
    OF_SIBLING,
    OTHER,
    OTHERS,
)
from popopt.row_keys import codes, turns

_USUAL = 0.95  # a gap in age is usual if no more than this share of plain couples are closer


@dataclass(frozen=True)
class Description:
    """How persons and households are described. The fields are those of `HouseholdTables`."""

    attributes: Sequence[str]
    couple: str
    shared: Sequence[str]
    income: str | None
    income_edges: Sequence[float]

    def __post_init__(self) -> None:
        Expression(self.couple)
        if not self.attributes:
            raise InputError("households need one or more `attributes`, such as the age.")
        if len(self.income_edges) and (self.income is None or (np.diff(self.income_edges) <= 0).any()):
            raise InputError("`income_edges` need an `income`, and must rise.")
        for column in () if self.income is None else Expression(self.income).columns:
            if labels.find_column(self.attributes, column.name) is None:
                raise InputError(f"`income` names {column.name!r}, which is not among the `attributes`. Add it there.")

    @property
    def status(self) -> list[str]:
        """The columns that only the condition ``couple`` needs."""
        return sorted({own.name for own in Expression(self.couple).columns} - {*self.attributes, *self.shared})

    @property
    def of_households(self) -> list[str]:
        """The conditions on both adults, the most telling first."""
        both = [prefix + name for name in self.attributes for prefix in ("", OF_PARTNER)]
        return [*self.shared, *both[:2], *([] if self.income is None or INCOME in self.shared else [INCOME]), *both[2:]]

    def lives_in_couple(self, persons: pd.DataFrame) -> np.ndarray:
        return Expression(self.couple).mask(Scope.of(persons))

    def households(self, first: pd.DataFrame, partners: pd.DataFrame) -> pd.DataFrame:
        """Their conditions. ``partners`` has the index of those first adults who have one."""
        table = first.join(partners[list(self.attributes)].convert_dtypes().add_prefix(OF_PARTNER))
        if self.income is None or INCOME in first:
            return table
        own, theirs = (
            pd.Series(np.nan_to_num(Expression(self.income).values(Scope.of(adults))), adults.index)
            for adults in (first, partners)
        )
        total = (own + theirs.reindex(own.index, fill_value=0)).to_numpy().round(9)
        classes = np.searchsorted(self.income_edges, total, "right") if len(self.income_edges) else total
        return table.assign(**{INCOME: labels.whole_if_whole(classes)})


def counted_tables(
    persons: pd.DataFrame, household: str, adult: str, description: Description
) -> dict[str, pd.DataFrame]:
    attributes, (age, *others) = list(description.attributes), description.attributes
    home = pd.factorize(labels.column(persons, household))[0]
    if (home < 0).any():
        raise InputError(f"{labels.source(persons, 'the sample')} has persons with no {household}. Fill it in.")
    # Age says the most of who is an adult. The class and the status come next, so that sparse data keep them.
    columns = [age, *description.shared, *description.status, *others]
    carried = [INCOME] if description.income is not None and INCOME in persons else []
    people = pd.DataFrame({name: labels.column(persons, name).array for name in [*columns, *carried]})
    role = _roles(people, home, Expression(adult).mask(Scope.of(persons)), description)
    if (role == AS_CHILD).all():
        raise InputError(f"nobody in {labels.source(persons, 'the sample')} meets `adult`, {adult}. Correct it.")
    with_others = [OTHER] if (role == AS_OTHER).any() else []
    people = people.assign(**{ADULT: (role != AS_CHILD).astype(int), OTHER: (role == AS_OTHER).astype(int)})

    # Each of a couple stands first once, and those two rows count half each.
    heads = np.flatnonzero(role <= AS_PARTNER)
    row_of = np.full((2, home.max() + 1), -1)
    row_of[role[heads], home[heads]] = heads
    partner = row_of[1 - role[heads], home[heads]]
    partners = people.take(partner[partner >= 0]).set_axis(heads[partner >= 0])
    homes = description.households(people.take(heads), partners)[description.of_households]
    homes = homes.assign(_home=home[heads], **{COUNT: np.where(partner >= 0, 0.5, 1)})
    for name, own_role in ((CHILDREN, AS_CHILD), (OTHERS, AS_OTHER)):
        homes[name] = np.bincount(home[role == own_role], minlength=home.max() + 1)[home[heads]]

    members = people[attributes].add_prefix(OF_CHILD).assign(_home=home, **{OTHER: people[OTHER]})[role >= AS_CHILD]
    members = homes.merge(_with_siblings(members, age), on="_home")
    members[COUNT] *= members["_share"]
    of_members = [*with_others, OF_SIBLING + age, *(OF_CHILD + name for name in attributes)]
    of_couples = [*attributes, *(OF_PARTNER + name for name in attributes)]
    return {
        "adult": counted(people.assign(**{COUNT: 1.0}), [*columns, ADULT, *with_others]),
        "spouse": counted(homes[partner >= 0].assign(**{COUNT: 1.0}), of_couples),
        "children": counted(homes, [*description.of_households, *([OTHERS] if with_others else []), CHILDREN]),
        "child": counted(members, [*description.of_households, *of_members]),
    }


def _roles(people: pd.DataFrame, home: np.ndarray, is_adult: np.ndarray, description: Description) -> np.ndarray:
    role = np.where(is_adult, AS_OTHER, AS_CHILD)
    in_couple = is_adult & description.lives_in_couple(people)
    age = _as_numbers(people[description.attributes[0]])
    oldest_first = np.lexsort((-codes(people, list(people))[0], -age, ~in_couple, home))
    adults = oldest_first[is_adult[oldest_first]]

    seeking = adults[in_couple[adults]]
    is_pair = home[seeking[:-1]] == home[seeking[1:]]
    older, younger = seeking[:-1][is_pair], seeking[1:][is_pair]
    gap = np.nan_to_num(age[older] - age[younger])
    is_plain = np.bincount(home[older])[home[older]] == 1
    usual = np.quantile(gap[is_plain], _USUAL) if is_plain.any() else 0
    likeliest_first = np.argsort(np.maximum(gap, usual), kind="stable")
    chosen = likeliest_first[turns(home[older[likeliest_first]]) == 0]
    role[older[chosen]], role[younger[chosen]] = AS_FIRST, AS_PARTNER

    singles = adults[~np.isin(home[adults], home[older])]
    role[singles[turns(home[singles]) == 0]] = AS_FIRST
    return role


def _as_numbers(ages: pd.Series) -> np.ndarray:
    """Classes by their rank: in their own order if they have one, and else by the first number in their names."""
    if ages.dtype.kind in "iuf":
        return labels.numbers(ages, "")
    if isinstance(ages.dtype, pd.CategoricalDtype) and ages.dtype.ordered:
        return ages.cat.codes.to_numpy(float)
    code, names = labels.sorted_codes(ages)

    def low_end(name: str) -> float:
        number = re.search(r"\d+", name)
        return 0 if number is None or re.match(r"under|below|less|up to|<", name.lower()) else float(number[0])

    ranks = np.argsort(np.argsort([low_end(labels.text(name)) for name in names], kind="stable"))
    return np.append(ranks, np.nan)[code]


def _with_siblings(members: pd.DataFrame, age: str) -> pd.DataFrame:
    """A member has a row for each age among its siblings, and the ``_share`` of those rows adds up to 1.

    The other adults of a household count as one another's siblings.
    """
    own, theirs, brood = OF_CHILD + age, OF_SIBLING + age, ["_home", OTHER]
    children = members[members[own].notna()]
    children = children[children.duplicated(brood, keep=False)]
    by_age = summed(children, [*brood, own], np.ones(len(children))).rename(columns={own: theirs})
    pairs = children.assign(_siblings=children.groupby(brood)[own].transform("size") - 1).merge(by_age)
    pairs["_share"] = (pairs[PERSONS] - (pairs[own] == pairs[theirs]).astype(int)) / pairs["_siblings"]
    pairs[theirs] = pairs[theirs].convert_dtypes()
    alone = members.drop(children.index).assign(_share=1.0)
    alone[theirs] = pairs[theirs].head(0).reindex(alone.index)
    return pd.concat([pairs.loc[pairs["_share"] > 0, alone.columns], alone], ignore_index=True)
