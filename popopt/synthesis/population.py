"""Whole households and their persons."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from popopt.output import layout
from popopt.output.listing import Listing
from popopt.output.outcome import Outcome
from popopt.rounding.pipeline import Draw, Rounded
from popopt.synthesis.presentation import Papers, Presented, outcome_of

if TYPE_CHECKING:
    from popopt.synthesis.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Population(Presented):
    """What `Fit.round` returns. It cannot be changed: each frame is a new copy.

    ``warnings`` are those of the rounding. Those of the problem are the fit's, and the report has both.
    """

    fit: Fit
    rounding: str
    seed: int
    _draws: tuple[Draw, ...]
    _totals: np.ndarray
    times: Mapping[str, float]
    warnings: tuple[str, ...] = ()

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
    def households(self) -> pd.DataFrame:
        """``household_id``, the zone levels, ``seed_household_id`` and the sample's attributes."""
        return layout.labelled(self._outcome.compiled, "households", Listing(self._outcome).rows("households"))

    @property
    def persons(self) -> pd.DataFrame | None:
        """``person_id``, the first columns of `households`, and the persons' attributes. None without persons."""
        if self._outcome.compiled.sample.persons is None:
            return None
        return layout.labelled(self._outcome.compiled, "persons", Listing(self._outcome).rows("persons"))

    @property
    def household_weights(self) -> pd.Series:
        """How often each sample record occurs, by id."""
        return pd.Series(self._outcome.household_weights, self._outcome.compiled.sample.ids, name="weight", copy=True)
