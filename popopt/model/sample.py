"""The sample: households with or without persons, or persons alone."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.errors import Findings, InputError, no_effect
from popopt.files.spellings import key_column, spellings_of, with_keys_as_typed, with_spellings
from popopt.model.expression import Expression, Scope

INDEX = "index"  # as in `households.index`: the ids, unless a column has this name
_PERSON_NUMBERS = ("per_num", "SPORDER", "PNUM", "PERNUM")  # of PopulationSim, the PUMS, ActivitySim and IPUMS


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
    person_number
        The column that puts the persons of a household in order. By default it is ``per_num``, ``SPORDER``, ``PNUM``
        or ``PERNUM``. Without one, they are in the order of their columns from the left.
    absent_labels
        Labels that expressions name and no record has. Any other that is much like one of the sample's is taken for a
        misspelling, and refused.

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
        person_number: str | None = None,
        absent_labels: Sequence[str] = (),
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
        records = with_keys_as_typed(records, self.id, self.seed_area)
        self.group_quarters, self.person_number = group_quarters, person_number
        self.absent_labels = (absent_labels,) if isinstance(absent_labels, str) else tuple(absent_labels)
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
        unused = [name for name, own in (("person_link", person_link), ("person_number", person_number)) if own]
        if unused and (persons is None or self.persons_only):
            findings.warn(no_effect(unused, "the sample has no persons to join to households"))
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
        return labels.own_copy(self._records)

    @property
    def persons(self) -> pd.DataFrame | None:
        """The persons, in the order of their households."""
        table = self._records if self.persons_only else self._persons
        return None if table is None else labels.own_copy(table)

    def assign(self, **columns: Any) -> Sample:
        """A copy with new or changed attributes of the records, given in the order of `records`."""
        if fixed := {self.id, self.weight, self.seed_area} & set(columns):
            raise InputError(f"{labels.some(fixed)} defines the sample. Build a new Sample to change it.")
        result = copy.copy(self)
        unchanged = {name: own for name, own in spellings_of(self._records).items() if name not in columns}
        result._records = with_spellings(self._records.assign(**columns), unchanged)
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
        persons = with_keys_as_typed(persons, self.person_link)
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
        kept = kept[_member_order(persons.take(kept), owner[kept], self.person_number)]
        self.owner, self._persons = owner[kept], persons.take(kept).reset_index(drop=True)
        if (self.sizes == 0).any():
            findings.warn(
                f"{self.source}: {(self.sizes == 0).sum():,} households have no persons, and count as vacant homes "
                f"(ids {labels.some(self.ids[self.sizes == 0])})."
            )


def with_absent_labels(sample: Sample, *absent: str) -> Sample:
    result = copy.copy(sample)
    result.absent_labels = (*sample.absent_labels, *absent)
    return result


def _member_order(persons: pd.DataFrame, owner: np.ndarray, number: str | None) -> np.ndarray:
    """By household, then by their number in it, then by each column from the left until no two persons tie."""
    usual = [name for own in _PERSON_NUMBERS for name in persons if labels.fold(name) == labels.fold(own)]
    first = usual[:1] if number is None else [labels.column_name(persons, number, "the persons table")]
    rank = owner
    for position in [*map(list(persons).index, first), *range(persons.shape[1])]:
        try:
            codes, distinct = labels.sorted_codes(persons.iloc[:, position])
        except (TypeError, NotImplementedError):  # lists and the like have no order of their own
            codes, distinct = labels.sorted_codes(persons.iloc[:, position].map(str))
        kinds, rank = np.unique(rank * (len(distinct) + 1) + codes + 1, return_inverse=True)
        if len(kinds) == len(rank):
            break
    return np.argsort(rank, kind="stable")


def scope_of(sample: Sample, of: str, named: Collection[str] = ()) -> Scope:
    """What an expression over households or persons sees. A person also sees the household's columns."""
    is_of_persons = of == "persons" and not sample.persons_only
    if is_of_persons and sample._persons is None:
        raise InputError("it counts persons, but the sample has none. Add the persons table.")
    find = _person_column if is_of_persons else _record_column
    return Scope(
        rows=len(sample.owner) if is_of_persons else len(sample),
        lookup=partial(find, sample, labels.column),
        named=named,
        absent=sample.absent_labels,
        as_typed=partial(find, sample, key_column),
    )


def _record_column(sample: Sample, take: Callable[..., pd.Series], table: str | None, name: str) -> pd.Series:
    if table == "persons" and not sample.persons_only:
        raise InputError(f"it counts households, but names persons.{name}. Count persons instead.")
    if name == INDEX and table is not None and labels.find_column(sample._records, name) is None:
        return pd.Series(sample.ids, name=name)
    return take(sample._records, name, sample.source)


def _person_column(sample: Sample, take: Callable[..., pd.Series], table: str | None, name: str) -> pd.Series:
    assert sample._persons is not None
    is_own = labels.find_column(sample._persons, name) is not None
    if table == "households" or (table is None and not is_own and labels.find_column(sample._records, name)):
        return _record_column(sample, take, table, name).take(sample.owner)
    if name == INDEX and table is not None and not is_own:
        return pd.Series(np.arange(len(sample.owner)), name=name)
    return take(sample._persons, name, "the persons table")


def persons_of(sample: Sample, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each person of these copies of sample records: which copy, and which row of the sample's persons."""
    sizes = sample.sizes[records]
    copy_of_person = np.repeat(np.arange(len(records)), sizes)
    first_in_sample = sample._first_persons[records]
    first_in_copies = np.cumsum(sizes) - sizes
    return copy_of_person, np.arange(len(copy_of_person)) + (first_in_sample - first_in_copies)[copy_of_person]
