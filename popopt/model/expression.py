"""Conditions and sums over the columns of a table, parsed against a whitelist and never run as code."""

from __future__ import annotations

import ast
import operator
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError

MAX_LENGTH, MAX_DEPTH = 10_000, 120
TABLES = ("households", "persons")
_CONSTANTS = {"inf": np.inf, "Inf": np.inf, "nan": np.nan, "NaN": np.nan}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.Pow: np.power,
}  # fmt: skip
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.logical_and, ast.And: np.logical_and, ast.BitOr: np.logical_or, ast.Or: np.logical_or,
    ast.BitXor: np.logical_xor,
}  # fmt: skip
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip
_ARGUMENTS = {"isin": 1, "between": 2, "fillna": 1, "isna": 0, "isnull": 0, "notna": 0, "notnull": 0}
_INCLUSIVE = {"both": (True, True), "neither": (False, False), "left": (True, False), "right": (False, True)}
_ALLOWED = "columns, numbers, strings, comparisons, & | ~, arithmetic, np.inf and ." + ", .".join(_ARGUMENTS)
_QUOTED_OR_UNEQUAL = re.compile(r"""("[^"]*"|'[^']*')|<>""")


@dataclass(frozen=True)
class _Column:
    table: str | None
    name: str


@dataclass(frozen=True)
class _Call:
    operation: Any
    arguments: tuple[Any, ...]


class Expression:
    """A parsed expression, such as ``(households.size >= 4) & ~tenure.isin(['rent', 'free'])``."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or not text.strip():
            raise InputError("the expression is empty. Write a condition such as `size == 1`.")
        if len(text) > MAX_LENGTH:
            raise InputError(f"the expression is longer than {MAX_LENGTH:,} characters. Use .isin, or a new column.")
        self.text = text.strip()
        self.columns: set[_Column] = set()
        self.strings: set[str] = set()
        source = _QUOTED_OR_UNEQUAL.sub(lambda found: found.group(1) or "!=", self.text)
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source.replace("\n", " "), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            reason = getattr(error, "msg", None) or "it nests too deeply, or holds a control character"
            raise InputError(f"cannot read the expression {self.text[:200]!r}: {reason}. Use {_ALLOWED}.") from None
        self._root = self._read(tree.body, 0)

    def _read(self, node: ast.expr, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise InputError(f"the expression nests deeper than {MAX_DEPTH} levels. Use .isin, or a new column.")

        def call(operation: Any, *parts: ast.expr) -> _Call:
            return _Call(operation, tuple(self._read(part, depth + 1) for part in parts))

        match node:
            case ast.Constant(value=str() as value):
                self.strings.add(value)
                return value
            case ast.Constant(value=bool() as value):
                return np.bool_(value)
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return np.float64(value)
            case ast.Attribute(value=ast.Name(id="np" | "numpy"), attr=name) if name in _CONSTANTS:
                return np.float64(_CONSTANTS[name])
            case ast.Attribute(value=ast.Name(id=table), attr=name) if table in TABLES and name[:2] != "__":
                return self._column(table, name)
            case ast.Subscript(value=ast.Name(id=table), slice=ast.Constant(value=str() as name)) if table in TABLES:
                return self._column(table, name)
            case ast.Name(id=name) if name[:2] != "__":
                return self._column(None, name)
            case ast.UnaryOp(op=op, operand=operand):
                return call(type(op), operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC | _LOGIC:
                return call(type(op), left, right)
            case ast.BoolOp(op=op, values=values):
                return call(type(op), *values)
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _COMPARISONS for op in ops):
                sides = call(None, left, *rest).arguments
                return _Call(ast.And, tuple(_Call(type(op), sides[i : i + 2]) for i, op in enumerate(ops)))
            case ast.Call(
                func=ast.Attribute(value=owner, attr="isin"),
                args=[ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items)],
                keywords=[],
            ):
                return call("isin", owner, *items)
            case ast.Call(
                func=ast.Attribute(value=owner, attr="between"),
                args=[low, high],
                keywords=[ast.keyword(arg="inclusive", value=ast.Constant(value=str() as ends))],
            ) if ends in _INCLUSIVE:
                return call(ends, owner, low, high)
            case ast.Call(func=ast.Attribute(value=owner, attr=name), args=args, keywords=[]) if (
                name != "isin" and _ARGUMENTS.get(name) == len(args)
            ):
                return call("both" if name == "between" else name, owner, *args)
        raise InputError(f"the expression {self.text[:200]!r} uses something that is not allowed. Use {_ALLOWED}.")

    @property
    def is_condition(self) -> bool:
        operation = getattr(self._root, "operation", ast.Add)
        return operation not in (*_ARITHMETIC, ast.UAdd, ast.USub, "fillna")

    def comparisons(self) -> Iterator[tuple[str, Any, Any]]:
        """Each comparison of a column with a constant: the column's name, the operation, and the constant."""
        stack = [self._root]
        while stack:
            if isinstance(node := stack.pop(), _Call):
                first, *rest = node.arguments
                stack += node.arguments
                if isinstance(first, _Column):
                    constants = [value for value in rest if isinstance(value, str | np.float64)]
                    yield from ((first.name, node.operation, value) for value in constants)
                    if node.operation in ("isna", "isnull"):
                        yield first.name, ast.Eq, None

    def _column(self, table: str | None, name: str) -> _Column:
        self.columns.add(found := _Column(table, name))
        return found

    def values(self, scope: Scope) -> np.ndarray:
        """One number for each row of the scope. A condition gives 0 or 1."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(_number(_evaluate(self._root, scope)), scope.rows)

    def column(self, scope: Scope) -> Any:
        """One value for each row of the scope: text, whole numbers or fractions."""
        with np.errstate(all="ignore"):
            result = _evaluate(self._root, scope)
        if isinstance(result, _Text | str):
            return pd.Series(result, range(scope.rows), "str").array if isinstance(result, str) else result.series.array
        return labels.whole_if_whole(np.broadcast_to(_number(result), scope.rows).copy())

    def mask(self, scope: Scope) -> np.ndarray:
        """One truth value for each row of the scope."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(_truth(_evaluate(self._root, scope)), scope.rows)


@dataclass
class Scope:
    """The rows that an expression sees.

    ``named`` holds the strings that any expression of the problem spells out. Such a spelling is a
    category of its own, and so is neither a variant nor a misspelling of another.
    """

    rows: int
    lookup: Callable[[str | None, str], pd.Series]
    named: Collection[str] = ()
    _cache: dict[_Column, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, table: pd.DataFrame) -> Scope:
        return cls(len(table), lambda _, name: labels.column(table, name))

    def get(self, column: _Column) -> Any:
        if column not in self._cache:
            values = self.lookup(column.table, column.name)
            numeric = values.dtype.kind in "iufb"
            self._cache[column] = labels.numbers(values, "") if numeric else _Text(values, *pd.factorize(values))
        return self._cache[column]


@dataclass(frozen=True)
class _Text:
    series: pd.Series
    codes: np.ndarray
    distinct: pd.Index

    def folded(self) -> np.ndarray:
        return np.array([*map(labels.fold, self.distinct), ""])[self.codes]


def _evaluate(node: Any, scope: Scope) -> Any:
    if isinstance(node, _Column):
        return scope.get(node)
    if not isinstance(node, _Call):
        return node
    operation, (first, *rest) = node.operation, [_evaluate(argument, scope) for argument in node.arguments]
    if operation in _LOGIC:
        result = _truth(first)
        for other in rest:
            result = _LOGIC[operation](result, _truth(other))
        return result
    if operation in _ARITHMETIC:
        return _ARITHMETIC[operation](_number(first), _number(rest[0]))
    if operation in _COMPARISONS:
        return _compare(operation, first, rest[0], scope)
    if operation in _INCLUSIVE:
        low, high = (ast.LtE if closed else ast.Lt for closed in _INCLUSIVE[operation])
        return _compare(low, rest[0], first, scope) & _compare(high, first, rest[1], scope)
    if operation == "isin":
        result = np.zeros((), bool)
        for item in rest:
            result = result | _equal(first, item, scope) | (_missing(first) & _missing(item))
        return result
    if operation == "fillna":
        if isinstance(first, _Text) and isinstance(rest[0], str):
            filled = first.series.astype(object).fillna(rest[0])
            return _Text(filled, *pd.factorize(filled))
        return np.where(_missing(first), _number(rest[0]), _number(first))
    if operation in _ARGUMENTS:
        return _missing(first) == operation.startswith("is")
    if operation in (ast.Invert, ast.Not):
        return ~_truth(first)
    return -_number(first) if operation is ast.USub else _number(first)


def _missing(value: Any) -> Any:
    return value.codes < 0 if isinstance(value, _Text) else np.asarray(pd.isna(value))


def _number(value: Any) -> np.ndarray:
    if isinstance(value, _Text):
        return labels.numbers(value.series, f"column {value.series.name!r}")
    try:
        return np.asarray(value, float)
    except ValueError:
        raise InputError(f"{value!r} is text where a number is needed. Compare it with a column of text.") from None


def _truth(value: Any) -> np.ndarray:
    if getattr(value, "dtype", None) == np.bool_:
        return value
    number = _number(value)
    if not np.isin(number, (0, 1)).all():
        raise InputError("a condition is needed where there is a value. Put each comparison in brackets.")
    return number == 1


def _compare(operation: type, left: Any, right: Any, scope: Scope) -> np.ndarray:
    if operation in (ast.Eq, ast.NotEq):
        return _equal(left, right, scope) == (operation is ast.Eq)
    return _COMPARISONS[operation](_number(left), _number(right))


def _equal(left: Any, right: Any, scope: Scope) -> np.ndarray:
    if isinstance(right, _Text):
        left, right = right, left
    if not isinstance(left, _Text):
        return _number(left) == _number(right)
    if isinstance(right, _Text):
        return (left.folded() == right.folded()) & (left.codes >= 0)
    if not isinstance(right, str) and np.ndim(right):
        return _number(left) == right

    def plain(label: Any) -> str:
        return str(labels.TRUTHS.get(folded := labels.fold(label), folded))

    wanted = plain(right)
    hits = [label == right or (plain(label) == wanted and label not in scope.named) for label in left.distinct]
    if isinstance(right, str) and not any(hits):
        claimed = {labels.fold(name) for name in scope.named}
        close = labels.misspelling_of(right, (label for label in left.distinct if labels.fold(label) not in claimed))
        if close is not None:
            raise InputError(f"column {left.series.name!r} never holds {right!r}. Did you mean {close!r}?")
    return np.array([*hits, False])[left.codes]
