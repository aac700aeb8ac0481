"""Carry out a parsed expression on the columns of a table."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.files.spellings import key_column
from popopt.model.syntax import Call, Column

_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "floordiv": np.floor_divide,
    "mod": np.mod, "pow": np.power, "negative": np.negative, "positive": np.positive, "abs": np.abs, "round": np.round,
    "floor": np.floor, "ceil": np.ceil, "trunc": np.trunc, "log": np.log, "exp": np.exp, "sqrt": np.sqrt,
    "minimum": np.minimum, "maximum": np.maximum, "isfinite": np.isfinite, "nonzero": lambda number: number != 0,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
}  # fmt: skip
_OF_TRUTHS: dict[str, Callable[..., Any]] = {"and": np.logical_and, "or": np.logical_or, "xor": np.logical_xor}
_TESTS_OF_TEXT: dict[str, Callable[..., bool]] = {
    "startswith": str.startswith,
    "endswith": str.endswith,
    "contains": lambda text, parts: any(part in text for part in parts),
}
_OF_TEXT: dict[str, Callable[..., Any]] = {
    "text": str, "len": len, "lower": str.lower, "upper": str.upper, "strip": str.strip, "slice": str.__getitem__,
}  # fmt: skip


@dataclass
class Scope:
    """The rows that an expression sees.

    ``named`` holds the strings that any expression of the problem spells out. Such a spelling is a category of its
    own, and so is neither a variant nor a misspelling of another. Nor are those of ``absent``, which no row need have.
    ``as_typed`` is a `lookup` that gives codes as text, where numbers would lose something.
    """

    rows: int
    lookup: Callable[[str | None, str], pd.Series]
    named: Collection[str] = ()
    absent: Collection[str] = ()
    as_typed: Callable[[str | None, str], pd.Series] | None = None
    _cache: dict[Column, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, table: pd.DataFrame) -> Scope:
        return cls(
            len(table), lambda _, name: labels.column(table, name), as_typed=lambda _, name: key_column(table, name)
        )

    def codes(self, table: str | None, name: str) -> pd.Series:
        return (self.as_typed or self.lookup)(table, name)

    def get(self, column: Column) -> Any:
        if column not in self._cache:
            values = self.lookup(column.table, column.name)
            self._cache[column] = labels.numbers(values, "") if values.dtype.kind in "iufb" else Text.of(values)
        return self._cache[column]


@dataclass(frozen=True)
class Text:
    series: pd.Series
    codes: np.ndarray
    distinct: pd.Index

    @classmethod
    def of(cls, values: Any) -> Text:
        series = values if isinstance(values, pd.Series) else pd.Series(np.atleast_1d(values))
        return cls(series, *pd.factorize(series))

    def each(self, function: Callable[[Any], Any], where_empty: Any) -> np.ndarray:
        return np.array([*map(function, self.distinct), where_empty])[self.codes]


def evaluate(node: Any, scope: Scope) -> Any:
    """A number or a text for all rows, or one for each."""
    if isinstance(node, Column):
        return scope.get(node)
    if not isinstance(node, Call):
        return node
    operation, (first, *rest) = node.operation, [evaluate(argument, scope) for argument in node.arguments]
    if operation in _OF_NUMBERS:
        return _OF_NUMBERS[operation](*map(number, [first, *rest]))
    if operation in _OF_TRUTHS:
        return reduce(_OF_TRUTHS[operation], map(truth, [first, *rest]))
    is_column = isinstance(node.arguments[0], Column)
    if operation in _OF_TEXT | _TESTS_OF_TEXT:
        if is_column and not isinstance(first, Text):
            first = Text.of(scope.codes(node.arguments[0].table, node.arguments[0].name))
        return _on_text(operation, first if isinstance(first, Text) else Text.of(first), rest)
    if is_column and operation in ("eq", "ne", "isin") and any(isinstance(item, str) for item in rest):
        typed = scope.codes(node.arguments[0].table, node.arguments[0].name)
        first = first if typed.dtype.kind in "iufb" or isinstance(first, Text) else Text.of(typed)
    return _on_any(operation, first, rest, scope)


def _on_any(operation: str, first: Any, rest: list[Any], scope: Scope) -> Any:
    match operation:
        case "not":
            return ~truth(first)
        case "eq" | "ne":
            return _equal(first, rest[0], scope) == (operation == "eq")
        case "isna" | "notna":
            return _missing(first) == (operation == "isna")
        case "isin":
            is_inside, is_missing = np.zeros((), bool), _missing(first)
            for item in rest:
                is_inside = is_inside | _equal(first, item, scope) | (is_missing & _missing(item))
            return is_inside
        case "fillna":
            return _chosen(_missing(first), rest[0], first)
        case "where":
            return _chosen(truth(first), *rest)
    result = first if operation == "replace" else np.float64(np.nan)
    for key, value in zip(rest[::2], rest[1::2], strict=True):
        result = _chosen(_equal(first, key, scope) | (_missing(first) & _missing(key)), value, result)
    return result


def _on_text(operation: str, text: Text, arguments: list[Any]) -> Any:
    if operation in _TESTS_OF_TEXT:
        return text.each(lambda label: _TESTS_OF_TEXT[operation](labels.text(label), tuple(arguments)), False)
    if operation == "len":
        return text.each(lambda label: len(labels.text(label)), np.nan)
    return Text.of(text.each(lambda label: _OF_TEXT[operation](labels.text(label), *arguments), None))


def _chosen(condition: np.ndarray, one: Any, other: Any) -> Any:
    if not any(isinstance(own, Text | str) for own in (one, other)):
        return np.where(condition, number(one), number(other))
    one, other = (
        own.series.to_numpy(object) if isinstance(own, Text) else np.asarray(own, object) for own in (one, other)
    )
    return Text.of(np.where(condition, one, other))


def _missing(value: Any) -> Any:
    """A label such as NA is kept as it is, and is still no value."""
    if isinstance(value, Text):
        return value.each(lambda label: label in labels.NO_VALUE, True)
    return np.asarray(pd.isna(value))


def number(value: Any) -> np.ndarray:
    if isinstance(value, Text):
        return labels.numbers(value.series, f"column {value.series.name!r}" if value.series.name else "an expression")
    try:
        return np.asarray(value, float)
    except ValueError:
        raise InputError(f"{value!r} is text where a number is needed. Compare it with a column of text.") from None


def truth(value: Any) -> np.ndarray:
    if getattr(value, "dtype", None) == np.bool_:
        return value
    numbers = number(value)
    if not np.isin(numbers, (0, 1)).all():
        raise InputError("a condition is needed where there is a value. Put each comparison in brackets.")
    return numbers == 1


def _equal(left: Any, right: Any, scope: Scope) -> np.ndarray:
    if isinstance(right, Text):
        left, right = right, left
    if not isinstance(left, Text):
        return number(left) == number(right)
    if isinstance(right, Text):
        return (left.each(labels.fold, "") == right.each(labels.fold, "")) & (left.codes >= 0)
    if not isinstance(right, str) and np.ndim(right):
        return number(left) == right

    def plain(label: Any) -> str:
        return str(labels.TRUTHS.get(folded := labels.fold(label), folded))

    wanted = plain(right)
    # Of two codes that are one number, such as 250.1 and 250.10, a string means just the one that it spells.
    is_exact = isinstance(right, str) and "." in wanted and right in left.distinct
    hits = [
        label == right or (not is_exact and plain(label) == wanted and label not in scope.named)
        for label in left.distinct
    ]
    if isinstance(right, str) and not any(hits) and right not in scope.absent:
        claimed = {labels.fold(name) for name in scope.named}
        close = labels.misspelling_of(right, (label for label in left.distinct if labels.fold(label) not in claimed))
        if close is not None:
            raise MisspeltLabel(left.series.name, right, close)
    return np.array([*hits, False])[left.codes]


class MisspeltLabel(InputError):
    def __init__(self, column: Any, label: str, close: str) -> None:
        self.label, self.doubt = label, f"column {column!r} never holds {label!r}. Did you mean {close!r}?"
        super().__init__(f"{self.doubt} If not, list it under the sample's `absent_labels`.")
