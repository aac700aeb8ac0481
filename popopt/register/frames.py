"""Long tables, whose last column is the number of persons."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.model.labelled import as_series
from popopt.register.names import COUNT
from popopt.row_keys import codes, copies

PERSONS = "persons"


def long_table(table: pd.Series | pd.DataFrame, what: str, allow_empty: bool = False) -> pd.DataFrame:
    what = labels.source(table, what)
    if not isinstance(table, pd.DataFrame) or any(table.columns.names):
        table = as_series(table, what).rename(PERSONS).reset_index()
    keys, values = table.iloc[:, :-1], labels.numbers(table.iloc[:, -1], f"the last column of {what}")
    bad = (values < 0) | np.isinf(values) | (np.isnan(values) & (not allow_empty)) | keys.isna().any(axis=1).to_numpy()
    if bad.any() or keys.empty or PERSONS in keys:
        message = f"{what} needs columns of categories, and then one of the number of persons."
        if bad.any():
            message += f" Data rows {labels.some(np.flatnonzero(bad) + 1)} have an empty, negative or infinite entry."
        raise InputError(message)
    result = keys.assign(**{PERSONS: values}).reset_index(drop=True)
    result.attrs = {}
    return result


def dimensions(table: pd.DataFrame) -> list[str]:
    return list(table.columns[:-1])


def summed(table: pd.DataFrame, columns: Sequence[str], weights: Any = None) -> pd.DataFrame:
    """The persons, or other weights, by these columns."""
    kind, row = codes(table, columns)
    total = np.bincount(kind, table[PERSONS] if weights is None else weights, len(row))
    return table[list(columns)].take(row).reset_index(drop=True).assign(**{PERSONS: total})


def counted(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """As `summed`, for a household table and its ``count``."""
    return summed(table, columns, table[COUNT]).rename(columns={PERSONS: COUNT})


def lookup(rows: pd.DataFrame, table: pd.DataFrame, default: float = np.nan) -> np.ndarray:
    """For each row, the persons of the table's cell that it lies in."""
    kind, first = codes(rows, keys := dimensions(table))
    found = rows[keys].take(first).merge(table, how="left", on=keys, indicator=True)
    return np.where(found["_merge"] == "both", found[PERSONS], default)[kind]


def unit_rows(amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each amount as rows of weight 1, and one for what is left: the position that a row is of, and its weight."""
    row, number = copies(np.ceil(amounts - 1e-9).astype(int))
    return row, np.minimum(amounts[row] - number, 1)


def ranks(count: int) -> list[float]:
    """The importances of so many targets, the most reliable first."""
    return [float(count - rank) for rank in range(count)]
