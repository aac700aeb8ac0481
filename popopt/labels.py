"""Ids, column names and categories: matching them as people write them, and naming them in messages."""

from __future__ import annotations

import difflib
import hashlib
import math
import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from popopt.errors import InputError

TEXT = pd.StringDtype("pyarrow", na_value=np.nan)  # what pandas 3 calls str; in pandas 2, str would write "nan"
NO_VALUE = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>")
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
TRUTHS = {"true": 1, "false": 0}
_DECIMAL = re.compile(r"([+-]?)0*(\d+?)(?:\.(\d*?)0*)?")
_INTERVAL = re.compile(r"([(\[]) ?([-+.\w]+) ?, ?([-+.\w]+) ?([)\]])")


def text(label: Any) -> str:
    """A label as the user would write it."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, pd.Interval):
        opening, closing = "[" if label.closed_left else "(", "]" if label.closed_right else ")"
        return f"{opening}{text(label.left)}, {text(label.right)}{closing}"
    return str(label).strip()


def fold(label: Any) -> str:
    """One spelling for ``7``, ``7.0``, `` 7`` and ``007``, and for any letter case or spacing."""
    written = " ".join(text(label).split()).casefold()
    if interval := _INTERVAL.fullmatch(written):
        return f"{interval[1]}{fold(interval[2])}, {fold(interval[3])}{interval[4]}"
    number = _DECIMAL.fullmatch(written) if len(written) < 100 else None
    if number is None:
        return written
    sign, whole, fraction = number.groups()
    return sign.strip("+") + whole + (f".{fraction}" if fraction else "")


def as_interval(label: Any) -> pd.Interval | None:
    """An interval, or the one that a text such as ``(0, 18]`` stands for."""
    if not isinstance(label, str):
        return label if isinstance(label, pd.Interval) else None
    found = _INTERVAL.fullmatch(label.strip())
    if found is None:
        return None
    closed = {"[]": "both", "[)": "left", "(]": "right", "()": "neither"}[found[1] + found[4]]
    try:
        return pd.Interval(float(found[2]), float(found[3]), closed)
    except ValueError:
        return None


def match(labels: Any, known: Any) -> np.ndarray:
    """The position in ``known`` of each label, or -1. An exact spelling wins; a loose one must be unambiguous."""
    codes, distinct = pd.factorize(pd.Index(labels, tupleize_cols=False))
    known = pd.Index(known, tupleize_cols=False)
    if distinct.dtype.kind in "iu" and known.dtype.kind in "iu":
        return np.append(known.get_indexer(distinct), -1)[codes]
    exact = {text(label): position for position, label in enumerate(known.tolist())}
    found = np.array([*(exact.get(text(label), -1) for label in distinct.tolist()), -1])
    missed = np.flatnonzero(found[:-1] < 0)
    if len(missed):
        loose: dict[str, list[int]] = {}
        for spelling, position in exact.items():
            loose.setdefault(fold(spelling), []).append(position)
        for index, label in zip(missed, distinct[missed].tolist(), strict=True):
            candidates = loose.get(fold(label), [-1])
            if len(candidates) > 1:
                raise InputError(f"{text(label)!r} could mean any of {some(known[candidates])}. Write it in full.")
            found[index] = candidates[0]
    return found[codes]


def sorted_codes(labels: Any) -> tuple[np.ndarray, pd.Index]:
    """Codes into the distinct labels, in an order that does not depend on the order of rows. Missing is -1."""
    codes, distinct = pd.factorize(pd.Index(labels, tupleize_cols=False))
    if distinct.dtype.kind in "iufb":
        order = np.argsort(distinct.to_numpy(), kind="stable")
    else:
        written = pd.Series([text(label) for label in distinct.tolist()], dtype=TEXT)
        if distinct.dtype == object and not written.is_unique:
            merged, distinct = sorted_codes(written)
            return np.append(merged, -1)[codes], distinct
        order = pd.DataFrame({"size": written.str.len(), "text": written}).sort_values(["size", "text"]).index
    rank = np.full(len(order) + 1, -1)
    rank[np.asarray(order)] = np.arange(len(order))
    return rank[codes], distinct[np.asarray(order)]


def nearest(label: Any, known: Iterable[Any], cutoff: float = 0.6) -> str | None:
    spellings = {fold(candidate): text(candidate) for candidate in known}
    close = difflib.get_close_matches(fold(label), spellings, n=1, cutoff=cutoff)
    return spellings[close[0]] if close else None


def suggest(label: Any, known: Iterable[Any]) -> str:
    """The end of a message about an unknown name."""
    known = list(known)
    close = nearest(label, known)
    if close is not None:
        return f"Did you mean {close!r}?"
    return f"Choose from {some(known, 12)}." if known else "There is none to choose from."


def misspelling_of(label: Any, unclaimed: Iterable[Any]) -> str | None:
    """The label that this one is a likely slip for. Labels that differ in their digits are different classes."""
    digits = re.findall(r"\d+", fold(label))
    return nearest(label, (other for other in unclaimed if re.findall(r"\d+", fold(other)) == digits), 0.7)


def some(labels: Iterable[Any], most: int = 5) -> str:
    """The first few labels, and how many more there are."""
    labels = list(labels)
    shown = ", ".join(text(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most:,} more"


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def amount(value: float) -> str:
    """A number for a message: no exponent, and no digits that are solver noise."""
    return f"{round(value, 2) + 0.0:,.2f}".rstrip("0").rstrip(".") if abs(value) >= 0.005 else f"{value + 0.0:.2g}"


def told_apart(one: float, other: float) -> tuple[str, str]:
    """Two numbers for a message, with the decimals that it takes to show their difference to two digits."""
    gap = abs(one - other)
    decimals = 2 if gap == 0 else min(max(2, 1 - math.floor(math.log10(gap))), 15)
    first, second = (f"{round(value, decimals) + 0.0:,.{decimals}f}".rstrip("0").rstrip(".") for value in (one, other))
    return first, second


def find_column(columns: Iterable[Hashable], name: Hashable) -> Any:
    """The column that ``name`` means, whatever its case and spacing, or None."""
    columns = list(columns)
    if name in columns:
        return name
    loose = [column for column in columns if fold(column) == fold(name)]
    if len(loose) > 1:
        raise InputError(f"column {name!r} could mean any of {some(loose)}. Write it exactly.")
    return loose[0] if loose else None


def source(table: pd.DataFrame | pd.Series, default: str) -> str:
    """The file that a table was read from, for messages."""
    return str(table.attrs.get("source", default))


def column_name(table: pd.DataFrame, name: Hashable, default: str = "the table") -> Any:
    found = find_column(table.columns, name)
    if found is None:
        raise InputError(f"{source(table, default)} has no column {name!r}. {suggest(name, table.columns)}")
    return found


def column(table: pd.DataFrame, name: Hashable, default: str = "the table") -> pd.Series:
    return table[column_name(table, name, default)]


def own_copy(table: pd.DataFrame) -> pd.DataFrame:
    """One that can be changed without changing the table."""
    return table.copy(deep=not _COPIES_ON_WRITE)


def numbers(values: pd.Series, what: str) -> np.ndarray:
    """A column as floats, with NaN where it is empty. Text that is no number is an error."""
    if values.dtype.kind in "iufb":
        return values.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = pd.factorize(values)
    given = pd.Series([TRUTHS.get(fold(label), label) for label in distinct], dtype=object)
    parsed = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = [label for label in given[np.isnan(parsed)] if label not in NO_VALUE]
    if bad:
        # Beside one word, all numbers with separators stay text too. The word is the fault.
        words = [label for label in bad if not re.fullmatch(r"-?\d[\d.,\s]*", str(label))] or bad
        raise InputError(
            f"{what} holds text where numbers are needed: {some(map(repr, words))}. Correct it. "
            "Or, in the file's settings, list it under `missing` if it is no value, or under `zero` if it is 0."
        )
    return np.append(parsed, np.nan)[codes]


def sums_by(values: pd.Series, keys: Any) -> pd.Series:
    """By group, with NaN where any part is NaN."""
    return values.groupby(keys).sum().mask(values.isna().groupby(keys).any())


def whole_if_whole(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) if (np.abs(values) < 2**53).all() and (values == np.floor(values)).all() else values


def free_name(name: str, taken: Iterable[Hashable]) -> str:
    """``name``, with ``sample_`` put in front until it clashes with none of ``taken``."""
    taken = {fold(other) for other in taken}
    while fold(name) in taken:
        name = f"sample_{name}"
    return name


def stream(*key: Any) -> int:
    """A 63-bit seed from labels, the same on every machine."""
    digest = hashlib.blake2b("\x1f".join(fold(part) for part in key).encode(), digest_size=8).digest()
    return int.from_bytes(digest) >> 1


def intervals_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """For writing: no file holds the intervals of `pd.cut`, and as text they still match."""
    result = table.copy(deep=False)
    for position, kind in enumerate(table.dtypes):
        inner = kind.categories.dtype if isinstance(kind, pd.CategoricalDtype) else kind
        if isinstance(inner, pd.IntervalDtype):
            result.isetitem(position, table.iloc[:, position].astype(object).map(text, na_action="ignore").astype(TEXT))
    return result
