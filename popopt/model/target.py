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
from popopt.model.labelled import Table, as_pandas, dimensions_in, indexed_by
from popopt.model.losses import Loss, Relative, require_positive

UNITS = ("households", "persons", "group_quarters")
RELATIONS = {"equal": 0, "at_least": 1, "at_most": -1}  # and the side of its value on which a total may lie
BESIDE_VALUES = ("up_to", "importance", "standard_error")  # the other fields that can be given cell by cell


@dataclass(frozen=True, eq=False, repr=False)
class Target:
    """Totals that the population should have.

    Parameters
    ----------
    values
        A number; a series indexed by zone, by categories or by both; a long data frame with columns for the
        zone, the categories and the value; or a wide one, with a row a zone and a column a category (a
        column MultiIndex for a multi-way table), such as a crosstab; or a dictionary of labels, or of one
        dimension to its table. NaN leaves a cell unspecified.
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
    mean, median, quantile
        A column or an expression whose mean or median among the counted records the values are, or a pair such as
        ``("income", 0.25)`` for a quantile.
    share, percent
        Whether the values are shares, or per cents: of all records, or in a table of those that meet ``where``.
    per
        Makes the values ratios of the count or the sum: to the number of ``"households"``, ``"persons"`` or
        ``"group_quarters"``, or to the sum of an expression over all records of the target's own kind.
    relation
        ``"equal"``, ``"at_least"`` or ``"at_most"``.
    up_to
        A number, or a table like ``values``: anything from the value up to this will do.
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

    Notes
    -----
    A mean, a share or a ratio r of the totals N and D is the linear target ``N - r D = 0``. A quantile q at the value v
    asks that ``(1 - q) D`` of the D records lie above v. Their misses are in those terms: an amount, or records.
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
    mean: str | None = None
    median: str | None = None
    quantile: tuple[str, float] | None = None
    share: bool = False
    percent: bool = False
    per: str | None = None
    relation: str = "equal"
    up_to: Any = None

    def __post_init__(self) -> None:
        def settle(**values: Any) -> None:
            for key, value in values.items():
                object.__setattr__(self, key, value)

        by = (self.by,) if isinstance(self.by, str) else self.by
        for key in ("values", *BESIDE_VALUES):
            given = getattr(self, key)
            if isinstance(given, Mapping | Table):
                settle(**{key: as_pandas(given, None if by is None else [self.level, *by]).copy()})
        settle(by=self._inferred_dimensions() if by is None else tuple(by))
        settle(name=self.name or self._default_name())
        try:
            self._check_what_is_counted()
            self._check_what_a_miss_costs()
        except InputError as error:
            raise InputError(f"control {self.name!r}: {error}") from None

    def _check_what_is_counted(self) -> None:
        if self.of not in UNITS:
            raise InputError(f"`of` cannot be {self.of!r}. {labels.suggest(self.of, UNITS)}")
        if self.relation not in RELATIONS:
            raise InputError(f"`relation` cannot be {self.relation!r}. {labels.suggest(self.relation, RELATIONS)}")
        if self.up_to is not None and self.relation != "equal":
            raise InputError("`up_to` gives a range, which takes no `relation`. Leave out one of the two.")
        if self.quantile is not None:
            match self.quantile:
                case (str(), float() | np.floating() as level) if 0 < level < 1:
                    pass
                case _:
                    raise InputError("`quantile` must be a column and a number between 0 and 1, as ('income', 0.25).")
        for key in ("mean", "median", "per"):
            if not isinstance(getattr(self, key), str | None):
                raise InputError(f"`{key}` must name a column or an expression, not {getattr(self, key)!r}.")
        if isinstance(self.up_to, float) and np.isinf(self.up_to):
            raise InputError("`up_to` is infinite. Leave it out, and set `relation` to at_least.")
        whole = [key for key in ("mean", "median", "quantile") if getattr(self, key)]
        others = [key for key in ("sum", "share", "percent", "per") if getattr(self, key)]
        if whole and len(whole + others) > 1:
            raise InputError(f"`{whole[0]}` cannot go with `{(whole + others)[1]}`. Leave out one of the two.")
        if self.share and self.percent:
            raise InputError("the values are shares or per cents. Leave out `share` or `percent`.")
        if (self.share or self.percent) and not (self.by or self.where or self.per):
            raise InputError("the share of all records is always the whole. Add `where` or `by`.")
        expressions_of(self)

    def _check_what_a_miss_costs(self) -> None:
        if not isinstance(self.loss, Loss | None):
            raise InputError("`loss` must be Absolute(), Squared(), Huber(), Interval() or Relative().")
        if isinstance(self.loss, Relative) and self.standard_error is not None:
            raise InputError("a Relative loss takes no `standard_error`. Leave out one of the two.")
        if isinstance(self.loss, Relative) and not is_total(self):
            raise InputError("a Relative loss is for plain counts and sums, not for limits or ratios. Choose another.")
        if not isinstance(self.importance, Table):
            require_positive("the importance", self.importance, or_zero=True)

    def __repr__(self) -> str:
        what = self.of if self.sum is None else f"the sum of {self.sum} over {self.of}"
        if is_ratio(self):
            what = f"{_measure(self)} of {self.of}"
        if self.where is not None:
            what += f" where {self.where}"
        if self.by:
            what += f" by {labels.some(self.by)}"
        place = "the whole region" if self.level is None else f"each {self.level}"
        lines = [f"Target {self.name!r}: {what}, in {place}"]
        try:
            cells = self.cells
            size = (
                f"{labels.amount(cells.mean())} on average"
                if is_ratio(self)
                else f"{labels.amount(cells.sum())} in all"
            )
            lines.append(f"{labels.counted(cells.count(), 'cell')}, {size}")
        except InputError as error:
            lines.append(f"faulty values: {error}")
        terms = list(filter(None, [_limit(self)]))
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
        """The values by zone (unless the level is None) and then by each dimension. Unlisted counts are 0."""
        table = long_form(self)
        keys = list(table.columns[:-1])
        if dimensions_of(self) and unlisted_is_zero(self):
            grid = table[[0]].drop_duplicates().merge(table[keys[1:]].drop_duplicates(), how="cross")
            table = pd.concat([table, grid.assign(value=0.0).set_axis(table.columns, axis=1)]).drop_duplicates(keys)
        names = keys_of(self)
        values = table.set_index(keys[len(keys) - len(names) :]).rename_axis(names) if names else table
        return values.iloc[:, -1].rename(self.name)

    def _inferred_dimensions(self) -> tuple[str, ...]:
        names = dimensions_in(self.values, [] if self.level is None else [self.level])
        return tuple(name for name in names if labels.fold(name) != labels.fold(self.level))

    def _default_name(self) -> str:
        parts = [*dimensions_of(self), *filter(None, (_measure(self), self.where))]
        name = " x ".join(map(str, parts)) or self.of
        return name if self.relation == "equal" else f"{name} {_limit(self)}"


def is_ratio(target: Target) -> bool:
    """Whether its values are means, shares, ratios or quantiles."""
    return any((target.mean, target.median, target.quantile, target.share, target.percent, target.per))


def is_total(target: Target) -> bool:
    """Whether its values are counts or sums to be met as they are. Only those can be added up and scaled."""
    return not is_ratio(target) and _limit(target) is None


def unlisted_is_zero(target: Target) -> bool:
    """A category that a table leaves out has no records. That gives it no mean and no limit."""
    return _limit(target) is None and not (target.mean or quantile_of(target))


def quantile_of(target: Target) -> tuple[str, float] | None:
    return (target.median, 0.5) if target.median else target.quantile


def _limit(target: Target) -> str | None:
    if target.up_to is not None:
        return "a range"
    return None if target.relation == "equal" else str(target.relation).replace("_", " ")


def _measure(target: Target) -> str | None:
    """In words, unless it is a count."""
    if target.mean or target.median:
        return f"mean {target.mean}" if target.mean else f"median {target.median}"
    if target.quantile:
        return f"quantile {' '.join(map(str, np.atleast_1d(target.quantile)))}"
    if target.per:
        return f"{target.sum or target.of} per {target.per}"
    if target.share or target.percent:
        return "share" if target.sum is None else f"share of {target.sum}"
    return target.sum


def dimensions_of(target: Target) -> tuple[str, ...]:
    """The sample columns that the table crosses."""
    return tuple(target.by or ())


def keys_of(target: Target) -> list[str]:
    """What tells the cells apart: the level, if there is one, and then the dimensions."""
    level = [] if target.level is None else [target.level]
    return [*level, *dimensions_of(target)]


def expressions_of(target: Target) -> list[Expression]:
    quantile, per = quantile_of(target), None if target.per in UNITS else target.per
    texts = target.where, target.sum, target.mean, None if quantile is None else quantile[0], per
    return [Expression(text) for text in texts if text is not None]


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
    if not isinstance(values, Table):
        if keys or np.ndim(values):
            raise InputError(f"the values must be a series or a data frame with {labels.some(keys) or 'one cell'}.")
        values = pd.Series([values])
    values = indexed_by(values, keys, may_be_wide=bool(dimensions_of(target)))
    columns = [values.index.get_level_values(position) for position in range(len(keys))]
    if target.level is None:
        columns.insert(0, pd.Index(np.zeros(len(values), int)))
    return pd.DataFrame(dict(enumerate([*columns, labels.numbers(values, "the table")])))
