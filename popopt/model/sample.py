"""The sample: households with or without persons, or persons alone."""

from __future__ import annotations

import copy
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import Findings, InputError, no_effect
from popopt.model.expression import Expression, Scope


class Sample:
    """The records that are weighted and copied.

    Parameters
    ----------
    households, persons
        One row a household, and one row a person. With persons alone, each person is one record.
    id
        The column of record ids, in both tables. By default the index is the id, and ``persons`` has a
        column of the index's name.
    weight
        The column of prior weights. By default every record weighs 1.
    seed_area
        The column that says where a record may be used: only in zones of the same seed area.
    group_quarters
        A condition that marks the records that are group quarters. Targets ``of="households"`` then leave
        them out, and targets ``of="group_quarters"`` count them alone.
    person_link
        The column of ``persons`` that holds the household's id, where its name is not ``id``.

    Records are put in the order of their ids, so that no result depends on the order of rows.
    """

    def __init__(
        self,
        households: pd.DataFrame | None = None,
        persons: pd.DataFrame | None = None,
        *,
        id: str | None = None,
        weight: str | None = None,
        seed_area: str | None = None,
        group_quarters: str | None = None,
        person_link: str | None = None,
    ) -> None:
        records = households if households is not None else persons
        if not isinstance(records, pd.DataFrame):
            raise InputError("a sample needs a data frame of households, of persons, or both.")
        self.persons_only = households is None
        self.source = labels.source(records, "the persons table" if self.persons_only else "the households table")
        if records.empty:
            raise InputError(f"{self.source} has no records. A sample needs at least one.")
        findings = Findings()
        id = id if id is not None else records.index.name
        if id is not None and id == records.index.name and id not in records:
            records = records.reset_index()
        self.id, self.weight, self.seed_area = (
            self._resolve(records, name, findings) for name in (id, weight, seed_area)
        )
        findings.raise_errors()
        self.group_quarters = group_quarters
        self.ids, self._records = self._in_id_order(records, findings)
        self.prior = np.ones(len(records))
        self.is_group_quarters = np.zeros(len(records), bool)
        self._persons: pd.DataFrame | None = None
        self.person_link: str | None = None
        self.owner = np.arange(len(records) if self.persons_only else 0)
        with findings.collect():
            self.prior = self._read_prior(findings)
        if self.seed_area is not None:
            self._refuse(self._records[self.seed_area].isna(), self.seed_area, "is empty", findings)
        if group_quarters is not None:
            with findings.collect("group_quarters"):
                self.is_group_quarters = Expression(group_quarters).mask(Scope.of(self._records))
        if persons is not None and not self.persons_only and self.ids.is_unique:
            with findings.collect():
                self._join(persons, person_link or self.id, findings)
        if person_link is not None and (persons is None or self.persons_only):
            findings.warn(no_effect(["person_link"], "the sample has no persons to join to households"))
        findings.raise_errors()
        self.warnings = tuple(findings.warnings)
        for array in (self.prior, self.owner):
            array.setflags(write=False)

    def __repr__(self) -> str:
        parts = [labels.counted(len(self), "person" if self.persons_only else "household")]
        if self._persons is not None:
            parts.append(labels.counted(len(self._persons), "person"))
        lines = [f"Sample of {' and '.join(parts)}"]
        if self.weight is not None:
            lines.append(f"weight: {self.weight}, {labels.amount(self.prior.sum())} in all")
        if self.seed_area is not None:
            lines.append(f"seed areas: {self._records[self.seed_area].nunique():,}, by {self.seed_area}")
        if self.group_quarters is not None:
            lines.append(f"group quarters: {self.is_group_quarters.sum():,}, where {self.group_quarters}")
        lines.append(f"columns: {labels.some(self._records.columns, 10)}")
        if self._persons is not None:
            lines.append(f"persons' columns: {labels.some(self._persons.columns, 10)}")
        return "\n  ".join(lines)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def records(self) -> pd.DataFrame:
        """The households, or the persons where there are no households, in the order of their ids."""
        return self._records.copy(deep=False)

    @property
    def persons(self) -> pd.DataFrame | None:
        """The persons, in the order of their households."""
        table = self._records if self.persons_only else self._persons
        return None if table is None else table.copy(deep=False)

    def assign(self, **columns: Any) -> Sample:
        """A copy with new or changed attributes of the records, given in the order of `records`."""
        if fixed := {self.id, self.weight, self.seed_area} & set(columns):
            raise InputError(f"{labels.some(fixed)} defines the sample. Build a new Sample to change it.")
        result = copy.copy(self)
        result._records = self._records.assign(**columns)
        return result

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of persons in each record."""
        return np.bincount(self.owner, minlength=len(self))

    @cached_property
    def _first_persons(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    def _resolve(self, records: pd.DataFrame, name: str | None, findings: Findings) -> str | None:
        with findings.collect():
            return None if name is None else labels.column_name(records, name, self.source)
        return None

    def _in_id_order(self, records: pd.DataFrame, findings: Findings) -> tuple[pd.Index, pd.DataFrame]:
        ids = pd.Index(records.index if self.id is None else records[self.id])
        codes, distinct = labels.sorted_codes(ids)
        if (codes < 0).any():
            rows = labels.some(np.flatnonzero(codes < 0) + 1)
            findings.error(f"{self.source}: the id {self.id!r} is empty in data rows {rows}. Give each record an id.")
        repeated = distinct[np.bincount(codes[codes >= 0], minlength=len(distinct)) > 1]
        if len(repeated):
            findings.error(f"{self.source}: repeated ids in {self.id!r}: {labels.some(repeated)}. Make each unique.")
        order = np.argsort(codes, kind="stable")
        return ids[order], records.take(order).reset_index(drop=True)

    def _refuse(self, bad: pd.Series | np.ndarray, name: str, fault: str, findings: Findings) -> None:
        if bad.any():
            ids = labels.some(self.ids[np.asarray(bad)])
            findings.error(f"{self.source}: column {name!r} {fault} for ids {ids}. Correct or remove these records.")

    def _read_prior(self, findings: Findings) -> np.ndarray:
        if self.weight is None:
            return self.prior
        prior = labels.numbers(self._records[self.weight], f"{self.source}, column {self.weight!r},").copy()
        self._refuse(~(np.isfinite(prior) & (prior >= 0)), self.weight, "is empty, negative or infinite", findings)
        if (prior == 0).any():
            findings.warn(
                f"{self.source}: {(prior == 0).sum():,} records have a zero prior weight and are never used "
                f"(ids {labels.some(self.ids[prior == 0])})."
            )
        return prior

    def _join(self, persons: pd.DataFrame, link: str | None, findings: Findings) -> None:
        name = labels.source(persons, "the persons table")
        if link is None:
            raise InputError("to join persons to households, name the column of household ids with `id`.")
        if link in persons.index.names and link not in persons:
            persons = persons.reset_index()
        self.person_link = labels.column_name(persons, link, name)
        owner = labels.match(persons[self.person_link], self.ids)
        if (owner < 0).any():
            strays = labels.some(persons[self.person_link][owner < 0].unique())
            fault = f"{name}: {(owner < 0).sum():,} of {len(owner):,} persons have no household (ids {strays})"
            if (owner < 0).mean() > 0.5:
                raise InputError(
                    f"{fault}. The ids do not join: those in {self.source} look like {labels.some(self.ids, 3)}."
                )
            findings.warn(f"{fault}. They are left out.")
        kept = np.flatnonzero(owner >= 0)
        kept = kept[_member_order(persons.take(kept), owner[kept])]
        self.owner, self._persons = owner[kept], persons.take(kept).reset_index(drop=True)
        if (self.sizes == 0).any():
            findings.warn(
                f"{self.source}: {(self.sizes == 0).sum():,} households have no persons, and count as vacant homes "
                f"(ids {labels.some(self.ids[self.sizes == 0])})."
            )


def _member_order(persons: pd.DataFrame, owner: np.ndarray) -> np.ndarray:
    """By household, then by each column from the left until no two persons tie."""
    rank = owner
    for position in range(persons.shape[1]):
        codes, distinct = labels.sorted_codes(persons.iloc[:, position])
        kinds, rank = np.unique(rank * (len(distinct) + 1) + codes + 1, return_inverse=True)
        if len(kinds) == len(rank):
            break
    return np.argsort(rank, kind="stable")


def scope_of(sample: Sample, of: str, named: Collection[str] = ()) -> Scope:
    """What an expression over households or persons sees. A person also sees the household's columns."""
    records, persons = sample.records, sample.persons

    def record_column(table: str | None, name: str) -> pd.Series:
        if table == "persons" and not sample.persons_only:
            raise InputError(f"it counts households, but names persons.{name}. Count persons instead.")
        return labels.column(records, name, sample.source)

    if of != "persons" or sample.persons_only:
        return Scope(len(sample), record_column, named)
    if persons is None:
        raise InputError("it counts persons, but the sample has none. Add the persons table.")

    def person_column(table: str | None, name: str) -> pd.Series:
        is_own = labels.find_column(persons, name) is not None
        if table == "households" or (table is None and not is_own and labels.find_column(records, name)):
            return record_column(None, name).take(sample.owner)
        return labels.column(persons, name, "the persons table")

    return Scope(len(persons), person_column, named)


def persons_of(sample: Sample, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each person of these copies of sample records: which copy, and which row of the sample's persons."""
    sizes = sample.sizes[records]
    copy_of_person = np.repeat(np.arange(len(records)), sizes)
    first_in_sample = sample._first_persons[records]
    first_in_copies = np.cumsum(sizes) - sizes
    return copy_of_person, np.arange(len(copy_of_person)) + (first_in_sample - first_in_copies)[copy_of_person]
