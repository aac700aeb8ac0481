"""The catalogue: which cells of a published table count which records of the PUMS."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from popopt import labels
from popopt.errors import InputError
from popopt.files.yaml_file import read_yaml
from popopt.formats.schema import Section, validate
from popopt.model.expression import Expression

HOUSEHOLDS, GROUP_QUARTERS = "B11001", "B26001"  # give the hard totals; any other table of households does as well


class Class(Section):
    cells: list[int] = Field(min_length=1)
    where: str


class Table(Section):
    name: str = Field(pattern=r"^[A-Za-z]\w*$")
    title: str = ""
    of: Literal["households", "persons", "group_quarters"]
    finest: Literal["tract", "block_group"] = "block_group"
    default: bool = False
    total: int | None = 1  # the cell that counts all of them
    classes: list[dict[str, Class]] = []  # noqa: RUF012

    @property
    def by_label(self) -> dict[str, Class]:
        return {label: own for run in self.classes for label, own in run.items()}

    @property
    def cells(self) -> list[int]:
        of_classes = [cell for own in self.by_label.values() for cell in own.cells]
        return sorted({*of_classes, *([] if self.total is None else [self.total])})


class NewColumn(Section):
    of_household: str | None = None
    of_householder: str | None = None
    sum_of_persons: str | None = None

    @property
    def expression(self) -> Expression:
        given = self.given()
        if len(given) != 1:
            raise InputError(
                "give each of the catalogue's `columns` one of of_household, of_householder, sum_of_persons."
            )
        return Expression(*given.values())


class Kept(Section):
    households: list[str] = []  # noqa: RUF012
    persons: list[str] = []  # noqa: RUF012


class Catalogue(Section):
    version: int
    renamed: dict[str, list[str]] = {}  # noqa: RUF012
    keep: Kept = Kept()
    columns: dict[str, NewColumn] = {}  # noqa: RUF012
    tables: dict[str, Table] = {}  # noqa: RUF012
    _kept_by_user: list[str] = []  # noqa: RUF012

    @property
    def kept_by_user(self) -> list[str]:
        return self._kept_by_user

    def chosen(self, codes: Sequence[str] | None) -> dict[str, Table]:
        """These tables or the default ones, and those that give the hard totals."""
        wanted = [code.upper() for code in codes or ()] or [code for code, own in self.tables.items() if own.default]
        unknown = [code for code in wanted if code not in self.tables]
        if unknown:
            raise InputError(
                f"the catalogue has no table {labels.some(unknown)}. Choose from {labels.some(self.tables, 40)}, or "
                "describe it in a --catalogue of your own."
            )
        totals = [self.tables[code] for code in wanted if self.tables[code].of == "households"]
        if not any(own.total and own.finest == "block_group" for own in totals):
            wanted.append(HOUSEHOLDS)
        return {code: self.tables[code] for code in (*wanted, GROUP_QUARTERS)}

    def columns_behind(self, name: str, of: str) -> list[tuple[str, str]]:
        """The PUMS columns that a name in a condition stands for, each with its file."""
        if name not in self.columns:
            return [(name, "persons" if of == "persons" else "households")]
        new = self.columns[name]
        return [(own.name, "households" if new.of_household else "persons") for own in new.expression.columns]

    def needs(self, table: Table) -> list[tuple[str, str]]:
        conditions = (Expression(own.where) for own in table.by_label.values())
        named = {(own.name, own.table or table.of) for condition in conditions for own in condition.columns}
        return sorted({column for name, of in named for column in self.columns_behind(name, of)})


def read_catalogue(own: Path | None = None) -> Catalogue:
    """popopt's, and over it the entries of a user's."""
    usual = _read(Path(__file__).with_name("catalogue.yaml"))
    if own is None:
        return usual
    more = _read(own)
    for code, table in more.tables.items():
        cells = [cell for own_class in table.by_label.values() for cell in own_class.cells]
        if twice := sorted({cell for cell in cells if cells.count(cell) > 1}):
            raise InputError(f"{own.name}: {code} has the cell {labels.some(twice)} in two classes. Keep it in one.")
    entries: dict[str, Any] = {key: getattr(usual, key) | getattr(more, key) for key in ("renamed", "columns")}
    entries["tables"] = usual.tables | {code.upper(): table for code, table in more.tables.items()}
    kept = {of: [*getattr(usual.keep, of), *getattr(more.keep, of)] for of in ("households", "persons")}
    merged = Catalogue(version=usual.version, keep=Kept(**kept), **entries)
    merged._kept_by_user = [*more.keep.households, *more.keep.persons]
    return merged


def _read(path: Path) -> Catalogue:
    return validate(Catalogue, read_yaml(path)[0], path.name)
