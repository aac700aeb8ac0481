"""Rows that hold the sum of the others, and would count everybody twice."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.files.published import IF_WRONG

_NAMES = (
    "total", "totals", "grand total", "column total", "row total", "all", "sum", "insgesamt", "zusammen", "summe",
    "gesamt", "ensemble", "totaal", "totale", "totalt", "i alt",
)  # fmt: skip
_SLACK, _SLACK_IN_RECORDS = 0.02, 3  # offices round or perturb each cell
_FEWEST_UNNAMED = 3  # other rows: of two, one is often the size of a third by chance


def is_called_total(label: Any) -> bool:
    return isinstance(label, str) and labels.fold(label).rstrip(":") in _NAMES


def is_sum_of(total: Any, parts: Any) -> bool:
    whole, summed = float(np.nansum(total)), float(np.nansum(parts))
    return whole > 0 and abs(whole - summed) <= max(_SLACK * whole, min(_SLACK_IN_RECORDS, whole / 10))


def total_row(table: pd.DataFrame, counts: bool, notes: list[str]) -> int | None:
    """The last or the first row, if it is called a total and is one. What only may be one gets a note."""
    values = [own for _, own in table.items() if own.dtype.kind in "iuf"]
    keys = [own for _, own in table.items() if own.dtype.kind not in "iuf"]
    if len(table) < 2 or not values:
        return None
    for row, others in ((len(table) - 1, slice(0, -1)), (0, slice(1, None))):
        named = [own for own in keys if is_called_total(own.iloc[row]) and own.eq(own.iloc[row]).sum() == 1]
        if not named and not (counts and keys and len(table) > _FEWEST_UNNAMED):
            continue
        numbers = [own.to_numpy(float, na_value=np.nan) for own in values]
        adds_up = [is_sum_of(own[row], own[others]) for own in numbers]
        # Among the many columns of a sample, one may add up by chance.
        is_plainly_called = bool(named) and labels.fold(named[0].iloc[row]) not in ("all", "sum")
        if named and any(adds_up) and (counts or is_plainly_called):
            notes.append(
                f"the row {named[0].iloc[row]!r} is about the sum of the others, and was set aside. {IF_WRONG}"
            )
            return row
        if named and counts:
            notes.append(f"the row {named[0].iloc[row]!r} is not the sum of the others, and was kept as data.")
        elif not named and np.mean(adds_up) > 0.5 and any(own[row] == np.nansum(own[others]) > 0 for own in numbers):
            notes.append(
                f"the row {keys[0].iloc[row]!r} is the sum of the others. If it is a total, drop it by `where`."
            )
    return None
