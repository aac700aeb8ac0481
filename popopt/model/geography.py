"""Nested zones."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import Findings, InputError
from popopt.files.spellings import key_column


class Geography:
    """Zones nested in larger areas.

    Parameters
    ----------
    crosswalk
        One row for each smallest zone, with a column for each level. Rows may repeat.
    levels
        The level columns, largest first. By default every column, as ordered.
    seed_level
        The column that holds each zone's seed area. It need not be a level, nor nest with them. By default
        it is the column with the name of the sample's ``seed_area``.
    """

    def __init__(
        self, crosswalk: pd.DataFrame, levels: Sequence[str] | None = None, *, seed_level: str | None = None
    ) -> None:
        self.source = labels.source(crosswalk, "the crosswalk")
        self.levels = tuple(crosswalk.columns if levels is None else [levels] if isinstance(levels, str) else levels)
        self.seed_level = seed_level
        if not self.levels or len(set(self.levels)) < len(self.levels):
            raise InputError("a geography needs one or more distinct levels, largest first.")
        if crosswalk.empty:
            raise InputError(f"{self.source} has no zones. List each smallest zone on a row.")
        self._crosswalk = labels.own_copy(crosswalk)
        findings = Findings()
        codes, distinct = {}, {}
        for level in self.levels:
            with findings.collect():
                codes[level], distinct[level] = self._read(level)
        findings.raise_errors()
        for parent, child in pairwise(self.levels):
            with findings.collect():
                self._require_nesting(child, parent)
        findings.raise_errors()
        _, first = np.unique(codes[self.levels[-1]], return_index=True)
        # In the order of their paths from the top, the zones of any area are consecutive.
        self._rows = first[np.lexsort([codes[level][first] for level in reversed(self.levels)])]
        self._zones = pd.DataFrame({level: distinct[level][codes[level][self._rows]] for level in self.levels})

    def __repr__(self) -> str:
        lines = [f"Geography of {labels.counted(len(self), 'zone')}"]
        for level in self.levels:
            areas = self._zones[level].unique()
            lines.append(f"{level}: {len(areas):,} ({labels.some(areas, 3)})")
        return "\n  ".join(lines)

    def __len__(self) -> int:
        return len(self._zones)

    @property
    def zones(self) -> pd.DataFrame:
        """One row for each smallest zone, with a column for each level."""
        return labels.own_copy(self._zones)

    def down_to(self, level: str) -> Geography:
        """The same geography without the levels below this one."""
        return Geography(self._crosswalk, self.levels[: self.levels.index(level) + 1], seed_level=self.seed_level)

    def attribute(self, name: str) -> pd.Series:
        """A crosswalk column that has one value in each zone, in the order of `zones`."""
        self._require_nesting(self.levels[-1], name)
        return key_column(self._crosswalk, name, self.source).take(self._rows).reset_index(drop=True)

    def _read(self, name: str) -> tuple[np.ndarray, pd.Index]:
        codes, distinct = labels.sorted_codes(key_column(self._crosswalk, name, self.source))
        if (codes < 0).any():
            rows = labels.some(np.flatnonzero(codes < 0) + 1)
            raise InputError(f"{self.source}: column {name!r} is empty in data rows {rows}. Fill it in.")
        return codes, distinct

    def _require_nesting(self, child: str, parent: str) -> None:
        (inner, children), (outer, parents) = self._read(child), self._read(parent)
        inner, outer = np.divmod(np.unique(inner * len(parents) + outer), len(parents))
        split = np.flatnonzero(np.bincount(inner) > 1)
        if len(split):
            cases = (
                f"{labels.text(children[zone])} (in {labels.some(parents[outer[inner == zone]])})" for zone in split
            )
            raise InputError(
                f"{self.source}: a {child} lies in more than one {parent}: {labels.some(cases)}. Give each {child} "
                f"one {parent}, make its ids unique across {parent}s, or list the levels largest first."
            )


class PartOfGeography(Geography):
    """Some zones that were chosen from more. That the sample reaches beyond them is then no cause for a warning."""


def part_of(geography: Geography, zones: Sequence[Any]) -> Geography:
    """The same geography with just these of its smallest zones."""
    smallest = geography.levels[-1]
    known = geography._zones[smallest]
    chosen = labels.match(list(zones), known)
    if not len(chosen):
        raise InputError("the list of zones is empty. Name some, or leave it out.")
    if (chosen < 0).any():
        unknown = labels.some(np.array(zones, object)[chosen < 0])
        raise InputError(f"there is no {smallest} {unknown}. Choose from {labels.some(known)}.")
    kept = labels.match(key_column(geography._crosswalk, smallest), known.take(np.unique(chosen))) >= 0
    return PartOfGeography(geography._crosswalk[kept], geography.levels, seed_level=geography.seed_level)
