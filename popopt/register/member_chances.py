"""How likely a household is to have each kind of child (Rich, 2018, equation 16), given the child before it too.

The chance of a kind k of age b, after a sibling of age a, is ``P(k | adults) * lift[a, b] / norm[adults, a]``.
P is smoothed from the coarsest condition to the finest, so that nothing is impossible. The lift is fitted so that the
model has as many pairs of siblings of each two ages as the table has. Age is the first attribute.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import InputError
from popopt.memory import require_memory
from popopt.register.conditional import Conditional, nearest_known
from popopt.register.names import COUNT, OF_CHILD
from popopt.register.questions import after_ages, given_in, members_of, sibling_column
from popopt.register.tables import HouseholdTables
from popopt.row_keys import codes, copies, joint_key

HAS_SIBLINGS = "_has_siblings"
_SWEEPS = 25


class MemberChances(NamedTuple):
    """With N conditions, A ages and C columns: the table's kinds, then any other kind of each age, then any other."""

    condition_of_home: np.ndarray
    column_of_person: np.ndarray
    chance: np.ndarray  # (N, C)
    age_of_column: np.ndarray  # (C,), where A is an age that the table lacks
    lift: np.ndarray  # (A + 1, A + 1)
    norm: np.ndarray  # (N, A + 1)


def member_chances(tables: HouseholdTables, number: str, homes: pd.DataFrame, persons: pd.DataFrame) -> MemberChances:
    """For the children, or for the other adults. ``homes`` has the conditions, and `HAS_SIBLINGS`."""
    rows, given, sibling = members_of(tables, number), given_in(tables, "child"), sibling_column(tables)
    if rows.empty:
        nothing, one = np.zeros(1, int), np.ones((1, 1))
        return MemberChances(nothing.repeat(len(homes)), nothing.repeat(len(persons)), one, nothing, one, one)
    rows = rows.assign(**{HAS_SIBLINGS: rows[sibling].notna() if sibling in rows else False})
    if rows[HAS_SIBLINGS].any():
        given.insert(after_ages(tables, given), HAS_SIBLINGS)
    table = Conditional(rows, given, tables.min_count)
    rows, own = table.table, [OF_CHILD + name for name in tables.attributes]
    kind, example = codes(rows, own)
    age, of_age = codes(rows, own[:1])
    ages, age_of_kind = rows[own[0]].take(of_age), age[example]
    # A table of probabilities is taken at its word. In one of counts, a zero may be chance.
    unit = 1.0 if tables.min_count >= 1 else 1e-3 * float(rows[COUNT].median())

    condition, chance = _smoothed(table, kind, age_of_kind, homes, unit)
    lift = np.ones((len(ages) + 1, len(ages) + 1))
    if len(pairs := np.flatnonzero(rows[HAS_SIBLINGS])):
        of_pair, of_pairs = _smoothed(table, age, np.arange(len(ages)), rows.take(pairs), unit)
        before = labels.match(rows[sibling].take(pairs), ages)
        if (before < 0).any():
            lacking = labels.some(rows[sibling].take(pairs)[before < 0].unique())
            raise InputError(f"the child table has a {sibling} of {lacking}, and no such {own[0]}. Add its rows.")
        counts = rows[COUNT].to_numpy(float)[pairs]
        lift[:-1, :-1] = _lift(of_pairs[:, : len(ages)], of_pair, before, age[pairs], counts, unit)
    norm = np.pad(chance[:, len(example) : -1], ((0, 0), (0, 1))) @ lift.T
    age_of_column = np.append(age_of_kind, np.arange(len(ages) + 1))
    column = _columns(persons[list(tables.attributes)], rows[own].take(example), ages)
    return MemberChances(condition, column, chance, age_of_column, lift, norm)


def _smoothed(
    table: Conditional, kind: np.ndarray, age_of_kind: np.ndarray, cases: pd.DataFrame, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each case's condition, and the (N, C) chances.

    The chance of an age, and that of a kind within its age, each lean on the next coarser condition's by as many
    observations as the condition has different outcomes.
    """
    counts, width = table.table[COUNT].to_numpy(float), len(age_of_kind)
    is_of_age = np.eye(age_of_kind.max() + 1)[age_of_kind]
    everyone = np.bincount(kind, counts)[None]
    of_age, within_age = everyone @ is_of_age / counts.sum(), everyone / (everyone @ is_of_age)[:, age_of_kind]

    def chances() -> np.ndarray:
        parts = of_age[:, age_of_kind] * within_age, of_age, np.ones((len(of_age), 1))
        return np.maximum(np.hstack(parts), 1e-30).astype(np.float32)

    found, node, condition = [chances()], np.zeros(len(cases), int), np.zeros(len(cases), int)
    for active, low, high in table.narrowing(cases):
        starts, first, own = np.unique(low, return_index=True, return_inverse=True)
        require_memory(
            60 * len(starts) * width, f"placing {width:,} kinds of child", "Use fewer attributes or classes."
        )
        of_row, step = copies(high[first] - starts)
        rows, parent = starts[of_row] + step, node[active[first]]
        seen = np.bincount(of_row * width + kind[rows], counts[rows], len(starts) * width).reshape(-1, width)
        by_age = seen @ is_of_age
        lean = unit * (by_age > 0).sum(axis=1, keepdims=True)
        of_age = (by_age + lean * of_age[parent]) / (by_age.sum(axis=1, keepdims=True) + lean)
        lean = unit * np.maximum((seen > 0) @ is_of_age, 1)
        within_age = (seen + lean[:, age_of_kind] * within_age[parent]) / (by_age + lean)[:, age_of_kind]
        node[active], condition[active] = own, sum(map(len, found)) + own
        found.append(chances())
    used, condition = np.unique(condition, return_inverse=True)
    return condition, np.vstack(found)[used].astype(float)


def _lift(
    of_age: np.ndarray, condition: np.ndarray, before: np.ndarray, after: np.ndarray, counts: np.ndarray, unit: float
) -> np.ndarray:
    """(A, A), from the (N, A) chances and from pairs of siblings, by iterative scaling."""
    ages = of_age.shape[1]
    observed = np.bincount(before * ages + after, counts, ages**2).reshape(ages, ages)
    firsts = np.bincount(condition * ages + before, counts, of_age.size).reshape(-1, ages)
    lift = np.ones((ages, ages))
    for _ in range(_SWEEPS):
        expected = (firsts / (of_age @ lift.T)).T @ of_age
        lift = (observed + unit / 2) / (expected + unit / 2)
    return lift


def _columns(persons: pd.DataFrame, known: pd.DataFrame, ages: pd.Series) -> np.ndarray:
    """Each person's, given the table's kinds."""
    both = []
    for name, in_table in zip(persons, known, strict=True):
        own, distinct = pd.factorize(known[in_table])
        theirs = labels.match(persons[name], distinct)
        both.append(np.append(own, np.where((theirs < 0) & persons[name].notna(), len(distinct), theirs)))
    of_table, of_persons = np.split(joint_key(both, len(known) + len(persons)), [len(known)])
    kind = pd.Index(of_table).get_indexer(of_persons)
    age = labels.match(nearest_known(persons.iloc[:, 0], ages), ages)
    return np.where(kind >= 0, kind, len(known) + np.where(age >= 0, age, len(ages)))
