"""The columns of the tables that popopt hands back, and their labels."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import HOUSEHOLD_ID, PERSON_ID, SEED_ID, WEIGHT
from popopt.compile.arrays import Compiled
from popopt.files.spellings import renamed, spellings_of, with_spellings

_OWN = (HOUSEHOLD_ID, PERSON_ID, SEED_ID, WEIGHT)


class _HasZones(Protocol):
    @property
    def zones(self) -> pd.DataFrame: ...


def zone_columns(compiled: _HasZones) -> pd.DataFrame:
    """The zones' labels. A level that has the name of one of popopt's own columns gets ``zone_`` in front."""
    return compiled.zones.rename(columns=lambda name: f"zone_{name}" if name in _OWN else name)


def weights_frame(compiled: Compiled, zones: np.ndarray, records: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
    """The long form of (records, zones) weights."""
    frame = zone_columns(compiled).take(np.repeat(zones, len(records))).reset_index(drop=True)
    return frame.assign(**{SEED_ID: compiled.sample.ids.take(np.tile(records, len(zones))), WEIGHT: weights.T.ravel()})


def with_sample_names(households: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """A population's households, with the attributes that `attributes` renamed under these names again."""
    return households.rename(columns={f"sample_{name}": name for name in names if name not in households})


def attributes(compiled: Compiled, of: str, wanted: Sequence[str] | None, taken: Sequence[str] = ()) -> pd.DataFrame:
    """The sample columns to write, renamed with ``sample_`` in front where they would clash with an output column."""
    names = attribute_names(compiled, of, wanted)
    taken = taken or [*_OWN, *zone_columns(compiled).columns]
    clashing = [name for name in names if labels.free_name(str(name), taken) != str(name)]
    free = {name: labels.free_name(str(name), [*taken, *names]) for name in clashing}
    return renamed(sample_table(compiled, of)[names], free)


def sample_table(compiled: Compiled, of: str) -> pd.DataFrame:
    table = compiled.sample.records if of == "households" else compiled.sample.persons
    assert table is not None
    return table


def attribute_names(compiled: Compiled, of: str, wanted: Sequence[str] | None) -> list[str]:
    sample, table = compiled.sample, sample_table(compiled, of)
    if wanted is None:
        key = sample.person_link if of == "persons" and not sample.persons_only else sample.id
        names = [name for name in table.columns if name != key]
    else:
        names = list(dict.fromkeys(labels.column_name(table, name, f"the {of} table") for name in wanted))
    if sample.seed_area is not None and labels.find_column(compiled.zones, sample.seed_area) is not None:
        # The seed area is a level already, with the same values.
        names = [name for name in names if labels.fold(name) != labels.fold(sample.seed_area)]
    return names


def tables_of(compiled: Compiled) -> list[str]:
    """The tables that a population of this sample has."""
    return ["households"] if compiled.sample.persons is None else ["households", "persons"]


def withheld(compiled: Compiled, of: str, wanted: Sequence[str] | None) -> list[str]:
    """The sample's attributes that are not wanted, both as the sample calls them and as a population does."""
    everything = attribute_names(compiled, of, None)
    kept = attribute_names(compiled, of, wanted)
    names = []
    for name, as_written in zip(everything, attributes(compiled, of, None).columns, strict=True):
        if name not in kept:
            names += [name, as_written]
    return names


class Rows(NamedTuple):
    """Rows of an output table, as positions in the tables that they are copied from."""

    own: dict[str, np.ndarray]  # the ids that popopt gives
    zone: np.ndarray
    record: np.ndarray
    source: np.ndarray  # in the sample's households or persons


def labelled(compiled: Compiled, of: str, parts: Iterable[Rows]) -> pd.DataFrame:
    """The table of households or of persons that has these rows."""
    zones, described = zone_columns(compiled), attributes(compiled, of, None)
    ids = pd.DataFrame({SEED_ID: compiled.sample.ids})
    tables = []
    for rows in parts:
        pieces = pd.DataFrame(rows.own), zones.take(rows.zone), ids.take(rows.record), described.take(rows.source)
        tables.append(pd.concat([piece.reset_index(drop=True) for piece in pieces], axis=1))
    result = pd.concat(tables, ignore_index=True)
    result.attrs = {}
    return with_spellings(result, spellings_of(described))
