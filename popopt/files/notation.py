"""Decimal marks and thousands separators: which a file uses, and what its numbers then are."""

from __future__ import annotations

from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from popopt.errors import InputError

_SPACES = " '\u2019\u00a0\u202f"
# Leading zeros, and more digits than a float holds, mark an id.
_ID = r"^[+-]?0\d|^[+-]?\d{16,}(\.0*)?$"
_SMALL_WHOLE = r"^\d{1,3}$"


class Written(NamedTuple):
    """The distinct numbers of a column, as text."""

    name: Any
    texts: pa.Array
    marks: str  # the decimal marks under which every one is a number


def all_match(values: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(values, pattern), min_count=0).as_py())


def first_match(values: pa.Array, pattern: str) -> str | None:
    found = values.filter(pc.match_substring_regex(values, pattern))
    return found[0].as_py() if len(found) else None


def possible_marks(texts: pa.Array) -> str:
    return "" if first_match(texts, _ID) else "".join(mark for mark in ".," if all_match(texts, _pattern(mark)))


def _pattern(decimal: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_other(decimal)}{_SPACES}]\d{{3}})+)"
    return rf"^[+\-\x{{2212}}]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?|(?i:inf(inity)?))$"


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def plainly(texts: pa.Array, decimal: str) -> pa.Array:
    """With a decimal point, and no thousands separator."""
    ungrouped = pc.replace_substring_regex(texts, f"[{_other(decimal)}{_SPACES}]", "")
    return pc.replace_substring(pc.replace_substring(ungrouped, decimal, "."), "\u2212", "-")


def decimal_mark(columns: list[Written], delimiter: str, counts: bool, notes: list[str]) -> str:
    """What the file shows, else what is usual for its delimiter, unless a thousands mark is as likely."""
    shown = {column.marks for column in columns if len(column.marks) == 1}
    if len(shown) == 1:
        return shown.pop()
    undecided = [(column, value) for column in columns if (value := _undecided(column))]
    marks = {value[-4] for _, value in undecided}
    if not undecided or (delimiter == "," and not shown and marks == {","}):
        return "."
    for column, value in undecided:
        doubt = (
            f"in column {column.name!r}, {value} may be a fraction or a number of thousands. "
            "Set `decimal` to '.' or ',' for this file, or list the column under `text`."
        )
        has_small = first_match(column.texts, _SMALL_WHOLE) is not None
        if shown or (len(marks) > 1 and delimiter != ","):
            raise InputError(doubt)
        if value[-4] == "," and delimiter == ",":
            continue
        if value[-4] == "," or delimiter == ";":
            if counts or has_small:
                raise InputError(doubt)
            notes.append(f"{doubt} As a number, it was read as a fraction.")
            continue
        # No program writes the fraction 1.200 beside 950: it would write 1.2, or else 950.000.
        looks_grouped = has_small and first_match(column.texts, r"\.\d\d0$") is not None
        if looks_grouped and counts:
            raise InputError(doubt)
        if looks_grouped or (counts and (delimiter != "," or all_match(column.texts, r"0$|^\d+$"))):
            notes.append(f"{doubt} As a number, it was read as a fraction.")
    return "." if delimiter == "," else marks.pop()


def _undecided(column: Written) -> str | None:
    return first_match(column.texts, r"[.,]\d{3}$") if len(column.marks) == 2 else None
