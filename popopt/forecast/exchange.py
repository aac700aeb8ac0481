"""Take households out of a population, and put others in."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import LINKS, PARTNER_ID, SEED_ID
from popopt.compile.compiler import compiled_of
from popopt.model.residents import Residents, fresh_ids, owners_of, people_of
from popopt.synthesis.population import Population
from popopt.synthesis.presentation import outcome_of
from popopt.synthesis.problem import Problem

NEEDS_LINKS = "needs_links"  # 1 for a household that was added to a population which has links


def zones_of(residents: Residents, problem: Problem) -> np.ndarray:
    """Each household's row in the problem's zones, or -1."""
    smallest = compiled_of(problem).levels[-1]
    if smallest.name is None:
        return np.zeros(len(residents.households), int)
    return labels.match(labels.column(residents.households, smallest.name, "the households"), smallest.areas)


def as_residents(population: Population) -> Residents:
    """With the sample's ids under their own name too, which is how other tools keep them."""
    own = outcome_of(population).compiled.sample.id

    def with_own_ids(table: pd.DataFrame) -> pd.DataFrame:
        return table if own is None or own in table else table.assign(**{own: table[SEED_ID]})

    persons = population.persons
    persons = None if persons is None else with_own_ids(persons)
    return Residents(with_own_ids(population.households), persons, zones=population.zones)


def exchanged(residents: Residents, leaving: np.ndarray, arriving: Residents) -> Residents:
    """Without some households, and with others under new ids and in this population's columns.

    Where the population has weights, those who arrive weigh 1. Where it has an evolution's links, they have none yet.
    """
    ids = fresh_ids(residents.households[residents.id], len(arriving.households))

    def like(table: pd.DataFrame, rows: pd.DataFrame, homes: Any) -> pd.DataFrame:
        levels = [name for name in (() if arriving.zones is None else arriving.zones) if name in rows]
        own = {name: labels.column(table, name) for name in levels if labels.find_column(table, name) is not None}
        weight = {} if residents.weight is None else {residents.weight: 1}
        return rows.assign(
            **{name: spelt_like(rows[name], own[name]) for name in own}, **{residents.id: homes}, **weight
        )

    staying, new = residents.households[~leaving], like(residents.households, arriving.households, ids)
    persons = residents.persons
    if persons is None:
        return replace(residents, households=appended(staying, new))
    people = like(persons, people_of(arriving), np.asarray(ids)[owners_of(arriving)])
    is_leaving = leaving[owners_of(residents)]
    # Some tools number persons within their household, and such numbers stay as they are.
    if residents.person_id in persons and (own := persons[residents.person_id]).is_unique:
        used = own
        if set(LINKS) <= set(persons) and own.dtype.kind in "iu":
            used = pd.concat([own, *(pd.to_numeric(persons[name], errors="coerce").dropna() for name in LINKS)])
            persons = persons.assign(
                **{PARTNER_ID: persons[PARTNER_ID].mask(persons[PARTNER_ID].isin(own[is_leaving]))}
            )
            people = people.drop(columns=list(LINKS), errors="ignore")
            staying, new = staying.assign(**{NEEDS_LINKS: staying.get(NEEDS_LINKS, 0)}), new.assign(**{NEEDS_LINKS: 1})
        people = people.assign(**{residents.person_id: fresh_ids(used, len(people))})
    return replace(residents, households=appended(staying, new), persons=appended(persons[~is_leaving], people))


def spelt_like(zones: pd.Series, column: pd.Series) -> Any:
    """As the column writes them, so that 7 and '07' do not become two zones."""
    is_number = column.dtype.kind in "iuf"
    if zones.empty or (is_number and zones.dtype.kind in "iuf"):
        return zones.array
    known = pd.Series(column.dropna().unique())
    found = labels.match(zones, known)
    unknown = zones[found < 0]
    if not is_number:
        unknown = unknown.map(labels.text, na_action="ignore")
    position = np.where(found >= 0, found, len(known) + np.cumsum(found < 0) - 1)
    return (pd.concat([known, unknown]) if len(unknown) else known).take(position).array


def appended(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The table with more rows. Its columns keep their meaning: whole numbers stay whole where the rows lack them."""
    columns = {}
    for name in table:
        own, found = table[name].reset_index(drop=True), labels.find_column(rows, name)
        if found is None and len(rows):
            own = own.convert_dtypes() if own.dtype.kind in "iub" else own
            columns[name] = own.reindex(range(len(table) + len(rows)))
        else:
            columns[name] = pd.concat([own, rows[found]], ignore_index=True) if len(rows) else own
    return pd.DataFrame(columns)
