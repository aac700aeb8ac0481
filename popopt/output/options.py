"""What is written, and in which form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from popopt import labels
from popopt.compile.arrays import Compiled
from popopt.errors import InputError, no_effect
from popopt.model.sample import Sample
from popopt.output import layout
from popopt.solvers.whole_problem import FILE_FORMATS

FORMATS = ("csv", "parquet")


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

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise InputError(f"there is no format {self.format!r}. {labels.suggest(self.format, FORMATS)}")
        if self.model not in (None, *FILE_FORMATS):
            raise InputError(f"`model` cannot be {self.model!r}. {labels.suggest(self.model, FILE_FORMATS)}")
        for name in ("populationsim_names", "save_fit"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"`{name}` must be True or False, not {getattr(self, name)!r}.")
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
        if not whole:
            unused = [name for name in ("household_columns", "person_columns") if getattr(self, name) is not None]
            if self.populationsim_names:
                unused.append("populationsim_names")
            return [no_effect(unused, "weights are written, and no population")] if unused else []
        if self.person_columns is not None and compiled.sample.persons is None:
            return [no_effect(["person_columns"], "the sample has no persons")]
        return []
