"""The table of households and persons that every pipeline takes and returns."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import HOUSEHOLD_ID, PERSON_ID, WEIGHT
from popopt.errors import InputError


@dataclass(frozen=True, eq=False)
class Residents:
    """Households with a column of their zone, and their persons: popopt's or another tool's.

    A `Population` and a register's `Households` are `Residents` too.

    Parameters
    ----------
    id
        The column that both tables have.
    person_id
        The persons' own ids, if they have that column. The links ``mother_id``, ``father_id`` and ``partner_id``, which
        an evolution writes and reads, hold these ids.
    weight
        The column, in either table or in neither, that says how many a row stands for. Persons without one have their
        household's, and households without one the mean of their members'. None counts each row once.
    zones
        A table of the zones, with a column for each level and the smallest last. The households have these columns.
    """

    households: pd.DataFrame
    persons: pd.DataFrame | None = None
    _: KW_ONLY
    id: str = HOUSEHOLD_ID
    person_id: str = PERSON_ID
    weight: str | None = WEIGHT
    zones: pd.DataFrame | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "id", labels.column_name(self.households, self.id, "the households"))
        ids = self.households[self.id]
        if (bad := ids.isna() | ids.duplicated()).any():
            raise InputError(
                f"the households have empty or repeated ids in {self.id!r}: {labels.some(ids[bad].unique())}."
            )
        if self.persons is not None and (strays := owners_of(self) < 0).any():
            unknown = labels.some(labels.column(self.persons, self.id)[strays].unique())
            raise InputError(f"{strays.sum():,} persons are in no household: {unknown}.")
        if self.weight not in (None, WEIGHT) and not is_weighted(self):
            known = [*self.households, *(() if self.persons is None else self.persons)]
            raise InputError(f"there is no column of weights {self.weight!r}. {labels.suggest(self.weight, known)}")

    @staticmethod
    def of(population: Any) -> Residents:
        """The plain tables of any population, or of a result that has ``households`` and ``persons``."""
        population = getattr(population, "residents", None) or population
        if not isinstance(population, Residents):
            if not isinstance(getattr(population, "households", None), pd.DataFrame):
                raise InputError(
                    f"a population of households is needed here, and this {type(population).__name__} is none. Round "
                    "a fit, form households, or put your own tables into popopt.Residents."
                )
            return Residents(population.households, population.persons)
        if type(population) is Residents:
            return population
        return Residents(
            population.households,
            population.persons,
            id=population.id,
            person_id=population.person_id,
            weight=population.weight,
            zones=population.zones,
        )


def owners_of(residents: Residents) -> np.ndarray:
    """Each person's row in the households, or -1."""
    return labels.match(
        labels.column(people_of(residents), residents.id, "the persons"), residents.households[residents.id]
    )


def people_of(residents: Residents) -> pd.DataFrame:
    if residents.persons is None:
        raise InputError("this needs the population's persons. Add their table.")
    return residents.persons


def is_weighted(residents: Residents) -> bool:
    tables = [table for table in (residents.households, residents.persons) if table is not None]
    return residents.weight is not None and any(residents.weight in table for table in tables)


def weights_in(residents: Residents, of: str) -> np.ndarray:
    """How many each row of the ``households`` or of the ``persons`` stands for."""
    table = residents.households if of == "households" else people_of(residents)
    if not is_weighted(residents):
        return np.ones(len(table))
    if residents.weight in table:
        weights = labels.numbers(table[residents.weight], f"the column {residents.weight!r} of the {of}")
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError(
                f"the {of} have empty, negative or infinite weights in {residents.weight!r}. Correct them, or pass "
                "weight=None to Residents if that column is no weight."
            )
        return weights
    home = owners_of(residents)
    if of == "persons":
        return weights_in(residents, "households")[home]
    members = np.maximum(np.bincount(home, minlength=len(table)), 1)
    return np.bincount(home, weights_in(residents, "persons"), len(table)) / members


def rows_of(residents: Residents, of: str) -> pd.DataFrame:
    """The households, or the persons with their households' columns."""
    if of == "households":
        return residents.households.reset_index(drop=True)
    return beside(people_of(residents), residents.households.take(owners_of(residents)))


def beside(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Both tables' columns, with the first's where they clash."""
    parts = first, second[[name for name in second if name not in first]]
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def fresh_ids(used: pd.Series, count: int) -> Any:
    """Whole numbers above all that are in use, as text if the ids are."""
    is_numeric = used.dtype.kind in "iuf"
    numbers = used if is_numeric else used.astype(labels.TEXT).str.extract(r"^(\d+)$")[0].dropna().map(int)
    start = int(numbers.max()) + 1 if len(numbers) else 1
    if is_numeric:
        return np.arange(start, start + count)
    return pd.array([str(start + number) for number in range(count)], labels.TEXT)
