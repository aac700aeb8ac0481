"""Labelled tables in the forms that pandas users have, and the one way in which their labels are matched.

Targets, `fit_table` and `round_table` all go through here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError

Table: TypeAlias = pd.Series | pd.DataFrame
_TOTALS = ("all", "total", "totals", "grand total", "sum")  # a crosstab's last row and column, if both are called so


def as_pandas(table: Any, dimensions: Sequence[Any] | None = None) -> Any:
    """A dictionary as a series or a data frame, and a crosstab without its totals. Anything else stays as it is.

    A dictionary maps labels to values or to further dictionaries, or columns to lists, or its one dimension to a
    table. ``dimensions`` are the table's, if they are known.
    """
    if isinstance(table, pd.DataFrame):
        has_totals = min(table.shape) > 1 and all(labels.fold(_first(axis[-1])) in _TOTALS for axis in table.axes)
        return table.iloc[:-1, :-1] if has_totals else table
    if not isinstance(table, Mapping):
        return table
    if table and all(isinstance(part, list | np.ndarray) for part in table.values()):
        if len({len(part) for part in table.values()}) > 1:
            raise InputError(f"the columns {labels.some(table)} must have the same length.")
        return pd.DataFrame(table)
    if not table or not all(isinstance(part, Mapping | Table) for part in table.values()):
        return pd.Series(table)
    names = names_in(next(iter(table)))
    is_dimension = dimensions is None or all(labels.find_column(dimensions, name) is not None for name in names)
    if len(table) == 1 and all(isinstance(name, str) for name in names) and is_dimension:
        return named(next(iter(table.values())), names)
    return pd.concat({label: as_pandas(part, ()) for label, part in table.items()})


def _first(label: Any) -> Any:
    return label[0] if isinstance(label, tuple) else label


def names_in(key: Any) -> list[Any]:
    return list(key) if isinstance(key, tuple) else [key]


def named(table: Any, names: list[Any]) -> pd.Series:
    """A table as a series by the dimensions that its key in a dictionary names."""
    return indexed_by(as_pandas(table, names), names).rename_axis(names)


def is_wide(frame: pd.DataFrame) -> bool:
    """Whether its columns are the labels of a dimension, as in a crosstab."""
    return any(frame.columns.names)


def value_column(frame: pd.DataFrame, dimensions: Sequence[Any], what: str) -> Any:
    """Of a long frame: the last column, unless that is text or a known dimension; and then the one that is neither."""
    candidates = [name for name in frame if labels.find_column(dimensions, name) is None]
    numeric = [name for name in candidates if frame[name].dtype.kind in "iuf"]
    if frame.columns[-1] in numeric or (frame.columns[-1] in candidates and len(numeric) != 1):
        return frame.columns[-1]
    if len(numeric) != 1:
        found = f"any of {labels.some(numeric)} could be" if numeric else "no column can be"
        raise InputError(f"in {what}, {found} the values. Put one column of values last.")
    return numeric[0]


def dimensions_in(table: Any, known: Sequence[Any] = ()) -> list[Any]:
    """The names of a table's dimensions, as far as it has any. ``known`` are not to be taken for the values."""
    names: list[Any] = list(table.index.names) if isinstance(table, Table) else []
    if isinstance(table, pd.DataFrame) and is_wide(table):
        names += table.columns.names
    elif isinstance(table, pd.DataFrame) and table.shape[1] > 1:
        values = value_column(table, known, "the table")
        names += [name for name in table if name != values]
    return list(dict.fromkeys(name for name in names if name is not None))


def indexed_by(table: Table, keys: Sequence[Any], may_be_wide: bool = True) -> pd.Series:
    """The values, with one level of the index for each key, in that order. Levels without the names go by position."""
    series = _from_frame(table, list(keys), may_be_wide) if isinstance(table, pd.DataFrame) else table
    if not keys:
        return series
    if series.index.nlevels != len(keys):
        raise InputError(f"the values must be indexed by {labels.some(keys)}.")
    found = [labels.find_column(series.index.names, key) for key in keys]
    if len(keys) == 1 or None in found:
        return series
    return series.reorder_levels([series.index.names.index(name) for name in found])


def _from_frame(frame: pd.DataFrame, keys: list[Any], may_be_wide: bool) -> pd.Series:
    indexed = []
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        indexed = [key for key in keys if labels.find_column(frame.index.names, key) is not None]
    present = [found for key in keys if key not in indexed and (found := labels.find_column(frame, key))]
    if present:
        frame = frame.set_index(present, append=bool(indexed))
    is_one_column = frame.shape[1] == 1 and frame.index.nlevels == len(keys) and not is_wide(frame) and len(frame) > 1
    if len(present) + len(indexed) == len(keys) or is_one_column or not may_be_wide:
        if frame.shape[1] != 1:
            raise InputError(
                f"a long table has one column of values, not {labels.some(frame.columns) or 'none'}. "
                "Leave out the others, or name the sample column that they are categories of with `by`."
            )
        return frame.iloc[:, 0]
    long = frame.stack(list(range(frame.columns.nlevels)), future_stack=True)
    return long.droplevel(0) if long.index.nlevels > len(keys) else long


def as_series(table: Any, what: str, known: Sequence[Any] = ()) -> pd.Series:
    """A series by its dimensions, from any form in which the table names them."""
    table = as_pandas(table)
    names = dimensions_in(table, known)
    series = indexed_by(table, names) if names else None
    if series is None or None in series.index.names:
        raise InputError(
            f"{what} does not name its dimensions. Give a series with a named index, a long data frame, or a crosstab."
        )
    return series


def match_categories(asked: Any, present: pd.Index, name: Any) -> np.ndarray:
    """The position in ``present`` of each label that a table of totals asks for, or -1 for an empty category.

    Raises where the two seem to mean the same categories and spell them differently.
    """
    found = labels.match(asked, present)
    absent = pd.Index(asked, tupleize_cols=False)[found < 0].unique().tolist()
    refuse_misspellings(name, absent, present.delete(np.unique(found[found >= 0])).tolist(), bool((found >= 0).any()))
    return found


def refuse_misspellings(name: Any, absent: list[Any], unclaimed: list[Any], any_match: bool) -> None:
    """A label that the data lack is an empty category, unless they have a spare label much like it."""
    slips = [(label, close) for label in absent if (close := labels.misspelling_of(label, unclaimed)) is not None]
    if slips:
        raise InputError(
            *(f"column {name!r} never holds {labels.text(label)!r}. Did you mean {close!r}?" for label, close in slips)
        )
    if unclaimed and not any_match:
        raise InputError(
            f"the table's categories ({labels.some(absent)}) match none in column {name!r} "
            f"({labels.some(unclaimed)}). Rename them, or in a target map them with `merge` or `bins`."
        )
