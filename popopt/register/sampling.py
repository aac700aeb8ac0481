"""Household formation as in Rich (2018, section 2.3): sample each member from the tables, and then rescale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from popopt import labels
from popopt.column_names import PERSON_ID, WEIGHT
from popopt.errors import InputError
from popopt.register.conditional import Conditional
from popopt.register.frames import PERSONS, counted, dimensions, lookup, ranks, summed, unit_rows
from popopt.register.households import Households, with_roles, zone_columns
from popopt.register.names import (
    AS_CHILD,
    AS_FIRST,
    AS_OTHER,
    AS_PARTNER,
    CHILDREN,
    COUNT,
    NO_ADULT,
    OF_CHILD,
    OF_PARTNER,
    OTHERS,
)
from popopt.register.questions import (
    adult_shares,
    after_ages,
    given_in,
    has_other_adults,
    members_of,
    needed_columns,
    sibling_column,
    warnings_of,
)
from popopt.register.tables import HouseholdTables, description_of
from popopt.row_keys import codes
from popopt.synthesis.table_fit import fit_table

Members = tuple[np.ndarray, pd.DataFrame]  # the household of each, and their rows of a table


def sample_households(
    persons: pd.DataFrame, tables: HouseholdTables, zone: str | Sequence[str], *, seed: int = 0
) -> Households:
    """Form as many households as the adults make, in each zone, kind of family and shared class.

    A first adult is drawn from the adults of the class, and the partner, the numbers of other members and each of those
    from the tables. So the result has new persons, and meets the targets only on average: see `rescale`. A class's last
    household has the fraction that is left as its ``weight``. ``zone`` names the columns of the persons' place.
    """
    zones, random = zone_columns(zone, persons), np.random.default_rng(seed)
    needed_columns(tables, persons)
    own = [name for name in persons if name not in (PERSON_ID, WEIGHT)]
    cells = summed(persons, own, persons[WEIGHT] if WEIGHT in persons else np.ones(len(persons)))
    amounts, (adult, other) = cells.pop(PERSONS).to_numpy(), adult_shares(tables, cells)
    first, weight = _first_adults(cells, amounts * adult * (1 - other), tables, zones, random)

    def members(homes: np.ndarray, rows: pd.DataFrame, prefix: str) -> pd.DataFrame:
        """The first adults of these households, with another person's attributes."""
        return first.take(homes).assign(
            **{name: rows[prefix + name].astype(first[name].dtype).array for name in tables.attributes}
        )

    couples = np.flatnonzero(description_of(tables).lives_in_couple(first))
    spouses = _drawn(tables, tables.spouse, given_in(tables, "spouse"), first.take(couples), random)
    parts = [(first, AS_FIRST), (members(couples, spouses, OF_PARTNER), AS_PARTNER)]
    homes = description_of(tables).households(first, parts[1][0])
    numbers = _drawn(tables, tables.children, given_in(tables, "children"), homes, random)
    for number, own_role, share in ((OTHERS, AS_OTHER, adult * other), (CHILDREN, AS_CHILD, 1 - adult)):
        if number == CHILDREN or has_other_adults(tables):
            drawn = _in_turn(tables, members_of(tables, number), homes, numbers[number].to_numpy(int), random)
            people = pd.concat([members(*turn, OF_CHILD) for turn in drawn])
            parts.append((_with_own_status(people, cells.assign(**{COUNT: amounts * share}), tables, random), own_role))

    everyone = pd.concat([part for part, _ in parts])
    home, role = everyone.index.to_numpy(), np.repeat([own for _, own in parts], [len(part) for part, _ in parts])
    result = with_roles(everyone.assign(**{WEIGHT: weight[home]}), np.arange(len(home)), home, role)
    result.insert(2, PERSON_ID, np.arange(1, len(result) + 1))
    place, example = codes(persons, zones)
    places = persons[zones].take(example).reset_index(drop=True)
    has_households = lookup(places, summed(first, zones, weight), 0) > 0
    unmatched = persons[~has_households[place]].assign(reason=NO_ADULT).reset_index(drop=True)
    return Households(result, unmatched, (*zones, *tables.shared), tuple(warnings_of(tables, cells)), zones=places)


def _with_own_status(
    members: pd.DataFrame, pool: pd.DataFrame, tables: HouseholdTables, random: np.random.Generator
) -> pd.DataFrame:
    """Members keep the first adult's columns of ``couple``, unless nobody in their role has those values."""
    status, pool = description_of(tables).status, pool[pool[COUNT] > 0]
    if not status or pool.empty or members.empty:
        return members
    is_odd = lookup(members, summed(pool, status, pool[COUNT]), 0) == 0
    given = [*tables.attributes[:1], *tables.shared]
    drawn = Conditional(counted(pool, [*given, *status]), given, 0).draw(members, random)
    return members.assign(**{name: members[name].mask(is_odd, drawn[name].array) for name in status})


def _first_adults(
    cells: pd.DataFrame, heads: np.ndarray, tables: HouseholdTables, zones: list[str], random: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """One for each household, and its weight. ``heads`` is how many of each cell are first adults or partners."""
    paired = description_of(tables).lives_in_couple(cells)
    group, example = codes(cells.assign(**{OF_PARTNER: paired}), [*zones, *tables.shared, OF_PARTNER])
    pool = np.bincount(group, heads)
    of_group, weight = unit_rows(pool / (1 + paired[example]))
    order = np.argsort(group, kind="stable")
    point = (np.cumsum(pool) - pool)[of_group] + random.uniform(1e-4, 1 - 1e-4, len(of_group)) * pool[of_group]
    drawn = order[np.minimum(np.searchsorted(np.cumsum(heads[order]), point), len(order) - 1)]
    return cells.take(drawn).reset_index(drop=True), weight


def _drawn(
    tables: HouseholdTables, table: pd.DataFrame, given: list[str], cases: pd.DataFrame, random: np.random.Generator
) -> pd.DataFrame:
    if cases.empty:
        return table.head(0)
    if table.empty:
        raise InputError(
            "partners or children are to be drawn, and their table has none. Add some to it or its sample."
        )
    return Conditional(table, given, tables.min_count).draw(cases, random)


def _in_turn(
    tables: HouseholdTables, table: pd.DataFrame, homes: pd.DataFrame, counts: np.ndarray, random: np.random.Generator
) -> list[Members]:
    """All first children, all second ones, and so on. Where the table has siblings, each is drawn given the last."""
    given, sibling = given_in(tables, "child"), sibling_column(tables)
    own = np.flatnonzero(counts)
    found = [(own, _drawn(tables, table, given, homes.take(own), random))]
    if sibling in table and table[sibling].notna().any():
        table = table[table[sibling].notna()]
        # The sibling goes before the partner, so that a sparse table keeps it.
        given.insert(max(after_ages(tables, given) - 1, 0), sibling)
    for turn in range(1, counts.max(initial=0)):
        own, rows = found[-1]
        has_more = counts[own] > turn
        cases = homes.take(own[has_more]).assign(**{sibling: rows[OF_CHILD + tables.attributes[0]][has_more].array})
        found.append((own[has_more], _drawn(tables, table, given, cases, random)))
    return found


def rescale(households: Households, targets: Sequence[pd.DataFrame]) -> Households:
    """Give each person the weight, nearest to the present one, under which the targets (a `Master`'s) hold.

    Members of one household then differ in weight. A cell in which nobody was drawn cannot be met, and gets a warning.
    """
    persons = households.persons
    keys = list(dict.fromkeys(name for target in targets for name in dimensions(target)))
    start = persons[keys].assign(**{PERSONS: persons.get(WEIGHT, 1.0)})
    fitted = fit_table(start, targets, importance=ranks(len(targets)), tolerance=1e-7).table
    warnings = households.warnings
    empty = sum(
        int(((own.iloc[:, -1] > 0) & (lookup(own, summed(start, dimensions(own)), 0) == 0)).sum()) for own in targets
    )
    if empty:
        warnings += (f"nobody was drawn in {labels.counted(empty, 'positive target cell')}, so no weights meet those.",)
    return replace(households, persons=persons.assign(**{WEIGHT: fitted[PERSONS]}), warnings=warnings)
