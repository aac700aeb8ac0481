"""From columns of text to numbers, where nothing is lost by it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from popopt.errors import InputError

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>")
_SPACES = " '\u2019\u00a0\u202f"
# Leading zeros, and more digits than a float holds, mark an id.
_ID = r"^[+-]?0\d|^[+-]?\d{16,}(\.0*)?$"
_PLAIN_INTEGER = r"^(0|-?[1-9]\d{0,17})$"


def _number_pattern(decimal: str) -> str:
    group = "," if decimal == "." else "."
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)"
    return rf"^[+\-\x{{2212}}]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?|(?i:inf(inity)?))$"


def _all(values: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(values, pattern), min_count=0).as_py())


def _first(values: pa.Array, pattern: str) -> str | None:
    found = values.filter(pc.match_substring_regex(values, pattern))
    return found[0].as_py() if len(found) else None


@dataclass(frozen=True)
class _Column:
    """Text as its distinct values and an index into them, so that each is looked at once."""

    distinct: pa.Array
    index: pa.Array
    integer: bool
    marks: str  # the decimal marks under which every value is a number

    @classmethod
    def of(cls, text: pa.Array, missing: pa.Array) -> _Column:
        coded = text.dictionary_encode()
        distinct = pc.if_else(pc.is_in(coded.dictionary, missing), None, coded.dictionary)
        if _all(distinct, _PLAIN_INTEGER):
            return cls(distinct, coded.indices, True, "")
        marks = "" if _first(distinct, _ID) else "".join(m for m in ".," if _all(distinct, _number_pattern(m)))
        return cls(distinct, coded.indices, False, marks)

    def values(self, decimal: str) -> pa.Array:
        if self.integer:
            return self.distinct.cast(pa.int64()).take(self.index)
        if decimal not in self.marks:
            # An apostrophe is how a spreadsheet, and popopt's own output, marks text that looks like a formula.
            return pc.replace_substring_regex(self.distinct, r"^'([=+\-@])", r"\1").take(self.index)
        text = pc.replace_substring_regex(self.distinct, f"[{',' if decimal == '.' else '.'}{_SPACES}]|^\\+", "")
        number = pc.replace_substring(pc.replace_substring(text, decimal, "."), "\u2212", "-").cast(pa.float64())
        whole = pc.and_(pc.equal(pc.floor(number), number), pc.less(pc.abs(number), 2.0**53))
        return (number.cast(pa.int64()) if pc.all(whole).as_py() else number).take(self.index)


def to_frame(
    names: list[Any],
    arrays: list[pa.Array],
    delimiter: str,
    decimal: str | None,
    missing: Sequence[str],
    counts: bool,
    infer: bool = True,
) -> pd.DataFrame:
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if infer:
        tokens = pa.array(["", *missing], pa.string())
        columns = [_Column.of(array, tokens) for array in arrays]
        mark = decimal or _decimal_mark(names, columns, delimiter, counts)
        # A column that can be read in one way alone is read so, even if the rest of the file differs.
        arrays = [c.values(c.marks if len(c.marks) == 1 and decimal is None else mark) for c in columns]
    frame = pd.DataFrame({position: _series(array) for position, array in enumerate(arrays)})
    frame.columns = pd.Index(names)
    return frame


def _series(array: pa.Array) -> Any:
    if pa.types.is_string(array.type) or pa.types.is_large_string(array.type):
        array = pc.utf8_trim_whitespace(array)
        return pd.array(pc.if_else(pc.equal(array, ""), None, array), dtype="str")
    if pa.types.is_integer(array.type) and array.null_count:
        return pd.Int64Dtype().__from_arrow__(array.cast(pa.int64()))
    return array.to_numpy(zero_copy_only=False)


def _decimal_mark(names: list[Any], columns: list[_Column], delimiter: str, counts: bool) -> str:
    """What the file shows, else what is usual for its delimiter, unless a thousands mark is as likely."""
    shown = {column.marks for column in columns if len(column.marks) == 1}
    if len(shown) == 1:
        return shown.pop()
    open_ = [(name, c, value) for name, c in zip(names, columns, strict=True) if (value := _undecided(c))]
    if not open_ or (delimiter == "," and not shown):
        return "."
    marks = {value[-4] for _, _, value in open_}
    for name, column, value in open_:
        if shown or counts or len(marks) > 1 or _first(column.distinct, r"^\d{1,3}$"):
            if value[-4] == "." and delimiter != ";" and len(marks) == 1 and not shown:
                continue
            raise InputError(
                f"in column {name!r}, {value} may be a fraction or a number of thousands. "
                "Set `decimal` to '.' or ',' for this file."
            )
    return marks.pop()


def _undecided(column: _Column) -> str | None:
    return _first(column.distinct, r"[.,]\d{3}$") if len(column.marks) == 2 else None
