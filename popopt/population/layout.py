"""The columns of the tables that popopt hands back, and their labels."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from popopt import labels

if TYPE_CHECKING:
    from popopt.compile.arrays import Compiled

HOUSEHOLD_ID, PERSON_ID, SEED_ID, WEIGHT = "household_id", "person_id", "seed_household_id", "weight"
_OWN = (HOUSEHOLD_ID, PERSON_ID, SEED_ID, WEIGHT)


def zone_columns(compiled: Compiled) -> pd.DataFrame:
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
    sample = compiled.sample
    table = sample.records if of == "households" else sample.persons
    assert table is not None
    if wanted is None:
        key = sample.person_link if of == "persons" and not sample.persons_only else sample.id
        names = [name for name in table.columns if name != key]
    else:
        names = list(dict.fromkeys(labels.column_name(table, name, f"the {of} table") for name in wanted))
    # The seed area is a level already, with the same values.
    is_level = sample.seed_area is not None and labels.find_column(compiled.zones, sample.seed_area) is not None
    names = [name for name in names if not (is_level and labels.fold(name) == labels.fold(sample.seed_area))]
    taken = taken or [*_OWN, *zone_columns(compiled).columns]
    clashing = [name for name in names if labels.free_name(str(name), taken) != str(name)]
    return table[names].rename(columns={name: labels.free_name(str(name), [*taken, *names]) for name in clashing})


def persons_of(compiled: Compiled, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each person of these copies of sample records: which copy, and which row of the sample's persons."""
    sizes = compiled.sample.sizes
    copy = np.repeat(np.arange(len(records)), sizes[records])
    shift = (np.cumsum(sizes) - sizes)[records] - (np.cumsum(sizes[records]) - sizes[records])
    return copy, np.arange(len(copy)) + shift[copy]
