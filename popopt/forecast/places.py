"""The zones of an evolution, and the larger areas that each lies in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from popopt import labels
from popopt.model.residents import Residents


@dataclass(frozen=True)
class Places:
    levels: list[str]  # columns of the households, the smallest last
    zones: pd.DataFrame | None  # the known ones

    @staticmethod
    def of(residents: Residents, levels: Sequence[str] | None) -> Places:
        """The zones are those that the population lists, and any others that its households live in."""
        listed = pd.DataFrame() if residents.zones is None else residents.zones
        names = list(listed) if levels is None else levels
        own = [labels.column_name(residents.households, name, "the households") for name in names]
        if not own:
            return Places([], None)
        known = [residents.households[own].drop_duplicates()]
        if all(labels.find_column(listed, name) is not None for name in own):
            known.insert(0, pd.DataFrame({name: labels.column(listed, name) for name in own}))
        return Places(own, pd.concat([part for part in known if len(part)] or known).drop_duplicates(ignore_index=True))

    def carried(self, new: Mapping[str, pd.Series], households: pd.DataFrame, rows: np.ndarray) -> dict[str, pd.Series]:
        """The larger levels that go with the smallest that is set. An unknown area keeps those it had."""
        given = [position for position, name in enumerate(self.levels) if name in new]
        if not given or self.zones is None:
            return {}
        *larger, level = self.levels[: given[-1] + 1]
        areas = self.zones[[*larger, level]].drop_duplicates().drop_duplicates(level, keep=False)
        found = labels.match(new[level], areas[level])
        position = np.where(found >= 0, found, len(areas) + np.arange(len(rows)))
        return {
            name: pd.concat([areas[name], households[name].take(rows)]).take(position).reset_index(drop=True)
            for name in larger
            if name not in new
        }

    def misplaced(self, households: pd.DataFrame) -> str | None:
        """A warning, if some households' levels do not go together."""
        if len(self.levels) < 2 or self.zones is None:
            return None
        present = households[self.levels].drop_duplicates()
        known = {tuple(map(labels.fold, row)) for row in self.zones.itertuples(index=False)}
        odd = [row[-1] for row in present.itertuples(index=False) if tuple(map(labels.fold, row)) not in known]
        if not odd:
            return None
        return (
            f"households in {self.levels[-1]} {labels.some(dict.fromkeys(odd))} have a {labels.some(self.levels[:-1])} "
            f"that is not known to go with it. Set the {self.levels[-1]} alone, to one of the population's `zones`."
        )
