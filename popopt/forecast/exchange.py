"""Take households out of a population, and put others in."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import LINKS, PARTNER_ID, SEED_ID
from popopt.compile.compiler import compiled_of
from popopt.model.residents import Residents, fresh_ids, owners_of, people_of
from popopt.synthesis.population import Population
from popopt.synthesis.presentation import outcome_of
from popopt.synthesis.problem import Problem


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
    return Residents(with_own_ids(population.households), None if persons is None else with_own_ids(persons))


def exchanged(residents: Residents, leaving: np.ndarray, arriving: Residents) -> Residents:
    """Without some households, and with others under new ids and in this population's columns.

    Where the population has weights or links, those who arrive weigh 1 and have no links.
    """
    weight = {} if residents.weight is None else {residents.weight: 1}
    ids = fresh_ids(residents.households[residents.id], len(arriving.households))
    households = appended(residents.households[~leaving], arriving.households.assign(**{residents.id: ids}, **weight))
    persons = residents.persons
    if persons is None:
        return replace(residents, households=households)
    people = people_of(arriving).assign(**{residents.id: np.asarray(ids)[owners_of(arriving)]}, **weight)
    is_leaving = leaving[owners_of(residents)]
    # Some tools number persons within their household, and such numbers stay as they are.
    if residents.person_id in persons and persons[residents.person_id].is_unique:
        own = persons[residents.person_id]
        links = [name for name in LINKS if name in persons and persons[name].dtype.kind in "iuf"]
        used = pd.concat([own, *(persons[name].dropna() for name in links)]) if own.dtype.kind in "iuf" else own
        people = people.assign(**{residents.person_id: fresh_ids(used, len(people))})
        if SEED_ID not in persons or set(links) == set(LINKS):
            people = people.drop(columns=links, errors="ignore")
        if PARTNER_ID in links and set(links) == set(LINKS):
            persons = persons.assign(
                **{PARTNER_ID: persons[PARTNER_ID].mask(persons[PARTNER_ID].isin(own[is_leaving]))}
            )
    return replace(residents, households=households, persons=appended(persons[~is_leaving], people))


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
