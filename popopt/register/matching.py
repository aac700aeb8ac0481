"""Households of the very persons that were fitted: by matching, or by conditional drawing."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from popopt.register.formation import Formation
from popopt.register.households import Households
from popopt.register.tables import HouseholdTables


def match_households(
    persons: pd.DataFrame, tables: HouseholdTables, zone: str | Sequence[str], *, seed: int = 0
) -> Households:
    """Put each whole person into one household, as close to the tables as their numbers allow.

    All happens within a zone and a shared class. Adults are drawn by the adult table, and partners are paired by a
    transport plan over their types. The numbers of other adults and of children are drawn from their table, tilted to
    add up to those who are there. Each place is then filled, given both adults and the sibling before. So all person
    targets hold, and no child lives alone. ``unmatched`` gives the reason for each person who had no place in the
    tables.
    """
    return Formation(persons, tables, zone, seed, uses_everyone=True).households()


def draw_households(
    persons: pd.DataFrame, tables: HouseholdTables, zone: str | Sequence[str], *, seed: int = 0
) -> Households:
    """Conditional drawing, after Pritchard and Miller (2009) as the PopGen slides outline it.

    The households come first: each has the number of members that the tables draw for it. Members are then drawn
    without replacement from the persons of its zone and shared class, given those who are in it already. So the
    households follow the tables, and the persons follow their targets as far as that allows. Where a pool runs out,
    some of its persons are drawn twice, under a new ``person_id``. Those who are left over are in ``unmatched``, and in
    no household.
    """
    return Formation(persons, tables, zone, seed, uses_everyone=False).households()
