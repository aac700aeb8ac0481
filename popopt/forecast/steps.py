"""What all parts of an evolution have: a name, whom they apply to, and how often."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.forecast.world import World
from popopt.model.expression import Expression, Scope
from popopt.row_keys import joint_key

RATE, FROM = "rate", "_from"


@dataclass(frozen=True, eq=False)
class Step(ABC):
    """``where`` is a condition. ``rate`` is the yearly chance of those who meet it: a number, expression or table.

    A rate table has a column ``rate``, and columns to look it up by. One called ``age_from`` holds the lower ends of
    bands of ``age``, and so for any column or for ``year``.
    """

    name: str
    _: KW_ONLY
    where: str | None = None
    rate: float | str | pd.DataFrame = 1.0

    @abstractmethod
    def _apply(self, world: World, random: np.random.Generator) -> None: ...

    def _unused(self) -> list[str]:
        """Warnings of its settings that cannot apply."""
        return []

    def _is_for_all(self) -> bool:
        return self.where is None and isinstance(self.rate, float | int) and self.rate == 1

    def _struck(self, world: World, of: str, random: np.random.Generator) -> np.ndarray:
        """The rows to which it happens this year."""
        rows = world.chosen(of, self.where)
        scope = world.scope(of, rows)
        if isinstance(self.rate, pd.DataFrame):
            chance = _looked_up(self.rate, scope)
        elif isinstance(self.rate, float | int):
            chance = np.array([self.rate])  # checked even where it applies to nobody
        else:
            chance = Expression(str(self.rate)).values(scope)
        if not ((chance >= 0) & (chance <= 1)).all():
            raise InputError("a rate is empty, or not between 0 and 1. Correct it, or narrow `where`.")
        return rows[random.random(len(rows)) < chance]


def _looked_up(table: pd.DataFrame, scope: Scope) -> np.ndarray:
    name = labels.source(table, "the rate table")
    rates, seen, both = labels.numbers(labels.column(table, RATE, name), name), {}, []
    for column in table.columns.drop(labels.column_name(table, RATE)):
        codes, distinct = labels.sorted_codes(table[column])
        seen[column] = values = scope.lookup(None, column.removesuffix(FROM))
        if column.endswith(FROM):
            amounts = labels.numbers(values, column)
            band = np.searchsorted(labels.numbers(pd.Series(distinct), name), amounts, "right") - 1
            found = np.where(np.isnan(amounts), -1, band)
        else:
            found = labels.match(values, distinct)
        both.append(np.append(codes, found))
    own, asked = np.split(joint_key(both, len(table) + scope.rows), [len(table)])
    if not pd.Index(own).is_unique:
        raise InputError(f"{name} has two rows for one case. Keep one.")
    row = pd.Index(own).get_indexer(asked)
    if (row < 0).any():
        case = ", ".join(
            f"{column.removesuffix(FROM)} {values.iloc[np.argmin(row)]}" for column, values in seen.items()
        )
        raise InputError(f"{name} has no rate for {case}. Add a row, or narrow `where`.")
    return rates[row]
