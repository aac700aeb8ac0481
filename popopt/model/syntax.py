"""The whitelist of expressions: from text to a tree of columns, constants and named operations.

Many spellings of pandas and numpy come to the same few operations, which `evaluation` carries out.
"""

from __future__ import annotations

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from popopt.errors import InputError

MAX_LENGTH, MAX_DEPTH = 10_000, 120
TABLES = ("households", "persons")
_MODULES = ("np", "numpy", "pd", "pandas")
_CONSTANTS = {"inf": np.inf, "Inf": np.inf, "nan": np.nan, "NaN": np.nan, "NA": np.nan}
_OPERATORS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.FloorDiv: "floordiv", ast.Mod: "mod",
    ast.Pow: "pow", ast.BitAnd: "and", ast.And: "and", ast.BitOr: "or", ast.Or: "or", ast.BitXor: "xor",
    ast.Invert: "not", ast.Not: "not", ast.USub: "negative", ast.UAdd: "positive",
    ast.Eq: "eq", ast.NotEq: "ne", ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge",
}  # fmt: skip
_SYNONYMS = {
    "isnull": "isna", "isnan": "isna", "notnull": "notna", "in1d": "isin", "absolute": "abs", "truediv": "div",
    "logical_and": "and", "logical_or": "or", "logical_xor": "xor", "logical_not": "not", "multiply": "mul",
}  # fmt: skip
# The operations that are written as calls, with the number of their operands. A method's owner is the first.
_OPERANDS = {
    **dict.fromkeys(("isna", "notna", "isfinite", "not", "abs", "round", "floor", "ceil", "log", "exp", "sqrt"), 1),
    **dict.fromkeys(("eq", "ne", "lt", "le", "gt", "ge", "add", "sub", "mul", "div", "floordiv", "mod", "pow"), 2),
    **dict.fromkeys(("and", "or", "xor", "fillna", "minimum", "maximum"), 2),
}
_OF_TEXT = {"startswith": 1, "endswith": 1, "contains": 1, "len": 0, "lower": 0, "upper": 0, "strip": 0}
_ENDS = {"both": ("ge", "le"), "neither": ("gt", "lt"), "left": ("ge", "lt"), "right": ("gt", "le")}
_CONDITIONS = (
    "and", "or", "xor", "not", "eq", "ne", "lt", "le", "gt", "ge", "isin", "isna", "notna", "isfinite", "nonzero",
    "startswith", "endswith", "contains",
)  # fmt: skip
_LONGEST_RANGE = 10_000
_ALLOWED = (
    "columns, numbers, strings, comparisons, & | ~, arithmetic, np.inf, and the everyday forms of pandas and numpy, "
    "such as .isin, .between, .isna, .fillna, .astype, .clip, .str.startswith and np.where"
)
_QUOTED_OR_UNEQUAL = re.compile(r"""("[^"]*"|'[^']*')|<>""")


@dataclass(frozen=True)
class Column:
    table: str | None
    name: str


@dataclass(frozen=True)
class Call:
    operation: str
    arguments: tuple[Any, ...]


def is_condition(node: Any) -> bool:
    return isinstance(node, Call) and node.operation in _CONDITIONS


class _NotAllowed(Exception):
    pass


class Parser:
    """``root`` is the tree. ``columns`` and ``strings`` are all that it names."""

    def __init__(self, text: str) -> None:
        self.columns: set[Column] = set()
        self.strings: set[str] = set()
        self._depth = 0
        try:
            self.root = self._read(_tree(text))
        except _NotAllowed:
            raise InputError(
                f"the expression {text[:200]!r} uses something that is not allowed. Use {_ALLOWED}."
            ) from None

    def _read(self, node: ast.expr) -> Any:
        if self._depth > MAX_DEPTH:
            raise InputError(f"the expression nests deeper than {MAX_DEPTH} levels. Use .isin, or a new column.")
        self._depth += 1
        result = self._leaf(node)
        if result is None:
            result = self._compound(node)
        self._depth -= 1
        return result

    def _call(self, operation: str, *operands: ast.expr) -> Call:
        return Call(operation, tuple(map(self._read, operands)))

    def _leaf(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=str() as value):
                self.strings.add(value)
                return value
            case ast.Constant(value=bool() as value):
                return np.bool_(value)
            case ast.Constant(value=int() | float() as value) if not abs(value) >= 1e300:
                return np.float64(value)
            case ast.Attribute(value=ast.Name(id=module), attr=name) if module in _MODULES and name in _CONSTANTS:
                return np.float64(_CONSTANTS[name])
            case ast.Call(func=ast.Name(id="float"), args=[ast.Constant(value="inf" | "-inf" | "nan" as word)]):
                return np.float64(word)
            case ast.Attribute(value=ast.Name(id=table), attr=name) if table in TABLES and name[:2] != "__":
                column = Column(table, name)
            case ast.Subscript(value=ast.Name(id=table), slice=ast.Constant(value=str() as name)) if table in TABLES:
                column = Column(table, name)
            case ast.Name(id=name) if name[:2] != "__":
                column = Column(None, name)
            case _:
                return None
        self.columns.add(column)
        return column

    def _compound(self, node: ast.expr) -> Any:
        match node:
            case ast.UnaryOp(op=op, operand=operand):
                return self._call(_OPERATORS[type(op)], operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self._call(_OPERATORS[type(op)], left, right)
            case ast.BoolOp(op=op, values=values):
                return self._call(_OPERATORS[type(op)], *values)
            case ast.Compare(left=left, ops=[ast.In() | ast.NotIn() as op], comparators=[items]):
                inside = self._call("isin", left, *_items(items))
                return inside if isinstance(op, ast.In) else Call("not", (inside,))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _OPERATORS for op in ops):
                sides = tuple(map(self._read, [left, *rest]))
                return Call("and", tuple(Call(_OPERATORS[type(op)], sides[i : i + 2]) for i, op in enumerate(ops)))
            case ast.Attribute(
                value=ast.Attribute() | ast.Subscript() | ast.Call() | ast.Compare() as own, attr="values"
            ):
                return self._read(own)
            case ast.Subscript(value=ast.Attribute(value=owner, attr="str"), slice=ast.Slice(step=None) as part):
                return Call("slice", (self._read(owner), slice(_position(part.lower), _position(part.upper))))
            case ast.Subscript(value=ast.Attribute(value=owner, attr="str"), slice=letter):
                position = _whole(letter)
                return Call("slice", (self._read(owner), slice(position, position + 1 or None)))
            case ast.Call(func=function, args=arguments, keywords=keywords):
                return self._called(function, arguments, {own.arg: own.value for own in keywords})
        raise _NotAllowed

    def _called(self, function: ast.expr, arguments: list[ast.expr], keywords: dict[Any, ast.expr]) -> Any:
        match function:
            case ast.Name(id="abs" | "round" as name):
                return self._named(name, arguments, keywords)
            case ast.Attribute(value=ast.Name(id=module), attr="where") if module in _MODULES and len(arguments) == 3:
                return self._choice(*arguments)
            case ast.Attribute(value=ast.Name(id=module), attr=name) if module in _MODULES and name != "where":
                return self._named(_SYNONYMS.get(name, name), arguments, keywords)
            case ast.Attribute(value=ast.Attribute(value=owner, attr="str"), attr=name) if name in _OF_TEXT:
                return self._of_text(name, owner, arguments, keywords)
            case ast.Attribute(value=ast.Attribute(value=owner, attr="str"), attr="slice") if len(arguments) == 2:
                return Call("slice", (self._read(owner), slice(*map(_whole, arguments))))
            case ast.Attribute(value=owner, attr=name):
                return self._named(_SYNONYMS.get(name, name), [owner, *arguments], keywords)
        raise _NotAllowed

    def _named(self, name: str, operands: list[ast.expr], keywords: dict[Any, ast.expr]) -> Any:
        if name == "between" and len(operands) == 4:
            operands, keywords = operands[:3], keywords | {"inclusive": operands[3]}
        if name in ("where", "mask") and len(operands) == 2 and set(keywords) <= {"other"}:
            operands, keywords = [*operands, keywords.get("other", ast.Constant(np.nan))], {}
        if name == "between" and len(operands) == 3 and set(keywords) <= {"inclusive"}:
            ends = _ENDS.get(getattr(keywords.get("inclusive", ast.Constant("both")), "value", None))  # type: ignore[arg-type]
            if ends is not None:
                value, low, high = map(self._read, operands)
                return Call("and", (Call(ends[0], (value, low)), Call(ends[1], (value, high))))
        if name == "clip" and 0 < len(operands) <= 3 and set(keywords) <= {"lower", "upper"}:
            return self._clipped(operands[0], dict(zip(("lower", "upper"), operands[1:], strict=False)) | keywords)
        if keywords:
            raise _NotAllowed
        match name, operands:
            case "isin", [value, items]:
                return self._call("isin", value, *_items(items))
            case "astype", [value, kind]:
                return self._converted(self._read(value), ast.unparse(kind))
            case "round", [value, digits]:
                scale = np.float64(10.0 ** max(min(_whole(digits), 15), -15))
                return Call("div", (Call("round", (Call("mul", (self._read(value), scale)),)), scale))
            case "replace", [value, old, new]:
                return self._call("replace", value, old, new)
            case "to_numpy", [value]:
                return self._read(value)
            case "where", [value, condition, other]:
                return self._choice(condition, value, other)
            case "mask", [value, condition, other]:
                return self._choice(condition, other, value)
            case (("map" | "replace"), [value, ast.Dict(keys=keys, values=values)]) if None not in keys:
                return self._call(name, value, *(own for pair in zip(keys, values, strict=True) for own in pair if own))
        if _OPERANDS.get(name) != len(operands):
            raise _NotAllowed
        return self._call(name, *operands)

    def _choice(self, condition: ast.expr, chosen: ast.expr, other: ast.expr) -> Any:
        choice = self._call("where", condition, chosen, other)
        is_indicator = is_condition(choice.arguments[0]) and choice.arguments[1:] == (1, 0)
        return choice.arguments[0] if is_indicator else choice

    def _clipped(self, value: ast.expr, limits: dict[str, ast.expr]) -> Any:
        result = self._read(value)
        for side, operation in (("lower", "maximum"), ("upper", "minimum")):
            if side in limits and ast.unparse(limits[side]) != "None":
                result = Call(operation, (result, self._read(limits[side])))
        return result

    def _converted(self, value: Any, kind: str) -> Any:
        found = re.fullmatch(r"(?:np\.|numpy\.)?'?u?(int|float|bool|str)[_\d]*'?", kind.lower())
        if found is None:
            raise _NotAllowed
        if is_condition(value) and found[1] != "str":
            return value  # it counts as 0 or 1 anyway
        return Call({"int": "trunc", "float": "positive", "bool": "nonzero", "str": "text"}[found[1]], (value,))

    def _of_text(self, name: str, owner: ast.expr, arguments: list[ast.expr], keywords: dict[Any, ast.expr]) -> Call:
        options = {key: ast.unparse(value) for key, value in keywords.items()}
        if len(arguments) != _OF_TEXT[name] or not set(options.items()) <= {("na", "False"), ("regex", "False")}:
            raise _NotAllowed
        parts = [part for own in arguments for part in (own.elts if isinstance(own, ast.Tuple) else [own])]
        texts = [part.value for part in parts if isinstance(part, ast.Constant) and isinstance(part.value, str)]
        if len(texts) < len(parts):
            raise _NotAllowed
        if name == "contains" and "regex" not in options:
            # A pattern could run for ever, so only a choice of plain texts is taken.
            texts = [choice for text in texts for choice in text.split("|")]
            if any(re.search(r"[.^$*+?{}\[\]\\()]", text) for text in texts):
                raise _NotAllowed
        return Call(name, (self._read(owner), *texts))


def with_sums_of_conditions_as_or(text: str) -> str:
    """To pandas, the sum of two conditions is their OR, and never 2. The text is unchanged if it has no such sum."""

    def is_truth(node: ast.expr) -> bool:
        is_made_a_number = isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("astype", "where")
        return not is_made_a_number and is_condition(Parser(ast.unparse(node)).root)

    tree, is_changed = _tree(text), False
    for node in reversed(list(ast.walk(tree))):  # the inner ones first
        if (
            isinstance(node, ast.BinOp)
            and isinstance(node.op, ast.Add)
            and is_truth(node.left)
            and is_truth(node.right)
        ):
            node.op, is_changed = ast.BitOr(), True
    return ast.unparse(tree) if is_changed else text


def _tree(text: str) -> ast.expr:
    source = _QUOTED_OR_UNEQUAL.sub(lambda found: found.group(1) or "!=", text)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source if "#" in source else source.replace("\n", " "), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = getattr(error, "msg", None) or "it nests too deeply, or holds a control character"
        raise InputError(f"cannot read the expression {text[:200]!r}: {reason}. Use {_ALLOWED}.") from None


def _items(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
            return items
        case ast.Call(func=ast.Name(id="list" | "set") | ast.Attribute(attr="array"), args=[inner], keywords=[]):
            return _items(inner)
        case ast.Call(func=ast.Name(id="range") | ast.Attribute(attr="arange"), args=[_, *more] as ends, keywords=[]):
            limits = [_whole(end) for end in ends]
            if len(more) <= 2 and 0 not in limits[2:] and len(range(*limits)) <= _LONGEST_RANGE:
                return [ast.Constant(number) for number in range(*limits)]
    raise _NotAllowed


def _whole(node: ast.expr) -> int:
    if not re.fullmatch(r"-?\d{1,15}", written := ast.unparse(node)):
        raise _NotAllowed
    return int(written)


def _position(node: ast.expr | None) -> int | None:
    return None if node is None else _whole(node)
