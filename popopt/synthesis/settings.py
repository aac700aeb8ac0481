"""How to get from a problem to files. Every command, scenario and study goes this one way."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from popopt import labels, registry
from popopt.compile.compiler import compiled_of
from popopt.errors import Findings, InputError, no_effect
from popopt.model.declaration import once_each, require_pool
from popopt.output.options import Output
from popopt.output.tables import Place, below, write_tables
from popopt.registry import Method, Rounder
from popopt.rounding.pipeline import DEFAULT_ROUNDER
from popopt.runner import Memory, Progress, Runner
from popopt.solvers.solution import SolverOptions
from popopt.synthesis.fit import Background, Fit, load_fit, round_fit
from popopt.synthesis.population import Population
from popopt.synthesis.prepare.harmonise import target_changes
from popopt.synthesis.prepare.steps import SCALE_TABLES, checked_step
from popopt.synthesis.presentation import outcome_of, write_papers
from popopt.synthesis.problem import Problem
from popopt.synthesis.solving import Plan, carry_out, check_solver, checked_method, make_plan, start_from

Options = Mapping[str, Any]
NO_ROUNDING = "none"
_OF_OUTPUT = tuple(own.name for own in fields(Output) if own.name not in ("helper_columns", "existing", "outlines"))
_OF_SOLVER = ("solver", "tolerance", "max_iterations", "time_limit", "solver_options")

# What a setting must be, where nothing else would tell in time.
_KINDS: list[tuple[tuple[str, ...], Any, str]] = [
    (("borrow",), bool | np.bool_, "True or False"),
    (("seed", "replicates", "workers"), int | np.integer, "a whole number"),
    (("options", "rounding_options", "solver_options"), Mapping, "a dictionary"),
    (("method", "rounding"), str | Method | Rounder, "a name"),
]


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The names are those of the project file and of the flags of `popopt run`."""

    prepare: tuple[tuple[str, Options], ...] = ()
    harmonise: str | None = None  # a last step of preparation
    borrow: bool | None = None  # None leaves it to the problem
    pool: float | str | None = None  # likewise; 0 is off

    method: str | Method | None = None  # None solves the problem as it is declared
    options: Options = field(default_factory=dict)

    solver: str = "auto"
    tolerance: float | None = None
    max_iterations: int | None = None
    time_limit: float | None = None
    solver_options: Options | None = None
    start: Fit | str | os.PathLike[str] | None = None

    rounding: str | Rounder | None = None  # None is the method's own
    rounding_options: Options = field(default_factory=dict)
    seed: int = 0
    replicates: int = 1

    output: Output = field(default_factory=Output)

    workers: int = 1
    client: Any = None  # a Dask client, or its scheduler's address
    _runner: Runner | None = field(default=None, repr=False)  # inside `running`

    def replace(self, **overrides: Any) -> Settings:
        """A copy with some settings, or some options of the output, changed. One that is None stays as it is.

        Options add to those that are there, but another method, rounder or solver does not inherit them.
        """
        known = [*(own.name for own in fields(self) if own.name not in ("output", "_runner")), *_OF_OUTPUT]
        for name in overrides:
            if name not in known:
                raise InputError(f"there is no setting {name!r}. {labels.suggest(name, known)}")
        given = {name: value for name, value in overrides.items() if value is not None}
        for name, value in given.items():
            _require_kind(name, value)
        for choice, options in (("method", "options"), ("rounding", "rounding_options")):
            stays = choice not in given or _name_of(given[choice]) == _name_of(getattr(self, choice))
            inherited = getattr(self, options) if stays else {}
            given[options] = {**inherited, **given.get(options, {})}
        if given.get("solver", self.solver) == self.solver and self.solver_options:
            given["solver_options"] = {**self.solver_options, **given.get("solver_options", {})}
        else:
            given["solver_options"] = given.get("solver_options") or None
        if "prepare" in given:
            given["prepare"] = _as_steps(given["prepare"])
        of_output = {name: given.pop(name) for name in _OF_OUTPUT if name in given}
        return replace(self, output=replace(self.output, **of_output), **given)

    @property
    def steps(self) -> tuple[tuple[str, Options], ...]:
        if self.harmonise is None:
            return self.prepare
        return (*self.prepare, ("harmonise", {"how": self.harmonise}))

    @property
    def solver_arguments(self) -> dict[str, Any]:
        """Those that are set, as keyword arguments of `Problem.solve`."""
        arguments = {name: getattr(self, name) for name in _OF_SOLVER}
        return {name: value for name, value in arguments.items() if value not in (None, "auto", {})}

    @property
    def is_whole(self) -> bool:
        """Whether the weights are rounded to whole households."""
        return self.rounding != NO_ROUNDING

    @property
    def rounder(self) -> Rounder:
        method = None if self.method is None else registry.find_method(self.method)
        return registry.find_rounder(self.rounding or (method and method.rounding) or DEFAULT_ROUNDER)

    def made_whole(self) -> Settings:
        """For work that needs whole households, even where weights were asked for."""
        return self if self.is_whole else replace(self, rounding=None, rounding_options={})

    def without_preparation(self) -> Settings:
        """For a problem that is `prepared` already."""
        return replace(self, prepare=(), harmonise=None)

    def record(self) -> dict[str, Any]:
        """What run.json says of them."""
        return {
            "method": _name_of(self.method) or "declared",
            "options": self.options,
            "rounding": self.rounder.name if self.is_whole else NO_ROUNDING,
            "rounding_options": self.rounding_options,
            "seed": self.seed,
            "solver": self.solver_arguments,
            "borrow": bool(self.borrow),
            "pool": self.pool,
            "harmonise": self.harmonise,
            "replicates": self.replicates,
            "format": self.output.format,
            "save_fit": self.output.save_fit,
            "start": os.fspath(self.start) if isinstance(self.start, os.PathLike) else self.start,
            "populationsim_names": self.output.populationsim_names,
            "workers": self.workers,
            "scheduler": self.client,
            "prepare": self.steps,
        }

    def validate(self) -> list[str]:
        """Raise on all that is wrong whatever the problem. Returns warnings of what cannot apply."""
        findings = Findings()
        for name, options in self.steps:
            with findings.collect():
                checked_step(name, options)
        with findings.collect():
            check_solver(**self.solver_arguments)
        with findings.collect():
            checked_method(self.method, self.options)
        with findings.collect():
            if self.is_whole:
                self.rounder.checked(self.rounding_options)
        findings.raise_errors()
        if self.replicates < 1:
            raise InputError(f"`replicates` must be 1 or more, not {self.replicates}.")
        if not self.is_whole and self.replicates > 1:
            raise InputError("replicates are whole populations, and this run makes weights. Choose a --rounding.")
        if not self.is_whole and self.rounding_options:
            findings.warn(no_effect(self.rounding_options, "the rounding is none, which has no options"))
        if self.client is not None and self.workers > 1:
            findings.warn(no_effect(["workers"], "the cluster's own workers are used"))
        return findings.warnings

    def lending(self, problem: Problem) -> Problem:
        """The problem with `borrow` and `pool`, where they are set. It is made once, and so compiled once."""
        given = {name: getattr(self, name) for name in ("borrow", "pool") if getattr(self, name) is not None}
        if all(getattr(problem, name) == value for name, value in given.items()):
            return problem
        return _variants(problem).setdefault(tuple(given.items()), problem.replace(**given))

    def prepared(self, problem: Problem) -> Problem:
        """The problem after the steps of preparation."""
        return self._through_steps(self.lending(problem))[0]

    def _through_steps(self, problem: Problem) -> tuple[Problem, Problem | None]:
        """The problem after all steps, and as it was before its tables were first scaled, if a step does that."""
        published = None
        for name, options in self.steps:
            if name == SCALE_TABLES and published is None:
                published = problem
            problem = checked_step(name, options)(problem)
        return problem, published

    def plan(self, problem: Problem) -> Plan:
        """Prepare the problem, apply the method and choose the solver, refusing all that can be refused by then."""
        check_solver(**self.solver_arguments)
        asked = self.lending(problem)
        with Runner(self.workers) as runner:  # for one BLAS thread, as when solving
            if self.workers > 1 and self.client is None and compiled_of(asked).is_large:
                runner.get_ready(len(compiled_of(asked).blocks))
            prepared, published = self._through_steps(asked)
            background = Background(asked=asked, published=published, output=self.output)
            if self.steps:
                changes = target_changes(asked, prepared)
                background = replace(background, changes=changes).noting(*changes_note(changes))
            return make_plan(prepared, self.method, self.options, self.solver, background)

    def solve(self, problem: Problem | Plan, nearby: Fit | None = None) -> Fit:
        """``nearby`` is the fit of a similar problem. It takes the place of `start`, if the solver has a use for it."""
        plan = problem if isinstance(problem, Plan) else self.plan(problem)
        if nearby is not None:
            start = nearby if plan.engine == "newton" else None
        else:
            start = load_fit(self.start) if isinstance(self.start, str | os.PathLike) else self.start
        with self._with_runner() as runner:
            options = SolverOptions(runner, start=start_from(start), **self.solver_arguments)
            return carry_out(plan, options)

    def round(self, fit: Fit, replicate: int = 0) -> Population:
        with self._with_runner() as runner:
            return round_fit(fit, self.rounding, self.rounding_options, self.seed + replicate, runner)

    def write(self, fit: Fit, populations: Sequence[Population], place: Place) -> None:
        """The tables of the first population, or else of the fit, and those of each further one in its own folder."""
        first = populations[0] if populations else fit
        with nullcontext(self._runner) if self._runner else Runner(self.workers) as runner:
            write_tables(outcome_of(first), self.output, place, runner)
            write_papers(first, self.output, place)
            for number, population in enumerate(populations[1:], 2):
                write_tables(outcome_of(population), self.output, below(place, f"replicate_{number}"), runner)

    @contextmanager
    def running(self, journal: Memory | None = None, progress: Progress | None = None) -> Iterator[Settings]:
        """The same settings, with one set of threads or one connection for all the work of the block."""
        with self._with_runner(journal, progress) as runner:
            yield replace(self, _runner=runner)

    def _with_runner(
        self, journal: Memory | None = None, progress: Progress | None = None
    ) -> AbstractContextManager[Runner]:
        if self._runner is not None:
            return nullcontext(self._runner)
        return Runner(self.workers, self.client, journal, progress)


@once_each
def _variants(problem: Problem) -> dict[Any, Problem]:
    return {}


def changes_note(changes: pd.DataFrame) -> list[str]:
    if changes.empty:
        return []
    return [f"{len(changes):,} target cells were changed before solving, as changes.csv lists."]


def _name_of(step: str | Method | Rounder | None) -> str | None:
    if step is None:
        return None
    return registry.spelling(step) if isinstance(step, str) else step.name


def _require_kind(name: str, value: Any) -> None:
    if name == "pool":
        require_pool(value)
    for names, kind, described in _KINDS:
        if name in names and not isinstance(value, kind):
            raise InputError(f"`{name}` must be {described}, not {value!r}.")


def _as_steps(given: Any) -> tuple[tuple[str, Options], ...]:
    """Steps of preparation: each a name, a name and its options, or the mapping of a project file."""
    steps: list[tuple[str, Options]] = []
    for step in given if isinstance(given, list | tuple) else [given]:
        match step:
            case str():
                steps.append((step, {}))
            case (str() as name, Mapping() as options):
                steps.append((name, options))
            case {"name": str() as name} if set(step) <= {"name", "options"}:
                steps.append((name, step.get("options", {})))
            case _:
                raise InputError(f"`prepare` cannot have {step!r}. Give each step as a name, or as (name, options).")
    return tuple(steps)


def settings_or_default(settings: Settings | None) -> Settings:
    """For the functions that take a project's settings."""
    if not isinstance(settings, Settings | None):
        raise InputError(f"`settings` must be those of a project, `project.settings`, not a {type(settings).__name__}.")
    return settings or Settings()
