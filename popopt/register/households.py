"""The households that are formed of a register's persons."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import HOUSEHOLD_ID, WEIGHT
from popopt.errors import InputError
from popopt.model.residents import Residents
from popopt.register.names import AS_CHILD, AS_FIRST, ROLE, ROLES


@dataclass(frozen=True, eq=False)
class Households(Residents):
    """The `Residents` that household formation returns.

    ``persons`` has ``household_id`` and a ``role``: first_adult, partner, other_adult or child. ``households`` has each
    one's ``size`` and ``adults``, and the mean of its persons' weights if they have any. ``unmatched`` lists those whom
    the tables had no place for, and ``warnings`` say where else the tables had to give way.
    """

    households: pd.DataFrame = field(init=False)
    persons: pd.DataFrame = field()
    unmatched: pd.DataFrame = field()
    _own: tuple[str, ...] = field()  # the columns that are a household's
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        home, role = self.persons[HOUSEHOLD_ID].to_numpy(), self.persons[ROLE]
        table = self.persons.loc[role == ROLES[AS_FIRST], [HOUSEHOLD_ID, *self._own]].reset_index(drop=True)
        ids = table[HOUSEHOLD_ID].to_numpy()
        table["size"] = np.bincount(home)[ids]
        table["adults"] = np.bincount(home, role != ROLES[AS_CHILD])[ids].astype(int)
        if WEIGHT in self.persons:
            table[WEIGHT] = np.bincount(home, self.persons[WEIGHT])[ids] / table["size"]
        object.__setattr__(self, "households", table)


def with_roles(persons: pd.DataFrame, rows: np.ndarray, home: np.ndarray, role: np.ndarray) -> pd.DataFrame:
    """Some rows of the persons, by household and with the children last. ``home`` counts from 0."""
    order = np.argsort(home * 8 + role + 4 * (role == AS_CHILD), kind="stable")
    result = persons.take(rows[order]).reset_index(drop=True)
    result.insert(0, HOUSEHOLD_ID, home[order] + 1)
    result.insert(1, ROLE, pd.Categorical.from_codes(role[order], ROLES))
    return result


def zone_columns(zone: str | Sequence[str], persons: pd.DataFrame) -> list[str]:
    for name in {HOUSEHOLD_ID, ROLE} & set(persons):
        raise InputError(f"the persons already have a column {name!r}, which household formation fills. Rename it.")
    return [labels.column_name(persons, name, "the persons") for name in ([zone] if isinstance(zone, str) else zone)]
