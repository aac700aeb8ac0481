"""From the master table to a list of persons."""

from __future__ import annotations

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import PERSON_ID, WEIGHT
from popopt.register.frames import PERSONS, dimensions, unit_rows
from popopt.register.master import Master
from popopt.row_keys import codes, joint_key, kinds, runs
from popopt.table.random_rounding import Kept, round_at_random


def enumerate_persons(master: Master, *, whole: bool = True, seed: int = 0) -> pd.DataFrame:
    """One row a person, with ``person_id`` and the table's dimensions.

    ``whole=True`` is controlled rounding, at random: each cell of the table goes to a neighbouring whole number, and so
    does each target cell and each total of a zone or an area. With three or more crossing targets such a rounding need
    not exist; then the cells still hold, and the targets are missed by as little as is found. With ``whole=False``, a
    cell of 11.3 persons becomes eleven rows of ``weight`` 1 and one of 0.3, as in Rich (2018, section 2.3).
    """
    cells = master.table[dimensions(master.table)]
    if whole:
        persons = cells.take(np.repeat(np.arange(len(cells)), _whole_cells(master, seed))).reset_index(drop=True)
    else:
        row, weight = unit_rows(master.table[PERSONS].to_numpy())
        persons = cells.take(row).reset_index(drop=True).assign(**{WEIGHT: weight})
    persons.insert(0, PERSON_ID, np.arange(1, len(persons) + 1))
    return persons


def _whole_cells(master: Master, seed: int) -> np.ndarray:
    """Area by area. What one leaves a target of the whole region short of is carried on to the next."""
    table, (area, zone) = master.table, master.zones.columns
    own = dimensions(table)[2:]
    margins = [[], [zone]]
    regional: list[list[str]] = [[]]
    for target in master.targets:
        keys = [name for name in dimensions(target) if name != area]
        kept_as = margins if area in target else regional
        if keys not in kept_as:
            kept_as.append(keys)
    # What all targets share (age, in the paper) matters most, so it is kept in each zone too where that can be done.
    telling = [keys for keys in margins + regional if set(keys) & set(own)]
    common = [name for name in own if telling and all(name in keys for keys in telling)]
    order = [zone, *common, *(name for name in own if name not in common)]
    regional_cell = [codes(table, keys)[0] for keys in regional]
    carried = [np.zeros(cell.max(initial=0) + 1) for cell in regional_cell]

    counts = np.zeros(len(table), np.int32)
    for rows in runs(codes(table, [area])[0]):
        coded = {name: labels.sorted_codes(table[name].take(rows))[0] for name in order}
        like_together = np.argsort(joint_key(coded.values(), len(rows)), kind="stable")
        rows, coded = rows[like_together], {name: code[like_together] for name, code in coded.items()}
        kept = [Kept(kinds((coded[name] for name in keys), len(rows))[0]) for keys in margins]
        if common:
            kept.append(Kept(kinds((coded[name] for name in [zone, *common]), len(rows))[0], is_firm=False))
        for cell, short in zip(regional_cell, carried, strict=True):
            group, present = pd.factorize(cell[rows], sort=True)
            kept.append(Kept(group, short[present]))
        values = table[PERSONS].to_numpy()[rows]
        random = np.random.default_rng(labels.stream(seed, table[area].iloc[rows[0]]))
        counts[rows] = round_at_random(values, kept, random)
        for cell, short in zip(regional_cell, carried, strict=True):
            short += np.bincount(cell[rows], values - counts[rows], len(short))
    return counts
