"""A labelled table and its labelled margins, as a list of cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.model.labelled import (
    Table,
    as_pandas,
    as_series,
    dimensions_in,
    is_wide,
    match_categories,
    named,
    names_in,
    value_column,
)
from popopt.row_keys import joint_key, kinds
from popopt.table.cells import CellList, Listed, Margin, checked

_SEED = "the starting table"


def in_order_of(seed: Any, margins: Sequence[Margin]) -> tuple[list[Margin], list[str]]:
    """Margins by axis, with any labels of theirs matched to the seed's; and warnings of those that the seed lacks.

    An axis of a plain array takes its labels from the first margin that has any, or else from their own numbers.
    """
    known = dict(enumerate(seed.axes)) if isinstance(seed, Table) else {}
    ordered: list[Margin] = []
    notes: list[str] = []
    for number, margin in enumerate(margins):
        axes, table = np.atleast_1d(margin.axes).tolist(), as_pandas(margin.values)
        if isinstance(table, Table) and not margin.groups:
            if table.ndim != len(axes):
                table = _by_axes(table, len(axes), f"margin {number}")
            for own, axis in enumerate(axes):
                known.setdefault(axis, _own_order(table.axes[own]))
                table = _reordered(table, own, known[axis], f"axis {axis}", notes)
        ordered.append(replace(margin, values=table))
    return ordered, notes


def _by_axes(table: Table, axes: int, what: str) -> Table:
    series = (
        as_series(table, what)
        if isinstance(table, pd.DataFrame) and table.shape[1] > 1
        else table.squeeze(axis=table.ndim - 1)
    )
    if axes > 2 or series.index.nlevels != axes:
        raise InputError(
            f"{what} has labels for other axes than it names. Give the margins by their dimensions' names."
        )
    return series if axes == 1 else series.unstack()


def _own_order(index: pd.Index) -> pd.Index:
    is_numbered = index.dtype.kind in "iu" and sorted(index) == list(range(len(index)))
    return index.sort_values() if is_numbered else index


def _reordered(table: Table, axis: int, known: pd.Index, name: str, notes: list[str]) -> Table:
    own = table.axes[axis]
    is_by_position = isinstance(known, pd.RangeIndex) and sorted(map(labels.text, own)) != sorted(map(str, known))
    if is_by_position or isinstance(own, pd.RangeIndex):
        return table  # one of the two has no labels
    found = match_categories(own, known, known.name or name)
    if not pd.Index(found[found >= 0]).is_unique:
        raise InputError(f"the margin of {known.name or name} lists a label more than once. Add its rows up.")
    if (found < 0).any():
        notes.append(f"{_SEED} has no {known.name or name} {labels.some(own[found < 0])}, so their totals are missed.")
    kept = table.take(np.flatnonzero(found >= 0), axis=axis).set_axis(found[found >= 0], axis=axis)
    return kept.reindex(range(len(known)), axis=axis)


def by_name(seed: Any, margins: Mapping[Any, Any]) -> list[pd.Series]:
    """Margins that a dictionary keys by their dimensions. A plain list follows the order of the seed's labels."""
    tables = []
    for key, margin in margins.items():
        names = names_in(key)
        if not all(isinstance(name, str) for name in names):
            raise InputError(f"the margins are keyed by axes or by names, and not by both: {labels.some(margins)}.")
        if not isinstance(margin, Table | Mapping):
            if not isinstance(seed, Table):
                raise InputError(f"the margin {key!r} has no labels, and {_SEED} has none to lend. Give a series.")
            frame = _long(seed, names)[0]
            axes = [labels.column(frame, name, _SEED).unique() for name in names]
            if np.shape(margin) != tuple(map(len, axes)):
                raise InputError(f"the margin {key!r} must have the shape {tuple(map(len, axes))}, or labels.")
            margin = pd.Series(np.ravel(margin), pd.MultiIndex.from_product(axes))
        tables.append(named(margin, names))
    return tables


def _long(seed: Table, known: Sequence[Any]) -> tuple[pd.DataFrame, pd.Series]:
    """The labels of each cell, and its value."""
    if isinstance(seed, pd.DataFrame) and not is_wide(seed):
        values = value_column(seed, known, _SEED)
        frame = seed.drop(columns=values)
        in_index = [name for name in seed.index.names if name is not None and name not in frame]
        return frame.reset_index(in_index) if in_index else frame, seed[values]
    series = as_series(seed, _SEED)
    return series.index.to_frame(index=False), series


def _ones(tables: Sequence[pd.Series]) -> pd.Series:
    """Over all the labels that the margins have, each in its first spelling."""
    known: dict[str, pd.Index] = {}
    for table in tables:
        for name in table.index.names:
            own, key = table.index.get_level_values(name).unique(), labels.find_column(known, name)
            known[key or name] = (
                own if key is None else known[key].append(own[match_categories(own, known[key], name) < 0])
            )
    return pd.Series(1.0, pd.MultiIndex.from_product(list(known.values())))


def from_frame(seed: Any, margins: Sequence[Any]) -> CellList:
    if not isinstance(seed, Table | None):
        raise InputError(
            f"labelled margins need labels in {_SEED}. Give it as a series or a frame, or key them by axis."
        )
    known = [] if seed is None else dimensions_in(seed) if seed.ndim == 1 or is_wide(seed) else []
    tables = [as_series(margin, f"margin {number}", known) for number, margin in enumerate(margins)]
    seed = _ones(tables) if seed is None else seed
    frame, values = _long(seed, [name for table in tables for name in table.index.names])
    start = checked(values, _SEED, False).astype(float)
    tables = [
        table.rename_axis([labels.column_name(frame, name, _SEED) for name in table.index.names]) for table in tables
    ]
    coded = {
        name: _coded(frame[name]) for name in dict.fromkeys(name for table in tables for name in table.index.names)
    }
    cell, first = kinds([codes for codes, _ in coded.values()], len(start))
    of_cells = {name: (codes[first], present) for name, (codes, present) in coded.items()}
    common = set.intersection(*(set(table.index.names) for table in tables))

    def scaled(factor: np.ndarray) -> Any:
        fitted = start * factor[cell]
        if isinstance(seed, pd.Series):
            return pd.Series(fitted, seed.index, name=seed.name)
        if is_wide(seed):
            return pd.DataFrame(fitted.reshape(seed.shape), seed.index, seed.columns)
        result = seed.copy()
        result[values.name] = fitted
        return result

    part = joint_key([of_cells[name][0] for name in sorted(common, key=str)], len(first))
    return CellList(np.bincount(cell, start), [_listed(table, of_cells, len(first)) for table in tables], part, scaled)


def _coded(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """In the smallest type that holds them, as a nation's table has millions of cells."""
    codes, distinct = pd.factorize(column)
    return codes.astype(np.min_scalar_type(-len(distinct) - 1)), distinct


def _listed(table: pd.Series, of_cells: dict[Any, tuple[np.ndarray, pd.Index]], cells: int) -> Listed:
    """``of_cells`` has the code of each cell in each dimension, and the labels of those codes."""
    names, title = table.index.names, " x ".join(map(str, table.index.names))
    theirs = [match_categories(table.index.get_level_values(name), of_cells[name][1], name) for name in names]
    both = [np.append(of_cells[name][0], own) for name, own in zip(names, theirs, strict=True)]
    of_seed, of_margin = np.split(joint_key(both, cells + len(table)), [cells])
    present = np.flatnonzero(np.min(theirs, axis=0) >= 0)
    if not pd.Index(of_margin[present]).is_unique:
        raise InputError(f"the margin {title} lists a cell more than once. Add its rows up.")
    position = np.append(present, len(table))[pd.Index(of_margin[present]).get_indexer(of_seed)]
    return Listed(title, position, np.append(checked(table, f"the margin {title}", True), np.nan), table.index.copy)
