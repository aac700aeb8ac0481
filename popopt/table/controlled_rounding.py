"""Round a table so that its margins hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from popopt import highs, labels
from popopt.errors import InfeasibleError, InputError
from popopt.model.labelled import as_pandas, as_series, is_wide, value_column
from popopt.row_keys import distinct_rows


def values_to_round(table: Any) -> np.ndarray:
    try:
        values = np.asarray(table, float)
    except (TypeError, ValueError):
        raise InputError("the values to round must be numbers. Put labels in the index.") from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("the values to round must be finite, and zero or more.")
    return values


def in_form_of(table: Any, counts: np.ndarray) -> Any:
    if isinstance(table, pd.Series):
        return pd.Series(counts, table.index, name=table.name)
    return pd.DataFrame(counts, table.index, table.columns) if isinstance(table, pd.DataFrame) else counts


def round_table(table: Any, keep: Sequence[Any] | None = None) -> Any:
    """Controlled rounding: every cell, every kept margin and the total go to a neighbouring whole number.

    ``table`` is an array, or a table in any form that `fit_table` takes, and the result has its form. ``keep`` lists
    margins, each a dimension or several, by name or by position; by default every one-way margin. Of all such roundings
    this is the one nearest to the table. One always exists for two margins (Cox and Ernst, 1982).
    """
    table = as_pandas(table)
    keep = [keep] if isinstance(keep, str) else keep
    margins = None if keep is None else [list(own) if isinstance(own, list | tuple) else [own] for own in keep]
    column = _long_values(table, margins)
    if column is not None:
        series = as_series(table, "the table", [name for name in table if name != column])
        result = table.copy()
        result[column] = round_table(series, keep).to_numpy()
        return result
    values = values_to_round(table)
    names, codes = _dimensions(table, values)
    if margins is None:
        margins = [[axis] for axis in range(2 if isinstance(table, pd.DataFrame) else len(codes))]
    groups = [np.column_stack([codes[_position(axis, names)] for axis in margin]) for margin in margins]
    return in_form_of(table, _rounded(values.ravel(), groups).reshape(values.shape))


def _long_values(table: Any, margins: list[list[Any]] | None) -> Any:
    """The column of values of a long frame. A frame of numbers is long if its whole columns tell its rows apart."""
    if not isinstance(table, pd.DataFrame) or is_wide(table) or table.shape[1] < 2:
        return None
    asked = [axis for margin in margins or [] for axis in margin]
    numbers = table.select_dtypes("number")
    fractional = [name for name in numbers if (numbers[name] % 1 != 0).any()]
    is_labelled = numbers.shape != table.shape or any(isinstance(axis, str) and axis in table for axis in asked)
    if len(fractional) == 1 and is_labelled:
        return fractional[0]
    if is_labelled:
        return value_column(table, [axis for axis in asked if isinstance(axis, str)], "the table")
    has_named_columns = all(isinstance(name, str) for name in table)
    if (
        len(fractional) == 1
        and has_named_columns
        and not asked
        and not table.drop(columns=fractional).duplicated().any()
    ):
        return fractional[0]
    return None


def _dimensions(table: Any, values: np.ndarray) -> tuple[list[Any], list[np.ndarray]]:
    """The name of each, and each cell's code in it."""
    if isinstance(table, pd.Series):
        index = table.index
        return list(index.names), [pd.factorize(index.get_level_values(level))[0] for level in range(index.nlevels)]
    codes = list(np.indices(values.shape).reshape(values.ndim, -1))
    if not isinstance(table, pd.DataFrame):
        return [None] * len(codes), codes
    names: list[Any] = [None, None]
    # The rows and the columns come first, so that 0 and 1 mean them also where they have several levels.
    for axis, index in enumerate(table.axes):
        if index.nlevels == 1:
            names[axis] = index.name
        else:
            names += index.names
            codes += [pd.factorize(index.get_level_values(level))[0][codes[axis]] for level in range(index.nlevels)]
    return names, codes


def _position(axis: Any, names: list[Any]) -> int:
    if isinstance(axis, int | np.integer) and 0 <= axis < len(names):
        return int(axis)
    known = [name for name in names if name is not None]
    found = labels.find_column(known, axis)
    if found is None:
        raise InputError(f"the table has no axis {axis!r} to keep. {labels.suggest(axis, known or range(len(names)))}")
    return names.index(found)


def _rounded(values: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """``groups`` has, for each margin, the codes of each cell."""
    counts = np.floor(values + 1e-9)
    open_ = np.flatnonzero(values - counts > 1e-9)
    if not len(open_):
        return counts.astype(int)
    fraction, rows = (values - counts)[open_], [scipy.sparse.csr_array(np.ones((1, len(open_))))]
    for codes in groups:
        group = distinct_rows(codes[open_])[1]
        rows.append(scipy.sparse.csr_array((np.ones(len(open_)), (group, np.arange(len(open_))))))
    matrix = scipy.sparse.vstack(rows)
    low, high = np.floor(matrix @ fraction + 1e-3), np.ceil(matrix @ fraction - 1e-3)
    model = highs.miss_model(matrix, low, high, np.full(len(low), np.inf), 0, 1, True, 1 - 2 * fraction)
    up = highs.run(model, mip_max_nodes=20_000)
    if up is None:
        raise InfeasibleError("no rounding was found that keeps all these margins. Keep fewer: two can always be kept.")
    counts[open_] += np.round(up)
    return counts.astype(int)
