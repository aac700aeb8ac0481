"""Bring a population to new targets by removing and adding few households, within the bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import SEED_ID
from popopt.compile.bounds import Limits
from popopt.compile.compiler import compiled_of
from popopt.compile.recount import incidence_in
from popopt.errors import InputError
from popopt.forecast.exchange import as_residents, exchanged, zones_of
from popopt.forecast.least_change import Change, Pool, Present, least_change
from popopt.forecast.repopulation import has_total, within
from popopt.model.bounds import Bounds
from popopt.model.residents import Residents
from popopt.model.sample import Sample
from popopt.output.layout import with_sample_names
from popopt.row_keys import tally, turns
from popopt.synthesis.fit import Fit
from popopt.synthesis.problem import Problem

NO_RECORDS = f"the households have no {SEED_ID} of this sample, so the bounds cannot count the copies that are there."


def adjust(existing: Residents, problem: Problem, zones: Sequence[Any] | None = None, *, seed: int = 0) -> Residents:
    """Meet the problem's targets as well as possible, by removing and adding few households.

    Added households are copies from the problem's sample. Of those that help, they are taken in proportion to the
    prior, and removed ones in proportion to their numbers. All that stay keep their ids and attributes, as do those
    outside ``zones`` (by default the problem's). The population needs the columns that the targets name, and each row
    counts once. Every soft target counts by its absolute miss, and pooling plays no part.

    The bounds hold for each record's copies in the whole population, which ``seed_household_id`` or the sample's id
    tells. With neither column they hold for the added copies. Where only some zones are adjusted, a record that is
    outside its bounds already gets no further outside.
    """
    bounds, problem = problem.bounds, unbounded(problem if zones is None else within(problem, zones))
    residents, compiled, random = Residents.of(existing), compiled_of(problem), np.random.default_rng(seed)
    present = placed(residents, problem)
    record = present.record
    lower, upper = _copies_allowed(problem, bounds, present)
    there = tally(record, len(lower))
    if (present.zone < 0).any() or (record < 0).any():
        lower, upper = np.minimum(lower, there), np.maximum(upper, there)
    spare = np.maximum(np.minimum(there, upper) - lower, 0)
    present = replace(present, must_leave=_beyond(present, there - upper, random), source=record, spare=spare)
    least, most = np.maximum(lower - there, 0), np.maximum(upper - there, 0)
    pool = Pool(compiled.incidence, compiled.prior, compiled.area_of_record, least, most)
    change = least_change(compiled, present, pool, random)
    added = compiled.zones.take(change.zone).assign(**{SEED_ID: compiled.sample.ids.take(change.source)})
    if added.empty:
        persons = None if residents.persons is None else residents.persons.head(0)
        arriving = replace(residents, households=residents.households.head(0), persons=persons)
    else:
        arriving = as_residents(Fit.from_weights(problem, added).round("arithmetic"))
    return exchanged(residents, change.is_leaving, arriving)


def migration(residents: Residents, problem: Problem, is_picked: np.ndarray, random: np.random.Generator) -> Change:
    """As `adjust`, but only the picked households may leave, and those who arrive are copies of them."""
    bounds, problem = problem.bounds, unbounded(problem)
    compiled, present = compiled_of(problem), placed(residents, problem)
    record = present.record
    lower, upper = _copies_allowed(problem, bounds, present)
    there = tally(record, len(lower))
    # A record's room for further copies is dealt among those of its copies that can be copied.
    is_source = is_picked & (present.zone >= 0)
    own, most = np.flatnonzero(is_source & (record >= 0)), np.full(len(record), np.inf)
    room, sources = np.maximum(upper - there, 0)[record[own]], np.bincount(record[own])[record[own]]
    most[own] = np.ceil((room - turns(record[own])) / sources)
    area = np.where(is_source, compiled.area_of_zone[present.zone], -1)
    pool = Pool(present.incidence, np.ones(len(record)), area, np.zeros(len(record)), np.maximum(most, 0))
    present = replace(present, may_leave=is_picked, spare=np.maximum(there - lower, 0))
    return least_change(compiled, present, pool, random)


def unbounded(problem: Problem) -> Problem:
    """The search keeps the bounds itself, as it counts the households outside the problem's zones too."""
    return problem if problem.bounds == Bounds() and not problem.pool else problem.replace(bounds=Bounds(), pool=None)


def placed(residents: Residents, problem: Problem) -> Present:
    """With all free to leave."""
    own = problem.sample
    if residents.households.empty:
        raise InputError("the population has no households. Use repopulate.")
    persons = residents.persons if compiled_of(problem).counts_persons.any() else None
    records = with_sample_names(residents.households, own.records)
    sample = Sample(
        records, persons, id=residents.id, group_quarters=own.group_quarters, absent_labels=own.absent_labels
    )
    rank = sample.ids.get_indexer(residents.households[residents.id])
    is_any = np.ones(len(rank), bool)
    incidence, zone = incidence_in(problem, sample)[rank], zones_of(residents, problem)
    return Present(
        incidence,
        zone,
        rank,
        may_leave=is_any,
        must_leave=~is_any,
        source=np.full(len(rank), -1),
        record=records_of(residents, problem),
        spare=np.full(len(own), np.inf),
    )


def records_of(residents: Residents, problem: Problem) -> np.ndarray:
    """The sample record that each household is a copy of, or -1."""
    for name in (SEED_ID, problem.sample.id):
        column = None if name is None else labels.find_column(residents.households, name)
        if column not in (None, residents.id):
            return labels.match(residents.households[column], problem.sample.ids)
    return np.full(len(residents.households), -1)


def _copies_allowed(problem: Problem, bounds: Bounds, present: Present) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most whole copies of each record, with the prior scaled to all households after the change."""
    compiled, record = compiled_of(problem), present.record
    area, lower, upper = compiled.area_of_record, np.zeros(len(compiled.prior)), np.full(len(compiled.prior), np.inf)
    if bounds == Bounds():
        return lower, upper
    inside = tally(present.zone, len(compiled.zones))
    after = pd.Series(np.where(has_total(problem), compiled.size, inside)).groupby(compiled.area_of_zone).sum()
    outside = pd.Series(area[record[(present.zone < 0) & (record >= 0)]]).value_counts()
    rows = np.flatnonzero((area >= 0) & (compiled.prior > 0))
    share = compiled.prior[rows] / np.bincount(area[rows], compiled.prior[rows])[area[rows]]
    prior = share * after.add(outside, fill_value=0).reindex(area[rows], fill_value=0).to_numpy()
    members = Limits.of(bounds, compiled.sample).members(rows, np.maximum(prior, 1e-300))
    lower[rows], upper[rows] = np.ceil(members.lower - 1e-9), np.floor(members.upper + 1e-9)
    if (is_crossed := lower > upper).any():
        ids = labels.some(compiled.sample.ids[is_crossed])
        raise InputError(f"no whole number of copies lies within the bounds of the records {ids}. Widen the bounds.")
    return lower, upper


def _beyond(present: Present, excess: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A mask of so many copies of each record, chosen at random."""
    own = np.flatnonzero((present.zone >= 0) & (present.record >= 0))
    own, is_beyond = random.permutation(own[np.argsort(present.rank[own])]), np.zeros(len(present.zone), bool)
    is_beyond[own] = turns(present.record[own]) < excess[present.record[own]]
    return is_beyond
