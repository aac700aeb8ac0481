"""The whole households of a result, one by one, as they are written."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import HOUSEHOLD_ID, PERSON_ID
from popopt.compile.arrays import Compiled
from popopt.model.sample import persons_of
from popopt.output import layout
from popopt.output.layout import Rows
from popopt.output.options import Existing
from popopt.output.outcome import Outcome
from popopt.runner import Progress, silent

_AT_A_TIME = 250_000  # households

Households = tuple[np.ndarray, np.ndarray]  # the zone and the sample record of each


@dataclass(frozen=True)
class Listing:
    outcome: Outcome
    existing: Existing | None = None  # households of an earlier run, to be listed with these
    is_in_order: bool = False  # of zones and then of the sample's ids, with no zone split between parts

    @property
    def compiled(self) -> Compiled:
        return self.outcome.compiled

    @property
    def zones(self) -> pd.DataFrame:
        return layout.zone_columns(self.compiled if self.existing is None else self.existing)

    def in_order(self) -> Listing:
        return replace(self, is_in_order=True)

    def households(self, progress: Progress = silent, stage: str = "") -> Iterator[Households]:
        """In one or more parts."""
        areas = self._by_seed_area(progress, stage) if self.existing is None else [self._with_existing(self.existing)]
        is_empty = True
        for zone, record in areas:
            starts = np.arange(0, len(zone), _AT_A_TIME)
            if self.is_in_order:
                order = np.lexsort([record, zone])
                zone, record = zone[order], record[order]
                starts = np.unique(np.searchsorted(zone, zone[starts]))
            for start, end in zip(starts, [*starts[1:], len(zone)], strict=False):
                is_empty = False
                yield zone[start:end], record[start:end]
        if is_empty:
            yield np.zeros(0, int), np.zeros(0, int)

    def _by_seed_area(self, progress: Progress = silent, stage: str = "") -> Iterator[Households]:
        for done, (block, draw) in enumerate(self.outcome.draws(), 1):
            yield np.repeat(block.zones, draw.sizes), block.members[draw.members]
            progress(stage, done, len(self.compiled.blocks))

    def _with_existing(self, existing: Existing) -> Households:
        zone_among_all = labels.match(self.compiled.zones.iloc[:, -1], existing.zones.iloc[:, -1])
        new = list(self._by_seed_area())
        zone = np.concatenate([existing.zone, *(zone_among_all[own] for own, _ in new)])
        record = np.concatenate([existing.record, *(own for _, own in new)])
        return zone, record

    def rows(self, of: str, progress: Progress = silent) -> Iterator[Rows]:
        """The rows of the table of households or of persons, in parts."""
        households = persons = 0
        for zone, record in self.households(progress, f"write {of}"):
            ids = np.arange(households + 1, households + len(zone) + 1)
            households += len(ids)
            if of == "households":
                yield Rows({HOUSEHOLD_ID: ids}, zone, record, record)
                continue
            copy, source = persons_of(self.compiled.sample, record)
            own = {PERSON_ID: np.arange(persons + 1, persons + len(copy) + 1), HOUSEHOLD_ID: ids[copy]}
            persons += len(copy)
            yield Rows(own, zone[copy], record[copy], source)
