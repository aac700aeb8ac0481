"""A fit and the population drawn from it, put into words and figures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels
from popopt.model.fit import Fit
from popopt.population.population import Population


@dataclass(frozen=True)
class Outcome:
    fit: Fit
    population: Population | None

    @property
    def totals(self) -> np.ndarray:
        return self.fit._solution.totals if self.population is None else self.population._totals

    @cached_property
    def miss(self) -> np.ndarray:
        """By cell, with what is only the solver's tolerance taken as zero."""
        cells = self.fit._compiled.cells
        miss = cells.miss(self.totals)
        return np.where(miss > 1e-3 + 1e-8 * np.abs(np.nan_to_num(cells.value)), miss, 0)

    @cached_property
    def household_weights(self) -> np.ndarray:
        return (self.fit if self.population is None else self.population).household_weights.to_numpy(float)

    def table(self) -> pd.DataFrame:
        """The content of fit.csv."""
        return self.fit._compiled.frame(
            fitted=np.round(self.fit._solution.totals, 6) + 0.0, result=np.round(self.totals, 6) + 0.0
        )

    def worst(self, most: int) -> np.ndarray:
        missed = np.flatnonzero(self.miss)
        return missed[np.argsort(-self.miss[missed], kind="stable")[:most]]

    def record(self) -> dict[str, Any]:
        fit, cells = self.fit, self.fit._compiled.cells
        return {
            "status": fit.status,
            "converged": fit.converged,
            "solver": fit.solver,
            "iterations": fit.iterations,
            "objective": fit.objective,
            "details": dict(fit.details),
            "households": float(self.household_weights.sum()) if self.population is None else len(self.population),
            "cells": int(cells.specified.sum()),
            "cells_missed": int(np.count_nonzero(self.miss)),
            "total_abs_error": float(self.miss.sum()),
            "weighted_abs_error": cells.weighted_miss(self.totals),
            "weighted_abs_error_before_rounding": fit.weighted_miss,
            "lower_bound": fit.lower_bound,
        }

    def summary(self) -> list[str]:
        fit, compiled, record = self.fit, self.fit._compiled, self.record()
        made = "Weights for" if self.population is None else "Made"
        unit = "persons" if compiled.sample.persons_only else "households"
        how = (
            ""
            if self.population is None
            else f", rounded by {self.population.rounding} with seed {self.population.seed}"
        )
        lines = [
            f"{made} {record['households']:,.0f} {unit} in {labels.counted(len(compiled.zones), 'zone')} "
            f"by {fit.method} "
            f"({fit.solver}: {fit.status} after {fit.iterations:,} iterations){how}."
        ]
        if not record["cells_missed"]:
            return [*lines, f"All {record['cells']:,} target cells are met."]
        bound = (
            ""
            if fit.lower_bound is None
            else f"; no method can get below {labels.amount(fit.lower_bound)} (the lower bound)"
        )
        before = "" if self.population is None else f" ({labels.amount(round(fit.weighted_miss, 2))} before rounding)"
        lines += [
            f"{record['cells_missed']:,} of {record['cells']:,} target cells gave way, "
            f"by {labels.amount(record['total_abs_error'])} in all.",
            f"The weighted miss is {labels.amount(record['weighted_abs_error'])}{before}{bound}. The largest misses:",
        ]
        return lines + [
            f"  {compiled.describe(cell)}: {labels.amount(round(self.totals[cell], 2))} for a target of "
            f"{labels.amount(compiled.cells.value[cell])}"
            for cell in self.worst(5)
        ]
