"""Conditions and sums over the columns of a table, parsed against a whitelist and never run as code."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.model.evaluation import Scope, Text, evaluate, number, truth
from popopt.model.syntax import MAX_LENGTH, Call, Column, Parser, is_condition

__all__ = ["Expression", "Scope"]


class Expression:
    """A parsed expression, such as ``(households.size >= 4) & ~tenure.isin(['rent', 'free'])``."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or not text.strip():
            raise InputError("the expression is empty. Write a condition such as `size == 1`.")
        if len(text) > MAX_LENGTH:
            raise InputError(f"the expression is longer than {MAX_LENGTH:,} characters. Use .isin, or a new column.")
        self.text = text.strip()
        parsed = Parser(self.text)
        self.columns, self.strings, self._root = parsed.columns, parsed.strings, parsed.root

    @property
    def is_condition(self) -> bool:
        return is_condition(self._root)

    def filled_with_zero(self) -> str:
        """The text of the same expression, with 0 where it has no value."""
        line_end = "\n" if "#" in self.text else ""  # after a comment
        return f"({self.text}{line_end}).fillna(0)"

    def comparisons(self) -> Iterator[tuple[str, str, Any]]:
        """Each comparison of a column with a constant: the column's name, the operation, and the constant."""
        stack = [self._root]
        while stack:
            if isinstance(node := stack.pop(), Call):
                first, *rest = node.arguments
                stack += node.arguments
                if isinstance(first, Column):
                    constants = [value for value in rest if isinstance(value, str | np.float64)]
                    yield from ((first.name, node.operation, value) for value in constants)
                    if node.operation == "isna":
                        yield first.name, "eq", None

    def values(self, scope: Scope) -> np.ndarray:
        """One number for each row of the scope. A condition gives 0 or 1."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(number(evaluate(self._root, scope)), scope.rows)

    def column(self, scope: Scope) -> Any:
        """One value for each row of the scope: text, whole numbers or fractions."""
        with np.errstate(all="ignore"):
            result = evaluate(self._root, scope)
        if isinstance(result, str):
            return pd.Series(result, range(scope.rows), labels.TEXT).array
        if isinstance(result, Text):
            return result.series.array.repeat(scope.rows) if len(result.codes) == 1 else result.series.array
        return labels.whole_if_whole(np.broadcast_to(number(result), scope.rows).copy())

    def mask(self, scope: Scope) -> np.ndarray:
        """One truth value for each row of the scope."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(truth(evaluate(self._root, scope)), scope.rows)
