"""The tables that say who lives with whom, and the households that are formed by them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import HOUSEHOLD_ID, WEIGHT
from popopt.errors import InputError
from popopt.model.expression import Expression, Scope
from popopt.register.conditional import COUNT, Conditional
from popopt.register.frames import PERSONS, summed

ROLE, ROLES = "role", ("first_adult", "partner", "child")
PARTNER, CHILD, ADULT, NUMBER = "partner_", "child_", "adult", "number_of_children"


@dataclass(frozen=True, eq=False)
class HouseholdTables:
    """Rich's conditional tables (2018, tables 9 to 11). Each has a ``count`` column: counts, or probabilities.

    Parameters
    ----------
    attributes
        The columns that describe a person, the most telling first (age, then gender, ...). Where a condition has
        less than ``min_count`` behind it, they are dropped from the right.
    couple
        A condition on persons: which adults live with a partner.
    shared
        Columns that all members of a household have alike, such as its class of number of children.
    adult
        Conditions, and ``adult`` (0 or 1).
    spouse
        The attributes, and each again with ``partner_`` in front.
    children
        Conditions on both adults (empty for no partner), and ``number_of_children``.
    child
        Conditions on both adults, and each attribute with ``child_`` in front.
    """

    attributes: Sequence[str]
    couple: str
    adult: pd.DataFrame
    spouse: pd.DataFrame
    children: pd.DataFrame
    child: pd.DataFrame
    shared: Sequence[str] = ()
    min_count: float = 0.0

    def __post_init__(self) -> None:
        Expression(self.couple)
        outcomes = {
            "adult": [ADULT], "spouse": [*self.attributes, *(PARTNER + name for name in self.attributes)],
            "children": [NUMBER], "child": [CHILD + name for name in self.attributes],
        }  # fmt: skip
        for name, needed in outcomes.items():
            table = getattr(self, name)
            for column in (*needed, COUNT):
                if column not in table:
                    raise InputError(f"the {name} table has no column {column!r}. {labels.suggest(column, table)}")
            counts = labels.numbers(table[COUNT], f"the {name} table")
            if not (((counts >= 0) & (counts < np.inf)).all() and counts.sum() > 0):
                raise InputError(f"the {name} table needs counts that are zero or more, and not all zero.")

    @classmethod
    def estimate(
        cls,
        persons: pd.DataFrame,
        household: str,
        attributes: Sequence[str],
        *,
        adult: str,
        couple: str,
        shared: Sequence[str] = (),
        min_count: float = 5.0,
    ) -> HouseholdTables:
        """Count the tables in a sample of persons, whose column ``household`` says who lives together.

        The first two of a household who meet the condition ``adult`` are its adults, and all others its children.
        """
        if twice := [name for name in shared if name in attributes]:
            raise InputError(f"{labels.some(twice)} is among both `attributes` and `shared`. Keep it in one of them.")
        home = pd.factorize(labels.column(persons, household))[0]
        grown = Expression(adult).mask(Scope.of(persons))
        rank = np.where(grown, pd.Series(grown).groupby(home).cumsum(), 0)
        status = [c.name for c in Expression(couple).columns if c.name not in (*attributes, *shared)]
        people = pd.DataFrame(
            {name: labels.column(persons, name).array for name in (*attributes, *shared, *sorted(status))}
        )
        is_adult = (rank == 1) | (rank == 2)
        adults = people[is_adult].assign(_home=home[is_adult], _rank=rank[is_adult])
        others = (
            adults[list(attributes)]
            .convert_dtypes()
            .add_prefix(PARTNER)
            .assign(_home=adults["_home"], _rank=3 - adults["_rank"])
        )
        # Each adult stands first once, so a couple's two rows count half each.
        pairs = adults.merge(others, how="left", on=["_home", "_rank"])
        pairs["_share"] = 1 / pairs.groupby("_home")["_rank"].transform("size")
        pairs[NUMBER] = np.bincount(home[~is_adult], minlength=home.max() + 1)[pairs["_home"]]
        young = pairs.merge(people.loc[~is_adult, list(attributes)].add_prefix(CHILD).assign(_home=home[~is_adult]))
        both = [*shared, *(prefix + name for name in attributes for prefix in ("", PARTNER))]

        def counted(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
            return summed(table, columns, table["_share"]).rename(columns={PERSONS: COUNT})

        return cls(
            attributes, couple,
            counted(people.assign(**{ADULT: is_adult.astype(int), "_share": 1.0}), [*people.columns, ADULT]),
            counted(pairs[pairs["_share"] < 1].assign(_share=1.0), [*attributes, *others.columns[:-2]]),
            counted(pairs, [*both, NUMBER]),
            counted(young, [*both, *(CHILD + name for name in attributes)]),
            shared, min_count,
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class Households:
    """``persons`` has ``household_id`` and a ``role``. ``unmatched`` lists those whom the tables had no place for."""

    persons: pd.DataFrame
    unmatched: pd.DataFrame
    _own: tuple[str, ...]  # the columns that are a household's

    @property
    def households(self) -> pd.DataFrame:
        """One row a household, with its ``size`` and its ``adults``; and, if persons have weights, their mean."""
        home, role = self.persons[HOUSEHOLD_ID].to_numpy() - 1, self.persons[ROLE]
        table = self.persons.loc[role == ROLES[0], [HOUSEHOLD_ID, *self._own]].reset_index(drop=True)
        size = np.bincount(home)
        table = table.assign(size=size, adults=np.bincount(home, role != ROLES[2]).astype(int))
        return (
            table.assign(**{WEIGHT: np.bincount(home, self.persons[WEIGHT]) / size})
            if WEIGHT in self.persons
            else table
        )


def with_roles(persons: pd.DataFrame, home: np.ndarray, role: np.ndarray) -> pd.DataFrame:
    """The persons by household and role. ``home`` counts from 0, and a person with -1 is left out."""
    order = np.argsort(home * 3 + role, kind="stable")[np.count_nonzero(home < 0) :]
    result = persons.take(order).reset_index(drop=True)
    result.insert(0, HOUSEHOLD_ID, home[order] + 1)
    result.insert(1, ROLE, pd.Categorical.from_codes(role[order], ROLES))
    return result


def zone_columns(zone: str | Sequence[str], persons: pd.DataFrame) -> list[str]:
    for name in {HOUSEHOLD_ID, ROLE} & set(persons):
        raise InputError(f"the persons already have a column {name!r}, which household formation fills. Rename it.")
    return [labels.column_name(persons, name, "the persons") for name in ([zone] if isinstance(zone, str) else zone)]


def conditional(tables: HouseholdTables, name: str, persons: pd.DataFrame) -> Conditional:
    table, outcome = (
        getattr(tables, name),
        {"adult": ADULT, "spouse": PARTNER, "children": NUMBER, "child": CHILD}[name],
    )
    given = [c for c in table if c != COUNT and not (c.startswith(outcome) if outcome.endswith("_") else c == outcome)]
    for column in (*tables.attributes, *tables.shared, *given):
        if column.removeprefix(PARTNER) not in persons:
            raise InputError(
                f"the household tables name {column!r}, which the persons lack. {labels.suggest(column, persons)}"
            )
    return Conditional(table, given, tables.min_count)


def adult_share(tables: HouseholdTables, persons: pd.DataFrame) -> np.ndarray:
    table = conditional(tables, "adult", persons)
    return table.mean(persons, labels.numbers(table.table[ADULT], "the adult table")[:, None])[:, 0]


def lives_in_couple(tables: HouseholdTables, persons: pd.DataFrame) -> np.ndarray:
    return Expression(tables.couple).mask(Scope.of(persons))


def both_adults(tables: HouseholdTables, first: pd.DataFrame, partners: pd.DataFrame) -> pd.DataFrame:
    """The conditions of households. ``partners`` has the index of those first adults who have one."""
    return first.join(partners[list(tables.attributes)].convert_dtypes().add_prefix(PARTNER))
