"""An income scenario (Rich, 2018, section 3.1)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.model.expression import Expression, Scope
from popopt.register.frames import PERSONS, dimensions, long_table, summed

_DRAWS = 20_000


def shift_incomes(
    table: pd.Series | pd.DataFrame,
    column: str,
    classes: Mapping[Any, Sequence[float | None]],
    transform: str | Callable[[np.ndarray], np.ndarray],
    *,
    tail: float = 2.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw incomes within their classes, transform them, and class them again.

    ``classes`` maps each label of ``column`` to ``(low, high)``. Incomes are uniform in a class; with a high of None
    they are Pareto with the exponent ``tail``; with low equal to high they are just that. ``transform`` is a function,
    or an expression in the column's name such as ``income * 1.2``. One stratified set of draws serves all cells, so the
    result is in fractional persons, with every other margin unchanged.
    """
    cells, random = long_table(table, "the income table", allow_empty=True), np.random.default_rng(seed)
    column = labels.column_name(cells, column, "the income table")
    names, own = list(classes), labels.match(cells[column], list(classes))
    if (own < 0).any():
        raise InputError(
            f"the income classes lack {labels.some(cells[column][own < 0].unique())}. Give each its low and high end."
        )
    low, high = np.array(
        [(bounds[0], np.inf if bounds[1] is None else bounds[1]) for bounds in classes.values()], float
    ).T[:, :, None]
    if not (low <= high).all() or (np.isinf(high) & (low <= 0)).any():
        raise InputError(
            "each income class needs a low end up to its high end, and an open class a low end above zero."
        )
    share = (np.arange(_DRAWS) + random.random((len(names), _DRAWS))) / _DRAWS
    drawn = np.where(
        np.isinf(high), low * (1 - share) ** (-1 / tail), low + share * np.where(np.isinf(high), 0, high - low)
    ).ravel()
    new = (
        Expression(transform).values(Scope.of(pd.DataFrame({column: drawn})))
        if isinstance(transform, str)
        else np.asarray(transform(drawn))
    )
    inside = np.where(low == high, 2 * (new == low), (new >= low) & (new < high))
    if not inside.any(axis=0).all():
        raise InputError(
            f"a transformed income ({new[~inside.any(axis=0)][0]:,.0f}) lies in no class. Widen the classes."
        )
    moves = np.eye(len(names))[inside.argmax(axis=0)].reshape(len(names), _DRAWS, -1).mean(axis=1)
    spelling = dict(zip(own, cells[column], strict=True))
    row, to = np.nonzero(moves[own])
    moved = cells.take(row).assign(
        **{
            column: [spelling.get(n, names[n]) for n in to],
            PERSONS: cells[PERSONS].to_numpy()[row] * moves[own[row], to],
        }
    )
    return summed(moved, dimensions(cells))
