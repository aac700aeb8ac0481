"""What a run of a project gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from popopt.forecast.evolution import Evolution
from popopt.model.residents import Residents
from popopt.report.notebook import notebook_html
from popopt.synthesis.fit import Fit
from popopt.synthesis.population import Population
from popopt.synthesis.presentation import outcome_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What `Project.run` returns.

    ``populations`` has one for each replicate, and none where the rounding is none. The other parts follow the
    sections of the project file: ``scenarios`` and ``repopulated`` are by name, and ``demand`` is demand.csv.
    """

    fit: Fit
    populations: tuple[Population, ...] = ()
    scenarios: Mapping[str, Result] = field(default_factory=dict)
    demand: pd.DataFrame | None = None
    repopulated: Mapping[str, Residents] = field(default_factory=dict)
    evolution: Evolution | None = None
    warnings: tuple[str, ...] = ()
    _more_lines: tuple[str, ...] = ()  # of the summary

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return notebook_html(outcome_of(main_part(self)), self.warnings)

    @property
    def population(self) -> Population | None:
        """The first of the populations."""
        return self.populations[0] if self.populations else None

    def summary(self) -> str:
        """The lines that `popopt run` prints."""
        return "\n".join([main_part(self).summary(), *self._more_lines])


def main_part(result: Result) -> Fit | Population:
    """The population, or the fit where there is none."""
    return result.fit if result.population is None else result.population
