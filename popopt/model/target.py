"""A target: what is counted, where, and to which values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.model.expression import Expression
from popopt.model.losses import Loss, Relative, require_positive

UNITS = ("households", "persons", "group_quarters")


@dataclass(frozen=True, eq=False, repr=False)
class Target:
    """Totals that the population should have.

    Parameters
    ----------
    values
        A number; a series indexed by zone, by categories or by both; a long data frame with columns for the
        zone, the categories and the value; or a wide one, with a row a zone and a column a category (a
        column MultiIndex for a multi-way table). NaN leaves a cell unspecified.
    level
        The zone level of the values. None is the whole region.
    of
        ``"households"``, ``"persons"`` or ``"group_quarters"``.
    by
        The sample columns that the table crosses. By default, the names of the values' index or columns.
    where
        A condition: only the records that meet it are counted.
    sum
        A column or an expression to add up, in place of counting records.
    bins
        ``{column: {label: (low, high)}}``, with ``low <= value < high``. None is an open end.
    merge
        ``{column: {label: [sample categories]}}``.
    hard
        Whether the values must be met. By default only the plain count of households (or of group quarters)
        in the smallest zones is hard.
    loss, importance
        What a miss costs. The importance multiplies the loss, and may be given cell by cell like ``values``.
    standard_error
        A number, or a table like ``values``. Misses are measured in it, the default loss becomes `Squared`,
        and a cell whose error is zero is hard.
    """

    values: Any
    level: str | None = None
    _: KW_ONLY
    of: str = "households"
    by: str | Sequence[str] | None = None
    where: str | None = None
    sum: str | None = None
    bins: Mapping[str, Mapping[Any, Sequence[float | None]]] = field(default_factory=dict)
    merge: Mapping[str, Mapping[Any, Sequence[Any]]] = field(default_factory=dict)
    name: str = ""
    hard: bool | None = None
    loss: Loss | None = None
    importance: Any = 1.0
    standard_error: Any = None

    def __post_init__(self) -> None:
        def settle(**values: Any) -> None:
            for key, value in values.items():
                object.__setattr__(self, key, value)

        for key in ("values", "importance", "standard_error"):
            given = getattr(self, key)
            if isinstance(given, Mapping | pd.Series | pd.DataFrame):
                settle(**{key: pd.Series(given) if isinstance(given, Mapping) else given.copy()})
        settle(by=self._inferred_dimensions())
        settle(name=self.name or self._default_name())
        try:
            if self.of not in UNITS:
                raise InputError(f"`of` cannot be {self.of!r}. {labels.suggest(self.of, UNITS)}")
            if not isinstance(self.loss, Loss | None):
                raise InputError("`loss` must be Absolute(), Squared(), Interval() or Relative().")
            if isinstance(self.loss, Relative) and self.standard_error is not None:
                raise InputError("a Relative loss takes no `standard_error`. Leave out one of the two.")
            if not isinstance(self.importance, pd.Series | pd.DataFrame):
                require_positive("the importance", self.importance, or_zero=True)
            expressions_of(self)
        except InputError as error:
            raise InputError(f"control {self.name!r}: {error}") from None

    def __repr__(self) -> str:
        what = self.of if self.sum is None else f"the sum of {self.sum} over {self.of}"
        if self.where is not None:
            what += f" where {self.where}"
        if self.by:
            what += f" by {labels.some(self.by)}"
        place = "the whole region" if self.level is None else f"each {self.level}"
        lines = [f"Target {self.name!r}: {what}, in {place}"]
        try:
            lines.append(f"{labels.counted(self.cells.count(), 'cell')}, {labels.amount(self.cells.sum())} in all")
        except InputError as error:
            lines.append(f"faulty values: {error}")
        terms = []
        if self.hard is not None:
            terms.append("hard" if self.hard else "soft")
        if self.loss is not None:
            terms.append(repr(self.loss))
        if self.standard_error is not None:
            terms.append("with standard errors")
        if np.ndim(self.importance):
            terms.append("importance by cell")
        elif self.importance != 1:
            terms.append(f"importance {self.importance:g}")
        if terms:
            lines.append(", ".join(terms))
        return "\n  ".join(lines)

    def replace(self, **changes: Any) -> Target:
        """A copy with some fields changed."""
        return replace(self, **changes)

    @property
    def mean_importance(self) -> float:
        if np.ndim(self.importance):
            return float(long_form(self, self.importance).iloc[:, -1].mean())
        return float(self.importance)

    @property
    def cells(self) -> pd.Series:
        """The values by zone (unless the level is None) and then by each dimension. Unlisted cells are 0."""
        table = long_form(self)
        keys = list(table.columns[:-1])
        if dimensions_of(self):
            grid = table[[0]].drop_duplicates().merge(table[keys[1:]].drop_duplicates(), how="cross")
            table = pd.concat([table, grid.assign(value=0.0).set_axis(table.columns, axis=1)]).drop_duplicates(keys)
        names = keys_of(self)
        values = table.set_index(keys[len(keys) - len(names) :]).rename_axis(names) if names else table
        return values.iloc[:, -1].rename(self.name)

    def _inferred_dimensions(self) -> tuple[str, ...]:
        if self.by is not None:
            return (self.by,) if isinstance(self.by, str) else tuple(self.by)
        names: list[Any] = []
        if isinstance(self.values, pd.Series | pd.DataFrame):
            names += self.values.index.names
        if isinstance(self.values, pd.DataFrame):
            names += self.values.columns.names if any(self.values.columns.names) else list(self.values.columns[:-1])
        return tuple(name for name in names if name is not None and labels.fold(name) != labels.fold(self.level))

    def _default_name(self) -> str:
        parts = [*dimensions_of(self), *filter(None, (self.sum, self.where))]
        return " x ".join(map(str, parts)) or self.of


def dimensions_of(target: Target) -> tuple[str, ...]:
    """The sample columns that the table crosses."""
    return tuple(target.by or ())


def keys_of(target: Target) -> list[str]:
    """What tells the cells apart: the level, if there is one, and then the dimensions."""
    level = [] if target.level is None else [target.level]
    return [*level, *dimensions_of(target)]


def expressions_of(target: Target) -> list[Expression]:
    return [Expression(text) for text in (target.where, target.sum) if text is not None]


def columns_named(target: Target) -> list[str]:
    """The sample columns that the target reads."""
    in_expressions = sorted(column.name for expression in expressions_of(target) for column in expression.columns)
    return [*dimensions_of(target), *in_expressions]


def context_of(target: Target) -> str:
    """How a message about this target begins."""
    origin = getattr(target.values, "attrs", {}).get("source")
    return f"control {target.name!r} ({origin})" if origin else f"control {target.name!r}"


def control_name(target: Target, categories: Sequence[Any]) -> str:
    if not categories:
        return target.name
    return f"{target.name}[{', '.join(map(labels.text, categories))}]"


def long_form(target: Target, values: Any = None) -> pd.DataFrame:
    """The target's values, or a table like them, with positional columns: the zone, each dimension, and the value."""
    values = target.values if values is None else values
    keys = keys_of(target)
    if isinstance(values, pd.DataFrame):
        values = _from_frame(target, values, keys)
    elif not isinstance(values, pd.Series):
        if keys or np.ndim(values):
            raise InputError(f"the values must be a series or a data frame with {labels.some(keys) or 'one cell'}.")
        values = pd.Series([values])
    if keys and values.index.nlevels != len(keys):
        raise InputError(f"the values must be indexed by {labels.some(keys)}.")
    named = [labels.find_column(values.index.names, key) for key in keys]
    positions = range(len(keys)) if None in named else [values.index.names.index(name) for name in named]
    columns = [values.index.get_level_values(position) for position in positions]
    if target.level is None:
        columns.insert(0, pd.Index(np.zeros(len(values), int)))
    return pd.DataFrame(dict(enumerate([*columns, labels.numbers(values, "the table")])))


def _from_frame(target: Target, frame: pd.DataFrame, keys: list[str]) -> pd.Series:
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        indexed = [key for key in keys if labels.find_column(frame.index.names, key) is not None]
    else:
        indexed = []
    present = [found for key in keys if key not in indexed and (found := labels.find_column(frame, key))]
    if present:
        frame = frame.set_index(present, append=bool(indexed))
    if len(present) + len(indexed) == len(keys) or not dimensions_of(target):
        if frame.shape[1] != 1:
            raise InputError(
                f"a long table has one column of values, not {labels.some(frame.columns) or 'none'}. "
                "Leave out the others, or name the sample column that they are categories of with `by`."
            )
        return frame.iloc[:, 0]
    long = frame.stack(list(range(frame.columns.nlevels)))
    return long.droplevel(0) if long.index.nlevels > len(keys) else long
