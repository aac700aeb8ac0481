"""A target's values and losses as (areas, categories) arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Level
from popopt.errors import Findings, InputError, no_effect
from popopt.memory import require_memory
from popopt.model.losses import Absolute, Allowance, Huber, Interval, Relative, Squared
from popopt.model.target import RELATIONS, Target, dimensions_of, is_ratio, long_form, quantile_of, unlisted_is_zero

_NO_ESTIMATE = (-666666666, -888888888, -999999999)


@dataclass(frozen=True)
class Grid:
    categories: list[tuple[Any, ...]]
    fields: dict[str, np.ndarray]  # by the names of `Cells`


def read_grid(target: Target, level: Level, is_smallest: bool, findings: Findings, per_unit: Any = 1.0) -> Grid:
    """``per_unit`` is the miss that one unit of the values stands for: by cell, for a ratio."""
    table = long_form(target)
    if table.empty:
        raise InputError("the table has no rows. Add values, or remove the target.")
    categories = _categories(table)
    require_room_for_controls(len(categories), len(level.areas) * len(categories), "its table")
    value, listed = _place(table, level, categories)
    _refuse(np.isin(value, _NO_ESTIMATE), "is the Census Bureau's code for no estimate", level, categories)
    _refuse(np.isinf(value), "is infinite", level, categories)
    is_count = not (target.sum or target.mean or quantile_of(target))
    if is_count or isinstance(target.loss, Relative):
        _refuse(value < 0, "is negative", level, categories)
    if (target.share or target.percent) and is_count and target.per is None:
        fault = "is above 100" if target.percent else "is a share above 1 (for per cents, set `percent`)"
        _refuse(value > (100 if target.percent else 1), fault, level, categories)
    present = listed.any(axis=1)
    if not present.all():
        zones = labels.some(level.areas[~present])
        findings.warn(f"control {target.name!r} has no row for {level.name} {zones}, and is unspecified there.")
    if blank := int(np.count_nonzero(np.isnan(value) & listed)):
        cells = "1 empty cell is" if blank == 1 else f"{blank:,} empty cells are"
        findings.warn(f"control {target.name!r}: {cells} left unspecified.")
    if unlisted_is_zero(target) and (absent := np.count_nonzero(~listed[present])):
        findings.warn(f"control {target.name!r}: {absent:,} cells that the table does not list are taken as zero.")
        value[~listed & np.reshape(present, (-1, 1))] = 0

    def beside(values: Any, what: str) -> np.ndarray:
        scalar = not isinstance(values, pd.Series | pd.DataFrame)
        grid = (
            np.full(value.shape, values, float) if scalar else _place(long_form(target, values), level, categories)[0]
        )
        _refuse(~np.isnan(value) & ~((grid >= 0) & (grid < np.inf)), f"has no valid {what}", level, categories)
        return np.nan_to_num(grid)

    if target.hard and not isinstance(target.loss, Interval):
        unused = [key for key in ("loss", "standard_error") if getattr(target, key) is not None]
        if unused:
            findings.warn(f"control {target.name!r}: " + no_effect(unused, "it is hard"))
    error = None if target.standard_error is None else beside(target.standard_error, "standard error")
    fields = {"value": value, "hard": _hard(target, value, error, is_smallest)}
    fields |= {"side": np.full(value.shape, RELATIONS[target.relation], np.int8)}
    fields |= {"asked": np.broadcast_to(np.nan, value.shape), "extent": np.broadcast_to(0.0, value.shape)}
    return Grid(categories, fields | _losses(target, fields, beside(target.importance, "importance"), error, per_unit))


def require_room_for_controls(controls: int, cells: int, what: str, records: int = 0) -> None:
    """The checks and the solvers hold several matrices of controls by controls, and some 20 numbers for each cell."""
    require_memory(
        32 * controls**2 + 160 * cells + 3 * records * controls,
        f"{what}, with {controls:,} categories and {cells:,} cells,",
        "Merge categories, or give the table's margins as targets of their own.",
    )


def _hard(target: Target, value: np.ndarray, error: np.ndarray | None, is_smallest: bool) -> np.ndarray:
    is_plain_count = not (dimensions_of(target) or target.where or target.sum or is_ratio(target))
    by_default = is_smallest and is_plain_count and target.loss is None and error is None
    hard = np.full(value.shape, by_default if target.hard is None else target.hard)
    if error is not None:
        hard |= error == 0
    return hard & ~np.isnan(value)


def _losses(
    target: Target, cells: dict[str, np.ndarray], importance: np.ndarray, error: np.ndarray | None, per_unit: Any
) -> dict[str, np.ndarray]:
    value, loss = cells["value"], target.loss or (Absolute() if error is None else Squared())
    soft, zero = ~cells["hard"] & ~np.isnan(value), np.zeros(value.shape)
    width = per_unit * (1 if error is None else error)  # of a margin, or a threshold, of 1
    unit = 1 if error is None else np.where(width > 0, width, 1)  # of the miss, in the loss
    fields = {"importance": importance / unit, "error": zero if error is None else soft * width}
    fields |= dict.fromkeys(("margin", "priority", "linear", "quadratic", "relative", "relative_priority"), zero)
    if isinstance(loss, Interval):
        fields["margin"] = np.nan_to_num(loss.margin * width + loss.share * np.abs(value) * per_unit)
    if isinstance(loss, Allowance):
        fields["margin"] += soft * loss.weighted_miss * unit / np.where(importance > 0, importance, np.inf)
    if isinstance(loss, Relative):
        fields["relative_priority" if loss.weight is None else "relative"] = soft * (loss.weight or 1) * importance
    elif isinstance(loss, Squared | Huber):
        fields["quadratic"] = soft * loss.weight * importance / (1 if error is None else 2 * unit**2)
    else:
        fields["priority" if loss.weight is None else "linear"] = soft * (loss.weight or 1) * importance / unit
    if isinstance(loss, Huber):
        fields["linear"] = 2 * fields["quadratic"] * loss.threshold * width
    return fields


def _categories(table: pd.DataFrame) -> list[tuple[Any, ...]]:
    """The distinct rows of categories, in an order that does not depend on the order of rows."""
    keys = table.iloc[:, 1:-1]
    if not keys.shape[1]:
        return [()]
    if keys.isna().any(axis=None):
        raise InputError("a category is empty. Give every cell of the table its categories.")
    keys = keys.drop_duplicates()
    order = np.lexsort([labels.sorted_codes(keys[column])[0] for column in reversed(keys.columns)])
    distinct: dict[tuple[str, ...], tuple[Any, ...]] = {}
    # Spellings that differ in case alone are one category, unless one zone lists both.
    exact = table.iloc[:, :-1] if len(keys) > len(keys.map(labels.fold).drop_duplicates()) else None
    apart = exact is not None and exact.map(labels.fold).duplicated().sum() > exact.duplicated().sum()
    for row in keys.take(order).itertuples(index=False, name=None):
        distinct.setdefault(tuple(map(labels.text if apart else labels.fold, row)), row)
    return list(distinct.values())


def _place(table: pd.DataFrame, level: Level, categories: list[tuple[Any, ...]]) -> tuple[np.ndarray, np.ndarray]:
    """The values on the grid, and which cells the table lists."""
    area = labels.match(table[0], level.areas) if level.name is not None else table[0].to_numpy()
    if (area < 0).any():
        raise InputError(
            f"{level.name} {labels.some(table[0][area < 0].unique())} has values but is not in the crosswalk. "
            "Add it there, or remove its rows."
        )
    category = np.zeros(len(table), int)
    if categories != [()]:
        axes = [pd.Index([cell[axis] for cell in categories]).unique() for axis in range(len(categories[0]))]
        known = pd.MultiIndex.from_arrays([labels.match([c[i] for c in categories], a) for i, a in enumerate(axes)])
        category = known.get_indexer(
            pd.MultiIndex.from_arrays([labels.match(table[i + 1], a) for i, a in enumerate(axes)])
        )
        if (category < 0).any():
            raise InputError("its importances or standard errors have categories that its values lack.")
    shape = len(level.areas), len(categories)
    rows = np.bincount(area * shape[1] + category, minlength=shape[0] * shape[1]).reshape(shape)
    _refuse(rows > 1, "is listed more than once", level, categories)
    grid = np.full(shape, np.nan)
    grid[area, category] = table.iloc[:, -1]
    return grid, rows > 0


def _refuse(bad: np.ndarray, fault: str, level: Level, categories: list[tuple[Any, ...]]) -> None:
    if bad.any():
        places = (
            " ".join([*([level.name, labels.text(level.areas[a])] if level.name else []), *map(str, categories[c])])
            for a, c in np.argwhere(bad)
        )
        raise InputError(f"the value {fault} for {labels.some(places) or 'the region'}. Correct it.")
