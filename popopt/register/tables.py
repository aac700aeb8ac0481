"""The tables that say who lives with whom."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.register.estimation import Description, counted_tables
from popopt.register.names import ADULT, CHILDREN, COUNT, INCOME, OF_CHILD, OF_PARTNER, OTHER, OTHERS

_INCOME = "income"


@dataclass(frozen=True, eq=False)
class HouseholdTables:
    """Rich's conditional tables (2018, tables 9 to 11). Each has a ``count`` column: counts, or probabilities.

    Parameters
    ----------
    attributes
        The columns that describe a person, the most telling first (age, then gender, ...).
    couple
        A condition on persons: which adults live with a partner.
    adult
        Conditions, and ``adult`` (0 or 1). An optional ``other_adult`` is 1 for those who live with a first adult, and
        are not the partner.
    spouse
        The attributes, and each again with ``partner_`` in front.
    children
        Conditions on both adults (empty for no partner), ``number_of_children`` and, if there are other adults,
        ``number_of_other_adults``.
    child
        Conditions on both adults, and each attribute with ``child_`` in front. Optionally the first attribute with
        ``sibling_`` in front (empty for an only child), and ``other_adult``, which is 1 in the rows of those.
    shared
        Columns that all members of a household have alike, such as its class of number of children.
    min_count
        Where a condition has less than this behind it, its columns are dropped from the right.
    income, income_edges
        An expression in the attributes. Its sum over both adults is the condition ``household_income`` (equations 15
        and 16); with edges, the number of them that the sum reaches. By default it is the attribute ``income``, if
        there is one. Persons who have a column ``household_income`` go by that.
    """

    attributes: Sequence[str]
    couple: str
    adult: pd.DataFrame
    spouse: pd.DataFrame
    children: pd.DataFrame
    child: pd.DataFrame
    shared: Sequence[str] = ()
    min_count: float = 0.0
    _: KW_ONLY
    income: str | None = None
    income_edges: Sequence[float] = ()

    def __post_init__(self) -> None:
        attributes = description_of(self).attributes
        outcomes = {
            "adult": [ADULT],
            "spouse": [*attributes, *(OF_PARTNER + name for name in attributes)],
            "children": [CHILDREN],
            "child": [OF_CHILD + name for name in attributes],
        }
        for name, needed in outcomes.items():
            table = getattr(self, name)
            for column in (*needed, COUNT):
                if column not in table:
                    raise InputError(f"the {name} table has no column {column!r}. {labels.suggest(column, table)}")
            counts = labels.numbers(table[COUNT], f"the {name} table")
            is_of_nobody = table.empty and name in ("spouse", "child")
            if not (is_of_nobody or (((counts >= 0) & (counts < np.inf)).all() and counts.sum() > 0)):
                raise InputError(f"the {name} table needs counts that are zero or more, and not all zero.")
        self._require_outcomes()
        if self.income is not None and INCOME not in {*self.children, *self.child}:
            raise InputError(f"`income` is given, but no table has the column {INCOME}. Add it, or leave `income` out.")

    def _require_outcomes(self) -> None:
        for name in (name for name in (ADULT, OTHER) if name in self.adult):
            values = labels.numbers(self.adult[name], "the adult table")
            if not ((values >= 0) & (values <= 1)).all():
                raise InputError(f"the adult table's {name} must be 1 for yes and 0 for no. Recode it.")
        for name in (name for name in (CHILDREN, OTHERS) if name in self.children):
            values = labels.numbers(self.children[name], "the children table")
            if not ((values >= 0) & (values % 1 == 0)).all():
                raise InputError(f"the children table's {name} must be whole numbers from 0. Give each its own row.")

    @classmethod
    def estimate(
        cls,
        persons: pd.DataFrame,
        household: str,
        attributes: Sequence[str],
        *,
        adult: str,
        couple: str,
        shared: Sequence[str] = (),
        min_count: float = 5.0,
        income: str | None = None,
        income_edges: Sequence[float] = (),
    ) -> HouseholdTables:
        """Count the tables in a sample of persons, whose column ``household`` says who lives together.

        Those who do not meet the condition ``adult`` are children. Two adults who meet ``couple`` are partners; of more
        than two, the oldest pair that is about as close in age as other couples are. Age is the first attribute. With
        no pair, the oldest is the first adult. The rest are other adults. The order of the rows plays no part.
        """
        if twice := [name for name in shared if name in attributes]:
            raise InputError(f"{labels.some(twice)} is among both `attributes` and `shared`. Keep it in one of them.")
        own = labels.find_column(attributes, _INCOME)
        if income is None and own is not None and labels.column(persons, own).dtype.kind in "iuf":
            income = None if INCOME in (*attributes, *shared) else own
        description = Description(attributes, couple, shared, income, income_edges)
        counted = counted_tables(persons, household, adult, description)
        return cls(
            attributes, couple, **counted, shared=shared, min_count=min_count, income=income, income_edges=income_edges
        )


def description_of(tables: HouseholdTables) -> Description:
    income = tables.income
    if income is None and INCOME in {*tables.children, *tables.child}:
        income = labels.find_column(tables.attributes, _INCOME)
    return Description(tables.attributes, tables.couple, tables.shared, income, tables.income_edges)
