"""Round a table so that its margins hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from popopt import highs
from popopt.errors import InfeasibleError, InputError


def values_to_round(table: Any) -> np.ndarray:
    values = np.asarray(table, float)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("the values to round must be finite, and zero or more.")
    return values


def in_form_of(table: Any, counts: np.ndarray) -> Any:
    if isinstance(table, pd.Series):
        return pd.Series(counts, table.index, name=table.name)
    return pd.DataFrame(counts, table.index, table.columns) if isinstance(table, pd.DataFrame) else counts


def round_table(table: Any, keep: Sequence[Any] | None = None) -> Any:
    """Controlled rounding: every cell, every kept margin and the total go to a neighbouring whole number.

    ``table`` is an array, a wide data frame, or a series with a MultiIndex. ``keep`` lists margins, each an axis
    (or a level of the index) or several; by default every one-way margin. Of all such roundings this is the one
    nearest to the table. One always exists for two margins (Cox and Ernst, 1982).
    """
    values = values_to_round(table)
    if isinstance(table, pd.Series):
        index = table.index.to_frame(index=False)
        codes = {key: pd.factorize(index[name])[0] for position, name in enumerate(index) for key in (position, name)}
    else:
        codes = dict(enumerate(np.indices(values.shape).reshape(values.ndim, -1)))
    keep = range(table.index.nlevels if isinstance(table, pd.Series) else values.ndim) if keep is None else keep
    counts = np.floor(values.ravel() + 1e-9)
    open_ = np.flatnonzero(values.ravel() - counts > 1e-9)
    fraction, rows = (values.ravel() - counts)[open_], [scipy.sparse.csr_array(np.ones((1, len(open_))))]
    for margin in keep if len(open_) else ():
        axes = margin if isinstance(margin, list | tuple) else [margin]
        if unknown := [axis for axis in axes if axis not in codes]:
            raise InputError(f"the table has no axis {unknown[0]!r} to keep.")
        group = np.unique(np.column_stack([codes[axis][open_] for axis in axes]), axis=0, return_inverse=True)[1]
        rows.append(scipy.sparse.csr_array((np.ones(len(open_)), (group, np.arange(len(open_))))))
    if len(open_):
        matrix = scipy.sparse.vstack(rows)
        low, high = np.floor(matrix @ fraction + 1e-3), np.ceil(matrix @ fraction - 1e-3)
        up = highs.run(
            highs.miss_model(matrix, low, high, np.full(len(low), np.inf), 0, 1, True, 1 - 2 * fraction),
            mip_max_nodes=20_000,
        )
        if up is None:
            raise InfeasibleError(
                "no rounding was found that keeps all these margins. Keep fewer: two can always be kept."
            )
        counts[open_] += np.round(up)
    return in_form_of(table, counts.astype(int).reshape(values.shape))
