"""Population synthesis, declared as an optimisation problem."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from popopt.errors import InfeasibleError, InputError, PopoptError, SolverError, UnsupportedError
    from popopt.evaluate.comparison import compare
    from popopt.evaluate.metrics import score
    from popopt.evaluate.noise import Noise, sampling_noise
    from popopt.evaluate.tradeoff import Tradeoff, soften, tradeoff
    from popopt.evaluate.validation import Validation, validate
    from popopt.io.fit_file import load_fit
    from popopt.io.load import load_project
    from popopt.io.project import Project
    from popopt.io.tables import read_table
    from popopt.model.bounds import Bounds
    from popopt.model.divergences import AbsoluteChange, ChiSquare, Conjugate, Divergence, Entropy, Logit, SquaredShares
    from popopt.model.fit import Fit
    from popopt.model.geography import Geography
    from popopt.model.losses import Absolute, Interval, Squared
    from popopt.model.problem import Problem
    from popopt.model.sample import Sample
    from popopt.model.target import Target
    from popopt.population.population import Population
    from popopt.prepare.corrections import borrow_zero_cells, correct_person_totals, correct_zero_marginals
    from popopt.prepare.harmonise import harmonise, target_changes
    from popopt.registry import formulation, methods, rounder, rounders
    from popopt.rounding.area import Area
    from popopt.rounding.standalone import round_table, round_weights
    from popopt.solvers.conic import Variables
    from popopt.table.cells import Margin
    from popopt.table.fitting import TableFit, fit_table
    from popopt.table.ranking import harmonise_tables

# Each name is imported on first use, so that `popopt --help` loads no numerical library.
_HOMES = {
    "errors": "InfeasibleError InputError PopoptError SolverError UnsupportedError",
    "evaluate.comparison": "compare",
    "evaluate.metrics": "score",
    "evaluate.noise": "Noise sampling_noise",
    "evaluate.tradeoff": "Tradeoff soften tradeoff",
    "evaluate.validation": "Validation validate",
    "io.fit_file": "load_fit",
    "io.load": "load_project",
    "io.project": "Project",
    "io.tables": "read_table",
    "model.bounds": "Bounds",
    "model.divergences": "AbsoluteChange ChiSquare Conjugate Divergence Entropy Logit SquaredShares",
    "model.fit": "Fit",
    "model.geography": "Geography",
    "model.losses": "Absolute Interval Squared",
    "model.problem": "Problem",
    "model.sample": "Sample",
    "model.target": "Target",
    "population.population": "Population",
    "prepare.corrections": "borrow_zero_cells correct_person_totals correct_zero_marginals",
    "prepare.harmonise": "harmonise target_changes",
    "registry": "formulation methods rounder rounders",
    "rounding.area": "Area",
    "rounding.standalone": "round_table round_weights",
    "solvers.conic": "Variables",
    "table.cells": "Margin",
    "table.fitting": "TableFit fit_table",
    "table.ranking": "harmonise_tables",
}
__all__ = [
    "Absolute",
    "AbsoluteChange",
    "Area",
    "Bounds",
    "ChiSquare",
    "Conjugate",
    "Divergence",
    "Entropy",
    "Fit",
    "Geography",
    "InfeasibleError",
    "InputError",
    "Interval",
    "Logit",
    "Margin",
    "Noise",
    "PopoptError",
    "Population",
    "Problem",
    "Project",
    "Sample",
    "SolverError",
    "Squared",
    "SquaredShares",
    "TableFit",
    "Target",
    "Tradeoff",
    "UnsupportedError",
    "Validation",
    "Variables",
    "borrow_zero_cells",
    "compare",
    "correct_person_totals",
    "correct_zero_marginals",
    "fit_table",
    "formulation",
    "harmonise",
    "harmonise_tables",
    "load_fit",
    "load_project",
    "methods",
    "read_table",
    "round_table",
    "round_weights",
    "rounder",
    "rounders",
    "sampling_noise",
    "score",
    "soften",
    "target_changes",
    "tradeoff",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name in ("forecast", "register"):
        return importlib.import_module(f"popopt.{name}")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"popopt.{module}"), name)
    raise AttributeError(f"module 'popopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
