"""Household formation as in Rich (2018, section 2.3): sample each member from the tables, and then rescale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from popopt.column_names import PERSON_ID, WEIGHT
from popopt.register.frames import PERSONS, dimensions, ranks, summed, unit_rows
from popopt.register.households import (
    CHILD,
    NUMBER,
    PARTNER,
    Households,
    HouseholdTables,
    adult_share,
    both_adults,
    conditional,
    lives_in_couple,
    with_roles,
    zone_columns,
)
from popopt.synthesis.table_fit import fit_table
from popopt.table.rows import codes


def sample_households(
    persons: pd.DataFrame, tables: HouseholdTables, zone: str | Sequence[str], *, seed: int = 0
) -> Households:
    """Form as many households as the adults make, in each zone, kind of family and shared class.

    A first adult is drawn from the adults of the class, and the partner, the number of children and each child from
    the tables. So the result has new persons, and meets the targets only on average: see `rescale`. A class's last
    household has the fraction that is left as its ``weight``. ``zone`` names the columns of the persons' place.
    """
    zones, random = zone_columns(zone, persons), np.random.default_rng(seed)
    own = [name for name in persons if name not in (PERSON_ID, WEIGHT)]
    cells = summed(persons, own, persons[WEIGHT] if WEIGHT in persons else np.ones(len(persons)))
    adults, paired = cells.pop(PERSONS).to_numpy() * adult_share(tables, cells), lives_in_couple(tables, cells)
    group, example = codes(cells.assign(**{PARTNER: paired}), [*zones, *tables.shared, PARTNER])
    pool = np.bincount(group, adults)
    of_group, weight = unit_rows(pool / (1 + paired[example]))
    order = np.argsort(group, kind="stable")
    point = (np.cumsum(pool) - pool)[of_group] + random.uniform(1e-4, 1 - 1e-4, len(of_group)) * pool[of_group]
    drawn = order[np.minimum(np.searchsorted(np.cumsum(adults[order]), point), len(order) - 1)]
    first = cells.take(drawn).reset_index(drop=True)

    def members(homes: np.ndarray, rows: pd.DataFrame, prefix: str) -> pd.DataFrame:
        """The first adults of these households, with another person's attributes."""
        return first.take(homes).assign(
            **{name: rows[prefix + name].astype(first[name].dtype).array for name in tables.attributes}
        )

    couples = np.flatnonzero(paired[drawn])
    partners = members(couples, conditional(tables, "spouse", cells).draw(first.take(couples), random), PARTNER)
    parents = both_adults(tables, first, partners)
    homes = np.repeat(
        np.arange(len(first)), conditional(tables, "children", cells).draw(parents, random)[NUMBER].astype(int)
    )
    children = members(homes, conditional(tables, "child", cells).draw(parents.take(homes), random), CHILD)
    everyone = pd.concat([first, partners, children])
    home, role = everyone.index.to_numpy(), np.repeat([0, 1, 2], [len(first), len(partners), len(children)])
    result = with_roles(everyone.assign(**{WEIGHT: weight[home]}), home, role)
    result.insert(2, PERSON_ID, np.arange(1, len(result) + 1))
    return Households(result, persons.head(0).assign(reason=""), (*zones, *tables.shared))


def rescale(households: Households, targets: Sequence[pd.DataFrame]) -> Households:
    """Give each person the weight, nearest to the present one, under which the targets (a `Master`'s) hold.

    Members of one household then differ in weight. A cell in which nobody was drawn cannot be met.
    """
    persons = households.persons
    keys = list(dict.fromkeys(name for target in targets for name in dimensions(target)))
    start = persons[keys].assign(**{PERSONS: persons.get(WEIGHT, 1.0)})
    fitted = fit_table(start, targets, importance=ranks(len(targets)), tolerance=1e-7).table
    return replace(households, persons=persons.assign(**{WEIGHT: fitted[PERSONS]}))
