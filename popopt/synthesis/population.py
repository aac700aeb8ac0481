"""Whole households and their persons."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popopt.column_names import HOUSEHOLD_ID, PERSON_ID
from popopt.model.residents import Residents
from popopt.output import layout
from popopt.output.listing import Listing
from popopt.output.outcome import Outcome
from popopt.rounding.pipeline import Draw, Rounded
from popopt.synthesis.presentation import Papers, Presented, outcome_of

if TYPE_CHECKING:
    from popopt.synthesis.fit import Fit


def _listed(population: Population, of: str) -> pd.DataFrame | None:
    outcome = outcome_of(population)
    if of == "persons" and outcome.compiled.sample.persons is None:
        return None
    return layout.labelled(outcome.compiled, of, Listing(outcome).rows(of))


# A population is held as the records that were drawn, and its tables are made when they are asked for.
_HOUSEHOLDS: Any = property(lambda population: _listed(population, "households"))
_PERSONS: Any = property(lambda population: _listed(population, "persons"))
_ZONES: Any = property(lambda population: outcome_of(population).compiled.zones.copy())


@dataclass(frozen=True, eq=False, repr=False)
class Population(Presented, Residents):
    """The `Residents` that `Fit.round` returns. It cannot be changed: each frame is a new copy.

    ``households`` has ``household_id``, the zone levels, ``seed_household_id`` and the sample's attributes. ``persons``
    has ``person_id``, those first columns and the persons' attributes, and is None if the sample has no persons.
    ``warnings`` are those of the rounding. Those of the problem are the fit's, and the report has both.
    """

    households: pd.DataFrame = field(init=False, default=_HOUSEHOLDS)
    persons: pd.DataFrame | None = field(init=False, default=_PERSONS)
    zones: pd.DataFrame | None = field(init=False, default=_ZONES)
    id: str = field(init=False, default=HOUSEHOLD_ID)
    person_id: str = field(init=False, default=PERSON_ID)
    weight: str | None = field(init=False, default=None)

    fit: Fit
    rounding: str
    seed: int
    _draws: tuple[Draw, ...]
    _totals: np.ndarray
    times: Mapping[str, float]
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Its tables need no check."""

    def __len__(self) -> int:
        return sum(len(draw.members) for draw in self._draws)

    def __repr__(self) -> str:
        return (
            f"Population({len(self):,} households, rounding={self.rounding!r}, weighted_miss={self.weighted_miss:.6g})"
        )

    @cached_property
    def _outcome(self) -> Outcome:
        rounded = Rounded(self.rounding, self.seed, self._draws, self._totals, self.warnings)
        return replace(outcome_of(self.fit), rounded=rounded)

    @property
    def _papers(self) -> Papers:
        papers = self.fit._papers
        return papers._replace(warnings=papers.warnings + self.warnings)

    @property
    def weighted_miss(self) -> float:
        """As `Fit.weighted_miss`, after rounding."""
        return self._outcome.weighted_miss

    @property
    def residuals(self) -> pd.DataFrame:
        """Control, level, zone, target, fitted, result and residual (result less target) of every specified cell."""
        outcome = self._outcome
        residual = outcome.results - outcome.compiled.cells.stated
        return outcome.cell_frame(fitted=outcome.fitted, result=outcome.results, residual=residual)

    @property
    def household_weights(self) -> pd.Series:
        """How often each sample record occurs, by id."""
        return pd.Series(self._outcome.household_weights, self._outcome.compiled.sample.ids, name="weight", copy=True)
