"""How the numbers of a table were typed, so that 4001.10 can be computed with, and still come out as 4001.10.

A table keeps them in its ``attrs``: for each column, the texts that its numbers alone would not give back.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from popopt import labels

_KEY = "spellings"
TEXTS, NUMBERS, DECIMAL_COMMA = "texts", "numbers", "decimal_comma"  # the entries for a column; no value is None


class _Spellings(dict[str, Any]):
    """Never changed, and so never copied: pandas would copy it at every step."""

    def __deepcopy__(self, _: Any) -> _Spellings:
        return self


def spellings_of(table: pd.DataFrame) -> Mapping[str, Any]:
    return table.attrs.get(_KEY, {})


def with_spellings(table: pd.DataFrame, spellings: Mapping[str, Any]) -> pd.DataFrame:
    result = table.copy(deep=False)
    result.attrs = {key: value for key, value in table.attrs.items() if key != _KEY}
    if spellings:
        result.attrs[_KEY] = _Spellings(spellings)
    return result


def renamed(table: pd.DataFrame, names: Mapping[Any, Any]) -> pd.DataFrame:
    """As ``table.rename(columns=names)``, with the spellings following their columns."""
    old = spellings_of(table)
    columns = [names.get(name, name) for name in table.columns]
    new = {str(after): old[str(before)] for before, after in zip(table, columns, strict=True) if str(before) in old}
    return with_spellings(table.set_axis(pd.Index(columns, tupleize_cols=False), axis=1), new)


def key_column(table: pd.DataFrame, name: Hashable, default: str = "the table") -> pd.Series:
    """A column of ids, zones or categories. It is text if its numbers would lose anything."""
    name = labels.column_name(table, name, default)
    if not _is_text_as_key(table, name):
        return table[name]
    return _as_typed(table[name], spellings_of(table).get(str(name), {TEXTS: [], NUMBERS: []}))


def _is_text_as_key(table: pd.DataFrame, name: Hashable) -> bool:
    """Also where a file has 7 beside 7.5, which as fractions would come out as 7.0."""
    if str(name) in spellings_of(table):
        return True
    if "source" not in table.attrs or table[name].dtype.kind != "f":
        return False
    is_whole = table[name].dropna() % 1 == 0
    return bool(is_whole.any() and not is_whole.all())


def with_keys_as_typed(table: pd.DataFrame, *names: Hashable | None) -> pd.DataFrame:
    """Those of the columns that it has become as `key_column` gives them."""
    found = [labels.find_column(table, name) for name in names if name is not None]
    spelled = [name for name in found if name is not None and _is_text_as_key(table, name)]
    if not spelled:
        return table
    result = table.copy()
    for name in spelled:
        result[name] = key_column(table, name)
    return with_spellings(result, {key: own for key, own in spellings_of(table).items() if key not in spelled})


def for_writing(table: pd.DataFrame, format: str) -> pd.DataFrame:
    """The attributes as they were typed. Parquet keeps numbers where they read the same, and has its own no-value."""
    result = table.copy(deep=False)
    for position, name in enumerate(table.columns):
        spelling = spellings_of(table).get(str(name))
        if spelling is None or spelling[DECIMAL_COMMA]:
            continue
        if format == "csv" or needs_text(spelling):
            result.isetitem(position, _as_typed(table[name], spelling))
        elif any(number is not None for number in spelling[NUMBERS]):
            result.isetitem(position, table[name].astype(float))
    return result


def needs_text(spelling: Mapping[str, Any]) -> str | None:
    """A text that no typed format gives back from a number, if the column has one."""
    if spelling[DECIMAL_COMMA]:
        return None
    pairs = zip(spelling[TEXTS], spelling[NUMBERS], strict=True)
    return next((text for text, number in pairs if number is not None and text != repr(float(number))), None)


def _as_typed(values: pd.Series, spelling: Mapping[str, Any]) -> pd.Series:
    if values.dtype.kind not in "iuf":
        return values
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    texts = pa.array(distinct, from_pandas=True).cast(pa.string()).to_numpy(zero_copy_only=False).copy()
    found = pd.Index(spelling[NUMBERS], dtype=float).get_indexer(distinct.to_numpy(float, na_value=np.nan))
    texts[found >= 0] = np.array(spelling[TEXTS], object)[found[found >= 0]]
    return pd.Series(pd.array(texts, labels.TEXT).take(codes), values.index, name=values.name)
