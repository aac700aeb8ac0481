"""Which tables were scaled, and by how much."""

from __future__ import annotations

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import REGION, Compiled
from popopt.compile.tables import tables_of

_COLUMNS = [
    "table", "level", "areas", "scaled", "unspecified", "published", "reconciled", "least_factor", "greatest_factor",
]  # fmt: skip
_MOST_LINES = 8


def changed(compiled: Compiled, new: np.ndarray) -> np.ndarray:
    """Which cells have another value."""
    return compiled.cells.specified & (new != compiled.cells.value)


def changes_frame(compiled: Compiled, new: np.ndarray) -> pd.DataFrame:
    """Each changed cell, with its ``table`` and ``factor``. A cell that was left unspecified has no new target."""
    old, ids = compiled.cells.value, compiled.listed[changed(compiled, new)[compiled.listed]]
    table = np.empty(len(old), object)
    for own in tables_of(compiled):
        table[own.ids] = own.name
    factor = new / np.where(old != 0, old, np.nan)
    return compiled.frame(ids, new_target=new, change=new - old, table=table, factor=factor)


def scaled_tables(compiled: Compiled, reconciled: np.ndarray | None) -> pd.DataFrame:
    """A row for each table that was changed: in how many areas, its sum before and after, and the range of factors."""
    if reconciled is None:
        return pd.DataFrame(columns=_COLUMNS)
    rows = []
    for table in tables_of(compiled):
        touched = changed(compiled, reconciled)[table.ids].any(axis=1)
        if not touched.any():
            continue
        before, after = (np.nansum(values[table.ids], axis=1) for values in (compiled.cells.value, reconciled))
        scaled = touched & (before != 0)
        factors = after[scaled] / before[scaled]
        ends = (factors.min(), factors.max()) if len(factors) else (np.nan, np.nan)
        counts = len(touched), int(scaled.sum()), int((touched & ~scaled).sum())
        rows.append((table.name, table.level.name or REGION, *counts, before.sum(), after.sum(), *ends))
    return pd.DataFrame(rows, columns=_COLUMNS)


def scaling_lines(tables: pd.DataFrame) -> list[str]:
    """`scaled_tables` in words."""
    if tables.empty:
        return []
    lines = [f"Scaled {labels.counted(len(tables), 'table')} to agree with the other totals, keeping the shares:"]
    for row in tables.head(_MOST_LINES).itertuples():
        parts = []
        if row.scaled:
            factors = " to ".join(dict.fromkeys(map(factor_text, (row.least_factor, row.greatest_factor))))
            sums = " to ".join(labels.amount(round(value, 1)) for value in (row.published, row.reconciled))
            where = f" in {row.scaled:,} of {row.areas:,} areas" if row.areas > 1 else ""
            parts.append(f"by {factors}{where}, from {sums} in all")
        if row.unspecified:
            parts.append(f"left unspecified in {labels.counted(row.unspecified, 'area')} where it has only zeros")
        lines.append(f"  {row.table} ({row.level}): {'; '.join(parts)}")
    if len(tables) > _MOST_LINES:
        lines.append(f"  and {len(tables) - _MOST_LINES} more, which the report lists")
    return lines


def factor_text(value: float) -> str:
    """With digits enough to tell it from 1."""
    digits = 3 if value == 1 else max(3, 2 - int(np.floor(np.log10(abs(value - 1)))))
    return f"{value:.{digits}g}" if value < 1000 else f"{value:,.0f}"
