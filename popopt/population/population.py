"""Whole households and their persons."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from popopt.compile.arrays import Block
from popopt.population import layout

if TYPE_CHECKING:
    from popopt.model.fit import Fit

_PART = 250_000  # households that are labelled and written at a time


class Draw(NamedTuple):
    """One block's households, by zone."""

    sizes: np.ndarray  # (Z,)
    members: np.ndarray  # which of the block's members each is a copy of
    totals: np.ndarray  # what they add to the block's cells
    notes: tuple[str, ...] = ()

    def counts(self, block: Block, by_member: bool = False) -> np.ndarray:
        """(T, Z) or (H, Z) counts."""
        row, zones = np.arange(len(block.members)) if by_member else block.member_type, len(self.sizes)
        cell = row[self.members] * zones + np.repeat(np.arange(zones), self.sizes)
        return np.bincount(cell, minlength=(row[-1] + 1) * zones).reshape(-1, zones)


class Rows(NamedTuple):
    """Rows of an output table, as positions in the tables that they are copied from."""

    own: dict[str, np.ndarray]  # the ids that popopt gives
    zone: np.ndarray
    record: np.ndarray
    source: np.ndarray  # in the sample's households or persons


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """What `Fit.round` returns. It cannot be changed: each frame is a new copy."""

    fit: Fit
    rounding: str
    seed: int
    _draws: tuple[Draw, ...]
    _totals: np.ndarray
    times: Mapping[str, float]
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return sum(len(draw.members) for draw in self._draws)

    def __repr__(self) -> str:
        return (
            f"Population({len(self):,} households, rounding={self.rounding!r}, weighted_miss={self.weighted_miss:.6g})"
        )

    @property
    def weighted_miss(self) -> float:
        """As `Fit.weighted_miss`, after rounding."""
        return self.fit._compiled.cells.weighted_miss(self._totals)

    @property
    def residuals(self) -> pd.DataFrame:
        """Control, level, zone, target, fitted, result and residual (result less target) of every specified cell."""
        compiled, totals = self.fit._compiled, self._totals
        return compiled.frame(fitted=self.fit._solution.totals, result=totals, residual=totals - compiled.cells.value)

    @property
    def households(self) -> pd.DataFrame:
        """``household_id``, the zone levels, ``seed_household_id`` and the sample's attributes."""
        return self._table("households")

    @property
    def persons(self) -> pd.DataFrame | None:
        """``person_id``, the first columns of `households`, and the persons' attributes. None without persons."""
        return None if self.fit._compiled.sample.persons is None else self._table("persons")

    @property
    def household_weights(self) -> pd.Series:
        """How often each sample record occurs, by id."""
        sample = self.fit._compiled.sample
        counts = np.zeros(len(sample), int)
        for block, draw in zip(self.fit._compiled.blocks, self._draws, strict=True):
            counts[block.members] += np.bincount(draw.members, minlength=len(block.members))
        return pd.Series(counts, sample.ids, name="weight")

    def _by_member(self) -> Iterator[tuple[Block, np.ndarray]]:
        return (
            (block, draw.counts(block, by_member=True))
            for block, draw in zip(self.fit._compiled.blocks, self._draws, strict=True)
        )

    def _rows(self, of: str) -> Iterator[Rows]:
        compiled, households, persons = self.fit._compiled, 0, 0
        for zone, record in self._parts():
            ids = np.arange(households + 1, households + len(zone) + 1)
            households += len(ids)
            if of == "households":
                yield Rows({layout.HOUSEHOLD_ID: ids}, zone, record, record)
                continue
            copy, source = layout.persons_of(compiled, record)
            own = {layout.PERSON_ID: np.arange(persons + 1, persons + len(copy) + 1), layout.HOUSEHOLD_ID: ids[copy]}
            persons += len(copy)
            yield Rows(own, zone[copy], record[copy], source)

    def _parts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for block, draw in zip(self.fit._compiled.blocks, self._draws, strict=True):
            zone, record = np.repeat(block.zones, draw.sizes), block.members[draw.members]
            for start in range(0, len(zone), _PART):
                yield zone[start : start + _PART], record[start : start + _PART]
        if not len(self):
            yield np.zeros(0, int), np.zeros(0, int)

    def _table(self, of: str) -> pd.DataFrame:
        compiled, parts = self.fit._compiled, []
        zones, attributes = layout.zone_columns(compiled), layout.attributes(compiled, of, None)
        ids = pd.DataFrame({layout.SEED_ID: compiled.sample.ids})
        for rows in self._rows(of):
            copied = zones.take(rows.zone), ids.take(rows.record), attributes.take(rows.source)
            parts.append(pd.concat([pd.DataFrame(rows.own), *(part.reset_index(drop=True) for part in copied)], axis=1))
        result = pd.concat(parts, ignore_index=True)
        result.attrs = {}
        return result
