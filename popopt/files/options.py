"""The settings of the table reader."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

from popopt.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """`read_table` says what each means."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    member: str | None = None
    skip_rows: int | None = None
    header_rows: int = 1
    comments: bool | None = None
    missing: Sequence[str] | None = None
    zero: Sequence[str] = ()
    text: Sequence[str] = ()
    numbers: Sequence[str] = ()
    plain: bool = False
    counts: bool = False
    keys: Sequence[str] = ()  # columns of zones and categories, in which nothing is a flag or a code
    as_pandas: bool = False  # a repeated header, None and 1.200 are read as pandas, and so PopulationSim, reads them

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` must be '.' or ',', not {self.decimal!r}.")
        for name in ("missing", "zero", "text", "numbers"):
            given = getattr(self, name)
            if isinstance(given, str | int | float):
                given = [given]
            if given is not None:
                object.__setattr__(self, name, tuple(str(item) for item in given))

    def set_among(self, *names: str) -> list[str]:
        return [own.name for own in fields(self) if own.name in names and getattr(self, own.name) != own.default]
