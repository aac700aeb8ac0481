"""What household formation asks of the tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.register.conditional import Conditional, nearest_known
from popopt.register.names import (
    ADULT,
    CHILDREN,
    COUNT,
    INCOME,
    OF_CHILD,
    OF_PARTNER,
    OF_SIBLING,
    OTHER,
    OTHERS,
)
from popopt.register.tables import HouseholdTables, description_of

_CERTAIN = 1 - 1e-9


def given_in(tables: HouseholdTables, name: str) -> list[str]:
    """The conditions of a table: all columns but its outcomes."""
    outcomes = {"adult": [ADULT, OTHER], "children": [CHILDREN, OTHERS], "child": [OTHER, sibling_column(tables)]}
    prefix = {"spouse": OF_PARTNER, "child": OF_CHILD}.get(name)
    columns = [column for column in getattr(tables, name) if column not in (COUNT, *outcomes.get(name, []))]
    return [column for column in columns if prefix is None or not column.startswith(prefix)]


def sibling_column(tables: HouseholdTables) -> str:
    return OF_SIBLING + tables.attributes[0]


def needed_columns(tables: HouseholdTables, persons: pd.DataFrame) -> list[str]:
    """Those of the persons that the tables go by."""
    named, is_summed = [*tables.attributes, *tables.shared], description_of(tables).income is not None
    for name in ("adult", "spouse", "children", "child"):
        named += [column for column in given_in(tables, name) if column != INCOME or column in persons or not is_summed]
    for column in named:
        if column.removeprefix(OF_PARTNER) not in persons:
            raise InputError(
                f"the household tables name {column!r}, which the persons lack. {labels.suggest(column, persons)}"
            )
    status = [labels.column_name(persons, name, "the persons") for name in description_of(tables).status]
    return list(dict.fromkeys([*(column.removeprefix(OF_PARTNER) for column in named), *status]))


def members_of(tables: HouseholdTables, number: str) -> pd.DataFrame:
    """The rows of the child table that are of the children, or of the other adults."""
    table = tables.child[tables.child[COUNT] > 0]
    is_other = labels.numbers(table[OTHER], "the child table") == 1 if OTHER in table else np.zeros(len(table), bool)
    return table[is_other == (number == OTHERS)]


def _names_other_adults(tables: HouseholdTables) -> list[bool]:
    return [OTHER in tables.adult, OTHERS in tables.children, len(members_of(tables, OTHERS)) > 0]


def has_other_adults(tables: HouseholdTables) -> bool:
    return all(_names_other_adults(tables))


def warnings_of(tables: HouseholdTables, persons: pd.DataFrame) -> list[str]:
    warnings = []
    if any(_names_other_adults(tables)) and not has_other_adults(tables):
        warnings.append(
            f"no household gets other adults. That needs all of {OTHER} in the adult table, {OTHERS} in the children "
            f"table, and rows with an {OTHER} of 1 in the child table."
        )
    for name in given_in(tables, "adult"):
        own = pd.Series(persons[name].dropna().unique())
        is_unknown = labels.match(own, tables.adult[name].dropna().unique()) < 0
        if is_unknown.any() and (name == tables.attributes[0] or is_unknown.all()):
            warnings.append(
                f"the household tables lack the {name} {labels.some(own[is_unknown])}. Such persons go by the nearest "
                "number of the first attribute, or by the average. Check that both have the same classes."
            )
    return warnings


def adult_shares(tables: HouseholdTables, persons: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each person's chance to be an adult, and as an adult to be neither the first nor the partner."""
    given, age = given_in(tables, "adult"), tables.attributes[0]
    outcomes = [ADULT, OTHER] if has_other_adults(tables) else [ADULT]
    if age in given:
        persons = persons.assign(**{age: nearest_known(persons[age], tables.adult[age])})

    def shares(conditions: list[str], min_count: float) -> np.ndarray:
        table = Conditional(tables.adult, [name for name in conditions if name in given], min_count)
        values = [labels.numbers(table.table[name], "the adult table") for name in outcomes]
        return table.mean(persons, np.column_stack(values))

    fine = shares(given, tables.min_count)
    adult = fine[:, 0]
    # Where sparse data fall back, what is certain of a whole class still holds; and above that, of a whole age.
    of_class = shares([*tables.shared, *description_of(tables).status], tables.min_count)
    for coarse in (of_class[:, 0], shares([age], 0)[:, 0]):
        adult = np.where(np.abs(2 * coarse - 1) > _CERTAIN, np.round(coarse), adult)
    other = fine[:, 1] / np.maximum(fine[:, 0], 1e-9) if OTHER in outcomes else np.zeros(len(adult))
    return np.clip(adult, 0, 1), np.clip(other, 0, 1)


def numbers_table(tables: HouseholdTables, number: str) -> Conditional:
    """That of the children goes by the number of other adults too, who are placed first."""
    given = given_in(tables, "children")
    if number == CHILDREN and has_other_adults(tables):
        given.insert(after_ages(tables, given), OTHERS)
    return Conditional(tables.children, given, tables.min_count)


def after_ages(tables: HouseholdTables, given: list[str]) -> int:
    """Where a further condition belongs: after the shared columns and the first attribute of both adults."""
    leading = [*tables.shared, tables.attributes[0], OF_PARTNER + tables.attributes[0]]
    return max((given.index(name) + 1 for name in leading if name in given), default=0)


def chance_of_any(tables: HouseholdTables, number: str, homes: pd.DataFrame) -> np.ndarray:
    """How often adults of these ages have any children, or other adults, whatever else is known of them."""
    age = tables.attributes[0]
    if age not in tables.children:
        return np.ones(len(homes))
    table = Conditional(tables.children, [age], 0)
    has_any = (labels.numbers(table.table[number], "the children table") > 0)[:, None]
    first, partner = (
        table.mean(pd.DataFrame({age: nearest_known(homes[name], table.table[age])}), has_any)[:, 0]
        for name in (age, OF_PARTNER + age)
    )
    return np.where(homes[OF_PARTNER + age].isna(), first, (first + partner) / 2).round(12)
