"""From the master table to a list of persons."""

from __future__ import annotations

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import PERSON_ID, SEED_ID, WEIGHT
from popopt.model.geography import Geography
from popopt.model.sample import Sample
from popopt.model.target import Target
from popopt.output.listing import Listing
from popopt.register.frames import PERSONS, dimensions, summed, unit_rows
from popopt.register.master import Master
from popopt.synthesis.fit import Fit
from popopt.synthesis.presentation import outcome_of
from popopt.synthesis.problem import Problem
from popopt.table.rows import codes, runs


def enumerate_persons(master: Master, *, whole: bool = True, seed: int = 0) -> pd.DataFrame:
    """One row a person, with ``person_id`` and the table's dimensions.

    ``whole=True`` is controlled rounding: the balanced rounder keeps, area by area, each zone's total and each
    target cell to a whole number next to the fitted one. With ``whole=False``, a cell of 11.3 persons becomes
    eleven rows of ``weight`` 1 and one of 0.3, as in Rich (2018, section 2.3).
    """
    table, values = master.table, master.table[PERSONS].to_numpy()
    if whole:
        parts = [_rounded(table.take(rows), master, seed) for rows in runs(codes(table, master.zones.columns[:1])[0])]
        persons = pd.concat(parts, ignore_index=True) if parts else table[dimensions(table)]
    else:
        row, weight = unit_rows(values)
        persons = table[dimensions(table)].take(row).reset_index(drop=True).assign(**{WEIGHT: weight})
    persons.insert(0, PERSON_ID, np.arange(1, len(persons) + 1))
    return persons


def _rounded(cells: pd.DataFrame, master: Master, seed: int) -> pd.DataFrame:
    """The whole persons of one area. Its kinds of person are the sample of a problem that is already solved."""
    (area, zone), own = master.zones.columns, dimensions(cells)[2:]
    kind, first = codes(cells, own)
    kinds, targets = cells[own].take(first).reset_index(drop=True), []
    records = pd.DataFrame({SEED_ID: np.arange(len(first))})
    margins = [dimensions(target) for target in master.targets if set(target) & set(own)]
    # Settling in each zone what all targets share (age, in the paper) keeps the later swaps within one class of it.
    common = [zone, *(name for name in own if all(name in margin for margin in margins))]
    for number, margin in enumerate([*margins, common] if margins else []):
        if names := [name for name in margin if name in own]:
            records[f"t{number}"] = codes(kinds, names)[0]
            keys = [zone, f"t{number}"] if zone in margin else [f"t{number}"]
            fitted = summed(
                cells[[zone, PERSONS]].assign(**{f"t{number}": records[f"t{number}"].to_numpy()[kind]}), keys
            )
            targets.append(Target(fitted, zone if zone in margin else None, by=f"t{number}"))
    totals = summed(cells, [zone])
    problem = Problem(
        Sample(records, id=SEED_ID), Geography(totals[[zone]]), [Target(totals, zone, by=(), hard=False), *targets]
    )
    weights = pd.DataFrame({zone: cells[zone].to_numpy(), SEED_ID: kind, WEIGHT: cells[PERSONS].to_numpy()})
    population = Fit.from_weights(problem, weights).round(seed=labels.stream(seed, cells[area].iloc[0]))
    place, record = map(np.concatenate, zip(*Listing(outcome_of(population)).households(), strict=True))
    places = problem.geography.zones[zone].take(place).reset_index(drop=True)  # type: ignore[union-attr]
    return (
        pd.concat([places, kinds.take(record).reset_index(drop=True)], axis=1)
        .assign(**{area: cells[area].iloc[0]})[dimensions(cells)]
        .astype(cells.dtypes[:-1])
    )
