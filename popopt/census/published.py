"""A published table's estimates and margins of error, for tracts and block groups."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from popopt import labels
from popopt.census import streams
from popopt.census.catalogue import Table
from popopt.errors import InputError
from popopt.files.tables import read_table

_PREFIXES = {"tract": "1400000US", "block_group": "1500000US"}
_CONTROLLED = -555555555  # the margin of an estimate that has no sampling error. Any other negative number is no value.


class Cells(NamedTuple):
    """By zone, with a column for each cell."""

    estimates: pd.DataFrame
    margins: pd.DataFrame

    def of(self, zones: Sequence[str] | pd.Series) -> Cells:
        return Cells(self.estimates.reindex(zones), self.margins.reindex(zones))

    def summed(self, cells: list[int]) -> tuple[pd.Series, pd.Series]:
        """As the Bureau advises: the root of the summed squares, with only the largest margin of those of zeros."""
        estimates, margins = self.estimates[cells], self.margins[cells]
        squares = (margins.where(estimates != 0, 0) ** 2).sum(axis=1, skipna=False)
        squares += margins.where(estimates == 0, 0).max(axis=1) ** 2
        return estimates.sum(axis=1, skipna=False), np.sqrt(squares).round(1)


def read_cells(code: str, table: Table, paths: Sequence[Path], states: Collection[str]) -> dict[str, Cells]:
    """By level, for those that the table is published for in these states."""
    rows = pd.concat([_rows(path, code, table, states) for path in paths]).drop_duplicates()
    if not rows["GEO_ID"].is_unique:
        twice = labels.some(rows["GEO_ID"][rows["GEO_ID"].duplicated()])
        raise InputError(f"{twice} has two different rows in {labels.some(path.name for path in paths)}. Keep one.")
    levels = {}
    for level, prefix in _PREFIXES.items():
        own = rows[rows["GEO_ID"].str.startswith(prefix)]
        own = own.set_index(own["GEO_ID"].str.removeprefix(prefix).rename(level))
        estimates, margins = (
            own[[f"{kind}{cell}" for cell in table.cells]].set_axis(table.cells, axis=1) for kind in "EM"
        )
        if (estimates >= 0).any(axis=None):
            margins = margins.mask(margins == _CONTROLLED, 0)
            levels[level] = Cells(estimates.where(estimates >= 0), margins.where(margins >= 0))
    if not levels:
        names = labels.some(path.name for path in paths)
        raise InputError(f"{names} has no values for the tracts of state {labels.some(states)}. Add a file that has.")
    return levels


def _rows(path: Path, code: str, table: Table, states: Collection[str]) -> pd.DataFrame:
    """GEO_ID, and the columns E1, M1, E2 and so on, whatever the file calls them."""
    in_states = rf"^1[45]00000US({'|'.join(states)})"
    if ".dat" in path.name.lower():
        with streams.reading(path):
            for file in streams.tables_in(path):
                header = streams.header_of(file, "|")
                wanted = [name for name in header if name == "GEO_ID" or _cell_of(name, code)[1] in table.cells]
                if "GEO_ID" not in wanted:
                    raise InputError(
                        f"{path} has no column GEO_ID, and so is no table of the Summary File. Fetch it again."
                    )
                kept = streams.some_rows(
                    file, header, wanted, "|", lambda block: pc.match_substring_regex(block["GEO_ID"], in_states)
                )
        raw = kept.to_pandas().replace("", None)
    else:
        raw = read_table(path, counts=True)
        raw = raw[labels.column(raw, "GEO_ID").astype(str).str.match(in_states)]
    named = {"".join(map(str, _cell_of(str(name), code))): name for name in raw}
    if lacking := [cell for cell in table.cells if f"E{cell}" not in named]:
        raise InputError(f"{path.name} lacks the cells {labels.some(lacking)} of {code}. Download the whole table.")
    columns = {"GEO_ID": labels.column(raw, "GEO_ID").to_numpy()}
    for name in (f"{kind}{cell}" for cell in table.cells for kind in "EM"):
        try:
            columns[name] = labels.numbers(raw[named[name]], "") if name in named else np.nan
        except InputError:
            raise InputError(f"{path.name} has text where numbers belong, in {named[name]}. Fetch it again.") from None
    return pd.DataFrame(columns).astype({"GEO_ID": labels.TEXT})


def _cell_of(column: str, code: str) -> tuple[str, int]:
    """E or M, and the number: of B19001_E002 in the Summary File, and of B19001_002E elsewhere."""
    found = re.fullmatch(rf"{code}_(?:([EM])(\d+)|(\d+)([EM]))", column.upper())
    return ("", -1) if found is None else (found[1] or found[4], int(found[2] or found[3]))
