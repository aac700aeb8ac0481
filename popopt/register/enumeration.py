"""From the master table to a list of persons."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import PERSON_ID, WEIGHT
from popopt.register.frames import PERSONS, dimensions, unit_rows
from popopt.register.master import Master
from popopt.row_keys import codes, joint_key, kinds, runs
from popopt.table.random_rounding import Kept, round_at_random

_ZONAL_CELLS = 500  # margin cells of single zones that are rounded at once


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
    """A few zones at a time. What they leave a margin of their area or of the region short of is carried on."""
    table, (area, zone) = master.table, master.zones.columns
    own = dimensions(table)[2:]
    of_areas: list[list[str]] = [[], [zone]]
    of_region: list[list[str]] = [[]]
    for target in master.targets:
        keys = [name for name in dimensions(target) if name != area]
        kept_as = of_areas if area in target else of_region
        if keys not in kept_as:
            kept_as.append(keys)
    # What all targets share (age, in the paper) matters most, so it is kept in each zone too where that can be done.
    telling = [keys for keys in of_areas + of_region if set(keys) & set(own)]
    common = [name for name in own if telling and all(name in keys for keys in telling)]
    order = list(dict.fromkeys([*common, *(name for keys in telling for name in keys if name in own), zone, *own]))
    regional = [_Margin.of(codes(table, keys)[0]) for keys in of_region]

    counts, values = np.zeros(len(table), np.int32), table[PERSONS].to_numpy()
    for rows in runs(codes(table, [area])[0]):
        coded = {name: labels.sorted_codes(table[name].take(rows))[0] for name in order}
        like_together = np.argsort(joint_key(coded.values(), len(rows)), kind="stable")
        rows, coded = rows[like_together], {name: code[like_together] for name, code in coded.items()}
        listed = [*of_areas, *([[zone, *common]] if common and [zone, *common] not in of_areas else [])]
        margins = [
            _Margin.of(kinds((coded[name] for name in keys), len(rows))[0], is_firm=keys in of_areas) for keys in listed
        ]
        margins += [margin._replace(cell=margin.cell[rows]) for margin in regional]
        zonal_cells = sum(len(margin.short) for margin, keys in zip(margins, listed, strict=False) if zone in keys)
        batch = coded[zone] * (1 + zonal_cells // _ZONAL_CELLS) // (coded[zone].max() + 1)
        random = np.random.default_rng(labels.stream(seed, table[area].iloc[rows[0]]))
        for part in filter(len, runs(batch)):
            counts[rows[part]] = _rounded(values[rows[part]], part, margins, random)
    return counts


class _Margin(NamedTuple):
    cell: np.ndarray  # of each row
    short: np.ndarray  # by cell: the fitted persons so far, less the whole ones
    is_firm: bool

    @staticmethod
    def of(cell: np.ndarray, is_firm: bool = True) -> _Margin:
        return _Margin(cell.astype(np.int32), np.zeros(cell.max(initial=0) + 1), is_firm)


def _rounded(values: np.ndarray, rows: np.ndarray, margins: list[_Margin], random: np.random.Generator) -> np.ndarray:
    groups = [pd.factorize(margin.cell[rows], sort=True) for margin in margins]
    kept = [Kept(group, own.short[cells], own.is_firm) for own, (group, cells) in zip(margins, groups, strict=True)]
    counts = round_at_random(values, kept, random)
    for margin, (group, cells) in zip(margins, groups, strict=True):
        margin.short[cells] += np.bincount(group, values - counts)
    return counts
