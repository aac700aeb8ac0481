"""A project: a problem, how to solve it, and what to write."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from popopt import labels, registry
from popopt.errors import Findings, PopoptError
from popopt.model.problem import Problem
from popopt.population import layout


@dataclass(frozen=True)
class Output:
    """Which attributes are written (None is all), and what PopulationSim would call the files."""

    household_columns: tuple[str, ...] | None = None
    person_columns: tuple[str, ...] | None = None
    populationsim_id: str = "household_id"
    populationsim_households: str = "synthetic_households.csv"
    populationsim_persons: str = "synthetic_persons.csv"


@dataclass(frozen=True, eq=False)
class Project:
    """What `load_project` returns."""

    problem: Problem
    method: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    solver: Mapping[str, Any] = field(default_factory=dict)  # keyword arguments of `Problem.solve`
    rounding: str | None = None
    rounding_options: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    prepare: tuple[tuple[str, Mapping[str, Any]], ...] = ()  # steps that change the targets before solving
    output: Output = field(default_factory=Output)
    warnings: tuple[str, ...] = ()
    inputs: tuple[Path, ...] = ()
    _plan: Any = None  # scenarios, demand, local changes and evolution

    def check(self) -> tuple[str, ...]:
        """All warnings about the files and the problem. Raises on errors, those of the settings included."""
        findings, warnings = Findings(), self.warnings
        for find, name, options in (
            (registry.find_method, self.method, self.options),
            (
                registry.find_rounder,
                None if self.rounding == "none" else self.rounding or "balanced",
                self.rounding_options,
            ),
        ):
            with findings.collect():
                if name is not None:
                    find(name).checked(options)
        try:
            with findings.collect():
                warnings += self.problem.check()
                layout.attributes(self.problem._compiled, "households", self.output.household_columns)
                if self.problem.sample.persons is not None:
                    layout.attributes(self.problem._compiled, "persons", self.output.person_columns)
            for own in () if self._plan is None or findings.errors else self._plan.spec.scenarios:
                with findings.collect(f"scenario {own.name}"):
                    found = self._plan.problems[own.name].check()
                    warnings += tuple(f"scenario {own.name}: {warning}" for warning in found if warning not in warnings)
            findings.raise_errors()
        except PopoptError as error:
            error.warnings = warnings + error.warnings
            raise
        return warnings

    def prepared(self) -> Problem:
        """The problem after the ``prepare`` steps."""
        if not self.prepare:
            return self.problem
        from popopt.prepare.steps import apply_steps

        return apply_steps(self.problem, self.prepare)

    def _describe(self) -> str:
        compiled = self.problem._compiled
        parts = {"sample record": compiled.sample, "zone": compiled.zones, "control": compiled.controls}
        listed = ", ".join(labels.counted(len(part), noun) for noun, part in parts.items())
        return f"{listed} and {labels.counted(len(compiled.listed), 'target cell')}"
