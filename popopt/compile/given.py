"""Weights that some other tool found, as arrays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import SEED_ID
from popopt.compile.arrays import Compiled
from popopt.errors import InputError
from popopt.memory import require_memory


def read_rows(compiled: Compiled, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The zone, sample record and weight of each row."""
    name = labels.source(table, "the weights")
    own = compiled.sample.id
    key = own if labels.find_column(table, SEED_ID) is None and own and labels.find_column(table, own) else SEED_ID
    smallest = compiled.levels[-1]

    def positions(column: str, known: pd.Index) -> np.ndarray:
        found = labels.match(values := labels.column(table, column, name), known)
        if (found < 0).any():
            raise InputError(f"{name}: the project has no {column} {labels.some(values[found < 0].unique())}.")
        return found

    zone = np.zeros(len(table), int) if smallest.name is None else positions(smallest.name, smallest.areas)
    record, weight = positions(key, compiled.sample.ids), np.ones(len(table))
    # In a list of whole households, a column of that name is the sample's attribute.
    if labels.find_column(table, "weight") is not None and labels.find_column(table, "household_id") in (None, key):
        weight = labels.numbers(labels.column(table, "weight"), f"{name}: weight")
    if not (np.isfinite(weight) & (weight >= 0)).all():
        raise InputError(f"{name}: some weights are empty, negative or infinite. Correct them.")
    return zone[weight > 0], record[weight > 0], weight[weight > 0]


def read_weights(compiled: Compiled, table: pd.DataFrame) -> tuple[Compiled, list[np.ndarray]]:
    """The problem with each record a type of its own, and each block's (T, Z) weights."""
    zone, record, weight = read_rows(compiled, table)
    size = sum(len(block.members) * len(block.zones) for block in compiled.blocks)
    require_memory(16 * size, f"holding {size:,} weights", "Take fewer zones at a time.")
    blocks, matrices, placed = [], [], np.zeros(len(zone), bool)
    for block in compiled.blocks:
        row, column = pd.Index(block.members).get_indexer(record), pd.Index(block.zones).get_indexer(zone)
        inside = (row >= 0) & (column >= 0)
        blocks.append(block.unmerged(compiled.incidence[block.members]))
        matrices.append(np.zeros(blocks[-1].shape))
        np.add.at(matrices[-1], (row[inside], column[inside]), weight[inside])
        placed |= inside
    if not placed.all():
        raise InputError(
            f"ids {labels.some(compiled.sample.ids[np.unique(record[~placed])])} have weight where the problem allows "
            "none: outside their seed area, in an empty zone, or with a zero prior. Remove those rows."
        )
    return replace(compiled, blocks=tuple(blocks)), matrices
