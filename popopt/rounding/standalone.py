"""Round a vector of weights, or a table, with no problem around it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from popopt.errors import InfeasibleError, InputError
from popopt.model.fit import Fit
from popopt.model.problem import Problem
from popopt.model.sample import Sample
from popopt.model.target import Target
from popopt.population.layout import SEED_ID


def _values(table: Any) -> np.ndarray:
    values = np.asarray(table, float)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("the values to round must be finite, and zero or more.")
    return values


def _like(table: Any, counts: np.ndarray) -> Any:
    if isinstance(table, pd.Series):
        return pd.Series(counts, table.index, name=table.name)
    return pd.DataFrame(counts, table.index, table.columns) if isinstance(table, pd.DataFrame) else counts


def round_weights(
    weights: Any, rounding: str = "balanced", options: Mapping[str, Any] | None = None, *, seed: int = 0
) -> Any:
    """Round a vector by a named rounder, to the whole number nearest to its sum.

    To round to controls as well, use `Fit.from_weights`.
    """
    values = _values(weights)
    if values.sum() == 0:
        return _like(weights, np.zeros(values.shape, int))
    records = pd.DataFrame({SEED_ID: np.arange(values.size), "weight": values.ravel()})
    problem = Problem(Sample(records, id=SEED_ID, weight="weight"), targets=[Target(values.sum(), hard=False)])
    counts = Fit.from_weights(problem, records).round(rounding, options, seed=seed).household_weights
    return _like(weights, counts.to_numpy().reshape(values.shape))


def round_table(table: Any, keep: Sequence[Any] | None = None) -> Any:
    """Controlled rounding: every cell, every kept margin and the total go to a neighbouring whole number.

    ``table`` is an array, a wide data frame, or a series with a MultiIndex. ``keep`` lists margins, each an axis
    (or a level of the index) or several; by default every one-way margin. Of all such roundings this is the one
    nearest to the table. One always exists for two margins (Cox and Ernst, 1982).
    """
    import scipy.sparse as sp

    from popopt.solvers import highs

    values = _values(table)
    if isinstance(table, pd.Series):
        index = table.index.to_frame(index=False)
        codes = {key: pd.factorize(index[name])[0] for position, name in enumerate(index) for key in (position, name)}
    else:
        codes = dict(enumerate(np.indices(values.shape).reshape(values.ndim, -1)))
    keep = range(table.index.nlevels if isinstance(table, pd.Series) else values.ndim) if keep is None else keep
    counts = np.floor(values.ravel() + 1e-9)
    open_ = np.flatnonzero(values.ravel() - counts > 1e-9)
    fraction, rows = (values.ravel() - counts)[open_], [sp.csr_array(np.ones((1, len(open_))))]
    for margin in keep if len(open_) else ():
        axes = margin if isinstance(margin, list | tuple) else [margin]
        if unknown := [axis for axis in axes if axis not in codes]:
            raise InputError(f"the table has no axis {unknown[0]!r} to keep.")
        group = np.unique(np.column_stack([codes[axis][open_] for axis in axes]), axis=0, return_inverse=True)[1]
        rows.append(sp.csr_array((np.ones(len(open_)), (group, np.arange(len(open_))))))
    if len(open_):
        matrix = sp.vstack(rows)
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
    return _like(table, counts.astype(int).reshape(values.shape))
