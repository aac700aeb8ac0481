"""A population as plain tables, popopt's or another tool's."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import HOUSEHOLD_ID, PERSON_ID
from popopt.compile.compiler import compiled_of
from popopt.errors import InputError
from popopt.synthesis.population import Population
from popopt.synthesis.problem import Problem


@dataclass(frozen=True, eq=False)
class Residents:
    """Households with a column of their zone, and their persons. Both tables have the column ``id``."""

    households: pd.DataFrame
    persons: pd.DataFrame | None = None
    _: KW_ONLY
    id: str = HOUSEHOLD_ID
    person_id: str = PERSON_ID  # need not be there

    def __post_init__(self) -> None:
        object.__setattr__(self, "id", labels.column_name(self.households, self.id, "the households"))
        ids = self.households[self.id]
        if (bad := ids.isna() | ids.duplicated()).any():
            raise InputError(
                f"the households have empty or repeated ids in {self.id!r}: {labels.some(ids[bad].unique())}."
            )
        if self.persons is not None and (strays := owners_of(self) < 0).any():
            raise InputError(
                f"{strays.sum():,} persons are in no household: {labels.some(self.persons[self.id][strays].unique())}."
            )

    @staticmethod
    def of(population: Population | Residents) -> Residents:
        return population if isinstance(population, Residents) else Residents(population.households, population.persons)


def owners_of(residents: Residents) -> np.ndarray:
    """Each person's row in the households, or -1."""
    return labels.match(
        labels.column(people_of(residents), residents.id, "the persons"), residents.households[residents.id]
    )


def people_of(residents: Residents) -> pd.DataFrame:
    if residents.persons is None:
        raise InputError("this needs the population's persons. Add their table.")
    return residents.persons


def zones_of(residents: Residents, problem: Problem) -> np.ndarray:
    """Each household's row in the problem's zones, or -1."""
    smallest = compiled_of(problem).levels[-1]
    if smallest.name is None:
        return np.zeros(len(residents.households), int)
    return labels.match(labels.column(residents.households, smallest.name, "the households"), smallest.areas)


def exchanged(residents: Residents, leaving: np.ndarray, arriving: Residents) -> Residents:
    """Without some households, and with others under new ids and in this population's columns."""
    homes = arriving.households.assign(
        **{residents.id: fresh_ids(residents.households[residents.id], len(arriving.households))}
    )
    households, persons = appended(residents.households[~leaving], homes), residents.persons
    if persons is not None:
        people = people_of(arriving).assign(**{residents.id: homes[residents.id].to_numpy()[owners_of(arriving)]})
        # Some tools number persons within their household, and such numbers stay as they are.
        if residents.person_id in persons and persons[residents.person_id].is_unique:
            people[residents.person_id] = fresh_ids(persons[residents.person_id], len(people))
        persons = appended(persons[~leaving[owners_of(residents)]], people)
    return replace(residents, households=households, persons=persons)


def fresh_ids(used: pd.Series, count: int) -> Any:
    """Whole numbers above all that are in use, as text if the ids are."""
    numeric = (
        used if used.dtype.kind in "iuf" else used.astype(labels.TEXT).str.extract(r"^(\d+)$")[0].dropna().map(int)
    )
    start = int(numeric.max()) + 1 if len(numeric) else 1
    return (
        np.arange(start, start + count)
        if used.dtype.kind in "iuf"
        else pd.array([str(start + n) for n in range(count)], labels.TEXT)
    )


def appended(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The table with more rows. Its columns keep their meaning: whole numbers stay whole where the rows lack them."""
    columns = {}
    for name in table:
        own, found = table[name].reset_index(drop=True), labels.find_column(rows, name)
        if found is None and len(rows):
            own = own.convert_dtypes() if own.dtype.kind in "iub" else own
            columns[name] = own.reindex(range(len(table) + len(rows)))
        else:
            columns[name] = pd.concat([own, rows[found]], ignore_index=True) if len(rows) else own
    return pd.DataFrame(columns)
