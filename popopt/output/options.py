"""What is written, and in which form."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.errors import InputError, no_effect
from popopt.files.spellings import needs_text, spellings_of
from popopt.model.sample import Sample
from popopt.output import layout
from popopt.output.populationsim_tables import seed_level, table_names
from popopt.solvers.whole_problem import FILE_FORMATS

FORMATS = ("csv", "parquet")

Place = Callable[[str], Path]  # where to write the file of a name


@dataclass(frozen=True)
class AsPopulationSim:
    """With this, `populationsim_names` gives PopulationSim's headers exactly."""

    tables: tuple[str, ...] = ()  # of its `output_tables`
    prefix: str = "final_"
    grouped: bool = True  # its GROUP_BY_INCIDENCE_SIGNATURE, without which its files have one more column


@dataclass(frozen=True, eq=False)
class Outlines:
    """For the report's maps."""

    level: str
    paths: Mapping[str, str]  # of SVG, by area
    as_given: Mapping[str, Any]  # in the project file


@dataclass(frozen=True, eq=False)
class Existing:
    """Households of an earlier run with the same sample, which are written with the new ones."""

    zones: pd.DataFrame  # all of that run's
    zone: np.ndarray
    record: np.ndarray


@dataclass(frozen=True)
class Output:
    """Which attributes are written (None is all), in which format, and what PopulationSim would call the files."""

    household_columns: tuple[str, ...] | None = None
    person_columns: tuple[str, ...] | None = None
    populationsim_id: str = "household_id"
    populationsim_households: str = "synthetic_households.csv"
    populationsim_persons: str = "synthetic_persons.csv"
    format: str = "csv"
    populationsim_names: bool = False
    save_fit: bool = False
    model: str | None = None  # the format in which a linear or integer problem is written
    helper_columns: tuple[str, ...] = ()  # those that a reader added to the sample, which are none of the user's
    populationsim: AsPopulationSim | None = None
    existing: Existing | None = None
    outlines: Outlines | None = None

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise InputError(f"there is no format {self.format!r}. {labels.suggest(self.format, FORMATS)}")
        if self.model not in (None, *FILE_FORMATS):
            raise InputError(f"`model` cannot be {self.model!r}. {labels.suggest(self.model, FILE_FORMATS)}")
        for name in ("populationsim_names", "save_fit"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"`{name}` must be True or False, not {getattr(self, name)!r}.")
        if isinstance(self.populationsim, dict):
            given = self.populationsim | {"tables": tuple(self.populationsim.get("tables", ()))}
            object.__setattr__(self, "populationsim", AsPopulationSim(**given))
        for name in ("household_columns", "person_columns"):
            given = getattr(self, name)
            if given is not None:
                object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))

    def columns(self, of: str, sample: Sample) -> tuple[str, ...] | None:
        """The attributes to write of the households or of the persons. None is all."""
        if of == "persons":
            return self.person_columns
        if self.household_columns is None and self.helper_columns:
            return tuple(name for name in sample.records if name not in (sample.id, *self.helper_columns))
        return self.household_columns

    def check(self, compiled: Compiled, whole: bool) -> list[str]:
        """Raises on unknown columns. Returns warnings of the options that cannot apply."""
        for of in layout.tables_of(compiled):
            layout.attributes(compiled, of, self.columns(of, compiled.sample))
        if not whole and self.existing is not None:
            raise InputError("a repop run adds whole households to a population. Choose a --rounding.")
        warnings = self._unknown_tables(compiled, whole) if self.populationsim_names else []
        if not whole:
            unused = [name for name in ("household_columns", "person_columns") if getattr(self, name) is not None]
            if self.populationsim_names and self.populationsim is None:
                unused.append("populationsim_names")
            return warnings + ([no_effect(unused, "weights are written, and no population")] if unused else [])
        if self.person_columns is not None and compiled.sample.persons is None:
            warnings.append(no_effect(["person_columns"], "the sample has no persons"))
        return warnings

    def _unknown_tables(self, compiled: Compiled, whole: bool) -> list[str]:
        if self.populationsim is None:
            return []
        if compiled.zones.columns.empty:
            raise InputError("PopulationSim's tables are by zone. Give a `geography`, or leave `populationsim` out.")
        known = table_names(compiled.zones, seed_level(compiled), whole)
        unknown = [name for name in self.populationsim.tables if name not in known]
        if not unknown:
            return []
        return [
            f"of the output tables, {labels.some(unknown, 12)} cannot be written. {labels.suggest(unknown[0], known)}"
        ]

    def numbers_as_text(self, compiled: Compiled) -> list[str]:
        """The warning that Parquet gets text where a user may expect numbers."""
        found = []
        for of in layout.tables_of(compiled) if self.format == "parquet" else ():
            spellings = spellings_of(layout.attributes(compiled, of, self.columns(of, compiled.sample)))
            found += [f"{name} ({text})" for name, own in spellings.items() if (text := needs_text(own))]
        if not found:
            return []
        return [
            f"the columns {labels.some(found)} are written as text, to stay as they were typed. If they are amounts, "
            "list them under their file's `numbers`."
        ]
