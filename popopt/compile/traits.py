"""What sets records apart, whether or not a target controls it.

A record's *traits* are its counts in the one-way and three-way tables of the sample's attributes, hashed with random
signs into a short vector (a count sketch). That keeps squared distances on average. So two sets of records whose
traits add up to nearly the same have nearly the same tables.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from popopt.compiled_code import fast_kernel
from popopt.model.sample import Sample, persons_of
from popopt.streams import mix

WIDTH = 256  # twice as many take a further tenth off the noise of rounding, in twice the time
_MOST_ATTRIBUTES = 16  # of the households, and as many of the persons
_MOST_CLASSES = 16
_BANDS = 5  # of equal numbers of rows, for an amount
_MOST_TRIPLES = 96

Skip = Callable[[pd.Series, np.ndarray], bool]  # given a column and the record of each of its rows


class Attributes(NamedTuple):
    """The class of each record and each person in some of the sample's columns."""

    of_records: np.ndarray  # (records, attributes)
    of_persons: np.ndarray  # (persons, their own attributes)
    owner: np.ndarray  # (persons,)

    def of_rows(self, sample: Sample, rows: np.ndarray) -> Attributes:
        if not len(self.owner):
            return self._replace(of_records=self.of_records[rows])
        owner, persons = persons_of(sample, rows)
        return Attributes(self.of_records[rows], self.of_persons[persons], owner)

    def traits(self) -> np.ndarray:
        """(records, WIDTH) whole numbers."""
        traits = np.zeros((len(self.of_records), WIDTH), np.int16)
        _count(traits, np.arange(len(traits)), self.of_records, _tables(self.of_records.shape[1]), np.uint64(0))
        with_household = np.hstack([self.of_records[self.owner], self.of_persons])
        _count(traits, self.owner, with_household, _tables(with_household.shape[1]), np.uint64(1))
        return traits


def attributes_of(sample: Sample, skip: Skip | None = None) -> Attributes:
    """The first columns that vary, those with few classes before amounts. Ids, weights and seed areas are none."""
    keys = {sample.id, sample.weight, sample.seed_area, sample.person_link}
    of_records = _classes_in(sample.records, np.arange(len(sample)), keys, skip)
    if sample.persons is None or sample.persons_only:
        return Attributes(of_records, np.zeros((0, 0), np.uint8), np.zeros(0, int))
    return Attributes(of_records, _classes_in(sample.persons, sample.owner, keys, skip), sample.owner)


def _classes_in(table: pd.DataFrame, owner: np.ndarray, keys: Collection[str | None], skip: Skip | None) -> np.ndarray:
    with_few: list[np.ndarray] = []
    with_many: list[np.ndarray] = []
    for name, column in table.items():
        if len(with_few) == _MOST_ATTRIBUTES:
            break
        if name in keys:
            continue
        try:
            codes, distinct = pd.factorize(column, use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # lists, half floats and the like pass through, and have no classes
            continue
        is_wanted = len(distinct) <= _MOST_CLASSES or len(with_many) < _MOST_ATTRIBUTES
        if len(distinct) < 2 or not is_wanted or (skip is not None and skip(column, owner)):
            continue
        if len(distinct) <= _MOST_CLASSES:
            with_few.append(codes)
        elif pd.api.types.is_numeric_dtype(column):
            with_many.append(_bands(column.to_numpy(float, na_value=np.nan)))
        elif len(distinct) <= len(column) / 2:  # more are names, and no classes
            with_many.append(_commonest(codes))
    chosen = [*with_few, *with_many][:_MOST_ATTRIBUTES]
    return np.ascontiguousarray(np.array(chosen, np.uint8).reshape(len(chosen), len(table)).T)


def _bands(amounts: np.ndarray) -> np.ndarray:
    is_known = ~np.isnan(amounts)
    edges = np.quantile(amounts[is_known], np.arange(1, _BANDS) / _BANDS, method="lower")
    return np.where(is_known, np.searchsorted(edges, amounts), _BANDS)


def _commonest(codes: np.ndarray) -> np.ndarray:
    """The commonest classes stay, and the rest become one."""
    rank = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
    return np.minimum(rank, _MOST_CLASSES - 1)[codes]


@cache
def _tables(attributes: int) -> np.ndarray:
    """(tables, 3) the attributes of each. A smaller table names one several times."""
    singles = [(own, own, own) for own in range(attributes)]
    triples = [(0, 1, 1)] if attributes == 2 else list(combinations(range(attributes), 3))
    if len(triples) > _MOST_TRIPLES:
        # The first of a fixed shuffle: multiples of the golden ratio spread evenly.
        shuffled = np.argsort(np.arange(len(triples)) * 0.6180339887498949 % 1, kind="stable")
        triples = [triples[position] for position in shuffled[:_MOST_TRIPLES]]
    return np.array([*singles, *triples], np.uint32).reshape(-1, 3)


@fast_kernel
def _count(traits: np.ndarray, owner: np.ndarray, classes: np.ndarray, tables: np.ndarray, unit: np.uint64) -> None:
    """Add each row's cell in each table to its owner's traits. ``unit`` tells persons' tables from households'."""
    for row in range(len(owner)):
        for table in range(len(tables)):
            cell = unit + np.uint64(2 * table + 2)
            for axis in range(3):
                cell = cell * np.uint64(_MOST_CLASSES) + np.uint64(classes[row, tables[table, axis]])
            bits = mix(cell)
            traits[owner[row], bits % np.uint64(WIDTH)] += 2 * np.int64(bits >> np.uint64(63)) - 1
